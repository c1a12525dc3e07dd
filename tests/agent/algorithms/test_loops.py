"""newton on balanced grids with loops, further sources and the rest of MATPOWER's problem, with IPOPT as the judge."""

import random
from collections import defaultdict
from dataclasses import replace

import pytest

from agent.algorithms.newton import NEWTON
from agent.grid.elements import OBJECTIVES, Bus, Generator, Line
from agent.runtime.in_process import InProcessTransport
from agent.runtime.method import Outcome, Task
from agent.runtime.settings import Settings
from sim_host import Feeder, InputError, load_feeder, solve
from sim_host.execution.placement import cut_feeder
from sim_host.results.solution import Answers
from sim_host.studies.ipopt import solve_central
from tests.support import SOURCE, checked_result, column, random_mesh, with_generators


def ring(**tie):
    feeder = with_generators()
    ties = (Line("tie", "8", "22", 11.0, 1.0, 0.5)._replace(**tie), Line("other", "12", "3", 11.0, 0.8, 0.4))
    return replace(feeder, lines=(*feeder.lines, *ties))


def with_unit(feeder, unit):
    return replace(feeder, generators=(*feeder.generators, unit))


@pytest.mark.parametrize("seeds", [range(16), pytest.param(range(16, 160), marks=pytest.mark.slow)], ids=str)
def test_random_meshes_reach_ipopts_optimum_however_they_are_cut(seeds):
    for seed in seeds:
        feeder, objective = random_mesh(seed, 15), OBJECTIVES[seed % 4]
        result = solve(feeder, objective=objective, areas=(None, 2, "all")[seed % 3])
        assert result.status == "converged", (seed, result.message)
        if objective != "der":  # which has local optima
            assert result.value == pytest.approx(solve_central(feeder, objective).value, rel=1e-6, abs=1e-6), seed


@pytest.mark.parametrize("seed", range(4))
def test_hosting_capacity_on_loops_does_not_run_away(seed):
    feeder = load_feeder("case69")
    pairs = ((11, 43, 0.5), (13, 21, 0.5), (15, 46, 1.0), (50, 59, 2.0), (27, 65, 1.0))
    ties = (Line(f"tie{a}", str(a), str(b), 12.66, ohm, ohm) for a, b, ohm in pairs)
    units = (Generator(f"pv{b.id}", b.id, 0, 1700, 0, 0) for b in random.Random(seed).sample(feeder.buses[1:], 10))
    root, *rest = feeder.buses
    feeder = replace(
        feeder,
        buses=(root._replace(vm_min=1.03, vm_max=1.03), *(bus._replace(vm_max=1.05) for bus in rest)),
        lines=(*feeder.lines, *ties),
        generators=(feeder.generators[0]._replace(vm_pu=1.03), *units),
    )
    result = solve(feeder, objective="der")
    assert result.value >= (1 - 2e-4) * solve_central(feeder, "der").value
    assert result.iterations <= 25


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_ring_has_ipopts_answer_and_prices(objective):
    feeder = ring(max_kva=150)
    result, best = solve(feeder, objective=objective), solve_central(feeder, objective)
    assert (result.value, result.iterations <= 25) == (pytest.approx(best.value, rel=1e-6), True)
    if objective == "cost":
        assert column(result, "price") == pytest.approx(best.price, rel=1e-4)


@pytest.mark.parametrize(("key", "limit", "step"), [("max_kva", 150, 0.01), ("angle_min_deg", -0.01, -1e-5)])
def test_the_price_of_a_ties_limit_is_what_easing_it_gains(key, limit, step):
    (row,) = (row for row in solve(ring(**{key: limit})).binding if row["id"] == "tie")
    tight, eased = (solve_central(ring(**{key: at}), "cost").value for at in (limit - step, limit + step))
    assert (row["limit"], row["price"]) == (key, pytest.approx((tight - eased) / abs(2 * step), rel=1e-2))


def test_a_loop_of_ideal_switches_is_one_bus():
    buses = (Bus("1", 11.0, vm_min=1.03, vm_max=1.03), *(Bus(name, 11.0, 300.0, 100.0) for name in "abc"))
    feed = Line("feed", "1", "a", 11.0, 2.0, 3.0)
    switches = (Line(a + b, a, b, 11.0, 0.0, 0.0) for a, b in ("ab", "bc", "ca"))
    merged = Feeder("merged", (buses[0], Bus("a", 11.0, 900.0, 300.0)), (feed,), (SOURCE,))
    result = solve(Feeder("switches", buses, (feed, *switches), (SOURCE,)), areas="all")
    assert result.value == pytest.approx(solve_central(merged, "cost").value, rel=1e-7)


@pytest.mark.parametrize(
    ("unit", "words"),
    [
        (Generator("g", "9", 0, 200, p_cost_points=((0, 0), (50, 0.5), (200, 6))), "piecewise-linear cost"),
        (Generator("g", "9", 0, 0, -200, 200, cost_per_mvar2h=5.0), "cost of reactive power"),
        (Generator("g", "9", -90, 0, -45, 0, cost_per_mwh=30.0, kvar_per_kw=0.5), "constant power factor"),
        (SOURCE._replace(id="g", bus="22", vm_pu=1.0), "second source"),
    ],
)
def test_a_feature_is_solved_by_newton_and_refused_by_name_by_the_rest(unit, words):
    feeder = with_unit(with_generators(), unit)
    assert solve(feeder, areas=4).value == pytest.approx(solve_central(feeder, "cost").value, rel=1e-6)
    for algorithm in ("pds", "consensus"):
        with pytest.raises(InputError, match=f"{algorithm} has no {words}"):
            solve(feeder, algorithm=algorithm)


@pytest.mark.parametrize("areas", [None, "all"])
def test_what_cannot_be_met_is_named(areas):
    assert "the voltage limit at bus" in solve(ring(), voltage_limits=(1.099, 1.1), areas=areas).message
    assert "the angle limit of line tie cannot be met" in solve(ring(angle_min_deg=2), areas=areas).message
    heavy = tuple(bus._replace(p_kw=100 * bus.p_kw) for bus in ring().buses)
    result = solve(replace(ring(), buses=heavy), areas=areas, unlimited_source=True)
    assert (result.status, "beyond what the feeder can carry" in result.message) == ("infeasible", True)


def test_a_feeder_whose_own_set_points_are_valid_is_never_called_infeasible():
    feeder = ring()
    result = checked_result(feeder, Settings(), Answers(cut_feeder(feeder, {}), [Outcome("infeasible")], 0.0))
    assert (result.status, "own set-points meet every limit" in result.message) == ("not_converged", True)


def test_a_warm_start_is_shorter():
    memories, counts, settings = defaultdict(dict), [], Settings(warm=True)
    for share in (1.0, 1.02, 1.04):
        now = replace(ring(), buses=tuple(bus._replace(p_kw=share * bus.p_kw) for bus in ring().buses))
        areas = cut_feeder(now, {"8": "a", "13": "b"})
        transport = InProcessTransport([Task(NEWTON, area, settings, memory=memories[area.name]) for area in areas])
        list(transport.run())
        result = checked_result(now, settings, Answers(areas, transport.outcomes(), 0.0))
        assert result.value == pytest.approx(solve_central(now, "cost").value, rel=1e-6)
        counts.append(result.iterations)
    assert counts[-1] < 0.7 * counts[0]


def test_daemons_on_both_ends_of_a_tie_give_the_same_answer():
    feeder = with_unit(ring(max_kva=150), SOURCE._replace(id="other", bus="18", vm_pu=1.093))
    alone, spread = solve(feeder), solve(feeder, edge="8,18,22")
    assert (spread.iterations, spread.value) == (alone.iterations, pytest.approx(alone.value, rel=1e-9))
    assert [row["price"] for row in spread.binding] == pytest.approx([row["price"] for row in alone.binding], rel=1e-4)


def test_a_placement_that_cuts_too_many_loops_is_refused_at_once():
    rim = [str(k) for k in range(2, 72)]
    spokes = [Line(f"s{bus}", "hub", bus, 11.0, 1.0, 1.0) for bus in rim]
    feeds = [Line(f"f{bus}", "1", bus, 11.0, 1.0, 1.0) for bus in rim]
    buses = tuple(Bus(name, 11.0, 10.0) for name in ("1", "hub", *rim))
    with pytest.raises(InputError, match=r"cuts 69 loops.* 276 unknowns.* Move the Pi at bus hub"):
        solve(Feeder("wheel", buses, (*feeds, *spokes), (SOURCE,)), edge="hub")


def test_a_transmission_case_reaches_matpowers_optimum():
    assert solve(load_feeder("case118")).value == pytest.approx(129660.69, rel=1e-6)  # MATPOWER 8's runopf
