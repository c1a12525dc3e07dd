"""Asks each daemon for its summary and then for its report, with no I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import Any

import msgpack

from agent.daemon.status_link import EVERYTHING, NOTHING
from agent.protocol.channel import Channel, Wire
from agent.protocol.endpoint import Endpoint
from agent.protocol.events import Event, PacketReceived, SessionBegan, TimerFired
from agent.protocol.packet import CONTROL, REQUEST, STATUS, Packet, unpack_map
from agent.runtime.method import Ability
from sim_host.execution.placement import Placement

RETRY = 0.1  # seconds
HELLO_EVERY = 4  # unanswered requests; the daemon may have missed our echo


@dataclass
class Respondent:
    """What has been learnt of one Pi."""

    channel: Channel
    overheard: Channel  # its hellos to the host, which is how a wrong key or a new address shows itself
    inquiry: int  # tells the daemon which report is meant
    probing: int = EVERYTHING
    answer: dict[str, Any] = field(default_factory=dict)  # its summary, and in the end its report
    complete: bool = False
    rtt_ms: float | None = None
    deadline: float = inf
    asked: dict[int, float] = field(default_factory=dict)  # times, by counter
    unanswered: int = 0
    pieces: list[bytes] = field(default_factory=list)


class Inquiry:
    def __init__(self, placement: Placement, random: Callable[[int], int], timeout: float, now: float) -> None:
        self.endpoint = Endpoint((), (), random)
        self.respondents: list[Respondent] = []  # in the order of the testbed's Pis
        self.ended = False
        for peer in placement.control_peers():
            channel = self.endpoint.connect(peer._replace(local=STATUS), beacons=False)
            overheard = self.endpoint.connect(peer, beacons=False)
            overheard.wire = Wire(random)  # which nobody empties: to speak for the host would disturb its run
            self.respondents.append(Respondent(channel, overheard, random(32), deadline=now + timeout))
        self._by_channel = {pi.channel: pi for pi in self.respondents}
        self._timeout = timeout
        self.endpoint.wire.wake(now)

    def ask_again(self, number: int, probing: int, now: float) -> None:
        """For a new report from one Pi. One that fell silent gets a new session, and so counts as never heard."""
        old = self.respondents[number]
        channel = self._by_channel.pop(old.channel).channel
        if not old.complete:
            del self.endpoint.channels[channel.inbound_tag]
            channel = self.endpoint.connect(channel.peer, beacons=False)
        new = Respondent(channel, old.overheard, self.endpoint.wire.random(32), probing, deadline=now + self._timeout)
        self.respondents[number] = self._by_channel[channel] = new
        self._ask(new, now)

    def handle(self, event: Event, now: float) -> None:
        match event:
            case PacketReceived(channel, packet) if channel in self._by_channel and packet.kind == CONTROL:
                self._take(self._by_channel[channel], packet, now)
            case PacketReceived(channel) if channel in self._by_channel:  # the daemon says that it is our turn
                self._ask(self._by_channel[channel], now)
            case SessionBegan(channel) if channel in self._by_channel:
                self._by_channel[channel].pieces.clear()  # a daemon that has restarted makes another report
                self._ask(self._by_channel[channel], now)
            case TimerFired():
                self.ended = all(pi.complete or now >= pi.deadline for pi in self.respondents)
                for pi in self.respondents:
                    self._ask(pi, now)
                self.endpoint.wire.wake(now + RETRY)

    def _take(self, pi: Respondent, packet: Packet, now: float) -> None:
        if pi.complete or (asked_at := pi.asked.pop(packet.seq, None)) is None:
            return
        pi.unanswered, pi.rtt_ms = 0, min(1e3 * (now - asked_at), pi.rtt_ms or inf)
        answer: dict[str, Any] = unpack_map(packet.payload)
        if "piece" not in answer:
            if not pi.answer:
                pi.deadline = now + answer.get("wait_s", 0.0) + self._timeout
            pi.answer, pi.complete = answer, "wait_s" not in answer  # with no wait, no report follows
            pi.pieces.clear()
        elif answer["piece"] == len(pi.pieces):
            pi.pieces.append(answer["data"])
            if len(pi.pieces) == answer["pieces"]:
                pi.answer, pi.complete = unpack_map(b"".join(pi.pieces)), True
            self._ask(pi, now)
        if pi.complete:
            self.ended = all(other.complete for other in self.respondents)

    def _ask(self, pi: Respondent, now: float) -> None:
        if pi.complete:
            return
        channel = pi.channel
        pi.unanswered += 1
        if channel.peer_boot is None or pi.unanswered % HELLO_EVERY == 0:
            channel.hello(now)
        if channel.peer_boot is not None and not channel.lacks_cipher:  # or it would answer in the clear
            request = {"inquiry": pi.inquiry, "piece": len(pi.pieces), "probe": pi.probing}
            is_summary = pi.probing == NOTHING and not channel.release.can(Ability.REPORT_UNPROBED)
            channel.send(REQUEST, b"" if is_summary else msgpack.packb(request))
            pi.asked[channel.counter] = now
