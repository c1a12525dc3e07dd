"""Many power flows of one feeder at once, in which only some units' active powers differ.

Each is found as a change dx from one exact flow x0. With B x the voltages across the loads, and S their powers,

    A dx + B' (conj(S / B x) - the same at x0) = 0

where A holds the lines and shunts. One factorisation serves all the flows, each a column. Powers are in kVA.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agent.grid.layouts import Layouts
from agent.grid.topology import limited_ends
from sim_host.model.feeder import Feeder
from sim_host.powerflow.conductors import Conductors
from sim_host.powerflow.low_impedance import low_impedance_equations
from sim_host.powerflow.network import Array, Flow, network_of

TOLERANCE = 1e-8  # p.u., on a step
MOST_ITERATIONS = 25  # with one factorisation
MOST_HARD_FLOWS, MOST_FACTORISATIONS = 16, 6  # a flow that does not settle gets factorisations of its own
LONGEST_STEP = 0.3  # p.u.


class LineEnds(NamedTuple):
    """Currents that lines' limits apply to, as kVA at 1 p.u. Each is a linear form of x."""

    line: Array  # the number of each one's line
    form: Any
    voltage: Any  # the form of the voltage that it is multiplied by, where the limit is on power; otherwise zero


class _Model(NamedTuple):
    x0: Array  # the nodes' voltages in p.u., and then any currents that are unknowns
    linear: Any  # A
    across: Any  # B
    power: Callable[[Array], tuple[Array, Array]]  # what the loads draw, and its derivative by log |B x|
    shares: Any  # of each unit's kW, that each load takes away
    free: Array  # the unknowns, and so the equations
    ends: LineEnds
    supply: Any  # adds up, for each source, the nodes that it feeds
    sources: Any  # the part of A that is the sources' own impedance, if they have one


class Responses:
    def __init__(self, feeder: Feeder, flow: Flow, units: Sequence[int]) -> None:
        """`units` are numbers of generators, and `flow` has them all at 0 kW."""
        self._model = model = (_three_phase if feeder.three_phase else _balanced)(feeder, flow, units)
        self.nodes, self.ends = len(flow.vm_pu), model.ends
        self._generation = flow.generation[[unit.source for unit in feeder.generators]]
        self._drawn = self._currents(model.x0[:, None], np.zeros((len(units), 1)))
        self._usual = self._factorised(model.x0, np.zeros(len(units)))

    def flows(self, kw: Array) -> Array:
        """x for each column of the units' kW. It is NaN where no flow was found."""
        x = np.repeat(self._model.x0[:, None], kw.shape[1], axis=1)
        with np.errstate(all="ignore"):
            unsettled = self._iterate(self._usual, x, kw)
            for column in unsettled[:MOST_HARD_FLOWS].tolist():
                x[:, column] = self._by_newton(kw[:, column])
        x[:, unsettled[MOST_HARD_FLOWS:]] = np.nan
        return x

    def slopes(self, x: Array, kw: Array) -> Array:
        """The derivatives of one flow by each unit's kW, as columns."""
        model = self._model
        by_kw = model.across.T @ sparse.diags_array(np.conj(1 / (model.across @ x))) @ model.shares
        return self._factorised(x, kw)(by_kw.toarray())

    def supplied(self, x: Array, kw: Array) -> Array:
        """Each source's kW + j kvar."""
        model, x0 = self._model, self._model.x0[:, None]
        change = self._mismatch(x, kw) - model.sources @ (x - x0)  # of the currents that the grid draws
        before = model.linear @ x0 - model.sources @ x0 + self._drawn
        rise = x * np.conj(before + change) - x0 * np.conj(before)
        return np.asarray(self._generation[:, None] + model.supply @ rise)

    def _currents(self, x: Array, kw: Array) -> Array:
        model = self._model
        across = model.across @ x
        return np.asarray(model.across.T @ np.conj((model.power(across)[0] - model.shares @ kw) / across))

    def _mismatch(self, x: Array, kw: Array) -> Array:
        return np.asarray(self._model.linear @ (x - self._model.x0[:, None]) + self._currents(x, kw) - self._drawn)

    def _factorised(self, x: Array, kw: Array) -> Callable[[Array], Array]:
        """Solves the equations as linearised here. A load's current depends on conj(x) too, so it is in real parts."""
        model, free = self._model, self._model.free
        across = model.across @ x
        power, slope = (part[:, 0] for part in model.power(across[:, None]))
        power = power - model.shares @ kw

        def through_loads(diagonal: Array) -> Any:
            return (model.across.T @ sparse.diags_array(diagonal) @ model.across).tocsr()[free][:, free]

        plain = model.linear[free][:, free] + through_loads(np.conj(slope) / (2 * abs(across) ** 2))
        mirrored = through_loads(np.conj((slope / 2 - power) / across**2))
        both, difference = plain + mirrored, plain - mirrored
        jacobian = sparse.block_array([[both.real, -difference.imag], [both.imag, difference.real]], format="csc")
        jacobian += sparse.diags_array(1e-15 * abs(jacobian).sum(axis=1))  # for windings that nothing ties to ground
        factors = splu(sparse.csc_array(jacobian))

        def solve(sides: Array) -> Array:
            parts = factors.solve(np.concatenate([sides[free].real, sides[free].imag]))
            found = np.zeros(sides.shape, dtype=complex)
            found[free] = parts[: len(free)] + 1j * parts[len(free) :]
            return found

        return solve

    def _iterate(self, solve: Callable[[Array], Array], x: Array, kw: Array, most: int = MOST_ITERATIONS) -> Array:
        """In place. Returns the columns that have not settled."""
        going = np.arange(x.shape[1])
        for _ in range(most):
            step = solve(np.nan_to_num(self._mismatch(x[:, going], kw[:, going])))
            size = abs(step[: self.nodes]).max(axis=0)
            x[:, going] -= step * (LONGEST_STEP / np.maximum(size, LONGEST_STEP))
            if not len(going := going[~(size < TOLERANCE)]):
                break
        return going

    def _by_newton(self, kw: Array) -> Array:
        x = self._model.x0[:, None].copy()
        for _ in range(MOST_FACTORISATIONS):
            try:
                solve = self._factorised(x[:, 0], kw)
            except RuntimeError:  # singular, as at the point of collapse
                break
            if not len(self._iterate(solve, x, kw[:, None], most=3)):
                return x[:, 0]
        return np.full(len(x), np.nan)


def _phasors(flow: Flow) -> Array:
    return np.asarray(flow.vm_pu * np.exp(1j * np.radians(flow.va_deg)))


def _choosing(columns: Array, size: int, values: Array | float = 1.0) -> Any:
    """The matrix with one entry in each row."""
    entries = np.broadcast_to(values, len(columns))
    return sparse.csr_array((entries, (np.arange(len(columns)), columns)), shape=(len(columns), size))


def _three_phase(feeder: Feeder, flow: Flow, units: Sequence[int]) -> _Model:
    grid = Conductors(
        feeder, [0j if g.source else kva for g, kva in zip(feeder.generators, flow.generation, strict=True)]
    )
    base = sparse.diags_array(grid.base)

    # The generators' legs follow the loads', in order.
    counts = np.array([0 if unit.source or not unit.phases else len(unit.phases.legs) for unit in feeder.generators])
    owner = np.concatenate([np.full(grid.load_count, len(counts)), np.repeat(np.arange(len(counts)), counts)])
    shares = _choosing(owner, len(counts) + 1, 1 / np.append(np.maximum(counts, 1), 1)[owner]).tocsc()[:, list(units)]

    lines, at = grid.lines, limited_ends(feeder)
    rows = np.flatnonzero([grid.nodes[node][0] == at[line] for node, line in zip(lines.node, lines.owner, strict=True)])
    currents = sparse.diags_array(3 * grid.base[lines.node[rows]]) @ lines.rows[rows].astype(complex) @ base
    ends = LineEnds(lines.owner[rows], currents.tocsr(), sparse.csr_array(currents.shape))
    sources = sum(unit.source for unit in feeder.generators)
    supply = _choosing(grid.sources.owner, sources).T @ _choosing(grid.sources.node, grid.size)
    linear, own = (sparse.csr_array(base @ y @ base) for y in (grid.y, grid.sources.matrix()))
    everything = np.arange(grid.size)
    return _Model(_phasors(flow), linear, grid.across @ base, grid.leg_power, shares, everything, ends, supply, own)


def _balanced(feeder: Feeder, flow: Flow, units: Sequence[int]) -> _Model:
    """The currents of the lines of tiny impedance are unknowns, in p.u. as `Network` has them."""
    network, V = network_of(feeder, flow.generation, Layouts()), _phasors(flow)
    size, stiff, line_base = network.size, np.flatnonzero(network.low_z), network.base_kva[network.end]
    width = size + len(stiff)
    admittance = network.gather @ sparse.diags_array(network.y) @ network.drop + sparse.diags_array(network.shunt)
    balances = sparse.diags_array(network.base_kva) @ sparse.hstack([admittance, network.gather[:, stiff]])
    linear = sparse.csr_array(sparse.vstack([balances, sparse.hstack(low_impedance_equations(network))]))

    def power(across: Array) -> tuple[Array, Array]:
        vm, base = abs(across).T, network.base_kva
        slope = network.current_load * vm + 2 * network.impedance_load * vm**2
        return (-base * network.injection_at(vm)).T, (base * slope).T

    # Each line's series current, and the currents at the two ends of its pi section.
    near, far = _choosing(network.start, width, 1 / network.ratio), _choosing(network.end, width)
    own_unknown = _choosing(
        size + np.maximum(np.cumsum(network.low_z) - 1, 0) * network.low_z, width + 1, network.low_z
    )
    series = sparse.diags_array(line_base) @ (sparse.diags_array(network.y) @ (near - far) + own_unknown[:, :width])
    charging = sparse.diags_array(network.half_shunt_kva)
    entering, leaving = series + charging @ near, series - charging @ far
    as_power, at_ends = network.limits_power, network.limits_end_current
    in_series = ~(as_power | at_ends)
    kinds = (
        (in_series, series, 0 * far),
        (at_ends, sparse.diags_array(1 / network.ratio) @ entering, 0 * far),
        (at_ends, leaving, 0 * far),
        (as_power, entering, near),
        (as_power, leaving, far),
    )
    ends = LineEnds(
        np.concatenate([np.flatnonzero(chosen) for chosen, _, _ in kinds]),
        *(sparse.vstack([sparse.csr_array(kind[n])[kind[0]] for kind in kinds], format="csr") for n in (1, 2)),
    )

    inner = V[network.start] / network.ratio
    x0 = np.concatenate([V, ((np.conj(flow.from_kva / inner) - network.half_shunt_kva * inner) / line_base)[stiff]])
    shares = _choosing(network.generator_bus[list(units)], size).T
    free, supply = np.setdiff1d(np.arange(width), network.sources), _choosing(network.sources, width)
    across = _choosing(np.arange(size), width)
    return _Model(x0, linear, across, power, shares, free, ends, supply, sparse.csr_array((width, width)))
