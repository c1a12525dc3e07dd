"""The `opf-host` command."""

import gc
import logging
import signal
import sys

from agent.command import new_app, run_app
from sim_host.cli import comparing, demo, feeders, follow, paper, solving, testbeds, traffic, watching
from sim_host.testbed.mpi_world import silence_other_ranks

app = new_app("Optimal power flow for distribution feeders, solved by the feeder's own buses.")
for command in (
    demo.demo,
    solving.solve,
    comparing.compare,
    paper.paper,
    feeders.flow,
    feeders.convert,
    feeders.generate,
    testbeds.deploy,
    solving.run,
    follow.follow,
    watching.status,
    watching.simulate,
    traffic.traffic,
):
    app.command()(command)


def main() -> None:
    gc.set_threshold(100_000, 20, 20)  # a large feeder is a million small objects, and none is in a cycle
    logging.basicConfig(format="warning: %(message)s")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that clean-up still runs
    if "--mpi" in sys.argv:  # before parsing, so that a misspelt option is reported once
        silence_other_ranks()
    run_app(app)
