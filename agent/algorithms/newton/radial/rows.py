"""What the radial model keeps for a bus and the line from its parent. The symbols are those of docs/newton.md."""

from dataclasses import dataclass
from typing import NamedTuple

from agent.algorithms.newton.radial.bounds import Totals


class RadialBid(NamedTuple):
    """A subtree's part of the Lagrangian, as a quadratic in the steps of one bus's (v, lam_p, lam_q)."""

    m_vv: float  # the Hessian
    m_vp: float
    m_vq: float
    m_pp: float
    m_pq: float
    m_qq: float
    m_v: float  # the change that the subtree's own step makes to the gradient
    m_p: float
    m_q: float
    f_v: float  # the gradient as it stands
    f_p: float
    f_q: float


@dataclass(slots=True)
class NewtonRow(Totals):
    P: float = 0.0
    Q: float = 0.0
    nu: float = 0.0
    lam_p_i: float = 0.0  # the parent's
    lam_q_i: float = 0.0
    # The sum of the `RadialBid`s that this bus gets: from its children, and from its own load, limits and generators.
    # The row of a child in another area holds that child's bid.
    m_vv: float = 0.0
    m_vp: float = 0.0
    m_vq: float = 0.0
    m_pp: float = 0.0
    m_pq: float = 0.0
    m_qq: float = 0.0
    m_v: float = 0.0
    m_p: float = 0.0
    m_q: float = 0.0
    f_v: float = 0.0
    f_p: float = 0.0
    f_q: float = 0.0
    # The parent's steps, then our own.
    dv_i: float = 0.0
    dlp_i: float = 0.0
    dlq_i: float = 0.0
    dv: float = 0.0
    dP: float = 0.0
    dQ: float = 0.0
    dlp: float = 0.0
    dlq: float = 0.0
    dnu: float = 0.0
    # a_b is how the step of a follows that of b, and a_0 is its constant term. Q_lpi equals P_lqi.
    P_0: float = 0.0
    P_vi: float = 0.0
    P_lpi: float = 0.0
    P_lqi: float = 0.0
    Q_0: float = 0.0
    Q_vi: float = 0.0
    Q_lqi: float = 0.0
    lp_0: float = 0.0
    lp_vi: float = 0.0
    lp_lpi: float = 0.0
    lp_lqi: float = 0.0
    lq_0: float = 0.0
    lq_vi: float = 0.0
    lq_lpi: float = 0.0
    lq_lqi: float = 0.0
    v_0: float = 0.0
    v_P: float = 0.0
    v_Q: float = 0.0
    v_vi: float = 0.0
    nu_0: float = 0.0
    nu_v: float = 0.0
    nu_lp: float = 0.0
    nu_lq: float = 0.0
