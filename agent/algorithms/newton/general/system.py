"""An area's Newton system. It eliminates the unknowns that only this area touches, and what is left is its bid."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from agent.algorithms.newton.general.terms import SLOT, Array
from agent.runtime.method import Rejected

MOST_DENSE = 200  # unknowns; beyond this a sparse factorisation is faster
MOST_WITHOUT_SCIPY = 2000  # a dense matrix of 32 MB
NO_PIVOT = 2.0**-100  # a row that is scaled by this is a pivot only when no other is left; it loses no digit


class Bid(NamedTuple):
    """A subtree's part of the Lagrangian, as a quadratic in the steps of the unknowns that it shares: (G4)."""

    hessian: Array
    change: Array  # that the subtree's own step makes to the gradient
    gradient: Array  # as it stands

    def to_message(self) -> list[float]:
        """As a message: 102 numbers for three conductors, so one datagram."""
        upper = self.hessian[np.triu_indices(len(self.change))]
        return list(np.concatenate([upper, self.change, self.gradient]).tolist())

    @classmethod
    def from_message(cls, values: Array, side: int) -> "Bid":
        hessian, upper = np.zeros((side, side)), np.triu_indices(side)
        hessian[upper] = hessian[upper[::-1]] = values[: -2 * side]
        return cls(hessian, values[-2 * side : -side], values[-side:])


class NewtonSystem:
    def __init__(
        self, rows: Array, columns: Array, inner: Array, shared: Array, size: int, name: str, last: Array
    ) -> None:
        """`rows` and `columns` are those of the Hessian's entries. Unknowns in neither list are fixed.

        Without the inner unknowns that are `last`, the system falls apart into regular blocks.
        """
        n, m = len(inner), len(shared)
        self._sparse = n > MOST_DENSE and find_spec("scipy") is not None
        if n > MOST_WITHOUT_SCIPY and not self._sparse:
            raise Rejected(f"the area of bus {name} is so large that it needs scipy. Add it to that Pi's 'packages'")
        if self._sparse:
            is_last = np.isin(inner, last)
            inner = np.concatenate([_fill_reducing(inner[~is_last], rows, columns), inner[is_last]])
            self._row_scale = np.where(np.sort(is_last), NO_PIVOT, 1.0) if is_last.any() else None
        self.inner, self.shared = inner, shared
        number = np.full(size, n + m)
        number[inner], number[shared] = np.arange(n), np.arange(n, n + m)
        i, j = number[rows], number[columns]
        own = (i < n) & (j < n)
        within = j[own] * n + i[own]
        if self._sparse:
            keys, within = np.unique(within, return_inverse=True)
            self._pattern = (keys % n).astype(np.int32), np.searchsorted(keys, np.arange(n + 1) * n).astype(np.int32)
        self._own_size = len(keys) if self._sparse else n * n
        # One buffer holds the inner matrix, then the shared unknowns' columns, then a place for all else.
        self._end = self._own_size + (n + m) * m
        in_border = (i < n + m) & (n <= j) & (j < n + m)
        self._target = np.where(in_border, self._own_size + i * m + j - n, self._end)
        self._target[own] = within
        self._follows = np.zeros((n, m + 1))  # (G3): the inner steps, for each shared one and then for none

    def eliminate(self, values: Array, gradient: Array, change: Array) -> Bid:
        n, m = len(self.inner), len(self.shared)
        buffer = np.bincount(self._target, values, self._end + 1)
        border = buffer[self._own_size : self._end].reshape(n + m, m)  # H_as above H_ss
        sides = -np.column_stack([border[:n], (gradient + change)[self.inner]])
        try:
            if not np.isfinite(buffer[: self._end].sum() + sides.sum()):
                raise RuntimeError
            self._follows = self._solver(buffer[: self._own_size])(sides)
        except (RuntimeError, np.linalg.LinAlgError):  # singular; the source sees the result and tries something else
            self._follows = np.full_like(sides, np.nan)
        schur = border[:n].T @ self._follows  # (G4)
        hessian = border[n:] + schur[:, :m]
        return Bid((hessian + hessian.T) / 2, change[self.shared] + schur[:, m], gradient[self.shared])

    def fill_steps(self, shared: Array, dx: Array) -> None:
        dx[self.shared], dx[self.inner] = shared, self._follows @ np.append(shared, 1.0)

    def _solver(self, entries: Array) -> Callable[[Array], Array]:
        n = len(self.inner)
        if not self._sparse:
            return lambda sides: np.asarray(np.linalg.solve(entries.reshape(n, n).T, sides))
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        # The unknowns are in their order already, and the blocks are too small for panels to pay.
        scale = self._row_scale
        matrix = csc_array((entries if scale is None else entries * scale[self._pattern[0]], *self._pattern), (n, n))
        factors = splu(matrix, permc_spec="NATURAL", panel_size=1, relax=1)
        return lambda sides: np.asarray(factors.solve(sides if scale is None else sides * scale[:, None]))


def _fill_reducing(inner: Array, rows: Array, columns: Array) -> Array:
    """The unknowns in an order that keeps the factors sparse whatever the pivots, with each slot's together."""
    from scipy.sparse import csc_array, identity
    from scipy.sparse.linalg import splu

    slots = inner // SLOT
    used = np.zeros(max(rows.max(), inner.max()) // SLOT + 1, dtype=bool)
    used[slots] = True
    rows, columns = rows // SLOT, columns // SLOT
    kept = used[rows] & used[columns]
    graph = csc_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=(len(used),) * 2)
    order = splu(csc_array(graph + len(rows) * identity(len(used))), permc_spec="MMD_ATA").perm_c
    return np.asarray(inner[np.argsort(order[slots], kind="stable")])
