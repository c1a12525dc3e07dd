"""A simulated plant, with real daemons on this machine that reach it through real Modbus servers."""

import contextlib
import random
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import ceil

from agent.devices.config import Control, Device
from agent.devices.schema import LONGEST_TIMER
from agent.errors import InputError, import_extra
from agent.grid.conditions import Readings
from agent.grid.couplings import sustained_range
from agent.grid.elements import Generator, VoltagePlace, voltage_places
from agent.grid.phases import PHASES
from sim_host.execution.placement import Testbed
from sim_host.execution.suitability import partition_for
from sim_host.execution.transport import Job
from sim_host.execution.udp.daemons import Daemons
from sim_host.execution.udp.local_daemons import Loopback
from sim_host.feeders.profile import HOUR
from sim_host.follow.day import Alternatives, DayHead, PlantState, Step, UnitState
from sim_host.follow.devices.servers import Server, start_server
from sim_host.follow.grid import Respond, open_grid, settle_on_curves, true_feeder
from sim_host.follow.scenario import Scenario
from sim_host.follow.staging import Edge, Mishap, Staging
from sim_host.follow.units import ON_ITS_OWN, Setpoint, available_kw, output
from sim_host.results.solution import Solution

PATIENCE = 60.0  # seconds to wait for daemons, while the scenario has killed none
DEVICE_PATIENCE = 3.0  # seconds for a server's answer, the most that a daemon allows
SETTLING = 0.3  # seconds after a failed period, for fallbacks to be written and timers to run out
SKEW = 0.88  # of the true voltage; a low reading is the dangerous kind, as it invites more power
LONGEST_HANG = 1e9  # seconds; a hang is ended by its last step, not by the clock


@contextlib.contextmanager
def simulated_plant(
    staging: Staging, scenario: Scenario, steps: int | None, real_time: bool
) -> Iterator["SimulatedPlant"]:
    control = _control_for(staging, scenario, real_time)
    if staging.edges:
        import_extra("pymodbus", "modbus", "A scenario with edge buses")
    on_daemons = frozenset(edge.generator for edge in staging.edges if edge.generator)
    step_s, planned = staging.profile.step_s, len(staging.profile.steps[:steps])
    groups = [(edge.bus,) for edge in staging.edges]
    with open_grid(staging) as (kind, respond), Loopback(scenario.feeder, groups) as lan:
        model, settings = scenario.feeder.name, scenario.settings
        head = DayHead(scenario.name, model, staging.plant, kind, settings, step_s, planned, on_daemons)
        yield SimulatedPlant(head, staging, scenario, respond, lan, control, real_time)


class SimulatedPlant:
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
        self.head, self.partition = head, partition_for(scenario.feeder, scenario.settings)
        self.daemons = Daemons(lan, stands_in=scenario.stand_in)
        self._staging, self._scenario, self._respond = staging, scenario, respond
        self._lan, self._clock, self._control, self._real_time = lan, lan.clock, control, real_time
        self._servers: dict[str, Server] = {}  # by bus
        self._units = {unit.id: unit for unit in staging.plant.generators if not unit.source}
        self._batteries = {name: unit.battery for name, unit in self._units.items() if unit.battery and scenario.ahead}
        self._stored_kwh = {name: battery.start_kwh for name, battery in self._batteries.items()}
        self._dice = random.Random(staging.seed)
        self._now = staging.profile.steps[0]

        # What the host has ordered.
        self._ordered: Mapping[str, Setpoint] = {}  # of its own inverters
        self._source_vm: dict[str, float] = {}  # by bus, for the sources whose voltage the agents choose
        self._misses = 0  # failed steps in a row

        # What the scenario has broken, by bus.
        self._dead: dict[str, tuple[int, float]] = {}  # the step at which each daemon was killed, and its last write
        self._faults: dict[tuple[str, str], int] = {}  # the step at which each hang, stick or skew ends

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[Testbed]:
        places = voltage_places(self._scenario.feeder.buses, ())
        in_delta = {place.bus for place in places if place.is_service and place.service_to in PHASES}
        async with contextlib.AsyncExitStack() as stack:
            for edge in self._staging.edges:
                unit = self._units.get(edge.generator or "")
                self._servers[edge.bus] = await start_server(edge.device, edge.bus, unit, edge.traits)
                stack.push_async_callback(self._servers[edge.bus].close)
                self._servers[edge.bus].between_phases = edge.bus in in_delta
                if unit:
                    self._servers[edge.bus].respond = partial(self._output, unit)
            # Only a daemon whose server will hang is quick to give up on it, so that a slow machine fails no other.
            hanging = {event.bus for event in self._staging.events if event.action == "hang"}
            quick = self._control._replace(timeout_s=min(self.head.settings.timeout / 3, DEVICE_PATIENCE))
            pis = tuple(pi._replace(control=quick) if pi.id in hanging else pi for pi in self._lan.testbed.pis)
            devices = {edge.bus: self._devices(edge) for edge in self._staging.edges}
            ours = [unit.id for unit in self._scenario.feeder.generators]  # those that have no server, the host applies
            yield replace(self._lan.testbed, pis=pis, devices=devices, control=self._control, applied_elsewhere=ours)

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
        charge = {name: self._stored_kwh[name] / battery.kwh for name, battery in self._batteries.items()}
        buses = {bus.id: bus for bus in true_feeder(self._staging, now).buses}
        for edge in self._staging.edges:
            kw = available_kw(self._units[edge.generator], now) if edge.generator else 0.0
            self._servers[edge.bus].set_readings(buses[edge.bus].p_kw, buses[edge.bus].q_kvar, kw)
            if edge.generator in charge:
                self._servers[edge.bus].set_charge(100 * charge[edge.generator])
        if self._dead.keys() <= {pi.id for pi in self.daemons.stand_in.lost}:
            settings = replace(settings, timeout=max(settings.timeout, PATIENCE))
        self._orphans = self._orphaned_setpoints()
        readings = Readings(now.in_figures(scenario.feeder), self._measure() if settings.feedback else {}, charge)
        return Job(settings, horizon=scenario.ahead and scenario.ahead.at_step(self._number, now), readings=readings)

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

        setpoints, outputs, state = self._setpoints(), self._outputs(), self._state()
        units = [
            UnitState(
                unit.id,
                unit.bus,
                available_kw(unit, now) if unit.solar else None,
                *setpoints.get(unit.id, ON_ITS_OWN),
                outputs[unit.id].real,
                outputs[unit.id].imag,
            )
            for unit in self._units.values()
        ]
        for name, battery in self._batteries.items():
            self._stored_kwh[name] = battery.after(self._stored_kwh[name], outputs[name].real, self.head.step_s / HOUR)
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
        on_edge = {edge.generator: self._servers[edge.bus].command() for edge in self._staging.edges if edge.generator}
        return {name: self._ordered.get(name, ON_ITS_OWN) for name in self._staging.fallbacks} | on_edge

    def _orphaned_setpoints(self) -> list[Setpoint]:
        """What is in force at the inverters of dead daemons."""
        return [self._servers[bus].command() for bus in self._dead]

    def _outputs(self) -> dict[str, complex]:
        """What each of the plant's generators gives now."""
        setpoints = self._setpoints()
        outputs = {name: self._output(unit, setpoints.get(name, ON_ITS_OWN)) for name, unit in self._units.items()}
        edges = (edge for edge in self._staging.edges if edge.generator)
        return outputs | {str(edge.generator): self._servers[edge.bus].output() for edge in edges}

    def _output(self, unit: Generator, setpoint: Setpoint) -> complex:
        """Of a healthy unit. A battery protects itself at empty and at full."""
        if unit.id in self._batteries:
            low, high = sustained_range(self._batteries[unit.id], self._stored_kwh[unit.id], self.head.step_s / HOUR)
            unit = unit._replace(p_min_kw=low, p_max_kw=high)
        return output(unit, self._now, setpoint)

    def _state(self) -> PlantState:
        return self._respond(self._now, self._outputs(), self._source_vm)

    def _measure(self) -> dict[str, float]:
        """Every inverter and source reports its voltage: on its server, or else to the host, which gets these."""
        model, true, noise = self._scenario.feeder, self._state().voltages, self.head.settings.meter_noise
        metered = {unit.bus for unit in model.generators} | self._servers.keys()
        shown: dict[str, dict[VoltagePlace, float]] = {}
        for place in voltage_places((bus for bus in model.buses if bus.id in metered), ()):
            if place.id in true and place.is_service:
                shown.setdefault(place.bus, {})[place] = true[place.id] + self._dice.gauss(0, noise)
        for bus, server in self._servers.items():
            if (own := shown.pop(bus, None)) and ("stick", bus) not in self._faults:
                scale = SKEW if ("skew", bus) in self._faults else 1.0
                server.set_voltages({_shown_as(place): scale * vm for place, vm in own.items()})
        return {place.id: vm for own in shown.values() for place, vm in own.items()}

    def _devices(self, edge: Edge) -> tuple[Device, ...]:
        server = self._servers[edge.bus]
        if edge.generator is None:
            return server.devices
        kw, kvar = self._staging.fallbacks[edge.generator]
        (unit,) = (unit for unit in self._scenario.feeder.generators if unit.id == edge.generator)
        limited = unit.solar or unit.id in self._staging.profile.steps[0].available
        read = {"available_kw": limited, "soc_percent": unit.battery and self._scenario.ahead}
        devices = server.devices_without([quantity for quantity in read if not read[quantity]])
        return tuple(replace(device, fallback_kw=kw, fallback_kvar=kvar) for device in devices)


def _shown_as(place: VoltagePlace) -> int | None:
    """Its phase. A voltage between two is shown under the first of the pairs 1-2, 2-3 and 3-1."""
    is_reversed = place.service_to in PHASES and place.phase == place.service_to % 3 + 1
    return place.service_to if is_reversed else place.phase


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
