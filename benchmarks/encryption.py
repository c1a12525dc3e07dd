"""What `encryption: true` costs on the paper's testbed, with seven daemons on loopback.

The host link is encrypted either way. The last lines give the cost of one packet and of the library.
"""

import statistics
import subprocess
import sys
import time
from dataclasses import replace
from random import Random

from agent.protocol.channel import Channel, Wire
from agent.protocol.packet import DATA_UP
from agent.protocol.peer import Peer
from agent.runtime.settings import Settings
from sim_host import load_feeder
from sim_host.execution.runner import Runner
from sim_host.execution.udp.daemons import Daemons
from sim_host.execution.udp.local_daemons import Loopback

PIS = [("14",), ("22",), ("39",), ("77",), ("96",), ("123",), ("138",)]
REPEATS = 3
PACKETS = 5000
MOST_MIB = 30
LIBRARY = """
import asyncio, hashlib, pathlib
def mib(): return int(pathlib.Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024
before = mib()
import nacl.bindings
nacl.bindings.crypto_aead_xchacha20poly1305_ietf_encrypt(bytes(1024), None, bytes(24), bytes(32))
print(mib() - before)
"""


def measured(algorithm, encryption):
    feeder = load_feeder("case141")
    with Loopback(feeder, PIS) as lan:
        testbed, daemons = replace(lan.testbed, encryption=encryption), Daemons(lan, compiled=False)
        answers = Runner(testbed, Settings(algorithm=algorithm), daemons).once().answers
    if daemons.host.failure or answers.outcomes[0].status != "converged":
        sys.exit(f"{algorithm} ended as {answers.outcomes[0].status}")
    links = [traffic for daemon in answers.daemons for *_, traffic in daemon.links]
    return {
        "bytes for each Pi": sum(link.bytes_sent + link.bytes_received for link in links) / len(PIS),
        "seconds": answers.seconds,
        "CPU seconds for each Pi": statistics.mean(daemon.cpu_seconds for daemon in answers.daemons),
        "peak MiB": max(daemon.peak_rss_mib for daemon in answers.daemons),
    }


def packet_us(encryption):
    """To send and accept six doubles."""
    wire = Wire(Random(0).getrandbits)
    ours, theirs = (Channel(Peer(*ends, None, b"k" * 32, must_encrypt=encryption), wire) for ends in ("ab", "ba"))
    ours.hello(0.0)
    while wire.out:
        sender, datagram = wire.out.pop(0)
        (theirs if sender is ours else ours).accept(datagram, 0.0)
    began = time.process_time()
    if not all(theirs.accept(ours.send(DATA_UP, bytes(48)), 0.0) for _ in range(PACKETS)):
        sys.exit("a packet was refused")
    return 1e6 * (time.process_time() - began) / PACKETS


def main():
    for algorithm in ("newton", "pds"):
        pairs = [(measured(algorithm, False), measured(algorithm, True)) for _ in range(REPEATS)]
        for name in pairs[0][0]:
            clear, encrypted = (statistics.median(pair[n][name] for pair in pairs) for n in (0, 1))
            print(f"{algorithm:6} {name:24} {clear:14,.3f} -> {encrypted:14,.3f}, {encrypted / clear:.2f} times")
    clear, encrypted = (min(packet_us(wanted) for _ in range(REPEATS)) for wanted in (False, True))
    print(f"one packet, sent and accepted: {clear:.1f} -> {encrypted:.1f} us, {encrypted / clear:.2f} times")
    library = float(subprocess.check_output([sys.executable, "-c", LIBRARY]))
    print(f"PyNaCl takes {library:.1f} MiB of each daemon (target for the peak: at most {MOST_MIB})")


if __name__ == "__main__":
    main()
