"""What the commands print fits a terminal of 80 columns."""

import pytest
from typer.testing import CliRunner

from agent.protocol.peer import OUTCOMES
from sim_host.cli import app, follow, paper, status
from sim_host.cli.display import agents_table, table
from sim_host.follow.day import TOTALS
from sim_host.results.result import Result
from sim_host.studies import paper as study
from tests.support import ROOT

CAPTURE = ROOT / "captures/demo-newton.pcap"


def too_wide(text):
    assert text
    return [line for line in text.splitlines() if len(line) > 80]


@pytest.mark.parametrize(
    "words",
    [
        ["solve", "case141-dg", "--edge", "14"],
        ["compare", ROOT / "configs/small-feeder.yaml", "--algorithms", "newton,d-sdp-admm"],
        ["simulate", "case22", "--trials", "1"],
        ["traffic", CAPTURE],
        ["traffic", CAPTURE, "--packets", "--limit", "0"],
    ],
)
def test_quick_commands(words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert (done.exit_code, too_wide(done.stdout)) == (0, [])


def test_slow_commands_on_made_up_figures():
    why = "bus 27 at 127.0.0.1:40000 does not answer, " * 3
    counts = {"packets_sent": 12_345, "packets_received": 12_345, "bytes_sent": 1_234_567, "bytes_received": 1_234_567}
    agent = {"bus": "substation", "cpu_seconds": 12.3, "peak_rss_mib": 40, **counts}
    pi = {"bus": "138", "address": "pi7.local:5000", "reachable": True, "running": False, "problem": why}
    pi |= {"version": "0.1.0", "rtt_ms": 12.3, "packets": dict.fromkeys(OUTCOMES, 1_234_567), "setpoints": []}
    pi |= {"name": "138", "title": "bus 138", "problems": [why], "remarks": [], "devices": None, "links": None}
    pi["last"] = {"algorithm": "d-sdp-admm", "status": "not_converged", "age_s": 3600}
    day = Result(scenario="day", status="not_converged", algorithm="newton", seconds=9, message=why, warm=True)
    step = {"time": "12:00", "status": "unreachable", "message": why, "violation_pu": 0.01, "plan_problem": why}
    day.update(
        steps=[step | {"meter_faults": [why], "ignored_meters": ["27"], "device_problems": []}],
        mean_iterations=5,
        plant="OpenDSS",
        notes=[why],
    )
    day["totals"] = {side + key: 1234 for key, _, _ in TOTALS for side in ("", "uncontrolled_", "curves_")}
    row = {"feeder": "case141", "run": "pds, paper's test", "status": "not_converged", "largest_error": 0.01}
    row |= study._performance(*study.TABLE_2["case85"])
    tables = Result(table_2=[row], table_3=[row], footprint=[row | study._paced(row)], problems=[])
    tables["differences"] = study._differences(None)
    for text in (
        agents_table([agent], 3),
        status._describe({"pis": [pi], "notes": [why]}),
        follow._describe(day),
        paper._describe(tables),
    ):
        assert too_wide(text) == []


def test_a_wide_table_folds_its_headings_and_then_continues_below():
    assert table(("id", "bytes out"), [("a" * 70, "1")]).split("\n") == [
        f"{'bytes':>77}",
        f"id{'out':>75}",
        f"{'a' * 70}{'1':>7}",
    ]
    wide = table(("id", "x", "y"), [("a", "1" * 50, "2" * 50)])
    assert wide.split() == ["id", "x", "a", "1" * 50, "id", "y", "a", "2" * 50]
