"""What a run comes to, as typed records. `result.py` turns them into the document that users see."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from operator import add
from typing import NamedTuple

from agent.grid.area import Area
from agent.grid.conditions import NO_READINGS, Readings
from agent.grid.elements import voltage_places
from agent.grid.limits import measured_excess, voltage_breach
from agent.protocol.channel import Traffic
from agent.runtime.method import Finding, Outcome
from agent.runtime.settings import Settings
from sim_host.model.feeder import Feeder
from sim_host.results.ac_check import Check, Reached

VALID = ("converged", "degraded")  # the statuses of an answer that may be used


class DaemonUsage(NamedTuple):
    """What one run cost a daemon."""

    bus: str  # the first that the testbed gives it
    name: str
    buses: Sequence[str]
    links: Sequence[tuple[str, str, Traffic]]  # its own end, the far end, and what crossed
    cpu_seconds: float
    method_seconds: float
    run_seconds: float
    peak_rss_mib: float

    def plus(self, other: "DaemonUsage") -> "DaemonUsage":
        """With another run of the same placement."""
        links = [
            (bus, far, Traffic(*map(add, astuple(ours), astuple(theirs))))
            for (bus, far, ours), (_, _, theirs) in zip(self.links, other.links, strict=True)
        ]
        return self._replace(
            links=links,
            cpu_seconds=self.cpu_seconds + other.cpu_seconds,
            method_seconds=self.method_seconds + other.method_seconds,
            run_seconds=self.run_seconds + other.run_seconds,
            peak_rss_mib=max(self.peak_rss_mib, other.peak_rss_mib),
        )


@dataclass
class Delivery:
    """What came of writing a run's set-points."""

    problems: list[Finding] = field(default_factory=list)
    again: bool = False  # a unit has stopped or begun to do as it is told, so the answer no longer holds


@dataclass
class Answers:
    """What the agents said at the end of a run, wherever they ran."""

    areas: Sequence[Area]
    outcomes: Sequence[Outcome]
    seconds: float
    readings: Readings = NO_READINGS  # that they solved for
    daemons: Sequence[DaemonUsage] = ()
    stood_in_for: dict[str, str] = field(default_factory=dict)  # the titles of the silent Pis, by their ids
    messages: int = 0  # between areas in memory
    values: int = 0  # the floats in them


@dataclass
class Point:
    """The agents' operating point under one of the problem's conditions, and what the AC check makes of it."""

    feeder: Feeder  # as it is in those conditions
    vm_pu: Sequence[float]  # by bus, or by node to ground
    prices: Sequence[float | None]
    check: Check
    binding: Sequence[Reached] = ()


@dataclass
class Solution:
    feeder: Feeder  # as the job posed it, before any readings
    settings: Settings
    answers: Answers
    status: str
    message: str = ""
    value: float | None = None  # only a valid answer has one
    points: list[Point] = field(default_factory=list)  # one for each period of a whole plan, and otherwise one at most
    notes: list[str] = field(default_factory=list)
    offsets: dict[str, float] | None = None  # with feedback: p.u., the true voltage less the model's, by bus or node
    delivery: Delivery | None = None  # None if no daemon has a device
    # Of the whole period, in which this run is the one that stands:
    runs: int = 1
    all_iterations: int = 0
    failed_plan: "Solution | None" = None  # if the period had to be solved alone

    @property
    def valid(self) -> bool:
        return self.status in VALID

    @property
    def iterations(self) -> int:
        return max(outcome.iterations for outcome in self.answers.outcomes)

    @property
    def ignored_meters(self) -> list[Finding]:
        return [fault for outcome in self.answers.outcomes if outcome.feedback for fault in outcome.feedback.faults]

    @property
    def violations(self) -> list[Finding]:
        """The limits that meters, which feedback believes, showed to be broken as the run began."""
        voltages, ignored = self.answers.readings.voltages, {meter.subject for meter in self.ignored_meters}
        found = []
        for place in voltage_places(self.feeder.buses, self.feeder.generators) if voltages else ():
            name, low, high = place.id, place.vm_min, place.vm_max
            vm = voltages.get(name, low)
            if name not in ignored and (excess := measured_excess(vm, low, high, self.settings.meter_noise)):
                found.append(
                    Finding("measured", name, f"by its meter, {voltage_breach(name, vm, low, high)}", abs(excess))
                )
        return found

    @property
    def wants_another_run(self) -> bool:
        return any(outcome.feedback and outcome.feedback.again for outcome in self.answers.outcomes)

    def outputs(self, period: int = 0) -> dict[str, complex]:
        """Each generator's kW + j kvar, in the AC check's power flow."""
        point = self.points[period]
        return dict(
            zip((unit.id for unit in point.feeder.generators), point.check.flow.generation.tolist(), strict=True)
        )

    def fail(self, message: str) -> None:
        self.status, self.message, self.value = "not_converged", message, None
