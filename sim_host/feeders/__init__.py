"""Feeders: one reader for each format, into one validated model."""

import importlib
import os
import re
from dataclasses import replace
from pathlib import Path

from agent.document import did_you_mean
from agent.errors import InputError, import_extra
from sim_host.feeders.model import Feeder
from sim_host.feeders.validate import validate
from sim_host.feeders.yaml_format import read_yaml

__all__ = ["BUILTIN_NAMES", "Feeder", "load_feeder", "load_feeder_beside"]

BUILTIN_NAMES = ("case22", "case69", "case85", "case141")
MAX_BASES = 16

_YAML_SUFFIXES = (".yaml", ".yml")
# Other formats, imported on first use: suffix -> (module, function from a Path to an unvalidated Feeder).
_READERS = {
    ".m": ("sim_host.feeders.matpower", "read_matpower"),
    ".dss": ("sim_host.feeders.opendss", "read_opendss"),
    ".json": ("sim_host.feeders.pandapower", "read_pandapower"),
}


def load_feeder(source: str | os.PathLike[str]) -> Feeder:
    """Read and validate a feeder file, a built-in case, or a case of the `matpower` package."""
    return _load(os.fspath(source), Path(), ())


def load_feeder_beside(source: str, file: Path) -> Feeder:
    """The feeder that another file names, with a path taken from that file's folder."""
    return _load(source.replace("\\", "/"), file.parent, ())


def _load(source: str, directory: Path, overlays: tuple[str, ...]) -> Feeder:
    """`overlays` are the files that wait for this one as their base."""
    if source.lower() in BUILTIN_NAMES:
        path = Path(__file__).with_name("builtin") / f"{source.lower()}.yaml"
        return replace(_read(path, overlays), origin=source.lower())
    if re.fullmatch(r"case\w*", source, re.IGNORECASE):
        return replace(_read(_matpower_case(source), overlays), origin=source)
    if source.startswith("matpower:"):
        return replace(_read(_matpower_case(source.removeprefix("matpower:")), overlays), origin=source)
    return _read(directory / os.path.expanduser(source), overlays)  # noqa: PTH111 (Path's raises for an unknown user)


def _read(path: Path, overlays: tuple[str, ...]) -> Feeder:
    suffix = path.suffix.lower()
    if suffix in _YAML_SUFFIXES:
        feeder = read_yaml(path, lambda base: _load_base(base, path, overlays))
    elif suffix in _READERS:
        module, function = _READERS[suffix]
        feeder = getattr(importlib.import_module(module), function)(path)
    else:
        raise InputError(
            f"{path}: this is neither a case name nor a feeder file.{did_you_mean(path.name, BUILTIN_NAMES)} "
            f"Give a file ending in {', '.join((*_YAML_SUFFIXES, *_READERS))}, or one of {', '.join(BUILTIN_NAMES)}."
        )
    return validate(feeder)


def _load_base(base: str, overlay: Path, overlays: tuple[str, ...]) -> Feeder:
    real = os.path.realpath(overlay)
    if real in overlays:
        raise InputError(f"{overlay}: this file is a base of itself. Break the cycle.")
    if len(overlays) >= MAX_BASES:
        raise InputError(f"{overlay}: more than {MAX_BASES} bases are stacked. Flatten some with `opf-host convert`.")
    # A backslash is taken as a separator so that a file written on Windows works everywhere.
    return _load(base.replace("\\", "/"), overlay.parent, (*overlays, real))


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
