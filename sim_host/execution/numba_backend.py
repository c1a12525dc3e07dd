"""Compiles the agents' own kernels with numba, for the host's virtual agents, when the work repays the wait."""

import contextlib
import dataclasses
import hashlib
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from math import inf
from operator import itemgetter
from pathlib import Path
from typing import Any, cast

import numpy as np

import agent.algorithms
from agent.algorithms import find_method
from agent.algorithms.newton.survey import needs_general_model
from agent.grid.area import Area, Port, split_into_areas
from agent.grid.elements import Bus, Generator, Line
from agent.memory import give_back_memory
from agent.runtime.in_process import InProcessTransport
from agent.runtime.kernels import INTERPRETER, KERNELS, Backend, Fields, Function, Row
from agent.runtime.method import Method, Task
from agent.runtime.settings import Settings
from sim_host.execution.events import Compiling, Publish
from sim_host.saving import cache_root

# Seconds of interpreted work that repay each wait.
WORTH_COMPILING = 4.0
WORTH_LOADING = 0.6  # importing numba and reading its cache

LARGE_TABLE = 20_000  # rows; before such a one is made, the memory that laying it out has freed is given back
FILL_ROWS = 1024  # a block of a table that stays in the cache while its columns are filled


class NumbaBackend(Backend):
    """Tables are record arrays. No fast-math, so the results are the interpreter's to the last bit."""

    def __init__(self) -> None:
        self.warm: set[str] = set()  # methods whose kernels are loaded
        self._compiled: dict[Callable[..., Any], Any] = {}
        self._registered = 0

    def table(self, kind: type[Row], size: int, columns: Mapping[str, Sequence[float]]) -> Sequence[Row]:
        if size > LARGE_TABLE:
            give_back_memory()
        table = np.zeros(size, _record_type(cast(Any, kind)))
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        for first in range(0, size if arrays else 0, FILL_ROWS):
            block = table[first : first + FILL_ROWS]
            for name, array in arrays.items():
                block[name] = array[first : first + FILL_ROWS]
        return cast(Sequence[Row], table)

    def prepare(self, function: Function) -> Function:
        if function not in self._compiled:
            import numba
            from numba.extending import register_jitable

            for helper in KERNELS[self._registered :]:
                register_jitable(error_model="numpy", forceinline=True)(helper)
            self._registered = len(KERNELS)
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
            try:
                self._compiled[function] = numba.njit(cache=True, error_model="numpy")(function)
            except RuntimeError:  # nowhere to keep a cache
                self._compiled[function] = numba.njit(error_model="numpy")(function)
            finally:
                numba.config.CACHE_DIR = usual
        return cast(Function, self._compiled[function])

    def column(self, table: Sequence[Row], name: str, rows: Sequence[int]) -> list[float]:
        return cast(list[float], cast(Any, table)[name][np.asarray(rows, dtype=np.int64)].tolist())

    def fields(self, table: Sequence[Row], index: int, names: Sequence[str]) -> Fields:
        records = cast(Any, table)
        cells = records[index : index + 1].view(np.float64).data
        places = [records.dtype.names.index(name) for name in names]

        def write(values: Sequence[float]) -> None:
            for place, value in zip(places, values, strict=True):
                cells[place] = value

        if len(places) > 1:
            return Fields(partial(itemgetter(*places), cells), write)
        return Fields(lambda: [cells[place] for place in places], write)


COMPILER = NumbaBackend()


def choose_backend(areas: Sequence[Area], settings: Settings, compiled: bool | None, publish: Publish) -> Backend:
    """Any compiling is done here, so that no neighbour waits for it and no result's time includes it."""
    name, marker = settings.algorithm, cache_folder() / f"{settings.algorithm}.compiled"
    method = find_method(name)
    if compiled is None:
        work = method.seconds_per_bus * sum(len(area.buses) for area in areas)
        compiled = name in COMPILER.warm or work > (WORTH_LOADING if marker.exists() else WORTH_COMPILING)
    if not compiled or not _has_kernels(areas, settings):
        return INTERPRETER
    if name not in COMPILER.warm:
        publish(Compiling(name, cached=marker.exists()))
        _rehearse(method, Settings(name, method.objectives[0], warm=settings.warm))
        COMPILER.warm.add(name)
        with contextlib.suppress(OSError):
            marker.touch()
    return COMPILER


def patience_for(areas: Sequence[Area], settings: Settings, compiled: bool | None, backend: Backend) -> float:
    """The seconds after which a run that we chose to interpret would have done better to compile."""
    guessed = backend is INTERPRETER and compiled is None and not settings.pace_ms
    return 1.5 * WORTH_COMPILING if guessed and _has_kernels(areas, settings) else inf


def _has_kernels(areas: Sequence[Area], settings: Settings) -> bool:
    """newton's general model has none."""
    method = find_method(settings.algorithm)
    general = method.special_features and any(needs_general_model(area, settings.objective) for area in areas)
    return method.seconds_per_bus > 0 and not (general or any(area.three_phase for area in areas))


def _rehearse(method: Method, settings: Settings) -> None:
    """A run on two buses calls each kernel, which compiles it. A second one does so for those of a warm start."""
    memories: list[dict[str, Any]] = [{} for _ in _REHEARSAL]
    for _ in range(1 + settings.warm):
        tasks = [Task(method, area, settings, COMPILER, own) for area, own in zip(_REHEARSAL, memories, strict=True)]
        deque(InProcessTransport(tasks).run(), maxlen=0)


@cache
def cache_folder() -> Path:
    """One for each version of the methods: numba itself would miss a change in a helper from another file."""
    digest = hashlib.sha256(f"{sys.prefix} {__file__}".encode())
    for path in sorted(Path(agent.algorithms.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return cache_root() / digest.hexdigest()[:16]


@cache
def _record_type(kind: Any) -> np.dtype[np.void]:
    fields = [
        (field.name, np.int64 if field.type in (int, "int") else np.float64) for field in dataclasses.fields(kind)
    ]
    return np.dtype(fields, align=True)


_REHEARSAL = split_into_areas(
    (Bus("a", 1.0, vm_min=1.0, vm_max=1.0), Bus("b", 1.0, 10.0, 5.0)),
    (Line("a-b", "a", "b", 1.0, 1.0, 1.0),),
    (
        Generator("a", "a", -1e3, 1e3, -1e3, 1e3, cost_per_mwh=1.0, vm_pu=1.0, source=True),
        Generator("b", "b", 0.0, 1.0),
    ),
    (Port("a", "b", "child"), Port("b", "a", "parent")),
)
