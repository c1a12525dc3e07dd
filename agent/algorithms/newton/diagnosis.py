"""Words for a problem that has no answer. Each agent describes its own worst case, with a figure to rank it by."""

from collections.abc import Iterable
from math import hypot, radians
from typing import NamedTuple

from agent.algorithms.newton.step_control import FEASIBLE
from agent.grid.elements import Bus, Generator, Line, capability_lines
from agent.runtime.method import Finding, most_severe


class Weakest(NamedTuple):
    """The bus whose voltage has moved furthest from its value with no load."""

    departure: float  # the logarithm of the ratio of the two, squared voltages both
    bus: str
    exports: bool  # its line carries real power towards the source


def worst_of_each_kind(findings: Iterable[Finding | None]) -> list[Finding]:
    return most_severe(finding for finding in findings if finding and finding.severity > FEASIBLE / 4)


def voltage_excess(bus: str, vm: float, vm_min: float, vm_max: float) -> Finding | None:
    if vm_min <= vm <= vm_max:
        return None
    side, limit = ("below", vm_min) if vm < vm_min else ("above", vm_max)
    message = (
        f"the voltage limit at bus {bus} cannot be met: at best it reaches {vm:.5f} p.u., which is "
        f"{abs(vm - limit):.2g} {side} its limit of {limit:g}. Change the limits (--voltage-limits) or the source "
        "(--source-voltage)"
    )
    return Finding(f"voltage {side}", bus, message, abs(vm - limit))


def unbalance_excess(bus: Bus, unbalance: float) -> Finding | None:
    if unbalance <= bus.max_unbalance:
        return None
    message = (
        f"the limit on voltage unbalance at bus {bus.id} cannot be met: at best it is {unbalance:.3%}, against a limit "
        f"of {100 * bus.max_unbalance:g}%. Raise the limit (--max-unbalance), or spread the load over the phases"
    )
    return Finding("unbalance", bus.id, message, unbalance - bus.max_unbalance)


def line_excess(name: str, quantity: str, loading: float) -> Finding | None:
    if loading <= 1:
        return None
    message = (
        f"the {quantity} limit of line {name} cannot be met: at best it carries {100 * loading:.2f}% of it. "
        "Raise the limit, or change the load or generation beyond the line"
    )
    return Finding("line", name, message, loading - 1)


def angle_excess(line: Line, angle: float) -> Finding | None:
    excess, limit = max(
        (line.angle_min_deg - angle, line.angle_min_deg), (angle - line.angle_max_deg, line.angle_max_deg)
    )
    message = (
        f"the angle limit of line {line.id} cannot be met: at best it is {angle:.4g} degrees, "
        f"against a limit of {limit:g}. Widen it"
    )
    return Finding("angle", line.id, message, radians(excess)) if excess > 0 else None


def source_excess(source: Generator, p_kw: float, q_kvar: float, base_kva: float) -> Finding:
    curved = [(side, kvar + slope * p_kw) for side, slope, kvar in capability_lines(source)]
    excess, value, limit, unit = max(
        *((side * (q_kvar - at), q_kvar, at, "kvar") for side, at in curved),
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
    return Finding("source", source.id, message, excess / base_kva)


def collapse(weakest: Weakest, share: float) -> Finding:
    """At a `share` of the load and generation that the feeder can carry, twice which it could not."""
    what, mend = "load", "Check the units of loads and impedances"
    if weakest.exports:
        what, mend = "generation that must run", "Check the units, lower p_min_kw, or let solar give less (--curtail)"
    message = (
        f"the {what} is beyond what the feeder can carry, whatever the limits: the voltage collapses, worst at bus "
        f"{weakest.bus}. It carries {100 * share:.3g}% of the {what} but not {200 * share:.3g}%. {mend}"
    )
    return Finding("collapse", weakest.bus, message, weakest.departure)
