"""Voltage unbalance, as a figure and as a limit, against OpenDSS's own sequence voltages."""

import pytest

from sim_host import InputError, flow, plan, solve
from tests.opendss_judge import judge_fixture  # noqa: F401
from tests.reports import report

CIRCUIT = """Clear
New Circuit.skewed bus1=sub basekv=0.4 r1=0.001 x1=0.004 r0=0.001 x0=0.004
New Line.main bus1=sub bus2=end r1=0.15 x1=0.05 r0=0.4 x0=0.2 c1=0 c0=0
New Load.workshop bus1=end.1 phases=1 kv=0.23 kw=5 kvar=1 vminpu=0.5 vmaxpu=1.5
New Generator.roof bus1=end.2 phases=1 kv=0.23 kw={kw} kvar=0 maxkvar=0 minkvar=0 vminpu=0.5 vmaxpu=1.5
Set VoltageBases=[0.4]
CalcVoltageBases
"""
OVERLAY = "format: 1\nbase: skewed.dss\nvm_max: 1.2\ngenerators: [{id: generator.roof, p_min_kw: 0, p_max_kw: 30}]\n"


@pytest.fixture
def feeder(tmp_path):
    (tmp_path / "skewed.dss").write_text(CIRCUIT.format(kw=30))
    (tmp_path / "skewed.yaml").write_text(OVERLAY)
    return tmp_path / "skewed.yaml"


@pytest.fixture
def in_opendss(judge):
    def unbalance(kw):
        dss = judge(CIRCUIT.format(kw=kw))
        dss.Circuit.SetActiveBus("end")
        _, positive, negative = dss.Bus.SeqVoltages()
        return negative / positive

    return unbalance


def test_a_flow_and_its_report_give_it(feeder, in_opendss, tmp_path):
    result = flow(feeder, out=tmp_path / "out")
    assert result.unbalance == pytest.approx(in_opendss(30), rel=1e-6)
    assert f"{in_opendss(30):.2%}" in report(tmp_path / "out")


@pytest.mark.parametrize("options", [{}, pytest.param({"edge": "end"}, marks=pytest.mark.slow)], ids=str)
def test_the_limit_holds_a_unit_back_and_has_a_price(feeder, in_opendss, options):
    result = solve(feeder, objective="der", max_unbalance=0.02, **options)
    assert (result.unbalance, in_opendss(result.value)) == pytest.approx((0.02, 0.02), abs=1e-6)
    (limit,) = (row for row in result.binding if row["kind"] == "unbalance")
    slope = 0.01 / (in_opendss(result.value + 0.01) - in_opendss(result.value))
    assert (limit["id"], limit["price"]) == ("end", pytest.approx(slope, rel=1e-2))


def test_it_holds_in_each_period_of_a_plan(feeder, in_opendss, tmp_path):
    (tmp_path / "day.csv").write_text("time,load\n1:00,1\n2:00,2\n")
    steps = plan(feeder, tmp_path / "day.csv", objective="der", max_unbalance=0.02).steps
    assert [step["unbalance"] for step in steps] == pytest.approx([0.02, 0.02], abs=1e-6)
    assert in_opendss(steps[0]["generators"][-1]["p_kw"]) == pytest.approx(0.02, abs=1e-6)


def test_a_limit_that_cannot_be_met_is_named(feeder):
    result = solve(feeder, objective="der", max_unbalance=0.001)
    assert (result.status, "voltage unbalance at bus end cannot be met" in result.message) == ("infeasible", True)


def test_a_balanced_feeder_has_no_such_figure_and_takes_no_such_limit():
    assert solve("case22").get("unbalance") is None
    with pytest.raises(InputError, match="needs buses with three phases"):
        solve("case22", max_unbalance=0.02)


def test_a_files_limit_that_can_have_no_effect_is_named(tmp_path):
    (tmp_path / "feeder.yaml").write_text("format: 1\nbase: case22\nbuses: [{id: 5, max_unbalance: 0.02}]\n")
    assert any("max_unbalance has no effect at bus 5" in note for note in solve(tmp_path / "feeder.yaml").notes)


def test_a_method_that_cannot_hold_it_is_refused(feeder):
    with pytest.raises(InputError, match="unbalance"):
        solve(feeder, objective="loss", algorithm="enapp", max_unbalance=0.02)
