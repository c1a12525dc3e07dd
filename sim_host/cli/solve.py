"""`opf-host solve`, `run` and `flow`."""

import sys
from dataclasses import replace

import typer

from sim_host import api, sites
from sim_host.cli import options as o
from sim_host.cli.display import finish
from sim_host.cli.traffic_display import watching_run
from sim_host.execution.mpi.world import RankError
from sim_host.options import RunOptions, SolveOptions


@o.takes(*o.names(SolveOptions))
def solve(feeder: o.FeederName, options: SolveOptions, as_json: o.Json = False, monitor: o.Monitor = False) -> None:
    """Solve an optimal power flow on this machine."""
    try:
        with watching_run(monitor) as (progress, watch):
            result = sites.solve_here(feeder, replace(options, progress=progress, monitor=watch))
    except RankError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        if options.mpi:  # the signal may have come to a rank that the user cannot see
            print("interrupted", file=sys.stderr)
        raise
    finish(result, as_json)


@o.takes(*o.names(RunOptions), kind=RunOptions)
def run(testbed: o.TestbedPath, options: RunOptions, as_json: o.Json = False, monitor: o.Monitor = False) -> None:
    """Solve with the testbed's Pis; this machine runs the other buses."""
    with watching_run(monitor) as (progress, watch):
        result = sites.solve_on_testbed(testbed, replace(options, progress=progress, monitor=watch))
    finish(result, as_json)


@o.takes("source_voltage", "balanced", "three_phase", "out")
def flow(feeder: o.FeederName, options: SolveOptions, as_json: o.Json = False) -> None:
    """Run a plain AC power flow with the file's own set-points."""
    result = api.flow(
        feeder,
        source_voltage=options.source_voltage,
        balanced=options.balanced,
        three_phase=options.three_phase,
        out=options.out,
    )
    finish(result, as_json)
