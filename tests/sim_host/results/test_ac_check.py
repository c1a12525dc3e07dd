"""The AC check must catch answers that only look right."""

from dataclasses import replace
from math import inf, radians, sin

import pytest

from agent.grid.elements import LIMIT_KINDS, Bus, Generator, Line
from sim_host import Feeder
from sim_host.model.overrides import with_overrides
from sim_host.results.ac_check import check_answer
from sim_host.studies.ipopt import solve_central
from tests.support import SOURCE, with_generators

FEEDER = with_generators()


@pytest.fixture(scope="module")
def best():
    return solve_central(FEEDER, "cost")


def problems(feeder, best, vm=None, power=None):
    vm, power = best.vm_pu if vm is None else vm, best.generation if power is None else power
    return " ".join(problem.message for problem in check_answer(feeder, "cost", vm.tolist(), power.tolist()).problems)


def test_ipopts_answer_passes_with_ipopts_value(best):
    check = check_answer(FEEDER, "cost", best.vm_pu.tolist(), best.generation.tolist())
    assert check.problems == []
    assert check.value == pytest.approx(best.value, rel=1e-9)


def test_a_wrong_voltage_is_named(best):
    vm = best.vm_pu.copy()
    vm[6] += 2e-4
    assert "bus 7 is at" in problems(FEEDER, best, vm=vm)


@pytest.mark.parametrize(("error", "unit"), [(5, "kW"), (5j, "kvar")])
def test_a_source_that_gives_something_else(best, error, unit):
    power = best.generation.copy()
    power[0] += error
    said = problems(FEEDER, best, power=power)
    assert "source at bus 1" in said and f"{unit}, not the agents'" in said


def test_voltage_limits(best):
    assert "below its voltage limit" in problems(with_overrides(FEEDER, None, (1.095, 1.1)), best)
    assert "above its voltage limit" in problems(with_overrides(FEEDER, None, (0.9, 1.09)), best)


@pytest.mark.parametrize("kind", LIMIT_KINDS)
@pytest.mark.parametrize("number", [0, 20])  # the largest flow, and one of a twentieth of it
def test_a_line_limit_is_held_to_its_own_size(best, kind, number):
    def limited(max_kva):
        lines = list(FEEDER.lines)
        lines[number] = lines[number]._replace(max_kva=max_kva, limit_kind=kind)
        return replace(FEEDER, lines=tuple(lines))

    kva = check_answer(limited(1.0), "cost", best.vm_pu.tolist(), best.generation.tolist()).flow.line_kva[number]
    assert problems(limited(kva / 1.00005), best) == ""
    assert f"line {FEEDER.lines[number].id} carries 100.03%" in problems(limited(kva / 1.0003), best)


@pytest.mark.parametrize("key", ["p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "kva"])
@pytest.mark.parametrize("unit", ["source", "small"])
def test_each_limit_of_a_unit_is_held_to_its_own_size(best, unit, key):
    """The small one gives 5 W on a feeder of 900 kVA."""
    units, power = [*FEEDER.generators, Generator("tiny", "9", -1, 1, -1, 1)], [*best.generation, 0.004 + 0.003j]
    number = 0 if unit == "source" else -1
    value = {"p": power[number].real, "q": power[number].imag, "k": abs(power[number])}[key[0]]

    def said(excess):
        units[number] = units[number]._replace(**{key: value * (1 + excess if "min" in key else 1 - excess)})
        return " ".join(
            problem.message
            for problem in check_answer(replace(FEEDER, generators=tuple(units)), "cost", best.vm_pu, power).problems
        )

    assert said(1e-5) == ""
    assert f"beyond its {key}" in said(2e-3) and units[number].id in said(2e-3)


def test_a_small_feeder_gets_no_slack_from_a_large_one_in_the_same_file():
    buses = (Bus("1", 11, 1e6, vm_min=1, vm_max=1), Bus("b", 0.4, 5, vm_min=1, vm_max=1))
    sources = (SOURCE._replace(vm_pu=1), SOURCE._replace(id="small", bus="b", vm_pu=1, p_max_kw=4.9))
    ((_, _, problem, _),) = check_answer(Feeder("two", buses, (), sources), "cost", [1, 1], [1e6, 5]).problems
    assert "source small" in problem


def link(unit, **line):
    """Two buses at 1 p.u., joined by a reactance that carries 1,000 kW times the sine of its angle."""
    buses = Bus("1", 1.0, vm_min=1, vm_max=1), Bus("2", 1.0, 500, vm_min=1, vm_max=1)
    source = Generator("grid", "1", -inf, inf, -inf, inf, cost_per_mwh=10, vm_pu=1.0, source=True)
    return Feeder("link", buses, (Line("a", "1", "2", 1.0, 0.0, 1.0, **line),), (source, unit))


def checked(feeder, best):
    return check_answer(feeder, "cost", best.vm_pu, best.generation, best.va_deg)


LOCAL = Generator("local", "2", 0, 500, -500, 500, cost_per_mwh=50)


@pytest.mark.parametrize("shift", [0, 175])
def test_angle_limit(shift):
    feeder = link(LOCAL, shift_deg=shift, angle_max_deg=shift + 10)
    best, sent = solve_central(feeder, "cost"), sin(radians(10))
    check = checked(feeder, best)
    assert (check.problems, check.reached) == ([], [("line", "a", "angle_max_deg", shift + 10, "degree", None)])
    assert check.value == pytest.approx(10 * sent + 50 * (0.5 - sent))
    ((_, _, problem, _),) = checked(link(LOCAL, shift_deg=shift, angle_max_deg=shift + 9.99), best).problems
    assert "above its angle limit" in problem


def test_piecewise_and_reactive_costs():
    points = {"p_cost_points": ((0, 1), (200, 2), (300, 9)), "q_cost_points": ((-9, 0.009), (0, 0), (9, 0.009))}
    feeder = link(LOCAL._replace(cost_per_mwh=0, cost_per_mvarh=2, cost_per_mvar2h=4, **points))
    best, mvar = solve_central(feeder, "cost"), 1 - (1 - 0.3**2) ** 0.5
    assert best.value == pytest.approx(2 + 10 * 0.3 + 3 * mvar + 4 * mvar**2)
    assert checked(feeder, best).value == pytest.approx(best.value)


def test_constant_power_factor():
    feeder = link(LOCAL._replace(kvar_per_kw=0.25))
    best = solve_central(feeder, "cost")
    mw = best.generation[1].real / 1e3
    assert 0.25 * mw == pytest.approx(1 - (1 - (0.5 - mw) ** 2) ** 0.5)
    assert checked(feeder, best).problems == []
    assert "kvar_per_kw of 0.26" in checked(link(LOCAL._replace(kvar_per_kw=0.26)), best).problems[0].message


def test_a_small_angle_limit_is_held_as_closely_as_any_other():
    best = solve_central(link(LOCAL, angle_max_deg=0.5), "cost")
    assert checked(link(LOCAL, angle_max_deg=0.5), best).problems == []
    (problem,) = checked(link(LOCAL, angle_max_deg=0.499), best).problems
    assert (problem.kind, problem.subject) == ("angle", "a")
