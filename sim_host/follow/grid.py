"""The grid of a simulated plant: a power flow of its feeder, or OpenDSS itself."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np

from agent.devices.curves import on_curves
from agent.grid.conditions import Conditions, under
from agent.grid.elements import Generator, voltage_places
from agent.grid.layouts import Layouts
from agent.grid.phases import PHASES
from sim_host.feeders import is_circuit
from sim_host.follow.day import PlantState
from sim_host.follow.staging import Staging
from sim_host.follow.units import available_kw, output
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow, service_pu

# For the steady state on IEEE 1547's curves:
SETTLED = 1e-5  # p.u. between the voltage that an inverter acts on and the one that comes of it
MOST_FLOWS = 200
LEAST_SHARE = 0.02  # of the gap, that one pass closes

# From the conditions, each generator's kW + j kvar, and the voltage that is ordered at any source's bus.
Respond = Callable[[Conditions, Mapping[str, complex], Mapping[str, float]], PlantState]


def true_feeder(staging: Staging, conditions: Conditions) -> Feeder:
    return under(under(staging.plant, conditions), Conditions(load=1 + staging.load_error))


@contextlib.contextmanager
def open_grid(staging: Staging) -> Iterator[tuple[str, Respond]]:
    """The plant's kind, and how it responds."""
    path = Path(staging.plant.origin)
    if not (staging.plant.three_phase and is_circuit(path)):
        yield "power flow", partial(_flow, staging, Layouts())
        return
    from sim_host.feeders.opendss.plant import open_plant

    with open_plant(path) as circuit:
        yield "OpenDSS", partial(_in_opendss, staging, circuit.flow)


def _flow(
    staging: Staging, layouts: Layouts, now: Conditions, power: Mapping[str, complex], source_vm: Mapping[str, float]
) -> PlantState:
    feeder = true_feeder(staging, now)
    ordered = {unit.bus for unit in feeder.generators if unit.source and unit.id not in now.source_vm}
    flow = power_flow(feeder, power, {bus: vm for bus, vm in source_vm.items() if bus in ordered}, layouts=layouts)
    if not flow.converged:
        return PlantState()
    return _state(feeder, service_pu(feeder, flow).tolist(), flow.loss_kw, flow.source_kw)


def _in_opendss(
    staging: Staging,
    flow_of: Callable[[Feeder, Mapping[str, complex]], tuple[list[float], float, float] | None],
    now: Conditions,
    power: Mapping[str, complex],
    source_vm: Mapping[str, float],  # empty, since no three-phase source takes orders
) -> PlantState:
    feeder = true_feeder(staging, now)
    flow = flow_of(feeder, power)
    return PlantState() if flow is None else _state(feeder, *flow)


def _state(feeder: Feeder, vm_pu: list[float], loss_kw: float, source_kw: float) -> PlantState:
    state = PlantState.of(list(zip(voltage_places(feeder.buses, feeder.generators), vm_pu, strict=True)))
    return state._replace(loss_kw=float(loss_kw), source_kw=float(source_kw))


def settle_on_curves(feeder: Feeder, respond: Respond, now: Conditions) -> tuple[PlantState, float | None]:
    """The steady state, and the kW curtailed in it. Each unit acts on the mean voltage of its own phases.

    The curves are steep enough to make plain iteration swing, so the steps are damped by Aitken's rule.
    """
    power = {unit.id: output(unit, now) for unit in feeder.generators if not unit.source}
    solar = [unit for unit in feeder.generators if unit.solar]
    acted_on, gap, share = np.ones(len(solar)), None, 1.0
    for _ in range(MOST_FLOWS):
        for unit, vm in zip(solar, acted_on.tolist(), strict=True):
            power[unit.id] = output(unit, now, on_curves(unit, available_kw(unit, now), vm))
        state = respond(now, power, {})
        if not state.voltages:
            break
        seen = np.array([fmean(state.voltages[node] for node in _terminals(unit)) for unit in solar])
        before, gap = gap, seen - acted_on
        if np.abs(gap).max(initial=0.0) < SETTLED:
            return state, sum((available_kw(unit, now) - power[unit.id].real for unit in solar), 0.0)
        if before is not None and (change := gap - before).any():
            share = min(max(float(-share * (before @ change) / (change @ change)), LEAST_SHARE), 1.0)
        acted_on = acted_on + share * gap
    return PlantState(), None


def _terminals(unit: Generator) -> list[str]:
    if unit.phases is None:
        return [unit.bus]
    return [f"{unit.bus}.{node}" for leg in unit.phases.legs for node in leg if node in PHASES]
