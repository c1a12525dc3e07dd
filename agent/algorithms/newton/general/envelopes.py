"""Customers' export and import limits, which join the corners of an envelope as a battery's energy joins periods.

Each limit is a share u of its maximum, from 0 to 1. At a corner where a customer is at the position t, from 0 for its
import limit to 1 for its export limit, the Lagrangian gains

    nu (P - t E u_export + (1 - t) I u_import)

where E and I are the maxima. The rule `total` also gains -(E u_export + I u_import), and the others -w log u for each
share. Under `equal`, all customers have the same two shares. Those then travel in the bids, as a tie's current does.
"""

from collections.abc import Sequence
from math import inf
from typing import Self

import numpy as np

from agent.algorithms.common.scaling import Scale
from agent.algorithms.newton.general.limits import Bounds, Derivatives, Limits, Linear
from agent.algorithms.newton.general.terms import MULTIPLIER, SLOT, Array, Pattern, Quadratic
from agent.algorithms.newton.step_control import HARD, Goal, Move, Residuals, StepLimits
from agent.grid.area import Area
from agent.grid.couplings import Envelope
from agent.grid.horizon import EQUAL, TOTAL

FIRST_SHARE = 0.1  # at which the logarithm's own bound starts centred, and the grid is seldom beyond its limits


class CustomerLimits:
    """It has the methods of `CoupledUnits`. Under `equal` it may have no customer, and only pass the shares on."""

    x: Array
    dx: Array

    def __init__(
        self, customers: Sequence[Envelope], outputs: Array, first: int, area: Area, scale: Scale, priced: bool
    ) -> None:
        assert area.horizon is not None and area.horizon.corners is not None
        rule = area.horizon.corners.rule

        # A slot for each pair of shares, and then one for each equation's multiplier.
        pairs = 1 if rule == EQUAL else len(customers)
        self._shares = first + SLOT * np.arange(pairs)[:, None] + (0, 1)
        self.size = first + SLOT * (pairs + outputs.size)
        self._multipliers = np.arange(first + SLOT * pairs, self.size, SLOT).reshape(outputs.shape) + MULTIPLIER
        self.shared = self._shares.ravel() if rule == EQUAL else np.zeros(0, dtype=np.intp)
        self.last = self._shares.ravel()
        is_ours = rule != EQUAL or area.source is not None
        self.inner = np.concatenate([self._multipliers.ravel(), self._shares.ravel()[: 2 * pairs * is_ours]])

        # The equations.
        most = np.array([(each.unit.p_max_kw, -each.unit.p_min_kw) for each in customers]).reshape(-1, 2)
        most = most / (1e3 * scale.mva)
        t = np.array([each.positions for each in customers]).reshape(outputs.shape)
        self._outputs, self._own = outputs, np.broadcast_to(self._shares, most.shape)
        self._by_export, self._by_import = t * most[:, :1], (t - 1) * most[:, 1:]
        linear = Quadratic()
        linear.add_real(self._multipliers, outputs, 1.0)
        linear.add_real(self._multipliers, self._own[:, :1], -self._by_export)
        linear.add_real(self._multipliers, self._own[:, 1:], -self._by_import)
        self._linear = linear.hessian()

        # The objective and the ranges. Shares that travel are the source's to bound.
        self._held = self._shares.ravel() if is_ours else np.zeros(0, dtype=np.intp)
        self._gain = most.ravel() if rule == TOTAL else np.zeros(len(self._held))
        self._weight = 0.0 if rule == TOTAL else 1.0 if rule == EQUAL else 1 / scale.buses
        family = Linear(self._held[:, None], 1.0)
        self._limits, self._logarithms = Limits(), Limits()
        self._limits.add(family, 0.0 if rule == TOTAL else -inf, 1.0, of_grid=False)
        self._logarithms.add(family, -inf if rule == TOTAL else 0.0, inf, of_grid=False)
        self.pattern = Pattern([self._linear], [*self._limits.blocks(), self._held[:, None]])
        self._parts: Sequence[Derivatives] = []

    def flat_start(self) -> None:
        self.x[self._shares] = FIRST_SHARE

    def begin(self, mu: float, limits: int) -> None:
        """-w log u is the barrier of u > 0, with w for its mu. As a bound, it has Newton's primal-dual steps."""
        shares = self.x[self._held]
        self.bounds = Bounds(self._limits, shares, mu, limits)
        self._barrier = Bounds(self._logarithms, shares, self._weight, HARD)
        self._barrier.s = shares[self._barrier.number // 2]  # no wider, or a step could take u below zero
        self._barrier.y = self._weight / self._barrier.s

    def carry_over(self, old: Self, earlier: list[int], price: float) -> None:
        self.x[self._shares] = old.x[old._shares]
        self.x[self._multipliers] = old.x[old._multipliers[:, earlier]]

    def warm_start_bounds(self, old: Self, earlier: list[int], mu: float) -> None:
        self.bounds.warm_start_bounds(old.bounds.multipliers(), mu)

    def tighten(self) -> bool:
        return False

    def keep_within_ratings(self) -> None:
        exporting, importing = np.clip(self.x[self._own], 0.0, 1.0).T[:, :, None]
        self.x[self._outputs] = self._by_export * exporting + self._by_import * importing

    def assemble(self, move: Move, goal: Goal, gradient: Array, change: Array) -> Residuals:
        """A stage with no objective keeps the logarithms, which there only hold the shares above zero."""
        if move.primal:
            self.bounds.advance(move)
            self._barrier.advance(move)
        shares, self._parts = self._limits.evaluate(self.x)
        self._mu = self._weight if goal.on_generators else move.mu
        gradient += self._linear.times(self.x)
        gradient[self._held] -= goal.on_generators * self._gain
        condensed = zip(self.bounds.condense(shares, move.mu), self._barrier.condense(shares, self._mu), strict=True)
        weight, net, shift = (of_range + of_logarithm for of_range, of_logarithm in condensed)
        entries = self._limits.stamp(self._parts, weight, net, shift, gradient, change)
        self.hessian = np.concatenate([self._linear.values, *entries, np.full(len(shares), goal.damping)])

        # 1 - log u has the logarithm's optimum, and unlike it is never near zero, which would spoil a relative gap.
        logarithms = self._weight * float((1 - np.log(self._barrier.s)).sum())
        off_centre = np.abs(self._barrier.s * self._barrier.y - self._weight).max(initial=0.0) * goal.on_generators
        primal, gap, _ = self.bounds.residuals()
        value = goal.on_generators * (logarithms - float(self._gain @ shares))
        return Residuals(max(primal, float(off_centre)), 0.0, gap, value, 0, 0)

    def step_limits(self, mu: float) -> StepLimits:
        changes = self._limits.changes(self._parts, self.dx)
        of_barrier = self._barrier.step(changes, self._mu)._replace(ds_y=0.0, s_dy=0.0, ds_dy=0.0)  # it is no gap
        found = self.bounds.step(changes, mu).joined(of_barrier)
        return found._replace(curvature=self.pattern.curvature(self.hessian, self.dx))
