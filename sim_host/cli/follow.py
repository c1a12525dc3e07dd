"""`opf-host follow`."""

import textwrap
from contextlib import nullcontext
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from agent.errors import InputError
from sim_host.cli import options as o
from sim_host.cli.display import MOST_ROWS, WIDTH, notes_to_show, progress_line, shortened, table
from sim_host.cli.watch import LOOPBACK, PORT, AllowHost, Listen, Port, live_page
from sim_host.results.result import Result
from sim_host.results.solution import VALID


def follow(
    scenario: Annotated[
        Path | None,
        typer.Argument(metavar="SCENARIO.yaml", help="The file that names the feeder, the profile and the daemons."),
    ] = None,
    testbed: Annotated[
        Path | None,
        typer.Option(metavar="TESTBED.yaml", help="Control this testbed's own devices, until stopped."),
    ] = None,
    steps: Annotated[int | None, typer.Option(metavar="N", help="Stop after this many steps.")] = None,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Keep to the profile's clock, instead of running at full speed.")
    ] = False,
    cold: Annotated[bool, typer.Option("--cold", help="Start each solve afresh, not from the last answer.")] = False,
    no_feedback: Annotated[
        bool, typer.Option("--no-feedback", help="Do not correct the voltage limits by measured voltages.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Read and solve, but write nothing to the devices.")
    ] = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Serve a live page while it runs.", rich_help_panel="Page")
    ] = False,
    port: Port = PORT,
    listen: Listen = LOOPBACK,
    allow_host: AllowHost = None,
    as_json: o.Json = False,
    out: o.Out = None,
) -> None:
    """Control a feeder in closed loop: a simulated one, or a testbed's."""
    from sim_host.follow.loop import follow as follow_scenario

    if not watch and (port, listen, allow_host or None) != (PORT, LOOPBACK, None):
        raise InputError("--port, --listen and --allow-host are for the live page, which needs --watch. Add it.")
    with live_page(port, listen, allow_host) if watch else nullcontext() as page, progress_line() as progress:
        result = follow_scenario(
            scenario,
            testbed=testbed,
            steps=steps,
            real_time=real_time,
            cold=cold,
            feedback=not no_feedback,
            dry_run=dry_run,
            out=out,
            progress=progress,
            page=page,
        )
    print(result.to_json() if as_json else _describe(result))
    raise typer.Exit({"converged": 0, "degraded": 0, "interrupted": 130}.get(result.status, 1))


def _describe(result: Result) -> str:
    from sim_host.follow.day import sides, steps_outside, totals_in

    how = f"{result.algorithm}, {len(result.steps)} steps, {result.seconds:.1f} s"
    parts = [f"{result.scenario}: {result.status} ({how})", *textwrap.wrap(result.message or "", WIDTH)]
    parts += textwrap.wrap(result.get("basis", ""), WIDTH)
    if outside := steps_outside(result.steps, result.plant):
        worst = max(outside, key=lambda step: inf if step["violation_pu"] is None else step["violation_pu"])
        how = "It collapsed" if worst["violation_pu"] is None else f"The worst was by {worst['violation_pu']:.4f} p.u."
        broken = f"The plant broke its voltage limits in {len(outside)} of {len(result.steps)} steps."
        parts += textwrap.wrap(f"{broken} {how} at {worst['time']}.", WIDTH)
    faults: dict[str, str] = {}  # a meter is named once, with its latest reading
    for step in result.steps:
        faults.update(zip(step["ignored_meters"], step["meter_faults"], strict=True))
        faults.update((f"unit {unit['id']}", unit["message"]) for unit in step.get("restrictions", ()))
        faults.update((problem, problem) for problem in step["device_problems"])
        faults.update({"plan": step["plan_problem"]} if step["plan_problem"] else {})
    parts += (textwrap.fill(f"warning: {fault}", WIDTH) for fault in list(faults.values())[:MOST_ROWS])
    if result.steps:
        values = [[result.totals[side + key] for side in sides(result.plant)] for key, _, _ in totals_in(result)]
        rows = [
            (title, *("-" if value is None else format(value, spec) for value in row))
            for (_, title, spec), row in zip(totals_in(result), values, strict=True)
        ]
        parts += ["", table(("", *sides(result.plant).values()), rows)]
    if result.mean_iterations is not None:
        parts += ["", f"{result.mean_iterations:.1f} iterations a step ({'warm' if result.warm else 'cold'} starts)"]
    if failed := [(s["time"], s["status"], s["message"]) for s in result.steps if s["status"] not in VALID]:
        room = WIDTH - sum(max(len(step[n]) for step in failed) + 2 for n in (0, 1))
        folded = [(time, status, textwrap.fill(why, room, break_on_hyphens=False)) for time, status, why in failed]
        parts += ["", shortened(("time", "status", "why"), folded, left=(0, 1, 2))]
    return "\n\n".join(["\n".join(parts), *notes_to_show(result)])
