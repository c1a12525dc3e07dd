"""One area's part in one run."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from math import inf, isfinite
from typing import Any

from agent.grid.area import Area
from agent.grid.conditions import NO_READINGS, Readings
from agent.protocol.exchange import Exchange
from agent.runtime.method import Feedback, Finding, Marginals, Outcome, Task
from agent.runtime.settings import Settings

MOST_RESIDUALS = 40  # that show how a run is converging
# The protocol allows no others inside "outcome". A new key goes beside it, where a host that lacks it ignores it.
_OUTCOME_KEYS = ("status", "iterations", "message", "vm_pu", "price", "p_kw", "q_kvar", "findings", "history")
_PERIOD_KEYS = ("status", "vm_pu", "va_deg", "price", "p_kw", "q_kvar")


@dataclass
class Run:
    id: int
    area: Area
    settings: Settings
    began: float
    exchanges: list[Exchange] = field(default_factory=list)  # by port
    leads: bool = False  # it began here
    lost: frozenset[int] = frozenset()  # with `carry_on`, the ports that were silent when it began
    left: set[int] = field(default_factory=set)  # the ports that are no part of it
    readings: Readings = NO_READINGS
    task: Task | None = None
    outcome: Outcome | None = None
    failure: Outcome | None = None  # if the method failed in this very area; it has the traceback
    stop: bytes = b""  # why it was cut short, as a stop packet's payload
    resume_at: float = inf  # between rounds
    round_began: float = 0.0
    cut_short: bool = False  # its outcome is a stop, not the method's
    over: bool = False  # it has an outcome, and its last packets have arrived
    method_seconds: float = 0.0  # spent computing; a measurement that decides nothing

    @property
    def status(self) -> str:
        """As a user is told it, once it has an outcome."""
        assert self.outcome is not None
        return "degraded" if self.outcome.degraded and self.outcome.status == "converged" else self.outcome.status

    @property
    def violation(self) -> int:
        return self.outcome.feedback.violation if self.outcome and self.outcome.feedback else 0

    @property
    def round(self) -> int:
        return self.task.links.round if self.task else self.outcome.iterations if self.outcome else 0

    def residuals(self) -> list[tuple[int, float]]:
        """Some rounds so far, with the latest, and their residuals. Only the source's agent knows them."""
        history = self.task.links.history if self.task else self.outcome.history if self.outcome else []
        chosen = history[::-1][:: len(history) // MOST_RESIDUALS + 1][::-1]
        return [(number, residual) for number, _, residual in chosen if isfinite(residual)]

    def leave(self, port: int) -> None:
        """Go on without this neighbour, whatever becomes of it."""
        self.left.add(port)
        self.exchanges[port].finish()

    def setpoints(self) -> dict[str, tuple[float, float]]:
        """kW and kvar by generator; none unless it has converged."""
        if self.outcome is None or self.outcome.status != "converged":
            return {}
        powers = zip(self.area.generators, self.outcome.p_kw, self.outcome.q_kvar, strict=False)
        return {unit.id: (kw, kvar) for unit, kw, kvar in powers}

    def report(self, now: float) -> dict[str, Any]:
        """How it ended here, for the host."""
        assert self.outcome is not None
        return {
            "area": self.area.name,
            "run": self.id,
            **outcome_to_wire(self.outcome),
            "cut_short": self.cut_short,
            "links": [astuple(exchange.traffic) for exchange in self.exchanges],
            "seconds": now - self.began,
            "method_seconds": self.method_seconds,
        } | ({} if self.readings == NO_READINGS else self.readings.to_wire())


def outcome_to_wire(outcome: Outcome) -> dict[str, Any]:
    """Its keys in a report."""
    said = {name: value for name, value in vars(outcome).items() if value}
    report: dict[str, Any] = {name: said.get(name) for name in ("marginals", "va_deg", "feedback")}
    report["outcome"] = {name: said[name] for name in _OUTCOME_KEYS if name in said}
    if outcome.marginals:  # a host of release 0.2 knows no more fields
        report["marginals"] = outcome.marginals if outcome.marginals.unbalance else outcome.marginals[:-1]
    if outcome.findings:
        report["outcome"]["findings"] = [finding.to_wire() for finding in outcome.findings]
    if feedback := outcome.feedback:
        report["feedback"] = [feedback.offsets, feedback.again, [fault.message for fault in feedback.faults]]
        report["faulty_meters"] = [fault.subject for fault in feedback.faults]
    if outcome.periods:
        report["periods"] = [{name: getattr(period, name) for name in _PERIOD_KEYS} for period in outcome.periods]
    return report


def outcome_from_wire(report: Mapping[str, Any]) -> Outcome:
    outcome = Outcome(**report["outcome"], va_deg=report.get("va_deg") or [])
    outcome.findings = list(map(Finding.of, outcome.findings))
    outcome.marginals = Marginals(*report["marginals"]) if report.get("marginals") else None
    outcome.periods = [Outcome(**period) for period in report.get("periods", ())]
    if report.get("feedback"):
        offsets, again, messages = report["feedback"]
        faults = [Finding("meter", *pair) for pair in zip(report["faulty_meters"], messages, strict=True)]
        outcome.feedback = Feedback(offsets, again, faults)
    return outcome
