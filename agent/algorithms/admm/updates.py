"""One iteration of admm. Numbers in brackets are Peng and Low's equations.

As in their paper, P and Q flow towards the source and are measured at the bus's own end of its line. A bus holds the
true values z of its v, P, Q, l and generators. These lie in the cone P^2 + Q^2 <= v l (12d) and their boxes (12e),
(12f). It also holds a copy x of all that appears in its three linear equations, where i is its parent and m a child:

    h_o = v_i / ratio - v + 2 (r P + x Q) - (r^2 + x^2) l = 0        (12a)
    h_p = sum_m (P_m - r_m l_m) + p - pd - g v - P = 0               (12b)
    h_q = sum_m (Q_m - x_m l_m) + q - qd + b v - Q = 0               (12c)

Each copy must equal its true value (12g). It has a penalty w of its own in place of their one rho, and its multiplier
(their lambda, mu or gamma) is w u. With f the objective, the augmented Lagrangian (13) is

    L = f(z) + sum over the copies of  w u (x - z) + w (x - z)^2 / 2

We keep one number for each copy, e = x + u, with x over-relaxed. The multiplier update (8c) then says only that
u = e - z. With B the coefficients of a bus's three equations and W its penalties, an iteration is

    y = (B W^-1 B')^-1 h(2 z - e),   x = 2 z - e - W^-1 B' y          (8a), solved as in (14) and (15)
    e = e + ALPHA (x - z)
    z = argmin f(z) + sum over its copies of w (z - e)^2 / 2          (8b), solved as in (16)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt

from agent.algorithms.admm.cone import ConePoint, nearest_in_cone
from agent.algorithms.common.generators import UnitRow, project
from agent.algorithms.common.line_limits import LimitRow, allowed_l
from agent.algorithms.common.relaxation import LEAST_V, LIMITED_Z, Z_OFFSET, ConeRow
from agent.algorithms.common.scaling import LOSS, VOLTAGE
from agent.runtime.kernels import clip, kernel

ALPHA = 1.6  # over-relaxation, tuned with the penalties in `steps`; the paper's iteration has 1
# Ours, not found by a search: behind a line that carries over NEAR_LIMIT of the l that it may, and may carry less than
# SMALL_L, residuals count relative to its limit.
NEAR_LIMIT, SMALL_L = 0.5, 0.2

# Tuned on MATPOWER's case22, 33bw, 69, 85 and 141, for cost and loss, with and without generators and a voltage limit.
W_FLOW, W_VOLTAGE = 0.03, 1.6  # of P and Q (over share; times |z| for l), and of v (times share / sqrt |z|)
W_GENERATOR, W_SOURCE = 0.015, 0.0015  # of a generator's p and q (over share), and of the source's
LEAST_Z, REGULARISATION = 1e-9, 1e-12  # not tuned: they keep divisors from zero


@dataclass(slots=True)
class AdmmRow(ConeRow):
    # The copies that the bus holds: of its own variables, and of its parent's v.
    e_v: float = 0.0
    e_P: float = 0.0
    e_Q: float = 0.0
    e_l: float = 0.0
    e_v_i: float = 0.0
    # The copies of this line's variables that the parent holds.
    e_P_i: float = 0.0
    e_Q_i: float = 0.0
    e_l_i: float = 0.0
    y_p: float = 0.0  # the multipliers of h_p and h_q in the x-update
    y_q: float = 0.0
    inflow_p: float = 0.0  # the sums over m in h_p and h_q, at 2 z - e
    inflow_q: float = 0.0
    children_v: float = 0.0  # the sum of w e over the children's copies of v
    # Set once, by `steps`: the penalties, and their sum over all copies of v.
    w_v: float = 0.0
    w_s: float = 0.0
    w_l: float = 0.0
    w_all_v: float = 0.0
    # The children's part of B W^-1 B', and the inverse of the whole. Both are symmetric, in the order o, p, q.
    children_pp: float = 0.0
    children_pq: float = 0.0
    children_qq: float = 0.0
    k_oo: float = 0.0
    k_op: float = 0.0
    k_oq: float = 0.0
    k_pp: float = 0.0
    k_pq: float = 0.0
    k_qq: float = 0.0


@dataclass(slots=True)
class AdmmUnit(UnitRow):
    e_p: float = 0.0
    e_q: float = 0.0
    per_w_p: float = 0.0  # 1 / penalty; 0 where the output is fixed
    per_w_q: float = 0.0


@kernel
def start(rows: Sequence[AdmmRow], units: Sequence[AdmmUnit]) -> None:
    """Refer each impedance to its bus's side of the tap, and start with flat voltages, no flows and u = 0."""
    for j in range(len(rows)):
        bus = rows[j]
        bus.r, bus.x, bus.e_v, bus.e_v_i = bus.r / bus.ratio, bus.x / bus.ratio, bus.v, bus.v_i
    for k in range(len(units)):
        project(units[k], 0.0, 0.0)
        units[k].e_p, units[k].e_q = units[k].p, units[k].q


@kernel
def update_x(rows: Sequence[AdmmRow], units: Sequence[AdmmUnit], limits: Sequence[LimitRow], price: float) -> float:
    """(8a) and (8c). Each d is x - z, and the top bus's weighted sum of their squares, as in (9a), is returned."""
    for j in range(len(rows) - 1, 0, -1):
        bus = rows[j]
        above, l = rows[bus.parent], 2.0 * bus.l - bus.e_l_i
        above.inflow_p += 2.0 * bus.P - bus.e_P_i - bus.r * l
        above.inflow_q += 2.0 * bus.Q - bus.e_Q_i - bus.x * l

    for j in range(len(rows)):
        bus = rows[j]
        r, x = bus.r, bus.x
        if bus.parent >= 0:  # the parent's work on its copies of this line
            above = rows[bus.parent]
            dP = bus.P - bus.e_P_i - above.y_p / bus.w_s
            dQ = bus.Q - bus.e_Q_i - above.y_q / bus.w_s
            dl = bus.l - bus.e_l_i + (r * above.y_p + x * above.y_q) / bus.w_l
            bus.e_P_i, bus.e_Q_i, bus.e_l_i = bus.e_P_i + ALPHA * dP, bus.e_Q_i + ALPHA * dQ, bus.e_l_i + ALPHA * dl
            weight = 1.0
            for k in range(bus.first_limit, bus.end_limit):
                if limits[k].on_l * bus.l > NEAR_LIMIT:
                    weight = max(weight, SMALL_L * limits[k].on_l)
            above.residual += weight * (bus.w_s * (dP * dP + dQ * dQ) + _residual_of_l(bus, dl) + bus.reported)
        if bus.remote:
            continue

        z2, v_i = r * r + x * x, 2.0 * bus.v_i - bus.e_v_i
        v, P, Q, l = 2.0 * bus.v - bus.e_v, 2.0 * bus.P - bus.e_P, 2.0 * bus.Q - bus.e_Q, 2.0 * bus.l - bus.e_l
        h_o = 0.0 if bus.source else v_i / bus.ratio - v + 2.0 * (r * P + x * Q) - z2 * l  # (12a)
        h_p, h_q = bus.inflow_p - bus.pd - bus.g * v - P, bus.inflow_q - bus.qd + bus.b * v - Q  # (12b), (12c)
        for k in range(bus.first_unit, bus.end_unit):
            h_p += 2.0 * units[k].p - units[k].e_p
            h_q += 2.0 * units[k].q - units[k].e_q
        y_o = bus.k_oo * h_o + bus.k_op * h_p + bus.k_oq * h_q  # the solution of (15)
        y_p = bus.y_p = bus.k_op * h_o + bus.k_pp * h_p + bus.k_pq * h_q
        y_q = bus.y_q = bus.k_oq * h_o + bus.k_pq * h_p + bus.k_qq * h_q
        bus.lam_p = price - y_p

        dv = bus.v - bus.e_v + (y_o + bus.g * y_p - bus.b * y_q) / bus.w_v
        bus.e_v += ALPHA * dv
        bus.residual = bus.w_v * dv * dv
        for k in range(bus.first_unit, bus.end_unit):
            unit = units[k]
            dp, dq = unit.p - unit.e_p - unit.per_w_p * y_p, unit.q - unit.e_q - unit.per_w_q * y_q
            unit.e_p, unit.e_q = unit.e_p + ALPHA * dp, unit.e_q + ALPHA * dq
            bus.residual += 0.5 * bus.w_s * (dp * dp + dq * dq)
        if not bus.source:
            dv_i = bus.v_i - bus.e_v_i - y_o / (bus.ratio * bus.w_v)
            dP = bus.P - bus.e_P + (y_p - 2.0 * r * y_o) / bus.w_s
            dQ = bus.Q - bus.e_Q + (y_q - 2.0 * x * y_o) / bus.w_s
            dl = bus.l - bus.e_l + z2 * y_o / bus.w_l
            bus.e_v_i += ALPHA * dv_i
            bus.e_P, bus.e_Q, bus.e_l = bus.e_P + ALPHA * dP, bus.e_Q + ALPHA * dQ, bus.e_l + ALPHA * dl
            bus.residual += bus.w_v * dv_i * dv_i + bus.w_s * (dP * dP + dQ * dQ) + _residual_of_l(bus, dl)
    return rows[0].residual


@kernel
def _residual_of_l(bus: AdmmRow, dl: float) -> float:
    """As the power that it stands for: on a line with almost no impedance, l hardly matters and settles slowly."""
    return bus.w_l * bus.w_l / bus.w_s * dl * dl


@kernel
def update_z(
    rows: Sequence[AdmmRow], units: Sequence[AdmmUnit], limits: Sequence[LimitRow], objective: int, price: float
) -> None:
    """(8b). Taking `price` off each generator's cost and charging it on the losses starts all prices at the tariff."""
    loss = 1.0 if objective == LOSS else 0.0
    curvature_v = 2.0 if objective == VOLTAGE else 0.0  # of (v - 1)^2
    for j in range(len(rows) - 1, -1, -1):
        bus = rows[j]
        if bus.parent >= 0:
            rows[bus.parent].children_v += bus.w_v * bus.e_v_i
            bus.last_round = rows[bus.parent].last_round  # from the leaves, so that it moves one line only
        if bus.remote:
            continue
        w_v = bus.w_all_v + curvature_v
        v = (bus.children_v + bus.w_v * bus.e_v + curvature_v - price * bus.g - loss * bus.g_loss) / w_v
        bus.children_v = bus.inflow_p = bus.inflow_q = 0.0
        bus.reported = bus.residual
        for k in range(bus.first_unit, bus.end_unit):  # (16), in y_5 and y_6
            unit = units[k]
            curvature = 2.0 * unit.a * unit.per_w_p  # of the cost, relative to the penalty
            p = (unit.e_p - (unit.c - price) * unit.per_w_p) / (1.0 + curvature)
            # A circle needs p and q weighted alike, so q gets a proximal term of the same curvature.
            project(unit, p, (unit.e_q + curvature * unit.q) / (1.0 + curvature) if unit.radius < inf else unit.e_q)
        if bus.source:
            bus.v = clip(v, bus.v_min, bus.v_max)
            continue
        P, Q = 0.5 * (bus.e_P + bus.e_P_i), 0.5 * (bus.e_Q + bus.e_Q_i)  # (16), in y_1 to y_4
        free = ConePoint(sqrt(P * P + Q * Q), 0.5 * (bus.e_l + bus.e_l_i - (price + loss) * bus.r / bus.w_l), v)
        sent_p, sent_q = bus.r * bus.l - bus.P, bus.x * bus.l - bus.Q  # the limits are in the parent's terms
        bus.l_max = bus.ratio * allowed_l(limits, bus.first_limit, bus.end_limit, sent_p, sent_q, bus.v_i, bus.v)
        weights = ConePoint(2.0 * bus.w_s, 2.0 * bus.w_l, w_v)  # P, Q and l have two copies each
        z = nearest_in_cone(free, weights, max(bus.v_min, LEAST_V), bus.v_max, bus.l_max)
        shrink = z.s / free.s if free.s > 0.0 else 0.0
        bus.P, bus.Q, bus.l, bus.v = P * shrink, Q * shrink, z.l, z.v
    for j in range(1, len(rows)):
        rows[j].v_i = rows[rows[j].parent].v


@kernel
def set_penalties(rows: Sequence[AdmmRow], units: Sequence[AdmmUnit], buses: float) -> None:
    """The paper has one rho and gives no value, so these are ours, from local data.

    `share` is the fraction of all buses that a line feeds: the larger it is, the further the line's flows have to move,
    and the smaller their penalty. Also inverts the constant B W^-1 B', the paper's B B' in the solution of (15).
    """
    for j in range(len(rows) - 1, -1, -1):
        bus = rows[j]
        r, x, share = bus.r, bus.x, bus.count / buses
        z2 = r * r + x * x
        bus.w_s = W_FLOW / share
        bus.w_l = bus.w_s * max(sqrt(z2), LIMITED_Z if bus.first_limit < bus.end_limit else LEAST_Z)
        bus.w_v = 1.0 if bus.source else W_VOLTAGE * share / sqrt(sqrt(z2) + Z_OFFSET)
        if bus.parent >= 0:
            above = rows[bus.parent]
            above.children_pp += 1.0 / bus.w_s + r * r / bus.w_l
            above.children_pq += r * x / bus.w_l
            above.children_qq += 1.0 / bus.w_s + x * x / bus.w_l
            above.w_all_v += bus.w_v
        if bus.remote:
            continue
        bus.w_all_v += bus.w_v
        per_v, per_s = 1.0 / bus.w_v, 0.0 if bus.source else 1.0 / bus.w_s
        pp = bus.children_pp + per_s + bus.g * bus.g * per_v + REGULARISATION
        pq = bus.children_pq - bus.g * bus.b * per_v
        qq = bus.children_qq + per_s + bus.b * bus.b * per_v + REGULARISATION
        for k in range(bus.first_unit, bus.end_unit):
            unit = units[k]
            per_w = 1.0 / W_SOURCE if unit.source else share / W_GENERATOR
            unit.per_w_p = per_w if unit.p_min < unit.p_max else 0.0
            unit.per_w_q = per_w if unit.q_min < unit.q_max else 0.0
            pp, qq = pp + unit.per_w_p, qq + unit.per_w_q
        oo, op, oq = 1.0, 0.0, 0.0  # the source has no line, and so no Ohm's law
        if not bus.source:
            oo = per_v * (1.0 + 1.0 / (bus.ratio * bus.ratio)) + 4.0 * z2 * per_s + z2 * z2 / bus.w_l
            op, oq = bus.g * per_v - 2.0 * r * per_s, -bus.b * per_v - 2.0 * x * per_s
        c_oo, c_op, c_oq = pp * qq - pq * pq, oq * pq - op * qq, op * pq - oq * pp  # cofactors
        c_pp, c_pq, c_qq = oo * qq - oq * oq, op * oq - oo * pq, oo * pp - op * op
        inverse = 1.0 / (oo * c_oo + op * c_op + oq * c_oq)
        bus.k_oo, bus.k_op, bus.k_oq = c_oo * inverse, c_op * inverse, c_oq * inverse
        bus.k_pp, bus.k_pq, bus.k_qq = c_pp * inverse, c_pq * inverse, c_qq * inverse
