"""A line's limits as bounds of the interior-point method: g = (squared loading) - 1."""

from collections.abc import Sequence
from typing import NamedTuple

from agent.algorithms.common.line_limits import CHILD_POWER, PARENT_POWER, LimitRow, squared_current, squared_voltage
from agent.algorithms.newton.radial.bounds import Bound, advance, condense, note_infeasibility
from agent.algorithms.newton.radial.rows import NewtonRow
from agent.algorithms.newton.step_control import Move
from agent.runtime.kernels import kernel


class Slope(NamedTuple):
    """A gradient in a line's P, Q and v_i."""

    P: float
    Q: float
    v: float


class LimitTerms(NamedTuple):
    """What a line's limits add to its Newton system."""

    on_l: float  # to the price of l, whose curvature is counted once for all
    slope: Slope  # to the gradient as it stands
    change: Slope  # and to that, through the bounds' own steps
    PP: float  # the rest of the curvature
    PQ: float
    QQ: float
    Pv: float
    Qv: float
    vv: float


@kernel
def loading_factors(bus: NewtonRow, rating: LimitRow) -> tuple[float, float, Slope, Slope]:
    """The two factors of a limit's squared loading, and their slopes. Ohm's law stands in for the child's voltage."""
    r, x, P, Q, v_i = bus.r, bus.x, bus.P, bus.Q, bus.v_i
    z2, l = r * r + x * x, (P * P + Q * Q) / v_i
    l_P, l_Q, l_v = 2.0 * P / v_i, 2.0 * Q / v_i, -l / v_i
    of_current = Slope(
        rating.on_l * l_P + rating.on_P, rating.on_l * l_Q + rating.on_Q, rating.on_l * l_v + rating.on_v
    )
    of_voltage = Slope(0.0, 0.0, 1.0 if rating.applies_to == PARENT_POWER else 0.0)
    if rating.applies_to == CHILD_POWER:
        of_voltage = Slope(
            (z2 * l_P - 2.0 * r) / bus.ratio, (z2 * l_Q - 2.0 * x) / bus.ratio, (1.0 + z2 * l_v) / bus.ratio
        )
    v = (v_i - 2.0 * (r * P + x * Q) + z2 * l) / bus.ratio
    return squared_current(rating, l, P, Q, v_i), squared_voltage(rating, v_i, v), of_current, of_voltage


@kernel
def add_limits(bus: NewtonRow, ratings: Sequence[LimitRow], bounds: Sequence[Bound], at: int, move: Move) -> LimitTerms:
    """Take the last step of the bounds of a line's limits, which start at bounds[at], and sum their terms."""
    on_l = f_P = f_Q = f_v = e_P = e_Q = e_v = PP = PQ = QQ = Pv = Qv = vv = 0.0
    for k in range(bus.first_limit, bus.end_limit):
        rating, bound = ratings[k], bounds[at + k]
        if bound.y == 0.0:
            continue
        current, voltage, c, u = loading_factors(bus, rating)
        advance(bound, move.primal, move.dual)
        weight, next_y = condense(bound, current * voltage - 1.0, move.mu, bus)
        note_infeasibility(bound, current * voltage - 1.0, bus)
        y = bound.y
        g_P, g_Q, g_v = voltage * c.P + current * u.P, voltage * c.Q + current * u.Q, voltage * c.v + current * u.v
        on_l += y * voltage * rating.on_l
        if rating.applies_to == CHILD_POWER:
            on_l += y * current * (bus.r * bus.r + bus.x * bus.x) / bus.ratio
        f_P, f_Q, f_v = f_P + y * g_P, f_Q + y * g_Q, f_v + y * g_v
        e_P, e_Q, e_v = e_P + (next_y - y) * g_P, e_Q + (next_y - y) * g_Q, e_v + (next_y - y) * g_v
        PP += weight * g_P * g_P + 2.0 * y * c.P * u.P
        QQ += weight * g_Q * g_Q + 2.0 * y * c.Q * u.Q
        vv += weight * g_v * g_v + 2.0 * y * c.v * u.v
        PQ += weight * g_P * g_Q + y * (c.P * u.Q + c.Q * u.P)
        Pv += weight * g_P * g_v + y * (c.P * u.v + c.v * u.P)
        Qv += weight * g_Q * g_v + y * (c.Q * u.v + c.v * u.Q)
    return LimitTerms(on_l, Slope(f_P, f_Q, f_v), Slope(e_P, e_Q, e_v), PP, PQ, QQ, Pv, Qv, vv)
