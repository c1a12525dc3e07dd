"""The example of docs/own-method.md, registered as an installed package would register it."""

import json
import os
import subprocess
import tomllib
from dataclasses import replace

import pytest

from agent import Method, Outcome, Settings, area_tree
from agent.algorithms import find_method
from agent.runtime.kernels import INTERPRETER
from sim_host import load_feeder
from sim_host.execution.in_memory import run_in_process
from sim_host.execution.placement import cut_feeder
from tests.support import BIN, ROOT, column, host, host_json, random_feeder, wait_until

EXAMPLE = ROOT / "docs/example-method"
NOISY = """
import sys
from agent import Method

async def solve(area, links, settings):
    print("out of", area.name, "x" * 100_000)
    print("err of", area.name, file=sys.stderr)
    await links.agree([0.0])
    if any(bus.id == "22" for bus in area.buses):
        1 / 0
    await links.agree([0.0])

NOISY = Method(solve)
"""


@pytest.fixture
def installed(tmp_path, monkeypatch):
    ((group, entries),) = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"].items()
    info = tmp_path / "sweep_method-0.1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: sweep-method\nVersion: 0.1\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()))
    with (info / "entry_points.txt").open("a") as points:
        points.write("noisy = noisy:NOISY\n")
    (tmp_path / "noisy.py").write_text(NOISY)
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{EXAMPLE}", prepend=os.pathsep)


def test_it_runs_in_memory_and_on_daemons(installed):
    alone = host_json("solve", "case69", "--algorithm", "sweep", "--objective", "loss")
    spread = host_json("solve", "case69", "--algorithm", "sweep", "--objective", "loss", "--edge", "1,9,10")
    assert alone["value"] == pytest.approx(180.195684, rel=1e-7)  # IPOPT's; nothing here is controllable
    assert column(spread) == pytest.approx(column(alone), abs=1e-12)


@pytest.mark.slow
def test_a_daemon_without_the_method_says_so(lab, installed):
    lab.deploy("case22", [[4]])
    lab.start(env={})
    result = host_json("run", lab.file, "--algorithm", "sweep", "--objective", "loss", code=1)
    assert "bus 4: no method named 'sweep' is installed" in result["message"]


async def raises(area, links, settings):
    return 1 / 0 if area.name == "4" else await links.agree([0.0])


async def waits(area, links, settings):
    await links.receive(0)
    return Outcome("converged")


@pytest.mark.parametrize(("solve", "said"), [(raises, "failed at bus 4: ZeroDivisionError"), (waits, "is stuck")])
def test_a_faulty_method_ends_with_a_message(solve, said):
    areas = cut_feeder(load_feeder("case22"), {"4": "edge"})
    answers = run_in_process(areas, Method(solve), Settings(), INTERPRETER)
    assert all(outcome.status == "not_converged" and said in outcome.message for outcome in answers.outcomes)


def no_coroutine(area, links, settings):
    return 1 / 0


@pytest.mark.parametrize("solve", [raises, no_coroutine])
def test_the_traceback_begins_in_the_method(solve, caplog):
    run_in_process(cut_feeder(load_feeder("case22"), {"4": "edge"}), Method(solve), Settings(), INTERPRETER)
    (logged,) = caplog.messages
    assert (logged.count('File "'), f"in {solve.__name__}" in logged, "1 / 0" in logged) == (1, True, True)


def test_a_built_in_method_gives_no_traceback(caplog):
    areas = [replace(area, lines=None) for area in cut_feeder(load_feeder("case22"), {})]
    answers = run_in_process(areas, find_method("pds"), Settings(), INTERPRETER)
    assert "TypeError" in answers.outcomes[0].message
    assert not caplog.messages


@pytest.mark.slow
@pytest.mark.parametrize("edge", ["22", "1"])
def test_a_daemons_output_is_shown_and_the_json_stays_clean(installed, edge, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)  # without a buffer, no lock keeps a long line in one piece
    done = host("solve", "case22", "--algorithm", "noisy", "--edge", edge, "--json")
    assert "ZeroDivisionError" in json.loads(done.stdout)["message"]
    assert f"[bus {edge}] out of {edge} {'x' * 100_000}\n" in done.stderr
    assert f"[bus {edge}] err of {edge}\n" in done.stderr
    assert (done.stderr.count("Traceback"), "[bus 22] Traceback" in done.stderr) == (1, edge == "22")
    assert not any(routine in done.stderr for routine in ("listening", "stopped", "rounds in"))


@pytest.mark.slow
def test_the_traceback_comes_from_any_rank(installed):
    command = [
        BIN / "mpiexec",
        "-n",
        "3",
        BIN / "opf-host",
        "solve",
        "case22",
        "--algorithm",
        "noisy",
        "--mpi",
        "--json",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert "ZeroDivisionError" in json.loads(done.stdout)["message"]
    assert (done.stderr.count("Traceback"), "1 / 0" in done.stderr) == (1, True)


@pytest.mark.slow
def test_the_traceback_is_in_the_log_of_a_daemon_with_no_host(lab, installed):
    lab.deploy("case22", [list(range(1, 23))], "schedule: {period_s: 60, algorithm: noisy}", with_host=False)
    lab.start(stdout=subprocess.DEVNULL)
    wait_until(lambda: "not_converged after" in lab.log(0))
    assert (lab.log(0).count('File "'), "1 / 0" in lab.log(0)) == (1, True)


@pytest.mark.parametrize("seed", range(5))
def test_the_trees_of_the_areas_hold_every_line_once_and_parents_come_first(seed):
    feeder, held = random_feeder(seed), []
    for area in cut_feeder(feeder, {bus.id: "edge" for bus in feeder.buses[::5]}):
        tree = area_tree(area)
        order = [bus.id for bus, _, _ in tree]
        assert (order[0], sorted(order)) == (area.name, sorted(bus.id for bus in area.buses))
        assert (tree[0].parent is None) == (area.source is not None)
        assert all(parent in order[:n] for n, (_, parent, _) in enumerate(tree) if n)
        assert all({line.from_bus, line.to_bus} == {bus.id, parent} for bus, parent, lines in tree for line in lines)
        held += [line.id for _, _, lines in tree for line in lines]
    assert sorted(held) == sorted(line.id for line in feeder.lines)
