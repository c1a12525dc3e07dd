"""A net's tables as plain rows, from a live object or from its JSON.

The JSON names a module and a class for each value, which `pandapower.from_json` imports. Here they are only data.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isfinite
from numbers import Real
from pathlib import Path
from typing import Any

from agent.errors import InputError
from agent.formats.files import read_text

Node = int | str  # a bus's index, or the id of a bus inside an element
Voltages = Mapping[Node, float]  # every bus's nominal kV

_SAVE = "Save the net with pandapower.to_json."


@dataclass(frozen=True)
class NetRow:
    """One element or, with no `table`, the net's options. An empty cell is None."""

    origin: str
    table: str
    index: int
    cells: Mapping[str, Any]

    @property
    def id(self) -> str:
        return f"{self.table}.{self.index}"

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    @property
    def inner_bus(self) -> str:
        """The star point of a three-winding transformer, or the bus behind an extended ward's impedance."""
        return f"{self.id}.{'star' if self.table == 'trafo3w' else 'inner'}"

    def changed(self, **cells: Any) -> "NetRow":
        return replace(self, cells={**self.cells, **cells})

    def say(self, problem: str) -> str:
        return f"{self.origin}: {self.table} {self.index}: {problem}" if self.table else f"{self.origin}: {problem}"

    def error(self, problem: str) -> InputError:
        return InputError(self.say(problem))

    def number(self, column: str, default: float | None = None) -> float:
        """Only a limit, whose default is infinite, may be infinite."""
        value = self.cells.get(column)
        if value is None:
            if default is None:
                raise self.error(f"{column} is {'empty' if column in self.cells else 'missing'}. Give it a value.")
            return default
        if not isinstance(value, Real) or not (abs(float(value)) < 1e30 or default in (inf, -inf)):
            raise self.error(f"{column} is {value!r:.40}, which is not a usable number. Correct it.")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-30:
            raise self.error(f"{column} is {value:g}, but must be above 0. Correct it.")
        return value

    def whole(self, column: str) -> int:
        if not (value := self.number(column)).is_integer():
            raise self.error(f"{column} is {value:g}, which is not an index. Correct it.")
        return value if isinstance(value := self.cells[column], int) else int(value)

    def bus(self, column: str, kv: Voltages) -> int:
        if (bus := self.whole(column)) not in kv:
            raise self.error(f"its {column}, {bus}, is not in the bus table. Correct it or drop the element.")
        return bus

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.cells.get(column)
        if value not in (None, True, False):
            raise self.error(f"{column} is {value!r:.40}. Make it True or False.")
        return default if value is None else bool(value)

    def text(self, column: str) -> str:
        return str(self.cells.get(column) or "")


class Net(ABC):
    origin: str
    entries: Mapping[str, Any]

    @abstractmethod
    def _cells(self, table: str) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Each row's index and cells."""

    @abstractmethod
    def write(self, table: str, column: str, values: Mapping[int, float]) -> None:
        """Set cells of one column, by index."""

    def rows(self, table: str) -> list[NetRow]:
        rows: dict[int, NetRow] = {}
        for index, cells in self._cells(table) if table in self.entries else ():
            if not isinstance(index, int | float) or not isfinite(index) or index != int(index):
                raise InputError(f"{self.origin}: {table} has the index {index!r:.40}. Use whole numbers.")
            if index in rows:
                raise InputError(f"{self.origin}: {table} {index} is given twice. Give each row its own index.")
            rows[int(index)] = NetRow(self.origin, table, int(index), cells)
        return list(rows.values())

    def active(self, *tables: str) -> list[NetRow]:
        return [row for table in tables for row in self.rows(table) if row.in_service]

    def options(self) -> NetRow:
        """`f_hz`, `sn_mva` and what `set_user_pf_options` stored."""
        chosen = self.entries.get("user_pf_options")
        cells = dict(chosen if isinstance(chosen, Mapping) else {}) | {
            key: self.entries.get(key) for key in ("f_hz", "sn_mva")
        }
        return NetRow(self.origin, "", 0, {key: _unwrapped(value) for key, value in cells.items()})


class LiveNet(Net):
    def __init__(self, net: Any, origin: str = "the pandapower net") -> None:
        if not isinstance(net, Mapping) or not hasattr(net.get("bus"), "columns"):
            raise InputError(f"a {type(net).__name__} is not a pandapower net. Pass the net itself.")
        self.origin, self.entries = origin, net

    def _cells(self, table: str) -> Iterator[tuple[Any, dict[str, Any]]]:
        frame = self.entries[table]
        if not hasattr(frame, "columns"):
            raise InputError(f"{self.origin}: net.{table} is not a table. Make it a DataFrame again.")
        columns = list(frame.columns)
        data = frame.astype(object).to_numpy(copy=True)
        data[frame.isna().to_numpy(dtype=bool)] = None
        for index, values in zip(frame.index.tolist(), data.tolist(), strict=True):
            yield index, dict(zip(columns, values, strict=True))

    def write(self, table: str, column: str, values: Mapping[int, float]) -> None:
        frame = self.entries[table]
        frame[column] = frame[column].astype(float)
        frame.loc[list(values), column] = list(values.values())


class SavedNet(Net):
    def __init__(self, path: Path) -> None:
        self.origin = str(path)
        self._document = self._parse(read_text(path), "the file")
        if isinstance(self._document, str):  # a net's JSON text, saved as JSON once more
            self._document = self._parse(self._document, "the net")
        entries = top = self._document
        if isinstance(top, dict) and top.get("_class") == "pandapowerNet":  # some older files have no wrapper
            if isinstance(top.get("_object"), str):
                top["_object"] = self._parse(top["_object"], "the net")
            entries = top.get("_object")
        if not isinstance(entries, dict) or "bus" not in entries:
            raise InputError(f"{path}: this JSON is not a pandapower net, since it has no bus table. {_SAVE}")
        self.entries = entries
        if self._is_before_version_2():
            raise InputError(
                f"{path}: it was saved by a pandapower older than 2.0, which had other units and signs. "
                "Load it with pandapower.from_json, which converts it, and save it again with pandapower.to_json."
            )

    def _is_before_version_2(self) -> bool:
        """By its layout or its columns in kW, because a converted net may keep its old version number."""
        bus = self.entries["bus"]
        if isinstance(bus, dict) and "vn_kv" in bus:
            return True
        return any(
            old in (columns := self._frame(table)["columns"]) and new not in columns
            for table, old, new in (("load", "p_kw", "p_mw"), ("sgen", "p_kw", "p_mw"), ("trafo", "sn_kva", "sn_mva"))
            if table in self.entries
        )

    def to_json(self) -> str:
        return json.dumps(self._document, indent=2) + "\n"

    def _cells(self, table: str) -> Iterator[tuple[Any, dict[str, Any]]]:
        frame = self._frame(table)
        for index, values in zip(frame["index"], frame["data"], strict=True):
            yield index, dict(zip(frame["columns"], values, strict=True))

    def write(self, table: str, column: str, values: Mapping[int, float]) -> None:
        frame, entry = self._frame(table), self.entries[table]
        place = frame["columns"].index(column)
        for index, cells in zip(frame["index"], frame["data"], strict=True):
            cells[place] = values.get(index, cells[place])
        entry["_object"] = json.dumps(frame, separators=(",", ":"))
        entry["orient"] = "split"
        if isinstance(entry.get("dtype"), dict):
            entry["dtype"][column] = "float64"

    def _frame(self, table: str) -> dict[str, Any]:
        entry = self.entries[table]
        frame: Any = entry.get("_object") if isinstance(entry, dict) else None
        if isinstance(frame, str):
            frame = self._parse(frame, f"the {table} table")
        if isinstance(frame, dict) and entry.get("orient") == "columns":
            frame = _by_rows(frame)
        match frame:
            case {"columns": list(columns), "index": list(index), "data": list(data)} if (
                len(index) == len(data)
                and all(isinstance(column, str | int) for column in columns)
                and all(isinstance(cells, list) and len(cells) == len(columns) for cells in data)
            ):
                return dict(frame)
        raise InputError(f"{self.origin}: the {table} table is not laid out as pandapower writes it. {_SAVE}")

    def _parse(self, text: str, what: str) -> Any:
        try:
            return json.loads(text, parse_constant=lambda name: None if name == "NaN" else float(name), parse_int=_int)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.origin}: {what} is not valid JSON ({error}). {_SAVE}") from None


class StepTable:
    """A table that gives a transformer's or a shunt's values at each of its steps."""

    def __init__(self, net: Net, table: str, flag: str, position: str) -> None:
        self._net, self._table, self._flag, self._position = net, table, flag, position

    @cached_property
    def _steps(self) -> dict[tuple[float, float], NetRow]:
        return {(row.number("id_characteristic"), row.number("step")): row for row in self._net.rows(self._table)}

    def present(self, row: NetRow) -> NetRow | None:
        """The row of the element's present step, if it uses the table."""
        if not row.flag(self._flag):
            return None
        curve, step = row.number("id_characteristic_table"), row.number(self._position)
        if (curve, step) not in self._steps:
            raise row.error(
                f"{self._table} has no step {step:g} for id_characteristic {curve:g}. "
                f"Add that row, or set {self._flag} to False."
            )
        return self._steps[curve, step]


def _by_rows(columns: dict[str, Any]) -> dict[str, Any] | None:
    """A table that is saved as {column: {index: value}}, in the usual layout."""
    if not all(isinstance(cells, dict) for cells in columns.values()):
        return None
    keys = list(dict.fromkeys(key for cells in columns.values() for key in cells))
    return {
        "columns": list(columns),
        "index": [_int(key) if key.removeprefix("-").isdecimal() else key for key in keys],
        "data": [[cells.get(key) for cells in columns.values()] for key in keys],
    }


def _int(digits: str) -> float:
    return int(digits) if len(digits) < 30 else float(digits)


def _unwrapped(value: Any) -> Any:
    """A file holds a NumPy scalar as an object around its value, or around the text of it."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        try:
            return json.loads(str(value.get("_object")).lower())
        except ValueError:
            return value
    return value
