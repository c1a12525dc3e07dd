"""What the methods on the cone relaxation share: the test of its tightness, and the stopping rule of pds and admm.

The relaxation lets a line's squared current l exceed (P^2 + Q^2) / v. The excess, times the line's impedance, is power
that no real line would use, so an answer with much of it is no power flow. Every constant here is ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Generic, TypeVar

from agent.algorithms.common.scaling import BusRow
from agent.algorithms.common.tree_messages import TreeMessages, Unit
from agent.runtime.kernels import kernel
from agent.runtime.method import Finding, Outcome
from agent.runtime.settings import Settings

TIGHT = 2e-5  # power that slack cones may waste, in units of the feeder's load
EXPLAINED = 0.01  # a residual of this share of the waste, or more, may be its cause
DIVERGED, DIVERGED_WASTE = 1e6, 1e5  # a residual and a waste, in units of the feeder's load
MAX_ROUNDS = 200_000
LEAST_V = 0.01  # a floor under the squared voltage, by which the cone divides
Z_OFFSET = 0.001  # keeps the weight of Ohm's law finite on a line with no impedance
LIMITED_Z = 0.1  # a line with a limit is weighted as if |z| were at least this; tuned on seven congested feeders
ASK_NEWTON = "--algorithm newton solves it, or says why there is no answer"


@kernel
def wasted_power(z: float, l: float, s2: float, v: float) -> float:
    """Of a line of impedance |z|, given s2 = P^2 + Q^2 and the squared voltage at the same end."""
    return z * (l - s2 / v)


def is_inexact(waste: float, residual: float, settled: bool, sound: bool) -> bool:
    """A slack cone settles very slowly, so a sound run need only have come too close to explain the waste."""
    return waste > TIGHT and (settled or (sound and residual < EXPLAINED * waste))


def not_tight(part: str, kva: float, severity: float, detail: str = "") -> Finding:
    said = f"{part} burns {kva:.4g} kVA that no real line would{detail}"
    return Finding("slack", part, f"the cone relaxation is not tight: {said}; use --algorithm newton", severity)


@dataclass(slots=True)
class ConeRow(BusRow):
    P: float = 0.0
    Q: float = 0.0
    l: float = 0.0
    l_max: float = 0.0  # what the line's limits allow at the present voltages
    residual: float = 0.0  # of this round: the bus's own, combined with what its children report
    reported: float = 0.0  # the last round's `residual`, which is what goes to the parent
    last_round: float = 0.0  # 0 until it is announced; negative if the run has failed


Row = TypeVar("Row", bound=ConeRow)


class StoppingRule(Generic[Row, Unit]):
    """The residual climbs one line a round with the ordinary messages. When it is small at the source, the source
    names a last round far enough ahead for the word to reach every leaf, so all buses stop together."""

    def __init__(self, messages: TreeMessages[Row, Unit], settings: Settings, ours: float, papers: float) -> None:
        """`ours` and `papers` are the method's two default tolerances."""
        self.paper = settings.stop == "paper"
        self._messages, self._links, self._announced = messages, messages.links, messages.fields(("last_round",))[0]
        self._tolerance = settings.tolerance or (papers if self.paper else ours)
        self._most_rounds, self._last_round = settings.max_iterations or MAX_ROUNDS, 0.0
        self._advice = ASK_NEWTON if settings.step is None else "try another --step, or none"

    def running(self) -> bool:
        return not self._last_round or self._links.round < abs(self._last_round)

    def observe(self, residual: float) -> None:
        """Once a round, with the residual of the area's top bus."""
        (self._last_round,) = self._announced.read()
        if self._messages.at_source and not self._last_round:
            done, height = self._links.round, self._messages.scale.height
            self._links.record(self._messages.source_kw(), residual)
            last = done + height + 2
            if residual <= self._tolerance and done > 2 * height:  # before that, news of the far end has not arrived
                self._announced.write((last,))
            elif not residual < DIVERGED or last >= self._most_rounds:
                self._announced.write((-last,))

    async def conclude(self, flows_at_child: bool) -> Outcome:
        """`flows_at_child` says at which end of a line the method measures P and Q."""
        messages, rounds, settled = self._messages, self._links.round, self._last_round > 0
        waste, row = messages.backend.prepare(_slackest)(messages.rows, flows_at_child)
        worst, residual = await self._links.agree([waste, self._links.residual])
        # A paper's loose test leaves slack that says nothing about the relaxation.
        if not self.paper and is_inexact(worst, residual, settled, sound=worst < DIVERGED_WASTE):
            finding = not_tight(f"line {messages.tree.line_name(row)}", waste * messages.scale.mva * 1e3, waste)
            return messages.outcome("inexact", rounds, findings=[finding])
        if settled:
            return messages.outcome("converged", rounds)
        why = f"did not settle in {rounds} rounds" if rounds >= self._most_rounds else "diverged"
        return messages.outcome("not_converged", rounds, f"the method {why}; {self._advice}")


@kernel
def _slackest(rows: Sequence[ConeRow], flows_at_child: bool) -> tuple[float, int]:
    """The largest waste of one line, and its row."""
    most, where = 0.0, 0
    for j in range(len(rows)):
        bus = rows[j]
        if not bus.remote and not bus.source:
            z, v = sqrt(bus.r * bus.r + bus.x * bus.x), bus.v if flows_at_child else bus.v_i
            waste = wasted_power(z, bus.l, bus.P * bus.P + bus.Q * bus.Q, v)
            if waste > most:
                most, where = waste, j
    return most, where
