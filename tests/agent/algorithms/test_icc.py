"""The nested incremental-cost consensus, against hand calculations and the central solve."""

from dataclasses import replace

import pytest

from agent.algorithms import find_method
from agent.errors import InputError
from agent.grid.elements import Bus, Generator, Line
from agent.peer_check import checked
from agent.runtime.kernels import INTERPRETER
from agent.runtime.settings import Settings
from sim_host import Feeder, load_feeder, solve
from sim_host.cli.display import describe
from sim_host.execution.in_memory import run_in_process
from sim_host.execution.numba_backend import COMPILER
from sim_host.execution.placement import cut_feeder
from sim_host.report.run_page import summary
from sim_host.studies.comparison import compare
from sim_host.studies.ipopt import solve_central
from tests.support import INF, checked_result, column


def triangle():
    """3 MW of load, and no impedance. The incremental costs are 10 + 10 P, 12 + 20 P and 5 + 10 P, with P in MW."""
    units = (
        Generator("a", "1", 0, 5000, 0, 0, INF, 5.0, 10.0, vm_pu=1.0, source=True),
        Generator("b", "2", 0, 5000, 0, 0, INF, 10.0, 12.0),
        Generator("c", "3", 0, 1000, 0, 0, INF, 5.0, 5.0),
    )
    lines = tuple(Line(f"{a}-{b}", a, b, 11.0, 0.0, 0.0) for a, b in ("12", "23", "31"))
    return Feeder("triangle", (Bus("1", 11.0), Bus("2", 11.0, 1000), Bus("3", 11.0, 2000)), lines, units)


def ring():
    """A loop with a tap, a shift, shunts, parallel lines, and generators that hold a voltage and that do not."""
    buses = (
        Bus("1", 11.0, vm_min=1.02, vm_max=1.02),
        Bus("2", 11.0, 900, 300),
        Bus("3", 11.0, 1500, 500, 20, 200),
        Bus("4", 11.0, 700, 200),
    )
    lines = (
        Line("1-2", "1", "2", 11.0, 0.8, 3.0),
        Line("2-3", "2", "3", 11.0, 2.0, 5.0, 5.0, 80.0),
        Line("3-2", "3", "2", 11.0, 2.0, 6.0),
        Line("3-4", "3", "4", 11.0, 0.5, 2.5, tap=0.99, shift_deg=0.5),
        Line("4-1", "4", "1", 11.0, 1.5, 6.0),
    )
    units = (
        Generator("grid", "1", -INF, INF, -INF, INF, INF, 3.0, 20.0, vm_pu=1.02, source=True),
        Generator("gas", "3", 0, 1500, -100, 100, INF, 4.0, 18.0, vm_pu=1.01),
        Generator("oil", "3", 0, 1500, -3000, 3000, INF, 6.0, 22.0, vm_pu=1.01),
        Generator("sun", "4", 300, 300, -100, 100, q_kvar=50, solar=True),
    )
    return Feeder("ring", buses, lines, units)


def changed(feeder, table, name, **values):
    rows = tuple(row._replace(**values) if row.id == name else row for row in getattr(feeder, table))
    return replace(feeder, **{table: rows})


def icc(feeder, **options):
    return solve(feeder, algorithm="icc", compiled=False, **options)


def low_voltage():
    return changed(ring(), "buses", "4", vm_min=1.02)


def test_a_plain_dispatch_has_equal_incremental_costs():
    """With c at its 1 MW, (price - 10) / 10 + (price - 12) / 20 = 2, so the price is 24."""
    result = icc(triangle())
    assert result.status == "converged", result.message
    assert column(result, "price") == pytest.approx([24] * 3, rel=1e-4)
    assert [unit["p_kw"] for unit in result.generators] == pytest.approx([1400, 600, 1000], rel=1e-4)


def test_with_losses_it_keeps_one_price_and_the_set_points_and_comes_near_the_optimum():
    result = icc(ring())
    assert result.status == "converged", result.message
    grid, gas, oil, sun = result.generators
    costs = [20 + 6e-3 * grid["p_kw"], 18 + 8e-3 * gas["p_kw"], 22 + 12e-3 * oil["p_kw"]]
    assert costs + column(result, "price") == pytest.approx([costs[1]] * 7, rel=1e-5)
    assert (column(result)[2], sun["q_kvar"]) == pytest.approx((1.01, 50))
    assert 0 < result.value / solve_central(ring(), "cost").value - 1 < 2e-3


@pytest.mark.parametrize("limit", [{"vm_min": 1.02}, {"vm_max": 1.01}])
def test_the_nearest_generator_brings_a_voltage_to_its_limit(limit):
    result = icc(changed(ring(), "buses", "4", **limit))
    assert result.status == "converged", result.message
    assert column(result)[3] == pytest.approx(*limit.values(), abs=1e-4)


def test_an_overload_is_named_and_its_cost_is_shown_as_not_valid():
    result = icc(changed(ring(), "lines", "1-2", max_kva=500))
    assert (result.status, result.value) == ("not_converged", None)
    assert "line 1-2 carries" in result.message
    cost = f"{icc(ring()).value:.8g}"
    assert f"cost  {cost} per hour (not valid" in describe(result)
    assert f"not valid; its set-points give {cost}" in summary({"icc": result}).caption


@pytest.mark.parametrize(
    ("feeder", "options", "words"),
    [
        (changed(triangle(), "buses", "2", p_kw=2e4), {}, "still below demand"),
        (ring(), {"max_iterations": 100}, "after 100 rounds"),
        (changed(ring(), "buses", "2", q_kvar=1e7), {}, "diverged"),
    ],
)
def test_a_run_with_no_answer_says_why(feeder, options, words):
    result = icc(feeder, **options)
    assert result.status == "not_converged" and words in result.message, result.message


@pytest.mark.parametrize(
    ("feeder", "options", "words"),
    [
        (changed(ring(), "generators", "oil", cost_per_mw2h=0), {}, "generator oil has no positive quadratic cost"),
        (ring(), {"curtail": True}, "generator sun has no positive quadratic cost"),
        (changed(ring(), "lines", "1-2", r_ohm=0, x_ohm=0), {}, "line 1-2 has no impedance"),
        (changed(triangle(), "buses", "2", q_kvar=1), {}, "the vars or the shunt at bus 2"),
        (ring(), {"objective": "loss"}, "icc has no loss objective"),
    ],
)
def test_what_it_cannot_model_is_refused(feeder, options, words):
    with pytest.raises(InputError, match=words):
        icc(feeder, **options)


def run(feeder, labels, backend=INTERPRETER, method=None):
    areas = cut_feeder(feeder, dict(zip((bus.id for bus in feeder.buses), labels, strict=False)))
    return run_in_process(areas, method or find_method("icc"), Settings("icc"), backend)


@pytest.mark.parametrize("feeder", [triangle, low_voltage])
@pytest.mark.parametrize("backend", [INTERPRETER, pytest.param(COMPILER, marks=pytest.mark.slow)])
def test_any_cut_gives_the_same_bits(feeder, backend):
    def answer(*how):
        result = checked_result(feeder(), Settings("icc"), run(feeder(), *how))
        return result.status, result.buses, result.generators, result.history

    assert answer("abcd", backend) == answer("aabb", backend) == answer("")


@pytest.mark.parametrize("feeder", [triangle, ring])
def test_the_agents_own_check_passes_its_flows(feeder):
    answers = run(feeder(), "abcd", method=checked(find_method("icc")))
    assert {(outcome.status, outcome.message) for outcome in answers.outcomes} == {("converged", "")}


def test_compare_counts_every_link_and_skips_it_on_a_radial_feeder():
    (row,) = compare(ring(), "cost", ["icc"], lambda _: None).methods
    assert (row["links"], row["messages"]) == (4, run(ring(), "abcd").messages)
    radial = replace(triangle(), lines=triangle().lines[:2])
    skipped = {row["algorithm"]: row["message"] for row in compare(radial, "cost", [], lambda _: None).skipped}
    assert "slow on radial feeders" in skipped["icc"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gap", "breach"), [("case30", -0.0009, "line 6-8 carries 107"), ("case118", 0.012, "q_m")]
)
def test_transmission_cases_come_near_the_optimum_but_break_a_limit(name, gap, breach):
    feeder = load_feeder(name)
    result = solve(feeder, algorithm="icc", compiled=True)
    assert "the agents stopped, but" in result.message and breach in result.message
    assert result.check["value"] / solve_central(feeder, "cost").value - 1 == pytest.approx(gap, abs=1e-4)
