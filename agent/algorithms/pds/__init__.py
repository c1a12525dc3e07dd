"""Cheng and Chow's primal-dual subgradient method on the cone relaxation: one exchange a round.

`updates` has the Lagrangian and their (16) to (25), and then the step sizes and penalties, which they do not give.
Departures from the printed equations are listed in docs/bus-methods.md.
"""

from agent.algorithms.common.radial import tree_of
from agent.algorithms.common.relaxation import StoppingRule
from agent.algorithms.common.tree_messages import TreeMessages
from agent.algorithms.pds import updates
from agent.grid.area import Area
from agent.runtime.method import Links, Method, Outcome
from agent.runtime.settings import Settings

TOLERANCE = 1e-7  # ours, on the feeder's load
PAPER_TOLERANCE, PAPER_MVA = 1e-3, 10.0  # their threshold, which we take on the base of their 69- and 141-bus files
PACKET_A = ("v", "demand_p", "demand_q", "lam_p", "lam_q", "reported")  # their Step 1, to the parent
PACKET_C = ("v_i", "l", "P", "Q", "lam_o", "last_round")  # their Step 2, to each child


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    messages = TreeMessages(tree_of(area, links.layouts), links, settings.objective, updates.PdsRow, updates.PdsUnit)
    rows, units, prepare = messages.rows, messages.units, links.backend.prepare
    scale = await messages.survey()
    prepare(updates.start)(rows, units, scale.buses, scale.mva, scale.price, float(settings.step or 0.0))
    await messages.swapper(("rho_p", "rho_q"), ())()

    rule = StoppingRule(messages, settings, TOLERANCE, PAPER_TOLERANCE)
    paper_scale, safeguards = scale.mva / PAPER_MVA if rule.paper else 0.0, settings.step is None
    fill, swap, update = prepare(updates.fill_packets), messages.swapper(PACKET_A, PACKET_C), prepare(updates.update)
    while rule.running():
        fill(rows, units)
        await swap()  # their Steps 1 and 2
        rule.observe(update(rows, units, messages.limits, messages.objective, paper_scale, safeguards))  # Step 3
        await links.end_round()
    return await rule.conclude(flows_at_child=False)


PDS = Method(solve, paper_stop=True, seconds_per_bus=8e-3, stepped=True)
