"""Shrinks a plan's Newton system along the feeder, for all periods at once, before it is factorised.

A bus with no coupling and at most two neighbours is eliminated with its line, just as if it were an area of its own.
That is (G3) and (G4), with its own slots as a and its border as s. It takes away laterals from their ends, and shortens
the chains between coupled buses. Buses that do not touch are eliminated in one batch, so the rounds are few. What is
left is the coupled buses, the junctions between them, and the ports. Matrices are kept in blocks of one slot by one.
"""

from collections.abc import Iterator, Sequence, Set
from itertools import count
from typing import NamedTuple

import numpy as np

from agent.algorithms.newton.general.period import Period
from agent.algorithms.newton.general.terms import SLOT, Array

MOST_NEIGHBOURS = 2  # with more, an elimination would join them all to each other
BATCH = 512  # buses times periods in one step, whose arrays then stay in the cache
_ROW = np.dtype((np.void, 8 * SLOT))  # of a block, as one item, which numpy moves several times as fast

Elimination = tuple[list[int], list[int]]  # a bus's own slots, and those that it touches


class _Front(NamedTuple):
    """Buses of one shape that are eliminated at once."""

    own: Array
    border: Array
    blocks: Array  # of the own slots' rows: in the own columns, then the border's, then one for the right-hand side
    updated: Array  # the border's own blocks
    idle: Array  # what is fixed in some period, such as a solar unit's power at night; it gets the equation dx = 0
    follows: Array  # H_aa^-1 [H_as, F_a + m_a]


class Reduction:
    def __init__(self, periods: Sequence[Period], coupled: Set[str]) -> None:
        """The `coupled` units stay. `rows`, `columns` and `inner` describe what is left, period after period."""
        first = periods[0]
        self._size = size = first.network.slots.size
        unknown = np.zeros((len(periods), size), dtype=bool)
        for own, period in zip(unknown, periods, strict=True):
            own[period.inner] = True
        self._block: dict[tuple[int, int], int] = {}  # by the slots of its rows and columns
        self._targets: list[Array] = []  # for each period, where its entries go
        for number, period in enumerate(periods):
            alike = number > 0 and period.pattern is periods[number - 1].pattern
            self._targets.append(self._targets[-1] if alike else self._place(period))
        self._stamped = len(self._block) + 1  # the blocks after these are filled by eliminations

        # Choose the order of elimination.
        touching: list[set[int]] = [set() for _ in range(size // SLOT)]
        for row, column in self._block:
            touching[row].add(column)
        fixed, kept = self._by_slot(~unknown.ravel()), np.ones(size // SLOT, dtype=bool)
        rounds = _rounds(_groups(first, coupled), touching)
        self._fronts = [self._front(batch, fixed) for chosen in rounds for batch in _batches(chosen, len(periods))]
        for front in self._fronts:
            kept[front.own] = False

        # Spread the blocks that are left into single entries.
        slots = np.array(list(self._block), dtype=np.intp).reshape(-1, 2)
        self._left = np.flatnonzero(kept[slots].all(axis=1))
        starts, within = size * np.arange(len(periods))[:, None, None, None], np.arange(SLOT)
        rows, columns = (starts + SLOT * slots[self._left, k, None, None] for k in (0, 1))
        self.rows, self.columns = (at.ravel() for at in np.broadcast_arrays(rows + within[:, None], columns + within))
        self.inner = np.flatnonzero(unknown & np.repeat(kept, SLOT))
        self._blocks = np.zeros((len(self._block) + 1, len(periods), SLOT, SLOT))

    def eliminate(self, periods: Sequence[Period], gradient: Array, change: Array) -> Array:
        """Returns the entries that are left, and adds to `change` at their unknowns."""
        blocks = self._blocks
        blocks[self._stamped :] = 0.0
        for number, (period, target) in enumerate(zip(periods, self._targets, strict=True)):
            summed = np.bincount(target, period.hessian, self._stamped * SLOT * SLOT)
            blocks[: self._stamped, number] = summed.reshape(-1, SLOT, SLOT)
        blocks[0] = 0.0
        before = self._by_slot(gradient + change)  # F + m
        slopes = before.copy()
        for front in self._fronts:
            self._eliminate_front(front, slopes)
        change[: slopes.size] += (slopes - before).swapaxes(0, 1).ravel()
        return blocks[self._left + 1].swapaxes(0, 1).ravel()

    def _eliminate_front(self, front: _Front, slopes: Array) -> None:
        blocks, (buses, m) = self._blocks, front.border.shape
        periods, n = len(self._targets), SLOT * front.own.shape[1]

        # The rows [H_aa, H_as, F_a + m_a], by bus and period. The last column has a block to itself.
        gathered = blocks[front.blocks].view(_ROW)[..., 0].transpose(0, 3, 1, 4, 2)
        rows = np.ascontiguousarray(gathered).view(float).reshape(buses, periods, n, -1)
        rows[..., -SLOT] = np.where(front.idle, 0.0, _joined(slopes[front.own]))
        if front.idle.any():
            rows[:, :, range(n), range(n)] += front.idle
        H_aa, H_as, sides = rows[..., :n], rows[..., n:-SLOT], rows[..., n : 1 - SLOT]

        try:  # (G3)
            np.matmul(np.linalg.inv(H_aa), sides, out=front.follows)
        except np.linalg.LinAlgError:  # as in `NewtonSystem`
            front.follows[:] = np.nan

        # (G4), cut into blocks again.
        schur = (H_as.swapaxes(2, 3) @ front.follows).reshape(buses, periods, m, SLOT, SLOT * m + 1)
        blocks[front.updated] -= schur[..., :-1].reshape(buses, periods, m, SLOT, m, SLOT).transpose(0, 2, 4, 1, 3, 5)
        slopes[front.border] -= schur[..., -1].swapaxes(1, 2)

    def fill_steps(self, dx: Array) -> None:
        """(G3), given the steps of what was left."""
        steps = self._by_slot(dx)
        for own, border, _, _, _, follows in reversed(self._fronts):
            found = (follows[..., :-1] @ _joined(steps[border])[..., None])[..., 0] + follows[..., -1]
            steps[own] = -found.reshape(len(own), -1, own.shape[1], SLOT).swapaxes(1, 2)

    def _by_slot(self, vector: Array) -> Array:
        """A view of it, by slot and then by period."""
        return vector[: len(self._targets) * self._size].reshape(len(self._targets), -1, SLOT).swapaxes(0, 1)

    def _place(self, period: Period) -> Array:
        """Block 0 takes the entries of what is fixed."""
        free, slots = np.zeros(self._size, dtype=bool), self._size // SLOT
        free[period.inner] = free[period.above] = True
        used = free[period.pattern.rows] & free[period.pattern.columns]
        rows, columns = period.pattern.rows[used], period.pattern.columns[used]
        pairs, which = np.unique(rows // SLOT * slots + columns // SLOT, return_inverse=True)
        numbers = np.array([self._number(*divmod(pair, slots)) for pair in pairs.tolist()], dtype=np.intp)
        target = np.zeros(len(used), dtype=np.intp)
        target[used] = (numbers[which] * SLOT + rows % SLOT) * SLOT + columns % SLOT
        return target

    def _number(self, row: int, column: int) -> int:
        return self._block.setdefault((row, column), len(self._block)) + 1

    def _front(self, batch: Sequence[Elimination], fixed: Array) -> _Front:
        own, border = (np.array(slots, dtype=np.intp) for slots in zip(*batch, strict=True))
        blocks = [[[*(self._number(a, b) for b in ours + theirs), 0] for a in ours] for ours, theirs in batch]
        updated = np.array([self._number(a, b) for _, theirs in batch for a in theirs for b in theirs], dtype=np.intp)
        idle, m = _joined(fixed[own]), border.shape[1]
        follows = np.zeros((*idle.shape, SLOT * m + 1))
        return _Front(own, border, np.array(blocks), updated.reshape(len(batch), m, m), idle, follows)


def _joined(parts: Array) -> Array:
    """From (bus, slot, period, part) to (bus, period, unknown)."""
    return parts.swapaxes(1, 2).reshape(len(parts), parts.shape[2], SLOT * parts.shape[1])


def _batches(chosen: list[Elimination], periods: int) -> Iterator[list[Elimination]]:
    """Of one shape, and with no slot of their borders in common, so that their updates cannot collide."""
    batches: dict[tuple[int, int, int], tuple[set[int], list[Elimination]]] = {}
    for own, border in chosen:
        for turn in count():
            touched, members = batches.setdefault((len(own), len(border), turn), (set(), []))
            if touched.isdisjoint(border):
                break
        touched.update(border)
        members.append((own, border))
    most = max(BATCH // periods, 1)
    for _, members in batches.values():
        yield from (members[start : start + most] for start in range(0, len(members), most))


def _groups(period: Period, coupled: Set[str]) -> list[list[int]]:
    """The slots of each bus that may be eliminated, with those of its line and generators, counted from 0."""
    network = period.network
    buses = network.wiring.fed_buses()
    for unit, slot in zip(network.area.generators, network.generators.slots.tolist(), strict=True):
        if unit.source or unit.id in coupled:
            buses.pop(unit.bus, None)
        elif unit.bus in buses:
            buses[unit.bus].append(slot)
    at_ports = {place for shared in period.below for place in shared.tolist()}
    return [[slot // SLOT for slot in slots] for slots in buses.values() if at_ports.isdisjoint(slots)]


def _rounds(groups: list[list[int]], touching: list[set[int]]) -> Iterator[list[Elimination]]:
    """Each round's groups, with the slots that they touch. `touching` follows the eliminations."""
    leader = list(range(len(touching)))  # a slot in no group is its own
    for group in groups:
        for slot in group:
            leader[slot] = group[0]
    while True:
        chosen, waiting, disturbed = [], [], set[int]()
        for group in groups:
            border = set().union(*(touching[slot] for slot in group)).difference(group)
            neighbours = {leader[slot] for slot in border}
            if group[0] in disturbed or len(neighbours) > MOST_NEIGHBOURS:
                waiting.append(group)
                continue
            chosen.append((group, sorted(border)))
            disturbed |= neighbours
            for slot in border:
                touching[slot] = touching[slot].difference(group) | border
        if not chosen:
            return
        yield chosen
        groups = waiting
