"""Modbus TCP servers on loopback that stand for a bus's meter and inverter, and that can be made to misbehave."""

import asyncio
import contextlib
import struct
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from math import inf, nan, sqrt
from statistics import fmean
from time import monotonic

from agent.devices.config import Device
from agent.devices.modbus.register_map import MappedDevice
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.devices.voltage import SPLIT_PHASE_VOLTS
from agent.errors import InputError
from agent.grid.conditions import AS_FILED, Conditions
from agent.grid.elements import Generator
from agent.grid.phases import PHASES
from agent.protocol.peer import Address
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
from sim_host.follow.devices.traits import COMMAND_GAP_S, RAMP_S, SLOW_ANSWER_S, named
from sim_host.follow.units import ON_ITS_OWN, output

KINDS = ("modbus", "sunspec704", "sunspec123", "sunspec124")
LOOPBACK = "127.0.0.1"
METER, INVERTER = 1, 2  # unit IDs
NOMINAL_VOLTS = 480.0  # line to line, behind the equipment's own transformer; 0.01 V is then 4e-5 p.u.

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _BUSY, _NO_SUCH_UNIT = 1, 2, 3, 6, 11


class ModbusServer:
    """Function codes 3, 4, 6 and 16, on a bank of registers for each unit ID."""

    def __init__(self, banks: Mapping[int, Bank], traits: Collection[str] = ()) -> None:
        self.traits = named(traits)
        self.banks = banks
        self.address = Address(LOOPBACK, 0)
        self.writes = 0  # requests to write, granted or not
        self.requests = 0
        self.silent_units: set[int] = set()  # as when an inverter behind a gateway is switched off
        self._commanded_at: dict[int, float] = {}  # by unit ID
        self._hung_until = 0.0
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._accept, LOOPBACK, 0)
        self.address = Address(LOOPBACK, self._server.sockets[0].getsockname()[1])

    def hang(self, seconds: float) -> None:
        """Accept connections but ignore requests, for this long from now. `hang(0)` ends it."""
        self._hung_until = monotonic() + seconds

    def drop_connections(self) -> None:
        for writer in self._clients.values():
            writer.transport.abort()

    async def close(self) -> None:
        if self._server is not None:
            self._server.close()
        self.drop_connections()
        await asyncio.gather(*self._clients, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self.traits.one_connection and self._clients:
            writer.transport.abort()
            return
        task = asyncio.create_task(self._serve(reader, writer))
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while True:
                transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                if protocol or not 2 <= length <= 254:
                    return
                request = await reader.readexactly(length - 1)
                if monotonic() >= self._hung_until and unit not in self.silent_units:
                    self.requests += 1
                    if self.traits.slow:
                        await asyncio.sleep(SLOW_ANSWER_S)
                    answer = self._answer(unit, request[0], request[1:])
                    answer = bytes([request[0] | 0x80, answer]) if isinstance(answer, int) else request[:1] + answer
                    writer.write(_HEADER.pack(transaction, 0, len(answer) + 1, unit) + answer)
                    await writer.drain()

    def _answer(self, unit: int, function: int, data: bytes) -> bytes | int:
        """The data of the response, or an exception code."""
        if unit not in self.banks:
            return _NO_SUCH_UNIT
        if function not in (3, 4, 6, 16) or (function == 16 and self.traits.function_6):
            return _ILLEGAL_FUNCTION
        if len(data) < 4:
            return _ILLEGAL_VALUE
        address, count = struct.unpack_from(">HH", data)
        if function in (3, 4):
            if not 1 <= count <= 125:
                return _ILLEGAL_VALUE
            words = self.banks[unit].read(address, count)
            return _ILLEGAL_ADDRESS if words is None else struct.pack(f">B{count}H", 2 * count, *words)
        self.writes += 1
        if function == 16 and (not count or len(data) != 5 + 2 * count):
            return _ILLEGAL_VALUE
        if self.traits.one_command_a_second:
            if monotonic() < self._commanded_at.get(unit, -inf) + COMMAND_GAP_S:
                return _BUSY
            self._commanded_at[unit] = monotonic()
        words = [count] if function == 6 else list(struct.unpack_from(f">{count}H", data, 5))
        if self.banks[unit].is_illegal(address, words):
            return _ILLEGAL_VALUE
        return data[:4] if self.banks[unit].write(address, words) else _ILLEGAL_ADDRESS


class Server(ModbusServer):
    """A bus's equipment, behind one port as behind a gateway."""

    def __init__(self, kind: str, bus: str, generator: Generator | None, traits: Collection[str] = ()) -> None:
        if kind not in KINDS:
            raise InputError(f"there is no device of kind {kind!r}. Choose one of {', '.join(KINDS)}.")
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
        return (replace(meter, registers=tuple(registers), nominal_volts=self._nominal_volts),)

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


async def start_server(kind: str, bus: str, generator: Generator | None, traits: Collection[str] = ()) -> Server:
    server = Server(kind, bus, generator, traits)
    await server.start()
    return server
