"""Asks each Pi for its state again and again, with no I/O. A silent Pi does not hold up the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

from agent.daemon.status_link import DEVICES, EVERYTHING, NOTHING
from agent.protocol.events import Event, TimerFired
from sim_host.execution.placement import Placement
from sim_host.testbed.inquiry import Inquiry, Respondent

# Seconds between inquiries. Probes take a device's time and a link's airtime, so they are rarer.
COUNTERS_EVERY, DEVICES_EVERY, LINKS_EVERY = 1.0, 5.0, 30.0


@dataclass
class PolledPi:
    said: Respondent | None = None  # in its latest inquiry, with its latest probes; None until the first has ended
    heard_at: float = -inf
    asked_at: float = -inf
    devices_at: float = -inf  # when they were last asked for
    links_at: float = -inf
    is_filed: bool = False  # its present inquiry has ended


class Poller:
    def __init__(self, placement: Placement, random: Callable[[int], int], timeout: float, now: float) -> None:
        self._inquiry = Inquiry(placement, random, timeout, now)
        self.endpoint = self._inquiry.endpoint
        self.pis = [PolledPi(asked_at=now, devices_at=now, links_at=now) for _ in placement.daemons]

    def handle(self, event: Event, now: float) -> None:
        self._inquiry.handle(event, now)
        if not isinstance(event, TimerFired):
            return
        for number, (pi, said) in enumerate(zip(self.pis, self._inquiry.respondents, strict=True)):
            if not pi.is_filed and (said.complete or now >= said.deadline):
                self._file(pi, said, now)
            if pi.is_filed and now >= pi.asked_at + COUNTERS_EVERY:
                self._inquiry.ask_again(number, self._next_probe(pi, now), now)

    def _file(self, pi: PolledPi, said: Respondent, now: float) -> None:
        before = pi.said.answer if pi.said else {}
        answer = before | said.answer if said.complete else {}  # what was not probed this time stays as it was
        if pi.said and bool(answer) != bool(before):  # its neighbours' links have just changed too
            for other in self.pis:
                other.links_at = -inf
        pi.said, pi.is_filed = replace(said, answer=answer), True
        if answer:
            pi.heard_at = now

    def _next_probe(self, pi: PolledPi, now: float) -> int:
        pi.asked_at, pi.is_filed = now, False
        if now >= pi.links_at + LINKS_EVERY or not (pi.said and pi.said.answer):
            pi.links_at = pi.devices_at = now
            return EVERYTHING
        if now >= pi.devices_at + DEVICES_EVERY and pi.said.answer.get("devices"):
            pi.devices_at = now
            return DEVICES
        return NOTHING
