"""What one agent knows: a connected set of buses and the lines that leave it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from agent.grid.elements import Bus, Generator, Line
from agent.grid.horizon import Horizon
from agent.grid.topology import ends, neighbours, parallel_sets, search

Role = Literal["parent", "child", "tie"]


class Port(NamedTuple):
    """A way out of an area. Parallel lines between the same two buses share one port."""

    bus: str  # ours
    neighbour: str  # the bus at the far end
    role: Role  # what the neighbour is to us on the tree from the source; a tie closes a loop


@dataclass(frozen=True)
class Area:
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]  # inside the area and across its ports, in the feeder's order
    generators: tuple[Generator, ...]
    ports: tuple[Port, ...] = ()
    horizon: Horizon | None = None  # in a plan

    @property
    def source(self) -> Generator | None:
        """The source that roots the tree of areas, if it is here. A grid's further sources are among `generators`."""
        if any(port.role == "parent" for port in self.ports):
            return None
        return next((unit for unit in self.generators if unit.source), None)

    @property
    def three_phase(self) -> bool:
        return self.buses[0].phases is not None

    @property
    def name(self) -> str:
        """The bus nearest the source."""
        for port in self.ports:
            if port.role == "parent":
                return port.bus
        source = self.source
        return source.bus if source else self.buses[0].id


def split_into_areas(
    buses: Sequence[Bus],
    lines: Iterable[Line],
    generators: Iterable[Generator],
    ports: Iterable[Port],
    horizon: Horizon | None = None,
) -> list[Area]:
    """The connected pieces that are left when the lines across `ports` are cut."""
    ports = tuple(ports)
    lines = tuple(lines)
    cut = {(port.bus, port.neighbour) for port in ports}
    joined: dict[str, list[str]] = {bus.id: [] for bus in buses}
    for line in lines:
        a, b = line.from_bus, line.to_bus
        if (a, b) not in cut and (b, a) not in cut:
            joined[a].append(b)
            joined[b].append(a)

    piece: dict[str, int] = {}
    parts: list[tuple[list[Bus], list[Line], list[Generator], list[Port]]] = []
    for bus in buses:
        if bus.id not in piece:
            piece.update(dict.fromkeys(search(joined, [bus.id]), len(parts)))
            parts.append(([], [], [], []))
        parts[piece[bus.id]][0].append(bus)
    for line in lines:
        for index in {piece.get(line.from_bus), piece.get(line.to_bus)}:
            if index is not None:
                parts[index][1].append(line)
    for unit in generators:
        parts[piece[unit.bus]][2].append(unit)
    for port in ports:
        parts[piece[port.bus]][3].append(port)
    areas = [Area(tuple(b), tuple(l), tuple(g), tuple(p)) for b, l, g, p in parts]
    return [replace(area, horizon=horizon.of(area)) for area in areas] if horizon else areas


class TreeBus(NamedTuple):
    bus: Bus
    parent: str | None  # the next bus towards the source, which for the first lies in another area; None at the source
    lines: tuple[Line, ...]  # between the two: none at the source, and several if they are parallel


def area_tree(area: Area) -> list[TreeBus]:
    """The area's buses, each after its parent, beginning with `area.name`. Lines that close a loop are left out."""
    buses, between = {bus.id: bus for bus in area.buses}, parallel_sets(area)
    parents = search(neighbours(area), [area.name])
    parents[area.name] = next((port.neighbour for port in area.ports if port.role == "parent"), None)
    return [
        TreeBus(buses[name], parent, () if parent is None else tuple(between[ends(name, parent)]))
        for name, parent in parents.items()
    ]
