"""A three-phase feeder as sparse matrices over its nodes, in kV, amperes and kVA."""

from collections.abc import Collection, Iterable, Sequence
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from agent.grid.elements import Generator
from agent.grid.phases import CONSTANT_POWER, Leg
from sim_host.model.feeder import Feeder

Array = NDArray[Any]
Block = tuple[Sequence[int], Sequence[float], Sequence[float]]  # nodes, and the siemens over them

_AMPS_PER_KV = 1000.0  # in one siemens


def _summing(into: Array, size: int) -> Any:
    """The matrix that adds element k of a vector to element into[k] of another."""
    count = len(into)
    return sparse.csr_array((np.ones(count), (into, np.arange(count))), shape=(size, count))


class Blocks:
    """Elements side by side, with a row for each of their conductors."""

    def __init__(self, blocks: Iterable[Block], size: int) -> None:
        nodes: list[int] = []
        columns: list[int] = []
        g: list[float] = []
        b: list[float] = []
        counts = []
        for own, own_g, own_b in blocks:
            nodes += own
            columns += list(own) * len(own)
            g += own_g
            b += own_b
            counts.append(len(own))
        self.node = np.array(nodes, dtype=np.intp)
        self.owner = np.repeat(np.arange(len(counts)), counts)
        starts = np.concatenate(([0], np.cumsum(np.array(counts, dtype=np.intp)[self.owner])))
        # A switch's current is a small difference of huge terms, so the products are taken in extended precision.
        y = (np.array(g) + 1j * np.array(b)).astype(np.clongdouble) * _AMPS_PER_KV
        self.rows = sparse.csr_array((y, np.array(columns, dtype=np.intp), starts), shape=(len(nodes), size))
        self.gather = _summing(self.node, size)

    def currents(self, voltage: Array) -> Array:
        return np.asarray(self.rows @ voltage.astype(np.clongdouble), dtype=complex)

    def matrix(self) -> Any:
        return self.gather @ self.rows.astype(complex)


class Conductors:
    """Generators are legs of negative load, after the loads' own.

    Their power is constant, but for those named in `uncontrolled`, which follow the feeder's `own_outputs`.
    """

    def __init__(self, feeder: Feeder, power: Sequence[complex], uncontrolled: Collection[str] = ()) -> None:
        buses = [(bus, bus.phases) for bus in feeder.buses if bus.phases]
        self.nodes = [(bus.id, node) for bus, phases in buses for node in phases.nodes]
        self.index = {node: k for k, node in enumerate(self.nodes)}
        self.size = size = len(self.nodes)
        self.base = np.array([bus.kv / sqrt(3) for bus, phases in buses for _ in phases.nodes])
        self.lines = Blocks(
            (
                (self.at(line.from_bus, p.from_nodes) + self.at(line.to_bus, p.to_nodes), p.g_s, p.b_s)
                for line in feeder.lines
                if (p := line.phases)
            ),
            size,
        )
        self.shunts = Blocks(((self.at(bus.id, p.nodes), p.g_s, p.b_s) for bus, p in buses if p.g_s), size)

        legs = [(bus.id, leg) for bus, phases in buses for leg in phases.legs]
        self.load_count = len(legs)
        sources: list[Block] = []
        self.emf = np.zeros(size, complex)
        self.fixed_amps = np.zeros(size, complex)  # out of each node, whatever its voltage
        outputs = {own[:4]: own.legs for own in feeder.own_outputs if own.id in uncontrolled}
        self.own_legs: dict[int, slice] = {}  # by the generator's place in the feeder
        for k, (unit, kva) in enumerate(zip(feeder.generators, power, strict=True)):
            assert unit.phases is not None
            own, given = unit.phases, outputs.get((unit.id, unit.bus, unit.p_kw, unit.q_kvar), ())
            if unit.source:
                nodes = self.at(unit.bus, [a for a, _ in own.legs])
                z = np.array(own.r_ohm) + 1j * np.array(own.x_ohm)
                y = np.linalg.inv(z.reshape(len(nodes), -1)).ravel()
                sources.append((nodes, y.real.tolist(), y.imag.tolist()))
                self._set_emf(unit)
            elif tuple(leg[:2] for leg in given) == own.legs:
                self.own_legs[k] = slice(len(legs), len(legs) + len(given))
                legs += ((unit.bus, leg) for leg in given)
            else:
                share = -kva / len(own.legs)
                legs += ((unit.bus, Leg(a, b, 1.0, share.real, share.imag, CONSTANT_POWER)) for a, b in own.legs)
        self.sources = Blocks(sources, size)
        self.y = self.lines.matrix() + self.shunts.matrix() + self.sources.matrix()
        self._set_legs(legs)

    def at(self, bus: str, nodes: Iterable[int]) -> list[int]:
        return [self.index[bus, node] for node in nodes]

    def update(self, feeder: Feeder) -> None:
        """Take the loads' powers and the sources' voltages from the same feeder under other conditions."""
        legs = (leg for bus in feeder.buses if bus.phases for leg in bus.phases.legs)
        self.leg_kva[: self.load_count] = [complex(leg.p_kw, leg.q_kvar) for leg in legs]
        self._scale_terms()
        for unit in feeder.generators:
            if unit.source:
                self._set_emf(unit)

    def _set_emf(self, source: Generator) -> None:
        assert source.phases is not None
        nodes = self.at(source.bus, [a for a, _ in source.phases.legs])
        magnitude = np.array(source.phases.vm_share) * (source.vm_pu or 1.0) * self.base[nodes]
        self.emf[nodes] = magnitude * np.exp(1j * np.radians(source.phases.va_deg))

    def _set_legs(self, legs: list[tuple[str, Leg]]) -> None:
        ends = [
            (k, self.index[bus, node], sign)
            for k, (bus, leg) in enumerate(legs)
            for node, sign in ((leg.a, 1), (leg.b, -1))
            if node
        ]
        rows, columns, signs = np.array(ends, dtype=np.intp).reshape(-1, 3).T
        self.across = sparse.csr_array((signs.astype(float), (rows, columns)), shape=(len(legs), self.size))
        self.leg_kv = np.array([leg.kv for _, leg in legs])
        self.leg_kva = np.array([complex(leg.p_kw, leg.q_kvar) for _, leg in legs], dtype=complex)
        spans = {
            law: [(*term, min((t.u_from for t in law if t.u_from > term.u_from), default=np.inf)) for term in law]
            for law in {leg.law for _, leg in legs}
        }
        terms = np.array([(k, *span) for k, (_, leg) in enumerate(legs) for span in spans[leg.law]]).reshape(-1, 6)
        self._leg = terms[:, 0].astype(np.intp)
        self._from, self._exponent, self._p, self._q, self._to = terms[:, 1:].T
        self._sum = _summing(self._leg, len(legs))
        self._scale_terms()

    def _scale_terms(self) -> None:
        self._kva = self._p * self.leg_kva.real[self._leg] + 1j * self._q * self.leg_kva.imag[self._leg]

    def leg_power(self, across: Array) -> tuple[Array, Array]:
        """What each leg draws, and its derivative by the logarithm of the voltage. Each column may be a flow."""
        u = (abs(across).T / self.leg_kv)[..., self._leg]
        terms = np.where((self._from <= u) & (u < self._to), self._kva * u**self._exponent, 0)
        return self._sum @ terms.T, self._sum @ (terms * self._exponent).T

    def drawn(self, voltage: Array) -> Array:
        """The current out of each node into everything but the sources."""
        across = self.across @ voltage
        current = self.across.T @ np.conj(self.leg_power(across)[0] / across) + self.fixed_amps
        return np.asarray(current + sum(part.gather @ part.currents(voltage) for part in (self.lines, self.shunts)))

    def mismatch(self, voltage: Array) -> Array:
        return np.asarray(self.drawn(voltage) + self.sources.gather @ self.sources.currents(voltage - self.emf))

    def linear_matrix(self, load_share: float) -> Any:
        """The admittances with no generation, and each load as an impedance that draws that share of its rating."""
        y = np.conj(self.leg_kva) / self.leg_kv**2 * load_share
        y[self.load_count :] = 0
        matrix = self.y + self.across.T @ sparse.diags_array(y) @ self.across
        if not load_share:  # a neutral that only loads hold then has no equation
            matrix += sparse.diags_array((matrix.diagonal() == 0).astype(float))
        return matrix

    def linear_voltage(self, load_share: float) -> Array:
        return solve(self.linear_matrix(load_share), self.sources.matrix() @ self.emf, self.base)


def solve(matrix: Any, right: Array, base: Array) -> Array:
    """In per unit, and with a trace added to the diagonal for windings that nothing ties to ground."""
    scale = sparse.diags_array(base)
    scaled = scale @ matrix @ scale
    scaled += sparse.diags_array(1e-15 * abs(scaled).sum(axis=1))
    return np.asarray(base * splu(sparse.csc_array(scaled)).solve(base * right))
