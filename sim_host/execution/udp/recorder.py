"""A capture without root: the host notes its own datagrams, and daemons copy it those that they send each other."""

import io
import ipaddress
import logging
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from agent.daemon.udp import is_loopback
from agent.protocol.channel import Channel
from agent.protocol.packet import decode
from agent.protocol.peer import Address
from sim_host.execution.udp.coordinator import Coordinator

ETHERNET = 1  # the link type in a pcap file
UDP, HOP_LIMIT, DONT_FRAGMENT = 17, 64, 0x4000  # in an IP header


class Datagram(NamedTuple):
    time: float  # seconds since 1970
    source: Address
    destination: Address
    payload: bytes


Watch = Callable[[Sequence[Datagram]], None]  # called on the run's event loop, so it must not block


class Recorder:
    def __init__(self, keep: bool = True, watch: Watch | None = None) -> None:
        """Without `keep`, datagrams go only to `watch`."""
        self._watch = watch
        self._keep = keep
        self.datagrams: list[Datagram] = []  # in the order collected, which is not quite that of time
        self._own: list[tuple[float, Channel, bool, bytes]] = []
        self._epoch = time.time() - time.monotonic()
        self._warned = False

    def tap(self, now: float, channel: Channel, outbound: bool, datagram: bytes) -> None:
        self._own.append((now, channel, outbound, datagram))

    def collect(self, host: Coordinator, resolved: Mapping[Address | None, Any]) -> None:
        """Move what has arrived so far into `datagrams`, and show it to `watch`."""
        testbed = host.placement.testbed
        fresh: list[Datagram] = []

        @cache
        def numeric(address: Address | None) -> Address:
            name, port, *_ = resolved.get(address) or address or ("", 0)
            return Address(name.removeprefix("::ffff:"), port)

        ours = numeric(testbed.host)
        for now, channel, outbound, datagram in self._own:
            ends = (ours, numeric(channel.peer.address))
            fresh.append(Datagram(self._epoch + now, *(ends if outbound else ends[::-1]), datagram))
        self._own.clear()

        address_of = {bus: pi.address for pi in testbed.pis for bus in pi.buses}
        for pi, copies, control in zip(testbed.pis, host.copies, host.controls, strict=True):
            # A daemon on this machine shares our clock. Another's is found to within about half a round trip.
            lag = 0.0 if is_loopback(pi.address.host) else copies.clock_lag - (control.least_rtt or 0.0) / 2
            for now, datagram in copies.datagrams:
                if (packet := decode(datagram)) is not None:
                    ends = (numeric(pi.address), numeric(address_of.get(packet.receiver)))
                    fresh.append(Datagram(self._epoch + now + lag, *ends, datagram))
            copies.datagrams.clear()
        if self._keep:
            self.datagrams += fresh
        if self._watch is not None:
            self._watch(fresh)
        if not self._warned and any(report.get("copies_lost") for report in host.reports.values()):
            self._warned = True
            logging.warning("the capture lacks some datagrams between Pis: the link to the host was too slow for them")

    def pcap(self) -> bytes:
        from scapy.utils import RawPcapWriter

        content = io.BytesIO()
        writer = RawPcapWriter(content, linktype=ETHERNET, nano=True, snaplen=65535)
        writer.write_header(None)
        for datagram in sorted(self.datagrams):
            seconds, nanoseconds = divmod(round(datagram.time * 1e9), 10**9)
            writer.write_packet(frame(datagram), sec=seconds, usec=nanoseconds)
        return content.getvalue()


def frame(datagram: Datagram) -> bytes:
    """The Ethernet frame that would carry the datagram. Only the MAC addresses are made up: zero, as on loopback."""
    source, destination = _packed(datagram.source.host), _packed(datagram.destination.host)
    if len(source) != len(destination):
        source, destination = (address.rjust(6, b"\xff").rjust(16, b"\0") for address in (source, destination))
    ends, length = source + destination, 8 + len(datagram.payload)
    ports = struct.pack("!HHH", datagram.source.port, datagram.destination.port, length)
    pseudo_header = ends + struct.pack("!HH", UDP, length)
    udp = ports + _checksum(pseudo_header + ports + datagram.payload) + datagram.payload
    if len(source) == 16:
        return bytes(12) + b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, length, UDP, HOP_LIMIT) + ends + udp
    head = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, DONT_FRAGMENT, HOP_LIMIT, UDP)
    return bytes(12) + b"\x08\x00" + head + _checksum(head + ends) + ends + udp


@cache
def _packed(host: str) -> bytes:
    try:
        return ipaddress.ip_address(host.partition("%")[0]).packed
    except ValueError:  # the host's own name, which it never had to resolve
        return bytes((127, 0, 0, 1)) if host == "localhost" else bytes(4)


def _checksum(data: bytes) -> bytes:
    """The Internet checksum: the sum of 16-bit words with carry is the whole number modulo 0xffff."""
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
