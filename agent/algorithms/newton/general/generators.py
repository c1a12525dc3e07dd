"""An area's generators: their costs, ranges and circles. Each has a slot for its P + jQ."""

from math import inf

import numpy as np

from agent.algorithms.common.generators import UnitRow, project, unit_ranges
from agent.algorithms.common.scaling import Scale
from agent.algorithms.newton.general.limits import Limits, Linear, Squares
from agent.algorithms.newton.general.terms import MULTIPLIER, Array, Quadratic, Slots
from agent.algorithms.newton.step_control import FIRST_SLACK, FIXED_MARGIN
from agent.grid.area import Area
from agent.grid.elements import capability_lines, segments


class Generators:
    def __init__(
        self, area: Area, objective: str, scale: Scale, slots: Slots, linear: Quadratic, limits: Limits
    ) -> None:
        units, mva = area.generators, scale.mva
        self.slots = slots.take(len(units))
        self.at: Array = self.slots[:, None] + (0, 1)
        self.is_source = np.array([unit.source for unit in units], dtype=bool)
        p_min, p_max, q_min, q_max, self._radius = np.array(list(map(unit_ranges, units))).reshape(-1, 5).T / mva
        self.low, self.high = np.column_stack([p_min, q_min]), np.column_stack([p_max, q_max])
        self.fixed = (self.low == self.high) & ~self.is_source[:, None]  # a source's limits may have to give way
        self.unknowns = self.at[~self.fixed].tolist()

        self._square, self._linear = np.zeros((len(units), 2)), np.zeros((len(units), 2))
        if objective == "cost" and units:
            self._square[:] = [(unit.cost_per_mw2h, unit.cost_per_mvar2h) for unit in units]
            self._linear[:] = [(unit.cost_per_mwh, unit.cost_per_mvarh) for unit in units]
            self._square, self._linear = self._square * mva / scale.tariff, self._linear / scale.tariff
        elif objective == "der":
            self._linear[~self.is_source, 0] = -1.0

        # A fixed power factor is an equation, and the ranges and circles are limits.
        ranged = ~self.fixed
        for number, unit in enumerate(units):
            if unit.kvar_per_kw is not None and not self.fixed[number].all():
                multiplier = self.slots[number] + MULTIPLIER + 1
                linear.add_real(multiplier, self.at[number], (unit.kvar_per_kw, -1.0))
                self.unknowns.append(multiplier)
        self._limits = limits
        of_grid = np.broadcast_to(self.is_source[:, None], ranged.shape)
        margin = FIXED_MARGIN * (self.low == self.high)
        self._range_rows = limits.add(Linear(self.at.reshape(-1, 1), 1.0), -inf, inf, of_grid.ravel())
        limits.low[self._range_rows] = np.where(ranged, self.low - margin, -inf).ravel()
        limits.high[self._range_rows] = np.where(ranged, self.high + margin, inf).ravel()
        self._circled = np.flatnonzero(self._radius < inf)
        circles = Squares(self.slots[self._circled, None], 1 / self._radius[self._circled, None])
        self._circle_rows = limits.add(circles, -inf, 1.0, self.is_source[self._circled])

        # A capability curve is a limit on Q - slope P for each of its segments.
        sloped = [
            (k, *line) for k, unit in enumerate(units) if not self.fixed[k].all() for line in capability_lines(unit)
        ]
        owner, side, slope, kvar = np.array(sloped).reshape(-1, 4).T
        owner = owner.astype(np.intp)
        family = Linear(self.at[owner], np.column_stack([-side * slope, side]))
        limits.add(family, -inf, side * kvar / (1e3 * mva) + FIXED_MARGIN, self.is_source[owner])

        # A piecewise-linear cost is an unknown of its own, which must lie above each of its segments.
        curves = [
            (self.at[number, part], segments(points))
            for number, unit in enumerate(units)
            for part, points in enumerate((unit.p_cost_points, unit.q_cost_points))
            if points and objective == "cost"
        ]
        self._costs = slots.take(len(curves))
        self.unknowns += self._costs.tolist()
        self._segments = np.array(
            [
                (at, cost, 1e3 * slope / scale.tariff, start / (scale.tariff * mva))
                for (at, lines), cost in zip(curves, self._costs, strict=True)
                for slope, start in lines
            ]
        ).reshape(-1, 4)
        at, cost, slope, start = self._segments.T
        limits.add(
            Linear(np.column_stack([at, cost]), np.column_stack([slope, -np.ones(len(at))])), -inf, -start, False
        )

    def start(self, x: Array, midway: bool) -> None:
        """Well inside the ranges: near zero or, with `midway`, in the middle of those that are not huge."""
        width = self.high - self.low
        margin = FIRST_SLACK * np.minimum(width, 1.0)
        aim = np.where(midway & (width < 1.0), self.low + width / 2, 0.0)
        x[self.at] = np.clip(aim, self.low + margin, self.high - margin)
        x[self._costs] = -inf
        at, cost, slope, start = self._segments.T
        np.maximum.at(x, cost.astype(np.intp), slope * x[at.astype(np.intp)] + start)

    def carry_over(self, x: Array, old: "Generators", old_x: Array) -> None:
        """After a change of base. A set-point that was at an end of its range follows that end."""
        near = 1e-6 * np.minimum(old.high - old.low, 1.0)
        was = old_x[old.at]
        kept = np.where(was - old.low < near, self.low, np.clip(x[self.at], self.low, self.high))
        x[self.at] = np.where((old.high - was < near) | self.fixed, self.high, kept)

    def add_objective(self, x: Array, weight: float, gradient: Array, diagonal: Array) -> float:
        """Add to the gradient and to the Hessian's diagonal. Returns the value."""
        power, weight_of_curves = x[self.at], max(weight, 1e-6)  # with none at all, those unknowns would run away
        gradient[self.at] += weight * (2 * self._square * power + self._linear)
        diagonal[self.at] += weight * 2 * self._square
        gradient[self._costs] += weight_of_curves
        return float(
            weight * ((self._square * power + self._linear) * power).sum() + weight_of_curves * x[self._costs].sum()
        )

    def halve(self) -> None:
        factor = np.where(self.is_source, 1.0, 0.5)[:, None]
        self.low, self.high = self.low * factor, self.high * factor
        for limit in (self._limits.low, self._limits.high):
            limit[self._range_rows] *= np.repeat(factor, 2)

    def keep_within_ratings(self, x: Array) -> None:
        others = self.at[~self.is_source]
        x[others] = np.clip(x[self.at], self.low, self.high)[~self.is_source]
        for k in np.flatnonzero((np.hypot(*x[self.at].T) > self._radius) & ~self.is_source):
            (p_min, q_min), (p_max, q_max) = self.low[k], self.high[k]
            unit = UnitRow(p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max, radius=self._radius[k])
            project(unit, *x[self.at[k]])
            x[self.at[k]] = unit.p, unit.q

    def multipliers(self, x: Array, net: Array) -> Array:
        """Of the limits on each one's P and Q, from the net multipliers of all rows."""
        found, k = net[self._range_rows].reshape(-1, 2).copy(), self._circled
        found[k] += 2 * x[self.at[k]] * (net[self._circle_rows] / self._radius[k] ** 2)[:, None]
        return found
