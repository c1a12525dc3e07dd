"""A table as people save it: its header and numbered rows, whatever stands above and between them."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from agent.errors import InputError
from agent.formats.files import MAX_FILE_BYTES, read_text

HEADER_WITHIN = 50  # rows that are not empty


class TableLimits(NamedTuple):
    bytes: int = MAX_FILE_BYTES
    cells: int = 10_000_000
    columns: int = 10_000_000
    rows: int = 10_000_000  # that are not empty, below the header
    why: str = ""  # what sets the limit on rows, if not the file's size

    def check(self, origin: str, cells: int, columns: int, rows: int = 0) -> None:
        """Of what has been read so far. The rows may include the header and what stands above it."""
        if cells > self.cells or columns > self.columns:
            what = f"{self.cells:,} cells" if cells > self.cells else f"{self.columns:,} columns"
            raise InputError(f"{origin}: there are more than {what}. Delete unused rows and columns.")
        if rows > self.rows + HEADER_WITHIN:
            raise InputError(f"{origin}: there are more than {self.rows:,} rows{self.why}. Use fewer.")


USUAL_LIMITS = TableLimits()


class Cell(NamedTuple):
    text: str
    number: float | None = None  # if a workbook stores it as one
    problem: str = ""  # why it has no usable value: the rest of a sentence about the cell
    date: bool = False  # a workbook's date or time, with `text` in ISO form
    merged: bool = False  # shared with the rows above or below


class CellRow(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: dict[str, Cell]  # by key, without the empty ones


RawRow = tuple[int, dict[int, Cell]]  # the row's number, and its filled cells by column from 0


@dataclass
class CellTable:
    origin: str  # the file, and the sheet if any
    header_row: int
    columns: dict[str, int]  # key -> position from 0
    headings: dict[str, str]  # key -> as written
    rows: list[CellRow]
    problems: list[str]  # of the layout, for the caller to raise along with its own
    separator: str = ""

    def place(self, row: int, key: str | None = None) -> str:
        column = f", column {column_letters(self.columns[key])}" if key in self.columns else ""
        return f"{self.origin}, row {row}{column}"


def read_csv(path: Path, expected: Collection[str], limits: TableLimits = USUAL_LIMITS) -> CellTable:
    """The header is the row, and the separator the one, that gives the most of the `expected` keys."""
    text = read_text(path, exact_names=True, most=limits.bytes)
    stated = re.match(r'"?sep=([^\n"])"?[,;\t ]*\n', text, re.IGNORECASE)
    if stated:
        separator, text = stated[1], "\n" + text[stated.end() :]
    else:
        separator = max(",;\t|", key=lambda mark: _best_score(text, mark, expected))
    rows: list[RawRow] = []
    widths: dict[int, int] = {}
    origin, cells, number = str(path), 0, 0
    if text.count(separator) > limits.cells:  # at once, and not after the rows have filled the memory
        limits.check(origin, text.count(separator), 0)
    cell_of = lru_cache(maxsize=4096)(_cell)  # equal cells are then one object
    try:
        for number, record in enumerate(_records(text, separator, strict=True), 1):
            limits.check(origin, cells := cells + len(record), len(record), len(rows))
            if filled := _filled(record, cell_of):
                rows.append((number, filled))
                widths[number] = len(record)
    except csv.Error:
        raise InputError(
            f'{path}, row {number + 1}: a quoted value is not closed, or is too long. End it with " just before the '
            'separator, and write "" for a quote inside it.'
        ) from None
    table = build_table(origin, rows, expected)
    table.separator = separator
    # A stray separator shifts values into the next columns, which shows only in the length if the last was empty.
    usual = max(widths[table.header_row], min((widths[row.number] for row in table.rows), default=0))
    table.problems += [
        f"{table.place(row.number)}: there are more cells than the header has. Remove the extra {separator!r}, "
        "or quote the value that holds it."
        for row in table.rows
        if widths[row.number] > usual
    ]
    return table


def build_table(origin: str, rows: Sequence[RawRow], expected: Collection[str]) -> CellTable:
    start = header_index(origin, rows, expected)
    header_row, header = rows[start]
    table = CellTable(origin, header_row, {}, {}, [], [])
    for column, cell in header.items():
        key = key_of(cell.text)
        if key in table.columns:
            table.problems.append(
                f"{table.place(header_row, key)}: {cell.text[:60]!r} also heads column {column_letters(column)}. "
                "Keep one."
            )
        else:
            table.columns[key], table.headings[key] = column, cell.text
    keys = {column: key for key, column in table.columns.items()}
    headless: dict[int, str] = {}
    for number, cells in rows[start + 1 :]:
        for column in () if cells.keys() <= header.keys() else cells.keys() - header.keys() - headless.keys():
            headless[column] = (
                f"{origin}, row {number}, column {column_letters(column)}: {cells[column].text[:60]!r} is in a column "
                "with no heading. Give the column one, or clear it."
            )
        if named := {keys[column]: cell for column, cell in cells.items() if column in keys}:
            table.rows.append(CellRow(number, named))
    table.problems += headless.values()
    return table


def header_index(origin: str, rows: Sequence[RawRow], expected: Collection[str]) -> int:
    scores = [_score(cells, expected) for _, cells in rows[:HEADER_WITHIN]]
    if not any(scores):
        cause = "no row names the columns" if rows else "the table is empty"
        raise InputError(f"{origin}: {cause}. Start it with a header such as: {','.join(islice(expected, 4))}")
    return scores.index(max(scores))


def key_of(heading: str) -> str:
    """`P (kW)`, ` p kw` and `P_KW` all give `p_kw`."""
    return re.sub(r"[\s_()\[\]-]+", "_", heading.lower()).strip("_") or heading


def trimmed(text: str) -> str:
    return normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "").strip()


def column_letters(index: int) -> str:
    return (column_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _records(text: str, separator: str, strict: bool) -> Iterator[list[str]]:
    mark = re.escape(separator)
    unpadded = re.sub(f'" +(?={mark}|$)', '"', text, flags=re.MULTILINE)  # strict reading allows no space there
    return csv.reader(io.StringIO(unpadded), delimiter=separator, skipinitialspace=separator != " ", strict=strict)


def _cell(text: str) -> Cell | None:
    text = text.strip() if text.isascii() else trimmed(text)
    return Cell._make((text, None, "", False, False)) if text else None


def _filled(record: list[str], cell_of: Callable[[str], Cell | None] = _cell) -> dict[int, Cell]:
    if record and record[0].startswith("# "):
        return {}
    return {column: cell for column, cell in enumerate(map(cell_of, record)) if cell}


def _score(cells: dict[int, Cell], expected: Collection[str]) -> int:
    return len({key for cell in cells.values() if (key := key_of(cell.text)) in expected})


def _best_score(text: str, separator: str, expected: Collection[str]) -> int:
    rows = filter(None, map(_filled, _records(text[:100_000], separator, strict=False)))
    return max((_score(cells, expected) for cells in islice(rows, HEADER_WITHIN)), default=0)
