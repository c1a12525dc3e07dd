"""A net in a workbook that `pandapower.to_excel` wrote. Its cells are only data here, as those of the JSON are."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from math import inf
from typing import TYPE_CHECKING, Any

from agent.errors import InputError
from sim_host.feeders.pandapower.tables import Net

if TYPE_CHECKING:  # openpyxl is slow to import
    from sim_host.feeders.tables.workbook import Workbook


class SheetNet(Net):
    def __init__(self, workbook: "Workbook") -> None:
        self.origin, self._values = str(workbook.path), cache(lambda sheet: list(workbook.values(sheet)))
        self.entries = dict.fromkeys(workbook.sheets)
        self.entries |= self._settings("parameters") | {"user_pf_options": self._settings("user_pf_options")}
        if any("p_kw" in cells and "p_mw" not in cells for _, cells in self._cells("load")):
            raise InputError(
                f"{self.origin}: it was saved by a pandapower older than 2.0, which had other units and signs. "
                "Load it with pandapower.from_excel, which converts it, and save it again."
            )

    def _settings(self, sheet: str) -> dict[str, Any]:
        """They stand in one row or, in older files, in one column."""
        rows = list(self._cells(sheet))
        if rows and list(rows[0][1]) == ["parameter"]:
            return {str(key): cells["parameter"] for key, cells in rows}
        return rows[0][1] if rows else {}

    def _cells(self, table: str) -> Iterator[tuple[Any, dict[str, Any]]]:
        header, *rows = (table in self.entries and self._values(table)) or [()]
        for index, *values in rows:
            cells = dict(zip(header[1:], map(_value, values), strict=False))
            yield index, {str(column): cells.get(column) for column in header[1:] if column is not None}

    def write(self, table: str, column: str, values: Mapping[int, float]) -> None:
        raise InputError(f"{self.origin}: set-points cannot be written into a workbook. Apply them to the net.")


def _value(cell: Any) -> Any:
    """pandas writes infinities and lists as text."""
    if isinstance(cell, str):
        with suppress(ValueError, RecursionError):
            return (
                json.loads(cell.replace("(", "[").replace(")", "]"))
                if cell.startswith(("[[", "[("))
                else _WORDS.get(cell, cell)
            )
    return cell


_WORDS = {"inf": inf, "-inf": -inf, "nan": None, "<NA>": None, "True": True, "False": False}
