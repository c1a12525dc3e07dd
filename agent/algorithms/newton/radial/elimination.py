"""One bus's Newton system, solved in terms of its parent's steps. The numbers are the equations of docs/newton.md.

With l = (P^2 + Q^2) / v_i, the line into a bus adds this to the Lagrangian:

    lam_p_i P + lam_q_i Q + lam_p (r l - P) + lam_q (x l - Q) + nu (ratio v - v_i + 2 (r P + x Q) - z2 l) + on_loss r l
"""

from agent.algorithms.newton.radial.line_limits import LimitTerms
from agent.algorithms.newton.radial.rows import NewtonRow, RadialBid
from agent.runtime.kernels import kernel

LEAST_PIVOT = 1e-14  # keeps the source's system regular when it has no P or Q to give
MOST_CONCAVE = 0.6  # of the negative curvature at which a subtree's own problem would stop being convex

Four = tuple[float, float, float, float]
Equation = tuple[float, float, float, float, float, float, float, float]  # four coefficients, four right-hand sides

_TINY = 1e-300  # in place of a zero pivot; the run then ends on the huge step, not on an exception


@kernel
def cross_line(bus: NewtonRow, limits: LimitTerms, on_loss: float, concave: bool) -> RadialBid:
    """Turn the bids that the bus has got into its bid to its parent."""
    r, x, P, Q, nu = bus.r, bus.x, bus.P, bus.Q, bus.nu
    z2, per_v, per_ratio = r * r + x * x, 1.0 / bus.v_i, 1.0 / bus.ratio
    l = (P * P + Q * Q) * per_v
    bus.value += on_loss * r * l

    # (3) The slopes of l, and its price.
    l_P, l_Q, l_v = 2.0 * P * per_v, 2.0 * Q * per_v, -l * per_v
    k = r * (bus.lam_p + on_loss) + x * bus.lam_q - nu * z2

    # (4) The six residuals.
    f_v = bus.f_v + bus.ratio * nu
    f_p, f_q = bus.f_p - P + r * l, bus.f_q - Q + x * l
    f_nu = bus.ratio * bus.v - bus.v_i + 2.0 * (r * P + x * Q) - z2 * l
    f_P = bus.lam_p_i - bus.lam_p + 2.0 * r * nu + k * l_P + limits.slope.P
    f_Q = bus.lam_q_i - bus.lam_q + 2.0 * x * nu + k * l_Q + limits.slope.Q
    bus.primal = max(bus.primal, abs(f_p), abs(f_q), abs(f_nu))
    bus.dual = max(bus.dual, abs(f_v) / (1.0 + abs(nu)), abs(f_P), abs(f_Q))

    # (6) Ohm's law gives dv, and (7) the row of v gives dnu.
    m_vv, m_vp, m_vq = bus.m_vv, bus.m_vp, bus.m_vq
    v_P, v_Q, v_vi = (z2 * l_P - 2.0 * r) * per_ratio, (z2 * l_Q - 2.0 * x) * per_ratio, (1.0 + z2 * l_v) * per_ratio
    v_0 = -f_nu * per_ratio
    bus.v_P, bus.v_Q, bus.v_vi, bus.v_0 = v_P, v_Q, v_vi, v_0
    bus.nu_v, bus.nu_lp, bus.nu_lq = -m_vv * per_ratio, -m_vp * per_ratio, -m_vq * per_ratio
    bus.nu_0 = -(f_v + bus.m_v) * per_ratio
    g_v = f_v + bus.m_v + m_vv * v_0

    # (8) The Hessian in (P, Q, v_i), and the slopes of the two balances. Where current is rewarded the problem is not
    # convex, so that curvature is dropped, or cut to what leaves the subtree's own problem convex.
    c = 2.0 * (k + limits.on_l) * per_v
    if c < 0.0:
        c = max(c, -MOST_CONCAVE / _compliance(bus, v_P, v_Q)) if concave else 0.0
    h_PP = c + limits.PP + m_vv * v_P * v_P
    h_PQ = limits.PQ + m_vv * v_P * v_Q
    h_QQ = c + limits.QQ + m_vv * v_Q * v_Q
    h_Pv = -0.5 * c * l_P + limits.Pv + m_vv * v_P * v_vi
    h_Qv = -0.5 * c * l_Q + limits.Qv + m_vv * v_Q * v_vi
    h_vv = -c * l_v + limits.vv + m_vv * v_vi * v_vi
    p_P, p_Q, p_v = r * l_P - 1.0 + m_vp * v_P, r * l_Q + m_vp * v_Q, r * l_v + m_vp * v_vi
    q_P, q_Q, q_v = x * l_P + m_vq * v_P, x * l_Q - 1.0 + m_vq * v_Q, x * l_v + m_vq * v_vi

    # (9) Four equations in (dP, dQ, dlp, dlq). The right-hand sides are for dv_i, dlp_i, dlq_i and 1.
    dP, dQ, dlp, dlq = solve_four(
        (p_P, p_Q, bus.m_pp, bus.m_pq, -p_v, 0.0, 0.0, -(f_p + bus.m_p + m_vp * v_0)),
        (q_P, q_Q, bus.m_pq, bus.m_qq, -q_v, 0.0, 0.0, -(f_q + bus.m_q + m_vq * v_0)),
        (h_PP, h_PQ, p_P, q_P, -h_Pv, -1.0, 0.0, -(f_P + limits.change.P + g_v * v_P)),
        (h_PQ, h_QQ, p_Q, q_Q, -h_Qv, 0.0, -1.0, -(f_Q + limits.change.Q + g_v * v_Q)),
    )
    bus.P_vi, bus.P_lpi, bus.P_lqi, bus.P_0 = dP
    bus.Q_vi, _, bus.Q_lqi, bus.Q_0 = dQ
    bus.lp_vi, bus.lp_lpi, bus.lp_lqi, bus.lp_0 = dlp
    bus.lq_vi, bus.lq_lpi, bus.lq_lqi, bus.lq_0 = dlq

    # (10) What the line adds to the parent's three rows.
    return RadialBid(
        m_vv=max(h_vv + h_Pv * bus.P_vi + h_Qv * bus.Q_vi + p_v * bus.lp_vi + q_v * bus.lq_vi, 0.0),
        m_vp=bus.P_vi,
        m_vq=bus.Q_vi,
        m_pp=bus.P_lpi,
        m_pq=bus.P_lqi,
        m_qq=bus.Q_lqi,
        m_v=limits.change.v + g_v * v_vi + h_Pv * bus.P_0 + h_Qv * bus.Q_0 + p_v * bus.lp_0 + q_v * bus.lq_0,
        m_p=bus.P_0,
        m_q=bus.Q_0,
        f_v=k * l_v + limits.slope.v - nu,
        f_p=P,
        f_q=Q,
    )


@kernel
def _compliance(bus: NewtonRow, v_P: float, v_Q: float) -> float:
    """How far P and Q give way to their prices, once the voltage pushes back. A trace, so at least the largest part."""
    by_P, by_Q = -(bus.m_pp * v_P + bus.m_pq * v_Q), -(bus.m_pq * v_P + bus.m_qq * v_Q)
    stiffness = max(bus.m_vv, 0.0)
    held = stiffness / (1.0 + stiffness * (by_P * v_P + by_Q * v_Q))
    return max(-(bus.m_pp + bus.m_qq) - held * (by_P * by_P + by_Q * by_Q), 1e-30)


@kernel
def follow_parent(bus: NewtonRow) -> None:
    """The bus's steps from its parent's: (9), then (6) and (7)."""
    dv_i, dlp_i, dlq_i = bus.dv_i, bus.dlp_i, bus.dlq_i
    bus.dP = bus.P_0 + bus.P_vi * dv_i + bus.P_lpi * dlp_i + bus.P_lqi * dlq_i
    bus.dQ = bus.Q_0 + bus.Q_vi * dv_i + bus.P_lqi * dlp_i + bus.Q_lqi * dlq_i
    bus.dlp = bus.lp_0 + (bus.lp_vi * dv_i + bus.lp_lpi * dlp_i + bus.lp_lqi * dlq_i)
    bus.dlq = bus.lq_0 + (bus.lq_vi * dv_i + bus.lq_lpi * dlp_i + bus.lq_lqi * dlq_i)
    bus.dv = bus.v_0 + (bus.v_P * bus.dP + bus.v_Q * bus.dQ + bus.v_vi * dv_i)
    bus.dnu = bus.nu_0 + (bus.nu_v * bus.dv + bus.nu_lp * bus.dlp + bus.nu_lq * bus.dlq)


@kernel
def solve_source(bus: NewtonRow) -> None:
    """The source's bus has no line, so the bids that it has got are its whole system."""
    free = bus.v_min < bus.v_max
    bus.primal = max(bus.primal, abs(bus.f_p), abs(bus.f_q))
    bus.dual = max(bus.dual, abs(bus.f_v) if free else 0.0)
    voltage_row = (bus.m_vv, bus.m_vp, bus.m_vq, 0.0, 0.0, 0.0, 0.0, -bus.f_v - bus.m_v)
    dv, dlp, dlq, _ = solve_four(
        voltage_row if free else (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
        (bus.m_vp if free else 0.0, bus.m_pp - LEAST_PIVOT, bus.m_pq, 0.0, 0.0, 0.0, 0.0, -bus.f_p - bus.m_p),
        (bus.m_vq if free else 0.0, bus.m_pq, bus.m_qq - LEAST_PIVOT, 0.0, 0.0, 0.0, 0.0, -bus.f_q - bus.m_q),
        (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0),
    )
    bus.dv, bus.dlp, bus.dlq = dv[3], dlp[3], dlq[3]


@kernel
def solve_four(a: Equation, b: Equation, c: Equation, d: Equation) -> tuple[Four, Four, Four, Four]:
    """Each unknown, for each right-hand side, by Gaussian elimination that is unrolled to compile to registers.

    It must pivot: near the optimum a bid holds 1e12 beside 1e-6, in places that no fixed order can foresee.
    """
    if abs(b[0]) > abs(a[0]):
        a, b = b, a
    if abs(c[0]) > abs(a[0]):
        a, c = c, a
    if abs(d[0]) > abs(a[0]):
        a, d = d, a
    per_a = 1.0 / (a[0] if a[0] != 0.0 else _TINY)
    b, c, d = _less(b, b[0] * per_a, a), _less(c, c[0] * per_a, a), _less(d, d[0] * per_a, a)
    if abs(c[1]) > abs(b[1]):
        b, c = c, b
    if abs(d[1]) > abs(b[1]):
        b, d = d, b
    per_b = 1.0 / (b[1] if b[1] != 0.0 else _TINY)
    c, d = _less(c, c[1] * per_b, b), _less(d, d[1] * per_b, b)
    if abs(d[2]) > abs(c[2]):
        c, d = d, c
    per_c = 1.0 / (c[2] if c[2] != 0.0 else _TINY)
    d = _less(d, d[2] * per_c, c)
    per_d = 1.0 / (d[3] if d[3] != 0.0 else _TINY)

    z = (d[4] * per_d, d[5] * per_d, d[6] * per_d, d[7] * per_d)
    y = _scaled(_without((c[4], c[5], c[6], c[7]), c[3], z), per_c)
    x = _scaled(_without(_without((b[4], b[5], b[6], b[7]), b[3], z), b[2], y), per_b)
    w = _scaled(_without(_without(_without((a[4], a[5], a[6], a[7]), a[3], z), a[2], y), a[1], x), per_a)
    return w, x, y, z


@kernel
def _less(u: Equation, f: float, v: Equation) -> Equation:
    return (
        0.0,
        u[1] - f * v[1],
        u[2] - f * v[2],
        u[3] - f * v[3],
        u[4] - f * v[4],
        u[5] - f * v[5],
        u[6] - f * v[6],
        u[7] - f * v[7],
    )


@kernel
def _without(u: Four, f: float, v: Four) -> Four:
    return u[0] - f * v[0], u[1] - f * v[1], u[2] - f * v[2], u[3] - f * v[3]


@kernel
def _scaled(u: Four, f: float) -> Four:
    return u[0] * f, u[1] * f, u[2] * f, u[3] * f
