"""Sadnan and Dubey's equivalent network approximation: each area solves its own exact problem, all at once.

An area sees the feeder above it as a fixed voltage and each area below as a fixed load, and those are all that
neighbours exchange. No price crosses a boundary, so no area acts for the good of another, and the result is near
the optimum but not at it. The child owns the line between two areas.
"""

from collections.abc import Sequence
from math import hypot, inf
from typing import Protocol

from agent.algorithms.newton import NEWTON
from agent.area import Area
from agent.grid import Bus, Generator
from agent.method import Finding, Links, Method, Outcome, Task, Values, explain
from agent.settings import Settings

TOLERANCE = 4e-5  # on the undamped change at a boundary: p.u. for voltage, and of the feeder's load for power
PAPER_TOLERANCE = 1e-3
DER_DAMPING = 2.33  # the paper's alpha; the other objectives do better with none
MOST_DAMPING = 12.0
MAX_ITERATIONS = 300  # and ten more for each area between the source and the furthest leaf
UPSTREAM = "(upstream)"


class Equivalents(Protocol):
    """How an area pictures its neighbours. Voltages are in p.u., and powers in kW and kvar."""

    def first_draw(self, draws: Sequence[Values]) -> Values:
        """What the area would draw from its parent with no losses, given the same for its children."""

    def first_voltages(self, voltage: Values) -> Sequence[Values]:
        """At each child's port with no load, given the parent's (which is empty at the source)."""

    def problem(self, voltage: Values, draws: Sequence[Values]) -> Area:
        """The area as a feeder of its own, with its own buses and generators first."""

    def boundary(self, outcome: Outcome) -> tuple[Values, Sequence[Values]]:
        """From that feeder's outcome: the draw from the parent, and the voltage at each child's port."""

    def own_part(self, outcome: Outcome) -> Outcome: ...


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    equivalents: Equivalents = BalancedEquivalents(area)
    draws, voltage, kva, depth = await _first_guess(area, links, equivalents)
    alpha = settings.damping if settings.damping is not None else DER_DAMPING * (settings.objective == "der")
    # What is left unsettled at each boundary adds up along a chain of areas.
    tolerance = settings.tolerance or (PAPER_TOLERANCE if settings.stop == "paper" else TOLERANCE / max(1, depth / 5))
    most = settings.max_iterations or MAX_ITERATIONS + 10 * depth
    local = Settings("newton", settings.objective, tolerance=min(1e-3 * tolerance, 1e-8))
    ports = links.children if links.parent is None else [*links.children, links.parent]
    outcome, unheeded = Outcome("not_converged"), inf
    changes: list[float] = []
    window = 2 * depth + 4

    while True:
        if unheeded > tolerance / 100:  # else the last solution still stands
            outcome, unheeded = _solve_alone(equivalents.problem(voltage, draws), local, links), 0.0
        draw, voltages = equivalents.boundary(outcome) if outcome.vm_pu else ((), [()] * len(draws))
        for port, values in zip(ports, [*voltages, draw], strict=False):
            links.send(port, values)
        heard = await links.gather(ports)
        change = 0.0
        for number, (new, old) in enumerate(zip(heard, [*draws, voltage], strict=False)):
            if new:
                scale = kva if number < len(draws) else 1.0
                change = max(change, *(abs(a - b) / scale for a, b in zip(new, old, strict=True)))
                heard[number] = [(a + alpha * b) / (1 + alpha) for a, b in zip(new, old, strict=True)]
            else:  # that area has no power flow this time
                heard[number] = old
        draws, voltage = heard[: len(draws)], heard[-1] if links.parent is not None else ()
        unheeded += change
        change, troubled = await links.agree([change, float(outcome.status != "converged")])
        if area.source is not None and outcome.p_kw:
            links.record(outcome.p_kw[area.generators.index(area.source)], change)
        await links.end_round()
        changes.append(change)
        if len(changes) == 2 * window:
            if settings.damping is None and max(changes[window:]) > 0.5 * max(changes[:window]):
                alpha = min(2 * alpha + 1, MOST_DAMPING)  # it oscillates; every area sees the same changes
            del changes[:window]
        if change <= tolerance or links.round >= most:
            break

    result = equivalents.own_part(outcome)
    result.status, result.iterations, result.message, result.findings = "not_converged", links.round, "", []
    if change > tolerance:
        result.message = f"the boundaries did not settle in {links.round} iterations; try more --damping, or newton"
    elif not troubled:
        result.status = "converged"
    if outcome.status != "converged":
        said = (
            f"the area of bus {area.name} cannot meet its limits alone, and enapp asks no other for help (newton does)"
        )
        severity = max((finding.severity for finding in outcome.findings), default=0.0)
        result.findings = [Finding("area", severity, f"{said}: {explain([outcome])}")]
    return result


async def _first_guess(area: Area, links: Links, equivalents: Equivalents) -> tuple[list[Values], Values, float, int]:
    """One pass up and one down: the children's draws, our voltage, the feeder's load in kVA, and its depth in areas."""
    below = await links.gather(links.children)
    draws: list[Values] = [values[2:] for values in below]
    kva = sum(hypot(bus.p_kw, bus.q_kvar) for bus in area.buses) + sum(values[0] for values in below)
    depth = 1 + max((values[1] for values in below), default=0.0)
    voltage: Values = ()
    if links.parent is not None:
        links.send(links.parent, [kva, depth, *equivalents.first_draw(draws)])
        kva, depth, *voltage = await links.receive(links.parent)
    for child, theirs in zip(links.children, equivalents.first_voltages(voltage), strict=True):
        links.send(child, [kva, depth, *theirs])
    return draws, voltage, kva or 1.0, int(depth)


def _solve_alone(feeder: Area, settings: Settings, links: Links) -> Outcome:
    task = Task(NEWTON, feeder, settings, links.machine)
    while task.outcome is None:
        task.resume()
    return task.outcome


class BalancedEquivalents:
    def __init__(self, area: Area) -> None:
        self._area = area
        self._above = next((port.neighbour for port in area.ports if port.role == "parent"), None)
        index = {bus.id: number for number, bus in enumerate(area.buses)}
        self._feeding = [index[port.bus] for port in area.ports if port.role == "child"]
        below = {port.neighbour for port in area.ports if port.role == "child"}
        self._lines = tuple(line for line in area.lines if line.from_bus not in below and line.to_bus not in below)

    def first_draw(self, draws: Sequence[Values]) -> Values:
        area = self._area
        p = sum(bus.p_kw for bus in area.buses) - sum(min(max(0.0, u.p_min_kw), u.p_max_kw) for u in area.generators)
        q = sum(bus.q_kvar - bus.shunt_kvar for bus in area.buses)
        return p + sum(draw[0] for draw in draws), q + sum(draw[1] for draw in draws)

    def first_voltages(self, voltage: Values) -> Sequence[Values]:
        source = self._area.source
        return [voltage if source is None else (source.vm_pu or 1.0,)] * len(self._feeding)

    def problem(self, voltage: Values, draws: Sequence[Values]) -> Area:
        buses, units = list(self._area.buses), self._area.generators
        for number, (p, q) in zip(self._feeding, draws, strict=True):
            buses[number] = buses[number]._replace(p_kw=buses[number].p_kw + p, q_kvar=buses[number].q_kvar + q)
        if self._above is not None:
            buses.append(Bus(self._above, 1.0, vm_min=voltage[0], vm_max=voltage[0]))  # lines carry their own kV
            units += (Generator(UPSTREAM, self._above, -inf, inf, -inf, inf, vm_pu=voltage[0], source=True),)
        return Area(tuple(buses), self._lines, units)

    def boundary(self, outcome: Outcome) -> tuple[Values, Sequence[Values]]:
        return (outcome.p_kw[-1], outcome.q_kvar[-1]), [(outcome.vm_pu[number],) for number in self._feeding]

    def own_part(self, outcome: Outcome) -> Outcome:
        buses, units = len(self._area.buses), len(self._area.generators)
        return Outcome("", vm_pu=outcome.vm_pu[:buses], p_kw=outcome.p_kw[:units], q_kvar=outcome.q_kvar[:units])


ENAPP = Method(solve, ("loss", "voltage", "der"), by_area=True, paper_stop=True, damped=True, seconds_per_bus=3e-3)
