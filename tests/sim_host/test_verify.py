"""The AC check must catch answers that only look right."""

from dataclasses import replace

import pytest

from sim_host.central import solve_central
from sim_host.feeders.overrides import with_overrides
from sim_host.verify import check_answer
from tests.support import with_generators

FEEDER = with_generators()


@pytest.fixture(scope="module")
def best():
    return solve_central(FEEDER, "cost")


def problems(feeder, best, vm=None, power=None):
    vm, power = best.vm_pu if vm is None else vm, best.generation if power is None else power
    return " ".join(check_answer(feeder, "cost", vm.tolist(), power.tolist()).problems)


def test_ipopts_answer_passes_with_ipopts_value(best):
    check = check_answer(FEEDER, "cost", best.vm_pu.tolist(), best.generation.tolist())
    assert check.problems == []
    assert check.value == pytest.approx(best.value, rel=1e-9)


def test_a_wrong_voltage_is_named(best):
    vm = best.vm_pu.copy()
    vm[6] += 2e-4
    assert "bus 7 is at" in problems(FEEDER, best, vm=vm)


def test_a_source_that_gives_something_else(best):
    power = best.generation.copy()
    power[0] *= 1.01
    assert "source at bus 1" in problems(FEEDER, best, power=power)


def test_broken_limits_are_named(best):
    assert "below its voltage limit" in problems(with_overrides(FEEDER, None, (1.095, 1.1)), best)
    assert "above its voltage limit" in problems(with_overrides(FEEDER, None, (0.9, 1.09)), best)
    lines = (FEEDER.lines[0]._replace(max_kva=100.0), *FEEDER.lines[1:])
    assert "line 1-2 carries" in problems(replace(FEEDER, lines=lines), best)
    units = (*FEEDER.generators[:-1], FEEDER.generators[-1]._replace(kva=1.0))
    assert "generator dg3" in problems(replace(FEEDER, generators=units), best)
