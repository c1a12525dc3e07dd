"""The report of `paper`: Cheng and Chow's tables and figures, with ours beside them."""

from collections.abc import Mapping, Sequence
from functools import partial

from matplotlib.figure import Figure

from sim_host.model.feeder import Feeder
from sim_host.report.figures import Runs, draw_by_bus, draw_history, draw_rates
from sim_host.report.page import Column, DataTable, Page, Text, columns
from sim_host.report.style import BLUE, LIMIT, MARKERS, ORANGE, chart, charted, colour, column, log_scale, panels
from sim_host.report.traffic import RunTraffic
from sim_host.results.result import Result
from sim_host.saving import Row
from sim_host.studies import paper

_TIMES = (
    *columns("feeder", "run", "iterations"),
    Column("cpu_seconds", "CPU (s)", ".3f"),
    Column("communication_seconds", "comm. (s)", ".2f"),
    Column("total_seconds", "total (s)", ".2f"),
    Column("received_mbit_s", "Mbit/s in", ".3f"),
    Column("sent_mbit_s", "Mbit/s out", ".3f"),
)


def tables(result: Result) -> dict[str, DataTable]:
    """By their titles."""
    errors = (
        *columns("feeder", "run"),
        Column("mean_absolute_error", "mean absolute error", ".2e"),
        Column("largest_error", "largest error", ".2e"),
    )
    footprint = (
        Column("kb_in_and_out", "kB in and out", ",.1f"),
        Column("paced_received_mbit_s", "paced Mbit/s in", ".4f"),
        Column("paced_sent_mbit_s", "paced Mbit/s out", ".4f"),
    )
    return {
        "Table II: performance": DataTable(
            "table_2",
            columns(*_TIMES, "status"),
            result.table_2,
            "Means over the agents. CPU time is that of the method's updates; communication is the rest of the run.",
        ),
        "Table III: accuracy": DataTable("table_3", errors, result.table_3, paper.ERROR_DEFINITION),
        "Footprint of a Pi": DataTable(
            "footprint",
            (*_TIMES, *footprint),
            result.footprint,
            "Means over the seven Pis. The paced rates, in Mbit/s, spread the same bytes over iterations of "
            f"{paper.THEIR_PERIOD * 1e3:.1f} ms, the period of the paper's testbed.",
        ),
    }


def paper_page(study: paper.Study, traffic: Mapping[str, RunTraffic]) -> Page:
    result = study.result
    page = Page("Cheng and Chow's results, and ours", f"Rows and marks named '{paper.THEIRS}' are from {paper.CREDIT}")
    page.add(
        "What differs",
        *(Text(problem, tone="bad") for problem in result.problems),
        *(Text(text, f"{topic}.") for topic, text in result.differences.items()),
    )
    for title, table in tables(result).items():
        page.add(title, table)
    charts = []
    for number, (name, feeder) in enumerate(study.feeders.items()):
        caption = (
            f"After Fig. {5 + number}: {name}. The dashed line is the iteration at which the paper's run stopped. "
            "In (d) each run has the measure of its own stopping test."
        )
        draw = partial(_feeder_figure, feeder, study.runs[name], paper.TABLE_2[name][0])
        charts.append(chart(f"fig{5 + number}-{name}", caption, draw))
    page.add("Figs. 5 to 8: the four feeders", *charts)
    page.add("Fig. 9: scaling", _scaling(result.table_2))
    page.add("Fig. 11: data rates", _rates(traffic))
    return page


def _feeder_figure(feeder: Feeder, runs: Runs, their_iterations: int) -> Figure:
    figure, (power, volts, price, residual) = panels(2, 2, height=5.8)
    for axes, key in ((power, "source_kw"), (residual, "residual")):
        for number, (name, run) in enumerate(runs.items()):
            later = [{**point, "iteration": point["iteration"] + 1} for point in run.history]
            draw_history(axes, later, key, colour(number), name)  # counted from 1, for the log axis
            axes.lines[-1].set_zorder(5 - number)  # the run that stops first lies on the other's curve
        axes.axvline(their_iterations, label=paper.THEIRS, **LIMIT)
        log_scale(axes, "x")
    log_scale(residual, "y")
    draw_by_bus(volts, feeder, runs, "vm_pu", ticks=11)
    draw_by_bus(price, feeder, runs, "price", ticks=11)
    power.set(title="(a) Source power", ylabel="kW")
    volts.set(title="(b) Voltage", ylabel="p.u.")
    price.set(title="(c) Incremental cost", ylabel="per MWh")
    residual.set(title="(d) Largest violation", ylabel="residual")
    return figure


@charted(
    "fig9-scaling",
    "After Fig. 9: an agent's time, and its data per iteration, by size of feeder. The paper's points are worked out "
    "from its Table II.",
)
def _scaling(table: Sequence[Row]) -> Figure:
    figure, (time, data) = panels(1, 2, height=3.3)
    for number, name in enumerate((*paper.RUNS, paper.THEIRS)):
        rows = [row for row in table if row["run"] == name]
        buses, tint = column(rows, "buses"), "black" if name == paper.THEIRS else colour(number)
        each = column(rows, "kb_in_and_out") * 1e3 / column(rows, "iterations")
        for axes, values in ((time, column(rows, "total_seconds")), (data, each)):
            axes.plot(buses, values, marker=MARKERS[number], color=tint, label=name)
            axes.set_xticks(buses)
    time.set(title="(a) Total time", xlabel="buses", ylabel="seconds")
    data.set(title="(b) Data per iteration, in and out", xlabel="buses", ylabel="bytes")
    log_scale(time, "y")
    log_scale(data, "y")
    return figure


@charted(
    "fig11-data-rates",
    f"After Fig. 11: the agent of bus {paper.WATCHED_BUS}, with the paper's means for it dashed. Ours is not paced, so "
    "it sends faster and ends sooner.",
)
def _rates(traffic: Mapping[str, RunTraffic]) -> Figure:
    figure, grid = panels(1, len(traffic))
    for axes, (name, seen) in zip(grid, traffic.items(), strict=True):
        if rates := [row for row in seen.rates if row["agent"] == paper.WATCHED_BUS]:
            draw_rates(axes, rates)
        for rate, what, tint in zip(paper.WATCHED_RATES, ("received", "sent"), (BLUE, ORANGE), strict=True):
            axes.axhline(rate, color=tint, linestyle="--", linewidth=0.8, label=f"{what}, {paper.THEIRS}")
        axes.set_title(name)
    return figure
