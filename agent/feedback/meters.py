"""One voltage meter's offset from the model, filtered, and whether the meter can be believed."""

from dataclasses import dataclass
from math import inf

MOST_OFFSET = 0.04  # p.u.; no limit is ever shifted further
WILD = 0.08  # p.u. from the model; a larger gap is more likely the meter's fault than the model's
STUCK = 0.004  # p.u. that the solved voltage must move while the reading does not move at all
# How far a true offset may move (one standard deviation, p.u.), with load and sun between periods and with the
# set-points between runs. Tuned on the sunny day, with impedances 30% high.
DRIFT_IN_A_PERIOD, DRIFT_IN_A_RUN = 2e-3, 5e-4
LEAST_MOVE = 1e-3  # p.u. of the solved voltage between two runs, from which the offset's slope can be told
SLOPES = (-0.4, 0.6)  # as for true impedances from 40% below the model's to 60% above
MOST_UNREAD = 6  # runs, after which a meter that is no longer read has no offset


@dataclass
class MeterHistory:
    """The offset is followed by a Kalman filter, which with no noise believes the latest reading in full."""

    offset: float = 0.0
    fault: str = ""
    _variance: float = inf
    _unread: int = 0
    _reading: float = inf
    _solved: tuple[float, float] = (inf, -inf)  # the range since the reading last changed
    _earlier: tuple[float, float] | None = None  # the solved voltage and the reading, earlier in this period

    @property
    def trusted(self) -> bool:
        return self._variance < inf

    def age(self, repeat: bool, unread: bool) -> None:
        self._variance += (DRIFT_IN_A_RUN if repeat else DRIFT_IN_A_PERIOD) ** 2
        self._earlier = self._earlier if repeat else None
        self._unread = self._unread + 1 if unread else 0
        if self._unread > MOST_UNREAD:
            self._distrust("is not being read")

    def take(self, reading: float, solved: float, noise: float) -> float:
        """Returns how far the offset has moved."""
        low, high = self._solved if reading == self._reading else (inf, -inf)
        self._reading, (low, high) = reading, (min(low, solved), max(high, solved))
        self._solved, before = (low, high), self.offset
        if not abs(reading - solved) <= WILD:
            self._distrust(f"shows {reading:.3f} p.u. where the model has {solved:.3f}, so it is ignored")
        elif high - low > STUCK:
            self._distrust(f"is stuck at {reading:.4f} p.u., so it is ignored")
        else:
            gain = self._variance / (self._variance + noise**2) if self.trusted else 1.0
            surprise = (reading - solved - before) / (1 + self._slope(reading, solved, noise))
            self.offset = min(max(before + gain * surprise, -MOST_OFFSET), MOST_OFFSET)
            self._earlier = solved, reading
            self._variance, self.fault = gain * noise**2, ""
        return abs(self.offset - before)

    def _slope(self, reading: float, solved: float, noise: float) -> float:
        """Of the offset against the solved voltage. With wrong impedances, acting on an offset changes it."""
        if self._earlier is None or abs(moved := solved - self._earlier[0]) < LEAST_MOVE + 10 * noise:
            return 0.0
        return min(max((reading - self._earlier[1]) / moved - 1, SLOPES[0]), SLOPES[1])

    def _distrust(self, fault: str) -> None:
        self.offset, self._variance, self.fault, self._earlier = 0.0, inf, fault, None
