"""The feeder's own scales, found along the tree, so that the units of cost and power do not matter.

The paper has no such step. The constants are ours: rough guesses at a scale, none of them found by a search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot, inf
from operator import add
from typing import NamedTuple

from agent.algorithms.common.generators import UnitRow
from agent.algorithms.common.radial import Tree, TreeRow
from agent.algorithms.common.tree_messages import up_and_down
from agent.grid.area import Area
from agent.runtime.kernels import INTERPRETER, clip
from agent.runtime.method import Links

SMALLEST = 1e-3  # of the feeder's load: the size of a line that feeds nothing
LEAST_DROP, LEAST_R_PER_Z = 1e-3, 0.1  # keep the scales finite with next to no impedance (p.u.), or no resistance
DISPATCHED = 0.1  # the share of the feeder's load, or of its generators' capacity, that a dispatch typically moves
MOST_CAPACITY = 100  # generators' capacity counts up to this many times the load


@dataclass(slots=True)
class SizedRow(TreeRow):
    size: float = 0.0  # the MVA that its line might carry
    draw: complex = 0j  # the MW + j Mvar that it carries with no losses and idle generators


class AreaScale(NamedTuple):
    rows: Sequence[SizedRow]
    units: Sequence[UnitRow]
    mva: float  # the feeder's load
    objective_base: float  # what a poor dispatch adds to the objective, in the objective's own unit
    price: float  # per MWh, at the source with no losses; 0 unless the objective is cost
    v: float  # squared voltage at the source


async def survey(area: Area, tree: Tree, links: Links, objective: str) -> AreaScale:
    rows = INTERPRETER.table(SizedRow, len(tree.names), tree.rows)
    units = INTERPRETER.table(UnitRow, len(tree.row_of_unit), tree.units)
    capacities: list[tuple[SizedRow, float]] = []
    for bus in rows:
        bus.size = hypot(bus.pd, bus.qd) + hypot(bus.g, bus.b)
        bus.draw = complex(bus.pd + bus.g, bus.qd - bus.b)
        for unit in units[bus.first_unit : bus.end_unit]:
            if not unit.source:
                capacities.append((bus, hypot(max(-unit.p_min, unit.p_max), max(-unit.q_min, unit.q_max))))
                bus.draw -= complex(clip(0.0, unit.p_min, unit.p_max), clip(0.0, unit.q_min, unit.q_max))

    tariffs = [abs(unit.cost_per_mwh) for unit in area.generators if unit.cost_per_mwh or unit.cost_per_mw2h]
    sizes = sum(bus.size for bus in rows), sum(mva for _, mva in capacities if mva < inf), len(area.buses)
    costs = len(tariffs), sum(tariffs), sum(unit.cost_per_mw2h for unit in area.generators)
    load, capacity, buses, priced, linear, quadratic = await links.agree([*sizes, *costs], add)
    mva = max(load, DISPATCHED * min(capacity, MOST_CAPACITY * load)) or capacity or 1.0
    for bus, unit_mva in capacities:
        bus.size = max(bus.size, min(unit_mva, mva))

    loss = drop = 0.0  # sums of r size^2 and |z| size^2, which measure the losses and the drop in voltage
    for port, totals in zip(links.children, await links.gather(links.children), strict=True):
        child = rows[tree.row_of_port[port]]
        child.size, p, q, its_loss, its_drop = totals
        child.draw, loss, drop = complex(p, q), loss + its_loss, drop + its_drop
    for bus in reversed(rows):
        bus.size = min(bus.size, mva)
        if not bus.remote:
            loss, drop = loss + abs(bus.r) * bus.size**2, drop + hypot(bus.r, bus.x) * bus.size**2
        if bus.parent >= 0:
            rows[bus.parent].size += bus.size
            rows[bus.parent].draw += bus.draw

    top = rows[0]
    message = [top.size, top.draw.real, top.draw.imag, loss, drop]
    if (source := area.source) is not None:
        drop = max(drop / mva, LEAST_DROP)
        price = source.cost_per_mwh + 2 * source.cost_per_mw2h * top.draw.real
        base = {
            "loss": max(loss, LEAST_R_PER_Z * drop * mva),
            "voltage": buses * (2 * drop) ** 2,
            "der": DISPATCHED * mva,
            "cost": DISPATCHED * mva * (abs(price) or (linear + quadratic * mva) / max(priced, 1) or 1.0),
        }[objective]
        message = [base, price if objective == "cost" else 0.0, clip((source.vm_pu or 1.0) ** 2, top.v_min, top.v_max)]
    for bus in rows:
        bus.size = max(bus.size, SMALLEST * mva)
    return AreaScale(rows, units, mva, *await up_and_down(links, message))
