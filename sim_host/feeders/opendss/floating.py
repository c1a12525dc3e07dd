"""Voltages that almost nothing holds. OpenDSS settles on some value for them, but an OPF needs exactly one."""

from dataclasses import replace
from math import hypot, inf, sqrt
from typing import Any

import numpy as np

from agent.grid.elements import Generator
from agent.grid.phases import PHASES
from sim_host.feeders.conductor_graph import spare_conductors
from sim_host.feeders.opendss.branches import flat, square
from sim_host.feeders.opendss.elements import engine_voltages, kind_of
from sim_host.model.feeder import Feeder
from sim_host.powerflow.conductors import Conductors, solve

FLOATING_SHIFT = 3.0  # p.u. by which a unit's rated current, passed to ground, would shift a floating zone
WEAKLY_HELD = 1e-6  # a spare conductor's admittance to all else, as a share of that along it
TIE_KVA = 100.0  # that a spare conductor's tie would pass at 1 p.u.


def wye_units_without_ground(feeder: Feeder) -> list[str]:
    """Three-phase units whose neutral is the only ground of their zone.

    With equal constant power in each phase, such a neutral has several voltages or none.
    """
    units = [unit for unit in feeder.generators if _is_grounded_wye(unit)]
    if not units:
        return []
    grid = Conductors(feeder, [0j] * len(feeder.generators))
    amps = np.zeros(grid.size, complex)
    for unit in units:
        nodes = grid.at(unit.bus, PHASES)
        amps[nodes] += (unit.kva if unit.kva < inf else hypot(unit.p_kw, unit.q_kvar)) / (3 * grid.base[nodes])
    try:
        shift = abs(solve(grid.linear_matrix(1.0), amps, grid.base)) / grid.base
    except RuntimeError:  # singular, which a power flow reports
        return []
    return [unit.id for unit in units if shift[grid.at(unit.bus, PHASES)].min() > FLOATING_SHIFT]


def _is_grounded_wye(unit: Generator) -> bool:
    legs = sorted(unit.phases.legs) if unit.phases else []
    return kind_of(unit.id) in ("generator", "pvsystem", "storage") and legs == [(node, 0) for node in PHASES]


def with_spares_tied(feeder: Feeder, dss: Any) -> Feeder:
    """Hold each spare conductor that only a trace of capacitance holds, at the voltage that it has in the engine.

    The tie draws a current in proportion to the spare node's departure from a fixed share of a live node's voltage. So
    it passes nothing in OpenDSS's solution, and in any other no more than a part of that trace's charging current.
    """
    spares = list(spare_conductors(feeder))
    if not spares:
        return feeder
    grid = Conductors(feeder, [0j] * len(feeder.generators))
    voltage, buses = engine_voltages(dss, grid.nodes), {bus.id: bus for bus in feeder.buses}
    is_spare, diagonal = {node for nodes in spares for node in nodes}, abs(grid.y.diagonal())
    for nodes in spares:
        places = [grid.index[node] for node in nodes]
        if abs(grid.y[places][:, places].sum()) > WEAKLY_HELD * diagonal[places].max():
            continue
        name, node = nodes[0]
        bus, own = buses[name], buses[name].phases
        assert own is not None
        at_bus = voltage[grid.at(name, own.nodes)]
        live = [k for k, other in enumerate(own.nodes) if (name, other) not in is_spare and at_bus[k]]
        row, tie_s = own.nodes.index(node), TIE_KVA / (1000 * (bus.kv / sqrt(3)) ** 2)
        shunt = square(own.g_s, own.b_s) if own.g_s else np.zeros((len(own.nodes),) * 2, complex)
        shunt[row, row] += tie_s
        if live:
            reference = max(live, key=lambda k: abs(at_bus[k]))
            shunt[row, reference] -= tie_s * at_bus[row] / at_bus[reference]
        g_s, b_s = flat(shunt)
        buses[name] = bus._replace(phases=own._replace(g_s=g_s, b_s=b_s))
    return replace(feeder, buses=tuple(buses.values()))
