"""The check that ends a run with no host, before any set-point is written. It shares no arithmetic with the methods.

Each agent tests its own limits. Then what the buses draw at the set-points is summed from the leaves, and the voltages
that this gives are followed from the source and compared with the method's. An agent that finds a fault ends the run
for all, and none calls it converged before all have agreed.
"""

from dataclasses import replace
from math import hypot
from operator import add

from agent.grid import limits
from agent.grid.area import Area
from agent.grid.elements import voltage_places
from agent.peer_check.balanced import BalancedEquations
from agent.peer_check.equations import Equations, check_unit, reject
from agent.peer_check.sweep import Sweep
from agent.runtime.method import Ability, Links, Method, Outcome, Rejected, is_whole
from agent.runtime.settings import Settings

LIMITS_ONLY = (
    "only the limits of voltages and generators were checked, because a daemon is too old or the method "
    "gives no angles or flows"
)


def checked(method: Method) -> Method:
    """The method followed by the check."""

    async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
        outcome = await method.solve(area, links, settings)
        if not isinstance(outcome, Outcome):
            raise Rejected(f"the method failed at bus {area.name}: it did not return an Outcome")
        converged = outcome.status == "converged"
        if converged:
            _check_limits(area, outcome)
        sweep, links = Sweep(area), links.among(Ability.CHECK)
        blind = bool(links.lacking(Ability.CHECK)) or not sweep.can_follow(outcome)
        load = sum(hypot(bus.p_kw, bus.q_kvar) for bus in area.buses)
        generation = sum(map(hypot, outcome.p_kw, outcome.q_kvar))
        own = [float(not converged), float(blind), float(sweep.is_meshed), load, generation]
        failures, blind_agents, meshed, *kva = await links.agree(own, add)
        if failures:
            return Outcome("not_converged", outcome.iterations, "another bus has no answer") if converged else outcome
        if blind_agents:
            return replace(outcome, message=LIMITS_ONLY)
        await sweep.run(_equations(area, outcome, max(*kva, 1e-3), meshed > 0), links)
        await links.agree(())
        outcome.crossings = sweep.crossings
        return outcome

    return replace(method, solve=solve)


def _check_limits(area: Area, outcome: Outcome) -> None:
    if not is_whole(outcome, area):
        reject(f"the method gave no finite value for some bus or generator at bus {area.name}")
    for place, vm in zip(voltage_places(area.buses, area.generators), outcome.vm_pu, strict=True):
        if max(place.vm_min - vm, vm - place.vm_max) > limits.VOLTAGE_TOLERANCE:
            reject(limits.voltage_breach(place.id, vm, place.vm_min, place.vm_max))
    for unit, power in zip(area.generators, map(complex, outcome.p_kw, outcome.q_kvar), strict=True):
        if not unit.source:  # whose power is known only after the sweep
            check_unit(unit, power, 0.0)


def _equations(area: Area, outcome: Outcome, throughput_kva: float, meshed: bool) -> Equations:
    if not area.three_phase:
        return BalancedEquations(area, outcome, throughput_kva)
    from agent.peer_check.three_phase import ThreePhaseEquations  # only it needs numpy

    return ThreePhaseEquations(area, outcome, throughput_kva, meshed)
