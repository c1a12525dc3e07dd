"""What the host decides, with no I/O: its own areas, and a job for the daemons. It only orders and watches."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import msgpack

from agent.daemon.config import AgentConfig
from agent.daemon.host_link import handover
from agent.grid.conditions import NO_READINGS, Conditions, Readings, under
from agent.protocol import events, releases
from agent.protocol.area_agent import RESTART, RUN_ID_BITS
from agent.protocol.channel import Traffic
from agent.protocol.endpoint import Endpoint
from agent.protocol.exchange import Exchange
from agent.protocol.packet import CONTROL, Packet
from agent.protocol.peer import Impairment
from agent.protocol.run import outcome_from_wire
from agent.runtime.kernels import INTERPRETER, Backend
from agent.runtime.method import Ability, Finding, Outcome
from agent.runtime.settings import Settings
from sim_host.execution.placement import Pi, Placement
from sim_host.execution.transport import Purpose
from sim_host.results.solution import Answers, DaemonUsage, Delivery

MOST_RESTARTS = 100
MOST_NAMED = 20  # silent daemons in one message
GRACE = 1.0  # seconds more for a host link than for a line, so that a silence is blamed on the line first


@dataclass
class Copies:
    """The datagrams that one daemon sent to other daemons, on that daemon's clock."""

    datagrams: list[tuple[float, bytes]] = field(default_factory=list)
    clock_lag: float = float("inf")  # our clock less its clock, overstated by the quickest delivery


class Coordinator:
    def __init__(
        self,
        placement: Placement,
        random: Callable[[int], int],
        backend: Backend = INTERPRETER,
        impairment: Impairment | None = None,
        copying: bool = False,
    ) -> None:
        self.endpoint = Endpoint(placement.host_areas, placement.host_peers, random, backend)
        self.channels = {peer.remote: self.endpoint.connect(peer) for peer in placement.control_peers()}  # by Pi
        self.revert_to_fallback: set[str] = set()  # the generators whose devices have said that they would
        self.without_timer: set[str] = set()  # likewise
        self.reports: dict[str, dict[str, Any]] = {}  # by area
        self.failure: Outcome | None = None
        self.began: float | None = None  # when all the daemons were ready
        self.ended: float | None = 0.0  # None while a job is being solved
        self.closed = True  # the daemons have been told that the job is over
        self.delivery = Delivery()
        self.restarts = 0
        self._settings = Settings()
        self._readings, self._purpose = NO_READINGS, Purpose.CONTROL
        self._impairment = impairment
        self._order: dict[str, Any] = {"copy": copying, "impair": impairment}
        self._writing: set[int] = set()  # the daemons that have yet to say that they have written their set-points
        self._started = False
        self._ready: set[int] = set()  # the daemons that have the job and their part
        self._adopt(placement)

    def replace_areas(self, placement: Placement) -> None:
        """Between jobs, go on with some of the first placement's Pis."""
        self.endpoint.take_areas(placement.host_areas, placement.host_peers)
        self._adopt(placement)

    def pose(self, placement: Placement) -> None:
        """Between jobs, give the same areas other conditions or periods. The agents keep what they remember."""
        self.placement: Placement = placement
        for area in placement.host_areas:
            self.endpoint.agents[area.name].area = area

    def _adopt(self, placement: Placement) -> None:
        self.placement = placement
        self.controls = [self.channels[daemon.name] for daemon in placement.daemons]
        self.exchanges: list[Exchange] = []
        self.copies = [Copies() for _ in self.controls]
        self._area_across = {port.bus: area.name for area in placement.areas for port in area.ports}
        self._roots = {area.name for area in placement.areas if area.source}
        self._port_of = {channel: port for port, channel in enumerate(self.controls)}
        self.endpoint.impair(self._impairment)

    def handle(self, event: events.Event, now: float) -> None:
        match event:
            case events.PacketReceived(channel) | events.SessionBegan(channel) if channel not in self._port_of:
                pass  # from a Pi that is stood in for
            case events.RunOpened(run):
                self.endpoint.agents[run.area.name].begin(run, self._readings.of(run.area), now)
            case events.RunEnded(run) if run.settings.job == self._settings.job:
                if run.outcome is not None and run.outcome.status != RESTART:
                    self._file(run.report(now), now)
            case events.PacketReceived(channel, packet, size) if not self.closed and packet.run == self._settings.job:
                self._on_control(self._port_of[channel], packet, size, now)
            case events.SessionBegan(channel, restarted) if self.ended is None:
                self._on_session(self._port_of[channel], restarted, now)
            case events.TimerFired() if not self.closed:
                self._on_timer(now)

    def order(self, settings: Settings, readings: Readings, purpose: Purpose, now: float) -> None:
        """Begin a job. `readings` are for our own areas, but those units that they leave alone may be anywhere."""
        self._settings, self._readings, self._purpose = settings, readings, purpose
        self.failure = self.began = self.ended = None
        self.closed, self.restarts, self.delivery = False, 0, Delivery()
        self._new_job(now)

    def silent_daemons(self) -> list[str]:
        """In the last job."""
        links = zip(self.placement.daemons, self.exchanges, strict=True)
        return [daemon.name for daemon, link in links if link.silent or not link.heard]

    def heard_any(self) -> bool:
        return any(channel.peer_boot is not None or channel.fault or channel.seen_at for channel in self.controls)

    def answers(self) -> Answers:
        """Of the last job."""
        placement = self.placement
        outcomes = [self.failure or outcome_from_wire(self.reports[area.name]) for area in placement.areas]
        seconds = self.ended - self.began if self.ended is not None and self.began is not None else 0.0
        daemons = zip(placement.testbed.pis, placement.daemons, self.exchanges, strict=False)
        usage = [used for pi, daemon, link in daemons if (used := self._usage(pi, daemon, link))]
        return Answers(placement.areas, outcomes, seconds, self._all_readings(), usage)

    def _all_readings(self) -> Readings:
        """What the agents solved for, ours and the daemons'."""
        ours = [self._readings.of(area) for area in self.placement.host_areas]
        theirs = [Readings.from_wire(report) for report in self.reports.values()]
        return reduce(
            Readings.updated, ours + theirs, Readings(self._left_alone(), restrictions=self._readings.restrictions)
        )

    def _usage(self, pi: Pi, daemon: AgentConfig, control: Exchange) -> DaemonUsage | None:
        """None unless all of its areas have reported."""
        areas = daemon.areas()
        if not all(area.name in self.reports for area in areas):
            return None
        reports = [self.reports[area.name] for area in areas]
        links = [
            (port.bus, port.neighbour, Traffic(*traffic))
            for area, report in zip(areas, reports, strict=True)
            for port, traffic in zip(area.ports, report["links"], strict=True)
        ]
        peer, ours = control.channel.peer, control.traffic  # as the host counted, so the directions are swapped
        theirs = Traffic(ours.packets_received, ours.bytes_received, ours.packets_sent, ours.bytes_sent)
        return DaemonUsage(
            bus=pi.buses[0],
            name=daemon.name,
            buses=[bus.id for bus in daemon.buses],
            links=[*links, (peer.remote, peer.local, theirs)],
            cpu_seconds=max(report["cpu_seconds"] for report in reports),
            method_seconds=sum(report["method_seconds"] for report in reports),
            run_seconds=max(report["seconds"] for report in reports),
            peak_rss_mib=max(report["peak_rss_mib"] for report in reports),
        )

    def finish(self, now: float, failure: Outcome | None = None) -> None:
        """End any run of the job that is still going."""
        if self.ended is None:
            self.ended, self.failure = now, failure
            for agent in self.endpoint.agents.values():
                agent.stop("not_converged", "the host ended the run", now)
            if not any(daemon.devices for daemon in self.placement.daemons):
                self.close(now, confirm=False)

    def close(self, now: float, confirm: bool) -> None:
        """End the job. With `confirm`, daemons that have devices first write their set-points, if it is for control."""
        if self.closed:
            return
        self._writing = {port for port, daemon in enumerate(self.placement.daemons) if confirm and daemon.devices}
        ids = {report["run"] for report in self.reports.values()} if self._purpose is Purpose.CONTROL else ()
        runs = msgpack.packb({"confirm": sorted(ids)})
        for port in self._writing:
            self.exchanges[port].send(0, runs, now)
        if not self._writing:
            self.closed = True
            for exchange in self.exchanges:
                exchange.stop(b"")

    def _new_job(self, now: float) -> None:
        self._settings = replace(self._settings, job=self.endpoint.wire.random(RUN_ID_BITS) | 1)  # 0 is no job
        self._started = False
        self._ready.clear()
        self.reports.clear()
        for agent in self.endpoint.agents.values():
            agent.only_job = self._settings.job
        timeout = float(self._settings.timeout)
        self.exchanges = [
            Exchange(channel, self._settings.job, CONTROL, now, timeout=timeout, opening=self._order_for(daemon))
            for channel, daemon in zip(self.controls, self.placement.daemons, strict=True)
        ]
        for port, channel in enumerate(self.controls):
            if channel.lacks_cipher:  # as an earlier job found; it must not pass for a silent Pi
                self._refuse_blocked(port, now)
        self._start_when_ready(now)

    def _order_for(self, daemon: AgentConfig) -> bytes:
        order = self._order | {"timeout": float(self._settings.timeout)}
        if self._purpose is not Purpose.CONTROL:
            order |= {"writes": False, "controls": self._purpose is Purpose.DRY_RUN}
        if left_alone := list(self._left_alone().of(daemon).held):
            order["left_alone"] = left_alone
        return bytes(msgpack.packb(order))

    def _left_alone(self) -> Conditions:
        return Conditions(held={name: None for name, power in self._readings.conditions.held.items() if power is None})

    def _prepare(self, port: int, now: float) -> None:
        """Once a daemon has taken the job, see that it has this experiment's part."""
        channel, daemon, exchange = self.controls[port], self.placement.daemons[port], self.exchanges[port]
        if not channel.release.can(Ability.LEAVE_ALONE) and (own := self._left_alone().of(daemon)).held:
            daemon = under(daemon, own)  # so its part must say it
        stale, feeder = not daemon.host_peer().agrees_with(channel.peer_digest), self.placement.testbed.feeder
        if why := releases.why_too_old(channel.release, feeder.whole, self._settings, stale, daemon, daemon.horizon):
            self._refuse(port, why, now)
        elif stale or daemon.horizon:
            part = releases.handover_for(channel.release, handover(daemon), daemon.host_key, self.endpoint.wire.random)
            exchange.send(0, msgpack.packb(part), now)
        else:
            self._ready.add(port)

    def _start_when_ready(self, now: float) -> None:
        if self._started or self.ended is not None or len(self._ready) < len(self.exchanges):
            return
        self._started = True
        self.began = now if self.began is None else self.began
        for daemon, exchange in zip(self.placement.daemons, self.exchanges, strict=True):
            exchange.timeout = self._settings.timeout + GRACE
            if any(bus.id in self._roots for bus in daemon.buses):
                exchange.send(0, msgpack.packb(self._settings.to_wire()), now)
        for agent in self.endpoint.sources:
            agent.start(self._settings, now)

    def _on_control(self, port: int, packet: Packet, size: int, now: float) -> None:
        exchange, heard = self.exchanges[port], self.exchanges[port].heard
        exchange.on_packet(packet, size, now)
        if exchange.heard and not heard:
            self._prepare(port, now)
        while exchange.inbox:
            message = exchange.inbox.popleft()
            if "copies" in message:
                self.copies[port].datagrams += map(tuple, message["copies"])
                self.copies[port].clock_lag = min(self.copies[port].clock_lag, now - message["now"])
            elif "written" in message:
                self.revert_to_fallback.update(message.get("revert_to_fallback", ()))
                self.without_timer.update(message.get("no_timer", ()))
                self.delivery.again |= message.get("again", False)
                self._written(port, message["written"], now)
            elif message.get("refusal"):
                self._refuse(port, f"refuses this run: {message['refusal']}", now)
            elif "refusal" in message:
                self._ready.add(port)
            else:
                self._file(releases.current_report(exchange.channel.release, message), now)
        if not self.closed:
            exchange.wait(now)
            self._start_when_ready(now)

    def _on_session(self, port: int, restarted: bool, now: float) -> None:
        if self.controls[port].blocked:
            self._refuse_blocked(port, now)
        elif not (restarted and self.exchanges[port].heard):
            self.exchanges[port].retry(now, flags=0)
        elif self.restarts < MOST_RESTARTS:
            self.restarts += 1
            self._new_job(now)
        else:
            self._give_up(port, f"at {self.controls[port].peer.address} keeps restarting; read its log", now)

    def _on_timer(self, now: float) -> None:
        for exchange in self.exchanges:
            exchange.on_timer(now)
        for port, exchange in enumerate(self.exchanges):
            if exchange.silent and self.ended is None:
                self._give_up(port, exchange.describe_silence(), now)
            elif exchange.silent:
                self._written(port, ["it fell silent, so its set-points may not have been written"], now)

    def _written(self, port: int, problems: list[str], now: float) -> None:
        if port in self._writing:
            self._writing.remove(port)
            daemon = self.placement.daemons[port]
            self.delivery.problems += (Finding("write", daemon.name, f"{daemon.title}: {text}") for text in problems)
            if not self._writing:
                self.close(now, confirm=False)

    def _refuse(self, port: int, why: str, now: float) -> None:
        self.finish(now, Outcome("not_converged", message=f"{self.placement.daemons[port].title} {why}"))

    def _refuse_blocked(self, port: int, now: float) -> None:
        channel = self.controls[port]
        too_old = f"{releases.cannot_encrypt(channel.release)}; {releases.UPGRADE}"
        self._refuse(port, too_old if channel.lacks_cipher else releases.NO_HAND_OVER, now)

    def _give_up(self, port: int, why: str, now: float) -> None:
        daemons = self.placement.daemons
        message = f"{daemons[port].title} {why}"
        if others := [daemons[n] for n, exchange in enumerate(self.exchanges) if not exchange.heard and n != port]:
            names = [others[0].title, *(daemon.name for daemon in others[1:MOST_NAMED])]
            message += f". Nor has {', '.join(names)} answered"
        self.finish(now, Outcome("unreachable", message=message))

    def _file(self, report: dict[str, Any], now: float) -> None:
        if self.ended is not None:
            return
        reports = self.reports
        reports[report["area"]] = report
        if report["cut_short"]:
            self.finish(now, outcome_from_wire(report))
        elif len(reports) == len(self.placement.areas) and all(
            reports[area.name]["run"] == reports[self._area_across[port.neighbour]]["run"]
            for area in self.placement.areas
            for port in area.ports
        ):
            self.finish(now)
