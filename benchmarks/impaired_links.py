"""`newton` beside `pds` on the paper's testbed, over links with 2 ms of delay each way and 1% loss.

The times are those of the runs themselves, without the start of the seven daemons.
"""

import statistics
import sys

from sim_host import solve

PIS = ["14", "22", "39", "77", "96", "123", "138"]
SEEDS = (1, 2, 3)
TARGET = 10


def timed(algorithm, seed):
    result = solve("case141", algorithm=algorithm, edge=PIS, delay_ms=2, drop=0.01, seed=seed)
    if result.status != "converged":
        sys.exit(f"{algorithm} with seed {seed} ended as {result.status}: {result.message}")
    print(f"seed {seed}: {algorithm:6} {result.seconds:6.2f} s, {result.iterations:5} rounds, cost {result.value:.4f}")
    return result.seconds


def main():
    pairs = [(timed("newton", seed), timed("pds", seed)) for seed in SEEDS]
    ratios = [pds / newton for newton, pds in pairs]
    spread = f"from {min(ratios):.1f} to {max(ratios):.1f}"
    print(f"newton finishes {statistics.median(ratios):.1f} times sooner, {spread} (target: at least {TARGET})")


if __name__ == "__main__":
    main()
