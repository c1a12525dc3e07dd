"""The real protocol and methods on a virtual network. `SEEDS=10000 pytest -m slow` runs a longer sweep."""

import os
import random
from collections import Counter
from dataclasses import replace

import pytest

from agent.protocol.area_agent import Agent
from agent.protocol.exchange import Exchange
from agent.protocol.peer import Address
from agent.runtime.settings import Schedule, Settings
from sim_host import load_feeder
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.simulator import Faults
from sim_host.execution.simulation.trials import run_trial
from sim_host.execution.udp.daemons import Daemons
from sim_host.studies.ipopt import solve_central
from tests.support import ROOT, host_json, random_feeder, random_mesh

CHOICES = [
    Settings("newton"),
    Settings("newton"),
    Settings("pds", max_iterations=25),
    Settings("admm", max_iterations=15),
]
SMALL = load_feeder(ROOT / "configs/small-feeder.yaml")


def trial(seed):
    return run_trial(random_feeder(seed % 50, 8), CHOICES, seed)


def sweep(seeds):
    trials = [trial(seed) for seed in seeds]
    assert [(t.seed, t.problem, t.description) for t in trials if t.problem] == []
    return sum((t.happened for t in trials), Counter())


@pytest.mark.parametrize("first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (100, 200))])
def test_no_wrong_answer_and_every_run_finishes(first):
    happened = sweep(range(first, first + 100))
    assert all(
        happened[fault] > 20 for fault in ("loss", "duplication", "corruption", "straggling", "partition", "restart")
    )


@pytest.mark.slow
def test_more_seeds():
    print(sweep(range(int(os.environ.get("SEEDS", "1000")))))


@pytest.mark.parametrize("count", [20, pytest.param(1000, marks=pytest.mark.slow)])
def test_meshed_grids(count):
    trials = [run_trial(random_mesh(seed % 50, 6), [Settings("newton")], seed) for seed in range(count)]
    assert [(t.seed, t.problem, t.description) for t in trials if t.problem] == []


def test_a_seed_replays_exactly():
    assert trial(7) == trial(7)
    assert trial(7).trace != trial(57).trace


def test_it_catches_a_receiver_that_takes_data_out_of_order(monkeypatch):
    take = Exchange._take
    monkeypatch.setattr(Exchange, "_take", lambda self, p, now: take(self, p._replace(seq=min(p.seq, self._have)), now))
    assert any(trial(seed).problem for seed in range(30))


@pytest.mark.slow
def test_it_catches_a_sender_that_forgets_its_last_packet(monkeypatch):
    finish = Exchange.finish
    monkeypatch.setattr(Exchange, "finish", lambda self: (finish(self), _forget(self)))
    assert any(trial(seed).happened["gave up"] or trial(seed).problem for seed in range(30))


def _forget(exchange):
    while exchange._acked < exchange._sent:
        exchange._queue.popleft()
        exchange._acked += 1


def bed(groups, **options):
    pis = tuple(Pi(group, Address(f"pi{n}", 1)) for n, group in enumerate(groups))
    return Testbed(SMALL, options.pop("host", Address("host", 1)), pis, b"secret", **options)


def test_a_partition_that_heals_is_waited_out_and_one_that_lasts_names_the_link(simulate):
    line = SMALL.lines[1]
    testbed = bed([(line.from_bus,), (line.to_bus,)])
    for length, status in ((12.0, "converged"), (1e9, "unreachable")):
        simulator = simulate(testbed)
        simulator.cut(Address("pi0", 1), Address("pi1", 1), 0.05, 0.05 + length)
        outcome = Runner(testbed, Settings(), Daemons(simulator)).once()
        assert outcome.status == status
    assert "link" in outcome.message
    assert line.from_bus in outcome.message
    assert line.to_bus in outcome.message


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 20))])
def test_without_a_host_every_daemon_ends_up_with_its_set_point(seed, simulate):
    testbed = bed([(bus.id,) for bus in SMALL.buses], host=None, schedule=Schedule(20.0, Settings()))
    simulator = simulate(testbed, replace(Faults.drawn(random.Random(seed)), restarts=3, delay=0.002), seed)
    simulator.run(simulator.faults.until + 60)
    kept = {
        name: complex(*power)
        for daemon in simulator.daemons.values()
        for name, power in daemon.core.status_link.setpoints.items()
    }
    best = dict(zip((unit.id for unit in SMALL.generators), solve_central(SMALL, "cost").generation, strict=True))
    assert kept == pytest.approx(best, abs=1e-2)


@pytest.mark.parametrize("victim", range(1, 6))
def test_without_a_host_a_run_starts_again_by_itself(victim, monkeypatch, simulate):
    testbed = bed([(bus.id,) for bus in SMALL.buses], host=None, schedule=Schedule(1000.0, Settings(pace_ms=200)))

    def finishes():
        simulator = simulate(testbed)
        simulator.restart(Address(f"pi{victim}", 1), 1.0, 2.0)
        simulator.run(30)
        runs = [agent.run for daemon in simulator.daemons.values() for agent in daemon.core.endpoint.agents.values()]
        return all(run and run.outcome.status == "converged" for run in runs)

    assert finishes()
    monkeypatch.setattr(Agent, "on_new_session", lambda *_: None)
    assert not finishes()


def test_the_command():
    result = host_json("simulate", ROOT / "configs/small-feeder.yaml", "--trials", "5")
    assert (result["trials"], result["failures"]) == (5, [])
