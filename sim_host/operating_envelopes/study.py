"""Envelopes over all the periods of a profile, or each customer's hosting capacity."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from agent.grid.conditions import Conditions
from sim_host.execution.events import Publish, Worked
from sim_host.execution.runner import Runner
from sim_host.operating_envelopes.customers import Customer, without_their_kw
from sim_host.operating_envelopes.rounds import Allotment, Allotter, PeriodGrid
from sim_host.results.ac_check import Reached

Stops = tuple[Reached | None, Reached | None]  # the limits that stop a customer's export and its import, if any do


class Brief(NamedTuple):
    """What is asked."""

    customers: Sequence[Customer]
    rule: str
    periods: Sequence[Conditions]
    step_s: float | None  # None if there is no profile
    hosting: bool = False  # each customer alone, with the others idle


@dataclass
class Allotments:
    periods: list[Allotment] = field(default_factory=list)
    stops: list[list[Stops]] = field(default_factory=list)  # of hosting capacity, by period and customer
    two_point: Allotment | None = None  # in the period whose envelopes are narrowest


async def study(runner: Runner, brief: Brief, publish: Publish) -> Allotments:
    """A period with no answer does not end the others, unless a Pi is missing."""
    allotter, found = Allotter(runner.run, runner.settings, brief.customers, brief.rule), Allotments()
    narrowest: tuple[float, PeriodGrid] | None = None
    async with runner:
        for number, now in enumerate(brief.periods):
            publish(Worked("period", number, len(brief.periods)))
            period = PeriodGrid(runner.feeder, brief.customers, without_their_kw(runner.feeder, brief.customers, now))
            if brief.hosting:
                allotment = await _hosting(allotter, period, brief, found, publish)
            else:
                allotment = await allotter.allot(period)
            found.periods.append(allotment)
            if allotment.status == "unreachable":
                return found
            if allotment.status == "converged" and not brief.hosting:
                width = fmean([*allotment.export_kw, *allotment.import_kw])
                narrowest = narrowest if narrowest and narrowest[0] <= width else (width, period)
        if narrowest:
            found.two_point = await allotter.allot(narrowest[1], two_point=True)
    return found


async def _hosting(
    allotter: Allotter, period: PeriodGrid, brief: Brief, found: Allotments, publish: Publish
) -> Allotment:
    """Each customer alone. It also notes their `stops`."""
    whole = Allotment(period.now.time)
    exports, imports = [], []
    stops: list[Stops] = []
    found.stops.append(stops)
    for number in range(len(brief.customers)):
        publish(Worked("bus", number, len(brief.customers)))
        alone = await allotter.allot(period, only=number)
        whole.rounds, whole.iterations = whole.rounds + alone.rounds, whole.iterations + alone.iterations
        whole.flows, whole.usage = whole.flows + alone.flows, whole.usage + alone.usage
        if alone.status != "converged":
            whole.status, whole.message = alone.status, alone.message
            return whole
        exports.append(alone.export_kw[number])
        imports.append(alone.import_kw[number])
        by_corner = dict(reversed(alone.binding))
        inside = next((limit for corner, limit in alone.binding if corner > 1), None)
        stops.append((by_corner.get(0, inside), by_corner.get(1, inside)))
    whole.export_kw, whole.import_kw = exports, imports
    return whole
