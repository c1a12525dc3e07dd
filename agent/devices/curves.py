"""IEEE 1547-2018's volt-var and volt-watt curves (category B), which a generator that no run controls may follow."""

import asyncio
from collections.abc import Sequence
from itertools import pairwise
from math import isfinite, sqrt

from agent.averages import fmean
from agent.devices.config import Site
from agent.devices.device import LiveDevice
from agent.devices.quantities import clip
from agent.grid.elements import Generator

Curve = tuple[tuple[float, float], ...]  # p.u. voltage and a share of the rating; flat beyond its ends
VOLT_VAR: Curve = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))  # of the kVA; positive is injected
VOLT_WATT: Curve = ((1.06, 1.0), (1.10, 0.0))  # of the rated kW, for a unit that can turn down to nothing
RESPONSE_S = (10.0, 5.0)  # in which watts and vars go 90% of the way after a step in the voltage
STEP_S = 1.0  # between set-points, unless the period is shorter; longer steps would swing on a weak feeder


def rated_kw(unit: Generator) -> float:
    """A file that gives no peak leaves the kVA."""
    return min(max(unit.p_max_kw, unit.battery.kw if unit.battery else 0.0) or unit.kva, unit.kva)


def on_curves(unit: Generator, available_kw: float, vm_pu: float) -> tuple[float, float]:
    """The kW and kvar that it settles on at this voltage."""
    return _vars_first(unit, *_targets(unit, max(available_kw, 0.0), vm_pu))


def toward_curves(
    unit: Generator, powers: Sequence[float], available_kw: float, vm_pu: float, seconds: float
) -> tuple[float, float]:
    """The kW and kvar that follow `powers` after so long, by the standard's first-order lags."""
    kw, kvar = (
        target + (power - target) * 0.1 ** (seconds / response_s)
        for power, target, response_s in zip(powers, _targets(unit, available_kw, vm_pu), RESPONSE_S, strict=True)
    )
    return _vars_first(unit, kw, kvar)


def _targets(unit: Generator, available_kw: float, vm_pu: float) -> tuple[float, float]:
    """A unit that has more than the file's peak is rated for at least that."""
    kw = max(rated_kw(unit), min(available_kw, unit.kva))
    kw = kw if isfinite(kw) else available_kw
    kva = unit.kva if isfinite(unit.kva) else kw
    kvar = clip(kva * _share(VOLT_VAR, vm_pu), min(unit.q_min_kvar, 0.0), max(unit.q_max_kvar, 0.0))
    return min(available_kw, kw * _share(VOLT_WATT, vm_pu)), kvar


def _vars_first(unit: Generator, kw: float, kvar: float) -> tuple[float, float]:
    """Where the kVA cannot carry both, as the standard asks."""
    room = sqrt(max(unit.kva**2 - kvar**2, 0.0))
    return clip(kw, -room, room), kvar


def _share(curve: Curve, vm_pu: float) -> float:
    for (low, first), (high, second) in pairwise(curve):
        if vm_pu <= high:
            return first + (second - first) * max(vm_pu - low, 0.0) / (high - low)
    return curve[-1][1]


class LocalControl:
    """Follows the curves on a Pi's own meters."""

    def __init__(self, live: LiveDevice, devices: Sequence[LiveDevice], config: Site) -> None:
        self.step_s = min(STEP_S, config.control.period_s)
        self._live = live
        unit = live.unit
        self._meters = [other for other in devices if other.device.measures_voltage and other.bus.id == unit.bus]
        legs = unit.phases.legs if unit.phases else ()
        self._places = {unit.bus} | {f"{unit.bus}.{node}" for leg in legs for node in leg}

    async def next_setpoint(self) -> tuple[float, float] | None:
        """In kW and kvar, or None if no meter shows the voltage. Several phases count by their mean."""
        live, unit = self._live, self._live.unit
        polls = await asyncio.gather(*(meter.poll(powers=False, volts=True) for meter in self._meters))
        voltages = [vm for _, shown in polls for place, vm in shown.items() if place in self._places]
        if not voltages:
            return None
        fallback = live.device.fallback_kw, live.device.fallback_kvar
        # A solar unit gives what the sun allows below its cap. No curve may start any other kind of unit.
        most = rated_kw(unit) if live.follows_readings else fallback[0]
        return toward_curves(unit, live.written or fallback, most, fmean(voltages), self.step_s)
