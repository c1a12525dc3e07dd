"""What devices read and write."""

from collections.abc import Callable
from math import hypot, isfinite
from typing import Literal, NamedTuple

from agent.grid.elements import Bus, Generator

PLAUSIBLE_TIMES = 10.0  # the file's figure
PLAUSIBLE_KW = 1000.0  # however small that figure is
SOC_SLACK = 2.0  # percent by which an estimate of the charge may lie beyond empty or full


class Measurement(NamedTuple):
    owner: Literal["bus", "generator"]  # the key of the device that says whose it is
    caption: str  # for `status`
    bounds: Callable[[Bus, Generator], tuple[float, float]]  # of a plausible reading


def _load_bounds(bus: Bus, unit: Generator) -> tuple[float, float]:
    highest = max(PLAUSIBLE_TIMES * hypot(bus.p_kw, bus.q_kvar), PLAUSIBLE_KW)
    return -highest, highest


def _available_bounds(bus: Bus, unit: Generator) -> tuple[float, float]:
    highest = 2 * unit.kva if isfinite(unit.kva) else max(PLAUSIBLE_TIMES * unit.p_max_kw, PLAUSIBLE_KW)
    return -0.025 * highest, highest  # an inverter draws a little at night


MEASURED = {
    "load_kw": Measurement("bus", "load {} kW", _load_bounds),
    "load_kvar": Measurement("bus", "load {} kvar", _load_bounds),
    "available_kw": Measurement("generator", "available {} kW", _available_bounds),
    "soc_percent": Measurement("generator", "charge {}%", lambda bus, unit: (-SOC_SLACK, 100 + SOC_SLACK)),
}
READ = (*MEASURED, "heartbeat")
VOLTS = ("volts_a", "volts_b", "volts_c", "volts_ab", "volts_bc", "volts_ca")  # to neutral, then line to line
POWERS = ("p_kw", "q_kvar")
OUTPUTS = ("output_kw", "output_kvar")  # what a unit is measured to give; positive is injected
WRITTEN = (*POWERS, "revert_s")
QUANTITIES = READ + OUTPUTS + VOLTS + WRITTEN


def owner_of(quantity: str) -> Literal["bus", "generator"]:
    """For a quantity that is measured or written."""
    return MEASURED[quantity].owner if quantity in MEASURED else "generator"


def clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)
