"""Reads and writes the keys of a config's row, as the fields of a dataclass declare them.

A field is a bool, int, float or str, one of those or None, a `Literal`, or a tuple of strings or of further
dataclasses. One with no default is required. `Annotated[float, 0, 10]` gives a range, `Annotated[str, names]` a
choice, and `Annotated[T, read]` a function of the row and the key that does the reading.
"""

from collections.abc import Iterable
from dataclasses import MISSING, Field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from agent.formats.document import REQUIRED, Section

Row = TypeVar("Row")
Problems = Iterable[tuple[str, str]]  # each key at fault, which may be empty, and a sentence with the mend


def read_keys(row: Section, declared: type[Row], *context: object) -> Row:
    """Also records the problems that the class's own `check(*context)` finds, if it has one."""
    hints = get_type_hints(declared, include_extras=True)
    defaults = {key.name: _default(key) for key in fields(declared)}  # type: ignore[arg-type]
    values = declared(**{key: _read(row, key, hints[key], default) for key, default in defaults.items()})
    for key, problem in values.check(*context) if hasattr(values, "check") else ():
        if key in row.keys() or defaults.get(key) is not REQUIRED:  # noqa: SIM118 (a missing key has its message)
            row.problem(problem, key or None)
    return values


def stated_keys(values: Any) -> dict[str, Any]:
    """Those that differ from their defaults, as a file holds them."""
    stated = {}
    for key in fields(values):
        value = getattr(values, key.name)
        if value == _default(key):
            continue
        if isinstance(value, tuple):
            value = [stated_keys(item) if is_dataclass(item) else item for item in value]
        stated[key.name] = value
    return stated


def _default(key: Field[Any]) -> Any:
    return REQUIRED if key.default is MISSING else key.default


def _read(row: Section, key: str, hint: Any, default: Any) -> Any:
    kind, *limits = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    if limits and callable(limits[0]):
        return limits[0](row, key)
    if get_origin(kind) in (Union, UnionType) and get_args(kind)[1:] == (NoneType,):
        kind = get_args(kind)[0]

    if kind is bool:
        return row.flag(key, default)
    if kind is int:
        return row.integer(key, default, *limits)
    if kind is float:
        return row.number(key, default, *limits)
    if kind is str:
        return row.choice(key, limits[0], default) if limits else row.text(key, default)
    if get_origin(kind) is Literal:
        return _read_option(row, key, get_args(kind), default)
    if kind == tuple[str, ...]:
        return tuple(row.texts(key)) if _is_stated(row, key, default) else default
    if get_origin(kind) is tuple and isinstance(item := get_args(kind)[0], type) and is_dataclass(item):
        return tuple(read_keys(each, item) for each in row.sections(key)) if _is_stated(row, key, default) else default
    raise TypeError(f"a config cannot hold the type of {key!r}")


def _read_option(row: Section, key: str, options: tuple[Any, ...], default: Any) -> Any:
    if isinstance(options[0], str):
        return row.choice(key, options, default)
    number = row.integer(key, default)
    if number in options or key not in row:
        return number
    row.problem(f"'{key}' must be {' or '.join(map(str, options))}, not {number}.", key)
    return options[0]


def _is_stated(row: Section, key: str, default: Any) -> bool:
    """Whether there is a list to read. A required one that is missing counts as empty, and is a problem."""
    if key not in row and default is REQUIRED:
        row.problem(f"'{key}' is missing. Add it.")
    return key in row or default is REQUIRED
