"""One folder for each Pi, with all that it needs and nothing about other buses. docs/deployment.md describes it."""

import base64
import contextlib
import hashlib
import io
import re
import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import agent
from agent.algorithms.newton.survey import needs_general_model
from agent.daemon.config_file import KEYS_FILE, config_text, keys_text
from agent.devices.modbus.device import line_problems
from agent.errors import InputError
from agent.formats.files import write_atomically
from agent.grid.area import Area
from sim_host.execution.placement import Pi, Placement
from sim_host.saving import make_folder
from sim_host.testbed.file import is_package_file
from sim_host.testbed.service import UNIT, unit_files

INSTALLER = "install.sh"
MANIFEST = "SHA256SUMS"  # the installer checks it, and it tells our files from the user's

_FILE_NAME = r"\w[\w.+!-]*"
MOST_BUSES_WITHOUT_SCIPY = 50  # on one Pi; the general model's dense system grows too slow beyond
_MANIFEST_LINE = re.compile(rf"^([0-9a-f]{{64}})  ((?:wheels/|packages/)?{_FILE_NAME})$", re.ASCII | re.MULTILINE)
_LONGEST_NAME = 48

REQUIREMENTS = ("asyncio-dgram>=3.0,<4", "msgpack>=1.0.5", "numpy>=1.26", "pynacl>=1.5", "pyyaml>=6.0")

# The wheel keeps the project's name, so that a user's method that depends on edge-opf is satisfied by it.
_VERSION = f"{agent.__version__}+agent"
WHEEL_NAME = f"edge_opf-{_VERSION}-py3-none-any.whl"


class Bundle(NamedTuple):
    pi: Pi
    folder: str
    files: Mapping[str, bytes]  # by path within the folder


def make_bundles(placement: Placement, beside: Path) -> list[Bundle]:
    """Package files are looked for relative to `beside`."""
    common = {INSTALLER: shipped_file(INSTALLER), WHEEL_NAME: agent_wheel()}
    read = cache(read_package)  # large files, shared by many Pis

    feeder, bundles = placement.testbed.feeder, []
    whole = Area(feeder.buses, feeder.lines, feeder.generators)
    folders = folder_names([config.name for config in placement.daemons])
    for pi, config, folder in zip(placement.testbed.pis, placement.daemons, folders, strict=True):
        folder = folder.replace("bus-", "pi-", 1) if pi.name else folder
        if problem := next(line_problems(config.devices, config.control), ""):
            raise InputError(f"{pi.title}: {problem}")
        files = common | unit_files(config, shipped_file) | {"agent.yaml": config_text(config).encode()}
        if config.keys:
            files[KEYS_FILE] = keys_text(config).encode()
        for_drivers = {each for device in config.devices for each in device.requirements.values()}
        requirements = [f"./{WHEEL_NAME}", *sorted(for_drivers)]
        if len(config.buses) > MOST_BUSES_WITHOUT_SCIPY and needs_general_model(whole, "cost"):
            requirements.append("scipy")
        for package in pi.packages:
            if is_package_file(package):
                name = f"packages/{Path(package).name}"
                files[name] = read(beside / package)
                requirements.append(f"./{name}")
            else:
                requirements.append(package)
        files["requirements.txt"] = "".join(f"{line}\n" for line in requirements).encode()
        bundles.append(Bundle(pi, folder, files))
    return with_files(bundles, {})


def with_files(bundles: Sequence[Bundle], added: Mapping[str, bytes]) -> list[Bundle]:
    """Each with these files too, and a manifest of all that it then has."""
    digest, listed = cache(_sha256), []
    for bundle in bundles:
        files = {name: data for name, data in {**bundle.files, **added}.items() if name != MANIFEST}
        manifest = "".join(f"{digest(data)}  {name}\n" for name, data in files.items())
        listed.append(bundle._replace(files={MANIFEST: manifest.encode(), **files}))
    return listed


def write_bundles(bundles: Sequence[Bundle], out: Path) -> list[Path]:
    """Returns the bundles that it removed, because their Pis are no longer in the testbed.

    Each file is replaced whole, and the manifest first, so the installer refuses a folder that was left half done.
    """
    make_folder(out)
    for bundle in bundles:
        folder = out / bundle.folder
        ours = _manifest(folder)
        for name, data in bundle.files.items():
            if name not in ours and not (ours and name == MANIFEST) and _is_in_the_way(folder / name, data):
                raise InputError(f"{folder / name}: deploy did not write this. Move it, or choose another --out.")

    # Nothing of the user's is in the way, so remove what is out of date and write the rest.
    wanted = {bundle.folder for bundle in bundles}
    stale = [
        folder
        for folder in sorted([*out.glob("bus-*"), *out.glob("pi-*")])
        if folder.name not in wanted and _manifest(folder)
    ]
    for folder in stale:
        _remove_our_files(folder, keep={})
    for bundle in bundles:
        folder = out / bundle.folder
        _remove_our_files(folder, keep=bundle.files)
        for name, data in bundle.files.items():
            make_folder((folder / name).parent)
            write_atomically(folder / name, data, file_mode(name))
    return stale


def folder_names(names: Sequence[str]) -> list[str]:
    """`bus-NAME`. A name that had to be changed, or that only case sets apart, also gets a tag of its own."""
    alike = Counter(name.lower() for name in names)
    folders = []
    for name in names:
        safe = re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:_LONGEST_NAME].rstrip(".")
        plain = safe == name and alike[name.lower()] == 1
        folders.append(f"bus-{safe}" if plain else f"bus-{safe}+{_sha256(name.encode())[:10]}")
    return folders


def file_mode(name: str) -> int:
    return {KEYS_FILE: 0o600, INSTALLER: 0o755}.get(name, 0o644)


def shipped_file(name: str) -> bytes:
    """A file of deploy/, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "deploy" if (package / "deploy").is_dir() else package.parent / "deploy"
    return (folder / name).read_bytes().replace(b"\r\n", b"\n")  # git on Windows may have changed the line ends


def read_package(path: Path) -> bytes:
    if not re.fullmatch(_FILE_NAME, path.name, re.ASCII):
        raise InputError(f"{path}: pip cannot install a file of this name. Give it the name that it was built with.")
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: this package cannot be read ({reason}). Build it, or correct the path.") from None


def _manifest(folder: Path) -> dict[str, str]:
    """The digests of the files that an earlier deployment wrote here."""
    try:
        listed = {name: digest for digest, name in _MANIFEST_LINE.findall((folder / MANIFEST).read_text())}
    except (OSError, ValueError):
        return {}
    return listed if {INSTALLER, UNIT} <= listed.keys() else {}


def _is_in_the_way(path: Path, data: bytes) -> bool:
    try:
        return path.read_bytes() != data
    except OSError:
        return False  # it is not there, or writing it will say what is wrong


def _remove_our_files(folder: Path, keep: Mapping[str, bytes]) -> None:
    """A file that was edited has become the user's, and stays."""
    ours = _manifest(folder)
    for name in ours.keys() - keep.keys():
        with contextlib.suppress(OSError):
            if _sha256((folder / name).read_bytes()) == ours[name]:
                (folder / name).unlink()
            if "/" in name:
                (folder / name).parent.rmdir()
    if not keep:
        with contextlib.suppress(OSError):
            (folder / MANIFEST).unlink()
            folder.rmdir()


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def agent_wheel() -> bytes:
    """The `agent` package of this very install, made with no build tool and no network.

    The same code gives the same bytes, which is how the installer knows that it may keep its venv.
    """
    package, info = Path(agent.__file__).parent, f"edge_opf-{_VERSION}.dist-info"
    files = {
        "/".join(("agent", *parts)): path.read_bytes()
        for path in sorted(package.rglob("*"))
        for parts in [path.relative_to(package).parts]
        if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in parts)
    }
    files[f"{info}/METADATA"] = _lines(
        "Metadata-Version: 2.1",
        "Name: edge-opf",
        f"Version: {_VERSION}",
        "Summary: The part of edge-opf that runs on a Pi",
        "Requires-Python: >=3.11",
        *(f"Requires-Dist: {requirement}" for requirement in REQUIREMENTS),
    )
    files[f"{info}/WHEEL"] = _lines(
        "Wheel-Version: 1.0", "Generator: opf-host", "Root-Is-Purelib: true", "Tag: py3-none-any"
    )
    files[f"{info}/entry_points.txt"] = _lines("[console_scripts]", "opf-agent = agent.cli:main")
    files[f"{info}/RECORD"] = _lines(
        *(f"{name},sha256={_record_digest(data)},{len(data)}" for name, data in files.items()), f"{info}/RECORD,,"
    )

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)  # dated 1980
            entry.create_system = 3  # Unix, also on a Windows host
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _lines(*lines: str) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def _record_digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
