"""The positive-sequence equivalent of a three-phase feeder.

Each element is projected on the pattern of voltages that it has at no load. For a three-phase line that gives the
positive-sequence impedance, and for a lateral the impedance with the same loss and drop at the same power.
"""

import re
from collections import defaultdict
from dataclasses import replace
from math import inf, sqrt

import numpy as np

from agent.errors import InputError
from agent.grid.elements import Bus, Generator, Line
from agent.grid.phases import PHASES
from agent.grid.rules import MAX_LABEL_BYTES
from agent.grid.topology import depths, islands, neighbours, root_buses
from sim_host.model.feeder import Feeder
from sim_host.model.validate import validate
from sim_host.powerflow.conductors import Array, Conductors
from sim_host.powerflow.three_phase import three_phase_flow

_NEUTRAL_BELOW = 0.2  # p.u. at no load
_MESH_SIDE = re.compile(r"\w+\..+\.\d+-\d+")
_SAME_RATIO = 2e-5


def balanced(feeder: Feeder) -> Feeder:
    """Buses and generators keep their ids, and loads draw their rated power. A balanced feeder is returned as it is."""
    if not feeder.three_phase:
        return feeder

    # The pattern: each live node at 1 p.u., at the angle that it has with no load.
    unloaded = [bus._replace(phases=bus.phases._replace(legs=(), g_s=(), b_s=())) for bus in feeder.buses if bus.phases]
    roots = root_buses(feeder, neighbours(feeder))
    first = tuple(unit for unit in feeder.generators if unit.source and unit.bus in roots)  # so that no current flows
    grid = Conductors(replace(feeder, buses=tuple(unloaded), generators=first), [0j] * len(first))
    no_load = grid.linear_voltage(0.0)
    pattern = np.where(abs(no_load) > _NEUTRAL_BELOW * grid.base, grid.base * np.exp(1j * np.angle(no_load)), 0)

    # One line for each pair of buses, pointing away from the source.
    distance = depths(feeder)
    between: defaultdict[tuple[str, str], list[Line]] = defaultdict(list)
    for line in feeder.lines:
        near, far = sorted((line.from_bus, line.to_bus), key=lambda bus: (distance[bus], bus))
        between[near, far].append(line)
    by_id = {bus.id: bus for bus in feeder.buses}
    lines = tuple(_line(group, near, by_id[far], grid, pattern) for (near, far), group in between.items())

    sources = _sources(feeder, grid, pattern)
    held = {unit.bus: unit.vm_pu or 1.0 for unit in sources.values()}
    buses = (_bus(bus, grid, pattern) for bus in feeder.buses)
    return validate(
        replace(
            feeder,
            buses=tuple(b._replace(vm_min=held[b.id], vm_max=held[b.id]) if b.id in held else b for b in buses),
            lines=lines,
            generators=tuple(sources.get(u.id) or u._replace(phases=None, vm_pu=None) for u in feeder.generators),
            held_state="",
            own_outputs=(),
            taps=(),
            capacitors=(),
            options={**feeder.options, "balanced": True},
        )
    )


def _sources(feeder: Feeder, grid: Conductors, pattern: Array) -> dict[str, Generator]:
    """A balanced source has no impedance, so it holds the voltage that its bus has in the three-phase flow.

    Its angle is its lead over the island's first source, less the windings' shifts, which the equivalent leaves out.
    """
    flow = three_phase_flow(feeder)
    island = {bus: piece[0] for piece in islands(feeder) for bus in piece}
    first: dict[str, tuple[float, float]] = {}
    sources = {}
    for unit in feeder.generators:
        if unit.source and unit.phases:
            nodes = grid.at(unit.bus, [a for a, _ in unit.phases.legs])
            vm = flow.vm_pu[nodes] if flow.converged else np.array(unit.phases.vm_share) * (unit.vm_pu or 1.0)
            va = flow.va_deg[nodes] if flow.converged else unit.phases.va_deg
            first_deg = first.get(island[unit.bus], (unit.va_deg, 0.0))[0]
            shifts = 30 * np.round((np.angle(pattern[nodes], deg=True) - first_deg) / 30)
            lead = float(np.angle(np.exp(1j * np.radians(va - shifts - first_deg)).sum(), deg=True))
            first_lead = first.setdefault(island[unit.bus], (first_deg, lead))[1]
            angle = first_deg + (lead - first_lead)
            sources[unit.id] = unit._replace(phases=None, vm_pu=round(float(vm.mean()), 4), va_deg=angle)
    return sources


def _bus(bus: Bus, grid: Conductors, pattern: Array) -> Bus:
    assert bus.phases is not None
    if not bus.phases.g_s:
        return bus._replace(phases=None)
    v = pattern[grid.at(bus.id, bus.phases.nodes)]
    kva = 1000 * np.vdot(v, _matrix(bus.phases.g_s, bus.phases.b_s) @ v)
    return bus._replace(shunt_kw=round(float(kva.real), 9), shunt_kvar=round(float(kva.imag), 9), phases=None)


def _line(group: list[Line], near: str, far: Bus, grid: Conductors, pattern: Array) -> Line:
    """One line for all the elements between two buses."""
    # Their joint admittance, with the near bus's `n` nodes first.
    ends = [
        (grid.at(line.from_bus, p.from_nodes) + grid.at(line.to_bus, p.to_nodes), _matrix(p.g_s, p.b_s))
        for line in group
        if (p := line.phases)
    ]
    nodes = sorted({node for own, _ in ends for node in own}, key=lambda node: grid.nodes[node][0] != near)
    y = np.zeros((len(nodes), len(nodes)), complex)
    for own, matrix in ends:
        places = [nodes.index(node) for node in own]
        y[np.ix_(places, places)] += matrix
    n = sum(grid.nodes[node][0] == near for node in nodes)

    # The pi section and ratio that take the same power when the far end is open, and when it is driven.
    sent, nominal = pattern[nodes[:n]], pattern[nodes[n:]]
    if not (sent.any() and nominal.any()):
        raise InputError(f"{group[0].id} joins only neutrals, so it has no balanced form. Solve in three phases.")
    received = np.linalg.lstsq(y[n:, n:], -y[n:, :n] @ sent, rcond=1e-11)[0]
    ratio = np.linalg.norm(received[nominal != 0]) / np.linalg.norm(nominal)
    scale = (ratio * far.kv) ** 2  # turns MVA at no load into siemens at the far bus
    shunt = np.vdot(sent, y[:n, :n] @ sent + y[:n, n:] @ received) / scale
    driving = np.vdot(received, y[n:, n:] @ received) / scale
    series = driving - shunt / 2
    tap = float(abs(series / driving) / ratio)
    z = complex(1 / series)

    # Only in the mesh that stands for three or more windings is a negative loss more than rounding.
    least = -inf if any(_MESH_SIDE.fullmatch(line.id) for line in group) else 0.0
    name = "+".join(line.id for line in group)
    return Line(
        name if len(name.encode()) <= MAX_LABEL_BYTES else group[0].id,
        near,
        far.id,
        far.kv,
        max(z.real, least),
        z.imag if abs(z.imag) > 1e-12 * abs(z) else 0.0,
        g_us=max(round(1e6 * float(shunt.real), 3), least),
        b_us=round(1e6 * float(shunt.imag), 3),
        tap=1.0 if abs(tap - 1) < _SAME_RATIO else tap,
        max_kva=sum(line.max_kva * _phase_count(line, far.id) / 3 for line in group),
    )


def _phase_count(line: Line, bus: str) -> int:
    assert line.phases is not None
    return max(1, sum(n in PHASES for n in (line.phases.to_nodes if line.to_bus == bus else line.phases.from_nodes)))


def _matrix(g: tuple[float, ...], b: tuple[float, ...]) -> Array:
    return np.asarray((np.array(g) + 1j * np.array(b)).reshape(round(sqrt(len(g))), -1))
