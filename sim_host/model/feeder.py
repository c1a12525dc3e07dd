"""The one feeder model that every reader produces."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from agent.grid.area import Area
from agent.grid.elements import Bus, Generator, Line, curtailable
from agent.grid.horizon import Horizon
from agent.grid.phases import Leg
from agent.runtime.settings import Settings
from sim_host.model.stepped import Capacitor, TapChanger


class NoCosts(str):
    """The one kind of `cost_problem` that a profile's prices mend: the file gives no costs at all."""


class OwnOutput(NamedTuple):
    """What a three-phase unit does in a plain power flow, while its bus and set-points are the file's own."""

    id: str
    bus: str
    p_kw: float
    q_kvar: float
    legs: tuple[Leg, ...]  # as loads, so generation is negative
    replaced: bool = False  # OpenDSS cannot hold it at a set-point, so Generators stand in for it there


@dataclass(frozen=True, repr=False)
class Feeder:
    """A grid with only what is in service. It may hold several islands, each with at least one source."""

    name: str
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    generators: tuple[Generator, ...]  # the sources among them
    origin: str = ""  # the file or built-in name, for messages
    credit: str = ""  # where the figures came from
    cost_problem: str = ""  # why the `cost` objective must be refused (such as cubic costs), if it must
    opf_problem: str = ""  # a limit in the file that we do not model; a plain power flow is unaffected
    held_state: str = ""  # OpenDSS commands that fix the taps, capacitors and switches as the model has them
    options: Mapping[str, object] = field(default_factory=dict, compare=False)  # those that changed what the file says
    horizon: Horizon | None = None  # set by `plan`; in no feeder file
    own_outputs: tuple[OwnOutput, ...] = field(default=(), compare=False)
    opf_notes: tuple[str, ...] = field(default=(), compare=False)  # where an OPF departs from the file's own tool
    taps: tuple[TapChanger, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()  # the steps that are on are part of their buses' shunts
    fixed_taps: tuple[str, ...] = field(default=(), compare=False)  # regulators that their file forbids to move
    notes: tuple[str, ...] = field(default=(), compare=False)  # what its reader found, for any result
    plan_notes: tuple[str, ...] = field(default=(), compare=False)  # where a plan departs from the file's own tool
    sun_scaled: tuple[str, ...] = ()  # generators that the sun scales, though they are not `solar` and so not curtailed
    validated: bool = field(default=False, init=False, compare=False)  # `replace` clears it

    @property
    def three_phase(self) -> bool:
        return self.buses[0].phases is not None

    @property
    def whole(self) -> Area:
        """As one area, even if it has several islands."""
        return Area(self.buses, self.lines, self.generators, horizon=self.horizon)

    def as_run(self, settings: Settings) -> "Feeder":
        """With the ranges that the generators have in such a run."""
        return replace(self, generators=curtailable(self.generators)) if settings.curtails else self

    def __repr__(self) -> str:
        return f"<Feeder {self.name}: {len(self.buses)} buses, {len(self.generators)} generators>"
