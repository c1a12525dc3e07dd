"""Reads and writes a daemon's devices, and writes the fallback when control is lost."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Collection, Coroutine, Mapping
from typing import Any

from agent.averages import fmean
from agent.devices.config import Site
from agent.devices.curves import LocalControl
from agent.devices.device import LiveDevice, Probe
from agent.devices.driver import DeviceError, now
from agent.devices.quantities import owner_of
from agent.grid.area import Area
from agent.grid.conditions import Conditions, Readings

log = logging.getLogger("opf-agent")

GRACE = 0.5  # of a period, for a set-point that is merely late
LAST_WRITE_S = 5.0  # at SIGTERM, within the time that systemd allows


class Supervisor:
    def __init__(self, config: Site) -> None:
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()  # a bug in one of its tasks
        self._tasks: set[asyncio.Task[None]] = set()
        shared: dict[Any, Any] = {}
        self._devices = [LiveDevice(device, config, shared) for device in config.devices]
        self._outputs = [
            _Output(live, self._devices, config, self.spawn)
            for live in self._devices
            if config.control.write and live.device.takes_setpoints
        ]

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
        for live in self._devices:
            live.close()

    async def write(self, setpoints: Mapping[str, tuple[float, float]]) -> list[str]:
        """`setpoints` are in kW and kvar, by generator. Returns what went wrong, if anything."""
        writes = (o.command(*setpoints[o.generator]) for o in self._outputs if o.generator in setpoints)
        return [problem for problem in await asyncio.gather(*writes) if problem]

    def reverting_to_fallback(self) -> list[str]:
        """The generators whose devices, as last written, take the fallback by themselves when their timers run out."""
        others = {output.generator for output in self._outputs if not output.live.driver.reverts_to_fallback}
        return sorted({output.generator for output in self._outputs} - others)

    async def miss(self, generators: Collection[str], why: str) -> None:
        """Count a period that has ended without set-points for these generators."""
        await asyncio.gather(*(output.miss(why) for output in self._outputs if output.generator in generators))

    async def read(self, area: Area) -> Readings:
        """Raises DeviceError if one of the area's devices has no usable reading."""
        buses = {bus.id: bus for bus in area.buses}
        units = {unit.id for unit in area.generators}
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

        await asyncio.gather(*map(poll, self._devices))
        if problems:
            raise DeviceError(min(problems))
        means = {place: fmean(voltages[place]) for place in sorted(voltages)}
        return Readings(Conditions(loads=loads, available=available), means, charge)

    async def probe(self) -> list[dict[str, Any]]:
        """Each device's state, as `status --json` gives it."""
        outputs = {output.live: output for output in self._outputs}

        async def describe(live: LiveDevice) -> dict[str, Any]:
            device, probe = live.device, await live.probe()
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
                "setpoint": _in_force(live, probe, outputs.get(live)) if device.takes_setpoints else None,
            }

        return await asyncio.gather(*map(describe, self._devices))

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Do `work` in a task of its own, which `close` cancels."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self.failure.done():
            self.failure.set_exception(error)


class _Output:
    """A device that is written. Missed periods and silent ones are counted apart, so that none counts twice."""

    def __init__(
        self,
        live: LiveDevice,
        devices: list[LiveDevice],
        config: Site,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
    ) -> None:
        self.generator = live.device.generator
        self.commanded = False  # a set-point may be in force
        self.live = live
        self._control = config.control
        self._spawn = spawn
        self._missed = 0
        self._local = LocalControl(live, devices, config) if config.control.curves else None
        self._following: object = None  # a token of the task that follows the curves, while one does
        self.on_curves = False  # what is in force came from them
        self.fallen = ""  # why the fallback is in force, if it is
        self._patience_s = (config.control.failed_periods + GRACE) * config.control.period_s
        self.alarm = asyncio.get_running_loop().call_later(self._patience_s, self._on_silence)

    async def command(self, kw: float, kvar: float) -> str:
        """Returns what went wrong, if anything. A set-point that cannot be written makes a failed period."""
        self.commanded, self._following = True, None
        self._watch(self._patience_s)  # now, or a fallback could queue up behind this write and undo it
        try:
            await self.live.write(kw, kvar)
        except DeviceError as error:
            self._spawn(self.miss("its set-points cannot be written"))
            return f"{self.live.device.label}: {error}"
        if self.fallen:
            log.info("generator %s: control resumes", self.generator)
        self._missed, self.fallen, self.commanded, self.on_curves = 0, "", True, False
        return ""

    async def miss(self, why: str) -> None:
        self._missed += 1
        if self._missed >= self._control.failed_periods:
            self._watch(self._control.period_s)
            await self._lose_control(why)

    async def _lose_control(self, why: str) -> None:
        if self._local is None:
            await self.fall_back(why)
        elif self._following is None:
            self._following = token = object()
            self._spawn(self._follow_curves(self._local, why, token))

    async def _follow_curves(self, local: LocalControl, why: str, token: object) -> None:
        """Until the next set-point. The fixed fallback serves while the voltage cannot be read."""
        while self._following is token:
            setpoint = await local.next_setpoint()
            if self._following is not token:
                return
            if setpoint is None:
                await self.fall_back(why)
            else:
                self.commanded = True  # so that a daemon that stops leaves the fixed fallback
                with contextlib.suppress(DeviceError):
                    await self.live.write(*setpoint)
                    if not self.on_curves:
                        log.warning("generator %s: follows the volt-var and volt-watt curves: %s", self.generator, why)
                    self.fallen, self.on_curves = self.fallen or why, True
            await asyncio.sleep(local.step_s)

    async def fall_back(self, why: str) -> None:
        device = self.live.device
        with contextlib.suppress(DeviceError):  # it has been logged, and the next period tries again
            await self.live.write(device.fallback_kw, device.fallback_kvar)
            if not self.fallen or self.on_curves:
                powers = f"{device.fallback_kw:g} kW and {device.fallback_kvar:g} kvar"
                log.warning("generator %s: fell back to %s: %s", self.generator, powers, why)
            self.fallen, self.commanded, self.on_curves = self.fallen or why, False, False

    def _on_silence(self) -> None:
        """The fallback is written again each period, to keep the device's own timer from running out."""
        self._watch(self._control.period_s)
        self._spawn(self._lose_control(f"no set-point for {self._control.failed_periods} periods"))

    def _watch(self, seconds: float) -> None:
        self.alarm.cancel()
        self.alarm = asyncio.get_running_loop().call_later(seconds, self._on_silence)


def _in_force(live: LiveDevice, probe: Probe, output: _Output | None) -> dict[str, Any]:
    """The powers are the device's own word. Only where it cannot be read back are they what it was last given."""
    kw, kvar, changed = probe.held
    reason = ""
    if probe.health == "down":
        state = "device down"
    elif output is None:
        state = "writes off"
    elif live.write_error:
        state, reason = "write failed", live.write_error
    elif live.written is None:
        state = "never written"
    elif changed:
        state, reason = "overridden", "it no longer holds the {:z.2f} kW and {:z.2f} kvar written".format(*live.written)
    else:
        state, reason = "fallback" if output.fallen else "commanded", output.fallen
        state = "curves" if output.on_curves else state
        if kw is None and "p_kw" in live.device.quantities:
            kw = live.written[0]
        if kvar is None and "q_kvar" in live.device.quantities and live.driver.controls_kvar:
            kvar = live.written[1]
    age_s = now() - live.written_at if live.written else None
    return {"state": state, "reason": reason, "p_kw": kw, "q_kvar": kvar, "age_s": age_s}
