"""newton has its slack formulas twice: for one bound, which compiles, and for arrays. They must agree."""

import numpy as np
import pytest

from agent.algorithms.newton.general.limits import Bounds, Limits, Linear
from agent.algorithms.newton.radial import bounds as scalar
from agent.algorithms.newton.step_control import ELASTIC, HARD, Move

ROWS = 12


@pytest.mark.parametrize("treatment", [HARD, ELASTIC])
@pytest.mark.parametrize("seed", range(5))
def test_the_scalar_and_the_vectorised_slacks_take_the_same_steps(seed, treatment):
    dice, mu = np.random.default_rng(seed), 0.03
    low = dice.uniform(-1, 1, ROWS)
    high = low + dice.uniform(0.01, 3, ROWS)
    high[0] = low[0] + 1e-8  # too narrow to count as a range
    # A hard bound that starts broken gets a wider first slack in the general model, so those start within their range.
    beyond = 0.5 * (treatment == ELASTIC)
    values = low + (high - low) * dice.uniform(-beyond, 1 + beyond, ROWS)
    limits = Limits()
    limits.add(Linear(np.arange(ROWS)[:, None], 1.0), low, high, of_grid=True)
    together = Bounds(limits, values, mu, treatment)
    ranges = [(scalar.Bound(), scalar.Bound()) for _ in range(ROWS)]
    each = [bound for pair in ranges for bound in pair]
    pairs = sum(scalar.begin_range(*ranges[k], values[k], low[k], high[k], mu, treatment) for k in range(ROWS))
    assert together.pairs == pairs

    if treatment == HARD:
        before = dice.uniform(0, 2, 2 * ROWS)
        together.warm_start_bounds(before, mu)
        scalar.warm_start_bounds(each, [scalar.Bound(y=y) for y in before], mu)

    move = Move(0.0, 0.0, mu, 0.0)
    for _ in range(6):
        totals = scalar.Totals()
        together.advance(move)
        weight, net, shift = together.condense(values, move.mu)
        found = [scalar.condense_range(*ranges[k], values[k], low[k], high[k], move, totals) for k in range(ROWS)]
        assert together.s == pytest.approx([bound.s for bound in each], rel=1e-9)
        assert together.y == pytest.approx([bound.y for bound in each], rel=1e-9)
        assert np.column_stack([weight, net + shift, net]) == pytest.approx(np.array(found), rel=1e-7, abs=1e-9)

        changes, step_totals = dice.normal(0, 0.1, ROWS), scalar.StepTotals()
        for (lower, upper), change in zip(ranges, changes, strict=True):
            for bound, dg in ((lower, -change), (upper, change)):
                scalar.note_infeasibility(bound, bound.g, totals)
                scalar.step(bound, dg, move.mu, step_totals)
        assert together.residuals() == pytest.approx((totals.primal, totals.gap, totals.infeasibility))
        allowed = together.step(changes, move.mu)
        assert allowed[:5] == pytest.approx([getattr(step_totals, name) for name in allowed._fields[:5]])

        primal, dual = 0.95 / max(allowed.inverse_primal, 1), 0.95 / max(allowed.inverse_dual, 1)
        move, values = Move(primal, dual, move.mu / 2, 0.0), values + primal * changes
