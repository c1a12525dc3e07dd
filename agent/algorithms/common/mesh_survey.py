"""The survey of a grid with loops, which finds its scale and a no-load start from neighbours' messages.

A wave from the source gives each bus its level. Totals drain towards the source, each bus splitting its own evenly
among its lines to the level above, and the scale comes back. None of this depends on where the areas are cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import inf, pi, sqrt
from typing import NamedTuple

from agent.algorithms.common.generators import rebase
from agent.algorithms.common.mesh import B, G, L, Mesh, MeshBus, MeshGenerator, MeshLine
from agent.runtime.kernels import clip, kernel

# Both were tuned on MATPOWER's cases.
LEAST_LOAD = 0.1  # of the generators' capacity: the load that is assumed on a grid that mostly exports
LEAST_Z, MOST_Z = 1e-3, 0.2  # p.u.; the range of the typical impedance, which a few weak lines would otherwise skew


@dataclass(slots=True)
class SurveyMessage:
    level: float = 0.0  # 1 at the source; 0 until the wave arrives
    deepest: float = 0.0  # the largest level heard of
    # Totals over this bus and those below it, for each of its lines to the level above.
    buses: float = 0.0
    load: float = 0.0  # of |load|, MVA
    capacity: float = 0.0  # of the generators with a finite one, MW
    ends: float = 0.0  # of lines
    z: float = 0.0  # of their |impedance|, on 1 MVA
    units: float = 0.0  # with a cost and a choice
    a: float = 0.0  # of their quadratic costs
    c: float = 0.0  # of their linear costs
    # From the source.
    v: float = 0.0
    angle: float = 0.0  # with no load
    mva: float = 0.0
    price_base: float = 0.0
    typical_z: float = 0.0


MESSAGE = tuple(field.name for field in fields(SurveyMessage))


@dataclass(slots=True)
class SurveyTally(SurveyMessage):
    """What a bus has gathered: its totals are whole, not yet split among its lines to the level above."""

    lines_up: float = 0.0


class MeshScale(NamedTuple):
    deepest: float  # no two buses are 2 * deepest lines apart
    mva: float  # the power base: a typical line's flow
    price_base: float  # per MWh: a typical incremental cost
    typical_z: float  # on that power base

    @property
    def window(self) -> int:
        """Rounds in which any bus's news reaches all the others."""
        return 2 * int(self.deepest)


async def survey(mesh: Mesh[B, L, G]) -> MeshScale:
    """Leaves the tables on the grid's own base, with flat voltages."""
    backend, size = mesh.links.backend, len(mesh.buses)
    messages, tallies = backend.table(SurveyMessage, size, {}), backend.table(SurveyTally, size, {})
    exchange, listen = mesh.exchanger(messages, MESSAGE), backend.prepare(_listen)
    deepest = listen(mesh.buses, mesh.lines, mesh.units, messages, tallies)
    # News of a deeper level would have come by this round, so all buses leave together, and with the final scale.
    while not deepest or mesh.links.round < 3 * deepest:
        await exchange()
        deepest = listen(mesh.buses, mesh.lines, mesh.units, messages, tallies)
    scale = MeshScale(*backend.fields(messages, 0, MeshScale._fields).read())
    backend.prepare(_rescale)(mesh.buses, mesh.lines, mesh.units, messages, scale.mva, scale.price_base)
    return scale


@kernel
def _listen(
    buses: Sequence[MeshBus],
    lines: Sequence[MeshLine],
    units: Sequence[MeshGenerator],
    messages: Sequence[SurveyMessage],
    tallies: Sequence[SurveyTally],
) -> float:
    """Write each bus's next message from its neighbours' last. Returns the deepest level that all here know of."""
    for j in range(len(buses)):
        tally = tallies[j]
        tally.buses = 1.0
        tally.load = sqrt(buses[j].pd * buses[j].pd + buses[j].qd * buses[j].qd)
        tally.capacity = tally.ends = tally.z = tally.units = tally.a = tally.c = tally.lines_up = 0.0
    for k in range(len(units)):
        unit = units[k]
        tally = tallies[unit.bus]
        if unit.p_max < inf and not unit.source:
            tally.capacity += abs(unit.p_max)
        if unit.p_min < unit.p_max and (unit.a != 0.0 or unit.c != 0.0):
            tally.units += 1.0
            tally.a += abs(unit.a)
            tally.c += abs(unit.c)
    for k in range(len(lines)):
        line = lines[k]
        z = sqrt(line.r * line.r + line.x * line.x)
        _hear(tallies[line.start], messages[line.end], z, line.shift)
        _hear(tallies[line.end], messages[line.start], z, -line.shift)
    known = inf
    for j in range(len(buses)):
        if not buses[j].remote:
            if buses[j].source:
                _choose_scale(tallies[j], buses[j])
            _publish(tallies[j], messages[j])
            known = min(known, messages[j].deepest)
    return known


@kernel
def _hear(tally: SurveyTally, heard: SurveyMessage, z: float, shift: float) -> None:
    tally.ends += 1.0
    tally.z += z
    if heard.level == 0.0:
        return
    if tally.level == 0.0:
        tally.level = heard.level + 1.0
        tally.angle = heard.angle + shift
    tally.deepest = max(tally.deepest, tally.level, heard.deepest)
    if heard.level < tally.level:
        tally.lines_up += 1.0
        tally.v, tally.mva, tally.price_base, tally.typical_z = heard.v, heard.mva, heard.price_base, heard.typical_z
    elif heard.level > tally.level:
        tally.buses += heard.buses
        tally.load += heard.load
        tally.capacity += heard.capacity
        tally.ends += heard.ends
        tally.z += heard.z
        tally.units += heard.units
        tally.a += heard.a
        tally.c += heard.c


@kernel
def _choose_scale(total: SurveyTally, source: MeshBus) -> None:
    load = max(total.load, LEAST_LOAD * total.capacity) if total.load + total.capacity > 0.0 else 1.0
    units = max(total.units, 1.0)
    total.level = 1.0
    total.deepest = max(total.deepest, 1.0)
    total.v = clip(1.0, source.v_min, source.v_max)
    total.mva = load / sqrt(total.buses)
    total.price_base = (total.c + 2.0 * total.a * load / units) / units if total.units else 1.0
    total.typical_z = clip(total.mva * total.z / max(total.ends, 1.0), LEAST_Z, MOST_Z)


@kernel
def _publish(tally: SurveyTally, message: SurveyMessage) -> None:
    share = 1.0 / max(tally.lines_up, 1.0)
    message.level, message.deepest, message.v, message.angle = tally.level, tally.deepest, tally.v, tally.angle
    message.mva, message.price_base, message.typical_z = tally.mva, tally.price_base, tally.typical_z
    message.buses, message.load, message.capacity = share * tally.buses, share * tally.load, share * tally.capacity
    message.ends, message.z = share * tally.ends, share * tally.z
    message.units, message.a, message.c = share * tally.units, share * tally.a, share * tally.c


@kernel
def _rescale(
    buses: Sequence[MeshBus],
    lines: Sequence[MeshLine],
    units: Sequence[MeshGenerator],
    messages: Sequence[SurveyMessage],
    mva: float,
    price_base: float,
) -> None:
    for j in range(len(buses)):
        bus = buses[j]
        bus.pd /= mva
        bus.qd /= mva
        bus.g /= mva
        bus.b /= mva
        bus.v = clip(messages[j].v, bus.v_min, bus.v_max)
        bus.angle = messages[j].angle
    for k in range(len(lines)):
        line = lines[k]
        line.r *= mva
        line.x *= mva
        across = buses[line.start].angle - line.shift - buses[line.end].angle
        line.shift += 2.0 * pi * ((across + pi) // (2.0 * pi))  # the shifts around a loop may add up to whole turns
    for k in range(len(units)):
        unit = units[k]
        rebase(unit, mva)
        unit.a *= mva / price_base
        unit.c /= price_base
