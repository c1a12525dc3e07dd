"""A generator with its bounds, eliminated in favour of its bus's prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt

from agent.algorithms.common.generators import UnitRow, project, rebase
from agent.algorithms.newton.radial.bounds import (
    Bound,
    StepTotals,
    Totals,
    advance,
    begin,
    begin_range,
    condense,
    condense_range,
    note_infeasibility,
    step,
)
from agent.algorithms.newton.step_control import FIRST_SLACK, HARD, LIFTED, Move
from agent.runtime.kernels import clip, kernel

UNIT_BOUNDS = 5  # P low and high, Q low and high, the circle
CIRCLE_SLACK = 0.05  # of its radius


@dataclass(slots=True)
class NewtonUnit(UnitRow):
    free_p: int = 0
    free_q: int = 0
    # The step (dp, dq) is (dp_0, dq_0) + [[pp, pq], [pq, qq]] times the step of the bus's prices.
    dp_0: float = 0.0
    dq_0: float = 0.0
    pp: float = 0.0
    pq: float = 0.0
    qq: float = 0.0
    dp: float = 0.0
    dq: float = 0.0


@kernel
def place_unit(unit: NewtonUnit) -> None:
    """A first set-point: near zero, but well inside the ranges."""
    unit.p, unit.q = _inside(unit.p_min, unit.p_max), _inside(unit.q_min, unit.q_max)


@kernel
def _inside(low: float, high: float) -> float:
    margin = min(FIRST_SLACK * (high - low), FIRST_SLACK)
    return clip(0.0, low + margin, high - margin)


@kernel
def begin_unit(unit: NewtonUnit, bounds: Sequence[Bound], at: int, mu: float, mode: int) -> float:
    """Its bounds are bounds[at : at + UNIT_BOUNDS]. Only a source's follow `mode`; any other's are hard."""
    mode = mode if unit.source else HARD
    unit.dp = unit.dq = 0.0
    unit.free_p = 1 if unit.p_min < unit.p_max or mode != HARD else 0
    unit.free_q = 1 if unit.q_min < unit.q_max or mode != HARD else 0
    p_mode, q_mode = mode if unit.free_p else LIFTED, mode if unit.free_q else LIFTED
    pairs = begin_range(bounds[at], bounds[at + 1], unit.p, unit.p_min, unit.p_max, mu, p_mode)
    pairs += begin_range(bounds[at + 2], bounds[at + 3], unit.q, unit.q_min, unit.q_max, mu, q_mode)
    outside = -inf if unit.radius == inf else _circle(unit)
    return pairs + begin(bounds[at + 4], outside, CIRCLE_SLACK * unit.radius, mu, mode)


@kernel
def _circle(unit: NewtonUnit) -> float:
    """Scaled to be the distance beyond the circle, when near it."""
    return 0.5 * ((unit.p * unit.p + unit.q * unit.q) / unit.radius - unit.radius)


@kernel
def condense_unit(
    unit: NewtonUnit,
    bounds: Sequence[Bound],
    at: int,
    lam_p: float,
    lam_q: float,
    move: Move,
    weight: float,
    damping: float,
    totals: Totals,
) -> None:
    """Take the last step, then express the next in terms of the prices'."""
    primal, dual, mu = move.primal, move.dual, move.mu
    damping += move.damping
    p = unit.p = unit.p + primal * unit.dp
    q = unit.q = unit.q + primal * unit.dq
    totals.value += weight * (unit.a * p + unit.c) * p
    slope_p, slope_q = weight * (2.0 * unit.a * p + unit.c) - lam_p, -lam_q
    h_pp, h_pq, h_qq = 2.0 * weight * unit.a + damping, 0.0, damping
    g_p, g_q = slope_p, slope_q
    free_p, free_q = unit.free_p, unit.free_q
    if free_p:
        curvature, next_y, y_net = condense_range(bounds[at], bounds[at + 1], p, unit.p_min, unit.p_max, move, totals)
        h_pp, g_p, slope_p = h_pp + curvature, g_p + next_y, slope_p + y_net
    if free_q:
        curvature, next_y, y_net = condense_range(
            bounds[at + 2], bounds[at + 3], q, unit.q_min, unit.q_max, move, totals
        )
        h_qq, g_q, slope_q = h_qq + curvature, g_q + next_y, slope_q + y_net
    determinant = h_pp * h_qq
    if unit.radius < inf:
        circle = bounds[at + 4]
        advance(circle, primal, dual)
        curvature, next_y = condense(circle, _circle(unit), mu, totals)
        n_p, n_q, turning = p / unit.radius, q / unit.radius, circle.y / unit.radius
        h_pp, h_qq = h_pp + turning, h_qq + turning
        determinant = h_pp * h_qq + curvature * (n_p * n_p * h_qq + n_q * n_q * h_pp)  # with no cancellation
        h_pp, h_pq, h_qq = h_pp + curvature * n_p * n_p, curvature * n_p * n_q, h_qq + curvature * n_q * n_q
        g_p, g_q = g_p + next_y * n_p, g_q + next_y * n_q
        slope_p, slope_q = slope_p + circle.y * n_p, slope_q + circle.y * n_q
    if unit.source:
        note_infeasibility(bounds[at], unit.p_min - p, totals)
        note_infeasibility(bounds[at + 1], p - unit.p_max, totals)
        note_infeasibility(bounds[at + 2], unit.q_min - q, totals)
        note_infeasibility(bounds[at + 3], q - unit.q_max, totals)
        note_infeasibility(bounds[at + 4], sqrt(p * p + q * q) - unit.radius, totals)
    inverse = 1.0 / determinant
    unit.pp = h_qq * inverse if free_p else 0.0
    unit.qq = h_pp * inverse if free_q else 0.0
    unit.pq = -h_pq * inverse
    unit.dp_0 = -(unit.pp * g_p + unit.pq * g_q)
    unit.dq_0 = -(unit.pq * g_p + unit.qq * g_q)
    totals.dual = max(totals.dual, abs(slope_p) if free_p else 0.0, abs(slope_q) if free_q else 0.0)


@kernel
def step_unit(
    unit: NewtonUnit, bounds: Sequence[Bound], at: int, d_lam_p: float, d_lam_q: float, mu: float, totals: StepTotals
) -> None:
    dp = unit.dp = unit.dp_0 + unit.pp * d_lam_p + unit.pq * d_lam_q
    dq = unit.dq = unit.dq_0 + unit.pq * d_lam_p + unit.qq * d_lam_q
    step(bounds[at], -dp, mu, totals)
    step(bounds[at + 1], dp, mu, totals)
    step(bounds[at + 2], -dq, mu, totals)
    step(bounds[at + 3], dq, mu, totals)
    if unit.radius < inf:
        step(bounds[at + 4], (unit.p * dp + unit.q * dq) / unit.radius, mu, totals)


@kernel
def unit_multipliers(unit: NewtonUnit, bounds: Sequence[Bound], at: int) -> tuple[float, float]:
    """The multipliers of its bounds on P and on Q, net."""
    circle = bounds[at + 4].y / unit.radius
    return bounds[at + 1].y - bounds[at].y + circle * unit.p, bounds[at + 3].y - bounds[at + 2].y + circle * unit.q


@kernel
def keep_within_ratings(units: Sequence[NewtonUnit]) -> None:
    for k in range(len(units)):
        if not units[k].source:
            project(units[k], units[k].p, units[k].q)


@kernel
def halve_generation(units: Sequence[NewtonUnit]) -> None:
    for k in range(len(units)):
        if not units[k].source:
            rebase(units[k], 2.0)
