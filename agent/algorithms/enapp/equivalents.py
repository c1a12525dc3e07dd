"""An area's picture of its neighbours, as a feeder of its own. Voltages are in p.u., and powers in kW and kvar."""

from collections.abc import Sequence
from math import inf, sqrt
from typing import NamedTuple

from agent.algorithms.common.line_limits import LimitRow, loading
from agent.algorithms.common.radial import TreeRow, tree_of
from agent.algorithms.newton import NEWTON
from agent.grid.area import Area
from agent.grid.elements import Bus, Generator
from agent.runtime.kernels import INTERPRETER
from agent.runtime.method import Links, Method, Outcome, Task, Values
from agent.runtime.settings import Settings

UPSTREAM = "(upstream)"

# Ours, not tuned. A sweep that takes longer, or whose squared voltage leaves the range, hands the area to newton.
MOST_SWEEPS, PRECISION = 30, 1e-10
LOWEST_V, HIGHEST_V = 0.01, 4.0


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
        loads = [(bus, complex(*draw)) for bus, draw in zip(self.feeding, draws, strict=True)]
        if (found := self._passive.flow(voltage[0], loads)) is None:
            return None
        vm_pu, drawn = found
        p_kw = [*(unit.p_max_kw for unit in units), drawn.real]
        q_kvar = [*(unit.q_max_kvar for unit in units), drawn.imag]
        return Outcome("converged", vm_pu=vm_pu, p_kw=p_kw, q_kvar=q_kvar)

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


class PassiveArea:
    """One with nothing to decide, as most small areas are. A sweep finds its power flow far sooner than newton."""

    def __init__(self, feeder: Area) -> None:
        """`feeder` has a stand-in for the bus above as its source, and no load yet for the areas below."""
        self._tree = tree = tree_of(feeder)
        self._rows = INTERPRETER.table(TreeRow, len(tree.names), tree.rows)
        limits = INTERPRETER.table(LimitRow, len(tree.terminals), tree.limits)
        self._limits = list(zip(tree.row_of_limit, limits, strict=True))
        self._load = [complex(bus.pd, bus.qd) for bus in self._rows]  # MW
        for unit in feeder.generators:
            if not unit.source:
                self._load[tree.names.index(unit.bus)] -= complex(unit.p_max_kw, unit.q_max_kvar) / 1e3

    def flow(self, vm: float, draws: Sequence[tuple[int, complex]]) -> tuple[list[float], complex] | None:
        """Each bus's voltage and the kVA drawn from above, given more kVA at some buses. None if a limit is broken."""
        rows, load = self._rows, list(self._load)
        for number, kva in draws:
            load[self._tree.row_of_bus[number]] += kva / 1e3
        v, l = [vm * vm] * len(rows), [0.0] * len(rows)
        for _ in range(MOST_SWEEPS):
            flow = [s + complex(bus.g, -bus.b) * u for s, bus, u in zip(load, rows, v, strict=True)]
            for j in range(len(rows) - 1, 0, -1):  # Sadnan and Dubey's (1a) and (1b)
                flow[j] += complex(rows[j].r, rows[j].x) * l[j]
                flow[rows[j].parent] += flow[j]
            change = 0.0
            for j, bus in enumerate(rows[1:], 1):
                r, x, v_i, s = bus.r, bus.x, v[bus.parent], flow[j]
                was_l, was_v = l[j], v[j]
                l[j] = (s.real * s.real + s.imag * s.imag) / v_i  # (1d)
                v[j] = (v_i - 2 * (r * s.real + x * s.imag) + (r * r + x * x) * l[j]) / bus.ratio  # (1c)
                if not LOWEST_V < v[j] < HIGHEST_V:
                    return None
                change = max(change, abs(v[j] - was_v), abs(l[j] - was_l) / (l[j] or 1.0))
            if change < PRECISION:
                shares = (loading(end, flow[j].real, flow[j].imag, v[rows[j].parent], v[j]) for j, end in self._limits)
                within = all(rows[j].v_min <= v[j] <= rows[j].v_max for j in range(1, len(rows)))
                within = within and all(share <= 1 for share in shares)
                return ([sqrt(v[row]) for row in self._tree.row_of_bus], 1e3 * flow[0]) if within else None
        return None
