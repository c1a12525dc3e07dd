"""Voltage unbalance: the negative-sequence voltage over the positive, at a bus that has all three phases."""

from cmath import rect
from collections.abc import Iterable, Iterator, Sequence
from math import inf, radians

from agent.grid.elements import Bus, Generator
from agent.grid.phases import PHASES

_TURN = rect(1.0, radians(120))
POSITIVE, NEGATIVE = (1, _TURN, _TURN**2), (1, _TURN**2, _TURN)  # three times each sequence's voltage, from the phases'


def with_all_phases(buses: Iterable[Bus]) -> Iterator[tuple[Bus, list[int]]]:
    """Each such bus, with the places of its phases among `voltage_places`."""
    first = 0
    for bus in buses:
        if (own := bus.phases) is None:
            return
        spare = {node for node, other in zip(own.nodes, own.service_to, strict=False) if node == other}
        if set(PHASES) <= set(own.nodes) - spare:
            yield bus, [first + own.nodes.index(phase) for phase in PHASES]
        first += len(own.nodes)


def unbalance_limits(buses: Iterable[Bus], generators: Iterable[Generator]) -> list[tuple[Bus, list[int]]]:
    """Those of them that have a limit. A source's bus has none, as it has none on its voltage."""
    fed = {unit.bus for unit in generators if unit.source}
    return [(bus, at) for bus, at in with_all_phases(buses) if bus.max_unbalance < inf and bus.id not in fed]


def unbalance_at(places: Sequence[int], vm_pu: Sequence[float], va_deg: Sequence[float]) -> float:
    """The larger sequence counts as the positive one, since a bus may have two phases swapped."""
    phasors = [rect(vm_pu[place], radians(va_deg[place])) for place in places]
    sizes = [abs(sum(a * V for a, V in zip(form, phasors, strict=True))) for form in (POSITIVE, NEGATIVE)]
    return min(sizes) / max(sizes) if max(sizes) else 0.0
