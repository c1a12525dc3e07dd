"""The source's decisions: step lengths, the barrier, and what to try when a problem will not solve.

It sees only the few totals that come up the tree, so it serves the balanced and the three-phase model alike.
"""

from enum import IntEnum
from math import isfinite
from typing import NamedTuple

from agent.algorithms.newton.bounds import BOLD


class Order(IntEnum):
    """What the source tells every bus after the pass up."""

    STEP = 0
    # Start afresh, in order to:
    OPTIMISE = 1
    RELAX = 2  # break the limits as little as possible
    LIGHTEN = 3  # the same, with half the load of the last try
    # End, because it is:
    SOLVED = 4
    INFEASIBLE = 5
    OVERLOADED = 6
    STALLED = 7


class Point(NamedTuple):
    primal: float
    dual: float
    gap: float
    value: float
    strain: float


class Along(NamedTuple):
    shrink_s: float
    shrink_y: float
    ds_y: float
    s_dy: float
    ds_dy: float


MOST_STRAIN = 1e5  # a multiplier, in tariffs, that suggests a limit which cannot be met
EXCESS = 1e-7  # beyond this, a limit is broken
MOST_LIGHTENINGS = 14


class Steering:
    def __init__(self, tolerance: float, least_value: float) -> None:
        """The gap is judged against the objective's size, or `least_value` if that is smaller."""
        self.aim = Order.OPTIMISE
        self._tolerance = tolerance
        self._least_value = least_value
        self._known_feasible = False
        self._lightenings = 0
        self.restart(1.0)

    def restart(self, pairs: float) -> None:
        self._pairs = max(pairs, 1.0)
        self._steps = self._short_steps = self._idle_steps = 0
        self._point = Point(1.0, 1.0, 1.0, 1.0, 0.0)

    def judge(self, point: Point) -> Order:
        before, self._point = self._point, point
        sound = isfinite(sum(point)) and point.primal < 1e6
        if self.aim == Order.OPTIMISE:
            # Along a valley that is all but flat, the point drifts on long after the value has settled.
            precision = self._tolerance * max(abs(point.value), self._least_value)
            settled = max(point.gap, abs(point.value - before.value)) <= precision
            self._idle_steps = self._idle_steps + 1 if settled and self.residual() <= 100 * self._tolerance else 0
            if sound and (self.residual() <= self._tolerance or self._idle_steps >= 3):
                return Order.SOLVED
            if self._known_feasible:
                return Order.STEP if sound else Order.STALLED
            stuck = point.primal > 1e-6 and (point.strain > MOST_STRAIN or self._short_steps >= 8 or self._steps >= 150)
            return Order.STEP if sound and not stuck else self._turn_to(Order.RELAX)

        if sound and point.primal <= 1e-8:
            if self.aim == Order.LIGHTEN:
                return Order.OVERLOADED
            if point.strain <= EXCESS and point.gap < 1.0:
                self._known_feasible = True
                return self._turn_to(Order.OPTIMISE)
            if point.gap <= 1e-5 * point.strain and point.dual <= 1e-4:
                return Order.INFEASIBLE
        if sound and self._short_steps < 4 and self._steps < 100:
            return Order.STEP
        self._lightenings += 1
        return self._turn_to(Order.LIGHTEN) if self._lightenings <= MOST_LIGHTENINGS else Order.STALLED

    def residual(self) -> float:
        """One figure for all the conditions of optimality, to compare with the tolerance."""
        primal, dual, gap, value, _ = self._point
        return max(primal / 100, dual / 100, gap / max(abs(value), self._least_value))

    def move(self, along: Along) -> tuple[float, float, float]:
        """The primal and dual step lengths, and the next mu."""
        point = self._point
        boundary = 0.9 if self._known_feasible else min(max(0.99, 1.0 - point.gap), 0.9999)
        primal = boundary / max(along.shrink_s, boundary)
        dual = boundary / max(along.shrink_y, boundary)
        if self.aim == Order.OPTIMISE and not self._known_feasible:
            dual = max(dual, min(6 * dual, BOLD))  # among thousands of inverters, one is always about to block
        gap = point.gap + primal * along.ds_y + dual * along.s_dy + primal * dual * along.ds_dy
        gap = max(gap, point.gap * (1.0 - max(primal, dual)))
        centring = min(max((1.0 - min(primal, dual)) ** 2, 0.2 if self._known_feasible else 0.01), 0.6)
        floor = 0.1 * self._tolerance * max(abs(point.value), self._least_value)  # less only spoils the conditioning
        self._steps += 1
        self._short_steps = self._short_steps + 1 if primal < 0.02 else 0
        return primal, dual, max(centring * gap, floor) / self._pairs

    def _turn_to(self, aim: Order) -> Order:
        self.aim = aim
        return aim
