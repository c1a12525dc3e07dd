"""What `sweep` makes of its arguments, and how it gets from them to its result."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from agent.errors import InputError
from agent.protocol.peer import KEY_BYTES, Address
from agent.runtime.settings import Settings
from sim_host.execution.in_memory import InMemory
from sim_host.execution.placement import Pi, Testbed, place
from sim_host.execution.pool import Breakdown, job_count, work_through
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.medium import ComputeTime
from sim_host.execution.suitability import edge_buses, edge_groups, partition_for, require_small_bids
from sim_host.model.feeder import Feeder
from sim_host.network_sweep.networks import NAMED, SweptNetwork, figure
from sim_host.network_sweep.rows import PERCENT, row_of, verdict_of
from sim_host.network_sweep.timing import Experiment, Timing, timed_run
from sim_host.options import FilePath, SolveOptions
from sim_host.outputs import Outputs
from sim_host.results.result import FORMAT, Entry, Result
from sim_host.testbed.file import MOST_PIS, load_testbed

USUAL_COMPUTE = ComputeTime(pi_ms=1.0, host_ms=0.02)  # docs/sweep.md says why
USUAL_TIME_LIMIT = 3600.0  # virtual seconds
USUAL_SEEDS = 5
SEEDS_FOR_A_DEADLINE = 20  # the fewest of which one may be late
MOST_SEEDS = 10_000
MOST_RUNS = 100_000
LONGEST = 86_400  # virtual seconds


@dataclass
class SweepCommand:
    algorithms: Sequence[str]
    networks: Sequence[SweptNetwork]
    compute: ComputeTime
    seeds: int | None
    deadline: float | None
    time_limit: float
    testbed: FilePath | None
    jobs: int | None
    executor: Executor | None
    options: SolveOptions

    def __post_init__(self) -> None:
        names = ("compute_ms", "host_compute_ms")
        self.compute = ComputeTime(*(figure(name, ms, 0, 10_000) for name, ms in zip(names, self.compute, strict=True)))
        self.time_limit = figure("time_limit", self.time_limit, 0.001, LONGEST)
        if self.deadline is not None:
            self.deadline = figure("deadline", self.deadline, 0.001, LONGEST)
            self.time_limit = max(self.time_limit, self.deadline)
        usual = USUAL_SEEDS if self.deadline is None else SEEDS_FOR_A_DEADLINE
        self._seeds = usual if self.seeds is None else self.seeds
        if not (isinstance(self._seeds, int) and 1 <= self._seeds <= MOST_SEEDS):
            raise InputError(f"--seeds is {self.seeds!r}. Give the number of runs for a row, from 1 to {MOST_SEEDS:,}.")
        self.options.impairment()  # which checks the first seed
        job_count(self.jobs)
        if (runs := len(self.algorithms) * sum(len(self._seeds_on(each)) for each in self.networks)) > MOST_RUNS:
            raise InputError(f"this is {runs:,} runs, and the limit is {MOST_RUNS:,}. Use fewer networks or --seeds.")

    def run(self, feeder: Feeder) -> Result:
        experiments = [self._experiment(feeder, name) for name in self.algorithms]
        outputs = Outputs(self.options.out)
        hopeless = {each.settings.algorithm: why for each in experiments if (why := self._why_hopeless(each))}
        cells = [
            (experiment, network)
            for experiment in experiments
            for network in self.networks
            if experiment.settings.algorithm not in hopeless
        ]
        pieces = [(each, network.quality, seed) for each, network in cells for seed in self._seeds_on(network)]
        harvest = work_through(timed_run, pieces, self.jobs, self.executor, self.options.publish, "run")
        rows, results = [], iter(harvest.results)
        for experiment, network in cells:
            own = list(islice(results, len(self._seeds_on(network))))
            runs = [Timing(f"the simulation failed: {r.message}") if isinstance(r, Breakdown) else r for r in own if r]
            if len(runs) == len(own):  # the runs that end first are the quick ones, and would flatter a row
                rows.append(row_of(experiment.settings.algorithm, network, runs, self.deadline))
        result = self._result(experiments, rows, hopeless, harvest.interrupted)
        if mishaps := [each.message for each in harvest.results if isinstance(each, Breakdown)]:
            result.notes.append(f"{len(mishaps):,} runs could not be simulated, and count as failed: {mishaps[0]}")

        def report(folder: Path) -> None:
            from sim_host.network_sweep.page import sweep_page  # matplotlib is slow to import

            sweep_page(feeder, result).write(folder)

        return outputs.write(feeder, result, report)

    def _seeds_on(self, network: SweptNetwork) -> range:
        """A network that leaves nothing to chance needs only one."""
        return range(self.options.seed, self.options.seed + (self._seeds if network.quality.is_random else 1))

    def _experiment(self, feeder: Feeder, algorithm: str) -> Experiment:
        settings = replace(self.options.settings, algorithm=algorithm)
        feeder = feeder.as_run(settings)
        partition = partition_for(feeder, settings, self.options.areas)
        if self.testbed and self.options.areas is None and not any(bus.area for bus in feeder.buses):
            partition = {}  # as in `run`, the Pis already cut the feeder
        testbed = self._rack(feeder, settings, partition)
        require_small_bids(place(testbed, partition), settings)
        return Experiment(testbed, settings, partition, self.compute, self.time_limit, self.options.compiled)

    def _rack(self, feeder: Feeder, settings: Settings, partition: Mapping[str, Hashable]) -> Testbed:
        """Its addresses are only labels, and its secret guards nothing."""
        if self.testbed is None:
            groups = edge_groups(feeder, settings, edge_buses(feeder, self.options.edge), partition)
            bed = Testbed(feeder, pis=tuple(Pi(buses, Address("", 0)) for buses in groups))
        elif self.options.edge:
            raise InputError("--edge and --testbed both say which buses are on Pis. Leave one out.")
        else:
            bed = load_testbed(Path(self.testbed), read_feeder=lambda *_: feeder, with_secret=False)
        pis = tuple(pi._replace(address=Address(f"pi{n}", 1)) for n, pi in enumerate(bed.pis, 1) if pi.buses)
        if not pis:
            raise InputError("a sweep needs some buses on Pis. Name them with --edge, or give a --testbed.")
        if len(pis) > MOST_PIS:
            raise InputError(f"--edge asks for {len(pis):,} Pis, and the limit is {MOST_PIS:,}. Name fewer buses.")
        host, secret = Address("host", 1), bytes(KEY_BYTES)
        return replace(bed, host=host, pis=pis, secret=secret, impairments={}, schedule=None, devices={})

    def _why_hopeless(self, experiment: Experiment) -> str:
        """No network changes the answer, so a method that has none in memory need not be run on any."""
        transport = InMemory(experiment.compiled)
        runner = Runner(experiment.testbed, experiment.settings, transport, experiment.partition, self.options.publish)
        solution = runner.once()
        return "" if solution.valid else f"it has no answer on any network ({solution.status}): {solution.message}"

    def _result(
        self, experiments: Sequence[Experiment], rows: list[Entry], hopeless: Mapping[str, str], interrupted: bool
    ) -> Result:
        feeder, deadline = experiments[0].testbed.feeder, self.deadline
        notes = [*feeder.notes, *feeder.opf_notes]
        if deadline and self._seeds < SEEDS_FOR_A_DEADLINE and any(each.quality.is_random for each in self.networks):
            notes.append(f"It takes {SEEDS_FOR_A_DEADLINE} --seeds or more to tell what {PERCENT}% of runs do.")
        verdicts = []
        for name in self.algorithms if deadline else ():
            complete = sum(row["algorithm"] == name for row in rows) == len(self.networks)
            verdict = verdict_of(name, rows, deadline or 0.0, complete)
            verdicts.append(verdict | {"message": hopeless.get(name, verdict["message"])})
        status, message = "converged", ""
        if interrupted:
            planned = (len(self.algorithms) - len(hopeless)) * len(self.networks)
            status, message = "interrupted", f"{len(rows):,} of {planned:,} rows were finished"
        elif not any(row["finished"] for row in rows):
            status, message = "not_converged", "no run gave a checked answer"
        return Result(
            format=FORMAT,
            feeder=feeder.name,
            status=status,
            message=message,
            objective=self.options.settings.objective,
            periods=len(feeder.horizon.conditions) if feeder.horizon else 1,
            placements={each.settings.algorithm: [list(pi.buses) for pi in each.testbed.pis] for each in experiments},
            compute_ms=self.compute.pi_ms,
            host_compute_ms=self.compute.host_ms,
            seed=self.options.seed,
            seeds=self._seeds,
            deadline=deadline,
            time_limit=self.time_limit,
            rows=rows,
            verdicts=verdicts,
            skipped=[{"algorithm": name, "message": why} for name, why in hopeless.items()],
            sources={each.name: NAMED[each.name][1] for each in self.networks if each.name},
            notes=notes,
        )
