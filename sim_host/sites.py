"""Where a command's problem runs: in this process, on daemons that it starts, on MPI ranks, or on a testbed."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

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
from sim_host.model.feeder import Feeder
from sim_host.options import (
    FeederLike,
    FilePath,
    JobOptions,
    RunOptions,
    SolveOptions,
)
from sim_host.outputs import Outputs
from sim_host.results.result import Result, as_result
from sim_host.testbed.file import load_testbed
from sim_host.watch.news import news_for_watchers


class RunSite(NamedTuple):
    """All that a command needs to make a `Runner`, and to save what comes of it."""

    testbed: Testbed
    transport: Transport
    partition: Mapping[str, Hashable]
    options: JobOptions
    outputs: Outputs
    watchers: Publish = ignore
    purpose: Purpose = Purpose.CONTROL
    measured: Conditions = AS_FILED  # by the testbed's meters, for the choice of taps


Posing = Callable[[Feeder], Feeder]  # makes the problem of a feeder that has been read
Work = Callable[[RunSite], Result]


def solve_once(site: RunSite) -> Result:
    """Choose any taps. Then solve, and save the result."""
    testbed, transport, partition, options, outputs, watchers, purpose, measured = site
    settings, publish, feeder, choice = options.settings, options.publish, testbed.feeder, None
    switched = [changer.id for changer in feeder.taps] + [bank.id for bank in feeder.capacitors]
    unmoved = [name for name in switched if options.taps and testbed.writes and name not in testbed.applied_elsewhere]
    all_are_stuck = len(unmoved) == len(switched) and bool(switched or feeder.fixed_taps)
    if options.taps and not all_are_stuck:
        from sim_host.taps.choice import choose_positions  # scipy.optimize is slow to import

        choice = choose_positions(feeder, unmoved, measured, settings, options.compiled, publish)
        testbed = replace(testbed, feeder=choice.chosen)
    # Nothing here moves a tap, and set-points that count on a moved one could break a limit.
    withheld = purpose is Purpose.CONTROL and testbed.writes and choice is not None and choice.moves
    runner = Runner(testbed, settings, transport, partition, to_all(publish, watchers))
    solution = runner.once(Purpose.DRY_RUN if withheld else purpose)
    stays = "{} stays where the file has it, because no device takes its positions. " + LIST_IT
    fixed = {name: Restriction("no device", stays.format(name)) for name in unmoved}
    solution.answers.readings = solution.answers.readings.updated(Readings(restrictions=fixed))
    if options.taps and feeder.fixed_taps:
        solution.notes.append(f"maxtapchange=0 holds {some(list(feeder.fixed_taps))} where the file has it.")
    if purpose is Purpose.DRY_RUN:
        solution.notes.append("This was a dry run, so nothing was written.")
    if withheld:
        solution.notes.append(
            "No set-point was written, because these count on taps or capacitors that must be moved first. "
            "Move them, put their new positions in the feeder file, and run again."
        )
    result = as_result(solution)
    return outputs.write(choice.given, choice.added_to(result)) if choice else outputs.write(feeder, result)


def solve_here(
    feeder: FeederLike, options: SolveOptions, posed: Posing = lambda feeder: feeder, work: Work = solve_once
) -> Result:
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

    def on(transport: Transport) -> Result:
        model = posed(options.load(feeder)).as_run(settings)
        partition = partition_for(model, settings, options.areas)
        outputs = Outputs(options.out, options.pcap, edge is not None, options.monitor)
        if not (groups := edge_groups(model, settings, edge_buses(model, edge), partition)):
            return work(RunSite(Testbed(model), transport, partition, options, outputs))
        with Loopback(model, groups, echo=settings.algorithm not in BUILT_IN) as lan:
            daemons = Daemons(lan, options.compiled, False, impairment, outputs.recorder)
            return work(RunSite(lan.testbed, daemons, partition, options, outputs))

    if options.mpi:
        return Result(on_ranks(lambda ranks: dict(on(ranks)), options.compiled))
    return on(InMemory(options.compiled, lasting=settings.warm))


def solve_on_testbed(
    testbed: FilePath,
    options: RunOptions,
    posed: Posing = lambda feeder: feeder,
    study: bool = False,
    work: Work = solve_once,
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
        return work(RunSite(bed, daemons, partition, options, outputs, news_for_watchers(testbed), purpose, measured))
