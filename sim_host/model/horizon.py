"""Gives a feeder the periods of a plan, within the limits on size."""

import logging

from agent.errors import InputError
from agent.grid.elements import place_ids
from agent.grid.horizon import Horizon
from sim_host.model.feeder import Feeder, NoCosts
from sim_host.model.validate import amended

MOST_PERIODS = 168  # a week of hours; a three-phase bid then just fits a message
MOST_VOLTAGES = 500_000  # nodes times periods


def with_horizon(feeder: Feeder, horizon: Horizon, origin: str) -> Feeder:
    """`origin` names the profile."""
    periods, nodes, problems = len(horizon.times), len(place_ids(feeder.buses)), []
    if periods > (most := min(MOST_PERIODS, MOST_VOLTAGES // nodes)):
        has = f"it reaches over {periods}" if horizon.rolling else f"it has {periods}"
        raise InputError(f"{origin}: {has} rows, and a plan of {feeder.name} may have {most}. Use fewer.")
    for unit in feeder.generators:
        if battery := unit.battery:
            reach = battery.start_kwh + battery.kw * battery.efficiency * horizon.hours * periods
            if reach < battery.least_end_kwh and not horizon.rolling:
                problems.append(
                    f"{feeder.origin}: battery {unit.id!r} can reach only {reach:g} kWh by the end of {origin}. "
                    "Lower its end_kwh, or plan for longer."
                )
        elif unit.id.startswith("storage."):
            logging.warning("%s: %s has no usable power and energy, so it is no battery.", feeder.origin, unit.id)
        elif unit.solar and unit.p_max_kw == float("inf"):
            problems.append(f"{feeder.origin}: solar unit {unit.id!r} has no peak for the sun to scale. Give p_max_kw.")
    if problems:
        raise InputError(*problems)
    priced = horizon.price and isinstance(feeder.cost_problem, NoCosts)
    return amended(feeder, horizon=horizon, cost_problem="" if priced else feeder.cost_problem)
