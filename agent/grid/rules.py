"""What each bus, line and generator must satisfy on its own, in a feeder or in a daemon's config.

The range of a single field is declared with it, in `elements`. Here are the rules between fields.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from math import hypot, inf, isclose
from operator import itemgetter

from agent.errors import capped
from agent.grid.elements import (
    MAX_NAME_BYTES,
    Battery,
    Bus,
    Curve,
    Generator,
    Line,
    depends_on_voltage,
    segments,
    tied_range,
)
from agent.grid.fields import HUGE, RowField, fields_of
from agent.grid.phases import MOST_NODES, BusPhases, LinePhases, UnitPhases

MOST_COST_POINTS = 1000
MAX_LABEL_BYTES = 4 * MAX_NAME_BYTES  # ids of lines and generators are often made from bus names

_STORED_ENERGIES = ("min_kwh", "start_kwh", "end_kwh")
_CURVES = [field for field in fields_of(Generator) if field.type == Curve]


def row_problems(buses: Sequence[Bus], lines: Sequence[Line], generators: Sequence[Generator]) -> list[str]:
    return capped(_row_problems(buses, lines, generators))


def _row_problems(buses: Sequence[Bus], lines: Sequence[Line], generators: Sequence[Generator]) -> Iterator[str]:
    by_id = {bus.id: bus for bus in buses}
    yield from _name_problems("bus", [bus.id for bus in buses], MAX_NAME_BYTES)
    yield from _name_problems("area", list(dict.fromkeys(bus.area for bus in buses if bus.area)), MAX_NAME_BYTES)
    yield from _name_problems("line", [line.id for line in lines], MAX_LABEL_BYTES)
    yield from _name_problems("generator", [unit.id for unit in generators], MAX_LABEL_BYTES)
    of_bus, of_line, of_unit = _doubtful(Bus, buses), _doubtful(Line, lines), _doubtful(Generator, generators)
    yield from (f"bus {bus.id!r}: {problem}" for bus in buses for problem in _bus_problems(bus, of_bus))
    yield from (f"line {line.id!r}: {problem}" for line in lines for problem in _line_problems(line, by_id, of_line))
    for unit in generators:
        kind = "source" if unit.source else "generator"
        for problem in _generator_problems(unit, of_unit):
            yield f"{kind} {unit.id!r}: {problem}"
        if unit.battery:
            yield from (f"battery {unit.id!r}: {problem}" for problem in _battery_problems(unit, unit.battery))
        if unit.bus not in by_id:
            yield f"{kind} {unit.id!r}: there is no bus {unit.bus!r}. Correct the name or list the bus."
    yield from _phase_problems(by_id, lines, generators)


def _battery_problems(unit: Generator, battery: Battery) -> Iterator[str]:
    for field, value in zip(fields_of(Battery), battery, strict=True):
        if field.name in _STORED_ENERGIES and value is not None and battery.kwh > 0 and not 0 <= value <= battery.kwh:
            yield f"{field.name} is {value:g}. Give a figure from 0 to its kwh, {battery.kwh:g}."
        elif problem := field.problem(value):
            yield problem
    for key in ("charge_kw", "discharge_kw", "idle_kw"):
        if (getattr(battery, key) or 0.0) > battery.kw > 0:
            yield f"{key} is {getattr(battery, key):g}. Give at most its kw, {battery.kw:g}, or raise that."
    if unit.source or unit.solar or unit.kvar_per_kw is not None:
        yield "it cannot also be a source, a solar unit or of constant power factor. List those apart."


def _name_problems(kind: str, names: Sequence[str], most_bytes: int) -> Iterator[str]:
    together = "".join(names)
    plain = together.isascii() and together.isprintable() and " " not in together and all(names)
    if plain and len(set(names)) == len(names) and max(map(len, names), default=0) <= most_bytes:  # as nearly always
        return
    for name, count in Counter(names).items():
        if not name:
            yield f"one {kind} has an empty id. Name it."
        elif not name.isprintable() or name != name.strip():
            yield f"{kind} {name[:80]!r}: the id holds a control or invisible character, or outer spaces. Remove them."
        elif len(name.encode()) > most_bytes:
            yield f"{kind} {name[:80]!r}: the id is longer than {most_bytes} bytes. Shorten it."
        if count > 1:
            yield f"{kind} {name[:80]!r} is given {count} times. Give each its own id."


def _doubtful(kind: type, rows: Sequence[Bus | Line | Generator]) -> list[RowField]:
    """The fields in which some row has a value that is not allowed. A look at each column spares one at every row."""
    doubtful = []
    for field in fields_of(kind):
        if field.type is float or field.options:
            values = set(map(itemgetter(field.place), rows)) - {None, field.plausible.no_limit}
            if values and field.type is float:
                values = {min(values), max(values), min(values) + 0 * sum(values)}  # the last shows any NaN
            if any(map(field.problem, values)):
                doubtful.append(field)
    return doubtful


def _field_problems(row: Bus | Line | Generator, fields: list[RowField]) -> Iterator[str]:
    return filter(None, (field.problem(row[field.place]) for field in fields))


def _bus_problems(bus: Bus, doubtful: list[RowField]) -> Iterator[str]:
    if doubtful:
        yield from _field_problems(bus, doubtful)
    if bus.vm_min > bus.vm_max:
        yield f"vm_min {bus.vm_min:g} is above vm_max {bus.vm_max:g}. Swap or correct them."


def _line_problems(line: Line, buses: Mapping[str, Bus], doubtful: list[RowField]) -> Iterator[str]:
    far = buses.get(line.to_bus)
    if doubtful:  # a bad kv that the line only took from its bus is reported once, at the bus
        yield from _field_problems(line._replace(kv=1.0) if far and far.kv == line.kv else line, doubtful)
    if line.phases and line.limit_kind != "current":
        yield "a three-phase line's limit is on the current in each conductor. Remove 'limit_kind'."
    if line.angle_min_deg > line.angle_max_deg:
        yield f"angle_min_deg {line.angle_min_deg:g} is above angle_max_deg {line.angle_max_deg:g}. Swap them."
    elif line.phases and (line.angle_min_deg > -inf or line.angle_max_deg < inf):
        yield "limits on the angle are for balanced lines. Remove 'angle_min_deg' and 'angle_max_deg'."
    if line.from_bus == line.to_bus:
        yield f"both ends are at bus {line.to_bus!r}. Correct one."
    if far and not isclose(far.kv, line.kv):
        yield f"its kv, {line.kv:g}, is not the {far.kv:g} of bus {far.id!r}. Refer its ohms to that bus's voltage."


def _generator_problems(unit: Generator, doubtful: list[RowField]) -> Iterator[str]:
    if doubtful:
        yield from _field_problems(unit, doubtful)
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
        elif unit.kvar_per_kw is not None and abs(unit.kvar_per_kw) <= HUGE:
            low, high = tied_range(unit, unit.kvar_per_kw)
            if low > high and not isclose(low, high):
                yield f"no output within its limits has a kvar_per_kw of {unit.kvar_per_kw:g}. Widen its Q range."
    for field in _CURVES:
        if (points := getattr(unit, field.name)) and not _is_curve(points):
            pair = "power and cost, in rising order of power" if "cost" in field.name else "kW and kvar, by rising kW"
            yield f"{field.name} needs from 2 to {MOST_COST_POINTS} points of {pair}."
    for key, side, points in (("q_min_points", -1, unit.q_min_points), ("q_max_points", 1, unit.q_max_points)):
        if points and _is_curve(points):
            slopes = [side * slope for slope, _ in segments(points)]
            if any(later > earlier + 1e-9 for earlier, later in pairwise(slopes)):
                yield f"{key} has a dent, so its capability is not convex. Leave out the point of the dent."


def _is_curve(points: Curve) -> bool:
    plausible = 2 <= len(points) <= MOST_COST_POINTS and all(abs(n) <= HUGE for point in points for n in point)
    return plausible and all(a[0] < b[0] for a, b in pairwise(points))


def _phase_problems(buses: Mapping[str, Bus], lines: Sequence[Line], generators: Sequence[Generator]) -> Iterator[str]:
    rows: list[Bus | Line | Generator] = [*buses.values(), *lines, *generators]
    if not any(row.phases for row in rows):
        return
    for row in rows:
        if row.phases is None:
            problem = "it has no 'phases', which every row of a three-phase feeder needs"
        elif isinstance(row, Bus):
            problem = _bus_phase_problem(row, row.phases)
        elif isinstance(row, Line):
            problem = _line_phase_problem(row, row.phases, buses)
        else:
            problem = _unit_phase_problem(row, row.phases, buses)
        if problem:
            yield f"{type(row).__name__.lower()} {row.id!r}: {problem}. Change the OpenDSS file, or mend 'phases'."


def _bus_phase_problem(bus: Bus, phases: BusPhases) -> str:
    nodes, legs, g_s, b_s, _, service_to = phases
    if not 0 < len(set(nodes)) == len(nodes) <= MOST_NODES or min(nodes) < 1:
        return f"it needs from 1 to {MOST_NODES} different nodes, numbered from 1"
    if len(g_s) != len(b_s) or len(g_s) not in (0, len(nodes) ** 2):
        return "g_s and b_s must be square over its nodes"
    if len(service_to) not in (0, len(nodes)) or not set(service_to) <= {0, *nodes}:
        return "service_to must give 0 or a node of the bus for each of its nodes"
    if any(leg.a == leg.b or not {leg.a, leg.b} <= {0, *nodes} or not leg.kv > 0 for leg in legs):
        return "each leg needs a kv, and two different nodes of the bus"
    law_starts = ([term.u_from for term in leg.law] for leg in legs)
    if any(starts[:1] != [0] or starts != sorted(starts) for starts in law_starts):
        return "a leg's law must start at 0 and rise"
    if depends_on_voltage(bus) or bus.shunt_loss_kw:
        return "the current_, impedance_ and shunt_loss_ keys are for balanced feeders; on three phases, legs have laws"
    totals = ((bus.p_kw, sum(leg.p_kw for leg in legs)), (bus.q_kvar, sum(leg.q_kvar for leg in legs)))
    if bus.shunt_kw or bus.shunt_kvar or not all(isclose(*pair, rel_tol=1e-6, abs_tol=1e-6) for pair in totals):
        return "on a three-phase feeder, p_kw and q_kvar are only the sums of its legs, and shunts are matrices"
    return ""


def _line_phase_problem(line: Line, phases: LinePhases, buses: Mapping[str, Bus]) -> str:
    if _lacks(buses.get(line.from_bus), phases.from_nodes) or _lacks(buses.get(line.to_bus), phases.to_nodes):
        return "it uses a node that its bus does not have"
    nodes = phases.from_nodes + phases.to_nodes
    if not (phases.from_nodes and phases.to_nodes and phases.from_kv > 0 and min(nodes) > 0):
        return "it needs nodes at both ends, and from_kv"
    if not len(phases.g_s) == len(phases.b_s) == len(nodes) ** 2:
        return "g_s and b_s must be square over its nodes"
    if line.r_ohm or line.x_ohm or line.g_us or line.b_us or line.shift_deg or line.tap != 1:
        return "on a three-phase feeder, its admittance matrix stands for its ohms, charging, tap and shift"
    return ""


def _unit_phase_problem(unit: Generator, phases: UnitPhases, buses: Mapping[str, Bus]) -> str:
    if not phases.legs or any(a == b or _lacks(buses.get(unit.bus), (a, b)) for a, b in phases.legs):
        return "each of its legs must join two different nodes of its bus"
    count = len(phases.legs)
    one_for_each_leg = len(phases.vm_share) == len(phases.va_deg) == count
    if unit.source and not (one_for_each_leg and len(phases.r_ohm) == len(phases.x_ohm) in (0, count**2)):
        return "a source needs a vm_share and a va_deg for each leg, and square matrices if any"
    return ""


def _lacks(bus: Bus | None, nodes: Sequence[int]) -> bool:
    return bus is not None and bus.phases is not None and not set(nodes) <= {0, *bus.phases.nodes}
