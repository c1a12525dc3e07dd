"""Captures made to order, with scapy, and what tshark says of a capture."""

import subprocess
from collections import Counter
from decimal import Decimal

import msgpack
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from tests.support import ROOT

DEMO = ROOT / "captures" / "demo-newton.pcap"
HELLO, REQUEST, UP, DOWN, ACROSS, START, STOP, CONTROL = range(8)
POLL, REPLY = 1, 2


def datagram(counter, kind=UP, ends=("2", "1"), boot=7, run=5, round=0, flags=0, have=0, want=0, seq=0, values=0):
    """Laid out as docs/protocol.md says, without the project's encoder."""
    head = [1, b"link", boot, counter, kind, *ends]
    return msgpack.packb([*head, run, round, flags, have, want, seq, bytes(8 * values), bytes(12)])


def ether():
    return Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")


def write(path, timed, hosts=None):
    """`timed` has (seconds, datagram). Each name has an address of its own, unless `hosts` gives it one."""
    hosts, frames = dict(hosts or {}), []
    for seconds, payload in timed:
        source, target = (hosts.setdefault(name, f"10.0.0.{len(hosts) + 1}") for name in msgpack.unpackb(payload)[5:7])
        frames.append(ether() / IP(src=source, dst=target) / UDP(sport=5000, dport=5000) / payload)
        frames[-1].time = 1_700_000_000 + Decimal(str(seconds))
    wrpcap(str(path), frames)
    return path


def tshark(path, *fields):
    command = ["tshark", "-r", path, "-Y", "udp", "-T", "fields", *(f"-e{field}" for field in fields)]
    return [line.split("\t") for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines()]


def tshark_links(path):
    """Packets and bytes by sender and receiver."""
    packets, volume = Counter(), Counter()
    for length, payload in tshark(path, "frame.len", "udp.payload"):
        ends = tuple(msgpack.unpackb(bytes.fromhex(payload))[5:7])
        packets[ends] += 1
        volume[ends] += int(length)
    return {ends: (packets[ends], volume[ends]) for ends in packets}


def links_of(summary, hellos=True):
    return {
        (link["sender"], link["receiver"]): tuple(
            link[key] - (0 if hellos else link["hellos"][key]) for key in ("packets", "bytes")
        )
        for link in summary["links"]
    }
