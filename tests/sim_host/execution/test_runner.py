"""One runner serves every transport, and the closed loop runs on the simulator as it does on a rack."""

import gc
import random
import weakref
from dataclasses import replace
from math import inf

import pytest

from agent.algorithms.common import radial
from agent.grid.conditions import Conditions, under
from agent.grid.layouts import Layouts
from agent.protocol.peer import Address
from agent.runtime.settings import Settings
from sim_host import load_feeder, plan
from sim_host.execution.events import Checked, StepEnded, Waiting
from sim_host.execution.in_memory import InMemory
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.devices import PowerFlowPlant
from sim_host.execution.simulation.simulator import Faults
from sim_host.execution.transport import Job
from sim_host.execution.udp.daemons import Daemons
from sim_host.feeders import load_profile
from sim_host.follow.loop import close_loop
from sim_host.follow.rack import RackPlant
from sim_host.follow.record import Record
from sim_host.follow.scenario import USUAL, Lookahead, Scenario
from sim_host.model.conditions import with_horizon
from sim_host.powerflow import power_flow
from sim_host.powerflow.network import Network
from sim_host.powerflow.newton import MOST_EQUATIONS
from sim_host.studies.ipopt import solve_central
from tests.support import ROOT

SMALL = load_feeder(ROOT / "configs/small-feeder.yaml")


def rack(feeder, *buses):
    return Testbed(feeder, Address("host", 1), tuple(Pi((bus,), Address(bus, 1)) for bus in buses), bytes(32))


def test_a_jobs_conditions_reach_the_daemons_too(simulate):
    conditions = Conditions(load=0.7, loads={"farm": (300, 50)}, prices={"diesel": 20}, source_vm={"substation": 1.01})
    testbed, events = rack(SMALL, "farm", "village"), []
    simulator = simulate(testbed)

    async def two_jobs():
        async with Runner(testbed, Settings(), Daemons(simulator), publish=events.append) as runner:
            return [await runner.run(Job(Settings(), conditions)), await runner.run(Job(Settings()))]

    changed, filed = simulator.drive(two_jobs())
    assert changed.value == pytest.approx(solve_central(under(SMALL, conditions), "cost").value, rel=1e-6)
    assert filed.value == pytest.approx(solve_central(SMALL, "cost").value, rel=1e-6)
    assert events[0] == Waiting(["bus farm", "bus village"])
    assert [event.solution for event in events if isinstance(event, Checked)] == [changed, filed]


def test_leaving_a_runner_frees_its_layouts(monkeypatch):
    made, lay_out, build = [], radial._lay_out, Network.__init__
    monkeypatch.setattr(radial, "_lay_out", lambda area: made.append(weakref.ref(tree := lay_out(area))) or tree)
    monkeypatch.setattr(Network, "__init__", lambda *given: made.append(weakref.ref(given[0])) or build(*given))
    runner = Runner(SMALL, Settings(), InMemory(compiled=False, lasting=True))
    assert runner.once().valid
    gc.collect()
    assert [layout() for layout in made] == [None, None]


def test_many_flows_of_several_islands_keep_few_factorisations():
    def renamed(row, island, *keys):
        return row._replace(**{key: f"{getattr(row, key)}{island}" for key in ("id", *keys)})

    feeder = replace(
        SMALL,
        buses=tuple(renamed(bus, n) for n in range(5) for bus in SMALL.buses),
        lines=tuple(renamed(line, n, "from_bus", "to_bus") for n in range(5) for line in SMALL.lines),
        generators=tuple(renamed(unit, n, "bus") for n in range(5) for unit in SMALL.generators if unit.source),
    )
    dice, layouts = random.Random(0), Layouts()
    for _ in range(20):
        now = under(feeder, Conditions(load_factors={bus.id: 2 ** dice.uniform(-6, 0) for bus in feeder.buses}))
        assert power_flow(now, layouts=layouts).vm_pu == pytest.approx(power_flow(now).vm_pu, abs=1e-10)
    assert len(layouts.of_lines(Network, feeder).equations) == MOST_EQUATIONS


def follow_on(simulate, testbed, scenario, plant, steps, faults=Faults()):  # noqa: B008
    simulator, events = simulate(testbed, faults, 0, plant), []
    loop = RackPlant(testbed, scenario, simulator, steps)
    simulator.drive(close_loop(loop, record := Record(loop.head), events.append))
    assert [event.number for event in events if isinstance(event, StepEnded)] == list(range(1, steps + 1))
    return record.finish()


def test_the_closed_loop_holds_a_plant_that_differs_through_a_lossy_network(simulate):
    big = {"p_max_kw": 4000, "kva": 4000, "q_min_kvar": 0, "q_max_kvar": 0}
    units = tuple(unit._replace(**big) if unit.id == "solar" else unit for unit in SMALL.generators)
    model = replace(SMALL, generators=units, lines=tuple(line._replace(max_kva=inf) for line in SMALL.lines))
    true = replace(model, lines=tuple(l._replace(r_ohm=1.3 * l.r_ohm, x_ohm=1.3 * l.x_ohm) for l in model.lines))
    highest = {}
    for feedback in (False, True):
        plant = PowerFlowPlant(true)
        testbed = plant.wired_to(rack(model, "farm", "village"), 60, meters=True)
        testbed = replace(testbed, feedback={"feedback": feedback, "settling_s": 1.0})
        day = follow_on(simulate, testbed, Scenario("day", model), plant, 3, Faults(loss=0.1, until=inf))
        assert (day.status, day.steps[0]["runs"]) == ("converged", 3 if feedback else 1)
        highest[feedback] = max(plant.voltages().values())
    assert highest[False] > 1.055
    assert highest[True] == pytest.approx(1.05, abs=5e-4)


def test_a_rolling_horizon_moves_the_plants_battery_as_the_whole_plan_would(simulate, tmp_path):
    battery = "{id: store, bus: 5, kw: 100, kwh: 200, start_kwh: 100, efficiency: 0.9}"
    (tmp_path / "f.yaml").write_text(f"format: 1\nbase: case22\nbatteries: [{battery}]")
    (tmp_path / "day.csv").write_text("time,load,price\n0:00,1,20\n1:00,1,90\n2:00,1,70\n3:00,1,25\n")
    feeder = load_feeder(tmp_path / "f.yaml")
    profile, plant = load_profile(tmp_path / "day.csv", feeder), PowerFlowPlant(feeder)
    ahead = Lookahead(profile, 4)
    scenario = Scenario("day", with_horizon(feeder, ahead.at_step(0), ""), USUAL, profile, ahead)
    day = follow_on(simulate, plant.wired_to(rack(feeder, "5"), 3600), scenario, plant, 4)
    planned = [step["batteries"][0] for step in plan(feeder, tmp_path / "day.csv").steps]
    assert [write.power.real for write in plant.writes[:4]] == pytest.approx([row["p_kw"] for row in planned], abs=1.5)
    read_kwh = [step["generators"][0]["kwh"] for step in day.steps]
    assert read_kwh[1] == pytest.approx(100 + 0.9 * 100, abs=0.1)  # it charges in full while the price is 20
