"""Conditions: the loads, sun, source voltages and prices that hold at one time, and a grid under them.

They are the one way in which such figures reach a grid, whether they come from a profile's row, a `Solver`, the meters
on a Pi or a simulated plant.
"""

from collections.abc import Mapping, Sequence
from math import hypot, inf, sqrt
from typing import Any, NamedTuple

from agent.grid.elements import Bus, Generator, depends_on_voltage, place_ids, tied_range
from agent.grid.phases import PHASES, Leg
from agent.grid.topology import AnyGrid, Grid, with_rows

Power = tuple[float, float]  # kW and kvar


class Ranges(NamedTuple):
    """What a unit can do. Positive power is injected."""

    p_min_kw: float = -inf
    p_max_kw: float = inf
    q_min_kvar: float = -inf
    q_max_kvar: float = inf
    kva: float = inf


class Conditions(NamedTuple):
    """Whatever is left out stays as the grid has it. Where two fields speak of one thing, the later one holds."""

    time: str = ""  # as the user wrote it, for results and messages

    load: float = 1.0  # a factor on every load
    load_factors: Mapping[str, float] = {}  # by bus
    legs: Mapping[str, Sequence[Power]] = {}  # by three-phase bus: the load of each of its `legs_of`, at rated voltage
    loads: Mapping[str, Power] = {}  # by bus: its whole load, which its legs share as they did

    sun: float | None = None  # a factor on every solar unit's peak
    sun_factors: Mapping[str, float] = {}  # by generator
    available: Mapping[str, float] = {}  # by generator: the most kW that it can give
    ranges: Mapping[str, Ranges] = {}  # by generator: what it can really do, where that is less than its own ranges
    # By unit, the output of one that nobody can command. With None it does what it does on its own: a solar unit gives
    # all that it has, another generator its own set-point, and a source holds its own voltage.
    held: Mapping[str, Power | None] = {}

    price: float | None = None  # per MWh, at every source
    prices: Mapping[str, float] = {}  # by generator or source
    source_vm: Mapping[str, float] = {}  # p.u., by source

    def of(self, grid: Grid) -> "Conditions":
        """Only what concerns this grid, since an agent may know nothing of other areas."""
        buses, units = [bus.id for bus in grid.buses], [unit.id for unit in grid.generators]
        own: dict[str, Any] = {key: _only(getattr(self, key), buses) for key in _BY_BUS}
        own |= {key: _only(getattr(self, key), units) for key in _BY_UNIT}
        has_source = any(unit.source for unit in grid.generators)
        return self._replace(price=self.price if has_source else None, **own)

    def updated(self, other: "Conditions") -> "Conditions":
        """With all that `other` gives for single buses and generators."""
        merged: dict[str, Any] = {key: {**getattr(self, key), **getattr(other, key)} for key in _BY_BUS + _BY_UNIT}
        return self._replace(**merged)

    def in_figures(self, grid: Grid) -> "Conditions":
        """The same for this grid as meters would show it: kW for each bus and unit, with no common factor or price."""
        buses, units = _buses_under(grid.buses, self), [unit_under(unit, self) for unit in grid.generators]
        return self.of(grid)._replace(
            load=1.0,
            load_factors={},
            legs={bus.id: [(leg.p_kw, leg.q_kvar) for leg in legs] for bus in buses if (legs := _own_legs(bus))},
            loads={bus.id: (bus.p_kw, bus.q_kvar) for bus in buses},
            sun=None,
            price=None,
            sun_factors={},
            available={unit.id: unit.p_max_kw for unit in units if unit.solar or unit.id in self.available},
        )


AS_FILED = Conditions()
_BY_BUS = ("load_factors", "legs", "loads")
_BY_UNIT = ("sun_factors", "available", "ranges", "held", "prices", "source_vm")


class Restriction(NamedTuple):
    """Why a unit enters a run with less freedom than its file gives it."""

    kind: str  # one of FAULTS, or "no device", "nameplate" or "charge"
    message: str


FAULTS = ("down", "refusing", "astray", "unfit")


class Readings(NamedTuple):
    """What meters show before a run."""

    conditions: Conditions = AS_FILED
    voltages: Mapping[str, float] = {}  # p.u., by bus or, on three phases, by node such as `675.2`; for feedback
    charge: Mapping[str, float] = {}  # of each battery, as a share of its kwh
    outputs: Mapping[str, Power] = {}  # what each unit gives now, where that is known
    restrictions: Mapping[str, Restriction] = {}  # by unit

    def of(self, grid: Grid) -> "Readings":
        """Those that are this grid's own."""
        voltages = _only(self.voltages, place_ids(grid.buses)) if self.voltages else {}
        units = [unit.id for unit in grid.generators]
        by_unit = (_only(part, units) for part in (self.charge, self.outputs, self.restrictions))
        return Readings(self.conditions.of(grid), voltages, *by_unit)

    def updated(self, other: "Readings") -> "Readings":
        parts: Any = zip(self[1:], other[1:], strict=True)
        return Readings(self.conditions.updated(other.conditions), *({**ours, **theirs} for ours, theirs in parts))

    def to_wire(self) -> dict[str, Any]:
        """Their keys in a daemon's report."""
        now = self.conditions
        keys = {"readings": [now.loads, now.available, self.voltages, now.held, self.charge]}
        return keys | ({"restrictions": [now.ranges, self.restrictions]} if now.ranges or self.restrictions else {})

    @classmethod
    def from_wire(cls, report: Mapping[str, Any]) -> "Readings":
        parts: list[Mapping[str, Any]] = [*report.get("readings", ()), {}, {}, {}, {}, {}]  # some may be missing
        loads, available, voltages, held, charge = parts[:5]
        ranges, reasons = report.get("restrictions", ({}, {}))
        now = Conditions(loads=loads, available=available, held=held, ranges={n: Ranges(*r) for n, r in ranges.items()})
        return cls(now, voltages, charge, restrictions={name: Restriction(*reason) for name, reason in reasons.items()})


NO_READINGS = Readings()


def under(grid: AnyGrid, conditions: Conditions) -> AnyGrid:
    """The area or feeder as it is in these conditions."""
    if conditions == AS_FILED:
        return grid
    buses = _buses_under(grid.buses, conditions)
    units = tuple(unit_under(unit, conditions) for unit in grid.generators)
    if fixed := _source_voltages(buses, units, conditions):
        buses = tuple(
            bus._replace(vm_min=fixed[bus.id], vm_max=fixed[bus.id]) if bus.id in fixed else bus for bus in buses
        )
        # Other units that hold the voltage of a source's bus must not contradict it.
        units = tuple(
            unit._replace(vm_pu=fixed[unit.bus]) if unit.bus in fixed and unit.vm_pu is not None else unit
            for unit in units
        )
    return with_rows(grid, buses=buses, generators=units)


def _source_voltages(buses: Sequence[Bus], units: Sequence[Generator], conditions: Conditions) -> dict[str, float]:
    """By bus, for the sources whose voltage the conditions fix."""
    own = {unit.bus: unit.vm_pu or 1.0 for unit in units if unit.source and unit.id in conditions.held}
    fixed = {bus.id: _clip(own[bus.id], bus.vm_min, bus.vm_max) for bus in buses if bus.id in own} if own else {}
    return fixed | {unit.bus: conditions.source_vm[unit.id] for unit in units if unit.id in conditions.source_vm}


def legs_of(bus: Bus) -> tuple[Leg, ...]:
    """The legs of a three-phase bus's load, and then an empty one in wye for each phase that has none."""
    assert bus.phases is not None
    nodes, legs = bus.phases.nodes, bus.phases.legs
    live = [node for node in nodes if node in PHASES] or nodes
    neutral = next((node for node in nodes if node not in live), 0)
    taken = set(map(phase_of, legs))
    return (*legs, *(Leg(node, neutral, bus.kv / sqrt(3), 0.0, 0.0) for node in live if node not in taken))


def phase_of(leg: Leg) -> int:
    """The phase that a leg counts for. In delta that is the first of its two."""
    return leg.a if leg.a in PHASES else leg.b


def with_load(bus: Bus, factor: float) -> Bus:
    """The bus with its load multiplied."""
    if legs := _own_legs(bus):
        return _with_legs(bus, [(factor * leg.p_kw, factor * leg.q_kvar) for leg in legs])
    return _with_total(bus, factor * bus.p_kw, factor * bus.q_kvar)


def _buses_under(buses: Sequence[Bus], conditions: Conditions) -> tuple[Bus, ...]:
    load, factors, legs, loads = conditions.load, conditions.load_factors, conditions.legs, conditions.loads
    if load == 1 and not (factors or legs or loads):
        return tuple(buses)

    def loaded(bus: Bus) -> Bus:
        if bus.id in legs:
            bus = _with_legs(bus, legs[bus.id])
        if bus.id in loads:
            return _with_total(bus, *loads[bus.id])
        return bus if bus.id in legs else with_load(bus, factors.get(bus.id, load))

    return tuple(map(loaded, buses))


def _own_legs(bus: Bus) -> tuple[Leg, ...]:
    return bus.phases.legs if bus.phases else ()


def _with_legs(bus: Bus, powers: Sequence[Power]) -> Bus:
    """`powers` are for the first so many of its `legs_of`."""
    assert bus.phases is not None
    old = bus.phases.legs if len(powers) == len(bus.phases.legs) else legs_of(bus)
    legs = tuple(leg._replace(p_kw=kw, q_kvar=kvar) for leg, (kw, kvar) in zip(old, powers, strict=False))
    p_kw, q_kvar = sum(leg.p_kw for leg in legs), sum(leg.q_kvar for leg in legs)
    return bus._replace(p_kw=p_kw, q_kvar=q_kvar, phases=bus.phases._replace(legs=legs))


def _with_total(bus: Bus, kw: float, kvar: float) -> Bus:
    """The load keeps its shares between the legs, and its dependence on voltage."""
    if bus.phases is not None and (bus.phases.legs or kw or kvar):
        legs = bus.phases.legs or legs_of(bus)
        kws, kvars = shared_out(kw, [leg.p_kw for leg in legs]), shared_out(kvar, [leg.q_kvar for leg in legs])
        return _with_legs(bus, list(zip(kws, kvars, strict=True)))
    if depends_on_voltage(bus):
        p_factor, q_factor = kw / bus.p_kw if bus.p_kw else 0.0, kvar / bus.q_kvar if bus.q_kvar else 0.0
        bus = bus._replace(
            current_kw=p_factor * bus.current_kw,
            current_kvar=q_factor * bus.current_kvar,
            impedance_kw=p_factor * bus.impedance_kw,
            impedance_kvar=q_factor * bus.impedance_kvar,
        )
    return Bus._make((bus.id, bus.kv, kw, kvar) + bus[4:])  # noqa: RUF005 (`_replace` takes four times as long)


def shared_out(total: float, parts: Sequence[float]) -> list[float]:
    """The parts, scaled to add up to `total`. If they add up to nothing, each takes an equal share on top."""
    before = sum(parts)
    if abs(before) > 1e-9 * sum(map(abs, parts)):
        return [part * (total / before) for part in parts]
    return [part + (total - before) / len(parts) for part in parts]


def unit_under(unit: Generator, conditions: Conditions) -> Generator:
    filed = unit
    if unit.id in conditions.available:
        unit = _with_available(unit, conditions.available[unit.id])
    elif unit.solar and (sun := conditions.sun_factors.get(unit.id, conditions.sun)) is not None:
        unit = _with_available(unit, sun * unit.p_max_kw)
    if unit.id in conditions.ranges:
        unit = _within(unit, conditions.ranges[unit.id])
    if unit.id in conditions.held and not unit.source:
        unit = _held(unit, *(conditions.held[unit.id] or _own_output(filed, unit)))
    price = conditions.prices.get(unit.id, conditions.price if unit.source else None)
    return unit if price is None else unit._replace(cost_per_mwh=price, p_cost_points=())


def _own_output(filed: Generator, unit: Generator) -> Power:
    """A solar unit keeps the file's power factor."""
    kw, kvar = _clip(filed.p_kw, unit.p_min_kw, unit.p_max_kw), filed.q_kvar
    if unit.solar and (most := min(unit.p_max_kw, unit.kva)) < inf:
        kw, kvar = most, kvar * most / filed.p_kw if filed.p_kw else kvar
    return kw, _clip(kvar, unit.q_min_kvar, unit.q_max_kvar) if unit.kvar_per_kw is None else unit.kvar_per_kw * kw


def _within(unit: Generator, ranges: Ranges) -> Generator:
    """Where its own range lies outside these, it is left with their nearer end."""
    p_min, p_max = (_clip(kw, ranges.p_min_kw, ranges.p_max_kw) for kw in (unit.p_min_kw, unit.p_max_kw))
    q_min, q_max = (_clip(kvar, ranges.q_min_kvar, ranges.q_max_kvar) for kvar in (unit.q_min_kvar, unit.q_max_kvar))
    if unit.solar:  # its sun may pass a new kVA
        p_min, p_max = min(p_min, ranges.kva), min(p_max, ranges.kva)
    least_kva = hypot(_clip(0.0, p_min, p_max), _clip(0.0, q_min, q_max))
    unit = unit._replace(p_min_kw=p_min, p_max_kw=p_max, q_min_kvar=q_min, q_max_kvar=q_max)
    unit = unit._replace(kva=max(min(unit.kva, ranges.kva), least_kva))
    if ranges.p_min_kw == ranges.p_max_kw:  # so that neither curtailment nor a plan opens the range again
        return unit._replace(solar=False, battery=None, kvar_per_kw=None, kva=max(unit.kva, 1.001 * least_kva))
    if battery := unit.battery:
        low, high = battery.range_kw
        charge_kw, discharge_kw = _clip(-ranges.p_min_kw, 0.0, -low), _clip(ranges.p_max_kw, 0.0, high)
        if (-charge_kw, discharge_kw) != (low, high):
            rates = battery._replace(kw=max(charge_kw, discharge_kw), charge_kw=charge_kw, discharge_kw=discharge_kw)
            unit = unit._replace(battery=rates)
    return unit


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _held(unit: Generator, kw: float, kvar: float) -> Generator:
    fixed = unit._replace(p_min_kw=kw, p_max_kw=kw, p_kw=kw, q_min_kvar=kvar, q_max_kvar=kvar, q_kvar=kvar)
    return fixed._replace(kva=inf, solar=False, kvar_per_kw=None, battery=None, q_min_points=(), q_max_points=())


def _with_available(unit: Generator, kw: float) -> Generator:
    kw = min(max(kw, 0.0), unit.kva, inf if unit.solar else unit.p_max_kw)  # a bright day may beat a filed peak
    if unit.kvar_per_kw is not None:  # its vars may run out before its watts
        kw = min(kw, tied_range(unit._replace(p_max_kw=kw), unit.kvar_per_kw)[1])
    return unit._replace(p_min_kw=kw if unit.solar else min(unit.p_min_kw, kw), p_max_kw=kw, p_kw=kw)


def _only(values: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: values[name] for name in names if name in values} if values else {}
