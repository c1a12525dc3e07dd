"""The shape that every transport has: it is given a placement once, and then carries out one job after another."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from dataclasses import replace
from datetime import datetime
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from agent.grid.conditions import AS_FILED, NO_READINGS, Conditions, Readings, under
from agent.grid.horizon import Horizon
from agent.grid.problem import GridInTime
from agent.grid.topology import with_rows
from agent.runtime.settings import Settings
from sim_host.execution.events import Publish
from sim_host.execution.placement import Placement
from sim_host.results.solution import Answers, Delivery

Value = TypeVar("Value")


class Purpose(Enum):
    """Of a job, where there are devices."""

    CONTROL = auto()  # it counts only on what they can deliver, and a checked answer is written to them
    DRY_RUN = auto()  # the same, but nothing is written
    STUDY = auto()  # it takes their readings, but every unit as the file has it, and writes nothing


class Job(NamedTuple):
    """One solve of a prepared problem."""

    settings: Settings
    conditions: Conditions = AS_FILED  # for the whole feeder
    horizon: Horizon | None = None  # of a rolling plan, in place of the feeder's
    readings: Readings = NO_READINGS  # for the areas that the host runs; a daemon has its own meters
    purpose: Purpose = Purpose.CONTROL

    def posed(self, grid: GridInTime) -> GridInTime:
        """The feeder, or a part of it, as this job has it."""
        grid = under(grid, self.conditions)
        return with_rows(grid, horizon=self.horizon.of(grid)) if self.horizon else grid

    def with_settings(self, **changes: Any) -> "Job":
        return self._replace(settings=replace(self.settings, **changes))


class Clock:
    """That of the running event loop, which in the simulator is a virtual one."""

    def now(self) -> float:
        return asyncio.get_running_loop().time()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def date(self) -> datetime:
        return datetime.now().astimezone()


class Transport(ABC):
    clock = Clock()

    @abstractmethod
    def prepare(self, placement: Placement, settings: Settings, publish: Publish) -> None:
        """Do all that need not be done again for each job, such as compiling."""

    @abstractmethod
    async def run(self, job: Job) -> Answers: ...

    async def confirm(self, passed: bool) -> Delivery | None:
        """End the job. If it has `passed`, and is for control, write its set-points. None if there is no device."""
        return None

    async def open(self) -> None:  # noqa: B027 (most have nothing to start)
        """Start what must run from job to job."""

    async def close(self) -> None:  # noqa: B027
        """Stop it, and let go of the agents."""

    def drive(self, work: Coroutine[Any, Any, Value]) -> Value:
        """Carry out work that uses this transport. One with no socket never waits, and so needs no event loop."""
        try:
            work.send(None)
        except StopIteration as end:
            value: Value = end.value
            return value
        raise RuntimeError("the transport waited, with no event loop to wake it")
