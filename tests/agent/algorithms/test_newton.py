"""newton against IPOPT, which has another model and shares no code with it."""

import math
import random
from collections import defaultdict
from dataclasses import replace

import pytest

from agent.algorithms.newton import NEWTON
from agent.grid.conditions import Conditions, under
from agent.grid.elements import OBJECTIVES, Bus, Generator, Line
from agent.runtime.in_process import InProcessTransport
from agent.runtime.method import Task
from agent.runtime.settings import Settings
from sim_host import Feeder, load_feeder, solve
from sim_host.execution.placement import cut_feeder
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.model.overrides import with_overrides
from sim_host.results.solution import Answers
from sim_host.studies.ipopt import solve_central
from tests.support import SOURCE, checked_result, column, random_feeder, with_generators


def assert_optimal(feeder, objective):
    result, best = solve(feeder, objective=objective), solve_central(feeder, objective)
    assert result.status == "converged", (feeder.name, result.message)
    assert result.check["voltage_error_pu"] < 1e-6
    if best.solved and objective != "der":
        assert result.value == pytest.approx(best.value, rel=1e-6, abs=1e-7), feeder.name
    return result, best


def near(feeder, result):
    """The feeder with every generator held close to where the result puts it."""
    units = []
    for unit, at in zip(feeder.as_run(Settings(objective=result.objective)).generators, result.generators, strict=True):
        if not unit.source:
            reach, p, q = 0.01 * max(abs(value) for value in unit[2:6]), at["p_kw"], at["q_kvar"]
            p_range = max(unit.p_min_kw, p - reach), min(unit.p_max_kw, p + reach)
            q_range = max(unit.q_min_kvar, q - reach), min(unit.q_max_kvar, q + reach)
            unit = Generator(unit.id, unit.bus, *sorted(p_range), *sorted(q_range), *unit[6:])._replace(solar=False)
        units.append(unit)
    return replace(feeder, generators=tuple(units))


def check_random_feeders(objective, seeds):
    judged = 0
    for seed in seeds:
        feeder = random_feeder(seed)
        result, best = assert_optimal(feeder, objective)
        if objective == "der" and result.value < best.value - 1e-6 * abs(best.value):
            best = solve_central(near(feeder, result), objective)  # not convex, so ours must be a local optimum
            assert not best.solved or result.value >= best.value - 1e-5 * abs(best.value), seed
        assert result.iterations <= (120 if objective == "der" else 25), seed
        judged += best.solved
    assert judged >= 0.9 * len(seeds)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_random_feeders(objective):
    check_random_feeders(objective, range(50))


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_many_random_feeders(objective):
    check_random_feeders(objective, range(50, 500))


@pytest.mark.parametrize("limited", [False, True])
def test_voltages_and_prices(limited):
    result, best = assert_optimal(with_generators("case69", 5, limited), "cost")
    assert result.iterations <= 15
    assert column(result) == pytest.approx(best.vm_pu, abs=1e-7)
    assert column(result, "price") == pytest.approx(best.price, rel=1e-6)


def test_the_units_of_cost_and_power_do_not_matter():
    feeder = with_generators()
    usual = solve(feeder)
    dear = [
        u._replace(cost_per_mwh=1e6 * u.cost_per_mwh, cost_per_mw2h=1e6 * u.cost_per_mw2h) for u in feeder.generators
    ]
    small = Feeder(  # a thousandth of the power, on lines of a thousand times the impedance
        "small",
        tuple(bus._replace(p_kw=bus.p_kw / 1e3, q_kvar=bus.q_kvar / 1e3) for bus in feeder.buses),
        tuple(line._replace(r_ohm=1e3 * line.r_ohm, x_ohm=1e3 * line.x_ohm) for line in feeder.lines),
        tuple(Generator(*u[:2], *(x / 1e3 for x in u[2:7]), 1e3 * u.cost_per_mw2h, *u[8:]) for u in feeder.generators),
    )
    for other, factor in ((replace(feeder, generators=tuple(dear)), 1e6), (small, 1e-3)):
        result = solve(other)
        assert (result.iterations, result.value) == (usual.iterations, pytest.approx(factor * usual.value, rel=1e-11))


def two_buses(*lines, load=1000.0, units=(), vm=(0.5, 1.1)):
    buses = (Bus("1", 10, vm_min=1.03, vm_max=1.03), Bus("2", 10, load, 0.3 * load, vm_min=vm[0], vm_max=vm[1]))
    return Feeder("two", buses, lines or (Line("a", "1", "2", 10, 2, 3),), (SOURCE, *units))


@pytest.mark.parametrize(
    "feeder",
    [
        two_buses(Line("a", "1", "2", 10, 2, 3, tap=0.98), Line("b", "2", "1", 10, 1, 4, tap=0.97)),
        two_buses(Line("a", "1", "2", 10, 0, 0), Line("b", "1", "2", 10, 1, 4)),
        two_buses(load=0, units=[Generator("g", "2", 0, 500, -100, 100, cost_per_mwh=5)]),
        two_buses(units=[Generator("g", "2", 0, 500, -2000, 2000, cost_per_mwh=30)], vm=(1.02, 1.02)),
        two_buses(units=[Generator("g", "1", 0, 500, -100, 100, cost_per_mwh=5)]),
        two_buses(load=7900),
    ],
    ids=["unequal taps", "a shorted line", "no load", "a fixed voltage", "a unit at the source", "near collapse"],
)
def test_odd_feeders(feeder):
    result, best = assert_optimal(feeder, "cost")
    assert best.solved
    assert column(result) == pytest.approx(best.vm_pu, abs=1e-6)


def test_a_lone_bus():
    feeder = Feeder("one", (Bus("1", 10, 500, vm_min=1.03, vm_max=1.03),), (), (SOURCE,))
    assert solve(feeder).value == pytest.approx(0.04 * 0.25 + 20 * 0.5)


def test_a_voltage_out_of_reach_is_named_with_the_best_that_it_can_be():
    # With 1 MW at unity power factor on 10 ohms at 10 kV: V = (1.03 + sqrt(1.03^2 - 0.4)) / 2.
    feeder = two_buses(Line("a", "1", "2", 10, 10, 0), load=1500, units=[Generator("g", "2", 0, 500, 450, 450)])
    best = (1.03 + math.sqrt(1.03**2 - 0.4)) / 2
    for margin in (0.05, 1e-5):
        result = solve(with_overrides(feeder, None, (best + margin, 1.1)))
        assert (result.status, result.value) == ("infeasible", None)
        assert f"bus 2 cannot be met: at best it reaches {best:.5f}" in result.message
        assert result.iterations < 60
    assert solve(with_overrides(feeder, None, (best - 1e-6, 1.1))).status == "converged"


def test_a_line_limit_that_cannot_be_met():
    result = solve(two_buses(Line("a", "1", "2", 10, 0, 0, max_kva=math.hypot(1000, 300) / 1.03 / 2)))
    assert result.status == "infeasible"
    assert "line a cannot be met: at best it carries 200.00%" in result.message


def test_every_kind_of_broken_limit_is_named_and_the_options_mend_them():
    result = solve("case10ba", edge="1,10")
    assert result.status == "infeasible"
    assert "bus 10 cannot be met: at best it reaches 0.83750" in result.message  # MATPOWER's power flow
    assert "source gen1 at bus 1" in result.message
    assert solve("case10ba", voltage_limits=(0.8, 1.1), unlimited_source=True).status == "converged"
    assert solve("matpower:case85", source_voltage=1.05).status == "converged"


def test_too_much_load_is_told_apart():
    # On a pure resistance the most that can be carried is V^2 / 4r = 2.65 MW, less with vars.
    result = solve(two_buses(Line("a", "1", "2", 10, 10, 0), load=8000))
    assert result.status == "infeasible"
    assert "beyond what the feeder can carry" in result.message
    assert "25% of the load but not 50%" in result.message


@pytest.mark.slow
def test_infeasible_exactly_when_ipopt_finds_no_answer():
    for seed in range(40):
        feeder, factor = random_feeder(seed, 20), random.Random(seed).choice([1.2, 2, 4, 50])
        feeder = replace(feeder, buses=tuple(bus._replace(p_kw=factor * bus.p_kw) for bus in feeder.buses))
        result = solve(feeder)
        assert result.status == ("converged" if solve_central(feeder, "cost").solved else "infeasible"), seed
        assert result.status == "converged" or result.message


@pytest.mark.slow
def test_a_large_infeasible_feeder_ends_quickly():
    result = solve(with_pv(study_feeder(), 0.3), objective="loss", voltage_limits=(0.99, 1.05))
    assert (result.status, result.iterations < 80) == ("infeasible", True)


@pytest.mark.parametrize("seed", [5, 17, 26, 44, 63, 78])
def test_a_slow_start_avoids_the_poorer_local_optima(seed):
    result, best = assert_optimal(random_feeder(seed), "der")
    assert result.value >= best.value * (1 - 1e-6)


def test_hosting_capacity():
    feeder = with_overrides(with_pv(load_feeder("case69"), 0.5, 10), 1.03, (0.95, 1.05))
    feeder = replace(
        feeder, generators=tuple(u if u.source else u._replace(q_min_kvar=0, q_max_kvar=0) for u in feeder.generators)
    )
    result, best = assert_optimal(feeder, "der")
    assert result.value == pytest.approx(solve_central(near(feeder, result), "der").value, rel=1e-6)
    assert result.value == pytest.approx(best.value, rel=1e-4)  # a neighbouring local optimum
    assert max(column(result)) == pytest.approx(1.05, abs=1e-7)


def test_a_warm_start_is_shorter_wherever_the_buses_run_and_survives_a_lost_memory():
    feeder = with_overrides(with_pv(load_feeder("case69"), 0.4, 3), 1.04, (0.93, 1.05))

    def day(labels, warm, forget_at=None):
        memories, results = defaultdict(dict), []
        for step, sun in enumerate([0.0, 0.1, 0.6, 0.63, 0.66, 0.69]):
            loads = {bus.id: (bus.p_kw * (0.6 - step / 50), bus.q_kvar / 2) for bus in feeder.buses}
            now = under(
                feeder,
                Conditions(loads=loads, available={u.id: sun * u.p_max_kw for u in feeder.generators if u.solar}),
            )
            settings, areas = Settings(curtail=True, warm=warm), cut_feeder(now, labels)
            if step == forget_at:
                memories[areas[-1].name].clear()
            transport = InProcessTransport([Task(NEWTON, area, settings, memory=memories[area.name]) for area in areas])
            list(transport.run())
            results.append(checked_result(now, settings, Answers(areas, transport.outcomes(), 0.0)))
            assert results[-1].value == pytest.approx(solve_central(now.as_run(settings), "cost").value, rel=1e-6)
        return [result.iterations for result in results], results[-1].buses

    cold, warm = day({}, False), day({}, True)
    assert sum(warm[0][-3:]) < 0.7 * sum(cold[0][-3:])
    assert day({"9": "a", "61": "b"}, True) == warm
    assert day({"9": "a", "61": "b"}, True, forget_at=4)[0][4] == cold[0][4]
