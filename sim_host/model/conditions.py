"""Conditions as users give them, by the names of buses, phases and units; and a feeder with the periods of a plan."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from agent.errors import InputError
from agent.formats.document import some
from agent.grid.conditions import Conditions, Power, legs_of, phase_of, shared_out
from agent.grid.elements import LOWEST_VM, MOST_VM, Bus, Generator, depends_on_voltage, place_ids, voltage_places
from agent.grid.horizon import Horizon
from agent.grid.phases import PHASES
from agent.grid.problem import stored_energy
from sim_host.model.feeder import Feeder, NoCosts
from sim_host.model.notes import note, warn
from sim_host.model.validate import amended

MOST_PERIODS = 2016  # three weeks of quarter-hours
MOST_SHARED_PERIODS = (
    168  # where areas exchange bids: a week of hours, with which a three-phase bid just fits a message
)
MOST_VOLTAGES = 500_000  # nodes times periods
ALL = ""  # in place of a name: every bus or unit that is not named


class Variable(NamedTuple):
    """Something that conditions can set. Its key is a keyword of `Solver.solve`, and starts the name of a column."""

    subject: str  # what a name stands for
    least: float
    most: float
    mend: str
    common: bool = True  # one value can be given for all


VARIABLES = {
    "load": Variable("bus", 0, inf, "Give a factor of 0 or more, where 1 is the feeder's own."),
    "load_kw": Variable("bus", -1e9, 1e9, "Give the kW that are drawn.", common=False),
    "load_kvar": Variable("bus", -1e9, 1e9, "Give the kvar that are drawn.", common=False),
    "sun": Variable("solar unit", 0, inf, "Give a factor of 0 or more, where 1 is the feeder's own."),
    "available_kw": Variable("generator", 0, 1e9, "Give the most kW that it can give, from 0.", common=False),
    "price": Variable("generator or source", -1e6, 1e6, "Give a price per MWh of at most 1e+06, either way."),
    "source_voltage": Variable("source", LOWEST_VM, MOST_VM, "Give it in per unit, such as 1.03."),
}


def names_of(feeder: Feeder, subject: str) -> list[str]:
    """On three phases, a bus's name may also be that of one phase, such as `675.2`. A battery is no generator here."""
    if subject == "bus":
        places = voltage_places(feeder.buses, ()) if feeder.three_phase else []
        return [bus.id for bus in feeder.buses] + [place.id for place in places if place.phase in PHASES]
    units, scaled = [unit for unit in feeder.generators if not unit.battery], set(feeder.sun_scaled)
    wanted = {
        "solar unit": [unit for unit in units if unit.solar or unit.id in scaled],
        "generator": [unit for unit in units if not unit.source],
        "source": [unit for unit in units if unit.source],
    }
    return [unit.id for unit in wanted.get(subject, units)]


def conditions_from(feeder: Feeder, given: Mapping[str, Mapping[str, float]], time: str = "") -> Conditions:
    """`given` has values by the key of a variable, and then by a name that is known to be the feeder's, or by ALL."""
    factors, kw, kvar, suns, available, prices, voltages = (dict(given.get(key, {})) for key in VARIABLES)
    load, sun, price = factors.pop(ALL, 1.0), suns.pop(ALL, 1.0), prices.pop(ALL, None)
    sources = names_of(feeder, "source") if voltages or prices else []
    if ALL in voltages:
        voltages = dict.fromkeys(sources, voltages.pop(ALL)) | voltages
    if any(name in prices for name in sources):  # `price` must be that of every source, since a bill goes by it
        prices = prices if price is None else dict.fromkeys(sources, price) | prices
        price = prices.pop(sources[0]) if len(sources) == 1 else None

    # A unit that the sun scales without its being `solar` keeps its freedom, or its lack of it.
    held: dict[str, Power | None] = {}
    for unit in _sun_scaled(feeder):
        if (factor := suns.pop(unit.id, sun)) == 1 or unit.id in available:
            continue
        if unit.p_min_kw == unit.p_max_kw and unit.q_min_kvar == unit.q_max_kvar:
            held[unit.id] = factor * unit.p_max_kw, factor * unit.q_max_kvar
        else:
            available[unit.id] = factor * min(unit.p_max_kw, unit.kva) if factor else 0.0

    # A bus that has more than a factor gets figures of its own.
    loads: dict[str, Power] = {}
    legs: dict[str, list[Power]] = {}
    by_bus = {}
    for bus in feeder.buses if factors or kw or kvar else ():
        factor = factors.get(bus.id, load)
        if bus.id in factors:
            by_bus[bus.id] = factor
        if bus.phases is None:
            if bus.id in kw or bus.id in kvar:
                loads[bus.id] = kw.get(bus.id, factor * bus.p_kw), kvar.get(bus.id, factor * bus.q_kvar)
        elif (
            bus.id in kw
            or bus.id in kvar
            or any(name in each for name in place_ids([bus]) for each in (factors, kw, kvar))
        ):
            legs[bus.id] = _leg_powers(bus, factor, factors, kw, kvar)
    return Conditions(
        time, load, by_bus, legs, loads, sun, suns, available, held=held, price=price, prices=prices, source_vm=voltages
    )


def _sun_scaled(feeder: Feeder) -> list[Generator]:
    names = set(feeder.sun_scaled)
    return (
        [unit for unit in feeder.generators if unit.id in names and not (unit.solar or unit.battery)] if names else []
    )


def note_reach(feeder: Feeder, given: Mapping[str, Mapping[str, float]]) -> None:
    """Say what a profile with these columns does to units whose files leave that open."""
    scaled, suns = _sun_scaled(feeder), given.get("sun", {})
    if lit := [unit for unit in scaled if ALL in suns or unit.id in suns]:
        fixed = [unit.id for unit in lit if unit.p_min_kw == unit.p_max_kw]
        never = f" As in pandapower, only a controllable one is curtailed, and so not {some(fixed)}." * bool(fixed)
        note(f"`sun` scales {some([unit.id for unit in lit])}.{never}")
        dependent = {bus.id for bus in feeder.buses if depends_on_voltage(bus)}
        if shared := [unit.id for unit in lit if unit.bus in dependent]:
            note(f"runpp makes {some(shared)} depend on voltage as its bus's loads do. Here that part follows `load`.")
    if dark := [unit.id for unit in scaled if unit not in lit and unit.id not in given.get("available_kw", {})]:
        warn(f"The profile has no `sun` for {some(dark)}, which so stays as the file has it, by night too.")
    curved = [unit.id for unit in feeder.generators if unit.source and unit.cost_per_mw2h]
    if curved and ALL in given.get("price", {}):
        note(f"The price replaces the linear and piecewise costs of {some(curved)}. Its quadratic cost stays.")


def _leg_powers(
    bus: Bus, factor: float, factors: Mapping[str, float], kw: Mapping[str, float], kvar: Mapping[str, float]
) -> list[Power]:
    """The factors apply first, then any figure for the whole bus, and last those for single phases."""
    assert bus.phases is not None
    legs, own = legs_of(bus), len(bus.phases.legs)
    places = [f"{bus.id}.{phase_of(leg)}" for leg in legs]
    members = {bus.id: list(range(own or len(legs)))}  # the legs that each name stands for
    for number, place in enumerate(places):
        members.setdefault(place, []).append(number)

    def powers(filed: list[float], figures: Mapping[str, float]) -> list[float]:
        values = [factors.get(place, factor) * value for place, value in zip(places, filed, strict=True)]
        for name, numbers in members.items():
            if name in figures:
                for number, share in zip(numbers, shared_out(figures[name], [values[n] for n in numbers]), strict=True):
                    values[number] = share
        return values

    pairs = list(zip(powers([leg.p_kw for leg in legs], kw), powers([leg.q_kvar for leg in legs], kvar), strict=True))
    return pairs if any(map(any, pairs[own:])) else pairs[:own]  # it gains no legs that it does not need


def with_horizon(feeder: Feeder, horizon: Horizon, origin: str, in_one_area: bool = False) -> Feeder:
    """`origin` names the profile."""
    periods, nodes, problems = len(horizon.conditions), len(place_ids(feeder.buses)), []
    alone = min(MOST_PERIODS, MOST_VOLTAGES // nodes)
    if periods > (most := alone if in_one_area else min(alone, MOST_SHARED_PERIODS)):
        has = f"it reaches over {periods}" if horizon.rolling else f"it has {periods}"
        whole = f", or plan it in one area on this machine, for up to {alone}" * (
            periods <= alone and not horizon.rolling
        )
        raise InputError(f"{origin}: {has} rows, and a plan of {feeder.name} may have {most}. Use fewer{whole}.")
    for unit in feeder.generators:
        if battery := unit.battery:
            reach = stored_energy(unit, battery, horizon).reach()[-1]
            if reach < battery.least_end_kwh * (1 - 1e-12) and not horizon.rolling:
                problems.append(
                    f"{feeder.origin}: battery {unit.id!r} can reach only {reach:g} kWh by the end of {origin}. "
                    "Lower its end_kwh, or plan for longer."
                )
            if battery.start_kwh < battery.min_kwh:
                note(
                    f"Battery {unit.id} starts below its reserve, and discharges only once it is above. That is not a "
                    "convex rule, so the plan is valid but not proven to be the best."
                )
        elif unit.solar and unit.p_max_kw == inf:
            problems.append(f"{feeder.origin}: solar unit {unit.id!r} has no peak for the sun to scale. Give p_max_kw.")
    if problems:
        raise InputError(*problems)
    for text in feeder.plan_notes:
        note(text)
    if feeder.taps or feeder.capacitors:
        held = some([changer.id for changer in feeder.taps] + [bank.id for bank in feeder.capacitors])
        note(f"A plan holds {held} where the file has them, in every period.")
    priced = horizon.is_priced and isinstance(feeder.cost_problem, NoCosts)
    return amended(feeder, horizon=horizon, cost_problem="" if priced else feeder.cost_problem)
