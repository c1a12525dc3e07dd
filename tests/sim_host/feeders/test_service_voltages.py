"""Voltage limits hold on what customers see. OpenDSS measures that between the conductors themselves."""

import csv
from math import sqrt

import numpy as np
import pytest

from sim_host import load_feeder, solve
from sim_host.feeders.opendss import setpoints_dss
from tests.opendss_judge import judge_fixture  # noqa: F401
from tests.support import host, host_json

FOUR_WIRES = """Clear
New Circuit.street basekv=0.4 pu=1.01 bus1=kiosk mvasc3=100 mvasc1=100
New Line.a phases=4 bus1=kiosk.1.2.3.0 bus2=pole.1.2.3.4 r1=0.32 x1=0.08 r0=0.52 x0=2.8 c1=0 c0=0 length=0.15
New Line.b phases=4 bus1=pole.1.2.3.4 bus2=home.1.2.3.4 r1=0.32 x1=0.08 r0=0.52 x0=2.8 c1=0 c0=0 length=0.1
New Load.one bus1=home.1.4 phases=1 kv=0.23 kw=3 pf=1 vminpu=0.5 vmaxpu=1.5
New Load.three bus1=pole.3.4 phases=1 kv=0.23 kw=4 pf=1 vminpu=0.5 vmaxpu=1.5
New PVSystem.roof bus1=home.2.4 phases=1 kv=0.23 pmpp=50 kva=50 kvarmax=0 kvarmaxabs=0 vminpu=0.5 vmaxpu=1.5
Set VoltageBases=[0.4]
CalcVoltageBases
"""
# One corner is grounded, so no phase is anywhere near 1 p.u. to ground.
CORNER_GROUNDED = """Clear
New Circuit.mine basekv=33 pu=1.02 bus1=grid
New Transformer.t buses=[grid yard] conns=[delta delta] kvs=[33 3.3] kvas=[3000 3000] xhl=5
New Reactor.corner phases=1 bus1=yard.2 r=0.5 x=0
New Line.a bus1=yard bus2=pit r1=0.5 x1=0.2 r0=0.9 x0=0.9 c1=0 c0=0
New Load.hoist bus1=pit.1.2 phases=1 conn=delta kv=3.3 kw=100 vminpu=0.5 vmaxpu=1.5
New PVSystem.roof bus1=pit conn=delta kv=3.3 pmpp=2000 kva=2000 kvarmax=0 kvarmaxabs=0 vminpu=0.5 vmaxpu=1.5
Set VoltageBases=[33 3.3]
CalcVoltageBases
"""


def across(dss, bus, pairs, kv):
    dss.Circuit.SetActiveBus(bus)
    volts = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.Voltages()).view(complex), strict=True))
    return [abs(volts[a] - volts[b]) / (1000 * kv) for a, b in pairs]


@pytest.mark.parametrize("options", [{}, {"areas": 2}])
@pytest.mark.parametrize(
    ("script", "bus", "pairs", "kv"),
    [
        (FOUR_WIRES, "home", [(1, 4), (2, 4), (3, 4)], 0.4 / sqrt(3)),
        (CORNER_GROUNDED, "pit", [(1, 2), (2, 3), (3, 1)], 3.3),
    ],
    ids=["to the neutral", "between phases"],
)
def test_solar_is_granted_up_to_the_limit_that_a_customer_sees(judge, tmp_path, script, bus, pairs, kv, options):
    (path := tmp_path / "c.dss").write_text(script)
    result = solve(feeder := load_feeder(path), objective="der", **options)
    assert result.status == "converged", result.message
    dss = judge(script + setpoints_dss(feeder, result))
    seen, rows = across(dss, bus, pairs, kv), [row for row in result.buses if row["bus"] == bus]
    assert max(seen) == pytest.approx(1.05, abs=1e-5)
    assert [row["service_pu"] for row in rows[:3]] == pytest.approx(seen, abs=1e-6)
    assert [row["vm_pu"] for row in rows] == pytest.approx(dss.Bus.puVmagAngle()[::2], abs=1e-6)


def test_the_voltage_objective_says_that_it_is_to_ground(tmp_path):
    (path := tmp_path / "c.dss").write_text(FOUR_WIRES)
    assert any("not what customers see" in note for note in solve(path, objective="voltage", curtail=True).notes)


@pytest.mark.parametrize("plant", ["opendss", "own"])
@pytest.mark.slow
def test_a_closed_loop_holds_the_voltage_to_the_neutral(tmp_path, plant):
    (tmp_path / "c.dss").write_text(FOUR_WIRES)
    if plant == "own":
        assert host("convert", tmp_path / "c.dss", tmp_path / "c.yaml").returncode == 0
    (tmp_path / "day.csv").write_text("time,load,sun\n11:00,1,0.1\n12:00,0.5,1\n13:00,1,0.9\n")
    feeder = "c.dss" if plant == "opendss" else "c.yaml"
    (tmp_path / "s.yaml").write_text(f"format: 1\nfeeder: {feeder}\nprofile: day.csv\nobjective: der\n")
    host_json("follow", tmp_path / "s.yaml", "--out", tmp_path / "out")
    with (tmp_path / "out" / "steps.csv").open() as file:
        steps = list(csv.DictReader(file))
    assert float(steps[-1]["vm_max"]) == pytest.approx(1.05, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"areas": 2}])
def test_a_neutral_may_be_numbered_like_a_phase(judge, tmp_path, options):
    script = """Clear
New Circuit.lane basekv=0.4 bus1=kiosk mvasc3=100 mvasc1=100
New Line.a phases=2 bus1=kiosk.1.0 bus2=home.1.2 r1=0.2 x1=0.05 r0=0.22 x0=0.07 c1=0 c0=0
New Load.one bus1=home.1.2 phases=1 kv=0.23 kw=1 pf=1 vminpu=0.5 vmaxpu=2
New PVSystem.roof bus1=home.1.2 phases=1 kv=0.23 pmpp=40 kva=40 kvarmax=0 kvarmaxabs=0 vminpu=0.5 vmaxpu=2
Set VoltageBases=[0.4]
CalcVoltageBases
"""
    (path := tmp_path / "c.dss").write_text(script)
    result = solve(feeder := load_feeder(path), objective="der", **options)
    assert result.status == "converged", result.message
    seen = across(judge(script + setpoints_dss(feeder, result)), "home", [(1, 2)], 0.4 / sqrt(3))
    assert seen == pytest.approx([1.05], abs=1e-5)
    assert [row["service_pu"] for row in result.buses if row["bus"] == "home"] == [pytest.approx(seen[0]), None]


def test_the_high_leg_of_a_four_wire_delta_is_no_overvoltage(judge, tmp_path):
    script = """Clear
New Circuit.shop basekv=12.47 bus1=pole
New Transformer.light phases=1 windings=3 buses=(pole.1 shop.1.0 shop.0.2) kvs=(7.2 0.12 0.12) kvas=(50 50 50) xhl=2
New Transformer.power phases=1 buses=(pole.2 shop.2.3) kvs=(7.2 0.24) kvas=(25 25) xhl=2
New Load.motor bus1=shop conn=delta kv=0.24 kw=10
New Load.lamps bus1=shop.1 phases=1 kv=0.12 kw=3
Set VoltageBases=[12.47 0.208]
CalcVoltageBases
"""
    (path := tmp_path / "c.dss").write_text(script)
    result, dss = solve(path, objective="loss"), judge(script)
    assert result.status == "converged", result.message
    dss.Circuit.SetActiveBus("shop")
    one, two, high = dss.Bus.puVmagAngle()[::2]
    assert high > 1.7
    seen = [row["service_pu"] for row in result.buses if row["bus"] == "shop"]
    assert seen == [pytest.approx(one, abs=1e-5), pytest.approx(two, abs=1e-5), None]
    assert any("shop.3 is the high leg" in note for note in result["notes"])
