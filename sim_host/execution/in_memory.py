"""The transport of a solve in one process."""

import contextlib
import time
from collections.abc import Sequence
from math import inf
from typing import Any

from agent.algorithms import find_method
from agent.grid.area import Area
from agent.grid.layouts import Layouts
from agent.memory import give_back_memory
from agent.runtime.in_process import InProcessTransport
from agent.runtime.kernels import INTERPRETER, Backend
from agent.runtime.method import Method, Task, log_traceback
from agent.runtime.settings import Settings
from sim_host.execution.events import PROGRESS_PERIOD, Publish, Running, ignore
from sim_host.execution.numba_backend import choose_backend, patience_for
from sim_host.execution.placement import Placement
from sim_host.execution.transport import Job, Transport
from sim_host.results.solution import Answers


class InMemory(Transport):
    def __init__(self, compiled: bool | None = None, lasting: bool = False) -> None:
        """`lasting` agents keep their memory and layouts from job to job. Others free them for the check to use."""
        self._compiled, self._lasting = compiled, lasting
        self._kept: dict[str, tuple[dict[str, Any], Layouts]] = {}  # by area

    def prepare(self, placement: Placement, settings: Settings, publish: Publish) -> None:
        self._areas, self._publish = placement.areas, publish
        self._backend = choose_backend(self._areas, settings, self._compiled, publish)

    async def run(self, job: Job) -> Answers:
        """A run that proves far longer than expected starts again compiled, for the same answer."""
        areas, settings = [job.posed(area) for area in self._areas], job.settings
        patience_s = patience_for(areas, settings, self._compiled, self._backend)
        with contextlib.suppress(TimeoutError):
            return self._run(areas, settings, patience_s)
        self._backend = choose_backend(areas, settings, True, self._publish)
        return self._run(areas, settings, inf)

    async def close(self) -> None:
        self._kept.clear()

    def _run(self, areas: Sequence[Area], settings: Settings, patience_s: float) -> Answers:
        method, kept = find_method(settings.algorithm), self._kept if self._lasting else None
        answers = run_in_process(areas, method, settings, self._backend, self._publish, kept, patience_s)
        if not self._lasting:
            give_back_memory()
        return answers


class Pacer:
    """Follows the rounds of a run: it holds each to `pace_ms`, and publishes some."""

    def __init__(self, settings: Settings, publish: Publish) -> None:
        self.settings, self._publish = settings, publish
        self._began = self._shown = time.monotonic()
        self.round = 0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def begin_round(self, number: int) -> None:
        self.round = number
        if self.settings.pace_ms:
            time.sleep(max(number * self.settings.pace_ms / 1e3 - self.seconds, 0.0))
        if time.monotonic() - self._shown > PROGRESS_PERIOD:
            self._shown = time.monotonic()
            self._publish(Running(self.settings.algorithm, number))


def run_in_process(
    areas: Sequence[Area],
    method: Method,
    settings: Settings,
    backend: Backend = INTERPRETER,
    publish: Publish = ignore,
    kept: dict[str, tuple[dict[str, Any], Layouts]] | None = None,
    patience_s: float = inf,
) -> Answers:
    """`kept` has each area's memory and layouts. Raises TimeoutError if a round begins after `patience_s`."""
    kept, pacer = {} if kept is None else kept, Pacer(settings, publish)
    tasks = [Task(method, area, settings, backend, *kept.setdefault(area.name, ({}, Layouts()))) for area in areas]
    exchange = InProcessTransport(tasks)
    for task in exchange.run():
        if task.links.round > pacer.round:
            pacer.begin_round(task.links.round)
            if pacer.seconds > patience_s:
                raise TimeoutError
    outcomes = exchange.outcomes()
    log_traceback(outcomes[0])  # a failure is every area's outcome
    return Answers(areas, outcomes, pacer.seconds, messages=exchange.messages, values=exchange.values)
