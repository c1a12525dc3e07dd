"""`sweep`, against hand reckoning and real daemons."""

import csv
import json
import re

import pytest

from agent.protocol.channel import Traffic
from sim_host import InputError, plan, solve, sweep
from sim_host.execution.simulation.medium import LinkQuality
from sim_host.network_sweep import page
from sim_host.network_sweep.networks import SweptNetwork
from sim_host.network_sweep.rows import row_of, verdict_of
from sim_host.network_sweep.timing import Timing
from sim_host.studies.paper import FOOTPRINT
from tests.support import ROOT, host, refusal

LEAF = {"feeder": "case22", "edge": [22]}


def made_up(times, **figures):
    runs = [Timing("", time, time, traffic={"1": Traffic()}) if time else Timing("unreachable") for time in times]
    return row_of("newton", SweptNetwork("", LinkQuality(**figures)), runs, deadline=10)


def test_failed_runs_cannot_flatter_a_row():
    one, two = made_up([*range(1, 20), None]), made_up([*range(1, 19), None, None])
    assert (one["seconds"], one["seconds_p95"], one["finished"], one["on_time"]) == (10.5, 19, 0.95, 0.5)
    assert (two["seconds"], two["seconds_p95"], two["message"]) == (10.5, None, "unreachable")


def test_the_worst_links_are_those_that_no_better_link_belies():
    times = {(0, 0): 1, (0, 10): 5, (0, 50): 10, (0.1, 0): 6, (0.1, 10): 11, (0.1, 50): 9, (0.2, 0): None}
    rows = [made_up([time], drop=drop, delay_ms=delay) for (drop, delay), time in times.items()]
    worst = verdict_of("newton", rows, 10, complete=True)["worst_links"]
    assert [(link["drop"], link["delay_ms"]) for link in worst] == [(0, 50), (0.1, 0)]
    none = verdict_of("newton", rows, 0.5, complete=True)
    assert (none["met"], none["message"]) == (False, "no link tried meets 0.5 s in 95% of runs. The best needs 1.00 s.")


def test_bursts_are_not_held_to_be_worse_than_scattered_losses():
    rows = [made_up([time], drop=0.1, burst_ms=burst) for burst, time in ((0, 12), (50, 8))]
    assert [link["burst_ms"] for link in verdict_of("newton", rows, 10, complete=True)["worst_links"]] == [50]


def test_a_slow_pi_adds_its_time_to_each_iteration():
    quick, slow = (sweep(**LEAF, delay_ms=5, compute_ms=ms).rows[0] for ms in (0, 200))
    assert slow["seconds"] - quick["seconds"] == pytest.approx(0.2 * slow["iterations"], abs=0.25)


def test_a_narrow_shared_channel_takes_as_long_as_its_bytes():
    (row,) = sweep(**LEAF, bandwidth_kbps=20, shared=True).rows
    assert row["total_seconds"] == pytest.approx(8 * row["bytes_per_pi"] / 20e3, rel=0.25)


def test_rows_come_in_order_and_do_not_depend_on_the_processes():
    one, two = (sweep(**LEAF, drop="0.2,0,1", delay_ms=[20], timeout=5, seeds=2, jobs=jobs).rows for jobs in (1, 2))
    assert one == two
    clean, lossy, dead = one
    assert (clean["runs"], clean["resends"], lossy["runs"], lossy["finished"]) == (1, 0, 2, 1)
    assert lossy["resends"] > 0
    assert lossy["seconds"] > clean["seconds"]
    assert (dead["finished"], dead["seconds"], dead["bytes_per_pi"]) == (0, None, None)
    assert "unreachable" in dead["message"]


def test_an_interrupt_keeps_only_whole_rows():
    def interrupt(text):
        if "run 3 of" in text:
            raise KeyboardInterrupt

    result = sweep(**LEAF, drop=[0, 0.1], deadline=60, jobs=1, progress=interrupt)
    assert (result.status, [row["drop"] for row in result.rows]) == ("interrupted", [0])
    assert "cut short" in result.verdicts[0]["message"]


def test_no_answer_is_never_on_time():
    hopeless = sweep(**LEAF, max_iterations=1, deadline=60)
    assert (hopeless.status, hopeless.rows, hopeless.verdicts[0]["met"]) == ("not_converged", [], False)
    late = sweep(**LEAF, delay_ms=500, time_limit=2)
    assert (late.status, "--time-limit" in late.rows[0]["message"]) == ("not_converged", True)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"edge": None}, "needs some buses on Pis"),
        ({"drop": "0,5"}, "--drop has '5'"),
        ({"delay_ms": "1,,2"}, "--delay-ms has ''"),
        ({"jitter_ms": "nan"}, "--jitter-ms has 'nan'"),
        ({"bandwidth_kbps": 0}, "or inf for no limit"),
        ({"network": "wify"}, "wifi"),
        ({"delay_ms": 1, "burst_ms": 50}, "Add --drop"),
        ({"delay_ms": 1, "shared": True}, "Add --bandwidth-kbps"),
        ({"deadline": 0}, "--deadline has 0"),
        ({"seeds": 0}, "--seeds is 0"),
        ({"jobs": 0}, "--jobs is 0"),
        ({"algorithms": "newton,psd"}, "psd"),
        ({"delay_ms": range(100), "jitter_ms": range(100)}, "10,000 networks"),
        ({"jitter_ms": range(100), "seeds": 10_000}, "the limit is 100,000"),
        ({"testbed": "testbed.yaml"}, "Leave one out"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(InputError, match=re.escape(said)):
        sweep(**LEAF | options)


def test_the_papers_point_is_the_one_that_paper_reports():
    assert (FOOTPRINT[0], FOOTPRINT[3]) == (page.PAPER_ROUNDS, page.PAPER_SECONDS)


@pytest.mark.slow
def test_the_traffic_is_that_of_real_daemons():
    real, (row,) = solve("case22", edge=[4, 9], delay_ms=60), sweep("case22", edge=[4, 9], delay_ms=60).rows
    assert row["iterations"] == real.iterations
    for agent, pi in zip(real.agents, row["pis"], strict=True):
        assert pi["bytes_sent"] == pytest.approx(agent["bytes_sent"], rel=0.3)


@pytest.mark.slow
def test_a_plan():
    feeder, profile = (ROOT / "configs/battery-day" / name for name in ("feeder.yaml", "profile.csv"))
    result, real = sweep(feeder, profile=profile, edge="mill", delay_ms=10), plan(feeder, profile, edge="mill")
    assert (result.periods, result.rows[0]["iterations"]) == (len(real.steps), real.iterations)


@pytest.mark.slow
def test_the_command_and_its_report(tmp_path):
    words = ("sweep", "case141", "--testbed", ROOT / "configs/paper-testbed.yaml", "--network", "wifi,gprs")
    done = host(*words, "--drop", "0,0.02", "--seeds", 2, "--deadline", 5, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert max(map(len, done.stdout.splitlines())) <= 80
    result = json.loads((tmp_path / "result.json").read_text())
    assert {link["network"] for link in result["verdicts"][0]["worst_links"]} == {"wifi"}
    assert len(list(csv.DictReader((tmp_path / "pis.csv").read_text().splitlines()))) == 4 * 7
    for name in ("against-drop", "by-network", "against-rounds"):
        assert "2,690 rounds in 187 s" in (tmp_path / f"figures/time-{name}.svg").read_text()
    assert "--drop has '5%'" in refusal(*words, "--drop", "5%")
