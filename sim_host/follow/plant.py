"""What the closed loop asks of a plant, be it a simulated one, a federation or the devices of a testbed."""

from collections.abc import Hashable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from sim_host.execution.placement import Testbed
from sim_host.execution.transport import Job
from sim_host.execution.udp.daemons import Daemons
from sim_host.follow.day import DayHead, Step
from sim_host.results.solution import Solution


class Plant(Protocol):
    """It takes the time from the clock of its `daemons`' network, and from nowhere else."""

    head: DayHead
    daemons: Daemons
    partition: dict[str, Hashable]  # of the host's buses into areas

    def connected(self) -> AbstractAsyncContextManager[Testbed]:
        """The Pis, with their devices ready to answer."""

    async def advance(self, number: int) -> None:
        """Wait until this step is due, and bring the plant to it. The first is 0."""

    def pose(self) -> Job:
        """The step's problem, with what the host knows of its own buses. The daemons read their own meters."""

    async def settle(self, solution: Solution) -> None:
        """After each run, valid or not: give the plant its time to respond."""

    def apply(self, solution: Solution) -> Mapping[str, float]:
        """Give the host's own units their set-points. Returns the voltages that the host then measures."""

    async def observe(self, solution: Solution) -> Step | None:
        """What came of the step's last run. None if the plant changed under it, so that it must be solved again."""
