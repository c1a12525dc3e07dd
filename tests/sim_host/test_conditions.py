"""Conditions mean the same to a solve, a `Solver` and a plan as the same figures written into the feeder's file."""

import logging
from dataclasses import replace

import pytest

from agent.grid.conditions import Conditions, under
from agent.grid.horizon import Horizon
from sim_host import InputError, Solver, load_feeder, plan
from sim_host.feeders import load_profile
from sim_host.follow.loop import follow
from sim_host.follow.staging import load_staging
from sim_host.studies.ipopt import solve_central
from tests.opendss_judge import judge_fixture  # noqa: F401
from tests.support import column

BALANCED = """\
format: 1
kv: 11
sources: [{{id: grid, bus: a, vm_pu: {vm}, cost_per_mwh: {price}}}{more}]
generators: [{{id: engine, bus: c, p_max_kw: {engine_kw}, kva: 900, cost_per_mwh: {engine_price}, cost_per_mw2h: 20}}]
buses: [{{id: a}}, {{id: b, p_kw: {b_kw}, q_kvar: {b_kvar}}}, {{id: c, p_kw: {c_kw}, q_kvar: {c_kvar}}}, {{id: d}}]
lines: [{{from: a, to: b, r_ohm: 2, x_ohm: 2}}, {{from: b, to: c, r_ohm: 3, x_ohm: 2}},
        {{from: c, to: d, r_ohm: 1, x_ohm: 3}}]
"""
FILED = dict(vm=1.0, price=50, engine_kw=800, engine_price=40, b_kw=500, b_kvar=200, c_kw=400, c_kvar=100)  # noqa: C408
HEADER = "time,load,load_kw_b,load_kvar_c,available_kw_engine,price,price_engine,source_voltage\n"
ROWS = [(0.5, 900, -50, 100, 70, 30, 1.04), (1.5, -200, 300, 700, 45, 35, 0.98)]

CIRCUIT = """\
Clear
New Circuit.c bus1=s basekv=11 pu={vm} MVAsc3=200 MVAsc1=180
New Line.l bus1=s bus2=m phases=3 r1=2 x1=3 r0=5 x0=8 c1=0 c0=0 length=1
New Load.m1 bus1=m.1 phases=1 kv=6.35 kw={kw1} kvar={kvar1} model=2
New Load.m2 bus1=m.2 phases=1 kv=6.35 kw={kw2} kvar={kvar2} vminpu=0.7 vmaxpu=1.3
{more}
Set VoltageBases=[11]
CalcVoltageBases
"""


def balanced(folder, more="", **figures):
    (folder / "f.yaml").write_text(BALANCED.format(more=more, **FILED | figures))
    return load_feeder(folder / "f.yaml")


def profile(folder, header, rows):
    lines = (f"{hour}:00,{','.join(map(str, row))}\n" for hour, row in enumerate(rows))
    (folder / "day.csv").write_text(header + "".join(lines))
    return folder / "day.csv"


@pytest.mark.parametrize("second_source", [False, True])
def test_balanced_conditions_give_ipopts_optimum_of_the_file_that_states_them(tmp_path, second_source):
    def more(vm):
        return f", {{id: far, bus: d, vm_pu: {vm}, cost_per_mwh: 50}}" if second_source else ""

    feeder = balanced(tmp_path, more(1.0))
    steps, solver = plan(feeder, profile(tmp_path, HEADER, ROWS)).steps, Solver(feeder, compiled=False)
    for step, (load, b_kw, c_kvar, engine_kw, price, engine_price, vm) in zip(steps, ROWS, strict=True):
        figures = {"b_kw": b_kw, "b_kvar": 200 * load, "c_kw": 400 * load, "c_kvar": c_kvar, "engine_kw": engine_kw}
        stated = balanced(
            tmp_path, more(vm).replace("50", str(price)), **figures, vm=vm, price=price, engine_price=engine_price
        )
        best = solve_central(stated, "cost")
        one = solver.solve(
            load=load,
            load_kw={"b": b_kw},
            load_kvar={"c": c_kvar},
            available_kw={"engine": engine_kw},
            price={"engine": engine_price} | {unit.id: price for unit in feeder.generators if unit.source},
            source_voltage=vm,
        )
        assert [step["value"], one.value] == pytest.approx([best.value] * 2, rel=1e-6)
        assert column(step) == pytest.approx(best.vm_pu, abs=1e-5)


def test_each_phase_has_its_own_load_as_in_opendss(tmp_path, judge):
    """Phase 3 has no load in the file."""
    (tmp_path / "c.dss").write_text(CIRCUIT.format(vm=1, kw1=100, kvar1=40, kw2=50, kvar2=10, more=""))
    header = "time,load,load_m.1,load_kw_m.2,load_kw_m.3,load_kvar_m.3,source_voltage\n"
    rows = [(1, 2, 30, 0, 0, 1.02), (0.5, 0.1, -80, 120, 60, 0.99)]
    steps = plan(tmp_path / "c.dss", profile(tmp_path, header, rows), objective="loss").steps
    for step, (load, first, kw2, kw3, kvar3, vm) in zip(steps, rows, strict=True):
        third = f"New Load.m3 bus1=m.3 phases=1 kv=6.35 kw={kw3} kvar={kvar3} vminpu=0.7 vmaxpu=1.3"
        dss = judge(CIRCUIT.format(vm=vm, kw1=100 * first, kvar1=40 * first, kw2=kw2, kvar2=10 * load, more=third))
        theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        assert {bus["id"]: bus["vm_pu"] for bus in step["buses"]} == pytest.approx(theirs, abs=1e-6)


def test_a_bus_whose_phases_cancel_keeps_its_load(tmp_path, judge):
    (tmp_path / "c.dss").write_text(CIRCUIT.format(vm=1, kw1=100, kvar1=0, kw2=-100, kvar2=0, more=""))
    dss = judge(CIRCUIT.format(vm=1, kw1=200, kvar1=0, kw2=-200, kvar2=0, more=""))
    result = Solver(tmp_path / "c.dss", objective="loss").solve(load=2)
    assert column(result) == pytest.approx(dss.Circuit.AllBusMagPu(), abs=1e-6)


def test_a_horizon_crosses_the_wire_whole_and_an_area_learns_only_its_own(tmp_path):
    feeder = balanced(tmp_path)
    horizon = load_profile(profile(tmp_path, HEADER, ROWS), feeder).horizon()
    back = Horizon.from_wire(horizon.to_wire())
    assert [under(feeder, now) for now in back.conditions] == [under(feeder, now) for now in horizon.conditions]
    own = horizon.of(replace(feeder, buses=feeder.buses[1:2], generators=())).conditions[0]
    assert own == Conditions("0:00", 0.5, loads={"b": (900, 100)}, sun=1.0)


@pytest.mark.parametrize(
    ("heading", "value", "words"),
    [
        ("load_kw_x", 1, "names no bus"),
        ("load_kw_b.1", 1, "names no bus"),
        ("source_voltage", 11, "row 2.*per unit"),
        ("available_kw_engine", -1, "from 0"),
    ],
)
def test_bad_columns(tmp_path, heading, value, words):
    with pytest.raises(InputError, match=words):
        load_profile(profile(tmp_path, f"time,load,{heading}\n", [(1, value)] * 2), balanced(tmp_path))


def test_a_column_of_the_users_own_is_named_and_passed_over(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        read = load_profile(profile(tmp_path, "time,load,source_voltage_kv\n", [(1, 11)] * 2), balanced(tmp_path))
    assert not read.steps[0].source_vm
    assert "not used: 'source_voltage_kv'" in caplog.text


@pytest.mark.parametrize(("min_kwh", "end"), [(150, 150), (161, None)])
def test_a_battery_reaches_only_what_its_inverter_allows(tmp_path, min_kwh, end):
    """40 kVA for four hours is 160 kWh, whatever its 100 kW."""
    battery = f"{{id: b, bus: 5, kw: 100, kva: 40, kwh: 500, start_kwh: 0, min_kwh: {min_kwh}}}"
    (tmp_path / "f.yaml").write_text(f"format: 1\nbase: case22\nbatteries: [{battery}]")
    day = profile(tmp_path, "time,load,price\n", [(1, 40), (1, 20), (1, 90), (1, 30)])
    if end is None:
        with pytest.raises(InputError, match="can reach only 160 kWh"):
            plan(tmp_path / "f.yaml", day)
    else:
        assert plan(tmp_path / "f.yaml", day).steps[-1]["batteries"][0]["kwh"] == pytest.approx(end, abs=1e-3)


def scenario(folder, more=""):
    balanced(folder)
    (folder / "s.yaml").write_text(f"format: 1\nfeeder: f.yaml\nprofile: day.csv\nfeedback: false\n{more}")
    return folder / "s.yaml"


def test_available_power_lifts_no_engine_above_its_rating(tmp_path):
    result = Solver(balanced(tmp_path), compiled=False).solve(available_kw={"engine": 5000}, price={"engine": -100})
    (engine,) = (unit for unit in result.generators if unit["id"] == "engine")
    assert engine["p_kw"] == pytest.approx(FILED["engine_kw"], abs=1e-2)


def test_the_bill_goes_by_the_sources_own_price(tmp_path):
    profile(tmp_path, "time,load,price,price_grid\n", [(2, 50, 500)] * 2)
    day = follow(scenario(tmp_path, "horizon: {hours: 2}"))
    assert day.totals["bill"] == pytest.approx(500 * sum(step["source_kw"] for step in day.steps) / 1e3)


def test_what_only_the_forecast_has_does_not_pass_for_the_present(tmp_path):
    profile(tmp_path, "time,load,available_kw_engine,source_voltage\n", [(1, 5, 1.05)] * 2).rename(tmp_path / "fc.csv")
    profile(tmp_path, "time,load\n", [(1,)] * 2)
    alone = follow(scenario(tmp_path)).steps[-1]
    planned = follow(scenario(tmp_path, "horizon: {hours: 2, forecast: fc.csv}")).steps[-1]
    assert planned["value"] == pytest.approx(alone["value"], rel=1e-6)
    assert planned["generators"][0]["p_kw"] > 100


def test_a_column_that_has_no_effect_is_named(tmp_path, caplog):
    day = profile(tmp_path, "time,load,source_voltage,price_engine\n", [(1, 1.02, 5)] * 2)
    with caplog.at_level(logging.WARNING):
        load_staging(scenario(tmp_path, "edge: [{bus: a}]"))
    assert "bus a is on a daemon, which does not get the profile's source_voltage for grid" in caplog.text
    assert "'price_engine' is not read" in caplog.text
    with pytest.raises(InputError, match="would override --source-voltage"):
        plan(balanced(tmp_path), day, source_voltage=1.01)
