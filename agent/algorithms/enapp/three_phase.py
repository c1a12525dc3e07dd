"""An unbalanced area's picture of its neighbours: a phasor, or a load to ground, for each conductor."""

from cmath import rect
from collections.abc import Mapping, Sequence
from math import inf, radians, sqrt

import numpy as np

from agent.algorithms.common.scaling import Scale
from agent.algorithms.enapp.equivalents import UPSTREAM, AreaAnswer, Equivalents, run_alone
from agent.algorithms.newton import NEWTON
from agent.algorithms.newton.general.elements import Span
from agent.algorithms.newton.general.network import StampedArea, flat_voltages
from agent.algorithms.newton.general.terms import phasors
from agent.algorithms.newton.general.wiring import Wiring
from agent.grid.area import Area
from agent.grid.elements import Bus, Generator, voltage_places
from agent.grid.phases import BusPhases, Leg, UnitPhases
from agent.runtime.method import Links, Values
from agent.runtime.settings import Settings


class ThreePhaseEquivalents(Equivalents):
    """Values are interleaved: real and imaginary voltage, or kW and kvar."""

    def __init__(self, area: Area, links: Links) -> None:
        super().__init__(area, links)
        self._conductors = [
            Span(
                [line for line in area.lines if port.neighbour in (line.from_bus, line.to_bus)],
                port.bus,
                port.neighbour,
            ).nodes(port.bus)
            for port in area.ports
            if port.role == "child"
        ]
        self._feed = [line for line in area.lines if self.above in (line.from_bus, line.to_bus)]
        self._upstream = Span(self._feed, self.above, area.name).nodes(self.above) if self.above else ()

    def first_draw(self, draws: Sequence[Values]) -> Values:
        """Shared equally, since only a solution shows which conductor carries what."""
        p, q = super().first_draw([(sum(draw[::2]), sum(draw[1::2])) for draw in draws])
        return [p / len(self._upstream), q / len(self._upstream)] * len(self._upstream)

    def first_voltages(self, voltage: Values) -> Sequence[Values]:
        feeder = self._problem(voltage, [[0.0] * 2 * len(nodes) for nodes in self._conductors])
        wiring = Wiring(feeder, 1.0, meshed=False)
        network = StampedArea(wiring, feeder, "loss", Scale(1.0, 0.0, 1.0, 1.0, 0.0))
        flat_voltages(network, x := np.zeros(network.slots.size))
        return self._at_ports(dict(zip(wiring.node, phasors(x, wiring.voltages).tolist(), strict=True)))

    def solve(self, voltage: Values, draws: Sequence[Values], settings: Settings) -> AreaAnswer:
        feeder = self._problem(voltage, draws)
        outcome = run_alone(NEWTON, feeder, settings, self.links)
        if not outcome.vm_pu:
            return AreaAnswer(outcome, (), [()] * len(draws))
        nodes = [(place.bus, place.phase or 0) for place in voltage_places(feeder.buses, ())]
        V = dict(zip(nodes, map(rect, outcome.vm_pu, map(radians, outcome.va_deg)), strict=True))
        given = outcome.currents.pop((self.above or "", UPSTREAM), {})
        kva = [-V[self.above or "", node] * current.conjugate() for node, current in given.items()]
        return AreaAnswer(
            self.own_part(outcome, len(self._upstream)), np.array(kva, complex).view(float).tolist(), self._at_ports(V)
        )

    def _at_ports(self, V: Mapping[tuple[str, int], complex]) -> list[Values]:
        buses = (self.area.buses[number].id for number in self.feeding)
        return [
            np.array([V[bus, node] for node in nodes]).view(float).tolist()
            for bus, nodes in zip(buses, self._conductors, strict=True)
        ]

    def _problem(self, voltage: Values, draws: Sequence[Values]) -> Area:
        buses, units = list(self.area.buses), self.area.generators
        for number, nodes, draw in zip(self.feeding, self._conductors, draws, strict=True):
            bus = buses[number]
            assert bus.phases is not None
            legs = [
                Leg(node, 0, bus.kv / sqrt(3), p, q) for node, p, q in zip(nodes, draw[::2], draw[1::2], strict=True)
            ]
            phases = bus.phases._replace(legs=(*bus.phases.legs, *legs))
            buses[number] = bus._replace(
                p_kw=bus.p_kw + sum(draw[::2]), q_kvar=bus.q_kvar + sum(draw[1::2]), phases=phases
            )
        if self.above is not None:
            line, volts = self._feed[0], np.array(voltage).view(complex)
            kv = line.phases.from_kv if line.phases and line.from_bus == self.above else line.kv
            buses.append(Bus(self.above, kv, phases=BusPhases(self._upstream)))
            polar = tuple(np.abs(volts).tolist()), tuple(np.angle(volts, deg=True).tolist())
            source = UnitPhases(tuple((node, 0) for node in self._upstream), *polar)
            units += (Generator(UPSTREAM, self.above, -inf, inf, -inf, inf, vm_pu=1.0, source=True, phases=source),)
        return Area(tuple(buses), self.lines, units)
