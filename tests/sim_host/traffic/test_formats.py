import gzip
import random
import struct
import subprocess

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from scapy.layers.l2 import ARP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Loopback
from scapy.utils import RawPcapReader, wrpcap

from agent.errors import InputError
from sim_host.traffic import reader
from sim_host.traffic.summary import analyse
from tests.sim_host.traffic.made import DEMO, datagram, ether, links_of, tshark, tshark_links

V4, V6 = IP(src="10.0.0.2", dst="10.0.0.1"), IPv6(src="fd00::2", dst="fd00::1")
PORTS = UDP(sport=5002, dport=5001)


def converted(folder, *options):
    subprocess.run(["editcap", *options, DEMO, folder / "converted"], check=True)
    return folder / "converted"


@pytest.fixture(scope="module")
def expected():
    return tshark_links(DEMO), [float(time) for (time,) in tshark(DEMO, "frame.time_epoch")]


@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "pcapng"])
@pytest.mark.parametrize("zipped", [False, True])
def test_each_file_format_agrees_with_tshark(tmp_path, monkeypatch, expected, form, zipped):
    monkeypatch.setattr(reader, "CHUNK", 997)  # so that records straddle chunks
    path = converted(tmp_path, "-F", form)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    summary, (links, times) = analyse(path), expected
    assert links_of(summary) == links
    assert [summary["packets"], summary["bytes"]] == [sum(column) for column in zip(*links.values(), strict=True)]
    assert summary["start_time"] == pytest.approx(min(times), abs=2e-6, rel=0)
    assert summary["seconds"] == pytest.approx(max(times) - min(times), abs=3e-6)
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("link_type", "head"),
    [
        (1, ether() / V4),
        (1, ether() / V6),
        (1, ether() / Dot1Q(vlan=3) / V4),
        (1, ether() / Dot1AD(vlan=2) / Dot1Q(vlan=3) / V6),
        (1, ether() / IP(src="10.0.0.2", dst="10.0.0.1", options=[IPOption_NOP()] * 4)),
        (1, ether() / V6 / IPv6ExtHdrDestOpt()),
        (113, CookedLinux() / V4),
        (113, CookedLinux(proto=0x8100) / Dot1Q(vlan=3) / V4),
        (276, CookedLinuxV2() / V6),
        (101, V4),
        (101, V6),
        (108, Loopback() / V4),
    ],
)
def test_each_link_and_network_layer(tmp_path, link_type, head):
    frame = bytes(head / PORTS / datagram(1, values=3)) + b"tail"  # as a frame check sequence
    wrpcap(str(tmp_path / "a"), [frame], linktype=link_type, endianness=">")
    summary = analyse(tmp_path / "a")
    assert links_of(summary) == {("2", "1"): (1, len(frame))}
    wanted = ["[fd00::1]:5001", "[fd00::2]:5002"] if IPv6 in head else ["10.0.0.1:5001", "10.0.0.2:5002"]
    assert [agent["address"] for agent in summary["agents"]] == wanted


def test_a_big_endian_pcapng_with_two_sections_and_every_kind_of_packet_block(tmp_path):
    def block(order, kind, layout, *fields, data=b""):
        body = struct.pack(order + layout, *fields) + data + bytes(-len(data) % 4)
        return struct.pack(order + "II", kind, len(body) + 12) + body + struct.pack(order + "I", len(body) + 12)

    raw = [bytes(V4 / PORTS / datagram(n, seq=n)) for n in (1, 2, 3)]
    size, framed = len(raw[0]), bytes(ether() / V4 / PORTS / datagram(4, seq=4))
    blocks = [
        block(">", 0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1),
        block(">", 1, "HHI", 101, 0, 0),
        block(">", 1, "HHIHHBxxxHHqI", 101, 0, 0, 9, 1, 0x8A, 14, 8, 100, 0),  # 1/1024 s, from 100 s
        block(">", 6, "5I", 1, 0, 512, size, size, data=raw[0]),
        block(">", 3, "I", size, data=raw[1]),
        block(">", 2, "HH4I", 1, 0, 0, 1024, size, size, data=raw[2]),
        block("<", 0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1),
        block("<", 1, "HHI", 1, 0, 0),
        block("<", 6, "5I", 0, 0, 103_000_000, size + 14, size + 14, data=framed),
    ]
    (tmp_path / "a").write_bytes(b"".join(blocks))
    summary = analyse(tmp_path / "a")
    assert links_of(summary) == tshark_links(tmp_path / "a") == {("2", "1"): (4, 4 * size + 14)}
    assert (summary["start_time"], summary["seconds"]) == (100.5, 2.5)


def test_other_traffic_is_counted_apart(tmp_path):
    ours = V4 / PORTS / datagram(1)
    others = [
        ARP(hwsrc="02:00:00:00:00:01", psrc="10.0.0.2"),
        V4 / TCP() / datagram(2),
        V4 / PORTS / b"text",
        V4 / PORTS / datagram(3)[:-1],
        V4 / ICMP(type=3, code=3) / ours,  # "port unreachable" quotes the packet
        IP(src="10.0.0.2", dst="10.0.0.1", frag=10) / PORTS / datagram(4),
    ]
    wrpcap(str(tmp_path / "a"), [ether() / packet for packet in [ours, *others]])
    summary = analyse(tmp_path / "a")
    assert (summary["packets"], summary["bytes"], summary["warnings"]) == (1, 14 + len(ours), [])
    assert summary["other"] == {"packets": 6, "bytes": sum(14 + len(packet) for packet in others)}


def test_a_short_snapshot_length_is_named(tmp_path):
    assert "tcpdump -s 0" in analyse(converted(tmp_path, "-s", "96"))["warnings"][0]


@pytest.mark.parametrize("form", ["pcap", "pcapng", "gzip"])
def test_a_file_cut_short_gives_what_tshark_finds_in_it(tmp_path, form):
    whole = gzip.compress(DEMO.read_bytes()) if form == "gzip" else converted(tmp_path, "-F", form).read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2 | 1])
    summary = analyse(tmp_path / "cut")
    assert links_of(summary) == tshark_links(tmp_path / "cut") != {}
    assert "cut short" in summary["warnings"][0]


def test_a_cut_at_any_byte_of_a_record_is_noticed(tmp_path):
    with RawPcapReader(str(DEMO)) as frames:
        first, second = (16 + len(next(frames)[0]) for _ in range(2))
    for extra in range(second):
        (tmp_path / "cut").write_bytes(DEMO.read_bytes()[: 24 + first + extra])
        summary = analyse(tmp_path / "cut")
        assert (summary["packets"], bool(summary["warnings"])) == (1, extra > 0)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda good: b"", "is empty"),
        (lambda good: b"format: 1\n" * 9, "not a pcap"),
        (lambda good: gzip.compress(b"format: 1\n" * 9), "not a pcap"),
        (lambda good: good[:10], "within its header"),
        (lambda good: good[:20] + struct.pack("I", 105) + good[24:], r"link type \(105\)"),
        (lambda good: good[:5000] + b"\xff" * 2000 + good[7000:], r"damaged after \d+ packets"),
        (lambda good: good[:5000] + bytes(2000) + good[7000:], r"damaged after \d+ packets"),
        (lambda good: gzip.compress(good)[:-8] + bytes(8), "gzip data is damaged"),
    ],
)
def test_bad_files_are_refused(tmp_path, spoil, words):
    (tmp_path / "bad").write_bytes(spoil(DEMO.read_bytes()))
    with pytest.raises(InputError, match=words):
        analyse(tmp_path / "bad")


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
def test_random_damage_gives_figures_or_a_message(tmp_path, form):
    good, dice, refused = converted(tmp_path, "-F", form).read_bytes()[:2000], random.Random(1), 0
    for _ in range(150):
        bad = bytearray(good)
        for _ in range(8):
            bad[dice.randrange(len(bad))] = dice.choice([0, 255, dice.randrange(256)])
        (tmp_path / "bad").write_bytes(bad)
        try:
            analyse(tmp_path / "bad")
        except InputError:
            refused += 1
    assert 0 < refused < 150
