"""The ranks of an MPI job as one body: they take each step together, and a fault on one is raised on all."""

import contextlib
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

from agent.errors import InputError, import_extra

Value = TypeVar("Value")

SPIN = 200e-6  # seconds of waiting before a rank with a core of its own starts to sleep
LONGEST_NAP = 5e-3


class RankError(RuntimeError):
    """Something other than the input or the method went wrong on a rank."""


@cache
def load_mpi() -> Any:
    try:
        mpi = import_extra("mpi4py.MPI", "mpi", "--mpi")
    except RuntimeError:
        raise InputError(
            "--mpi finds no MPI library. Load the cluster's MPI module, or in the edge-opf checkout, "
            "run: pip install -e '.[mpi]'"
        ) from None
    if mpi.COMM_WORLD.size == 1 and _from_launcher("PMI_SIZE", "OMPI_COMM_WORLD_SIZE") > 1:
        raise InputError("--mpi: the ranks cannot see each other. Use the mpiexec of the MPI that mpi4py loads.")
    return mpi


def silence_other_ranks() -> None:
    """From here on only rank 0 prints. The launcher's word is taken if MPI cannot start, so that one rank says why."""
    try:
        rank = load_mpi().COMM_WORLD.rank
    except InputError:
        rank = _from_launcher("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
    if rank:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        for stream in (sys.stdout, sys.stderr):
            os.dup2(nowhere, stream.fileno())
        os.close(nowhere)


class World:
    def __init__(self, comm: Any = None) -> None:
        self.mpi = load_mpi()
        self.comm = (comm or self.mpi.COMM_WORLD).Dup()  # so that a caller's own messages never meet ours
        self.rank: int = self.comm.rank
        self.size: int = self.comm.size
        self.fault: BaseException | None = None  # this rank's first; the next `together` raises it everywhere
        self._raised: BaseException | None = None  # on every rank, after which they take no more steps together
        node = self.comm.Split_type(self.mpi.COMM_TYPE_SHARED)
        self.first_on_node: bool = node.rank == 0
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
        self._spin = SPIN if node.size <= len(set().union(*node.allgather(cores))) else 0.0
        node.Free()
        self._interruptible = False

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        """Inside, a signal breaks off a rank's own work but never an MPI call, which the others would wait on."""
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        usual = {number: signal.signal(number, self._on_signal) for number in numbers}
        try:
            yield
        finally:
            self.comm.Free()
            for number, handler in usual.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def attempt(self, work: Callable[[], Value]) -> Value | None:
        """Do some of this rank's own work, unless it has a fault. Whatever that raises becomes its fault."""
        value = None
        try:
            self._interruptible = True
            if self.fault is None:
                value = work()
            self._interruptible = False
        except BaseException as error:
            self._interruptible = False
            self.fault = self.fault or self._portable(error)
        return value

    @contextlib.contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """For steps that are taken together in the midst of an `attempt`."""
        before, self._interruptible = self._interruptible, False
        yield
        self._interruptible = before
        if before and self.fault is not None:
            raise self.fault

    def broadcast(self, value: Value) -> Value:
        """Rank 0's `value`. The others rest until it comes."""
        self.together(lambda: None)
        theirs: Value = self.comm.bcast(value)
        return theirs

    def together(self, work: Callable[[], Value], here: bool = True) -> Any:
        """Every rank calls this, and those with `here` do the work. It returns on all of them or raises on all."""
        if self._raised is not None:
            raise self._raised
        value = self.attempt(work) if here else None
        request, since = self.comm.Ibarrier(), time.monotonic()
        while not request.Test():
            self.rest(since)
        for fault in self.comm.allgather(self.fault):
            if fault is not None:
                self._raised = fault
                raise fault
        return value

    def scatter(self, shares: Sequence[Value]) -> Value:
        """Each rank's own of the `shares` that rank 0 gives."""
        packed = self.together(lambda: [None, *map(pickle.dumps, shares[1:])], self.rank == 0)
        mine = self.comm.scatter(packed)
        share: Value = self.together(lambda: pickle.loads(mine) if self.rank else shares[0])
        return share

    def gather(self, value: Value) -> list[Value]:
        """On rank 0, every rank's `value`. Elsewhere, nothing."""
        packed = self.comm.gather(self.together(lambda: pickle.dumps(value), self.rank > 0))
        return self.together(lambda: [value, *map(pickle.loads, packed[1:])], self.rank == 0) or []

    def rest(self, since: float) -> None:
        """Between polls. MPI's own waits spin, taking the core from a rank that has work."""
        waited = time.monotonic() - since
        if waited >= self._spin:
            time.sleep(min(waited / 16, LONGEST_NAP))

    def _on_signal(self, number: int, _: object) -> None:
        self.fault = self.fault or (KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        if self._interruptible:
            self._interruptible = False
            raise self.fault

    def _portable(self, error: BaseException) -> BaseException:
        """As an exception that every rank can unpickle."""
        if isinstance(error, InputError):
            return InputError(*error.problems)
        if isinstance(error, KeyboardInterrupt):
            return KeyboardInterrupt()
        return RankError(f"rank {self.rank} failed: {type(error).__name__}: {error}")


def _from_launcher(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)
