"""A simulated plant, with real daemons on this machine that reach it through real Modbus servers."""

import contextlib
import random
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import replace
from math import ceil

from agent.devices.config import Control
from agent.devices.schema import LONGEST_TIMER
from agent.errors import InputError
from agent.grid.conditions import Readings
from agent.grid.elements import VoltagePlace, voltage_places
from sim_host.execution.placement import Testbed
from sim_host.execution.transport import Job
from sim_host.execution.udp.local_daemons import Loopback
from sim_host.follow.day import Alternatives, DayHead, PlantState, Step
from sim_host.follow.grid import Respond, open_grid, settle_on_curves, true_feeder
from sim_host.follow.scenario import Scenario
from sim_host.follow.staged import DEVICE_PATIENCE, PATIENCE, StagedPlant, edge_network, staged_head
from sim_host.follow.staging import Mishap, Staging
from sim_host.follow.units import ON_ITS_OWN, Setpoint, output
from sim_host.results.solution import Solution

SETTLING = 0.3  # seconds after a failed period, for fallbacks to be written and timers to run out
SKEW = 0.88  # of the true voltage; a low reading is the dangerous kind, as it invites more power
LONGEST_HANG = 1e9  # seconds; a hang is ended by its last step, not by the clock


@contextlib.contextmanager
def simulated_plant(
    staging: Staging, scenario: Scenario, steps: int | None, real_time: bool
) -> Iterator["SimulatedPlant"]:
    control = _control_for(staging, scenario, real_time)
    with open_grid(staging) as (kind, respond), edge_network(staging, scenario) as lan:
        head = staged_head(staging, scenario, kind, steps)
        yield SimulatedPlant(head, staging, scenario, respond, lan, control, real_time)


class SimulatedPlant(StagedPlant):
    """Unless it keeps to `real_time`, its steps follow at full speed, but wait for any timers that must run out."""

    def __init__(
        self,
        head: DayHead,
        staging: Staging,
        scenario: Scenario,
        respond: Respond,
        lan: Loopback,
        control: Control,
        real_time: bool,
    ) -> None:
        super().__init__(head, staging, scenario, lan, control)
        self._respond, self._clock, self._real_time = respond, lan.clock, real_time
        self._dice = random.Random(staging.seed)

        # What the host has ordered.
        self._ordered: Mapping[str, Setpoint] = {}  # of its own inverters
        self._source_vm: dict[str, float] = {}  # by bus, for the sources whose voltage the agents choose
        self._misses = 0  # failed steps in a row

        # What the scenario has broken, by bus.
        self._dead: dict[str, tuple[int, float]] = {}  # the step at which each daemon was killed, and its last write
        self._faults: dict[tuple[str, str], int] = {}  # the step at which each hang, stick or skew ends

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[Testbed]:
        async with self._serving(self._output, (unit.id for unit in self._scenario.feeder.generators)) as testbed:
            # Only a daemon whose server will hang is quick to give up on it, so that a slow machine fails no other.
            hanging = {event.bus for event in self._staging.events if event.action == "hang"}
            quick = self._control._replace(timeout_s=min(self.head.settings.timeout / 3, DEVICE_PATIENCE))
            pis = tuple(pi._replace(control=quick) if pi.id in hanging else pi for pi in testbed.pis)
            yield replace(testbed, pis=pis)

    async def advance(self, number: int) -> None:
        clock, control = self._clock, self._control
        if number == 0:
            self._began = self._written_at = clock.now()
        if self._real_time:
            await clock.sleep(self._began + number * self.head.step_s - clock.now())
        self._number, self._now = number, self._staging.profile.steps[number]
        self._events = [event for event in self._staging.events if event.step == number]

        for (action, bus), end in list(self._faults.items()):
            if end <= number:
                del self._faults[action, bus]
                if action == "hang":
                    self._servers[bus].hang(0)
        for event in self._events:
            await self._stage(event)
        for killed, written_at in self._dead.values():  # its inverter's timer must have run out by this step
            if number == killed + control.failed_periods and not (self._real_time or self._misses):
                await clock.sleep(written_at + control.revert_s + SETTLING - clock.now())

    def pose(self) -> Job:
        """Edge buses measure the plant. For its own buses the host has the model, the profile and the charge."""
        scenario, settings, now = self._scenario, self.head.settings, self._now
        self._show_readings(true_feeder(self._staging, now).buses)
        if self._dead.keys() <= {pi.id for pi in self.daemons.stand_in.lost}:
            settings = replace(settings, timeout=max(settings.timeout, PATIENCE))
        self._orphans = self._orphaned_setpoints()
        voltages = self._measure() if settings.feedback else {}
        readings = Readings(now.in_figures(scenario.feeder), voltages, self._charge())
        return Job(settings, horizon=scenario.ahead and scenario.ahead.at_step(self._number, now), readings=readings)

    async def settle(self, solution: Solution) -> None:
        """Its grid responds at once."""

    def apply(self, solution: Solution) -> Mapping[str, float]:
        self._order(solution)
        return self._measure()

    async def observe(self, solution: Solution) -> Step | None:
        clock, now = self._clock, self._now
        self._order(solution)
        if not solution.valid:  # the inverters' timers run on the real clock, so a failed step takes a period of it
            due = 0.0 if self._real_time else self._written_at + self._misses * self._control.period_s
            await clock.sleep(max(due - clock.now(), 0.0) + SETTLING)
        elif not self._real_time and self._orphans != self._orphaned_setpoints():
            return None  # a timer ran out in mid-step, which only the racing clock makes likely
        else:
            self._written_at = clock.now()

        outputs, state = self._outputs(), self._state()
        units = self._unit_states(self._setpoints(), outputs)
        self._store(outputs)
        uncontrolled = self._respond(now, {name: output(unit, now) for name, unit in self._units.items()}, {})
        others = Alternatives(uncontrolled, *settle_on_curves(self._staging.plant, self._respond, now))
        events = [f"{event.action} at bus {event.bus}" for event in self._events]
        return Step(now, solution, state, units, dict(self._stored_kwh), others, events)

    async def _stage(self, event: Mishap) -> None:
        step, bus, action, steps = event
        if action == "kill":
            await self._lan.kill(bus)
            self._dead[bus] = step, self._written_at
        elif action == "restart":
            await self._lan.start(bus)
            await self.daemons.hear_from(bus, PATIENCE)
            del self._dead[bus]
        elif action == "drop":
            self._servers[bus].drop_connections()
        else:
            self._faults[action, bus] = max(step + steps, self._faults.get((action, bus), 0))
            if action == "hang":
                self._servers[bus].hang(LONGEST_HANG)

    def _order(self, solution: Solution) -> None:
        self._misses = 0 if solution.valid else self._misses + 1
        if solution.valid:
            self._ordered = {name: (power.real, power.imag) for name, power in solution.outputs().items()}
            model, vm_pu = solution.points[0].feeder, solution.points[0].vm_pu
            fed = {unit.bus for unit in model.generators if unit.source and not model.three_phase}
            sources = [(bus, vm) for bus, vm in zip(self._scenario.feeder.buses, vm_pu, strict=False) if bus.id in fed]
            self._source_vm = {bus.id: vm for bus, vm in sources if bus.vm_min < bus.vm_max}
        elif self._misses >= self._staging.failed_periods:
            self._ordered = self._staging.fallbacks

    def _setpoints(self) -> dict[str, Setpoint]:
        """What is in force, by generator. An edge inverter's comes from its server alone."""
        return {name: self._ordered.get(name, ON_ITS_OWN) for name in self._staging.fallbacks} | self._edge_commands()

    def _orphaned_setpoints(self) -> list[Setpoint]:
        """What is in force at the inverters of dead daemons."""
        return [self._servers[bus].command() for bus in self._dead]

    def _outputs(self) -> dict[str, complex]:
        """What each of the plant's generators gives now."""
        setpoints = self._setpoints()
        outputs = {name: self._output(unit, setpoints.get(name, ON_ITS_OWN)) for name, unit in self._units.items()}
        edges = (edge for edge in self._staging.edges if edge.generator)
        return outputs | {str(edge.generator): self._servers[edge.bus].output() for edge in edges}

    def _state(self) -> PlantState:
        return self._respond(self._now, self._outputs(), self._source_vm)

    def _measure(self) -> dict[str, float]:
        """Every inverter and source reports its voltage: on its server, or else to the host, which gets these."""
        model, true, noise = self._scenario.feeder, self._state().voltages, self.head.settings.meter_noise
        metered = {unit.bus for unit in model.generators} | self._servers.keys()
        shown: dict[VoltagePlace, float] = {}
        for place in voltage_places((bus for bus in model.buses if bus.id in metered), ()):
            if place.id in true and place.is_service:
                vm = true[place.id] + self._dice.gauss(0, noise)
                if ("stick", place.bus) not in self._faults:
                    shown[place] = SKEW * vm if ("skew", place.bus) in self._faults else vm
        return self._show_voltages(shown)


def _control_for(staging: Staging, scenario: Scenario, real_time: bool) -> Control:
    """A period is the real time of a failed step: whole seconds, as inverters' timers are, and more than the timeout.

    No reading is used twice, because a few real seconds may be hours of the profile.
    """
    period_s = staging.profile.step_s if real_time else float(ceil(scenario.settings.timeout + 0.25))
    control = Control(True, period_s, staging.failed_periods, timeout_s=DEVICE_PATIENCE, max_age_s=0.0)
    if staging.edges and control.revert_s > LONGEST_TIMER:
        raise InputError(
            f"{scenario.name}: with periods of {period_s:g} s the inverters' revert timers would be {control.revert_s} "
            f"s, and they hold only {LONGEST_TIMER}. Lower 'failed_periods', or shorten the period."
        )
    return control
