"""What only the host knows: how its present run converges, and the whole grid in its last checked one.

`follow --watch` hands that straight to its page. A `watch` in another process asks for it by making a folder in the
user's cache, in which any command that uses the same testbed file then leaves it.
"""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from math import inf, isfinite
from typing import NamedTuple

from agent.errors import InputError
from agent.formats.files import write_atomically
from agent.grid.elements import voltage_places
from sim_host.execution.events import Checked, Notice, Publish, Running, StepEnded, ignore
from sim_host.model.feeder import Feeder
from sim_host.powerflow import Flow, service_pu
from sim_host.results.solution import Solution
from sim_host.saving import cache_root

NEWS_PERIOD = 0.5  # seconds between reports of a run that is under way
WANTED_FOR_S = 30.0  # after a `watch` last touched its folder; one that is killed cannot remove it


class GridState(NamedTuple):
    origin: str  # words that follow "as"
    at: float  # seconds since 1970
    voltages: Mapping[str, float]  # the service voltages in p.u., by bus or node
    loadings: Mapping[str, float]  # of the lines that have a limit, where 1 is at the limit

    @classmethod
    def of(cls, origin: str, feeder: Feeder, flow: Flow) -> "GridState":
        places = zip(voltage_places(feeder.buses, ()), service_pu(feeder, flow).tolist(), strict=True)
        lines = zip(feeder.lines, flow.line_kva.tolist(), strict=True)
        voltages = {place.id: vm for place, vm in places if place.is_service}
        loadings = {line.id: kva / line.max_kva for line, kva in lines if 0 < line.max_kva < inf}
        return cls(origin, time.time(), voltages, loadings)


class HostNews(NamedTuple):
    at: float = 0.0  # seconds since 1970
    algorithm: str = ""
    status: str = ""  # `running`, or how the run ended
    message: str = ""
    round: int = 0
    residuals: Sequence[Sequence[float]] = ()  # rounds, each with its residual
    step: str = ""  # the latest of a closed loop, in words
    feeder: str = ""  # its name
    grid: GridState | None = None


class Correspondent:
    """Turns a runner's events into news."""

    def __init__(self, deliver: Callable[[HostNews], None], is_wanted: Callable[[], bool] = lambda: True) -> None:
        self._deliver, self._is_wanted = deliver, is_wanted
        self._news = HostNews()
        self._solved: GridState | None = None  # by the latest run, if that was valid

    def __call__(self, notice: Notice) -> None:
        news, now = self._news, time.time()
        if not isinstance(notice, Running | Checked | StepEnded) or not self._is_wanted():
            return
        if isinstance(notice, Running):
            if news.status == "running" and now < news.at + NEWS_PERIOD:
                return
            news = news._replace(algorithm=notice.algorithm, status="running", message="")
            news = news._replace(round=notice.round or 0, residuals=notice.residuals)
        elif isinstance(notice, Checked):
            news, self._solved = _after_run(news, notice.solution), _solved_grid(notice.solution)
            if self._solved and not news.step:  # in a closed loop the plant has the last word, at the step's end
                news = news._replace(grid=self._solved)
        else:
            news = news._replace(step=str(notice), grid=_with_plant(self._solved, notice.voltages, now) or news.grid)
        self._news = news._replace(at=now)
        self._deliver(self._news)


def _after_run(news: HostNews, solution: Solution) -> HostNews:
    history = max((outcome.history for outcome in solution.answers.outcomes), key=len)
    return news._replace(
        algorithm=solution.settings.algorithm,
        status=solution.status,
        message=solution.message,
        round=solution.iterations,
        residuals=[(number, residual) for number, _, residual in history if isfinite(residual)],
        feeder=solution.feeder.name,
    )


def _solved_grid(solution: Solution) -> GridState | None:
    if not solution.valid:
        return None
    origin = "the host's last checked run has it" + " in its first period" * (len(solution.points) > 1)
    return GridState.of(origin, solution.points[0].feeder, solution.points[0].check.flow)


def _with_plant(solved: GridState | None, voltages: Mapping[str, float], now: float) -> GridState | None:
    """Whatever is known of the plant replaces the model's word."""
    if not voltages:
        return solved
    if solved is None:
        return GridState("the plant has it, where that is known", now, voltages, {})
    origin = "the plant has its voltages, where they are known, and the host's last checked run the rest"
    return GridState(origin, now, {**solved.voltages, **voltages}, solved.loadings)


class NewsFolder:
    """Where the commands that use one testbed file leave their news."""

    def __init__(self, testbed: str | os.PathLike[str]) -> None:
        name = hashlib.sha256(os.fsencode(os.path.realpath(testbed))).hexdigest()[:16]
        self._file = cache_root() / "watched" / name / "news.json"
        self._read: tuple[int, HostNews | None] = 0, None  # with the time at which that file was written

    def is_wanted(self) -> bool:
        try:
            return time.time() < self._file.with_name("wanted").stat().st_mtime + WANTED_FOR_S
        except OSError:
            return False

    def leave(self, news: HostNews) -> None:
        with contextlib.suppress(InputError):  # a page must never fail a run
            write_atomically(self._file, json.dumps(news), mode=0o600)

    def collect(self) -> HostNews | None:
        """The latest. It also asks for more."""
        try:
            self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._file.with_name("wanted").touch()
            if (written := self._file.stat().st_mtime_ns) != self._read[0]:
                news = HostNews(*json.loads(self._file.read_text()))
                self._read = written, news._replace(grid=news.grid and GridState(*news.grid))
        except (OSError, ValueError, TypeError):  # there is none yet, or it is another release's
            pass
        return self._read[1]

    def clear(self) -> None:
        """Any other `watch` of this testbed makes the folder again."""
        with contextlib.suppress(OSError):
            for name in (self._file.name, "wanted"):
                self._file.with_name(name).unlink(missing_ok=True)
            self._file.parent.rmdir()


def news_for_watchers(testbed: str | os.PathLike[str] | None) -> Publish:
    if testbed is None:
        return ignore
    folder = NewsFolder(testbed)
    return Correspondent(folder.leave, folder.is_wanted)
