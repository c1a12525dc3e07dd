"""The unknowns of an area, and families of like terms in its Lagrangian, each evaluated for all its members at once.

The unknowns lie in one real vector, in slots of four: a complex quantity (such as a node's voltage), then the complex
multiplier of the equation that goes with it (that node's balance). Slot 0 is ground, and stays zero.
"""

from collections.abc import Sequence
from math import isqrt
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

SLOT, MULTIPLIER = 4, 2  # a slot's size, and the place of its multiplier
GROUND = 0
PARTS = np.array([1, 1j])


class Slots:
    """Hands out the slots of the vector."""

    size = SLOT

    def take(self, count: int) -> Array:
        self.size += SLOT * count
        return np.arange(self.size - SLOT * count, self.size, SLOT)


def places(slots: ArrayLike) -> Array:
    """The places of the real and imaginary parts, with the last axis twice as long."""
    slots = np.asarray(slots, dtype=np.intp)
    return np.asarray(slots[..., None] + (0, 1)).reshape(*slots.shape[:-1], 2 * slots.shape[-1])


def is_primal(at: Array) -> Array:
    return np.asarray(at % SLOT < MULTIPLIER)


def spread(coefficients: ArrayLike) -> Array:
    """The coefficients of complex unknowns as those of their two parts."""
    coefficients = np.asarray(coefficients, dtype=complex)
    return np.asarray(coefficients[..., None] * PARTS).reshape(*coefficients.shape[:-1], 2 * coefficients.shape[-1])


def phasors(x: Array, slots: ArrayLike) -> Array:
    return np.asarray(x.view(complex)[np.asarray(slots, dtype=np.intp) // 2])


def summed(at: Array, values: Array, size: int) -> Array:
    """The sum of the values at each of `size` places."""
    return np.bincount(at.ravel(), values.ravel(), size).astype(float, copy=False)  # integers, if there are none


def outer(a: Array, b: Array) -> Array:
    return np.asarray(a[:, :, None] * b[:, None, :])


def square(re: Sequence[float], im: Sequence[float]) -> Array:
    return np.asarray((np.array(re) + 1j * np.array(im)).reshape(isqrt(len(re)), -1))


class Entries(NamedTuple):
    """Of a sparse matrix."""

    rows: Array
    columns: Array
    values: Array

    def times(self, x: Array) -> Array:
        return summed(self.rows, self.values * x[self.columns], len(x))


class Pattern:
    """Where a Hessian has entries: the constant ones, and then a dense matrix for each row of each block of places."""

    def __init__(self, constant: Sequence[Entries], blocks: Sequence[Array]) -> None:
        self.constant, self._blocks = constant, blocks
        rows = [np.repeat(at, at.shape[1]) for at in blocks]
        columns = [np.tile(at, at.shape[1]).ravel() for at in blocks]
        self.rows = np.concatenate([entries.rows for entries in constant] + rows)
        self.columns = np.concatenate([entries.columns for entries in constant] + columns)
        self._curved = np.flatnonzero(is_primal(self.rows) & is_primal(self.columns))
        self._curved_at = self.rows[self._curved], self.columns[self._curved]

    def fits(self, blocks: Sequence[Array]) -> bool:
        return len(blocks) == len(self._blocks) and all(map(np.array_equal, blocks, self._blocks))

    def curvature(self, hessian: Array, dx: Array) -> float:
        """dx' H dx, over the unknowns that are no multipliers."""
        rows, columns = self._curved_at
        return float((hessian[self._curved] * dx[rows]) @ dx[columns])


class Quadratic:
    """A part of the Lagrangian whose Hessian is constant. What is added to a copy leaves the original alone."""

    def __init__(self) -> None:
        self._parts: tuple[Entries, ...] = (Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)),)

    def add_real(self, left: ArrayLike, right: ArrayLike, values: ArrayLike) -> None:
        """The products values * x[left] * x[right]."""
        rows, columns, entries = (part.ravel() for part in np.broadcast_arrays(left, right, values))
        kept = entries != 0
        rows, columns, entries = rows[kept].astype(np.intp), columns[kept].astype(np.intp), entries[kept]
        self._parts += (Entries(rows, columns, entries), Entries(columns, rows, entries))

    def add(self, left: ArrayLike, right: ArrayLike, matrices: ArrayLike) -> None:
        """Re(conj(left) . matrix right) for each row of slots."""
        values = (spread(matrices)[:, :, None, :] * PARTS.conj()[:, None]).real
        left, right = places(left), places(right)
        self.add_real(left[:, :, None], right[:, None, :], values.reshape(len(left), left.shape[1], right.shape[1]))

    def hessian(self) -> Entries:
        return Entries(*map(np.concatenate, zip(*self._parts, strict=True)))


class Terms(Protocol):
    at: Array  # for each member, the places of the unknowns that it depends on

    def derivatives(self, x: Array, load_share: float) -> tuple[Array, Array]:
        """Each member's gradient and Hessian in those."""


class Powers:
    """Re(conj(price) u conj(w)): a power in a balance, where the voltage u and the current w are linear forms."""

    def __init__(self, prices: Array, slots: Array, u: ArrayLike, w: ArrayLike) -> None:
        self.at = places(np.column_stack([prices, slots]))
        voltage, current = (spread(np.broadcast_to(form, slots.shape)) for form in (u, w))
        mixed = outer(voltage, current.conj())
        second = (mixed + mixed.transpose(0, 2, 1)).reshape(len(mixed), mixed.shape[1] ** 2)
        self._second = np.stack([second.real, second.imag], axis=1)  # of the real power, and of the reactive

    def derivatives(self, x: Array, load_share: float) -> tuple[Array, Array]:
        own = x[self.at]
        (count, size), price, parts = own.shape, own[:, None, :2], own[:, 2:, None]
        slopes = (self._second.reshape(count, 2 * (size - 2), size - 2) @ parts).reshape(count, 2, size - 2)
        hessian = np.zeros((count, size, size))
        hessian[:, 2:, 2:] = (price @ self._second).reshape(count, size - 2, size - 2)
        hessian[:, :2, 2:], hessian[:, 2:, :2] = slopes, slopes.swapaxes(1, 2)
        return np.column_stack([(slopes @ parts)[:, :, 0] / 2, (price @ slopes)[:, 0]]), hessian


class LoadChanges:
    """Re(conj(price) (a (|V| - 1) + b (|V|^2 - 1))): what balanced loads draw beyond their power at 1 p.u."""

    def __init__(self, voltages: Array, current: Array, impedance: Array) -> None:
        self.at = places(np.column_stack([voltages + MULTIPLIER, voltages]))
        self._current, self._impedance = current, impedance

    def derivatives(self, x: Array, load_share: float) -> tuple[Array, Array]:
        own, a, b = x[self.at], load_share * self._current, load_share * self._impedance
        price, v = own[:, 0] - 1j * own[:, 1], own[:, 2:]
        vm = np.maximum(np.hypot(*v.T), 1e-6)
        power, rate = a * (vm - 1) + b * (vm**2 - 1), a / vm + 2 * b
        slope = rate[:, None] * v
        hessian = np.zeros((len(own), 4, 4))
        hessian[:, 2:, 2:] = (price * rate).real[:, None, None] * np.eye(2)
        hessian[:, 2:, 2:] -= ((price * a).real / vm**3)[:, None, None] * outer(v, v)
        hessian[:, 0, 2:] = hessian[:, 2:, 0] = slope.real
        hessian[:, 1, 2:] = hessian[:, 2:, 1] = slope.imag
        return np.column_stack([power.real, power.imag, (price[:, None] * slope).real]), hessian
