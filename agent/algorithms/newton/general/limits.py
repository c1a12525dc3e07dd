"""The quantities that have limits, and their bounds in the interior-point method.

A bound g <= 0 has a slack s > 0 and a multiplier y > 0. An elastic one may be exceeded by t > 0 at the price c, and
then w = c - y; any other has no terms in t or w. The centre, and Newton's step to it if g changes by dg = g' dx, are

    (G8)   g + s - t = 0      s y = mu      t w = mu
    (G9)   dy = shift + weight dg      ds = (mu - s dy) / y - s      dt = (mu + t dy) / w - t
           weight = 1 / (s / y + t / w)      shift = weight (g + mu / y - mu / w)
    (G10)  so (G2) gains  weight g' g'^T + y g''  in H,   y g'  in F,   and  shift g'  in m.

`radial.bounds` has the same formulas for one bound at a time.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from agent.algorithms.newton.general.terms import Array, outer, places, spread, summed
from agent.algorithms.newton.step_control import (
    BOLD_DUAL_STEP,
    ELASTIC,
    EXCESS_PRICE,
    FIRST_SLACK,
    KEPT_MULTIPLIER,
    LIFTED,
    NO_RANGE,
    NO_RANGE_SLACK,
    Move,
    StepLimits,
)


class Derivatives(NamedTuple):
    """Of each member of a family, in the unknowns that it depends on."""

    value: Array
    gradient: Array
    hessian: Array


class Quantities(Protocol):
    at: Array

    def evaluate(self, x: Array) -> Derivatives: ...


class Linear:
    def __init__(self, at: ArrayLike, coefficients: ArrayLike) -> None:
        self.at = np.asarray(at, dtype=np.intp)
        self._coefficients = np.broadcast_to(coefficients, self.at.shape)

    def evaluate(self, x: Array) -> Derivatives:
        return Derivatives((self._coefficients * x[self.at]).sum(axis=1), self._coefficients, np.zeros((1, 1, 1)))


class Squares:
    """|w|^2 for a linear form w of complex unknowns: a voltage, a current, or a generator's power."""

    def __init__(self, slots: ArrayLike, w: ArrayLike) -> None:
        self.at = places(slots)
        self._w = spread(np.broadcast_to(w, np.shape(slots)))
        self._hessian = 2 * outer(self._w, self._w.conj()).real

    def evaluate(self, x: Array) -> Derivatives:
        w = (self._w * x[self.at]).sum(axis=1)
        return Derivatives(w.real**2 + w.imag**2, 2 * (self._w * w.conj()[:, None]).real, self._hessian)


class SquaredPowers:
    """|u|^2 |w|^2 for a voltage and a current."""

    def __init__(self, slots: ArrayLike, u: ArrayLike, w: ArrayLike) -> None:
        self.at, self._factors = places(slots), (Squares(slots, u), Squares(slots, w))

    def evaluate(self, x: Array) -> Derivatives:
        a, b = (factor.evaluate(x) for factor in self._factors)
        mixed = outer(a.gradient, b.gradient)
        hessian = (
            a.value[:, None, None] * b.hessian + b.value[:, None, None] * a.hessian + mixed + mixed.transpose(0, 2, 1)
        )
        return Derivatives(a.value * b.value, a.value[:, None] * b.gradient + b.value[:, None] * a.gradient, hessian)


class SquaredRatios:
    """The smaller of |u|^2 and |w|^2 over the larger, for the two sequences of a voltage."""

    def __init__(self, slots: ArrayLike, u: ArrayLike, w: ArrayLike, limits: Array) -> None:
        """Each is divided by the square of its limit."""
        self.at, self._parts, self._factor = places(slots), (Squares(slots, u), Squares(slots, w)), 1 / limits**2

    def evaluate(self, x: Array) -> Derivatives:
        u, w = (part.evaluate(x) for part in self._parts)
        a, b = _chosen(u.value < w.value, u, w), _chosen(u.value < w.value, w, u)
        ratio = a.value / b.value
        gradient = (a.gradient - ratio[:, None] * b.gradient) / b.value[:, None]
        mixed = outer(gradient, b.gradient)
        hessian = a.hessian - ratio[:, None, None] * b.hessian - mixed - mixed.transpose(0, 2, 1)
        factor = self._factor
        return Derivatives(factor * ratio, factor[:, None] * gradient, (factor / b.value)[:, None, None] * hessian)


def _chosen(takes_first: Array, first: Derivatives, second: Derivatives) -> Derivatives:
    """Member by member."""
    return Derivatives(*(np.where(takes_first, ours.T, theirs.T).T for ours, theirs in zip(first, second, strict=True)))


class Angles:
    """The angle of u less that of w, in radians: Im(log u - log w)."""

    def __init__(self, slots: ArrayLike, u: ArrayLike, w: ArrayLike) -> None:
        self.at, self._u, self._w = places(slots), spread(u), spread(w)

    def evaluate(self, x: Array) -> Derivatives:
        u = (self._u * x[self.at]).sum(axis=1)
        w = (self._w * x[self.at]).sum(axis=1)
        du, dw = self._u / u[:, None], self._w / w[:, None]
        return Derivatives(np.angle(u * w.conj()), (du - dw).imag, (outer(dw, dw) - outer(du, du)).imag)


class Limits:
    """All of an area's limited quantities, as rows. Limits of the grid may be impossible, unlike a generator's own."""

    def __init__(self) -> None:
        self.families: list[tuple[Quantities, slice]] = []
        self.low, self.high, self.of_grid = np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool)

    def add(self, family: Quantities, low: ArrayLike, high: ArrayLike, of_grid: ArrayLike) -> slice:
        rows = slice(len(self.low), len(self.low) + len(family.at))
        if len(family.at):
            self.families.append((family, rows))
        self.low, self.high, self.of_grid = (
            np.concatenate([old, np.broadcast_to(new, len(family.at))])
            for old, new in ((self.low, low), (self.high, high), (self.of_grid, of_grid))
        )
        return rows

    def evaluate(self, x: Array) -> tuple[Array, Sequence[Derivatives]]:
        parts = [family.evaluate(x) for family, _ in self.families]
        return np.concatenate([part.value for part in parts] or [np.zeros(0)]), parts

    def blocks(self) -> list[Array]:
        return [family.at for family, _ in self.families]

    def stamp(
        self, parts: Sequence[Derivatives], weight: Array, net: Array, shift: Array, gradient: Array, change: Array
    ) -> list[Array]:
        """(G10), from what `Bounds.condense` gave. Returns the Hessian's entries, by block."""
        entries = []
        for (family, rows), part in zip(self.families, parts, strict=True):
            for total, factor in ((gradient, net), (change, shift)):
                total += summed(family.at, factor[rows, None] * part.gradient, len(total))
            hessians = outer(weight[rows, None] * part.gradient, part.gradient) + net[rows, None, None] * part.hessian
            entries.append(hessians.ravel())
        return entries

    def changes(self, parts: Sequence[Derivatives], dx: Array) -> Array:
        """Of the rows, along a step."""
        pairs = zip(self.families, parts, strict=True)
        changes = [(part.gradient * dx[family.at]).sum(axis=1) for (family, _), part in pairs]
        return np.concatenate(changes or [np.zeros(0)])


class Bounds:
    """The finite limits in force in one stage. Bound number 2 k is the lower one of row k, and 2 k + 1 its upper."""

    def __init__(self, limits: Limits, values: Array, mu: float, treatment: int) -> None:
        self._limits, self._treatment = limits, treatment
        self.number = self._row = np.zeros(0, dtype=np.intp)
        self._sign = self._elastic = self._g = self.s = self.y = self._t = np.zeros(0)
        self._ds = self._dy = self._dt = np.zeros(0)
        self.start_new(values, mu)

    def start_new(self, values: Array, mu: float) -> None:
        """Centre the limits that have no bound yet."""
        limits = self._limits
        wanted = np.isfinite(np.column_stack([limits.low, limits.high]))
        wanted[limits.of_grid] &= self._treatment != LIFTED
        wanted.ravel()[self.number] = False
        number = np.flatnonzero(wanted)
        row, sign = number // 2, np.where(number % 2, 1.0, -1.0)
        g, width = self._excess(values, row, sign), (limits.high - limits.low)[row]
        s = np.maximum(np.abs(g), np.where(width > NO_RANGE, FIRST_SLACK * np.minimum(width, 1.0), NO_RANGE_SLACK))
        # An elastic bound starts where all of (G8) holds.
        elastic, half = limits.of_grid[row] & (self._treatment == ELASTIC), mu / EXCESS_PRICE
        root = np.sqrt(g * g / 4 + half * half) + np.abs(g) / 2
        small, large = half + half * half / root, half + root
        s, t = np.where(elastic, np.where(g < 0, large, small), s), elastic * np.where(g < 0, small, large)
        self.number, self._row = np.append(self.number, number), np.append(self._row, row)
        self._sign, self._elastic = np.append(self._sign, sign), np.append(self._elastic, elastic)
        self._g, self._t = np.append(self._g, g), np.append(self._t, t)
        self.s, self.y = np.append(self.s, s), np.append(self.y, mu / s)
        self._ds, self._dy, self._dt = (np.append(step, 0 * g) for step in (self._ds, self._dy, self._dt))

    @property
    def pairs(self) -> float:
        return len(self.s) + float(self._elastic.sum())

    def multipliers(self) -> Array:
        """By the bounds' numbers, with 0 where there is none."""
        return summed(self.number, self.y, 2 * len(self._limits.low))

    def warm_start_bounds(self, multipliers: Array, mu: float) -> None:
        """A bound that was pressed in the last answer starts pressed, and as close as that allows."""
        before = multipliers.ravel()[self.number]
        pressed = before > self.y
        self.y = np.where(pressed, before, self.y)
        self.s = np.where(pressed, np.maximum(-self._g, mu / self.y), self.s)

    def advance(self, move: Move) -> None:
        self.s = self.s + move.primal * self._ds
        self._t = self._t + move.primal * self._dt
        y = self.y + move.dual * self._dy
        stays_positive = move.dual > BOLD_DUAL_STEP or self._treatment == ELASTIC
        self.y = y if stays_positive else np.maximum(y, KEPT_MULTIPLIER * self.y)

    def widen_slacks(self, taken: float) -> None:
        """After a step that was cut to the share `taken`, widen each slack that the whole step would have overrun.

        This follows the starting rule of Gertz, Nocedal and Sartenaer (2004). The limits themselves stay as they are.
        """
        self.s = np.maximum(self.s, -(self.s + (1 - taken) * self._ds))

    def condense(self, values: Array, mu: float) -> tuple[Array, Array, Array]:
        """For each row: its weight in the Hessian, its net multiplier, and the shift that a step makes to that."""
        self._g = self._excess(values, self._row, self._sign)
        weight, shift = self._weight_and_shift(mu)
        by_row = partial(summed, self._row, size=len(values))
        return by_row(weight), by_row(self._sign * self.y), by_row(self._sign * shift)

    def residuals(self) -> tuple[float, float, float]:
        """The primal residual, the gap and the infeasibility, as in `Residuals`."""
        primal = np.abs(self._g + self.s - self._t) / (1 + self.s)
        pressure = (self._g if self._treatment == ELASTIC else self.y)[self._limits.of_grid[self._row]]
        gap = self.s @ self.y + self._t @ (EXCESS_PRICE - self.y)
        return float(primal.max(initial=0.0)), float(gap), float(pressure.max(initial=0.0))

    def step(self, changes: Array, mu: float) -> StepLimits:
        """(G9): the bounds' own steps, from those of the rows."""
        s, y, t, dg = self.s, self.y, self._t, self._sign * changes[self._row]
        weight, shift = self._weight_and_shift(mu)
        w, dy = np.where(self._elastic, EXCESS_PRICE - y, 1.0), shift + weight * dg
        dt = self._elastic * ((mu + t * dy) / w - t)
        ds = np.where(self._elastic, (mu - s * dy) / y - s, -(self._g + s) - dg)
        self._ds, self._dy, self._dt = ds, dy, dt
        return StepLimits(
            float(np.maximum(-ds / s, -dt / np.where(self._elastic, t, 1.0)).max(initial=0.0)),
            float(np.maximum(-dy / y, self._elastic * dy / w).max(initial=0.0)),
            float(ds @ y + dt @ w),
            float((s - t) @ dy),
            float((ds - dt) @ dy),
        )

    def _excess(self, values: Array, row: Array, sign: Array) -> Array:
        return np.asarray(sign * (values[row] - np.where(sign > 0, self._limits.high[row], self._limits.low[row])))

    def _weight_and_shift(self, mu: float) -> tuple[Array, Array]:
        w = np.where(self._elastic, EXCESS_PRICE - self.y, 1.0)
        weight = 1 / (self.s / self.y + self._t / w)
        return weight, weight * (self._g + mu / self.y - self._elastic * mu / w)
