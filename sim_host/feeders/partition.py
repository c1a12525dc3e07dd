"""Cuts a feeder into connected areas of about equal size."""

import heapq
from collections.abc import Hashable

from agent.errors import InputError
from sim_host.feeders.model import Feeder
from sim_host.feeders.topology import neighbours

USUAL_AREAS = 4


def choose_areas(feeder: Feeder, areas: int | str | None) -> dict[str, Hashable]:
    """Each bus's area: by `--areas` (a number, or "all" for one bus each), else as the file names them, else four."""
    if areas is None:
        if any(bus.area for bus in feeder.buses):
            return {bus.id: bus.area for bus in feeder.buses}
        return dict(partition(feeder, min(USUAL_AREAS, len(feeder.buses))))
    if areas == "all":
        return {bus.id: bus.id for bus in feeder.buses}
    if not (str(areas).isdecimal() and len(str(areas)) < 10 and 1 <= int(areas) <= len(feeder.buses)):
        raise InputError(f"--areas is {areas!r}. Give a number from 1 to {len(feeder.buses)} (the buses), or all.")
    return dict(partition(feeder, int(areas)))


def partition(feeder: Feeder, count: int) -> dict[str, int]:
    """The largest area is as small as it can be on a spanning tree. Each source gets an area, whatever `count` is."""
    joined = neighbours(feeder)
    order = [unit.bus for unit in feeder.generators if unit.source]
    roots, index = len(order), {bus: n for n, bus in enumerate(order)}
    children: list[list[int]] = []
    for bus in order:
        below = [there for there in dict.fromkeys(joined[bus]) if there not in index]
        children.append(list(range(len(order), len(order) + len(below))))
        index.update(zip(below, children[-1], strict=True))
        order += below

    low, high = -(-len(order) // count), len(order)
    while low < high:
        middle = (low + high) // 2
        if roots + len(_cuts(children, middle)) <= max(count, roots):
            high = middle
        else:
            low = middle + 1
    tops = {*range(roots), *_cuts(children, low)}
    largest = [(-len(_members(children, tops, top)), top) for top in tops]
    heapq.heapify(largest)
    while len(tops) < count:
        size, top = heapq.heappop(largest)
        middle, moved = _halfway(children, tops, top)
        tops.add(middle)
        heapq.heappush(largest, (size + moved, top))
        heapq.heappush(largest, (-moved, middle))
    return {order[bus]: area for area, top in enumerate(sorted(tops)) for bus in _members(children, tops, top)}


def _cuts(children: list[list[int]], most: int) -> list[int]:
    """The fewest buses to start new areas at, so that none is larger than `most` (Kundu and Misra's rule)."""
    size, cuts = [1] * len(children), []
    for bus in range(len(children) - 1, -1, -1):
        for child in children[bus]:
            size[bus] += size[child]
        if size[bus] > most:
            for child in sorted(children[bus], key=size.__getitem__, reverse=True):
                if size[bus] > most:
                    size[bus] -= size[child]
                    cuts.append(child)
    return cuts


def _members(children: list[list[int]], tops: set[int], top: int) -> list[int]:
    members = [top]
    for bus in members:
        members += [child for child in children[bus] if child not in tops]
    return members


def _halfway(children: list[list[int]], tops: set[int], top: int) -> tuple[int, int]:
    """The bus that splits an area most evenly, and how many it takes with it."""
    members, size = _members(children, tops, top), dict[int, int]()
    for bus in reversed(members):
        size[bus] = 1 + sum(size.get(child, 0) for child in children[bus])
    middle = min(members[1:], key=lambda bus: abs(2 * size[bus] - len(members)))
    return middle, size[middle]
