"""`devices` and `control`, as a daemon's file and a testbed file hold them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from agent.devices import find_driver
from agent.devices.config import PATIENCE, Control, Device
from agent.devices.keys import read_keys, stated_keys
from agent.devices.quantities import MEASURED, OUTPUTS, POWERS, QUANTITIES, VOLTS, WRITTEN, owner_of
from agent.errors import InputError
from agent.formats.document import Section, did_you_mean
from agent.grid.elements import Bus, Generator
from agent.runtime.settings import Schedule

LONGEST_TIMER = 0xFFFE  # seconds, the most that a device's timer of 16 bits holds


def read_control(root: Section, schedule: Schedule | None, has_devices: bool) -> Control:
    section = root.section("control")
    control = Control(period_s=schedule.period_s) if schedule and has_devices else Control()
    if section is not None:
        control = Control(
            write=section.flag("write", False),
            period_s=section.number("period_s", control.period_s, 0.01, 86_400),
            failed_periods=section.integer("failed_periods", control.failed_periods, 1, 1000),
            timeout_s=section.number("timeout_s", control.timeout_s, 0.01, 3),
            max_age_s=section.number("max_age_s", None, 0, 86_400),
            curves=section.flag("curves", False),
            response_s=section.number("response_s", control.response_s, 0.01, 60),
            output_tolerance=section.number("output_tolerance", control.output_tolerance, 1e-3, 0.5),
            write_half_checked=section.flag("write_half_checked", False),
        )
    problem = (section or root).problem
    if control.write and control.revert_s > LONGEST_TIMER:
        problem(
            f"the revert timer would be {control.revert_s} s, and a device's may hold only {LONGEST_TIMER}. "
            "Lower 'period_s' or 'failed_periods'."
        )
    if schedule and has_devices:
        if control.write and control.period_s < schedule.period_s:
            problem("'period_s' is shorter than the schedule's, so periods would fail. Remove it.", "period_s")
        if PATIENCE * control.timeout_s >= schedule.settings.timeout:
            problem(f"the schedule's 'timeout' must be over {PATIENCE} times 'timeout_s' in 'control'. Change one.")
    return control


def read_devices(section: Section, control: Control) -> tuple[Device, ...]:
    return tuple(_read_device(row, control) for row in section.sections("devices"))


def _read_device(row: Section, control: Control) -> Device:
    # Without its driver nothing can be said of the other keys, so these problems end the reading.
    place = row.place("driver")
    if not (name := row.text("driver", "")):
        raise InputError(f"{place}: 'driver' is missing in 'devices'. Add it.")
    try:
        declared = find_driver(name)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    try:
        device = read_keys(row, declared, control)
        unknown = [quantity for quantity in device.quantities if quantity not in QUANTITIES]
        device.requirements.items()  # so that a fault shows here, and not in `deploy`
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{place}: the driver {name!r} failed on this device ({error!r}). Mend it.") from None

    if unknown:
        row.problem(f"there is no quantity {unknown[0]!r}. Choose from {', '.join(QUANTITIES)}.")
    if (device.nominal_volts or device.phases) and not device.measures_voltage:
        problem = "'nominal_volts' and 'phases' describe a voltage, and this device reads none"
        row.problem(f"{problem}. {device.voltage_advice}.")
    for key, quantity in zip(("fallback_kw", "fallback_kvar"), POWERS, strict=True):
        if control.write and quantity in device.quantities and key not in row:
            row.problem(f"this device is written, so it needs '{key}'. State what is safe when control is lost.")
    return device


def devices_document(devices: Sequence[Device], control: Control) -> dict[str, Any]:
    if not devices and control == Control():
        return {}
    rows = []
    for device in devices:
        row: dict[str, Any] = {"driver": device.driver} | stated_keys(device)
        if device.takes_setpoints:
            row |= {"fallback_kw": device.fallback_kw, "fallback_kvar": device.fallback_kvar}
        rows.append(row)
    always = ("write", "period_s", "failed_periods", "timeout_s")  # older daemons know few of the other keys
    settings = {
        key: value for key, value in control._asdict().items() if key in always or value != getattr(Control(), key)
    }
    return {"control": settings} | ({"devices": rows} if rows else {})


def device_problems(devices: Sequence[Device], buses: Sequence[Bus], generators: Sequence[Generator]) -> list[str]:
    """What is wrong with the devices of the Pi that has these buses and generators."""
    problems = []
    for device in devices:
        own = [*_naming_problems(device, buses, generators), *_quantity_problems(device)]
        problems += [f"{device.label}: {problem}" for problem in own]
    mapped = Counter(
        (quantity, device.subject(quantity))
        for device in devices
        for quantity in device.quantities
        if quantity in (*MEASURED, *OUTPUTS, *POWERS)
    )
    for (quantity, name), count in mapped.items():
        if count > 1 and name:
            problems.append(f"'{quantity}' of {name!r} is mapped {count} times. Keep one.")
    for kind in dict.fromkeys(type(device) for device in devices):
        own_kind = [device for device in devices if type(device) is kind]
        try:
            problems += kind.joint_problems(own_kind)
        except Exception as error:
            problems.append(f"the driver {own_kind[0].driver!r} failed on its devices ({error!r}). Mend it.")
    return problems + sharing_problems(devices)


def sharing_problems(devices: Sequence[Device]) -> list[str]:
    """Entries may share an address, as those of a simulator do, as far as their drivers allow."""
    earlier: dict[str, list[Device]] = {}
    problems: list[str] = []
    for device in devices:
        try:
            problems += device.clashes(earlier.setdefault(device.address, []))
        except Exception as error:
            problems.append(f"the driver {device.driver!r} failed on {device.label} ({error!r}). Mend it.")
        earlier[device.address].append(device)
    return problems


def _naming_problems(device: Device, buses: Sequence[Bus], generators: Sequence[Generator]) -> Iterator[str]:
    """Of the bus, the generator and the phases that it names."""
    own = {"bus": [bus.id for bus in buses], "generator": [unit.id for unit in generators if not unit.source]}
    needed = {owner_of(quantity) for quantity in device.quantities if quantity in (*MEASURED, *OUTPUTS, *WRITTEN)}
    if device.measures_voltage and not device.generator:
        needed.add("bus")
    for key, name in (("bus", device.bus), ("generator", device.generator)):
        if name and name not in own[key]:
            mend = " Name one of its own." if key == "bus" else " Name one of its own, not a source."
            yield f"this Pi has no {key} {name!r}.{did_you_mean(name, own[key]) or mend}"
        elif not name and key in needed:
            yield f"'{key}' is missing. Say which {key} the device belongs to."

    no_battery = any(unit.id == device.generator and not unit.battery for unit in generators)
    if no_battery and "soc_percent" in device.quantities:
        yield f"{device.generator!r} is no battery, so it has no charge. Make it one."
    metered = device.metered_bus(generators)
    for bus in buses:
        if bus.id == metered and bus.phases and (absent := set(device.phases) - set(bus.phases.nodes)):
            yield f"bus {bus.id!r} has no phase {min(absent)}. Correct 'phases'."


def _quantity_problems(device: Device) -> Iterator[str]:
    counts = Counter(device.quantities)
    if counts["revert_s"] and not device.takes_setpoints:
        yield "it has 'revert_s' but no set-point. Map 'p_kw' or 'q_kvar' too."
    if twice := [quantity for quantity in VOLTS if counts[quantity] > 1]:
        yield f"'{twice[0]}' is mapped more than once. Keep one."
    if counts["heartbeat"] > 1:
        yield "it has more than one heartbeat. Keep one."
