"""What plants with local daemons share: the daemons are real, and reach the plant through real servers."""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

from agent.devices.config import Control, Device
from agent.errors import import_extra
from agent.grid.couplings import sustained_range
from agent.grid.elements import Bus, Generator, VoltagePlace, voltage_places
from sim_host.execution.placement import Testbed
from sim_host.execution.suitability import partition_for
from sim_host.execution.udp.daemons import Daemons
from sim_host.execution.udp.local_daemons import Loopback
from sim_host.feeders.profile import HOUR
from sim_host.follow.day import DayHead, UnitState
from sim_host.follow.devices.servers import Server, start_server
from sim_host.follow.scenario import Scenario
from sim_host.follow.staging import Edge, Staging
from sim_host.follow.units import ON_ITS_OWN, Setpoint, available_kw, output

PATIENCE = 60.0  # seconds to wait for daemons, while the scenario has killed none
DEVICE_PATIENCE = 3.0  # seconds for a server's answer, the most that a daemon allows


def edge_network(staging: Staging, scenario: Scenario) -> Loopback:
    if staging.edges:
        import_extra("pymodbus", "modbus", "A scenario with edge buses")
    return Loopback(scenario.feeder, [(edge.bus,) for edge in staging.edges])


def staged_head(staging: Staging, scenario: Scenario, kind: str, steps: int | None) -> DayHead:
    on_daemons = frozenset(edge.generator for edge in staging.edges if edge.generator)
    step_s, planned = staging.profile.step_s, len(staging.profile.steps[:steps])
    model, settings = scenario.feeder.name, scenario.settings
    return DayHead(scenario.name, model, staging.plant, kind, settings, step_s, planned, on_daemons)


class StagedPlant:
    """The edge buses' servers and the units behind them. A subclass has the grid and the clock."""

    def __init__(self, head: DayHead, staging: Staging, scenario: Scenario, lan: Loopback, control: Control) -> None:
        self.head, self.partition = head, partition_for(scenario.feeder, scenario.settings)
        self.daemons = Daemons(lan, stands_in=scenario.stand_in)
        self._staging, self._scenario, self._lan, self._control = staging, scenario, lan, control
        self._servers: dict[str, Server] = {}  # by bus
        self._units = {unit.id: unit for unit in staging.plant.generators if not unit.source}
        self._batteries = {name: unit.battery for name, unit in self._units.items() if unit.battery and scenario.ahead}
        self._stored_kwh = {name: battery.start_kwh for name, battery in self._batteries.items()}
        self._now = staging.profile.steps[0]

    @contextlib.asynccontextmanager
    async def _serving(
        self, shown: Callable[[Generator, Setpoint], complex], commanded: Iterable[str]
    ) -> AsyncIterator[Testbed]:
        """Each server has its unit's output `shown`. The host applies those of the `commanded` units that have none."""
        places = voltage_places(self._scenario.feeder.buses, ())
        in_delta = {place.bus for place in places if place.is_service and place.between_phases}
        async with contextlib.AsyncExitStack() as stack:
            for edge in self._staging.edges:
                unit = self._units.get(edge.generator or "")
                self._servers[edge.bus] = await start_server(edge.device, edge.bus, unit, edge.traits)
                stack.push_async_callback(self._servers[edge.bus].close)
                self._servers[edge.bus].between_phases = edge.bus in in_delta
                if unit:
                    self._servers[edge.bus].respond = partial(shown, unit)
            devices = {edge.bus: self._devices(edge) for edge in self._staging.edges}
            yield replace(self._lan.testbed, devices=devices, control=self._control, applied_elsewhere=list(commanded))

    def _charge(self) -> dict[str, float]:
        """Of each battery that is planned, as a share of its kwh."""
        return {name: self._stored_kwh[name] / battery.kwh for name, battery in self._batteries.items()}

    def _store(self, outputs: Mapping[str, complex]) -> None:
        """The batteries give these for a step."""
        for name, battery in self._batteries.items():
            self._stored_kwh[name] = battery.after(self._stored_kwh[name], outputs[name].real, self.head.step_s / HOUR)

    def _show_readings(self, buses: Iterable[Bus]) -> None:
        """These buses' loads, and the present sun and charge."""
        by_name, charge = {bus.id: bus for bus in buses}, self._charge()
        for edge in self._staging.edges:
            kw = available_kw(self._units[edge.generator], self._now) if edge.generator else 0.0
            self._servers[edge.bus].set_readings(by_name[edge.bus].p_kw, by_name[edge.bus].q_kvar, kw)
            if edge.generator in charge:
                self._servers[edge.bus].set_charge(100 * charge[edge.generator])

    def _show_voltages(self, voltages: Mapping[VoltagePlace, float]) -> dict[str, float]:
        """Those of edge buses go on their servers. Returns the others, which the host gets."""
        shown: dict[str, dict[int | None, float]] = {}
        for place, vm in voltages.items():
            shown.setdefault(place.bus, {})[_shown_as(place)] = vm
        for bus in shown.keys() & self._servers.keys():
            self._servers[bus].set_voltages(shown[bus])
        return {place.id: vm for place, vm in voltages.items() if place.bus not in self._servers}

    def _edge_commands(self) -> dict[str, Setpoint]:
        """What the daemons have left in their servers, by generator."""
        return {edge.generator: self._servers[edge.bus].command() for edge in self._staging.edges if edge.generator}

    def _output(self, unit: Generator, setpoint: Setpoint) -> complex:
        """Of a healthy unit. A battery protects itself at empty and at full."""
        if unit.id in self._batteries:
            low, high = sustained_range(self._batteries[unit.id], self._stored_kwh[unit.id], self.head.step_s / HOUR)
            unit = unit._replace(p_min_kw=low, p_max_kw=high)
        return output(unit, self._now, setpoint)

    def _unit_states(self, setpoints: Mapping[str, Setpoint], outputs: Mapping[str, complex]) -> list[UnitState]:
        return [
            UnitState(
                unit.id,
                unit.bus,
                available_kw(unit, self._now) if unit.solar else None,
                *setpoints.get(unit.id, ON_ITS_OWN),
                outputs[unit.id].real,
                outputs[unit.id].imag,
            )
            for unit in self._units.values()
        ]

    def _devices(self, edge: Edge) -> tuple[Device, ...]:
        server = self._servers[edge.bus]
        if edge.generator is None:
            return server.devices
        kw, kvar = self._staging.fallbacks[edge.generator]
        (unit,) = (unit for unit in self._scenario.feeder.generators if unit.id == edge.generator)
        limited = unit.solar or unit.id in self._now.available
        read = {"available_kw": limited, "soc_percent": unit.battery and self._scenario.ahead}
        devices = server.devices_without([quantity for quantity in read if not read[quantity]])
        return tuple(replace(device, fallback_kw=kw, fallback_kvar=kvar) for device in devices)


def _shown_as(place: VoltagePlace) -> int | None:
    """Its phase. A voltage between two is shown under the first of the pairs 1-2, 2-3 and 3-1."""
    is_reversed = place.between_phases and place.phase == place.service_to % 3 + 1
    return place.service_to if is_reversed else place.phase
