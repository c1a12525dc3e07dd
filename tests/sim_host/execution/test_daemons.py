"""Real processes and real sockets, on loopback."""

import os
import shutil
import signal
import socket
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from agent.daemon.config_file import load_config
from agent.protocol.packet import HELLO, decode
from sim_host import run, solve
from tests.support import BIN, ROOT, column, host, host_json, refusal, wait_until, with_generators


@pytest.mark.slow
@pytest.mark.parametrize(("exchange", "most_bytes"), [("piggyback", 700), ("request", 1100)])
def test_the_papers_testbed(exchange, most_bytes):
    alone = solve("case141", algorithm="pds")
    spread = solve("case141", algorithm="pds", edge=[14, 22, 39, 77, 96, 123, 138], exchange=exchange)
    assert (spread.status, spread.iterations, spread.buses) == ("converged", alone.iterations, alone.buses)
    moved = sum(agent["bytes_sent"] + agent["bytes_received"] for agent in spread.agents)
    assert moved / 7 / spread.iterations <= most_bytes
    assert max(agent["peak_rss_mib"] for agent in spread.agents) < 45


def test_a_capture_holds_every_link_with_the_source_and_its_neighbour_on_the_edge(tmp_path):
    from scapy.layers.inet import IP, UDP
    from scapy.utils import rdpcap

    feeder, options = with_generators(), {"algorithm": "pds", "max_iterations": 100}
    result = solve(feeder, edge="1,2,22", pcap=tmp_path / "x.pcap", **options)
    assert result.buses == solve(feeder, **options).buses
    frames = rdpcap(str(tmp_path / "x.pcap"))
    assert [frame.time for frame in frames] == sorted(frame.time for frame in frames)
    seen = Counter()
    for frame in frames:
        if (packet := decode(bytes(frame[UDP].payload))).kind != HELLO:
            seen[packet.sender, packet.receiver] += len(frame)
    for link in (link for agent in result.agents for link in agent["links"][:-1]):
        assert seen[link["bus"], link["neighbour"]] == pytest.approx(link["bytes_sent"], abs=400)  # late polls
    remade = frames[50].copy()
    del remade[IP].chksum, remade[UDP].chksum
    assert bytes(remade) == bytes(frames[50])
    if shutil.which("tshark"):
        listed = subprocess.run(["tshark", "-r", tmp_path / "x.pcap", "-Y", "udp"], capture_output=True, check=True)
        assert len(listed.stdout.splitlines()) == len(frames)


@pytest.mark.slow
def test_daemons_stay_up_between_runs_learn_the_settings_and_stop_on_sigterm(lab):
    lab.deploy("case22", [[1], [4, 5, 20]])
    lab.start()
    for objective in ("cost", "loss"):
        result = host_json("run", lab.file, "--algorithm", "pds", "--objective", objective)
        assert column(result) == column(solve("case22", algorithm="pds", objective=objective))
    for number, process in lab.processes.items():
        process.terminate()
        assert process.wait(10) == 0
        assert lab.log(number).endswith("stopped\n")
    assert lab.log(0).count("converged") == 2


@pytest.mark.slow
def test_a_daemon_that_is_not_there_is_named(lab):
    lab.deploy("case22", [[4], [9]])
    lab.start(0)
    result = host_json("run", lab.file, "--algorithm", "pds", "--timeout", "1", code=1)
    assert (result["status"], result["value"]) == ("unreachable", None)
    assert f"bus 9 at 127.0.0.1:{lab.ports[1]}" in result["message"]


@pytest.mark.slow
def test_a_neighbour_that_falls_silent_is_named(lab):
    lab.deploy("case22", [[4], [9]])
    lab.start()

    def freeze(text):
        if "round" in text:
            lab.processes[1].send_signal(signal.SIGSTOP)

    result = run(lab.file, algorithm="pds", pace_ms=5, timeout=1.5, progress=freeze)
    assert result.status == "unreachable"
    assert f"bus 9 at 127.0.0.1:{lab.ports[1]}" in result.message


@pytest.mark.slow
def test_a_port_in_use(lab):
    lab.deploy("case22", [[4]])
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as other:
        one.bind(("127.0.0.1", lab.host_port))
        other.bind(("127.0.0.1", lab.ports[0]))
        assert f"{lab.host_port}: the port is in use" in refusal("run", lab.file, "--algorithm", "pds")
        done = subprocess.run([BIN / "opf-agent", "run", lab.configs[0]], capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert f"{lab.ports[0]}: the port is in use" in done.stderr


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the daemons through /proc")
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_no_daemon_outlives_the_host(how):
    command = [BIN / "opf-host", "solve", "case22", "--algorithm", "pds", "--edge", "4,9", "--pace-ms", "50"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL))

    def state_and_parent(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
        except OSError:
            return ["Z", ""]

    def both_daemons():
        pids = [pid for pid in os.listdir("/proc") if state_and_parent(pid)[1] == str(process.pid)]  # noqa: PTH208
        return pids if len(pids) == 2 else None

    try:
        daemons = wait_until(both_daemons)
        process.send_signal(how)
        assert b"Traceback" not in process.communicate(timeout=20)[1]
    finally:
        process.kill()
    assert wait_until(lambda: all(state_and_parent(pid)[0] == "Z" for pid in daemons))


def test_the_example_testbed_gives_each_pi_only_its_own_bus(tmp_path):
    shutil.copy(ROOT / "configs/paper-testbed.yaml", tmp_path)
    assert host("deploy", tmp_path / "paper-testbed.yaml", "--out", tmp_path / "out").returncode == 0
    config = load_config(tmp_path / "out/pi-pi3/agent.yaml")
    assert [bus.id for bus in config.buses] == ["39"]
    assert [(n.port.role, n.port.neighbour) for n in config.neighbours] == [("parent", "38"), ("child", "40")]
    assert (len(config.lines), len(config.keys), config.generators) == (2, 3, ())
