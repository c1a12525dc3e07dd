"""Moves one unit a little, watches what follows, and puts it back as it was."""

import asyncio
from collections.abc import Mapping
from math import hypot, inf, isfinite, sqrt

from agent.devices.driver import DeviceError, Held, now
from agent.devices.frames.points import FramePoint
from agent.devices.modbus.sunspec_controls import within
from agent.devices.quantities import OUTPUTS, POWERS
from agent.grid.conditions import Ranges
from sim_host.testbed.commissioning.equipment import Equipment, driver_call
from sim_host.testbed.commissioning.meters import Meters
from sim_host.testbed.commissioning.readings import follows
from sim_host.testbed.commissioning.response import FOLLOWS, Response, judge

STEP = 0.05  # of the unit's size
LEAST_STEP = 0.2  # of that step; less cannot be told from noise
TRIAL_SHARES = (1e-3, 1e-2, 0.1)  # of the step, tried first where a wrong scale could magnify it
POLL_S = 0.1
LONGEST_RAMP_S = 60.0
NUDGE_TIMER_S = 300  # ends a nudge if this program is killed
TRIED_TIMER_S = 2
TIMER_SLACK_S = 1.0
PUT_BACK_TRIES = 3
_AXES = {"p_kw": 1 + 0j, "q_kvar": 1j}


class Nudge:
    HARMLESS = frozenset({"voltage", "load_kw", "load_kvar"})  # faults with which a unit may still be moved
    as_it_was = "its set-points, enables and timers are as they were found"

    def __init__(self, equipment: Equipment, meters: Meters) -> None:
        self._equipment, self._meters = equipment, meters
        filed, rated = equipment.filed, equipment.ratings
        if equipment.needs_weather:  # which may give more than its usual peak
            filed = filed._replace(p_max_kw=equipment.size_kva)
        self._ranges = Ranges(*(min(pair, key=abs) for pair in zip(filed, rated, strict=True)))
        p_min, p_max, q_min, q_max, kva = self._ranges
        self._step_kva = STEP * min(kva, hypot(max(-p_min, p_max), max(-q_min, q_max)))

        # As it was found.
        self._held, self._shown = Held(), dict[str, float]()
        self._base = 0j  # kW + j kvar
        self._lapsed = False  # it shows a set-point that is not in force
        self._is_written = False

    async def run(self) -> None:
        equipment = self._equipment
        try:
            await self._remember()
        except DeviceError as error:
            equipment.note("nudge", f"not nudged: {error}")
            return
        try:
            await self._try_all()
        except DeviceError as error:
            equipment.fault(
                "nudge", str(error), "Let it take remote set-points, or narrow its ranges in the feeder's file."
            )
        finally:
            if self._is_written:
                await _to_the_end(asyncio.create_task(self._put_back()))

    async def _remember(self) -> None:
        """Raises DeviceError if it must not be moved."""
        equipment = self._equipment
        if equipment.faults - self.HARMLESS:
            raise DeviceError("its faults must be mended first")
        if not 0 < self._step_kva < inf:
            raise DeviceError("neither it nor the feeder's file gives it a size")
        self._shown = await equipment.read(OUTPUTS)
        await self._note_state()

    async def _note_state(self) -> None:
        equipment = self._equipment
        async with driver_call():
            self._held = Held(*await equipment.driver.held())
            self._take_as_base(self._found())
            equipment.open(fallback=self._base)  # so that a timer that runs out moves it no further
            await equipment.driver.remember()
            await equipment.driver.held()  # by which a driver learns whether it has a timer

        # A map has no enable, so only the output tells whether the set-point that it shows is in force.
        if not (equipment.register("p_kw") or equipment.register("q_kvar")):
            return
        has_timer, is_blank = not equipment.driver.unprotected, not (self._held.kw or self._held.kvar)
        is_dark, on_its_own = self._is_dark(), not self._follows(self._shown)
        if has_timer and not self._shown:
            raise DeviceError("it shows no output, so its set-point may or may not have lapsed")
        if not has_timer and (on_its_own or (is_blank and equipment.needs_weather and (is_dark or not self._shown))):
            raise DeviceError("it may be running on its own, and with no timer nothing could hand it back")
        self._lapsed = has_timer and (on_its_own or (is_blank and (is_dark or not equipment.needs_weather)))

    def _take_as_base(self, found: complex) -> None:
        self._base = complex(*within(self._ranges, found.real, found.imag))
        if abs(found - self._base) > self._equipment.slack_kva:
            raise DeviceError(f"it gives {_powers(found)}, which is beyond its ranges")

    def _is_dark(self) -> bool:
        equipment = self._equipment
        return equipment.needs_weather and (equipment.trusted("available_kw") or 0.0) <= equipment.slack_kva

    def _found(self) -> complex:
        """What it gives, by its output or else by its set-point."""
        kw, kvar = self._shown.get("output_kw", self._held.kw), self._shown.get("output_kvar", self._held.kvar)
        if self._equipment.needs_weather and "output_kw" not in self._shown:
            sun = self._equipment.trusted("available_kw")
            kw = None if sun is None else min(sun, inf if kw is None else kw)
        if kw is None and "p_kw" in self._equipment.device.quantities:
            raise DeviceError("what it gives now cannot be read")
        return complex(kw or 0.0, kvar or 0.0)

    def _follows(self, outputs: Mapping[str, float]) -> bool:
        """Whether these agree with the set-point that was found."""
        return all(
            held is None or output not in outputs or follows(self._equipment, power, held, outputs[output])
            for power, output, held in zip(POWERS, OUTPUTS, self._held, strict=False)
        )

    async def _try_all(self) -> None:
        equipment, origin = self._equipment, self._base
        followed: tuple[str, complex, complex] | None = None  # a power, with the origin and the step that it took
        for power in (power for power in POWERS if power in equipment.device.quantities):
            if not (step := self._step(power, origin)) and followed:  # a lower P may leave room for Q
                origin += followed[2]
                step = self._step(power, origin)
            if not step:
                equipment.note(f"nudge {power}", "not nudged: its ranges, sun or charge leave it no room to move")
                continue
            response = await self._respond(power, origin, step)
            async with driver_call():
                if Held(*await equipment.driver.held()).changed:
                    mend = (
                        "Stop the daemon or other program that writes it, or set `write_only: true` if there is none."
                    )
                    equipment.fault("nudge", "it does not keep the set-point that it was given", mend)
                    return
            if judge(equipment, response, self._meters):
                followed = power, origin, step
        if not equipment.driver.unprotected:
            await self._try_timer(followed)

    def _step(self, power: str, origin: complex) -> complex:
        """The move to make, or 0 if it has no room for one."""
        unit, ranges = self._equipment.unit, self._ranges
        if power == "p_kw":
            value, other, lowest, highest = origin.real, origin.imag, ranges.p_min_kw, ranges.p_max_kw
            charge = self._equipment.trusted("soc_percent")
            if self._equipment.needs_weather:  # there may be no more sun, and some output must be left to see
                lowest, highest = value / 2, value
            elif charge is not None:  # towards half full
                lowest, highest = (min(value, 0.0), highest) if charge > 50 else (lowest, max(value, 0.0))
        elif unit.kvar_per_kw is not None:
            return 0j
        else:
            value, other, lowest, highest = origin.imag, origin.real, ranges.q_min_kvar, ranges.q_max_kvar

        # Down is preferred, since that lowers the voltage which generation raises.
        circle = sqrt(max(ranges.kva**2 - other**2, 0.0))
        down = min(self._step_kva, value - max(lowest, -circle))
        up = min(self._step_kva, min(highest, circle) - value)
        if max(down, up) < LEAST_STEP * self._step_kva:
            return 0j
        return (-down if down >= up else up) * _AXES[power] * complex(1, unit.kvar_per_kw or 0.0)

    async def _respond(self, power: str, origin: complex, step: complex) -> Response:
        """There and back, so that a drift in the voltage can be told from the unit's effect."""
        equipment, size = self._equipment, abs(_part(power, step))
        before = await self._move(power, origin, size)
        voltages = [await self._meters.read()]

        is_proven = abs(self._held[POWERS.index(power)] or 0.0) > size and not self._lapsed
        is_cap = equipment.needs_weather and power == "p_kw"
        is_risky = equipment.register(power) is not None and before is not None and not (is_proven or is_cap)
        for share in (*TRIAL_SHARES, 1.0) if is_risky else (1.0,):
            during = await self._move(power, origin + share * step, size)
            moved = None if before is None or during is None else during - before
            if moved is not None and abs(moved) > size / 2:
                break
        voltages.append(await self._meters.read())
        await self._move(power, origin, size)
        voltages.append(await self._meters.read())
        return Response(power, origin, share * step, _part(power, share * step), moved, *voltages)

    async def _move(self, power: str, setpoint: complex, size: float) -> float | None:
        """Returns the output of that power once it has settled."""
        await self._write(setpoint, NUDGE_TIMER_S)
        await self._await_output(power, _part(power, setpoint), size)
        await self._settle()
        return await self._output(power)

    async def _settle(self) -> None:
        await asyncio.sleep(self._meters.settling_s)

    async def _await_output(self, power: str, target: float, size: float) -> None:
        """Until it is there, has stopped on its way, or runs away from it. `size` is that of the step."""
        began = moved_at = now()
        last = first = await self._output(power)
        while (output := await self._output(power)) is not None and last is not None and first is not None:
            if abs(output - last) > FOLLOWS * size / 4:
                last, moved_at = output, now()
            has_stopped = now() - moved_at > max(2 * self._meters.settling_s, 3 * POLL_S)
            runs_away = abs(output - target) > abs(first - target) + 2 * size
            if abs(output - target) <= FOLLOWS * size / 4 or has_stopped or runs_away or now() - began > LONGEST_RAMP_S:
                return
            await asyncio.sleep(POLL_S)

    async def _try_timer(self, followed: tuple[str, complex, complex] | None) -> None:
        equipment, driver = self._equipment, self._equipment.driver
        if followed is None:
            equipment.note("revert timer", "not tried: no output was seen to follow")
            return
        is_capped = self._held.kw is not None and not self._lapsed and self._held.kw < self._base.real + self._step_kva
        sun = equipment.trusted("available_kw")
        would_surge = is_capped and (self._ranges.p_max_kw if sun is None else sun) > self._base.real + self._step_kva
        if equipment.needs_weather and would_surge and not driver.reverts_to_fallback:
            equipment.note("revert timer", "not tried: the unit is curtailed, and would leap to its full output")
            return

        power, origin, step = followed
        size, seconds = abs(_part(power, step)), max(TRIED_TIMER_S, driver.shortest_timer_s)
        nudged = await self._move(power, origin + step, size)
        await self._write(origin + step, seconds)
        await asyncio.sleep(seconds + TIMER_SLACK_S)  # in silence, because any request restarts some timers
        await self._await_output(power, _part(power, origin), size)
        output = await self._output(power)
        if nudged is not None and output is not None and abs(output - nudged) > size / 2:
            equipment.agree("revert timer", f"it dropped a set-point that was to last {seconds} s")
            return
        if isinstance(equipment.register("revert_s"), FramePoint):
            mend = "Make the simulator drop a set-point when its 'revert_s' is 0, or remove that point."
        elif equipment.register("revert_s"):
            mend = "Correct the 'address' and 'scale' of its 'revert_s', or remove that register."
        else:
            mend = "Stop other programs that poll it, and try `cyclic_writes: true`. Until then it is unprotected."
        equipment.fault("revert timer", f"it still follows a set-point that was to last {seconds} s", mend)

    async def _put_back(self) -> None:
        equipment = self._equipment
        for tries_left in reversed(range(PUT_BACK_TRIES)):
            try:
                await self._restore()
            except DeviceError as error:
                if tries_left:
                    await asyncio.sleep(equipment.control.timeout_s)
                    continue
                was = ", ".join(f"{q} {x:g}" for q, x in zip(POWERS, self._held, strict=False) if x is not None)
                mend = f"Put it back by hand. It gave {_powers(self._base)}, and showed {was or 'no set-point'}."
                equipment.fault("put back", f"IT IS NOT AS IT WAS: {error}", mend)
            else:
                equipment.agree("put back", self.as_it_was)
            return

    async def _restore(self) -> None:
        equipment = self._equipment
        async with driver_call():
            await equipment.driver.put_back(self._lapsed)
        if not self._lapsed:
            return
        await self._await_output("p_kw", self._base.real, self._step_kva)
        shown = await equipment.read(OUTPUTS)
        if not self._follows(self._shown) and self._follows(shown):
            raise DeviceError("it was on its own, and now its old set-point does not lapse")
        if self._follows(self._shown) and not self._follows(shown):  # so that set-point was in force after all
            async with driver_call():
                await equipment.driver.put_back(False)

    async def _write(self, setpoint: complex, timer_s: int) -> None:
        self._is_written = True
        async with driver_call():
            await self._equipment.driver.write(*within(self._ranges, setpoint.real, setpoint.imag), timer_s)

    async def _output(self, power: str) -> float | None:
        output = (await self._equipment.read(OUTPUTS)).get(_output_of(power))
        return output if output is not None and isfinite(output) else None


async def _to_the_end(task: asyncio.Task[None]) -> None:
    """A cancellation takes effect only once the task is done."""
    was_cancelled = False
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            was_cancelled = True
    if was_cancelled:
        raise asyncio.CancelledError from task.exception()
    task.result()


def _output_of(power: str) -> str:
    return OUTPUTS[POWERS.index(power)]


def _part(power: str, both: complex) -> float:
    return both.real if power == "p_kw" else both.imag


def _powers(both: complex) -> str:
    return f"{both.real:z.6g} kW and {both.imag:z.6g} kvar"
