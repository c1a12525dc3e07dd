"""What a network of stated quality does to each datagram, and how long machines of stated speed compute."""

import asyncio
import random
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from math import exp, inf
from typing import NamedTuple

from agent.protocol.channel import Channel
from agent.protocol.endpoint import Endpoint
from agent.protocol.packet import DATA_ACROSS, DATA_UP, FRAME_OVERHEAD, decode
from agent.protocol.peer import Address

QUEUE = 100  # datagrams that may wait for a link; further ones are lost


class LinkQuality(NamedTuple):
    """Of the way between any two machines, in each direction."""

    drop: float = 0.0  # the share of datagrams that are lost
    delay_ms: float = 0.0
    jitter_ms: float = 0.0  # each delay is drawn evenly from this far either side, but is never below 0
    bandwidth_kbps: float = inf  # kbit/s, of whole frames
    burst_ms: float = 0.0  # the mean length of a spell in which all is lost; at 0, each loss is independent
    shared: bool = False  # all the machines take turns on one channel, and its spells of loss strike them all

    @property
    def is_random(self) -> bool:
        return bool(self.drop or self.jitter_ms)


class ComputeTime(NamedTuple):
    """Milliseconds for each of a machine's buses, in each iteration."""

    pi_ms: float = 0.0
    host_ms: float = 0.0


class Medium:
    def __init__(self, quality: LinkQuality, dice: random.Random) -> None:
        self._quality, self._dice = quality, dice
        self._queues: defaultdict[Hashable, deque[float]] = defaultdict(deque)  # when each datagram will have left
        self._spells: dict[Hashable, tuple[float, bool]] = {}  # when a link was last used, and whether it was down

    def arrival(self, source: Address, destination: Address, size: int, now: float) -> float | None:
        """Of a datagram of `size` bytes. None if it is lost, in which case it may still have taken up the link."""
        quality = self._quality
        queue = self._queues[None if quality.shared else (source, destination)]
        while queue and queue[0] <= now:
            queue.popleft()
        if len(queue) >= QUEUE:
            return None
        sent = (queue[-1] if queue else now) + 8 * (size + FRAME_OVERHEAD) / (1e3 * quality.bandwidth_kbps)
        queue.append(sent)
        if self._is_lost(None if quality.shared else frozenset((source, destination)), sent):
            return None
        return sent + max(quality.delay_ms + self._dice.uniform(-quality.jitter_ms, quality.jitter_ms), 0.0) / 1e3

    def _is_lost(self, link: Hashable, when: float) -> bool:
        """Gilbert's two states in continuous time: the link is down for a share `drop` of it, in exponential spells."""
        drop, burst_s = self._quality.drop, self._quality.burst_ms / 1e3
        if not (burst_s and 0 < drop < 1):
            return self._dice.random() < drop
        then, was_down = self._spells.get(link, (-inf, False))
        memory = exp(-abs(when - then) / (burst_s * (1 - drop)))  # the two directions' queues may be out of step
        down = self._dice.random() < drop + (was_down - drop) * memory
        self._spells[link] = when, down
        return down


class Processor:
    """One machine's. While it computes, datagrams and timers wait their turn."""

    def __init__(self, ms_per_bus: float) -> None:
        self._seconds_per_bus = ms_per_bus / 1e3
        self._paid: dict[tuple[str, int], int] = {}  # iterations, by area and run
        self._computing = 0  # spells of work that have yet to end
        self._waiting: deque[Callable[[], None]] = deque()

    def when_free(self, action: Callable[[], None]) -> None:
        if self._computing:
            self._waiting.append(action)
        else:
            action()

    def charge(self, endpoint: Endpoint, leaving: Sequence[tuple[Channel, bytes]], send: Callable[[], None]) -> None:
        """Take the time for what the endpoint has just worked out, and then `send` it."""
        if self._seconds_per_bus and (owed := self._owed(endpoint, leaving)):
            self._computing += 1
            asyncio.get_running_loop().call_later(owed * self._seconds_per_bus, self._end, send)
        else:
            self.when_free(send)

    def _end(self, send: Callable[[], None]) -> None:
        self._computing -= 1
        send()
        while self._waiting and not self._computing:
            self._waiting.popleft()()

    def _owed(self, endpoint: Endpoint, leaving: Sequence[tuple[Channel, bytes]]) -> int:
        """Buses times iterations. An area pays for one before its first message of it leaves, or else as it ends."""
        packets = ((channel, decode(datagram)) for channel, datagram in leaving)
        begun = {channel: p.round + 1 for channel, p in packets if p and DATA_UP <= p.kind <= DATA_ACROSS}
        owed = 0
        for name, agent in endpoint.agents.items():
            if (run := agent.run) is not None:
                paid = self._paid.get((name, run.id), 0)
                due = self._paid[name, run.id] = max(paid, run.round, *(begun.get(each, 0) for each in agent.channels))
                owed += (due - paid) * len(agent.area.buses)
        return owed
