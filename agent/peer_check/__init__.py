"""The check that ends a run with no host, before any set-point is written. It shares no arithmetic with the methods.

Each agent tests its own limits. Then what the buses draw at the set-points is summed from the leaves, and the voltages
that this gives are followed from the source and compared with the method's. An agent that finds a fault ends the run
for all, and none calls it converged before all have agreed.
"""

from dataclasses import replace
from math import hypot
from operator import add

from agent.grid import limits
from agent.grid.area import Area, Port, area_tree
from agent.grid.elements import Generator, service_voltages, voltage_places
from agent.grid.topology import ends, parallel_sets
from agent.grid.unbalance import unbalance_at, unbalance_limits
from agent.peer_check.equations import BalancedEquations, Equations, Phasors, check_unit, reject
from agent.runtime.method import Ability, Crossing, Links, Method, Outcome, Rejected, Values, is_whole
from agent.runtime.settings import Settings

LIMITS_ONLY = (
    "only the limits of voltages and generators were checked, because a daemon is too old or the method "
    "gives no angles or flows"
)
Flows = dict[tuple[str, str], Phasors]  # what the lines from one bus towards another draw from the first


def checked(method: Method) -> Method:
    """The method followed by the check."""

    async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
        outcome = await method.solve(area, links, settings)
        if not isinstance(outcome, Outcome):
            raise Rejected(f"the method failed at bus {area.name}: it did not return an Outcome")
        converged = outcome.status == "converged"
        if converged:
            _check_limits(area, outcome)
        links = links.among(Ability.CHECK)
        sweep = Sweep(area, links)
        blind = bool(links.lacking(Ability.CHECK)) or not sweep.can_follow(outcome)
        load = sum(hypot(bus.p_kw, bus.q_kvar) for bus in area.buses)
        generation = sum(map(hypot, outcome.p_kw, outcome.q_kvar))
        own = [float(not converged), float(blind), float(sweep.is_meshed), load, generation]
        failures, blind_agents, meshed, *kva = await links.agree(own, add)
        if failures:
            return Outcome("not_converged", outcome.iterations, "another bus has no answer") if converged else outcome
        if blind_agents:
            return replace(outcome, message=LIMITS_ONLY, half_checked=True)
        outcome.crossings = await sweep.run(_equations(area, outcome, max(*kva, 1e-3), meshed > 0))
        await links.agree(())  # no agent has found a fault
        return outcome

    return replace(method, solve=solve)


def _check_limits(area: Area, outcome: Outcome) -> None:
    if not is_whole(outcome, area):
        reject(f"the method gave no finite value for some bus or generator at bus {area.name}")
    service = service_voltages(area.buses, outcome.vm_pu, outcome.va_deg)
    for place, vm in zip(voltage_places(area.buses, area.generators), service, strict=True):
        if max(place.vm_min - vm, vm - place.vm_max) > limits.VOLTAGE_TOLERANCE:
            reject(limits.voltage_breach(place.id, vm, place.vm_min, place.vm_max))
    for bus, places in unbalance_limits(area.buses, area.generators) if outcome.va_deg else ():
        found = unbalance_at(places, outcome.vm_pu, outcome.va_deg)
        if found > bus.max_unbalance + limits.VOLTAGE_TOLERANCE:
            reject(limits.unbalance_breach(bus, found))
    for unit, power in zip(area.generators, map(complex, outcome.p_kw, outcome.q_kvar), strict=True):
        if not unit.source:  # whose power is known only after the sweep
            check_unit(unit, power, 0.0)


def _equations(area: Area, outcome: Outcome, throughput_kva: float, meshed: bool) -> Equations:
    if not area.three_phase:
        return BalancedEquations(area, outcome, throughput_kva)
    from agent.peer_check.three_phase import ThreePhaseEquations  # only it needs numpy

    return ThreePhaseEquations(area, outcome, throughput_kva, meshed)


class Sweep:
    """Along the area's spanning tree. The lines that are not on it carry what the method says that they do."""

    def __init__(self, area: Area, links: Links) -> None:
        self._area, self._links = area, links
        self._tree, self._lines, self._own = area_tree(area), parallel_sets(area), {bus.id for bus in area.buses}
        on_tree = {ends(bus.id, above) for bus, above, _ in self._tree if above is not None}
        on_tree |= {ends(port.bus, port.neighbour) for port in area.ports if port.role == "child"}
        self._chords = [pair for pair in self._lines if pair not in on_tree]
        self._other_sources = [unit for unit in area.generators if unit.source and unit is not area.source]
        self.is_meshed = bool(self._chords or self._other_sources)

    def can_follow(self, outcome: Outcome) -> bool:
        if self._area.three_phase:
            return len(outcome.va_deg) == len(outcome.vm_pu) and (bool(outcome.currents) or not self.is_meshed)
        return not self._chords or len(outcome.flows) == len(self._area.lines)

    async def run(self, equations: Equations) -> dict[Port, Crossing]:
        await self._voltage_from_parent(equations, equations.claimed)
        self._voltages_to_children(equations, equations.claimed)
        flows = await self._sum_draws(equations)
        found = await self._follow_voltages(equations)
        for source in self._other_sources:
            _check_source(equations, source, equations.check_other_source(source, found[source.bus]))
        await self._close_loops(equations, found, flows)
        return {
            port: Crossing(found[port.neighbour], {})
            if port.role == "parent"
            else Crossing(found[port.bus], flows[port.bus, port.neighbour])
            for port in self._area.ports
        }

    async def _sum_draws(self, equations: Equations) -> Flows:
        """From the leaves to the parent. Returns the flows into the lines off the tree and towards the children."""
        links, flows = self._links, {}
        for pair in self._chords:
            for bus, far in (pair, pair[::-1]):
                if bus in self._own:
                    flows[bus, far] = equations.claimed_flow(self._lines[pair], bus)
        for child, values in zip(links.children, await links.gather(links.children), strict=True):
            bus, below, _ = self._area.ports[child]
            flows[bus, below] = _phasors(self._nodes(equations, bus, below), values)
        for (bus, _), flow in flows.items():
            equations.add_draw(bus, flow)

        for row, above, lines in reversed(self._tree):
            if above is not None:
                draw = equations.cross(lines, above, row.id)
                if above in self._own:
                    equations.add_draw(above, draw)
                elif links.parent is not None:
                    links.send(links.parent, _floats(draw))
        return flows

    async def _follow_voltages(self, equations: Equations) -> dict[str, Phasors]:
        found: dict[str, Phasors] = {}
        if (source := self._area.source) is not None:
            found[source.bus], power = equations.supply(source)
            _check_source(equations, source, power)
        await self._voltage_from_parent(equations, found)
        for bus, above, _ in self._tree:
            if above is not None:
                found[bus.id] = equations.descend(found[above], above, bus.id)
            equations.compare(bus.id, found[bus.id])
        self._voltages_to_children(equations, found)
        return found

    async def _voltage_from_parent(self, equations: Equations, voltages: dict[str, Phasors]) -> None:
        if (parent := self._links.parent) is not None:
            bus, above, _ = self._area.ports[parent]
            voltages[above] = _phasors(self._nodes(equations, above, bus), await self._links.receive(parent))

    def _voltages_to_children(self, equations: Equations, voltages: dict[str, Phasors]) -> None:
        for child in self._links.children:
            bus, below, _ = self._area.ports[child]
            self._links.send(child, _floats({n: voltages[bus][n] for n in self._nodes(equations, bus, below)}))

    async def _close_loops(self, equations: Equations, found: dict[str, Phasors], flows: Flows) -> None:
        """A line off the tree must carry its claimed flow between the voltages that the tree gives its ends."""
        ties = {number: port for number, port in enumerate(self._area.ports) if port.role == "tie"}
        for number, (bus, far, _) in ties.items():
            flow = flows[bus, far]
            self._links.send(number, [*_floats({node: found[bus][node] for node in flow}), *_floats(flow)])
        for (bus, far, _), values in zip(ties.values(), await self._links.gather(list(ties)), strict=True):
            nodes = self._nodes(equations, far, bus)
            found[far] = _phasors(nodes, values[: 2 * len(nodes)])
            flows[far, bus] = _phasors(nodes, values[2 * len(nodes) :])
        for pair in self._chords:
            bus, far = pair if pair[0] in self._own else pair[::-1]
            equations.close_loop(self._lines[pair], bus, found[bus], found[far], flows[far, bus])

    def _nodes(self, equations: Equations, bus: str, far: str) -> list[int]:
        """Those of `bus` that its lines to `far` touch."""
        return equations.nodes(self._lines[ends(bus, far)], bus)


def _check_source(equations: Equations, source: Generator, power: complex) -> None:
    for problem in limits.imbalances(source, equations.power[source.id], power, equations.throughput_kva):
        reject(problem)
    check_unit(source, power, equations.throughput_kva)


def _floats(phasors: Phasors) -> list[float]:
    return [part for _, value in sorted(phasors.items()) for part in (value.real, value.imag)]


def _phasors(nodes: list[int], values: Values) -> Phasors:
    return dict(zip(nodes, map(complex, values[::2], values[1::2]), strict=True))
