"""One voltage meter's offset from the model, filtered, and whether the meter can be believed."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

MOST_OFFSET = 0.15  # p.u.; no limit is ever shifted further
WILD = 0.08  # p.u. from the model; with no other meter to bear it out, a larger gap is more likely the meter's fault
HIGHEST_TRUE = 1.2  # p.u.; up to here, a lone meter that shows an overvoltage is believed however far from the model
ACCURACY = 0.006  # p.u. by which two healthy meters may differ, besides their noise
STUCK = 0.004  # p.u. that the solved voltage must move while the reading does not move at all
# How far a true offset may move (one standard deviation, p.u.), with load and sun between periods and with the
# set-points between runs. Tuned on the sunny day, with impedances 30% high.
DRIFT_IN_A_PERIOD, DRIFT_IN_A_RUN = 2e-3, 5e-4
LEAST_MOVE = 1e-3  # p.u. of the solved voltage between two runs, from which the offset's slope can be told
SLOPES = (-0.4, 0.6)  # as for true impedances from 40% below the model's to 60% above
MOST_UNREAD = 6  # runs, after which a meter that is no longer read has no offset
LONGEST_PROBE_GAP = 32  # periods


class OtherMeter(NamedTuple):
    """Another meter on the same phase."""

    distance: float  # p.u.: the modelled changes of voltage on the way to it, by about which the model may be wrong
    offset: float  # of its latest reading


@dataclass
class MeterHistory:
    """The offset is followed by a Kalman filter, which with no noise believes the latest reading in full."""

    offset: float = 0.0
    fault: str = ""
    is_still: bool = False  # a period begins, its reading has not changed since the last began, and a probe is due
    _variance: float = inf
    _unread: int = 0
    _reading: float = inf
    _periods_still: int = 0
    _solved: tuple[float, float] = (inf, -inf)  # the range of the model's voltage since the reading last changed
    _earlier: tuple[float, float] | None = None  # the model's voltage and the reading, earlier in this period

    @property
    def trusted(self) -> bool:
        return self._variance < inf

    def begin_run(self, repeat: bool, reading: float | None) -> None:
        self._variance += (DRIFT_IN_A_RUN if repeat else DRIFT_IN_A_PERIOD) ** 2
        self._earlier = self._earlier if repeat else None
        self._unread = self._unread + 1 if reading is None else 0
        if self._unread > MOST_UNREAD:
            self._distrust("is not being read")
        if reading is not None and reading != self._reading:
            self._reading, self._solved, self._periods_still = reading, (inf, -inf), 0
        self._periods_still += not repeat
        periods = self._periods_still  # the gaps double, since a probe costs energy and may prove nothing
        is_due = periods > 1 and (periods.bit_count() == 1 or periods % LONGEST_PROBE_GAP == 0)
        self.is_still = is_due and not (repeat or self.fault)

    def is_stuck(self, solved: float) -> bool:
        """`solved` is the model's voltage for the present reading."""
        self._solved = low, high = min(self._solved[0], solved), max(self._solved[1], solved)
        return high - low > STUCK

    def take(
        self, solved: float, noise: float, peers: Sequence[OtherMeter], vm_max: float, probed: bool = False
    ) -> float:
        """Follow the present reading, if it can be believed. Returns how far the offset has moved.

        A `probed` plant is away from where it will be, so its reading only shows whether the meter works.
        """
        reading, before = self._reading, self.offset
        if self.is_stuck(solved):
            self._distrust(f"is stuck at {reading:.4f} p.u., so it is ignored")
        elif self._is_contradicted(reading - solved, noise, peers, vm_max):
            self._distrust(f"shows {reading:.3f} p.u. where the model has {solved:.3f}, so it is ignored")
        elif not (probed and self.trusted):
            gain = self._variance / (self._variance + noise**2) if self.trusted else 1.0
            surprise = (reading - solved - before) / (1 + self._slope(reading, solved, noise))
            self.offset = min(max(before + gain * surprise, -MOST_OFFSET), MOST_OFFSET)
            self._earlier = solved, reading
            self._variance, self.fault = gain * noise**2, ""
        return abs(self.offset - before)

    def _is_contradicted(self, offset: float, noise: float, peers: Sequence[OtherMeter], vm_max: float) -> bool:
        """`peers` has the nearest first."""
        shows_overvoltage = vm_max < self._reading <= HIGHEST_TRUE
        if not peers:
            return abs(offset) > WILD and not shows_overvoltage
        nearest, *others = peers
        share = 0.5 if self.fault else 1.0  # one that has been wrong must come closer, or it would come and go
        if abs(offset - nearest.offset) <= share * nearest.distance + ACCURACY + 5 * noise:
            return False
        # One of the two is wrong. A third meter decides, or else the model, though never against an overvoltage.
        third = others[0].offset if others else 0.0
        return abs(offset - third) > abs(nearest.offset - third) and (bool(others) or not shows_overvoltage)

    def _slope(self, reading: float, solved: float, noise: float) -> float:
        """Of the offset against the solved voltage. With wrong impedances, acting on an offset changes it."""
        if self._earlier is None or abs(moved := solved - self._earlier[0]) < LEAST_MOVE + 10 * noise:
            return 0.0
        return min(max((reading - self._earlier[1]) / moved - 1, SLOPES[0]), SLOPES[1])

    def _distrust(self, fault: str) -> None:
        self.offset, self._variance, self.fault, self._earlier = 0.0, inf, fault, None
