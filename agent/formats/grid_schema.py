"""The keys `buses`, `lines`, `sources`, `generators` and `batteries`, shared by feeder files and a daemon's config.

Nothing here checks topology: a daemon's file has lines to buses that it does not list, and may have no source.
"""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from math import inf, isfinite, sqrt
from typing import Any, TypeAlias, TypeVar

from agent.formats.document import REQUIRED, Section
from agent.formats.row_schema import plain_values, row_entry, stated_values
from agent.grid.elements import Battery, Bus, Generator, Line, on_all_phases
from agent.grid.fields import fields_of

Grid: TypeAlias = tuple[tuple[Bus, ...], tuple[Line, ...], tuple[Generator, ...]]
Row = TypeVar("Row", bound=Bus | Line | Generator)

# What a row is before its keys are read.
_BUS = Bus("", 0.0)
_LINE = Line("", "", "", 0.0, 0.0, 0.0)
_GENERATOR = Generator("", "")
_SOURCE = Generator("", "", -inf, inf, -inf, inf, vm_pu=1.0, source=True)

_IMPEDANCE = ("r_ohm", "x_ohm")
_NEEDED_BY_A_LINE = {"from", "to", *_IMPEDANCE}
_GENERATOR_PLACES = {field.name: field.place for field in fields_of(Generator)}
_GENERATOR_LIMITS = [field.name for field in fields_of(Generator) if field.plausible.no_limit]


def read_grid(section: Section, base: Grid = ((), (), ()), line_rows: dict[str, Section] | None = None) -> Grid:
    """The rows in service. A row that names one of `base` changes it; any other is added.

    Problems are left with the section's document, to be raised by its `finish`. `line_rows` is given the row of each
    line that is not plain, by its id, for a caller that knows further keys.
    """
    sources = section.sections("sources")
    reader = _Reader(section, base, sources)
    for row in section.rows("buses", reader.plain_bus):
        reader.bus(row)
    for row in section.rows("lines", reader.plain_line):
        name = reader.line(row)
        if line_rows is not None:
            line_rows[name] = row
    for row in sources:
        reader.source(row)
    for row in section.rows("generators", reader.plain_generator):
        reader.generator(row)
    for row in section.sections("batteries"):
        reader.battery(row)
    return reader.grid()


class _Rows(dict[str, Row]):
    """The rows of one kind by id, with where the file gave each and whether it is in service."""

    def __init__(self, kind: str, base: Iterable[Row], overlay: bool) -> None:
        super().__init__((row.id, row) for row in base)
        self.kind, self.overlay = kind, overlay
        self.switched_off: set[str] = set()
        self.first_line: dict[str, int] = {}
        self.plain_ids, self.plain_lines = list[str](), array("L")  # the same for plain rows, in less memory

    def add_plain(self, row: Row, line: int) -> bool:
        """False if its id is taken, or if there is a base, whose rows a plain one might be meant to change."""
        if self.overlay or self.setdefault(row.id, row) is not row:
            return False
        self.plain_ids.append(row.id)
        self.plain_lines.append(line)
        return True

    def register(self, name: str, row: Section) -> bool:
        """Note whether a row is in service; False if its id was given before."""
        if not row.flag("in_service", True):
            self.switched_off.add(name)
        first = self.first_line.get(name)
        if first is None and not self.overlay and name in self:
            first = self.plain_lines[self.plain_ids.index(name)]
        if first is None:
            self.first_line[name] = row.line
        elif name:
            row.problem(f"{self.kind} {name!r} is given twice, first {row.AT} {first}. Rename one or merge them.")
        return first is None

    def in_service(self) -> list[Row]:
        return [row for name, row in self.items() if name not in self.switched_off]


class _Reader:
    """Each row is first offered to a `plain_` method, which is fast and has no messages.

    That takes a row which adds something new, with only single values and nothing amiss, as the bulk of a large
    feeder does. Any other row goes to the careful method of its kind.
    """

    def __init__(self, section: Section, base: Grid, sources: Sequence[Section]) -> None:
        buses, lines, generators = base
        self.overlay = bool(buses)

        # The values at the top of the file.
        self.kv = section.number("kv", None)
        if self.overlay:
            if self.kv is not None:
                section.problem("the file-wide 'kv' comes from the base. Give 'kv' on the buses that differ.", "kv")
            levels = {bus.kv for bus in buses}
            self.kv = levels.pop() if len(levels) == 1 else None
        limits = _voltage_limits(section)
        self.blank_bus = Bus("", self.kv or 0.0, **limits)

        # The base. A source's voltage range is kept apart, so that its bus gets ordinary limits if the source leaves.
        self.buses = _Rows("bus", buses, self.overlay)
        self.lines = _Rows("line", lines, self.overlay)
        self.generators = _Rows("generator", generators, self.overlay)
        self.base_sources = [unit for unit in generators if unit.source]
        self.ranges = {s.id: (self.buses[s.bus].vm_min, self.buses[s.bus].vm_max) for s in self.base_sources}
        for source in self.base_sources:
            self.buses[source.bus] = self.buses[source.bus]._replace(vm_min=_BUS.vm_min, vm_max=_BUS.vm_max)
        self.buses.update({name: bus._replace(**limits) for name, bus in self.buses.items()})
        self.base_lines: defaultdict[frozenset[str], list[Line]] = defaultdict(list)
        for line in lines:
            self.base_lines[frozenset((line.from_bus, line.to_bus))].append(line)

        self.source_buses = {row.text("bus", "") for row in sources if "bus" in row.keys()}  # noqa: SIM118
        self.limited_buses: dict[str, Section] = {}  # the rows that state voltage limits
        self.unnamed: Counter[str] = Counter()  # parallel lines with no id
        self.positions: dict[str, int] = {}  # of sources among the generators

    def plain_bus(self, texts: dict[str, str], line: int) -> bool:
        values = plain_values(texts, self.blank_bus)
        if not (values and "id" in texts and (self.kv or "kv" in texts)) or texts["id"] in self.source_buses:
            return False
        return self.buses.add_plain(Bus._make(values), line)

    def plain_line(self, texts: dict[str, str], line: int) -> bool:
        values = plain_values(texts, _LINE)
        if not (values and texts.keys() >= _NEEDED_BY_A_LINE) or "kv" in texts:
            return False
        near, far = self.buses.get(texts["from"]), self.buses.get(texts["to"])
        if near is None or far is None:
            return False
        values[:4] = texts.get("id", f"{near.id}-{far.id}"), near.id, far.id, far.kv
        return self.lines.add_plain(Line._make(values), line)

    def plain_generator(self, texts: dict[str, str], line: int) -> bool:
        values, bus = plain_values(texts, _GENERATOR), self.buses.get(texts.get("bus", ""))
        if not (values and bus and "id" in texts and ("kva" in texts or "p_max_kw" in texts)):
            return False
        for key, bound in _circle_bounds(values[_GENERATOR_PLACES["kva"]]).items():
            if key not in texts:
                values[_GENERATOR_PLACES[key]] = bound
        values[1] = bus.id  # one string for both
        return self.generators.add_plain(Generator._make(values), line)

    def bus(self, row: Section) -> None:
        name = row.text("id")
        old = self.buses.get(name)
        values = stated_values(row, Bus)
        if "vm_min" in values or "vm_max" in values:
            self.limited_buses[name] = row
        self.buses.register(name, row)
        if old is None:
            if self.kv is None and "kv" not in values:
                row.problem(f"bus {name!r} has no 'kv'. Give it here{'' if self.overlay else f', or {row.FOR_ALL}'}.")
            if self.overlay and name in self.buses.switched_off:
                row.problem(f"the base has no bus {name!r} to take out of service. Check the id.")
        self.buses[name] = (old or self.blank_bus)._replace(id=name, **values)

    def line(self, row: Section) -> str:
        old = self.named_line(row)
        self.lines.register(old.id, row)
        far = self.buses.get(old.to_bus)
        values = stated_values(row, Line)
        kv = values.setdefault("kv", far.kv if far else old.kv)
        if far is None and not kv and "kv" not in row and "to" in row:
            row.problem(f"line {old.id!r} ends at bus {old.to_bus!r}, which is not listed. List it, or give 'kv' here.")

        # A limit that a row states is a current unless the row says otherwise, whatever the base's limit was.
        if "max_a" in row or "max_kva" in row:
            values.setdefault("limit_kind", _LINE.limit_kind)
        if "max_a" in row:
            values["max_kva"] = sqrt(3) * kv * row.limit("max_a")
            if "max_kva" in row:
                row.problem(f"line {old.id!r} has both 'max_a' and 'max_kva'. Keep one.")
            if values["limit_kind"] == "power":
                row.problem(f"line {old.id!r} has a limit on power, given in amps. Give 'max_kva'.")
        self.lines[old.id] = old._replace(**values)
        return old.id

    def named_line(self, row: Section) -> Line:
        """The line that a row names by its id or by its ends, or else a new one."""
        name = row.text("id", None)
        if name is None and (old := self.line_between(row)):
            return old
        if name is not None and (old := self.lines.get(name)):
            return old._replace(from_bus=row.text("from", old.from_bus), to_bus=row.text("to", old.to_bus))
        ends = row.text("from"), row.text("to")
        name = self.line_name(*ends) if name is None else name
        if missing := [repr(key) for key in _IMPEDANCE if key not in row and "phases" not in row]:
            new = " is not in the base, so it" if self.overlay else ""
            row.problem(f"line {name!r}{new} needs {' and '.join(missing)}. Zero is allowed.")
        return Line(name, *ends, self.kv or 0.0, 0.0, 0.0)

    def line_between(self, row: Section) -> Line | None:
        """The base's line that a row without an id names by its ends."""
        if not self.overlay or "from" not in row or "to" not in row:
            return None
        start = row.text("from")
        found = self.base_lines.get(frozenset((start, row.text("to"))))
        if not found:
            return None
        if len(found) > 1:
            names = ", ".join(repr(line.id) for line in found)
            row.problem(f"the base has several lines between these buses. Give the 'id' of one: {names}.")
        elif found[0].from_bus != start and not {"tap", "tap_min", "tap_max", "shift_deg"}.isdisjoint(row.keys()):
            row.problem("the base has this line the other way round, which matters to a tap. Swap 'from' and 'to'.")
        return found[0]

    def line_name(self, start: str, end: str) -> str:
        name = stem = f"{start}-{end}"
        while name in self.lines:
            self.unnamed[stem] += 1
            name = f"{stem}/{self.unnamed[stem] + 1}"
        return name

    def source(self, row: Section) -> None:
        name = row.text("id", None)
        if name is None:
            bus = row.text("bus", "") if "bus" in row else None
            found = [source.id for source in self.base_sources if bus in (None, source.bus)]
            name = found[0] if len(found) == 1 else f"source-{bus}" if self.ranges else "source"
        source = self.unit(row, name, _SOURCE)

        # Its voltage is fixed, or free within a range.
        limits = _voltage_limits(row)
        if len(limits) == 1:
            row.problem(f"source {name!r} needs both 'vm_min' and 'vm_max' for a range, or 'vm_pu' alone to fix it.")
        voltage = 1.0 if source.vm_pu is None else source.vm_pu
        if len(limits) == 2:
            low, high = self.ranges[name] = limits["vm_min"], limits["vm_max"]
            if "vm_pu" not in row:
                source = source._replace(vm_pu=min(max(voltage, low), high))
        elif "vm_pu" in row or name not in self.ranges:
            self.ranges[name] = voltage, voltage

        if "position" in row:
            self.positions[name] = row.integer("position", minimum=1, maximum=1e9)
        self.generators[name] = source

    def generator(self, row: Section) -> None:
        name = row.text("id")
        old = self.generators.get(name)
        unit = self.unit(row, name, _GENERATOR)
        if old is None and not any(key in row for key in _GENERATOR_LIMITS):
            row.problem(f"generator {name!r} has no size. Give 'p_max_kw' or 'kva', or 'p_min_kw' below 0 for a load.")
        # Bounds that are not stated come from the circle, and follow it when an overlay resizes it.
        before = _circle_bounds(old.kva) if old else {}
        for key, bound in _circle_bounds(unit.kva).items():
            if key not in row and (old is None or getattr(old, key) == before.get(key)):
                unit = unit._replace(**{key: bound})
        self.generators[name] = unit

    def battery(self, row: Section) -> None:
        """Short for a generator that is idle in a single solve, but for any vars."""
        name = row.text("id")
        old = self.generators.get(name)
        self.generators.register(name, row)
        unit = old or _GENERATOR
        if "kva" in row:
            kva = row.number("kva")
            unit = unit._replace(kva=kva, q_min_kvar=-kva, q_max_kvar=kva)
        bus = row.text("bus", old.bus if old else REQUIRED)
        self.generators[name] = unit._replace(id=name, bus=bus, battery=_battery(row, unit.battery))

    def unit(self, row: Section, name: str, blank: Generator) -> Generator:
        """What sources and generators have in common."""
        old = self.generators.get(name)
        if self.generators.register(name, row) and old and old.source != blank.source:
            row.problem(f"the base has {name!r} under '{'sources' if old.source else 'generators'}'. Move it there.")
        values = stated_values(row, Generator, without=("solar",) if blank.source else ())
        if not blank.source and (battery := row.section("battery")):
            values["battery"] = _battery(battery, old.battery if old else None)
        return (old or blank)._replace(id=name, bus=row.text("bus", old.bus if old else REQUIRED), **values)

    def grid(self) -> Grid:
        """A bus out of service takes its lines and generators with it."""
        dead = self.buses.switched_off
        units = [unit for unit in self.generators.in_service() if unit.bus not in dead]

        # A source gives its bus its range of voltage, and may state its place among the generators.
        for source in units:
            if source.id in self.ranges and source.bus in self.buses:
                low, high = self.ranges[source.id]
                self.buses[source.bus] = self.buses[source.bus]._replace(vm_min=low, vm_max=high)
                if row := self.limited_buses.get(source.bus):
                    row.problem(f"bus {source.bus!r} has a source. Move 'vm_min' and 'vm_max' to its row in 'sources'.")
        placed = sorted((unit for unit in units if unit.id in self.positions), key=lambda unit: self.positions[unit.id])
        units = [unit for unit in units if unit.id not in self.positions]
        for unit in placed:
            units.insert(self.positions[unit.id] - 1, unit)
        units = [on_all_phases(u, self.buses[u.bus]) if u.bus in self.buses and not u.source else u for u in units]

        lines = []
        for line in self.lines.in_service():
            if line.from_bus not in dead and line.to_bus not in dead:
                inherited = self.overlay and line.id not in self.lines.first_line  # its bus's kv may have changed
                lines.append(line._replace(kv=self.buses[line.to_bus].kv) if inherited else line)
        return tuple(self.buses.in_service()), tuple(lines), tuple(units)


def _voltage_limits(section: Section) -> dict[str, Any]:
    return {key: section.number(key) for key in ("vm_min", "vm_max") if key in section}


def _battery(row: Section, old: Battery | None) -> Battery:
    if old is None:
        kwh = row.number("kwh")
        old = Battery(row.number("kw"), kwh, kwh / 2)
    return old._replace(**stated_values(row, Battery))


@lru_cache(maxsize=1024)
def _circle_bounds(kva: float) -> Mapping[str, Any]:
    """Those that a generator has if it states only its circle."""
    return {"p_max_kw": kva, "q_min_kvar": -kva, "q_max_kvar": kva} if isfinite(kva) else {}


def grid_document(buses: Sequence[Bus], lines: Sequence[Line], generators: Sequence[Generator]) -> dict[str, Any]:
    """Data for `dump` that `read_grid` reads back exactly. Values that equal their defaults are left out."""
    by_id = {bus.id: bus for bus in buses}
    fed = {unit.bus for unit in generators if unit.source}

    # The commonest kV and voltage limits go to the top. A source's row holds the limits of its bus.
    usual = _BUS
    document: dict[str, Any] = {}
    if buses:
        limits = Counter((bus.vm_min, bus.vm_max) for bus in buses if bus.id not in fed).most_common(1)
        low, high = limits[0][0] if limits else (_BUS.vm_min, _BUS.vm_max)
        usual = Bus("", Counter(bus.kv for bus in buses).most_common(1)[0][0], vm_min=low, vm_max=high)
        document = {"kv": usual.kv, "vm_min": low, "vm_max": high}
        buses = [bus._replace(vm_min=low, vm_max=high) if bus.id in fed else bus for bus in buses]

    sources, others = [], []
    for position, unit in enumerate(generators, 1):
        if not unit.source:
            circle = _circle_bounds(unit.kva)
            others.append(row_entry(unit, _GENERATOR._replace(**circle), always=() if circle else ("p_max_kw",)))
            continue
        row = row_entry(unit, _SOURCE, always=("vm_pu",))
        if (bus := by_id.get(unit.bus)) and not bus.vm_min == bus.vm_max == unit.vm_pu:
            row |= {"vm_min": bus.vm_min, "vm_max": bus.vm_max}
        sources.append(row | {"position": position} if others else row)

    tables = {
        "sources": sources,
        "generators": others,
        "buses": [row_entry(bus, usual) for bus in buses],
        "lines": [_line_entry(line, by_id.get(line.to_bus)) for line in lines],
    }
    return document | {key: rows for key, rows in tables.items() if rows}


def _line_entry(line: Line, far: Bus | None) -> dict[str, Any]:
    entry = row_entry(line, _LINE, always=("kv",) if line.phases else ("kv", *_IMPEDANCE))
    if far and far.kv == line.kv:
        del entry["kv"]
    return entry
