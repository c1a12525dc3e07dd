"""Every limit of a grid as a row, so that many flows can be held against them at once.

A limit is either on a real quantity, or on the size of a complex one. An excess is in p.u. for a voltage or its
unbalance, in radians for an angle, and otherwise a share of the limit. So one tolerance serves for all.
"""

from collections.abc import Callable, Sequence
from math import inf, radians
from typing import NamedTuple

import numpy as np

from agent.grid.elements import capability_lines, voltage_places
from agent.grid.unbalance import NEGATIVE, POSITIVE, unbalance_limits
from sim_host.model.feeder import Feeder
from sim_host.powerflow.network import Array
from sim_host.powerflow.responses import Responses


class GridLimit(NamedTuple):
    kind: str  # as in a result's `binding`
    id: str
    limit: str
    at: float
    unit: str

    def reading(self, excess: float) -> float:
        """What the quantity is at this excess, in the limit's unit."""
        scale = 1.0 if self.unit == "p.u." else 1 / radians(1) if self.unit == "degree" else _size(self.at)
        return self.at + excess * scale * (-1 if "min" in self.limit else 1)


class _Family(NamedTuple):
    limits: Sequence[GridLimit]
    quantity: Callable[[Array, Array], Array]  # of the flows and the customers' kW
    most: Array  # of its real part, or if it `is_round` of its size
    is_round: bool = False


class Margins:
    def __init__(self, feeder: Feeder, responses: Responses) -> None:
        every = (_voltages(feeder), _unbalance(feeder), _lines(feeder, responses), _angles(feeder))
        self._families = [family for family in (*every, *_sources(feeder, responses)) if family.limits]
        self.limits = [limit for family in self._families for limit in family.limits]
        self.most = np.concatenate([np.zeros(0), *(family.most for family in self._families)])
        self.is_round = np.array([family.is_round for family in self._families for _ in family.limits], dtype=bool)

    def quantities(self, x: Array, kw: Array) -> Array:
        """A row for each limit, and a column for each flow."""
        return np.concatenate([np.zeros((0, x.shape[1])), *(family.quantity(x, kw) for family in self._families)])

    def excesses(self, quantities: Array) -> Array:
        return np.asarray(np.where(self.is_round[:, None], abs(quantities), quantities.real) - self.most[:, None])


def _size(limit: float) -> float:
    return max(abs(limit), 1.0)


def _voltages(feeder: Feeder) -> _Family:
    places = voltage_places(feeder.buses, feeder.generators)
    number = {(place.bus, place.phase): k for k, place in enumerate(places)}
    rows = [
        (k, key, at, side)
        for k, place in enumerate(places)
        for key, at, side in (("vm_min", place.vm_min, -1.0), ("vm_max", place.vm_max, 1.0))
        if 0 < at < inf and place.vm_min < place.vm_max
    ]
    own = np.array([k for k, *_ in rows], dtype=np.intp)
    other = np.array([number.get((places[k].bus, places[k].service_to), k) for k in own], dtype=np.intp)
    factor = np.array([side / places[k].service_base for k, _, _, side in rows])[:, None]

    def service(x: Array, kw: Array) -> Array:
        return np.asarray(factor * abs(x[own] - (other != own)[:, None] * x[other]))

    limits = [GridLimit("voltage", places[k].id, key, at, "p.u.") for k, key, at, _ in rows]
    return _Family(limits, service, np.array([side * at for _, _, at, side in rows]))


def _unbalance(feeder: Feeder) -> _Family:
    limited = unbalance_limits(feeder.buses, feeder.generators)
    phases = np.array([places for _, places in limited], dtype=np.intp).reshape(-1, 3)

    def ratio(x: Array, kw: Array) -> Array:
        positive, negative = (np.tensordot(form, x[phases], (0, 1)) for form in (POSITIVE, NEGATIVE))
        return np.where(abs(negative) < abs(positive), negative / positive, positive / negative)

    limits = [GridLimit("unbalance", bus.id, "max_unbalance", bus.max_unbalance, "p.u.") for bus, _ in limited]
    return _Family(limits, ratio, np.array([limit.at for limit in limits]), is_round=True)


def _lines(feeder: Feeder, responses: Responses) -> _Family:
    lines = [feeder.lines[number] for number in responses.ends.line.tolist()]
    rows = np.flatnonzero([line.max_kva < inf for line in lines])
    limits = [GridLimit("line", lines[row].id, "max_kva", lines[row].max_kva, "kVA") for row in rows]
    current, voltage = responses.ends.form[rows], responses.ends.voltage[rows]
    ratings, is_power = np.array([limit.at for limit in limits])[:, None], abs(voltage).sum(axis=1)[:, None] > 0

    def loading(x: Array, kw: Array) -> Array:
        return np.asarray(current @ x * np.where(is_power, abs(voltage @ x), 1.0) / ratings)

    return _Family(limits, loading, np.ones(len(rows)), is_round=True)


def _angles(feeder: Feeder) -> _Family:
    number = {bus.id: k for k, bus in enumerate(feeder.buses)}
    rows = [
        (line, key, at, side)
        for line in feeder.lines
        for key, at, side in (("angle_min_deg", line.angle_min_deg, -1), ("angle_max_deg", line.angle_max_deg, 1))
        if abs(at) < inf
    ]
    start, end = ([number[getattr(line, key)] for line, *_ in rows] for key in ("from_bus", "to_bus"))
    shift, sides = np.radians([line.shift_deg for line, *_ in rows])[:, None], np.array([row[3] for row in rows])

    def across(x: Array, kw: Array) -> Array:
        return np.asarray(sides[:, None] * (shift + np.angle(x[start] / x[end] * np.exp(-1j * shift))))

    limits = [GridLimit("line", line.id, key, at, "degree") for line, key, at, _ in rows]
    return _Family(limits, across, sides * np.radians([limit.at for limit in limits]))


def _sources(feeder: Feeder, responses: Responses) -> list[_Family]:
    """A limit on P or Q is one on the real part of the source's power, once that is turned."""
    flat, circles = [], []
    for k, unit in enumerate(unit for unit in feeder.generators if unit.source):
        for key, turn in (("p_min_kw", -1), ("p_max_kw", 1), ("q_min_kvar", 1j), ("q_max_kvar", -1j)):
            at = getattr(unit, key)
            limit = GridLimit("source", unit.id, key, at, "kW" if key[0] == "p" else "kvar")
            flat += [(k, limit, turn, -at if "min" in key else at)] * (abs(at) < inf)
        for side, slope, kvar in capability_lines(unit):
            limit = GridLimit("source", unit.id, "q_max_points" if side > 0 else "q_min_points", kvar, "kvar")
            flat.append((k, limit, -side * (slope + 1j), side * kvar))
        circles += [(k, GridLimit("source", unit.id, "kva", unit.kva, "kVA"), 1, unit.kva)] * (unit.kva < inf)

    def family(rows: Sequence[tuple[int, GridLimit, complex, float]], is_round: bool) -> _Family:
        owners, sizes = [k for k, *_ in rows], np.array([_size(limit.at) for _, limit, _, _ in rows])
        factor = (np.array([turn for _, _, turn, _ in rows]) / sizes)[:, None]
        most = np.array([most for *_, most in rows]) / sizes
        return _Family(
            [row[1] for row in rows], lambda x, kw: factor * responses.supplied(x, kw)[owners], most, is_round
        )

    return [family(flat, False), family(circles, True)]
