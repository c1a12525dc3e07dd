"""The methods that work on the cone relaxation, against IPOPT on the exact model."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from agent.algorithms.admm.cone import ConePoint, nearest_in_cone
from agent.algorithms.common.generators import UnitRow, project
from sim_host import load_feeder, solve
from sim_host.model.overrides import with_overrides
from sim_host.studies.ipopt import solve_central
from tests.support import column, random_feeder, with_generators

METHODS = ["pds", "admm"]


def assert_optimal(feeder, algorithm, objective):
    result, best = solve(feeder, algorithm=algorithm, objective=objective), solve_central(feeder, objective)
    assert (result.status, best.solved) == ("converged", True), result.message
    assert result.value == pytest.approx(best.value, rel=1e-4)
    assert column(result) == pytest.approx(best.vm_pu, abs=1e-4)
    if objective == "cost":
        assert column(result, "price") == pytest.approx(best.price, rel=1e-2)
    return result


@pytest.mark.parametrize("algorithm", METHODS)
@pytest.mark.parametrize(
    ("name", "papers_rounds"), [("case22", 3098), ("case69", 2386), ("case85", 4842), ("case141", 2690)]
)
@pytest.mark.slow
def test_the_papers_feeders_take_fewer_rounds_than_in_the_paper(algorithm, name, papers_rounds):
    assert assert_optimal(load_feeder(name), algorithm, "cost").iterations < papers_rounds


@pytest.mark.parametrize("algorithm", METHODS)
@pytest.mark.parametrize("objective", ["cost", "loss"])
def test_generators(algorithm, objective):
    assert_optimal(with_generators(), algorithm, objective)


@pytest.mark.parametrize("algorithm", METHODS)
def test_a_line_limit_that_binds(algorithm):
    result = assert_optimal(with_generators(limit_first_line=True), algorithm, "cost")
    assert result.buses[1]["price"] > 1.02 * result.buses[0]["price"]


@pytest.mark.parametrize("algorithm", METHODS)
def test_a_voltage_limit_that_binds(algorithm):
    free = solve(with_generators(), algorithm=algorithm, source_voltage=1.0)
    floor = min(column(free)) + 0.002
    result = assert_optimal(with_overrides(with_generators(), 1.0, (floor, 1.1)), algorithm, "cost")
    assert min(column(result)) == pytest.approx(floor, abs=1e-5)


@pytest.mark.parametrize("algorithm", METHODS)
@pytest.mark.parametrize("seed", range(8))
def test_taps_shunts_circles_parallel_lines_and_several_sources(algorithm, seed):
    assert_optimal(random_feeder(seed, 15, plain=True), algorithm, "cost")


@pytest.mark.parametrize("algorithm", METHODS)
def test_the_papers_stopping_test_is_quick_and_fails_the_ac_check(algorithm):
    result = solve("case69", algorithm=algorithm, stop="paper")
    assert (result.status, result.value) == ("not_converged", None)
    assert result.iterations < 500
    assert "AC check" in result.message


@pytest.mark.parametrize("algorithm", METHODS)
def test_giving_up_points_to_newton(algorithm):
    result = solve("case22", algorithm=algorithm, voltage_limits=(1.09, 1.1), max_iterations=300)
    assert (result.status, result.iterations) == ("not_converged", 300)
    assert "newton" in result.message


def test_projection_on_box_and_circle_against_a_search_along_the_border():
    dice, angles = random.Random(0), np.linspace(0, 2 * math.pi, 20001)
    for _ in range(300):
        (p_min, p_max), (q_min, q_max) = (sorted(dice.uniform(-1.2, 1.2) for _ in "ab") for _ in "pq")
        if math.hypot(max(p_min, -p_max, 0), max(q_min, -q_max, 0)) > 0.99:
            continue
        unit, target = UnitRow(0, p_min, p_max, q_min, q_max, 1.0), complex(dice.uniform(-2, 2), dice.uniform(-2, 2))
        project(unit, target.real, target.imag)
        points = np.append(np.exp(1j * angles), target)
        points = np.clip(points.real, p_min, p_max) + 1j * np.clip(points.imag, q_min, q_max)
        points = points[np.abs(points) <= 1 + 1e-12]
        assert math.hypot(unit.p, unit.q) <= 1 + 1e-12
        assert p_min <= unit.p <= p_max
        assert q_min <= unit.q <= q_max
        assert abs(complex(unit.p, unit.q) - target) <= np.abs(points - target).min() + 1e-9


@pytest.mark.parametrize("algorithm", METHODS)
def test_a_relaxation_that_is_not_tight_is_inexact(algorithm):
    feeder = with_overrides(with_generators(), 1.05, (0.95, 1.05))
    units = [unit if unit.source else unit._replace(p_max_kw=10 * unit.p_max_kw) for unit in feeder.generators]
    result = solve(replace(feeder, generators=tuple(units)), algorithm=algorithm, objective="der")
    assert (result.status, result.value) == ("inexact", None)
    assert "newton" in result.message


def test_projection_on_the_cone_against_a_search_over_it():
    dice = random.Random(0)
    v, fraction = np.meshgrid(np.linspace(0.81, 1.21, 201), np.linspace(0, 1, 2001))
    for _ in range(150):
        point = dice.uniform(0, 2), dice.uniform(-2, 3), dice.uniform(0.6, 1.4)
        weights, l_max = tuple(10 ** dice.uniform(-3, 2) for _ in "slv"), dice.choice([0.2, 1.0, 9.0])
        found = nearest_in_cone(ConePoint(*point), ConePoint(*weights), 0.81, 1.21, l_max)
        assert found[0] ** 2 <= found[1] * found[2] + 1e-12
        assert (found[1] <= l_max, 0.81 <= found[2] <= 1.21) == (True, True)
        l = fraction * l_max
        tried = np.minimum(point[0], np.sqrt(l * v)), l, v
        ours, best = (sum(w * (a - b) ** 2 for w, a, b in zip(weights, x, point, strict=True)) for x in (found, tried))
        assert ours <= best.min() + 1e-12
