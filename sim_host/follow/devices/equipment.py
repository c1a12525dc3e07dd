"""A bus's simulated meter and inverter: what they show, what they give, and the entries that reach them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from math import inf, nan, sqrt
from statistics import fmean
from time import monotonic

from agent.devices.config import Device
from agent.devices.modbus.register_map import MappedDevice
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.devices.voltage import SPLIT_PHASE_VOLTS
from agent.grid.conditions import AS_FILED, Conditions
from agent.grid.elements import Generator
from agent.grid.phases import PHASES
from sim_host.follow.devices.modbus import ModbusServer
from sim_host.follow.devices.registers import (
    AVAILABLE,
    CHARGE,
    LINE_VOLTAGE,
    LOAD,
    OUTPUT,
    SETPOINT,
    VOLTAGE,
    Bank,
    Command,
    Inverter,
    Meter,
    rating_kva,
)
from sim_host.follow.devices.traits import RAMP_S, named
from sim_host.follow.units import ON_ITS_OWN, output

METER, INVERTER = 1, 2  # unit IDs
NOMINAL_VOLTS = 480.0  # line to line, behind the equipment's own transformer; 0.01 V is then 4e-5 p.u.


class Server(ModbusServer):
    """A bus's equipment, behind one port as behind a gateway."""

    def __init__(self, kind: str, bus: str, generator: Generator | None, traits: Collection[str] = ()) -> None:
        self._kind, self._bus = kind, bus
        self._generator = generator
        self._conditions, self._percent = AS_FILED, nan  # as its meters show them
        self.respond: Callable[[Command], complex] = self._respond_as_shown  # a plant puts its own unit here
        self._meter = Meter(takes_setpoints=generator is not None and kind == "modbus", traits=named(traits))
        banks: dict[int, Bank] = {METER: self._meter}
        self._unit: Meter | Inverter = self._meter
        if generator is not None and kind != "modbus":
            banks[INVERTER] = self._unit = Inverter(int(kind.removeprefix("sunspec")), generator, named(traits))
        super().__init__(banks, traits)
        self._repeats = self.traits.repeated_voltage and INVERTER in banks
        self.between_phases = False  # it has no neutral, and shows line voltages
        self._nominal_volts = SPLIT_PHASE_VOLTS if self.traits.split_phase or self._repeats else NOMINAL_VOLTS
        self._ramped: tuple[complex, float] | None = None  # its last output, and the time of that

    @property
    def devices(self) -> tuple[Device, ...]:
        return self.devices_without(())

    def devices_without(self, unread: Collection[str]) -> tuple[Device, ...]:
        """For a daemon's config, less the quantities that it is not to read. The last one takes the set-points."""
        address, generator = str(self.address), self._generator.id if self._generator else ""
        stores = bool(self._generator and self._generator.battery) and CHARGE.quantity not in unread
        registers = list(LOAD)
        if generator and AVAILABLE.quantity not in unread:
            registers.append(AVAILABLE)
        meter = MappedDevice(address, unit=METER, bus=self._bus, generator=generator, registers=tuple(registers))
        if INVERTER in self.banks:
            inverter = SunSpecDevice(address, unit=INVERTER, generator=generator, read_voltage=True, read_soc=stores)
            if self._kind == "sunspec124":
                inverter = replace(inverter, drives="battery")
            if self.traits.enable_toggled:
                inverter = replace(inverter, renew_enable="toggle")
            return meter, replace(inverter, nominal_volts=self._nominal_volts)

        # With no inverter, the meter's map holds the rest too.
        registers += (*(LINE_VOLTAGE if self.between_phases else VOLTAGE), *([CHARGE] if stores else ()))
        if generator:
            registers += (*OUTPUT, *(SETPOINT[:2] if self.traits.no_timer else SETPOINT))
        return (self._reached_by(replace(meter, registers=tuple(registers), nominal_volts=self._nominal_volts)),)

    def _reached_by(self, device: MappedDevice) -> Device:
        """The entry that reaches these registers over its own kind of link."""
        return device

    def set_voltages(self, voltages: Mapping[int | None, float]) -> None:
        """In p.u. by phase, or under None for a balanced bus. Other phases show as not implemented."""
        volts = self._nominal_volts * fmean(voltages.values() or [nan])
        if self.traits.split_phase:
            self._unit.show_volts([volts / 2, volts / 2, nan, volts])
        elif self._repeats:
            self._unit.show_volts([volts, nan, nan, volts])
        elif self.between_phases:
            self._unit.show_volts([nan] * 3 + [voltages.get(phase, nan) * NOMINAL_VOLTS for phase in PHASES])
        else:
            vm = (voltages.get(phase, voltages.get(None, nan)) for phase in PHASES)
            self._unit.show_volts([each * NOMINAL_VOLTS / sqrt(3) for each in vm])

    def set_readings(self, load_kw: float, load_kvar: float, available_kw: float) -> None:
        self._meter.show(load_kw, load_kvar, available_kw)
        if self._generator and (self._generator.solar or available_kw):
            self._conditions = Conditions(available={self._generator.id: available_kw})

    def set_charge(self, percent: float) -> None:
        self._percent = percent
        self._unit.show_charge(percent)

    def command(self) -> Command:
        """The kW cap and the kvar in force now; None where the inverter is on its own."""
        return self._unit.command()

    def output(self) -> complex:
        """The kW + j kvar that its generator gives now."""
        if self._generator is None:
            return 0j
        kva = rating_kva(self._generator, self.traits)
        power = self.respond(ON_ITS_OWN if self.traits.ignores_setpoint else self.command())
        if self.traits.small_nameplate and abs(power) > kva:
            power *= kva / abs(power)
        if self.traits.slow_ramp:
            before, then = self._ramped or (power, -inf)
            if abs(gap := power - before) > (reach := kva * (monotonic() - then) / RAMP_S):
                on_the_way = before + gap * reach / abs(gap)
                power = self.respond((on_the_way.real, on_the_way.imag))  # a cloud does not wait for a ramp
            self._ramped = power, monotonic()
        return power

    def _respond_as_shown(self, command: Command) -> complex:
        """With no plant behind it, the unit has the sun and the charge that its meters show."""
        unit = self._generator
        assert unit is not None
        if unit.battery:
            full, empty, (low, high) = self._percent >= 100, self._percent <= 0, unit.battery.range_kw
            unit = unit._replace(p_min_kw=0.0 if full else low, p_max_kw=0.0 if empty else high)
        return output(unit, self._conditions, command)

    def _answer(self, unit: int, function: int, data: bytes) -> bytes | int:
        self._unit.show_output(self.output())
        return super()._answer(unit, function, data)
