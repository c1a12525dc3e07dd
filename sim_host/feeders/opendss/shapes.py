"""A circuit's own load shapes as a profile, as OpenDSS would run them in its daily or yearly mode."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agent.errors import InputError
from agent.formats.document import some
from agent.grid.conditions import Conditions
from sim_host.feeders.opendss.controls import CONTROLS_OFF
from sim_host.feeders.opendss.elements import elements, kind_of
from sim_host.feeders.opendss.engine import settled_circuit
from sim_host.feeders.profile import DAY, HOUR, Profile
from sim_host.model.feeder import Feeder

SHORTEST_STEP = 900  # seconds, which gives 96 periods
FIXED = 1  # the Status of a load that follows no shape

_log = logging.getLogger(__name__)


def read_shapes(path: Path, feeder: Feeder, day: int | None) -> Profile:
    """One day of the daily shapes or, given a `day` from 1, of the yearly ones. A shape's first point is 00:00."""
    if day is not None and not 1 <= day <= 366:
        raise InputError(f"{path}: the day of its shapes is {day}. Give a day of the year, from 1 to 366.")
    with settled_circuit(path) as (dss, _, _):
        shapes = dict(_shapes(dss, day is not None))
        if not any(kind_of(name) in ("load", "pvsystem") for name in shapes):
            yearly = day is None and any(_shapes(dss, True))
            mend = "Choose a day of its yearly ones with --day" if yearly else "Give a profile as a CSV file"
            raise InputError(f"{path}: no load or PVSystem has a {'' if day else 'daily '}shape. {mend}.")
        if others := [name for name in shapes if kind_of(name) == "generator"]:
            _log.warning("%s: %s may give up to its own kW all day, whatever its shape.", path, some(others))
        step = _step(dss, path, set(shapes.values()))
        ends = 24 * ((day or 1) - 1) + np.arange(step, DAY + 1, step) / HOUR  # OpenDSS solves at each step's end
        loads, load = _loads(dss, path, feeder, shapes, ends)
        suns, prices = _run(dss, feeder, "yearly" if day else "daily", step, ends)
    steps = []
    for k, (sun, price) in enumerate(zip(suns, prices, strict=True)):
        time, own = f"{k * step // HOUR:02}:{k * step % HOUR // 60:02}", {bus: row[k] for bus, row in loads.items()}
        mean_sun = float(np.mean([*sun.values()] or 1.0))
        steps.append(Conditions(time, load[k], own, sun=mean_sun, sun_factors=sun, price=price))
    return Profile(tuple(steps), step)


def _shapes(dss: Any, yearly: bool) -> Iterator[tuple[str, str]]:
    """Each element that follows a shape, with that shape's name."""
    for name in elements(dss, ("load", "pvsystem", "generator")):
        text = dss.Properties.Value
        if (shape := (yearly and text("yearly")) or text("daily")) and shape.lower() != "none":
            yield name, shape.lower()


def _step(dss: Any, path: Path, shapes: set[str]) -> int:
    """Seconds: the shortest interval of these shapes, as far as a plan can follow it."""
    intervals = []
    for shape in shapes:
        dss.LoadShape.Name(shape)
        intervals.append(round(dss.LoadShape.SInterval()) or HOUR)
    step = next(step for step in (HOUR, 1800, SHORTEST_STEP) if step <= max(min(intervals), SHORTEST_STEP))
    if min(intervals) < step:
        _log.warning("%s: its shapes step by %d s, and are sampled every %d s.", path, min(intervals), step)
    return step


def _factors(dss: Any, shape: str, hours: Any, kva: complex) -> Any:
    """kW + j kvar at these hours, of a load that is rated at `kva`."""
    api = dss.LoadShape
    api.Name(shape)
    p, q = np.array(api.PMult()), np.array(api.QMult())
    has_q = len(q) == len(p) and (len(q) > 1 or q.any())
    values = p + 1j * (q if has_q else p)
    if api.HrInterval():
        found = values[(np.round(hours / api.HrInterval()).astype(int) - 1) % len(values)]
    else:
        times = np.array(api.TimeArray())
        hours = np.where(hours > times[-1], hours % times[-1], hours)
        found = np.interp(hours, times, values)
    if not api.UseActual():
        return found.real * kva.real + 1j * found.imag * kva.imag
    return found if has_q else found.real * (kva / kva.real if kva.real else 1)


def _loads(
    dss: Any, path: Path, feeder: Feeder, shapes: dict[str, str], hours: Any
) -> tuple[dict[str, list[float]], list[float]]:
    """The factors of each bus that has a load, and of all together."""
    members: dict[str, list[tuple[complex, Any]]] = defaultdict(list)
    for name in list(elements(dss, ("load",))):
        dss.Loads.Name(name.partition(".")[2])
        bus, kva = dss.CktElement.BusNames()[0].partition(".")[0].lower(), complex(dss.Loads.kW(), dss.Loads.kvar())
        shaped = name in shapes and dss.Loads.Status() != FIXED
        members[bus].append((kva, _factors(dss, shapes[name], hours, kva) if shaped else np.full(len(hours), kva)))
    known, factors, uneven = {bus.id for bus in feeder.buses}, {}, []
    if known.isdisjoint(members) and members:
        raise InputError(f"{path}: its loads are at no bus of {feeder.name}. Give the circuit that the feeder is from.")
    for bus in filter(known.__contains__, members):
        rated, drawn = (sum(part) for part in zip(*members[bus], strict=True))
        factor = drawn.real / rated.real if rated.real else drawn.imag / (rated.imag or np.inf)
        factors[bus] = np.asarray(factor).tolist()
        if not all(np.allclose(own, factor * kva, atol=1e-6 * abs(rated)) for kva, own in members[bus]):
            uneven.append(bus)
    if uneven:
        _log.warning(
            "%s: at bus %s, the shapes differ between loads or between kW and kvar. The bus's kW is right, but it "
            "keeps its power factor and its shares between phases.",
            path,
            some(uneven),
        )
    everything = [pair for own in members.values() for pair in own]
    whole = sum(kva.real for kva, _ in everything)
    return factors, (
        np.sum([own.real for _, own in everything], axis=0) / whole if whole else np.ones(len(hours))
    ).tolist()


def _run(dss: Any, feeder: Feeder, mode: str, step: int, hours: Any) -> tuple[list[dict[str, float]], list[Any]]:
    """Each step's sun and price. The engine gives them, because a PVSystem's curves make its power no plain product."""
    held = set(elements(dss, ("pvsystem",)))
    peaks = {unit.id: unit.p_max_kw for unit in feeder.generators if unit.solar and unit.id in held}
    for command in (f"Set Mode={mode} Number=1 Stepsize={step}", "BatchEdit PVSystem..* kvar=0 kvarmax=0 kvarmaxabs=0"):
        dss.Text.Command(command)
    dss.Solution.ControlMode(CONTROLS_OFF)
    dss.Solution.Convergence(1e-4)
    dss.Solution.DblHour(hours[0] - step / HOUR)
    suns, prices, priced = [], [], bool(dss.Settings.PriceCurve())
    for _ in hours:
        dss.Solution.Solve()
        suns.append({name: _sun(dss, name, peak) for name, peak in peaks.items()})
        prices.append(float(dss.Settings.PriceSignal()) if priced else None)
    return suns, prices


def _sun(dss: Any, name: str, peak: float) -> float:
    dss.PVsystems.Name(name.partition(".")[2])
    if not peak and dss.PVsystems.kW():
        raise InputError(f"{name} gives no power in the snapshot for its shape to scale. Raise its irradiance.")
    return float(dss.PVsystems.kW() / peak) if peak else 0.0
