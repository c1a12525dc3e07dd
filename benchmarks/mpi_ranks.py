"""newton on one MPI rank against two, in turns within one job. Needs two idle cores.

It solves a large plan and a large radial feeder. A three-phase circuit, such as IEEE 8500, may be given as well.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import gc
import shutil
import statistics
import sys
import tempfile
import tracemalloc
from pathlib import Path

import _days

from agent.runtime.settings import Settings
from sim_host import load_feeder
from sim_host.execution.events import ignore
from sim_host.execution.mpi.ranks import on_ranks
from sim_host.execution.mpi.world import World, load_mpi
from sim_host.execution.placement import Testbed, place
from sim_host.execution.transport import Job
from sim_host.feeders import load_profile
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.model.conditions import with_horizon
from sim_host.model.overrides import with_overrides
from sim_host.results.judging import judge

LOSS, REPEATS = Settings(objective="loss"), 3


def large_plan():
    feeder = _days.battery_feeder(4000, 40)
    with tempfile.TemporaryDirectory() as folder:
        return with_horizon(feeder, load_profile(_days.write_day(Path(folder, "day.csv"), 24), feeder).horizon(), "")


def timed_runs(feeder, settings, count, comm):
    """The answers of so many runs on the ranks of `comm`. Only its rank 0 needs the feeder, and gets them."""
    runs = []

    def work(ranks):
        ranks.prepare(place(Testbed(feeder)), settings, ignore)
        runs.extend(ranks.drive(ranks.run(Job(settings))) for _ in range(count))

    on_ranks(work, None, comm)
    return runs


def peak_mib(feeder, settings, comm):
    gc.collect()
    tracemalloc.start()
    timed_runs(feeder, settings, 1, comm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def measure(both, title, make, settings):
    leading, alone = both.rank == 0, load_mpi().COMM_SELF
    feeder = both.together(make, leading)
    spread = timed_runs(feeder, settings, REPEATS, None)
    single = both.together(lambda: timed_runs(feeder, settings, REPEATS, alone), leading)
    shares = both.gather(peak_mib(feeder, settings, None))
    whole = both.together(lambda: peak_mib(feeder, settings, alone), leading)
    if leading:
        one, two = (statistics.median(answers.seconds for answers in runs) for runs in (single, spread))
        first, second = (judge(feeder, settings, runs[0]) for runs in (single, spread))
        print(f"{title}: {first.iterations} iterations; the values differ by {second.value / first.value - 1:.0e}")
        print(f"  one rank {one:.2f} s, two {two:.2f} s in {len(spread[0].areas)} areas: {one / two:.2f} times as fast")
        print(f"  the solver's arrays: {whole:.0f} MiB, against {shares[0]:.0f} and {shares[1]:.0f}", flush=True)


def main(circuits):
    both = World()
    measure(both, "a plan for 4,000 buses, 24 periods and 40 batteries", large_plan, Settings(curtail=True))
    for path in circuits:
        measure(both, path, lambda p=path: with_overrides(with_pv(load_feeder(p), 0.1), None, (0.9, 1.1)), LOSS)
    measure(both, "100,000 radial buses", lambda: with_pv(study_feeder(100_000), 0.5), LOSS)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--as-rank"]:
        main(sys.argv[2:])
    else:
        launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        os.execvp(launcher, [launcher, "-n", "2", sys.executable, __file__, "--as-rank", *sys.argv[1:]])
