"""The feeder, coloured by voltage. Feeders carry no coordinates, so the places show only what is joined to what."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from agent.grid.limits import VOLTAGE_TOLERANCE
from agent.grid.topology import neighbours, rooted_tree
from sim_host.model.feeder import Feeder
from sim_host.report.style import GREY, MOST_VECTORS, ORANGE, charted, label, legend, panels
from sim_host.results.result import served
from sim_host.saving import Row

MOST_NAMES = 40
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


def bus_of(row: Row) -> str:
    """The feeder's bus that a row of a result's `buses` belongs to; on three phases it has several."""
    return str(row.get("bus", row["id"]))


def worst_voltages(feeder: Feeder, rows: Sequence[Row]) -> NDArray[np.float64]:
    """Each bus's voltage, or NaN. Of several phases, the one nearest to a limit or furthest beyond it."""
    phases: dict[str, list[float]] = {}
    for row in served(rows):
        phases.setdefault(bus_of(row), []).append(row["service_pu"])
    return np.array(
        [
            min((min(vm - bus.vm_min, bus.vm_max - vm), vm) for vm in phases.get(bus.id, [np.nan]))[1]
            for bus in feeder.buses
        ]
    )


@charted("feeder", "The feeder, coloured by voltage where there is one. The drawing is schematic and not to scale.")
def feeder_drawing(feeder: Feeder, rows: Sequence[Row], pis: Collection[str]) -> Figure:
    layout, volts, count = place_buses(feeder), worst_voltages(feeder, rows), len(feeder.buses)
    height = float(np.clip(1.4 + 0.18 * np.ptp(layout.places[:, 1]), 2.6, 7.0)) if layout.square else 6.0
    figure, (axes,) = panels(height=max(height, 2.2))
    axes.set_axis_off()
    axes.margins(0.04, 0.25 / height)

    # The lines, and a dot for each bus.
    size = float(np.clip(6000 / count, 0.6, 42))  # of a bus's dot, in square points
    x, y = layout.places.T
    many = count > MOST_VECTORS
    lines = _lines(axes, layout, many)
    if rows:
        low, high = float(np.nanmin(volts)), float(np.nanmax(volts))
        pad = max(0.0, 1e-3 - (high - low)) / 2
        norm = Normalize(low - pad, high + pad)
        dots = axes.scatter(x, y, s=size, c=volts, norm=norm, linewidths=0, zorder=3, rasterized=many)
        if many:  # the dots are too small to carry the colour alone
            lines.set(array=volts[[bus for _, bus in layout.branches]], norm=norm, color=None)
        worst = " of the worst phase" if "phase" in rows[0] else ""
        figure.colorbar(dots, ax=axes, label=f"voltage{worst} (p.u.)", fraction=0.025, pad=0.01, aspect=6 * height)
    else:
        axes.scatter(x, y, s=size, color=GREY, linewidths=0, zorder=3, rasterized=many)

    # Marks around the buses that have something at them.
    index = {bus.id: number for number, bus in enumerate(feeder.buses)}
    sources = [unit.bus for unit in feeder.generators if unit.source]
    generators = list(dict.fromkeys(unit.bus for unit in feeder.generators if not unit.source))
    outside = [
        bus.id
        for bus, vm in zip(feeder.buses, volts, strict=True)
        if max(bus.vm_min - vm, vm - bus.vm_max) > VOLTAGE_TOLERANCE
    ]
    for name, buses, marker, edge, area in (
        ("source", sources, "D", "black", 110),
        ("Pi", pis, "s", ORANGE, 140),
        ("generator", generators, "^", "black", 170),
        ("outside its limits", outside, "o", "red", 90),
    ):
        if buses:
            _mark(axes, layout.places[[index[bus] for bus in buses]], name, marker, edge, area, many)

    # Names: on a large feeder, only of the small groups and of the two extreme voltages.
    named = list(index) if count <= MOST_NAMES else _few(sources, pis, generators)
    if rows and count > MOST_NAMES:
        named += [feeder.buses[int(pick(volts))].id for pick in (np.nanargmin, np.nanargmax)]
    backing = {"facecolor": "white", "linewidth": 0, "pad": 1} if many else None
    for bus in dict.fromkeys(named):
        place = layout.places[index[bus]]
        axes.annotate(label(bus, 18), place, (7, 4), textcoords="offset points", fontsize=7.5, zorder=5, bbox=backing)

    legend(figure)
    for handle in figure.legends[0].legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[50], linewidth=1.1)  # type: ignore[union-attr]
    return figure


def _mark(axes: Axes, places: NDArray[np.float64], name: str, marker: str, edge: str, area: float, many: bool) -> None:
    shrink = min(1.0, (10 if many else 100) / len(places))  # a crowd of marks must not hide the colours
    x, y = places.T
    marks = axes.scatter(x, y, s=max(area * shrink, 4), marker=marker, facecolors="none", edgecolors=edge)
    marks.set(label=name, linewidth=max(1.1 * shrink**0.5, 0.15), zorder=4 if shrink > 0.1 else 1)
    marks.set_rasterized(len(places) > MOST_VECTORS)


def _lines(axes: Axes, layout: Diagram, many: bool) -> LineCollection:
    start, end = (layout.places[[pair[side] for pair in layout.branches]] for side in (0, 1))
    corner = np.column_stack([start[:, 0], end[:, 1]]) if layout.square else start
    paths = list(np.stack([start, corner, end], axis=1))
    lines = LineCollection(paths, colors="#9aa3af", linewidths=0.8 if many else 1.0, zorder=2, rasterized=many)
    axes.add_collection(lines)
    if layout.ties:
        ties = list(layout.places[np.array(layout.ties)])
        axes.add_collection(
            LineCollection(ties, colors=GREY, linewidths=0.5, linestyles="--", label="closes a loop", rasterized=many)
        )
    return lines


def _few(*groups: Collection[str]) -> list[str]:
    """The buses of those groups that are small enough to name."""
    return [bus for group in groups if len(group) <= MOST_NAMES // 2 for bus in group]
