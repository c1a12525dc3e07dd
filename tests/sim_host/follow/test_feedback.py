"""Plants that differ from the model, meters that lie, and daemons that die."""

import pytest

from agent.devices.curves import on_curves
from sim_host.follow.grid import open_grid, settle_on_curves
from sim_host.follow.loop import follow
from sim_host.follow.staging import load_staging
from tests.sim_host.follow.test_loop import EDGES, FEEDER, MIXED, noon
from tests.support import host


def worst(result):
    return max(step["violation_pu"] for step in result.steps)


@pytest.mark.parametrize(("source", "load"), [(1.03, 0.56), (1.01, 0.84)])
def test_a_wrong_model_does_as_well_as_the_true_one(tmp_path, source, load):
    plant = tmp_path / "plant.yaml"
    plant.write_text(FEEDER.read_text().replace("vm_pu: 1.02", f"vm_pu: {source}").replace("0.7", str(load)))
    best = follow(noon(tmp_path, 3, "", plant), feedback=False)
    result = follow(noon(tmp_path, 3, "plant: {feeder: plant.yaml}"))
    assert (result.status, worst(result) < 5e-4) == ("converged", True)
    assert result.totals["solar_kwh"] == pytest.approx(best.totals["solar_kwh"], rel=0.01)
    assert all(2 <= step["runs"] <= 3 for step in result.steps)


@pytest.mark.slow
def test_noise_is_ridden_out(tmp_path):
    result = follow(noon(tmp_path, 6, "plant: {load_error: -0.5, meter_noise: 0.002}"))
    assert (result.status, worst(result) < 0.004) == ("converged", True)


@pytest.mark.slow
def test_the_terminal_says_that_a_limit_was_broken(tmp_path):
    done = host("follow", noon(tmp_path, 3, "plant: {load_error: -0.2}"), "--no-feedback", "--steps", "2")
    assert "The plant broke its voltage limits in 2 of 2 steps" in done.stdout
    assert "no control IEEE 1547 agents" in " ".join(done.stdout.split())


def test_the_curves_settle_where_each_inverter_is_on_its_own_curve(tmp_path):
    (scenario, _), given = load_staging(noon(tmp_path, 2, "plant: {load_error: -0.9}")), {}
    with open_grid(scenario) as (_, plant):

        def watched(load, power, source_vm):
            given.update(power)
            return plant(load, power, source_vm)

        state, curtailed = settle_on_curves(scenario.plant, watched, scenario.profile.steps[0])
    assert curtailed > 10
    for unit in (unit for unit in scenario.plant.generators if unit.solar):
        wanted = complex(*on_curves(unit, unit.p_max_kw, state.voltages[unit.bus]))
        assert given[unit.id] == pytest.approx(wanted, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("action", "words"), [("stick", "is stuck"), ("skew", "where the model has")])
def test_a_bad_meter_is_reported_and_ignored(tmp_path, action, words):
    events = f"events: [{{time: '12:01', bus: 27, action: {action}, steps: 3}}]\n"
    scenario = noon(tmp_path, 5, "edge: [{bus: 27}]\nplant: {load_error: -0.2}\n" + events)
    rows = (f"12:0{n},0.5,{sun}\n" for n, sun in enumerate((0.2, 0.5, 1, 1, 1)))
    (tmp_path / "day.csv").write_text("time,load,sun\n" + "".join(rows))
    result = follow(scenario)
    assert [len(step["meter_faults"]) for step in result.steps] == [0, 1, 1, 1, 0]
    assert all(said in result.steps[2]["meter_faults"][0] for said in ("bus 27", words))
    assert (result.status, worst(result) < 1e-3) == ("converged", True)


@pytest.mark.slow
@pytest.mark.parametrize(("bus", "at_last"), [("27", 225), ("65", None)])
def test_the_host_stands_in_for_a_dead_daemon(tmp_path, bus, at_last):
    events = f"events: [{{time: '12:01', bus: {bus}, action: kill}}, {{time: '12:04', bus: {bus}, action: restart}}]\n"
    result = follow(noon(tmp_path, 5, EDGES + events + "timeout_s: 1.5\nfailed_periods: 2\nfallback: {kw_share: 0.25}"))
    assert [step["status"] for step in result.steps] == ["converged", *["degraded"] * 3, "converged"]
    assert (result.status, f"bus {bus}" in result.message) == ("degraded", True)
    (orphan,) = (row for row in result.steps[3]["generators"] if row["bus"] == bus)
    assert orphan["set_kw"] == pytest.approx(at_last, abs=0.2)
    assert worst(result) < 1e-3


@pytest.mark.slow
def test_three_phases_with_opendss_as_a_plant_that_differs(tmp_path):
    model = MIXED.read_text().replace("pmpp=400 kva=480", "pmpp=4000 kva=4400")
    (tmp_path / "model.dss").write_text(model)
    (tmp_path / "plant.dss").write_text(model.replace("length=2.5", "length=3.2").replace("length=2 ", "length=2.6 "))
    text = "plant: {feeder: plant.dss, load_error: -0.2}\nedge: [{bus: town, device: sunspec704}]\n"
    scenario = noon(tmp_path, 3, text, tmp_path / "model.dss")
    blind, result = follow(scenario, feedback=False), follow(scenario)
    assert (result.plant, result.status) == ("OpenDSS", "converged")
    assert worst(blind) > 3e-3
    assert worst(result) < 1e-3
