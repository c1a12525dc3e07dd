"""What all Modbus devices share, whichever driver they have."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from math import ceil, sqrt
from typing import Annotated, Any, Literal

from agent.devices.config import PATIENCE, Control, Device
from agent.devices.driver import DeviceError, Driver
from agent.devices.keys import Problems, stated_keys
from agent.devices.modbus.connection import TcpConnection, Unit
from agent.devices.modbus.serial_line import SerialLines
from agent.devices.modbus.serial_port import LineSettings
from agent.formats.addresses import parse_address
from agent.formats.document import Section
from agent.grid.conditions import Ranges
from agent.grid.elements import widest_kw

SERIAL_KEYS = ("baud", "parity", "stop_bits", "data_bits")
SLOWEST_BAUD, FASTEST_BAUD = 300, 4_000_000
LAST_SERIAL_UNIT = 247  # 0 is a broadcast, which no unit answers, and those above are reserved
REQUEST_CHARACTERS = 24  # to read one value of 32 bits: the request, the answer and a gap after each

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


def _read_baud(row: Section, key: str) -> int | None:
    """A rate that cannot be read has its message, and must not also count as missing or as slow."""
    return row.integer(key, FASTEST_BAUD if key in row else None, SLOWEST_BAUD, FASTEST_BAUD)


@dataclass(frozen=True, kw_only=True)
class ModbusDevice(Device):
    unit: Annotated[int, 0, 255] = 1
    write_only: bool = False  # its set-points do not read back as they were written
    command_gap_s: Annotated[float, 0, 10] = 0.0  # between writes, for a unit that silently drops a hasty one
    baud: Annotated[int | None, _read_baud] = None
    parity: Literal["none", "even", "odd"] | None = None  # by default none
    stop_bits: Annotated[int | None, 1, 2] = None  # by default 1
    data_bits: int | None = None  # always 8; a key, so that a unit that is set to 7 is told why it cannot work

    extra = "modbus"

    @property
    def requirements(self) -> Mapping[str, str]:
        return {"pymodbus": "pymodbus~=3.16.3"} | ({"serial": "pyserial~=3.5"} if self.is_serial else {})

    @property
    def is_serial(self) -> bool:
        return self.address.startswith("/")

    @property
    def line_settings(self) -> LineSettings:
        return LineSettings(self.baud or 0, self.parity or "none", self.stop_bits or 1)

    @property
    def reading_characters(self) -> int:
        """About how many pass over a serial line while a run or `status` reads it."""
        return REQUEST_CHARACTERS * len(self.quantities)

    @property
    def label(self) -> str:
        return f"{super().label} unit {self.unit}"

    @property
    def host(self) -> str:
        return "" if self.is_serial else parse_address(self.address).host

    def check(self, control: Control) -> Problems:
        if self.is_serial:
            yield from self._serial_problems(control)
            return
        stated = [key for key in SERIAL_KEYS if getattr(self, key) is not None]
        try:
            parse_address(self.address)
        except ValueError as error:
            yield (
                "address",
                f"{error} Write a serial port as its whole path, like /dev/ttyUSB0." if stated else str(error),
            )
        else:
            for key in stated:
                yield key, f"'{key}' is for a serial port, and {self.address} is a TCP address. Remove it."

    def _serial_problems(self, control: Control) -> Problems:
        if not self.address.isprintable() or {"", ".", ".."} & set(self.address.split("/")[1:]):
            yield "address", f"{self.address[:80]!r} is not the plain path of a port. Write it like /dev/ttyUSB0."
        if not 1 <= self.unit <= LAST_SERIAL_UNIT:
            yield "unit", f"on a serial line 'unit' must be from 1 to {LAST_SERIAL_UNIT}, not {self.unit}. Correct it."
        if self.data_bits not in (None, 8):
            yield "data_bits", f"Modbus RTU has 8 data bits, not {self.data_bits}. Set the unit to RTU, and not ASCII."
        if self.baud is None:
            yield "", "a device on a serial port needs 'baud'. Add the rate that it is set to, like `baud: 19200`."
        else:
            yield from (("baud", problem) for problem in line_problems([self], control))

    def open_unit(self, timeout_s: float, shared: dict[Any, Any]) -> Unit:
        """On the connection that all units at its address share."""
        if self.is_serial:
            lines = shared.setdefault(SerialLines, SerialLines(timeout_s))
            return Unit(lines.connect(self.address, self.line_settings), self.unit, self.command_gap_s)
        server = parse_address(self.address)
        connection = shared.setdefault((TcpConnection, server), TcpConnection(server, timeout_s))
        return Unit(connection, self.unit, self.command_gap_s)

    def digest_row(self) -> list[object]:
        """Keys that came after release 0.2 follow by name, where they are stated."""
        usual = _DIGESTED_SINCE_0_1 | _DIGESTED_SINCE_0_2
        values = dict(zip((key.name for key in fields(self)), astuple(self), strict=True))
        values["address"] = self.address if self.is_serial else parse_address(self.address)
        row = [values.get(key, default) for key, default in usual.items()]
        defaults = list(usual.values())
        while len(row) > len(_DIGESTED_SINCE_0_1) and row[-1] == defaults[len(row) - 1]:
            row.pop()
        return row + [(key, values[key]) for key in sorted(stated_keys(self).keys() - usual.keys())]


def serial_ports(devices: Iterable[Device]) -> dict[str, list[ModbusDevice]]:
    """The devices at each path."""
    ports: dict[str, list[ModbusDevice]] = {}
    for device in devices:
        if isinstance(device, ModbusDevice) and device.is_serial:
            ports.setdefault(device.address, []).append(device)
    return ports


def line_problems(devices: Iterable[Device], control: Control) -> Iterator[str]:
    """Of the units that share a serial port."""
    for path, units in serial_ports(devices).items():
        settings = units[0].line_settings
        for unit in units:
            if unit.line_settings != settings:
                yield (
                    f"{unit.label} has {unit.line_settings}, but unit {units[0].unit} has {settings}. "
                    "Give all units on a line the same settings."
                )
        # They are all read within one time limit, of which one timeout is left for a silent unit.
        reading_s = settings.seconds(sum(unit.reading_characters for unit in units))
        if reading_s > (PATIENCE - 1) * control.timeout_s:
            needed_s = ceil(10 * reading_s / (PATIENCE - 1)) / 10
            yield (
                f"at {settings.baud} baud, reading {path} takes about {reading_s:.2g} s, and needs a 'timeout_s' of "
                f"{needed_s:g} in 'control'. Raise that or 'baud', or put fewer units on the line."
            )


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
