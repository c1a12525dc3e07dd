"""A datagram is one msgpack array. Its version, link tag and MAC lie at fixed offsets in every version."""

import hashlib
from functools import cache
from struct import Struct
from typing import NamedTuple

import msgpack

from agent.grid.elements import MAX_NAME_BYTES

VERSION = 1
MAC_BYTES = 12
TAG_BYTES = 16  # that encryption adds to a payload
MAX_PAYLOAD = 1024  # with the longest header, a datagram still fits IPv6's least MTU of 1280
MAX_DATAGRAM = 1232
FRAME_OVERHEAD = 42  # Ethernet, IPv4 and UDP headers
VERSION_AT = 1  # offset in a datagram
LINK_TAG = slice(4, 8)

HELLO, REQUEST, DATA_UP, DATA_DOWN, DATA_ACROSS, START, STOP, CONTROL = range(8)
KIND_NAMES = ("hello", "request", "data up", "data down", "data across", "start", "stop", "control")

POLL = 1  # answer at once
REPLY = 2  # answers the poll whose counter is in `seq`
MORE = 4  # the message goes on in the next packet
CHECKS, BY_NAME, CAN_ENCRYPT = 8, 16, 32  # in a hello, they tell the sender's release; see `releases`
ENCRYPTED = 64  # the payload; see `cipher`

HOST = "(host)"  # the far end of a daemon's control link
STATUS = "(status)"  # the far end of its status link

_NO_MAC = bytes(MAC_BYTES)
_SHAPE = [int, bytes, int, int, int, str, str, int, int, int, int, int, int, bytes, bytes]
_pack = msgpack.Packer().pack


class Packet(NamedTuple):
    version: int
    link: bytes  # picks the key
    boot: int  # random, new each time the sender starts
    counter: int  # rises with every datagram
    kind: int
    sender: str
    receiver: str
    run: int
    round: int
    flags: int
    have: int  # the sender has all data packets numbered below this
    want: int  # and asks for this many more
    seq: int  # a data packet's number in its run and direction
    payload: bytes
    mac: bytes


def link_tag(sender: str, receiver: str) -> bytes:
    return hashlib.sha256(f"{sender}\0{receiver}".encode()).digest()[:4]


def signer(key: bytes) -> hashlib.blake2b:
    return hashlib.blake2b(key=key, digest_size=MAC_BYTES)


def encode(fields: tuple[int | str | bytes, ...], keyed: hashlib.blake2b) -> bytes:
    """`fields` are those of a `Packet` up to its payload."""
    signed: bytes = _pack((*fields, _NO_MAC))[:-MAC_BYTES]
    mac = keyed.copy()
    mac.update(signed)
    return signed + mac.digest()


def decode(datagram: bytes) -> Packet | None:
    """The packet, or None if this is not one of ours. It does not check the MAC."""
    if len(datagram) > MAX_DATAGRAM:
        return None
    try:
        fields = msgpack.unpackb(datagram)
    except ValueError:
        return None
    if type(fields) is not list or list(map(type, fields)) != _SHAPE:
        return None
    version, link, boot, counter, kind, sender, receiver, run, round_, flags, have, want, seq, payload, mac = fields
    if (
        version != VERSION
        or (boot | counter | kind | run | round_ | flags | have | want | seq) < 0
        or kind > CONTROL
        or len(link) != 4
        or len(mac) != MAC_BYTES
        or len(sender) + len(receiver) > 2 * MAX_NAME_BYTES
        or (DATA_UP <= kind <= DATA_ACROSS and len(payload) % 8)
    ):
        return None
    return tuple.__new__(Packet, fields)


@cache
def floats(count: int) -> Struct:
    """A data packet's payload: little-endian doubles."""
    return Struct(f"<{count}d")


def unpack_floats(payload: bytes) -> tuple[float, ...]:
    return floats(len(payload) // 8).unpack(payload)


def unpack_map(payload: bytes) -> dict[str, object]:
    """The payload of a start, stop or control message; empty if it is not a map."""
    try:
        content = msgpack.unpackb(payload)
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}
