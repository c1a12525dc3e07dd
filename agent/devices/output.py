"""A device that is written: its set-points, and its fallback when control is lost."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from agent.devices.config import Site
from agent.devices.curves import LocalControl
from agent.devices.device import LiveDevice, Probe
from agent.devices.driver import DeviceError, now

log = logging.getLogger("opf-agent")

GRACE = 0.5  # of a period, for a set-point that is merely late


class Output:
    """A device that is written. Missed periods and silent ones are counted apart, so that none counts twice."""

    def __init__(
        self,
        live: LiveDevice,
        devices: list[LiveDevice],
        config: Site,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
        refresh: Callable[[], Awaitable[None]],
    ) -> None:
        """`refresh` reads again what bounds the unit's set-points, such as a battery's charge."""
        self.generator = live.device.generator
        self.commanded = False  # a set-point may be in force
        self.live = live
        self._control = config.control
        self._spawn, self._refresh = spawn, refresh
        self._violation = 0  # that the last run found: 1 for a voltage above its limit, -1 for one below
        self._missed = 0
        self._local = LocalControl(live, devices, config) if config.control.curves else None
        self._following: object = None  # a token of the task that follows the curves, while one does
        self.on_curves = False  # what is in force came from them
        self.fallen = ""  # why the fallback is in force, if it is
        self._patience_s = (config.control.failed_periods + GRACE) * config.control.period_s
        self.alarm = asyncio.get_running_loop().call_later(self._patience_s, self._on_silence)

    async def command(self, kw: float, kvar: float) -> str:
        """Returns what went wrong, if anything. A set-point that cannot be written makes a failed period."""
        self.commanded, self._following, self._violation = True, None, 0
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

    async def miss(self, why: str, violation: int = 0) -> None:
        """During a `violation`, the last set-point is known to be unsafe, so it is given up at once."""
        self._missed, self._violation = self._missed + 1, violation
        if violation or self._missed >= self._control.failed_periods:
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
        kw, kvar = self.live.device.fallback_kw, self.live.device.fallback_kvar
        if self._violation and self.live.written:  # no output may move further into it
            safer = min if self._violation > 0 else max
            kw, kvar = safer(kw, self.live.written[0]), safer(kvar, self.live.written[1])
        if kw and self.live.unit.battery:
            await self._refresh()
        with contextlib.suppress(DeviceError):  # it has been logged, and the next period tries again
            await self.live.write(kw, kvar)
            if not self.fallen or self.on_curves:
                powers = f"{kw:g} kW and {kvar:g} kvar"
                log.warning("generator %s: fell back to %s: %s", self.generator, powers, why)
            self.fallen, self.commanded, self.on_curves = self.fallen or why, False, False

    def _on_silence(self) -> None:
        """The fallback is written again each period, to keep the device's own timer from running out."""
        self._watch(self._control.period_s)
        self._spawn(self._lose_control(f"no set-point for {self._control.failed_periods} periods"))

    def _watch(self, seconds: float) -> None:
        self.alarm.cancel()
        self.alarm = asyncio.get_running_loop().call_later(seconds, self._on_silence)


def in_force(live: LiveDevice, probe: Probe, output: Output | None) -> dict[str, Any]:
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
