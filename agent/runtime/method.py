"""The shape that every method has: a coroutine of an area, its links and the run's settings."""

import logging
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import isfinite
from traceback import format_exception
from typing import Any, NamedTuple

from agent.grid.area import Area, Port
from agent.grid.elements import OBJECTIVES, curtailable
from agent.grid.layouts import Layouts
from agent.runtime.kernels import INTERPRETER, Backend
from agent.runtime.settings import Settings

Values = Sequence[float]
STATUSES = ("converged", "not_converged", "infeasible", "inexact", "unreachable")
MOST_HISTORY = 1000  # points; a longer history is thinned


class Rejected(Exception):
    """An answer has failed a check. It ends the run at every agent, with these words."""


class Finding(NamedTuple):
    """Something that is wrong, such as a limit that cannot be met or a meter that cannot be believed."""

    kind: str
    subject: str  # the id of the bus, line, generator or Pi; empty if it is not known
    message: str
    severity: float = 0.0  # among those of its kind

    def to_wire(self) -> tuple[str, float, str]:
        return self.kind, self.severity, self.message

    @classmethod
    def of(cls, given: Sequence[Any]) -> "Finding":
        """From the wire's three fields, which a user's method may give too."""
        return given if isinstance(given, Finding) else cls(given[0], "", given[2], given[1])


def most_severe(findings: Iterable[Finding]) -> list[Finding]:
    """One of each kind, in the order of the kinds' names."""
    worst: dict[str, Finding] = {}
    for finding in findings:
        if finding.kind not in worst or finding.severity > worst[finding.kind].severity:
            worst[finding.kind] = finding
    return [worst[kind] for kind in sorted(worst)]


def explain(outcomes: Iterable["Outcome"]) -> str:
    """What outcomes of the same status have to say: the most severe finding of each kind, and then their message."""
    findings = (each for outcome in outcomes for each in (Finding("", "", outcome.message), *outcome.findings))
    return ".\n".join(finding.message for finding in most_severe(each for each in findings if each.message)[::-1])


class Marginals(NamedTuple):
    """The multipliers of an area's limits, in the unit of the objective (its square, for `voltage`).

    Each is what the objective would gain if its quantity could rise by one unit, so it is negative at a lower limit.
    """

    vm: Values  # per p.u., in the order of `Outcome.vm_pu`
    p: Values  # per kW, for each generator
    q: Values
    lines: Mapping[str, float]  # per kVA of the limit, for the lines with one that this area answers for
    angles: Mapping[str, float] = {}  # per degree, likewise
    unbalance: Mapping[str, float] = {}  # per unit of the limit, by bus


class Feedback(NamedTuple):
    """How measured voltages changed an agent's limits in one run."""

    offsets: Values  # p.u., the true voltage less the model's, in the order of `Outcome.vm_pu`
    again: bool  # a further run in this period would help; the same for all agents
    faults: Sequence[Finding]  # of meters that were ignored
    violation: int = 0  # 1 if a voltage anywhere is measured above its limit, or cannot be held below; -1 for too low


class Crossing(NamedTuple):
    """What the agents' own check found at a port, by node."""

    voltages: dict[int, complex]  # p.u., at the end that is nearer the source, or at our end of a tie
    drawn: dict[int, complex]  # from our bus, by a child or a tie: kVA, or on three phases a current as kVA at 1 p.u.


@dataclass
class Outcome:
    """An agent's answer. The lists follow `area.buses` (or their nodes) and `area.generators`, or are empty."""

    status: str
    iterations: int = 0
    message: str = ""
    vm_pu: list[float] = field(default_factory=list)
    price: list[float] = field(default_factory=list)  # per MWh, for the cost objective
    p_kw: list[float] = field(default_factory=list)
    q_kvar: list[float] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)  # the user sees the most severe of each kind
    history: list[tuple[int, float, float]] = field(default_factory=list)  # round, source's kW, residual
    marginals: Marginals | None = None
    # What the checks need where magnitudes and set-points do not settle it:
    va_deg: list[float] = field(default_factory=list)  # on three phases or with loops, beside `vm_pu`
    flows: list[tuple[complex, complex]] = field(default_factory=list)  # with loops: kVA into each line at each end
    # On three phases: the currents from a bus towards another, or into a source, by node, as kVA at 1 p.u.
    currents: dict[tuple[str, str], dict[int, complex]] = field(default_factory=dict)
    feedback: Feedback | None = None
    periods: list["Outcome"] = field(default_factory=list)  # of a plan, in place of the lists above
    crossings: dict[Port, Crossing] = field(default_factory=dict)  # set by the agents' own check
    degraded: bool = False  # it is the answer of a piece of the feeder; the message says what is lost
    traceback: str = ""  # set by `Task` if a user's method raised; it never goes into a packet
    half_checked: bool = False  # the agents' own check could test only the limits


_WRAPPERS = (__name__, "agent.peer_check", "agent.feedback", "agent.pieces")  # whose frames precede a method's own


def log_traceback(outcome: Outcome | None) -> None:
    if outcome is not None and outcome.traceback:
        logging.getLogger(__name__).warning("%s\n%s", outcome.message, outcome.traceback)


def _own_traceback(error: Exception) -> str:
    """From the method's first frame on. Empty for a built-in method, whose message says all that a user can use."""
    frames = error.__traceback__
    while frames and (module := frames.tb_frame.f_globals.get("__name__", "")) in _WRAPPERS:
        frames = frames.tb_next
    if frames is None or module.startswith("agent."):
        return ""
    return "".join(format_exception(type(error), error, frames)).rstrip()


async def _raise(error: Exception) -> Outcome:
    raise error


def is_whole(outcome: Outcome, area: Area) -> bool:
    """Whether it has a finite value for every node and generator."""
    nodes = sum(len(bus.phases.nodes) for bus in area.buses if bus.phases) or len(area.buses)
    if not (len(outcome.vm_pu) == nodes and len(outcome.p_kw) == len(outcome.q_kvar) == len(area.generators)):
        return False
    return isfinite(sum(outcome.vm_pu) + sum(outcome.p_kw) + sum(outcome.q_kvar) + sum(outcome.price))


@types.coroutine
def _pause(ports: Sequence[int]) -> Generator[Sequence[int], None, None]:
    """Give way until each of `ports` has a message. No port at all marks the end of a round."""
    yield ports


class Ability(Enum):
    """What a neighbour may be unable to take part in. Its link knows, once anything has come from it."""

    MAIN_LINE = auto()  # of `newton`
    GENERAL_MODEL = auto()  # of `newton`
    CHECK = auto()  # the agents' own
    HAND_OVER = auto()
    JUDGE_METERS = auto()  # against each other, in feedback
    LEAVE_ALONE = auto()  # the units that a job names
    REPORT_UNPROBED = auto()  # on its status link


class Links:
    """An agent's neighbours, numbered as in `area.ports`. Messages are lists of floats; all arrive, in order."""

    def __init__(self, area: Area, machine: Backend = INTERPRETER, memory: dict[str, Any] | None = None) -> None:
        self.memory = {} if memory is None else memory  # lasts from run to run, until the process ends
        self.layouts = Layouts()  # of the area; a `Task` may be given ones that last too
        self.parent = next((n for n, port in enumerate(area.ports) if port.role == "parent"), None)
        self.children = [n for n, port in enumerate(area.ports) if port.role == "child"]
        self.backend = machine
        self.can: Callable[[int, Ability], bool] = lambda port, ability: True
        self.round = 0
        self.residual = 0.0  # as last recorded
        self._inboxes: list[deque[Values]] = [deque() for _ in area.ports]
        self._outbox: list[tuple[int, int, Values]] = []
        self.history: list[tuple[int, float, float]] = []  # as in `Outcome`, so far
        self._stride = 1

    def lacking(self, ability: Ability) -> list[int]:
        """The ports whose neighbours lack it."""
        return [port for port in range(len(self._inboxes)) if not self.can(port, ability)]

    def among(self, ability: Ability) -> "Links":
        """The same links, with the tree cut at the neighbours that lack it."""
        able, lacking = copy(self), self.lacking(ability)
        able.children = [child for child in self.children if child not in lacking]
        able.parent = None if self.parent in lacking else self.parent
        return able

    def send(self, port: int, values: Values) -> None:
        self._outbox.append((port, self.round, values))

    async def receive(self, port: int) -> Values:
        return (await self.gather((port,)))[0]

    async def gather(self, ports: Sequence[int]) -> list[Values]:
        """The next message from each of `ports`, all requested at once."""
        inboxes = self._inboxes
        for port in ports:
            if not inboxes[port]:
                await _pause(ports)
                break
        return [inboxes[port].popleft() for port in ports]

    async def peek(self, ports: Sequence[int]) -> list[Values]:
        """As `gather`, but the messages stay to be taken."""
        if not all(self._inboxes[port] for port in ports):
            await _pause(ports)
        return [self._inboxes[port][0] for port in ports]

    async def agree(self, values: Values, combine: Callable[[float, float], float] = max) -> Values:
        """Combine `values`, element by element, over all agents: one pass to the source and one back."""
        for theirs in await self.gather(self.children):
            values = [combine(a, b) for a, b in zip(values, theirs, strict=True)]
        if self.parent is not None:
            self.send(self.parent, values)
        return await self.announce(values)

    async def announce(self, values: Values) -> Values:
        """Give every agent the `values` of the source's agent."""
        if self.parent is not None:
            values = await self.receive(self.parent)
        for child in self.children:
            self.send(child, values)
        return values

    def record(self, source_kw: float, residual: float) -> None:
        """Note this round's progress for the plots. Only the notes of the source's agent are kept."""
        history, self.residual = self.history, residual
        if history and history[-1][0] % self._stride:
            history.pop()  # the latest point stays only until the next
        history.append((self.round, float(source_kw), float(residual)))
        if len(history) > MOST_HISTORY:
            self._stride *= 2
            history[:-1] = [point for point in history[:-1] if point[0] % self._stride == 0]

    async def end_round(self) -> None:
        self.round += 1
        await _pause(())


@dataclass(frozen=True)
class Method:
    solve: Callable[[Area, Links, Settings], Coroutine[Any, Any, Outcome]]
    objectives: tuple[str, ...] = OBJECTIVES
    by_area: bool = False  # its answer depends on how the feeder is cut into areas
    meshed: bool = False  # it accepts loops
    three_phase: bool = False  # it accepts unbalanced feeders
    paper_stop: bool = False  # it knows `settings.stop == "paper"`
    optimal: bool = True  # a converged answer is the optimum, not only a valid operating point
    damped: bool = False  # it heeds `settings.damping`
    seconds_per_bus: float = 0.0  # rough interpreted time of a solve; 0 if it has no kernels to compile
    stepped: bool = False  # it heeds `settings.step`
    objection: Callable[[Area, Settings], str] | None = None  # what else it cannot model, with the mend; or empty
    special_features: bool = False  # it models all that `agent.grid.features` lists


class Task:
    """One agent's run of a method, for a transport to drive: fill `inboxes`, `resume`, empty `outbox`."""

    def __init__(
        self,
        method: Method,
        area: Area,
        settings: Settings,
        backend: Backend = INTERPRETER,
        memory: dict[str, Any] | None = None,
        layouts: Layouts | None = None,
    ) -> None:
        if settings.curtails and any(unit.solar and unit.p_min_kw > 0 for unit in area.generators):
            area = replace(area, generators=curtailable(area.generators))
        self.area = area
        self.links = Links(area, backend, memory)
        self.links.layouts = layouts or self.links.layouts
        self.inboxes = self.links._inboxes
        self.outbox = self.links._outbox  # port, round, values
        self.waiting: Sequence[int] = ()  # empty between rounds
        self.outcome: Outcome | None = None
        self.failed = False  # it raised, so its neighbours wait in vain and must be told
        try:
            self._coroutine = method.solve(area, self.links, settings)
        except Exception as error:  # it is no coroutine function, or takes other arguments
            self._coroutine = _raise(error)

    def ready(self) -> bool:
        if self.outcome is not None:
            return False
        inboxes = self.inboxes
        for port in self.waiting:  # noqa: SIM110 (runs for every packet; a generator costs twice as much)
            if not inboxes[port]:
                return False
        return True

    def resume(self) -> None:
        """Run until the method waits for a message, ends a round, or returns."""
        try:
            self.waiting = self._coroutine.send(None)
        except StopIteration as end:
            if isinstance(end.value, Outcome) and end.value.status in STATUSES:
                self.outcome = end.value
                self.outcome.findings = list(map(Finding.of, self.outcome.findings))
                self.outcome.history = self.links.history if self.links.parent is None else []
            else:
                self.fail("it did not return an Outcome with a known status")
        except Rejected as error:
            self.failed, self.outcome = True, Outcome("not_converged", self.links.round, str(error))
        except Exception as error:  # a user's method must not bring a daemon down
            self.fail(f"{type(error).__name__}: {error}", _own_traceback(error))

    def close(self) -> None:
        self._coroutine.close()

    def fail(self, reason: str, traceback: str = "") -> None:
        message = f"the method failed at bus {self.area.name}: {reason}"
        self.failed, self.outcome = True, Outcome("not_converged", self.links.round, message, traceback=traceback)
