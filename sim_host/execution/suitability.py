"""Whether a method and the options suit a feeder, settled before anything runs."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

from agent.algorithms import find_method
from agent.algorithms.newton.survey import Tie, bid_size, open_ties, own_ties
from agent.algorithms.suitability import as_keys, objection
from agent.errors import InputError
from agent.formats.document import did_you_mean
from agent.grid.area import Area
from agent.grid.elements import has_cost
from agent.runtime.method import Method
from agent.runtime.settings import Settings
from sim_host.execution.placement import Placement, cut_feeder
from sim_host.model.feeder import Feeder
from sim_host.model.partition import choose_areas

MOST_OVER_UDP = 256  # of a bid's unknowns that belong to ties; it then takes about 280 kB in each iteration


def method_for(feeder: Feeder, settings: Settings) -> Method:
    """The method that the settings name, once it is known to suit this feeder."""
    method, origin = find_method(settings.algorithm), feeder.origin or feeder.name
    if feeder.opf_problem:
        raise InputError(feeder.opf_problem)
    if why := objection(method, settings, feeder.whole):
        raise InputError(f"{origin}: {why}")
    if settings.objective == "cost":
        if feeder.cost_problem:
            raise InputError(
                f"{origin}: {feeder.cost_problem.rstrip('.')}. Other objectives, such as loss, need no costs."
            )
        if not (any(map(has_cost, feeder.generators)) or (feeder.horizon and feeder.horizon.is_priced)):
            raise InputError(f"{origin}: nothing has a cost. Give the source a cost_per_mwh, or use --objective loss.")
    return method


def require_suitable(feeder: Feeder, settings: Settings, place: str) -> None:
    """For settings that a file gives at `place`, which the message then names as keys."""
    try:
        method_for(feeder, settings)
    except InputError as error:
        raise InputError(f"{place}: {as_keys(str(error))}") from None


def partition_for(feeder: Feeder, settings: Settings, areas: int | str | None = None) -> dict[str, Hashable]:
    """Each bus's area. Unless `areas` asks for some, only a method whose answer depends on them has any."""
    return choose_areas(feeder, areas) if method_for(feeder, settings).by_area or areas is not None else {}


def require_small_bids(placement: Placement, settings: Settings) -> None:
    """Those of `newton` grow with the loops that a placement cuts."""
    if settings.algorithm != "newton":
        return
    testbed = placement.testbed
    pi_of = {bus: pi.title if pi.name else f"the Pi at {pi.title}" for pi in testbed.pis for bus in pi.buses}
    area_of = {port.bus: area for area in placement.areas for port in area.ports}
    own = {area.name: own_ties(area) for area in placement.areas}

    def below(area: Area) -> list[Area]:
        return [area_of[port.neighbour] for port in area.ports if port.role == "child"]

    downwards = [area for area in placement.areas if area.source]
    for area in downwards:
        downwards += below(area)
    carried: dict[str, list[Tie]] = {}
    for area in reversed(downwards):
        ties = carried[area.name] = open_ties(own[area.name], [carried[child.name] for child in below(area)])
        link = [bus for port in area.ports if port.role == "parent" for bus in (port.bus, port.neighbour)]
        if bid_size(ties) > MOST_OVER_UDP and (on_pis := [pi_of[bus] for bus in link if bus in pi_of]):
            cuts = Counter(pi_of[name] for name, its in own.items() if name in pi_of for _ in set(its) & set(ties))
            culprit = max(cuts, key=cuts.__getitem__, default=on_pis[0])
            raise InputError(
                f"{testbed.feeder.name}: this placement cuts {len(ties)} loops, so newton would send "
                f"{bid_size(ties)} unknowns from bus {link[0]} to bus {link[1]}, and the limit is {MOST_OVER_UDP}. "
                f"Move {culprit} to a bus on fewer loops, or give it the buses around it."
            )


def edge_buses(feeder: Feeder, edge: str | Iterable[str | int] | None) -> list[str]:
    if edge is None:
        return []
    known = {bus.id: None for bus in feeder.buses}
    if edge == "all":
        return list(known)
    wanted = [str(bus).strip() for bus in (str(edge).split(",") if isinstance(edge, str | int) else edge)]
    missing = [bus for bus in wanted if bus and bus not in known]
    if missing:
        raise InputError(
            *(f"--edge: {feeder.name} has no bus {bus!r}.{did_you_mean(bus, list(known)[:5000])}" for bus in missing)
        )
    return list(dict.fromkeys(filter(None, wanted)))


def edge_groups(
    feeder: Feeder, settings: Settings, named: Sequence[str], partition: Mapping[str, Hashable]
) -> list[tuple[str, ...]]:
    """Each daemon's buses: a named bus and, for a method that works by areas, the rest of its area."""
    if not (named and partition and find_method(settings.algorithm).by_area):
        return [(bus,) for bus in named]
    members = {bus.id: area.buses for area in cut_feeder(feeder, partition) for bus in area.buses}
    groups: dict[str, tuple[str, ...]] = {}
    for name in named:
        groups.setdefault(members[name][0].id, (name, *(bus.id for bus in members[name] if bus.id != name)))
    return list(groups.values())
