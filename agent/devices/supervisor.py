"""Reads and writes a daemon's devices."""

import asyncio
import contextlib
from collections.abc import Collection, Coroutine, Mapping
from typing import Any, NamedTuple

from agent.averages import fmean
from agent.devices.config import Site
from agent.devices.device import LiveDevice
from agent.devices.driver import DeviceError
from agent.devices.output import in_force
from agent.devices.quantities import owner_of
from agent.devices.unit import UnitDevices
from agent.grid.area import Area
from agent.grid.conditions import Conditions, Power, Readings

LAST_WRITE_S = 5.0  # at SIGTERM, within the time that systemd allows


class Written(NamedTuple):
    """What came of writing a run's set-points."""

    problems: list[str]
    again: bool  # a unit has stopped or begun to do as it is told, so the run's answer no longer holds


class Supervisor:
    def __init__(self, config: Site) -> None:
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()  # a bug in one of its tasks
        self._tasks: set[asyncio.Task[None]] = set()
        shared: dict[Any, Any] = {}
        self.devices = [LiveDevice(device, config, shared) for device in config.devices]
        owners = dict.fromkeys(device.generator for device in config.devices if device.generator)
        self.units = {name: UnitDevices(name, self.devices, config, self.spawn) for name in owners}
        self._outputs = [output for unit in self.units.values() for output in unit.outputs]

    async def check_fitness(self) -> None:
        """At start-up, so that the log names a device that cannot do its generator's job before any run does."""
        await asyncio.gather(*(unit.look() for unit in self.units.values() if unit.outputs))

    async def close(self) -> None:
        """Leave the fallback in each device that may hold a set-point of ours."""
        for output in self._outputs:
            output.alarm.cancel()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LAST_WRITE_S):
                await asyncio.gather(*(o.fall_back("the daemon is stopping") for o in self._outputs if o.commanded))
        for live in self.devices:
            live.close()

    async def write(self, setpoints: Mapping[str, Power]) -> Written:
        """By generator. It returns once each unit that is read back has arrived at its set-point, or has stopped."""
        done = await asyncio.gather(
            *(unit.command(setpoints[name]) for name, unit in self.units.items() if name in setpoints)
        )
        return Written([problem for problems, _ in done for problem in problems], any(again for _, again in done))

    def without_timer(self) -> list[str]:
        """The generators whose devices keep their last set-point for ever."""
        return sorted({output.generator for output in self._outputs if output.live.driver.unprotected})

    def reverting_to_fallback(self) -> list[str]:
        """The generators whose devices, as last written, take the fallback by themselves when their timers run out."""
        others = {output.generator for output in self._outputs if not output.live.driver.reverts_to_fallback}
        return sorted({output.generator for output in self._outputs} - others)

    async def miss(self, generators: Collection[str], why: str, violation: int = 0) -> None:
        """Count a period that has ended without set-points for these generators."""
        await asyncio.gather(*(o.miss(why, violation) for o in self._outputs if o.generator in generators))

    async def read(self, area: Area, controlling: bool = False) -> Readings:
        """Raises DeviceError if one of the area's devices has no usable reading.

        For a run that is `controlling`, they also say what each unit can really be made to do.
        """
        buses = {bus.id: bus for bus in area.buses}
        units = {unit.id: unit for unit in area.generators}
        watched = [own for name, own in self.units.items() if name in units and controlling]
        loads: dict[str, tuple[float, float]] = {}
        available: dict[str, float] = {}
        charge: dict[str, float] = {}
        voltages: dict[str, list[float]] = {}  # several meters may share a bus
        problems: list[str] = []

        async def poll(live: LiveDevice) -> None:
            device = live.device
            wanted = [q for q in live.measured if device.subject(q) in (buses if owner_of(q) == "bus" else units)]
            try:
                values, shown = await live.poll(bool(wanted), device.measures_voltage and live.bus.id in buses)
            except DeviceError as error:
                unit = next((own for own in watched if live in own.driven), None)
                if unit and all(owner_of(quantity) == "generator" for quantity in wanted):
                    unit.unread = f"{device.label}: {error}"  # the run goes on without this unit
                else:
                    problems.append(f"{device.label}: {error}")
                return
            for place, vm in shown.items():
                voltages.setdefault(place, []).append(vm)
            if "available_kw" in wanted:
                available[device.generator] = values["available_kw"]
            if "soc_percent" in wanted:
                charge[device.generator] = values["soc_percent"] / 100
            if "load_kw" in wanted or "load_kvar" in wanted:
                bus = buses[device.bus]
                kw, kvar = loads.get(bus.id, (bus.p_kw, bus.q_kvar))
                loads[bus.id] = values.get("load_kw", kw), values.get("load_kvar", kvar)

        for unit in watched:
            unit.unread = ""
        await asyncio.gather(*map(poll, self.devices), *(unit.look() for unit in watched))
        if problems:
            raise DeviceError(min(problems))
        means = {place: fmean(voltages[place]) for place in sorted(voltages)}
        readings = Readings(Conditions(loads=loads, available=available), means, charge)
        for unit in watched:
            readings = readings.updated(unit.restrictions(units[unit.name], readings, in_plan=area.horizon is not None))
        return readings

    async def probe(self) -> list[dict[str, Any]]:
        """Each device's state, as `status --json` gives it."""
        outputs = {output.live: output for output in self._outputs}

        async def describe(live: LiveDevice) -> dict[str, Any]:
            device, unit = live.device, self.units.get(live.device.generator)
            probe, _ = await asyncio.gather(live.probe(), unit.look() if unit else asyncio.sleep(0))
            setpoint = (
                in_force(live, probe, outputs.get(live)) | unit.describe() if unit and device.takes_setpoints else None
            )
            return {
                "device": device.label,
                "bus": device.bus or None,
                "generator": device.generator or None,
                "health": probe.health,
                "error": probe.error,
                "readings": probe.readings,
                "voltages": probe.voltages,
                "voltage_error": probe.voltage_error,
                "unprotected": live in outputs and live.driver.unprotected,
                "setpoint": setpoint,
                "counts": live.counts(),
            }

        return await asyncio.gather(*map(describe, self.devices))

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Do `work` in a task of its own, which `close` cancels."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self.failure.done():
            self.failure.set_exception(error)
