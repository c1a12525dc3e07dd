"""The nudge of a simulator's unit, whose set-point cannot be read, and whose frame also moves other units."""

from collections.abc import Sequence
from math import isfinite, nan

from agent.devices.driver import DeviceError, Held
from agent.devices.frames.device import FrameDriver
from agent.devices.quantities import OUTPUTS, POWERS
from sim_host.testbed.commissioning.equipment import Equipment, driver_call
from sim_host.testbed.commissioning.mends import general_advice, nearest_factor, rescaling
from sim_host.testbed.commissioning.meters import Meters
from sim_host.testbed.commissioning.nudge import NUDGE_TIMER_S, Nudge
from sim_host.testbed.commissioning.readings import follows
from sim_host.testbed.commissioning.response import FOLLOWS


class FrameNudge(Nudge):
    """Every unit on the channel is told to give what it is measured to give, and that stands for its old set-point."""

    as_it_was = "each unit of its frame gives what it gave; one with no timer is now held at that"

    def __init__(self, equipment: Equipment, meters: Meters, near: Sequence[Equipment]) -> None:
        super().__init__(equipment, meters)
        channel = _driver(equipment).channel
        self._in_frame = [
            each
            for each in near
            if each.device.takes_setpoints and isinstance(each.driver, FrameDriver) and each.driver.channel is channel
        ]
        self._gave: dict[Equipment, complex] = {}
        self._factors: dict[tuple[Equipment, str], float] = {}  # of output to set-point, where keys are wrong

    async def _note_state(self) -> None:
        for each in self._in_frame:
            whose = "it" if each is self._equipment else f"its frame also sets {each.unit.id}, which"
            if each.faults - self.HARMLESS:
                raise DeviceError(f"{whose} has faults that must be mended first")
            shown = await each.read(OUTPUTS)
            for power, output in zip(POWERS, OUTPUTS, strict=True):
                if power in each.device.quantities and not isfinite(shown.get(output, nan)):
                    raise DeviceError(f"{whose} shows no {output}, and so could not be put back")
            self._gave[each] = complex(shown.get("output_kw", 0.0), shown.get("output_kvar", 0.0))
        self._take_as_base(self._gave[self._equipment])
        self._held = Held(self._base.real, self._base.imag)
        if self._equipment.driver.unprotected and self._is_dark():
            raise DeviceError("it may be running on its own, and with no timer nothing could hand it back")

    async def _try_all(self) -> None:
        """A unit that moves when it is told to stay has a set-point in the wrong unit, so nothing more is tried."""
        await self._hold(dict.fromkeys(self._in_frame, NUDGE_TIMER_S))
        if not (moved := await self._moved()):
            await super()._try_all()
        for each, power, was, given in moved:
            factor = nearest_factor(given / was, FOLLOWS) if was else None
            mend = rescaling(each, power, factor) if factor else general_advice(each, power)
            if factor and abs(factor) >= 1:  # to make up for a smaller one, on a mere guess, could be far worse
                self._factors[each, power] = factor
            each.fault(f"nudge {power}", f"told to stay at {was:z.6g}, its output went to {given:z.6g}", mend)

    async def _restore(self) -> None:
        """A timer of 0 hands a unit back. One that then moves was under a set-point, and is given that again."""
        timers = dict.fromkeys(self._in_frame, 0)
        await self._hold(timers)
        if moved := await self._moved():
            await self._hold(timers | {each: each.control.revert_s for each, *_ in moved})
            for each, power, was, given in await self._moved():
                raise DeviceError(f"the {power} of {each.unit.id} was {was:z.6g}, and is {given:z.6g}")

    async def _hold(self, timers_s: dict[Equipment, int]) -> None:
        """Tell each unit to give what it gave, all in one frame."""
        self._is_written = True
        async with driver_call():
            for each, timer_s in timers_s.items():
                of_p, of_q = (self._factors.get((each, power), 1.0) for power in POWERS)
                _driver(each).stage(self._gave[each].real / of_p, self._gave[each].imag / of_q, timer_s)
            await _driver(self._equipment).channel.send()
        for power, target in zip(POWERS, (self._base.real, self._base.imag), strict=True):
            await self._await_output(power, target, self._step_kva)
        await self._settle()

    async def _moved(self) -> list[tuple[Equipment, str, float, float]]:
        """Each unit and power that is not as it was found, with its output then and now."""
        moved = []
        for each, gave in self._gave.items():
            shown = await each.read((*OUTPUTS, "available_kw"))
            each.shown |= shown  # the sun may have faded
            for power, output, was in zip(POWERS, OUTPUTS, (gave.real, gave.imag), strict=True):
                if power in each.device.quantities and not follows(each, power, was, given := shown.get(output, nan)):
                    moved.append((each, power, was, given))
        return moved


def _driver(equipment: Equipment) -> FrameDriver:
    assert isinstance(equipment.driver, FrameDriver)
    return equipment.driver
