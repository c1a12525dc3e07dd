"""Streams the frames of a pcap or pcapng file, gzipped or not.

scapy's readers end in silence where a file is cut or damaged, and users must be told which it was.
"""

import gzip
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from pathlib import Path
from struct import Struct, unpack_from
from struct import error as StructError
from typing import NamedTuple

from agent.errors import InputError

Frame = tuple[float, int, bytes, int]  # seconds since 1970, link type, the bytes kept, the length on the wire

CHUNK = 1 << 18
MOST_FRAME = 1 << 20  # bytes; tcpdump keeps a quarter of this at most
MOST_BLOCK = 16 << 20
MOST_INTERFACES = 1 << 16

_PCAP_MAGIC = {  # byte order, and seconds in a tick
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_SECTION_MAGIC = b"\n\r\r\n"
_SECTION_ORDER = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6  # pcapng's blocks
_TICK, _TIME_OFFSET = 9, 14  # an interface's options


class _Interface(NamedTuple):
    link_type: int
    tick: float
    offset: int


class Capture:
    """Iterate over it for the frames. After the last, `cut_short` says whether the file ended in mid-packet."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cut_short = False
        self._read: Callable[[int], bytes]

    def __iter__(self) -> Iterator[Frame]:
        try:
            with self.path.open("rb") as file:
                stream: BufferedIOBase = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
                self._read = stream.read1
                head = self._fill(b"", 24)
                if head[:4] not in (*_PCAP_MAGIC, _SECTION_MAGIC):
                    what = "this is not a pcap or pcapng capture" if head else "the file is empty"
                    raise InputError(f"{self.path}: {what}. Make one with --pcap, `tcpdump -w` or Wireshark.")
                if len(head) < 24:
                    raise InputError(f"{self.path}: the capture ends within its header. Copy it or capture it again.")
                yield from self._pcapng(head) if head[:4] == _SECTION_MAGIC else self._pcap(head)
        except FileNotFoundError:
            raise InputError(f"{self.path}: there is no such file. Check the path.") from None
        except IsADirectoryError:
            raise InputError(f"{self.path}: this is a folder. Name a capture in it.") from None
        except (gzip.BadGzipFile, zlib.error):
            raise InputError(f"{self.path}: the gzip data is damaged. Copy the file again.") from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {str(error.strerror or error).lower()}.") from None

    def warnings(self) -> list[str]:
        return [f"{self.path} is cut short; only its whole packets are counted."] if self.cut_short else []

    def _fill(self, rest: bytes, wanted: int) -> bytes:
        """`rest` and what follows it: at least `wanted` bytes, unless the file ends first."""
        parts, size = [rest], len(rest)
        try:
            while size < wanted and (part := self._read(CHUNK)):
                parts.append(part)
                size += len(part)
        except EOFError:  # gzip's
            self.cut_short = True
        return b"".join(parts)

    def _damaged(self, frames: int) -> InputError:
        mend = f" `editcap -r IN OUT 1-{frames}` saves what comes before." if frames else " Capture it again."
        return InputError(f"{self.path}: the capture is damaged after {frames:,} packets.{mend}")

    def _pcap(self, data: bytes) -> Iterator[Frame]:
        order, tick = _PCAP_MAGIC[data[:4]]
        link_type = unpack_from(order + "I", data, 20)[0] & 0xFFFF
        header = Struct(order + "IIII").unpack_from
        at, frames = 24, 0
        while True:
            wanted, size = 16, len(data)
            while at + 16 <= size:
                seconds, ticks, kept, length = header(data, at)
                if kept > MOST_FRAME or not 0 < length >= kept:
                    raise self._damaged(frames)
                end = at + 16 + kept
                if end > size:
                    wanted += kept
                    break
                yield seconds + ticks * tick, link_type, data[at + 16 : end], length
                at = end
                frames += 1
            data, at = self._fill(data[at:], wanted), 0
            if len(data) < wanted:
                self.cut_short |= bool(data)
                return

    def _pcapng(self, data: bytes) -> Iterator[Frame]:
        interfaces: list[_Interface] = []
        order, at, frames, time = "<", 0, 0, 0.0
        try:
            while True:
                wanted, size = 12, len(data)
                while at + 12 <= size:
                    if data.startswith(_SECTION_MAGIC, at):
                        order, interfaces = _SECTION_ORDER[data[at + 8 : at + 12]], []
                        block_header = Struct(order + "II").unpack_from
                        packet_headers = {_PACKET: Struct(order + "IIIII"), _OLD_PACKET: Struct(order + "HxxIIII")}
                    kind, span = block_header(data, at)
                    if not 12 <= span <= MOST_BLOCK or span % 4:
                        raise self._damaged(frames)
                    end = at + span
                    if end > size:
                        wanted = span
                        break
                    if data[end - 4 : end] != data[at + 4 : at + 8]:
                        raise self._damaged(frames)
                    if kind in packet_headers:
                        number, high, low, kept, length = packet_headers[kind].unpack_from(data, at + 8)
                        if kept > span - 32:
                            raise self._damaged(frames)
                        link_type, tick, offset = interfaces[number]
                        time = (high << 32 | low) * tick + offset
                        yield time, link_type, data[at + 28 : at + 28 + kept], length
                        frames += 1
                    elif kind == _SIMPLE_PACKET:  # it has no time of its own
                        length = unpack_from(order + "I", data, at + 8)[0]
                        yield time, interfaces[0].link_type, data[at + 12 : end - 4][:length], length
                        frames += 1
                    elif kind == _INTERFACE and len(interfaces) < MOST_INTERFACES:
                        interfaces.append(_interface(data[at + 8 : end - 4], order))
                    at = end
                data, at = self._fill(data[at:], wanted), 0
                if len(data) < wanted:
                    self.cut_short |= bool(data)
                    return
        except (LookupError, StructError):
            raise self._damaged(frames) from None


def _interface(body: bytes, order: str) -> _Interface:
    tick, offset, at = 1e-6, 0, 8
    while at + 4 <= len(body):
        code, length = unpack_from(order + "HH", body, at)
        if code == _TICK:
            tick = (2.0 if body[at + 4] & 0x80 else 10.0) ** -(body[at + 4] & 0x7F)
        elif code == _TIME_OFFSET:
            offset = unpack_from(order + "q", body, at + 4)[0]
        at += 4 + length + -length % 4
    return _Interface(unpack_from(order + "H", body)[0], tick, offset)
