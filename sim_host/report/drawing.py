"""The feeder, coloured by voltage."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from agent.grid.limits import VOLTAGE_TOLERANCE
from sim_host.model.feeder import Feeder
from sim_host.report.diagram import Diagram, place_buses, worst_by_bus
from sim_host.report.style import GREY, MOST_VECTORS, ORANGE, charted, label, legend, panels
from sim_host.results.result import served
from sim_host.saving import Row

MOST_NAMES = 40


def bus_of(row: Row) -> str:
    """The feeder's bus that a row of a result's `buses` belongs to; on three phases it has several."""
    return str(row.get("bus", row["id"]))


def worst_voltages(feeder: Feeder, rows: Sequence[Row]) -> NDArray[np.float64]:
    return worst_by_bus(feeder, {row["id"]: row["service_pu"] for row in served(rows)})


@charted("feeder", "The feeder, coloured by voltage where there is one. The drawing is schematic and not to scale.")
def feeder_drawing(feeder: Feeder, rows: Sequence[Row], pis: Collection[str]) -> Figure:
    layout, volts, count = place_buses(feeder), worst_voltages(feeder, rows), len(feeder.buses)
    figure, axes, height = _canvas(layout)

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
    _name(axes, {bus: layout.places[index[bus]] for bus in named}, many)

    legend(figure)
    for handle in figure.legends[0].legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[50], linewidth=1.1)  # type: ignore[union-attr]
    return figure


def marked_feeder(feeder: Feeder, values: Mapping[str, float], title: str) -> Figure:
    """The feeder in grey, with a coloured dot at each of these buses."""
    layout, index = place_buses(feeder), {bus.id: number for number, bus in enumerate(feeder.buses)}
    (figure, axes, height), many = _canvas(layout), len(index) > MOST_VECTORS
    _lines(axes, layout, many)
    places = {bus: layout.places[index[bus]] for bus in values}
    size, norm = float(np.clip(6000 / len(values), 6, 70)), Normalize(0.0, max(*values.values(), 1e-3))
    x, y = np.transpose([*places.values()])
    dots = axes.scatter(x, y, s=size, c=[*values.values()], norm=norm, zorder=3)
    figure.colorbar(dots, ax=axes, label=title, fraction=0.025, pad=0.01, aspect=6 * height)
    sources = [index[unit.bus] for unit in feeder.generators if unit.source]
    _mark(axes, layout.places[sources], "source", "D", "black", 60, many)
    _name(axes, places if len(places) <= MOST_NAMES else {}, many)
    return figure


def _canvas(layout: Diagram) -> tuple[Figure, Axes, float]:
    """With its height in inches."""
    height = float(np.clip(1.4 + 0.18 * np.ptp(layout.places[:, 1]), 2.6, 7.0)) if layout.square else 6.0
    figure, (axes,) = panels(height=height)
    axes.set_axis_off()
    axes.margins(0.04, 0.25 / height)
    return figure, axes, height


def _name(axes: Axes, places: Mapping[str, Any], many: bool) -> None:
    backing = {"facecolor": "white", "linewidth": 0, "pad": 1} if many else None
    for bus, place in places.items():
        axes.annotate(label(bus, 18), place, (7, 4), textcoords="offset points", fontsize=7.5, zorder=5, bbox=backing)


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
