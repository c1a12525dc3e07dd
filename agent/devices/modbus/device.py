"""What all Modbus devices share, whichever driver they have."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from math import sqrt
from typing import Annotated, Any

from agent.devices.config import Control, Device
from agent.devices.driver import DeviceError, Driver
from agent.devices.keys import Problems, stated_keys
from agent.devices.modbus.connection import Connection, Unit
from agent.formats.addresses import parse_address
from agent.grid.conditions import Ranges
from agent.grid.elements import widest_kw

# Daemons of releases 0.1 and 0.2 digest the keys of both drivers as one row, in this order and with these defaults.
_DIGESTED_SINCE_0_1 = {
    "driver": "",
    "address": "",
    "unit": 1,
    "bus": "",
    "generator": "",
    "registers": (),
    "fallback_kw": 0.0,
    "fallback_kvar": 0.0,
    "read_available": False,
    "q_sign": 1,
}
_DIGESTED_SINCE_0_2 = {  # the row ends at the last of these that is stated
    "read_voltage": False,
    "nominal_volts": None,
    "phases": (),
    "write_only": False,
    "cyclic_writes": False,
    "command_gap_s": 0.0,
    "read_soc": False,
}


@dataclass(frozen=True, kw_only=True)
class ModbusDevice(Device):
    unit: Annotated[int, 0, 255] = 1
    write_only: bool = False  # its set-points do not read back as they were written
    command_gap_s: Annotated[float, 0, 10] = 0.0  # between writes, for a unit that silently drops a hasty one

    extra = "modbus"

    @property
    def requirements(self) -> Mapping[str, str]:
        return {"pymodbus": "pymodbus~=3.16.3"}

    @property
    def label(self) -> str:
        return f"{super().label} unit {self.unit}"

    @property
    def host(self) -> str:
        return parse_address(self.address).host

    def check(self, control: Control) -> Problems:
        try:
            parse_address(self.address)
        except ValueError as error:
            yield "address", str(error)

    def open_unit(self, timeout_s: float, shared: dict[Any, Any]) -> Unit:
        """On the connection that all units at its address share."""
        server = parse_address(self.address)
        connection = shared.setdefault((Connection, server), Connection(server, timeout_s))
        return Unit(connection, self.unit, self.command_gap_s)

    def digest_row(self) -> list[object]:
        """Keys that came after release 0.2 follow by name, where they are stated."""
        usual = _DIGESTED_SINCE_0_1 | _DIGESTED_SINCE_0_2
        values = dict(zip((key.name for key in fields(self)), astuple(self), strict=True))
        values["address"] = parse_address(self.address)
        row = [values.get(key, default) for key, default in usual.items()]
        defaults = list(usual.values())
        while len(row) > len(_DIGESTED_SINCE_0_1) and row[-1] == defaults[len(row) - 1]:
            row.pop()
        return row + [(key, values[key]) for key in sorted(stated_keys(self).keys() - usual.keys())]


class ModbusDriver(Driver):
    def __init__(self, unit: Unit) -> None:
        self._unit = unit

    def close(self) -> None:
        self._unit.close()

    def _room(self, quantity: str, other: float, ratings: Ranges) -> tuple[float, float]:
        """The least and most of one power that is within all ratings, while the other power is at `other`."""
        unit = self.generator
        circle = sqrt(max(min(unit.kva, ratings.kva) ** 2 - other**2, 0.0))
        if quantity == "p_kw":
            lowest, highest = widest_kw(unit)
            return max(lowest, ratings.p_min_kw, -circle), min(highest, ratings.p_max_kw, circle)
        return max(unit.q_min_kvar, ratings.q_min_kvar, -circle), min(unit.q_max_kvar, ratings.q_max_kvar, circle)


def in_safe_order(kw: float, kvar: float, kvar_before: float | None) -> list[tuple[str, float]]:
    """The powers to write, so that each passing pair is no larger than the old pair or than the new.

    That takes Q first if it shrinks, and last if it grows. A Q that is not known is first taken to zero.
    """
    p, q = ("p_kw", kw), ("q_kvar", kvar)
    if kvar_before is None:
        return [("q_kvar", 0.0), p, q]
    return [q, p] if abs(kvar) < abs(kvar_before) else [p, q]


def partly_written(error: DeviceError, done: Sequence[str], failed: str) -> DeviceError:
    """The error of one power, which also says if the other has got through."""
    if not done or done[-1] == failed:
        return error
    first, second = "PQ" if failed == "q_kvar" else "QP"
    return DeviceError(f"{first} was written, but not {second}: {error}")
