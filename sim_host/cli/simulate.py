"""`opf-host simulate`."""

import textwrap
from collections import Counter
from typing import Annotated

import typer

from agent.errors import InputError
from sim_host.cli import options as o
from sim_host.cli.display import WIDTH, progress_line, table
from sim_host.execution.simulation.trials import run_trial
from sim_host.execution.suitability import method_for
from sim_host.feeders import load_feeder
from sim_host.options import SolveOptions
from sim_host.results.result import FORMAT, Result


@o.takes("objective", "algorithm", "max_iterations")
def simulate(
    feeder: o.FeederName,
    options: SolveOptions,
    seed: Annotated[int, typer.Option(help="The first trial's seed. Give a failed trial's to replay it.")] = 0,
    trials: Annotated[int, typer.Option(min=1, help="Run this many trials, each with the next seed.")] = 100,
    as_json: o.Json = False,
) -> None:
    """Test that a method gives the same answer on a simulated network with random faults."""
    model, settings = load_feeder(feeder), options.settings
    method_for(model, settings)
    if seed < 0:
        raise InputError(f"--seed is {seed}. Give 0 or more.")
    happened: Counter[str] = Counter()
    failures = []
    with progress_line() as progress:
        for number in range(seed, seed + trials):
            trial = run_trial(model, [settings], number)
            happened += trial.happened
            if trial.problem:
                failures.append({"seed": number, "problem": trial.problem, "description": trial.description})
            if progress:
                progress(f"seed {number}: {len(failures)} failures so far")
    if as_json:
        print(Result(format=FORMAT, trials=trials, failures=failures, events=dict(happened)).to_json())
    else:
        for failure in failures:
            print(
                textwrap.fill("seed {seed}: {problem} ({description})".format(**failure), WIDTH, subsequent_indent="  ")
            )
        print(f"{trials - len(failures)} of {trials} trials gave exactly the answer of a run in memory")
        events = [(name, f"{number:,}") for name, number in happened.most_common()]
        print(f"\n{table(('event', 'count'), events)}")
    raise typer.Exit(1 if failures else 0)
