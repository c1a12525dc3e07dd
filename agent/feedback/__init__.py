"""Corrects the voltage limits by what meters show, around any method. docs/feedback.md describes it.

An offset is a measured voltage less the model's for the same state of the plant. In a run that repeats the one before,
the model's voltages are that run's, unless a load or an output has changed since; then a power flow gives them. A
period's first run uses the offsets that the last period left, unless a unit has left its set-point or that run failed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from agent.feedback.meters import MeterHistory, OtherMeter
from agent.feedback.nearest import inherit, nearest_meters
from agent.feedback.present import model_voltages, present_outputs, without_rise
from agent.grid.area import Area
from agent.grid.conditions import AS_FILED, Conditions, Power, Readings
from agent.grid.elements import VoltagePlace, service_voltages, voltage_places
from agent.grid.limits import measured_excess
from agent.grid.problem import with_offsets
from agent.runtime.method import Ability, Feedback, Finding, Links, Method, Outcome, Rejected
from agent.runtime.settings import Settings

MOST_RUNS = 3  # in one period
SETTLED = 2e-4  # p.u.; after a smaller change of every offset, another run gains nothing
NOISE_MARGIN = 2.3  # standard deviations of a reading by which each limit is drawn in; see benchmarks/closed_loop.py
PROBE = 0.006  # p.u. by which a binding limit is drawn in for one run, to see whether a still meter moves
NEAR_LIMIT, AT_LIMIT = 0.02, 1e-4  # p.u.
SAME_OUTPUT = 1e-3  # kVA


@dataclass
class _Memory:
    """Of an agent, from run to run."""

    meters: dict[str, MeterHistory] = field(default_factory=dict)
    solved: dict[str, float] = field(default_factory=dict)  # the last run's voltages; none if it failed
    setpoints: dict[str, Power] = field(default_factory=dict)  # of the last run that converged
    conditions: Conditions = AS_FILED  # that the last run was given
    failed: bool = False
    probed: bool = False  # the last run drew in its binding limits
    binding: tuple[bool, bool] = (False, False)  # a lower and an upper voltage limit, in the last run


class _News(NamedTuple):
    """What any agent can say of the whole feeder. Each is 1 or 0."""

    partial: float  # some agent is unable to take part in this
    stale: float  # the last run's voltages are not those of the plant's present state
    upset: float  # the last run failed, or a unit has left its set-point, so the offsets may be far out
    unknown: float  # the present output of some unit is
    still: float  # a meter near its limit has not moved for a whole period
    low_binds: float
    high_binds: float


def corrected(method: Method, readings: Readings) -> Method:
    """`readings` are the area's own, taken just now."""

    async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
        memory: _Memory = links.memory.setdefault("meters", _Memory())
        meters, measured, noise = memory.meters, readings.voltages, settings.meter_noise
        places = {place.id: place for place in voltage_places(area.buses, area.generators)}
        for name in measured.keys() - meters.keys():
            meters[name] = MeterHistory()
        for name, meter in meters.items():
            meter.begin_run(settings.repeat, measured.get(name))

        # Find the model's voltages for the present state, if offsets are to be taken, and take them.
        await links.peek(links.children)  # so that their abilities are known
        able, outputs = links.among(Ability.JUDGE_METERS), present_outputs(area, readings, memory.setpoints)
        news = _News(*await able.agree(_own_news(links, memory, readings, outputs, places)))
        can_estimate = not (news.partial or news.unknown)
        model = memory.solved if settings.repeat else {}
        blind = not (settings.repeat or (can_estimate and news.upset))  # the offsets will not be of this state
        if can_estimate and (news.upset or (settings.repeat and news.stale)):
            model = await model_voltages(area, links, settings, outputs or {}, memory.solved)
        probed = settings.repeat and memory.probed
        change = 0.0 if blind else await _take_offsets(area, able, meters, measured, model, places, noise, probed)

        # Share the offsets out, and agree on whether the meters that are believed show a violation.
        believed = [(places[name], vm) for name, vm in measured.items() if not meters[name].fault]
        excesses = [measured_excess(vm, place.vm_min, place.vm_max, noise) for place, vm in believed]
        under, over = await able.agree([float(min(excesses, default=0) < 0), float(max(excesses, default=0) > 0)])
        offsets = await inherit(area, links, {name: meter.offset for name, meter in meters.items() if meter.trusted})
        change, metered = await links.agree([change, float(bool(measured))])

        # Solve with every precaution, and if they leave no answer, with the offsets alone.
        probing, rising = blind and news.still and not (news.partial or over or under), blind and over != under
        margins = [NOISE_MARGIN * noise + PROBE * bool(probing and binds) for binds in news[-2:]]
        careful = with_offsets(area, offsets, *margins)
        if rising:
            careful = without_rise(careful, memory.setpoints | dict(readings.outputs), over > under)
        outcome = await _solve(method, careful, links, settings)
        if outcome.status == "infeasible" and (rising or any(margins)) and not news.partial:
            outcome = await _solve(method, careful := with_offsets(area, offsets), links, settings)

        if outcome.status == "infeasible" and not (news.partial or over or under):
            under, over = await links.agree(_sides_broken(careful, outcome))

        _remember(memory, careful, outcome, readings.conditions, can_estimate)
        memory.probed = bool(probing)
        faulty = {name: meter.fault for name, meter in meters.items() if meter.fault}
        faults = [Finding("meter", name, f"the voltage meter at bus {name} {why}") for name, why in faulty.items()]
        again = (change > SETTLED or probed) if settings.repeat else bool(metered)
        outcome.feedback = Feedback([offsets.get(place, 0.0) for place in places], again, faults, int(over - under))
        return outcome

    return replace(method, solve=solve)


def _own_news(
    links: Links,
    memory: _Memory,
    readings: Readings,
    outputs: Mapping[str, Power] | None,
    places: Mapping[str, VoltagePlace],
) -> list[float]:
    told = memory.setpoints
    moved = any(
        abs(complex(*power) - complex(*told.get(name, power))) > SAME_OUTPUT for name, power in readings.outputs.items()
    )
    near = (
        meter.is_still and place.vm_min < place.vm_max and min(vm - place.vm_min, place.vm_max - vm) < NEAR_LIMIT
        for name, vm in readings.voltages.items()
        for meter, place in [(memory.meters[name], places[name])]
    )
    stale, upset = not memory.solved or readings.conditions != memory.conditions, moved or memory.failed
    news = (links.lacking(Ability.JUDGE_METERS), stale, upset, outputs is None, any(near), *memory.binding)
    return [float(bool(each)) for each in news]


async def _take_offsets(
    area: Area,
    links: Links,
    meters: Mapping[str, MeterHistory],
    measured: Mapping[str, float],
    model: Mapping[str, float],
    places: Mapping[str, VoltagePlace],
    noise: float,
    probed: bool,
) -> float:
    """Judge each meter against the two that are nearest to it. Returns the largest change of an offset."""
    compared = {name: vm for name, vm in measured.items() if name in model}
    moving = {name: vm - model[name] for name, vm in compared.items() if not meters[name].is_stuck(model[name])}
    nearest = await nearest_meters(area, links, moving, model)
    changes = [
        meters[name].take(
            model[name], noise, [OtherMeter(*each) for each in nearest.get(name, ())], places[name].vm_max, probed
        )
        for name in compared
    ]
    return max(changes, default=0.0)


async def _solve(method: Method, area: Area, links: Links, settings: Settings) -> Outcome:
    outcome = await method.solve(area, links, settings)
    if not isinstance(outcome, Outcome):
        raise Rejected(f"the method failed at bus {area.name}: it did not return an Outcome")
    return outcome


def _solved_voltages(area: Area, outcome: Outcome) -> list[tuple[VoltagePlace, float]]:
    service = service_voltages(area.buses, outcome.vm_pu, outcome.va_deg)
    return list(zip(voltage_places(area.buses, area.generators), service, strict=False))


def _sides_broken(area: Area, outcome: Outcome) -> list[float]:
    """Whether the point that breaks the limits least is below a lower voltage limit, and whether above an upper."""
    solved = _solved_voltages(area, outcome)
    below = any(vm < place.vm_min - AT_LIMIT for place, vm in solved)
    return [float(below), float(any(vm > place.vm_max + AT_LIMIT for place, vm in solved))]


def _remember(memory: _Memory, area: Area, outcome: Outcome, conditions: Conditions, can_estimate: bool) -> None:
    memory.conditions, memory.failed, memory.solved = conditions, outcome.status != "converged", {}
    if memory.failed:
        for meter in () if can_estimate else memory.meters.values():
            meter.offset /= 2  # or offsets that leave no answer would never be measured again
        return
    solved = _solved_voltages(area, outcome)
    memory.solved = {place.id: vm for place, vm in solved}
    powers = zip(area.generators, outcome.p_kw, outcome.q_kvar, strict=False)
    memory.setpoints = {unit.id: (kw, kvar) for unit, kw, kvar in powers}
    free = [(place, vm) for place, vm in solved if place.vm_min < place.vm_max]
    low, high = (
        (vm < place.vm_min + AT_LIMIT for place, vm in free),
        (vm > place.vm_max - AT_LIMIT for place, vm in free),
    )
    memory.binding = any(low), any(high)
