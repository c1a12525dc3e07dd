"""The one way in which a problem is run, for every command and on every transport."""

from collections.abc import Awaitable, Callable, Hashable, Mapping
from typing import Self

from agent.grid.layouts import Layouts
from agent.memory import give_back_memory
from agent.runtime.settings import Settings
from sim_host.execution.events import Checked, Publish, ignore
from sim_host.execution.in_memory import InMemory
from sim_host.execution.period import Measure, control_period
from sim_host.execution.placement import Testbed, place
from sim_host.execution.suitability import method_for
from sim_host.execution.transport import Job, Purpose, Transport
from sim_host.model.feeder import Feeder
from sim_host.results.judging import judge
from sim_host.results.solution import Solution


class Runner:
    """A problem, prepared on a placement. Entering it starts any daemons, and leaving it frees all that it has kept."""

    def __init__(
        self,
        where: Feeder | Testbed,
        settings: Settings,
        transport: Transport | None = None,
        partition: Mapping[str, Hashable] | None = None,
        publish: Publish = ignore,
    ) -> None:
        """A bare feeder has no Pis. `partition` cuts the host's buses into areas."""
        testbed = where if isinstance(where, Testbed) else Testbed(where)
        method_for(testbed.feeder, settings)
        self.feeder, self.settings = testbed.feeder, settings
        self._transport, self._publish = transport or InMemory(), publish
        self._transport.prepare(place(testbed, partition), settings, publish)
        self._layouts = Layouts()  # the AC check's; the agents' own are with the transport

    async def __aenter__(self) -> Self:
        await self._transport.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._transport.close()
        self._layouts = Layouts()
        give_back_memory()

    async def run(self, job: Job) -> Solution:
        """One run and its check. Only an answer that passes goes to the devices."""
        answers = await self._transport.run(job)
        solution = judge(job.posed(self.feeder), job.settings, answers, self._layouts)
        solution.delivery = await self._transport.confirm(solution.valid)
        self._publish(Checked(solution))
        return solution

    async def control(
        self, job: Job, measure: Measure | None = None, settle: Callable[[Solution], Awaitable[None]] | None = None
    ) -> Solution:
        """All the runs of one period. `settle` follows each, for a plant that must be given its time to respond."""

        async def run(job: Job) -> Solution:
            solution = await self.run(job)
            if settle is not None:
                await settle(solution)
            return solution

        return await control_period(run, job, self._transport.clock, measure)

    def once(self, purpose: Purpose = Purpose.CONTROL) -> Solution:
        """Start, solve the problem as it was prepared, and stop."""

        async def work() -> Solution:
            async with self:
                return await self.control(Job(self.settings, purpose=purpose))

        return self._transport.drive(work())
