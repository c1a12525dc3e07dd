"""Whether a method and the options suit a feeder, settled before anything runs."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

from agent.algorithms import find_method
from agent.algorithms.tree import tree_of
from agent.area import Area
from agent.document import did_you_mean
from agent.errors import InputError
from agent.method import Method
from agent.protocol.link import Impairment
from agent.settings import Settings
from sim_host.feeders import Feeder
from sim_host.feeders.topology import find_loop
from sim_host.testbed.placement import cut_feeder


def method_for(feeder: Feeder, settings: Settings) -> Method:
    """The method that the settings name, once it is known to suit this feeder."""
    method, name, origin = find_method(settings.algorithm), settings.algorithm, feeder.origin or feeder.name
    if feeder.opf_problem:
        raise InputError(feeder.opf_problem)
    if feeder.three_phase and not method.three_phase:
        raise InputError(f"{name} is for balanced feeders, and {origin} has phases. Use --balanced, newton or enapp.")
    if settings.objective not in method.objectives:
        choices = " or ".join(method.objectives)
        raise InputError(
            f"{name} has no {settings.objective} objective. Use --objective {choices}, or newton if radial."
        )
    if settings.stop == "paper" and not method.paper_stop:
        raise InputError(f"{name} has only its own stopping test. Leave out --stop, or change --tolerance.")
    if settings.damping is not None and not method.damped:
        raise InputError(f"{name} has no damping. Leave out --damping, which is for enapp.")
    if not method.meshed and (loop := find_loop(feeder)):
        shown = " - ".join(loop if len(loop) <= 30 else [*loop[:15], "...", *loop[-15:]])
        raise InputError(
            f"{origin}: buses {shown} form a loop, and {name} is for radial feeders. Open one of those lines, "
            "or use --algorithm consensus, which minimises cost on meshed grids; no other objective is available there."
        )
    if settings.objective == "cost":
        if feeder.cost_problem:
            raise InputError(
                f"{origin}: {feeder.cost_problem.rstrip('.')}. Other objectives, such as loss, need no costs."
            )
        if not any(unit.cost_per_mwh or unit.cost_per_mw2h for unit in feeder.generators):
            raise InputError(f"{origin}: nothing has a cost. Give the source a cost_per_mwh, or use --objective loss.")
    return method


def lay_out(feeder: Feeder, areas: Sequence[Area], method: Method) -> None:
    """Before the run, so that what a radial method cannot model is bad input and not a failed run."""
    try:
        for area in () if method.meshed else areas:
            tree_of(area)
    except InputError as error:
        raise InputError(f"{feeder.origin or feeder.name}: {error}.") from None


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


def impairment_of(drop: float, delay_ms: float, seed: int) -> Impairment | None:
    if not 0 <= drop <= 1:
        raise InputError(f"--drop is {drop:g}. Give a probability from 0 to 1, such as 0.1 for 10%.")
    if not 0 <= delay_ms <= 10_000:
        raise InputError(f"--delay-ms is {delay_ms:g}. Give a delay from 0 to 10000.")
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed is {seed}. Give a whole number from 0 to {2**32 - 1}.")
    return Impairment(float(drop), float(delay_ms), 0.0, int(seed)) if drop or delay_ms else None


def edge_groups(feeder: Feeder, named: Sequence[str], partition: Mapping[str, Hashable]) -> list[tuple[str, ...]]:
    """Each daemon's buses: a named bus, then the rest of its area if there is a `partition`."""
    if not partition:
        return [(bus,) for bus in named]
    members = {bus.id: area.buses for area in cut_feeder(feeder, partition) for bus in area.buses}
    groups: dict[str, tuple[str, ...]] = {}
    for name in named:
        groups.setdefault(members[name][0].id, (name, *(bus.id for bus in members[name] if bus.id != name)))
    return list(groups.values())
