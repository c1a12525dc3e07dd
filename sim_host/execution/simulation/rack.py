"""The simulator with devices: every daemon drives its generators in a plant, and may measure its voltages."""

from dataclasses import replace
from typing import NamedTuple

from agent.daemon.core import DaemonCore
from agent.devices.config import Control
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.grid.elements import voltage_places
from agent.grid.readings import NO_READINGS, Readings
from agent.protocol.events import Event, RunEnded, RunOpened, SetpointsConfirmed
from agent.protocol.peer import Address
from agent.protocol.run import Run
from agent.runtime.settings import Settings
from sim_host.execution.placement import Plan, Testbed, make_plan
from sim_host.execution.simulation.simulator import Faults, Process, Simulator
from sim_host.execution.udp.coordinator import Coordinator, answers_of
from sim_host.execution.udp.stand_in import StandIn
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow
from sim_host.results.result import Result, solve_result

PATIENCE = 600.0  # virtual seconds for one job


class Write(NamedTuple):
    at: float
    address: Address
    run: Run  # that the generators' agent had last ended
    setpoints: dict[str, tuple[float, float]]  # kW and kvar, by generator


def with_devices(testbed: Testbed) -> Plan:
    """An inverter for each generator that is on a Pi."""
    units = [unit for unit in testbed.feeder.generators if not unit.source]
    devices = {
        pi.id: tuple(SunSpecDevice(str(pi.address), generator=unit.id) for unit in units if unit.bus in pi.buses)
        for pi in testbed.pis
    }
    driven = {name: own for name, own in devices.items() if own}
    return make_plan(replace(testbed, devices=driven, control=Control(write=True)))


class Rack(Simulator):
    def __init__(self, plan: Plan, faults: Faults, seed: int, plant: Feeder | None = None) -> None:
        """With a `plant`, the daemons that have devices measure the voltages of their buses in it."""
        self.writes: list[Write] = []
        self.in_force: dict[str, complex] = {}
        self.passed: set[int] = set()  # the jobs whose answers passed the host's check
        self.rejected: set[int] = set()  # the runs in which some agent's own check found a fault
        self.last_runs: dict[str, tuple[float, Run]] = {}  # by area, with the time at which they ended
        self._plant = plant
        self._host: tuple[Coordinator, StandIn] | None = None
        super().__init__(plan, faults, seed)

    def voltages(self) -> dict[str, float]:
        assert self._plant is not None
        places, flow = voltage_places(self._plant.buses, ()), power_flow(self._plant, self.in_force)
        return dict(zip((place.id for place in places), flow.vm_pu.tolist(), strict=True))

    def control(self, settings: Settings) -> Result:
        """One run under a host that stays from run to run, and stands in for silent Pis."""
        address = self.plan.testbed.host
        assert address is not None
        if self._host is None:
            host = Coordinator(self.plan, self._dice.getrandbits)
            self._host = host, StandIn(host)
            self._attach(address, host)
        host, stand_in = self._host
        stand_in.begin_run()
        while True:
            host.order(settings, stand_in.readings(NO_READINGS, self.now), self.now + self._clocks[address])
            self._flush(address, host)
            self.run(self.now + PATIENCE, lambda: host.ended is not None)
            result = solve_result(host.plan.testbed.feeder, settings, answers_of(host), host.all_readings())
            if result.status == "converged":
                self.passed.update(exchange.run for exchange in host.exchanges)
            host.close(self.now + self._clocks[address], confirm=result.status == "converged")
            self._flush(address, host)
            self.run(self.now + PATIENCE, lambda: host.closed)
            if not stand_in.tries_again(result):
                return stand_in.conclude(result, self.now)

    def _handle(self, address: Address, process: Process, event: Event, now: float) -> None:
        """What `agent.daemon.service` does, with devices that answer at once."""
        process.handle(event, now)
        if isinstance(event, RunEnded):
            self.last_runs[event.run.area.name] = self.now, event.run
            if event.run.failure is not None:
                self.rejected.add(event.run.id)
        if not (isinstance(process, DaemonCore) and self._configs[address].devices):
            return
        match event:
            case RunOpened(run) if agent := process.endpoint.agents.get(run.area.name):
                agent.begin(run, Readings({}, {}, self.voltages() if self._plant else {}).of(run.area), now)
            case SetpointsConfirmed(setpoints, job):
                for area in (agent.area for agent in process.endpoint.agents.values()):
                    if own := {u.id: setpoints[u.id] for u in area.generators if u.id in setpoints and not u.source}:
                        self.writes.append(Write(self.now, address, self.last_runs[area.name][1], own))
                        self.in_force.update((name, complex(*power)) for name, power in own.items())
                process.host_link.report_written(job, [], [], now)
