"""What hangs between two nodes of a three-phase bus: loads that depend on the voltage, and the legs of generators.

A leg draws the current y(m) U, where U is the voltage across it and m = |U|^2. A load's law is made of smooth pieces.
Where two meet in a corner, that is rounded. Where they meet in a jump, the leg stays on one side for a whole step.

A generator's leg has y = share conj(S) / m. With k and l for the two parts of U or S, e = (1, j) and m_k = 2 U_k, the
current I = y U has the derivatives

    (G11)  dI/dU_k = y e_k + y' U m_k                     dI/dS_k = share U conj(e_k) / m
    (G12)  d2I/dU_k dU_l = y' (e_k m_l + e_l m_k) + y'' U m_k m_l + 2 y' U [k = l]
    (G13)  d2I/dS_k dU_l = -(dI/dS_k) U conj(e_l) / m
"""

from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from agent.algorithms.newton.general.terms import GROUND, MULTIPLIER, PARTS, Array, outer, phasors, places
from agent.grid.phases import Term

ROUNDING = 0.002  # p.u. to each side of a corner, so that Newton's method cannot cycle around it
JUMP = 1e-3  # of the rated power; a smaller step between two pieces counts as a corner
CLEARANCE = 4e-5  # in m; a leg that is held at a jump stays this far from it, so that rounding cannot tip it over
SETTLED_STEP = 0.3  # after a shorter step the voltages say too little to cross a jump
MOST_CROSSINGS = 4  # a leg that keeps crossing has its optimum at the jump, and is held there

# From (V_a, V_b, lam_a, lam_b, S) to (U, lam, S), each as two parts.
_ACROSS = np.kron([[1, -1, 0, 0, 0], [0, 0, 1, -1, 0], [0, 0, 0, 0, 1]], np.eye(2))


class NodalLeg(NamedTuple):
    a: int  # slots
    b: int
    rated: float  # m at its rated voltage
    power: complex  # per unit; a generator's is the share that the leg gives, negated
    law: tuple[Term, ...] = ()
    generator: int = GROUND
    least: float = 0.0  # the limits of its bus on m, if they are across the leg
    most: float = np.inf


class Law(NamedTuple):
    """Arrays by piece. A stretch is a run of pieces with no jump between them."""

    starts: Array  # in m over its rated value
    exponents: Array  # of that, in y, for each of the piece's terms
    p: Array
    q: Array
    stretch: Array


@cache
def _law(terms: tuple[Term, ...]) -> Law:
    pieces = [list(group) for _, group in groupby(terms, key=lambda term: term.u_from)]
    table = np.zeros((len(pieces), max(map(len, pieces)), 4))
    for number, piece in enumerate(pieces):
        table[number, : len(piece)] = piece
    u, exponents, shares = table[:, 0, 0], table[:, :, 1], table[:, :, 2:]
    corners = u[1:, None]
    above = (shares[1:] * (corners ** exponents[1:])[..., None]).sum(axis=1)
    below = (shares[:-1] * (corners ** exponents[:-1])[..., None]).sum(axis=1)
    jumps = np.abs(above - below).max(axis=1, initial=0.0) > JUMP
    stretch = np.concatenate([[0], np.cumsum(jumps)])
    return Law(u * u, exponents / 2 - 1, shares[..., 0], shares[..., 1], stretch)


class Legs:
    """Each adds Re(conj(lam) y U) to the Lagrangian, where lam is the difference of its nodes' multipliers."""

    def __init__(self, legs: Sequence[NodalLeg]) -> None:
        self.ends = np.array([(leg.a, leg.b) for leg in legs], dtype=np.intp).reshape(-1, 2)
        generators = np.array([leg.generator for leg in legs], dtype=np.intp)
        self.at = places(np.column_stack([self.ends, self.ends + MULTIPLIER, generators]))
        self._rated, power = np.array([leg.rated for leg in legs]), np.array([leg.power for leg in legs], dtype=complex)
        self._share = np.where(generators == GROUND, 0.0, power.real)
        self._band = np.array([(leg.least, leg.most) for leg in legs]).reshape(-1, 2)

        # Every leg's law as y = sum of factor m^exponent, padded to the most pieces and terms that any has.
        members: dict[tuple[Term, ...], list[int]] = {}
        for number, leg in enumerate(legs):
            members.setdefault(leg.law, []).append(number)
        laws = [(_law(terms), numbers) for terms, numbers in members.items() if terms]
        pieces, terms = (max((law.p.shape[axis] for law, _ in laws), default=1) for axis in (0, 1))
        self._starts = np.full((len(legs), pieces + 1), np.inf)
        self._stretches = np.full((len(legs), pieces), pieces)
        self._starts[:, 0] = self._stretches[:, 0] = 0
        self._exponents = np.zeros((len(legs), pieces, terms))
        self._factors = np.zeros((len(legs), pieces, terms), complex)
        for law, numbers in laws:
            count, width = law.p.shape
            rated, own = self._rated[numbers, None, None], power[numbers, None, None]
            self._starts[numbers, :count], self._stretches[numbers, :count] = law.starts * rated[:, 0], law.stretch
            self._exponents[numbers, :count, :width] = law.exponents
            drawn = own.real * law.p - 1j * own.imag * law.q
            self._factors[numbers, :count, :width] = drawn / rated ** (law.exponents + 1)
        self.jumping = np.flatnonzero(((self._stretches > 0) & (self._stretches < pieces)).any(axis=1))
        self._all = np.arange(len(legs))
        self.stretch = self._stretch_at(self._rated)
        self._crossings = np.zeros(len(legs), dtype=int)
        self._most_crossings = MOST_CROSSINGS - 1

    def start(self, x: Array, limited: bool) -> None:
        """Each leg begins on the stretch that it is on. With `limited`, one that its bus's limits confine is held."""
        self._crossings[:] = 0
        self.stretch = self._stretch_at(self._squared(x))
        if limited:
            # A try that failed may have held a leg on the wrong side, so the next allows it one more crossing.
            self._most_crossings += 1
            first = self._stretch_at(self._band[:, 0] * (1 + JUMP))
            confined = first == self._stretch_at(self._band[:, 1] * (1 - JUMP))
            self.stretch[confined], self._crossings[confined] = first[confined], self._most_crossings

    def cross_jumps(self, x: Array, step: float) -> bool:
        """Move each leg to the stretch that its voltage has reached. Returns whether one more is now held."""
        if step < SETTLED_STEP or not len(self.jumping):
            return False
        reached = self._stretch_at(self._squared(x))
        moving = (reached != self.stretch) & (self._crossings < self._most_crossings)
        self._crossings += moving
        self.stretch = np.where(moving, reached, self.stretch)
        return bool((moving & (self._crossings == self._most_crossings)).any())

    def holds(self) -> tuple[Array, Array]:
        """The limits on m of the legs that have jumps; infinite unless they are held."""
        first, last = self._pieces_of_stretch()
        low, high = self._starts[self._all, first] + CLEARANCE, self._starts[self._all, last + 1] - CLEARANCE
        held = self._crossings >= self._most_crossings
        return np.where(held & (first > 0), low, -np.inf)[self.jumping], np.where(held, high, np.inf)[self.jumping]

    def derivatives(self, x: Array, load_share: float) -> tuple[Array, Array]:
        U, lam, S = np.ascontiguousarray(x[self.at] @ _ACROSS.T).view(complex).T
        m, bar = np.maximum(np.abs(U) ** 2, 1e-12), lam.conj()
        y, y1, y2, rounding = (load_share * part for part in self._admittance(m))
        given = self._share * S.conj() / m
        y, y1, y2 = y + given, y1 - given / m, y2 + 2 * given / m**2

        # (G11) gives the gradient in (U, lam, S).
        dm, current = 2 * np.column_stack([U.real, U.imag]), y * U
        by_U = y[:, None] * PARTS + (y1 * U)[:, None] * dm
        by_S = (self._share * U / m)[:, None] * PARTS.conj()
        gradient = np.column_stack([(bar[:, None] * by_U).real, current.real, current.imag, (bar[:, None] * by_S).real])

        # The Hessian is `half` plus its transpose. Its rows for lam are (G11) again.
        half = np.zeros((len(U), 6, 6))
        half[:, 2, :2], half[:, 3, :2] = by_U.real, by_U.imag
        half[:, 4:, 2], half[:, 4:, 3] = by_S.real, by_S.imag
        # (G12). A rounded corner counts only where it is convex, since a concave one is no place to stop.
        curvature = (bar * y2 * U).real + np.maximum((bar * rounding * U).real, 0.0)
        half[:, :2, :2] = outer((bar * y1)[:, None] * PARTS, dm).real
        half[:, :2, :2] += 0.5 * curvature[:, None, None] * outer(dm, dm)
        half[:, :2, :2] += (bar * y1 * U).real[:, None, None] * np.eye(2)
        half[:, 4:, :2] = outer(-(bar * U / m)[:, None] * by_S, PARTS.conj()[None]).real  # (G13)
        return gradient @ _ACROSS, _ACROSS.T @ (half + half.transpose(0, 2, 1)) @ _ACROSS

    def _squared(self, x: Array) -> Array:
        return np.asarray(np.abs(phasors(x, self.ends) @ (1, -1)) ** 2)

    def _stretch_at(self, m: Array) -> Array:
        return np.asarray(self._stretches[self._all, (self._starts[:, 1:] < m[:, None]).sum(axis=1)])

    def _pieces_of_stretch(self) -> tuple[Array, Array]:
        stretch = self.stretch[:, None]
        return (self._stretches < stretch).sum(axis=1), (self._stretches <= stretch).sum(axis=1) - 1

    def _admittance(self, m: Array) -> tuple[Array, Array, Array, Array]:
        """y, its first two derivatives, and what rounding a corner adds to the second."""
        first, last = self._pieces_of_stretch()
        piece = np.clip((self._starts[:, 1:] * (1 - 2 * ROUNDING) < m[:, None]).sum(axis=1), first, last)
        corner = np.where(piece > first, self._starts[self._all, piece], m / 2)
        width = 4 * ROUNDING * corner
        t = np.minimum((m - corner) / width + 0.5, 1.0)
        w = t * t * (3 - 2 * t)  # the weight of the higher piece, and its derivatives
        w1 = 6 * t * (1 - t) / width
        w2 = (t < 1) * (6 - 12 * t) / width**2
        low, high = self._piece(np.where(t < 1, piece - 1, piece), m), self._piece(piece, m)
        rise = high - low
        y, y1, y2 = low + w * rise
        return y, y1 + w1 * rise[0], y2, 2 * w1 * rise[1] + w2 * rise[0]

    def _piece(self, piece: Array, m: Array) -> Array:
        k = self._exponents[self._all, piece]
        terms = self._factors[self._all, piece] * m[:, None] ** k
        slope = (k * terms).sum(axis=1) / m
        curvature = (k * (k - 1) * terms).sum(axis=1) / m**2
        return np.array([terms.sum(axis=1), slope, curvature])
