"""The radial model's passes over an area: the start, the elimination from the leaves, and the steps from the source."""

from collections.abc import Sequence
from math import sqrt

from agent.algorithms.common.line_limits import LimitRow
from agent.algorithms.newton.radial.bounds import (
    Bound,
    Multipliers,
    StepTotals,
    add_residuals,
    begin,
    begin_range,
    clear,
    condense_range,
    note_infeasibility,
    step,
)
from agent.algorithms.newton.radial.elimination import cross_line, follow_parent, solve_source
from agent.algorithms.newton.radial.generators import (
    UNIT_BOUNDS,
    NewtonUnit,
    begin_unit,
    condense_unit,
    place_unit,
    step_unit,
    unit_multipliers,
)
from agent.algorithms.newton.radial.line_limits import add_limits, loading_factors
from agent.algorithms.newton.radial.rows import NewtonRow, RadialBid
from agent.algorithms.newton.step_control import FIRST_SLACK, FIXED_MARGIN, HARD, LIFTED, Goal, Move
from agent.runtime.kernels import clip, kernel

BUS_BOUNDS = 2  # v low and high; the bounds of the lines' limits follow those of all the buses
MOST_SWING = 0.5  # of v in one step, which keeps it positive
SETTLED_STEP = 0.8  # after a shorter one, negative curvature would only make the next one shorter still
AT_END = 1e-6  # of a range; a converged answer is far nearer than this to a bound that holds it
COPIES = ("v_i", "lam_p_i", "lam_q_i")  # what a bus keeps of its parent, which must be exact

Rows = Sequence[NewtonRow]
Units = Sequence[NewtonUnit]
BoundRows = Sequence[Bound]
Ratings = Sequence[LimitRow]


@kernel
def flat_start(rows: Rows, units: Units, share: float) -> None:
    """Flat voltage and lossless flows."""
    for j in range(len(rows)):
        bus = rows[j]
        if not bus.remote:
            bus.v, bus.v_i = bus.v_flat, bus.v_flat * bus.ratio
            bus.P, bus.Q = share * bus.pd + bus.g * bus.v, share * bus.qd - bus.b * bus.v
            for k in range(bus.first_unit, bus.end_unit):
                place_unit(units[k])
                if not units[k].source:
                    bus.P -= units[k].p
                    bus.Q -= units[k].q
    for j in range(len(rows) - 1, 0, -1):
        rows[rows[j].parent].P += rows[j].P
        rows[rows[j].parent].Q += rows[j].Q
    top = rows[0]
    for k in range(top.first_unit, top.end_unit):
        unit = units[k]
        if unit.source:
            unit.p = top.P if unit.p_min < unit.p_max else unit.p
            unit.q = top.Q if unit.q_min < unit.q_max else unit.q
            top.P = top.Q = 0.0


@kernel
def centre(
    rows: Rows, units: Units, limits: BoundRows, ranges: BoundRows, ratings: Ratings, price: float, mu: float, mode: int
) -> None:
    """Fresh multipliers and slacks for the present point."""
    for j in range(len(rows)):
        bus = rows[j]
        if bus.remote:
            continue
        _clear(bus)
        bus.lam_p = bus.lam_p_i = price
        bus.lam_q = bus.lam_q_i = bus.nu = 0.0
        bus.dv_i = bus.dlp_i = bus.dlq_i = bus.dv = bus.dP = bus.dQ = bus.dlp = bus.dlq = bus.dnu = 0.0
        if bus.v_min == bus.v_max and not bus.source:
            bus.v_min, bus.v_max = bus.v_min - FIXED_MARGIN, bus.v_max + FIXED_MARGIN
        at, v_mode = BUS_BOUNDS * j, mode if not bus.source else HARD if bus.v_min < bus.v_max else LIFTED
        bus.pairs = begin_range(limits[at], limits[at + 1], bus.v, bus.v_min, bus.v_max, mu, v_mode)
        for k in range(bus.first_limit, bus.end_limit):
            current, voltage, _, _ = loading_factors(bus, ratings[k])
            overload = current * voltage - 1.0
            bus.pairs += begin(limits[BUS_BOUNDS * len(rows) + k], overload, max(FIRST_SLACK, abs(overload)), mu, mode)
        for k in range(bus.first_unit, bus.end_unit):
            bus.pairs += begin_unit(units[k], ranges, UNIT_BOUNDS * k, mu, mode)
    for j in range(len(rows) - 1, 0, -1):
        rows[rows[j].parent].pairs += rows[j].pairs


@kernel
def _clear(bus: NewtonRow) -> None:
    clear(bus)
    bus.m_vv = bus.m_vp = bus.m_vq = bus.m_pp = bus.m_pq = bus.m_qq = 0.0
    bus.m_v = bus.m_p = bus.m_q = bus.f_v = bus.f_p = bus.f_q = 0.0


@kernel
def eliminate(
    rows: Rows, units: Units, limits: BoundRows, ranges: BoundRows, ratings: Ratings, move: Move, goal: Goal
) -> RadialBid:
    """From the leaves: take the last step, and turn each bus's bids into one to its parent. Returns the top bus's."""
    bid, concave = _bids_of(rows[0]), goal.concave and move.primal > SETTLED_STEP
    for j in range(len(rows) - 1, -1, -1):
        bus = rows[j]
        if bus.remote:
            bid = _bids_of(bus)
        else:
            _move(bus, move)
            _add_bus(bus, units, limits, BUS_BOUNDS * j, ranges, move, goal)
            if bus.source:
                solve_source(bus)
            else:
                terms = add_limits(bus, ratings, limits, BUS_BOUNDS * len(rows), move)
                bid = cross_line(bus, terms, goal.on_loss, concave)
        if bus.parent >= 0:
            add_residuals(rows[bus.parent], bus)
            _add_bid(rows[bus.parent], bid)
    return bid


@kernel
def _move(bus: NewtonRow, move: Move) -> None:
    bus.v_i += move.primal * bus.dv_i
    bus.v += move.primal * bus.dv
    bus.P += move.primal * bus.dP
    bus.Q += move.primal * bus.dQ
    bus.lam_p_i += move.dual * bus.dlp_i
    bus.lam_q_i += move.dual * bus.dlq_i
    bus.lam_p += move.dual * bus.dlp
    bus.lam_q += move.dual * bus.dlq
    bus.nu += move.dual * bus.dnu


@kernel
def _bids_of(b: NewtonRow) -> RadialBid:
    return RadialBid(b.m_vv, b.m_vp, b.m_vq, b.m_pp, b.m_pq, b.m_qq, b.m_v, b.m_p, b.m_q, b.f_v, b.f_p, b.f_q)


@kernel
def _add_bid(bus: NewtonRow, bid: RadialBid) -> None:
    bus.m_vv += bid.m_vv
    bus.m_vp += bid.m_vp
    bus.m_vq += bid.m_vq
    bus.m_pp += bid.m_pp
    bus.m_pq += bid.m_pq
    bus.m_qq += bid.m_qq
    bus.m_v += bid.m_v
    bus.m_p += bid.m_p
    bus.m_q += bid.m_q
    bus.f_v += bid.f_v
    bus.f_p += bid.f_p
    bus.f_q += bid.f_q


@kernel
def _add_bus(
    bus: NewtonRow, units: Units, limits: BoundRows, at: int, ranges: BoundRows, move: Move, goal: Goal
) -> None:
    """(2) Add the bus's own load, shunt, voltage limits and generators to its children's bids."""
    v, on_loss, on_voltage = bus.v, goal.on_loss, goal.on_voltage
    bus.inverse_v = max(bus.inverse_v, 1.0 / v)
    curvature, next_y, y_net = condense_range(limits[at], limits[at + 1], v, bus.v_min, bus.v_max, move, bus)
    if not bus.source:
        note_infeasibility(limits[at], bus.v_min - v, bus)
        note_infeasibility(limits[at + 1], v - bus.v_max, bus)
    bus.value += on_loss * bus.g_loss * v + on_voltage * (v - 1.0) * (v - 1.0)
    bus.f_v += bus.g * bus.lam_p - bus.b * bus.lam_q + on_loss * bus.g_loss + 2.0 * on_voltage * (v - 1.0) + y_net
    bus.f_p += goal.load_share * bus.pd + bus.g * v
    bus.f_q += goal.load_share * bus.qd - bus.b * v
    bus.m_v += next_y - y_net
    bus.m_vv += curvature + 2.0 * on_voltage
    bus.m_vp += bus.g
    bus.m_vq -= bus.b
    for k in range(bus.first_unit, bus.end_unit):
        unit = units[k]
        condense_unit(unit, ranges, UNIT_BOUNDS * k, bus.lam_p, bus.lam_q, move, goal.on_generators, goal.damping, bus)
        bus.f_p -= unit.p
        bus.f_q -= unit.q
        bus.m_p -= unit.dp_0
        bus.m_q -= unit.dq_0
        bus.m_pp -= unit.pp
        bus.m_pq -= unit.pq
        bus.m_qq -= unit.qq


@kernel
def substitute(
    rows: Rows,
    units: Units,
    limits: BoundRows,
    ranges: BoundRows,
    ratings: Ratings,
    step_totals: Sequence[StepTotals],
    mu: float,
) -> tuple[float, float, float, float, float]:
    """From the source: each bus finds its steps from its parent's. Returns how far they may go."""
    totals = step_totals[0]
    totals.inverse_primal = totals.inverse_dual = totals.ds_y = totals.s_dy = totals.ds_dy = 0.0
    for j in range(len(rows)):
        bus = rows[j]
        if bus.parent >= 0:
            above = rows[bus.parent]
            bus.dv_i, bus.dlp_i, bus.dlq_i = above.dv, above.dlp, above.dlq
        if bus.remote:
            continue
        if not bus.source:
            follow_parent(bus)
        _clear(bus)
        at = BUS_BOUNDS * j
        totals.inverse_primal = max(totals.inverse_primal, abs(bus.dv) / (MOST_SWING * bus.v))
        step(limits[at], -bus.dv, mu, totals)
        step(limits[at + 1], bus.dv, mu, totals)
        for k in range(bus.first_limit, bus.end_limit):
            current, voltage, c, u = loading_factors(bus, ratings[k])
            d_current = c.P * bus.dP + c.Q * bus.dQ + c.v * bus.dv_i
            d_voltage = u.P * bus.dP + u.Q * bus.dQ + u.v * bus.dv_i
            step(limits[BUS_BOUNDS * len(rows) + k], voltage * d_current + current * d_voltage, mu, totals)
        for k in range(bus.first_unit, bus.end_unit):
            step_unit(units[k], ranges, UNIT_BOUNDS * k, bus.dlp, bus.dlq, mu, totals)
    return totals.inverse_primal, totals.inverse_dual, totals.ds_y, totals.s_dy, totals.ds_dy


@kernel
def multipliers(
    rows: Rows,
    units: Units,
    limits: BoundRows,
    ranges: BoundRows,
    voltages: Sequence[Multipliers],
    outputs: Sequence[Multipliers],
    unit: float,
    per_kw: float,
) -> None:
    """The multipliers of the limits on |V|, P and Q, in the user's units."""
    for j in range(len(rows)):
        voltages[j].p = 2.0 * sqrt(rows[j].v) * unit * (limits[BUS_BOUNDS * j + 1].y - limits[BUS_BOUNDS * j].y)
    for k in range(len(units)):
        p, q = unit_multipliers(units[k], ranges, UNIT_BOUNDS * k)
        outputs[k].p, outputs[k].q = p * per_kw, q * per_kw


@kernel
def take_point(rows: Rows, units: Units, old_rows: Rows, old_units: Units, power: float) -> None:
    """Start from the last answer. The power base follows the load, and `power` is the old base over the new."""
    for j in range(len(rows)):
        bus, old = rows[j], old_rows[j]
        bus.v = clip(old.v, bus.v_min, bus.v_max) if bus.source else old.v
        bus.v_i, bus.P, bus.Q = old.v_i, power * old.P, power * old.Q
    for k in range(len(units)):
        unit, was = units[k], old_units[k]
        place_unit(unit)
        if was.p_min < was.p_max:  # else the sun has only just risen
            unit.p = _carried(was.p, was.p_min, was.p_max, unit.p_min, unit.p_max, power)
        if was.q_min < was.q_max:
            unit.q = _carried(was.q, was.q_min, was.q_max, unit.q_min, unit.q_max, power)


@kernel
def _carried(value: float, was_low: float, was_high: float, low: float, high: float, power: float) -> float:
    """A value that was at an end of its range follows that end."""
    near = AT_END * min(was_high - was_low, 1.0)
    if was_high - value < near:
        return high
    return low if value - was_low < near else clip(power * value, low, high)


@kernel
def take_prices(rows: Rows, old_rows: Rows, price: float, power: float) -> None:
    """`price` is the old tariff over the new."""
    for j in range(len(rows)):
        bus, old = rows[j], old_rows[j]
        bus.lam_p, bus.lam_q, bus.nu = price * old.lam_p, price * old.lam_q, price * power * old.nu
        if bus.parent >= 0:
            above = rows[bus.parent]
            bus.v_i, bus.lam_p_i, bus.lam_q_i = above.v, above.lam_p, above.lam_q
