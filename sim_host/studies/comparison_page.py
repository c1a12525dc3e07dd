"""The report of `compare`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from sim_host.model.feeder import Feeder
from sim_host.report.figures import convergence
from sim_host.report.page import Column, DataTable, Page, Text, columns
from sim_host.report.run_page import OBJECTIVE_TITLES
from sim_host.report.style import COLOURS, charted, colour, column, label, legend, log_scale, panels
from sim_host.results.result import Result
from sim_host.saving import Row
from sim_host.studies.comparison import COUNTING, ranked

ROUNDING = 1e-16  # where an error of zero is drawn


def comparison_page(feeder: Feeder, result: Result) -> Page:
    page = Page(f"{feeder.name}: the methods compared", feeder.credit)
    page.data["comparison"] = result.methods
    rows = ranked(result)
    good = [row["algorithm"] for row in rows if row["status"] == "converged"]
    shown = columns(
        Column("algorithm", "method"),
        "status",
        Column("value", OBJECTIVE_TITLES[result.objective], ".8g"),
        Column("error", "relative error", "+.1e"),
        Column("voltage_error_pu", "voltage error (p.u.)", ".1e"),
        "iterations",
        Column("agents", "agents", ","),
        Column("links", "links", ","),
        Column("messages_per_link", "messages per link", ",.0f"),
        Column("bytes_per_link", "bytes per link", ",.0f"),
        "seconds",
    )
    page.add(
        "Verdict",
        Text(f"{', '.join(good)}.", "Converged:", "good") if good else None,
        *(
            Text(row["message"], f"{row['algorithm']}: {row['status'].replace('_', ' ')}.", "bad")
            for row in rows
            if row["status"] != "converged"
        ),
        *(Text(row["message"], f"{row['algorithm']} was left out.") for row in result.skipped),
        *map(Text, result.notes),
        DataTable("comparison", shown, rows, f"{COUNTING} The CSV also has the totals over all links."),
    )
    points = [{"algorithm": row["algorithm"], **point} for row in result.methods for point in row["curve"]]
    page.add(
        "Error against messages per link",
        error_curves(result.methods) or Text("This needs an answer from IPOPT, and one from a method that has links."),
        DataTable("error_curves", [c for c in shown if points and c.key in points[0]], points, "The points above."),
    )
    page.add("Convergence", convergence({row["algorithm"]: row for row in result.methods}))
    return page


@charted(
    "error-against-messages",
    "Error against IPOPT. Each dot is a run cut short; the large mark is the full run, crossed if it has no valid "
    "answer. The objective is that of the set-points in an AC power flow, so with nothing to control it is exact at "
    "once. The voltages are the agents' own.",
)
def error_curves(methods: Sequence[Row]) -> Figure | None:
    if not (shown := {number: row for number, row in enumerate(methods) if row["curve"] and row["links"]}):
        return None
    figure, both = panels(1, 2, height=3.9)
    titles = {"error": "relative error of the objective", "voltage_error_pu": "largest voltage error (p.u.)"}
    for axes, (key, title) in zip(both, titles.items(), strict=True):
        for number, row in shown.items():
            x = np.maximum(column(row["curve"], "messages_per_link"), 1)
            y = np.maximum(np.abs(column(row["curve"], key)), ROUNDING)
            name = f"{label(row['algorithm'])} ({row['agents']:,} agents)"
            axes.plot(x, y, "o-" if number < len(COLOURS) else "o--", color=colour(number), markersize=3, label=name)
            if row[key] is not None:
                axes.plot(x[-1:], y[-1:], "o" if row["status"] == "converged" else "X", color=colour(number), ms=8)
        axes.set(xlabel="messages per link", ylabel=title)
        log_scale(axes, "x")
        log_scale(axes, "y")
    legend(figure, 4)
    return figure
