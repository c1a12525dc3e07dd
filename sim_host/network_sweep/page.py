"""The report of `sweep`."""

from collections.abc import Sequence
from functools import partial
from math import inf

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sim_host.model.feeder import Feeder
from sim_host.network_sweep.networks import QUANTITIES
from sim_host.network_sweep.rows import LINK_KEYS, PERCENT, badness
from sim_host.network_sweep.summary import assumptions, failures, shown_columns
from sim_host.report.page import Chart, DataTable, Page, Text, sentence
from sim_host.report.style import (
    GREY,
    LIMIT,
    MARKERS,
    chart,
    colour,
    column,
    label,
    legend,
    log_scale,
    name_ticks,
    panels,
)
from sim_host.results.result import Entry, Result

PAPER_ROUNDS, PAPER_SECONDS = 2690, 187.03  # Cheng and Chow's pds, on case141 with seven Pis
PAPER = f"Cheng and Chow: {PAPER_ROUNDS:,} rounds in {PAPER_SECONDS:.0f} s"
MARKS = (
    f"A dot is the median, and its bar reaches the {PERCENT}th percentile. A cross on the upper edge is a network on "
    "which too few runs finished to give that. The paper's time is for case141 on its own network."
)


def sweep_page(feeder: Feeder, result: Result) -> Page:
    page, rows = Page(f"{feeder.name}: the network that it needs", feeder.credit), result.rows
    judged = {verdict["algorithm"] for verdict in result.verdicts}
    page.add(
        "Verdict",
        Text(sentence(result.message), f"{result.status.replace('_', ' ').capitalize()}.", "bad")
        if result.message
        else None,
        *(Text(v["message"], f"{v['algorithm']}:", "good" if v["met"] else "bad") for v in result.verdicts),
        *(Text(s["message"], f"{s['algorithm']}:", "bad") for s in result.skipped if s["algorithm"] not in judged),
        Text(assumptions(result)),
        *map(Text, result.notes),
    )
    if rows:
        by_rounds = f"Each mark is the median on one network. {PAPER}, for case141 on seven Pis."
        page.add(
            "Time to a checked answer",
            *(_against(result, key) for key in QUANTITIES),
            chart("time-by-network", f"Each at its best figures. {MARKS}", partial(_by_network, result)),
            chart("time-against-rounds", by_rounds, partial(_by_rounds, result)),
        )
    page.add("All the rows", DataTable("sweep", shown_columns(result), rows), *map(Text, failures(result)))
    page.add("The named networks", *(Text(source, f"{name}.") for name, source in result.sources.items()))
    page.data["pis"] = [{key: row[key] for key in ("algorithm", *LINK_KEYS)} | pi for row in rows for pi in row["pis"]]
    return page


def _series(rows: Sequence[Entry], key: str) -> dict[tuple[str, str], list[Entry]]:
    """By method and network, the rows that differ from the best in nothing but `key`."""
    groups: dict[tuple[str, str], list[Entry]] = {}
    for row in sorted(rows, key=lambda row: (not row["drop"] and key == "burst_ms", badness(row))):  # bursts need loss
        group = groups.setdefault((row["algorithm"], row["network"]), [])
        if not group or all(row[other] == group[0][other] for other in LINK_KEYS if other != key):
            group.append(row)
    return groups


def _against(result: Result, key: str) -> Chart | None:
    if not (series := {names: rows for names, rows in _series(result.rows, key).items() if len(rows) > 1}):
        return None

    def draw() -> Figure:
        figure, (axes,) = panels(height=3.4)
        is_rate = key == "bandwidth_kbps"
        rates = sorted({row[key] or inf for row in result.rows})  # evenly spaced, since one may be unlimited
        networks = list(result.sources) or [""]
        for (algorithm, network), rows in series.items():
            places = [rates.index(row[key] or inf) if is_rate else row[key] for row in rows]
            name = label(f"{algorithm} on {network}" if network else algorithm)
            _draw_times(axes, places, rows, name, _colour(result, algorithm), f"{MARKERS[networks.index(network)]}-")
        if is_rate:
            name_ticks(axes, [f"{rate:g}" if rate < inf else "no limit" for rate in rates])
        _finish(axes, result, QUANTITIES[key].title)
        legend(figure, 4)
        return figure

    caption = f"The other quantities are at the best of their values. {MARKS}"
    return chart(f"time-against-{key.partition('_')[0]}", caption, draw)


def _by_network(result: Result) -> Figure | None:
    if len(names := list(result.sources)) < 2:
        return None
    figure, (axes,) = panels(height=3.4)
    best = [rows[0] for rows in _series(result.rows, "network").values()]
    for algorithm in result.placements:
        if rows := [row for row in best if row["algorithm"] == algorithm]:
            places = [names.index(row["network"]) for row in rows]
            _draw_times(axes, places, rows, label(algorithm), _colour(result, algorithm), "o")
    name_ticks(axes, names)
    _finish(axes, result, "network")
    return figure


def _by_rounds(result: Result) -> Figure:
    figure, (axes,) = panels(height=3.4)
    for algorithm in result.placements:
        if rows := [row for row in result.rows if row["algorithm"] == algorithm and row["total_seconds"]]:
            rounds, times = column(rows, "iterations").clip(1), column(rows, "total_seconds")
            axes.plot(rounds, times, "o", color=_colour(result, algorithm), label=label(algorithm))
    axes.plot(PAPER_ROUNDS, PAPER_SECONDS, "*", color="black", markersize=12, label=PAPER)
    _finish(axes, result, "rounds", paper_line=False)
    log_scale(axes, "x")
    return figure


def _colour(result: Result, algorithm: str) -> str:
    return colour(list(result.placements).index(algorithm))


def _draw_times(axes: Axes, places: Sequence[float], rows: Sequence[Entry], name: str, tint: str, style: str) -> None:
    medians, highs = column(rows, "total_seconds"), column(rows, "total_seconds_p95")
    axes.plot(places, medians, style, color=tint, label=name)
    axes.errorbar(places, medians, [0 * medians, highs - medians], fmt="none", ecolor=tint, capsize=3)
    if failed := [place for place, row in zip(places, rows, strict=True) if row["total_seconds_p95"] is None]:
        axes.plot(failed, [1] * len(failed), "X", color=tint, ms=8, transform=axes.get_xaxis_transform(), clip_on=False)


def _finish(axes: Axes, result: Result, title: str, paper_line: bool = True) -> None:
    if paper_line:
        axes.axhline(PAPER_SECONDS, color=GREY, linestyle=":", label=PAPER)
    if result.deadline:
        axes.axhline(result.deadline, label="deadline", **LIMIT)
    axes.set(xlabel=title, ylabel="seconds, with set-up")
    log_scale(axes, "y")
