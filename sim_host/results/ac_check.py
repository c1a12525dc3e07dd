"""`converged` is earned: the agents' set-points go through an AC power flow that shares no arithmetic with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import degrees, hypot, inf, sqrt
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from agent.grid import limits
from agent.grid.elements import Bus, Generator, VoltagePlace, hourly_cost, voltage_places
from agent.grid.layouts import Layouts
from agent.grid.limits import LIMIT_TOLERANCE, VOLTAGE_TOLERANCE, UnitLimit
from agent.grid.phases import PHASES
from agent.grid.topology import islands
from agent.grid.unbalance import unbalance_at, unbalance_limits, with_all_phases
from agent.runtime.method import Finding
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow, service_pu
from sim_host.powerflow.network import Array, Flow

AT_VOLTAGE_LIMIT = 1e-5  # p.u.; neighbouring buses often differ by less than the tolerance


class Reached(NamedTuple):
    """A limit that the set-points reach or pass."""

    kind: str  # voltage, unbalance, line, generator or source
    id: str
    limit: str  # its key in a feeder file
    at: float
    unit: str
    price: float | None = None  # what easing it by one unit would gain, if the method gave multipliers


@dataclass(frozen=True)
class Check:
    flow: Flow
    problems: list[Finding]
    voltage_error_pu: float  # largest gap between the agents and the power flow
    value: float  # of the objective, in the power flow
    reached: Sequence[Reached] = ()  # but for ranges of no width, which leave nothing to choose


def worst_unbalance(feeder: Feeder, flow: Flow) -> float | None:
    """None if no bus has three phases."""
    vm, va = flow.vm_pu.tolist(), flow.va_deg.tolist()
    return max((unbalance_at(places, vm, va) for _, places in with_all_phases(feeder.buses)), default=None)


def check_answer(
    feeder: Feeder,
    objective: str,
    vm_pu: Sequence[float],
    power: Sequence[complex],
    va_deg: Sequence[float] | None = None,
    layouts: Layouts | None = None,
) -> Check:
    """`vm_pu`, `power` (kW + j kvar) and `va_deg` are the agents' own, in the feeder's order."""
    claimed = np.array(vm_pu)
    places: Sequence[Bus | VoltagePlace] = (
        voltage_places(feeder.buses, feeder.generators) if feeder.three_phase else feeder.buses
    )
    fed = {unit.bus for unit in feeder.generators if unit.source and unit.phases is None}
    flow = power_flow(
        feeder,
        setpoints={unit.id: value for unit, value in zip(feeder.generators, power, strict=True)},
        source_vm={place.id: vm for place, vm in zip(places, vm_pu, strict=True) if place.id in fed},
        start=None if va_deg is None else claimed * np.exp(1j * np.radians(va_deg)),
        layouts=layouts,
    )
    if not flow.converged:
        failure = Finding("flow", feeder.name, f"the set-points have no AC power flow: {flow.message}")
        return Check(flow, [failure], np.nan, np.nan)
    gaps = np.abs(flow.vm_pu - claimed)
    throughput = _throughputs(feeder, flow)
    problems: list[Finding] = []
    reached: list[Reached] = []
    for broken, met in (
        _voltages(places, service_pu(feeder, flow)),
        _unbalance(feeder, flow),
        _lines(feeder, flow),
        _angles(feeder, flow),
        _generators(feeder, flow, throughput),
    ):
        problems += broken
        reached += met
    if not gaps[worst := int(np.argmax(gaps))] <= VOLTAGE_TOLERANCE:
        place = places[worst].id
        gap = f"bus {place} is at {flow.vm_pu[worst]:.5f} p.u., not the agents' {claimed[worst]:.5f}"
        problems.append(Finding("disagreement", place, gap))
    for unit, said, actual in zip(feeder.generators, power, flow.generation.tolist(), strict=True):
        if unit.source:
            imbalances = limits.imbalances(unit, said, actual, throughput[unit.id])
            problems += (Finding("disagreement", unit.id, imbalance) for imbalance in imbalances)
    return Check(flow, problems, float(gaps[worst]), objective_value(feeder, objective, flow), reached)


def meets_limits_as_given(feeder: Feeder) -> bool:
    """Whether the file's own set-points are valid, and clear of the grid's limits."""
    flow = power_flow(feeder)
    if not flow.converged:
        return False
    check = check_answer(feeder, "loss", flow.vm_pu.tolist(), flow.generation.tolist(), flow.va_deg.tolist())
    return not check.problems and all(reached.kind == "generator" for reached in check.reached)


def objective_value(feeder: Feeder, objective: str, flow: Flow) -> float:
    if objective == "loss":
        return float(flow.loss_kw)
    if objective == "voltage":
        counted = [place.phase in (None, *PHASES) for place in voltage_places(feeder.buses, ())]
        return sqrt(float(np.sum((flow.vm_pu[counted] ** 2 - 1) ** 2)))
    output = list(zip(feeder.generators, flow.generation.tolist(), strict=True))
    if objective == "der":
        return float(sum(power.real for unit, power in output if not unit.source))
    return sum(hourly_cost(unit, power) for unit, power in output)


def _throughputs(feeder: Feeder, flow: Flow) -> dict[str, float]:
    """For each source, the kVA of its own feeder's load or largest generator, and never quite zero."""
    sources = [unit for unit in feeder.generators if unit.source]
    pieces = islands(feeder) if len(sources) > 1 else ()
    island = {bus: number for number, buses in enumerate(pieces) for bus in buses}
    kva = [0.0] * max(len(pieces), 1)
    for bus in feeder.buses:
        kva[island.get(bus.id, 0)] += hypot(bus.p_kw, bus.q_kvar)
    for unit, size in zip(feeder.generators, np.maximum(np.abs(flow.generation), 1e-3).tolist(), strict=True):
        if size > kva[number := island.get(unit.bus, 0)]:
            kva[number] = size
    return {unit.id: kva[island.get(unit.bus, 0)] for unit in sources}


_Verdict = tuple[list[Finding], list[Reached]]  # the worst broken limit of a kind, and all those that are reached


def _voltages(places: Sequence[Bus | VoltagePlace], vm: Array) -> _Verdict:
    low, high = np.array([bus.vm_min for bus in places]), np.array([bus.vm_max for bus in places])
    broken, reached = [], []
    for key, limit, excess in (("vm_min", low, low - vm), ("vm_max", high, vm - high)):
        if excess[worst := int(np.argmax(excess))] > VOLTAGE_TOLERANCE:
            breach = limits.voltage_breach(places[worst].id, vm[worst], low[worst], high[worst])
            broken.append(Finding("voltage", places[worst].id, breach))
        for k in np.flatnonzero((excess > -AT_VOLTAGE_LIMIT) & (low < high) & (limit > 0)).tolist():
            reached.append(Reached("voltage", places[k].id, key, float(limit[k]), "p.u."))
    return broken, reached


def _unbalance(feeder: Feeder, flow: Flow) -> _Verdict:
    if not (limited := unbalance_limits(feeder.buses, feeder.generators)):
        return [], []
    vm, va = flow.vm_pu.tolist(), flow.va_deg.tolist()
    excesses = [(unbalance_at(places, vm, va) - bus.max_unbalance, bus) for bus, places in limited]
    excess, worst = max(excesses, key=itemgetter(0))
    breach = Finding("unbalance", worst.id, limits.unbalance_breach(worst, worst.max_unbalance + excess))
    full = [bus for excess, bus in excesses if excess > -AT_VOLTAGE_LIMIT]
    reached = [Reached("unbalance", bus.id, "max_unbalance", bus.max_unbalance, "p.u.") for bus in full]
    return [breach] if excess > VOLTAGE_TOLERANCE else [], reached


def _lines(feeder: Feeder, flow: Flow) -> _Verdict:
    lines, broken = feeder.lines, []
    loading = flow.line_kva / np.array([line.max_kva for line in lines])
    if lines and loading[worst := int(np.argmax(loading))] > 1 + LIMIT_TOLERANCE:
        broken.append(Finding("line", lines[worst].id, limits.line_breach(lines[worst], loading[worst])))
    full = (lines[k] for k in np.flatnonzero(loading > 1 - LIMIT_TOLERANCE))
    return broken, [Reached("line", line.id, "max_kva", line.max_kva, "kVA") for line in full]


def _angles(feeder: Feeder, flow: Flow) -> _Verdict:
    lines = [line for line in feeder.lines if line.angle_min_deg > -inf or line.angle_max_deg < inf]
    if not lines:
        return [], []
    angle = dict(zip((bus.id for bus in feeder.buses), flow.va_deg.tolist(), strict=False))
    worst, broken, reached = 0.0, [], []
    for line in lines:
        across = line.shift_deg + (angle[line.from_bus] - angle[line.to_bus] - line.shift_deg + 180) % 360 - 180
        low, high = line.angle_min_deg, line.angle_max_deg
        for key, limit, excess in (("angle_min_deg", low, low - across), ("angle_max_deg", high, across - high)):
            if excess > max(worst, limits.angle_slack(limit)):
                worst, broken = excess, [Finding("angle", line.id, limits.angle_breach(line, across))]
            if excess > -degrees(limits.ANGLE_TOLERANCE) and low < high:
                reached.append(Reached("line", line.id, key, limit, "degree"))
    return broken, reached


def _generators(feeder: Feeder, flow: Flow, throughput: Mapping[str, float]) -> _Verdict:
    worst: dict[str, Finding] = {}  # its severity is the excess over what is tolerated
    reached = []
    for unit, power in zip(feeder.generators, flow.generation.tolist(), strict=True):
        kind = "source" if unit.source else "generator"
        for limit in limits.unit_limits(unit, power, throughput.get(unit.id, 0.0)):
            if (times := limit.excess / limit.slack) > (worst[kind].severity if kind in worst else 1):
                worst[kind] = Finding(kind, unit.id, limits.unit_breach(unit, power, limit), times)
            if times > -1 and limit.key != "kvar_per_kw" and _has_room(unit, limit):
                reached.append(Reached(kind, unit.id, limit.key, limit.at, limit.unit))
    return list(worst.values()), reached


def _has_room(unit: Generator, limit: UnitLimit) -> bool:
    return (
        limit.key.endswith("_points")
        or (limit.unit != "kvar" and unit.p_min_kw < unit.p_max_kw)
        or (limit.unit != "kW" and unit.q_min_kvar < unit.q_max_kvar)
    )
