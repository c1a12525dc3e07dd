"""The check that a feeder has the power flow of the circuit that it was read from."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agent.grid.conditions import Conditions, under
from agent.grid.phases import PHASES, Leg
from sim_host.feeders.opendss.elements import (
    BRANCHES,
    UNITS,
    bus_names,
    elements,
    engine_voltages,
    kind_of,
    phasors,
    terminal_kva,
)
from sim_host.feeders.opendss.loads import leg_kva
from sim_host.feeders.opendss.reading import Reading
from sim_host.model.feeder import Feeder
from sim_host.powerflow.conductors import Array, Conductors
from sim_host.powerflow.three_phase import newton_step, three_phase_flow

TOLERANCE = 1e-4  # p.u. of voltage, and as a share of the sources' power
_COLLAPSED = 0.5  # p.u.
_BALANCED_KVA = 1e-3  # at a node


def disagreement(dss: Any, reading: Reading) -> str:
    """A warning, or an empty string. One Newton step from OpenDSS's voltages tells how far ours lie from them."""
    feeder, loads, units = reading.feeder, reading.loads, reading.feeder.generators
    grid = Conductors(feeder, [complex(unit.p_kw, unit.q_kvar) for unit in units], {unit.id for unit in units})
    voltage = engine_voltages(dss, grid.nodes)
    # A node that only loads or stray coupling hold may have several solutions, so a cold start must find OpenDSS's.
    weak = (grid.y.diagonal() == 0) | (abs(voltage) < _COLLAPSED * grid.base) & [n in PHASES for _, n in grid.nodes]
    with np.errstate(all="ignore"):
        missing = abs(voltage * grid.mismatch(voltage))
        if weak.any():
            flow = three_phase_flow(feeder)
            if not abs(flow.vm_pu - abs(voltage) / grid.base).max() <= TOLERANCE:
                bus, node = grid.nodes[int(np.argmax(weak))]
                return (
                    f"our power flow does not find OpenDSS's voltages. Node {bus}.{node} floats or has lost its "
                    "phase, so it can have several. Connect or ground it, or give its loads model=2."
                )
    gap, source_kva, differs = _departure(grid, voltage, missing)
    if not differs:
        return ""

    # Name the element at which the two part.
    bus = grid.nodes[int(np.argmax(missing))][0]
    gaps = _gaps(dss, feeder, grid, voltage, loads, bus)
    name = max(gaps, key=gaps.__getitem__)
    if gap <= TOLERANCE and kind_of(name) in BRANCHES:  # we have its matrix, so this is OpenDSS's rounding in a busbar
        return ""
    place = f"{name}, on bus {bus}" if gaps[name] > missing.max() / 2 else f"bus {bus}"
    return (
        f"our power flow differs from OpenDSS's by {gap:.2g} p.u., and by {source_kva:.4g} kVA at the source. "
        f"They part at {place}. Check its data, and do not rely on results near it."
    )


def _departure(grid: Conductors, voltage: Array, missing: Array) -> tuple[float, float, bool]:
    """How far our solution lies from these voltages, in p.u. and in kVA at the sources, and whether that matters."""
    if missing.max() < _BALANCED_KVA:
        return 0.0, 0.0, False
    with np.errstate(all="ignore"):
        try:
            ours = voltage + newton_step(grid, voltage)
        except RuntimeError:  # singular, which a power flow reports
            return 0.0, 0.0, False
        taken, now = ((v * np.conj(grid.drawn(v)))[grid.sources.node].sum() for v in (voltage, ours))
    gap = (abs(abs(ours) - abs(voltage)) / grid.base).max()
    # Rounding spoils the power given by a stiff source, and the power taken by a stiff busbar, so either may agree.
    was = min(taken, -_source_kva(grid, voltage).sum(), key=lambda kva: abs(now - kva))
    return gap, abs(now - was), bool(gap > TOLERANCE or abs(now - was) > TOLERANCE * abs(was) + 0.1)


class PeriodGuard:
    """The same check for each period of the circuit's shapes.

    A plan sets the units' powers itself, so here they pass the currents that they have in the engine.
    """

    def __init__(self, dss: Any, feeder: Feeder) -> None:
        self._dss, self._units = dss, [unit for unit in feeder.generators if not unit.source]
        self._feeder = replace(feeder, generators=tuple(unit for unit in feeder.generators if unit.source))
        self._grid = Conductors(self._feeder, [0j] * len(self._feeder.generators))
        self._worst = (0.0, 0.0)  # p.u. and kVA
        self.warning = ""  # about the worst period so far

    def check(self, conditions: Conditions) -> None:
        """The engine must have solved that period."""
        dss, grid = self._dss, self._grid
        grid.update(under(self._feeder, conditions))
        grid.fixed_amps = np.zeros(grid.size, complex)
        for unit in self._units:
            dss.Circuit.SetActiveElement(unit.id)
            for node, amps in zip(dss.CktElement.NodeOrder(), phasors(dss.CktElement.Currents()), strict=True):
                if (unit.bus, node) in grid.index:
                    grid.fixed_amps[grid.index[unit.bus, node]] += amps
        voltage = engine_voltages(dss, grid.nodes)
        with np.errstate(all="ignore"):
            missing = abs(voltage * grid.mismatch(voltage))
        gap, source_kva, differs = _departure(grid, voltage, missing)
        if differs and (gap, source_kva) > self._worst:
            self._worst = gap, source_kva
            self.warning = (
                f"at {conditions.time} our power flow differs from OpenDSS's by {gap:.2g} p.u., and by "
                f"{source_kva:.4g} kVA at the source. They part at bus {grid.nodes[int(np.argmax(missing))][0]}. "
                "Check what changes there over the day, and do not rely on the plan near it."
            )


def _source_kva(grid: Conductors, voltage: Array) -> Array:
    """Into each conductor of each source."""
    return np.asarray(voltage[grid.sources.node] * np.conj(grid.sources.currents(voltage - grid.emf)))


def _gaps(
    dss: Any, feeder: Feeder, grid: Conductors, voltage: Array, loads: Mapping[str, Sequence[Leg]], bus: str
) -> dict[str, float]:
    """For each element, how many kVA lie between what it takes from the bus in OpenDSS and in our model."""
    here = np.array([name == bus for name, _ in grid.nodes])
    at = {grid.nodes[k][1]: complex(voltage[k]) for k in np.flatnonzero(here)}
    ours: defaultdict[str, complex] = defaultdict(complex)
    into_lines = voltage[grid.lines.node] * np.conj(grid.lines.currents(voltage))
    for blocks, kva, rows in (
        (grid.lines, into_lines, feeder.lines),
        (grid.sources, _source_kva(grid, voltage), [unit for unit in feeder.generators if unit.source]),
    ):
        for k in np.flatnonzero(here[blocks.node]):
            ours[re.sub(r"(\..+)\.\d+-\d+$", r"\1", rows[blocks.owner[k]].id)] += kva[k]
    legs = {**loads, **{own.id: own.legs for own in feeder.own_outputs}}
    gaps = {bus: 0.0}
    for name in elements(dss, (*BRANCHES, "vsource", "load", *UNITS)):
        ends = [end == bus for end in bus_names(dss)]
        if any(ends) and (name in ours or name in legs):  # shunts are merged into their bus
            drawn = ours[name] + sum(leg_kva(leg, at) for leg in legs.get(name, ()))
            gaps[name] = abs(terminal_kva(dss).reshape(len(ends), -1)[ends].sum() - drawn)
    return gaps
