"""A radial area in the branch flow model, laid out as columns for the kernels.

Each row is a bus with the line from its parent i. With v the squared voltage, P and Q the power that enters the
line at i, and l = (P^2 + Q^2) / v_i the squared current:

    ratio * v = v_i - 2 (r P + x Q) + (r^2 + x^2) l

Parents come before their children, and siblings keep the feeder's order. A child in another area has a row too,
marked `remote`, which holds the messages to and from it. So every sum runs in the same order wherever the buses
are placed, and gives the same bits.
"""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import inf, sqrt
from typing import Any, NamedTuple

from agent.algorithms.common.generators import UnitRow, unit_ranges
from agent.algorithms.common.line_limits import LimitRow, Terminal, limit_row, terminals
from agent.errors import InputError
from agent.grid.area import Area
from agent.grid.elements import Bus, Generator, Line
from agent.grid.layouts import Layouts
from agent.memory import making_rows


@dataclass(slots=True)
class TreeRow:
    """Per unit on 1 MVA, until `survey` moves them to the feeder's own base."""

    parent: int = 0  # row; -1 at the top of the area
    remote: int = 0
    source: int = 0  # 1 at the source's bus, which has no line
    first_unit: int = 0  # this bus's generators are units[first_unit:end_unit]
    end_unit: int = 0
    first_limit: int = 0  # its line's limits are limits[first_limit:end_limit]
    end_limit: int = 0
    r: float = 0.0
    x: float = 0.0
    ratio: float = 0.0
    pd: float = 0.0
    qd: float = 0.0
    g: float = 0.0  # draws g * v
    g_loss: float = 0.0  # the part of g that counts as loss
    b: float = 0.0  # injects b * v
    v_min: float = 0.0
    v_max: float = 0.0


class Branch(NamedTuple):
    """The lines between a parent and a child as one, referred to the parent's side."""

    z: complex
    ratio: float
    parent_shunt: complex = 0j  # admittance
    child_shunt: complex = 0j
    limits: Sequence[Terminal] = ()


@dataclass(frozen=True)
class Tree:
    names: list[str]  # each row's bus
    rows: dict[str, Sequence[float]]
    units: dict[str, Sequence[float]]
    limits: dict[str, Sequence[float]]
    terminals: list[Terminal]  # what each row of `limits` stands for
    row_of_bus: Sequence[int]  # in the order of area.buses
    row_of_unit: Sequence[int]  # in the order of area.generators
    bus_of_row: Sequence[int]  # the reverse; -1 for a remote row
    unit_of_row: Sequence[int]
    row_of_limit: Sequence[int]  # the bus that its line feeds
    row_of_port: list[int]
    top_parent: str  # the bus above the area; "" at a source

    def line_name(self, row: int) -> str:
        parent = int(self.rows["parent"][row])
        return f"{self.names[parent] if parent >= 0 else self.top_parent}-{self.names[row]}"


@making_rows()
def tree_of(area: Area, layouts: Layouts | None = None) -> Tree:
    """Of a balanced area. A three-phase line has no r and x, so it is refused, not read as a short circuit."""
    require_balanced(area)
    layouts = layouts or Layouts()
    tree = layouts.of_lines(_lay_out, area)
    buses = layouts.of(_bus_columns, area.buses, tree.bus_of_row)
    return replace(tree, rows=tree.rows | buses, units=layouts.of(_unit_columns, area.generators, tree.unit_of_row))


def require_balanced(area: Area) -> None:
    if area.three_phase:
        raise InputError(f"bus {area.name} has phases, and this method is for balanced feeders")


def as_branch(lines: Sequence[Line], parent: str) -> Branch:
    """Parallel lines are merged exactly. Those that cannot be form a loop, and are refused."""
    if len(lines) == 1:
        return _one_branch(lines[0], parent)
    branches = [_one_branch(line, parent) for line in lines]
    names = ", ".join(line.id for line in lines)
    shifts = {round((line.shift_deg if line.from_bus == parent else -line.shift_deg) % 360, 9) for line in lines}
    ratio = branches[0].ratio
    same_tap = all(abs(branch.ratio - ratio) < 1e-12 for branch in branches)
    solid = sum(branch.z == 0 for branch in branches)
    if len(shifts) > 1 or (not same_tap and (solid or any(branch.limits for branch in branches))):
        raise InputError(
            f"the parallel lines {names} form a loop, because they differ in phase shift, or in tap while one has "
            "a limit or no impedance"
        )
    parent_shunt = sum(branch.parent_shunt for branch in branches)
    child_shunt = sum(branch.child_shunt for branch in branches)
    if solid:  # lines of no impedance share the current equally
        z, shares = 0j, [complex(branch.z == 0) / solid for branch in branches]
    else:
        y = sum(sqrt(branch.ratio / ratio) / branch.z for branch in branches)
        if not same_tap:  # the circulating current is exactly that of a shunt at each end
            parent_shunt += sum(1 / branch.z for branch in branches) - y
            child_shunt += sum(branch.ratio / branch.z for branch in branches) - ratio * y
        if y == 0:
            raise InputError(f"the parallel lines {names} form a loop whose reactances cancel")
        z, shares = 1 / y, [1 / (y * branch.z) for branch in branches]
    limits = [
        end for line, share in zip(lines, shares, strict=True) for end in terminals(line, parent, share, z) if end.a
    ]
    return Branch(z, ratio, parent_shunt, child_shunt, limits)


def _one_branch(line: Line, parent: str) -> Branch:
    base_ohm = line.kv * line.kv
    z = complex(line.r_ohm / base_ohm, line.x_ohm / base_ohm)
    if line.tap == 1 and line.max_kva == inf and not (line.g_us or line.b_us):  # as most are
        return Branch._make((z, 1.0, 0j, 0j, ()))
    half = complex(line.g_us, line.b_us) * (0.5e-6 * base_ohm)
    tap2 = line.tap * line.tap
    if line.from_bus == parent:
        return Branch(z * tap2, tap2, half / tap2, half, terminals(line, parent, 1.0, z * tap2))
    return Branch(z, 1 / tap2, half, half / tap2, terminals(line, parent, 1.0, z))


def _lay_out(area: Area) -> Tree:
    """All that depends on the lines and shunts. The loads, voltage limits and generators are left to `tree_of`."""
    number = {bus.id: k for k, bus in enumerate(area.buses)}
    lines_at: list[list[Line]] = [[] for _ in range(len(number) + 1)]  # the last takes the ends in other areas
    for line in area.lines:
        lines_at[number.get(line.from_bus, -1)].append(line)
        lines_at[number.get(line.to_bus, -1)].append(line)
    units_at: dict[str, list[int]] = {}
    for index, unit in enumerate(area.generators):
        units_at.setdefault(unit.bus, []).append(index)

    top = area.name
    top_parent = next((port.neighbour for port in area.ports if port.role == "parent"), "")
    feed = [line for line in lines_at[number[top]] if top_parent in (line.from_bus, line.to_bus)]
    row_of: dict[str, int] = {}
    places, figures = array("q"), array("d")  # the rows' whole numbers and their floats, row after row
    unit_of_row: list[int] = []
    limits: list[Terminal] = []
    row_of_limit: list[int] = []
    pending = [(top, top_parent, -1, as_branch(feed, top_parent) if top_parent else Branch(0j, 1.0))]
    while pending:
        name, above, parent, (z, ratio, _, shunt, own_limits) = pending.pop()
        if name in row_of:
            raise InputError(f"bus {name} is on a loop, and this method is for radial feeders")
        row = row_of[name] = len(row_of)
        k, first_unit, first_limit = number.get(name, -1), len(unit_of_row), len(limits)
        unit_of_row += units_at.get(name, ())
        if own_limits:
            limits += own_limits
            row_of_limit += [row] * len(own_limits)
        places.fromlist([parent, k < 0, not above, first_unit, len(unit_of_row), first_limit, len(limits), k])
        if k < 0:
            figures.fromlist([z.real, z.imag, ratio, 0.0, 0.0, 0.0])
            continue
        onward: dict[str, list[Line]] = {}
        for line in lines_at[k]:
            if (there := line.to_bus if line.from_bus == name else line.from_bus) != above:
                onward.setdefault(there, []).append(line)
        for there in reversed(onward):
            child = as_branch(onward[there], name)
            shunt += child.parent_shunt
            pending.append((there, name, row, child))
        bus, g = area.buses[k], shunt.real
        shunts = bus.shunt_kw / 1e3 + g, bus.shunt_loss_kw / 1e3 + g, bus.shunt_kvar / 1e3 + shunt.imag
        figures.fromlist([z.real, z.imag, ratio, *shunts])

    rows = _strided(places, "parent remote source first_unit end_unit first_limit end_limit bus")
    return Tree(
        names=list(row_of),
        bus_of_row=rows.pop("bus"),
        rows=rows | _strided(figures, "r x ratio g g_loss b"),
        units={},
        limits=columns_of(LimitRow, map(limit_row, limits)),
        terminals=limits,
        row_of_bus=array("q", map(row_of.__getitem__, number)),
        row_of_unit=array("q", sorted(range(len(unit_of_row)), key=unit_of_row.__getitem__)),
        unit_of_row=array("q", unit_of_row),
        row_of_limit=row_of_limit,
        row_of_port=[row_of[port.bus if port.role == "parent" else port.neighbour] for port in area.ports],
        top_parent=top_parent,
    )


def _bus_columns(buses: Sequence[Bus], bus_of_row: Sequence[int]) -> dict[str, Sequence[float]]:
    remote = Bus("", 0.0, vm_min=0.0, vm_max=0.0)
    rows = [buses[k] if k >= 0 else remote for k in bus_of_row]
    return {
        "pd": array("d", [bus.p_kw / 1e3 for bus in rows]),
        "qd": array("d", [bus.q_kvar / 1e3 for bus in rows]),
        "v_min": array("d", [bus.vm_min * bus.vm_min for bus in rows]),
        "v_max": array("d", [bus.vm_max * bus.vm_max for bus in rows]),
    }


def _unit_columns(generators: Sequence[Generator], unit_of_row: Sequence[int]) -> dict[str, Sequence[float]]:
    units = (generators[k] for k in unit_of_row)
    rows = ((unit.source, *unit_ranges(unit), unit.cost_per_mw2h, unit.cost_per_mwh, 0.0, 0.0) for unit in units)
    return columns_of(UnitRow, rows)


def columns_of(kind: type, rows: Iterable[tuple[float, ...]]) -> dict[str, Sequence[float]]:
    columns = _strided(array("d", chain.from_iterable(rows)), " ".join(kind.__annotations__))
    whole = (name for name, of in kind.__annotations__.items() if of is int)
    return columns | {name: array("q", map(int, columns[name])) for name in whole}


def _strided(flat: Sequence[Any], names: str) -> dict[str, Any]:
    keys = names.split()
    return {key: flat[k :: len(keys)] for k, key in enumerate(keys)}
