"""Our packets as a scapy layer. Importing this module makes scapy find them in UDP datagrams on any port."""

from typing import Any

import msgpack
import scapy.layers.inet6  # noqa: F401 (so that `rdpcap` knows IPv6 too)
from scapy.fields import EnumField, Field, FlagsField, StrField, XIntField, XLongField, XStrField
from scapy.layers.inet import UDP
from scapy.packet import Packet

from agent.protocol import packet as ours

_KINDS = dict(enumerate(ours.KIND_NAMES))
_FLAGS = {ours.POLL: "poll", ours.REPLY: "reply", ours.MORE: "more", ours.CHECKS: "checks", ours.BY_NAME: "by_name"}
_FLAGS |= {ours.CAN_ENCRYPT: "can_encrypt", ours.ENCRYPTED: "encrypted"}


class _DataField(StrField):
    def i2repr(self, pkt: Any, x: bytes) -> str:
        return f"<{len(x)} encrypted bytes>" if pkt.encrypted else repr(pkt.values or pkt.content or x)


class EdgeOPF(Packet):
    """The fields of docs/protocol.md, with the payload as `data`. The MAC is neither checked nor made again."""

    name = "edge-opf"
    # In the order of the msgpack array, which does the packing: a field's type only says how it is shown.
    fields_desc = [  # noqa: RUF012 (scapy's convention)
        Field("version", ours.VERSION),
        XStrField("link", bytes(4)),
        XLongField("boot", 0),
        Field("counter", 0),
        EnumField("kind", ours.HELLO, _KINDS),
        Field("sender", ""),
        Field("receiver", ""),
        XIntField("run", 0),
        Field("round", 0),
        FlagsField("flags", 0, 64, _FLAGS),
        Field("have", 0),
        Field("want", 0),
        Field("seq", 0),
        _DataField("data", b""),
        XStrField("mac", bytes(ours.MAC_BYTES)),
    ]

    @property
    def encrypted(self) -> bool:
        return bool(int(self.flags) & ours.ENCRYPTED)

    @property
    def values(self) -> list[float]:
        """The numbers of a data packet in the clear."""
        is_data = ours.DATA_UP <= self.kind <= ours.DATA_ACROSS
        return list(ours.unpack_floats(self.data)) if is_data and not self.encrypted else []

    @property
    def content(self) -> dict[str, object]:
        """The map of a start, stop or control packet in the clear; empty for a piece of a longer message."""
        is_map = self.kind in (ours.START, ours.STOP, ours.CONTROL)
        return ours.unpack_map(self.data) if is_map and not self.encrypted else {}

    def do_dissect(self, s: bytes) -> bytes:
        if (packet := ours.decode(s)) is None:
            raise ValueError("this is not an edge-opf packet")
        for field, value in zip(self.fields_desc, packet, strict=True):
            self.setfieldval(field.name, value)
        self.explicit = 1
        return b""

    def self_build(self) -> bytes:
        return bytes(msgpack.packb([self.getfieldval(field.name) for field in self.fields_desc], default=int))

    def mysummary(self) -> str:
        return f"{self.name} {self.sender} > {self.receiver} {_KINDS.get(self.kind)}, round {self.round}"


def _by_shape(udp: UDP, payload: bytes, by_port: Any = UDP.guess_payload_class) -> Any:
    """scapy binds layers only by port, and ours are free to vary."""
    return EdgeOPF if ours.decode(payload) else by_port(udp, payload)


UDP.guess_payload_class = _by_shape  # type: ignore[assignment]
