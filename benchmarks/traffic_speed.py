"""`opf-host traffic` on a million packets, beside scapy's full dissection of the same file.

The capture is a real run of `pds` on the paper's testbed, repeated with new times, boots and run ids. scapy is timed
on its first 50,000 packets, with only the layers that it needs; give `--all` to wait for the whole million.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PACKETS = 1_000_000
SAMPLE = PACKETS if "--all" in sys.argv else 50_000
HOST = Path(sys.executable).with_name("opf-host")


def make_capture(folder):
    import msgpack
    from scapy.utils import RawPcapReader, RawPcapWriter

    run = [HOST, "solve", "case141", "--algorithm", "pds", "--edge", "14,22,39,77,96,123,138", "--pcap", folder / "run"]
    subprocess.run(run, check=True, stdout=subprocess.DEVNULL)
    written = 0
    with RawPcapWriter(str(folder / "pcap"), linktype=1, nano=True) as writer:
        writer.write_header(None)
        for repeat in itertools.count():
            with RawPcapReader(str(folder / "run")) as reader:
                for frame, stamp in reader:
                    fields = msgpack.unpackb(frame[42:])
                    fields[2] ^= repeat
                    fields[7] ^= repeat if fields[7] else 0
                    writer.write_packet(
                        frame[:42] + msgpack.packb(fields), sec=stamp.sec + 60 * repeat, usec=stamp.usec
                    )
                    if (written := written + 1) == PACKETS:
                        return


def time_ours(path):
    """The whole command, with its start: seconds of CPU, seconds on the clock, and peak MiB."""
    began = time.perf_counter()
    with subprocess.Popen([HOST, "traffic", path, "--json"], stdout=subprocess.PIPE) as process:
        summary = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    assert (summary["packets"], summary["duplicates"]["packets"]) == (PACKETS, 0)
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - began, usage.ru_maxrss / 1024


def time_scapy(path):
    """Seconds of CPU for a million packets, without its start, and with no analysis."""
    from scapy.layers.inet import UDP
    from scapy.utils import PcapReader

    began = time.process_time()
    with PcapReader(str(path)) as reader:
        assert sum(UDP in packet for packet in itertools.islice(reader, SAMPLE)) == SAMPLE
    return (time.process_time() - began) * PACKETS / SAMPLE


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        make_capture(folder)
        subprocess.run(["editcap", "-F", "pcapng", folder / "pcap", folder / "pcapng"], check=True)
        print("format  ours: CPU s  wall s  peak MiB  scapy: CPU s  times faster")
        for form in ("pcap", "pcapng"):
            (cpu, wall, mib), theirs = time_ours(folder / form), time_scapy(folder / form)
            print(f"{form:6}  {cpu:11.1f}  {wall:6.1f}  {mib:8.0f}  {theirs:12.1f}  {theirs / cpu:12.1f}")


if __name__ == "__main__":
    main()
