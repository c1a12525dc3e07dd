"""`opf-host convert` and `opf-host generate`, which write a feeder file."""

import zlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from agent.errors import InputError
from agent.formats.files import write_atomically
from sim_host.cli import options as o
from sim_host.feeders import Feeder
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.feeders.yaml_format import to_yaml
from sim_host.options import SolveOptions

Target = Annotated[Path, Argument(metavar="OUT.yaml", help="The feeder file to write.")]
Force = Annotated[bool, Option("--force", help="Replace OUT.yaml even if you wrote or edited it.")]
Pv = Annotated[float, Option(help="Add PV at this share of the loaded buses, such as 0.3.", rich_help_panel="PV")]
PvSize = Annotated[float, Option(help="Each PV unit's power, as a multiple of its bus's load.", rich_help_panel="PV")]
PvSeed = Annotated[int, Option(help="Seed the random choice of the buses that get PV.", rich_help_panel="PV")]


@o.takes(*o.FEEDER)
def convert(
    feeder: o.FeederName,
    target: Target,
    options: SolveOptions,
    pv: Pv = 0.0,
    pv_size: PvSize = 0.7,
    seed: PvSeed = 0,
    force: Force = False,
) -> None:
    """Write a feeder in this project's YAML format, with PV added if you wish."""
    if target.exists() and Path(feeder).exists() and target.samefile(feeder):
        raise InputError(f"{target}: this is the input, whose comments would be lost. Give another name.")
    model = options.load(feeder)
    if model.opf_problem:
        raise InputError(model.opf_problem)
    _write_feeder(with_pv(model, pv, pv_size, seed), target, force)


def generate(
    target: Target,
    buses: Annotated[int, Option(help="The number of buses, the source's included.")] = 10_001,
    pv: Pv = 0.0,
    pv_size: PvSize = 0.7,
    seed: PvSeed = 0,
    force: Force = False,
) -> None:
    """Write a made-up radial feeder of any size, for studies of scale."""
    _write_feeder(with_pv(study_feeder(buses), pv, pv_size, seed), target, force)


def _write_feeder(model: Feeder, target: Path, force: bool) -> None:
    if target.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{target}: the output is YAML. Give a name that ends in .yaml.")
    if target.is_file() and target.stat().st_size and not force:
        stamp, _, body = target.read_bytes().partition(b"\n")
        if stamp != _stamp(body):
            raise InputError(
                f"{target}: this file exists, and has edits that would be lost. Give another name, or --force."
            )
    body = to_yaml(model).encode()
    write_atomically(target, _stamp(body) + b"\n" + body)
    print(f"{target}: {len(model.buses)} buses, {len(model.lines)} lines, {len(model.generators)} generators")


def _stamp(body: bytes) -> bytes:
    """Tells a file that is just as we wrote it, and so may be replaced."""
    return b"# Written by opf-host (%08x)" % zlib.crc32(body)
