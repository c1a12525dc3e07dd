"""One seed picks a placement, a method and faults. The run must give exactly the answer of a run in memory."""

import asyncio
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from agent.protocol.peer import Address
from agent.runtime.method import Outcome
from agent.runtime.settings import EXCHANGES, Settings
from sim_host.execution.in_memory import InMemory
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.simulator import Faults, Simulator
from sim_host.execution.transport import Job
from sim_host.execution.udp.daemons import Daemons
from sim_host.model.feeder import Feeder
from sim_host.results.solution import Solution

PATIENCE = 600.0  # virtual seconds for a run, once the faults have ended
MOST_PIS = 5


@dataclass(frozen=True)
class Verdict:
    seed: int
    problem: str  # empty if all went well
    description: str
    happened: Counter[str]
    trace: int


def random_testbed(feeder: Feeder, dice: random.Random) -> Testbed:
    """Some Pis with one bus or several, adjacent or not. The addresses are labels only."""
    names = [bus.id for bus in feeder.buses]
    chosen = dice.sample(names, dice.randint(1, min(len(names), 2 * MOST_PIS)))
    number = dice.randint(1, min(len(chosen), MOST_PIS))
    pis = tuple(Pi(tuple(chosen[n::number]), Address(f"pi{n}", 1)) for n in range(number))
    return Testbed(feeder, Address("host", 1), pis, dice.randbytes(32))


def run_trial(feeder: Feeder, choices: Sequence[Settings], seed: int) -> Verdict:
    dice = random.Random(f"trial {seed}")
    testbed, faults = random_testbed(feeder, dice), Faults.drawn(dice)
    settings = replace(dice.choice(choices), exchange=dice.choice(EXCHANGES))
    pis = " ".join("+".join(pi.buses) for pi in testbed.pis)
    description = f"{settings.algorithm}, {settings.exchange}, Pis at {pis}, {faults}"
    with Simulator(testbed, faults, seed) as simulator:
        problem = problem_in_run(simulator, testbed, settings)
        return Verdict(seed, problem, description, simulator.happened.copy(), simulator.trace)


def problem_in_run(simulator: Simulator, testbed: Testbed, settings: Settings) -> str:
    """While faults last, a run may give up as unreachable; a new host then tries again. After that it must finish.

    `testbed` may be another experiment than the simulator's for the same Pis, which the host must then hand over.
    """

    async def solve(daemons: Daemons) -> Solution:
        async with asyncio.timeout_at(max(simulator.now, simulator.faults.until) + PATIENCE):
            async with Runner(testbed, settings, daemons) as runner:
                return await runner.run(Job(settings))

    right = Runner(testbed, settings, InMemory(compiled=False)).once().answers.outcomes
    while True:
        calm, daemons = simulator.now >= simulator.faults.until, Daemons(simulator, compiled=False)
        try:
            outcomes = simulator.drive(solve(daemons)).answers.outcomes
        except TimeoutError:
            return "the run never ended"
        if (failure := daemons.host.failure) is None:
            return "" if list(map(_numbers, outcomes)) == list(map(_numbers, right)) else "the answer is wrong"
        if calm or failure.status != "unreachable":
            return f"the run ended as {failure.status}: {failure.message}"
        simulator.happened["gave up"] += 1


def _numbers(outcome: Outcome) -> object:
    return outcome.status, outcome.iterations, outcome.vm_pu, outcome.price, outcome.p_kw, outcome.q_kvar
