"""One area's life from run to run: it joins the run that its parent starts, drives the method, and ends.

The agents' check, feedback and pieces are imported by the runs that use them, to save a daemon's memory.
"""

from collections import deque
from collections.abc import Sequence
from math import inf
from time import perf_counter
from typing import Any

import msgpack

from agent.algorithms import find_method
from agent.algorithms.suitability import as_keys, objection
from agent.errors import InputError
from agent.grid.area import Area
from agent.grid.conditions import Readings
from agent.grid.layouts import Layouts
from agent.grid.problem import as_measured
from agent.protocol.channel import Channel, Wire
from agent.protocol.events import Event, PacketReceived, RunEnded, RunOpened
from agent.protocol.exchange import Exchange
from agent.protocol.packet import DATA_ACROSS, DATA_DOWN, DATA_UP, START, STOP, Packet, floats, unpack_map
from agent.protocol.run import Run
from agent.runtime.kernels import Backend
from agent.runtime.method import STATUSES, Outcome, Task
from agent.runtime.settings import Settings

RESTART = "restart"  # why a run stops when an agent has lost its part of it
RUN_ID_BITS = 32
STUCK_TIMEOUTS = 40  # a round this long, with every neighbour alive, is a deadlock in the method
LEAST_STUCK = 60.0  # seconds, however short the timeout is
MAX_REASON = 240  # characters of the message in a stop packet
_KIND = {"parent": DATA_UP, "child": DATA_DOWN, "tie": DATA_ACROSS}
_ROUNDS_PER_TURN = 20  # an agent that never has to wait still lets the process answer packets


class Agent:
    def __init__(
        self, area: Area, channels: Sequence[Channel], wire: Wire, backend: Backend, events: deque[Event]
    ) -> None:
        self.area = area
        self.run: Run | None = None
        self.channels = channels
        self._wire = wire
        self._backend = backend
        self._events = events
        self.memory: dict[str, Any] = {}  # the method's, from run to run
        self._layouts = Layouts()
        self.only_job: int | None = None  # if set, it joins no other job's run
        self.lost: set[int] = set()  # the ports that a run with `carry_on` does not wait for

    @property
    def running(self) -> bool:
        return self.run is not None and not self.run.over

    def start(self, settings: Settings, now: float) -> None:
        """Begin a run, in place of any other. Only the root of the tree, or of a piece, does so unasked."""
        self.open(self._wire.random(RUN_ID_BITS), settings.to_wire(), now)

    def abandon(self) -> None:
        """Forget the run, and tell nobody."""
        if self.run is not None and self.run.task is not None:
            self.run.task.close()
        self.run = None

    def open(self, run_id: int, wanted: dict[str, Any], now: float, start: PacketReceived | None = None) -> None:
        """Take part in a run with the `wanted` settings. `start` announced it, unless it begins here."""
        if self.only_job not in (None, wanted.get("job")):
            return
        self.abandon()
        refusal = ""
        try:
            settings = Settings.from_wire(wanted)
            if why := objection(find_method(settings.algorithm), settings, self.area):
                raise InputError(why if settings.job else as_keys(why))
        except InputError as error:
            job = wanted.get("job")
            settings, refusal = Settings(job=job if isinstance(job, int) else 0), f"bus {self.area.name}: {error}"
        run = self.run = Run(run_id, self.area, settings, now, round_began=now, leads=start is None)
        if settings.carry_on:
            from agent.pieces import ports_to_leave

            parent = {number for number, port in enumerate(self.area.ports) if port.role == "parent"}
            run.lost = frozenset(self.lost | parent if run.leads else self.lost - parent)
            run.left = ports_to_leave(self.area, run.lost, self.memory)
        piggyback = settings.exchange == "piggyback"
        for number, (port, channel) in enumerate(zip(self.area.ports, self.channels, strict=True)):
            starts = port.role == "child" and number not in run.left
            kind, opening = _KIND[port.role], msgpack.packb(wanted) if starts else None
            run.exchanges.append(
                Exchange(channel, run_id, kind, now, timeout=settings.timeout, piggyback=piggyback, opening=opening)
            )
        for number in run.left:
            run.exchanges[number].finish()
        if start is not None:
            run.exchanges[self.channels.index(start.channel)].on_packet(start.packet, start.size, now)
        if refusal:
            self.stop("not_converged", refusal, now)
        else:
            self._events.append(RunOpened(run))

    def begin(self, run: Run, readings: Readings, now: float) -> None:
        """Start the method. Until then the run's packets are answered and its messages kept."""
        if run is self.run and not run.stop:
            method, area = find_method(run.settings.algorithm), as_measured(self.area, readings)
            if not run.settings.job:  # no host will check the answer
                from agent.peer_check import checked

                method = checked(method)
            if run.settings.feedback:
                from agent.feedback import corrected

                method = corrected(method, readings)
            if run.settings.carry_on:
                from agent.pieces import in_pieces

                method = in_pieces(method, run.lost, run.leave)
            run.task = Task(method, area, run.settings, self._backend, self.memory, self._layouts)
            run.task.links.can = lambda port, ability: self.channels[port].release.can(ability)
            run.readings, run.resume_at = readings, now
            run.task.inboxes[:] = [exchange.inbox for exchange in run.exchanges]
            self._advance(run, now)

    def on_packet(self, port: int, packet: Packet, size: int, now: float) -> None:
        run = self.run
        if run is None or packet.run != run.id:
            channel, from_parent = self.channels[port], self.area.ports[port].role == "parent"
            if packet.kind == START and from_parent and channel.is_latest_start(packet):
                self.open(packet.run, unpack_map(packet.payload), now, PacketReceived(channel, packet, size))
            return
        exchange = run.exchanges[port]
        if packet.kind == STOP:
            if port not in run.left:
                self._stop(run, packet.payload, now, port)
        elif run.stop:
            exchange.stop(run.stop)
        else:
            exchange.on_packet(packet, size, now)
            if run.task is None or run.task.ready() or not exchange.inbox:  # else it waits for other ports
                self._advance(run, now)

    def on_new_session(self, port: int, restarted: bool, now: float) -> None:
        run = self.run
        if run is None or run.stop or run.over or port in run.left:
            return
        if restarted and run.exchanges[port].heard:
            self.stop(RESTART, f"bus {self.area.ports[port].neighbour} restarted during the run", now)
        else:
            run.exchanges[port].retry(now, flags=0)

    def on_timer(self, now: float) -> None:
        run = self.run
        if run is None or run.stop:
            return
        for number, (port, exchange) in enumerate(zip(self.area.ports, run.exchanges, strict=True)):
            exchange.on_timer(now)
            if exchange.silent and run.outcome is None and number not in run.left:
                link = f"link {port.bus}-{port.neighbour}"
                self.stop("unreachable", f"{link}: bus {port.neighbour} {exchange.describe_silence()}", now)
                return
        if run.outcome is None and now - run.round_began > max(STUCK_TIMEOUTS * run.settings.timeout, LEAST_STUCK):
            self.stop("not_converged", f"the method is stuck: a round has not ended at bus {self.area.name}", now)
            return
        self._advance(run, now)
        self._wire.wake(run.resume_at)

    def stop(self, status: str, message: str, now: float) -> None:
        """Cut the run short, here and at every other agent."""
        if self.run is not None and not self.run.over:
            self._stop(self.run, msgpack.packb({"status": status, "message": message[:MAX_REASON]}), now)

    def ask_again(self, now: float) -> None:
        """Have whoever began the latest run begin it anew, even if it has ended, since its answer no longer holds."""
        if self.run is not None:
            self._stop(self.run, msgpack.packb({"status": RESTART}), now)

    def _advance(self, run: Run, now: float) -> None:
        task, exchanges = run.task, run.exchanges
        rounds = 0
        while task is not None and (task.waiting or now >= run.resume_at) and task.ready():
            run.resume_at = inf
            before = perf_counter()
            task.resume()
            run.method_seconds += perf_counter() - before
            try:
                for port, round_, values in task.outbox:
                    exchanges[port].send(round_, floats(len(values)).pack(*values), now)
            except Exception as error:
                task.fail(f"it sent something other than floats to a port ({error})")
            task.outbox.clear()
            if task.outcome is not None:
                if task.failed:
                    self.stop(task.outcome.status, task.outcome.message, now)
                    run.failure = task.outcome
                    return
                run.outcome, run.task, task = task.outcome, None, None
                for exchange in exchanges:
                    exchange.finish()
            elif not task.waiting:
                rounds += 1
                run.resume_at = run.round_began = max(now, run.round_began + run.settings.pace_ms / 1e3)
                if run.resume_at > now or rounds >= _ROUNDS_PER_TURN:
                    self._wire.wake(run.resume_at)
                    return
        if task is not None:
            for port in task.waiting:
                if not task.inboxes[port]:
                    exchanges[port].round = task.links.round
                    exchanges[port].wait(now)
        elif run.outcome is not None and not run.over and all(exchange.settled for exchange in exchanges):
            run.over = True
            self._events.append(RunEnded(run))

    def _stop(self, run: Run, reason: bytes, now: float, told_by: int | None = None) -> None:
        if run.stop:
            return
        run.stop = reason or msgpack.packb({})
        for port, exchange in enumerate(run.exchanges):
            if port != told_by and port not in run.left:
                exchange.stop(run.stop)
        content = unpack_map(reason)
        status, message = content.get("status"), content.get("message")
        rounds = run.task.links.round if run.task else 0
        if run.task is not None:
            run.task.close()
            run.task = None
        if status == RESTART and run.leads:
            self.start(run.settings, now)
        elif not run.over:
            run.over = True
            if run.outcome is None:
                known = str(status) if status in (*STATUSES[1:], RESTART) else "not_converged"
                run.outcome = Outcome(known, rounds, message if isinstance(message, str) else "")
                run.cut_short = True
            self._events.append(RunEnded(run))
