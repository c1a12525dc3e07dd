"""Pis that die and racks that are partitioned, on the simulator, with a host that stands in and with no host."""

import contextlib
import random
from collections import Counter
from dataclasses import replace
from functools import cache
from math import inf

import pytest

from agent.algorithms import newton
from agent.protocol.peer import Address
from agent.runtime.settings import Schedule, Settings
from sim_host import load_feeder
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.simulation.devices import PowerFlowPlant
from sim_host.execution.simulation.simulator import Faults, Simulator
from tests.sim_host.execution import outages
from tests.sim_host.execution.outages import PERIOD, TIMEOUT, run_outage
from tests.support import ROOT, random_feeder, random_mesh

SMALL = load_feeder(ROOT / "configs/small-feeder.yaml")


@cache
def feeder_of(number):
    return random_mesh(number, 4) if number % 25 == 9 else random_feeder(number, 4)


@pytest.fixture
def wrong_answers(monkeypatch):
    """While the faults last, a method now and then lies about a voltage. Nothing may be written from such a run."""
    watched, dice, optimise = [], random.Random(), newton.optimise

    class Watched(outages.Outage):
        def __init__(self, simulator, *more):
            super().__init__(simulator, *more)
            watched[:] = [self]
            dice.seed(simulator.faults.until)

    async def spoilt(model, settings):
        outcome, (outage,) = await optimise(model, settings), watched
        rack = outage.simulator
        # Where a source's voltage is free, moving all of its piece alike gives another right answer.
        at_source = model.links.parent is None
        alone = at_source and len(outcome.vm_pu) == 1 and not model.links.children
        if outcome.status == "converged" and rack.now < rack.faults.until and dice.random() < 0.2 and not alone:
            outcome.vm_pu[-1] += -0.002 if at_source else 0.002
            agents = (agent for carrier in rack._carriers.values() for agent in carrier.endpoint.agents.values())
            outage.wrong_runs.update(agent.run.id for agent in agents if agent.memory is model.links.memory)
            rack.happened["wrong answer"] += 1
        return outcome

    monkeypatch.setattr(outages, "Outage", Watched)
    monkeypatch.setattr(newton, "optimise", spoilt)


def sweep(count):
    return [run_outage(feeder_of(seed // 2 % 50), Settings(warm=True), seed, seed % 2 == 1) for seed in range(count)]


@pytest.mark.parametrize("count", [20, pytest.param(1000, marks=pytest.mark.slow)])
def test_writes_are_checked_and_control_returns(count, wrong_answers):
    trials = sweep(count)
    happened = sum((t.happened for t in trials), Counter())
    print(happened)
    assert [(t.seed, t.problem, t.description) for t in trials if t.problem] == []
    assert all(happened[kind] for kind in ("partition", "wrong answer", "carried on", "host degraded"))


@pytest.mark.slow
def test_it_catches_a_check_that_passes_everything(wrong_answers, monkeypatch):
    monkeypatch.setattr("agent.peer_check.checked", lambda method: method)
    assert any("did not pass its check" in trial.problem for trial in sweep(40))


@pytest.fixture
def rack_of():
    """Makes a Pi for each bus, and no host. With a `plant` that differs, its inverters show their voltages."""

    def make(feeder, plant=None, **settings):
        pis = tuple(Pi((bus.id,), at(bus.id)) for bus in feeder.buses)
        schedule = Schedule(PERIOD, Settings(**{"carry_on": True, "timeout": TIMEOUT, "warm": True} | settings))
        true = PowerFlowPlant(plant or feeder)
        testbed = true.wired_to(Testbed(feeder, None, pis, b"secret", schedule=schedule), PERIOD, meters=bool(plant))
        rack = stack.enter_context(Simulator(testbed, Faults(), 0, true))
        rack.plant = true
        return rack

    with contextlib.ExitStack() as stack:
        yield make


def setpoints(rack):
    """The writes that were not the fallback."""
    return [write for write in rack.plant.writes if write.power]


def at(bus):
    return Address(bus, 1)


def last(rack, bus):
    return rack.daemons[at(bus)].core.status_link._last


def statuses(rack):
    return {address.host: last(rack, address.host).get("status") for address in rack.daemons}


def test_the_pieces_keep_the_optimum_and_a_pi_that_returns_rejoins(rack_of):
    rack = rack_of(SMALL)
    rack.restart(at("junction"), 5, 40)
    rack.run(5)
    whole = dict(rack.plant.in_force)
    rack.run(39)
    assert set(statuses(rack).values()) == {"degraded"}
    assert "junction-mill" in last(rack, "farm")["message"]
    assert {write.generator for write in setpoints(rack) if write.at > 25} == {"solar", "diesel"}
    assert all(rack.plant.in_force[name].real == pytest.approx(whole[name].real, abs=1) for name in whole)
    rack.run(59)
    assert set(statuses(rack).values()) == {"converged"}
    assert rack.plant.in_force == pytest.approx(whole, abs=0.1)


def test_without_carry_on_nothing_is_written(rack_of):
    rack = rack_of(SMALL, carry_on=False)
    rack.restart(at("farm"), 5, inf)
    rack.run(60)
    assert max(write.at for write in setpoints(rack)) < 5
    assert rack.plant.in_force == {"solar": 0, "diesel": 0}  # the dead Pi's by its timer, the other by its daemon


def test_a_link_that_works_one_way_is_lost_and_a_pi_alone_does_not_optimise(rack_of):
    rack = rack_of(SMALL)
    rack.cut(at("mill"), at("farm"), 5, inf)
    rack.run(39)
    assert statuses(rack) == dict.fromkeys(statuses(rack), "degraded") | {"farm": "unreachable"}
    assert "cut off" in last(rack, "farm")["message"]


def test_a_pi_that_has_had_no_run_does_not_guess(rack_of):
    rack = rack_of(SMALL)
    rack.restart(at("farm"), 0.0, inf)
    rack.run(39)
    assert setpoints(rack) == []
    assert "no checked run" in last(rack, "mill")["message"]


def test_the_others_go_on_around_a_pi_that_has_forgotten(rack_of):
    rack = rack_of(SMALL)
    rack.restart(at("mill"), 5, inf)
    rack.restart(at("junction"), 6, 1)
    rack.run(79)
    found = statuses(rack)
    assert [found[bus] for bus in ("substation", "junction", "village")] == ["degraded", "unreachable", "degraded"]


@pytest.mark.parametrize("victim", [bus.id for bus in SMALL.buses])
def test_a_loop(victim, rack_of):
    tie = SMALL.lines[2]._replace(id="tie", from_bus="village", to_bus="farm")
    rack = rack_of(replace(SMALL, lines=(*SMALL.lines, tie)))
    rack.restart(at(victim), 5, inf)
    rack.run(29)
    alone = {"school": "village", "mill": "farm"}.get(victim)
    assert all(status == "degraded" for bus, status in statuses(rack).items() if bus != alone)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "victim"), [*(("mixed", n) for n in (0, 1, 3, 5, 8, 9)), ("two_feeds", 0), ("two_feeds", 2)]
)
def test_three_phases(name, victim, rack_of):
    feeder = load_feeder(ROOT / f"tests/circuits/{name}.dss")
    rack = rack_of(feeder, objective="loss")
    rack.restart(at(feeder.buses[victim].id), 5, inf)
    rack.run(5)
    before = {name: each.core.endpoint.agents[name.host].run.outcome.vm_pu for name, each in rack.daemons.items()}
    rack.run(19)
    for address, daemon in rack.daemons.items():
        run = daemon.core.endpoint.agents[address.host].run
        if len(run.area.ports) > len(run.left):
            assert run.status == "degraded", run.outcome.message
            assert run.outcome.vm_pu == pytest.approx(before[address], abs=5e-3)


def test_a_piece_whose_answer_is_wrong_writes_nothing(monkeypatch, rack_of):
    rack = rack_of(SMALL)
    rack.restart(at("junction"), 5, inf)
    rack.run(5)
    optimise = newton.optimise

    async def wrong(model, settings):
        outcome = await optimise(model, settings)
        return replace(outcome, p_kw=[0.5 * kw for kw in outcome.p_kw])

    monkeypatch.setattr(newton, "optimise", wrong)
    rack.run(39)
    assert max(write.at for write in setpoints(rack)) < 5
    assert "own check" in last(rack, "farm")["message"]


@pytest.mark.parametrize("victim", [pytest.param(None, marks=pytest.mark.slow), "junction"])
def test_feedback_on_a_schedule_holds_the_limit_of_a_plant_that_differs(victim, rack_of):
    units = tuple(
        u._replace(p_max_kw=4000, kva=4000, q_min_kvar=0, q_max_kvar=0) if u.id == "solar" else u
        for u in SMALL.generators
    )
    model = replace(SMALL, generators=units, lines=tuple(line._replace(max_kva=inf) for line in SMALL.lines))
    plant = replace(model, lines=tuple(l._replace(r_ohm=1.3 * l.r_ohm, x_ohm=1.3 * l.x_ohm) for l in model.lines))
    highest = {}
    for feedback in (False, True):
        rack = rack_of(model, plant=plant, feedback=feedback, settling_s=1.0)
        if victim:
            rack.restart(at(victim), 0.9, inf)  # before anything has been measured
        rack.run(49)
        highest[feedback] = max(rack.plant.voltages().values())
    assert highest[False] > 1.055
    assert highest[True] == pytest.approx(1.05, abs=5e-4)
