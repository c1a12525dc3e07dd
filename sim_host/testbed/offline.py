"""For Pis with no internet: gathers wheels, checks that they hold all that pip will ask for, and bundles them."""

import io
import logging
import re
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from email.parser import BytesHeaderParser
from functools import cache
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import SpecifierSet
from packaging.tags import Tag, compatible_tags, cpython_tags
from packaging.utils import canonicalize_name, parse_wheel_filename
from packaging.version import Version

from agent.errors import InputError
from agent.formats.files import write_atomically
from sim_host.saving import make_folder
from sim_host.testbed.bundle import Bundle, read_package, with_files

OLDEST_MINOR = 11
MACHINES = ("aarch64", "armv7l", "armv6l", "x86_64")
MOST_TRIES = 20_000  # of choices among a folder's versions
MOST_DOWNLOADS = 4  # for one set of requirements
MOST_NAMED = 5  # Pis in a message
PIP_LINES_SHOWN = 4

_log = logging.getLogger(__name__)


class Target(NamedTuple):
    """A Pi's Python 3.`minor` and the machine that it was built for, which `uname -m` need not be."""

    minor: int = OLDEST_MINOR
    machine: str = MACHINES[0]

    def __str__(self) -> str:
        return f"Python 3.{self.minor} on {self.machine}"

    @property
    def platforms(self) -> list[str]:
        glibc = 36 if self.minor == OLDEST_MINOR else 41  # Raspberry Pi OS 12 and 13
        names = [*(f"manylinux_2_{n}" for n in range(glibc, 4, -1)), "manylinux2014", "manylinux2010", "manylinux1"]
        return [f"{name}_{self.machine}" for name in (*names, "linux")]

    @property
    def full_version(self) -> str:
        return f"3.{self.minor}.99"  # its patch level is unknown, and is no reason to refuse a wheel

    def needs(self, requirement: Requirement, extra: str = "") -> bool:
        environment = {
            "extra": extra,
            "implementation_name": "cpython",
            "implementation_version": self.full_version,
            "os_name": "posix",
            "platform_machine": self.machine,
            "platform_python_implementation": "CPython",
            "platform_system": "Linux",
            "python_full_version": self.full_version,
            "python_version": f"3.{self.minor}",
            "sys_platform": "linux",
        }
        return requirement.marker is None or requirement.marker.evaluate(environment)


class Wheel(NamedTuple):
    name: str
    version: Version
    tags: frozenset[Tag]
    python: SpecifierSet
    requires: tuple[Requirement, ...]

    def suits(self, target: Target) -> bool:
        return not self.tags.isdisjoint(_tags(target)) and self.python.contains(target.full_version)


class Needs(NamedTuple):
    """What one Pi installs: the wheels that its bundle names, and requirements."""

    own: tuple[Wheel, ...]
    requirements: tuple[Requirement, ...]


def _read_wheel(file_name: str, data: bytes) -> Wheel:
    try:
        name, version, _, tags = parse_wheel_filename(file_name)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            found = [each for each in archive.namelist() if re.fullmatch(r"[^/]+\.dist-info/METADATA", each)]
            if not found:
                raise ValueError("it has no METADATA")
            metadata = BytesHeaderParser().parsebytes(archive.read(found[0]))
        requires = tuple(Requirement(str(line)) for line in metadata.get_all("Requires-Dist", []))
        return Wheel(name, version, tags, SpecifierSet(str(metadata.get("Requires-Python", ""))), requires)
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{file_name}: this is not a sound wheel ({reason}). Fetch or build it again.") from None


def _likely_targets(wheels: Sequence[Wheel], minor: int | None, machine: str | None) -> list[Target]:
    """What is not given is read from the wheels' names. The usual Pi comes first."""
    tags = [tag for wheel in wheels for tag in wheel.tags]
    minors = {int(found[1]) for tag in tags if (found := re.fullmatch(r"cp3(\d\d)", tag.interpreter))}
    machines = {found[1] for tag in tags if (found := re.fullmatch(r"(?:many)?linux[\d_]*_([a-z]\w+)", tag.platform))}
    return [
        Target(each, kind)
        for kind in ([machine] if machine else sorted(machines) or MACHINES[:1])
        for each in ([minor] if minor else sorted({OLDEST_MINOR, *(n for n in minors if n > OLDEST_MINOR)}))
    ]


def _unmet(needs: Needs, wheels: Sequence[Wheel], target: Target) -> list[Requirement]:
    """Nothing, if some choice of versions meets every requirement; otherwise what the best choice leaves unmet."""
    own = {wheel.name: wheel for wheel in needs.own}
    offered: dict[str, list[Wheel]] = {}
    for wheel in sorted([*needs.own, *(w for w in wheels if w.name not in own)], key=lambda w: w.version, reverse=True):
        if wheel.suits(target):
            offered.setdefault(wheel.name, []).append(wheel)
    tries = 0

    def choose(wanted: list[Requirement], chosen: Mapping[str, Wheel], done: set[tuple[str, str]]) -> list[Requirement]:
        nonlocal tries
        missing: list[Requirement] = []
        while wanted:
            first, name = wanted[0], canonicalize_name(wanted[0].name)
            choices = [chosen[name]] if name in chosen else offered.get(name, [])
            choices = [wheel for wheel in choices if first.specifier.contains(wheel.version, prereleases=True)]
            if choices and name not in chosen:  # try each version, the newest first, until one leaves nothing unmet
                best = choose(wanted, {**chosen, name: choices[0]}, set(done))
                for wheel in choices[1:]:
                    if best and (tries := tries + 1) < MOST_TRIES:
                        best = min(best, choose(wanted, {**chosen, name: wheel}, set(done)), key=len)
                return missing + best
            wanted = wanted[1:]
            if not choices:
                missing.append(first)
                continue
            # Its version is settled, so add what that needs in turn, once for each extra.
            extras = {extra for extra in ("", *first.extras) if (name, extra) not in done}
            done |= {(name, extra) for extra in extras}
            wanted += [each for each in choices[0].requires if any(target.needs(each, extra) for extra in extras)]
        return missing

    roots = [Requirement(f"{wheel.name}=={wheel.version}") for wheel in needs.own]
    return choose(roots + [each for each in needs.requirements if target.needs(each)], {}, set())


def _without_marker(requirement: Requirement) -> str:
    bare = Requirement(str(requirement))
    bare.marker = None
    return str(bare)


@cache
def _tags(target: Target) -> frozenset[Tag]:
    version, name = (3, target.minor), f"cp3{target.minor}"
    return frozenset(
        [*cpython_tags(version, [name], target.platforms), *compatible_tags(version, name, target.platforms)]
    )


def python_minor(version: str | None) -> int | None:
    if version is None:
        return None
    if (found := re.fullmatch(r"3\.(\d\d)(\.\d+)?", version)) is None or int(found[1]) < OLDEST_MINOR:
        raise InputError(f"--pi-python is {version[:80]!r}. Write it like 3.13; the oldest is 3.{OLDEST_MINOR}.")
    return int(found[1])


def check_machine(machine: str | None) -> None:
    if machine is not None and machine not in MACHINES:
        raise InputError(
            f"--pi-machine is {machine[:80]!r}. Give one of {', '.join(MACHINES)}. Where `dpkg --print-architecture` "
            "prints armhf, that is armv7l (armv6l on a Pi 1 or Zero), even if `uname -m` prints aarch64."
        )


def download_wheels(bundles: Sequence[Bundle], folder: Path, target: Target) -> None:
    """With the user's own pip and its configuration. A folder that is complete is left alone."""
    make_folder(folder)
    for bundle, *_ in _alike(bundles):
        needs = _needs(bundle)
        wanted = [_without_marker(each) for each in needs.requirements if target.needs(each)]
        for attempt in range(MOST_DOWNLOADS):
            missing = _unmet(needs, _read(_wheel_files(folder)), target)
            if not missing:
                break
            # pip reads markers as this machine would, so it may pass over what only the Pi needs.
            passed_over = [text for text in map(_without_marker, missing) if text not in wanted] if attempt else []
            if attempt and not passed_over:
                break
            wanted += passed_over
            _pip_download(_own_wheels(bundle), wanted, folder, target)


def add_wheels(
    bundles: Sequence[Bundle], folder: Path, minor: int | None = None, machine: str | None = None
) -> tuple[list[Bundle], list[Target]]:
    """Bundles that install from `folder` alone, and the systems on which all of them can."""
    if not (files := _wheel_files(folder)):
        raise InputError(f"{folder}: there are no wheels here. Add --download to gather them.")
    wheels = _read(files)
    targets = _likely_targets(wheels, minor, machine)
    suited, problems = list(targets), []
    for group in _alike(bundles):
        needs = _needs(group[0])
        missing = {target: _unmet(needs, wheels, target) for target in targets}
        suited = [target for target in suited if not missing[target]]
        if all(missing.values()):
            nearest = min(targets, key=lambda target: len(missing[target]))
            lacking = ", ".join(dict.fromkeys(map(_without_marker, missing[nearest])))
            others = f" and {len(group) - MOST_NAMED} more" if len(group) > MOST_NAMED else ""
            pis = ", ".join(bundle.pi.title for bundle in group[:MOST_NAMED]) + others
            problems.append(
                f"{folder}: for {nearest}, these wheels do not give {pis}: {lacking}. "
                "Add --download to gather what is missing, or correct 'packages'."
            )
    if problems:
        raise InputError(*problems)
    for name in sorted({name for bundle in bundles for name in bundle.files if name.endswith(".tar.gz")}):
        _log.warning("%s is source code, so what it needs was not checked. Build a wheel of it.", Path(name).name)
    added = {f"wheels/{name}": data for name, data in files.items()}
    return with_files(bundles, added), suited


def _alike(bundles: Sequence[Bundle]) -> list[list[Bundle]]:
    groups: dict[object, list[Bundle]] = {}
    for bundle in bundles:
        groups.setdefault((bundle.files["requirements.txt"], *_own_wheels(bundle).values()), []).append(bundle)
    return list(groups.values())


def _lines(bundle: Bundle) -> list[str]:
    return bundle.files["requirements.txt"].decode().splitlines()


def _own_wheels(bundle: Bundle) -> dict[str, bytes]:
    paths = [line.removeprefix("./") for line in _lines(bundle) if line.startswith("./") and line.endswith(".whl")]
    return {Path(path).name: bundle.files[path] for path in paths}


def _needs(bundle: Bundle) -> Needs:
    requirements = []
    for line in _lines(bundle):
        try:
            requirements += [] if line.startswith("./") else [Requirement(line)]
        except InvalidRequirement:
            raise InputError(f"{bundle.pi.title}: {line[:80]!r} is not a requirement. Correct 'packages'.") from None
    return Needs(tuple(_read(_own_wheels(bundle))), tuple(requirements))


def _wheel_files(folder: Path) -> dict[str, bytes]:
    return {path.name: read_package(path) for path in sorted(folder.glob("*.whl"))}


def _read(files: dict[str, bytes]) -> list[Wheel]:
    return [_read_wheel(name, data) for name, data in files.items()]


def _pip_download(own: dict[str, bytes], requirements: Sequence[str], folder: Path, target: Target) -> None:
    with tempfile.TemporaryDirectory(prefix="edge-opf-") as scratch:
        for name, data in own.items():
            Path(scratch, name).write_bytes(data)
        command = [
            *(sys.executable, "-m", "pip", "download", "--quiet", "--no-input", "--disable-pip-version-check"),
            *(f"--dest={scratch}", "--only-binary=:all:", "--implementation=cp", f"--python-version=3.{target.minor}"),
            *(f"--platform={platform}" for platform in target.platforms),
            *("--", *(str(Path(scratch, name)) for name in own), *requirements),
        ]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        if done.returncode:
            said = [f"  {line}" for line in done.stderr.splitlines() if line.strip()][-PIP_LINES_SHOWN:]
            mend = "Check the network, pip's configuration and the testbed's 'packages'."
            raise InputError("\n".join([f"pip could not gather the wheels for {target}. {mend} It said:", *said]))
        for path in Path(scratch).glob("*.whl"):
            if path.name not in own:
                write_atomically(folder / path.name, path.read_bytes())
