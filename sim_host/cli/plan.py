"""`opf-host plan`."""

from pathlib import Path
from typing import Annotated

import typer

from sim_host import api
from sim_host.cli import options as o
from sim_host.cli.display import agents_table, notes_to_show, progress_line, shortened, table
from sim_host.options import SolveOptions
from sim_host.results.result import PLAN_UNITS, Result, print_json

_PASSED_ON = (*o.FEEDER, "objective", "tolerance", "max_iterations", *o.NETWORK, "out", "pcap")


@o.takes(*_PASSED_ON, "mpi")
def plan(
    feeder: o.FeederName,
    options: SolveOptions,
    profile: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PROFILE.csv]", help="Each period's time, load, sun and price; or an OpenDSS circuit's shapes."
        ),
    ] = None,
    day: Annotated[int | None, typer.Option(metavar="N", help="Plan this day of OpenDSS's yearly shapes.")] = None,
    testbed: o.Rack = None,
    as_json: o.Json = False,
) -> None:
    """Optimise batteries and generators over all the periods of a profile at once."""
    if testbed and options.mpi:
        raise typer.BadParameter("a testbed's Pis are no MPI ranks. Leave out --mpi.")
    given = o.as_keywords(options, _PASSED_ON) | ({"mpi": True} if options.mpi else {})
    with progress_line() as progress:
        result = api.plan(feeder, profile, day=day, testbed=testbed, progress=progress, **given)
    if as_json:
        print_json(result)
    else:
        print(_describe(result))
    raise typer.Exit(0 if result.status == "converged" else 1)


def _describe(result: Result) -> str:
    parts = [f"{result.feeder}: {result.status} ({result.iterations} iterations, {result.seconds:.2f} s)"]
    if result.status != "converged":
        return "\n\n".join([f"{parts[0]}\n{result.message}", *notes_to_show(result)])
    steps = result.steps
    totals = [
        (
            result.objective,
            f"{result.value:.8g} {PLAN_UNITS[result.objective]}, in {len(steps)} periods of {result.hours:g} h",
        ),
        ("voltages", f"{min(s['service_min'] for s in steps):.4f} to {max(s['service_max'] for s in steps):.4f} p.u."),
        ("AC check", "passed in every period"),
    ]
    if steps[0].get("unbalance") is not None:
        totals.insert(-1, ("unbalance", f"{max(step['unbalance'] for step in steps):.2%} at most"))
    rows = [
        (
            step["time"],
            "-" if step["price"] is None else f"{step['price']:.2f}",
            f"{step['source_kw']:z.1f}",
            *(f"{sum(row[key] for row in step['batteries']):z.1f}" for key in ("p_kw", "kwh")),
        )
        for step in steps
    ]
    header = ("time", "price", "source kW", "batteries kW", "kWh at the end")
    parts += [table((), totals, left=(0, 1)), shortened(header, rows), *notes_to_show(result)]
    return "\n\n".join([*parts, *([agents_table(result.agents, result.seconds)] if result.agents else [])])
