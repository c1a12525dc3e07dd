"""Measures a daemon's links to its neighbours when `status` asks, with no I/O."""

from typing import Any

from agent.averages import median
from agent.protocol.channel import BEACON, Channel
from agent.protocol.endpoint import Endpoint
from agent.protocol.peer import Address

PROBES = 20  # on each link; if half of all packets are lost each way, all fail 3 times in 1,000
GAP = 0.01  # seconds between probes
ECHO_WAIT = 0.8  # seconds, beyond two of the link's round trips
LONGEST_ROUND_TRIP = 2.0  # seconds that are allowed for
LOSSY = 0.5  # of the round trips


class LinkProbe:
    def __init__(self, endpoint: Endpoint, host: Address | None, host_present: bool, now: float) -> None:
        self._endpoint = endpoint
        self._host = host
        self._links = endpoint.neighbour_links
        self._probed = [link for link in self._links if host_present or link.peer.address != host]
        for link in self._links:
            link.probes, link.round_trips = {}, []
        slowest = min(max((link.rtt or 0.0 for link in self._probed), default=0.0), LONGEST_ROUND_TRIP)
        self._wait = ECHO_WAIT + 2 * slowest
        self._began = self._next_at = now
        self._deadline = now + self._wait  # each probe moves it, so that a busy daemon's delays are not losses
        self.longest_s = 2 * self._wait + PROBES * GAP

    def advance(self, now: float) -> list[dict[str, Any]] | None:
        """Send the probes that are due. Returns each link's state once all are known."""
        current = set(self._endpoint.neighbour_links)  # a hand-over replaces them
        waiting = [link for link in self._probed if link in current and len(link.round_trips) < PROBES]
        if not waiting or now >= self._deadline:
            return [self._describe(link, now) for link in self._links if link in current]
        if now >= self._next_at:
            self._next_at = now + GAP
            for link in waiting:
                if link.peer_boot is not None and len(link.probes) + len(link.round_trips) < PROBES:
                    link.probe(now)
                    self._deadline = now + self._wait
        self._endpoint.wire.wake(self._next_at)
        return None

    def _describe(self, link: Channel, now: float) -> dict[str, Any]:
        answered, to_host = len(link.round_trips), link.peer.address == self._host
        loss = len(link.probes) / (len(link.probes) + answered) if link.probes or answered else None
        if answered and link.disagrees:
            state = "stale"
        elif answered:
            state = "lossy" if (loss or 0.0) > LOSSY and not link.impairment.drop else "up"
        elif to_host:
            state, loss = "no host", None
        else:  # a neighbour that is asked too probes us meanwhile; with no session, it only sends its hellos
            since = self._began + PROBES * GAP / 4 if link.peer_boot is not None else now - 1.25 * BEACON
            state = "one-way" if link.heard_at >= since else "down"
        return {
            "bus": link.peer.local,
            "neighbour": link.peer.remote,
            "address": str(link.peer.address),
            "to_host": to_host,
            "state": state,
            "rtt_ms": 1e3 * median(link.round_trips) if answered else None,
            "loss": loss,
            "cause": link.suspicion.message if link.suspicion and not answered else "",
            "seen_at": "" if answered else link.seen_at,
        }
