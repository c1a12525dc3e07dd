"""A daemon's link to the host: it takes a job, and reports how that job's runs end.

Where the installed config is for another experiment, the host first hands over the daemon's part in this one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import msgpack

from agent.daemon.config import AgentConfig
from agent.daemon.config_file import config_text, parse_config
from agent.devices.config import Control
from agent.errors import InputError
from agent.grid.horizon import Horizon
from agent.protocol.area_agent import RUN_ID_BITS
from agent.protocol.channel import Channel
from agent.protocol.endpoint import Endpoint
from agent.protocol.events import PeriodMissed, SetpointsConfirmed
from agent.protocol.exchange import Exchange
from agent.protocol.packet import CONTROL, HOST, START, STOP, Packet, unpack_map
from agent.protocol.peer import Impairment
from agent.protocol.releases import current_handover
from agent.protocol.run import Run
from agent.runtime.settings import Settings

COPY_DELAY = 0.1  # seconds that copies of datagrams wait for company
COPY_BACKLOG = 4096  # packets queued for the host, beyond which copies are left out
MOST_REFUSAL = 600  # characters
ENCRYPTION_DROPPED = "it was deployed with 'encryption: true', which the testbed file now lacks"
Usage = Callable[[], tuple[float, float]]  # the process's CPU seconds so far, and its peak MiB
_RATINGS = (("p_min_kw", -1), ("p_max_kw", 1), ("q_min_kvar", -1), ("q_max_kvar", 1), ("kva", 1))  # 1 if an upper one


@dataclass
class _Job:
    exchange: Exchange
    cpu_before: float
    copying: bool  # the host's capture wants the datagrams that the host cannot see
    copies: list[tuple[float, bytes]] = field(default_factory=list)
    copies_due: float = inf
    copies_lost: int = 0
    handed: bool = False  # the daemon serves a part from the host, not its installed config
    impairment: Impairment | None = None
    controls: bool = True  # it counts only on what the devices can deliver
    writes: bool = True  # if not, it is no period of control, and so cannot be a missed one
    left_alone: tuple[str, ...] = ()  # the units that no set-point reaches
    violation: int = 0  # as in the `Feedback` of its latest run
    confirmed: bool = False
    ended: list[Run] = field(default_factory=list)


class HostLink:
    def __init__(self, endpoint: Endpoint, installed: AgentConfig, usage: Usage) -> None:
        host, self._installed = installed.host_peer(), installed
        self._memories: dict[str, dict[str, dict[str, Any]]] = {}  # of the latest part, by its text and then by area
        self.channel = endpoint.connect(host) if host.address else None  # with no host, no job ever comes
        self._endpoint = endpoint
        self._agents = endpoint.agents.values()
        self._usage = usage
        self.job: _Job | None = None

    def copy(self, now: float, channel: Channel, outbound: bool, datagram: bytes) -> None:
        """A tap on the transport."""
        job = self.job
        if job and job.copying and outbound and channel.peer.address not in (None, job.exchange.channel.peer.address):
            job.copies.append((now, datagram))
            job.copies_due = self._endpoint.wire.wake(min(job.copies_due, now + COPY_DELAY))

    def report(self, run: Run, now: float) -> None:
        if self.job is not None and self.job.exchange.run == run.settings.job:
            self.job.ended.append(run)
            self.job.violation = run.violation
            self._endpoint.wire.wake(now)  # once the run's last packets have left and been copied

    def report_written(self, job: int | None, report: dict[str, Any], now: float) -> None:
        if self.job is not None and self.job.exchange.run == job:
            self.job.exchange.send(0, msgpack.packb(report), now)

    def on_packet(self, channel: Channel, packet: Packet, size: int, now: float) -> None:
        job = self.job
        if job is None or packet.run != job.exchange.run:
            if packet.kind != START or not channel.is_latest_start(packet):
                return
            job = self._take_job(channel, packet, now)
        if packet.kind == STOP:
            self.drop_job()
            for agent in self._agents:
                if agent.run is not None and agent.run.settings.job == packet.run and agent.run.outcome is None:
                    agent.stop("not_converged", "the host ended the run", now)
            return
        job.exchange.on_packet(packet, size, now)
        while job.exchange.inbox:
            message = job.exchange.inbox.popleft()
            if "confirm" in message:
                self._confirm(job, message["confirm"])
            elif "part" in message:
                job.exchange.send(0, msgpack.packb({"refusal": self._take_part(job, message)}), now)
            else:
                for agent in self._endpoint.sources:
                    agent.open(self._endpoint.wire.random(RUN_ID_BITS), message, now)

    def _take_part(self, job: _Job, message: dict[str, Any]) -> str:
        """Returns why it cannot, if so."""
        message = current_handover(job.exchange.channel.release, message, self._installed.host_key)
        try:
            part = accept(self._installed, message)
            job.handed = True
            self._endpoint.take_areas(part.areas(), part.line_peers())
        except InputError as error:
            return str(error)[:MOST_REFUSAL]
        memories = self._memories.get(message["part"], {})
        self._memories = {message["part"]: memories}
        for name, agent in self._endpoint.agents.items():
            agent.only_job, agent.memory = job.exchange.run, memories.setdefault(name, {})
        self._endpoint.impair(job.impairment)
        return ""

    def _confirm(self, job: _Job, ids: object) -> None:
        """The host's AC check has passed for the runs with these ids."""
        job.confirmed = True
        runs = [agent.run for agent in self._agents if agent.run and isinstance(ids, list) and agent.run.id in ids]
        setpoints = {name: power for run in runs for name, power in run.setpoints().items()}
        self._endpoint.events.append(SetpointsConfirmed(setpoints, job.exchange.run))

    def on_timer(self, now: float) -> None:
        job = self.job
        if job is None:
            return
        if job.copies and (now >= job.copies_due or job.ended):
            if job.exchange.backlog < COPY_BACKLOG:
                job.exchange.send(0, msgpack.packb({"now": now, "copies": job.copies}), now)
            else:
                job.copies_lost += len(job.copies)
            job.copies, job.copies_due = [], inf
        for run in job.ended:
            cpu_seconds, peak_rss_mib = self._usage()
            report = run.report(now) | {"cpu_seconds": cpu_seconds - job.cpu_before, "peak_rss_mib": peak_rss_mib}
            job.exchange.send(0, msgpack.packb(report | {"copies_lost": job.copies_lost}, default=float), now)
        job.ended.clear()
        self._endpoint.wire.wake(job.copies_due)
        job.exchange.on_timer(now)
        if job.exchange.silent:
            self.drop_job()

    def _take_job(self, channel: Channel, start: Packet, now: float) -> _Job:
        order = unpack_map(start.payload)
        timeout = order.get("timeout")
        timeout = timeout if isinstance(timeout, float) and timeout > 0 else Settings().timeout
        exchange = Exchange(channel, start.run, CONTROL, now, timeout=timeout)
        cpu_seconds, _ = self._usage()
        self._give_part_back()
        impairment = Impairment.from_wire(order.get("impair"))
        self.job = _Job(exchange, cpu_seconds, copying=order.get("copy") is True, impairment=impairment)
        self.job.controls, self.job.writes = order.get("controls") is not False, order.get("writes") is not False
        if isinstance(left_alone := order.get("left_alone"), list):
            self.job.left_alone = tuple(map(str, left_alone))
        self._endpoint.impair(impairment)
        return self.job

    def drop_job(self) -> None:
        if self.job is not None and self.job.writes and not self.job.confirmed:
            units = [unit.id for unit in self._installed.generators]
            self._endpoint.events.append(PeriodMissed(units, self.job.violation))
        self._give_part_back()
        self.job = None
        self._endpoint.impair(None)

    def _give_part_back(self) -> None:
        if self.job is not None and self.job.handed:
            self._endpoint.take_areas(self._installed.areas(), self._installed.line_peers())


def handover(config: AgentConfig) -> dict[str, Any]:
    """The host's message. It holds keys, so it must pass through `releases.handover_for`."""
    part = replace(config, keys={}, schedule=None, devices=(), control=Control(), left_alone=())
    keys = [(*ends, key) for ends, key in config.keys.items() if ends[1] != HOST]
    periods = config.horizon.to_wire() if config.horizon else {}
    return periods | {"part": config_text(part), "keys": keys, "devices": config.devices_digest()}


def accept(installed: AgentConfig, message: dict[str, Any]) -> AgentConfig:
    """The part in the host's message. Raises InputError, in words that follow the Pi's name, if it cannot be served."""
    if message["devices"] != installed.devices_digest():
        raise InputError("its devices are not those of the testbed file; deploy again")
    part = parse_config(message["part"], "its part")
    if installed.encryption and not part.encryption:
        raise InputError(f"{ENCRYPTION_DROPPED}; put that back, or deploy again")
    if problem := next(_changes_to_devices(installed, part), None):
        raise InputError(f"{problem}. Keep that as it was deployed, or deploy again")
    keys = {(ours, far): key for ours, far, key in message["keys"]}
    return replace(part, keys=keys, horizon=Horizon.from_wire(message) if "horizon" in message else None)


def _changes_to_devices(installed: AgentConfig, part: AgentConfig) -> Iterator[str]:
    """A run may change a driven generator's costs, and narrow its limits."""
    buses, units = {bus.id for bus in part.buses}, {unit.id: unit for unit in part.generators}
    for device in installed.devices:
        if device.bus and device.bus not in buses:
            yield f"its {device.label} measures bus {device.bus}, which this run does not give it"
        for real in (unit for unit in installed.generators if unit.id == device.generator):
            unit = units.get(real.id)
            if unit is None or (unit.bus, unit.source, unit.phases) != (real.bus, real.source, real.phases):
                yield f"its {device.label} is generator {real.id} at bus {real.bus}, which this run does not give it"
                continue
            if unit.battery:
                has = map(abs, real.battery.range_kw) if real.battery else (-1.0, -1.0)
                for kw, most in zip(map(abs, unit.battery.range_kw), has, strict=True):
                    if kw > most:
                        battery = f"a battery of {most:g} kW" if real.battery else "no battery"
                        yield f"its {device.label} is {battery}, and this run gives {real.id} one of {kw:g} kW"
            for key, side in _RATINGS:
                wanted, rated = getattr(unit, key), getattr(real, key)
                if side * wanted > side * rated and not (key == "p_min_kw" and real.solar and wanted >= 0):
                    yield f"its {device.label} has a {key} of {rated:g}, and this run gives {real.id} {wanted:g}"
