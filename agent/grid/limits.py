"""When a limit counts as met. The host's AC check and the agents' own check hold the same tolerances."""

from collections.abc import Iterator
from math import degrees, inf
from typing import NamedTuple

from agent.grid.elements import Bus, Generator, Line, capability_lines

VOLTAGE_TOLERANCE = 1e-4  # p.u., and for unbalance a share of the positive-sequence voltage
MEASURED_TOLERANCE = 2e-3  # p.u., for a meter's reading; four standard deviations of its noise come on top
ANGLE_TOLERANCE = 1e-4  # radians
LIMIT_TOLERANCE = 1e-4  # of the limit itself
# A limit at or near zero has no size of its own, so it may be passed by a share of something else:
UNIT_FLOOR = 1e-6  # of a generator's output, or of 1 kVA if that is more
SOURCE_FLOOR = 1e-5  # of the throughput of a source's feeder, since the source takes up every bus's rounding
ANGLE_FLOOR = 1e-5  # degrees
BALANCE_TOLERANCE = 1e-3  # of that throughput: how far the source's P or Q may be from what its agent thought


class UnitLimit(NamedTuple):
    key: str  # of the `Generator`
    at: float
    unit: str
    excess: float  # how far the output is beyond it; negative within
    slack: float  # the excess that is tolerated


def unit_limits(unit: Generator, power: complex, throughput_kva: float) -> Iterator[UnitLimit]:
    """The limits that a generator is near or beyond when it gives `power` (kW + j kvar)."""
    floor = SOURCE_FLOOR * throughput_kva if unit.source else UNIT_FLOOR * max(abs(power), 1.0)
    for key, at, name, excess in (
        ("p_min_kw", unit.p_min_kw, "kW", unit.p_min_kw - power.real),
        ("p_max_kw", unit.p_max_kw, "kW", power.real - unit.p_max_kw),
        ("q_min_kvar", unit.q_min_kvar, "kvar", unit.q_min_kvar - power.imag),
        ("q_max_kvar", unit.q_max_kvar, "kvar", power.imag - unit.q_max_kvar),
        ("kva", unit.kva, "kVA", abs(power) - unit.kva),
    ):
        if not excess <= -(LIMIT_TOLERANCE * abs(at) + floor) and abs(at) < inf:
            yield UnitLimit._make((key, at, name, excess, max(LIMIT_TOLERANCE * abs(at), floor)))
    for side, slope, kvar in capability_lines(unit) if unit.q_min_points or unit.q_max_points else ():
        at, slack = kvar + slope * power.real, max(LIMIT_TOLERANCE * abs(power), floor)
        if not (excess := side * (power.imag - at)) <= -slack:
            yield UnitLimit("q_max_points" if side > 0 else "q_min_points", at, "kvar", excess, slack)
    if unit.kvar_per_kw is not None:
        excess = abs(power.imag - unit.kvar_per_kw * power.real)
        yield UnitLimit("kvar_per_kw", unit.kvar_per_kw, "kvar", excess, max(LIMIT_TOLERANCE * abs(power), floor))


def measured_excess(vm: float, vm_min: float, vm_max: float, noise: float) -> float:
    """The p.u. by which a reading is above its limit or, if negative, below. 0 if the meter may be the cause.

    A source's fixed voltage is no limit.
    """
    excess = vm - min(max(vm, vm_min), vm_max)
    return excess if abs(excess) > MEASURED_TOLERANCE + 4 * noise and vm_min < vm_max else 0.0


def angle_slack(limit_deg: float) -> float:
    """The degrees by which the angle across a line may pass this limit."""
    return min(max(LIMIT_TOLERANCE * abs(limit_deg), ANGLE_FLOOR), degrees(ANGLE_TOLERANCE))


def unit_breach(unit: Generator, power: complex, limit: UnitLimit) -> str:
    return (
        f"{'source' if unit.source else 'generator'} {unit.id} at bus {unit.bus} gives {power.real:.6g} kW and "
        f"{power.imag:.6g} kvar, {limit.excess:.4g} {limit.unit} beyond its {limit.key} of {limit.at:g}"
    )


def voltage_breach(bus: str, vm: float, vm_min: float, vm_max: float) -> str:
    side, limit = ("below", vm_min) if vm < vm_min else ("above", vm_max)
    return f"bus {bus} is at {vm:.5f} p.u., {side} its voltage limit of {limit:g}"


def unbalance_breach(bus: Bus, unbalance: float) -> str:
    return f"bus {bus.id} has a voltage unbalance of {unbalance:.3%}, above its limit of {100 * bus.max_unbalance:g}%"


def line_breach(line: Line, loading: float) -> str:
    return f"line {line.id} carries {100 * loading:.2f}% of its {limit_name(line)} limit"


def angle_breach(line: Line, degrees: float) -> str:
    side, limit = ("below", line.angle_min_deg) if degrees < line.angle_min_deg else ("above", line.angle_max_deg)
    return f"line {line.id} has {degrees:.4f} degrees across it, {side} its angle limit of {limit:g}"


def limit_name(line: Line) -> str:
    return "power" if line.limit_kind == "power" else "current"


def imbalances(source: Generator, said: complex, actual: complex, throughput_kva: float) -> Iterator[str]:
    for claimed, found, name in ((said.real, actual.real, "kW"), (said.imag, actual.imag, "kvar")):
        if not abs(claimed - found) <= BALANCE_TOLERANCE * throughput_kva:
            yield f"the source at bus {source.bus} gives {found:.6g} {name}, not the agents' {claimed:.6g}"
