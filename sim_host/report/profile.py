"""Voltage against distance from the source. Feeders carry no lengths, so the distance is electrical."""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import hypot
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from agent.grid.elements import Line
from sim_host.model.feeder import Feeder
from sim_host.report.drawing import bus_of
from sim_host.report.figures import Runs
from sim_host.report.page import Chart
from sim_host.report.style import LIMIT, MOST_VECTORS, chart, colour, column, label, panels
from sim_host.results.result import served
from sim_host.saving import Row

NEAR = 0.03  # p.u.; a limit further than this from every voltage would only flatten the figure
CAPTION = (
    "Voltage against electrical distance: the sum of the series impedances on the shortest path from a source. "
    f"Over 0.01 p.u., a balanced 1 MVA drops up to 1% of the voltage. Limits within {NEAR} p.u. of a voltage are drawn."
)


class Route(NamedTuple):
    distance: float  # the sum of |Z| along the shortest path, in p.u. on 1 MVA
    above: str  # the bus before it on that path; a source's own


def distances(feeder: Feeder) -> dict[str, Route]:
    joined: dict[str, list[tuple[str, float]]] = {bus.id: [] for bus in feeder.buses}
    for line in feeder.lines:
        length = _impedance(line)
        joined[line.from_bus].append((line.to_bus, length))
        joined[line.to_bus].append((line.from_bus, length))
    found: dict[str, Route] = {}
    waiting = sorted((0.0, unit.bus, unit.bus) for unit in feeder.generators if unit.source)
    while waiting:
        distance, bus, above = heapq.heappop(waiting)
        if bus not in found:
            found[bus] = Route(distance, above)
            for other, length in joined[bus]:
                heapq.heappush(waiting, (distance + length, other, bus))
    return found


def _impedance(line: Line) -> float:
    """On three phases, that of the easiest way across: for a line or a transformer, the positive sequence."""
    if (phases := line.phases) is None:
        return hypot(line.r_ohm, line.x_ohm) / line.kv**2
    near = len(phases.from_nodes)
    admittance = (np.array(phases.g_s) + 1j * np.array(phases.b_s)).reshape(near + len(phases.to_nodes), -1)
    across = float(np.linalg.norm(admittance[:near, near:], 2)) * phases.from_kv * line.kv
    return 1 / across if across else 0.0


def voltage_profile(feeder: Feeder, runs: Runs) -> Chart | None:
    if not (feeder.lines and any(run.buses for run in runs.values())):
        return None
    routes = distances(feeder)
    shown = {name: served(run.buses) for name, run in runs.items() if run.buses}
    drawn = chart("voltage-profile", CAPTION, partial(_figure, feeder, routes, shown))
    rows = [
        {"run": name, "id": row["id"], "distance_pu": routes[bus_of(row)].distance, "vm_pu": row["vm_pu"]}
        | ({"service_pu": row["service_pu"]} if feeder.three_phase else {})
        for name, own in shown.items()
        for row in own
    ]
    return drawn and replace(drawn, rows=rows)


def _figure(feeder: Feeder, routes: Mapping[str, Route], runs: Mapping[str, Sequence[Row]]) -> Figure:
    figure, grid = panels(1, len(runs), height=3.6)
    volts = np.concatenate([column(rows, "service_pu") for rows in runs.values()])

    # A limit that all buses but the sources share is a line, and any other is a mark at its bus.
    fed = [bus for bus in feeder.buses if routes[bus.id].above != bus.id]
    limits = np.array([(routes[bus.id].distance, limit) for bus in fed for limit in (bus.vm_min, bus.vm_max)])
    limits = limits[(limits[:, 1] > volts.min() - NEAR) & (limits[:, 1] < volts.max() + NEAR)]
    levels, shares = np.unique(limits[:, 1], return_counts=True)
    common = levels[shares == len(feeder.buses) - sum(unit.source for unit in feeder.generators)]
    own = limits[~np.isin(limits[:, 1], common)]

    for axes, (name, rows) in zip(grid, runs.items(), strict=True):
        for phase in sorted({row.get("phase", 0) for row in rows}):
            by_bus = {bus_of(row): row["service_pu"] for row in rows if row.get("phase", 0) == phase}
            _draw_phase(axes, routes, by_bus, phase)
        for level in common:
            axes.axhline(level, label="limit", **LIMIT)
        if len(own):
            axes.plot(*own.T, "_", color="black", ms=6, label="a bus's limit", rasterized=len(own) > MOST_VECTORS)
        axes.set_title(label(name))
        axes.locator_params(axis="x", nbins=5)

    # All panels get the same axes.
    low, high = min(volts.min(), *levels[:1], np.inf), max(volts.max(), *levels[-1:], 0)
    pad = max(0.05 * (high - low), 1e-4)
    for axes in grid:
        axes.set_ylim(low - pad, high + pad)
        axes.tick_params(labelleft=axes is grid[0])
    grid[0].set_ylabel("voltage (p.u.)")
    scale = _squeeze(grid, [distance for distance, _ in routes.values()])
    figure.supxlabel(f"series impedance from the source (p.u. on 1 MVA){scale}", fontsize="medium")
    return figure


def _squeeze(grid: Sequence[Axes], distances: Sequence[float]) -> str:
    """A small transformer is further than miles of line, and must not crowd those into a corner. Returns a label."""
    knee, far = float(f"{2 * np.median(distances):.1g}"), max(distances)
    if not 0 < 3 * knee < far:
        return ""
    ticks = [0, knee / 2, knee, *(knee * 10**n for n in range(1, int(np.log10(far / knee)) + 1)), float(f"{far:.2g}")]
    if ticks[-1] < 3 * ticks[-2]:
        del ticks[-1]
    for axes in grid:
        axes.set_xscale("symlog", linthresh=knee, linscale=2)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xlim(-0.05 * knee, 1.3 * far)
    return f", logarithmic beyond {knee:g}"


def _draw_phase(axes: Axes, routes: Mapping[str, Route], volts: Mapping[str, float], phase: int) -> None:
    """`phase` is 0 on a balanced feeder."""
    places = {bus: (routes[bus].distance, vm) for bus, vm in volts.items()}
    paths = [(places[routes[bus].above], place) for bus, place in places.items() if routes[bus].above in places]
    tint, many = colour(max(phase - 1, 0)), len(places) > MOST_VECTORS / 3
    axes.add_collection(LineCollection(paths, colors=tint, linewidths=0.4 if many else 0.9, rasterized=many))
    x, y = np.array(list(places.values())).T
    name = f"phase {phase}" if phase else ""
    axes.plot(x, y, "o", color=tint, ms=1.5 if many else 3, mew=0, label=name, rasterized=many)
