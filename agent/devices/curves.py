"""IEEE 1547-2018's volt-var and volt-watt curves (category B), which a generator that no run controls may follow."""

import asyncio
from collections.abc import Sequence
from itertools import pairwise
from math import isfinite, sqrt

from agent.averages import fmean
from agent.devices.config import Site
from agent.devices.device import LiveDevice
from agent.grid.elements import Generator

Curve = tuple[tuple[float, float], ...]  # p.u. voltage and a share of the rating; flat beyond its ends
VOLT_VAR: Curve = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))  # of the kVA; positive is injected
VOLT_WATT: Curve = ((1.06, 1.0), (1.10, 0.0))  # of the rated kW, for a unit that can turn down to nothing
STEP_S = 2.0  # between set-points, unless the period is shorter
SHARE = 0.25  # of the way to the curves in one step; whole steps would swing on a weak feeder


def on_curves(unit: Generator, available_kw: float, vm_pu: float) -> tuple[float, float]:
    """The kW and kvar at this voltage. Vars come first where the kVA cannot carry both, as the standard asks."""
    rating = unit.kva if isfinite(unit.kva) else max(unit.p_max_kw, available_kw)
    kvar = min(max(rating * _share(VOLT_VAR, vm_pu), min(unit.q_min_kvar, 0.0)), max(unit.q_max_kvar, 0.0))
    most = rating * _share(VOLT_WATT, vm_pu)
    return max(min(available_kw, most, sqrt(max(unit.kva**2 - kvar**2, 0.0))), 0.0), kvar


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
        most = (unit.kva if isfinite(unit.kva) else unit.p_max_kw) if live.follows_readings else fallback[0]
        kw, kvar = on_curves(unit, most, fmean(voltages))
        kw_now, kvar_now = live.written or fallback
        return kw_now + SHARE * (min(kw, most) - kw_now), kvar_now + SHARE * (kvar - kvar_now)
