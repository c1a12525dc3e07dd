"""The driver for a device whose registers are listed in the config."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import inf, isclose, isfinite
from typing import Annotated, Any, Literal

from agent.devices.config import Control, Device
from agent.devices.driver import DeviceError, Driver, Held
from agent.devices.keys import Problems
from agent.devices.modbus.codec import TYPES, decode, encode
from agent.devices.modbus.connection import Illegal, PartlyWritten, Unit
from agent.devices.modbus.device import ModbusDevice
from agent.devices.quantities import OUTPUTS, POWERS, QUANTITIES, WRITTEN
from agent.grid.conditions import Ranges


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
    def range(self) -> tuple[float, float]:
        """The least and the most of its quantity that it can be given."""
        kind = TYPES[self.type]
        if kind.marker is None:
            return -inf, inf
        lowest, highest = sorted(self.sign * self.scale * count for count in (kind.lowest, kind.highest))
        return lowest, highest

    def check(self) -> Problems:
        if self.end > 0x10000:
            yield "address", f"'address' must be at most {0x10000 - TYPES[self.type].words}, not {self.address}."
        if self.quantity in WRITTEN and self.table == "input":
            yield "table", f"'{self.quantity}' is written, and an input register cannot be. Use a holding one."
        if self.quantity in (*WRITTEN, "heartbeat") and (self.minimum, self.maximum) != (None, None):
            yield "", f"'minimum' and 'maximum' bound a measurement, not '{self.quantity}'. Remove them."
        if self.minimum is not None and self.maximum is not None and self.minimum > self.maximum:
            yield "minimum", "'minimum' is above 'maximum'. Swap them."

    def holds(self, seconds: int) -> bool:
        """Whether it can be a timer of this length. Rounding matters only to a count of less than ten."""
        kind, count = TYPES[self.type], seconds / (self.sign * self.scale)
        too_coarse = kind.marker is not None and count != round(count) and count < 10
        return kind.lowest <= count <= kind.highest and not too_coarse


@dataclass(frozen=True, kw_only=True)
class MappedDevice(ModbusDevice):
    driver: str = "modbus"
    registers: tuple[Register, ...] = ()

    voltage_advice = "Map one, such as 'volts_a'"

    @property
    def quantities(self) -> list[str]:
        return [register.quantity for register in self.registers]

    def bounds(self, quantity: str, lowest: float, highest: float) -> tuple[float, float]:
        for register in self.registers:
            if register.quantity == quantity:
                lowest = lowest if register.minimum is None else register.minimum
                highest = highest if register.maximum is None else register.maximum
        return lowest, highest

    def check(self, control: Control) -> Problems:
        yield from super().check(control)
        if not self.registers:
            yield "", "this device has no 'registers'. List them, like `- {quantity: load_kw, address: 0}`."
        for register in self.registers:
            if register.quantity == "revert_s" and control.write and not register.holds(control.revert_s):
                yield "", f"{self.label}: 'revert_s' cannot hold {control.revert_s} s. Mend its type or scale."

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


class RegisterMap(Driver):
    def __init__(self, device: MappedDevice, unit: Unit) -> None:
        self._device = device
        self._unit = unit
        self._written: dict[str, float] = {}  # as the registers took them, by quantity
        self.unprotected = "revert_s" not in device.quantities

    def close(self) -> None:
        self._unit.close()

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
        ranges = {register.quantity: register.range for register in self._device.registers}
        return Ranges(*ranges.get("p_kw", (-inf, inf)), *ranges.get("q_kvar", (-inf, inf)))

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        """The timer goes first, so that no set-point is ever in force without it."""
        done: list[str] = []
        for values in ({"revert_s": float(revert_s)}, {"p_kw": kw, "q_kvar": kvar}):
            for block in _blocks(register for register in self._device.registers if register.quantity in values):
                words = [encode(values[r.quantity] / (r.sign * r.scale), r.type, r.word_order) for r in block]
                try:
                    await self._unit.write(block[0].address, [word for own in words for word in own])
                except DeviceError as error:
                    if isinstance(error, PartlyWritten):
                        done += [r.quantity for r in block if r.end <= block[0].address + error.words_written]
                    if "p_kw" in done or "q_kvar" in done:
                        first, second = "PQ" if "p_kw" in done else "QP"
                        raise DeviceError(f"{first} was written, but not {second}: {error}") from None
                    raise
                done += [register.quantity for register in block]
                self._written |= {r.quantity: _value(r, own) for r, own in zip(block, words, strict=True)}

    async def held(self) -> Held:
        shown = {}
        for register in self._device.registers:
            if register.quantity in POWERS:
                try:
                    words = await self._unit.read(register.address, TYPES[register.type].words)
                except Illegal:  # it can only be written
                    continue
                if isfinite(value := _value(register, words)) and not self._device.write_only:
                    shown[register.quantity] = value
        changed = any(
            not isclose(value, self._written[quantity], rel_tol=0.01, abs_tol=0.1)  # a device may round
            for quantity, value in shown.items()
            if quantity in self._written
        )
        return Held(shown.get("p_kw"), shown.get("q_kvar"), changed)


def _value(register: Register, words: list[int]) -> float:
    return register.sign * register.scale * decode(words, register.type, register.word_order)


def _blocks(registers: Iterable[Register]) -> list[list[Register]]:
    """Registers that touch go in one request, and so belong to one instant. A gap may be unreadable."""
    blocks: list[list[Register]] = []
    for register in sorted(registers, key=lambda register: (register.table, register.address)):
        if blocks and (blocks[-1][-1].table, blocks[-1][-1].end) == (register.table, register.address):
            blocks[-1].append(register)
        else:
            blocks.append([register])
    return blocks
