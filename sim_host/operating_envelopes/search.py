"""The host's check of an envelope: a search, by AC power flows, for the combination that comes closest to each limit.

A combination has a position for each customer, from 0 at its import limit to 1 at its export limit. The signs of a
quantity's slopes give its worst corner. Slopes change with the operating point, so they are taken again there.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sim_host.operating_envelopes.margins import GridLimit, Margins
from sim_host.powerflow.network import Array
from sim_host.powerflow.responses import Responses

BROKEN = 3e-5  # an excess that calls for another round; the AC check allows 1e-4
NEAR = 0.01  # an excess of minus this is close enough to its limit to be looked at again
MOST_LISTED = 10  # customers, up to whom every corner is tried
RANDOM_POINTS = 32  # corners, and as many inside
DIRECTIONS = 12  # in which a complex quantity's worst corner is sought
MOST_FIRST, MOST_CLIMBS, MOST_PER_CLIMB, MOST_PASSES = 192, 48, 12, 3
COVERED = 0.7  # a corner that shows this share of a limit's worst excess stands in for its worst corner
PROBE = 1e-5  # of a customer's range, for a slope

Position = tuple[float, ...]


class Breach(NamedTuple):
    position: Position
    limit: GridLimit | None  # None if there is no power flow
    excess: float


class Search:
    def __init__(self, responses: Responses, margins: Margins, export_kw: Array, import_kw: Array) -> None:
        self._responses, self._margins = responses, margins
        self._low, self._width = -import_kw, export_kw + import_kw
        self._tried: dict[Position, int] = {}  # with its column
        self._flows: list[Array] = []
        self._excesses = np.zeros((len(margins.limits), 0))
        self._collapsed: list[Position] = []

    @property
    def flows(self) -> int:
        return len(self._tried)

    def run(self, known: Sequence[Position], most: int) -> list[Breach]:
        """The worst combinations, at most so many, that break a limit. The `known` ones have passed the AC check."""
        count, moving = len(self._width), np.flatnonzero(self._width > 0)
        middle, dice = (0.5,) * count, np.random.default_rng(0)
        self._try([middle, *known])
        if len(moving) <= MOST_LISTED:
            corners = np.ones((2 ** len(moving), count))
            corners[:, moving] = list(product((0.0, 1.0), repeat=len(moving)))
            self._try(corners.tolist())
        elif middle not in self._collapsed:
            self._try(self._by_slopes_at_the_middle(middle))
        self._try(dice.integers(0, 2, (RANDOM_POINTS, count)).astype(float).tolist())
        self._try(dice.random((RANDOM_POINTS, count)).round(2).tolist())

        climbed: set[Position] = set()
        for _ in range(MOST_PASSES):
            starts = [start for start in self._worst_of_each(-NEAR) if start not in climbed][:MOST_CLIMBS]
            climbed.update(starts)
            self._try(position for start in starts for position in self._by_slopes_at(start))
        return self._chosen(known, most)

    def worst(self) -> list[Breach]:
        """For each kind of limit, the one that comes closest or is furthest beyond."""
        found: dict[tuple[str, str], Breach] = {}
        positions, worst = list(self._tried), self._excesses.max(axis=1, initial=-np.inf)
        for row in np.argsort(-worst).tolist():
            if ((limit := self._margins.limits[row]).kind, limit.limit) not in found:
                position = positions[int(self._excesses[row].argmax())]
                found[limit.kind, limit.limit] = Breach(position, limit, float(worst[row]))
        return [*(Breach(position, None, np.inf) for position in self._collapsed[:1]), *found.values()]

    def closeness(self, position: Position) -> float:
        """The worst excess there."""
        return float(self._excesses[:, self._tried[position]].max(initial=-np.inf))

    def _kw(self, positions: Sequence[Position]) -> Array:
        return np.asarray(self._low[:, None] + self._width[:, None] * np.array(positions).T)

    def _try(self, positions: Iterable[Sequence[float]]) -> None:
        if not (new := [each for each in dict.fromkeys(map(tuple, positions)) if each not in self._tried]):
            return
        x = self._responses.flows(kw := self._kw(new))
        self._collapsed += [position for position, first in zip(new, x[0], strict=True) if np.isnan(first)]
        with np.errstate(all="ignore"):
            excesses = self._margins.excesses(self._margins.quantities(x, kw))
        self._tried |= {position: self.flows + number for number, position in enumerate(new)}
        self._flows += list(x.T)
        self._excesses = np.hstack([self._excesses, np.nan_to_num(excesses, nan=-np.inf)])

    def _slopes(self, position: Position) -> tuple[Array, Array]:
        """The quantities there, and how each would change over each customer's whole range."""
        x, kw = self._flows[self._tried[position]][:, None], self._kw([position])
        probes = PROBE * self._width
        moved = x + self._responses.slopes(x[:, 0], kw[:, 0]) * probes
        here = self._margins.quantities(x, kw)
        return here[:, 0], (self._margins.quantities(moved, kw + np.diag(probes)) - here) / PROBE

    def _by_slopes_at_the_middle(self, middle: Position) -> list[Position]:
        """A complex quantity is largest in one of several directions, and each has its own signs."""
        here, slopes = self._slopes(middle)
        turns, is_round = np.exp(2j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS), self._margins.is_round
        guesses = []
        for turn in turns if is_round.any() else turns[:1]:
            rows = np.flatnonzero(is_round | (turn == 1))
            turned = (turn * slopes[rows]).real
            worst = (turn * here[rows]).real + abs(turned).sum(axis=1) / 2 - self._margins.most[rows]
            guesses += [(worst[k], turned[k] >= 0) for k in np.argsort(-worst)[: 4 * MOST_FIRST]]
        guesses.sort(key=lambda guess: -guess[0])
        return list(dict.fromkeys(tuple(signs.astype(float).tolist()) for _, signs in guesses))[:MOST_FIRST]

    def _by_slopes_at(self, position: Position) -> list[Position]:
        """For each limit that is near there. A slope that points inwards may also mean a peak on the way."""
        here, slopes = self._slopes(position)
        excesses = self._excesses[:, self._tried[position]]
        rows = np.flatnonzero(excesses > -NEAR)
        rows = rows[np.argsort(-excesses[rows])]
        outwards = np.where(self._margins.is_round[rows], np.conj(here[rows]), 1.0)
        ends = ((outwards[:, None] * slopes[rows]).real >= 0).astype(float)
        ends = np.where(self._width > 0, ends, position)
        others = [end for end in dict.fromkeys(map(tuple, ends.tolist())) if end != position][:MOST_PER_CLIMB]
        return [*others, *(tuple(((np.array(end) + position) / 2).tolist()) for end in others)]

    def _worst_of_each(self, least: float) -> list[Position]:
        """The worst position of each limit whose excess is above `least`, the worst first."""
        positions, worst = list(self._tried), self._excesses.max(axis=1, initial=-np.inf)
        rows = [row for row in np.argsort(-worst).tolist() if worst[row] > least]
        return list(dict.fromkeys(positions[column] for column in self._excesses[rows].argmax(axis=1).tolist()))

    def _chosen(self, known: Sequence[Position], most: int) -> list[Breach]:
        """Neighbouring buses have much the same worst corner, so one is taken for them all."""
        positions, excesses = list(self._tried), self._excesses.copy()
        excesses[:, [self._tried[position] for position in known]] = -np.inf
        worst, found = excesses.max(axis=1, initial=-np.inf), []
        shown = np.full(len(worst), -np.inf)
        for row in np.argsort(-worst).tolist():
            if worst[row] > BROKEN and shown[row] < COVERED * worst[row]:
                column = int(excesses[row].argmax())
                found.append(Breach(positions[column], self._margins.limits[row], float(worst[row])))
                shown = np.maximum(shown, excesses[:, column])
        collapsed = [Breach(position, None, np.inf) for position in self._collapsed if position not in known]
        return [*collapsed[:2], *found][:most]
