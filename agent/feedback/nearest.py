"""Finds the meters that are nearest to each node on its phase, in one pass up the tree and one down."""

import heapq
from collections.abc import Callable, Mapping, Sequence
from math import hypot, inf
from zlib import crc32

from agent.grid.area import Area
from agent.grid.elements import Line, voltage_places
from agent.grid.phases import PHASES
from agent.runtime.method import Links, Values

Offer = tuple[float, float, float]  # the distance to a meter, its offset, and a number that tells it from others
Phase = int | None  # None on a balanced feeder
PEERS = 2
ACROSS_A_TRANSFORMER = 0.03  # p.u.; its tap may not be where the model has it


async def inherit(area: Area, links: Links, metered: Mapping[str, float]) -> dict[str, float]:
    """Each node's offset: that of the nearest meter by impedance. A message has a distance and an offset by phase."""
    search = _Search(area, metered, lambda line, phase: _length(line), keep=1)
    await search.exchange(links, width=2)
    found = {place: offers[0][1] if offers else 0.0 for place, offers in search.by_place().items()}
    return {**found, **metered}


async def nearest_meters(
    area: Area, links: Links, offsets: Mapping[str, float], model: Mapping[str, float]
) -> dict[str, list[tuple[float, float]]]:
    """For each meter, the distances and offsets of its nearest peers. Distance is the `model`'s change of voltage."""
    phases, ports = _phases(area), [*([] if links.parent is None else [links.parent]), *links.children]

    def place(bus: str, phase: Phase) -> str:
        return bus if phase is None else f"{bus}.{phase}"

    # The model's voltages at the far ends of the lines to the neighbours.
    for port in ports:
        links.send(port, [model.get(place(area.ports[port].bus, phase), inf) for phase in phases])
    voltages = dict(model)
    for port, values in zip(ports, await links.gather(ports), strict=True):
        voltages.update(zip((place(area.ports[port].neighbour, phase) for phase in phases), values, strict=True))
    levels = {bus.id: bus.kv for bus in area.buses}

    def change(line: Line, phase: Phase) -> float:
        ends = [voltages.get(place(bus, phase), inf) for bus in (line.from_bus, line.to_bus)]
        from_kv = line.phases.from_kv if line.phases else levels.get(line.from_bus, line.kv)
        allowance = ACROSS_A_TRANSFORMER * (from_kv != line.kv or line.tap != 1)
        return inf if inf in ends else abs(ends[0] - ends[1]) + allowance

    search = _Search(area, offsets, change, keep=1 + PEERS)
    await search.exchange(links, width=3)
    return {
        name: [(distance, offset) for distance, offset, number in offers if number != _number(name)][:PEERS]
        for name, offers in search.by_place().items()
        if name in offsets
    }


class _Search:
    """Dijkstra's, from all meters at once. Each bus keeps the offers of the nearest few on each phase."""

    def __init__(
        self, area: Area, offsets: Mapping[str, float], length: Callable[[Line, Phase], float], keep: int
    ) -> None:
        self._area, self._length, self._keep = area, length, keep
        self._best: dict[Phase, dict[str, list[Offer]]] = {phase: {} for phase in _phases(area)}
        self._places = [place for place in voltage_places(area.buses, ()) if place.phase in self._best]
        self._joined: dict[str, list[tuple[str, Line]]] = {bus.id: [] for bus in area.buses}
        for line in area.lines:
            for here, there in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
                self._joined.setdefault(here, []).append((there, line))
        for place in self._places:
            if place.id in offsets:
                self._spread(place.phase, place.bus, (0.0, offsets[place.id], _number(place.id)))

    def by_place(self) -> dict[str, list[Offer]]:
        return {place.id: self._best[place.phase].get(place.bus, []) for place in self._places}

    async def exchange(self, links: Links, width: int) -> None:
        """A message has the offers as they stand at the sender's end of the line, each cut to `width` numbers."""
        above = [] if links.parent is None else [links.parent]
        for hearing, telling in ((links.children, above), (above, links.children)):
            for port, values in zip(hearing, await links.gather(hearing), strict=True):
                self._take(self._area.ports[port].neighbour, values, width)
            for port in telling:
                own = (found.get(self._area.ports[port].bus, []) for found in self._best.values())
                padded = (offer for offers in own for offer in [*offers, *[(inf, 0.0, 0.0)] * self._keep][: self._keep])
                links.send(port, [part for offer in padded for part in offer[:width]])

    def _take(self, bus: str, values: Values, width: int) -> None:
        phases = [phase for phase in self._best for _ in range(self._keep)]
        for phase, first in zip(phases, range(0, len(values), width), strict=True):
            distance, offset, number = [*values[first : first + width], -1.0][:3]
            self._spread(phase, bus, (distance, offset, number))

    def _spread(self, phase: Phase, bus: str, offer: Offer) -> None:
        found, (distance, offset, number) = self._best[phase], offer
        waiting = [(distance, bus)]
        while waiting:
            distance, bus = heapq.heappop(waiting)
            offers = found.get(bus, [])
            same = [each[0] for each in offers if each[2] == number]
            if distance < min(*same, offers[-1][0] if len(offers) == self._keep else inf, inf):
                others = [each for each in offers if each[2] != number]
                found[bus] = sorted([*others, (distance, offset, number)])[: self._keep]
                for other, line in self._joined[bus]:
                    heapq.heappush(waiting, (distance + self._length(line, phase), other))


def _phases(area: Area) -> Sequence[Phase]:
    return PHASES if area.three_phase else (None,)


def _number(place: str) -> float:
    return float(crc32(place.encode()))


def _length(line: Line) -> float:
    """Its impedance, in p.u. on 1 MVA."""
    if line.phases is None:
        return hypot(line.r_ohm, line.x_ohm) / line.kv**2
    return 1 / (max(map(hypot, line.phases.g_s, line.phases.b_s)) * min(line.kv, line.phases.from_kv) ** 2 or inf)
