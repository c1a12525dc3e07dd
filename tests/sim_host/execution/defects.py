"""One seed picks a feeder, an error of its model, and units and meters that fail. The plant judges the control."""

import asyncio
import random
from functools import partial
from typing import NamedTuple, get_args

from agent.formats.document import dump
from agent.grid.conditions import Conditions, under
from agent.protocol.peer import Address
from agent.runtime.settings import Schedule, Settings
from sim_host import load_feeder
from sim_host.execution.placement import Pi, Testbed, place
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.devices import MeterDefect, PowerFlowPlant, UnitDefect
from sim_host.execution.simulation.simulator import ONLOOKER, Faults, Simulator
from sim_host.execution.transport import Job
from sim_host.execution.udp.daemons import Daemons
from sim_host.powerflow import power_flow
from sim_host.testbed.diagnosis import diagnose
from sim_host.testbed.inquiry import Inquiry
from sim_host.testbed.status import carry_out

PERIOD = 30.0  # virtual seconds
SETTLING_PERIODS = 3  # after the last disturbance
LIMIT = 1.05  # p.u.
TOLERANCE = 5e-4  # p.u.
UNMETERED = 0.01  # p.u.: the model's error from the next meter on, where a bus has no meter that works
SILENT = ("down", "hung")
UNWRITTEN = ("refusing", *SILENT)
STRANDED = ("deaf", *UNWRITTEN)


class Judgement(NamedTuple):
    problem: str
    description: str
    periods_over: float  # after the last disturbance, until the plant stayed within its limit, if it could
    excess: float  # p.u., at the end
    can_hold: bool


def drawn_feeders(dice, folder):
    """The model and the plant: a chain with two solar units and a pump, which in full sun is well over the limit."""
    order = dice.sample(["north", "south", "pump"], 3)
    units = {name: {"p_max_kw": dice.uniform(900, 1500), "kva": 1600, "solar": True} for name in ("north", "south")}
    units["pump"] = {"p_min_kw": -600, "p_max_kw": 0, "kva": 700, "cost_per_mwh": 55}
    loads, ohms = [dice.uniform(50, 200) for _ in order], [dice.uniform(2, 3.5) for _ in order]

    def feeder(name, factor, source_vm):
        fields = {
            "format": 1,
            "kv": 11,
            "sources": [{"bus": "0", "vm_pu": source_vm, "cost_per_mwh": 50}],
            "buses": [{"id": "0"}]
            + [{"id": str(n), "p_kw": kw, "vm_min": 0.9, "vm_max": LIMIT} for n, kw in enumerate(loads, 1)],
            "lines": [
                {"from": str(n), "to": str(n + 1), "r_ohm": factor * r, "x_ohm": factor * r / 4}
                for n, r in enumerate(ohms)
            ],
            "generators": [
                {"id": unit, "bus": str(n), "q_min_kvar": -300, "q_max_kvar": 300} | units[unit]
                for n, unit in enumerate(order, 1)
            ],
        }
        (folder / name).write_text(dump(fields))
        return load_feeder(folder / name)

    return feeder("model.yaml", 1.0, 1.02), feeder("plant.yaml", dice.uniform(0.8, 1.3), dice.uniform(1.01, 1.03))


def run_defects(seed, folder):
    dice = random.Random(f"defects {seed}")
    model, true = drawn_feeders(dice, folder)
    hosted, plant = dice.random() < 0.5, PowerFlowPlant(true)
    settings = Settings(curtail=True, feedback=True, settling_s=1.0, timeout=4.0)
    pis = tuple(Pi((bus.id,), Address(f"pi{bus.id}", 1)) for bus in model.buses[hosted:])
    host, schedule = (Address("host", 1), None) if hosted else (None, Schedule(PERIOD, settings))
    testbed = plant.wired_to(Testbed(model, host, pis, b"secret", schedule=schedule), PERIOD, True, read_back=True)

    # Up to two units and one meter fail, and the load steps, each at a time of its own.
    units = [unit for unit in true.generators if not unit.source]
    unit_defects = {unit.id: dice.choice(get_args(UnitDefect)) for unit in dice.sample(units, dice.randint(0, 2))}
    meter_defects = {unit.bus: dice.choice(get_args(MeterDefect)) for unit in dice.sample(units, dice.randint(0, 1))}
    load = dice.uniform(0.2, 1.5)
    changes = [
        *(partial(plant.unit_defects.__setitem__, *defect) for defect in unit_defects.items()),
        *(partial(plant.meter_defects.__setitem__, *defect) for defect in meter_defects.items()),
        partial(setattr, plant, "feeder", under(true, Conditions(load=load))),
    ]
    times = [dice.uniform(0, 2 * PERIOD) for _ in changes]
    faults = Faults(loss=dice.choice([0.0, 0.05]), delay=0.002, until=1e9, longest_outage=0.0)
    description = f"{'host' if hosted else 'schedule'}, {unit_defects}, meters {meter_defects}, load {load:.2f}"

    with Simulator(testbed, faults, seed, plant) as simulator:
        for when, change in zip(times, changes, strict=True):
            simulator.at(when, change)
        # The end of a silent unit's timer is a disturbance too, whether or not the unit then falls back.
        unheard = [when for when, defect in zip(times, unit_defects.values(), strict=False) if defect in UNWRITTEN]
        timers = [when + testbed.control.revert_s for when in unheard]
        judge = Judge(simulator, plant, max(times + timers))
        simulator.drive(judge.with_host(settings) if hosted else judge.watch())
    return Judgement(judge.problem, description, judge.periods_over, judge.excess(), judge.can_hold())


async def status_problems(simulator):
    placement = place(simulator.testbed)
    inquiry = Inquiry(placement, simulator.random, 3.0, simulator.now)
    await carry_out(inquiry, partial(simulator.attach, ONLOOKER))
    return [problem for pi in diagnose(placement, inquiry.respondents)["pis"] for problem in pi["problems"]]


class Judge:
    def __init__(self, simulator, plant, last_change):
        self.simulator, self.plant, self.last_change = simulator, plant, last_change
        self.problem, self.periods_over = "", 0.0

    async def with_host(self, settings):
        simulator = self.simulator

        async def control(runner):
            while True:
                due = simulator.now + PERIOD
                await runner.control(Job(settings))
                await simulator.clock.sleep(max(due - simulator.now, 0.0))

        async with Runner(simulator.testbed, settings, Daemons(simulator, compiled=False)) as runner:
            controlling = asyncio.create_task(control(runner))
            await self.watch()
            if not controlling.cancel():
                controlling.result()
            await asyncio.gather(controlling, return_exceptions=True)

    async def watch(self):
        """Every half second, from the last disturbance until two periods after the plant should have settled."""
        simulator, settled_at = self.simulator, self.last_change + SETTLING_PERIODS * PERIOD
        await simulator.clock.sleep(self.last_change + 1e-3)
        while simulator.now < settled_at + 2 * PERIOD and not self.problem:
            excess = self.excess()
            if excess > TOLERANCE + UNMETERED * self.is_unmetered() and self.can_hold() and not self.is_blind():
                self.periods_over = (simulator.now - self.last_change) / PERIOD
                if simulator.now > settled_at:
                    self.problem = f"the plant is {excess:.4f} p.u. over a limit that the working units could hold"
            elif excess > TOLERANCE and simulator.now > settled_at:
                if not await status_problems(simulator) and self.excess() > TOLERANCE:
                    self.problem = f"the plant is {excess:.4f} p.u. over its limit, and `status` finds no fault"
                await simulator.clock.sleep(PERIOD / 2)
            await simulator.clock.sleep(0.5)
        is_healthy = set(self.plant.unit_defects.values()) <= {"slow", "derated"} and not self.plant.meter_defects
        if is_healthy and not self.problem and (said := await status_problems(simulator)):
            self.problem = f"all is well, and `status` says: {said[0]}"

    def excess(self):
        return max(self.plant.voltages().values()) - LIMIT

    def is_unmetered(self):
        """Whether only buses with no working meter are over the limit."""
        plant = self.plant
        silent = {unit.bus for unit in plant.feeder.generators if plant.unit_defects.get(unit.id) in SILENT}
        return {bus for bus, vm in plant.voltages().items() if vm > LIMIT + TOLERANCE} <= {
            *silent,
            *plant.meter_defects,
        }

    def is_blind(self):
        """Whether a silent unit outlasts its own timer and no meter is left to show it. Then `status` must speak."""
        plant = self.plant
        working = [
            unit
            for unit in plant.feeder.generators
            if not unit.source and plant.unit_defects.get(unit.id) not in SILENT and unit.bus not in plant.meter_defects
        ]
        return "hung" in plant.unit_defects.values() and not working

    def can_hold(self):
        """With no solar power from the working units, and with all that they can draw."""
        plant, powers = self.plant, dict(self.plant.in_force)
        for unit in plant.feeder.generators:
            if not unit.source and plant.unit_defects.get(unit.id) not in STRANDED:
                share = 0.5 if plant.unit_defects.get(unit.id) == "derated" else 1.0
                powers[unit.id] = share * complex(min(unit.p_min_kw, 0.0), unit.q_min_kvar)
        return power_flow(plant.feeder, powers).vm_pu.max() < LIMIT - TOLERANCE
