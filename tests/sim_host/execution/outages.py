"""One seed picks Pis that die and a partition of the rack. Writes must stay safe, and control must return."""

import random
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, permutations
from math import inf

from agent.pieces import boundary_in
from agent.protocol.peer import Address
from agent.protocol.run import Run
from agent.runtime.settings import Schedule, Settings
from sim_host.execution.events import Checked, Notice
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.devices import PowerFlowPlant, Write
from sim_host.execution.simulation.simulator import Faults, Simulator
from sim_host.execution.simulation.trials import MOST_PIS, Verdict
from sim_host.execution.transport import Job
from sim_host.execution.udp.daemons import Daemons
from sim_host.model.feeder import Feeder
from sim_host.results.solution import VALID, Solution

PERIOD = 10.0  # virtual seconds
TIMEOUT = 4.0
CLIPPING_KVA = 1e-3  # by which a daemon may move a set-point, to keep it within the ratings
HOST = Address("host", 1)


def run_outage(feeder: Feeder, settings: Settings, seed: int, hosted: bool) -> Verdict:
    """Faults last for up to two periods. The Pis that die then stay dead for some periods more, and then return."""
    dice = random.Random(f"outage {seed}")
    names = [bus.id for bus in feeder.buses]
    chosen = dice.sample(names, dice.randint(2, len(names)) if hosted else len(names))
    number = dice.randint(2, min(len(chosen), MOST_PIS))
    pis = tuple(Pi(tuple(chosen[n::number]), Address(f"pi{n}", 1)) for n in range(number))
    settings, plant = replace(settings, timeout=TIMEOUT, carry_on=not hosted), PowerFlowPlant(feeder)
    schedule = None if hosted else Schedule(PERIOD, settings)
    testbed = plant.wired_to(Testbed(feeder, HOST if hosted else None, pis, b"secret", schedule=schedule), PERIOD)
    until = dice.uniform(0.5, 2) * PERIOD
    faults = replace(Faults.drawn(dice), delay=0.002, until=until)

    with Simulator(testbed, faults, seed, plant) as simulator:
        addresses = [pi.address for pi in pis]
        dead = dice.sample(addresses, dice.choice([0, 1, 1, 2]))
        for address in dead:
            simulator.restart(address, dice.uniform(0, until), inf)
            simulator.restart(address, until + 1e-3, inf)  # in case a passing fault has started it again
        everyone = [*addresses, *[HOST] * hosted]
        side, start = dice.sample(everyone, dice.randrange(len(everyone))), dice.uniform(0, until)
        for a, b in permutations(everyone, 2):
            if (a in side) != (b in side):
                simulator.cut(a, b, start, until)

        outage = Outage(simulator, plant, dead)
        problems = simulator.drive(outage.with_host(settings)) if hosted else list(outage.with_no_host())
        problem = next(chain(problems, outage.unsafe_writes()), "")
        description = f"Pis at {' '.join('+'.join(pi.buses) for pi in pis)}, {dead} dead, {side} apart, {faults}"
        return Verdict(seed, problem, description, simulator.happened.copy(), simulator.trace)


class Outage:
    """Lives through one, and says in words what went wrong. The plant is the judge of what was written."""

    def __init__(self, simulator: Simulator, plant: PowerFlowPlant, dead: list[Address]) -> None:
        self.simulator, self._plant, self._dead = simulator, plant, dead
        self.wrong_runs: set[int] = set()  # those that must not pass, whatever the checks have said
        self._passed = {0}  # the jobs whose answers passed the host's check; 0 stands for the runs with no host

    async def with_host(self, settings: Settings) -> list[str]:
        simulator, sleep = self.simulator, self.simulator.clock.sleep
        problems: list[str] = []
        daemons = Daemons(simulator, compiled=False, stands_in=True)

        def note(notice: Notice) -> None:
            if isinstance(notice, Checked) and notice.solution.valid:
                self._passed.update(exchange.run for exchange in daemons.host.exchanges)

        async def control(dead: list[Address]) -> Solution:
            await sleep(TIMEOUT)
            began, solution = simulator.now, await runner.control(Job(settings))
            problems.extend(self._unwritten(began, dead) if solution.valid else ())
            return solution

        async with Runner(simulator.testbed, settings, daemons, publish=note) as runner:
            while simulator.now < simulator.faults.until:
                await runner.control(Job(settings))
                await sleep(PERIOD)

            solution = await control(self._dead)
            simulator.happened[f"host {solution.status}"] += 1
            lost = [pi.id for pi in simulator.testbed.pis if pi.address in self._dead]
            if list(solution.answers.stood_in_for) != lost:
                problems.append(f"the host stands in for {list(solution.answers.stood_in_for)}, not for {lost}")
            if solution.status == "unreachable":  # it may be infeasible, since the dead Pis' units are out of control
                problems.append(f"the host did not carry on: {solution.message}")

            self._bring_back()
            if (solution := await control([])).status != "converged":
                problems.append(f"with every Pi back, the run ended as {solution.status}: {solution.message}")
        return problems

    def with_no_host(self) -> Iterator[str]:
        back_at = self.simulator.faults.until + 2 * PERIOD * bool(self._dead)
        self.simulator.run(back_at)
        if self._dead:
            yield from self._idle_pieces()
        self._bring_back()
        self.simulator.run(back_at + PERIOD + 2 * TIMEOUT)
        yield from self._unwritten(back_at, [])

    def unsafe_writes(self) -> Iterator[str]:
        """Each must be the fallback, or else come from a run that was right and passed its check."""
        rejected = self.wrong_runs | {run.id for _, run in self.simulator.ended if run.failure is not None}
        for write in self._plant.writes:
            runs = [run for run in self._runs_behind(write) if run.id not in rejected]
            if write.power and not any(run.settings.job in self._passed for run in runs):
                yield f"{write.generator} got {write.power} at {write.at:.2f} s, from a run that did not pass its check"

    def _runs_behind(self, write: Write) -> list[Run]:
        """Those that had converged by then, on what was written."""
        powers = ((run, run.setpoints().get(write.generator)) for at, run in self.simulator.ended if at <= write.at)
        return [run for run, power in powers if power and abs(complex(*power) - write.power) < CLIPPING_KVA]

    def _bring_back(self) -> None:
        for address in self._dead:
            self.simulator.restart(address, self.simulator.now, 0.0)

    def _idle_pieces(self) -> Iterator[str]:
        """If no living agent has to guess, each that has its source or a neighbour on the tree must be optimising."""
        simulator = self.simulator
        gone = {bus for pi in simulator.testbed.pis if pi.address in self._dead for bus in pi.buses}
        agents = [agent for daemon in simulator.daemons.values() for agent in daemon.core.endpoint.agents.values()]
        if any(boundary_in(agent.memory).unknown(agent.area, range(len(agent.area.ports))) for agent in agents):
            return
        simulator.happened["carried on"] += 1
        last_runs = {run.area.name: (at, run) for at, run in simulator.ended}
        for area in (agent.area for agent in agents):
            if area.source or any(port.role != "tie" and port.neighbour not in gone for port in area.ports):
                at, run = last_runs[area.name]
                if at < simulator.faults.until or run.status not in VALID:
                    yield f"bus {area.name} did not carry on: its last run was {run.status}, at {at:.2f} s"

    def _unwritten(self, since: float, dead: list[Address]) -> Iterator[str]:
        """Each living Pi's generators must have had a set-point, from a run that lacked only what was stood in for."""
        writes = [write for write in self._plant.writes if write.at >= since]
        written = {w.generator for w in writes if any(run.status == "converged" for run in self._runs_behind(w))}
        for pi in self.simulator.testbed.pis:
            for device in self.simulator.testbed.devices.get(pi.id, ()):
                if pi.address not in dead and device.generator not in written:
                    yield f"control of generator {device.generator} did not return"
