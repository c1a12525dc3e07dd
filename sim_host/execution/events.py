"""What a runner and its callers publish as they work. Each event's text is the terminal's line of progress."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from sim_host.results.solution import Solution

PROGRESS_PERIOD = 0.1  # seconds between the events of a run that is under way
MOST_NAMED = 10  # daemons in one line
BAR = 30  # characters of a bar of progress


class Compiling(NamedTuple):
    algorithm: str
    cached: bool

    def __str__(self) -> str:
        return f"{self.algorithm}: {'loading compiled code' if self.cached else 'compiling, this once'}"


class Waiting(NamedTuple):
    daemons: Sequence[str]  # the titles of those that have yet to answer

    def __str__(self) -> str:
        return f"waiting for {', '.join(self.daemons[:MOST_NAMED])}"


class Running(NamedTuple):
    algorithm: str
    round: int | None  # None if this process has no area to tell it by
    residuals: Sequence[tuple[int, float]] = ()  # of some rounds so far, if it holds the source of a run with daemons

    def __str__(self) -> str:
        return f"{self.algorithm}: {'running' if self.round is None else f'round {self.round}'}"


class Checked(NamedTuple):
    """A run has ended, its answer has been judged, and any set-points have been written."""

    solution: Solution

    def __str__(self) -> str:
        return f"{self.solution.settings.algorithm}: {self.solution.status}"


class TapTrial(NamedTuple):
    number: int

    def __str__(self) -> str:
        return f"taps and capacitors: trial {self.number}"


class Worked(NamedTuple):
    """Through many separate problems."""

    noun: str  # for one of them
    done: int
    total: int

    def __str__(self) -> str:
        filled = BAR * self.done // max(self.total, 1)
        return f"[{'#' * filled:<{BAR}}] {self.noun} {min(self.done + 1, self.total):,} of {self.total:,}"


class StepEnded(NamedTuple):
    """In a closed loop."""

    number: int  # from 1
    planned: int | None  # None is until stopped
    time: str
    status: str
    vm_range: tuple[float, float] | None  # p.u., the lowest and highest in the plant
    voltages: Mapping[str, float] = {}  # p.u., by bus or node: those of the plant that are known

    def __str__(self) -> str:
        of_all = "" if self.planned is None else f" of {self.planned}"
        shown = "" if self.vm_range is None else ", {:.4f} to {:.4f} p.u.".format(*self.vm_range)
        return f"{self.time}: step {self.number}{of_all}: {self.status}{shown}"


Notice = Compiling | Waiting | Running | Checked | TapTrial | Worked | StepEnded
Publish = Callable[[Notice], None]  # called in the midst of a run, so it must not block
Progress = Callable[[str], None]


def ignore(notice: Notice) -> None:
    """For a run that nobody watches."""


def to_all(*listeners: Publish) -> Publish:
    def publish(notice: Notice) -> None:
        for listener in listeners:
            listener(notice)

    return publish


def as_progress(progress: Progress | None, *kinds: type) -> Publish:
    """Gives `progress` the text of each event, or only of those of some `kinds`."""

    def publish(notice: Notice) -> None:
        if progress is not None and (not kinds or isinstance(notice, kinds)):
            progress(str(notice))

    return publish
