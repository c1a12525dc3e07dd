"""Questions about how a feeder's buses are joined, each answered in linear time and without recursion."""

from collections.abc import Iterator

from sim_host.feeders.model import Feeder


def neighbours(feeder: Feeder) -> dict[str, list[str]]:
    """Each bus's neighbours, in the order of the lines. Parallel lines count once."""
    joined: dict[str, dict[str, None]] = {bus.id: {} for bus in feeder.buses}
    for line in feeder.lines:
        if line.from_bus in joined and line.to_bus in joined and line.from_bus != line.to_bus:
            joined[line.from_bus][line.to_bus] = joined[line.to_bus][line.from_bus] = None
    return {bus: list(others) for bus, others in joined.items()}


def islands(feeder: Feeder) -> list[list[str]]:
    """The buses of each connected piece."""
    return [list(tree) for tree in _trees(neighbours(feeder))]


def find_loop(feeder: Feeder) -> list[str] | None:
    """The buses of one loop, in order around it, or None if the feeder is radial. Parallel lines are no loop."""
    joined = neighbours(feeder)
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
        if root in seen:
            continue
        parent: dict[str, str | None] = {root: None}
        queue = [root]
        for bus in queue:
            for other in joined[bus]:
                if other not in parent:
                    parent[other] = bus
                    queue.append(other)
        seen.update(parent)
        yield parent


def _path_from_root(parent: dict[str, str | None], bus: str) -> list[str]:
    path = [bus]
    while (above := parent[path[-1]]) is not None:
        path.append(above)
    return path[::-1]
