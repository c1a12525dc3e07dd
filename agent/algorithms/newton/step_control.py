"""The source's decisions: step lengths, the barrier, and what to try when a problem will not solve.

It sees only the few totals that come up the tree, so it serves both models. docs/newton.md explains the stages.
Unless a comment says otherwise, the constants were tuned on MATPOWER's distribution cases and on seeded random feeders.
"""

from enum import IntEnum
from math import frexp, inf, isfinite, ldexp
from operator import add
from typing import NamedTuple

HARD, ELASTIC, LIFTED = range(3)  # how a stage treats the limits that the controls may be unable to meet
EXCESS_PRICE = 1.0  # of exceeding an elastic limit

# The start.
FIRST_SLACK = 0.1  # of a range, or of the power base if that is less; the usual start for an interior point
FIXED_MARGIN = 1e-8  # to each side of a fixed value that may have to give way: an interior point needs an interior
NO_RANGE, NO_RANGE_SLACK = 1e-7, 1e-3  # a range narrower than the first starts with the second as its slack
FIRST_MU = 0.15  # over the number of buses
WARM_MU = 1e-4  # of a flat start's

# Steps.
TO_BOUNDARY = 0.99  # the share of the way to the nearest bound that a step goes, as is usual; more near the end
TO_BOUNDARY_MOST, TO_BOUNDARY_CAUTIOUS = 0.9999, 0.9
BOLD_DUAL_STEP, BOLD_DUAL_FACTOR = 0.6, 6.0  # a dual step may overshoot by this factor, up to this length
KEPT_MULTIPLIER = 0.1  # and each multiplier then keeps at least this share of itself
CENTRING_CAUTIOUS, CENTRING_MOST = 0.2, 0.6  # the next gap, over the one that a step leaves
EARLY_GAP = 1e-2  # of the objective
GAP_FLOOR = 0.1  # of the tolerance; a smaller gap only spoils the conditioning
EXCESS_GAP_FLOOR = 2e-5  # of the excess over a limit
SHORT_STEP = 0.02
MU_BITS = 22  # that are kept, so that the barrier does not depend on the order in which the step limits were summed

# Where a step's curvature is negative, it is found again with this added to the Hessian's diagonal, as in IPOPT.
CONVEXITY_FIRST, CONVEXITY_RISE, CONVEXITY_FALL, CONVEXITY_MOST = 1e-4, 8.0, 3.0, 1e8

# Stopping.
RESIDUAL_SLACK = 100.0  # residuals may be this many times the tolerance on the gap
IDLE_STEPS = 3  # with a settled value, after which a point that drifts along a flat valley is accepted
IDLE_STEPS_INEXACT = 9  # the same, while the drift still leaves the constraints less exact than the tolerance
NEGLIGIBLE = 1e-6  # a primal residual that is too small to be worth those further steps
FEASIBLE = 1e-7  # a primal residual, or an excess over a limit, that counts as none
FLOW_FOUND = 1e-5  # a primal residual that shows that a power flow exists

# Giving a stage up: after so many short steps in a row, or steps in all.
WARM_PATIENCE, OPTIMISE_PATIENCE, FLOW_PATIENCE, RELAX_PATIENCE = (3, 25), (8, 150), (2, 30), (inf, 100)
DIVERGED = 1e9  # a primal residual
COLLAPSED = 25.0  # 1 / v at 0.2 p.u.
MOST_MULTIPLIER = 1e5  # tariffs; more suggests a limit that cannot be met
MOST_HALVINGS = 24

# An excess is final once the residuals and the gap are these shares of it, or these sizes.
EXCESS_PRIMAL_SHARE, EXCESS_PRIMAL, EXCESS_DUAL, EXCESS_GAP_SHARE = 1e-3, 1e-6, 1e-5, 1e-4

# Damping around the corners of a load's law; tuned on the IEEE feeders.
GRACE_STEPS, FRUITLESS_STEPS, PROGRESS, LONG_STEP = 8, 3, 0.9, 0.3
DAMPING_RISE, DAMPING_FALL, DAMPING_LEAST, DAMPING_MOST = 4.0, 3.0, 0.01, 100.0


class Order(IntEnum):
    """What the source tells every bus after the pass up."""

    STEP = 0
    # Start afresh, in order to:
    OPTIMISE = 1
    FIND_FLOW = 2  # find any power flow, with the limits lifted
    HALVE_LOAD = 3  # the same, with half the load and generation of the last try
    RELAX = 4  # go on from that power flow, and break the limits as little as possible
    # End, because it is:
    SOLVED = 5
    INFEASIBLE = 6
    OVERLOADED = 7
    STALLED = 8


class Tuning(NamedTuple):
    """What differs between the models."""

    tolerance: float  # on the gap, relative to the objective
    has_corners: bool  # in the loads' dependence on voltage
    least_centring: float
    most_centring: float = CENTRING_MOST
    first_mu: float = FIRST_MU
    warm_mu: float = WARM_MU
    early_centring: float = 0.0  # the least, while the gap is above EARLY_GAP
    primal_slack: float = RESIDUAL_SLACK  # for the constraints' residuals


class Goal(NamedTuple):
    """What a stage minimises: the weights of the objective's terms, and the problem's load."""

    on_generators: float
    on_loss: float
    on_voltage: float
    load_share: float
    damping: float  # steadies a generator with no curvature of its own, such as an unbounded source with a linear cost
    concave: bool = False  # it rewards current, so the radial model keeps what it safely can of that curvature

    def weighted(self, share: float) -> "Goal":
        """For a period of this share of a whole one."""
        generators, loss, voltage = share * self.on_generators, share * self.on_loss, share * self.on_voltage
        return self._replace(on_generators=generators, on_loss=loss, on_voltage=voltage)


class Move(NamedTuple):
    """The lengths of the step just found, and the barrier and extra damping for the next."""

    primal: float
    dual: float
    mu: float
    damping: float  # of the generators
    convexity: float = 0.0  # of every unknown; the radial model keeps convex by itself


class Residuals(NamedTuple):
    """Sums and worst cases over a subtree, at the present point."""

    primal: float  # the worst residual of the constraints
    dual: float  # the worst residual of stationarity
    gap: float  # the sum of s y over the bounds
    value: float  # of the objective
    infeasibility: float  # of the limits that might be impossible: the worst multiplier or, when elastic, excess
    inverse_v: float  # the largest 1 / v

    def joined(self, other: "Residuals") -> "Residuals":
        worst = Residuals(*map(max, self, other))
        return worst._replace(gap=self.gap + other.gap, value=self.value + other.value)


class StepLimits(NamedTuple):
    """The same along the step."""

    inverse_primal: float  # the reciprocal of the longest step that keeps every slack positive
    inverse_dual: float
    ds_y: float  # with the gap, these three give the gap after steps of any lengths
    s_dy: float
    ds_dy: float
    curvature: float = 0.0  # of the Lagrangian; the radial model does not send it

    def joined(self, other: "StepLimits") -> "StepLimits":
        return StepLimits(*map(max, self[:2], other[:2]), *map(add, self[2:], other[2:]))


class StepControl:
    def __init__(self, tuning: Tuning, least_value: float) -> None:
        """The gap is judged against the objective's size, or `least_value` if that is smaller."""
        self.stage = Order.OPTIMISE
        self._tuning, self._tolerance = tuning, tuning.tolerance
        self._least_value = least_value
        self._cautious = False  # the second try at the optimum, once the limits are known to be within reach
        self._halvings = 0
        self.restart(1.0, 1.0, False)

    def restart(self, pairs: float, mu: float, warm: bool) -> None:
        """`pairs` counts the slacks, each with its multiplier."""
        self._warm = warm
        self.pairs = max(pairs, 1.0)
        self._steps = self._short_steps = self._idle_steps = self._fruitless_steps = 0
        self._best_dual = inf
        self._mu, self._damping, self._convexity = mu, 0.0, 0.0
        self._now = Residuals(primal=1.0, dual=1.0, gap=1.0, value=1.0, infeasibility=0.0, inverse_v=1.0)

    def judge(self, now: Residuals) -> Order:
        before, self._now = self._now, now
        sound = isfinite(sum(now)) and now.primal < DIVERGED and now.inverse_v < COLLAPSED
        if self.stage == Order.OPTIMISE:
            return self._judge_optimum(now, before, sound)
        if self.stage == Order.RELAX:
            return self._judge_excess(now, before, sound)
        if sound and now.primal <= FLOW_FOUND:
            return Order.OVERLOADED if self.stage == Order.HALVE_LOAD else self._turn_to(Order.RELAX)
        if sound and self._within(*FLOW_PATIENCE):
            return Order.STEP
        self._halvings += 1
        return self._turn_to(Order.HALVE_LOAD) if self._halvings <= MOST_HALVINGS else Order.STALLED

    def residual(self) -> float:
        """One figure for all the conditions of optimality, to compare with the tolerance."""
        now = self._now
        return max(now.primal / self._tuning.primal_slack, now.dual / RESIDUAL_SLACK, now.gap / self._size())

    def move(self, limits: StepLimits) -> Move:
        now = self._now
        if limits.curvature < 0 and self._convexity < CONVEXITY_MOST:
            self._convexity = max(CONVEXITY_RISE * self._convexity, CONVEXITY_FIRST)
            return Move(0.0, 0.0, self._mu, self._damping, self._convexity)
        self._convexity = self._convexity / CONVEXITY_FALL if self._convexity > CONVEXITY_FIRST else 0.0
        boundary = TO_BOUNDARY_CAUTIOUS if self._cautious else min(max(TO_BOUNDARY, 1.0 - now.gap), TO_BOUNDARY_MOST)
        primal, dual = (
            boundary / max(limits.inverse_primal, boundary),
            boundary / max(limits.inverse_dual, boundary),
        )
        if self.stage == Order.OPTIMISE and not self._cautious:  # among thousands of inverters, one always blocks
            dual = max(dual, min(BOLD_DUAL_FACTOR * dual, BOLD_DUAL_STEP))
        gap = now.gap + primal * limits.ds_y + dual * limits.s_dy + primal * dual * limits.ds_dy
        gap = max(gap, now.gap * (1.0 - max(primal, dual)))
        least = CENTRING_CAUTIOUS if self._cautious else self._tuning.least_centring
        centring = min(max((1.0 - min(primal, dual)) ** 2, least), self._tuning.most_centring)
        if self.stage == Order.OPTIMISE and not self._warm and now.gap > EARLY_GAP * self._size():
            centring = max(centring, self._tuning.early_centring)
        floor = GAP_FLOOR * self._tolerance * self._size()
        if self.stage == Order.RELAX:
            floor = max(floor, EXCESS_GAP_FLOOR * now.infeasibility)
        self._steps += 1
        self._short_steps = self._short_steps + 1 if primal < SHORT_STEP else 0
        if self.stage == Order.OPTIMISE and self._tuning.has_corners:
            self._damp(primal)
            if self._damping:  # a barrier that runs far ahead of the residuals only pins the point where it is
                floor = max(floor, min(now.primal / RESIDUAL_SLACK, now.gap))
        self._mu = _rounded(max(centring * gap, floor) / self.pairs)
        return Move(primal, dual, self._mu, self._damping, self._convexity)

    def _judge_optimum(self, now: Residuals, before: Residuals, sound: bool) -> Order:
        settled = max(now.gap, abs(now.value - before.value)) <= self._tolerance * self._size()
        idle = settled and self.residual() <= RESIDUAL_SLACK * self._tolerance
        self._idle_steps = self._idle_steps + 1 if idle else 0
        is_exact = now.primal <= max(self._tuning.primal_slack * self._tolerance, NEGLIGIBLE)
        enough = IDLE_STEPS if is_exact else IDLE_STEPS_INEXACT
        if sound and (self.residual() <= self._tolerance or self._idle_steps >= enough):
            return Order.SOLVED
        if self._warm:  # the last answer may be a poor guide to this one; if so, start flat
            return Order.STEP if sound and self._within(*WARM_PATIENCE) else Order.OPTIMISE
        if self._cautious:
            return Order.STEP if sound else Order.STALLED
        hopeful = now.infeasibility <= MOST_MULTIPLIER and self._within(*OPTIMISE_PATIENCE)
        return Order.STEP if sound and (hopeful or now.primal <= FEASIBLE) else self._turn_to(Order.FIND_FLOW)

    def _judge_excess(self, now: Residuals, before: Residuals, sound: bool) -> Order:
        excess = now.infeasibility
        if sound and excess > FEASIBLE and now.primal <= min(EXCESS_PRIMAL_SHARE * excess, EXCESS_PRIMAL):
            settled = now.dual <= EXCESS_DUAL or abs(excess - before.infeasibility) <= EXCESS_DUAL * excess
            if settled and now.gap <= EXCESS_GAP_SHARE * excess:
                return Order.INFEASIBLE
        if sound and self._within(*RELAX_PATIENCE) and max(excess, now.primal) > FEASIBLE:
            return Order.STEP
        self._cautious = True  # the limits can be met, or nothing shows that they cannot
        return self._turn_to(Order.OPTIMISE)

    def _damp(self, primal: float) -> None:
        """Long steps that gain nothing are overshooting, as around a corner in a load's law, so damp the generators."""
        worst = self._now.dual
        if worst < PROGRESS * self._best_dual or self._steps <= GRACE_STEPS:
            self._best_dual, self._fruitless_steps = worst, 0
            self._damping = self._damping / DAMPING_FALL if self._damping > DAMPING_LEAST * worst else 0.0
        elif primal > LONG_STEP and worst > max(RESIDUAL_SLACK * self._tolerance, 10 * self._now.gap):
            self._fruitless_steps += 1
            if self._fruitless_steps >= FRUITLESS_STEPS:
                self._best_dual, self._fruitless_steps = worst, 1
                self._damping = min(max(DAMPING_RISE * self._damping, worst), DAMPING_MOST)

    def _size(self) -> float:
        return max(abs(self._now.value), self._least_value)

    def _within(self, short_steps: float, steps: float) -> bool:
        return self._short_steps < short_steps and self._steps < steps

    def _turn_to(self, stage: Order) -> Order:
        self.stage = stage
        return stage


def _rounded(mu: float) -> float:
    mantissa, exponent = frexp(mu)
    return ldexp(round(mantissa * 2**MU_BITS), exponent - MU_BITS) if isfinite(mu) else mu
