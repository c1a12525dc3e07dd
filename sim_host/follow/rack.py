"""A testbed as the plant: its own Pis, whose devices lead to a real grid or to an outside simulator."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from pathlib import Path

from agent.devices.schema import device_problems
from agent.errors import InputError
from agent.formats.document import Section
from agent.grid.conditions import AS_FILED, Readings
from agent.grid.elements import Generator, voltage_places
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.suitability import partition_for
from sim_host.execution.transport import Job, Purpose
from sim_host.execution.udp.daemons import Daemons
from sim_host.execution.udp.lan import Lan
from sim_host.feeders import Feeder, load_feeder_beside
from sim_host.follow.day import OUTSIDE, DayHead, PlantState, Step, UnitState
from sim_host.follow.scenario import USUAL, Scenario, ScenarioFile
from sim_host.follow.units import available_kw
from sim_host.results.solution import Solution
from sim_host.testbed.file import load_testbed

SIMULATED = ("plant", "events", "fallback", "failed_periods", "helics")  # the keys that a testbed has no use for


class RackPlant:
    """A step in each of the testbed's periods. All that is known of the plant is what its meters show."""

    def __init__(
        self, testbed: Testbed, scenario: Scenario, lan: Lan, steps: int | None, purpose: Purpose = Purpose.CONTROL
    ) -> None:
        self._scenario, self._clock, self._driven = scenario, lan.clock, testbed.driven
        feeder, self._purpose = scenario.feeder, purpose
        self._testbed = replace(testbed, feeder=feeder, pis=tuple(pi for pi in testbed.pis if pi.buses))
        measures = testbed.feedback if scenario.settings.feedback and testbed.feedback else {"feedback": False}
        settings, period_s = replace(scenario.settings, **measures), testbed.control.period_s
        self.head = DayHead(scenario.name, feeder.name, feeder, OUTSIDE, settings, period_s, steps, self._driven)
        self.daemons = Daemons(lan, stands_in=scenario.stand_in)
        self.partition = partition_for(feeder, settings) if any(bus.area for bus in feeder.buses) else {}
        self._due = -float("inf")

    def connected(self) -> contextlib.nullcontext[Testbed]:
        return contextlib.nullcontext(self._testbed)

    async def advance(self, number: int) -> None:
        await self._clock.sleep(max(self._due - self._clock.now(), 0.0))
        self._due = max(self._due, self._clock.now()) + self.head.step_s  # a late step is not made up for
        self._date, profile = self._clock.date(), self._scenario.profile
        forecast = profile.steps[profile.in_force(self._date)] if profile else AS_FILED
        self._now = forecast._replace(time=self._date.isoformat(timespec="seconds"))

    def pose(self) -> Job:
        """The profile serves for the buses that the host runs, or stands in for."""
        scenario = self._scenario
        horizon = scenario.ahead and scenario.ahead.at_time(self._date, self.head.step_s)
        forecast = self._now.in_figures(scenario.feeder) if scenario.profile else AS_FILED
        return Job(self.head.settings, horizon=horizon, readings=Readings(forecast), purpose=self._purpose)

    async def settle(self, solution: Solution) -> None:
        """The daemons have waited for their units, and feedback waits its own `settling_s`."""

    def apply(self, solution: Solution) -> Mapping[str, float]:
        """The host has no units or meters of its own."""
        return {}

    async def observe(self, solution: Solution) -> Step:
        """The voltages are the meters' latest. All else is what the agents solved for, and unknown if they failed."""
        feeder, readings = self._scenario.feeder, solution.answers.readings
        ignored = {meter.subject for meter in solution.ignored_meters}
        believed = readings.voltages.keys() - ignored if solution.offsets is not None else set()
        places = voltage_places(feeder.buses, feeder.generators)
        state = PlantState.of([(place, readings.voltages[place.id]) for place in places if place.id in believed])
        if solution.valid:
            flow = solution.points[0].check.flow
            state = state._replace(loss_kw=flow.loss_kw, source_kw=flow.source_kw)

        outputs = solution.outputs() if solution.valid else {}
        units = [
            self._unit_state(unit, outputs.get(unit.id), solution) for unit in feeder.generators if not unit.source
        ]
        stored = {
            unit.id: unit.battery.kwh * readings.charge[unit.id] if unit.id in readings.charge else None
            for unit in self._testbed.feeder.generators
            if unit.battery and self._scenario.ahead and unit.id in self._driven
        }
        return Step(self._now, solution, state, units, stored)

    def _unit_state(self, unit: Generator, power: complex | None, solution: Solution) -> UnitState:
        if power is None:
            return UnitState(unit.id, unit.bus, None, None, None, None, None)
        lost = any(unit.bus in pi.buses for pi in self._testbed.pis if pi.id in solution.answers.stood_in_for)
        sent = self._purpose is Purpose.CONTROL and self._testbed.control.write and unit.id in self._driven and not lost
        sun = self._now.updated(solution.answers.readings.conditions)._replace(held={})
        set_kw, set_kvar = (power.real, power.imag) if sent else (None, None)
        available = available_kw(unit, sun) if unit.solar else None
        return UnitState(unit.id, unit.bus, available, set_kw, set_kvar, power.real, power.imag)


def load_rack(testbed: Path, scenario: Path | None) -> tuple[Testbed, Scenario]:
    """The testbed file, and any scenario that changes its model and method."""
    bed = load_testbed(testbed)
    if bed.host is None:
        raise InputError(f"{testbed}: `follow` needs this machine's address as 'host'. Add it, and deploy again.")
    if not bed.driven:
        raise InputError(f"{testbed}: no device takes set-points, so there is no loop to close. Add one, and deploy.")
    bed, loaded = (bed, Scenario(testbed.stem, bed.feeder)) if scenario is None else _with_scenario(bed, scenario)
    for unit in loaded.feeder.generators:
        if unit.solar and not isfinite(min(unit.p_max_kw, unit.kva)):
            raise InputError(f"{loaded.feeder.name}: solar unit {unit.id!r} has no peak. Give it a p_max_kw.")
    return bed, loaded


def _with_scenario(bed: Testbed, path: Path) -> tuple[Testbed, Scenario]:
    file = ScenarioFile(path, USUAL.timeout, may_federate=False)
    root, horizon = file.root, file.horizon
    for key in filter(root.__contains__, SIMULATED):
        raise InputError(f"{root.place(key)}: {key!r} is for a simulated plant. Remove it, or leave out --testbed.")
    feeder_name, profile_name = root.text("feeder", ""), root.text("profile", "")
    edges = [(row.text("bus"), row) for row in root.sections("edge")]
    if horizon and ("forecast" in horizon or not profile_name):
        horizon.problem("on a testbed, the forecast is the scenario's 'profile'. Give it there.", "forecast")
    file.document.finish()

    scenario = file.load(load_feeder_beside(feeder_name, path) if feeder_name else bed.feeder, profile_name, daily=True)
    devices = [device for own in bed.devices.values() for device in own]
    charged = {device.generator for device in devices if "soc_percent" in device.quantities}
    for unit in scenario.feeder.generators:
        if horizon and unit.battery and unit.id in bed.driven - charged:
            mend = "Map 'soc_percent', or set `read_soc: true`, and deploy again"
            horizon.problem(f"no device reads the charge of battery {unit.id!r}. {mend}.")
    if feeder_name or edges:
        bed = replace(bed, pis=_dealt(bed, scenario.feeder, edges, root), schedule=None)
    file.document.finish()
    sunlit = {device.generator for device in devices if "available_kw" in device.quantities}
    scenario.warn_of_unsent_columns({bus for pi in bed.pis for bus in pi.buses}, sunlit, path)
    return bed, scenario


def _dealt(bed: Testbed, feeder: Feeder, edges: list[tuple[str, Section]], root: Section) -> tuple[Pi, ...]:
    """A Pi with devices is wired to its buses and keeps them. Other edge buses go to the other Pis, in order."""
    known = {bus.id for bus in feeder.buses}
    pis = {pi.id: pi for pi in bed.pis if pi.id in bed.devices or not edges}
    for pi in pis.values():
        buses = [bus for bus in feeder.buses if bus.id in pi.buses]
        units = [unit for unit in feeder.generators if unit.bus in pi.buses]
        problems = [f"it has no bus {bus!r}. Use the testbed's names." for bus in pi.buses if bus not in known]
        for problem in problems or device_problems(bed.devices.get(pi.id, ()), buses, units):
            root.problem(f"{feeder.name} does not suit {pi.title}: {problem}", "feeder")
    spare = [pi for pi in bed.pis if pi.id not in pis]
    for bus, row in edges:
        if bus not in known:
            row.problem(f"{feeder.name} has no bus {bus!r}. Correct the name.", "bus")
        elif any(bus in pi.buses for pi in pis.values()):
            continue
        elif not spare:
            row.problem(f"no Pi without devices is left for bus {bus!r}. List fewer buses.", "bus")
        else:
            pi = spare.pop(0)
            pis[pi.id] = pi._replace(buses=(bus,), first_bus=pi.id)
    return tuple(pis.values())
