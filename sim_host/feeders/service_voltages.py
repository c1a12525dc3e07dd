"""Finds what customers see at each bus of a three-phase feeder, which is where its voltage limits hold.

That is the voltage to the neutral at a bus that has one, and between phases in a zone that serves nobody in wye.
Elsewhere it is the voltage to ground. A zone is what lines join, up to the transformers.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from math import sqrt

import numpy as np

from agent.formats.document import some
from agent.grid.elements import Bus, Line
from agent.grid.phases import PHASES
from agent.grid.topology import islands
from sim_host.feeders.conductor_graph import Node, conductor_graph, is_transformer
from sim_host.model.feeder import Feeder
from sim_host.model.validate import amended
from sim_host.powerflow.conductors import Conductors

LIVE = 0.5  # p.u.; a conductor with less is no phase
NEAR = 0.25  # p.u. by which a conductor may miss the voltage that shows what it is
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

    buses, notes = tuple(map(found, feeder.buses)), feeder.opf_notes
    if wiring.high_legs:
        notes += (
            f"Node {some(wiring.high_legs)} is the high leg of a four-wire delta. The voltage limits hold only on the "
            "other two phases there, so check the voltages between phases yourself.",
        )
    return amended(feeder, buses=buses, opf_notes=notes)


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

        # Zones with a load between two of nodes 1 to 3, and those where one is rated as if it ended at a neutral.
        across = [
            (self._zone[bus.id], leg.kv * sqrt(3) / bus.kv)
            for bus in feeder.buses
            for leg in (bus.phases.legs if bus.phases else ())
            if leg.a in PHASES and leg.b in PHASES
        ]
        self._loaded_across = {zone for zone, _ in across}
        self._rated_to_neutral = {zone for zone, rated_pu in across if abs(rated_pu - 1) < NEAR}
        self.high_legs: list[str] = []  # that `service_to` has left with no limits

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
        if neutral := self._neutral(bus.id, nodes) or self._neutral_among(bus.id, phases):
            others = dict.fromkeys(phases, neutral)
        elif self._zone[bus.id] in self._in_wye or bus.id in self._fed or self._is_split_phase(bus.id, phases):
            others = dict.fromkeys(phases, 0)
        else:  # a lone phase is then paired with itself, since it can serve nobody
            others = dict(zip(phases, phases[1:] + phases[:1], strict=True))
        if (high := self._high_leg(bus.id, phases)) and others[high] not in PHASES:
            others[high] = high
            self.high_legs.append(f"{bus.id}.{high}")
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

    def _neutral_among(self, bus: str, phases: list[int]) -> int:
        """A neutral that is numbered like a phase, or 0. Beside a delta's grounded corner, the others have 1.73 p.u."""
        if self._zone[bus] not in self._rated_to_neutral or len(phases) < 2:
            return 0
        vm = {node: abs(self._voltages().get((bus, node), 0j)) for node in phases}
        lowest, *others = sorted(phases, key=vm.__getitem__)
        return lowest if vm[lowest] < NEAR and all(abs(vm[node] - 1) < NEAR for node in others) else 0

    def _high_leg(self, bus: str, phases: list[int]) -> int:
        """Of a delta that is grounded midway between its two other phases, or 0. It has 1.73 times their voltage."""
        if self._zone[bus] not in self._loaded_across or len(phases) < 3:
            return 0
        vm = {node: abs(self._voltages().get((bus, node), 0j)) for node in phases}
        *halves, highest = sorted(phases, key=vm.__getitem__)
        return highest if abs(vm[highest] - sqrt(3)) < NEAR and self._is_split_phase(bus, halves) else 0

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
