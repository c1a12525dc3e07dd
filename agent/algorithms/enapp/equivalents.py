"""An area's picture of its neighbours, as a feeder of its own. Voltages are in p.u., and powers in kW and kvar."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from agent.algorithms.enapp.passive import PassiveArea
from agent.algorithms.newton import NEWTON
from agent.grid.area import Area
from agent.grid.elements import Bus, Generator
from agent.runtime.method import Links, Method, Outcome, Task, Values
from agent.runtime.settings import Settings

UPSTREAM = "(upstream)"


class AreaAnswer(NamedTuple):
    outcome: Outcome  # for the area's own buses and generators
    draw: Values  # from the parent; this and the voltages are empty if the area has no power flow
    voltages: Sequence[Values]  # at each child's port


def run_alone(method: Method, feeder: Area, settings: Settings, links: Links) -> Outcome:
    task = Task(method, feeder, settings, links.backend)
    while task.outcome is None:
        task.resume()
    return task.outcome


class Equivalents:
    """Of a balanced area."""

    def __init__(self, area: Area, links: Links) -> None:
        self.area, self.links = area, links
        self.above = None if links.parent is None else area.ports[links.parent].neighbour
        self._passive: PassiveArea | None = None
        index = {bus.id: number for number, bus in enumerate(area.buses)}
        self.feeding = [index[area.ports[child].bus] for child in links.children]
        below = {area.ports[child].neighbour for child in links.children}
        self.lines = tuple(line for line in area.lines if line.from_bus not in below and line.to_bus not in below)

    def first_draw(self, draws: Sequence[Values]) -> Values:
        """What the area would draw from its parent with no losses, given the same for its children."""
        area = self.area
        p = sum(bus.p_kw for bus in area.buses) - sum(min(max(0.0, u.p_min_kw), u.p_max_kw) for u in area.generators)
        q = sum(bus.q_kvar - bus.shunt_kvar for bus in area.buses)
        return p + sum(draw[0] for draw in draws), q + sum(draw[1] for draw in draws)

    def first_voltages(self, voltage: Values) -> Sequence[Values]:
        """At each child's port with no load, given the parent's (which is empty at the source)."""
        source = self.area.source
        return [voltage if source is None else (source.vm_pu or 1.0,)] * len(self.feeding)

    def solve(self, voltage: Values, draws: Sequence[Values], settings: Settings) -> AreaAnswer:
        outcome = self._sweep(voltage, draws) or run_alone(NEWTON, self._feeder(voltage, draws), settings, self.links)
        if not outcome.vm_pu:
            return AreaAnswer(outcome, (), [()] * len(draws))
        draw, voltages = (outcome.p_kw[-1], outcome.q_kvar[-1]), [(outcome.vm_pu[number],) for number in self.feeding]
        return AreaAnswer(self.own_part(outcome, 1), draw, voltages)

    def _sweep(self, voltage: Values, draws: Sequence[Values]) -> Outcome | None:
        """None unless the area has nothing to decide and meets its limits."""
        units = self.area.generators
        if self.above is None or any(u.p_min_kw < u.p_max_kw or u.q_min_kvar < u.q_max_kvar for u in units):
            return None
        if self._passive is None:
            self._passive = PassiveArea(self._feeder(voltage, [(0.0, 0.0)] * len(draws)))
        found = self._passive.flow(
            voltage[0], [(bus, complex(*draw)) for bus, draw in zip(self.feeding, draws, strict=True)]
        )
        if found is None:
            return None
        p_kw, q_kvar = [*(u.p_max_kw for u in units), found[1].real], [*(u.q_max_kvar for u in units), found[1].imag]
        return Outcome("converged", vm_pu=found[0], p_kw=p_kw, q_kvar=q_kvar)

    def _feeder(self, voltage: Values, draws: Sequence[Values]) -> Area:
        buses, units = list(self.area.buses), self.area.generators
        for number, (p, q) in zip(self.feeding, draws, strict=True):
            buses[number] = buses[number]._replace(p_kw=buses[number].p_kw + p, q_kvar=buses[number].q_kvar + q)
        if self.above is not None:
            buses.append(Bus(self.above, 1.0, vm_min=voltage[0], vm_max=voltage[0]))  # lines carry their own kV
            units += (Generator(UPSTREAM, self.above, -inf, inf, -inf, inf, vm_pu=voltage[0], source=True),)
        return Area(tuple(buses), self.lines, units)

    def own_part(self, outcome: Outcome, upstream_nodes: int) -> Outcome:
        """Without the stand-in for the feeder above, which comes last."""
        if self.above is not None:
            del outcome.vm_pu[-upstream_nodes:], outcome.va_deg[-upstream_nodes:], outcome.p_kw[-1], outcome.q_kvar[-1]
        return outcome
