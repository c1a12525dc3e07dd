"""A CGMES model as a pandapower net, made by pandapower's own converter."""

import io
import logging
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from agent.errors import InputError, import_extra
from agent.formats.document import some
from agent.formats.files import read_bytes
from sim_host.model.notes import note, warn

MOST_BYTES = 512 * 2**20  # of XML, in all
MOST_NESTING = 3  # of zip files
_MEND = "Give a zip file or a folder with the EQ, SSH and TP profiles of one model, and any boundary set."


def convert_cgmes(path: Path) -> Any:
    """`path` is a zip file, a folder, or one XML file of a folder."""
    converter = import_extra("pandapower.converter.cim.cim2pp.from_cim", "pandapower", f"{path}: reading CGMES")
    with tempfile.TemporaryDirectory() as scratch:
        # The converter gets plain copies, so that no name or size in an archive is taken on trust.
        files, version, has_state = [], "2.4.15", False
        for number, data in enumerate(_profiles(path)):
            files.append(str(Path(scratch, f"{number}.xml")))
            Path(files[-1]).write_bytes(data)
            version = "3.0" if b"iec.ch/TC57/CIM100" in data[:20_000] else version
            has_state |= b"/SteadyStateHypothesis" in data[:20_000]
        if not has_state:
            lacks = "no SSH profile, which holds the loads" if files else "no CGMES file"
            raise InputError(f"{path}: there is {lacks}. {_MEND}")
        try:
            with _quiet():
                net = converter.from_cim(file_list=files, cgmes_version=version)
        except Exception as error:  # it lets through whatever an incomplete model causes
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            raise InputError(f"{path}: pandapower cannot convert this CGMES model ({cause}). {_MEND}") from None

    if loose := net.line.name[net.line[["from_bus", "to_bus"]].isna().any(axis=1)].astype(str).tolist():
        raise InputError(
            f"{path}: line {some(loose)} ends at a node that is not in the model. Put the boundary set in one folder "
            "with it, and give that folder."
        )
    note(f"{path}: pandapower converted this CGMES {version} model. Buses have their indices in its `from_cim` as ids.")
    reports = net["report_container"].get_logs()
    if said := [
        " ".join(report.message.split())[:200] for report in reports if report.level.name in ("WARNING", "ERROR")
    ]:
        warn(f"{path}: pandapower's converter reports: {some(list(dict.fromkeys(said)))}")
    return net


def _profiles(path: Path) -> Iterator[bytes]:
    """The text of each XML file that says it is part of a model."""
    left = MOST_BYTES

    def within(name: str, data: bytes, depth: int) -> Iterator[bytes]:
        nonlocal left
        if not name.lower().endswith(".zip"):
            yield from [data] if b"FullModel" in data[:20_000] else []
            return
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in filter(lambda member: _may_hold_a_profile(member.filename), archive.infolist()):
                if (left := left - member.file_size) < 0 or depth >= MOST_NESTING:
                    raise InputError(
                        f"{path}: it unzips to more than {MOST_BYTES // 2**20} MiB, or nests more than {MOST_NESTING} "
                        "zip files. Keep only the EQ, SSH, TP and boundary files."
                    )
                yield from within(member.filename, archive.read(member), depth + 1)

    files = [path]
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if _may_hold_a_profile(file.name))
    elif path.suffix.lower() == ".xml" and b"FullModel" in read_bytes(path)[:20_000]:
        files = sorted(file for file in path.parent.iterdir() if file.suffix.lower() == ".xml")
    for file in files:
        data = read_bytes(file)
        try:
            yield from within(file.name, data, 0)
        except InputError:
            raise
        except Exception:  # zipfile has many ways to fail
            raise InputError(
                f"{file}: this zip file is damaged or encrypted. Unpack it, and give the folder."
            ) from None


def _may_hold_a_profile(name: str) -> bool:
    return name.lower().endswith((".xml", ".rdf", ".zip")) and not Path(name).name.startswith("._")


@contextmanager
def _quiet() -> Iterator[None]:
    """The converter logs tracebacks for what it also puts in its report."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
