"""The feeder with its taps and capacitors at given positions, and how good its optimum is there."""

from collections.abc import Callable, Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.grid.elements import service_voltages, voltage_places
from agent.grid.unbalance import unbalance_at, unbalance_limits
from agent.runtime.settings import Settings
from sim_host.model.feeder import Feeder
from sim_host.model.stepped import switched, tapped
from sim_host.model.validate import amended
from sim_host.powerflow import Flow, power_flow
from sim_host.results.ac_check import objective_value
from sim_host.results.advice import has_controls
from sim_host.results.solution import Solution

Vector = NDArray[np.float64]
Positions = tuple[float, ...]  # of the taps and then the capacitors, each counted in steps from its lowest

ROUNDING = 1e-8  # of an excess
_LOADING_WEIGHT = 0.1  # p.u. of voltage that an overload of 100% counts as


class Trial(NamedTuple):
    positions: Positions
    feasible: bool
    value: float  # to be minimised; nan if unknown
    excess: Vector | None  # over each limit, and negative inside it; None without a power flow

    @property
    def breach(self) -> float:
        """The sum of its excesses, which is 0 only if it is feasible."""
        if self.feasible:
            return 0.0
        return inf if self.excess is None else ROUNDING + float(np.maximum(self.excess, 0.0).sum())


def positions_of(feeder: Feeder) -> Vector:
    return np.array([*(changer.position for changer in feeder.taps), *(bank.steps_on for bank in feeder.capacitors)])


def at_positions(feeder: Feeder, positions: Positions) -> Feeder:
    lines, buses = {line.id: line for line in feeder.lines}, {bus.id: bus for bus in feeder.buses}
    taps, banks = [], []
    for changer, position in zip(feeder.taps, positions, strict=False):
        lines |= {name: tapped(lines[name], changer, position) for name in changer.lines}
        taps.append(changer._replace(tap=changer.tap_at(position)))
    for bank, steps_on in zip(feeder.capacitors, positions[len(taps) :], strict=True):
        buses[bank.bus] = switched(buses[bank.bus], bank, steps_on)
        banks.append(bank._replace(steps_on=steps_on))
    return amended(
        feeder, buses=tuple(buses.values()), lines=tuple(lines.values()), taps=tuple(taps), capacitors=tuple(banks)
    )


class Trials:
    """Each set of positions is solved once."""

    def __init__(self, feeder: Feeder, settings: Settings, solve: Callable[[Feeder], Solution]) -> None:
        self._feeder, self._objective, self._solve = feeder, settings.objective, solve
        self.sign = -1.0 if settings.objective == "der" else 1.0
        self.steps = np.array([*(c.tap_steps for c in feeder.taps), *(bank.steps for bank in feeder.capacitors)], float)
        self.made: dict[Positions, Trial] = {}
        places = voltage_places(feeder.buses, feeder.generators)
        self._vm_limits = np.array([(place.vm_min, place.vm_max) for place in places]).T
        self._unbalance_limits = unbalance_limits(feeder.buses, feeder.generators)
        angles = any(line.angle_min_deg > -inf or line.angle_max_deg < inf for line in feeder.lines)
        self._flow_is_enough = not (has_controls(feeder) or angles)

    def at(self, point: Vector) -> Trial:
        positions = tuple(np.clip(point, 0.0, self.steps).round(9).tolist())
        if positions not in self.made:
            feeder = at_positions(self._feeder, positions)
            self.made[positions] = (self._by_flow if self._flow_is_enough else self._by_opf)(feeder, positions)
        return self.made[positions]

    def _by_opf(self, feeder: Feeder, positions: Positions) -> Trial:
        """An infeasible result holds the point that breaks the limits least."""
        solution = self._solve(feeder)
        points = [point for point in solution.points if point.check.flow.converged]
        excess = self._excess(points[0].check.flow, points[0].vm_pu) if points else None
        return Trial(positions, solution.valid, nan if solution.value is None else self.sign * solution.value, excess)

    def _by_flow(self, feeder: Feeder, positions: Positions) -> Trial:
        """With nothing else to choose, the optimum is the power flow."""
        fixed = {unit.id: complex(unit.p_min_kw, unit.q_min_kvar) for unit in feeder.generators if not unit.source}
        fed = {unit.bus for unit in feeder.generators if unit.source and unit.phases is None}
        flow = power_flow(feeder, setpoints=fixed, source_vm={b.id: b.vm_min for b in feeder.buses if b.id in fed})
        if not flow.converged:
            return Trial(positions, False, nan, None)
        excess, value = self._excess(flow, flow.vm_pu.tolist()), objective_value(feeder, self._objective, flow)
        return Trial(positions, bool(excess.max(initial=0.0) <= ROUNDING), self.sign * value, excess)

    def _excess(self, flow: Flow, vm_pu: Sequence[float]) -> Vector:
        """Over the limits of the voltages, their unbalance, the lines and the sources."""
        vm = np.array(service_voltages(self._feeder.buses, vm_pu, flow.va_deg.tolist()))
        lines = zip(self._feeder.lines, flow.line_kva.tolist(), strict=True)
        shares = [kva / line.max_kva - 1 for line, kva in lines if line.max_kva < inf]
        for unit, output in zip(self._feeder.generators, flow.generation.tolist(), strict=True):
            if unit.source:
                p, q = output.real, output.imag
                most = ((p, unit.p_max_kw), (-p, -unit.p_min_kw), (q, unit.q_max_kvar), (-q, -unit.q_min_kvar))
                limits = (*most, (abs(complex(p, q)), unit.kva))
                shares += ((power - limit) / max(abs(limit), 1e3) for power, limit in limits if limit < inf)
        angles = flow.va_deg.tolist()
        skew = [unbalance_at(places, vm_pu, angles) - bus.max_unbalance for bus, places in self._unbalance_limits]
        low, high = self._vm_limits
        excess = np.concatenate([low - vm, vm - high, skew, _LOADING_WEIGHT * np.array(shares)])
        return np.asarray(excess[np.isfinite(excess)])
