"""One bus, line, generator or battery in a file. Its keys, and how each is read, follow from its fields."""

from collections.abc import Callable, Collection
from functools import cache
from itertools import chain
from math import isfinite
from typing import Any

from agent.formats.document import Section, flag_of, number_of
from agent.grid.elements import Battery, Bus, Curve, Generator, Line
from agent.grid.fields import RowField, fields_of
from agent.grid.phases import CONSTANT_POWER, BusPhases, Leg, LinePhases, Term, UnitPhases

_NAMING_KEYS = ("id", "bus", "from", "to")  # they say which row is meant, so they are read first and always written


def stated_values(row: Section, kind: type, without: Collection[str] = ()) -> dict[str, Any]:
    """The fields that a row gives, by name, but for its naming keys and a battery, which is a row of its own."""
    return {
        field.name: _value(row, key, field)
        for key, field in _value_fields(kind).items()
        if key in row and key not in without
    }


def plain_values(texts: dict[str, str], blank: Bus | Line | Generator) -> list[Any] | None:
    """The values of `blank`, with those of a row that has only single values and nothing amiss. None for any other.

    It is ten times as fast as `stated_values`, which has the messages.
    """
    values, parsers = list(blank), _PARSERS[type(blank)]
    try:
        for key, text in texts.items():
            place, parse = parsers[key]
            values[place] = parse(text)
    except (KeyError, ValueError):
        return None
    return values


def row_entry(row: Bus | Line | Generator, blank: tuple[Any, ...], always: Collection[str] = ()) -> dict[str, Any]:
    """Data for `dump`: the fields in which the row differs from `blank`, and those that it must always state."""
    kind: type = type(row)
    return {
        field.key: _written(value)
        for field, value, usual in zip(fields_of(kind), row, blank, strict=True)
        if field.key and (value != usual or field.key in _NAMING_KEYS or field.key in always)
    }


@cache
def _value_fields(kind: type) -> dict[str, RowField]:
    fields = (field for field in fields_of(kind) if field.type is not Battery)
    return {field.key: field for field in fields if field.key and field.key not in _NAMING_KEYS}


def _value(row: Section, key: str, field: RowField) -> Any:
    if field.type is float:
        return row.number(key) if field.plausible.no_limit is None else row.limit(key, field.plausible.no_limit)
    if field.type is bool:
        return row.flag(key)
    if field.type is str:
        return row.choice(key, field.options, field.options[0]) if field.options else row.text(key, "")
    if field.type == Curve:
        return _curve(row, key)
    section = row.section(key)
    return None if section is None else _PHASE_READERS[field.type](section)


def _parsers(kind: type) -> dict[str, tuple[int, Callable[[str], Any]]]:
    """For each key that holds a single value: its place in the row, and what reads its text or raises."""
    by_type: dict[type, Callable[[str], Any]] = {float: number_of, bool: flag_of, str: str}
    parsers = {}
    for field in fields_of(kind):
        if field.key and field.type in by_type:
            choose = {option: option for option in field.options}.__getitem__
            parsers[field.key] = field.place, choose if field.options else by_type[field.type]
    return parsers


def _written(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    if isinstance(value, Battery):
        stated = {key: number for key, number in value._asdict().items() if number is not None}
        return {key: number for key, number in stated.items() if number or key != "idle_kw"}  # which 0.2 does not know
    if isinstance(value, BusPhases | LinePhases | UnitPhases):
        return _phases_entry(value)
    return list(chain(*value))  # a curve


def read_numbers(section: Section, key: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, section.texts(key) if key in section else ()))
        if all(map(isfinite, numbers)):
            return numbers
    except ValueError:
        pass
    section.problem(f"'{key}' is a list of numbers.", key)
    return ()


def _curve(row: Section, key: str) -> Curve:
    numbers = read_numbers(row, key)
    if len(numbers) % 2:
        pair = "a power and its cost per hour" if "cost" in key else "kW and kvar"
        row.problem(f"'{key}' lists {pair} by turns, such as [0, 0, 500, 20, 800, 38].", key)
    return tuple(zip(numbers[::2], numbers[1::2], strict=False))


def _bus_phases(section: Section) -> BusPhases:
    legs = tuple(map(read_leg, section.sections("legs")))
    shunt = read_numbers(section, "g_s"), read_numbers(section, "b_s")
    return BusPhases(_nodes(section, "nodes"), legs, *shunt, service_to=_nodes(section, "service_to"))


def _line_phases(section: Section) -> LinePhases:
    ends = _nodes(section, "from_nodes"), _nodes(section, "to_nodes")
    return LinePhases(*ends, section.number("from_kv"), read_numbers(section, "g_s"), read_numbers(section, "b_s"))


def _unit_phases(section: Section) -> UnitPhases:
    legs = tuple((leg.integer("a"), leg.integer("b", 0)) for leg in section.sections("legs"))
    return UnitPhases(legs, *(read_numbers(section, key) for key in UnitPhases._fields[1:]))


def _nodes(section: Section, key: str) -> tuple[int, ...]:
    numbers = read_numbers(section, key)
    if any(number % 1 for number in numbers):
        section.problem(f"'{key}' is a list of whole numbers, such as [1, 2, 3].", key)
    return tuple(map(int, numbers))


def _phases_entry(phases: BusPhases | LinePhases | UnitPhases) -> dict[str, Any]:
    entry = {key: value for key, value in phases._asdict().items() if value}
    if "legs" in entry:
        entry["legs"] = [
            leg_entry(leg) if isinstance(leg, Leg) else {"a": leg[0], "b": leg[1]} for leg in entry["legs"]
        ]
    return {key: list(value) if isinstance(value, tuple) else value for key, value in entry.items()}


def read_leg(row: Section) -> Leg:
    numbers = read_numbers(row, "law")
    if len(numbers) % 4:
        row.problem("a law is groups of four numbers: u_from, exponent, p, q.", "law")
    law = tuple(Term(*numbers[at : at + 4]) for at in range(0, len(numbers) - 3, 4)) or CONSTANT_POWER
    nodes = row.integer("a"), row.integer("b", 0)
    return Leg(*nodes, row.number("kv"), row.number("p_kw"), row.number("q_kvar", 0.0), law)


def leg_entry(leg: Leg) -> dict[str, Any]:
    law = {} if leg.law == CONSTANT_POWER else {"law": list(chain(*leg.law))}
    return {key: value for key, value in leg._asdict().items() if key != "law"} | law


_PARSERS = {kind: _parsers(kind) for kind in (Bus, Line, Generator)}
_PHASE_READERS = {BusPhases: _bus_phases, LinePhases: _line_phases, UnitPhases: _unit_phases}
