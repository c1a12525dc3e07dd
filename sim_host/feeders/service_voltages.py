"""Finds what customers see at each bus of a three-phase feeder, which is where its voltage limits hold.

That is the voltage to the neutral at a bus that has one, and between phases in a zone that serves nobody in wye.
Elsewhere it is the voltage to ground. A zone is what lines join, up to the transformers.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from math import sqrt

import numpy as np

from agent.grid.elements import Bus, Line
from agent.grid.phases import PHASES
from agent.grid.topology import islands
from sim_host.feeders.conductor_graph import Node, conductor_graph, is_transformer
from sim_host.model.feeder import Feeder
from sim_host.model.validate import amended
from sim_host.powerflow.conductors import Conductors

LIVE = 0.5  # p.u.; a conductor with less is no phase
STEPS_DOWN = 1.5  # the least ratio of a service transformer; a regulator has less


def with_service_voltages(feeder: Feeder) -> Feeder:
    """A valid feeder with `service_to` at each bus that does not state it."""
    if not feeder.three_phase:
        return feeder
    wiring = _Wiring(feeder)

    def found(bus: Bus) -> Bus:
        assert bus.phases is not None
        if bus.phases.service_to or not any(service_to := wiring.service_to(bus)):
            return bus
        return bus._replace(phases=bus.phases._replace(service_to=service_to))

    return amended(feeder, buses=tuple(map(found, feeder.buses)))


class _Wiring:
    def __init__(self, feeder: Feeder) -> None:
        wires = tuple(line for line in feeder.lines if not is_transformer(line))
        windings = [line for line in feeder.lines if is_transformer(line)]
        self._zone = {bus: piece[0] for piece in islands(replace(feeder, lines=wires)) for bus in piece}
        self._fed = {unit.bus for unit in feeder.generators if unit.source}
        self._voltages = cache(lambda: _linear_voltages(feeder))

        # What hangs between the nodes of each bus.
        self._legs = {bus.id: [leg[:2] for leg in bus.phases.legs] for bus in feeder.buses if bus.phases}
        for unit in feeder.generators:
            self._legs[unit.bus] += unit.phases.legs if unit.phases and not unit.source else ()
        self._in_wye = self._zones_in_wye(windings)

        self._joined, self._in_use = conductor_graph(feeder)

    def _zones_in_wye(self, windings: list[Line]) -> set[str]:
        """A service transformer from one phase to the neutral is a load in wye.

        A zone that has no load at all is also taken as wye if it has any such winding, as a regulator does.
        """
        zone = self._zone
        loaded = {zone[bus] for bus, legs in self._legs.items() if legs}
        found = {zone[bus] for bus, legs in self._legs.items() for leg in legs if not set(leg) <= set(PHASES)}
        for line in windings:
            assert line.phases is not None
            from_nodes, to_nodes, from_kv, _, _ = line.phases
            for bus, nodes, ratio in (
                (line.from_bus, from_nodes, from_kv / line.kv),
                (line.to_bus, to_nodes, line.kv / from_kv),
            ):
                if sum(node in PHASES for node in nodes) == 1 and (ratio > STEPS_DOWN or zone[bus] not in loaded):
                    found.add(zone[bus])
        return found

    def service_to(self, bus: Bus) -> tuple[int, ...]:
        assert bus.phases is not None
        nodes = bus.phases.nodes
        phases = sorted(node for node in nodes if node in PHASES and (bus.id, node) in self._in_use)
        if neutral := self._neutral(bus.id, nodes):
            others = dict.fromkeys(phases, neutral)
        elif self._zone[bus.id] in self._in_wye or bus.id in self._fed or self._is_split_phase(bus.id, phases):
            others = dict.fromkeys(phases, 0)
        else:  # a lone phase is then paired with itself, since it can serve nobody
            others = dict(zip(phases, phases[1:] + phases[:1], strict=True))
        return tuple(others.get(node, node) if node in PHASES else 0 for node in nodes)

    def _neutral(self, bus: str, nodes: tuple[int, ...]) -> int:
        """The one to which its loads return, or else the first that a line brings. 0 if it has none."""
        returns = [max(leg) for leg in self._legs[bus] if min(leg) in PHASES and max(leg) not in PHASES]
        if returns:
            return max(sorted(returns), key=returns.count)
        brought = (
            n for n in sorted(nodes) if n not in PHASES and (bus, n) in self._joined and (bus, n) in self._in_use
        )
        return next((node for node in brought if abs(self._voltages().get((bus, node), 0j)) < LIVE), 0)

    def _is_split_phase(self, bus: str, phases: list[int]) -> bool:
        """Two legs in opposition, on a base that suits each leg better than both together."""
        if len(phases) != 2:
            return False
        one, other = (self._voltages().get((bus, node), 0j) for node in phases)
        return abs(one + other) < 0.2 and abs(abs(one) - 1) < abs(abs(one - other) / sqrt(3) - 1)


def _linear_voltages(feeder: Feeder) -> Mapping[Node, complex]:
    """In p.u., with the loads as impedances. Empty if there are none, which a power flow will report."""
    try:
        with np.errstate(all="ignore"):
            grid = Conductors(feeder, [0j] * len(feeder.generators))
            return dict(zip(grid.nodes, (grid.linear_voltage(1.0) / grid.base).tolist(), strict=True))
    except (RuntimeError, np.linalg.LinAlgError):
        return {}
