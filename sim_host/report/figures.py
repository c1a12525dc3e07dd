"""The figures of one run, or of several side by side. The `draw_` functions fill axes that the caller owns."""

from collections.abc import Mapping, Sequence
from math import hypot
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sim_host.model.feeder import Feeder
from sim_host.report import style
from sim_host.report.drawing import bus_of
from sim_host.report.style import LIMIT, MARKERS, MOST_VECTORS, charted, colour, column, label, name_ticks, panels
from sim_host.report.traffic import RunTraffic
from sim_host.results.result import Result, served
from sim_host.saving import Row

Runs = Mapping[str, Result]  # by the name to show
MOST_BARS = 15


def draw_by_bus(axes: Axes, feeder: Feeder, runs: Runs, key: str, ticks: int = 24) -> None:
    """One series for each run and phase."""
    index = {bus.id: number for number, bus in enumerate(feeder.buses)}
    series: dict[str, list[Row]] = {}
    for name, run in runs.items():
        for row in run.buses:
            phase = f"phase {row['phase']}" if "phase" in row else ""
            series.setdefault(f"{name}, {phase}" if phase and len(runs) > 1 else phase or name, []).append(row)
    for number, (name, rows) in enumerate(series.items()):
        _dots(axes, [index[bus_of(row)] for row in rows], column(rows, key), number, name if len(series) > 1 else "")
    name_ticks(axes, list(index), ticks)
    axes.set_xlabel("bus")


def draw_history(axes: Axes, history: Sequence[Row], key: str, tint: str, name: str = "") -> None:
    values = column(history, key)
    values[~(np.abs(values) < 1e100)] = np.nan  # a diverged run would overflow the axis
    if key == "residual":
        values[values <= 0] = np.nan
    marker = "o" if len(values) < 60 else ""
    axes.plot(column(history, "iteration"), values, color=tint, marker=marker, markersize=3, label=label(name))
    axes.set_xlabel("iteration")


def draw_rates(axes: Axes, rates: Sequence[Row]) -> None:
    """The mean of the agents, in a band from the least to the most."""
    times = np.unique(column(rates, "end_seconds"))
    edges = np.concatenate([[0.0], times])
    for key, name, tint in (("received_mbit_s", "received", style.BLUE), ("sent_mbit_s", "sent", style.ORANGE)):
        values = column(rates, key).reshape(-1, len(times))
        width = 2.2 if name == "received" else 1.0  # the two are often equal
        axes.stairs(values.mean(axis=0), edges, baseline=None, color=tint, linewidth=width, label=name, zorder=3)
        if len(values) > 1:
            axes.stairs(values.max(axis=0), edges, baseline=values.min(axis=0), fill=True, color=tint, alpha=0.13)
    axes.set(xlabel="seconds", ylabel="Mbit/s", ylim=(0, None))
    axes.locator_params(axis="x", nbins=5)


@charted("voltages", "Voltage at each bus, in the file's order, between its limits.")
def voltages(feeder: Feeder, runs: Runs) -> Figure | None:
    if not any(run.buses for run in runs.values()):
        return None
    figure, (axes,) = panels()
    draw_by_bus(axes, feeder, {name: Result(buses=served(run.buses)) for name, run in runs.items()}, "service_pu")
    for limits in np.array([(bus.vm_min, bus.vm_max) for bus in feeder.buses]).T:
        limits[(limits < 0.3) | (limits > 2)] = np.nan  # as good as none
        changes = np.flatnonzero(np.diff(limits, prepend=-1.0))
        ends = np.append(changes[1:], len(limits))
        many = len(changes) > MOST_VECTORS
        axes.hlines(limits[changes], changes - 0.5, ends - 0.5, label="limits", rasterized=many, **LIMIT)
    axes.set_ylabel("voltage (p.u.)")
    return figure


@charted(
    "line-loading",
    f"Up to {MOST_BARS} lines that carry the most and, where lines have limits, those that come nearest to them.",
)
def line_loading(runs: Runs, plain: Result | None) -> Figure | None:
    """`plain` is the power flow before the runs."""
    series = [(name, run, colour(number)) for number, (name, run) in enumerate(runs.items())]
    if not (series := [one for one in ([("before", plain, style.GREY)] if plain else []) + series if one[1].lines]):
        return None
    names = [row["id"] for row in series[0][1].lines]
    carried = np.array([[line_kva(row) for row in run.lines] for _, run, _ in series])
    loading = np.array([100 * column(run.lines, "loading") for _, run, _ in series])
    limited = not np.isnan(loading).all()

    # A bar for each run, in a group for each line.
    bar = 0.8 / len(series)
    figure, grid = panels(1, 1 + limited, height=1.0 + min(len(names), MOST_BARS) * (0.12 + 0.05 * len(series)))
    for axes, values, title in zip(grid, (carried, loading), ("kVA", "loading (% of the limit)"), strict=False):
        peak = values.max(axis=0)
        top = [line for line in np.argsort(-peak, kind="stable")[:MOST_BARS] if not np.isnan(peak[line])]
        for number, (name, _, tint) in enumerate(series):
            places = np.arange(len(top)) - 0.4 + (number + 0.5) * bar
            axes.barh(places, values[number, top], bar, color=tint, label=label(name) if len(series) > 1 else "")
        axes.set_yticks(range(len(top)), [label(names[line], 24) for line in top])
        spare = max(min(len(names), MOST_BARS) / 2 - len(top), 0) / 2  # so that a few bars are not drawn fat
        axes.set(xlabel=title, ylabel="line", ylim=(len(top) - 0.4 + spare, -0.6 - spare))
        axes.grid(axis="y", visible=False)
    if limited:
        grid[1].axvline(100, label="limit", **LIMIT)
    return figure


def line_kva(row: Row) -> float:
    return hypot(row["p_kw"], row["q_kvar"])


@charted("prices", "The cost of one more MWh at each bus.")
def prices(feeder: Feeder, runs: Runs) -> Figure | None:
    if not any(row.get("price") is not None for run in runs.values() for row in run.buses):
        return None
    figure, (axes,) = panels()
    draw_by_bus(axes, feeder, runs, "price")
    axes.set_ylabel("price (per MWh)")
    return figure


@charted("set-points", "Generators' set-points and ranges. An inverter's kVA circle may narrow the range further.")
def set_points(feeder: Feeder, runs: Runs) -> Figure | None:
    chosen = {name: [row for row in run.generators if not row["source"]] for name, run in runs.items()}
    if not (names := [row["id"] for row in max(chosen.values(), key=len)]):
        return None
    units = {unit.id: unit for unit in feeder.generators}
    known = [(place, units[name]) for place, name in enumerate(names) if name in units]
    places = [place for place, _ in known]
    kva = np.array([unit.kva for _, unit in known])
    figure, both = panels(2, height=4.6)
    for axes, key, title, limits in (
        (both[0], "p_kw", "real power (kW)", [(unit.p_min_kw, unit.p_max_kw) for _, unit in known]),
        (both[1], "q_kvar", "reactive power (kvar)", [(unit.q_min_kvar, unit.q_max_kvar) for _, unit in known]),
    ):
        low, high = np.clip(np.reshape(limits, (-1, 2)).T, -kva, kva)
        width, many = float(np.clip(350 / len(names), 0.3, 9)), len(names) > MOST_VECTORS
        axes.vlines(places, low, high, "#ccd3dc", label="range", linewidth=width, rasterized=many)
        for number, (name, rows) in enumerate(chosen.items()):
            _dots(axes, range(len(rows)), column(rows, key), number, name if len(runs) > 1 else "")
        name_ticks(axes, names)
        axes.set_ylabel(title)
    both[0].tick_params(labelbottom=False)
    both[1].set_xlabel("generator")
    return figure


@charted("convergence", "The source's power and the method's own residual, as the source's agent saw them.")
def convergence(runs: Mapping[str, Row]) -> Figure | None:
    if not (shown := {name: run["history"] for name, run in runs.items() if run.get("history")}):
        return None
    figure, grid = panels(len(shown), 2, height=0.4 + 2.4 * len(shown))
    for number, (name, history) in enumerate(shown.items()):
        power, residual = grid[2 * number : 2 * number + 2]
        for axes, key, title in ((power, "source_kw", "source power (kW)"), (residual, "residual", "residual")):
            draw_history(axes, history, key, colour(number))
            axes.set(ylabel=title, title=label(name))
            style.whole_ticks(axes.xaxis)
        if any(0 < (point["residual"] or 0) < 1e100 for point in history):
            style.log_scale(residual, "y")
    return figure


@charted("agent-time", "Each agent's run: CPU time in the method, CPU time on packets and set-up, and waiting.")
def agent_time(runs: Runs) -> Figure | None:
    if not (shown := {name: run.agents for name, run in runs.items() if run.get("agents")}):
        return None
    figure, grid = panels(1, len(shown))
    for axes, (name, agents) in zip(grid, shown.items(), strict=True):
        cpu = column(agents, "cpu_seconds")
        method = np.minimum(column(agents, "method_seconds"), cpu)  # it is wall time, so a busy machine inflates it
        whole = np.maximum(column(agents, "run_seconds"), cpu)
        for low, high, tint, what in (
            (0, method, style.BLUE, "CPU: method"),
            (method, cpu, style.SKY, "CPU: the rest"),
            (cpu, whole, "#ccd3dc", "waiting"),
        ):
            axes.bar(range(len(agents)), high - low, 0.7, low, color=tint, label=what)
        name_ticks(axes, [agent["bus"] for agent in agents], 24 // len(shown))
        axes.set(xlabel="agent", ylabel="seconds", title=label(name))
    return figure


@charted("packet-sizes", "Packets by kind and size, as Ethernet frames.")
def packet_sizes(traffic: Mapping[str, RunTraffic]) -> Figure | None:
    if not (shown := {name: seen.sizes for name, seen in traffic.items() if seen.sizes}):
        return None
    kinds = sorted({row["kind"] for sizes in shown.values() for row in sizes})
    figure, grid = panels(1, len(shown))
    for axes, (name, sizes) in zip(grid, shown.items(), strict=True):
        for number, kind in enumerate(kinds):
            if rows := [row for row in sizes if row["kind"] == kind]:
                size, packets = column(rows, "bytes"), column(rows, "packets")
                axes.vlines(size, 0.5, packets, colour(number), linewidth=0.7)
                axes.plot(size, packets, MARKERS[number], color=colour(number), label=kind)
        style.log_scale(axes, "y")
        axes.set(xlabel="bytes", ylabel="packets", title=label(name), xlim=(0, None), ylim=(0.5, None))
    return figure


@charted("data-rates", "Data rate of an agent over the run. Lines are the agents' mean, and bands their range.")
def data_rates(traffic: Mapping[str, RunTraffic]) -> Figure | None:
    if not (shown := {name: seen.rates for name, seen in traffic.items() if seen.rates}):
        return None
    figure, grid = panels(1, len(shown))
    for axes, (name, rates) in zip(grid, shown.items(), strict=True):
        draw_rates(axes, rates)
        axes.set_title(label(name))
    return figure


def _dots(axes: Axes, x: Sequence[int], y: NDArray[np.float64], number: int, name: str) -> None:
    many = len(y) > MOST_VECTORS
    look: dict[str, Any] = {"marker": ".", "ms": 2, "mew": 0} if many else {"marker": MARKERS[number % 8], "mew": 0.8}
    if name and not many and number == 0:  # a ring, so that an equal value of the next series shows inside it
        look.update(markerfacecolor="none", ms=5.5)
    axes.plot(x, y, linestyle="", color=colour(number), label=label(name), rasterized=many, zorder=3, **look)
