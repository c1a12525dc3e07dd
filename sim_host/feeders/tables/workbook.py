"""The sheets of an .xlsx workbook as tables."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from agent.errors import InputError
from agent.formats.files import read_bytes
from sim_host.feeders.tables.table import (
    USUAL_LIMITS,
    Cell,
    CellTable,
    RawRow,
    TableLimits,
    build_table,
    header_index,
    trimmed,
)

MAX_UNZIPPED_BYTES = 256 * 2**20
OTHER_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers")

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_SAVE = "Save it as an Excel workbook (.xlsx) with no password, or each sheet as CSV."


class Workbook:
    def __init__(self, path: Path, limits: TableLimits = USUAL_LIMITS) -> None:
        self.path, self._limits = path, limits
        if path.suffix.lower() in OTHER_SUFFIXES:
            raise InputError(f"{path}: {path.suffix} files are not read. {_SAVE}")
        data = read_bytes(path, limits.bytes)
        with self._reading():
            self._archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(member.file_size for member in self._archive.infolist()) > MAX_UNZIPPED_BYTES:
                raise InputError(
                    f"{path}: unzipped, the workbook is larger than the limit of {MAX_UNZIPPED_BYTES // 2**20} MiB. "
                    "Remove the sheets that are not needed, or save the tables as CSV."
                )
            # openpyxl gives either formulas or their saved values.
            self._values, self._formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
                for only in (True, False)
            )
            self.sheets: list[str] = [sheet.title for sheet in self._values.worksheets]

    def table(self, sheet: str, expected: Collection[str]) -> CellTable:
        """The header is the row with the most of the `expected` keys."""
        origin = f"{self.path}, sheet {sheet!r}"
        with self._reading():
            rows = list(self._rows(sheet, origin))
            header_row = rows[header_index(origin, rows, expected)][0]
            filled = dict(rows)
            # A streamed sheet does not list its merged cells, and a loaded one makes an object for each of them.
            for area in _MERGE.findall(self._archive.read(self._values[sheet]._worksheet_path)):
                left, top, right, bottom = range_boundaries(area.decode())
                if top > header_row:
                    _spread(filled, left - 1, top, min(bottom, rows[-1][0]), area.decode() if right > left else "")
        return build_table(origin, rows, expected)

    def values(self, sheet: str) -> Iterator[tuple[Any, ...]]:
        """Of each row that is not empty, as they are stored: for a sheet that a program wrote."""
        count, view = 0, self._values[sheet]
        with self._reading():
            view.reset_dimensions()
            for values in view.iter_rows(values_only=True):
                self._limits.check(f"{self.path}, sheet {sheet!r}", count := count + max(len(values), 1), len(values))
                if any(value is not None for value in values):
                    yield values

    def _rows(self, sheet: str, origin: str) -> Iterator[RawRow]:
        views = self._values[sheet], self._formulas[sheet]
        for view in views:
            view.reset_dimensions()  # some writers state a wrong size
        count = rows = 0
        for number, (values, formulas) in enumerate(zip(*(view.iter_rows() for view in views), strict=True), 1):
            self._limits.check(origin, count := count + max(len(values), 1), len(values), rows)
            cells = enumerate(map(_cell, values, formulas))
            if filled := {column: cell for column, cell in cells if cell.text}:
                rows += 1
                yield number, filled

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not used
                yield
        except InputError:
            raise
        except Exception:  # openpyxl lets through whatever a damaged file causes
            raise InputError(f"{self.path}: this is damaged, encrypted or not an .xlsx workbook. {_SAVE}") from None


def _cell(saved: Any, formula: Any) -> Cell:
    value = saved.value
    if value is None:
        if formula.data_type == "f" and saved.data_type != "str":  # "str" is a formula that gave empty text
            return Cell("=", problem="is a formula with no saved value. Open the file in a spreadsheet and save it.")
        return Cell("")
    if saved.data_type == "e":
        return Cell(str(value), problem=f"holds the error {value}. Mend the formula, or type the value.")
    if isinstance(value, date | time | timedelta):
        return Cell(str(value), date=True)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Cell(str(value).removesuffix(".0"), float(value))
    return Cell(trimmed(str(value)))


def _spread(rows: dict[int, dict[int, Cell]], column: int, top: int, bottom: int, across: str) -> None:
    """Give a merged cell to each of its rows that holds anything else. `across` names one that spans columns."""
    cell = rows.get(top, {}).get(column)
    if cell is None:
        return
    if across:
        rows[top][column] = cell._replace(problem=f"is merged across columns ({across}). Unmerge it.")
    elif below := [rows[number] for number in range(top + 1, bottom + 1) if number in rows]:
        for cells in (rows[top], *below):
            cells[column] = cell._replace(merged=True)
