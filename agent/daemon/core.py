"""What a daemon decides, with no I/O: where each event goes, what follows a run, and runs on a period."""

from collections.abc import Callable, Collection
from math import inf

from agent.daemon.config import AgentConfig
from agent.daemon.host_link import HostLink, Usage
from agent.daemon.status_link import StatusLink
from agent.daemon.timetable import Timetable
from agent.grid.conditions import NO_READINGS, Conditions, Readings
from agent.protocol import events
from agent.protocol.area_agent import RESTART
from agent.protocol.endpoint import Endpoint
from agent.protocol.packet import REQUEST
from agent.protocol.run import Run

MOST_AGAIN = 2  # further runs in one period, for units that stop or begin to do as they are told


class DaemonCore:
    def __init__(self, config: AgentConfig, random: Callable[[int], int], usage: Usage = lambda: (0.0, 0.0)) -> None:
        self.endpoint = Endpoint(config.areas(), config.line_peers(), random)
        self._config = config
        self._asked_again_at: list[float] = []
        self._timetables = {
            name: Timetable(config.schedule if agent.area.source else None)
            for name, agent in self.endpoint.agents.items()
        }
        self.endpoint.wire.wake(-inf)  # a daemon with no links has nothing else to set its first timer
        self.host_link = HostLink(self.endpoint, config, usage)
        self.status_link = StatusLink(self.endpoint, config, self.host_link, usage)

    def handle(self, event: events.Event, now: float) -> None:
        """Events that need a device are left to the caller."""
        match event:
            case events.RunOpened(run):
                if timetable := self._timetables.get(run.area.name):
                    timetable.opened(run, now)
                if run.settings.carry_on:
                    self.endpoint.wire.wake(now)
                if not self._config.devices:
                    self.begin(run, NO_READINGS, now)
            case events.RunEnded(run):
                self._note(run, now)
            case events.PacketReceived(self.status_link.channel, packet) if packet.kind == REQUEST:
                self.status_link.answer(packet, now)
            case events.SessionBegan(self.status_link.channel):
                self.status_link.invite()
            case events.PacketReceived(channel, packet, size) if channel is self.host_link.channel:
                self.host_link.on_packet(channel, packet, size, now)
            case events.SessionBegan(self.host_link.channel):
                self.host_link.drop_job()
            case events.TimerFired():
                self.host_link.on_timer(now)
                self.status_link.on_timer(now)
                self._keep_schedule(now)

    def controls(self, run: Run) -> bool:
        """Whether a run is meant for the devices, or for a dry run of that."""
        job = self.host_link.job
        return self._config.control.write and (job.controls if job and run.settings.job else True)

    def begin(self, run: Run, readings: Readings, now: float) -> None:
        """Start a run's method. A unit that no set-point reaches is held at its output, if that is measured."""
        job = self.host_link.job
        left_alone = (job.left_alone if job else ()) if run.settings.job else self._config.left_alone
        held = Conditions(held={name: readings.outputs.get(name) for name in left_alone}).of(run.area)
        if agent := self.endpoint.agents.get(run.area.name):  # unless its part has been replaced
            agent.begin(run, readings.updated(Readings(held)), now)

    def solve_again(self, generators: Collection[str], now: float) -> None:
        """With no host, after one of these has stopped or begun to do as it is told."""
        recent = [at for at in self._asked_again_at if now < at + self._config.control.period_s]
        for agent in self.endpoint.agents.values():
            if len(recent) < MOST_AGAIN and any(unit.id in generators for unit in agent.area.generators):
                self._asked_again_at = [*recent, now]
                agent.ask_again(now)

    def _keep_schedule(self, now: float) -> None:
        for name, timetable in self._timetables.items():
            if (agent := self.endpoint.agents.get(name)) is not None:  # a host may have handed over another part
                self.endpoint.wire.wake(timetable.keep(agent, self.host_link.job is not None, now))

    def _note(self, run: Run, now: float) -> None:
        outcome = run.outcome
        if outcome is None or outcome.status == RESTART:
            return
        self.status_link.note(run, outcome, now)
        if run.settings.job:
            self.host_link.report(run, now)
        elif outcome.status == "converged" and (self._config.control.write_half_checked or not outcome.half_checked):
            self.endpoint.events.append(events.SetpointsConfirmed(run.setpoints(), job=None))
            if timetable := self._timetables.get(run.area.name):
                timetable.converged(run, now)
                self.endpoint.wire.wake(now)
        else:
            self.endpoint.events.append(events.PeriodMissed([unit.id for unit in run.area.generators], run.violation))
