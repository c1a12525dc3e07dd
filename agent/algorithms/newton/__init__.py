"""A primal-dual interior-point method on the exact AC model, solved along the feeder.

In an iteration, bids go up and steps come down. Then the step limits are gathered, and the lengths are given
out. Solving the Newton system by messages on a tree follows Pakazad, Hansson, Andersen and Nielsen.
"""

from dataclasses import replace

from agent.algorithms.common.radial import tree_of
from agent.algorithms.common.tree_messages import TreeMessages
from agent.algorithms.newton.iteration import optimise
from agent.algorithms.newton.radial.generators import NewtonUnit
from agent.algorithms.newton.radial.model import RadialModel
from agent.algorithms.newton.radial.rows import NewtonRow
from agent.algorithms.newton.survey import is_general, needs_general_model, survey_down, survey_up
from agent.averages import fmean
from agent.grid.area import Area
from agent.runtime.method import Links, Method, Outcome, Values
from agent.runtime.settings import Settings


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    """The scalar radial model serves unless some area needs the general one."""
    objective = settings.objective
    totals: Values = ()
    surveyed = _at_usual_price(area)
    if needs_general_model(area, objective, links.layouts) or any(map(is_general, await links.peek(links.children))):
        totals = await survey_up(area, links)
    else:
        messages = TreeMessages(tree_of(area, links.layouts), links, objective, NewtonRow, NewtonUnit)
        await messages.survey_up()
        if links.parent is None or not is_general((await links.peek([links.parent]))[0], downwards=True):
            await messages.survey_down()
            return await optimise(RadialModel(area, messages), settings)
    from agent.algorithms.newton.general.model import GeneralModel  # only it needs numpy

    return await optimise(
        GeneralModel(area, links, objective, await survey_down(surveyed, links, objective, totals)), settings
    )


def _at_usual_price(area: Area) -> Area:
    """A plan's costs are scaled by the mean size of its prices."""
    if not (area.horizon and area.horizon.prices):
        return area
    price = fmean(map(abs, area.horizon.prices))
    return replace(area, generators=tuple(u._replace(cost_per_mwh=price) if u.source else u for u in area.generators))


NEWTON = Method(solve, meshed=True, three_phase=True, special_features=True, seconds_per_bus=4e-4)
