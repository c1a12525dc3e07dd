"""The checks that every feeder passes, whichever format it came from. Meshes are allowed here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, filterfalse
from numbers import Real
from typing import Any
from unicodedata import category

from agent.errors import InputError, capped
from agent.formats.document import some
from agent.grid.elements import Battery, Bus, Curve, Generator, Line, segments
from agent.grid.fields import RowField, fields_of
from agent.grid.rules import row_problems
from agent.grid.topology import find_loop, islands
from sim_host.model.feeder import Feeder

MAX_BUSES = 500_000
MAX_LINES = 1_000_000
MAX_GENERATORS = 1_000_000
COST_ROUNDING = 1e-4  # of the span of a piecewise-linear cost: how far a point may lie below another segment's line


def validate(feeder: Feeder) -> Feeder:
    """Return the feeder, with `cost_problem` filled in if a cost is concave, or raise all its problems at once."""
    if feeder.validated:
        return feeder
    problems = list(_size_problems(feeder)) or capped(chain(_row_problems(feeder), _supply_problems(feeder)))
    if problems:
        raise InputError(*(f"{feeder.origin or feeder.name}: {problem}" for problem in problems))
    return amended(feeder, cost_problem=feeder.cost_problem or concave_cost(feeder))


def validate_built(feeder: Feeder) -> Feeder:
    """As `validate`, for a feeder that a program has put together, whose fields may hold anything."""
    if feeder.validated:
        return feeder
    if not all(isinstance(rows, tuple | list) for rows in (feeder.buses, feeder.lines, feeder.generators)):
        raise InputError(f"{feeder.name}: a Feeder's buses, lines and generators must be tuples of rows.")
    problems = [
        *_type_problems(feeder.buses, Bus),
        *_type_problems(feeder.lines, Line),
        *_type_problems(feeder.generators, Generator),
    ]
    if problems:
        raise InputError(*(f"{feeder.name}: {problem}" for problem in problems))
    rows: dict[str, Any] = {key: tuple(getattr(feeder, key)) for key in ("buses", "lines", "generators")}
    return validate(replace(feeder, name=str(feeder.name), **rows))


def amended(feeder: Feeder, **changes: Any) -> Feeder:
    """A valid feeder with changes that keep it valid, marked so that it is not checked again."""
    feeder = replace(feeder, **changes)
    object.__setattr__(feeder, "validated", True)
    return feeder


def concave_cost(feeder: Feeder) -> str:
    """Why the costs cannot be minimised, or an empty string."""
    for unit in feeder.generators:
        for square, power in ((unit.cost_per_mw2h, "MW"), (unit.cost_per_mvar2h, "Mvar")):
            if square < 0:
                return (
                    f"generator {unit.id!r} has a negative quadratic cost ({square:g} per {power}^2 h), "
                    "which is not convex"
                )
        if not all(map(_is_convex, filter(None, (unit.p_cost_points, unit.q_cost_points)))):
            return f"generator {unit.id!r} has a piecewise-linear cost whose slope falls, which is not convex"
    return ""


def _is_convex(points: Curve) -> bool:
    costs = [cost for _, cost in points]
    rounding = COST_ROUNDING * (max(costs, default=0.0) - min(costs, default=0.0))
    return all(slope * x + at_zero <= cost + rounding for slope, at_zero in segments(points) for x, cost in points)


def _type_problems(rows: Sequence[Any], kind: Any, owner: str = "") -> Iterator[str]:
    """`owner` names the generator, if the row is its battery."""
    fields = fields_of(kind)
    for row in rows:
        if not isinstance(row, kind):
            yield f"{row!r:.60} is not an agent.{kind.__name__}. Make each row one."
            continue
        for field, value in zip(fields, row, strict=True):
            if type(value) is field.type or (value is None and field.may_be_none):
                continue
            if problem := _type_problem(field, value):
                yield f"{kind.__name__.lower()} {owner or row.id!r}: {problem}"
        if isinstance(row, Generator) and isinstance(row.battery, Battery):
            yield from _type_problems([row.battery], Battery, row.id)


def _type_problem(field: RowField, value: object) -> str:
    if field.type is float and not isinstance(value, Real):
        return f"{field.name} is {value!r:.40}. Give it as a number."
    if field.type is str and not isinstance(value, str):
        return f"{field.name} is {value!r:.40}. Give it as text."
    if field.type == Curve and not _are_pairs(value):
        name = "cost points" if "cost" in field.name else field.name
        return f"its {name} must be a tuple of pairs, such as ((0, 0), (500, 20))."
    return ""


def _are_pairs(points: object) -> bool:
    return isinstance(points, tuple) and all(
        isinstance(point, tuple) and len(point) == 2 and all(isinstance(n, Real) for n in point) for point in points
    )


def _size_problems(feeder: Feeder) -> Iterator[str]:
    if not feeder.buses:
        yield "the feeder has no bus in service. List at least one."
    for kind, count, most in (
        ("buses", len(feeder.buses), MAX_BUSES),
        ("lines", len(feeder.lines), MAX_LINES),
        ("generators", len(feeder.generators), MAX_GENERATORS),
    ):
        if count > most:
            yield f"{count:,} {kind} are more than the limit of {most:,}. Split the feeder."


def _row_problems(feeder: Feeder) -> Iterator[str]:
    if any(category(character) in ("Cc", "Cs") for character in feeder.name):
        yield f"the name {feeder.name[:80]!r} holds a control character. Rename the feeder."
    yield from row_problems(feeder.buses, feeder.lines, feeder.generators)
    buses = {bus.id for bus in feeder.buses}
    for line in feeder.lines:
        if line.from_bus not in buses or line.to_bus not in buses:
            for end in filterfalse(buses.__contains__, dict.fromkeys((line.from_bus, line.to_bus))):
                yield f"line {line.id!r}: there is no bus {end!r}. Correct the name or list the bus."
    # Reduced models of meshed grids do hold negative resistances; in a radial feeder one is a slip.
    negative = [line for line in feeder.lines if line.r_ohm < 0]
    if negative and find_loop(feeder) is None:
        yield from (f"line {line.id!r}: r_ohm is negative ({line.r_ohm:g}). Correct its sign." for line in negative)


def _supply_problems(feeder: Feeder) -> Iterator[str]:
    sources = [unit for unit in feeder.generators if unit.source]
    if not sources:
        yield "the feeder has no source in service, so no bus has a supply. Add a source."
        return
    fed = {unit.bus for unit in sources}
    for island in islands(feeder):
        if fed.isdisjoint(island):
            names = some(list(map(repr, island)), 8)
            subject = f"bus {names} has" if len(island) == 1 else f"buses {names} have"
            yield f"{subject} no supply: no line in service leads to a source. Add a line or a source."
    if len(sources) > 1:
        solid = tuple(line for line in feeder.lines if not (line.r_ohm or line.x_ohm or line.phases))
        node = {bus: piece[0] for piece in islands(replace(feeder, lines=solid)) for bus in piece}
        first: dict[str, Generator] = {}
        for unit in sources:
            if (other := first.setdefault(node.get(unit.bus, unit.bus), unit)) is not unit:
                yield (
                    f"the sources {other.id!r} at bus {other.bus!r} and {unit.id!r} at bus {unit.bus!r} have no "
                    "impedance between them. Make one of them an ordinary generator."
                )
