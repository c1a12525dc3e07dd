import os
import subprocess
import sys

import pytest

from sim_host import InputError, load_feeder, solve
from tests.reports import report
from tests.support import host_json, refusal


def test_python_and_the_command_give_the_same_result():
    printed = host_json("solve", "case22", "--objective", "loss", "--source-voltage", "1.05")
    result = solve(load_feeder("case22"), objective="loss", source_voltage=1.05)
    assert {**result, "seconds": 0} == {**printed, "seconds": 0}
    assert result.value == result["value"]


async def test_it_works_inside_a_running_event_loop():
    assert solve("case22", edge=[4]).value == pytest.approx(13.555378842, rel=1e-9)  # IPOPT's


def test_bad_input_raises():
    with pytest.raises(InputError, match="no bus '99'"):
        solve("case22", edge=[99])
    for limits in (0.9, "0.9,1.1", (0.9,)):
        with pytest.raises(InputError, match=r"0\.9, ?1\.1"):
            solve("case22", voltage_limits=limits)


def test_a_first_small_solve_waits_for_no_compiler(tmp_path):
    code = "import sys, sim_host; assert sim_host.solve('case141').value; assert 'numba' not in sys.modules"
    assert (
        subprocess.run([sys.executable, "-c", code], env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)}).returncode == 0
    )


def test_newton_on_the_papers_testbed_moves_little():
    result = solve("case141", edge="14,22,39,77,96,123,138")
    assert result.buses == solve("case141").buses
    assert max(agent["bytes_sent"] + agent["bytes_received"] for agent in result.agents) < 30_000


@pytest.mark.slow
def test_compare(tmp_path):
    (tmp_path / "x.yaml").write_text(
        "format: 1\nbase: case22\ngenerators: [{id: g, bus: 20, kva: 99, cost_per_mwh: 19}]"
    )
    result = host_json("compare", tmp_path / "x.yaml", "--algorithms", "newton,admm", "--out", tmp_path)
    newton, admm = result["methods"]
    assert abs(newton["error"]) < 1e-8
    assert abs(admm["error"]) < 1e-4
    assert newton["messages"] == 21 * (4 * newton["iterations"] + 7)  # the survey, the start and the last look
    assert (newton["agents"], newton["links"], newton["messages_per_link"]) == (22, 21, 4 * newton["iterations"] + 7)
    assert (tmp_path / "comparison.csv").read_text().startswith("algorithm,status")
    report(tmp_path)
    assert "no method named" in refusal("compare", "case22", "--algorithms", "newton,oldton")
