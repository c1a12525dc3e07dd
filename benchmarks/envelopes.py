"""Envelopes on made-up streets: beside IPOPT on the same corners, with ten times the customers, and over a day.

`envelopes.py [PERIODS]`. Times are the processor's. Ours include building the models, the AC checks and the search.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import logging
import math
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from sim_host import envelopes
from sim_host.execution.in_memory import InMemory
from tests.made_up_streets import street, widest_by_ipopt

PERIODS = int(sys.argv[1]) if sys.argv[1:] else 288
runs = []  # the seconds of each of the agents' runs


def timed(run):
    async def timed_run(*arguments, **keywords):
        began = time.process_time()
        answers = await run(*arguments, **keywords)
        runs.append(time.process_time() - began)
        return answers

    return timed_run


def measure(title, made, folder, **options):
    began = time.process_time()
    result = envelopes(**made.options(folder), **options)
    seconds, search = time.process_time() - began, result.search
    work = f"{search['rounds']} rounds, {search['corners']} corners, {result.iterations} iterations"
    print(f"{title}: {result.status}, {seconds:.1f} s, {work}, {search['flows']:,} flows", flush=True)
    return result, seconds


def write_day(path):
    hours = [24 * number / PERIODS for number in range(PERIODS)]
    rows = (f"{int(h):02}:{round(h % 1 * 60):02},{0.5 + 1.2 * math.exp(-(((h - 18) / 3) ** 2)):.4f}\n" for h in hours)
    path.write_text("time,load\n" + "".join(rows))
    return path


def main(folder):
    InMemory.run = timed(InMemory.run)
    small, large = street(1, 10, houses=12), street(1, 100, houses=120)
    envelopes(**small.options(folder))  # so that no import is timed
    _, least = measure("10 customers", small, folder)
    result, seconds = measure("100 customers", large, folder)
    print(f"  ten times the customers and houses: {seconds / least:.0f} times the time")

    ours = runs[-2]  # the last run is the two-point rule's
    positions = [[{"e": 1.0, "i": 0.0}.get(letter, 0.5) for letter in corner] for corner in result.corners]
    theirs = widest_by_ipopt(large, positions)
    print(f"  on its last {len(positions)} corners: the agents {ours:.1f} s, IPOPT {theirs.seconds:.1f} s", end=", ")
    print(f"and the widths differ by {result.value / theirs.value - 1:.0e}", flush=True)

    for title, made in (("10", small), ("100", large)):
        spread, _ = measure(f"{title} customers, three daemons", made, folder, edge=["pole2", *list(made.ratings)[:2]])
        print("  kB:", *(f"{a['bus']} {(a['bytes_sent'] + a['bytes_received']) / 1e3:,.0f}" for a in spread.agents))
        measure(f"{title} customers, {PERIODS} periods", made, folder, profile=write_day(folder / "day.csv"))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
