"""`opf-host deploy`."""

from pathlib import Path

from sim_host.cli import options as o
from sim_host.outputs import make_folder
from sim_host.testbed.local import write_config
from sim_host.testbed.placement import make_plan
from sim_host.testbed.testbed_file import load_testbed


def deploy(testbed: o.TestbedPath, out: o.Out = None) -> None:
    """Write each Pi's config and keys."""
    plan = make_plan(load_testbed(testbed, make_secret=True))
    folder = make_folder(out or Path("bundles"))
    for config in plan.daemons:
        print(write_config(config, folder / f"bus-{config.name}"))
