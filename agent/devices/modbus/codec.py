"""Numbers in 16-bit registers."""

import struct
import sys
from collections.abc import Sequence
from math import nan
from typing import NamedTuple

from agent.devices.quantities import clip


class Type(NamedTuple):
    code: str  # struct's
    words: int
    lowest: float  # of what may be written, which leaves out the marker
    highest: float
    marker: int | None = None  # "not implemented"; floats have NaN


TYPES = {
    "int16": Type(">h", 1, -0x7FFF, 0x7FFF, -0x8000),
    "uint16": Type(">H", 1, 0, 0xFFFE, 0xFFFF),
    "int32": Type(">i", 2, -0x7FFF_FFFF, 0x7FFF_FFFF, -0x8000_0000),
    "uint32": Type(">I", 2, 0, 0xFFFF_FFFE, 0xFFFF_FFFF),
    "float32": Type(">f", 2, -3.4e38, 3.4e38),
    "float64": Type(">d", 4, -sys.float_info.max, sys.float_info.max),
}


def decode(words: Sequence[int], type_name: str, word_order: str = "big") -> float:
    """NaN for the type's marker."""
    kind = TYPES[type_name]
    ordered = words if word_order == "big" else words[::-1]
    (value,) = struct.unpack(kind.code, struct.pack(f">{kind.words}H", *ordered))
    return nan if value == kind.marker else float(value)


def encode(value: float, type_name: str, word_order: str = "big") -> list[int]:
    """The nearest value that the type holds: it never wraps round."""
    kind = TYPES[type_name]
    value = clip(value, kind.lowest, kind.highest)
    packed = struct.pack(kind.code, value if kind.marker is None else round(value))
    words = list(struct.unpack(f">{kind.words}H", packed))
    return words if word_order == "big" else words[::-1]
