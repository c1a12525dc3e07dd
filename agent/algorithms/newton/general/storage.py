"""An area's batteries, which are all that joins the periods of a plan.

In each period a battery has a charging power c, a discharging power d and an energy E, which is counted in per-unit
power times periods. With P as its generator's output, the Lagrangian gains

    share wear d  +  nu_P (P - d + c)  +  nu_E (E - E_before - share (efficiency c - d / efficiency))

where the share is 1, but for a first period that has already begun.
"""

from collections.abc import Sequence

import numpy as np

from agent.algorithms.common.scaling import Scale
from agent.algorithms.newton.general.limits import Bounds, Derivatives, Limits, Linear
from agent.algorithms.newton.general.terms import MULTIPLIER, SLOT, Array, Quadratic, pattern
from agent.algorithms.newton.step_control import FIXED_MARGIN, Goal, Move, Residuals, StepLimits
from agent.grid.couplings import StoredEnergy
from agent.grid.horizon import Horizon

BOTH_WAYS = 1e-6  # of its rating; a battery that charges and discharges by more than this is doing both at once


class Storage:
    """Its `x` and `dx` are the model's whole vectors."""

    x: Array
    dx: Array

    def __init__(
        self, stores: Sequence[StoredEnergy], outputs: Array, first: int, horizon: Horizon, scale: Scale, priced: bool
    ) -> None:
        """`outputs` are the places of P, by battery and period. Its own slots are those from `first` to `size`."""
        self.size = first + 2 * SLOT * outputs.size
        self._charge = np.arange(first, self.size, 2 * SLOT).reshape(outputs.shape)
        self._discharge, self._energy = self._charge + 1, self._charge + SLOT
        of_power, of_energy = self._charge + MULTIPLIER, self._energy + MULTIPLIER
        self._unknowns = np.stack([self._charge, self._discharge, self._energy])
        self.inner = np.concatenate([self._unknowns.ravel(), of_power.ravel(), of_energy.ravel()])

        kva, hours, shares = 1e3 * scale.mva, horizon.hours, np.array(horizon.shares)
        self._rating, efficiency, wear, most, least, self._start, end = np.array(
            [
                [b.kw / kva, b.efficiency, priced * b.cost_per_mwh / scale.tariff]
                + [kwh / (kva * hours) for kwh in (b.kwh, b.min_kwh, b.start_kwh, b.least_end_kwh)]
                for b in (store.battery for store in stores)
            ]
        ).T[:, :, None]
        self._wear, self._first_balance = wear * shares, of_energy[:, :1]
        linear = Quadratic()
        for multiplier, unknown, factor in (
            (of_power, outputs, 1.0),
            (of_power, self._discharge, -1.0),
            (of_power, self._charge, 1.0),
            (of_energy, self._energy, 1.0),
            (of_energy[:, 1:], self._energy[:, :-1], -1.0),
            (of_energy, self._charge, -shares * efficiency),
            (of_energy, self._discharge, shares / efficiency),
        ):
            linear.add_real(multiplier, unknown, factor)
        self._linear = linear.hessian()

        low, high = np.zeros(self._unknowns.shape), np.zeros(self._unknowns.shape)
        # One that starts below its least energy need not be above it at once.
        reach = np.array([store.reach(effort=0.5) for store in stores]) / (kva * hours)
        high[:2], high[2], low[2] = self._rating, most, np.minimum(least, reach)
        low[2, :, -1:] = end
        self._limits, margin = Limits(), FIXED_MARGIN * (low >= high)
        self._limits.add(
            Linear(self._unknowns.reshape(-1, 1), 1.0), (low - margin).ravel(), (high + margin).ravel(), False
        )
        self.rows, self.columns = pattern([self._linear], [*self._limits.blocks(), self._unknowns.reshape(-1, 1)])
        self._parts: Sequence[Derivatives] = []
        self.hessian = np.zeros(0)

    def flat_start(self) -> None:
        low, high = (limit.reshape(self._unknowns.shape) for limit in (self._limits.low, self._limits.high))
        self.x[self._unknowns] = (low + high) / 2

    def begin(self, mu: float, limits: int) -> None:
        self.bounds = Bounds(self._limits, self._limits.evaluate(self.x)[0], mu, limits)

    def carry_over(self, old: "Storage", earlier: list[int], price: float) -> None:
        """`earlier` are the old periods that ours take after, and prices are multiplied by `price`."""
        slots, old_slots = self._charge[:, :, None] + range(2 * SLOT), old._charge[:, earlier, None] + range(2 * SLOT)
        self.x[slots] = old.x[old_slots] * np.where(slots % SLOT < MULTIPLIER, 1.0, price)

    def warm_start_bounds(self, old: "Storage", earlier: list[int], mu: float) -> None:
        self.bounds.warm_start_bounds(old.bounds.multipliers().reshape(*old._unknowns.shape, 2)[:, :, earlier], mu)

    def tighten(self) -> bool:
        """Where it charges and discharges at once, allow only the way of its net power. Returns whether it did so."""
        charge, discharge = self.x[self._charge], self.x[self._discharge]
        both = np.minimum(charge, discharge) > np.maximum(BOTH_WAYS * self._rating, 10 * FIXED_MARGIN)
        barred = np.stack([both & (charge <= discharge), both & (charge > discharge), both & False]).ravel()
        self._limits.low[barred], self._limits.high[barred] = -FIXED_MARGIN, FIXED_MARGIN
        return bool(both.any())

    def assemble(self, move: Move, goal: Goal, gradient: Array, change: Array) -> Residuals:
        if move.primal:
            self.bounds.advance(move)
        values, self._parts = self._limits.evaluate(self.x)
        gradient += self._linear.times(self.x)
        gradient[self._first_balance] -= self._start
        gradient[self._discharge] += goal.on_generators * self._wear
        entries = self._limits.stamp(self._parts, *self.bounds.condense(values, move.mu), gradient, change)
        self.hessian = np.concatenate([self._linear.values, *entries, np.full(self._unknowns.size, goal.damping)])
        primal, gap, _ = self.bounds.residuals()
        return Residuals(
            primal, 0.0, gap, goal.on_generators * float((self._wear * self.x[self._discharge]).sum()), 0, 0
        )

    def step_limits(self, mu: float) -> StepLimits:
        primal = (self.rows % SLOT < MULTIPLIER) & (self.columns % SLOT < MULTIPLIER)
        curvature = float((primal * self.hessian * self.dx[self.rows]) @ self.dx[self.columns])
        return self.bounds.step(self._limits.changes(self._parts, self.dx), mu)._replace(curvature=curvature)
