"""Real runs, heard on the loopback interface at the test's own ports."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
from collections import Counter

import pytest

from sim_host.traffic.summary import analyse
from tests.sim_host.traffic.made import datagram, links_of, tshark_links
from tests.support import BIN, free_ports, host_json, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.geteuid() != 0, reason="capturing on an interface needs root")]
MARK = ("end", "mark")


@contextlib.contextmanager
def listening(command, log):
    with log.open("w") as errors, log.with_suffix(".out").open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=errors)
    try:
        wait_until(lambda: "listening on" in log.read_text())
        yield
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0, log.read_text()
    finally:
        process.kill()
        process.wait()


def send(payload, port, address="127.0.0.1"):
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.sendto(payload, (address, port))


@pytest.mark.skipif(not shutil.which("tcpdump"), reason="tcpdump is not installed")
@pytest.mark.parametrize("exchange", ["piggyback", "request"])
def test_tcpdump_our_capture_the_listener_and_the_daemons_agree(lab, exchange):
    lab.deploy("case22", [[2], [4], [13, 14]])
    ports = " or ".join(f"port {port}" for port in (lab.host_port, *lab.ports))
    dump = ["tcpdump", "-i", "lo", "-U", "-B", "16384", "-w", "-", f"udp and ({ports})"]
    listen = [BIN / "opf-host", "traffic", "--interface", "lo", "--testbed", lab.file, "--json"]
    dumped, ours = lab.folder / "tcpdump.out", lab.folder / "ours.pcap"
    with listening(dump, lab.folder / "tcpdump.log"), listening(listen, lab.folder / "listener.log"):
        lab.start()
        result = host_json("run", lab.file, "--exchange", exchange, "--pcap", ours)
        for number in list(lab.processes):
            lab.kill(number)
        send(mark := datagram(1, ends=MARK), lab.host_port)
        wait_until(lambda: mark in dumped.read_bytes())

    heard = json.loads((lab.folder / "listener.out").read_text())
    assert links_of(analyse(dumped)) == tshark_links(dumped) == links_of(heard)
    assert heard["duplicates"]["packets"] == 0

    # Hellos also pass before the host starts and after it ends, and the daemons do not count them.
    wire, recorded = (links_of(analyse(path), hellos=False) for path in (dumped, ours))
    counted = {}
    for link in (link for agent in result["agents"] for link in agent["links"]):
        ends = (link["bus"], link["neighbour"])
        for way, key in ((ends, "sent"), (ends[::-1], "received")):
            counted.setdefault(way, []).append((link[f"packets_{key}"], link[f"bytes_{key}"]))
    assert set(counted) == set(wire) - {MARK}
    # A daemon's figures end when it reports. Only a resend or a poll, and its reply, can cross a line after that.
    retried = Counter()
    for link in analyse(dumped)["links"]:
        retried[frozenset((link["sender"], link["receiver"]))] += link["resends"] + link["polls"]
    for ends, totals in counted.items():
        late = 2 * retried[frozenset(ends)]
        late += 2 * ("(host)" in ends)  # an acknowledgement, or copies, may cross the host's stop
        for packets, size in (recorded[ends], *totals):
            assert (packets, size) == wire[ends] or 0 < wire[ends][0] - packets <= late, ends


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_the_listener_hears_only_the_testbeds_ports(tmp_path, address):
    _, low, _, high, _ = ports = sorted(free_ports(5))
    testbed = tmp_path / "testbed.yaml"  # with no secret beside it
    testbed.write_text(
        f'format: 1\nfeeder: case22\nhost: "localhost:{low}"\npis: [{{buses: [4], address: "localhost:{high}"}}]'
    )
    command = [BIN / "opf-host", "traffic", "--interface", "lo", "--testbed", testbed, "--seconds", "2", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "listening on" in process.stderr.readline()
        for port in ports:
            send(datagram(1, ends=("to", str(port))), port, address)
        send(b"not ours", low, address)
        heard = json.load(process.stdout)
    size = len(datagram(1, ends=("to", str(low)))) + (62 if ":" in address else 42)
    assert links_of(heard) == {("to", str(low)): (1, size), ("to", str(high)): (1, size)}
    assert heard["other"]["packets"] == 1
