"""Feeders: one reader for each format, into one validated model."""

import importlib
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from agent.errors import InputError, import_extra
from agent.formats.document import did_you_mean
from agent.formats.files import read_text
from agent.memory import give_back_memory, making_rows
from sim_host.feeders.profile import LIMITS, Profile, read_profile
from sim_host.feeders.service_voltages import with_service_voltages
from sim_host.feeders.yaml_format import read_yaml
from sim_host.model.conditions import MOST_PERIODS
from sim_host.model.feeder import Feeder
from sim_host.model.notes import gathered_notes
from sim_host.model.validate import amended, validate

__all__ = ["BUILTIN_NAMES", "Feeder", "is_circuit", "load_feeder", "load_feeder_beside", "load_profile"]

BUILTIN_NAMES = ("case22", "case69", "case85", "case141", "case141-dg")
MAX_BASES = 16

_YAML_SUFFIXES = (".yaml", ".yml")
# Other formats, imported on first use: suffix -> (module, function from a Path to an unvalidated Feeder).
_READERS = {
    ".m": ("sim_host.feeders.matpower", "read_matpower"),
    ".mat": ("sim_host.feeders.matpower", "read_matpower"),
    ".dss": ("sim_host.feeders.opendss", "read_opendss"),
    ".json": ("sim_host.feeders.pandapower", "read_pandapower"),
    ".zip": ("sim_host.feeders.pandapower", "read_cgmes"),
    ".csv": ("sim_host.feeders.tables", "read_folder"),
    ".xlsx": ("sim_host.feeders.workbooks", "read_workbook"),
}
# Suffixes that go to another's reader, if only to be told how to save the file.
_ALIASES = {".tsv": ".csv", ".xml": ".zip"} | dict.fromkeys((".xlsm", ".xls", ".xlsb", ".ods", ".numbers"), ".xlsx")
_PICKLES = (".p", ".pkl", ".pickle")
_HAVE_SEQUENCES = (".json", ".xlsx", ".zip")  # their readers take `three_phase`
_SCRIPT = re.compile(r"^[ \t]*(new\s+(object\s*=\s*)?\W?circuit\.|redirect\s|compile\s)", re.IGNORECASE | re.MULTILINE)


class _Reading(NamedTuple):
    """How to read a file. `load_feeder` explains each."""

    ampacities: bool = False
    balanced: bool = False
    three_phase: bool = False


def load_feeder(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    ampacities: bool = False,
    balanced: bool = False,
    three_phase: bool = False,
) -> Feeder:
    """Read and validate a feeder file, a folder of tables, a named case or a pandapower net.

    `ampacities` makes an OpenDSS feeder's ampacities limits. `balanced` gives the positive-sequence equivalent of a
    three-phase feeder, and leaves any other as it is. `three_phase` reads a pandapower net as `runpp_3ph` does.
    """
    reading = _Reading(ampacities, balanced, three_phase)
    if isinstance(source, str | os.PathLike):
        return _load(os.fspath(source), Path(), (), reading)
    if not any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        raise InputError(f"a feeder must be a path, a case name or a pandapower net, not {type(source).__name__}.")
    if ampacities:
        raise _no_ampacities("the pandapower net")
    from_net = importlib.import_module("sim_host.feeders.pandapower").from_net
    return _finished(partial(from_net, source, three_phase), "", reading)


def load_feeder_beside(source: str, file: Path, ampacities: bool = False, three_phase: bool = False) -> Feeder:
    """The feeder that another file names, with a path taken from that file's folder."""
    return _load(source.replace("\\", "/"), file.parent, (), _Reading(ampacities, three_phase=three_phase))


def load_profile(
    path: Path, feeder: Feeder, day: int | None = None, priced: bool = True, for_a_plan: bool = False
) -> Profile:
    """From a table, or from an OpenDSS circuit's shapes: its daily ones, or one `day` of its yearly ones."""
    if is_circuit(path):
        from sim_host.feeders.opendss.shapes import read_shapes

        profile = read_shapes(path, feeder, day)
        return profile if priced else profile._replace(steps=tuple(s._replace(price=None) for s in profile.steps))
    if day is not None:
        raise InputError(f"{path}: a day can be chosen only from an OpenDSS circuit's yearly shapes. Leave it out.")
    limits = LIMITS._replace(rows=MOST_PERIODS, why=", the most that a plan may have") if for_a_plan else LIMITS
    return read_profile(path, feeder, priced, limits)


def is_circuit(path: Path) -> bool:
    """Whether it is an OpenDSS script. A `.txt` file may also be a table, so its text must tell."""
    suffix = path.suffix.lower()
    return suffix == ".dss" or (suffix == ".txt" and bool(_SCRIPT.search(read_text(path, drop_nul=True))))


def _load(source: str, directory: Path, overlays: tuple[str, ...], reading: _Reading) -> Feeder:
    """`overlays` are the files that wait for this one as their base."""
    path, origin = _locate(source, directory)
    if reading.ampacities and not is_circuit(path):
        raise _no_ampacities(origin or str(path))
    return _finished(partial(_read, path, overlays, reading), origin, reading)


@making_rows()
def _finished(read: Callable[[], Feeder], origin: str, reading: _Reading) -> Feeder:
    if reading.balanced and reading.three_phase:
        raise InputError("--balanced and --three-phase contradict each other. Leave one out.")
    with gathered_notes() as notes:
        feeder = validate(read())
    give_back_memory()  # what the text and its tables took
    options = {key: True for key in ("ampacities", "three_phase") if getattr(reading, key)}
    feeder = amended(feeder, origin=origin or feeder.origin, options=options)
    feeder = amended(feeder, notes=tuple(dict.fromkeys((*notes, *feeder.notes))))
    if reading.three_phase and not feeder.three_phase:
        raise InputError(
            f"{feeder.origin}: --three-phase is for pandapower nets, and this feeder is balanced. Leave it out or, for "
            "an overlay of such a net, write `three_phase: true` beside its 'base'."
        )
    if reading.balanced and feeder.three_phase:
        return validate(importlib.import_module("sim_host.feeders.balanced").balanced(feeder))
    return with_service_voltages(feeder)


def _locate(source: str, directory: Path) -> tuple[Path, str]:
    """The path to read and, for a named case, its name."""
    if source.lower() in BUILTIN_NAMES:
        return Path(__file__).with_name("builtin") / f"{source.lower()}.yaml", source.lower()
    if re.fullmatch(r"case\w*", source, re.IGNORECASE):
        return _matpower_case(source), source
    if source.startswith("matpower:"):
        return _matpower_case(source.removeprefix("matpower:")), source
    return directory / os.path.expanduser(source), ""  # noqa: PTH111 (Path's raises for an unknown user)


def _format_of(path: Path) -> str:
    """The suffix that stands for it. A folder holds CSV tables, or else the XML files of a CGMES model."""
    if not os.path.isdir(path):  # noqa: PTH112 (Path's can raise)
        return ".dss" if is_circuit(path) else _ALIASES.get(path.suffix.lower(), path.suffix.lower())
    with suppress(OSError):
        suffixes = {file.suffix.lower() for file in path.iterdir()}
        if suffixes & {".xml", ".zip"} and not suffixes & {".csv", ".tsv"}:
            return ".zip"
    return ".csv"


def _read(path: Path, overlays: tuple[str, ...], reading: _Reading) -> Feeder:
    suffix = _format_of(path)
    if suffix in _PICKLES:
        raise InputError(
            f"{path}: a pickle can run any code as it is loaded, so it is never read. If you trust it, load it with "
            "pandapower.from_pickle and save it with pandapower.to_json."
        )
    if suffix in _YAML_SUFFIXES:
        return read_yaml(path, partial(_load_base, path, overlays))
    if suffix not in _READERS:
        raise InputError(
            f"{path}: this is neither a case name nor a feeder file.{did_you_mean(path.name, BUILTIN_NAMES)} "
            f"Give a file ending in {', '.join((*_YAML_SUFFIXES, *_READERS))}, a folder of CSV files, "
            f"or one of {', '.join(BUILTIN_NAMES)}."
        )
    module, function = _READERS[suffix]
    read: Callable[..., Feeder] = getattr(importlib.import_module(module), function)
    if suffix == ".dss":
        return read(path, reading.ampacities)
    return read(path, reading.three_phase) if suffix in _HAVE_SEQUENCES else read(path)


def _load_base(overlay: Path, overlays: tuple[str, ...], base: str, *reading: bool) -> Feeder:
    real = os.path.realpath(overlay)
    if real in overlays:
        raise InputError(f"{overlay}: this file is a base of itself. Break the cycle.")
    if len(overlays) >= MAX_BASES:
        raise InputError(f"{overlay}: more than {MAX_BASES} bases are stacked. Flatten some with `opf-host convert`.")
    # A backslash is taken as a separator so that a file written on Windows works everywhere.
    return _load(base.replace("\\", "/"), overlay.parent, (*overlays, real), _Reading(*reading))


def _no_ampacities(name: str) -> InputError:
    return InputError(
        f"{name}: 'ampacities' is for OpenDSS files; the line limits of other formats always hold. Leave it out or, "
        "for an overlay of an OpenDSS file, write `ampacities: true` beside its 'base'."
    )


def _matpower_case(name: str) -> Path:
    builtin = ", ".join(BUILTIN_NAMES)
    package = import_extra("matpower", "matpower", f"Only {builtin} are built in. Looking up {name!r} in MATPOWER")
    cases = {path.stem.lower(): path for root in package.__path__ for path in Path(root, "data").glob("case*.m")}
    if name.lower() not in cases:
        raise InputError(
            f"{name}: there is no such case, built in ({builtin}) or in the matpower package."
            f"{did_you_mean(name, (path.stem for path in cases.values()))} For a file, give its name with the suffix."
        )
    return cases[name.lower()]
