"""`follow` as a HELICS federate, among real brokers and federates."""

import asyncio
import json
import signal
import socket
import subprocess
import sys

import pytest

from agent.errors import InputError
from sim_host import load_feeder
from sim_host.follow import federated
from sim_host.follow.loop import follow
from sim_host.follow.record import Record
from sim_host.follow.staging import load_staging
from tests.support import BIN, ROOT, refusal, wait_until

pytest.importorskip("helics")
from tests.federations import Federation, all_rows

FEEDER = ROOT / "configs/sunny-day/feeder.yaml"
EDGES = "edge: [{bus: 27, device: sunspec704}, {bus: 61, device: modbus}]\n"
PLAYED = """
  subscribe:
    - {key: load, quantity: load, bus: 61}
    - {key: suns, index: 1, quantity: available, generator: pv-61}
    - {key: volts, quantity: voltage, bus: 61, unit: V, base_volts: 7309}
  publish:
    - {key: p, quantity: setpoint_p, generator: pv-61, unit: W}
    - {key: q, quantity: setpoint_q, generator: pv-61, unit: Mvar, scale: -1}
"""
# The values at 30 s make HELICS grant an early time, and are outdated by the second step.
PLAYER = {
    "publications": [
        {"key": "load", "type": "complex", "units": "VA", "global": True},
        {"key": "suns", "type": "double_vector", "units": "MW", "global": True},
        {"key": "volts", "type": "complex", "global": True},
    ],
    "points": [
        {"key": key, "time": time, "value": value}
        for time, values in {
            0: {"load": "800000+600000j", "suns": "[9,0.25]", "volts": "4385.4-5847.2j"},
            30: {"suns": "[9,0.01]"},
            60: {"suns": "[9,0.4]"},
            120: {"suns": "[9,0.1]"},
        }.items()
        for key, value in values.items()
    ],
}


def morning(folder, text="", sun=(0.1, 0.1, 0.1), name="day"):
    (folder / "day.csv").write_text("time,load,sun\n" + "".join(f"09:{n:02},0.5,{s}\n" for n, s in enumerate(sun)))
    (folder / f"{name}.yaml").write_text(f"format: 1\nfeeder: {FEEDER}\nprofile: day.csv\n{text}")
    return folder / f"{name}.yaml"


def played(folder, federation, rows=PLAYED, text="", **options):
    return morning(
        folder, f"feedback: false\n{text}helics:\n  broker: {federation.address}\n  wait_s: 60{rows}", **options
    )


def with_grid(folder, federation, text="", sun=(1, 0.98, 0.96), **habits):
    grid = federation.grid(morning(folder, sun=sun, name="grid"), **habits)
    section = f"helics:\n  broker: {federation.address}\n"
    return morning(folder, text + section + all_rows(load_feeder(FEEDER)), sun), grid


def unit(step, name):
    return next(row for row in step["generators"] if row["id"] == name)


@pytest.fixture
def steps_taken(monkeypatch):
    """The typed steps, which have all of the plant's voltages."""
    steps, add = [], Record.add
    monkeypatch.setattr(Record, "add", lambda record, step: (steps.append(step), add(record, step)))
    return steps


def test_a_player_is_read_and_a_recorder_gets_the_setpoints(tmp_path, steps_taken):
    with Federation(tmp_path, 2) as federation:
        federation.player(PLAYER)
        recorder = federation.recorder("p", "q")
        result = follow(played(tmp_path, federation, text="edge: [{bus: 61}]\n"), out=tmp_path / "out")
        assert recorder.wait(60) == 0
    assert (result.status, result.plant) == ("converged", "HELICS")
    assert steps_taken[0].solution.answers.readings.conditions.loads["61"] == pytest.approx((800, 600))
    assert [step["vm_max"] for step in result.steps] == pytest.approx([1.0] * 3)

    # Free solar power is all taken, and with so much load the unit gives all of its vars.
    p, q = ([point for point in federation.recorded() if point["key"] == key] for key in "pq")
    assert [point["time"] for point in p] == pytest.approx([1, 61, 121])
    assert [float(point["value"]) for point in p] == pytest.approx([250e3, 400e3, 100e3], rel=1e-3)
    assert [float(point["value"]) for point in q] == pytest.approx([-0.33] * 3, rel=1e-3)
    assert unit(result.steps[0], "pv-27")["set_kw"] is None
    assert [each["id"] for each in result.steps[0]["restrictions"]] == ["pv-18", "pv-27", "pv-35", "pv-65"]
    assert "1 of 69 voltages" in result.basis and "the outputs" in result.basis.partition("model:")[2]
    assert "1 of 69 voltages" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("key: suns", "key: sunz", "line 10: no other federate publishes 'sunz'. Did you mean 'suns'?"),
        pytest.param("key: volts", "key: load", "'load' is in 'VA', and 'voltage' must be in", marks=pytest.mark.slow),
        pytest.param(", base_volts: 7309", "", "'volts' starts at 0.5773 p.u.", marks=pytest.mark.slow),
    ],
)
def test_a_wrong_key_is_refused_before_an_earlier_day_is_touched(tmp_path, old, new, message):
    (tmp_path / "result.json").write_text("earlier")
    with Federation(tmp_path, 1) as federation:
        federation.player(PLAYER)
        assert message in refusal("follow", played(tmp_path, federation, PLAYED.replace(old, new)), "--out", tmp_path)
    assert (tmp_path / "result.json").read_text() == "earlier"


def test_a_value_that_was_never_published_is_refused(tmp_path):
    with Federation(tmp_path, 1) as federation:
        federation.player(PLAYER | {"points": PLAYER["points"][1:]})
        with pytest.raises(InputError, match="line 9: at 1 s, 'load' has no value yet"):
            follow(played(tmp_path, federation))


def test_no_broker(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        text = f"helics:\n  broker: 127.0.0.1:{closed.getsockname()[1]}\n  connect_s: 0.2{PLAYED}"
        with pytest.raises(InputError, match=r"no broker has answered at 127\.0\.0\.1"):
            follow(morning(tmp_path, text))


@pytest.mark.slow
def test_a_player_that_has_run_out_ends_the_day(tmp_path):
    with Federation(tmp_path, 1) as federation:
        federation.player(PLAYER)
        result = follow(played(tmp_path, federation, sun=[0.1] * 5))
    assert (result.status, len(result.steps)) == ("unreachable", 3)
    assert "has left the federation, and gives nothing new at 181 s" in result.message


@pytest.mark.slow
def test_a_grid_that_leaves_ends_the_day(tmp_path):
    with Federation(tmp_path, 1) as federation:
        result = follow(with_grid(tmp_path, federation, leaves_at=2)[0])
    assert (result.status, len(result.steps)) == ("unreachable", 2)
    assert "federate 'grid', which publishes 'v/1', has left" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [("broker", 1, "has gone"), ("ctrl-c", 130, "stopped after 1 of 3 steps"), ("grid", 1, "reach 61 s")],
)
def test_a_fault_while_waiting_keeps_the_steps_so_far(tmp_path, fault, code, message):
    gate, journal = tmp_path / "gate", tmp_path / "out/steps.jsonl"
    with Federation(tmp_path, 1) as federation:
        scenario, grid = with_grid(tmp_path, federation, gate=str(gate))
        command = [BIN / "opf-host", "follow", scenario, "--json", "--out", journal.parent]
        host = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        federation.callback(host.kill)
        wait_until(lambda: gate.exists() or host.poll() is not None, 120)
        {"broker": federation.broker.kill, "grid": grid.kill, "ctrl-c": lambda: host.send_signal(signal.SIGINT)}[
            fault
        ]()
        out, err = host.communicate(timeout=120)
    result = json.loads(out)
    assert (host.returncode, len(result["steps"]), "Traceback" in err) == (code, 1, False)
    assert message in result["message"]
    assert json.loads((journal.parent / "result.json").read_text())["steps"] == result["steps"]


@pytest.mark.slow
def test_a_pause_that_outlasts_the_daemons_timers_changes_nothing(tmp_path, monkeypatch):
    """Their timers are cut to seconds, and the grid stands still until a daemon has written its fallback."""
    gate, patient = tmp_path / "gate", federated._patient_control
    monkeypatch.setattr(federated, "_patient_control", lambda s: patient(s)._replace(period_s=2.0, failed_periods=1))
    advance = federated.FederatedPlant.advance

    async def paused(plant, number):
        begun = asyncio.create_task(advance(plant, number))
        while number == 1 and not (gate.exists() and plant._edge_commands()["pv-61"] == (0, 0)):
            await asyncio.sleep(0.05)
        gate.unlink(missing_ok=True)
        await begun

    monkeypatch.setattr(federated.FederatedPlant, "advance", paused)
    with Federation(tmp_path, 1) as federation:
        result = follow(with_grid(tmp_path, federation, EDGES, gate=str(gate))[0])
    usual = follow(morning(tmp_path, EDGES, sun=(1, 0.98, 0.96)))
    assert result.status == "converged"
    for ours, theirs in zip(result.steps, usual.steps, strict=True):
        assert ours["curtailed_kw"] == pytest.approx(theirs["curtailed_kw"], abs=2)
        assert ours["vm_max"] == pytest.approx(theirs["vm_max"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("text", ["", "edge: [{bus: 65}]\n"], ids=["host", "daemon"])
def test_the_others_make_up_for_a_unit_that_does_not_follow(tmp_path, text):
    with Federation(tmp_path, 1) as federation:
        result = follow(with_grid(tmp_path, federation, text, deaf=["pv-65"])[0])
    assert result.status == "degraded"
    for step in result.steps:
        assert [(each["id"], each["kind"]) for each in step["restrictions"]] == [("pv-65", "astray")]
        assert unit(step, "pv-65")["q_kvar"] == 0
        assert step["vm_max"] < 1.05 + 1e-4


@pytest.mark.slow
def test_fallbacks_are_published_after_the_failed_steps(tmp_path):
    heavy = {"key": "load", "time": 60, "value": "90000000+0j"}
    with Federation(tmp_path, 2) as federation:
        federation.player(PLAYER | {"points": [*PLAYER["points"], heavy]})
        recorder = federation.recorder("p")
        result = follow(played(tmp_path, federation, text="failed_periods: 2\nfallback: {kw_share: 0.03}\n"))
        assert recorder.wait(60) == 0
    assert result.status == "not_converged"
    assert [point["time"] for point in federation.recorded()] == pytest.approx([1, 121])
    assert float(federation.recorded()[1]["value"]) == pytest.approx(30e3)


@pytest.mark.slow
@pytest.mark.parametrize(("day", "steps"), [("sunny-day", 96), ("battery-day", 3)])
def test_a_shipped_day_has_the_voltages_of_the_simulated_plant(tmp_path, steps_taken, day, steps):
    usual = ROOT / f"configs/{day}.yaml"
    follow(usual, steps=steps)
    with Federation(tmp_path, 1) as federation:
        federation.grid(usual)
        text = usual.read_text().replace(f": {day}/", f": {usual.with_suffix('')}/")
        rows = all_rows(load_staging(usual)[0].plant)
        (tmp_path / "day.yaml").write_text(f"{text}helics:\n  broker: {federation.address}\n{rows}")
        assert follow(tmp_path / "day.yaml", steps=steps).status == "converged"
    pairs = zip(steps_taken[:steps], steps_taken[steps:], strict=True)
    gap = max(abs(vm - ours.state.voltages[bus]) for theirs, ours in pairs for bus, vm in theirs.state.voltages.items())
    print(f"{day}: the voltages differ by at most {gap:.1e} p.u.")
    assert gap < 1e-4


@pytest.mark.slow
def test_the_example_holds_opendss_within_its_limits():
    command = [sys.executable, ROOT / "docs/example-federation/run.py", "--steps", "40", "--json"]
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600).stdout)
    last = result["steps"][-1]
    assert (result["status"], result["totals"]["steps_outside_limits"]) == ("converged", 0)
    assert last["vm_max"] == pytest.approx(1.05, abs=1e-4)
    assert unit(last, "pvsystem.farm")["q_kvar"] < -100
