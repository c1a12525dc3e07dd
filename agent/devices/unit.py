"""One generator's devices together: what it can really be made to do, and whether it does."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from math import inf, sqrt
from typing import Any

from agent.devices.config import Site
from agent.devices.delivery import AXES, P, Q, ReadBack, size_of, unreached_output
from agent.devices.device import LiveDevice
from agent.devices.driver import DeviceError, now
from agent.devices.output import Output
from agent.devices.quantities import OUTPUTS, POWERS
from agent.grid.conditions import Conditions, Power, Ranges, Readings, Restriction, unit_under
from agent.grid.couplings import sustained_range
from agent.grid.elements import Generator, curtailable

log = logging.getLogger("opf-agent")

LOOK_EVERY_S = 0.25  # while a unit is on its way to a set-point
LONGEST_RAMP_S = 60.0  # that is waited for, or half a period if that is less; the next run judges a slower unit
NOTABLE = 0.01  # of a unit's size: a range that is narrowed by less is not worth naming
_UNITS = ("kW", "kvar")


class UnitDevices:
    def __init__(
        self, name: str, devices: list[LiveDevice], config: Site, spawn: Callable[[Coroutine[Any, Any, None]], None]
    ) -> None:
        self.name, self._control = name, config.control
        self._own = [live for live in devices if live.device.generator == name]
        self.driven = [live for live in self._own if live.device.takes_setpoints and config.control.write]
        self.outputs = [Output(live, devices, config, spawn, self.look) for live in self.driven]
        self._unit = self._own[0].unit
        self.read_back = ReadBack(self._unit, config.control, self._own[0].follows_readings)
        self.ratings = Ranges()  # its devices' own word
        self.unread = ""  # why the readings of its sun or charge failed in the present run
        self._down = ""  # why it did not answer the latest look
        self._reported: Restriction | None = None  # the fault that the log was last told of
        self._counted_on = True  # by the latest run; a fallback may show a recovery before the next set-point does

    async def look(self) -> None:
        """Read its ratings and its output, and judge whether it follows."""
        down, ratings = "", Ranges()
        values: dict[str, float] = {}
        for live in self._own:
            if live in self.driven or set(OUTPUTS) & set(live.device.quantities) or self._is_read_back:
                try:
                    own, shown = await live.look()
                    ratings, values = _common(ratings, own), values | shown
                except DeviceError as error:
                    down = down or (f"{live.device.label}: {error}" if live in self.driven else "")
        if self._down and not down:
            for live in self.driven:
                live.write_error = ""  # it was not refusing, but away
        self._down, self.ratings = down, self.ratings if down else ratings
        self._note_written()
        self.read_back.observe((values.get("output_kw"), values.get("output_kvar")), values.get("available_kw"), now())
        charge = self._by_charge(values["soc_percent"] / 100) if "soc_percent" in values else Ranges()
        for live in () if down else self.driven:
            live.ranges = _common(ratings, charge)
        self._log_fault()

    def restrictions(self, unit: Generator, readings: Readings, in_plan: bool) -> Readings:
        """What a run must know of it, after a `look`. `unit` is as that run has it. A plan minds the charge itself."""
        present, fault = self.read_back.present(), self.fault()
        self._counted_on = fault is None
        outputs = {self.name: present} if present else {}
        if not self.driven:
            return Readings(outputs=outputs)
        if fault and fault.kind != "astray":
            power = self._out_of_reach(unit, readings.conditions)
            return Readings(Conditions(held={self.name: power}), {}, {}, {self.name: power}, {self.name: fault})

        # Each of these narrows its ranges further. The last that does so is the one to name.
        charge, (unit,) = readings.charge.get(self.name), curtailable([unit_under(unit, readings.conditions)])
        limits = [(self._commandable(unit), "no device", "its device takes no such set-point")]
        limits.append((self.ratings, "nameplate", "its device's ratings are below the file's"))
        if charge is not None and not in_plan:
            limits.append((self._by_charge(charge), "charge", f"its charge is {100 * charge:.0f}%"))
        ranges, named = Ranges(), None
        for limit, kind, cause in limits:
            before, ranges = ranges, _common(ranges, limit)
            if words := _narrowing(unit, before, ranges):
                named = Restriction(kind, f"generator {self.name} is held to {words}, because {cause}")
        for axis in self.read_back.astray if unit.kvar_per_kw is None else AXES * bool(fault):
            ranges = _fixed(ranges, axis, present[axis] if present else 0.0)
        ranges = _common(ranges, self._beside_missed_setpoint(unit, ranges))
        narrowed = Conditions(ranges={self.name: ranges} if ranges != Ranges() else {})
        return Readings(narrowed, {}, {}, outputs, {self.name: reason} if (reason := fault or named) else {})

    async def command(self, setpoint: Power) -> tuple[list[str], bool]:
        """Returns what went wrong, and whether it has thereby begun or ceased to do as it is told.

        A set-point that it has refused or not followed stays, since only that shows when it obeys again.
        """
        before, astray = self.fault(), set(self.read_back.astray)
        if not self.outputs or (before and before.kind == "unfit"):
            return [], False
        refusing = bool(before and before.kind == "refusing")
        kept = self.driven[0].wanted
        kw, kvar = (kept[axis] if refusing or axis in astray else setpoint[axis] for axis in AXES)
        problems = list(filter(None, await asyncio.gather(*(output.command(kw, kvar) for output in self.outputs))))
        if self._is_read_back and not problems:
            await self._wait_for_arrival()
        self._note_written()
        self._log_fault()
        after = self.fault()
        changed = self._counted_on != (after is None) or astray != self.read_back.astray
        return problems or ([after.message] if after and after.kind == "astray" else []), changed

    def fault(self) -> Restriction | None:
        """Why it cannot be commanded, in whole or in part."""
        unit, back = self._unit, self.read_back
        refusals = [f"{live.device.label}: {live.write_error}" for live in self.driven if live.write_error]
        needs_to_draw = unit.battery is not None or (unit.p_min_kw < 0 and unit.p_max_kw <= 0)
        if silence := self._down or self.unread:
            return Restriction("down", f"generator {self.name} is out of reach ({silence})")
        if needs_to_draw and self.ratings.p_min_kw >= 0:
            job = "a battery" if unit.battery else "a load"
            return Restriction("unfit", f"generator {self.name} is {job}, and its device cannot be told to draw power")
        if refusals:
            return Restriction("refusing", f"generator {self.name} does not take its set-point ({refusals[0]})")
        gaps = [f"{back.output[a]:z.4g} {_UNITS[a]} for {back.setpoint[a]:z.4g}" for a in sorted(back.astray)]
        said = f"generator {self.name} does not follow its set-point: it gives {' and '.join(gaps)}"
        return Restriction("astray", said) if gaps else None

    def describe(self) -> dict[str, Any]:
        """Its keys in `status`."""
        (kw, kvar), fault = self.read_back.output, self.fault()
        said = fault.message if fault and fault.kind in ("astray", "unfit") else ""  # the others show in the state
        return {"output_kw": kw, "output_kvar": kvar, "following": self.read_back.is_following, "fault": said}

    @property
    def _is_read_back(self) -> bool:
        return any(set(OUTPUTS) & set(live.device.quantities) for live in self._own)

    async def _wait_for_arrival(self) -> None:
        control = self._control
        until = now() + max(min(control.period_s / 2, LONGEST_RAMP_S), control.response_s + 2 * LOOK_EVERY_S)
        await self.look()
        while self.read_back.ramping and now() < until:
            await asyncio.sleep(LOOK_EVERY_S)
            await self.look()

    def _note_written(self) -> None:
        """Fallbacks and curves are set-points too."""
        if written := [live for live in self.driven if live.written]:
            told = {
                axis: live.written[axis]
                for live in written
                for axis in AXES
                if live.written and POWERS[axis] in live.device.quantities
            }
            self.read_back.expect((told.get(P), told.get(Q)), max(live.written_at for live in written))

    def _log_fault(self) -> None:
        """The devices themselves log a failed request."""
        fault, reported = self.fault(), self._reported
        if fault and fault.kind != (reported and reported.kind):
            log.warning("%s", fault.message)
        elif reported and not fault:
            log.info("generator %s does as it is told again", self.name)
        self._reported = fault

    def _out_of_reach(self, unit: Generator, measured: Conditions) -> Power:
        """What it is taken to give while no set-point gets through."""
        kw, kvar = self.read_back.output
        live, now_unit = self.driven[0], unit_under(unit, measured)
        timer_left_s = inf if live.driver.unprotected else live.written_at + self._control.revert_s - now()
        fallback = (live.device.fallback_kw, live.device.fallback_kvar) if live.driver.reverts_to_fallback else None
        guess = unreached_output(now_unit, live.written, timer_left_s, fallback)
        held = unit_under(unit, measured._replace(held={self.name: guess}))
        return held.p_kw if kw is None else kw, held.q_kvar if kvar is None else kvar

    def _beside_missed_setpoint(self, unit: Generator, ranges: Ranges) -> Ranges:
        """A set-point that is missed stays written, so the other power has only the rest of the circle."""
        if len(astray := self.read_back.astray) != 1 or unit.kvar_per_kw is not None:
            return Ranges()
        room = sqrt(max(min(unit.kva, ranges.kva) ** 2 - self.driven[0].wanted[min(astray)] ** 2, 0.0))
        return Ranges(q_min_kvar=-room, q_max_kvar=room) if P in astray else Ranges(-room, room)

    def _commandable(self, unit: Generator) -> Ranges:
        """A power that no device takes stays as it is measured, or else as the file has it."""
        ranges = Ranges()
        for axis, own in ((P, unit.p_max_kw if unit.solar else unit.p_kw), (Q, unit.q_kvar)):
            is_tied = axis == Q and unit.kvar_per_kw is not None
            if not is_tied and not any(POWERS[axis] in live.device.quantities for live in self.driven):
                shown = self.read_back.output[axis]
                ranges = _fixed(ranges, axis, own if shown is None else shown)
        return ranges

    def _by_charge(self, share: float) -> Ranges:
        """What a battery can keep up for a period."""
        if (battery := self._unit.battery) is None:
            return Ranges()
        return Ranges(*sustained_range(battery, share * battery.kwh, self._control.period_s / 3600))


def _common(one: Ranges, other: Ranges) -> Ranges:
    p_min, q_min = max(one.p_min_kw, other.p_min_kw), max(one.q_min_kvar, other.q_min_kvar)
    p_max, q_max = min(one.p_max_kw, other.p_max_kw), min(one.q_max_kvar, other.q_max_kvar)
    return Ranges(min(p_min, p_max), p_max, min(q_min, q_max), q_max, min(one.kva, other.kva))


def _fixed(ranges: Ranges, axis: int, value: float) -> Ranges:
    if axis == P:
        return ranges._replace(p_min_kw=value, p_max_kw=value)
    return ranges._replace(q_min_kvar=value, q_max_kvar=value)


def _narrowing(unit: Generator, before: Ranges, after: Ranges) -> str:
    """In words, the unit's ranges that are notably narrower within `after` than within `before`."""
    old, new = (unit_under(unit, Conditions(ranges={unit.id: ranges})) for ranges in (before, after))
    notable, words = NOTABLE * size_of(unit), []
    for name, low, high in (("kW", "p_min_kw", "p_max_kw"), ("kvar", "q_min_kvar", "q_max_kvar")):
        if getattr(new, low) > getattr(old, low) + notable or getattr(new, high) < getattr(old, high) - notable:
            words.append(f"{getattr(new, low):z.4g} to {getattr(new, high):z.4g} {name}")
    if old.battery and new.battery and not words:
        (least, most), (was_least, was_most) = new.battery.range_kw, old.battery.range_kw
        if least > was_least + notable or most < was_most - notable:
            words.append(f"{most:z.4g} kW" if least == -most else f"{least:z.4g} to {most:z.4g} kW")
    if new.kva < old.kva - notable < inf:
        words.append(f"{new.kva:.4g} kVA")
    return " and ".join(words)
