"""What `sweep` predicts, beside real daemons in network namespaces. It needs root, iproute2 and nftables.

The host and each daemon have a network stack of their own, and nothing else is routed there. The kernel drops
packets at random. A relay between TUN devices holds each one for its delay, so the kernel needs no netem.
The daemons' own impairments are not used. All the networks run at once, since each mostly waits.
With --fast they are quicker ones, on which a busy machine's own delays show.
"""

import asyncio
import contextlib
import fcntl
import json
import os
import random
import secrets
import struct
import subprocess
import sys
import tempfile
import time
from itertools import combinations
from pathlib import Path
from statistics import fmean, median

import sim_host

BIN = Path(sys.executable).parent
ADDRESSES = {"host": "192.0.2.100", "4": "192.0.2.4", "9": "192.0.2.9"}
PIS = list(ADDRESSES)[1:]
SLOW = (
    {"delay_ms": 150},
    {"delay_ms": 100, "jitter_ms": 30, "drop": 0.02},
    {"delay_ms": 80, "drop": 0.05},
    {"delay_ms": 30, "bandwidth_kbps": 20},
)
FAST = (
    {"delay_ms": 40},
    {"delay_ms": 30, "jitter_ms": 10, "drop": 0.03},
    {"delay_ms": 20, "drop": 0.1},
    {"delay_ms": 10, "bandwidth_kbps": 64},
)
FLAGS = [word for word in sys.argv[1:] if word == "--fast"]
NETWORKS, RUNS = (FAST, {"newton": 11, "pds": 3}) if FLAGS else (SLOW, {"newton": 5, "pds": 1})
PROBLEM = {"objective": "loss", "compiled": False}
COMPUTE_MS = 0.1  # these daemons run on a workstation's core
TUNSETIFF, BARE_TUN = 0x400454CA, 0x1001
ETHERNET_HEADER = 14  # bytes, which a TUN device leaves out


def command(*words, stdin=None):
    subprocess.run(list(map(str, words)), input=stdin, text=True, check=True, stdout=subprocess.DEVNULL)


def as_host(testbed):
    """In the host's namespace. The first and last lines of progress bracket a run with its set-up."""
    measured = {}
    for algorithm, count in RUNS.items():
        for _ in range(count):
            at = []
            result = sim_host.run(
                testbed, algorithm=algorithm, progress=lambda _, at=at: at.append(time.monotonic()), **PROBLEM
            )
            if result.status != "converged":
                sys.exit(f"{algorithm} ended as {result.status}: {result.message}")
            size = fmean(agent["bytes_sent"] + agent["bytes_received"] for agent in result.agents)
            measured.setdefault(algorithm, []).append((at[-1] - at[0], size))
    print(json.dumps(measured))


def tun_device(prefix, here, there, stack):
    descriptor, name = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK), f"opf{secrets.token_hex(4)}"
    stack.callback(os.close, descriptor)
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), BARE_TUN))
    command("ip", "link", "set", name, "netns", prefix + here)
    command("ip", "-n", prefix + here, "address", "add", ADDRESSES[here], "peer", ADDRESSES[there], "dev", name)
    command("ip", "-n", prefix + here, "link", "set", name, "up")
    return descriptor


def relay(inlet, outlet, network, stack):
    loop, free_at = asyncio.get_running_loop(), 0.0

    def carry():
        nonlocal free_at
        packet, jitter = os.read(inlet, 2048), network.get("jitter_ms", 0)
        on_air_ms = 8 * (len(packet) + ETHERNET_HEADER) / network.get("bandwidth_kbps", float("inf"))
        free_at = max(free_at, loop.time()) + on_air_ms / 1e3
        loop.call_at(free_at + (network["delay_ms"] + random.uniform(-jitter, jitter)) / 1e3, os.write, outlet, packet)

    loop.add_reader(inlet, carry)
    stack.callback(loop.remove_reader, inlet)


def build_rack(network, folder, stack):
    """Returns the words that run a command on its host."""
    prefix, per_mille = f"opf-{secrets.token_hex(4)}-", round(1000 * network.get("drop", 0))
    rule = f"udp dport 5000 numgen random mod 1000 < {per_mille} drop;" if per_mille else ""
    for name in ADDRESSES:
        command("ip", "netns", "add", prefix + name)
        stack.callback(command, "ip", "netns", "delete", prefix + name)
        rules = f"table inet faults {{\n chain loss {{ type filter hook input priority 0; {rule} }}\n}}\n"
        command("ip", "netns", "exec", prefix + name, "nft", "-f", "-", stdin=rules)
    for one, other in combinations(ADDRESSES, 2):
        ends = tun_device(prefix, one, other, stack), tun_device(prefix, other, one, stack)
        relay(*ends, network, stack)
        relay(*reversed(ends), network, stack)
    for bus in PIS:
        words = ["ip", "netns", "exec", prefix + bus, BIN / "opf-agent", "run", folder / f"bus-{bus}" / "agent.yaml"]
        daemon = stack.enter_context(subprocess.Popen(words, stderr=subprocess.DEVNULL))
        stack.callback(daemon.kill)
    return "ip", "netns", "exec", prefix + "host"


async def measure(on_host, testbed):
    words = [*on_host, sys.executable, __file__, testbed, *FLAGS]
    host = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE)
    printed, _ = await host.communicate()
    if host.returncode:
        raise RuntimeError("a run on real daemons failed")
    return json.loads(printed)


async def measure_all(folder, testbed, stack):
    racks = [build_rack(network, folder, stack) for network in NETWORKS]
    return await asyncio.gather(*(measure(on_host, testbed) for on_host in racks))


def main(folder):
    feeder, testbed = folder / "feeder.yaml", folder / "testbed.yaml"
    command(BIN / "opf-host", "convert", "case22", feeder, "--pv", 0.5)
    pis = [{"buses": [bus], "address": f"{ADDRESSES[bus]}:5000"} for bus in PIS]
    testbed.write_text(
        json.dumps({"format": 1, "feeder": feeder.name, "host": f"{ADDRESSES['host']}:5000", "pis": pis})
    )
    command(BIN / "opf-host", "deploy", testbed, "--out", folder)
    with contextlib.ExitStack() as stack:
        measured = asyncio.run(measure_all(folder, testbed, stack))
    for algorithm, count in RUNS.items():
        for network, runs in zip(NETWORKS, measured, strict=True):
            options = {"algorithms": algorithm, "seeds": 2 * count - 1, "compute_ms": COMPUTE_MS}
            (row,) = sim_host.sweep(feeder, testbed=testbed, **options, **network, **PROBLEM).rows
            times, sizes = zip(*runs[algorithm], strict=True)
            seconds, size = median(times), median(sizes)
            print(
                f"{algorithm:6} {network}\n"
                f"  real {seconds:.2f} s ({min(times):.2f} to {max(times):.2f}), "
                f"sweep {row['total_seconds']:.2f} s, {row['total_seconds'] / seconds - 1:+.0%}; "
                f"real {size / 1e3:.1f} kB, sweep {row['bytes_per_pi'] / 1e3:.1f} kB, "
                f"{row['bytes_per_pi'] / size - 1:+.0%}; {row['iterations']} iterations",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:] != FLAGS:
        as_host(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
