"""The checks that every feeder passes, whichever format it came from. Meshes are allowed here."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import hypot, inf, isclose
from unicodedata import category

from agent.errors import InputError
from agent.grid import MAX_NAME_BYTES, Bus, Generator, Line
from sim_host.feeders.model import Feeder
from sim_host.feeders.topology import find_loop, islands

MAX_BUSES = 500_000
MAX_LINES = 1_000_000
MAX_GENERATORS = 1_000_000
LOWEST_VM, MOST_VM = 0.1, 2.0  # p.u.
MAX_LABEL_BYTES = 4 * MAX_NAME_BYTES  # ids of lines and generators are often made from bus names

# Wide enough for any real grid, narrow enough to catch volts for kV and percent for p.u., and to keep squares finite.
_HUGE = 1e12
_ANY = (-_HUGE, _HUGE, "")
_PER_UNIT = " It is in per unit, such as 1.05."
_PLAUSIBLE = {
    "kv": (0.01, 1500.0, " It is in kV, such as 12.47 or 0.4."),
    "vm_min": (0.0, MOST_VM, _PER_UNIT),
    "vm_max": (LOWEST_VM, MOST_VM, _PER_UNIT),
    "vm_pu": (LOWEST_VM, MOST_VM, _PER_UNIT),
    "tap": (0.1, 10.0, " It is the off-nominal ratio, such as 1.025."),
    "shift_deg": (-360.0, 360.0, ""),
    "va_deg": (-360.0, 360.0, ""),
    "max_kva": (1e-6, _HUGE, " Leave it out for no limit."),
    "kva": (0.0, _HUGE, " Leave it out for no limit."),
}
_NO_LIMIT = {"max_kva": inf, "kva": inf, "p_min_kw": -inf, "p_max_kw": inf, "q_min_kvar": -inf, "q_max_kvar": inf}


def validate(feeder: Feeder) -> Feeder:
    """Return the feeder, with `cost_problem` filled in if a cost is concave, or raise all its problems at once."""
    problems = list(_size_problems(feeder)) or [*_row_problems(feeder), *_supply_problems(feeder)]
    if problems:
        raise InputError(*(f"{feeder.origin or feeder.name}: {problem}" for problem in problems))
    return replace(feeder, cost_problem=feeder.cost_problem or concave_cost(feeder))


def concave_cost(feeder: Feeder) -> str:
    """Why the costs cannot be minimised, or an empty string."""
    for generator in feeder.generators:
        if generator.cost_per_mw2h < 0:
            return (
                f"generator {generator.id!r} has a negative quadratic cost ({generator.cost_per_mw2h:g} per MW^2 h), "
                "which is not convex"
            )
    return ""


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
    buses = {bus.id: bus for bus in feeder.buses}
    yield from _name_problems("bus", [bus.id for bus in feeder.buses], MAX_NAME_BYTES)
    yield from _name_problems("area", list(dict.fromkeys(bus.area for bus in feeder.buses if bus.area)), MAX_NAME_BYTES)
    yield from _name_problems("line", [line.id for line in feeder.lines], MAX_LABEL_BYTES)
    yield from _name_problems("generator", [generator.id for generator in feeder.generators], MAX_LABEL_BYTES)
    if any(category(character) in ("Cc", "Cs") for character in feeder.name):
        yield f"the name {feeder.name[:80]!r} holds a control character. Rename the feeder."
    for bus in feeder.buses:
        yield from (f"bus {bus.id!r}: {problem}" for problem in _bus_problems(bus))
    for line in feeder.lines:
        yield from (f"line {line.id!r}: {problem}" for problem in _line_problems(line, buses))
    # Reduced models of meshed grids do hold negative resistances; in a radial feeder one is a slip.
    negative = [line for line in feeder.lines if line.r_ohm < 0]
    if negative and find_loop(feeder) is None:
        yield from (f"line {line.id!r}: r_ohm is negative ({line.r_ohm:g}). Correct its sign." for line in negative)
    for unit in feeder.generators:
        kind = "source" if unit.source else "generator"
        yield from (f"{kind} {unit.id!r}: {problem}" for problem in _generator_problems(unit, buses))


def _name_problems(kind: str, names: Sequence[str], most_bytes: int) -> Iterator[str]:
    for name, count in Counter(names).items():
        if not name:
            yield f"one {kind} has an empty id. Name it."
        elif not name.isprintable() or name != name.strip():
            yield f"{kind} {name[:80]!r}: the id holds a control or invisible character, or outer spaces. Remove them."
        elif len(name.encode()) > most_bytes:
            yield f"{kind} {name[:80]!r}: the id is longer than {most_bytes} bytes. Shorten it."
        if count > 1:
            yield f"{kind} {name[:80]!r} is given {count} times. Give each its own id."


def _number_problems(row: Bus | Line | Generator) -> Iterator[str]:
    for key, value in zip(row._fields, row, strict=True):
        if value is None or isinstance(value, str):
            continue
        low, high, hint = _PLAUSIBLE.get(key, _ANY)
        if not low <= value <= high and value != _NO_LIMIT.get(key):  # NaN fails too
            yield f"{key} is {value:g}, but must be from {low:g} to {high:g}.{hint}"


def _bus_problems(bus: Bus) -> Iterator[str]:
    yield from _number_problems(bus)
    if bus.vm_min > bus.vm_max:
        yield f"vm_min {bus.vm_min:g} is above vm_max {bus.vm_max:g}. Swap or correct them."


def _line_problems(line: Line, buses: Mapping[str, Bus]) -> Iterator[str]:
    far = buses.get(line.to_bus)
    # A bad kv that the line only took from its bus is reported once, at the bus.
    yield from _number_problems(line._replace(kv=1.0) if far and far.kv == line.kv else line)
    for end in dict.fromkeys((line.from_bus, line.to_bus)):
        if end not in buses:
            yield f"there is no bus {end!r}. Correct the name or list the bus."
    if line.from_bus == line.to_bus:
        yield f"both ends are at bus {line.to_bus!r}. Correct one."
    if far and not isclose(far.kv, line.kv):
        yield f"its kv, {line.kv:g}, is not the {far.kv:g} of bus {far.id!r}. Refer its ohms to that bus's voltage."


def _generator_problems(unit: Generator, buses: Mapping[str, Bus]) -> Iterator[str]:
    yield from _number_problems(unit)
    if unit.bus not in buses:
        yield f"there is no bus {unit.bus!r}. Correct the name or list the bus."
    if unit.source and unit.vm_pu is None:
        yield "it has no voltage. Give vm_pu."
    if unit.p_min_kw > unit.p_max_kw:
        yield f"p_min_kw {unit.p_min_kw:g} is above p_max_kw {unit.p_max_kw:g}. Swap or correct them."
    elif unit.q_min_kvar > unit.q_max_kvar:
        yield f"q_min_kvar {unit.q_min_kvar:g} is above q_max_kvar {unit.q_max_kvar:g}. Swap or correct them."
    else:
        least = hypot(max(unit.p_min_kw, -unit.p_max_kw, 0.0), max(unit.q_min_kvar, -unit.q_max_kvar, 0.0))
        if least > unit.kva * (1 + 1e-12) >= 0:
            yield f"its P and Q ranges need at least {least:g} kVA, but kva is {unit.kva:g}. Raise it or widen them."


def _supply_problems(feeder: Feeder) -> Iterator[str]:
    sources: defaultdict[str, list[str]] = defaultdict(list)
    for generator in feeder.generators:
        if generator.source:
            sources[generator.bus].append(generator.id)
    if not sources:
        yield "the feeder has no source in service, so no bus has a supply. Add a source."
        return
    for island in islands(feeder):
        feeding = [f"{name!r} at bus {bus!r}" for bus in island for name in sources.get(bus, ())]
        if not feeding:
            subject = f"bus {island[0]!r} has" if len(island) == 1 else f"buses {_some(list(map(repr, island)))} have"
            yield f"{subject} no supply: no line in service leads to a source. Add a line or a source."
        elif len(feeding) > 1:
            yield (
                f"the sources {_some(feeding)} are connected to each other. "
                "Open a line between them, or make all but one ordinary generators."
            )


def _some(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
