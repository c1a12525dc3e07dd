"""A generator in the kernels' tables: its ranges, its change of base, and the nearest point that it can give."""

from dataclasses import dataclass
from functools import lru_cache
from math import inf, sqrt
from typing import NamedTuple

from agent.grid.elements import Generator
from agent.runtime.kernels import clip, kernel


@dataclass(slots=True)
class UnitRow:
    """A generator, whose term in the objective is a p^2 + c p."""

    source: int = 0
    p_min: float = 0.0
    p_max: float = 0.0
    q_min: float = 0.0
    q_max: float = 0.0
    radius: float = 0.0  # infinite unless the circle cuts the box and both P and Q are free
    a: float = 0.0
    c: float = 0.0
    p: float = 0.0
    q: float = 0.0


class UnitRanges(NamedTuple):
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    radius: float


def unit_ranges(unit: Generator) -> UnitRanges:
    """In MW. A circle that leaves only a range becomes that range."""
    return _ranges(unit.p_min_kw, unit.p_max_kw, unit.q_min_kvar, unit.q_max_kvar, unit.kva)


@lru_cache(maxsize=1024)  # a feeder's inverters come in few sizes
def _ranges(*kva: float) -> UnitRanges:
    p_min, p_max, q_min, q_max, radius = (value / 1e3 for value in kva)
    if radius < inf:
        p_near, q_near = max(p_min, -p_max, 0.0), max(q_min, -q_max, 0.0)
        p_reach = max(sqrt(max(radius * radius - q_near * q_near, 0.0)), p_near)
        q_reach = max(sqrt(max(radius * radius - p_near * p_near, 0.0)), q_near)
        p_min, p_max = max(p_min, -p_reach), min(p_max, p_reach)
        q_min, q_max = max(q_min, -q_reach), min(q_max, q_reach)
        corner = max(-p_min, p_max) ** 2 + max(-q_min, q_max) ** 2
        if p_min == p_max or q_min == q_max or corner <= radius * radius:
            radius = inf
    return UnitRanges(p_min, p_max, q_min, q_max, radius)


@kernel
def rebase(unit: UnitRow, mva: float) -> None:
    """Its ranges, from MW to per unit."""
    unit.p_min /= mva
    unit.p_max /= mva
    unit.q_min /= mva
    unit.q_max /= mva
    unit.radius /= mva


@kernel
def project(unit: UnitRow, p: float, q: float) -> None:
    """Move the generator to the point of its box and circle that is nearest to (p, q)."""
    unit.p = clip(p, unit.p_min, unit.p_max)
    unit.q = clip(q, unit.q_min, unit.q_max)
    radius2 = unit.radius * unit.radius
    if unit.p * unit.p + unit.q * unit.q <= radius2:
        return
    # The nearest point is on the circle: straight towards its centre, or else where the box cuts it.
    shrink = unit.radius / max(sqrt(p * p + q * q), 1e-300)
    unit.p = clip(p * shrink, unit.p_min, unit.p_max)
    unit.q = clip(q * shrink, unit.q_min, unit.q_max)
    if unit.p != p * shrink:
        reach = sqrt(max(radius2 - unit.p * unit.p, 0.0))
        unit.q = clip(clip(q, -reach, reach), unit.q_min, unit.q_max)
    if unit.q != q * shrink:
        reach = sqrt(max(radius2 - unit.q * unit.q, 0.0))
        unit.p = clip(clip(p, -reach, reach), unit.p_min, unit.p_max)
