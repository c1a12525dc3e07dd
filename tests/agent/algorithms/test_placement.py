"""Where a bus runs never changes the answer."""

import random

import pytest

from agent.algorithms import find_method
from agent.runtime.kernels import INTERPRETER
from agent.runtime.settings import Settings
from sim_host.execution.in_memory import run_in_process
from sim_host.execution.numba_backend import COMPILER
from sim_host.execution.placement import cut_feeder
from tests.support import checked_result, random_feeder, seeds


def answer(feeder, algorithm, labels, backend=INTERPRETER):
    settings = Settings(algorithm, max_iterations=400)
    answers = run_in_process(cut_feeder(feeder, labels), find_method(algorithm), settings, backend)
    result = checked_result(feeder, settings, answers)
    assert result.buses
    return result.status, result.iterations, result.buses, result.generators


@pytest.mark.parametrize("algorithm", ["pds", "admm", "newton"])
@pytest.mark.parametrize("seed", seeds(2, 4))
def test_any_cut_gives_the_same_bits(algorithm, seed):
    feeder, dice = random_feeder(seed, 20), random.Random(seed)
    whole = answer(feeder, algorithm, {})
    assert answer(feeder, algorithm, {bus.id: dice.randrange(3) for bus in feeder.buses}) == whole
    assert answer(feeder, algorithm, {bus.id: bus.id for bus in feeder.buses}) == whole
    assert answer(feeder, algorithm, {bus.id: dice.randrange(2) for bus in feeder.buses}, COMPILER) == whole


def test_an_area_holds_nothing_of_other_buses():
    feeder = random_feeder(3)
    for area in cut_feeder(feeder, {bus.id: bus.id for bus in feeder.buses}):
        (bus,) = area.buses
        assert all(bus.id in (line.from_bus, line.to_bus) for line in area.lines)
        assert all(unit.bus == bus.id for unit in area.generators)
