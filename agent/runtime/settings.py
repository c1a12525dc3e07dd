"""A run's settings. They travel from the source's agent to all the others when the run starts.

Each is declared once, here. Its check, its key in files, its flag and its Python keyword all follow from that.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from math import inf, isfinite
from typing import Annotated, Any, NamedTuple, get_args

from agent.errors import InputError
from agent.grid.elements import OBJECTIVES

EXCHANGES = ("piggyback", "request")
SCHEDULE, SCENARIO = "schedule", "scenario"  # the parts of files that hold settings


class Flag(NamedTuple):
    """How a setting or an option appears on the command line."""

    panel: str
    help: str
    metavar: str | None = None
    typed_as: type | None = None  # where the command takes text or a path for a richer type
    spelt: str | None = None


class Allowed(NamedTuple):
    """The values that a setting may have, and the files that may give it."""

    least: float = -inf
    most: float = inf
    choices: Sequence[str] = ()
    files: Sequence[str] = (SCHEDULE, SCENARIO)


@dataclass(frozen=True)
class Settings:
    algorithm: Annotated[str, Allowed(), Flag("Method", "The method: {methods}, or one that you installed.")] = "newton"
    objective: Annotated[
        str,
        Allowed(choices=OBJECTIVES),
        Flag("Problem", "Minimise cost, loss or voltage deviation (voltage), or maximise generation (der)."),
    ] = "cost"
    # For these two, None is the method's own default.
    tolerance: Annotated[
        float | None, Allowed(1e-15, 1), Flag("Method", "The threshold of the method's stopping test.")
    ] = None
    max_iterations: Annotated[
        int | None, Allowed(1, 1e9), Flag("Method", "Give up after about this many iterations.")
    ] = None
    stop: Annotated[
        str,
        Allowed(choices=("accurate", "paper"), files=()),
        Flag("Method", "The stopping test: accurate, or paper (as published; looser)."),
    ] = "accurate"
    exchange: Annotated[
        str,
        Allowed(choices=EXCHANGES, files=[SCHEDULE]),
        Flag("Network", "How requests for data travel: piggyback (on the data) or request (in packets of their own)."),
    ] = "piggyback"
    pace_ms: Annotated[
        float,
        Allowed(0, 60_000, files=[SCHEDULE]),
        Flag("Network", "Make each round last at least this many milliseconds."),
    ] = 0.0
    timeout: Annotated[
        float,
        Allowed(0.1, 86_400, files=[SCHEDULE]),
        Flag("Network", "Call a neighbour unreachable after this many seconds of silence."),
    ] = 15.0
    damping: Annotated[
        float | None, Allowed(0, 1000), Flag("Method", "For enapp: the weight of old boundary values against new.")
    ] = None
    curtail: Annotated[bool, Allowed(), Flag("Problem", "Let solar units give less than the sun allows.")] = False
    warm: Annotated[bool, Allowed(files=[SCHEDULE])] = False  # start from the last run's answer, where the method can
    job: int = 0  # tells a host which of its orders a result answers; 0 if no host asked
    step: Annotated[
        float | None,
        Allowed(1e-9, 1000),
        Flag("Method", "Give pds one step size for every variable, as in its paper; try 0.3.", "SIZE"),
    ] = None
    feedback: Annotated[bool, Allowed()] = False  # shift the voltage limits by what meters show; see `agent.feedback`
    meter_noise: Annotated[float, Allowed(0, 0.1, files=[SCHEDULE])] = 0.0  # p.u., a reading's standard deviation
    settling_s: Annotated[float, Allowed(0, 600, files=[SCHEDULE])] = 0.0  # between writing and measuring the effect
    repeat: bool = False  # the last run's set-points are in force, and load and sun are as they were for it
    carry_on: Annotated[bool, Allowed(files=[SCHEDULE])] = False  # with no host, go on without the agents that are lost
    period_s: Annotated[float, Allowed(0, 86_400, files=())] = 0.0  # the schedule's, for an agent that may take over

    def __post_init__(self) -> None:
        problems = []
        for name, (kinds, allowed) in DECLARED.items():
            value = getattr(self, name)
            if allowed.choices and value not in allowed.choices:
                problems.append(f"{name} is {value!r}; use one of {', '.join(allowed.choices)}")
            elif isfinite(allowed.most) and not (value is None and type(None) in kinds) and not _fits(value, allowed):
                problems.append(f"{name} is {value!r}; use a number from {allowed.least:g} to {allowed.most:g}")
        if not isinstance(self.algorithm, str) or not isinstance(self.job, int):
            problems.append("algorithm must be a name and job a whole number")
        if problems:
            raise InputError(*problems)

    @property
    def curtails(self) -> bool:
        return self.curtail or self.objective == "der"

    def to_wire(self) -> dict[str, Any]:
        """Only what differs from the defaults, which are therefore part of the protocol."""
        defaults = asdict(Settings())
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}

    @classmethod
    def from_wire(cls, data: object) -> "Settings":
        known = {field.name for field in fields(cls)}
        if not isinstance(data, dict) or not data.keys() <= known:
            raise InputError("the run has settings that this version does not know; deploy the host's version")
        return cls(**data)


class Schedule(NamedTuple):
    """Runs that the source's agent starts by itself."""

    period_s: float
    settings: Settings


DECLARED: dict[str, tuple[tuple[type, ...], Allowed]] = {  # each setting's types, and what it allows
    field.name: (get_args(parts[0]) or (parts[0],), parts[1])
    for field in fields(Settings)
    if (parts := get_args(field.type))
}


def _fits(value: object, allowed: Allowed) -> bool:
    return isinstance(value, int | float) and allowed.least <= value <= allowed.most
