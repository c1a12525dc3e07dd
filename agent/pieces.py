"""With no host, lets each piece of the tree that can still talk go on optimising, around any checked method.

A run opens with a roll call. Each agent then solves with an equivalent in place of each neighbour that is not in its
piece, made from what that link last carried in a run that passed the check. docs/testbed.md has the limits of this.
"""

from cmath import phase
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import degrees, inf, sqrt
from typing import Any

from agent.averages import fmean
from agent.grid.area import Area, Port
from agent.grid.elements import Bus, Generator, place_ids, voltage_places
from agent.grid.phases import PHASES, BusPhases, Leg, UnitPhases
from agent.grid.topology import ends
from agent.runtime.method import Crossing, Links, Method, Outcome, Rejected, Values
from agent.runtime.settings import Settings

_LASTING = ("boundary", "meters")  # of an agent's memory; a method's warm start suits only the piece that it came from
MOST_NAMED = 8  # lost links in a roll call
NO_RETURN = 1e-4  # of the largest current; if less than this returns through the ground, the system may be floating


@dataclass
class Boundary:
    """What an area knows of its surroundings, from the runs that have passed the check."""

    crossings: dict[Port, Crossing] = field(default_factory=dict)
    price: float = 0.0  # per MWh, at the parent's bus
    depth: float = 0.0  # in areas, from the source

    def unknown(self, area: Area, ports: Collection[int]) -> list[int]:
        return sorted(port for port in ports if area.ports[port] not in self.crossings)


def boundary_in(memory: Mapping[str, Any]) -> Boundary:
    boundary: Boundary = memory.get("boundary") or Boundary()
    return boundary


def ports_to_leave(area: Area, lost: Collection[int], memory: Mapping[str, Any]) -> set[int]:
    """An agent that has no equivalent for a lost neighbour stays out, so it starts none of its children either."""
    if boundary_in(memory).unknown(area, lost):
        return {*lost, *(number for number, port in enumerate(area.ports) if port.role != "parent")}
    return set(lost)


def in_pieces(method: Method, lost: Collection[int], leave: Callable[[int], None]) -> Method:
    """`lost` are the ports that are known to be silent. `leave` takes a further port out of the run."""

    async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
        boundary = links.memory["boundary"] = boundary_in(links.memory)
        if unknown := boundary.unknown(area, lost):
            if links.parent is not None and links.parent not in lost:
                links.send(links.parent, [])  # in the roll call, this says that we stay out
            return Outcome("unreachable", message=_no_equivalent(area, unknown))
        kept, missing = await _call_roll(area, links, lost)
        left = [port for port in range(len(area.ports)) if port not in kept]
        for port in left:
            leave(port)
        if unknown := boundary.unknown(area, left):
            raise Rejected(_no_equivalent(area, unknown))
        if not kept and area.source is None:
            return Outcome("unreachable", message=f"bus {area.name} is cut off from all its neighbours")
        if links.memory.get("piece") != missing:
            for key in links.memory.keys() - _LASTING:
                del links.memory[key]
            links.memory["piece"] = missing

        piece = _with_equivalents(area, left, boundary) if left else area
        own_links = _PieceLinks(links, piece, kept) if left else links
        outcome = await method.solve(piece, own_links, settings)
        if outcome.status == "converged":
            await _remember(piece, own_links, outcome, boundary)
        if len(piece.buses) > len(area.buses):
            _drop_equivalent_source(piece, outcome)
        if missing:
            without = f"this piece carries on without link{'s' * (len(missing) > 1)} {', '.join(missing)}"
            outcome.degraded, outcome.message = True, ". ".join(filter(None, (without, outcome.message)))
        return outcome

    return replace(method, solve=solve)


async def _remember(piece: Area, links: Links, outcome: Outcome, boundary: Boundary) -> None:
    """Each parent tells its children the price at its end of their line, and their depth."""
    if links.parent is not None:
        boundary.price, boundary.depth = await links.receive(links.parent)
    boundary.crossings.update(outcome.crossings)
    priced = list(zip(voltage_places(piece.buses, ()), outcome.price, strict=False))
    usual = piece.source.cost_per_mwh if piece.source else boundary.price  # for a method that gives no prices
    for child in links.children:
        bus = piece.ports[child].bus
        prices = [price for place, price in priced if place.bus == bus and place.phase in (None, *PHASES)]
        links.send(child, [fmean(prices or [usual]), boundary.depth + 1])


def _drop_equivalent_source(piece: Area, outcome: Outcome) -> None:
    """Remove the equivalent source and its bus, which are first in each list."""
    nodes = len(place_ids(piece.buses[:1]))
    del outcome.vm_pu[:nodes], outcome.va_deg[:nodes], outcome.price[:nodes], outcome.p_kw[:1], outcome.q_kvar[:1]


def _no_equivalent(area: Area, unknown: list[int]) -> str:
    bus, neighbour, _ = area.ports[unknown[0]]
    return f"link {bus}-{neighbour} is lost, and bus {bus} has had no checked run to tell it what that link carries"


class _PieceLinks(Links):
    """Some of an agent's links, numbered as the ports of its area are once the others have been taken away."""

    def __init__(self, whole: Links, piece: Area, kept: Sequence[int]) -> None:
        super().__init__(piece, whole.backend, whole.memory)
        self._whole, self._kept, self.layouts = whole, kept, whole.layouts

    def send(self, port: int, values: Values) -> None:
        self._whole.send(self._kept[port], values)

    async def gather(self, ports: Sequence[int]) -> list[Values]:
        return await self._whole.gather([self._kept[port] for port in ports])

    async def peek(self, ports: Sequence[int]) -> list[Values]:
        return await self._whole.peek([self._kept[port] for port in ports])

    async def end_round(self) -> None:
        self.round += 1
        await self._whole.end_round()


async def _call_roll(area: Area, links: Links, lost: Collection[int]) -> tuple[list[int], list[str]]:
    """The ports that lead to others of the piece, and the names of the links that the piece has lost.

    It takes one pass up the tree and one down. A tie is kept only if both its ends are in the piece and have it.
    """
    live = [number for number in range(len(area.ports)) if number not in lost]
    # Ties are matched by name, and a bus's name may itself hold a hyphen.
    own_ties = {number: _name(area.ports[number], "\0") for number in live if area.ports[number].role == "tie"}
    missing, ties = [_name(area.ports[number]) for number in lost], list(own_ties.values())
    children = [child for child in links.children if child in live]
    for child, values in zip(children, await links.gather(children), strict=True):
        if values:
            their_missing, their_ties = _decode(values)
            missing, ties = missing + their_missing, ties + their_ties
        else:
            live.remove(child)
            missing.append(_name(area.ports[child]))
    missing = sorted(set(missing))[:MOST_NAMED]
    loose = [tie for tie, count in Counter(ties).items() if count == 1]
    if links.parent is not None and links.parent in live:
        links.send(links.parent, _encode(missing, loose))
        missing, loose = _decode(await links.receive(links.parent))
    for child in children:
        if child in live:
            links.send(child, _encode(missing, loose))
    return [number for number in live if own_ties.get(number) not in loose], missing


def _name(port: Port, between: str = "-") -> str:
    return between.join(ends(port.bus, port.neighbour))


def _encode(missing: Sequence[str], ties: Sequence[str]) -> Values:
    """The number of lost links, and then each link and tie as the length of its name and the name's bytes."""
    names = [name.encode() for name in (*missing, *ties)]
    return [float(len(missing)), *(float(value) for name in names for value in (len(name), *name))]


def _decode(values: Values) -> tuple[list[str], list[str]]:
    count, data, names = int(values[0]), bytes(map(int, values[1:])), []
    while data:
        names.append(data[1 : 1 + data[0]].decode())
        data = data[1 + data[0] :]
    return names[:count], names[count:]


def _with_equivalents(area: Area, left: Collection[int], boundary: Boundary) -> Area:
    """The area without some of its neighbours: a parent becomes a source, and any other a fixed load.

    The line to a lost parent stays, so that its limit holds and the piece sees its own effect on its voltage.
    """
    gone = [area.ports[number] for number in left]
    buses, units, cut = {bus.id: bus for bus in area.buses}, area.generators, set()
    for port in gone:
        if port.role == "parent":
            bus, source = _source(area, port, boundary)
            buses, units = {bus.id: bus} | buses, (source, *units)
        else:
            buses[port.bus] = _loaded(buses[port.bus], boundary.crossings[port])
            cut.add(ends(port.bus, port.neighbour))
    lines = tuple(line for line in area.lines if ends(line.from_bus, line.to_bus) not in cut)
    return Area(tuple(buses.values()), lines, units, tuple(port for port in area.ports if port not in gone))


def _source(area: Area, port: Port, boundary: Boundary) -> tuple[Bus, Generator]:
    name, voltages = port.neighbour, boundary.crossings[port].voltages
    line = next(line for line in area.lines if {line.from_bus, line.to_bus} == {port.bus, name})
    source = Generator(f"({name})", name, -inf, inf, -inf, inf, cost_per_mwh=boundary.price, vm_pu=1.0, source=True)
    magnitudes, angles = tuple(map(abs, voltages.values())), tuple(degrees(phase(v)) for v in voltages.values())
    if line.phases is None:
        vm = magnitudes[0]
        return Bus(name, line.kv, vm_min=vm, vm_max=vm), source._replace(vm_pu=vm, va_deg=angles[0])
    kv = line.phases.from_kv if line.from_bus == name else line.kv
    phases = UnitPhases(tuple((node, 0) for node in voltages), magnitudes, angles)
    return Bus(name, kv, vm_min=1.0, vm_max=1.0, phases=BusPhases(tuple(voltages))), source._replace(phases=phases)


def _loaded(bus: Bus, crossing: Crossing) -> Bus:
    voltages, drawn = crossing
    if bus.phases is None:
        (kva,) = drawn.values()
        return bus._replace(p_kw=bus.p_kw + kva.real, q_kvar=bus.q_kvar + kva.imag)
    back = next((node for node in drawn if node not in PHASES), 0)  # the conductor in which the currents return
    if not back and len(drawn) > 1 and abs(sum(drawn.values())) < NO_RETURN * max(map(abs, drawn.values())):
        back = max(drawn)
    powers = {node: (voltages[node] - voltages.get(back, 0j)) * drawn[node].conjugate() for node in drawn}
    legs = [Leg(node, back, bus.kv / sqrt(3), kva.real, kva.imag) for node, kva in powers.items() if node != back]
    total, phases = sum(powers.values()), bus.phases._replace(legs=(*bus.phases.legs, *legs))
    return bus._replace(p_kw=bus.p_kw + total.real, q_kvar=bus.q_kvar + total.imag, phases=phases)
