"""One run of a sweep: the real host and daemons, on one simulated network, with one seed."""

import asyncio
from collections.abc import Hashable, Mapping
from dataclasses import astuple
from math import inf
from typing import NamedTuple

from agent.protocol.channel import Traffic
from agent.runtime.settings import Settings
from sim_host.execution.placement import Testbed
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.medium import ComputeTime, LinkQuality
from sim_host.execution.simulation.simulator import Faults, Simulator
from sim_host.execution.transport import Job, Purpose
from sim_host.execution.udp.daemons import Daemons
from sim_host.results.solution import Solution

HEAD_START = 5.0  # virtual seconds in which the daemons greet each other, as those of a rack have long since done


class Experiment(NamedTuple):
    """What all the runs of one method share."""

    testbed: Testbed
    settings: Settings
    partition: Mapping[str, Hashable]
    compute: ComputeTime
    time_limit: float  # virtual seconds
    compiled: bool | None


class Timing(NamedTuple):
    """A run without a checked answer has a `problem`, and takes for ever."""

    problem: str = ""
    seconds: float = inf  # as in the result of `run`: from when all the daemons are ready
    total_seconds: float = inf  # from the host's first packet, so with its greeting, order and hand-over
    iterations: int = 0
    resends: int = 0  # of data packets, by all the machines
    traffic: Mapping[str, Traffic] = {}  # by Pi


def timed_run(piece: tuple[Experiment, LinkQuality, int]) -> Timing:
    (testbed, settings, partition, compute, time_limit, compiled), quality, seed = piece
    with Simulator(testbed, Faults(), seed, quality=quality, compute=compute) as simulator:
        daemons = Daemons(simulator, compiled)
        runner = Runner(testbed, settings, daemons, partition)

        async def solve() -> Solution:
            async with asyncio.timeout(time_limit), runner:
                return await runner.run(Job(settings, purpose=Purpose.STUDY))

        simulator.run(until=HEAD_START)
        try:
            solution = simulator.drive(solve())
        except TimeoutError:
            return Timing(f"no answer within the --time-limit of {time_limit:g} s")
        if solution.status == "unreachable":  # its own message has advice for real Pis
            return Timing(f"unreachable: a link was silent for the --timeout of {settings.timeout:g} s")
        if not solution.valid:
            return Timing(f"{solution.status}: {solution.message}")
        endpoints = [daemons.host.endpoint, *(daemon.core.endpoint for daemon in simulator.daemons.values())]
        traffic = {
            usage.name: Traffic(*map(sum, zip(*(astuple(counts) for _, _, counts in usage.links), strict=True)))
            for usage in solution.answers.daemons
        }
        return Timing(
            seconds=solution.answers.seconds,
            total_seconds=simulator.now - HEAD_START,
            iterations=solution.iterations,
            resends=sum(endpoint.wire.outcomes["resent"] for endpoint in endpoints),
            traffic=traffic,
        )
