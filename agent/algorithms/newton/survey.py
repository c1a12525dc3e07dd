"""The general model's survey, and the ties that its bids must carry.

It begins as the radial model's does. An area that needs the general model, or has one below it that does, adds to its
message up, and the source adds to its message down. So a radial feeder's messages carry nothing extra.
"""

import hashlib
from collections import Counter
from collections.abc import Sequence
from math import hypot
from typing import NamedTuple

from agent.algorithms.common.generators import unit_ranges
from agent.algorithms.common.scaling import SURVEY, Scale, choose_scale
from agent.algorithms.suitability import loop_in
from agent.grid.area import Area
from agent.grid.elements import Generator, segments
from agent.grid.features import special_feature
from agent.grid.layouts import Layouts
from agent.grid.problem import problem_of
from agent.grid.topology import ends, parallel_sets
from agent.runtime.method import Ability, Links, Rejected, Values

MOST_SHARED = 2048  # unknowns in a bid, which then fills 16 MiB

Tie = tuple[int, int]  # its number, and the conductors at its far end


class Survey(NamedTuple):
    scale: Scale
    # Every agent has the general model. If not, a radial three-phase feeder is solved with no warm start or curvature.
    unanimous: bool = False
    meshed: bool = False  # it has a loop, or a second source
    ties_below: Sequence[Sequence[Tie]] = ()  # in each child's bid
    ties_above: Sequence[Tie] = ()  # in ours: those with just one end in our subtree
    coupled_below: Sequence[bool] = ()  # in a plan, for each child: whether its subtree has a coupling


def needs_general_model(area: Area, objective: str, layouts: Layouts | None = None) -> bool:
    return bool(area.three_phase or (layouts or Layouts()).of_lines(loop_in, area) or special_feature(area, objective))


def is_general(message: Values, downwards: bool = False) -> bool:
    """Whether a survey's message calls for the general model."""
    return len(message) > (1 + len(Scale._fields) if downwards else len(SURVEY))


def tie_number(line: str) -> int:
    """Both ends find the same number, and a float can carry it."""
    return int.from_bytes(hashlib.sha256(line.encode()).digest()[:6])


def own_ties(area: Area) -> list[Tie]:
    """Each balanced line to a tie's port is one, and so are all the three-phase elements to such a port together."""
    across = [port for port in area.ports if port.role == "tie"]
    between = parallel_sets(area) if across else {}
    ties = []
    for lines in (between[ends(port.bus, port.neighbour)] for port in across):
        far = lines[0].to_bus
        nodes = {
            n for line in lines if (p := line.phases) for n in (p.to_nodes if line.to_bus == far else p.from_nodes)
        }
        ties += [(tie_number(line.id), len(nodes) or 1) for line in (lines[:1] if nodes else lines)]
    return ties


def open_ties(own: Sequence[Tie], below: Sequence[Sequence[Tie]]) -> list[Tie]:
    counts = Counter(tie for ties in (own, *below) for tie in ties)
    return sorted(tie for tie, count in counts.items() if count == 1)


def bid_size(ties: Sequence[Tie]) -> int:
    """Each conductor adds a complex current and its multiplier."""
    return 4 * sum(conductors for _, conductors in ties)


async def survey_up(area: Area, links: Links) -> Values:
    """The subtree's totals, then whether it is meshed, and whether an agent in it lacks the general model."""
    capacity: Counter[str] = Counter()
    for unit in area.generators:
        p_min, p_max, q_min, q_max, _ = unit_ranges(unit)
        capacity[unit.bus] += 0 if unit.source else hypot(max(-p_min, p_max), max(-q_min, q_max))  # type: ignore[assignment]
    loads = [hypot(bus.p_kw, bus.q_kvar) / 1e3 for bus in area.buses]
    count, load = float(len(loads)), sum(loads)
    size = sum(max(own, capacity[bus.id]) for own, bus in zip(loads, area.buses, strict=True))
    if area.horizon and area.horizon.corners:  # the customers' powers take the place of their loads
        load += sum(capacity[unit.bus] for unit in area.generators if unit.id in area.horizon.corners.positions)
    highest_cost = max((abs(unit.cost_per_mwh) for unit in area.generators), default=0.0)
    sources = sum(unit.source for unit in area.generators) - (area.source is not None)
    heard = await links.gather(links.children)  # and with that, each child's hello
    lacking = links.lacking(Ability.GENERAL_MODEL)
    meshed, some_lack_it = float(bool(loop_in(area) or sources)), float(bool(lacking))
    for theirs in heard:
        count, load, size = count + theirs[0], load + theirs[2], size + theirs[3]
        highest_cost = max(highest_cost, theirs[4])
        if is_general(theirs):
            meshed, some_lack_it = max(meshed, theirs[5]), max(some_lack_it, theirs[6])
    totals = [count, 0.0, load, size, highest_cost, meshed, some_lack_it]  # this model has no use for the tree's depth
    if links.parent is not None:
        links.send(links.parent, totals[: len(SURVEY)] if links.parent in lacking else totals)
    return totals


async def survey_down(area: Area, links: Links, objective: str, totals: Values) -> Survey:
    """`totals` matter only at the source."""
    message: Values = ()
    if (source := area.source) is not None:
        *sums, meshed, some_lack_it = totals
        scale = choose_scale(sums, source.cost_per_mw2h, source.cost_per_mwh, objective == "cost")
        message = [1.0, *scale, *(() if some_lack_it and area.three_phase and not meshed else (meshed,))]
    if links.parent is not None:
        message = await links.receive(links.parent)
    unanimous, scale = is_general(message, downwards=True), Scale(*message[1 : 1 + len(Scale._fields)])
    for port in links.lacking(Ability.GENERAL_MODEL):
        if unanimous or loop_in(area) or special_feature(area, objective):
            raise Rejected(f"this grid needs a newer daemon at bus {area.ports[port].neighbour}; deploy again")
    for child in links.children:
        links.send(child, message)
    if not unanimous:
        return Survey(scale, ties_below=[()] * len(links.children))

    # A second round trip: the ties, and a tariff that suits a grid with many generators.
    weights = [
        (min(unit_ranges(unit)[1] - unit_ranges(unit)[0], scale.mva), _marginal_cost(unit, scale.mva))
        for unit in area.generators
    ]
    sums = [sum(w for w, _ in weights), sum(w * cost for w, cost in weights), sum(w * abs(cost) for w, cost in weights)]
    below = []
    for theirs in await links.gather(links.children):
        sums = [ours + more for ours, more in zip(sums, theirs, strict=False)]
        below.append([(int(number), int(count)) for number, count in zip(theirs[3::2], theirs[4::2], strict=True)])
    above = open_ties(own_ties(area), below)
    if bid_size(above) > MOST_SHARED:
        raise Rejected(f"too many loops are cut around the area of bus {area.name}; use fewer areas")
    if links.parent is not None:
        links.send(links.parent, [*sums, *(part for tie in above for part in tie)])
    capacity, cost, size = await links.announce(sums)
    if size > 0 and objective == "cost" and not area.three_phase:
        scale = scale._replace(tariff=size / capacity, price=cost / size)
    coupled = [bool(any_there) for (any_there,) in await links.gather(links.children)] if area.horizon else []
    if area.horizon and links.parent is not None:
        links.send(links.parent, [float(any(coupled) or bool(problem_of(area).couplings))])
    return Survey(scale, True, bool(message[-1]), below, above, coupled)


def _marginal_cost(unit: Generator, mva: float) -> float:
    """Per MWh, in the middle of what it might give."""
    mw = (max(unit.p_min_kw / 1e3, -mva) + min(unit.p_max_kw / 1e3, mva)) / 2
    slopes = [slope for slope, _ in segments(unit.p_cost_points)]
    return unit.cost_per_mwh + 2 * unit.cost_per_mw2h * mw + (1e3 * sum(slopes) / len(slopes) if slopes else 0.0)
