"""`opf-host flow` and `opf-host convert`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from agent.errors import InputError
from agent.files import write_atomically
from sim_host import api
from sim_host.cli import options as o
from sim_host.cli.display import finish
from sim_host.feeders import load_feeder
from sim_host.feeders.overrides import with_overrides
from sim_host.feeders.yaml_format import to_yaml


def flow(
    feeder: o.FeederName, source_voltage: o.SourceVoltage = None, as_json: o.Json = False, out: o.Out = None
) -> None:
    """Run a plain AC power flow with the file's own set-points."""
    finish(api.flow(feeder, source_voltage=source_voltage, out=out), as_json)


def convert(
    feeder: o.FeederName,
    target: Annotated[Path, Argument(metavar="OUT.yaml")],
    source_voltage: o.SourceVoltage = None,
    voltage_limits: o.VoltageLimits = None,
    unlimited_source: o.UnlimitedSource = False,
) -> None:
    """Write a feeder in this project's YAML format."""
    if target.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{target}: the output is YAML. Give a name that ends in .yaml.")
    if target.exists() and Path(feeder).exists() and target.samefile(feeder):
        raise InputError(f"{target}: this is the input, whose comments would be lost. Give another name.")
    model = with_overrides(load_feeder(feeder), source_voltage, o.limits(voltage_limits), unlimited_source)
    if model.opf_problem:
        raise InputError(model.opf_problem)
    write_atomically(target, to_yaml(model))
    print(f"{target}: {len(model.buses)} buses, {len(model.lines)} lines, {len(model.generators)} generators")
