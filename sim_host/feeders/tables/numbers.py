"""Numbers in a table, with a decimal point or comma. One that could be read in two ways is refused."""

import re
from collections.abc import Collection
from functools import cached_property
from math import isinf

from sim_host.feeders.tables.table import Cell, CellTable

_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_ONE_WAY = re.compile(r"-?(?:[0-9]{1,30}(?:\.(?:[0-9]{1,2}|[0-9]{4,30}))?|0\.[0-9]{3})")  # as most cells are
_INFINITY = re.compile(r"[-+]?\.?inf(inity)?", re.IGNORECASE)
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}.*|[0-9]{1,2}[-. ]+[A-Z][a-z]{2}|[A-Z][a-z]{2}[- ][0-9]+")
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | {
    code + 0xFEE0: code
    for code in b"0123456789+-.,"  # full-width
}


class Numbers:
    """Reads a table's numbers. Those in the columns `keys` show which decimal mark it uses."""

    def __init__(self, table: CellTable, keys: Collection[str]) -> None:
        self._table, self._keys = table, keys

    @cached_property
    def _marks(self) -> set[str]:
        rows, keys = self._table.rows, self._keys
        texts = {cell.text for row in rows for key, cell in row.cells.items() if key in keys and cell.number is None}
        usual = set(filter(_ONE_WAY.fullmatch, texts))
        readings = (_readings(_plain(text)) for text in texts - usual)
        marks = {mark for reading in readings if len(reading) == 1 for mark in reading}
        marks |= {"."} if any("." in text for text in usual) else set()
        return marks or (set() if self._table.separator == ";" else {"."})  # semicolons come with decimal commas

    def read(self, cell: Cell) -> float:
        """The value, infinite for `inf`. A ValueError holds the rest of a sentence about the cell."""
        if cell.problem:
            raise ValueError(cell.problem)
        if cell.number is not None:
            return cell.number
        if _ONE_WAY.fullmatch(cell.text):
            return float(cell.text)
        text, shown = _plain(cell.text), repr(cell.text[:60])
        if _INFINITY.fullmatch(text):
            return float(text.replace(".", ""))
        if (match := _TWO_WAYS.fullmatch(text)) and self._marks != {mark := match[1]}:
            raise ValueError(
                f"is {shown}, where {mark!r} could mark decimals or thousands. "
                f"Write {text}0 or {text.replace(mark, '')}."
            )
        readings = _readings(text)
        if not readings and (cell.date or _DATE.fullmatch(text)):
            raise ValueError(f"is the date or time {shown}. Format the cell as a number and type the value again.")
        if not readings:
            raise ValueError(f"must be a number with no unit, not {shown}. Write it like 12.5, or leave it empty.")
        value = readings[match[1]] if match else next(iter(readings.values()))
        if isinf(value):
            raise ValueError(f"is too large: {shown}. Check the exponent.")
        return value


def _plain(text: str) -> str:
    return text.translate(_PLAIN).removeprefix("'")


def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark with which the text is a number."""
    return {
        mark: float((text.replace(match[1], "") if match[1] else text).replace(mark, "."))
        for mark, spelling in _SPELLINGS.items()
        if (match := spelling.fullmatch(text))
    }
