"""A circuit's own shapes, against OpenDSS running the same day."""

import re

import opendssdirect
import pytest

from agent.grid.conditions import Conditions
from sim_host import InputError, load_feeder, plan
from sim_host.feeders import load_profile
from sim_host.feeders.opendss.agreement import PeriodGuard
from sim_host.feeders.opendss.engine import settled_circuit
from tests.support import host_json

RAMP = " ".join(f"{0.2 + hour / 30:.3f}" for hour in range(24))
SUN = " ".join(f"{max(0, 1 - abs(hour - 12) / 6):.3f}" for hour in range(24))
CIRCUIT = f"""Clear
New Circuit.c basekv=11 pu=1.02
New Line.a bus1=sourcebus bus2=one r1=0.5 x1=0.5 r0=1 x0=1
New Line.b bus1=one bus2=two r1=0.5 x1=0.5 r0=1 x0=1
New LoadShape.ramp npts=24 interval=1 mult=({RAMP})
New LoadShape.sun npts=24 interval=1 mult=({SUN})
New LoadShape.year npts=48 interval=1 mult=({SUN} {RAMP})
New LoadShape.halves npts=3 minterval=30 mult=(0.5 1 0.7)
New LoadShape.kw npts=2 interval=12 mult=(120 40) useactual=yes
New LoadShape.uneven npts=3 interval=0 hour=(0 10 24) mult=(0.2 1 0.4)
New PriceShape.tariff npts=24 interval=1 price=({RAMP})
New XYCurve.eff npts=3 xarray=(0.1 0.4 1) yarray=(0.85 0.93 0.97)
New Load.one bus1=one kv=11 kw=300 pf=0.9 daily=ramp yearly=year
New Load.two bus1=two kv=11 kw=200 pf=0.9
New PVSystem.pv bus1=two kv=11 kva=500 pmpp=450 irradiance=0.8 effcurve=eff daily=sun
Set VoltageBases=[11]
CalcVoltageBases
"""


def as_opendss_runs_it(script, mode, step_s, first_hour):
    """Each step's kW of load at the two buses, and of the PVSystem."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(f"{script}\nSolve\nSet Mode={mode} Number=1 Stepsize={step_s} Hour={first_hour} Tolerance=1e-9")
    for _ in range(round(86_400 / step_s)):
        dss.Solution.Solve()
        kw = []
        for name in ("Load.one", "Load.two", "PVSystem.pv"):
            dss.Circuit.SetActiveElement(name)
            kw.append(abs(dss.CktElement.TotalPowers()[0]))
        yield kw


@pytest.mark.parametrize(
    ("more", "day", "step_s"),
    [
        ("", None, 3600),
        ("", 2, 3600),
        ("Load.two.daily=halves", None, 1800),
        ("Load.two.daily=kw", None, 3600),
        ("Load.two.daily=uneven", None, 3600),
        ("Load.one.status=fixed\nLoad.two.daily=ramp\nSet LoadMult=0.5", None, 3600),
    ],
)
def test_loads_and_sun_are_those_of_opendss(tmp_path, more, day, step_s):
    (path := tmp_path / "c.dss").write_text(CIRCUIT + more)
    feeder = load_feeder(path)
    profile, kw = load_profile(path, feeder, day), {bus.id: bus.p_kw for bus in feeder.buses}
    theirs = as_opendss_runs_it(CIRCUIT + more, "yearly" if day else "daily", step_s, 24 * ((day or 1) - 1))
    assert profile.step_s == step_s
    for moment, true in zip(profile.steps, theirs, strict=True):
        sun = moment.sun_factors["pvsystem.pv"] * feeder.generators[1].p_max_kw
        ours = [*(moment.load_factors.get(bus, moment.load) * kw[bus] for bus in ("one", "two")), sun]
        assert ours == pytest.approx(true, abs=1e-3), moment.time


def test_a_circuit_is_its_own_profile_and_brings_its_prices(tmp_path):
    (tmp_path / "c.dss").write_text(CIRCUIT + "Set PriceCurve=tariff")
    steps = host_json("plan", tmp_path / "c.dss")["steps"]
    assert [step["price"] for step in steps] == pytest.approx(list(map(float, RAMP.split())))
    assert steps[0]["source_kw"] - steps[0]["loss_kw"] == pytest.approx(0.2 * 300 + 200, abs=1e-3)


def test_each_phase_of_a_bus_follows_its_own_shape(tmp_path):
    (path := tmp_path / "c.dss").write_text(CIRCUIT + "New Load.x bus1=one.1 phases=1 kv=6.35 kw=50 daily=sun")
    noon = load_profile(path, load_feeder(path)).steps[12]
    assert [kw for kw, _ in noon.legs["one"]] == pytest.approx([60, 60, 60, 50], abs=1e-3)


def test_a_bus_whose_ratings_sum_to_zero_keeps_its_load(tmp_path):
    (path := tmp_path / "c.dss").write_text(CIRCUIT + "New Load.roof bus1=two kv=11 kw=-200 pf=0.9 daily=sun")
    night = plan(path)["steps"][0]
    assert night["source_kw"] - night["loss_kw"] == pytest.approx(0.2 * 300 + 200, abs=1e-3)


def test_the_guard_names_a_period_whose_conditions_are_not_the_engines(tmp_path):
    (path := tmp_path / "c.dss").write_text(CIRCUIT)
    feeder = load_feeder(path)
    with settled_circuit(path) as settled:
        guard = PeriodGuard(settled.dss, feeder)
        guard.check(Conditions("05:00"))
        assert not guard.warning
        guard.check(Conditions("06:00", load_factors={"two": 1.5}))
    assert re.match(r"at 06:00 our power flow differs .* by 11\d\.?\d* kVA at the source\. .* bus two", guard.warning)


def test_without_shapes_there_is_no_profile(tmp_path):
    (path := tmp_path / "c.dss").write_text(CIRCUIT.replace(" daily=ramp", "").replace(" daily=sun", ""))
    with pytest.raises(InputError, match="Choose a day of its yearly ones"):
        plan(path)
    with pytest.raises(InputError, match="case22 has no load shapes of its own"):
        plan("case22")


@pytest.mark.parametrize(
    ("points", "is_missed"),
    [
        ("interval=0 hour=(0 12.5 24)", True),
        ("minterval=90", True),
        ("interval=0 hour=(0 12 24)", False),
        ("interval=2", False),
    ],
)
def test_a_warning_says_when_a_shape_has_points_between_the_steps(tmp_path, caplog, points, is_missed):
    (path := tmp_path / "c.dss").write_text(
        f"{CIRCUIT}New LoadShape.own npts=3 {points} mult=(0 1 0)\nLoad.two.daily=own\n"
    )
    assert load_profile(path, load_feeder(path)).step_s == 3600
    assert ("sampled every 3600 s" in caplog.text) == is_missed
