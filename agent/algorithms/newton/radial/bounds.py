"""One inequality g <= 0 of the interior-point method.

A bound has a slack s > 0 and a multiplier y > 0, with g + s = 0 and s y = mu at the centre. An elastic bound may
be exceeded by t > 0 at a price c, the EXCESS_PRICE: then g + s - t = 0, and t (c - y) = mu too.
`general.limits` derives the steps, and has the same formulas for arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt

from agent.algorithms.common.scaling import BusRow
from agent.algorithms.newton.step_control import (
    BOLD_DUAL_STEP,
    ELASTIC,
    EXCESS_PRICE,
    FIRST_SLACK,
    KEPT_MULTIPLIER,
    LIFTED,
    NO_RANGE,
    NO_RANGE_SLACK,
    Move,
)
from agent.runtime.kernels import kernel


@dataclass(slots=True)
class Bound:
    s: float = 0.0
    y: float = 0.0  # 0 where there is no such bound
    t: float = 0.0  # 0 unless it is elastic
    g: float = 0.0
    ds: float = 0.0
    dy: float = 0.0
    dt: float = 0.0


@dataclass(slots=True)
class Multipliers:
    """Multipliers on their way out of a kernel."""

    p: float = 0.0
    q: float = 0.0


@dataclass(slots=True)
class Totals(BusRow):
    """The fields of `Residuals` for a bus's subtree, and its number of slacks."""

    pairs: float = 0.0
    primal: float = 0.0
    dual: float = 0.0
    gap: float = 0.0
    value: float = 0.0
    infeasibility: float = 0.0
    inverse_v: float = 0.0


@dataclass(slots=True)
class StepTotals:
    """The fields of `StepLimits`, as they are summed over an area."""

    inverse_primal: float = 0.0
    inverse_dual: float = 0.0
    ds_y: float = 0.0
    s_dy: float = 0.0
    ds_dy: float = 0.0


@kernel
def begin(bound: Bound, g: float, least_slack: float, mu: float, mode: int) -> float:
    """Centre a bound, with a slack of at least `least_slack`. Returns its number of complementary pairs."""
    bound.s = bound.y = bound.t = bound.ds = bound.dy = bound.dt = 0.0
    if g == -inf or mode == LIFTED:
        return 0.0
    bound.g = g
    if mode == ELASTIC:
        half = mu / EXCESS_PRICE
        root = sqrt(0.25 * g * g + half * half) + 0.5 * abs(g)
        small, large = half + half * half / root, half + root
        bound.s, bound.t = (large, small) if g < 0.0 else (small, large)
    else:
        bound.s = max(-g, least_slack)
    bound.y = mu / bound.s
    return 2.0 if mode == ELASTIC else 1.0


@kernel
def warm_start_bounds(bounds: Sequence[Bound], before: Sequence[Bound], mu: float) -> None:
    """After `begin`: a bound that was pressed in the last answer starts pressed, and as close as that allows."""
    for k in range(len(bounds)):
        bound = bounds[k]
        if 0.0 < bound.y < before[k].y:
            bound.y = before[k].y
            bound.s = max(-bound.g, mu / bound.y)


@kernel
def advance(bound: Bound, primal: float, dual: float) -> None:
    bound.s += primal * bound.ds
    bound.t += primal * bound.dt
    y = bound.y + dual * bound.dy
    bound.y = y if dual > BOLD_DUAL_STEP or bound.t != 0.0 else max(y, KEPT_MULTIPLIER * bound.y)


@kernel
def condense(bound: Bound, g: float, mu: float, totals: Totals) -> tuple[float, float]:
    """The bound adds `weight` g' g'^T to the Hessian, and `next_y` g' to the gradient. Returns both."""
    s, y, t = bound.s, bound.y, bound.t
    if y == 0.0:
        return 0.0, 0.0
    bound.g = g
    totals.primal = max(totals.primal, abs(g + s - t) / (1.0 + s))
    totals.gap += s * y + t * (EXCESS_PRICE - y)
    return _weight_and_next_y(bound, g, mu)


@kernel
def _weight_and_next_y(bound: Bound, g: float, mu: float) -> tuple[float, float]:
    s, y, t = bound.s, bound.y, bound.t
    if t == 0.0:
        inverse = 1.0 / s
        return y * inverse, y + (y * g + mu) * inverse
    weight = 1.0 / (s / y + t / (EXCESS_PRICE - y))
    return weight, y + weight * (g + mu / y - mu / (EXCESS_PRICE - y))


@kernel
def step(bound: Bound, dg: float, mu: float, totals: StepTotals) -> None:
    """Find the bound's own step from the change `dg` of its constraint."""
    s, y, t, g = bound.s, bound.y, bound.t, bound.g
    if y == 0.0:
        return
    if t == 0.0:
        inverse = 1.0 / s
        ds = -(g + s) - dg
        dy = (mu - y * ds) * inverse - y
        totals.inverse_primal = max(totals.inverse_primal, -ds * inverse)
    else:
        weight, next_y = _weight_and_next_y(bound, g, mu)
        dy = next_y - y + weight * dg
        w = EXCESS_PRICE - y
        ds, dt = (mu - s * dy) / y - s, (mu + t * dy) / w - t
        bound.dt = dt
        totals.inverse_primal = max(totals.inverse_primal, -ds / s, -dt / t)
        totals.inverse_dual = max(totals.inverse_dual, dy / w)
        totals.ds_y += dt * w
        totals.s_dy -= t * dy
        totals.ds_dy -= dt * dy
    bound.ds, bound.dy = ds, dy
    totals.inverse_dual = max(totals.inverse_dual, -dy / y)
    totals.ds_y += ds * y
    totals.s_dy += s * dy
    totals.ds_dy += ds * dy


@kernel
def note_infeasibility(bound: Bound, g: float, totals: Totals) -> None:
    """Note how hard a limit is pressed that the controls may be unable to meet."""
    if bound.y != 0.0:
        totals.infeasibility = max(totals.infeasibility, g if bound.t != 0.0 else bound.y)


@kernel
def add_residuals(total: Totals, part: Totals) -> None:
    total.primal = max(total.primal, part.primal)
    total.dual = max(total.dual, part.dual)
    total.gap += part.gap
    total.value += part.value
    total.infeasibility = max(total.infeasibility, part.infeasibility)
    total.inverse_v = max(total.inverse_v, part.inverse_v)


@kernel
def clear(totals: Totals) -> None:
    totals.primal = totals.dual = totals.gap = totals.value = totals.infeasibility = totals.inverse_v = 0.0


@kernel
def begin_range(lower: Bound, upper: Bound, value: float, low: float, high: float, mu: float, mode: int) -> float:
    least_slack = min(FIRST_SLACK * (high - low), FIRST_SLACK) if high - low > NO_RANGE else NO_RANGE_SLACK
    return begin(lower, low - value, least_slack, mu, mode) + begin(upper, value - high, least_slack, mu, mode)


@kernel
def condense_range(
    lower: Bound, upper: Bound, value: float, low: float, high: float, move: Move, totals: Totals
) -> tuple[float, float, float]:
    """Both bounds on one variable: their curvature, and their net multiplier after their own step and as it stands."""
    advance(lower, move.primal, move.dual)
    advance(upper, move.primal, move.dual)
    weight_low, slope_low = condense(lower, low - value, move.mu, totals)
    weight_high, slope_high = condense(upper, value - high, move.mu, totals)
    return weight_low + weight_high, slope_high - slope_low, upper.y - lower.y
