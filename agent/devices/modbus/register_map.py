"""The driver for a device whose registers are listed in the config."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import inf, isclose, isfinite
from typing import Annotated, Any, Literal

from agent.devices.config import Control, Device
from agent.devices.driver import DeviceError, Driver, Held, Refused
from agent.devices.keys import Problems
from agent.devices.modbus.codec import TYPES, decode
from agent.devices.modbus.connection import Unavailable, Unit
from agent.devices.modbus.device import ModbusDevice, ModbusDriver, in_safe_order, partly_written
from agent.devices.modbus.halves import Layout, Words, WordWrites, word_writes
from agent.devices.quantities import OUTPUTS, POWERS, QUANTITIES, WRITTEN
from agent.devices.signals import setpoint_ranges, shortest_timer_s, signal_problems, stated_bounds, timer_problems
from agent.grid.conditions import Ranges

LAPSE_SLACK_S = 0.5  # by which a device's timer may run out late


@dataclass(frozen=True)
class Register:
    """Older daemons digest all these fields, in this order."""

    quantity: Annotated[str, QUANTITIES]
    address: Annotated[int, 0, inf]  # from 0, as on the wire
    type: Annotated[str, TYPES] = "float32"
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["big", "little"] = "big"  # "big" has the high word first
    scale: Annotated[float, 1e-12, 1e12] = 1.0  # the quantity is sign * scale * the register's value
    sign: Literal[1, -1] = 1
    minimum: float | None = None  # of a plausible reading; by default, from the bus's load or the unit's rating
    maximum: float | None = None

    @property
    def end(self) -> int:
        """The address after its last word."""
        return self.address + TYPES[self.type].words

    @property
    def layout(self) -> Layout:
        return Layout(self.type, self.word_order)

    def words(self, value: float) -> Words:
        return self.layout.words(value / (self.sign * self.scale))

    @property
    def integers(self) -> tuple[float, float] | None:
        kind = TYPES[self.type]
        return None if kind.marker is None else (kind.lowest, kind.highest)

    def check(self) -> Problems:
        if self.end > 0x10000:
            yield "address", f"'address' must be at most {0x10000 - TYPES[self.type].words}, not {self.address}."
        if self.quantity in WRITTEN and self.table == "input":
            yield "table", f"'{self.quantity}' is written, and an input register cannot be. Use a holding one."
        yield from signal_problems(self)


@dataclass(frozen=True, kw_only=True)
class MappedDevice(ModbusDevice):
    driver: str = "modbus"
    registers: tuple[Register, ...] = ()

    voltage_advice = "Map one, such as 'volts_a'"

    @property
    def quantities(self) -> list[str]:
        return [register.quantity for register in self.registers]

    def bounds(self, quantity: str, lowest: float, highest: float) -> tuple[float, float]:
        return stated_bounds(self.registers, quantity, lowest, highest)

    def check(self, control: Control) -> Problems:
        yield from super().check(control)
        if not self.registers:
            yield "", "this device has no 'registers'. List them, like `- {quantity: load_kw, address: 0}`."
        yield from timer_problems(self.registers, control, self.label)

    def clashes(self, earlier: Sequence[Device]) -> Iterable[str]:
        """No two registers may overlap, but entries may share a heartbeat."""
        same = [other for other in earlier if isinstance(other, MappedDevice) and other.unit == self.unit]
        taken = [register for other in same for register in other.registers]
        for pair in (*product(taken, self.registers), *combinations(self.registers, 2)):
            a, b = sorted(pair, key=lambda register: register.address)
            if a.table == b.table and b.address < a.end and not (a == b and a.quantity == "heartbeat"):
                yield (
                    f"{self.label}: '{a.quantity}' ({a.type} at {a.address}) overlaps '{b.quantity}' "
                    f"at {b.address}. Correct an address or a type."
                )

    def open(self, timeout_s: float, shared: dict[Any, Any]) -> Driver:
        return RegisterMap(self, self.open_unit(timeout_s, shared))


class RegisterMap(ModbusDriver):
    def __init__(self, device: MappedDevice, unit: Unit) -> None:
        super().__init__(unit)
        self._device = device
        self._powers = {register.quantity: register for register in device.registers if register.quantity in POWERS}
        self._written: dict[str, Words] = {}  # by power
        self._found: dict[Register, Words] = {}  # by `remember`
        self.unprotected = "revert_s" not in device.quantities
        self.shortest_timer_s = shortest_timer_s(device.registers)

    async def read(self, quantities: Sequence[str]) -> dict[str, float]:
        values = {}
        for block in _blocks(register for register in self._device.registers if register.quantity in quantities):
            first = block[0]
            words = await self._unit.read(first.address, block[-1].end - first.address, first.table)
            for register in block:
                own = words[register.address - first.address : register.end - first.address]
                if register.quantity == "heartbeat":  # any pattern of bits will do, a marker too
                    values["heartbeat"] = float(hash(tuple(own)) % 2**53)
                elif isfinite(value := _value(register, own)) or register.quantity not in OUTPUTS:
                    values[register.quantity] = value
        return values

    async def ratings(self) -> Ranges:
        return setpoint_ranges(self._device.registers)

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        """The timer goes first, so that no set-point is ever in force without it."""
        for register in self._device.registers:
            if register.quantity == "revert_s":
                await self._unit.write(register.address, register.words(revert_s))
        wanted = {"p_kw": kw, "q_kvar": kvar}
        if len(blocks := _blocks(self._powers.values())) == 1:
            new = {register.quantity: register.words(wanted[register.quantity]) for register in blocks[0]}
            if await self._unit.write_at_once(blocks[0][0].address, [word for own in new.values() for word in own]):
                self._written = new
                return

        # They cannot change at one instant, so the way from the old set-point matters.
        old = self._written | await self._shown()
        if not self._unit.one_by_one and await self._write_each(self._moves(old, kw, kvar)):
            return
        await self._write_by_words(old, wanted)

    def _moves(self, old: Mapping[str, Words], kw: float, kvar: float) -> list[tuple[str, float]]:
        if len(self._powers) == 1:
            return [move for move in zip(POWERS, (kw, kvar), strict=True) if move[0] in self._powers]
        return in_safe_order(kw, kvar, _value(self._powers["q_kvar"], old["q_kvar"]) if "q_kvar" in old else None)

    async def _write_each(self, moves: Sequence[tuple[str, float]], steps: Sequence[WordWrites] = ()) -> bool:
        """Each power in one request, or else by its `steps`. False if it turns out to need those."""
        for n, (quantity, value) in enumerate(moves):
            register = self._powers[quantity]
            try:
                if steps:
                    self._written.pop(quantity, None)  # a failure would leave it half written
                    await self._unit.write_words(register.address, steps[n])
                elif not await self._unit.write_at_once(register.address, register.words(value)):
                    return False
            except DeviceError as error:
                raise partly_written(error, [done for done, _ in moves[:n]], quantity) from None
            self._written[quantity] = register.words(value)
        return True

    async def _write_by_words(self, old: Mapping[str, Words], wanted: dict[str, float]) -> None:
        """An integer leaps as it changes sign. If even the whole rating has no room for that, it stops at zero."""
        stuck = [q for q in self._powers if self._steps({q: old[q]} if q in old else {}, [(q, wanted[q])]) is None]
        wanted |= {quantity: _nearest_zero(self._powers[quantity], old[quantity]) for quantity in stuck}
        moves = self._moves(old, wanted["p_kw"], wanted["q_kvar"])
        if (steps := self._steps(old, moves)) is None:  # each leaps while the other is at zero
            p, q = (self._powers[quantity] for quantity in POWERS)
            moves = [
                ("p_kw", _nearest_zero(p, old.get("p_kw"))),
                ("q_kvar", _nearest_zero(q, q.words(wanted["q_kvar"]))),
            ]
            moves += wanted.items()
            steps = self._steps(old, moves)
        if steps is not None:
            await self._write_each(moves, steps)
        if stuck or steps is None:
            raise Refused(
                f"it takes one word at a time, so '{(stuck or POWERS)[0]}' cannot change sign within the rating. "
                "Map a 16-bit or float register, or one with a finer scale"
            )

    def _steps(self, old: Mapping[str, Words], moves: Sequence[tuple[str, float]]) -> list[WordWrites] | None:
        """The words to write for each move, or None if one would pass a rating."""
        state, steps = dict(old), []
        for quantity, value in moves:
            register = self._powers[quantity]
            other = sum(_value(self._powers[name], words) for name, words in state.items() if name != quantity)
            allowed = [bound / (register.sign * register.scale) for bound in self._room(quantity, other, Ranges())]
            if (writes := word_writes(register.layout, state.get(quantity), register.words(value), allowed)) is None:
                return None
            state[quantity] = register.words(value)
            steps.append(writes)
        return steps

    async def _shown(self) -> dict[str, Words]:
        """The powers that can be read back."""
        shown = {}
        for quantity, register in self._powers.items():
            try:
                words = tuple(await self._unit.read(register.address, TYPES[register.type].words))
            except Unavailable:
                raise
            except Refused:  # it can only be written
                continue
            if isfinite(_value(register, words)) and not self._device.write_only:
                shown[quantity] = words
        return shown

    async def held(self) -> Held:
        shown = {quantity: _value(self._powers[quantity], words) for quantity, words in (await self._shown()).items()}
        written = {quantity: _value(self._powers[quantity], words) for quantity, words in self._written.items()}
        changed = any(
            not isclose(value, written[quantity], rel_tol=0.01, abs_tol=0.1)  # a device may round
            for quantity, value in shown.items()
            if quantity in written
        )
        return Held(shown.get("p_kw"), shown.get("q_kvar"), changed)

    async def remember(self) -> None:
        self._found = await self._controls()
        if self._device.write_only or not all(isfinite(_value(*pair)) for pair in self._found.items()):
            raise Refused("its set-points or its timer cannot be read back")

    async def put_back(self, lapsed: bool) -> None:
        """A map has no enable, so a set-point that had lapsed is written with the shortest timer, to lapse again."""
        found = {register.quantity: _value(register, words) for register, words in self._found.items()}
        timer_s = self.shortest_timer_s if lapsed else round(found.get("revert_s", 0))
        await self.write(found.get("p_kw", 0.0), found.get("q_kvar", 0.0), timer_s)
        if lapsed:
            await asyncio.sleep(timer_s + LAPSE_SLACK_S)
        for register, words in (await self._controls()).items():
            if register.quantity == "revert_s" and words != self._found[register]:
                await self._unit.write(register.address, self._found[register])
            elif not isclose(_value(register, words), found[register.quantity], rel_tol=1e-6, abs_tol=1e-9):
                raise Refused(f"its {register.quantity} is {_value(register, words):g}, and not as it was")

    async def _controls(self) -> dict[Register, Words]:
        written = [register for register in self._device.registers if register.quantity in WRITTEN]
        return {each: tuple(await self._unit.read(each.address, each.end - each.address)) for each in written}


def _value(register: Register, words: Sequence[int]) -> float:
    return register.sign * register.scale * decode(words, register.type, register.word_order)


def _nearest_zero(register: Register, words: Words | None) -> float:
    """The value nearest to zero that it can reach from these words with no change of sign."""
    return -register.sign * register.scale if words and register.layout.value(words) < 0 else 0.0


def _blocks(registers: Iterable[Register]) -> list[list[Register]]:
    """Registers that touch go in one request, and so belong to one instant. A gap may be unreadable."""
    blocks: list[list[Register]] = []
    for register in sorted(registers, key=lambda register: (register.table, register.address)):
        if blocks and (blocks[-1][-1].table, blocks[-1][-1].end) == (register.table, register.address):
            blocks[-1].append(register)
        else:
            blocks.append([register])
    return blocks
