"""Table rows that answer as sections of a YAML document do, so that `read_grid` serves both."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any

from agent.formats.document import Document, Section, Taker, did_you_mean, flag_of
from agent.formats.yaml_text import Node
from agent.grid.elements import Battery, Bus, Curve, Generator, Line
from agent.grid.fields import fields_of
from sim_host.feeders.tables.numbers import Numbers
from sim_host.feeders.tables.table import Cell, CellRow, CellTable

# The columns by what they hold. All others hold numbers.
_FIELDS = {field.key or field.name: field for kind in (Bus, Line, Generator, Battery) for field in fields_of(kind)}
ID_KEYS = {key for key, field in _FIELDS.items() if field.type is str and not field.options}
_TEXT_KEYS = {key for key, field in _FIELDS.items() if field.type is str} | {"name", "credit", "cost_problem"}
_FLAG_KEYS = {key for key, field in _FIELDS.items() if field.type is bool} | {"in_service"}
_CURVE_KEYS = {key for key, field in _FIELDS.items() if field.type == Curve}

_SHAREABLE = (*_TEXT_KEYS, *_FLAG_KEYS, "kv", "vm_min", "vm_max")  # a merged power or impedance might be a total
_NOTES = re.compile(r"(note|comment|remark|description)s?(_.*|[0-9]*)")
_WHOLE = re.compile(r"([0-9]+)[.,]0+")
_FLAGS = {
    **dict.fromkeys(("1", "y", "t", "x", "wahr", "vrai", "verdadero"), "true"),
    **dict.fromkeys(("0", "n", "f", "falsch", "faux", "falso"), "false"),
}


class Sheet:
    """One table's rows and their problems. With `whole_ids`, the id `14.0` is `14`."""

    def __init__(self, document: Document, table: CellTable, whole_ids: bool) -> None:
        self.table = table
        self.known: set[str] = set()
        self.problems: list[tuple[int, str]] = []
        self._whole_ids = whole_ids
        self._keys = [key for key in table.columns if not _NOTES.fullmatch(key)]
        self._numbers = Numbers(table, set(self._keys) - _TEXT_KEYS - _FLAG_KEYS - _CURVE_KEYS)
        self._document, self._read = document, frozenset(self._keys)
        self._text = lru_cache(maxsize=4096)(partial(self.value, row=0))
        self.filled = [row for row in table.rows if not self._read.isdisjoint(row.cells)]
        self.sections: list[RowSection] = []  # those that have been made
        self._taken: set[str] = set()  # the keys of the rows that needed none

    def rows(self, rows: Iterable[CellRow], take: Taker) -> Iterator["RowSection"]:
        """As `Section.rows`."""
        for row in rows:
            try:
                texts: Any = {key: self._text(key, cell) for key, cell in row.cells.items() if key in self._read}
            except ValueError:
                texts = None
            if texts and take(texts, row.number):
                self._taken.update(texts)
            else:
                self.sections.append(RowSection(self._document, self, row))
                yield self.sections[-1]

    def is_source(self, row: CellRow) -> bool:
        cell = row.cells.get("source")
        try:
            return cell is not None and flag_of(str(self._text("source", cell)))
        except (KeyError, ValueError):  # it is reported with the row
            return False

    def value(self, key: str, cell: Cell, row: int) -> str | list[Node]:
        """The cell as YAML would spell it. A ValueError holds the rest of a sentence about it."""
        if cell.problem:
            raise ValueError(cell.problem)
        if cell.merged and key not in _SHAREABLE:
            raise ValueError("is merged over rows, so it could be for each or for all. Unmerge it and fill each row.")
        if key in _CURVE_KEYS:  # such as `0 0; 500 20`
            texts = re.findall(r"[^\s;]+", re.sub(r"[][]|,\s", " ", cell.text))
            return [(repr(self._numbers.read(Cell(text))), row) for text in texts]
        if key not in _TEXT_KEYS and key not in _FLAG_KEYS:
            return repr(self._numbers.read(cell))
        if cell.date and key in ID_KEYS:
            raise ValueError(f"is the date or time {cell.text!r}. Format the cell as text and type the name again.")
        whole = _WHOLE.fullmatch(cell.text)
        if key in _FLAG_KEYS:
            return _FLAGS.get(whole[1] if whole else cell.text.lower(), cell.text)
        return whole[1] if whole and self._whole_ids and key in ID_KEYS else cell.text

    def header_problems(self) -> Iterator[str]:
        """Call it once the rows have been read: the known columns are those that were asked for."""
        table = self.table
        for key in self._keys if self.filled else ():
            if key not in self.known and key not in self._taken:
                advice = did_you_mean(key, self.known) or f" The columns here are: {', '.join(sorted(self.known))}."
                yield (
                    f"{table.place(table.header_row, key)}: unknown column {table.headings[key][:60]!r}.{advice} "
                    "Free text goes under 'notes'."
                )
        yield from table.problems

    def row_problems(self) -> list[str]:
        for row in self.sections:
            row.finish()
        return [message for _, message in sorted(self.problems, key=lambda problem: problem[0])]


class RowSection(Section):
    __slots__ = ("_faults", "_sheet")
    AT, FOR_ALL = "in row", "in 'settings'"

    def __init__(self, document: Document, sheet: Sheet, row: CellRow) -> None:
        self._sheet = sheet
        self._faults: dict[str, str] = {}
        entries: dict[str, Node] = {}
        for key, cell in row.cells.items():
            if not _NOTES.fullmatch(key):
                try:
                    entries[key] = sheet.value(key, cell, row.number), row.number
                except ValueError as error:
                    entries[key] = None, row.number
                    self._faults[key] = f"'{key}' {error}"
        super().__init__(document, entries, row.number, "", sheet.known)

    def place(self, key: str | None = None) -> str:
        return self._sheet.table.place(self.line, key)

    def problem(self, message: str, key: str | None = None) -> None:
        if key is not None:
            self._unread.pop(key, None)
            message = self._faults.get(key, message)  # why the key has no value
        self._sheet.problems.append((self.line, f"{self.place(key)}: {message}"))

    def finish(self) -> None:
        for key in [key for key in self._unread if key in self._known]:
            self.problem(f"'{key}' is for sources only. Clear the cell, or mark the row under 'source'.", key)


class SettingsSection(RowSection):
    """The row of settings, with the other tables as its lists."""

    __slots__ = ("sheets",)
    sheets: dict[str, Sheet]

    def rows(self, key: str, take: Taker) -> Iterator[Section]:
        """A generator that is marked under `source` counts as a row of the sources."""
        if key != "generators" and key in self.sheets:
            yield from self.sheets[key].rows(self.sheets[key].filled, take)
        if key in ("sources", "generators") and (sheet := self.sheets.get("generators")):
            for row in sheet.rows((row for row in sheet.filled if sheet.is_source(row) == (key == "sources")), take):
                row.flag("source", False)
                yield row
