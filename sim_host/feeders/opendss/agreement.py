"""The check that a feeder has the power flow of the circuit that it was read from."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agent.grid.phases import PHASES, Leg
from sim_host.feeders.opendss.elements import BRANCHES, UNITS, bus_names, elements, kind_of, phasors, terminal_kva
from sim_host.feeders.opendss.loads import leg_kva
from sim_host.model.feeder import Feeder
from sim_host.powerflow.conductors import Array, Conductors
from sim_host.powerflow.three_phase import newton_step, three_phase_flow

TOLERANCE = 1e-4  # p.u. of voltage, and as a share of the sources' power
_COLLAPSED = 0.5  # p.u.
_BALANCED_KVA = 1e-3  # at a node


def disagreement(dss: Any, feeder: Feeder, loads: Mapping[str, Sequence[Leg]]) -> str:
    """A warning, or an empty string. One Newton step from OpenDSS's voltages tells how far ours lie from them."""
    units = feeder.generators
    grid = Conductors(feeder, [complex(unit.p_kw, unit.q_kvar) for unit in units], {unit.id for unit in units})
    theirs = dict(zip(map(str.lower, dss.Circuit.YNodeOrder()), phasors(dss.Circuit.YNodeVArray()) / 1000, strict=True))
    voltage = np.array([theirs[f"{bus}.{node}"] for bus, node in grid.nodes])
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
        if missing.max() < _BALANCED_KVA:
            return ""
        try:
            ours = voltage + newton_step(grid, voltage)
        except RuntimeError:  # singular, which a power flow reports
            return ""
        taken, now = ((v * np.conj(grid.drawn(v)))[grid.sources.node].sum() for v in (voltage, ours))

    gap = (abs(abs(ours) - abs(voltage)) / grid.base).max()
    # Rounding spoils the power given by a stiff source, and the power taken by a stiff busbar, so either may agree.
    was = min(taken, -_source_kva(grid, voltage).sum(), key=lambda kva: abs(now - kva))
    if not (gap > TOLERANCE or abs(now - was) > TOLERANCE * abs(was) + 0.1):
        return ""

    # Name the element at which the two part.
    bus = grid.nodes[int(np.argmax(missing))][0]
    gaps = _gaps(dss, feeder, grid, voltage, loads, bus)
    name = max(gaps, key=gaps.__getitem__)
    if gap <= TOLERANCE and kind_of(name) in BRANCHES:  # we have its matrix, so this is OpenDSS's rounding in a busbar
        return ""
    place = f"{name}, on bus {bus}" if gaps[name] > missing.max() / 2 else f"bus {bus}"
    return (
        f"our power flow differs from OpenDSS's by {gap:.2g} p.u., and by {abs(now - was):.4g} kVA at the source. "
        f"They part at {place}. Check its data, and do not rely on results near it."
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
