"""The one description of a problem: a grid, the conditions that it must meet, and the couplings between them.

A single solve has one condition and no couplings. A plan has a condition for each period, coupled by its batteries.
An envelope has one for each corner, coupled by its customers' limits.
An agent's problem is that of its area, and the host's that of the whole feeder.
"""

from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from agent.grid.conditions import AS_FILED, Conditions, Readings, under, unit_under
from agent.grid.couplings import Coupling, Envelope, StoredEnergy
from agent.grid.elements import Battery, Bus, Generator, curtailable
from agent.grid.horizon import FREE, FULL, KEPT, Horizon
from agent.grid.topology import AnyGrid, Grid, with_rows

SURE_EFFORT = 0.99  # of a battery's greatest rate of charging, that a plan counts on; its answer needs some room


class _GridInTime(Grid, Protocol):
    @property
    def horizon(self) -> Horizon | None: ...


GridInTime = TypeVar("GridInTime", bound=_GridInTime)  # an area or a feeder


class Problem(NamedTuple, Generic[GridInTime]):
    grid: GridInTime
    conditions: Sequence[Conditions]
    couplings: Sequence[Coupling]

    def at(self, number: int) -> GridInTime:
        """The grid under one of the conditions. In a plan, solar units may be curtailed and batteries used in full."""
        grid = under(self.grid, self.conditions[number])
        if grid.horizon is None:
            return grid
        if grid.horizon.corners:
            return with_rows(grid, horizon=None)
        units = (
            unit._replace(p_min_kw=battery.range_kw[0], p_max_kw=battery.range_kw[1])
            if (battery := unit.battery)
            else unit
            for unit in curtailable(grid.generators)
        )
        return with_rows(grid, generators=tuple(units), horizon=None)


def problem_of(grid: GridInTime) -> Problem[GridInTime]:
    if grid.horizon is None:
        return Problem(grid, [AS_FILED], [])
    if corners := grid.horizon.corners:
        customers = (unit for unit in grid.generators if unit.id in corners.positions)
        return Problem(
            grid, grid.horizon.conditions, [Envelope(unit, corners.positions[unit.id]) for unit in customers]
        )
    couplings = [stored_energy(unit, unit.battery, grid.horizon) for unit in grid.generators if unit.battery]
    return Problem(grid, grid.horizon.conditions, couplings)


def stored_energy(unit: Generator, battery: Battery, horizon: Horizon) -> StoredEnergy:
    return StoredEnergy(unit, battery, horizon.times, [horizon.hours * share for share in horizon.shares])


def as_measured(grid: GridInTime, readings: Readings) -> GridInTime:
    """With the readings in it. They are for the first period of a rolling plan; a whole plan keeps to its profile."""
    horizon = grid.horizon
    if horizon is None:
        return under(grid, readings.conditions)
    if not horizon.rolling:
        return grid

    def charged(unit: Generator) -> Generator:
        unit = unit._replace(battery=unit_under(unit, readings.conditions).battery)  # none if it is held
        if unit.battery is None:
            return unit
        share = readings.charge.get(unit.id)
        kwh = unit.battery.start_kwh if share is None else unit.battery.kwh * min(max(share, 0.0), 1.0)
        return unit._replace(battery=_starting_with(kwh, stored_energy(unit, unit.battery, horizon), horizon.end))

    now, *later = horizon.conditions
    left_alone = Conditions(held={name: None for name, power in readings.conditions.held.items() if power is None})
    periods = [now.updated(readings.conditions), *(period.updated(left_alone) for period in later)]
    measured = horizon._replace(conditions=periods)
    return with_rows(grid, generators=tuple(map(charged, grid.generators)), horizon=measured)


def _starting_with(kwh: float, filed: StoredEnergy, end: str) -> Battery:
    battery = filed.battery._replace(start_kwh=kwh)
    reach = filed._replace(battery=battery).reach(SURE_EFFORT)[-1]
    end_kwh = {FULL: min(filed.battery.least_end_kwh, reach), KEPT: kwh, FREE: min(battery.min_kwh, kwh)}[end]
    return battery._replace(end_kwh=end_kwh, min_kwh=min(battery.min_kwh, end_kwh))


def with_offsets(grid: AnyGrid, offsets: Mapping[str, float], low: float = 0.0, high: float = 0.0) -> AnyGrid:
    """With the limits that the model must meet if the true voltage is higher by these p.u., by bus or node.

    `low` and `high` are margins by which each lower and upper limit is drawn in besides.
    """

    def shifted(bus: Bus) -> Bus:
        if bus.vm_max - bus.vm_min > 2 * (low + high):
            bus = bus._replace(vm_min=bus.vm_min + low, vm_max=bus.vm_max - high)
        if bus.phases is not None:
            own = tuple(offsets.get(f"{bus.id}.{node}", 0.0) for node in bus.phases.nodes)
            return bus._replace(phases=bus.phases._replace(offsets=own))
        offset = offsets.get(bus.id, 0.0) * (bus.vm_min < bus.vm_max)  # a fixed voltage is no limit
        return bus._replace(vm_min=max(bus.vm_min - offset, 0.0), vm_max=bus.vm_max - offset)

    return with_rows(grid, buses=tuple(map(shifted, grid.buses))) if low or high or any(offsets.values()) else grid
