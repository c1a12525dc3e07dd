"""Corrects the voltage limits by what meters show, around any method. docs/feedback.md describes it.

An offset is the measured voltage less the solved one, once a run's set-points are in force. So offsets change only in
a run that repeats the one before, and a period's first run uses those that the last period left.
"""

from collections.abc import Mapping
from dataclasses import replace

from agent.feedback.meters import MeterHistory
from agent.feedback.nearest import inherit
from agent.grid.area import Area
from agent.grid.elements import place_ids
from agent.grid.problem import with_offsets
from agent.runtime.method import Feedback, Finding, Links, Method, Outcome, Rejected
from agent.runtime.settings import Settings

MOST_RUNS = 3  # in one period
SETTLED = 2e-4  # p.u.; after a smaller change of every offset, another run gains nothing


def corrected(method: Method, measured: Mapping[str, float]) -> Method:
    """`measured` are the area's own voltages, read just now."""

    async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
        places = place_ids(area.buses)
        meters: dict[str, MeterHistory] = links.memory.setdefault("meters", {})
        solved: dict[str, float] = links.memory.pop("solved", {})
        change = 0.0
        for name, meter in meters.items():
            meter.age(settings.repeat, unread=name not in measured)
        for name, vm in measured.items():
            meter = meters.setdefault(name, MeterHistory())
            if settings.repeat and name in solved:
                change = max(change, meter.take(vm, solved[name], settings.meter_noise))
        trusted = {name: meter.offset for name, meter in meters.items() if meter.trusted}
        offsets = await inherit(area, links, trusted)
        change, metered = await links.agree([change, float(bool(measured))])

        outcome = await method.solve(with_offsets(area, offsets), links, settings)
        if not isinstance(outcome, Outcome):
            raise Rejected(f"the method failed at bus {area.name}: it did not return an Outcome")
        if outcome.status == "converged":
            links.memory["solved"] = dict(zip(places, outcome.vm_pu, strict=False))
        else:
            for meter in meters.values():  # or offsets that leave no answer would never be measured again
                meter.offset /= 2
        faulty = {name: meter.fault for name, meter in meters.items() if meter.fault}
        faults = [Finding("meter", name, f"the voltage meter at bus {name} {why}") for name, why in faulty.items()]
        again = change > SETTLED if settings.repeat else bool(metered)
        outcome.feedback = Feedback([offsets.get(place, 0.0) for place in places], again, faults)
        return outcome

    return replace(method, solve=solve)
