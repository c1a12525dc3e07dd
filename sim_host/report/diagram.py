"""Where to draw each bus. Feeders carry no coordinates, so the places show only what is joined to what."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from agent.grid.elements import voltage_places
from agent.grid.topology import neighbours, rooted_tree
from sim_host.model.feeder import Feeder

MOST_TIES = 5  # loops that are drawn across a one-line diagram
MOST_SPRINGS = 600  # buses; the spring layout takes the square of this in time


class Diagram(NamedTuple):
    places: NDArray[np.float64]  # x and y of each bus, in the feeder's order
    branches: list[tuple[int, int]]  # the buses at the ends of each line, the one nearer the source first
    ties: list[tuple[int, int]]  # lines that close a loop in a one-line diagram
    square: bool  # a one-line diagram, whose branches go down and then across


def place_buses(feeder: Feeder) -> Diagram:
    index = {bus.id: number for number, bus in enumerate(feeder.buses)}
    joined = [[index[other] for other in others] for others in neighbours(feeder).values()]
    tree = rooted_tree(feeder)
    order = [index[bus] for bus in tree.buses]
    parent = {bus: order[above] if above >= 0 else -1 for bus, above in zip(order, tree.parent, strict=True)}
    roots = order[: tree.parent.count(-1)]
    branches = [(parent[bus], bus) for bus in order[len(roots) :]]
    ties = [(a, b) for a, others in enumerate(joined) for b in others if a < b and parent[a] != b and parent[b] != a]
    if len(ties) > MOST_TIES and len(joined) <= MOST_SPRINGS:
        return Diagram(_springs(len(joined), branches + ties), branches + ties, [], square=False)
    return Diagram(_one_line(len(joined), roots, branches), branches, ties, square=True)


def worst_by_bus(feeder: Feeder, voltages: Mapping[str, float]) -> NDArray[np.float64]:
    """Each bus's voltage, or NaN. Of several phases, the one nearest to a limit or furthest beyond it."""
    phases: dict[str, list[float]] = {}
    for place in voltage_places(feeder.buses, ()):
        if place.is_service and place.id in voltages:
            phases.setdefault(place.bus, []).append(voltages[place.id])
    return np.array(
        [
            min((min(vm - bus.vm_min, bus.vm_max - vm), vm) for vm in phases.get(bus.id, [np.nan]))[1]
            for bus in feeder.buses
        ]
    )


def _one_line(count: int, roots: list[int], branches: list[tuple[int, int]]) -> NDArray[np.float64]:
    """The longest path from a bus runs straight on. Laterals, the furthest first, take the highest free row."""
    height = [0] * count
    children: list[list[int]] = [[] for _ in range(count)]
    for above, bus in reversed(branches):
        height[above] = max(height[above], height[bus] + 1)
        children[above].append(bus)
    places = np.zeros((count, 2))
    lowest = [0] * (max(height) + 1)  # the last row in use in each column
    waiting = [(root, 0) for root in reversed(roots)]
    while waiting:
        bus, first = waiting.pop()
        start, end = max(first - 1, 0), first + height[bus] + 1
        row = max(lowest[first:end] if first else lowest) + 1
        lowest[start:end] = [row] * (end - start)
        for column in range(first, end):
            places[bus] = column, -row
            if children[bus]:
                bus, *laterals = sorted(children[bus], key=lambda child: -height[child])
                waiting += [(lateral, column + 1) for lateral in laterals]
    return places


def _springs(count: int, lines: list[tuple[int, int]]) -> NDArray[np.float64]:
    """Distances on the page follow those in the grid: classical scaling, then stress majorisation."""
    graph = sparse.csr_matrix((np.ones(len(lines)), tuple(np.array(lines).T)), shape=(count, count))
    hops = shortest_path(graph, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2  # between islands
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh(-0.5 * (centred - centred.mean(axis=1, keepdims=True)))
    places = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1]) + np.random.default_rng(0).normal(0, 0.01, (count, 2))
    weights = 1 / np.maximum(hops, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True, rcond=1e-10)
    for _ in range(100):
        pull = weights * hops / np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 1e-9)
        places = inverse @ (pull.sum(axis=1, keepdims=True) * places - pull @ places)
    return np.asarray(places, dtype=float)
