"""Counters whose memory does not grow with the number of packets."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from math import exp, inf, log

MOST_GAPS = 256
STEPS = 50  # of a histogram of times, for each factor of e; so a quantile is right to 1%
SHORTEST = 1e-6  # seconds


class Seen:
    """A set of numbers that mostly come in order: the highest, and the gaps below it."""

    __slots__ = ("_gaps", "highest")

    def __init__(self) -> None:
        self.highest = -1
        self._gaps: list[int] = []  # the start and the end of each, in order

    def add(self, number: int) -> bool:
        """True if the number is new."""
        gaps = self._gaps
        if number == self.highest + 1:
            self.highest = number
            return True
        if number > self.highest:
            gaps += (self.highest + 1, number)
            self.highest = number
        else:
            at = bisect_right(gaps, number)
            if at % 2 == 0:
                return False
            pieces = ((gaps[at - 1], number), (number + 1, gaps[at]))
            gaps[at - 1 : at + 1] = [edge for piece in pieces if piece[0] < piece[1] for edge in piece]
        if len(gaps) > 2 * MOST_GAPS:
            del gaps[1:3]  # join the oldest two: better to miss a repeat than to invent one
        return True


class Times:
    """A histogram of durations on a logarithmic scale."""

    __slots__ = ("counts", "longest", "total")

    def __init__(self) -> None:
        self.counts: defaultdict[int, int] = defaultdict(int)
        self.total = 0.0
        self.longest = 0.0

    def add(self, seconds: float) -> None:
        if seconds < SHORTEST:  # times from two machines can be out of order
            seconds = SHORTEST
        self.counts[int(STEPS * log(seconds / SHORTEST))] += 1
        self.total += seconds
        if seconds > self.longest:
            self.longest = seconds


def describe_times(parts: Iterable[Times]) -> dict[str, float | None]:
    """The mean, median, 95th percentile and maximum of them all, in milliseconds."""
    counts: Counter[int] = Counter()
    total = longest = 0.0
    for part in parts:
        counts.update(part.counts)
        total, longest = total + part.total, max(longest, part.longest)
    if not counts:
        return dict.fromkeys(("mean", "median", "p95", "max"))
    median, p95 = (min(SHORTEST * exp((quantile(counts, share) + 0.5) / STEPS), longest) for share in (0.5, 0.95))
    figures = {"mean": total / counts.total(), "median": median, "p95": p95, "max": longest}
    return {name: round(1e3 * seconds, 3) for name, seconds in figures.items()}


def quantile(counts: Mapping[int, int], share: float) -> float:
    """The least value that this share of the counts does not exceed."""
    left = share * sum(counts.values())
    for value in sorted(counts):
        left -= counts[value]
        if left <= 0:
            return value
    return inf
