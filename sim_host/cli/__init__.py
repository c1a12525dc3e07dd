"""The `opf-host` command."""

import gc
import logging
import signal
import sys
from typing import Annotated

import typer

from agent import __version__
from agent.command import run_command
from sim_host.cli import (
    commission,
    compare,
    convert,
    demo,
    deploy,
    envelopes,
    follow,
    paper,
    plan,
    simulate,
    solve,
    status,
    sweep,
    traffic,
    watch,
)
from sim_host.execution.mpi.world import silence_other_ranks

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"edge-opf {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimal power flow for distribution feeders, solved by the feeder's own buses."""


for command in (
    demo.demo,
    solve.solve,
    plan.plan,
    envelopes.envelopes,
    compare.compare,
    paper.paper,
    solve.flow,
    convert.convert,
    convert.generate,
    deploy.deploy,
    commission.commission,
    solve.run,
    follow.follow,
    status.status,
    watch.watch,
    simulate.simulate,
    sweep.sweep,
    traffic.traffic,
):
    app.command()(command)


def main() -> None:
    gc.set_threshold(100_000, 20, 20)  # a large feeder is a million small objects, and none is in a cycle
    logging.basicConfig(format="warning: %(message)s")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that clean-up still runs
    if "--mpi" in sys.argv:  # before parsing, so that a misspelt option is reported once
        silence_other_ranks()
    try:
        run_command(app)
    finally:
        gc.freeze()  # or the interpreter would search them all once more as it ends
