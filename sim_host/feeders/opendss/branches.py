"""OpenDSS elements as lines, each of which joins exactly two buses.

Two things that OpenDSS accepts would be spoilt by rounding, and are mended here: elements of almost no impedance, and
windings with no ground.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from agent.grid.elements import Line
from agent.grid.phases import BusPhases
from agent.grid.topology import islands
from sim_host.feeders.opendss.elements import WINDINGS, Matrix, admittance, bus_names, kind_of, listed
from sim_host.model.feeder import Feeder

Node = tuple[str, int]
MOST_MVA = 1e9  # siemens times kV squared
_ROUNDING = 1e-14  # of an element's largest admittance
_TIE = 1e-8  # of a winding's admittance; about what OpenDSS's usual ppm_antifloat gives


class BranchMatrix(NamedTuple):
    name: str
    nodes: list[Node]  # without ground and open conductors, bus by bus
    y: Matrix
    amps: float  # allowed at the last bus


def conductors_of(dss: Any, name: str) -> list[Node | None]:
    """Make the element active, and give the node of each conductor, or None if it is open."""
    dss.Circuit.SetActiveElement(name)
    element = dss.CktElement
    count, order = element.NumConductors(), element.NodeOrder()
    found: list[Node | None] = []
    for terminal, bus in enumerate(bus_names(dss)):
        any_open = element.IsOpen(terminal + 1, 0)
        for k in range(count):
            is_open = any_open and element.IsOpen(terminal + 1, k + 1)
            found.append(None if is_open else (bus, order[terminal * count + k]))
    if name.startswith("autotrans."):  # its series winding ends at the second terminal's bus
        names = ["ground.0", *dss.Circuit.YNodeOrder()]
        places = (names[index].lower().partition(".") for index in element.NodeRef())
        return [closed and (bus, int(node)) for closed, (bus, _, node) in zip(found, places, strict=True)]
    return found


def read_branch(dss: Any, name: str, ampacities: bool) -> BranchMatrix:
    conductors = conductors_of(dss, name)
    used = [node for node in conductors if node and node[1]]
    buses = list(dict.fromkeys(bus for bus, _ in used))
    nodes = sorted(set(used), key=lambda node: (buses.index(node[0]), node[1]))
    joins = np.array([[conductor == node for node in nodes] for conductor in conductors], dtype=float)
    y = admittance(dss)
    if len(buses) == 2 and kind_of(name) not in WINDINGS:
        dss.Circuit.SetActiveBus(buses[0])
        y = _capped(y, dss.Bus.kVBase() * sqrt(3))
    return BranchMatrix(name, nodes, joins.T @ y @ joins, _amps(dss, name) if ampacities else inf)


def _amps(dss: Any, name: str) -> float:
    amps, windings = dss.CktElement.NormalAmps(), dss.CktElement.NumTerminals()
    if kind_of(name) in WINDINGS:  # its NormAmps is for the first winding
        kvs = [float(kv) for kv in listed(dss.Properties.Value("kvs"))]
        amps *= kvs[0] / sum(kvs[1:windings])
    return float(amps) if amps > 0 else inf


def _capped(y: Matrix, kv: float) -> Matrix:
    """A pi section's admittance, with its series part scaled down to `MOST_MVA` if it is more."""
    half, largest = len(y) // 2, abs(y).max()
    if largest * kv**2 <= MOST_MVA:
        return y
    series = np.kron([[-1, 1], [1, -1]], y[:half, half:])
    shunt = np.where(abs(y - series) > _ROUNDING * largest, y - series, 0)
    return np.asarray(series * (MOST_MVA / (largest * kv**2)) + shunt)


def in_pairs(branch: BranchMatrix) -> Iterator[BranchMatrix]:
    """An element on three or more buses as one for each pair of them: the mesh equivalent, which needs no star bus.

    The parts add up to the element exactly. No current passes through a part while the element has no load.
    """
    own: defaultdict[str, list[int]] = defaultdict(list)
    for k, (bus, _) in enumerate(branch.nodes):
        own[bus].append(k)
    if len(own) <= 2:
        yield branch
        return
    y = branch.y
    diagonal: dict[tuple[str, str], Matrix] = {}
    for bus, here in own.items():
        others = [k for k in range(len(y)) if k not in here]
        no_load = np.zeros((len(y), len(here)), complex)  # the other nodes' voltages, for a volt on each of its own
        no_load[others] = np.linalg.lstsq(y[np.ix_(others, others)], -y[np.ix_(others, here)], rcond=1e-11)[0]
        series = {far: -y[np.ix_(here, there)] @ no_load[there] for far, there in own.items() if far != bus}
        shunt = (y[np.ix_(here, here)] - sum(series.values())) / len(series)
        diagonal |= {(bus, far): part + shunt for far, part in series.items()}
    for (first, near), (second, far) in combinations(enumerate(own, 1), 2):
        places, n = own[near] + own[far], len(own[near])
        part = y[np.ix_(places, places)]
        part[:n, :n], part[n:, n:] = diagonal[near, far], diagonal[far, near]
        yield BranchMatrix(
            f"{branch.name}.{first}-{second}", [branch.nodes[k] for k in places], (part + part.T) / 2, inf
        )


def carry_loss(lines: list[Line], bus: str, nodes: list[int], y: Matrix) -> Matrix:
    """Move a shunt's conductance into the lines at its bus, so that its power counts as loss. Return the rest."""
    rest = y.copy()
    ends = [
        (k, p.from_nodes, 0) if line.from_bus == bus else (k, p.to_nodes, len(p.from_nodes))
        for k, line in enumerate(lines)
        if bus in (line.from_bus, line.to_bus) and (p := line.phases)
    ]
    for k, own, offset in sorted(ends, key=lambda end: -len(end[1])):
        phases = lines[k].phases
        assert phases is not None
        shared = [i for i, node in enumerate(nodes) if node in own]
        if (moved := rest[np.ix_(shared, shared)].real).any():
            g = np.reshape(phases.g_s, (len(phases.from_nodes + phases.to_nodes), -1))
            places = [offset + own.index(nodes[i]) for i in shared]
            g[np.ix_(places, places)] += moved
            rest[np.ix_(shared, shared)] -= moved
            lines[k] = lines[k]._replace(phases=phases._replace(g_s=tuple(g.ravel().tolist())))
    return rest


def grounded(feeder: Feeder) -> Feeder:
    """Give each winding that has no ground of its own a weak susceptance to ground, equal on all its bus's nodes.

    Where something else grounds its side of the transformer, the opposite susceptance at the bus cancels it: the
    circuit is then exactly the file's, and the transformer's own matrix can still be inverted.
    """
    # A zone is what wires join, between transformers. Find the windings that float in each.
    wires = tuple(line for line in feeder.lines if not line.id.startswith("transformer."))
    zone = {bus: piece[0] for piece in islands(replace(feeder, lines=wires)) for bus in piece}
    fed = {zone[unit.bus] for unit in feeder.generators if unit.source}
    matrices = {line.id: square(p.g_s, p.b_s) for line in feeder.lines if (p := line.phases)}
    earthed = {zone[bus.id] for bus in feeder.buses if bus.phases and _is_earthed(bus.phases)}
    floating: defaultdict[str, list[tuple[str, dict[int, int]]]] = defaultdict(list)
    for line in feeder.lines:
        ends = _ends(line)
        for bus, places in ends.items():
            together = [k for other in ends if zone[other] == zone[bus] for k in ends[other].values()]
            if zone[bus] not in fed and not _floats(matrices[line.id], together):
                earthed.add(zone[bus])
            elif zone[bus] not in fed and line.id.startswith("transformer."):
                floating[bus].append((line.id, places))
    if not floating:
        return feeder

    # Tie them to ground.
    buses = {bus.id: bus for bus in feeder.buses}
    for bus, windings in floating.items():
        tie = -1j * _TIE * max(abs(matrices[name][k, k]) for name, places in windings for k in places.values())
        sharing = Counter(node for _, places in windings for node in places)
        for name, places in windings:
            for node, k in places.items():
                matrices[name][k, k] += tie / sharing[node]
        if zone[bus] in earthed and (own := buses[bus].phases):
            shunt = np.diag([-tie if node in sharing else 0j for node in own.nodes])
            g, b = flat(shunt + square(own.g_s, own.b_s) if own.g_s else shunt)
            buses[bus] = buses[bus]._replace(phases=own._replace(g_s=g, b_s=b))
    lines = (
        line._replace(phases=p._replace(b_s=flat(matrices[line.id])[1])) for line in feeder.lines if (p := line.phases)
    )
    return replace(feeder, buses=tuple(buses.values()), lines=tuple(lines))


def _ends(line: Line) -> dict[str, dict[int, int]]:
    """For each of its buses, the place of each node in its matrix."""
    assert line.phases is not None
    near, far = line.phases.from_nodes, line.phases.to_nodes
    return {
        line.from_bus: {node: k for k, node in enumerate(near)},
        line.to_bus: {node: k for k, node in enumerate(far, len(near))},
    }


def _is_earthed(bus: BusPhases) -> bool:
    by_shunt = bool(bus.g_s) and not _floats(square(bus.g_s, bus.b_s), slice(None))
    return by_shunt or any(0 in (leg.a, leg.b) for leg in bus.legs)


def _floats(y: Matrix, places: list[int] | slice) -> bool:
    """Whether those conductors can all rise together with no change in any current."""
    return bool(abs(y[:, places].sum(axis=1)).max() <= _ROUNDING * abs(y[:, places]).max())


def flat(y: Matrix) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """An admittance matrix as a row's `g_s` and `b_s`."""
    return tuple(y.real.ravel().tolist()), tuple(y.imag.ravel().tolist())


def square(g_s: tuple[float, ...], b_s: tuple[float, ...]) -> Matrix:
    """The reverse of `flat`."""
    return np.asarray(np.array(g_s) + 1j * np.array(b_s)).reshape(round(sqrt(len(g_s))), -1)
