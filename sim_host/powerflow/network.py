"""A feeder as per-unit arrays, and a solved power flow."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from agent.errors import InputError
from agent.grid.layouts import Layouts
from sim_host.model.feeder import Feeder

Array: TypeAlias = NDArray[Any]

# Below this impedance in p.u., a current worked out from two voltages would keep fewer than 11 digits.
LOW_IMPEDANCE_PU = 1e-5


def column(rows: Sequence[object], field: str) -> Array:
    return np.fromiter(map(attrgetter(field), rows), float, len(rows))


def total(where: Array, amounts: Array, size: int) -> Array:
    """Add complex amounts up by position."""
    return np.bincount(where, amounts.real, size) + 1j * np.bincount(where, amounts.imag, size)


def graph(size: int, starts: Array, ends: Array, weights: Array | None = None) -> Any:
    weights = np.ones(len(starts)) if weights is None else weights
    return sparse.csr_matrix((weights, (starts, ends)), shape=(size, size))


class Network:
    """What depends only on the lines and shunts, so it is kept from run to run. `network_of` adds the rest."""

    # Each island is scaled by about its own power, so that one tolerance suits watts and gigawatts.
    base_kva: Array  # for each bus
    bases: tuple[float, ...]  # for each island
    load: Array
    injection: Array  # at 1 p.u., without the sources
    current_load: Array
    impedance_load: Array
    shunt: Array
    z: Array
    low_z: Array
    y: Array

    def __init__(self, feeder: Feeder) -> None:
        buses, lines, generators = feeder.buses, feeder.lines, feeder.generators
        self.size = size = len(buses)
        index = {bus.id: k for k, bus in enumerate(buses)}
        self.start = np.array([index[line.from_bus] for line in lines], dtype=np.intp)
        self.end = np.array([index[line.to_bus] for line in lines], dtype=np.intp)
        self.generator_bus = np.array([index[generator.bus] for generator in generators], dtype=np.intp)
        self.is_source = np.array([generator.source for generator in generators], dtype=bool)
        self.sources = self.generator_bus[self.is_source]
        self.islands, self.island = connected_components(graph(size, self.start, self.end), directed=False)
        self._check_sources(feeder)
        kinds = np.array([line.limit_kind for line in lines], dtype=object)
        self.limits_end_current, self.limits_power = kinds == "end_current", kinds == "power"

        # Admittances are first put as the kVA that they carry at 1 p.u.
        kva_per_siemens = 1e3 * column(lines, "kv") ** 2
        self.half_shunt_kva = half_shunt = 0.5e-6 * _pairs(lines, "g_us", "b_us") * kva_per_siemens
        tap = column(lines, "tap")
        line_shunt = total(self.start, half_shunt / tap**2, size) + total(self.end, half_shunt, size)
        self.shunt_kva = _pairs(buses, "shunt_kw", "shunt_kvar") + line_shunt
        self.shunt_loss_kw = column(buses, "shunt_loss_kw")
        self.ratio = tap * np.exp(1j * np.radians(column(lines, "shift_deg")))
        self.z_per_kva = _pairs(lines, "r_ohm", "x_ohm") / kva_per_siemens
        # drop @ V is the voltage across each series impedance, and gather adds the lines' currents up by bus.
        rows = np.tile(np.arange(len(lines)), 2)
        entries = np.concatenate([1 / self.ratio, -np.ones(len(lines))])
        self.drop = sparse.csr_matrix((entries, (rows, np.concatenate([self.start, self.end]))), (len(lines), size))
        self.gather = self.drop.conj().T.tocsr()

        # Buses that are joined without impedance are one node. It is `tapped` if a ratio lies within it.
        solid = self.z_per_kva == 0
        self.node = connected_components(graph(size, self.start[solid], self.end[solid]), directed=False)[1]
        self.tapped = set(self.node[self.end[solid & ~np.isclose(abs(self.ratio), 1, rtol=0, atol=1e-12)]])
        forest = Forest(self, np.arange(len(lines)), self.sources)
        self.root, self.log_gain = forest.roots(), forest.log_gain(self.ratio)  # of each bus, along a spanning tree
        self.equations: dict[tuple[float, ...], Any] = {}  # by `bases`, for the last few

    def injection_at(self, vm: Array) -> Array:
        return np.asarray(self.injection - self.current_load * (vm - 1) - self.impedance_load * (vm**2 - 1))

    def _check_sources(self, feeder: Feeder) -> None:
        for bus in np.flatnonzero(~np.isin(self.island, self.island[self.sources]))[:1]:
            raise InputError(
                f"{feeder.origin or feeder.name}: bus {feeder.buses[bus].id} is connected to no source. "
                "Give each connected grid one."
            )


def network_of(feeder: Feeder, generation_kva: Array, layouts: Layouts) -> Network:
    """With the feeder's loads and this generation, in per unit."""
    network = copy(layouts.of_lines(Network, feeder))
    buses, load = feeder.buses, _pairs(feeder.buses, "p_kw", "q_kvar")
    supply = total(network.generator_bus, np.where(network.is_source, 0, generation_kva), network.size)
    power = np.bincount(network.island, abs(load) + abs(supply) + abs(network.shunt_kva))
    bases = 2 ** np.round(np.log2(np.where(power > 0, power, 1.0)))  # so that like loads share their equations
    network.bases, network.base_kva = tuple(bases.tolist()), (base := bases[network.island])
    network.load, network.injection, network.shunt = load / base, (supply - load) / base, network.shunt_kva / base
    network.current_load = _pairs(buses, "current_kw", "current_kvar") / base
    network.impedance_load = _pairs(buses, "impedance_kw", "impedance_kvar") / base
    network.z = network.z_per_kva * base[network.end]
    network.low_z = abs(network.z) < LOW_IMPEDANCE_PU
    network.y = np.divide(1, network.z, out=np.zeros_like(network.z), where=~network.low_z)
    return network


def _pairs(rows: Sequence[object], real: str, imaginary: str) -> Array:
    return column(rows, real) + 1j * column(rows, imaginary)


class Forest:
    """Trees grown from `roots` along the given lines. A bus outside them all is a root of its own."""

    def __init__(self, network: Network, lines: Array, roots: Array) -> None:
        size, starts, ends = network.size, network.start[lines], network.end[lines]
        # One search covers every tree if an extra node joins the roots.
        links = graph(size + 1, np.append(starts, np.full(len(roots), size)), np.append(ends, roots))
        before = breadth_first_order(links, size, directed=False)[1][:size]
        self.parent = np.where((before < 0) | (before == size), np.arange(size), before)
        self.line = np.full(size, -1)  # from each bus to its parent
        for near, far in ((starts, ends), (ends, starts)):
            feeds = (self.parent[far] == near) & (near != far)
            self.line[far[feeds]] = lines[feeds]
        self.fed = np.flatnonzero(self.line >= 0)
        self.sign = np.zeros(size)  # +1 where that line points away from the root
        self.sign[self.fed] = np.where(network.end[self.line[self.fed]] == self.fed, 1, -1)

    def from_root(self, steps: Array) -> Array:
        """Sum each bus's step with those of all buses above it, by pointer doubling. A root's step must be 0."""
        above = self.parent
        while (above[above] != above).any():
            steps, above = steps + steps[above], above[above]
        return steps

    def roots(self) -> Array:
        above: Array = self.parent
        while (above[above] != above).any():
            above = above[above]
        return above

    def log_gain(self, ratio: Array) -> Array:
        """The logarithm of each bus's voltage over its root's, when no current flows."""
        steps = np.zeros(len(self.parent), dtype=complex)
        steps[self.fed] = -self.sign[self.fed] * np.log(ratio[self.line[self.fed]])
        return self.from_root(steps)


@dataclass(frozen=True, eq=False)
class Flow:
    """Arrays follow the feeder's order. Unless it converged, the numbers are the nearest miss, or NaN."""

    converged: bool
    message: str  # why it did not converge
    iterations: int
    vm_pu: NDArray[np.float64]
    va_deg: NDArray[np.float64]
    generation: NDArray[np.complex128]  # kW + j kvar of every generator, sources included
    line_kva: NDArray[np.float64]  # what each line's `max_kva` limits, at the end where it is larger
    from_kva: NDArray[np.complex128]  # kW + j kvar into each line at its from end
    line_loss_kw: NDArray[np.float64]
    loss_kw: float  # in the lines, with their shunt conductance, and the buses' `shunt_loss_kw`
    source_kw: float
    source_kvar: float


def no_flow(feeder: Feeder, message: str, iterations: int = 0) -> Flow:
    vm = np.full(sum(len(bus.phases.nodes) if bus.phases else 1 for bus in feeder.buses), np.nan)
    generation = np.full(len(feeder.generators), np.nan, dtype=complex)
    lines = np.full(len(feeder.lines), np.nan)
    return Flow(False, message, iterations, vm, vm.copy(), generation, lines, lines + 0j, lines, np.nan, np.nan, np.nan)


def require_known(given: Iterable[str], names: set[str], kind: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise InputError(*(f"The feeder has no {kind} {name!r}. Correct its name or leave it out." for name in unknown))
