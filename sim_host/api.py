"""`solve`, `plan`, `run` and `flow`: what the commands of the same names do, for Python."""

import inspect
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from agent.algorithms import BUILT_IN
from agent.errors import InputError
from agent.formats.document import some
from agent.grid.conditions import AS_FILED, Conditions, Readings, Restriction
from sim_host.execution.events import Publish, ignore, to_all
from sim_host.execution.in_memory import InMemory
from sim_host.execution.mpi.ranks import on_ranks
from sim_host.execution.placement import LIST_IT, Testbed, listening_address
from sim_host.execution.runner import Runner
from sim_host.execution.suitability import edge_buses, edge_groups, partition_for
from sim_host.execution.transport import Purpose, Transport
from sim_host.execution.udp.daemons import Daemons
from sim_host.execution.udp.lan import RealLan
from sim_host.execution.udp.local_daemons import Loopback
from sim_host.feeders import is_circuit, load_profile
from sim_host.model.conditions import with_horizon
from sim_host.model.feeder import Feeder
from sim_host.model.notes import gathered_notes
from sim_host.model.validate import amended
from sim_host.options import (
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
from sim_host.results.result import Result, as_result, flow_result
from sim_host.testbed.file import load_testbed
from sim_host.watch.news import news_for_watchers

Command = TypeVar("Command", bound=Callable[..., Result])
Posing = Callable[[Feeder], Feeder]  # makes the problem of a feeder that has been read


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

    if options.get("taps"):
        raise InputError("--taps is for a single solve; a plan holds taps and capacitors where they are. Leave it out.")
    options["curtail"] = True
    if testbed is None:
        return solve_here(feeder, from_keywords(SolveOptions, options), over_time)
    return solve_on_testbed(testbed, from_keywords(RunOptions, options | {"feeder": feeder}), over_time, study=True)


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


def solve_here(feeder: FeederLike, options: SolveOptions, posed: Posing = lambda feeder: feeder) -> Result:
    """In this process, on daemons that it starts, or on the ranks of its MPI job."""
    settings, impairment = options.settings, options.impairment()
    edge = None if isinstance(options.edge, str | list | tuple) and not options.edge else options.edge
    needs_udp = {
        "--edge": edge is not None,
        "--pcap": options.pcap,
        "--monitor": options.monitor,
        "--drop or --delay-ms": impairment,
    }
    if (edge is None or options.mpi) and any(needs_udp.values()):
        mend = "MPI ranks have none. Leave out --mpi." if options.mpi else "Put some buses on daemons with --edge."
        raise InputError(f"{next(option for option, given in needs_udp.items() if given)} needs UDP links. {mend}")

    def work(transport: Transport) -> Result:
        model = posed(options.load(feeder)).as_run(settings)
        partition = partition_for(model, settings, options.areas)
        outputs = Outputs(options.out, options.pcap, edge is not None, options.monitor)
        if not (groups := edge_groups(model, settings, edge_buses(model, edge), partition)):
            return _carry_out(Testbed(model), transport, partition, options, outputs)
        with Loopback(model, groups, echo=settings.algorithm not in BUILT_IN) as lan:
            daemons = Daemons(lan, options.compiled, False, impairment, outputs.recorder)
            return _carry_out(lan.testbed, daemons, partition, options, outputs)

    if options.mpi:
        return Result(on_ranks(lambda ranks: dict(work(ranks)), options.compiled))
    return work(InMemory(options.compiled))


def solve_on_testbed(
    testbed: FilePath, options: RunOptions, posed: Posing = lambda feeder: feeder, study: bool = False
) -> Result:
    """A `study` takes every unit as the file has it, and writes nothing."""
    purpose = Purpose.STUDY if study else Purpose.DRY_RUN if options.dry_run else Purpose.CONTROL
    settings, impairment = options.settings, options.impairment()

    def cut(feeder: Feeder) -> Mapping[str, Hashable]:
        """The Pis already cut the feeder, so further areas come only where they are asked for."""
        asked = options.edge or options.areas is not None or any(bus.area for bus in feeder.buses)
        return partition_for(feeder, settings, options.areas) if asked else {}

    def deal(feeder: Feeder) -> list[tuple[str, ...]]:
        return edge_groups(feeder, settings, edge_buses(feeder, options.edge), cut(feeder))

    bed = load_testbed(
        Path(testbed), read_feeder=lambda *where: posed(options.read(*where)), deal=deal if options.edge else None
    )
    if bed.host is None:
        raise InputError(f"{testbed}: `run` needs this machine's address as 'host'. Add it, and deploy again.")
    if not (busy := tuple(pi for pi in bed.pis if pi.buses)):
        raise InputError(f"{testbed}: no Pi has a bus. List some under 'buses', or deal them out with --edge.")
    listen, bed, partition = listening_address(bed.host), replace(bed, pis=busy), cut(bed.feeder)
    outputs = Outputs(options.out, options.pcap, True, options.monitor)

    measured = AS_FILED
    if options.taps and any(bed.devices.values()):  # the search is the host's, which learns the readings from a run
        with RealLan(listen) as lan:
            daemons = Daemons(lan, options.compiled, options.stand_in, impairment)
            first = Runner(bed, settings, daemons, partition, options.publish).once(Purpose.DRY_RUN)
        measured = first.answers.readings.conditions
    if not (options.no_feedback or study):
        options = replace(options, settings=replace(settings, **bed.feedback))
    with RealLan(listen) as lan:
        daemons = Daemons(lan, options.compiled, options.stand_in, impairment, outputs.recorder)
        return _carry_out(bed, daemons, partition, options, outputs, purpose, measured, news_for_watchers(testbed))


def _carry_out(
    testbed: Testbed,
    transport: Transport,
    partition: Mapping[str, Hashable],
    options: JobOptions,
    outputs: Outputs,
    purpose: Purpose = Purpose.CONTROL,
    measured: Conditions = AS_FILED,
    watchers: Publish = ignore,
) -> Result:
    """Choose any taps, for the `measured` conditions. Then solve, and save the result."""
    settings, publish, feeder, choice = options.settings, options.publish, testbed.feeder, None
    switched = [changer.id for changer in feeder.taps] + [bank.id for bank in feeder.capacitors]
    unmoved = [name for name in switched if options.taps and testbed.writes and name not in testbed.applied_elsewhere]
    all_are_stuck = len(unmoved) == len(switched) and bool(switched or feeder.fixed_taps)
    if options.taps and not all_are_stuck:
        from sim_host.taps.choice import choose_positions  # scipy.optimize is slow to import

        choice = choose_positions(feeder, unmoved, measured, settings, options.compiled, publish)
        testbed = replace(testbed, feeder=choice.chosen)
    solution = Runner(testbed, settings, transport, partition, to_all(publish, watchers)).once(purpose)
    stays = "{} stays where the file has it, because no device takes its positions. " + LIST_IT
    fixed = {name: Restriction("no device", stays.format(name)) for name in unmoved}
    solution.answers.readings = solution.answers.readings.updated(Readings(restrictions=fixed))
    if options.taps and feeder.fixed_taps:
        solution.notes.append(f"maxtapchange=0 holds {some(list(feeder.fixed_taps))} where the file has it.")
    if purpose is Purpose.DRY_RUN:
        solution.notes.append("This was a dry run, so nothing was written.")
    result = as_result(solution)
    return outputs.write(choice.given, choice.added_to(result)) if choice else outputs.write(feeder, result)
