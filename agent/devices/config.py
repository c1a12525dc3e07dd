"""How a daemon's devices are described. docs/devices.md is the reference."""

from typing import NamedTuple

from agent.protocol.link import Address

READ = ("load_kw", "load_kvar", "available_kw")
WRITTEN = ("p_kw", "q_kvar", "revert_s")


class Register(NamedTuple):
    quantity: str  # one of READ or WRITTEN
    address: int  # from 0, as on the wire
    type: str = "float32"
    table: str = "holding"  # or "input"
    word_order: str = "big"  # the high word first
    scale: float = 1.0  # the quantity is sign * scale * the register's value
    sign: int = 1


class Device(NamedTuple):
    driver: str  # "modbus", with `registers`, or "sunspec"
    address: Address
    unit: int = 1
    bus: str = ""  # whose load it reads
    generator: str = ""  # whose available power it reads, and whose set-point it is given
    registers: tuple[Register, ...] = ()
    fallback_kw: float = 0.0
    fallback_kvar: float = 0.0


class Control(NamedTuple):
    write: bool = False
    period_s: float = 60.0  # how often a set-point is expected
    failed_periods: int = 3  # without one, before the fallback is written
    timeout_s: float = 1.0  # for a device's answer
