"""The periods of a plan, or the corners of an envelope, as they travel with a feeder or an area."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from agent.grid.conditions import Conditions, Ranges
from agent.grid.topology import Grid

FULL, KEPT, FREE = "full", "kept", "free"  # what a rolling plan asks of a battery's last energy

# On the wire the factors and the sources' price are columns, with a value for each period. These fields are not.
_IN_ROWS = ("legs", "loads", "available", "ranges", "held", "prices", "source_vm")


PROPORTIONAL, EQUAL, TOTAL = RULES = "proportional", "equal", "total"  # by which customers share a grid


class Corners(NamedTuple):
    """With these, a horizon's conditions hold at one time, and differ only in what the customers do."""

    rule: str
    # By a customer's generator, in each condition: from 0, at its import limit, to 1, at its export limit.
    positions: Mapping[str, Sequence[float]]


class Horizon(NamedTuple):
    hours: float  # of each period
    conditions: Sequence[Conditions]  # in each period
    # A rolling plan begins now. Its first period is as measured, and that period's set-points are applied.
    rolling: bool = False
    first_share: float = 1.0  # of the first period, that is still to come
    end: str = FULL  # a battery ends with its `least_end_kwh` if in reach, or with what it has now, or its `min_kwh`
    corners: Corners | None = None

    @property
    def times(self) -> list[str]:
        return [period.time for period in self.conditions]

    @property
    def prices(self) -> list[float]:
        """Per MWh at the sources, in each period; none if the plan has no prices."""
        return [period.price for period in self.conditions if period.price is not None]

    @property
    def is_priced(self) -> bool:
        return any(period.price is not None or period.prices for period in self.conditions)

    @property
    def shares(self) -> list[float]:
        """The length of each period, in whole periods."""
        return [self.first_share] + [1.0] * (len(self.conditions) - 1)

    def of(self, grid: Grid) -> "Horizon":
        """Only what concerns this grid."""
        own = self._replace(conditions=[period.of(grid) for period in self.conditions])
        if self.corners is None:
            return own
        given = self.corners.positions
        positions = {unit.id: given[unit.id] for unit in grid.generators if unit.id in given}
        return own._replace(corners=self.corners._replace(positions=positions))

    def places_in(self, earlier: "Horizon") -> list[int]:
        """For each period, the earlier plan's period of the same time, or its last. It must have every corner."""
        first, times = self.conditions[0].time, earlier.times
        if self.corners:  # their order means nothing
            return [times.index(time) for time in self.times]
        passed = times.index(first) if first in times else 0
        return [min(passed + number, len(times) - 1) for number in range(len(self.conditions))]

    def to_wire(self) -> dict[str, Any]:
        """Its keys in a hand-over. "conditions" is there only if the periods have more than factors and a price."""
        periods = self.conditions
        load = [period.load for period in periods]
        sun = [1.0 if period.sun is None else period.sun for period in periods]
        by_bus = _columns([period.load_factors for period in periods], load)
        by_unit = _columns([period.sun_factors for period in periods], sun)
        columns = [self.hours, self.times, load, sun, self.prices, by_bus, by_unit]
        rows = [{key: getattr(period, key) for key in _IN_ROWS if getattr(period, key)} for period in periods]
        message = {"horizon": [*columns, self.rolling, self.first_share, self.end]}
        message |= {"corners": list(self.corners)} if self.corners else {}
        return message | ({"conditions": rows} if any(rows) else {})

    @classmethod
    def from_wire(cls, message: Mapping[str, Any]) -> "Horizon":
        hours, times, load, sun, prices, by_bus, by_unit, rolling, first_share, end, *_ = message["horizon"]
        periods = [
            Conditions(
                time,
                load=load[k],
                load_factors={name: column[k] for name, column in by_bus.items()},
                sun=sun[k],
                sun_factors={name: column[k] for name, column in by_unit.items()},
                price=prices[k] if prices else None,
                **(_from_row(message["conditions"][k]) if "conditions" in message else {}),
            )
            for k, time in enumerate(times)
        ]
        corners = Corners(*message["corners"]) if "corners" in message else None
        return cls(hours, periods, rolling, first_share, end, corners)


def _from_row(row: Mapping[str, Any]) -> dict[str, Any]:
    return {**row, "ranges": {name: Ranges(*limits) for name, limits in row.get("ranges", {}).items()}}


def _columns(rows: Sequence[Mapping[str, float]], usual: Sequence[float]) -> dict[str, list[float]]:
    """Each name's factor in each period, which is the `usual` one where a period does not name it."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name, common) for row, common in zip(rows, usual, strict=True)] for name in names}
