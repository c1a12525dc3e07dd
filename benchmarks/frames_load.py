"""What a simulator's 1,000 frames a second cost a run, beside 10 a second. One real daemon, on loopback."""

import json
import multiprocessing
import socket
import struct
import subprocess
import sys
import tempfile
import time
from itertools import count
from pathlib import Path
from statistics import median

BIN = Path(sys.executable).parent
FEEDER = Path(__file__).parent.parent / "configs/small-feeder.yaml"
RUNS = int(sys.argv[1]) if sys.argv[1:] else 7
VALUES = 300  # in a frame, as many as GTNET has
SLOW, FAST = 10, 1000


def bound():
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    return sock


def free_address():
    with bound() as probe:
        return probe.getsockname()


def stream(sock, daemon, rate):
    """Always at the fast rate, so that its own load is the same. What the daemon is not to get goes to a sink."""
    values, sink, began = struct.pack(f">{VALUES}f", *[50.0] * VALUES), bound(), time.monotonic()
    for number in count():
        to = daemon if number % (FAST // rate.value) == 0 else sink.getsockname()
        sock.sendto(struct.pack(">BBHI8x", 0x20, 0, VALUES, number) + values, to)
        time.sleep(max(began + number / FAST - time.monotonic(), 0))


def host(*words):
    return subprocess.run([BIN / "opf-host", *map(str, words)], capture_output=True, text=True, check=True).stdout


def deploy(folder, simulator, listen):
    address, listen, pi, ours = ("{}:{}".format(*end) for end in (simulator, listen, free_address(), free_address()))
    device = {"driver": "frames", "layout": "villas", "address": address, "listen": listen, "bus": "farm"}
    device |= {"frame_age_s": 1, "points": [{"quantity": "load_kw", "index": VALUES - 1}]}  # so neither rate is awaited
    pis = [{"buses": ["farm"], "address": pi, "devices": [device]}]
    (folder / "lab.yaml").write_text(json.dumps({"format": 1, "feeder": str(FEEDER), "host": ours, "pis": pis}))
    host("deploy", folder / "lab.yaml", "--out", folder / "bundles")
    return folder / "lab.yaml", folder / "bundles/bus-farm/agent.yaml"


def cpu_s(process):
    """On Linux."""
    return int(Path(f"/proc/{process.pid}/schedstat").read_text().split()[0]) / 1e9


def main():
    sock, listen, rate = bound(), free_address(), multiprocessing.Value("i", SLOW, lock=False)
    multiprocessing.Process(target=stream, args=(sock, listen, rate), daemon=True).start()
    seconds = {SLOW: [], FAST: []}
    with tempfile.TemporaryDirectory() as folder:
        testbed, config = deploy(Path(folder), sock.getsockname(), listen)
        with subprocess.Popen([BIN / "opf-agent", "run", config], stderr=subprocess.DEVNULL) as daemon:
            try:
                for rate.value in (SLOW, FAST) * RUNS:
                    result = json.loads(host("run", testbed, "--algorithm", "admm", "--json"))
                    seconds[rate.value].append(result["seconds"])
                for rate.value in seconds:
                    before = cpu_s(daemon)
                    time.sleep(5)
                    idle, runs = (cpu_s(daemon) - before) / 5, seconds[rate.value]
                    print(
                        f"{rate.value:5} frames a second: a run of {result['iterations']} iterations takes "
                        f"{median(runs):.3f} s ({min(runs):.3f} to {max(runs):.3f}); idle, {idle:.1%} of a core"
                    )
            finally:
                daemon.terminate()
    print(f"ratio: {median(seconds[FAST]) / median(seconds[SLOW]):.2f}")


if __name__ == "__main__":
    main()
