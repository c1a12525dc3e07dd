"""Holds a device's loads, sun, charge, output and set-points against the feeder's file."""

from math import hypot, inf, isfinite, nan
from typing import NamedTuple

from agent.devices.quantities import MEASURED, OUTPUTS, POWERS
from sim_host.testbed.commissioning.equipment import Equipment
from sim_host.testbed.commissioning.mends import best_mend, general_advice, mends

MOST_LOAD = 4.0  # times the bus's kVA in the file
OVERLOAD = 1.1  # times a unit's size
EXACT = 0.03  # a mend that comes this near to the file's figure is no coincidence
TINY = 1e-12  # no meter resolves less, but a round float with its words swapped reads so


class Expectation(NamedTuple):
    usual: float  # by the file
    lowest: float
    highest: float
    doubtful: float = -inf  # the share of `usual` below which a reading is possible but odd
    least: float = 0.0  # the share below which, unless it is zero, it must be in the wrong unit


def check_readings(equipment: Equipment) -> None:
    for quantity in equipment.device.quantities:
        if quantity in MEASURED or quantity in equipment.shown.keys() & OUTPUTS:
            equipment.shown.setdefault(quantity, nan)
            _check_reading(equipment, quantity, _expectation(equipment, quantity))
    for power, output, held in zip(POWERS, OUTPUTS, equipment.held, strict=False):
        if power in equipment.device.quantities and output not in equipment.shown:
            mend = f"Map '{output}'." if equipment.register(power) else ""
            equipment.note(output, "it shows none, so no run can tell whether it follows", mend)
        if held is not None and equipment.register(power):
            equipment.shown[power] = held
            _check_setpoint(equipment, power, output)


def follows(equipment: Equipment, power: str, held: float, output: float) -> bool:
    """Whether an output agrees with a set-point. For a solar unit's P that is a cap, which the sun may not reach."""
    if equipment.needs_weather and power == "p_kw":
        sun = equipment.trusted("available_kw")
        held = min(held, max(output, 0.0) if sun is None else sun)
    return abs(output - held) <= equipment.slack_kva


def _expectation(equipment: Equipment, quantity: str) -> Expectation:
    bus, unit, filed, size = equipment.bus, equipment.unit, equipment.filed, equipment.size_kva
    if quantity in ("load_kw", "load_kvar"):
        if not (most := MOST_LOAD * hypot(bus.p_kw, bus.q_kvar)):
            return Expectation(0.0, -inf, inf)
        if quantity == "load_kvar":
            return Expectation(bus.q_kvar, -most, most, doubtful=0.15)
        return Expectation(bus.p_kw, -0.1 * bus.p_kw if bus.p_kw > 0 else -most, most, doubtful=0.15, least=0.005)
    if quantity == "soc_percent":
        assert unit.battery is not None, "a testbed reads the charge only of a battery"
        return Expectation(100 * unit.battery.start_kwh / unit.battery.kwh or 50.0, -inf, inf, doubtful=0.02)
    if quantity == "available_kw":  # the sun may give more than the inverter passes
        return Expectation(filed.p_max_kw, -inf, 2 * size, doubtful=0.015)

    # An output or a set-point. A unit that only gives, or only draws, does little of the other.
    most, little = OVERLOAD * size, 2 * equipment.slack_kva
    if quantity in ("q_kvar", "output_kvar"):
        return Expectation(equipment.held.kvar or 0.0, -most, most)
    held = equipment.held.kw if quantity == "output_kw" else equipment.trusted("output_kw")
    usual = held if held and abs(held) <= most else max(filed.p_min_kw, filed.p_max_kw, key=abs)
    return Expectation(usual, -most if filed.p_min_kw < 0 else -little, most if filed.p_max_kw > 0 else little)


def _check_reading(equipment: Equipment, quantity: str, expected: Expectation) -> None:
    value, (usual, lowest, highest, doubtful, least) = equipment.shown[quantity], expected
    if not isfinite(value):
        equipment.fault(quantity, "it is not a number, or not implemented", general_advice(equipment, quantity))
        return
    if quantity in MEASURED:  # a daemon would refuse anything beyond these
        low, high = equipment.device.bounds(quantity, *MEASURED[quantity].bounds(equipment.bus, equipment.unit))
        is_stated = (low, high) != MEASURED[quantity].bounds(equipment.bus, equipment.unit)
        lowest, highest = (low, high) if is_stated else (max(low, lowest), min(high, highest))

    share = value / usual if usual and value else inf
    mend = best_mend(equipment, quantity, usual, lowest, highest)
    advice = f"{mend.advice} It would then read {mend.value:.6g}." if mend else general_advice(equipment, quantity)
    text = f"it reads {value:z.6g}" + (f", and the file has {usual:.6g}" if quantity in MEASURED else "")
    is_exact = mend is not None and abs(mend.value - usual) <= EXACT * abs(usual)
    if not lowest <= value <= highest:
        equipment.fault(quantity, f"it reads {value:.6g}, outside {lowest:z.6g} to {highest:z.6g}", advice)
    elif 0 < abs(value) < TINY or abs(share) < least or (share < doubtful and is_exact):
        equipment.fault(quantity, text, advice)
    elif share < doubtful:
        equipment.note(quantity, text, f"Compare that with the device's own display. If it is wrong: {advice}")
    else:
        equipment.agree(quantity, text)


def _check_setpoint(equipment: Equipment, power: str, output: str) -> None:
    """What a map's set-point register holds shows its scale, without a write."""
    _check_reading(equipment, power, _expectation(equipment, power))
    held, given = equipment.trusted(power), equipment.trusted(output)
    if not held or given is None or follows(equipment, power, held, given):
        return
    text = f"it reads {given:.6g} while its set-point is {held:.6g}"
    for mend in mends(equipment, output, given):
        if abs(mend.value - held) <= EXACT * abs(held):
            equipment.fault(output, text, f"{mend.advice} If it truly gives that, mend '{power}' the other way.")
            return
    if equipment.driver.unprotected:  # so the set-point cannot have lapsed
        equipment.fault(power, text, f"Switch on its remote control. {general_advice(equipment, power)}")
