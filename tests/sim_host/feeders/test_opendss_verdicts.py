"""Circuits in which something floats or is left unsaid. Each has an answer, and OpenDSS bears it out."""

import pytest

from sim_host import flow, load_feeder, solve
from sim_host.feeders.opendss import setpoints_dss
from tests.opendss_judge import judge_fixture  # noqa: F401

HEAD = "Clear\nNew Circuit.c basekv=11 pu=1.01 bus1=head\n"
BODY = """New Line.main bus1=head bus2=town r1=0.4 x1=0.5 r0=0.9 x0=1.5 length=3
New Load.mill bus1=town kv=11 kw=700 pf=0.9 conn=delta
New PVSystem.pv bus1=town kv=11 pmpp=200 kva=260 conn=delta
"""
BASES = "Set VoltageBases=[11 0.4]\nCalcVoltageBases\nSolve\n"
DELTA_YARD = (
    "New Transformer.t buses=[town yard] conns=[wye delta] kvs=[11 0.4] kvas=[400 400] xhl=4\n"
    "New Load.pump bus1=yard kv=0.4 conn=delta kw=60\n"
)
CIRCUITS = {
    "a spare conductor": HEAD
    + BODY
    + "New Line.spur phases=2 bus1=town.1.5 bus2=barn.1.5 r1=0.4 x1=0.5 r0=0.9 x0=1.5\n"
    + "New Load.barn bus1=barn.1 phases=1 kv=6.35 kw=30\n"
    + BASES,
    "a spare phase behind a switch": HEAD
    + BODY
    + "New Line.tap phases=1 bus1=town.1 bus2=pole.1 r1=0.4 x1=0.5 r0=0.4 x0=0.5\n"
    + "New Line.cutout phases=3 bus1=pole bus2=barn switch=yes\nNew Load.barn bus1=barn.1 phases=1 kv=6.35 kw=30\n"
    + BASES,
    "a source with no zero sequence": HEAD + "~ r1=0.1 x1=1 r0=1e12 x0=1e12\n" + BODY + BASES,
    "a wye solar unit on a delta": HEAD
    + BODY
    + DELTA_YARD
    + "New PVSystem.roof bus1=yard kv=0.4 pmpp=90 kva=90\n"
    + BASES,
    "a wye battery on a delta": HEAD + BODY + DELTA_YARD + "New Storage.s bus1=yard kv=0.4 kwrated=90 kw=50\n" + BASES,
    "no voltage bases": HEAD
    + BODY
    + "New Transformer.t buses=[town lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4\n"
    + "New Reactor.earth phases=1 bus1=lv.4 r=2 x=0\n"
    + "New Line.drop phases=2 bus1=lv.4.2 bus2=home.4.2 r1=0.03 x1=0.01 r0=0.03 x0=0.01\n"
    + "New Load.home bus1=home.2.4 phases=1 kv=0.23 kw=8\nSolve\n",
    "a fault study at the end": HEAD + BODY + BASES + "New Fault.f bus1=town phases=3\nSolve Mode=FaultStudy\n",
}


@pytest.mark.parametrize("script", CIRCUITS.values(), ids=CIRCUITS)
def test_its_optimum_replays_in_opendss(judge, tmp_path, script):
    (path := tmp_path / "c.dss").write_text(script)
    result = solve(feeder := load_feeder(path), objective="loss")
    assert result.status == "converged", result.message
    dss = judge(script + setpoints_dss(feeder, result))
    assert result["loss_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, abs=2e-3)
    assert result["source_kw"] == pytest.approx(-dss.Circuit.TotalPower()[0], abs=2e-2)
    assert result["loss_kw"] < flow(feeder)["loss_kw"]


def test_a_frequency_that_is_set_late_holds_for_the_whole_circuit(tmp_path):
    (early := tmp_path / "early.dss").write_text("Set DefaultBaseFrequency=50\n" + HEAD + BODY + BASES)
    (late := tmp_path / "late.dss").write_text(HEAD + "Set DefaultBaseFrequency=50\n" + BODY + BASES)
    (plain := tmp_path / "plain.dss").write_text(HEAD + BODY + BASES)
    result = flow(late)
    assert result["source_kvar"] == flow(early)["source_kvar"] != flow(plain)["source_kvar"]
    assert "DefaultBaseFrequency is set after New Circuit" in result["notes"][0]


def test_a_regulator_that_may_not_change_its_tap_keeps_it(tmp_path):
    regulated = (
        HEAD
        + "New Transformer.reg buses=[head out] kvs=[11 11] kvas=[5000 5000] xhl=0.1 taps=[1 0.9875]\n"
        + "New RegControl.reg transformer=reg winding=2 vreg=125 ptratio=52.9 maxtapchange=0\n"
        + BODY.replace("bus1=head", "bus1=out")
        + BASES
    )
    (path := tmp_path / "c.dss").write_text(regulated)
    result = solve(path, objective="loss", taps=True)
    assert result["loss_kw"] == pytest.approx(solve(path, objective="loss")["loss_kw"], rel=1e-6)
    assert any("transformer.reg" in note for note in result["notes"])


def test_a_master_may_be_named_txt(tmp_path):
    for name in ("Master.txt", "Master.dss"):
        (tmp_path / name).write_text(HEAD + BODY + BASES)
    assert flow(tmp_path / "Master.txt").buses == flow(tmp_path / "Master.dss").buses
