"""The report of a solve or a power flow, or of several runs on one feeder side by side."""

from collections.abc import Mapping
from typing import Any

from sim_host.feeders.model import Feeder
from sim_host.report import figures
from sim_host.report.drawing import feeder_drawing
from sim_host.report.figures import Runs
from sim_host.report.page import Column, Page, Table, Text
from sim_host.report.traffic import Traffic
from sim_host.result import Result

OBJECTIVE_TITLES = {
    "cost": "cost (per hour)",
    "loss": "least loss (kW)",
    "voltage": "voltage deviation (p.u.)",
    "der": "generation (kW)",
}
_COLUMNS = {
    "buses": (
        Column("id", "bus"),
        Column("vm_pu", "voltage (p.u.)", ".5f"),
        Column("va_deg", "angle (°)", "z.3f"),
        Column("price", "price (per MWh)", "z.3f"),
    ),
    "generators": (
        Column("id", "generator"),
        Column("bus", "bus"),
        Column("p_kw", "kW", "z,.2f"),
        Column("q_kvar", "kvar", "z,.2f"),
    ),
    "agents": (
        Column("bus", "agent"),
        Column("cpu_seconds", "CPU (s)", ".3f"),
        Column("run_seconds", "run (s)", ".3f"),
        Column("packets_sent", "packets sent", ","),
        Column("packets_received", "packets received", ","),
        Column("bytes_sent", "bytes sent", ","),
        Column("bytes_received", "bytes received", ","),
        Column("peak_rss_mib", "memory (MiB)", ".0f"),
    ),
}


def run_page(feeder: Feeder, runs: Runs, traffic: Mapping[str, Traffic]) -> Page:
    page = Page(f"{feeder.name}: {' and '.join(runs)}", feeder.credit)
    drawn = max(reversed(list(runs.values())), key=lambda run: bool(run.buses))
    pis = [bus for agent in drawn.get("agents", ()) for bus in agent["buses"]]
    page.add("Verdict", *(verdict(name, run) for name, run in runs.items()), _summary(runs))
    page.add("Feeder", feeder_drawing(feeder, drawn.buses, pis))
    page.add("Voltages", figures.voltages(feeder, runs))
    page.add("Prices", figures.prices(feeder, runs))
    page.add("Set-points", figures.set_points(feeder, runs), _table("generators", runs, "Sources and generators."))
    page.add("Convergence", figures.convergence(runs))
    page.add("Agents", figures.agent_time(runs), _table("agents", runs, "The edge daemons."))
    page.add("Traffic", figures.packet_sizes(traffic), figures.data_rates(traffic))
    page.add("Buses", _table("buses", runs, "Every bus."))
    return page


def verdict(name: str, run: Result) -> Text:
    """The status, then what the AC check found."""
    good = run.status == "converged"
    said = [f"{run.message[:1].upper()}{run.message[1:].rstrip('.')}."] if run.message else []
    if check := run.get("check"):
        if check["passed"]:
            said.append(
                "AC check passed: an independent power flow of the set-points meets every limit, and its voltages "
                f"are within {check['voltage_error_pu']:.0e} p.u. of the agents'."
            )
        else:
            said.append(f"AC check failed: {'; '.join(check['problems'])}.")
    elif "check" in run:
        said.append("No AC check: the agents gave no set-points.")
    elif good:
        said.append("These are the file's own set-points. Nothing was optimised, and no limit was enforced.")
    if run.buses and not good:
        what = "the point that breaks the limits least" if run.status == "infeasible" else "where the agents stopped"
        said.append(f"The figures show {what}, which is not a valid answer.")
    return Text("\n".join(said), f"{name}: {run.status.replace('_', ' ')}.", "good" if good else "bad")


def _summary(runs: Runs) -> Table:
    rows: list[dict[str, Any]] = []
    for name, run in runs.items():
        volts = [row["vm_pu"] for row in run.buses]
        rows.append(
            {
                "run": name,
                **{key: run.get(key) for key in ("status", "objective", "value", "iterations", "seconds")},
                **{key: run[key] for key in ("source_kw", "source_kvar", "loss_kw")},
                "vm_min": min(volts, default=None),
                "vm_max": max(volts, default=None),
            }
        )
    objective = rows[0]["objective"]
    columns = [
        Column("run", "run"),
        *([Column("value", OBJECTIVE_TITLES[objective], ".8g")] if objective else []),
        Column("source_kw", "source (kW)", "z,.2f"),
        Column("source_kvar", "source (kvar)", "z,.2f"),
        Column("loss_kw", "loss (kW)", "z,.3f"),
        Column("vm_min", "lowest (p.u.)", ".4f"),
        Column("vm_max", "highest (p.u.)", ".4f"),
        Column("iterations", "iterations", ","),
        Column("seconds", "seconds", ".3f"),
    ]
    return Table("summary", columns, rows, "Totals come from the AC power flow.")


def _table(name: str, runs: Runs, caption: str) -> Table:
    if len(runs) == 1:
        return Table(name, _COLUMNS[name], next(iter(runs.values())).get(name, []), caption, saved=True)
    numbered = [(n, {"run": title, **row}) for title, run in runs.items() for n, row in enumerate(run.get(name, ()))]
    rows = [row for _, row in sorted(numbered, key=lambda pair: pair[0])]
    return Table(name, (_COLUMNS[name][0], Column("run", "run"), *_COLUMNS[name][1:]), rows, caption)
