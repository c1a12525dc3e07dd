"""newton's warm solve time beside IPOPT's and Clarabel's, on one thread. Nobody's model building is counted."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import gc
import statistics
import sys
import time
import tracemalloc

import _peers

from agent.algorithms import find_method
from agent.algorithms.common.radial import tree_of
from agent.algorithms.newton.survey import needs_general_model
from agent.grid.layouts import Layouts
from agent.runtime.settings import Settings
from sim_host import load_feeder
from sim_host.execution.events import ignore
from sim_host.execution.in_memory import run_in_process
from sim_host.execution.numba_backend import choose_backend
from sim_host.execution.placement import cut_feeder
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.results.judging import judge

SETTINGS, NEWTON = Settings("newton", "loss"), find_method("newton")


def timed(solve, repeats):
    times = []
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        answer = solve()
        times.append(time.perf_counter() - began)
    return statistics.median(times), answer


def measure(feeder, peers):
    size = len(feeder.buses)
    began = time.perf_counter()
    (area,) = cut_feeder(feeder, {})
    layouts = Layouts()
    tree_of(area, layouts)
    needs_general_model(area, SETTINGS.objective, layouts)
    building = time.perf_counter() - began
    backend = choose_backend([area], SETTINGS, True, ignore)

    def solve():
        return run_in_process([area], NEWTON, SETTINGS, backend, kept={area.name: ({}, layouts)})

    ours, answers = timed(solve, 15)
    tracemalloc.start()
    solve()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result = judge(feeder, SETTINGS, answers)
    print(
        f"{size:,} buses: newton {ours * 1e3:.1f} ms, {result.iterations} iterations, {memory / 2**20:.1f} MiB", end=""
    )
    print(f" (model building {building * 1e3:.0f} ms)")
    for name, build in peers.items():
        seconds, loss = timed(build(area), 3 if size < 50_000 else 1)
        print(f"  {name:9}{seconds * 1e3:9.1f} ms, {seconds / ours:5.1f} times; loss {loss / result.value - 1:.0e}")
    return ours / result.iterations, memory


def main():
    peers = {} if "--alone" in sys.argv else {"IPOPT": _peers.ipopt, "Clarabel": _peers.cone}
    measure(with_pv(load_feeder("case141"), 0.5), peers)
    small, large = (measure(with_pv(study_feeder(size), 0.5), peers) for size in (10_001, 100_000))
    print(f"ten times the buses: {large[0] / small[0]:.1f} times the time per iteration, ", end="")
    print(f"{large[1] / small[1]:.1f} times the memory (targets: at most 12)")


if __name__ == "__main__":
    main()
