"""A solve spread over the ranks of an MPI job. Rank 0 reads, cuts, checks and writes; every rank runs areas."""

import pickle
import time
from array import array
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any, NamedTuple

from agent.algorithms import find_method
from agent.grid.area import Area
from agent.runtime.in_process import InProcessTransport
from agent.runtime.kernels import INTERPRETER, Backend
from agent.runtime.method import Outcome, Task, log_traceback
from agent.runtime.settings import Settings
from sim_host.execution.events import Publish, ignore
from sim_host.execution.in_memory import Pacer
from sim_host.execution.mpi.shares import share_out
from sim_host.execution.mpi.world import World
from sim_host.execution.numba_backend import choose_backend, patience_for
from sim_host.execution.placement import Placement
from sim_host.execution.transport import Job, Transport, Value
from sim_host.results.solution import Answers

SHIFT = 500e-6  # seconds of turns, after which a busy rank sends and receives
COUNT_AFTER = 0.02  # seconds of waiting, after which a rank asks whether all the others wait too
HALT = b""  # in place of a batch of messages


class RankShare(NamedTuple):
    """What a rank is told."""

    areas: list[Area]
    rank_of: dict[str, int]  # for the buses across the areas' ports


class RankReport(NamedTuple):
    outcomes: list[Outcome]
    failed: bool
    stuck: bool
    messages: int
    values: int


def on_ranks(work: Callable[["Ranks"], Value], compiled: bool | None, comm: Any = None) -> Value:
    """Every rank calls this, and gets the same value or exception. Rank 0 does the work, and the others serve it."""
    world = World(comm)
    with world.joined():
        ranks, value = Ranks(world, compiled), None
        if world.rank == 0:
            value = world.attempt(partial(work, ranks))
        while (settings := world.broadcast(None)) is not None:  # rank 0 has given its last order by now
            ranks.take_part(settings, [])
        shared: Value = world.comm.bcast(value)
        return shared


class Ranks(Transport):
    """Only rank 0 has the feeder, and uses this as a transport. Each of its jobs calls the others to `take_part`."""

    def __init__(self, world: World, compiled: bool | None) -> None:
        self._world, self._compiled = world, compiled
        self._publish: Publish = ignore
        self._owners: list[int] = []  # the rank of each area

    def prepare(self, placement: Placement, settings: Settings, publish: Publish) -> None:
        feeder, partition = placement.testbed.feeder, placement.partition or {}
        self._areas, self._owners = share_out(feeder, settings.algorithm, partition, self._world.size)
        self._publish = publish

    async def run(self, job: Job) -> Answers:
        areas = [job.posed(area) for area in self._areas]
        with self._world.uninterrupted():
            reports, seconds = self.take_part(self._world.broadcast(job.settings), areas)
        if broken := [report for report in reports if report.failed] or [report for report in reports if report.stuck]:
            log_traceback(broken[0].outcomes[0])
        theirs = [iter(report.outcomes) for report in reports]
        outcomes = [broken[0].outcomes[0] if broken else next(theirs[owner]) for owner in self._owners]
        messages, values = sum(report.messages for report in reports), sum(report.values for report in reports)
        return Answers(areas, outcomes, seconds, messages=messages, values=values)

    def take_part(self, settings: Settings, areas: Sequence[Area]) -> tuple[list[RankReport], float]:
        """Every rank calls this. Only rank 0 gives the areas, and gets the reports with the seconds that they took."""
        world = self._world
        share = world.scatter(world.together(lambda: self._shares(areas), world.rank == 0))
        backend = self._choose_backend(settings, areas, share, self._compiled)
        patience_s = world.together(lambda: patience_for(areas, settings, self._compiled, backend), world.rank == 0)
        while True:
            run = _RankRun(world, share, backend, Pacer(settings, self._publish), patience_s or inf)
            run.to_the_end()
            reports = world.gather(world.together(run.report))
            if not world.comm.bcast(run.gave_up):
                return reports, run.pacer.seconds
            backend, patience_s = self._choose_backend(settings, areas, share, True), inf

    def _choose_backend(
        self, settings: Settings, areas: Sequence[Area], share: RankShare, compiled: bool | None
    ) -> Backend:
        """Rank 0 decides and compiles. Then one rank of each node does if its cache is another, and the rest load."""
        world, publish = self._world, self._publish
        chosen = world.together(lambda: choose_backend(areas, settings, compiled, publish), world.rank == 0)
        compiled = world.comm.bcast(chosen is not INTERPRETER)
        world.together(lambda: choose_backend((), settings, compiled, publish), world.first_on_node)
        backend: Backend = world.together(lambda: choose_backend((), settings, compiled and bool(share.areas), publish))
        return backend

    def _shares(self, areas: Sequence[Area]) -> list[RankShare]:
        held = list(zip(areas, self._owners, strict=True))
        rank_of = {port.bus: owner for area, owner in held for port in area.ports}
        shares = [RankShare([], {}) for _ in range(self._world.size)]
        for area, owner in held:
            shares[owner].areas.append(area)
            shares[owner].rank_of.update((port.neighbour, rank_of[port.neighbour]) for port in area.ports)
        return shares


class _RankRun:
    """One rank's part of a run: its areas take turns in memory, and batches of messages join it to the others.

    The run is over when no rank has work and no batch is on its way, whether the method ended, failed or is stuck.
    Waiting ranks add up the batches that they have sent and received; two successive sums that are the same, with
    nothing missing, prove it (Mattern's four-counter method).
    """

    def __init__(self, world: World, share: RankShare, backend: Backend, pacer: Pacer, patience_s: float) -> None:
        def tasks() -> list[Task]:
            return [Task(find_method(pacer.settings.algorithm), area, pacer.settings, backend) for area in share.areas]

        self.gave_up, self.pacer = False, pacer
        self._world, self._rank_of, self._patience_s = world, share.rank_of, patience_s
        self._transport = InProcessTransport(world.together(tasks))
        self._running = len(share.areas)
        self._failed = self._halted = False
        self._sending: list[Any] = []
        self._sent = self._received = 0
        self._count: Any = None  # the request for a sum that is under way
        self._ours, self._sums, self._last_sums = array("q", (0, 0)), array("q", (0, 0)), (-1, -1)

    def to_the_end(self) -> None:
        world, since = self._world, time.monotonic()
        while True:
            arrived = self._receive()
            worked = False
            if not self._halted:
                worked = bool(world.attempt(self._work))
                for rank, batch in (world.attempt(self._pack) or {}).items():
                    self._send(rank, batch)
                if self._failed or self.gave_up or world.fault is not None:
                    self._halted = True
                    for rank in set(range(world.size)) - {world.rank}:
                        self._send(rank, HALT)
            if self._sending and world.mpi.Request.Testall(self._sending):
                self._sending.clear()
            if worked or arrived:
                since = time.monotonic()
            elif (self._halted or not self._running or time.monotonic() - since > COUNT_AFTER) and self._all_idle():
                world.mpi.Request.Waitall(self._sending)
                return
            else:
                world.rest(since)

    def report(self) -> RankReport:
        transport = self._transport
        return RankReport(transport.outcomes(), self._failed, self._running > 0, transport.messages, transport.values)

    def _work(self) -> bool:
        """Whether any area had a turn."""
        worked, end = False, time.monotonic() + SHIFT
        for task in self._transport.run():
            worked = True
            self._running -= task.outcome is not None
            self._failed = task.failed
            if task.links.round > self.pacer.round:
                self.pacer.begin_round(task.links.round)
                self.gave_up = self.pacer.seconds > self._patience_s
            if task.failed or time.monotonic() > end:
                break
        return worked

    def _pack(self) -> dict[int, bytes]:
        batches: dict[int, list[tuple[str, str, Sequence[float]]]] = {}
        for message in self._transport.elsewhere:
            batches.setdefault(self._rank_of[message[1]], []).append(message)
        self._transport.elsewhere.clear()
        return {rank: pickle.dumps(batch) for rank, batch in batches.items()}

    def _send(self, rank: int, batch: bytes) -> None:
        self._sending.append(self._world.comm.Isend(batch, rank))
        self._sent += 1

    def _receive(self) -> bool:
        """Whether anything came."""
        world, before = self._world, self._received
        status = world.mpi.Status()
        while (message := world.comm.Improbe(status=status)) is not None:
            batch = bytearray(status.Get_count())
            message.Recv(batch)
            self._received += 1
            self._halted = self._halted or batch == HALT
            if not self._halted:
                world.attempt(partial(self._deliver, batch))
        return self._received > before

    def _deliver(self, batch: bytearray) -> None:
        for message in pickle.loads(batch):
            self._transport.deliver(*message)

    def _all_idle(self) -> bool:
        """Takes the count a step further. Only for a rank that has nothing to do."""
        if self._count is None:
            self._ours[0], self._ours[1] = self._sent, self._received
            self._count = self._world.comm.Iallreduce(self._ours, self._sums)
        if not self._count.Test():
            return False
        sent, received = self._sums
        before, self._last_sums, self._count = self._last_sums, (sent, received), None
        return sent == received and before == self._last_sums
