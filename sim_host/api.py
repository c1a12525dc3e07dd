"""`solve`, `plan`, `envelopes`, `sweep`, `run` and `flow`: what the commands of the same names do, for Python."""

import inspect
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from agent.errors import InputError
from agent.grid.horizon import PROPORTIONAL
from sim_host.execution.simulation.medium import ComputeTime
from sim_host.feeders import is_circuit, load_profile
from sim_host.model.conditions import with_horizon
from sim_host.model.feeder import Feeder
from sim_host.model.notes import gathered_notes
from sim_host.model.validate import amended
from sim_host.network_sweep.command import USUAL_COMPUTE, USUAL_TIME_LIMIT, SweepCommand
from sim_host.network_sweep.networks import QUANTITIES, Figures, Names, listed, networks_of
from sim_host.operating_envelopes.command import EnvelopeCommand
from sim_host.operating_envelopes.customers import Named
from sim_host.options import (
    Buses,
    FeederLike,
    FeederOptions,
    FilePath,
    JobOptions,
    RunOptions,
    SolveOptions,
    declared,
    from_keywords,
)
from sim_host.outputs import Outputs
from sim_host.powerflow import power_flow
from sim_host.results.result import Result, flow_result
from sim_host.sites import Posing, solve_here, solve_on_testbed

Options = TypeVar("Options", bound=JobOptions)
Command = TypeVar("Command", bound=Callable[..., Result])

SWEEP_OPTIONS = (  # those of a solve that a sweep takes too
    *(option.name for option in declared(FeederOptions)),
    *("objective", "curtail", "tolerance", "max_iterations", "stop", "step", "damping", "areas", "compiled"),
    *("edge", "exchange", "timeout", "seed", "out", "progress"),
)


def _shows_keywords(kind: type) -> Callable[[Command], Command]:
    """So that `help` and editors list a function's `**options`."""

    def decorate(function: Command) -> Command:
        subject, _ = inspect.signature(function).parameters.values()
        keywords = [
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default) for f in declared(kind)
        ]
        function.__dict__["__signature__"] = inspect.Signature([subject, *keywords], return_annotation=Result)
        return function

    return decorate


@_shows_keywords(SolveOptions)
def solve(feeder: FeederLike, **options: Any) -> Result:
    """Solve an optimal power flow on this machine. The keywords are the options of `opf-host solve`.

    Bad input raises `InputError`. A run without a valid answer is a result too: look at its `status`.
    `progress` is given a line of text, and `monitor` the run's latest datagrams, about ten times a second.
    With `mpi`, every rank makes the same call and gets the same result; only rank 0 reads and writes files.
    """
    return solve_here(feeder, from_keywords(SolveOptions, options))


@_shows_keywords(RunOptions)
def run(testbed: FilePath, **options: Any) -> Result:
    """Solve with the daemons that a testbed file lists, running its other buses here. See `solve`."""
    return solve_on_testbed(testbed, from_keywords(RunOptions, options))


def plan(
    feeder: FeederLike,
    profile: FilePath | None = None,
    *,
    day: int | None = None,
    testbed: FilePath | None = None,
    **options: Any,
) -> Result:
    """One optimisation over all the periods of a profile, with batteries. The keywords are those of `solve`.

    The profile is a table or an OpenDSS circuit, by default the feeder's own; `day` picks from its yearly shapes.
    With a `testbed` it runs on that one's Pis, and the keywords are those of `run`.
    """
    if options.get("taps"):
        raise InputError("--taps is for a single solve; a plan holds taps and capacitors where they are. Leave it out.")
    options["curtail"] = True
    over_time = _as_plan(profile, day, testbed, options)
    if testbed is None:
        return solve_here(feeder, from_keywords(SolveOptions, options), over_time)
    return solve_on_testbed(testbed, from_keywords(RunOptions, options | {"feeder": feeder}), over_time, study=True)


def _as_plan(profile: FilePath | None, day: int | None, testbed: FilePath | None, options: dict[str, Any]) -> Posing:
    def over_time(model: Feeder) -> Feeder:
        if profile is None and not is_circuit(Path(model.origin)):
            raise InputError(f"{model.origin or model.name} has no load shapes of its own. Give a profile too.")
        path = Path(model.origin if profile is None else profile)
        is_cut = any(options.get(key) for key in ("edge", "mpi")) or options.get("areas") not in (None, 1, "1")
        in_one_area = not (testbed or is_cut or any(bus.area for bus in model.buses))
        with gathered_notes() as notes:
            horizon = load_profile(path, model, day, for_a_plan=True).horizon()
            if options.get("source_voltage") is not None and horizon.conditions[0].source_vm and not is_circuit(path):
                raise InputError(
                    f"{path} has a source_voltage column, which would override --source-voltage. Drop one."
                )
            model = with_horizon(model, horizon, str(path), in_one_area)
        return amended(model, notes=tuple(dict.fromkeys((*model.notes, *notes))))

    return over_time


def envelopes(
    feeder: FeederLike,
    customers: Named = None,
    *,
    rule: str = PROPORTIONAL,
    buses: Buses = None,
    max_export: float | None = None,
    max_import: float | None = None,
    profile: FilePath | None = None,
    day: int | None = None,
    hosting_capacity: bool = False,
    testbed: FilePath | None = None,
    **options: Any,
) -> Result:
    """Each customer's export and import limits, such that every combination inside them meets the grid's limits.

    `customers` is a table, or a mapping from each bus to its most kW of export and of import. Without it they are the
    `buses`, or every bus with a load. The other keywords are those of `solve`, or with a `testbed` those of `run`.
    """
    for name in ("objective", "algorithm", "taps", "curtail", "mpi", "stand_in"):
        if options.get(name) not in (None, False, "newton"):
            raise InputError(f"envelopes come from newton, by a `rule`, and take no {name}. Leave it out.")
    command = EnvelopeCommand(customers, buses, (max_export, max_import), rule, profile, day, hosting_capacity)
    options |= {"objective": "der"}

    def warm(chosen: Options) -> Options:
        return replace(chosen, settings=replace(chosen.settings, warm=True))

    if testbed is None:
        return solve_here(feeder, warm(from_keywords(SolveOptions, options)), command.pose, command.work)
    chosen = warm(from_keywords(RunOptions, options | {"feeder": feeder}))
    return solve_on_testbed(testbed, chosen, command.pose, study=True, work=command.work)


def sweep(
    feeder: FeederLike,
    *,
    algorithms: Names = "newton",
    network: Names = None,
    drop: Figures = None,
    delay_ms: Figures = None,
    jitter_ms: Figures = None,
    bandwidth_kbps: Figures = None,
    burst_ms: Figures = None,
    shared: bool | None = None,
    compute_ms: float = USUAL_COMPUTE.pi_ms,
    host_compute_ms: float = USUAL_COMPUTE.host_ms,
    seeds: int | None = None,
    deadline: float | None = None,
    time_limit: float = USUAL_TIME_LIMIT,
    profile: FilePath | None = None,
    day: int | None = None,
    testbed: FilePath | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Result:
    """Time the methods on simulated networks: a row for each method and each combination of the listed figures.

    `edge` or a `testbed` file says which buses are on Pis. With a `profile` or a `day`, the problem is a plan.
    The runs go to `jobs` processes, or to your `executor`. After Ctrl-C it returns the rows that were finished, with
    the status `interrupted`. The other keywords are those of `solve` that pose the problem or tune the method.
    """
    if unknown := options.keys() - set(SWEEP_OPTIONS):
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    is_plan = profile is not None or day is not None
    chosen = from_keywords(SolveOptions, options | ({"curtail": True} if is_plan else {}))
    lists = dict(zip(QUANTITIES, (drop, delay_ms, jitter_ms, bandwidth_kbps, burst_ms), strict=True))
    command = SweepCommand(
        algorithms=list(dict.fromkeys(listed(algorithms))) or ["newton"],
        networks=networks_of(network, lists, shared),
        compute=ComputeTime(compute_ms, host_compute_ms),
        seeds=seeds,
        deadline=deadline,
        time_limit=time_limit,
        testbed=testbed,
        jobs=jobs,
        executor=executor,
        options=chosen,
    )
    model = chosen.load(feeder)
    return command.run(_as_plan(profile, day, testbed, options)(model) if is_plan else model)


def flow(
    feeder: FeederLike,
    *,
    source_voltage: float | None = None,
    balanced: bool = False,
    three_phase: bool = False,
    out: FilePath | None = None,
) -> Result:
    """A plain AC power flow with the feeder's own set-points."""
    model = FeederOptions(source_voltage=source_voltage, balanced=balanced, three_phase=three_phase).load(feeder)
    outputs = Outputs(out)
    began = time.monotonic()
    solved = power_flow(model)
    return outputs.write(model, flow_result(model, solved, time.monotonic() - began))
