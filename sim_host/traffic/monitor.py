"""An analysis of a run in progress. The run's event loop only queues datagrams; another thread counts them."""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from math import inf
from operator import attrgetter

from agent.protocol.packet import FRAME_OVERHEAD, decode
from sim_host.execution.udp.recorder import Datagram
from sim_host.traffic.analysis import Analysis

HOLD = 0.4  # seconds that datagrams wait, so that the daemons' late copies can be put in order among them
SLICE = 64  # datagrams counted before the run gets the interpreter back
IPV6_EXTRA = 20  # bytes


class Monitor:
    def __init__(self) -> None:
        self.analysis = Analysis()
        self._arrived: deque[Sequence[Datagram]] = deque()
        self._held: list[Datagram] = []

    def watch(self, datagrams: Sequence[Datagram]) -> None:
        """For `solve(monitor=...)`."""
        self._arrived.append(datagrams)

    def catch_up(self, until: float = inf) -> None:
        """Count the datagrams from before this time."""
        held = self._held
        for _ in range(len(self._arrived)):
            held += self._arrived.popleft()
        held.sort(key=attrgetter("time"))
        due = bisect_left(held, until, key=attrgetter("time"))
        for number, (when, source, destination, payload) in enumerate(held[:due], 1):
            if (packet := decode(payload)) is not None:
                size = len(payload) + FRAME_OVERHEAD + IPV6_EXTRA * (":" in source.host + destination.host)
                self.analysis.add(when, size, packet, (source, destination))
            if number % SLICE == 0 and until < inf:
                time.sleep(1e-4)
        del held[:due]
