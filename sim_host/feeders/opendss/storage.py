"""A Storage as the battery that it is in a plan."""

from math import hypot, sqrt
from typing import Any

import numpy as np

from agent.grid.elements import Battery, Generator
from sim_host.feeders.opendss.units import gives_its_setpoint

LEAST_EFFICIENCY = 0.1
LEAST_POWER = 0.01  # of its kVA: the lowest at which an EffCurve's departure is reckoned


def with_battery(dss: Any, unit: Generator) -> tuple[Generator, list[str]]:
    """Of the active Storage: the unit with its battery if it has a usable one, and notes for any plan."""
    text, notes = dss.Properties.Value, []
    rated_kw, kva, kwh, stored_kwh = (float(text(key)) for key in ("kwrated", "kva", "kwhrated", "kwhstored"))
    allowed, reserve, idling = (float(text(key)) / 100 for key in ("%kwrated", "%reserve", "%idlingkw"))
    charging, discharging = (float(text(key)) / 100 for key in ("%effcharge", "%effdischarge"))
    if float(text("%cutin")) or float(text("%cutout")):
        least_kw = max(float(text("%cutin")), float(text("%cutout"))) * kva / 100
        notes.append(f"OpenDSS may idle {unit.id} where the plan asks for under {least_kw:.4g} kW (%CutIn, %CutOut).")
    if (mode := text("dispmode").lower()) not in ("default", "external") or _is_triggered(dss):
        notes.append(f"The plan replaces the dispatch of {unit.id} by its triggers or shape (DispMode={mode}).")
    if min(float(text("%charge")), float(text("%discharge"))) < 100:
        notes.append(f"%Charge and %Discharge are the rates of OpenDSS's own dispatch, and do not limit {unit.id}.")
    if not gives_its_setpoint(dss, unit):
        notes.append(
            f"The plan gives {unit.id} constant power, equal in each phase. OpenDSS will deliver other energy, because "
            "of its Model or Balanced, or a voltage outside Vminpu to Vmaxpu of its kV."
        )

    # Its vars stay as they are, and take their part of the inverter.
    most_kw = min(rated_kw * allowed, sqrt(max(kva**2 - unit.q_kvar**2, 0.0)))
    if (curve := text("effcurve")) and most_kw > 0:
        inverter, departure = _inverter_efficiency(dss, curve, most_kw / kva)
        charging, discharging = charging * inverter, discharging * inverter
        notes.append(
            f"The plan gives the inverter of {unit.id} its efficiency at full power, {inverter:.1%}. By its EffCurve, "
            f"OpenDSS's stored energy may depart from the plan's by {departure:.1%} of the energy that it moves."
        )
        dss.Circuit.SetActiveElement(unit.id)

    efficient = min(charging, discharging) >= LEAST_EFFICIENCY and max(charging, discharging) <= 1
    if not (min(most_kw, kwh) > 0 and efficient and 0 <= reserve < 1 and 0 <= idling * rated_kw < most_kw):
        return unit, [f"The plan does not dispatch {unit.id}: check its ratings, efficiencies and %Reserve."]
    if (gain_kw := idling * rated_kw * (1 / discharging - charging)) > 0:
        notes.append(
            f"For each hour in which {unit.id} is planned to draw less than its idling loss and give nothing, OpenDSS "
            f"takes that loss from the grid, and may store up to {gain_kw:.3g} kWh more than the plan."
        )
    battery = Battery(
        most_kw,
        kwh,
        min(max(stored_kwh, 0.0), kwh),
        efficiency=sqrt(charging * discharging),
        min_kwh=kwh * reserve,
        charge_efficiency=None if charging == discharging else charging,
        discharge_efficiency=None if charging == discharging else discharging,
        idle_kw=idling * rated_kw,
    )
    # Its present power may lie on or beyond the circle, and a single solve must be able to keep it.
    return unit._replace(battery=battery, kva=max(kva, 1.001 * hypot(unit.p_kw, unit.q_kvar))), notes


def _is_triggered(dss: Any) -> bool:
    return any(float(dss.Properties.Value(key)) for key in ("chargetrigger", "dischargetrigger"))


def _inverter_efficiency(dss: Any, curve: str, full_power: float) -> tuple[float, float]:
    """At that share of its kVA, and the most by which it differs at less, as a share of that."""
    dss.XYCurves.Name(curve)
    efficiencies = []
    for power in np.linspace(full_power, min(LEAST_POWER, full_power), 19):
        dss.XYCurves.X(power)
        efficiencies.append(max(dss.XYCurves.Y(), LEAST_EFFICIENCY))
    full = efficiencies[0]
    return full, max(max(value / full, full / value) for value in efficiencies) - 1
