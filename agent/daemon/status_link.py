"""A daemon's answers to `status`, with no I/O: a summary at once, and a report once links and devices are probed."""

from dataclasses import astuple, dataclass, field
from typing import Any

import msgpack

from agent import __version__
from agent.averages import median
from agent.daemon.config import AgentConfig
from agent.daemon.host_link import HostLink, Usage
from agent.devices.config import PATIENCE
from agent.grid.elements import place_ids
from agent.protocol.area_agent import MAX_REASON
from agent.protocol.channel import BEACON, Channel
from agent.protocol.endpoint import Endpoint
from agent.protocol.events import ProbeWanted
from agent.protocol.packet import CONTROL, MAX_PAYLOAD, REQUEST, TAG_BYTES, Packet, unpack_map
from agent.protocol.peer import Address
from agent.protocol.run import Run
from agent.runtime.method import Finding, Outcome, explain

PROBES = 20  # on each link; if half of all packets are lost each way, all fail 3 times in 1,000
GAP = 0.01  # seconds between probes
ECHO_WAIT = 0.8  # seconds, beyond two of the link's round trips
LONGEST_ROUND_TRIP = 2.0  # seconds that are allowed for
LOSSY = 0.5  # of the round trips
MAX_METHOD_NAME = 40  # characters that are shown of a name, which came in a packet
MOST_SETPOINTS, MOST_FAULTS = 32, 8  # in a summary
MOST_INQUIRIES = 8  # whose reports are kept
PIECE = MAX_PAYLOAD - 64  # bytes of a report in one packet
NOTHING, DEVICES, EVERYTHING = range(3)  # what an inquiry asks to have probed; links come last, as they cost airtime


class LinkProbe:
    """Measures the links to the neighbours."""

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
            "encrypted": link.encrypted,
            "rtt_ms": 1e3 * median(link.round_trips) if answered else None,
            "loss": loss,
            "cause": link.suspicion.message if link.suspicion and not answered else "",
            "seen_at": "" if answered else link.seen_at,
        }


@dataclass
class _Report:
    probe: LinkProbe | None = None  # if the links are to be probed
    devices: list[dict[str, Any]] | None = None
    links: list[dict[str, Any]] | None = None
    pieces: list[bytes] = field(default_factory=list)  # once it is complete


class StatusLink:
    def __init__(self, endpoint: Endpoint, config: AgentConfig, host_link: HostLink, usage: Usage) -> None:
        self.channel = endpoint.connect(config.status_peer(), beacons=False)
        self._endpoint = endpoint
        self._config = config
        self._host_link = host_link
        self._usage = usage
        self.setpoints: dict[str, tuple[float, float]] = {}  # kW and kvar of the latest converged run, by generator
        self._source_vm: dict[str, float] = {}  # p.u. in the latest converged run, by the bus of a balanced source
        self._ignored: dict[str, list[Finding]] = {}  # the meters that feedback does not believe, by area
        self._runs = 0
        self._last: dict[str, Any] = {}
        self._last_at = 0.0
        self._reports: dict[int, _Report] = {}  # by inquiry
        self._making: _Report | None = None  # inquiries that overlap share it

    def note(self, run: Run, outcome: Outcome, now: float) -> None:
        self._runs += 1
        self._last_at = now
        self._last = {
            "algorithm": run.settings.algorithm[:MAX_METHOD_NAME],
            "status": run.status,
            "iterations": outcome.iterations,
            "message": explain([outcome]).encode()[:MAX_REASON].decode(errors="ignore"),
        }
        if outcome.half_checked and self._config.control.write and not self._config.control.write_half_checked:
            self._last["withheld"] = True
        if outcome.feedback:
            self._ignored[run.area.name] = list(outcome.feedback.faults)
        if outcome.status == "converged" and (source := run.area.source) and source.phases is None:
            solved = zip(place_ids(run.area.buses), outcome.vm_pu, strict=False)
            self._source_vm |= {bus: float(vm) for bus, vm in solved if bus == source.bus}
        served = {unit.id for agent in self._endpoint.agents.values() for unit in agent.area.generators}
        latest = self.setpoints | run.setpoints()  # some may be from an experiment before a hand-over
        self.setpoints = {name: power for name, power in latest.items() if name in served}

    @property
    def ignored_meters(self) -> dict[str, str]:
        """Why, by bus or node."""
        return {meter.subject: meter.message for meters in self._ignored.values() for meter in meters}

    def invite(self) -> None:
        """The link has one session at a time, so an asker must use its turn before another takes it."""
        self.channel.send(REQUEST, b"")

    def answer(self, request: Packet, now: float) -> None:
        match unpack_map(request.payload):
            case {"inquiry": int(inquiry), "piece": int(number), **more}:
                report = self._reports.get(inquiry) or self._begin(inquiry, more.get("probe", EVERYTHING), now)
                if 0 <= number < len(report.pieces):
                    answer = {"piece": number, "pieces": len(report.pieces), "data": report.pieces[number]}
                else:
                    devices_s = PATIENCE * self._config.control.timeout_s if self._config.devices else 0.0
                    links_s = report.probe.longest_s if report.probe else 0.0
                    answer = _fitted(self._summary(now) | {"wait_s": max(links_s, devices_s)})
            case _:  # a request for the summary alone
                answer = _fitted(self._summary(now))
        self.channel.send(CONTROL, msgpack.packb(answer), seq=request.counter)

    def take_devices(self, devices: list[dict[str, Any]], now: float) -> None:
        if self._making is not None:
            self._making.devices = devices
            self.on_timer(now)

    def on_timer(self, now: float) -> None:
        if (report := self._making) is None:
            return
        if report.probe and report.links is None:
            report.links = report.probe.advance(now)
        if report.devices is not None and (report.probe is None or report.links is not None):
            self._complete(report, now)
            self._making = None

    def _begin(self, inquiry: int, probing: object, now: float) -> _Report:
        if probing == NOTHING:
            self._complete(report := _Report(), now)
        else:
            if self._making is None:
                self._making = _Report(devices=None if self._config.devices else [])
                if self._config.devices:
                    self._endpoint.events.append(ProbeWanted())
            report = self._making
            if probing != DEVICES and report.probe is None:
                report.probe = LinkProbe(self._endpoint, self._config.host, self._host_link.job is not None, now)
            self.on_timer(now)
        if len(self._reports) == MOST_INQUIRIES:
            del self._reports[next(iter(self._reports))]
        self._reports[inquiry] = report
        return report

    def _complete(self, report: _Report, now: float) -> None:
        job, config, endpoint = self._host_link.job, self._config, self._endpoint
        content = self._summary(now) | {
            "devices_digest": config.devices_digest(),
            "ignored_meters": self.ignored_meters,
            "host": str(config.host or ""),
            "encryption": config.encryption,
            "job": job and job.exchange.run,
            "handed": bool(job and job.handed),
            "traffic": [(*ends, *astuple(traffic)) for ends, traffic in endpoint.wire.traffic.items()],
            "source_vm": self._source_vm,
        }
        if runs := [agent.run for agent in endpoint.agents.values() if agent.run]:
            run = max(runs, key=lambda run: (run.leads, run.began))
            algorithm = run.settings.algorithm[:MAX_METHOD_NAME]
            content["progress"] = {"algorithm": algorithm, "round": run.round, "residuals": run.residuals()}
        probed = {"links": report.links, "devices": report.devices}
        data = msgpack.packb(content | {key: rows for key, rows in probed.items() if rows is not None})
        report.pieces = [data[at : at + PIECE] for at in range(0, len(data), PIECE)]

    def _summary(self, now: float) -> dict[str, Any]:
        endpoint = self._endpoint
        links = (link for link in endpoint.channels.values() if link is not self.channel)
        faults = [(link.peer.remote, link.fault) for link in links if link.fault]
        _, peak_rss_mib = self._usage()
        return {
            "version": __version__,
            "packets": endpoint.wire.outcomes,
            "runs": self._runs,
            "running": any(agent.running for agent in endpoint.agents.values()),
            "peak_rss_mib": peak_rss_mib,
            "last": {**self._last, "age_s": now - self._last_at} if self._last else None,
            "setpoints": [(name, *power) for name, power in self.setpoints.items()],
            "faults": [(far, fault.message) for far, fault in faults],
        } | ({"fault_kinds": [fault.kind for _, fault in faults]} if faults else {})


def _fitted(summary: dict[str, Any]) -> dict[str, Any]:
    """Cut to one datagram."""
    del summary["setpoints"][MOST_SETPOINTS:], summary["faults"][MOST_FAULTS:]
    del summary.get("fault_kinds", [])[MOST_FAULTS:]
    for entries in (summary["setpoints"], summary["faults"]):
        while entries and len(msgpack.packb(summary)) > MAX_PAYLOAD - TAG_BYTES:
            entries.pop()
    return summary
