"""`opf-host compare`."""

import textwrap
from dataclasses import replace
from typing import Annotated

import typer

from agent.errors import InputError
from agent.formats.files import write_atomically
from sim_host.cli import options as o
from sim_host.cli.display import UNITS, WIDTH, progress_line, table
from sim_host.options import RunOptions, SolveOptions
from sim_host.results.result import Result
from sim_host.saving import make_folder, remove_report
from sim_host.sites import solve_on_testbed
from sim_host.studies import comparison


@o.takes(*o.FEEDER, "objective", "curtail", "areas")
def compare(
    feeder: o.FeederName,
    options: SolveOptions,
    algorithms: Annotated[
        str, typer.Option(metavar="A,B", help="Compare these methods; by default, all that suit the problem.")
    ] = "",
    testbed: o.Rack = None,
    edge: Annotated[str | None, typer.Option(metavar="BUSES", help="Deal these buses to those Pis in order.")] = None,
    as_json: o.Json = False,
    out: o.Out = None,
) -> None:
    """Set the methods side by side, against a central solve by IPOPT."""
    if edge and not testbed:
        raise InputError("--edge deals buses to the Pis of a testbed. Add --testbed.")
    model = options.load(feeder).as_run(options.settings)
    folder = make_folder(out) if out else None
    with progress_line() as progress:
        names = [name.strip() for name in algorithms.split(",") if name.strip()]
        result = comparison.compare(
            model,
            options.settings.objective,
            names,
            progress or (lambda _: None),
            curves=folder is not None,
            areas=options.areas,
        )
        for row in result.methods if testbed else ():
            settings = replace(options.settings, algorithm=row["algorithm"])
            same = RunOptions(settings=settings, feeder=model, edge=edge, areas=options.areas, progress=progress)
            row |= comparison.on_rack(solve_on_testbed(testbed or "", same, study=True))
    if folder is not None:
        remove_report(folder)
        write_atomically(folder / "comparison.json", result.to_json() + "\n")

        from sim_host.studies.comparison_page import comparison_page

        comparison_page(model, result).write(folder)
    print(result.to_json() if as_json else _describe(result))
    raise typer.Exit(0 if any(row["status"] == "converged" for row in result.methods) else 1)


def _describe(result: Result) -> str:
    answers = {
        "algorithm": ("method", ""),
        "status": ("status", ""),
        "value": (f"{result.objective} ({UNITS[result.objective]})", ".8g"),
        "error": ("error", "+.0e"),
        "voltage_error_pu": ("|V| error (p.u.)", ".0e"),
    }
    effort = {
        "algorithm": ("method", ""),
        "iterations": ("iterations", ","),
        "agents": ("agents", ","),
        "links": ("links", ","),
        "messages_per_link": ("messages/link", ",.0f"),
        "bytes_per_link": ("bytes/link", ",.0f"),
        "seconds": ("seconds", ".3f"),
    }
    rack = {"algorithm": ("on the Pis", ""), "rack_status": ("status", ""), "rack_seconds": ("seconds", ".3f")}
    rack["rack_bytes"] = ("bytes/Pi", ",.0f")
    rows = comparison.ranked(result)
    tables = [
        table(
            [title for title, _ in shown.values()],
            [["-" if row.get(k) is None else format(row[k], spec) for k, (_, spec) in shown.items()] for row in rows],
            left=[n for n, (_, spec) in enumerate(shown.values()) if not spec],
        )
        for shown in (answers, effort, rack)[: 3 if "rack_status" in result.methods[0] else 2]
    ]
    notes = [comparison.COUNTING]
    notes += [f"{row['algorithm']}: {row['message']}" for row in rows if row["status"] != "converged"]
    notes += [f"{row['algorithm']}, on the Pis: {row['rack_message']}" for row in rows if row.get("rack_message")]
    if result.skipped:
        notes.append(f"Not for this problem: {', '.join(row['algorithm'] for row in result.skipped)}")
    return "\n\n".join([*tables, "\n".join(textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in notes)])
