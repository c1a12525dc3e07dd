"""`opf-host envelopes`."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer

from agent.grid.horizon import PROPORTIONAL, TOTAL
from sim_host import api
from sim_host.cli import options as o
from sim_host.cli.display import WIDTH, agents_table, notes_to_show, progress_line, shortened, table
from sim_host.options import SolveOptions
from sim_host.results.result import Result, print_json

_PASSED_ON = (*o.FEEDER, "tolerance", "max_iterations", *o.NETWORK, "out", "pcap")


@o.takes(*_PASSED_ON)
def envelopes(
    feeder: o.FeederName,
    options: SolveOptions,
    customers: Annotated[
        Path | None,
        typer.Argument(metavar="[CUSTOMERS.csv]", help="Each customer's bus, max_export_kw and max_import_kw."),
    ] = None,
    rule: Annotated[
        str, typer.Option(help="How customers share the grid: proportional, equal or total.", rich_help_panel="Problem")
    ] = PROPORTIONAL,
    buses: Annotated[
        str | None,
        typer.Option(
            metavar="A,B", help="With no table, these customers; by default, every load.", rich_help_panel="Problem"
        ),
    ] = None,
    max_export: Annotated[
        float | None, typer.Option(metavar="KW", help="For customers with no such rating.", rich_help_panel="Problem")
    ] = None,
    max_import: Annotated[float | None, typer.Option(metavar="KW", help="Likewise.", rich_help_panel="Problem")] = None,
    profile: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="For each period of this table, or of a circuit's shapes.", rich_help_panel="Problem"
        ),
    ] = None,
    day: Annotated[
        int | None,
        typer.Option(metavar="N", help="For this day of OpenDSS's yearly shapes.", rich_help_panel="Problem"),
    ] = None,
    hosting_capacity: Annotated[
        bool,
        typer.Option(
            "--hosting-capacity", help="Each bus's own limits, with the others idle.", rich_help_panel="Problem"
        ),
    ] = False,
    testbed: o.Rack = None,
    as_json: o.Json = False,
) -> None:
    """Give each customer export and import limits that are safe in every combination."""
    with progress_line() as progress:
        result = api.envelopes(
            feeder,
            customers,
            rule=rule,
            buses=buses,
            max_export=max_export,
            max_import=max_import,
            profile=profile,
            day=day,
            hosting_capacity=hosting_capacity,
            testbed=testbed,
            progress=progress,
            **o.as_keywords(options, _PASSED_ON),
        )
    if as_json:
        print_json(result)
    else:
        print(_describe(result))
    raise typer.Exit(0 if result.status == "converged" else 1)


def _describe(result: Result) -> str:
    search = result.search
    how = f"{search['rounds']} rounds, {result.iterations} iterations, {result.seconds:.2f} s"
    parts = [f"{result.feeder}: {result.status} ({how})"]
    if result.status != "converged":
        return "\n\n".join([f"{parts[0]}\n{textwrap.fill(result.message, WIDTH)}", *notes_to_show(result)])
    totals = [(result.rule, f"{result.value:.6g} kW {'in all' if result.rule == TOTAL else 'in the geometric mean'}")]
    totals = [] if result.hosting_capacity else totals
    totals += [("periods", f"{len(result.steps)}, of which the least limits are shown")] * bool(result.steps)
    tried = "every corner" if search["exhaustive"] else "the worst corners"
    totals.append(("AC check", f"passed: no limit is broken in {search['flows']:,} power flows, with {tried}"))
    if result.unbalance is not None:
        totals.append(("unbalance", f"{result.unbalance:.2%} at most, at the agents' corners"))
    header = ["bus", "export kW", "import kW"]
    rows = [[row["bus"], f"{row['export_kw']:.3f}", f"{row['import_kw']:.3f}"] for row in result.envelopes]
    if result.hosting_capacity:
        header += ["export is stopped by", "import is stopped by"]
        for cells, row in zip(rows, result.envelopes, strict=True):
            cells += [row["export_stopped_by"], row["import_stopped_by"]]
    parts += [table((), totals, left=(0, 1)), shortened(header, rows, left=(0, 3, 4))]
    if (usual := result.two_point) and usual["broken"]:
        said = f"The two-point rule would give {usual['value']:.4g} kW, with which {usual['broken'][0]['message']}."
        parts.append(textwrap.fill(said, WIDTH))
    parts += notes_to_show(result)
    return "\n\n".join([*parts, *([agents_table(result.agents, result.seconds)] if result.agents else [])])
