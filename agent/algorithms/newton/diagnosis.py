"""Words for a problem that has no answer. Each agent describes its own worst case, with a figure to rank it by."""

from collections.abc import Iterable
from math import hypot
from typing import Any

from agent.algorithms.newton.steering import EXCESS
from agent.algorithms.sweeps import Sweeps
from agent.grid import Generator
from agent.method import Finding


def worst_of_each_kind(findings: Iterable[Finding | None]) -> list[Finding]:
    broken = sorted(finding for finding in findings if finding and finding.severity > EXCESS / 4)
    return list({finding.kind: finding for finding in broken}.values())


def voltage_excess(bus: str, vm: float, vm_min: float, vm_max: float) -> Finding | None:
    if vm_min <= vm <= vm_max:
        return None
    side, limit = ("below", vm_min) if vm < vm_min else ("above", vm_max)
    message = (
        f"the voltage limit at bus {bus} cannot be met: at best it reaches {vm:.5f} p.u., which is "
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


def collapse(sweeps: Sweeps[Any, Any], share: float) -> Finding:
    """At a `share` of the load that the feeder can carry, twice which it could not."""
    v, row = min(zip(sweeps.of_buses("v"), sweeps.tree.row_of_bus, strict=True))
    message = (
        f"the load is beyond what the feeder can carry, whatever the limits: the voltage collapses, worst at bus "
        f"{sweeps.tree.names[row]}. It carries {100 * share:.3g}% of the load but not {200 * share:.3g}%. "
        "Check the units of loads and impedances"
    )
    return Finding("collapse", 1 / v, message)
