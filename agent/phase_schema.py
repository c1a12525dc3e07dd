"""The `phases` key of a bus, line or generator in a feeder file or a daemon's config, and the rules that it obeys."""

from collections.abc import Iterator, Mapping, Sequence
from math import isclose, isfinite
from typing import Any

from agent.document import Section
from agent.grid import Bus, Generator, Line
from agent.phases import CONSTANT_POWER, MOST_NODES, BusPhases, Leg, LinePhases, Term, UnitPhases


def read_bus_phases(row: Section, old: BusPhases | None) -> BusPhases | None:
    if (section := row.section("phases")) is None:
        return old
    legs = tuple(map(_read_leg, section.sections("legs")))
    return BusPhases(_nodes(section, "nodes"), legs, _numbers(section, "g_s"), _numbers(section, "b_s"))


def read_line_phases(row: Section, old: LinePhases | None) -> LinePhases | None:
    if (section := row.section("phases")) is None:
        return old
    ends = _nodes(section, "from_nodes"), _nodes(section, "to_nodes")
    return LinePhases(*ends, section.number("from_kv"), _numbers(section, "g_s"), _numbers(section, "b_s"))


def read_unit_phases(row: Section, old: UnitPhases | None) -> UnitPhases | None:
    if (section := row.section("phases")) is None:
        return old
    legs = tuple((leg.integer("a"), leg.integer("b", 0)) for leg in section.sections("legs"))
    return UnitPhases(legs, *(_numbers(section, key) for key in UnitPhases._fields[1:]))


def phases_entry(phases: BusPhases | LinePhases | UnitPhases | None) -> dict[str, Any]:
    """What to add to a row, so that it reads back exactly."""
    if phases is None:
        return {}
    entry = {
        key: list(value) if isinstance(value, tuple) else value for key, value in phases._asdict().items() if value
    }
    if "legs" in entry:
        entry["legs"] = [
            _leg_entry(leg) if isinstance(leg, Leg) else {"a": leg[0], "b": leg[1]} for leg in entry["legs"]
        ]
    return {"phases": entry}


def phase_problems(buses: Mapping[str, Bus], lines: Sequence[Line], generators: Sequence[Generator]) -> Iterator[str]:
    rows: list[Bus | Line | Generator] = [*buses.values(), *lines, *generators]
    if not any(row.phases for row in rows):
        return

    def missing(bus: str, nodes: Sequence[int]) -> bool:
        phases = buses[bus].phases if bus in buses else None
        return phases is not None and not set(nodes) <= {0, *phases.nodes}

    for row in rows:
        if row.phases is None:
            problem = "it has no 'phases', which every row of a three-phase feeder needs"
        elif isinstance(row, Bus):
            problem = _bus_problem(row, row.phases)
        elif isinstance(row, Line):
            problem = _line_problem(row, row.phases)
            if missing(row.from_bus, row.phases.from_nodes) or missing(row.to_bus, row.phases.to_nodes):
                problem = "it uses a node that its bus does not have"
        else:
            legs, count = row.phases.legs, len(row.phases.legs)
            problem = ""
            if not legs or any(a == b or missing(row.bus, (a, b)) for a, b in legs):
                problem = "each of its legs must join two different nodes of its bus"
            elif row.source and tuple(map(len, row.phases[1:])) not in (
                (count, count, 0, 0),
                (count, count, count**2, count**2),
            ):
                problem = "a source needs a vm_share and a va_deg for each leg, and square matrices if any"
        if problem:
            yield f"{type(row).__name__.lower()} {row.id!r}: {problem}. Change the OpenDSS file, or mend 'phases'."


def _bus_problem(bus: Bus, phases: BusPhases) -> str:
    nodes, legs, g_s, b_s = phases
    if not 0 < len(set(nodes)) == len(nodes) <= MOST_NODES or min(nodes) < 1:
        return f"it needs from 1 to {MOST_NODES} different nodes, numbered from 1"
    if len(g_s) != len(b_s) or len(g_s) not in (0, len(nodes) ** 2):
        return "g_s and b_s must be square over its nodes"
    if any(leg.a == leg.b or not {leg.a, leg.b} <= {0, *nodes} or not leg.kv > 0 for leg in legs):
        return "each leg needs a kv, and two different nodes of the bus"
    if any(
        not leg.law or leg.law[0].u_from or sorted(leg.law, key=lambda t: t.u_from) != list(leg.law) for leg in legs
    ):
        return "a leg's law must start at 0 and rise"
    totals = ((bus.p_kw, sum(leg.p_kw for leg in legs)), (bus.q_kvar, sum(leg.q_kvar for leg in legs)))
    if bus.shunt_kw or bus.shunt_kvar or not all(isclose(*pair, rel_tol=1e-6, abs_tol=1e-6) for pair in totals):
        return "on a three-phase feeder, p_kw and q_kvar are only the sums of its legs, and shunts are matrices"
    return ""


def _line_problem(line: Line, phases: LinePhases) -> str:
    size = len(phases.from_nodes) + len(phases.to_nodes)
    if not (
        phases.from_nodes and phases.to_nodes and phases.from_kv > 0 and min(phases.from_nodes + phases.to_nodes) > 0
    ):
        return "it needs nodes at both ends, and from_kv"
    if not len(phases.g_s) == len(phases.b_s) == size**2:
        return "g_s and b_s must be square over its nodes"
    if line.r_ohm or line.x_ohm or line.g_us or line.b_us or line.shift_deg or line.tap != 1:
        return "on a three-phase feeder, its admittance matrix stands for its ohms, charging, tap and shift"
    return ""


def _read_leg(row: Section) -> Leg:
    numbers = _numbers(row, "law")
    if len(numbers) % 4:
        row.problem("a law is groups of four numbers: u_from, exponent, p, q.", "law")
    law = tuple(Term(*numbers[at : at + 4]) for at in range(0, len(numbers) - 3, 4)) or CONSTANT_POWER
    return Leg(
        row.integer("a"), row.integer("b", 0), row.number("kv"), row.number("p_kw"), row.number("q_kvar", 0.0), law
    )


def _leg_entry(leg: Leg) -> dict[str, Any]:
    law = {} if leg.law == CONSTANT_POWER else {"law": [number for term in leg.law for number in term]}
    return {key: value for key, value in leg._asdict().items() if key != "law"} | law


def _nodes(section: Section, key: str) -> tuple[int, ...]:
    numbers = _numbers(section, key)
    if any(number % 1 for number in numbers):
        section.problem(f"'{key}' is a list of whole numbers, such as [1, 2, 3].", key)
    return tuple(map(int, numbers))


def _numbers(section: Section, key: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, section.texts(key) if key in section else ()))
        if all(map(isfinite, numbers)):
            return numbers
    except ValueError:
        pass
    section.problem(f"'{key}' is a list of numbers.", key)
    return ()
