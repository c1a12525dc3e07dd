"""The model's side of a problem's couplings, which are all that joins its periods. `KINDS` has a class for each."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import numpy as np

from agent.algorithms.common.scaling import Scale
from agent.algorithms.newton.general.envelopes import CustomerLimits
from agent.algorithms.newton.general.limits import Bounds, Derivatives, Limits, Linear
from agent.algorithms.newton.general.terms import MULTIPLIER, SLOT, Array, Pattern, Quadratic, is_primal
from agent.algorithms.newton.step_control import FIXED_MARGIN, Goal, Move, Residuals, StepLimits
from agent.grid.area import Area
from agent.grid.couplings import Envelope, StoredEnergy

BOTH_WAYS = 1e-6  # of its rating; a battery that charges and discharges by more than this is doing both at once


class CoupledUnits(Protocol):
    """An area's couplings of one kind, with their own unknowns, equations and bounds. The methods are `Period`'s."""

    x: Array  # the model's whole vector
    dx: Array
    size: int  # where its own slots end
    inner: Array  # the places of the unknowns that it eliminates
    last: Array  # of those among them that touch all periods, and are best eliminated after them
    shared: Array  # of those that are the same in all areas, and so are in every bid that joins the periods
    pattern: Pattern
    hessian: Array  # by that pattern
    bounds: Bounds

    def flat_start(self) -> None: ...

    def begin(self, mu: float, limits: int) -> None: ...

    def carry_over(self, old: Self, earlier: list[int], price: float) -> None:
        """`earlier` are the old periods that ours take after, and prices are multiplied by `price`."""

    def warm_start_bounds(self, old: Self, earlier: list[int], mu: float) -> None: ...

    def tighten(self) -> bool:
        """After an answer, forbid what it does that no device can. Returns whether it had to."""

    def keep_within_ratings(self) -> None: ...

    def assemble(self, move: Move, goal: Goal, gradient: Array, change: Array) -> Residuals: ...

    def step_limits(self, mu: float) -> StepLimits: ...


class Storage(CoupledUnits):
    """Batteries. In each period one has a charging power c, a discharging power d and an energy E.

    E is counted in per-unit power times periods. With P as its generator's output, the Lagrangian gains

        share wear d  +  nu_P (P - d + c + idle)  +  nu_E (E - E_before - share (eta_c c - d / eta_d))

    where the etas are its efficiencies, and the share is 1 but for a first period that has already begun.
    """

    def __init__(
        self, stores: Sequence[StoredEnergy], outputs: Array, first: int, area: Area, scale: Scale, priced: bool
    ) -> None:
        assert area.horizon is not None
        self.size = first + 2 * SLOT * outputs.size
        self._charge = np.arange(first, self.size, 2 * SLOT).reshape(outputs.shape)
        self._discharge, self._energy = self._charge + 1, self._charge + SLOT
        of_power, of_energy = self._charge + MULTIPLIER, self._energy + MULTIPLIER
        self._unknowns = np.stack([self._charge, self._discharge, self._energy])
        self.inner = np.concatenate([self._unknowns.ravel(), of_power.ravel(), of_energy.ravel()])
        self.last = self.shared = np.zeros(0, dtype=np.intp)

        kva, shares = 1e3 * scale.mva, np.array(area.horizon.shares)
        base_kwh = kva * area.horizon.hours

        def column(field: str) -> Array:
            return np.array([[getattr(store.battery, field)] for store in stores], dtype=float)

        # The two equations, and the cost.
        charging, discharging = column("efficiencies").T[:, 0, :, None]
        self._idle, self._power_balance = column("idle_kw") / kva, of_power
        self._wear = priced * column("cost_per_mwh") / scale.tariff * shares
        self._start, self._first_balance = column("start_kwh") / base_kwh, of_energy[:, :1]
        linear = Quadratic()
        for multiplier, unknown, factor in (
            (of_power, outputs, 1.0),
            (of_power, self._discharge, -1.0),
            (of_power, self._charge, 1.0),
            (of_energy, self._energy, 1.0),
            (of_energy[:, 1:], self._energy[:, :-1], -1.0),
            (of_energy, self._charge, -shares * charging),
            (of_energy, self._discharge, shares / discharging),
        ):
            linear.add_real(multiplier, unknown, factor)
        self._linear = linear.hessian()

        # The ranges of c, d and E. `tighten` sees to the reserve of a battery that starts below it.
        self._rating, self._reserve = column("kw") / kva, column("min_kwh") / base_kwh
        self._gain = shares * charging  # of energy, for a unit of c
        least_p, most_p = column("range_kw").T[:, 0, :, None] / kva
        self._outputs, self._output_range = outputs, (least_p, most_p)
        low, high = np.zeros((2, *self._unknowns.shape))
        high[0], high[1], high[2] = -least_p - self._idle, most_p + self._idle, column("kwh") / base_kwh
        low[2] = np.minimum(self._reserve, self._start)
        low[2, :, -1:] = column("least_end_kwh") / base_kwh
        margin, each = FIXED_MARGIN * (low >= high), self._unknowns.reshape(-1, 1)
        self._limits = Limits()
        self._limits.add(Linear(each, 1.0), (low - margin).ravel(), (high + margin).ravel(), of_grid=False)
        self.pattern = Pattern([self._linear], [*self._limits.blocks(), each])
        self._parts: Sequence[Derivatives] = []

    def flat_start(self) -> None:
        low, high = (limit.reshape(self._unknowns.shape) for limit in (self._limits.low, self._limits.high))
        self.x[self._unknowns] = (low + high) / 2

    def begin(self, mu: float, limits: int) -> None:
        self.bounds = Bounds(self._limits, self._limits.evaluate(self.x)[0], mu, limits)

    def carry_over(self, old: Self, earlier: list[int], price: float) -> None:
        slots, old_slots = self._charge[:, :, None] + range(2 * SLOT), old._charge[:, earlier, None] + range(2 * SLOT)
        self.x[slots] = old.x[old_slots] * np.where(is_primal(slots), 1.0, price)

    def warm_start_bounds(self, old: Self, earlier: list[int], mu: float) -> None:
        self.bounds.warm_start_bounds(old.bounds.multipliers().reshape(*old._unknowns.shape, 2)[:, :, earlier], mu)

    def tighten(self) -> bool:
        """Where it charges and discharges at once, allow only the way of its net power.

        If it discharges below its reserve, allow that only after the period in which its charging reaches the reserve.
        """
        charge, discharge = self.x[self._charge], self.x[self._discharge]
        notable = np.maximum(BOTH_WAYS * self._rating, 10 * FIXED_MARGIN)
        both = np.minimum(charge, discharge) > notable
        no_charge, no_discharge = both & (charge <= discharge), both & (charge > discharge)

        low, high = (limit.reshape(self._unknowns.shape) for limit in (self._limits.low, self._limits.high))
        drained = ((discharge > notable) & (self.x[self._energy] < self._reserve - notable)).any(axis=1, keepdims=True)
        gains = self._gain * charge
        filling = self._start + np.cumsum(gains, axis=1) - gains < self._reserve - notable  # as each period begins
        raised = drained & ~filling & (low[2] < self._reserve - 2 * FIXED_MARGIN)
        low[2] = np.where(raised, self._reserve - FIXED_MARGIN, low[2])
        no_discharge |= drained & filling & (high[1] > FIXED_MARGIN)
        no_charge &= ~(drained & filling)

        barred = np.stack([no_charge, no_discharge])
        low[:2][barred], high[:2][barred] = -FIXED_MARGIN, FIXED_MARGIN
        return bool(barred.any() or raised.any())

    def keep_within_ratings(self) -> None:
        self.x[self._outputs] = np.clip(self.x[self._outputs], *self._output_range)

    def assemble(self, move: Move, goal: Goal, gradient: Array, change: Array) -> Residuals:
        if move.primal:
            self.bounds.advance(move)
        values, self._parts = self._limits.evaluate(self.x)
        gradient += self._linear.times(self.x)
        gradient[self._first_balance] -= self._start
        gradient[self._power_balance] += self._idle
        gradient[self._discharge] += goal.on_generators * self._wear
        entries = self._limits.stamp(self._parts, *self.bounds.condense(values, move.mu), gradient, change)
        self.hessian = np.concatenate([self._linear.values, *entries, np.full(self._unknowns.size, goal.damping)])
        primal, gap, _ = self.bounds.residuals()
        wear = float((self._wear * self.x[self._discharge]).sum())
        return Residuals(primal, 0.0, gap, goal.on_generators * wear, 0, 0)

    def step_limits(self, mu: float) -> StepLimits:
        found = self.bounds.step(self._limits.changes(self._parts, self.dx), mu)
        return found._replace(curvature=self.pattern.curvature(self.hessian, self.dx))


# Each is given its couplings, the places of their units' P by unit and period, the first free slot, the area, the
# scale, and whether the objective is the cost.
KINDS: dict[type, Callable[[Sequence[Any], Array, int, Area, Scale, bool], CoupledUnits]] = {
    StoredEnergy: Storage,
    Envelope: CustomerLimits,
}
