import asyncio
import json
import os
import pty
import re
import signal
import subprocess

import pytest

from sim_host.execution.placement import place
from sim_host.testbed.file import load_testbed
from sim_host.testbed.status import ask_status
from tests.support import BIN, free_ports, host, host_json, wait_until


@pytest.mark.slow
def test_status_shows_results_and_names_each_kind_of_trouble(lab):
    lab.deploy("case22", [[1], [4], [9], [13]])
    lab.start()
    host_json("run", lab.file)
    pis = host_json("status", lab.file)["pis"]
    assert [(pi["reachable"], pi["last"]["status"], pi["runs"]) for pi in pis] == [(True, "converged", 1)] * 4
    assert all(pi["rtt_ms"] > 0 and pi["packets"]["accepted"] > 10 and not pi["packets"]["bad_mac"] for pi in pis)
    assert abs(pis[0]["setpoints"][0]["p_kw"] - 676.852683) < 1e-4  # IPOPT's

    for number in (1, 2, 3):
        lab.kill(number)
    lab.configs[1].write_text(lab.configs[1].read_text().replace("p_kw: 33.8", "p_kw: 34"))
    keys = lab.configs[2].with_name("keys.yaml")
    keys.write_text(re.sub("[0-9a-f]{64}", "ab" * 32, keys.read_text()))
    lab.start(1, 2)
    done = host("status", lab.file, "--timeout", "4")
    assert done.returncode == 1
    for said in ("bus 4: its installed config differs", "a wrong key", "bus 13: it does not answer"):
        assert said in done.stdout


@pytest.mark.slow
async def test_several_may_ask_at_once_and_none_counts_as_a_duplicate(lab):
    lab.deploy("case22", [[2], [4]])
    lab.start()
    plan = place(load_testbed(lab.file))
    for found in await asyncio.gather(*(ask_status(plan, 10) for _ in range(3))):
        assert [(pi["problem"], pi["packets"]["duplicate"]) for pi in found["pis"]] == [("", 0)] * 2
        assert [link["state"] for pi in found["pis"] for link in pi["links"] if not link["to_host"]] == ["up"] * 2


@pytest.mark.slow
def test_a_pi_that_has_moved_is_found(lab):
    lab.deploy("case22", [[4]])
    (port,) = free_ports(1)
    lab.configs[0].write_text(lab.configs[0].read_text().replace(f":{lab.ports[0]}", f":{port}"))
    lab.start()
    assert f"its packets come from 127.0.0.1:{port}" in host_json("status", lab.file, code=1)["pis"][0]["problem"]


@pytest.mark.slow
def test_watching_lets_a_run_start_and_ends_cleanly(lab):
    lab.deploy("case22", [[2], [4]])
    lab.start()
    command = [BIN / "opf-host", "status", lab.file, "--watch"]
    screen, terminal = pty.openpty()
    with (
        subprocess.Popen(command, stdout=terminal, stderr=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}) as live,
        subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as lines,
    ):
        try:
            assert json.loads(lines.stdout.readline())["pis"][0]["last"] is None
            host_json("run", lab.file)
            shown = b""
            while b"newton converged" not in shown:
                shown += os.read(screen, 4096)
        finally:
            for process in (live, lines):
                process.send_signal(signal.SIGINT)
        assert [(process.communicate()[1], process.returncode) for process in (live, lines)] == [(b"", 0)] * 2
    os.close(screen)
    os.close(terminal)


@pytest.mark.slow
def test_with_no_host_the_daemons_keep_their_set_points(lab, tmp_path):
    (tmp_path / "f.yaml").write_text("format: 1\nbase: case22\ngenerators: [{id: pv, bus: 20, p_max_kw: 50}]")
    lab.deploy("f.yaml", [list(range(1, 13)), list(range(13, 23))], "schedule: {period_s: 0.2}", with_host=False)
    lab.start()
    wait_until(lambda: lab.log(1).count("converged") >= 3)
    (setpoint,) = host_json("status", lab.file)["pis"][1]["setpoints"]
    assert (setpoint["id"], round(setpoint["p_kw"], 4)) == ("pv", 50)  # it is free, so it runs flat out
