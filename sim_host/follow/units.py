"""What a generator in the plant does, with a set-point or on its own."""

from math import inf

from agent.grid.conditions import Conditions, unit_under
from agent.grid.elements import Generator, tied_range

Setpoint = tuple[float | None, float | None]  # kW (a cap, for a solar unit) and kvar; None leaves it to the unit
ON_ITS_OWN: Setpoint = (None, None)


def available_kw(unit: Generator, conditions: Conditions) -> float:
    return min(unit_under(unit, conditions).p_max_kw, unit.kva)


def output(unit: Generator, conditions: Conditions, setpoint: Setpoint = ON_ITS_OWN) -> complex:
    """On its own, a solar unit gives all that it has at the file's power factor, and another the file's set-point."""
    if held := conditions.held.get(unit.id):
        return complex(*held)
    unit = unit_under(unit, Conditions(ranges=conditions.ranges))
    (kw, kvar), own_kvar, most_kw = setpoint, unit.q_kvar, available_kw(unit, conditions)
    if unit.solar:
        kw = min(most_kw, inf if kw is None else kw)
        own_kvar *= kw / unit.p_kw if unit.p_kw else 1.0
    unit = unit._replace(p_max_kw=most_kw)  # the sun may pass its usual peak
    return complex(*within_rating(unit, unit.p_kw if kw is None else kw, own_kvar if kvar is None else kvar))


def within_rating(unit: Generator, kw: float, kvar: float) -> tuple[float, float]:
    """The nearest that the unit can do, real power first. A solar unit can always give less."""
    unit = unit._replace(p_min_kw=0.0) if unit.solar else unit
    if unit.kvar_per_kw is not None:
        low, high = tied_range(unit, unit.kvar_per_kw)
        kw = min(max(kw, low), high)
        return kw, unit.kvar_per_kw * kw
    kw = min(max(kw, unit.p_min_kw, -unit.kva), unit.p_max_kw, unit.kva)
    room = (unit.kva**2 - kw**2) ** 0.5
    return kw, min(max(min(max(kvar, unit.q_min_kvar), unit.q_max_kvar), -room), room)
