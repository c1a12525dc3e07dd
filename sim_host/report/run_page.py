"""The report of a solve or a power flow, or of several runs on one feeder side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

from sim_host.model.feeder import Feeder
from sim_host.report import figures
from sim_host.report.drawing import feeder_drawing
from sim_host.report.figures import Runs, line_kva
from sim_host.report.page import Column, DataTable, Page, Part, Text, columns, sentence
from sim_host.report.profile import voltage_profile
from sim_host.report.traffic import RunTraffic
from sim_host.results.result import Result, before, served
from sim_host.results.solution import VALID
from sim_host.saving import Row

OBJECTIVE_TITLES = {
    "cost": "cost (per hour)",
    "loss": "least loss (kW)",
    "voltage": "voltage deviation (p.u.)",
    "der": "generation (kW)",
}
_KINDS = ("voltage", "unbalance", "line", "source", "generator")
_BINDING = columns(Column("id", "name"), "kind", "limit", Column("at", "at", "z,.6g"), "unit")
_COLUMNS = {  # of a result's tables
    "buses": columns(Column("id", "bus"), "vm_pu", "va_deg", "price"),
    "generators": columns(Column("id", "generator"), "bus", "p_kw", "q_kvar"),
    "agents": columns(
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


def run_page(feeder: Feeder, runs: Runs, traffic: Mapping[str, RunTraffic]) -> Page:
    page = Page(f"{feeder.name}: {' and '.join(runs)}", feeder.credit)
    drawn = max(reversed(list(runs.values())), key=lambda run: bool(run.buses))
    pis = [bus for agent in drawn.get("agents", ()) for bus in agent["buses"]]
    plain = before(feeder, drawn) if "objective" in drawn else None
    both = {"before": plain, **runs} if plain else runs
    page.add("Verdict", *(verdict(name, run) for name, run in runs.items()), summary(both))
    page.add("Feeder", feeder_drawing(feeder, drawn.buses, pis))
    page.add("Binding limits", _binding(runs))
    page.add("Voltages", voltage_profile(feeder, both), figures.voltages(feeder, runs))
    page.add("Lines", figures.line_loading(runs, plain), _line_table(runs, plain))
    page.add("Prices", figures.prices(feeder, runs))
    page.add("Set-points", figures.set_points(feeder, runs), _table("generators", runs, "Sources and generators."))
    page.add("Taps and capacitors", *_positions(drawn))
    page.add("Convergence", figures.convergence(runs))
    page.add("Agents", figures.agent_time(runs), _table("agents", runs, "The edge daemons."))
    page.add("Traffic", figures.packet_sizes(traffic), figures.data_rates(traffic))
    page.add("Buses", _table("buses", runs, "Every bus."))
    page.add("What made this result", *_provenance(runs))
    return page


def verdict(name: str, run: Result) -> Text:
    """The status, then what the AC check found, then the notes."""
    good = run.status in VALID
    said = [sentence(run.message)] if run.message else []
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
    said += run.notes
    return Text("\n".join(said), f"{name}: {run.status.replace('_', ' ')}.", "good" if good else "bad")


def summary(runs: Runs, file: str = "summary") -> DataTable:
    rows = [_totals(name, run) for name, run in runs.items()]
    shown = columns("run")
    if (objective := rows[-1]["objective"]) not in (None, "loss"):
        shown.append(Column("value", OBJECTIVE_TITLES[objective], ".8g"))
    shown += columns("source_kw", "source_kvar", "loss_kw", "vm_min", "vm_max")
    if any(row["unbalance"] is not None for row in rows):
        shown += columns("unbalance")
    if any(row["highest_loading"] for row in rows):
        shown.append(Column("highest_loading", "highest loading", ".1%"))
    shown += columns("iterations", "seconds")

    caption = "Totals come from the AC power flow."
    for name, run in runs.items():
        if run.get("value") is None and (value := (run.get("check") or {}).get("value")) is not None:
            caption += f" The result of {name} is not valid; its set-points give {value:.8g} for the objective,"
            caption += f" {OBJECTIVE_TITLES[run.objective]}."
    if "before" in runs:
        caption += " Before is the power flow with the file's own set-points, in which no limit is enforced."
        caption += "" if runs["before"].buses else " It has no solution."
    return DataTable(file, shown, rows, caption)


def _totals(name: str, run: Result) -> dict[str, Any]:
    volts = [row["service_pu"] for row in served(run.buses)]
    return {
        "run": name,
        **{key: run.get(key) for key in ("status", "objective", "value")},
        **{key: None if name == "before" else run.get(key) for key in ("iterations", "seconds")},
        **{key: run[key] for key in ("source_kw", "source_kvar", "loss_kw")},
        "vm_min": min(volts, default=None),
        "vm_max": max(volts, default=None),
        "unbalance": run.get("unbalance"),
        "highest_loading": max((row["loading"] for row in run.lines if row["loading"] is not None), default=None),
    }


def _binding(runs: Runs) -> Part | None:
    """The grid's own limits come first, and the dearest of each kind. Several runs have a column of prices each."""
    if not (solved := {name: run for name, run in runs.items() if run.get("value") is not None}):
        return None
    keys = {name: f"{name}_price" if len(runs) > 1 else "price" for name in solved}
    limits: dict[tuple[str, str, str], dict[str, Any]] = {}
    for name, run in solved.items():
        for row in run.binding:
            blank = {column.key: row[column.key] for column in _BINDING} | dict.fromkeys(keys.values())
            limits.setdefault((row["kind"], row["id"], row["limit"]), blank)[keys[name]] = row["price"]
    rows = sorted(
        limits.values(), key=lambda row: (_KINDS.index(row["kind"]), -max(row[k] or 0 for k in keys.values()))
    )
    prices = [Column(key, key.replace("_", " "), "z,.4g") for key in keys.values()]
    caption = (
        f"A price is how much the objective, {OBJECTIVE_TITLES[next(iter(solved.values())).objective]}, would improve "
        "for each unit by which that limit is eased. Some methods give none."
    )
    return DataTable("binding", (*_BINDING, *prices), rows, caption) if rows else Text("No limit binds.")


def _positions(run: Result) -> list[Part]:
    """Those that `--taps` chose."""
    if "tap_search" not in run:
        return []
    rows = [
        {"id": row["id"], "kind": kind, "was": row["was"], "chosen": row[key]}
        for table, kind, key in (("taps", "tap", "tap"), ("capacitors", "steps on", "steps_on"))
        for row in run[table]
    ]
    caption = f"The best of {run.tap_search['trials']} trials."
    if (gain := run.tap_search["continuous_gain"]) is not None:
        caption += f" Stepless devices would gain about {gain:.3g} more in {OBJECTIVE_TITLES[run.objective]}."
    shown = columns(Column("id", "name"), "kind", Column("was", "was", "z.6g"), Column("chosen", "chosen", "z.6g"))
    return [DataTable("positions", shown, rows, caption)]


def _line_table(runs: Runs, plain: Result | None) -> DataTable:
    """Not `lines.csv`: that name marks a folder of a feeder's own tables."""
    earlier = {row["id"]: row for row in plain.lines} if plain else {}
    rows: list[dict[str, Any]] = [
        ({"run": name} if len(runs) > 1 else {})
        | row
        | {f"before_{key}": earlier[row["id"]][key] for key in ("p_kw", "q_kvar", "loss_kw", "loading") if earlier}
        for name, run in runs.items()
        for row in run.lines
    ]
    rows.sort(key=lambda row: (-round(row["loading"] or 0, 4), -round(line_kva(row), 1)))
    possible = columns(Column("id", "line"), "run", "from", "to", "p_kw", "q_kvar", "loss_kw")
    possible += [
        Column("loading", "loading", ".1%"),
        Column("before_p_kw", "kW before", "z,.2f"),
        Column("before_loading", "loading before", ".1%"),
    ]
    shown = [one for one in possible if any(row.get(one.key) is not None for row in rows)]
    return DataTable("line_flows", shown, rows, "Power entering each line at its from end, the most loaded first.")


def columns_for(name: str, rows: Sequence[Row]) -> list[Column]:
    """Those of a result's table. The buses of a three-phase feeder have their service voltages too."""
    shown = _COLUMNS[name]
    return columns(shown[0], "service_pu", *shown[1:], "unbalance") if rows and "service_pu" in rows[0] else shown


def _table(name: str, runs: Runs, caption: str) -> DataTable:
    shown = columns_for(name, [row for run in runs.values() for row in run.get(name, ())[:1]])
    if len(runs) == 1:
        return DataTable(name, shown, next(iter(runs.values())).get(name, []), caption)
    numbered = [(n, {"run": title, **row}) for title, run in runs.items() for n, row in enumerate(run.get(name, ()))]
    rows = [row for _, row in sorted(numbered, key=lambda pair: pair[0])]
    return DataTable(name, columns(shown[0], "run", *shown[1:]), rows, caption)


def _provenance(runs: Runs) -> list[DataTable]:
    """Runs that stand side by side had the same readings."""
    facts = {name: _facts(run) for name, run in runs.items()}
    rows = []
    for key in dict.fromkeys(key for own in facts.values() for key in own):
        values = {name: own.get(key, "-") for name, own in facts.items()}
        apart = "; ".join(f"{name}: {value}" for name, value in values.items())
        rows.append({"what": key, "value": apart if len(set(values.values())) > 1 else next(iter(values.values()))})
    taken = next(iter(runs.values())).get("readings", {})
    readings = [
        {"reading": reading, "id": row[key], "p_kw": row["p_kw"], "q_kvar": row.get("q_kvar")}
        for table, reading, key in (("loads", "load at bus", "bus"), ("available", "available from", "id"))
        for row in taken.get(table, ())
    ]
    shown = columns("reading", Column("id", "name"), "p_kw", "q_kvar")
    return [
        DataTable("made_by", columns("what", "value"), rows, "The same is in result.json."),
        DataTable("readings", shown, readings, "These took the place of the file's figures."),
    ]


def _facts(run: Result) -> dict[str, str]:
    facts = {
        "version": run.version,
        "feeder": run.inputs["feeder"],
        "model's SHA-256": run.inputs["sha256"],
        "feeder's options": _listed(run.inputs["options"]),
        "settings": _listed(run.get("settings", {})),
    }
    return {key: value for key, value in facts.items() if value}


def _listed(values: dict[str, Any]) -> str:
    """Those that are not set are left out."""
    return ", ".join(f"{key}={value}" for key, value in values.items() if value is not None and value is not False)
