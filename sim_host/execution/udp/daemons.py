"""The transport of a run with daemons, on a real network or a simulated one."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from agent.grid.conditions import Conditions, Readings
from agent.protocol.events import Event, RunEnded
from agent.protocol.peer import Impairment
from agent.runtime.method import Outcome, log_traceback
from agent.runtime.settings import Settings
from sim_host.execution.events import PROGRESS_PERIOD, Publish, Running, Waiting
from sim_host.execution.numba_backend import choose_backend
from sim_host.execution.placement import Placement
from sim_host.execution.suitability import require_small_bids
from sim_host.execution.transport import Job, Purpose, Transport, Value
from sim_host.execution.udp.coordinator import Coordinator
from sim_host.execution.udp.lan import Lan
from sim_host.execution.udp.recorder import Recorder
from sim_host.execution.udp.stand_in import StandIn
from sim_host.results.solution import Answers, Delivery


class Daemons(Transport):
    def __init__(
        self,
        lan: Lan,
        compiled: bool | None = None,
        stands_in: bool = False,
        impairment: Impairment | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        """If it `stands_in`, the host takes over the areas of a Pi that falls silent."""
        self.clock, self._lan = lan.clock, lan
        self._compiled, self._stands_in, self._impairment, self._recorder = compiled, stands_in, impairment, recorder
        self._awaited: Callable[[], bool] = lambda: False
        self._arrived = asyncio.Event()

    def prepare(self, placement: Placement, settings: Settings, publish: Publish) -> None:
        require_small_bids(placement, settings)
        backend = choose_backend(placement.host_areas, settings, self._compiled, publish)
        self.host = Coordinator(placement, self._lan.random, backend, self._impairment, self._recorder is not None)
        self.stand_in = StandIn(self.host)
        self._testbed, self._algorithm, self._publish = placement.testbed, settings.algorithm, publish

    async def open(self) -> None:
        daemons = self.host.placement.daemons
        self._publish(Waiting([daemon.title for daemon in daemons]))
        try:
            await self._lan.open(daemons)
            tap = self._recorder.tap if self._recorder else None
            self._carrier = self._lan.connect(self.host.endpoint, self._handle, tap)
        except BaseException:
            await self._lan.close()
            raise
        self._serving = asyncio.create_task(self._carrier.serve())

    async def close(self) -> None:
        try:
            self.host.finish(self._carrier.now(), Outcome("not_converged", message="interrupted"))
            self.host.close(self._carrier.now(), confirm=False)
            self._carrier.flush()
            self._serving.cancel()
            await asyncio.gather(self._serving, return_exceptions=True)
        finally:
            await self._lan.close()

    def drive(self, work: Coroutine[Any, Any, Value]) -> Value:
        return self._lan.drive(work)

    async def run(self, job: Job) -> Answers:
        """To stand in, it runs again without the Pis that were silent, for as long as that changes anything."""
        host, stand_in = self.host, self.stand_in
        stand_in.welcome_back()
        left_alone = {} if job.purpose is Purpose.STUDY else self._testbed.left_alone(job.settings)
        undeliverable = Readings(Conditions(held=dict.fromkeys(left_alone)), restrictions=left_alone)
        self._writes = job.purpose is Purpose.CONTROL
        spare_try = True  # a Pi that dies in mid-run is first missed by its neighbours, and by us only in the next
        while True:
            host.pose(stand_in.placement.changed(job.posed))
            readings = stand_in.readings(job.readings.updated(undeliverable), self._carrier.now())
            host.order(job.settings, readings, job.purpose, self._carrier.now())
            await self._until(lambda: host.ended is not None)
            if not (self._stands_in and host.failure and host.failure.status == "unreachable"):
                break
            await self.confirm(False)
            if not stand_in.take_over():
                if not spare_try:
                    break
                spare_try = False
        self._blame_our_address()
        answers = host.answers()
        answers.stood_in_for = {pi.id: pi.title for pi in stand_in.lost}
        return answers

    async def confirm(self, passed: bool) -> Delivery | None:
        host = self.host
        host.close(self._carrier.now(), confirm=passed)
        await self._until(lambda: host.closed)
        if passed and self._writes and self._stands_in:
            self.stand_in.note_written(self._carrier.now())
        return host.delivery if any(daemon.devices for daemon in host.placement.daemons) else None

    async def hear_from(self, name: str, patience_s: float) -> None:
        """Wait until a Pi that is stood in for has shown itself again."""
        until = self.clock.now() + patience_s
        while any(pi.id == name for pi in self.stand_in.lost) and self.clock.now() < until:
            await self.clock.sleep(PROGRESS_PERIOD / 10)
            self.stand_in.welcome_back()

    def _blame_our_address(self) -> None:
        """If nothing at all has been heard, and the Pis were told to answer to another machine."""
        failure, listed = self.host.failure, self.host.placement.testbed.host
        unheard = failure and failure.status == "unreachable" and not self.host.heard_any()
        if failure and unheard and listed and not self._lan.reaches_us_at(listed):
            failure.message = (
                f"no Pi answers, and they send their answers to {listed}, which is not this machine. "
                "Run this there, or correct 'host' in the testbed file and deploy again"
            )

    async def _until(self, happened: Callable[[], bool]) -> None:
        self._awaited = happened
        self._arrived.clear()
        await self._carrier.started.wait()
        self._carrier.flush()
        arrival = asyncio.create_task(self._arrived.wait())
        try:
            while not happened():
                deaths = self._lan.deaths if self.host.ended is None else []  # later, a silence has its own timeout
                watched: list[asyncio.Future[Any]] = [arrival, self._serving, *deaths]
                done, _ = await asyncio.wait(watched, timeout=PROGRESS_PERIOD, return_when=asyncio.FIRST_COMPLETED)
                for task in done - {arrival}:
                    self.host.finish(self._carrier.now(), Outcome("unreachable", message=task.result()))
                self._collect()
                self._publish(self._progress())
            self._collect()
        finally:
            arrival.cancel()

    def _handle(self, event: Event, now: float) -> None:
        if isinstance(event, RunEnded) and self.host.ended is None:  # the first failure ends the job
            log_traceback(event.run.failure)
        self.host.handle(event, now)
        if self._awaited():
            self._arrived.set()

    def _collect(self) -> None:
        if self._recorder is not None:
            self._recorder.collect(self.host, self._carrier.resolved)

    def _progress(self) -> Waiting | Running:
        links = zip(self.host.placement.daemons, self.host.exchanges, strict=True)
        if waiting := [daemon.title for daemon, link in links if not link.heard]:
            return Waiting(waiting)
        runs = [run for agent in self.host.endpoint.agents.values() if (run := agent.run) and run.task]
        residuals = next((run.residuals() for run in runs if run.leads), [])
        return Running(self._algorithm, max((run.round for run in runs), default=None), residuals)
