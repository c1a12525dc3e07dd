"""Peng and Low's bus-level ADMM on the cone relaxation, with closed-form updates: two exchanges an iteration.

`updates` has the Lagrangian, the iteration and the penalties, and `cone` the projection in the z-update.
Departures from the paper are listed in docs/bus-methods.md.
"""

from math import sqrt

from agent.algorithms.admm import updates
from agent.algorithms.common.radial import tree_of
from agent.algorithms.common.relaxation import StoppingRule
from agent.algorithms.common.tree_messages import TreeMessages
from agent.grid.area import Area
from agent.runtime.method import Links, Method, Outcome
from agent.runtime.settings import Settings

TOLERANCE, PAPER_TOLERANCE = 1e-7, 1e-4  # ours and their Table I's, on the root mean square of the buses' residuals


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    messages = TreeMessages(tree_of(area, links.layouts), links, settings.objective, updates.AdmmRow, updates.AdmmUnit)
    rows, units, prepare = messages.rows, messages.units, links.backend.prepare
    scale = await messages.survey()
    prepare(updates.start)(rows, units)
    prepare(updates.set_penalties)(rows, units, scale.buses)

    rule = StoppingRule(messages, settings, TOLERANCE, PAPER_TOLERANCE)
    swap_values = messages.swapper(("P", "Q", "l", "reported"), ("v_i", "last_round"))
    swap_copies = messages.swapper(("e_v_i",), ("e_P_i", "e_Q_i", "e_l_i"))
    update_x, update_z = prepare(updates.update_x), prepare(updates.update_z)
    while rule.running():
        await swap_values()
        rule.observe(sqrt(update_x(rows, units, messages.limits, scale.price) / scale.buses))
        await swap_copies()
        update_z(rows, units, messages.limits, messages.objective, scale.price)
        await links.end_round()
    return await rule.conclude(flows_at_child=True)


ADMM = Method(solve, paper_stop=True, seconds_per_bus=8e-3)
