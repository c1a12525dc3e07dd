"""Many separate pieces of work, on all the cores or on a caller's executor. It knows nothing of what they are."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from multiprocessing import connection
from typing import Any, Generic, NamedTuple, TypeVar

from agent.errors import InputError
from sim_host.execution.events import Publish, Worked, ignore

Piece = TypeVar("Piece")
Yield = TypeVar("Yield")
MOST_JOBS = 1024


class Breakdown(NamedTuple):
    """In the place of a result: the work raised an error, or its process died."""

    message: str


class Harvest(NamedTuple, Generic[Yield]):
    results: list[Yield | Breakdown | None]  # in the order of the pieces; None for those that Ctrl-C forestalled
    interrupted: bool


def job_count(jobs: int | None) -> int:
    """By default, one for each core that this process may use."""
    if jobs is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not (isinstance(jobs, int) and 1 <= jobs <= MOST_JOBS):
        raise InputError(f"--jobs is {jobs!r}. Give a whole number from 1 to {MOST_JOBS}.")
    return jobs


def work_through(
    work: Callable[[Piece], Yield],
    pieces: Sequence[Piece],
    jobs: int | None = None,
    executor: Executor | None = None,
    publish: Publish = ignore,
    noun: str = "piece",
) -> Harvest[Yield]:
    """`work` and the pieces must pickle. An `executor` is left open, and is given `jobs` pieces at a time, or all."""
    results: list[Yield | Breakdown | None] = [None] * len(pieces)
    width = len(pieces) if executor and jobs is None else min(job_count(jobs), len(pieces))
    waiting, ended = deque(range(len(pieces))), set[int]()

    def drain(pool: Executor, queue: deque[int]) -> list[int]:
        """Stops early if the pool breaks, and returns the pieces that went down with it."""
        running: dict[Future[Yield], int] = {}
        lost: list[int] = []
        try:
            while running or (queue and not lost):
                publish(Worked(noun, len(ended), len(pieces)))
                while queue and not lost and len(running) < width:
                    number = queue.popleft()
                    try:
                        running[pool.submit(work, pieces[number])] = number
                    except BrokenExecutor:
                        lost.append(number)
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, error = running.pop(future), future.exception()
                    if isinstance(error, BrokenExecutor):
                        lost.append(number)
                    else:
                        results[number] = Breakdown(f"{type(error).__name__}: {error}") if error else future.result()
                        ended.add(number)
        finally:
            for future in running if executor else ():  # our own workers are ended outright
                future.cancel()
        return lost

    try:
        if executor is not None:
            for number in (*drain(executor, waiting), *waiting):
                results[number] = Breakdown("the executor broke down")
        while waiting and executor is None:
            with _processes(width) as pool:
                suspects = drain(pool, waiting)
            for number in suspects:  # each alone, to tell the one that kills its process from the bystanders
                with _processes(1) as pool:
                    if drain(pool, deque([number])):
                        results[number] = Breakdown("its process died, perhaps for lack of memory")
                        ended.add(number)
    except KeyboardInterrupt:
        return Harvest(results, interrupted=True)
    return Harvest(results, interrupted=False)


@contextlib.contextmanager
def _processes(count: int) -> Iterator[Executor]:
    """On Linux they are forked, so they import nothing anew and a user's script needs no guard for `__main__`."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    dismissal, dismiss = context.Pipe(duplex=False)
    count = min(count, 61) if sys.platform == "win32" else count  # the most that Windows can wait for
    with dismissal, dismiss, ProcessPoolExecutor(count, context, _enlist, (dismissal,)) as pool:
        try:
            yield pool
        except BaseException:
            dismiss.send(None)
            raise


def _enlist(dismissal: Any) -> None:
    """A worker leaves Ctrl-C to its parent, and ends at once if that dismisses it or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        connection.wait([dismissal, parent.sentinel])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
