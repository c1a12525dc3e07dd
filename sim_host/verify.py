"""`converged` is earned: the agents' set-points go through an AC power flow that shares no arithmetic with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import hypot, sqrt
from typing import Any

import numpy as np

from agent.phases import PHASES
from sim_host.feeders.model import Feeder, Point, points
from sim_host.powerflow import Flow, power_flow

VOLTAGE_TOLERANCE = 1e-4  # p.u.
POWER_TOLERANCE = 1e-4  # of the feeder's throughput; for a line, of its limit too
BALANCE_TOLERANCE = 1e-3  # of the throughput: how far the source's power may be from what its agent thought


@dataclass(frozen=True)
class Check:
    flow: Flow
    problems: list[str]
    voltage_error_pu: float  # largest gap between the agents and the power flow
    value: float  # of the objective, in the power flow

    def summary(self) -> dict[str, Any]:
        found = {"voltage_error_pu": self.voltage_error_pu, "value": self.value} if self.flow.converged else {}
        return {"passed": not self.problems, "problems": self.problems, **found}


def check_answer(feeder: Feeder, objective: str, vm_pu: Sequence[float], power: Sequence[complex]) -> Check:
    """`vm_pu` and `power` (kW + j kvar) are the agents' own, in the feeder's order."""
    claimed = np.array(vm_pu)
    places = points(feeder.buses, feeder.generators)
    voltage_at = dict(zip((place.id for place in places), vm_pu, strict=True))
    flow = power_flow(
        feeder,
        setpoints={unit.id: value for unit, value in zip(feeder.generators, power, strict=True)},
        source_vm={unit.bus: voltage_at[unit.bus] for unit in feeder.generators if unit.source and unit.phases is None},
    )
    if not flow.converged:
        return Check(flow, [f"the set-points have no AC power flow: {flow.message}"], np.nan, np.nan)
    gaps = np.abs(flow.vm_pu - claimed)
    problems = list(_broken_limits(feeder, places, flow))
    if not gaps[worst := int(np.argmax(gaps))] <= VOLTAGE_TOLERANCE:
        problems.append(
            f"bus {places[worst].id} is at {flow.vm_pu[worst]:.5f} p.u., not the agents' {claimed[worst]:.5f}"
        )
    slack = BALANCE_TOLERANCE * _throughput(feeder, flow)
    for unit, said, actual in zip(feeder.generators, power, flow.generation.tolist(), strict=True):
        if unit.source and not abs(said.real - actual.real) <= slack:
            problems.append(f"the source at bus {unit.bus} gives {actual.real:.6g} kW, not the agents' {said.real:.6g}")
    return Check(flow, problems, float(gaps[worst]), objective_value(feeder, objective, flow))


def objective_value(feeder: Feeder, objective: str, flow: Flow) -> float:
    if objective == "loss":
        return float(flow.loss_kw)
    if objective == "voltage":
        counted = [place.phase in (None, *PHASES) for place in points(feeder.buses, ())]
        return sqrt(float(np.sum((flow.vm_pu[counted] ** 2 - 1) ** 2)))
    output: list[tuple[Any, float]] = list(zip(feeder.generators, flow.generation.real.tolist(), strict=True))
    if objective == "der":
        return sum((kw for unit, kw in output if not unit.source), 0.0)
    return float(
        sum((unit.cost_per_mw2h * kw / 1e3 + unit.cost_per_mwh) * kw / 1e3 + unit.cost_per_hour for unit, kw in output)
    )


def _throughput(feeder: Feeder, flow: Flow) -> float:
    """kVA, and never quite zero."""
    load = sum(hypot(bus.p_kw, bus.q_kvar) for bus in feeder.buses)
    return max(load, float(np.abs(flow.generation).max()), 1e-3)


def _broken_limits(feeder: Feeder, places: Sequence[Point], flow: Flow) -> Iterator[str]:
    """The worst of each kind."""
    low = np.array([bus.vm_min for bus in places]) - flow.vm_pu
    high = flow.vm_pu - np.array([bus.vm_max for bus in places])
    for excess, side in ((low, "below"), (high, "above")):
        if excess[worst := int(np.argmax(excess))] > VOLTAGE_TOLERANCE:
            bus = places[worst]
            limit = bus.vm_min if side == "below" else bus.vm_max
            yield f"bus {bus.id} is at {flow.vm_pu[worst]:.5f} p.u., {side} its voltage limit of {limit:g}"

    slack = POWER_TOLERANCE * _throughput(feeder, flow)
    if feeder.lines:
        limits = np.array([line.max_kva for line in feeder.lines])
        excess = flow.line_kva - limits - np.minimum(slack + POWER_TOLERANCE * limits, 10 * POWER_TOLERANCE * limits)
        if excess[worst := int(np.argmax(excess))] > 0:
            line = feeder.lines[worst]
            yield f"line {line.id} carries {100 * flow.line_kva[worst] / line.max_kva:.2f}% of its current limit"

    beyond = [
        max(u.p_min_kw - s.real, s.real - u.p_max_kw, u.q_min_kvar - s.imag, s.imag - u.q_max_kvar, abs(s) - u.kva)
        for u, s in zip(feeder.generators, flow.generation.tolist(), strict=True)
    ]
    if beyond[worst := int(np.argmax(beyond))] > slack:
        unit, power = feeder.generators[worst], flow.generation[worst]
        yield (
            f"{'source' if unit.source else 'generator'} {unit.id} at bus {unit.bus} gives {power.real:.6g} kW and "
            f"{power.imag:.6g} kvar, {beyond[worst]:.4g} beyond its limits"
        )
