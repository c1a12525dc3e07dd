"""A circuit's own shapes as a profile. OpenDSS runs its daily or yearly mode, and we read off each period."""

from collections.abc import Iterator, Mapping, Sequence
from math import isclose, sqrt
from pathlib import Path
from statistics import fmean
from typing import Any

from agent.errors import InputError
from agent.formats.document import some
from agent.grid.conditions import Conditions, Power, Ranges
from agent.grid.elements import LOWEST_VM, MOST_VM, Bus, Generator
from sim_host.feeders.opendss.agreement import PeriodGuard
from sim_host.feeders.opendss.controls import held_state
from sim_host.feeders.opendss.elements import UNITS, elements, kind_of
from sim_host.feeders.opendss.engine import settled_circuit, solve
from sim_host.feeders.opendss.moment import Moment, MomentReader
from sim_host.feeders.opendss.reading import read_circuit
from sim_host.feeders.profile import DAY, HOUR, Profile
from sim_host.model.feeder import Feeder
from sim_host.model.notes import note, warn

SHORTEST_STEP = 900  # seconds, which gives 96 periods
ALIKE = 1e-6  # the relative difference within which two of the engine's figures count as one


def read_shapes(path: Path, feeder: Feeder, day: int | None) -> Profile:
    """One day of the daily shapes or, given a `day` from 1, of the yearly ones. A shape's first point is 00:00."""
    if day is not None and not 1 <= day <= 366:
        raise InputError(f"{path}: the day of its shapes is {day}. Give a day of the year, from 1 to 366.")
    with settled_circuit(path) as settled:
        dss, step = settled.dss, _step(settled.dss, path, day)
        reading = read_circuit(settled, path)
        if reading.leg_loads and {bus.id for bus in feeder.buses}.isdisjoint(reading.leg_loads):
            raise InputError(f"{path}: its loads are at no bus of {feeder.name}. Give the circuit that it is from.")
        reader, guard, steps = MomentReader(dss, reading), PeriodGuard(dss, reading.feeder), []
        own, given = _Translation(reading.feeder, reading.feeder), _Translation(reading.feeder, feeder)

        # A change of mode resets the controls. With a step of no length, solving twice does not move the clock.
        start = f"Set Mode={'yearly' if day else 'daily'} Number=1 Stepsize=0"
        for command in (start, *held_state(dss).splitlines()):
            dss.Text.Command(command)
        for begins in range(0, DAY, step):
            time = f"{begins // HOUR:02}:{begins % HOUR // 60:02}"
            dss.Solution.DblHour(24 * ((day or 1) - 1) + (begins + step) / HOUR)  # OpenDSS solves at a step's end
            solve(dss, f"{path}, at {time} of its shapes")
            moment = reader.read()
            _check_sources(moment, path, time)
            guard.check(own.conditions(moment, time))
            steps.append(given.conditions(moment, time))
    if guard.warning:
        warn(f"{path}: {guard.warning}")
    for text in given.notes():
        note(text)
    return Profile(tuple(steps), step)


def _shapes(dss: Any, yearly: bool) -> Iterator[tuple[str, str]]:
    """The class and name of each shape that an element follows."""
    text = dss.Properties.Value
    for name in elements(dss, ("load", "vsource", *UNITS)):
        if kind_of(name) == "vccs":
            continue
        for kind, prefix in (("loadshape", ""), ("tshape", "t"))[: 2 if kind_of(name) == "pvsystem" else 1]:
            shape = (yearly and text(f"{prefix}yearly")) or text(f"{prefix}daily")
            if shape and shape.lower() != "none":
                yield kind, shape.lower()
    if price_curve := dss.Settings.PriceCurve():
        yield "priceshape", price_curve.lower()


def _step(dss: Any, path: Path, day: int | None) -> int:
    """Seconds: the shortest interval of the shapes in use, as far as a plan can follow it."""
    intervals, listed = [], []
    for kind, shape in set(_shapes(dss, day is not None)):
        dss.Text.Command(f"? {kind}.{shape}.sinterval")
        interval = round(float(dss.Text.Result()))
        intervals.append(interval or HOUR)
        listed += [] if interval else _listed_times(dss, f"{kind}.{shape}")
    if not intervals:
        yearly = day is None and any(_shapes(dss, True))
        mend = "Choose a day of its yearly ones with --day" if yearly else "Give a profile as a CSV file"
        raise InputError(f"{path}: no load, unit or source has a {'' if day else 'daily '}shape. {mend}.")
    step = next(step for step in (HOUR, 1800, SHORTEST_STEP) if step <= max(min(intervals), SHORTEST_STEP))
    if between := [interval for interval in intervals if interval % step]:
        warn(f"{path}: its shapes step by {min(between)} s, and are sampled every {step} s.")
    elif any(time % step for time in listed):
        warn(f"{path}: its shapes list hours that lie between the plan's steps, and are sampled every {step} s.")
    return step


def _listed_times(dss: Any, shape: str) -> list[int]:
    """Seconds, to the nearest minute, of a shape that has hours in place of an interval."""
    dss.Text.Command(f"? {shape}.hour")
    return [60 * round(60 * float(hour)) for hour in dss.Text.Result().strip("[] ").replace(",", " ").split()]


def _check_sources(moment: Moment, path: Path, time: str) -> None:
    for name, vm in moment.source_vm.items():
        if not LOWEST_VM <= vm <= MOST_VM:
            raise InputError(
                f"{path}: its shape puts {name} at {vm:.4g} p.u. at {time}. Keep it from {LOWEST_VM:g} to {MOST_VM:g}."
            )


class _Translation:
    """Turns the engine's figures into conditions for a feeder, which an overlay or `--balanced` may have changed.

    Each figure of that feeder changes in the same proportion as the circuit's own does from its snapshot.
    """

    def __init__(self, circuit: Feeder, feeder: Feeder) -> None:
        buses, units = {bus.id: bus for bus in feeder.buses}, {unit.id: unit for unit in feeder.generators}
        self._buses = [(own, buses[own.id]) for own in circuit.buses if own.id in buses and _leg_powers(own)]
        self._units = [(own, units[own.id]) for own in circuit.generators if own.id in units]
        self._rated_kw = sum(abs(kw) for own, _ in self._buses for kw, _ in _leg_powers(own))
        self._held: dict[str, None] = {}  # generators that their shapes take out of their ranges
        self._narrowed: dict[str, None] = {}  # solar units with more vars at some time than in the snapshot

    def conditions(self, moment: Moment, time: str) -> Conditions:
        return self._with_units(self._with_loads(Conditions(time, price=moment.price), moment), moment)

    def notes(self) -> Iterator[str]:
        if self._held:
            yield f"{some(list(self._held))} is not dispatched while its shape puts it outside 0 to its kW."
        if self._narrowed:
            yield f"{some(list(self._narrowed))} has only the vars that its low sun in the snapshot allows, all day."

    def _with_loads(self, conditions: Conditions, moment: Moment) -> Conditions:
        factors, legs, loads = {}, {}, {}
        for own, bus in self._buses:
            filed, now = _leg_powers(own), moment.legs[own.id]
            if (factor := _common_factor(filed, now)) is not None:
                factors[bus.id] = factor
            elif _leg_ends(bus) == _leg_ends(own):
                legs[bus.id] = [_in_proportion(*leg) for leg in zip(_leg_powers(bus), filed, now, strict=True)]
            else:
                total = sum(kw for kw, _ in now), sum(kvar for _, kvar in now)
                loads[bus.id] = _in_proportion((bus.p_kw, bus.q_kvar), (own.p_kw, own.q_kvar), total)

        # A load that an overlay added follows all the others together.
        drawn_kw = sum(abs(kw) for own, _ in self._buses for kw, _ in moment.legs[own.id])
        load = _rounded(drawn_kw / self._rated_kw) if self._rated_kw else 1.0
        return conditions._replace(load=load, load_factors=factors, legs=legs, loads=loads)

    def _with_units(self, conditions: Conditions, moment: Moment) -> Conditions:
        suns, available, voltages = {}, {}, {}
        ranges: dict[str, Ranges] = {}
        held: dict[str, Power | None] = {}
        for own, unit in self._units:
            if own.id in moment.source_vm:
                if not isclose(vm := moment.source_vm[own.id], own.vm_pu or 1.0, rel_tol=ALIKE):
                    voltages[unit.id] = _rounded(vm * (unit.vm_pu or 1.0) / (own.vm_pu or 1.0))
            elif now := moment.solar.get(own.id):
                if own.p_max_kw and unit.solar:
                    suns[unit.id] = _rounded(now.p_max_kw / own.p_max_kw)
                else:
                    available[unit.id] = now.p_max_kw
                ranges |= self._var_range(own, now)
            elif not unit.battery and _common_factor([(own.p_kw, own.q_kvar)], [moment.outputs[own.id]]) != 1:
                kw, kvar = moment.outputs[own.id]
                if own.p_min_kw == own.p_max_kw and own.q_min_kvar == own.q_max_kvar:
                    held[unit.id] = _in_proportion((unit.p_kw, unit.q_kvar), (own.p_kw, own.q_kvar), (kw, kvar))
                elif own.p_min_kw == 0 <= kw <= own.p_max_kw * (1 + ALIKE):
                    available[unit.id] = _rounded(kw * unit.p_max_kw / own.p_max_kw) if kw else 0.0
                else:
                    held[unit.id], self._held[unit.id] = (kw, kvar), None
        sun = fmean(suns.values()) if suns else 1.0  # for a unit that an overlay added
        return conditions._replace(
            sun=sun, sun_factors=suns, available=available, ranges=ranges, held=held, source_vm=voltages
        )

    def _var_range(self, own: Generator, now: Ranges) -> Mapping[str, Ranges]:
        """An inverter's settings may take its vars away at low power."""
        if now.q_min_kvar < own.q_min_kvar or now.q_max_kvar > own.q_max_kvar:
            self._narrowed[own.id] = None
        if now.q_min_kvar > own.q_min_kvar or now.q_max_kvar < own.q_max_kvar:
            return {own.id: Ranges(q_min_kvar=now.q_min_kvar, q_max_kvar=now.q_max_kvar)}
        return {}


def _leg_powers(bus: Bus) -> list[Power]:
    return [(leg.p_kw, leg.q_kvar) for leg in bus.phases.legs] if bus.phases else []


def _leg_ends(bus: Bus) -> list[tuple[int, int]]:
    return [(leg.a, leg.b) for leg in bus.phases.legs] if bus.phases else []


def _common_factor(filed: Sequence[Power], now: Sequence[Power]) -> float | None:
    """The one factor that turns all these kW and kvar into the others, if there is one."""
    pairs = [pair for powers in zip(filed, now, strict=True) for pair in zip(*powers, strict=True)]
    size = sqrt(sum(before**2 for before, _ in pairs))
    factor = sum(before * after for before, after in pairs) / size**2 if size else 1.0
    if all(abs(after - factor * before) <= ALIKE * size + 1e-9 for before, after in pairs):
        return _rounded(factor)
    return None


def _in_proportion(given: Power, filed: Power, now: Power) -> Power:
    """`given`, changed as `filed` has changed to `now`. A figure that was nothing changes by the difference."""
    kw, kvar = (
        _rounded(ours * after / before if abs(before) > 1e-9 else ours + after - before)
        for ours, before, after in zip(given, filed, now, strict=True)
    )
    return kw, kvar


def _rounded(value: float) -> float:
    """Without the noise of the engine's iterations."""
    return float(f"{value:.8g}")
