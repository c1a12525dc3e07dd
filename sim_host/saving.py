"""Folders and files that the commands write, with care for those that users keep there."""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from agent.errors import InputError

CAPTURE_NAME = "traffic.pcap"
REPORT_NAME = "report.html"
# Releases 0.1 and 0.2 saved these with the report of every run, without listing them in it.
_UNLISTED = ("buses.csv", "generators.csv", "agents.csv", "history.csv", "packet_sizes.csv", "data_rates.csv")

Row = Mapping[str, Any]  # of any table, by column


def cache_root() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (Path's may raise)
    return Path(root, "edge-opf")


def report_files(folder: Path) -> list[Path]:
    """The figures and tables that an earlier report lists as its own, and last the report itself."""
    report = folder / REPORT_NAME
    try:
        if not report.is_file():
            return []
        with report.open("rb") as file:
            listed = re.search(rb'<meta name="edge-opf-files" content="([^"]*)"', file.read(2**16))
    except OSError:
        return []  # writing the new one will say what is wrong
    if not listed:
        return []
    names = listed[1].decode(errors="replace").split()
    if "made_by.csv" in names and "buses.csv" not in names:
        names.extend(_UNLISTED)
    return [folder / name for name in names if re.fullmatch(r"figures/[\w-]+\.svg|[\w-]+\.csv", name)] + [report]


def remove_report(folder: Path) -> None:
    """Remove an earlier report with its own files, and no other."""
    for path in report_files(folder):
        remove_file(path)


def remove_file(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: this cannot be removed ({error.strerror}). Choose another folder.") from None


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{folder}: this folder cannot be made ({reason}). Choose another.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: this folder cannot be written to. Choose another.")
    if any(file.stem.strip().lower() == "lines" and file.is_file() for file in folder.iterdir()):
        raise InputError(
            f"{folder}: this folder holds a feeder's tables, which the results would replace. Choose another."
        )
    return folder


def writable(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file in it.")
    if not (path.parent.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)):
        raise InputError(f"{path}: its folder is missing or cannot be written to. Create it, or choose another.")
    return path


def csv_text(rows: Sequence[Row]) -> str:
    """The rows' plain columns; nested ones stay in the JSON."""
    columns = [key for key, value in (rows[0] if rows else {}).items() if not isinstance(value, list | dict)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([columns] if rows else [])
    writer.writerows([_cell(row.get(key)) for key in columns] for row in rows)
    return text.getvalue().encode(errors="replace").decode()  # a file's name may not be valid Unicode


def _cell(value: object) -> object:
    """A name that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) and not re.fullmatch(r"-\d+", value):
        return f"'{value}"
    return value
