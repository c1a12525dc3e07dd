"""The bytes of a frame: each layout's header, and the numbers behind it. It has no I/O."""

import struct
import sys
from typing import NamedTuple

from agent.devices.quantities import clip

SEQUENCES = 2**32  # after which a header's sequence number wraps round


class Number(NamedTuple):
    code: str  # struct's
    lowest: float
    highest: float

    @property
    def size(self) -> int:
        return struct.calcsize(f">{self.code}")

    @property
    def is_integer(self) -> bool:
        return self.code not in "fd"


NUMBERS = {
    "int8": Number("b", -(2**7), 2**7 - 1),
    "uint8": Number("B", 0, 2**8 - 1),
    "int16": Number("h", -(2**15), 2**15 - 1),
    "uint16": Number("H", 0, 2**16 - 1),
    "int32": Number("i", -(2**31), 2**31 - 1),
    "uint32": Number("I", 0, 2**32 - 1),
    "int64": Number("q", -(2**63), 2**63 - 1),
    "uint64": Number("Q", 0, 2**64 - 1),
    "float32": Number("f", -3.4e38, 3.4e38),
    "float64": Number("d", -sys.float_info.max, sys.float_info.max),
}


class Slot(NamedTuple):
    """The place of one value behind the header."""

    offset: int
    number: Number
    byte_order: str

    @property
    def end(self) -> int:
        return self.offset + self.number.size

    def unpack(self, values: bytes) -> float:
        return float(struct.unpack_from(self._format, values, self.offset)[0])

    def pack(self, value: float) -> bytes:
        """The nearest value that the type holds: it never wraps round."""
        value = clip(value, self.number.lowest, self.number.highest)
        return struct.pack(self._format, round(value) if self.number.is_integer else value)

    @property
    def _format(self) -> str:
        return (">" if self.byte_order == "big" else "<") + self.number.code


class Heading(NamedTuple):
    """What a header says."""

    size: int  # bytes of the values that follow
    sequence: int
    device_id: int | None = None


class Framing:
    """A layout with no header. Its subclasses have one."""

    header_size = 0

    def __init__(self, types: tuple[str, ...], byte_order: str, most_values: int) -> None:
        self.types = types  # the first is the default
        self.byte_order, self.most_values = byte_order, most_values

    def heading(self, data: bytes, at: int) -> Heading | None:
        """None if these bytes are no header of this layout."""
        return None

    def header(self, size: int, sequence: int, device_id: int, time_ns: int) -> bytes:
        return b""


class _Opal(Framing):
    _HEADER = struct.Struct("<hIh")  # device, sequence, bytes of data
    header_size = _HEADER.size

    def heading(self, data: bytes, at: int) -> Heading | None:
        device_id, sequence, size = self._HEADER.unpack_from(data, at)
        return Heading(size, sequence, device_id) if size >= 0 and size % 8 == 0 else None

    def header(self, size: int, sequence: int, device_id: int, time_ns: int) -> bytes:
        return self._HEADER.pack(device_id, sequence % SEQUENCES, size)


class _Villas(Framing):
    _HEADER = struct.Struct(">BBHIII")  # version and type, source, count, sequence, seconds, nanoseconds
    _DATA = 0x20  # version 2, and a message of data. The lowest two bits are reserved
    header_size = _HEADER.size

    def heading(self, data: bytes, at: int) -> Heading | None:
        kind, _, count, sequence, _, _ = self._HEADER.unpack_from(data, at)
        return Heading(4 * count, sequence) if kind & 0xFC == self._DATA else None

    def header(self, size: int, sequence: int, device_id: int, time_ns: int) -> bytes:
        seconds, nanoseconds = divmod(time_ns, 10**9)
        return self._HEADER.pack(self._DATA, 0, size // 4, sequence % SEQUENCES, seconds % 2**32, nanoseconds)


LAYOUTS = {
    "gtnet": Framing(("float32", "int32"), "big", 300),
    "opal": _Opal(("float64",), "little", 64),
    "villas": _Villas(("float32", "int32"), "big", 4096),
    "raw": Framing(("float32", *(name for name in NUMBERS if name != "float32")), "big", 4096),
}
