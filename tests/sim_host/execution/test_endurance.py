"""A real daemon on loopback does not grow, whatever it is sent and however long it works."""

import gc
import random
import socket
import sys
import time
from pathlib import Path

import pytest

from agent.daemon.config_file import load_config
from agent.protocol.channel import Channel, Wire
from agent.protocol.packet import CONTROL, REQUEST, STATUS, unpack_map
from agent.protocol.peer import Peer
from sim_host import run, solve
from tests.support import wait_until

pytestmark = pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="measures processes through /proc")

BATCH = 50  # datagrams that fit in any socket's buffer
BATCHES_PER_REPORT = 200
JUNK = 100_000


def mib(pid, field="VmRSS"):
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def descriptors(pid):
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


class Meter:
    """Reads a daemon's packet counts. The answer also shows that it has read all that was sent before."""

    def __init__(self, config, sock):
        theirs = config.status_peer()
        peer = Peer(STATUS, config.name, None, theirs.key, theirs.digest)
        self.channel = Channel(peer, Wire(random.SystemRandom().getrandbits), beacons=False)
        self.sock = sock
        sock.connect(tuple(config.listen))
        sock.settimeout(0.5)

    def refused(self):
        channel = self.channel
        for attempt in range(60):
            if attempt or channel.peer_boot is None:
                channel.hello(time.monotonic())
            channel.send(REQUEST, b"")
            asked = channel.counter
            try:
                while True:
                    while channel.wire.out:
                        self.sock.send(channel.wire.out.pop(0)[1])
                    packet = channel.accept(self.sock.recv(2048), time.monotonic())
                    if packet and packet.kind == CONTROL and packet.seq == asked:
                        counts = unpack_map(packet.payload)["packets"]
                        return {name: counts[name] for name in ("bad_mac", "malformed", "duplicate")}
            except TimeoutError:
                continue
        raise AssertionError("the daemon does not answer")


def junk(dice, recorded):
    genuine = dice.choice(recorded)
    noise = dice.randbytes(dice.randrange(1500))
    return dice.choice([noise, genuine[:8] + noise, genuine[: dice.randrange(len(genuine))], genuine])


@pytest.mark.slow
def test_garbage_truncated_and_replayed_datagrams_during_a_run(lab, monkeypatch):
    lab.deploy("case22", [[9]])
    lab.start()
    pid, dice, recorded, send = lab.processes[0].pid, random.Random(1), [], Channel.send
    batches = list(range(JUNK // BATCH))

    def send_and_record(channel, *fields, **flags):
        datagram = send(channel, *fields, **flags)
        if channel.peer.address is not None:
            recorded.append(datagram)
        return datagram

    def pester(text):
        if "round" in text:
            for _ in batches[:BATCHES_PER_REPORT]:
                for _ in range(BATCH):
                    stranger.sendto(junk(dice, recorded), ("127.0.0.1", lab.ports[0]))
                meter.refused()
                batches.pop()

    monkeypatch.setattr(Channel, "send", send_and_record)
    options = {"algorithm": "pds", "compiled": False, "timeout": 120}
    alone = solve("case22", **options)
    assert run(lab.file, **options).buses == alone.buses  # so that the replays are of two sessions
    with socket.socket(type=socket.SOCK_DGRAM) as stranger, socket.socket(type=socket.SOCK_DGRAM) as asker:
        stranger.bind(("127.0.0.1", 0))
        meter = Meter(load_config(lab.configs[0]), asker)
        before, refused_before = mib(pid), meter.refused()
        result = run(lab.file, pace_ms=2000 / alone.iterations, progress=pester, **options)
        refused = {name: count - refused_before[name] for name, count in meter.refused().items()}
        with pytest.raises(BlockingIOError):
            stranger.recv(2048, socket.MSG_DONTWAIT)
    grown = mib(pid, "VmHWM") - before
    print(f"the daemon refused {refused}, and its peak was {grown:.2f} MiB above its size before")
    assert not batches
    assert (result.status, result.iterations, result.buses) == ("converged", alone.iterations, alone.buses)
    assert sum(refused.values()) >= JUNK
    assert min(refused.values()) > JUNK / 5
    assert grown < 5
    assert len(lab.log(0).splitlines()) <= 3


@pytest.mark.slow
def test_a_thousand_runs_leak_nothing(lab):
    lab.deploy("case22", [[1], [9]])
    lab.start()
    alone, pids = solve("case22"), [*(process.pid for process in lab.processes.values()), "self"]

    def sizes_after(runs):
        for _ in range(runs):
            result = run(lab.file, timeout=60)
            assert (result.status, result.buses) == ("converged", alone.buses)
        gc.collect()
        return [mib(pid) for pid in pids], [descriptors(pid) for pid in pids], sys.getallocatedblocks()

    memory_before, descriptors_before, blocks_before = sizes_after(50)
    memory, descriptors_after, blocks = sizes_after(1000)
    grown = [after - before for before, after in zip(memory_before, memory, strict=True)]
    print(f"the daemons and the host grew by {grown} MiB, and the host by {blocks - blocks_before} blocks")
    assert descriptors_after == descriptors_before
    assert max(grown[:-1]) < 1
    assert grown[-1] < 10  # the host's allocator grows in steps, so its blocks are the finer measure
    assert blocks - blocks_before < 2000
    wait_until(lambda: lab.log(0).count("converged") == 1050)
