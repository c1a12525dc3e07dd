"""The voltages that the general model starts from: those with no load, followed along the tree."""

from cmath import rect
from math import radians

import numpy as np

from agent.algorithms.newton.general.elements import BALANCED_NODE
from agent.algorithms.newton.general.network import StampedArea
from agent.algorithms.newton.general.terms import SLOT, Array
from agent.grid.phases import PHASES
from agent.grid.topology import ends

VECTOR_GROUP = 29.0  # degrees; a smaller shift only steers the flow around a loop, and turns no voltage


def flat_voltages(network: StampedArea, x: Array) -> None:
    """Fill in the area's voltages, given the parent's."""
    V = x.view(complex)  # a slot's voltage is V[slot // 2]
    for slot, voltage in network.fixed.items():
        V[slot // 2] = voltage
    (_three_phase if network.area.three_phase else _balanced)(network, V)


def _balanced(network: StampedArea, V: Array) -> None:
    """1 p.u., or as near as the limits allow."""
    area, limits = network.area, {place.bus: place for place in network.wiring.places}
    angle = {unit.bus: radians(unit.va_deg) for unit in area.generators if unit.source}
    for bus, above in network.wiring.above.items():
        if above is not None and bus not in angle:
            line = network.wiring.lines[ends(bus, above)][0]
            shift = radians(line.shift_deg) * (abs(line.shift_deg) > VECTOR_GROUP)
            angle[bus] = np.angle(V[network.wiring.node[above, BALANCED_NODE] // 2]) + (
                shift if line.from_bus == bus else -shift
            )
        low, high = limits[bus].vm_min, limits[bus].vm_max
        V[network.wiring.node[bus, BALANCED_NODE] // 2] = rect(
            min(max(1.0, 0.9 * low + 0.1 * high), 0.1 * low + 0.9 * high), angle[bus]
        )


def _three_phase(network: StampedArea, V: Array) -> None:
    feeds = {
        span.far: (ports.A[k], own[k, : ports.A.shape[2]] // 2, far[k] // 2)
        for ports, own, far in network.wiring.batches
        for k, span in enumerate(ports.spans)
        if network.wiring.above.get(span.far) == span.near
    }
    buses = {bus.id: bus for bus in network.area.buses}
    for bus, above in network.wiring.above.items():
        if above is not None:
            A, near, far = feeds[bus]
            V[far] = A @ V[near]
        elif (source := network.area.source) is not None and source.phases is not None:
            behind = network.source_currents[source.id] - SLOT * len(source.phases.legs)
            V[[network.wiring.node[bus, a] // 2 for a, _ in source.phases.legs]] = V[behind // 2]
        own = {node: network.wiring.node[bus, node] // 2 for node in buses[bus].phases.nodes if node in PHASES}  # type: ignore[union-attr]
        live = [node for node, at in own.items() if V[at]]
        for node in own.keys() - live:  # it is supplied around a loop
            V[own[node]] = (
                V[own[live[0]]] * rect(1, radians(120 * (live[0] - node)))
                if live
                else rect(1, radians(120 * (1 - node)))
            )
