"""What stands between the plant and the agents: Modbus servers, daemons, and the host's own inverters."""

import contextlib
import random
from collections.abc import AsyncIterator, Mapping
from dataclasses import replace
from functools import partial
from math import ceil

from agent.devices.config import Control, Device
from agent.devices.schema import LONGEST_TIMER
from agent.errors import InputError
from agent.grid.elements import VoltagePlace, voltage_places
from agent.grid.phases import PHASES
from agent.runtime.settings import Settings
from sim_host.execution.bids import require_small_bids
from sim_host.execution.in_process import Progress
from sim_host.execution.numba_backend import choose_backend
from sim_host.execution.placement import make_plan
from sim_host.execution.suitability import method_for
from sim_host.execution.udp.local_daemons import Fleet, local_fleet, loopback_testbed
from sim_host.execution.udp.session import Session, open_session
from sim_host.feeders.profile import HOUR, Moment, available_kw, expected
from sim_host.follow.devices.servers import Server, start_server
from sim_host.follow.plant import ON_ITS_OWN, Command, Plant, State, output, with_energy
from sim_host.follow.rolling import control_ahead
from sim_host.follow.scenario import Edge, Event, Scenario
from sim_host.model.partition import choose_areas
from sim_host.results.result import VALID, Result

PATIENCE = 60.0  # seconds to wait for daemons, while the scenario has killed none
DEVICE_PATIENCE = 3.0  # seconds for a server's answer, the most that a daemon allows
SKEW = 0.88  # of the true voltage; a low reading is the dangerous kind, as it invites more power
LONGEST_HANG = 1e9  # seconds; a hang is ended by its last step, not by the clock


class Harness:
    def __init__(
        self, scenario: Scenario, plant: Plant, servers: dict[str, Server], fleet: Fleet, session: Session
    ) -> None:
        self.misses = 0  # failed steps in a row
        self._scenario, self._plant, self._servers = scenario, plant, servers
        self._fleet, self._session = fleet, session
        self._source_vm: dict[str, float] = {}  # by bus, for the sources whose voltage the agents choose
        self._ordered: dict[str, Command] = {}  # what the host has told its own inverters
        self.dead: dict[str, int] = {}  # the step at which each daemon was killed
        self._hung: dict[str, int] = {}  # the step at which each answers again
        self._stuck: dict[str, int] = {}  # likewise, for voltage meters
        self._skewed: dict[str, int] = {}
        self._dice = random.Random(0)
        self._hours = scenario.profile.step_s / HOUR
        self.stored = {  # kWh in each of the plant's batteries, if they are planned
            unit.id: unit.battery.start_kwh for unit in scenario.plant.generators if unit.battery and scenario.ahead
        }

    async def stage(self, step: int, events: list[Event]) -> None:
        """Break and mend what the scenario says for this step."""
        for bus in [bus for bus, end in self._hung.items() if end <= step]:
            del self._hung[bus]
            self._servers[bus].hang(0)
        self._stuck = {bus: end for bus, end in self._stuck.items() if end > step}
        self._skewed = {bus: end for bus, end in self._skewed.items() if end > step}
        for _, bus, action, steps in events:
            if action == "kill":
                await self._fleet.kill(bus)
                self.dead[bus] = step
            elif action == "restart":
                await self._fleet.start(bus)
                await self._session.hear_from(bus, PATIENCE)
                del self.dead[bus]
            elif action == "stick":
                self._stuck[bus] = step + steps
            elif action == "skew":
                self._skewed[bus] = step + steps
            elif action == "hang":
                self._servers[bus].hang(LONGEST_HANG)
                self._hung[bus] = max(step + steps, self._hung.get(bus, 0))
            else:
                self._servers[bus].drop_connections()

    async def solve(self, settings: Settings, step: int) -> Result:
        """Edge buses measure the plant. For its own buses the host has the model, the profile and the charge."""
        scenario, model, moment = self._scenario, self._scenario.feeder, self._scenario.profile.moments[step]
        buses = {bus.id: bus for bus in scenario.plant.buses}
        units = {unit.id: unit for unit in scenario.plant.generators}
        charge = {name: kwh / battery.kwh for name, kwh in self.stored.items() if (battery := units[name].battery)}
        for edge in scenario.edges:
            bus, kw = buses[edge.bus], available_kw(units[edge.generator], moment) if edge.generator else 0.0
            factor = moment.load_at(bus.id) * (1 + scenario.load_error)
            self._servers[edge.bus].set_readings(factor * bus.p_kw, factor * bus.q_kvar, kw)
            if edge.generator in charge:
                self._servers[edge.bus].set_charge(100 * charge[edge.generator])
        forecast = expected(model, moment)._replace(charge=charge)
        if self.dead.keys() <= {pi.id for pi in self._session.stand_in.lost}:
            settings = replace(settings, timeout=max(settings.timeout, PATIENCE))

        async def settle(result: Result) -> dict[str, float]:
            self._order(result)
            return self._measure(moment)

        forecast = forecast._replace(voltages=self._measure(moment) if settings.feedback else {})
        control = partial(self._session.control, settings, forecast, self._fleet.deaths, settle, scenario.stand_in)
        result = await control_ahead(self._session, scenario.ahead and scenario.ahead.at_step(step, moment), control)
        self._order(result)
        return result

    def power(self, moment: Moment) -> dict[str, complex]:
        """What each of the plant's generators gives now."""
        commands, units = self.commands(), (unit for unit in self._scenario.plant.generators if not unit.source)
        units = (with_energy(u, self.stored[u.id], self._hours) if u.id in self.stored else u for u in units)
        return {unit.id: output(unit, moment, commands.get(unit.id, ON_ITS_OWN)) for unit in units}

    def pass_step(self, power: Mapping[str, complex]) -> None:
        """The batteries have given this power for a whole step."""
        for unit in self._scenario.plant.generators:
            if unit.battery and unit.id in self.stored:
                self.stored[unit.id] = unit.battery.after(self.stored[unit.id], power[unit.id].real, self._hours)

    def state(self, moment: Moment) -> State:
        return self._plant(moment, self.power(moment), self._source_vm)

    def _measure(self, moment: Moment) -> dict[str, float]:
        """Every inverter and source reports its voltage: on its server, or else to the host, which gets these."""
        model, true, noise = self._scenario.feeder, self.state(moment).voltages, self._scenario.settings.meter_noise
        metered = {unit.bus for unit in model.generators} | self._servers.keys()
        shown: dict[str, dict[VoltagePlace, float]] = {}
        for place in voltage_places((bus for bus in model.buses if bus.id in metered), ()):
            if place.id in true and place.phase in (None, *PHASES):
                shown.setdefault(place.bus, {})[place] = true[place.id] + self._dice.gauss(0, noise)
        for bus, server in self._servers.items():
            if (own := shown.pop(bus, None)) and bus not in self._stuck:
                scale = SKEW if bus in self._skewed else 1.0
                server.set_voltages({place.phase: scale * vm for place, vm in own.items()})
        return {place.id: vm for own in shown.values() for place, vm in own.items()}

    def orphans(self) -> list[Command]:
        """What is in force at the inverters of dead daemons."""
        return [self._servers[bus].command() for bus in self.dead]

    def commands(self) -> dict[str, Command]:
        """What is in force, by generator. An edge inverter's comes from its server alone."""
        on_edge = {edge.generator: self._servers[edge.bus].command() for edge in self._scenario.edges if edge.generator}
        return {name: self._ordered.get(name, ON_ITS_OWN) for name in self._scenario.fallbacks} | on_edge

    def _order(self, result: Result) -> None:
        self.misses = 0 if result.status in VALID else self.misses + 1
        if not self.misses:
            self._ordered = {row["id"]: (row["p_kw"], row["q_kvar"]) for row in result.generators}
            model = self._scenario.feeder
            fed = {unit.bus for unit in model.generators if unit.source}
            free = {bus.id for bus in model.buses if bus.id in fed and bus.vm_min < bus.vm_max}
            self._source_vm = {row["id"]: row["vm_pu"] for row in result.buses if row["id"] in free}
        elif self.misses >= self._scenario.failed_periods:
            self._ordered = dict(self._scenario.fallbacks)


def control_for(scenario: Scenario, real_time: bool) -> Control:
    """A period is the real time of a failed step: whole seconds, as inverters' timers are, and more than the timeout.

    No reading is used twice, because a few real seconds may be hours of the profile.
    """
    period_s = scenario.profile.step_s if real_time else float(ceil(scenario.settings.timeout + 0.25))
    control = Control(True, period_s, scenario.failed_periods, timeout_s=DEVICE_PATIENCE, max_age_s=0.0)
    if scenario.edges and control.revert_s > LONGEST_TIMER:
        raise InputError(
            f"{scenario.name}: with periods of {period_s:g} s the inverters' revert timers would be {control.revert_s} "
            f"s, and they hold only {LONGEST_TIMER}. Lower 'failed_periods', or shorten the period."
        )
    return control


@contextlib.asynccontextmanager
async def open_harness(
    scenario: Scenario, plant: Plant, control: Control, progress: Progress
) -> AsyncIterator[Harness]:
    model, settings = scenario.feeder, scenario.settings
    method = method_for(model, settings)
    async with contextlib.AsyncExitStack() as stack:
        groups: list[tuple[str, ...]] = [(edge.bus,) for edge in scenario.edges]
        testbed, sock, sockets = loopback_testbed(model, groups, stack.enter_context(contextlib.ExitStack()))
        units = {unit.id: unit for unit in scenario.plant.generators}
        servers: dict[str, Server] = {}
        for edge in scenario.edges:
            servers[edge.bus] = await start_server(edge.device, edge.bus, units.get(edge.generator or ""), edge.traits)
            stack.push_async_callback(servers[edge.bus].close)
        devices = {edge.bus: _devices(scenario, edge, servers[edge.bus]) for edge in scenario.edges}
        partition = choose_areas(model, None) if method.by_area else {}
        plan = make_plan(replace(testbed, devices=devices, control=control), partition)
        require_small_bids(plan, settings)
        # Only a daemon whose server will hang is quick to give up on it, so that no other is failed by a slow machine.
        hanging = {event.bus for event in scenario.events if event.action == "hang"}
        quick = control._replace(timeout_s=min(settings.timeout / 3, DEVICE_PATIENCE))
        configs = [replace(config, control=quick) if config.name in hanging else config for config in plan.daemons]
        plan = replace(plan, daemons=configs)
        backend = choose_backend(plan.host_areas, method, settings, None, progress)
        progress(f"waiting for {len(configs)} daemons")
        fleet = await stack.enter_async_context(local_fleet(configs, sockets))
        session = await stack.enter_async_context(open_session(plan, sock, backend, lambda _: None))
        yield Harness(scenario, plant, servers, fleet, session)


def _devices(scenario: Scenario, edge: Edge, server: Server) -> tuple[Device, ...]:
    if edge.generator is None:
        return server.devices
    kw, kvar = scenario.fallbacks[edge.generator]
    (unit,) = (unit for unit in scenario.feeder.generators if unit.id == edge.generator)
    unread = {"available_kw": not unit.solar, "soc_percent": not (unit.battery and scenario.ahead)}
    devices = server.devices_without([quantity for quantity in unread if unread[quantity]])
    return tuple(replace(device, fallback_kw=kw, fallback_kvar=kvar) for device in devices)
