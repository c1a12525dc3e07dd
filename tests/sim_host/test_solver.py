"""Many solves of one feeder give what single solves of the changed feeders give."""

import pickle
from dataclasses import replace

import pytest

from agent.algorithms.common import radial
from agent.grid.conditions import with_load
from sim_host import InputError, Solver, load_feeder, solve
from sim_host.feeders.synthetic import with_pv
from sim_host.powerflow.network import Network
from sim_host.studies.ipopt import solve_central
from tests.support import ROOT, column, random_feeder, random_mesh


def scaled(feeder, load):
    return replace(feeder, buses=tuple(with_load(bus, load) for bus in feeder.buses))


@pytest.mark.parametrize("areas", [None, 3])
def test_each_hour_is_ipopts_and_warm_starts_are_shorter(areas):
    feeder = load_feeder("case141-dg")
    warm, cold = (Solver(feeder, warm=warm, compiled=False, areas=areas) for warm in (True, False))
    for load in (1.0, 0.3, 0.32):
        result, best = warm.solve(load=load), solve_central(scaled(feeder, load), "cost")
        assert (result.value, column(result)) == (pytest.approx(best.value), pytest.approx(best.vm_pu, abs=1e-6))
    assert result.iterations < cold.solve(load=load).iterations


@pytest.mark.parametrize("make", [random_feeder, random_mesh, lambda _: load_feeder(ROOT / "tests/circuits/mixed.dss")])
def test_islands_loops_and_phases(make):
    for seed in range(8 if make in (random_feeder, random_mesh) else 1):
        options = {"objective": "loss", "voltage_limits": (0.8, 1.2), "unlimited_source": True, "compiled": False}
        solver = Solver(feeder := make(seed), **options)
        for load in (1.0, 0.98):
            alone, result = solve(scaled(feeder, load), **options), solver.solve(load=load)
            assert (result.status, result.value) == (alone.status, pytest.approx(alone.value, rel=1e-5, abs=1e-7)), seed


def test_single_buses_sun_and_price():
    feeder = with_pv(load_feeder("case22"), 0.2)
    unit, last = feeder.generators[1], feeder.buses[-1]
    result = Solver(feeder, compiled=False).solve(load={22: 3}, sun={unit.id: 0.5}, price=100)
    load = sum(bus.p_kw for bus in feeder.buses) + 2 * last.p_kw
    sun = sum(each.p_max_kw for each in feeder.generators[1:]) - unit.p_max_kw / 2
    assert result.source_kw == pytest.approx(load + result.loss_kw - sun)
    assert result.value == pytest.approx(0.1 * result.source_kw, rel=1e-3)  # the source has a small quadratic cost too


def test_the_feeder_is_laid_out_once_and_can_still_be_pickled(monkeypatch):
    loss_kw = solve(feeder := load_feeder("case22")).loss_kw
    made, lay_out, build = [], radial._lay_out, Network.__init__
    monkeypatch.setattr(radial, "_lay_out", lambda area: made.append("tree") or lay_out(area))
    monkeypatch.setattr(Network, "__init__", lambda *given: made.append("network") or build(*given))
    solver = Solver(feeder, compiled=False)
    assert solver.solve(load=0.5).loss_kw < solver.solve().loss_kw == pytest.approx(loss_kw)
    assert made == ["tree", "network"]
    assert pickle.loads(pickle.dumps(feeder)) == feeder


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"load": -1}, "factor of 0 or more"),
        ({"load": float("nan")}, "factor of 0 or more"),
        ({"load": [1, 2]}, "factor of 0 or more"),
        ({"load": {"222": 1}}, "'222', which is no bus"),
        ({"sun": {"pv": 1}}, "no solar unit"),
        ({"price": "20"}, "price per MWh"),
    ],
)
def test_bad_changes(changes, words):
    with pytest.raises(InputError, match=words):
        Solver("case22", compiled=False).solve(**changes)


def test_it_has_no_network_and_no_files():
    with pytest.raises(InputError, match="Leave out edge"):
        Solver("case22", edge="3")
