import json
import shutil
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from agent.grid.conditions import Conditions, under, with_load
from sim_host.follow.loop import follow
from sim_host.follow.staging import load_staging
from sim_host.studies.ipopt import solve_central
from tests.reports import report
from tests.support import BIN, ROOT, wait_until

SUNNY = ROOT / "configs/sunny-day.yaml"
FEEDER = ROOT / "configs/sunny-day/feeder.yaml"
MIXED = ROOT / "tests/circuits/mixed.dss"
EDGES = "edge: [{bus: 27, device: sunspec704}, {bus: 61, device: modbus}, {bus: 65, device: sunspec123}]\n"


def noon(folder, steps, text, feeder=FEEDER):
    rows = (f"12:{n:02},{0.5 + 0.05 * n:.2f},{1 - 0.01 * n:.2f}\n" for n in range(steps))
    (folder / "day.csv").write_text("time,load,sun\n" + "".join(rows))
    (folder / "noon.yaml").write_text(f"format: 1\nfeeder: {feeder}\nprofile: day.csv\n{text}")
    return folder / "noon.yaml"


def set_kw(step):
    return {row["bus"]: row["set_kw"] for row in step["generators"]}


@pytest.fixture(scope="module", params=[12, pytest.param(1, marks=pytest.mark.slow)])
def sunny_day(request, tmp_path_factory):
    """The shipped day, on every twelfth row of its profile or on all 96."""
    folder = shutil.copytree(SUNNY.with_suffix(""), tmp_path_factory.mktemp("day") / SUNNY.stem)
    header, *rows = (folder / "profile.csv").read_text().splitlines()
    (folder / "profile.csv").write_text("\n".join([header, *rows[:: request.param]]))
    return shutil.copy(SUNNY, folder.parent)


def test_the_sunny_day_is_held_within_its_limits(sunny_day):
    result = follow(sunny_day)
    steps = result.steps
    assert (result.format, result.status, len(steps) in (8, 96)) == (1, "converged", True)
    assert {step["status"] for step in steps} == {"converged"}
    assert all(0.95 - 1e-4 <= step["vm_min"] <= step["vm_max"] <= 1.05 + 1e-4 for step in steps)
    midday = steps[len(steps) // 2]
    assert midday["uncontrolled_vm_max"] > 1.06
    assert midday["curtailed_kw"] > 50
    assert 1.05 < midday["curves_vm_max"] < midday["uncontrolled_vm_max"] - 0.01


def test_each_step_agrees_with_a_central_solve(sunny_day):
    model = load_staging(SUNNY)[1].feeder
    for step in follow(sunny_day, feedback=False).steps:  # which would pass on the meters' rounding
        sun = {unit.id: step["sun"] * unit.p_max_kw for unit in model.generators if unit.solar}
        feeder = under(model, Conditions(available=sun))
        feeder = replace(
            feeder,
            buses=tuple(with_load(bus, step["load"]) for bus in feeder.buses),
            generators=tuple(unit._replace(p_min_kw=0.0) if unit.solar else unit for unit in feeder.generators),
        )
        central = solve_central(feeder, "cost")
        assert central.solved
        assert step["value"] == pytest.approx(central.value, rel=1e-4), step["time"]
        assert (step["vm_min"], step["vm_max"]) == pytest.approx((central.vm_pu.min(), central.vm_pu.max()), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("killed", "on_their_own"),
    [([65], ["65"]), pytest.param([27, 61], ["61"], marks=pytest.mark.slow)],  # model 704 reverts to the fallback
)
def test_a_daemon_killed_at_noon(tmp_path, killed, on_their_own):
    script = [(time, bus, action) for time, action in (("12:01", "kill"), ("12:04", "restart")) for bus in killed]
    events = "events:\n" + "".join(f"- {{time: '{t}', bus: {bus}, action: {action}}}\n" for t, bus, action in script)
    rules = "stand_in: false\ntimeout_s: 0.7\nfailed_periods: 2\nfallback: {kw_share: 0.25}\n"
    result = follow(noon(tmp_path, 6, EDGES + events + rules))
    steps = result.steps
    assert [step["status"] for step in steps] == ["converged", *["unreachable"] * 3, "converged", "converged"]
    assert result.status == "not_converged"
    assert f"bus {killed[0]}" in result.message
    assert set_kw(steps[1])["18"] == set_kw(steps[0])["18"]
    fallbacks = {"18": 150, "27": 225, "35": 100, "61": 250, "65": 200}
    assert set_kw(steps[3]) == pytest.approx(fallbacks | dict.fromkeys(on_their_own), abs=0.2)
    assert [row["bus"] for row in steps[3]["generators"] if row["p_kw"] == row["available_kw"]] == on_their_own
    assert None not in set_kw(steps[4]).values()
    assert steps[4]["vm_max"] == pytest.approx(1.05, abs=1e-4)


@pytest.mark.slow
def test_servers_that_hang_or_drop_their_connections(tmp_path):
    events = [f"{{time: '12:01', bus: {bus}, action: drop}}" for bus in (27, 61, 65)]
    events.append("{time: '12:03', bus: 61, action: hang}")
    steps = follow(noon(tmp_path, 6, f"{EDGES}timeout_s: 1.5\nevents: [{', '.join(events)}]")).steps
    assert [step["status"] == "converged" for step in steps] == [True, True, True, False, True, True]
    assert "61" in steps[3]["message"]
    assert steps[5]["violation_pu"] < 1e-4


def test_a_plant_with_less_load_than_the_model_rises_higher(tmp_path):
    result = follow(noon(tmp_path, 2, "plant: {load_error: -0.2}"), cold=True, feedback=False)
    assert result.status == "converged"
    assert result.totals["steps_outside_limits"] == 2
    assert 1.051 < result.totals["vm_max"] < result.totals["uncontrolled_vm_max"]


@pytest.mark.slow
def test_opendss_as_the_plant(tmp_path):
    edges = "edge: [{bus: town, device: sunspec704}, {bus: works}, {bus: pole}]\n"
    result = follow(noon(tmp_path, 3, edges + "objective: loss\ncurtail: false\n", MIXED))
    assert (result.plant, result.status) == ("OpenDSS", "converged")
    for step in result.steps:
        assert step["loss_kw"] == pytest.approx(step["value"], rel=1e-3)
        assert step["loss_kw"] < step["uncontrolled_loss_kw"]
        assert step["violation_pu"] < 1e-4


@pytest.mark.slow
def test_an_interrupt_keeps_the_steps_and_leaves_a_report_and_no_daemon(tmp_path):
    out = tmp_path / "out"
    command = [BIN / "opf-host", "follow", noon(tmp_path, 3, "edge: [{bus: 27}]"), "--real-time", "--json"]
    with subprocess.Popen([*command, "--out", out], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            wait_until(lambda: (out / "steps.jsonl").exists() and (out / "steps.jsonl").read_text().count("\n") == 2)
            daemons = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        finally:
            process.send_signal(signal.SIGINT)
        printed, errors = process.communicate()
    result = json.loads(printed)
    assert (process.returncode, errors, result["status"], len(result["steps"])) == (130, b"", "interrupted", 1)
    assert json.loads((out / "result.json").read_text()) == result
    assert json.loads((out / "steps.jsonl").read_text().splitlines()[1]) == result["steps"][0]
    assert "Stopped after 1 of 3 steps" in report(out)
    assert daemons
    assert not any(Path("/proc", pid).exists() for pid in daemons)


@pytest.mark.slow
def test_a_restart_in_the_same_folder_keeps_each_earlier_record(tmp_path):
    scenario, out = noon(tmp_path, 3, ""), tmp_path / "out"
    for steps in (3, 2, 1):
        follow(scenario, steps=steps, out=out)
    for steps, folder in ((3, out / "earlier-1"), (2, out / "earlier-2"), (1, out)):
        assert len(json.loads((folder / "result.json").read_text())["steps"]) == steps
        assert len((folder / "steps.jsonl").read_text().splitlines()) == 1 + steps
        assert report(folder)
