"""One round of pds. Numbers in brackets are Cheng and Chow's equations.

A row is a bus j with the line from its parent i, and m runs over its children. The constraints are

    h_p = sum_m P_m - (P - r l) - p + pd + g v = 0                   (2)
    h_q = sum_m Q_m - (Q - x l) - q + qd - b v = 0                   (3)
    h_o = v_i - ratio v - 2 (r P + x Q) + (r^2 + x^2) l = 0          (4)
    gap = (P^2 + Q^2) / v_i - l <= 0                                 (5)

with p and q in the box (6), v in (8) and l in (9). Loads are fixed, so (7) is not used: a flexible load is a generator.
Shunts (g, b) and taps (ratio) are our additions. With the objective J = sum (a p^2 + c p), which is (1) without its
constant, the augmented Lagrangian (12) is J plus, for each row,

    lam_p h_p + rho_p h_p^2 / 2  +  lam_q h_q + rho_q h_q^2 / 2  +  lam_o h_o + rho_o h_o^2 / 2
        + (max(0, mu + rho_g gap)^2 - mu^2) / (2 rho_g)

The last term is their mu gap + rho gap^2 / 2, with the positive projection that they name but do not print. Its
derivatives by the four constraints are

    y_p = lam_p + rho_p h_p     y_q = lam_q + rho_q h_q     y_o = lam_o + rho_o h_o     y_g = max(0, mu + rho_g gap)

and (16) to (21) are the chain rule through these, which the paper multiplies out. Its symbols are, in ours:

    p_j, q_j = p - pd, q - qd     R, X = r, x     b (the linear cost) = c     lambda^Omega = lam_o
    xi_1, xi_2, xi_3, xi_4 = tau_p, tau_q, tau_v, tau_l
    xi_5 = xi_6 = tau_s     xi_7, xi_8, xi_9, xi_10 = half of rho_p, rho_q, rho_o, rho_g

As in (26) to (28), the parent updates a line's l, P, Q, lam_o and mu. They are kept in the child's row, so in (19) to
(21), (24) and (25) the paper's j is `above` and its m is `bus`. Its lambda^Omega_j and mu_j are thus those of `bus`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt

from agent.algorithms.common.generators import UnitRow, project
from agent.algorithms.common.line_limits import LimitRow, allowed_l
from agent.algorithms.common.relaxation import LEAST_V, LIMITED_Z, Z_OFFSET, ConeRow
from agent.algorithms.common.scaling import LOSS, VOLTAGE
from agent.runtime.kernels import clip, kernel

# Ours, added for feeders whose line limits bind, and not found by a search.
LARGE_L = 4.0  # on the feeder's load; the cone's penalty is stable as it stands up to this squared current
OVERLOAD_Z = 0.01  # in our residual, the least weight of the cone's violation on a line that is over its limit
OVERLOAD_WEIGHT = 1e-3  # there too, of a line's relative excess of l: a small line must meet its limit as well

# Tuned on MATPOWER's case22, 33bw, 69, 85 and 141, for cost and loss, with and without generators and a voltage limit.
GAMMA = 0.03  # trades dual steps against primal ones
MARGIN = 2.4  # at about 2.9 the iteration is unstable
D_V, D_L, D_SOURCE = 0.03, 0.01, 2.0  # the scales of v, of l (times share / |z|), and of the source's p and q
W_OHM, W_CONE = 2.7, 50.0  # the weights of Ohm's law (times share / sqrt |z|) and of the cone (times |z|)
LEAST_Z, LEAST_SUM = 1e-7, 1e-3  # not tuned: floors under divisors


@dataclass(slots=True)
class PdsRow(ConeRow):
    lam_o: float = 0.0
    mu: float = 0.0
    demand_p: float = 0.0  # the part of h_p that the bus knows: sum_m P_m - p + pd + g v
    demand_q: float = 0.0
    y_p: float = 0.0
    y_q: float = 0.0
    dL_dv: float = 0.0
    # Set once, by `steps`.
    tau_v: float = 0.0
    tau_l: float = 0.0
    tau_s: float = 0.0
    rho_p: float = 0.0
    rho_q: float = 0.0
    rho_o: float = 0.0
    rho_g: float = 0.0
    children_share: float = 0.0  # sum_m share_m
    children_w_v: float = 0.0  # the weight of the children's constraints in which v appears


@dataclass(slots=True)
class PdsUnit(UnitRow):
    tau_p: float = 0.0
    tau_q: float = 0.0


@kernel
def fill_packets(rows: Sequence[PdsRow], units: Sequence[PdsUnit]) -> None:
    for j in range(len(rows) - 1, 0, -1):  # from the leaves, so that `last_round` moves one line only
        bus = rows[j]
        bus.v_i, bus.last_round = rows[bus.parent].v, rows[bus.parent].last_round
    for j in range(len(rows)):
        bus = rows[j]
        if bus.parent >= 0:
            rows[bus.parent].demand_p += bus.P
            rows[bus.parent].demand_q += bus.Q
        if not bus.remote:
            bus.reported = bus.residual
            bus.demand_p, bus.demand_q = bus.pd + bus.g * bus.v, bus.qd - bus.b * bus.v
            for k in range(bus.first_unit, bus.end_unit):
                bus.demand_p -= units[k].p
                bus.demand_q -= units[k].q


@kernel
def update(
    rows: Sequence[PdsRow],
    units: Sequence[PdsUnit],
    limits: Sequence[LimitRow],
    objective: int,
    paper_scale: float,
    safeguards: bool,
) -> float:
    """(13) to (15), with every right-hand side from the last round. Returns the top bus's largest violation.

    `paper_scale` takes power to the base of the paper's stopping test. It is 0 for ours. The `safeguards` are ours
    too: they shorten a step or lower a penalty where the curvature is more than `steps` allowed for.
    """
    loss = 1.0 if objective == LOSS else 0.0  # J is then the sum of r l + g_loss v
    for j in range(len(rows)):
        bus = rows[j]
        r, x, P, Q, l = bus.r, bus.x, bus.P, bus.Q, bus.l
        h_p = bus.demand_p - P + r * l  # (2)
        h_q = bus.demand_q - Q + x * l  # (3)
        y_p = bus.y_p = bus.lam_p + bus.rho_p * h_p
        y_q = bus.y_q = bus.lam_q + bus.rho_q * h_q
        for k in range(bus.first_unit, bus.end_unit):
            unit = units[k]
            p = unit.p - unit.tau_p * (2.0 * unit.a * unit.p + unit.c - y_p)  # (16)
            project(unit, p, unit.q + unit.tau_q * y_q)  # (17), then the box (6)
        bus.lam_p += 0.5 * bus.rho_p * h_p  # (22)
        bus.lam_q += 0.5 * bus.rho_q * h_q  # (23)
        bus.residual = max(abs(h_p), abs(h_q)) * (paper_scale or 1.0)
        bus.dL_dv = bus.g * y_p - bus.b * y_q + loss * bus.g_loss
        if bus.source:
            continue
        z2 = r * r + x * x
        h_o = bus.v_i - bus.ratio * bus.v - 2.0 * (r * P + x * Q) + z2 * l  # (4)
        y_o = bus.lam_o + bus.rho_o * h_o
        bus.dL_dv -= bus.ratio * y_o  # the ij terms of (18), which as printed lacks the v_i in h_o
        if bus.parent < 0:
            continue

        above = rows[bus.parent]  # the rest is the parent's work on its line to this bus
        exact_l = (P * P + Q * Q) / bus.v_i
        gap = exact_l - l  # (5)
        excess = max(1.0, exact_l / LARGE_L) if safeguards else 1.0  # the cone's slope in v grows with l
        rho_g = bus.rho_g / (excess * excess)
        y_g = max(0.0, bus.mu + rho_g * gap)
        curvature = 2.0 * y_g / bus.v_i  # of y_g gap, in P or Q; large behind a limit with a high price
        tau_s = bus.tau_s / max(1.0, 0.5 + bus.tau_s * curvature) if safeguards else bus.tau_s
        above.dL_dv += y_o - y_g * exact_l / bus.v_i  # the jm terms of (18)
        bus.l_max = allowed_l(limits, bus.first_limit, bus.end_limit, P, Q, bus.v_i, bus.v)
        bus.l = clip(l - bus.tau_l * (r * (y_p + loss) + x * y_q + z2 * y_o - y_g), 0.0, bus.l_max)  # (19), (9)
        bus.P = P - tau_s * (above.y_p - y_p - 2.0 * r * y_o + curvature * P)  # (20)
        bus.Q = Q - tau_s * (above.y_q - y_q - 2.0 * x * y_o + curvature * Q)  # (21)
        bus.lam_o += 0.5 * bus.rho_o * h_o  # (24)
        bus.mu = max(0.0, bus.mu + 0.5 * rho_g * gap)  # (25)
        if paper_scale:
            cone = gap * paper_scale * paper_scale
        else:  # weighted by z: on a line with almost no impedance, l hardly matters and settles very slowly
            cone = max(gap, min(-gap, bus.mu / rho_g)) * max(sqrt(z2), OVERLOAD_Z if exact_l > bus.l_max else 0.0)
            cone = max(cone, OVERLOAD_WEIGHT * (exact_l / bus.l_max - 1.0))
        above.residual = max(above.residual, abs(h_o), cone, bus.reported)

    for j in range(len(rows)):
        bus = rows[j]
        if not bus.remote:
            tau_v, dL_dv = bus.tau_v, bus.dL_dv
            if objective == VOLTAGE:  # J is the sum of (v - 1)^2
                tau_v, dL_dv = tau_v / (1.0 + 2.0 * tau_v) if safeguards else tau_v, dL_dv + 2.0 * (bus.v - 1.0)
            bus.v = clip(bus.v - tau_v * dL_dv, max(bus.v_min, LEAST_V), bus.v_max)  # (18), (8)
    return rows[0].residual


@kernel
def start(
    rows: Sequence[PdsRow], units: Sequence[PdsUnit], buses: float, mva: float, price: float, step: float
) -> None:
    """The step sizes (tau), penalties (rho) and starting point. The paper gives none, so all from here on is ours.

    With a `step`, every variable has that one step size, the xi of their (13) to (15). With 0, the steps come from
    diagonal preconditioning on local data. Each variable has a scale d, and each constraint a weight w. With A the
    constraints' derivatives at a typical flow,

        tau = d / (GAMMA * sum of w |A| over the variable's constraints)
        rho = MARGIN * GAMMA * w / (sum of d |A| over the constraint's variables)

    The balances have w = 1. A line's P and Q have d = share, the fraction of all buses that the line feeds.
    Voltages are already flat, and flows zero.
    """
    for k in range(len(units)):
        project(units[k], 0.0, 0.0)
    if step:
        _one_step(rows, units, step)
    else:
        _precondition(rows, units, buses, mva, price)


@kernel
def _one_step(rows: Sequence[PdsRow], units: Sequence[PdsUnit], xi: float) -> None:
    """Multipliers start at 0. They move by half the penalty, so a penalty of 2 xi gives them the step xi too."""
    for j in range(len(rows)):
        bus = rows[j]
        bus.tau_v = bus.tau_l = bus.tau_s = xi
        bus.rho_p = bus.rho_q = bus.rho_o = bus.rho_g = 2.0 * xi
    for k in range(len(units)):
        units[k].tau_p = units[k].tau_q = xi


@kernel
def _precondition(rows: Sequence[PdsRow], units: Sequence[PdsUnit], buses: float, mva: float, price: float) -> None:
    for j in range(len(rows) - 1, -1, -1):
        bus = rows[j]
        share = d_l = w_o = 0.0
        if not bus.source:
            share, flow = bus.count / buses, min(1.0, bus.size / mva)
            z, rx = sqrt(bus.r * bus.r + bus.x * bus.x), abs(bus.r) + abs(bus.x)
            z_cone = max(z, LIMITED_Z if bus.first_limit < bus.end_limit else LEAST_Z)
            d_l, w_o, w_g = D_L * share / z_cone, W_OHM * share / sqrt(z + Z_OFFSET), W_CONE * z_cone
            bus.tau_l = d_l / (GAMMA * (rx + z * z * w_o + w_g))
            # The last term is the cone's curvature, with mu at about |z|.
            bus.tau_s = share / (GAMMA * (2.0 + 2.0 * z * w_o + 2.0 * w_g * flow) + 2.0 * z_cone * share)
            bus.rho_o = MARGIN * GAMMA * w_o / (D_V * (1.0 + bus.ratio) + 2.0 * rx * share + z * z * d_l)
            # 3 flow is a round bound on 2 |P| + 2 |Q|.
            bus.rho_g = MARGIN * GAMMA * w_g / (d_l + 3.0 * flow * share + D_V * flow * flow)
            bus.mu = abs(bus.r)  # its optimal value if energy costs 1 and no limit binds
            if bus.parent >= 0:
                rows[bus.parent].children_w_v += w_o + w_g * flow * flow
                rows[bus.parent].children_share += share
        if bus.remote:
            continue
        d_p = d_q = 0.0
        for k in range(bus.first_unit, bus.end_unit):
            unit = units[k]
            d = D_SOURCE if unit.source else bus.count / buses / (bus.end_unit - bus.first_unit)
            if unit.p_min < unit.p_max:
                d_p += d
                unit.tau_p = d / (GAMMA + 2.0 * unit.a * d)
            if unit.q_min < unit.q_max:
                d_q += d
                unit.tau_q = unit.tau_p if unit.radius < inf else d / GAMMA  # a circle needs equal steps
        d_flows, shunt = share + bus.children_share, abs(bus.g) + abs(bus.b)
        bus.tau_v = D_V / (GAMMA * max(bus.children_w_v + w_o * bus.ratio + shunt, LEAST_SUM))
        bus.rho_p = MARGIN * GAMMA / max(d_flows + d_p + abs(bus.r) * d_l + D_V * abs(bus.g), LEAST_SUM)
        bus.rho_q = MARGIN * GAMMA / max(d_flows + d_q + abs(bus.x) * d_l + D_V * abs(bus.b), LEAST_SUM)
        bus.lam_p = price
