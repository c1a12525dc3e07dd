"""Which nodes of a three-phase feeder its conductors join, and which conductors are spare."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from agent.grid.elements import Line
from agent.grid.topology import search
from sim_host.model.feeder import Feeder

Node = tuple[str, int]
_TRANSFORMERS = ("transformer.", "autotrans.", "trafo")


def conductor_graph(feeder: Feeder) -> tuple[dict[Node, list[Node]], set[Node]]:
    """The neighbours of each node along its conductor, and the nodes that are in use.

    A conductor is in use if a load, unit, source or winding is connected to it, or if it ends at ground.
    """
    joined: dict[Node, list[Node]] = defaultdict(list)
    used = {(bus.id, node) for bus in feeder.buses if bus.phases for leg in bus.phases.legs for node in leg[:2]}
    used |= {(unit.bus, node) for unit in feeder.generators if unit.phases for leg in unit.phases.legs for node in leg}
    for line in feeder.lines:
        if is_transformer(line):
            used.update(_terminals(line))
            continue
        for node, other in _conductors(line):
            joined[node].append(other or node)
            used.update([] if other else [node])
    on_lines = dict(joined)
    return on_lines, set(search(joined, used))


def spare_conductors(feeder: Feeder) -> Iterator[list[Node]]:
    """The nodes of each one."""
    joined, seen = conductor_graph(feeder)
    for node in joined:
        if node not in seen:
            nodes = list(search(joined, [node]))
            seen.update(nodes)
            yield nodes


def is_transformer(line: Line) -> bool:
    return line.id.startswith(_TRANSFORMERS) or (line.phases is not None and line.phases.from_kv != line.kv)


def _terminals(line: Line) -> list[Node]:
    assert line.phases is not None
    return [(line.from_bus, n) for n in line.phases.from_nodes] + [(line.to_bus, n) for n in line.phases.to_nodes]


def _conductors(line: Line) -> Iterator[tuple[Node, Node | None]]:
    """Each terminal, with the one at the other end of its conductor: the two have the same row, but for its sign."""
    assert line.phases is not None
    terminals, near = _terminals(line), len(line.phases.from_nodes)
    if len(terminals) == 2:
        yield from zip(terminals, terminals[::-1], strict=True)
        return
    y = np.hypot(line.phases.g_s, line.phases.b_s).reshape(len(terminals), -1)
    own = np.sqrt(y.diagonal()) + 1e-150
    coupling = y / np.outer(own, own)  # 1 along a conductor, and less between two
    coupling[:near, :near] = coupling[near:, near:] = 0.0
    partners = coupling.argmax(axis=1).tolist()
    for k, partner in enumerate(partners):
        yield terminals[k], terminals[partner] if partners[partner] == k and coupling[k, partner] else None
