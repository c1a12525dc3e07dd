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
    """Fill in the area's voltages with no load, along the tree from the parent's."""
    V = x.view(complex)  # a slot's voltage is V[slot // 2]
    for slot, voltage in network.fixed.items():
        V[slot // 2] = voltage
    (_flat_three_phase if network.area.three_phase else _flat_balanced)(network, V)


def _flat_balanced(network: StampedArea, V: Array) -> None:
    """1 p.u., or as near as the limits allow."""
    wiring = network.wiring
    limits = {place.bus: (place.vm_min, place.vm_max) for place in wiring.places}
    angle = {unit.bus: radians(unit.va_deg) for unit in network.area.generators if unit.source}
    for bus, above in wiring.above.items():
        if above is not None and bus not in angle:
            line = wiring.lines[ends(bus, above)][0]
            shift = radians(line.shift_deg) * (abs(line.shift_deg) > VECTOR_GROUP)
            turn = shift if line.from_bus == bus else -shift
            angle[bus] = np.angle(V[wiring.node[above, BALANCED_NODE] // 2]) + turn
        low, high = limits[bus]
        vm = min(max(1.0, 0.9 * low + 0.1 * high), 0.1 * low + 0.9 * high)
        V[wiring.node[bus, BALANCED_NODE] // 2] = rect(vm, angle[bus])


def _flat_three_phase(network: StampedArea, V: Array) -> None:
    wiring = network.wiring
    feeds = {
        span.far: (ports.A[k], own[k, : ports.A.shape[2]] // 2, far[k] // 2)
        for ports, own, far in wiring.batches
        for k, span in enumerate(ports.spans)
        if wiring.on_tree(span)
    }
    nodes = {bus.id: bus.phases.nodes for bus in network.area.buses if bus.phases}
    for bus, above in wiring.above.items():
        if above is not None:
            A, near, far = feeds[bus]
            V[far] = A @ V[near]  # (G5), with no current
        elif (source := network.area.source) is not None and source.phases is not None:
            behind = network.source_currents[source.id] - SLOT * len(source.phases.legs)
            V[[wiring.node[bus, a] // 2 for a, _ in source.phases.legs]] = V[behind // 2]
        own = {node: wiring.node[bus, node] // 2 for node in nodes[bus] if node in PHASES}
        live = [node for node, at in own.items() if V[at]]
        for node in own.keys() - live:  # it is supplied around a loop
            turn = rect(1, radians(120 * ((live[0] if live else 1) - node)))
            V[own[node]] = V[own[live[0]]] * turn if live else turn
