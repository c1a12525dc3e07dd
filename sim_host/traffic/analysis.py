"""Follows the protocol from outside, one packet at a time, in memory that does not grow with their number.

docs/traffic.md defines what is counted.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from math import exp, inf, log
from typing import TypeVar

from agent.protocol.exchange import AHEAD
from agent.protocol.packet import CONTROL, ENCRYPTED, HELLO, HOST, POLL, REPLY, REQUEST, START, STATUS, STOP, Packet
from agent.protocol.peer import Address
from sim_host.traffic.layers import Sighting, addresses

Kept = TypeVar("Kept")

NEW, RESEND, DUPLICATE, UNLISTED = "", "resend", "duplicate", "unlisted"

FINEST_INTERVAL = 0.01  # seconds
USUAL_INTERVALS = 250  # in the series of rates, unless the user sets their length
MOST_INTERVALS = 100_000
MOST_CELLS = 200_000  # intervals times directions
MOST_DIRECTIONS = 8192  # twice what a testbed of 1,000 Pis in a row has
REMEMBERED = 8  # runs on a link, and boots of its sender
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


class Stream:
    """One run's data in one direction."""

    __slots__ = ("asked", "asked_at", "numbers", "round", "started")

    def __init__(self) -> None:
        self.numbers = Seen()
        self.asked = 0  # the receiver has requested the packets below this
        self.asked_at: dict[int, float] = {}  # when, for those that have yet to come
        self.round = -1
        self.started = False


class Direction:
    """What one end of a link sent to the other."""

    def __init__(self, sender: str, receiver: str) -> None:
        self.sender = sender
        self.receiver = receiver
        self.is_line = not {sender, receiver} & {HOST, STATUS}
        self.ends: tuple[Address, Address] | None = None  # as in its first packet
        self.sizes: list[defaultdict[int, int]] = [defaultdict(int) for _ in range(CONTROL + 1)]  # packets, by kind
        self.volume: defaultdict[int, int] = defaultdict(int)  # bytes, by interval
        self.encrypted: defaultdict[int, int] = defaultdict(int)  # packets, by size
        self.resends = 0
        self.polls = 0
        self.requests = 0
        self.answers = 0
        self.rounds = 0
        self.responses = Times()
        self.boots: dict[int, Seen] = {}
        self.runs: dict[int, tuple[Stream, Stream]] = {}  # ours and that of the way back
        self.back = self


class Analysis:
    def __init__(self, interval: float | None = None) -> None:
        """`interval` is the step of the series of rates. It grows whenever the series would be too long."""
        self.directions: dict[tuple[str, str], Direction] = {}
        self.interval = interval or FINEST_INTERVAL
        self.origin = 0.0  # the time at which interval 0 starts
        self.first, self.last = inf, -inf  # of all our packets
        self.run_first, self.run_last = inf, -inf  # of the lines' requests and data
        self.duplicates = [0, 0]  # packets and bytes
        self.unlisted = [0, 0]  # on links beyond the limit
        self._most_intervals = MOST_INTERVALS if interval else USUAL_INTERVALS
        self._widenings = 0
        self._widen_at = 0.0  # the span of time that makes the series too long

    def take(self, sightings: Iterable[Sighting]) -> None:
        directions, add = self.directions, self.add
        for time, size, packet, frame, ip, udp in sightings:
            add(time, size, packet)
            direction = directions.get(packet[5:7])
            if direction is not None and direction.ends is None:
                direction.ends = addresses(frame, ip, udp)

    def add(self, time: float, size: int, packet: Packet, ends: tuple[Address, Address] | None = None) -> str:
        """Count a packet, and say whether it was a repeat."""
        _, _, boot, counter, kind, sender, receiver, run, round_, flags, have, want, seq, _, _ = packet

        # Find its direction, and set aside a datagram that was captured twice.
        way = self.directions.get((sender, receiver)) or self._open(sender, receiver, time)
        if way is None:
            self.unlisted[0] += 1
            self.unlisted[1] += size
            return UNLISTED
        if ends is not None and way.ends is None:
            way.ends = ends
        if not (way.boots.get(boot) or _remember(way.boots, boot, Seen())).add(counter):
            self.duplicates[0] += 1
            self.duplicates[1] += size
            return DUPLICATE

        # Its size and its time. Comparisons are quicker here than `min` and `max`.
        if time > self.last:
            self.last = time
        if time < self.first:
            self.first = time
        if self.last - self.first > self._widen_at:
            self._widen()
        way.sizes[kind][size] += 1
        if flags & ENCRYPTED:
            way.encrypted[size] += 1
        way.volume[int((time - self.origin) // self.interval)] += size
        if kind in (HELLO, STOP) or STATUS in (sender, receiver):
            return NEW

        # What it is to its run: a start, a request or an answer.
        stream, back = way.runs.get(run) or _begin_run(way, run)
        if kind == START:
            repeated, stream.started = stream.started or bool(flags & POLL), True
        elif kind == REQUEST:
            repeated = False
            way.polls += flags & POLL
            way.requests += want > 0 and not flags & REPLY
        else:
            repeated = not stream.numbers.add(seq)
            if not repeated:
                way.answers += 1
                if (asked_at := stream.asked_at.pop(seq, None)) is not None:
                    way.responses.add(time - asked_at)
                if round_ > stream.round:
                    stream.round = round_
                    way.rounds += 1
                repeated = bool(flags & POLL)  # the capture missed its first sending

        # On a line, any packet may ask for data, which starts the clock of the answer.
        if way.is_line:
            if kind != START:
                if time > self.run_last:
                    self.run_last = time
                if time < self.run_first:
                    self.run_first = time
            if (asked := have + (want if want < AHEAD else AHEAD)) > back.asked:
                if len(back.asked_at) > 4 * AHEAD:  # the capture does not see the answers
                    back.asked_at.clear()
                for number in range(max(back.asked, have, back.numbers.highest + 1), asked):
                    back.asked_at[number] = time
                back.asked = asked
        if repeated:
            way.resends += 1
            return RESEND
        return NEW

    def _open(self, sender: str, receiver: str, time: float) -> Direction | None:
        if len(self.directions) >= MOST_DIRECTIONS:
            return None
        if not self.directions:
            self.origin = time
        way = self.directions[sender, receiver] = Direction(sender, receiver)
        way.back = self.directions.setdefault((receiver, sender), Direction(receiver, sender))
        way.back.back = way
        self._widen_at = -1.0
        return way

    def _widen(self) -> None:
        """Lengthen the interval by fives and twos, until the series fits."""
        most, factor = min(self._most_intervals, MOST_CELLS // len(self.directions)), 1
        while self.last - self.first > most * self.interval * factor:
            factor *= 2 if self._widenings % 2 else 5
            self._widenings += 1
        self.interval *= factor
        self._widen_at = most * self.interval
        for way in self.directions.values() if factor > 1 else ():
            fine, way.volume = way.volume, defaultdict(int)
            for number, volume in fine.items():
                way.volume[number // factor] += volume


def _begin_run(way: Direction, run: int) -> tuple[Stream, Stream]:
    ours, theirs = Stream(), Stream()
    _remember(way.back.runs, run, (theirs, ours))
    return _remember(way.runs, run, (ours, theirs))


def _remember(latest: dict[int, Kept], key: int, value: Kept) -> Kept:
    if len(latest) >= REMEMBERED:
        del latest[next(iter(latest))]
    latest[key] = value
    return value
