"""A feeder as a folder of CSV files or as one workbook, described in docs/tables.md."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from agent.errors import InputError
from agent.formats.document import Document, did_you_mean
from sim_host.feeders.tables.rows import ID_KEYS, SettingsSection, Sheet
from sim_host.feeders.tables.table import CellRow, CellTable, key_of, read_csv
from sim_host.feeders.yaml_format import read_feeder
from sim_host.model.feeder import Feeder
from sim_host.model.notes import warn

if TYPE_CHECKING:  # openpyxl is slow to import
    from sim_host.feeders.tables.workbook import Workbook

FORMAT = 1

# The tables, each with the keys by which its header is found.
_TABLES = {
    "settings": ("format", "name", "kv", "vm_min", "vm_max", "credit", "cost_problem"),
    "buses": ("id", "kv", "p_kw", "q_kvar", "area"),
    "lines": ("from", "to", "r_ohm", "x_ohm", "id"),
    "sources": ("id", "bus", "vm_pu", "cost_per_mwh"),
    "generators": ("id", "bus", "p_max_kw", "kva", "source"),
    "batteries": ("id", "bus", "kw", "kwh"),
    "capacitors": ("id", "bus", "step_kvar", "steps"),
}
_DOTTED = re.compile(r"[0-9]+[.,]0*[1-9][0-9]*")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


def read_folder(path: Path) -> Feeder:
    """The feeder, not yet validated, in a folder or beside one of its files."""
    folder = path if path.is_dir() else path.parent
    try:
        if not path.exists():
            raise InputError(f"{path}: there is no such file. Check the path.")
        files = sorted(file.name for file in folder.iterdir() if file.suffix.lower() in _TEXT_SUFFIXES)
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed: {str(error.strerror).lower()}.") from None
    if path != folder and key_of(path.stem) not in _TABLES:
        raise InputError(
            f"{path}: a feeder's tables are named {', '.join(f'{kind}.csv' for kind in _TABLES)}. "
            f"Rename the file.{did_you_mean(path.stem, _TABLES)}"
        )
    names = [(file, Path(file).stem) for file in files]
    tables = _tables(folder, names, "file '{}.csv'", lambda file, keys: read_csv(folder / file, keys))
    return _feeder(folder, folder.resolve().name, tables)


def read_sheets(workbook: "Workbook") -> Feeder:
    """The feeder, not yet validated."""
    path = workbook.path
    tables = _tables(path, [(sheet, sheet) for sheet in workbook.sheets], "sheet '{}'", workbook.table)
    return _feeder(path, path.stem, tables)


def _tables(
    path: Path, names: list[tuple[str, str]], what: str, read: Callable[[str, tuple[str, ...]], CellTable]
) -> dict[str, CellTable]:
    """`names` are the files or sheets, each with its name less any suffix."""
    tables, problems = {}, []
    others = [(name, key_of(stem)) for name, stem in names if key_of(stem) not in _TABLES]
    for kind, keys in _TABLES.items():
        found = [name for name, stem in names if key_of(stem) == kind]
        # Passing over a misspelt table would give a feeder without its rows.
        near = [name for name, key in others if key[:1] == kind[0] and _resembles(key, kind)]
        if len(found) > 1:
            problems.append(f"{path}: {' and '.join(map(repr, found))} both hold the {kind}. Keep one.")
        elif found:
            try:
                tables[kind] = read(found[0], keys)
            except InputError as error:
                problems += error.problems
        elif near:
            problems.append(f"{path}: there is no {what.format(kind)}, but there is {near[0]!r}. Rename it.")
        elif kind in ("buses", "lines"):
            problems.append(f"{path}: there is no {what.format(kind)}. Add it, with the columns {', '.join(keys)}.")
    if problems:
        raise InputError(*problems)
    if others:  # such as loads.csv, whose rows a user may expect to count
        skipped = ", ".join(repr(name) for name, _ in others[:8])
        warn(f"{path}: {skipped} not read; a feeder's tables are {', '.join(_TABLES)}.")
    return tables


def _resembles(key: str, kind: str) -> bool:
    return key.startswith(kind[:3]) and bool(len(key) <= 4 or did_you_mean(key, [kind]))


def _feeder(path: Path, name: str, tables: dict[str, CellTable]) -> Feeder:
    # The tables stand in for a YAML document: the settings for its top, and the others for its lists.
    document = Document(f"format: {FORMAT}", path, "feeder")  # sections need one; the sheets keep the problems
    settings = tables.pop("settings", CellTable(str(path), 0, {}, {}, [], []))
    whole_ids = not _has_dotted_ids(tables.values())
    sheets = {kind: Sheet(document, table, whole_ids) for kind, table in tables.items()}
    head = Sheet(document, settings, whole_ids)
    for extra in head.filled[1:]:
        place = settings.place(extra.number)
        settings.problems.append(f"{place}: the settings take one row, under their header. Remove this one.")
    root = SettingsSection(document, head, head.filled[0] if head.filled else CellRow(0, {}))
    head.sections, root.sheets = [root], sheets
    if (stated := root.number("format", FORMAT)) != FORMAT:
        raise InputError(
            f"{root.place('format')}: this version reads feeder tables of format {FORMAT}, not {stated:g}. "
            "Correct the number or upgrade edge-opf."
        )

    if "generators" in sheets:
        sheets["generators"].known |= {"source", "vm_min", "vm_max", "position"}  # a source's, even if no row is one

    feeder = read_feeder(root, path, name)

    # A slip in a header comes first, since it may be the cause of a problem in every row.
    problems = [problem for sheet in (head, *sheets.values()) for problem in sheet.header_problems()]
    problems += [problem for sheet in (head, *sheets.values()) for problem in sheet.row_problems()]
    if not problems and not root.sections("sources"):
        problems.append(f"{path}: there is no source. Add a table 'sources', or mark a generator under 'source'.")
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return feeder


def _has_dotted_ids(tables: Iterable[CellTable]) -> bool:
    """Beside `1.1`, the id `1.0` is a name and not the number 1."""
    columns = ((table.rows, key) for table in tables for key in ID_KEYS if key in table.columns)
    return any(_DOTTED.fullmatch(row.cells[key].text) for rows, key in columns for row in rows if key in row.cells)
