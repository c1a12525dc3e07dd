"""`opf-host demo`."""

from pathlib import Path

from sim_host import api
from sim_host.cli import options as o
from sim_host.cli.display import finish, progress_line

PAPER_FEEDER = "case141"
PAPER_PIS = "14,22,39,77,96,123,138"


def demo(out: o.Out = Path("demo-out"), as_json: o.Json = False) -> None:
    """Run Cheng and Chow's testbed on this machine: case141, with seven buses on UDP daemons."""
    with progress_line() as progress:
        result = api.solve(PAPER_FEEDER, algorithm="pds", edge=PAPER_PIS, out=out, progress=progress)
    finish(result, as_json)
