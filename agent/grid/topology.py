"""Questions about how a grid's buses are joined, each answered in linear time and without recursion."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar, cast

from agent.grid.elements import Bus, Generator, Line


class Grid(Protocol):
    """A feeder or an area. Lines that leave it are passed over."""

    @property
    def buses(self) -> Sequence[Bus]: ...
    @property
    def lines(self) -> Sequence[Line]: ...
    @property
    def generators(self) -> Sequence[Generator]: ...


Place = TypeVar("Place")  # a bus, or a node of one
AnyGrid = TypeVar("AnyGrid", bound=Grid)


def with_rows(grid: AnyGrid, **changes: Any) -> AnyGrid:
    """`dataclasses.replace`, for code that takes either an area or a feeder."""
    return cast(AnyGrid, replace(cast(Any, grid), **changes))


def neighbours(grid: Grid) -> dict[str, list[str]]:
    """Each bus's neighbours, in the order of the lines. Parallel lines count once."""
    joined: dict[str, list[str]] = {bus.id: [] for bus in grid.buses}
    for line in grid.lines:
        here, there = joined.get(line.from_bus), joined.get(line.to_bus)
        if here is not None and there is not None and here is not there:
            here.append(line.to_bus)
            there.append(line.from_bus)
    for others in joined.values():
        if len(others) > len(set(others)):
            others[:] = dict.fromkeys(others)
    return joined


def ends(a: str, b: str) -> tuple[str, str]:
    return (a, b) if a < b else (b, a)


def parallel_sets(grid: Grid) -> dict[tuple[str, str], list[Line]]:
    """All the lines between each two buses, by their `ends`."""
    between: dict[tuple[str, str], list[Line]] = {}
    for line in grid.lines:
        between.setdefault(ends(line.from_bus, line.to_bus), []).append(line)
    return between


def search(joined: Mapping[Place, Sequence[Place]], roots: Iterable[Place]) -> dict[Place, Place | None]:
    """Each bus's parent in a breadth-first search, in the order in which it reaches them. A root has None."""
    parent: dict[Place, Place | None] = dict.fromkeys(roots)
    queue = list(parent)
    for bus in queue:
        for other in joined[bus]:
            if other not in parent:
                parent[other] = bus
                queue.append(other)
    return parent


class RootedTree(NamedTuple):
    """A spanning tree of each feeder, with its buses numbered from the sources outwards."""

    buses: list[str]
    parent: list[int]  # -1 at a source
    children: list[list[int]]


def root_buses(grid: Grid, joined: Mapping[str, Sequence[str]]) -> list[str]:
    """The bus of the first source in each connected piece."""
    fed = [unit.bus for unit in grid.generators if unit.source]
    roots: list[str] = []
    seen: set[str] = set()
    for bus in fed:
        if bus not in seen:
            roots.append(bus)
            seen.update(search(joined, [bus]) if len(fed) > 1 else ())
    return roots


def rooted_tree(grid: Grid) -> RootedTree:
    joined = neighbours(grid)
    above = search(joined, root_buses(grid, joined))
    number: dict[str | None, int] = {None: -1} | {bus: n for n, bus in enumerate(above)}
    tree = RootedTree(list(above), [number[bus] for bus in above.values()], [[] for _ in above])
    for bus, parent in enumerate(tree.parent):
        if parent >= 0:
            tree.children[parent].append(bus)
    return tree


def depths(grid: Grid) -> dict[str, int]:
    """How many lines lie between each bus and its source."""
    tree, depth = rooted_tree(grid), [0] * len(grid.buses)
    for bus, parent in enumerate(tree.parent):
        depth[bus] = depth[parent] + 1 if parent >= 0 else 0
    return dict(zip(tree.buses, depth, strict=True))


def limited_ends(grid: Grid) -> list[str]:
    """For each line, the bus at which a three-phase limit holds.

    That is the end further from the source, or `to_bus` on an island with a loop or several sources.
    """
    joined, depth = neighbours(grid), depths(grid)
    fed = {unit.bus for unit in grid.generators if unit.source}
    radial: set[str] = set()
    for tree in _trees(joined):
        if sum(len(joined[bus]) for bus in tree) == 2 * (len(tree) - 1) and len(fed.intersection(tree)) == 1:
            radial.update(tree)
    return [
        line.from_bus if line.to_bus in radial and depth[line.from_bus] > depth[line.to_bus] else line.to_bus
        for line in grid.lines
    ]


def islands(grid: Grid) -> list[list[str]]:
    """The buses of each connected piece."""
    names = [bus.id for bus in grid.buses]
    return [names] if _grows_in_order(grid, names) else list(map(list, _trees(neighbours(grid))))


def _grows_in_order(grid: Grid, names: list[str]) -> bool:
    """Whether the lines, taken as they come, join all the buses. Most files list them so, which spares a search."""
    waiting, reached = set(names[1:]), set(names[:1])
    for line in grid.lines:
        new, old = (line.to_bus, line.from_bus) if line.to_bus in waiting else (line.from_bus, line.to_bus)
        if new in waiting and old in reached:
            waiting.remove(new)
            reached.add(new)
    return bool(names) and not waiting


def is_forest(grid: Grid) -> bool:
    """Whether it has just the lines that it takes to join its islands: no loop, and none in parallel or outwards."""
    return len(grid.lines) == len(grid.buses) - len(islands(grid))


def find_loop(grid: Grid) -> list[str] | None:
    """The buses of one loop, in order around it, or None if the feeder is radial. Parallel lines are no loop."""
    joined = {} if is_forest(grid) else neighbours(grid)
    for parent in _trees(joined):
        for bus in parent:
            for other in joined[bus]:
                if parent[bus] != other and parent[other] != bus:
                    one, two = _path_from_root(parent, bus), _path_from_root(parent, other)
                    shared = sum(a == b for a, b in zip(one, two, strict=False))
                    return one[shared - 1 :] + two[shared:][::-1]
    return None


def _trees(joined: dict[str, list[str]]) -> Iterator[dict[str, str | None]]:
    """A breadth-first spanning tree of each island, as each bus's parent."""
    seen: set[str] = set()
    for root in joined:
        if root not in seen:
            tree = search(joined, [root])
            seen.update(tree)
            yield tree


def _path_from_root(parent: dict[str, str | None], bus: str) -> list[str]:
    path = [bus]
    while (above := parent[path[-1]]) is not None:
        path.append(above)
    return path[::-1]
