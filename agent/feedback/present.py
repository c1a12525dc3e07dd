"""The plant as it is now: what its units give, and the voltages that the model has for that."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from math import hypot, inf

from agent.algorithms.newton import NEWTON
from agent.grid.area import Area
from agent.grid.conditions import Conditions, Power, Readings, under
from agent.grid.elements import Bus, Generator, place_ids, service_voltages
from agent.grid.layouts import Layouts
from agent.grid.problem import problem_of
from agent.runtime.kernels import INTERPRETER
from agent.runtime.method import Links
from agent.runtime.settings import Settings

WIDE = (0.5, 1.5)  # p.u.: limits that no state of a live feeder reaches


def present_outputs(area: Area, readings: Readings, solved: Mapping[str, Power]) -> dict[str, Power] | None:
    """Of every generator: as its device has it, or else as last `solved`. None if there is no telling for one."""
    outputs = {}
    for unit in problem_of(area).at(0).generators:
        if unit.source:
            continue
        if unit.p_min_kw == unit.p_max_kw and unit.q_min_kvar == unit.q_max_kvar:
            outputs[unit.id] = unit.p_max_kw, unit.q_max_kvar
        elif power := readings.outputs.get(unit.id) or solved.get(unit.id):
            outputs[unit.id] = min(power[0], unit.p_max_kw), power[1]  # the sun may have gone in
        else:
            return None
    return outputs


async def model_voltages(
    area: Area, links: Links, settings: Settings, outputs: Mapping[str, Power], solved: Mapping[str, float]
) -> dict[str, float]:
    """A power flow among the agents, which is a solve with nothing to choose. It is empty if that fails.

    A source whose voltage is free is taken to hold the one that was last `solved`.
    """
    area = problem_of(area).at(0)
    sources = [unit for unit in area.generators if unit.source]
    chosen = {unit.id: solved[unit.bus] for unit in sources if unit.bus in solved}
    area = under(area, Conditions(held={unit.id: None for unit in sources} | dict(outputs), source_vm=chosen))
    fed = {unit.bus for unit in sources}

    def unlimited_bus(bus: Bus) -> Bus:
        return bus if bus.id in fed else bus._replace(vm_min=WIDE[0], vm_max=WIDE[1])

    def unlimited_unit(unit: Generator) -> Generator:
        unit = unit._replace(p_min_kw=-inf, p_max_kw=inf, q_min_kvar=-inf, q_max_kvar=inf, kva=inf)
        return unit._replace(q_min_points=(), q_max_points=())

    area = replace(
        area,
        buses=tuple(map(unlimited_bus, area.buses)),
        lines=tuple(line._replace(max_kva=inf, angle_min_deg=-inf, angle_max_deg=inf) for line in area.lines),
        generators=tuple(unlimited_unit(unit) if unit.source else unit for unit in area.generators),
    )
    # It shares the run's messages and its count of rounds, but not what the method keeps for its next start.
    apart = copy(links)
    apart.memory, apart.layouts, apart.backend = {}, Layouts(), INTERPRETER
    outcome = await NEWTON.solve(area, apart, Settings(objective="loss"))
    links.round = apart.round
    if outcome.status != "converged":
        return {}
    return dict(zip(place_ids(area.buses), service_voltages(area.buses, outcome.vm_pu, outcome.va_deg), strict=True))


def without_rise(area: Area, outputs: Mapping[str, Power], overvoltage: bool) -> Area:
    """No unit may give more than its present output into an overvoltage, or less into an undervoltage.

    A plan is left as it is, since its later periods would be bound too.
    """

    def bound(unit: Generator) -> Generator:
        if unit.source or unit.id not in outputs or unit.kvar_per_kw is not None:
            return unit
        kw, kvar = outputs[unit.id]
        kw, kvar = min(max(kw, unit.p_min_kw), unit.p_max_kw), min(max(kvar, unit.q_min_kvar), unit.q_max_kvar)
        if hypot(kw, kvar) > 1.001 * unit.kva:  # its rating has shrunk, so it cannot stay where it is
            return unit
        return (
            unit._replace(p_max_kw=kw, q_max_kvar=kvar) if overvoltage else unit._replace(p_min_kw=kw, q_min_kvar=kvar)
        )

    return area if area.horizon else replace(area, generators=tuple(map(bound, area.generators)))
