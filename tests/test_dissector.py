"""The Wireshark dissector in tshark, against our own decoder."""

import shutil
import subprocess
from random import Random

import pytest
from scapy.layers.inet import UDP
from scapy.utils import rdpcap

from agent.protocol.channel import Channel, Wire
from agent.protocol.packet import DATA_DOWN, DATA_UP, decode, floats
from agent.protocol.peer import Address, Peer
from sim_host.execution.udp.recorder import Datagram, Recorder
from tests.support import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
SAMPLE = ROOT / "captures/demo-newton.pcap"
PAYLOADS = [bytes(frame[UDP].payload) for frame in rdpcap(str(SAMPLE))]


def tshark(capture, where, *fields):
    command = ["tshark", "-X", f"lua_script:{ROOT}/captures/edge_opf.lua", "-o", "udp.try_heuristic_first:TRUE"]
    command += ["-r", "-", "-Y", where, "-T", "fields", *(part for field in fields for part in ("-e", field))]
    done = subprocess.run(command, input=capture, capture_output=True, check=True)
    return [line.split("\t") for line in done.stdout.decode().splitlines()]


def test_every_packet_of_the_sample_is_dissected():
    names = [f"edgeopf.{name}" for name in ("kind", "sender", "receiver", "run", "round", "counter", "value")]
    rows = tshark(SAMPLE.read_bytes(), "edgeopf && !_ws.lua.error", *names)
    assert len(rows) == len(PAYLOADS) > 400
    for (kind, sender, receiver, run, round_, counter, values), packet in zip(rows, map(decode, PAYLOADS), strict=True):
        assert (int(kind), sender, receiver) == (packet.kind, packet.sender, packet.receiver)
        assert (int(run, 16), int(round_), int(counter)) == (packet.run, packet.round, packet.counter)
        if packet.kind in (DATA_UP, DATA_DOWN):
            sent = floats(len(packet.payload) // 8).unpack(packet.payload)
            assert [float(value) for value in values.split(",")] == pytest.approx(sent, rel=1e-12)


def test_filters():
    rows = tshark(
        SAMPLE.read_bytes(), 'edgeopf.bus == "77" && edgeopf.kind == "data up" && edgeopf.round == 2', "_ws.col.Info"
    )
    assert len(rows) == 2  # the bid, and the room for the step
    assert rows[0][0].startswith("77 > 46: data up, round 2 [")


def test_damaged_packets_are_left_alone():
    recorder, place = Recorder(), Address("127.0.0.1", 40000)
    whole = max(PAYLOADS, key=len)
    recorder.datagrams = [Datagram(n, place, place, whole[:n]) for n in range(1, len(whole) + 1)]
    assert tshark(recorder.pcap(), "edgeopf || _ws.lua.error", "frame.number") == [[str(len(whole))]]


def test_an_encrypted_payload_is_named_and_not_read_as_numbers():
    recorder, place = Recorder(), Address("127.0.0.1", 40000)
    channel = Channel(Peer("4", "9", None, b"k" * 32, must_encrypt=True), Wire(Random(0).getrandbits))
    recorder.datagrams = [Datagram(0, place, place, channel.send(DATA_UP, bytes(16), round_=3))]
    rows = tshark(recorder.pcap(), "edgeopf.encrypted == 1 && !edgeopf.value", "_ws.col.Info")
    assert rows == [["4 > 9: data up, round 3 (encrypted)"]]
