"""Words for a problem that has no answer. Each agent describes its own worst case, with a figure to rank it by."""

from collections.abc import Iterable
from math import hypot, sqrt

from agent.algorithms.newton.balanced import NewtonRow
from agent.algorithms.newton.bounds import NewtonUnit
from agent.algorithms.newton.steering import EXCESS
from agent.algorithms.sweeps import Sweeps
from agent.area import Area
from agent.grid import Bus, Generator
from agent.method import Finding


def worst_excesses(area: Area, sweeps: Sweeps[NewtonRow, NewtonUnit]) -> list[Finding]:
    """At the point that breaks the limits least."""
    tree, column, kva = sweeps.tree, sweeps.machine.column, sweeps.scale.mva * 1e3
    v, v_i, P, Q, l_max = (column(sweeps.rows, name) for name in ("v", "v_i", "P", "Q", "l_max"))
    findings = [voltage_excess(bus, sqrt(v[row])) for bus, row in zip(area.buses, tree.row_of_bus, strict=True)]
    for row in tree.row_of_bus:
        findings.append(line_excess(tree.line_name(row), hypot(P[row], Q[row]) / sqrt(v_i[row] * l_max[row])))
    p, q = column(sweeps.units, "p"), column(sweeps.units, "q")
    for unit, row in zip(area.generators, tree.row_of_unit, strict=True):
        if unit.source:
            findings.append(source_excess(unit, p[row] * kva, q[row] * kva, kva))
    return worst_of_each_kind(findings)


def worst_of_each_kind(findings: Iterable[Finding | None]) -> list[Finding]:
    broken = sorted(finding for finding in findings if finding and finding.severity > EXCESS / 4)
    return list({finding.kind: finding for finding in broken}.values())


def voltage_excess(bus: Bus, vm: float) -> Finding | None:
    if bus.vm_min <= vm <= bus.vm_max:
        return None
    side, limit = ("below", bus.vm_min) if vm < bus.vm_min else ("above", bus.vm_max)
    message = (
        f"the voltage limit at bus {bus.id} cannot be met: at best it reaches {vm:.5f} p.u., which is "
        f"{abs(vm - limit):.2g} {side} its limit of {limit:g}. Change the limits (--voltage-limits) or the source "
        "(--source-voltage)"
    )
    return Finding(f"voltage {side}", abs(vm - limit), message)


def line_excess(name: str, loading: float) -> Finding | None:
    if loading <= 1:
        return None
    message = (
        f"the current limit of line {name} cannot be met: at best it carries {100 * loading:.2f}% of it. "
        "Raise the limit, or add generation beyond the line"
    )
    return Finding("line", loading - 1, message)


def source_excess(source: Generator, p_kw: float, q_kvar: float, base_kva: float) -> Finding:
    excess, value, limit, unit = max(
        (source.p_min_kw - p_kw, p_kw, source.p_min_kw, "kW"),
        (p_kw - source.p_max_kw, p_kw, source.p_max_kw, "kW"),
        (source.q_min_kvar - q_kvar, q_kvar, source.q_min_kvar, "kvar"),
        (q_kvar - source.q_max_kvar, q_kvar, source.q_max_kvar, "kvar"),
        (hypot(p_kw, q_kvar) - source.kva, hypot(p_kw, q_kvar), source.kva, "kVA"),
    )
    message = (
        f"the limit of the source {source.id} at bus {source.bus} cannot be met: at best it gives {value:.6g} {unit}, "
        f"which is {excess:.6g} beyond its limit of {limit:g}. Widen it, or use --unlimited-source"
    )
    return Finding("source", excess / base_kva, message)


def collapse(sweeps: Sweeps[NewtonRow, NewtonUnit], share: float) -> Finding:
    """At a `share` of the load that the feeder can carry, twice which it could not."""
    v = sweeps.machine.column(sweeps.rows, "v")
    row = min(sweeps.tree.row_of_bus, key=v.__getitem__)
    message = (
        f"the load is beyond what the feeder can carry, whatever the limits: the voltage collapses, worst at bus "
        f"{sweeps.tree.names[row]}. It carries {100 * share:.3g}% of the load but not {200 * share:.3g}%. "
        "Check the units of loads and impedances"
    )
    return Finding("collapse", 1 / v[row], message)
