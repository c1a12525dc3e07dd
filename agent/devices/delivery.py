"""Whether a unit follows its set-point, and what it does when nobody can tell it anything. It has no I/O."""

from math import inf, isfinite

from agent.devices.config import Control
from agent.grid.conditions import Power
from agent.grid.elements import Generator

P, Q = AXES = 0, 1  # the places in a `Power`
PROGRESS = 0.1  # of the tolerance: a unit whose error shrinks by this much is still on its ramp
LEAST_TOLERANCE = 0.05  # kW or kvar

Measured = tuple[float | None, float | None]  # kW and kvar, each None if it is not read


def size_of(unit: Generator) -> float:
    """In kVA: its rating, or else the furthest that its ranges reach. 0 if nothing bounds it."""
    reaches = (unit.p_min_kw, unit.p_max_kw, unit.q_min_kvar, unit.q_max_kvar, unit.battery.kw if unit.battery else 0)
    return unit.kva if isfinite(unit.kva) else max(abs(reach) for reach in reaches if isfinite(reach))


class ReadBack:
    """Compares a unit's measured output with its set-point. P and Q are judged apart, as one may fail alone."""

    def __init__(self, unit: Generator, control: Control, capped: bool) -> None:
        """A unit is `capped` if its P is only a ceiling, as a solar unit's is."""
        self.tolerance = max(control.output_tolerance * size_of(unit), LEAST_TOLERANCE)
        self._response_s, self._capped = control.response_s, capped
        self.setpoint: Measured = (None, None)  # as it was written
        self.output: Measured = (None, None)
        self.astray: set[int] = set()  # the axes that have stopped short of the set-point
        self.ramping: set[int] = set()  # those that are not there yet, but may still arrive
        self._available: float | None = None
        self._least_error, self._moved_at = [inf, inf], [-inf, -inf]

    @property
    def is_following(self) -> bool | None:
        """None if that cannot be told, or not yet."""
        compared = any(self._error(axis) is not None for axis in AXES)
        return False if self.astray else True if compared and not self.ramping else None

    def expect(self, setpoint: Measured, now: float) -> None:
        before, self.setpoint = self.setpoint, setpoint
        for axis in AXES:
            if setpoint[axis] != before[axis]:
                self._least_error[axis], self._moved_at[axis] = self._error(axis) or inf, now

    def observe(self, output: Measured, available_kw: float | None, now: float) -> None:
        self.output, self._available = output, available_kw
        self.ramping.clear()
        for axis in AXES:
            error = self._error(axis)
            if error is None or error <= self.tolerance:
                self.astray.discard(axis)
                self._least_error[axis] = 0.0
                continue
            if error < self._least_error[axis] - PROGRESS * self.tolerance:
                self._least_error[axis], self._moved_at[axis] = error, now
            if axis not in self.astray and now < self._moved_at[axis] + self._response_s:
                self.ramping.add(axis)
            elif self._may_lack_sun(axis):
                self.astray.discard(axis)
            else:
                self.astray.add(axis)

    def present(self) -> Power | None:
        """What it gives now, as far as is known.

        Within the tolerance that is the set-point, so that feedback corrects a steady bias as it does a wrong model.
        """
        kw, kvar = (
            told if shown is None or (told is not None and abs(shown - told) <= self.tolerance) else shown
            for told, shown in zip(self.setpoint, self.output, strict=True)
        )
        return None if kw is None and kvar is None else (kw or 0.0, kvar or 0.0)

    def _error(self, axis: int) -> float | None:
        told, shown = self.setpoint[axis], self.output[axis]
        if told is None or shown is None:
            return None
        if axis == Q or not self._capped or shown > told or self._available is None:
            return abs(shown - told)
        # Less sun is no fault. Its reading is of another instant, and less exact, so a shortfall counts half.
        return max(min(told, self._available) - shown, 0.0) / 2

    def _may_lack_sun(self, axis: int) -> bool:
        """Where the sun is not read, any output below a cap may be all that there is."""
        told, shown = self.setpoint[axis], self.output[axis]
        return axis == P and self._capped and self._available is None and (shown or 0.0) < (told or 0.0)


def unreached_output(
    unit: Generator, written: Power | None, timer_left_s: float, fallback: Power | None
) -> Power | None:
    """What a unit is taken to give while it cannot be reached. None is whatever it does on its own.

    `unit` has its present sun. `timer_left_s` is infinite if it has no revert timer, and `fallback` is None unless it
    reverts to that. A solar unit that will revert to full output is taken to be there at once, as the safer guess.
    """
    if written is None or (unit.solar and fallback is None and timer_left_s < inf):
        return None
    power = written if timer_left_s > 0 else fallback
    return power and (min(power[0], unit.p_max_kw) if unit.solar else power[0], power[1])
