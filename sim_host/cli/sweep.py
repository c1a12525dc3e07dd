"""`opf-host sweep`."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from sim_host import api
from sim_host.cli import options as o
from sim_host.cli.display import WIDTH, notes_to_show, progress_line, table
from sim_host.network_sweep.command import SEEDS_FOR_A_DEADLINE, USUAL_COMPUTE, USUAL_SEEDS, USUAL_TIME_LIMIT
from sim_host.network_sweep.networks import NAMED
from sim_host.options import SolveOptions
from sim_host.results.result import Result, print_json

_PASSED_ON = tuple(name for name in api.SWEEP_OPTIONS if name not in ("edge", "progress"))


def _option(panel: str, metavar: str | None, text: str, *spelt: str) -> Any:
    return typer.Option(*spelt, metavar=metavar, help=text, rich_help_panel=panel)


@o.takes(*_PASSED_ON)
def sweep(
    feeder: o.FeederName,
    options: SolveOptions,
    edge: Annotated[str | None, _option("Network", "BUSES", "Put each of these buses (14,22 or all) on a Pi.")] = None,
    testbed: Annotated[Path | None, _option("Network", "TESTBED.yaml", "Place the buses as this file does.")] = None,
    algorithms: Annotated[str, _option("Method", "A,B", "Run these methods.")] = "newton",
    network: Annotated[str | None, _option("Network", "A,B", f"Start from these: {', '.join(NAMED)}.")] = None,
    drop: Annotated[str | None, _option("Network", "LIST", "Shares of datagrams lost, such as 0,0.05,0.2.")] = None,
    delay_ms: Annotated[str | None, _option("Network", "LIST", "Delays each way, in milliseconds.")] = None,
    jitter_ms: Annotated[str | None, _option("Network", "LIST", "How far a delay may stray either way.")] = None,
    bandwidth_kbps: Annotated[str | None, _option("Network", "LIST", "Bandwidths in kbit/s; inf is no limit.")] = None,
    burst_ms: Annotated[str | None, _option("Network", "LIST", "Mean lengths of a burst of loss.")] = None,
    shared: Annotated[
        bool | None, _option("Network", None, "All links take turns on one channel, or not.", "--shared/--separate")
    ] = None,
    compute_ms: Annotated[
        float, _option("Sweep", "MS", "A Pi's computing time for each bus and iteration.")
    ] = USUAL_COMPUTE.pi_ms,
    host_compute_ms: Annotated[float, _option("Sweep", "MS", "The host's, likewise.")] = USUAL_COMPUTE.host_ms,
    seeds: Annotated[
        int | None,
        _option("Sweep", "N", f"Runs for each row: {USUAL_SEEDS}, or {SEEDS_FOR_A_DEADLINE} with a deadline."),
    ] = None,
    deadline: Annotated[
        float | None, _option("Sweep", "SECONDS", "Find the worst link that meets this in 95% of runs.")
    ] = None,
    time_limit: Annotated[
        float, _option("Sweep", "SECONDS", "Give up a run after this much simulated time.")
    ] = USUAL_TIME_LIMIT,
    jobs: Annotated[
        int | None, _option("Sweep", "N", "Use this many processes; by default, one for each core.")
    ] = None,
    profile: Annotated[Path | None, _option("Problem", "FILE", "Time a plan over this profile.")] = None,
    day: Annotated[int | None, _option("Problem", "N", "Time a plan for this day of OpenDSS's yearly shapes.")] = None,
    as_json: o.Json = False,
) -> None:
    """Time the methods on simulated networks, and find the worst that meets a deadline."""
    with progress_line() as progress:
        result = api.sweep(
            feeder,
            algorithms=algorithms,
            network=network,
            drop=drop,
            delay_ms=delay_ms,
            jitter_ms=jitter_ms,
            bandwidth_kbps=bandwidth_kbps,
            burst_ms=burst_ms,
            shared=shared,
            compute_ms=compute_ms,
            host_compute_ms=host_compute_ms,
            seeds=seeds,
            deadline=deadline,
            time_limit=time_limit,
            profile=profile,
            day=day,
            testbed=testbed,
            jobs=jobs,
            edge=edge,
            progress=progress,
            **o.as_keywords(options, _PASSED_ON),
        )
    if as_json:
        print_json(result)
    else:
        print(_describe(result))
    raise typer.Exit({"converged": 0, "interrupted": 130}.get(result.status, 1))


def _describe(result: Result) -> str:
    from sim_host.network_sweep.summary import assumptions, failures, shown_columns  # jinja2 is slow to import
    from sim_host.report.page import DataTable

    parts = [f"{result.feeder}: {result.status} ({result.message})"] if result.message else []
    if result.rows:
        shown = DataTable("sweep", shown_columns(result, brief=True), result.rows)
        titles, cells = [each.title for each in shown.columns], shown.cells(None)
        text = table(titles, cells, shown.text_columns())
        if "\n\n" in text:  # it is in two parts, which numbers must tie together
            numbered = [[str(number), *row] for number, row in enumerate(cells, 1)]
            text = table(["row", *titles], numbered, [number + 1 for number in shown.text_columns()])
        parts.append(text)
    said = [assumptions(result), *failures(result)] if result.rows else []
    said += [f"{each['algorithm']}: {each['message']}" for each in result.verdicts or result.skipped]
    parts += (textwrap.fill(text, WIDTH, break_on_hyphens=False) for text in said)
    return "\n\n".join([*parts, *notes_to_show(result)])
