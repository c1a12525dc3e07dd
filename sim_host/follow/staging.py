"""What a scenario says of a simulated plant: its true feeder, its edge buses, and what goes wrong."""

from dataclasses import dataclass, replace
from math import dist, isfinite
from pathlib import Path
from typing import NamedTuple

from agent.formats.document import Section
from agent.grid.elements import Generator
from sim_host.execution.udp.local_daemons import MOST_DAEMONS
from sim_host.feeders import Feeder, load_feeder_beside
from sim_host.feeders.profile import Profile
from sim_host.follow.devices.servers import KINDS, OTHER_LINKS
from sim_host.follow.devices.traits import Traits
from sim_host.follow.scenario import Scenario, ScenarioFile
from sim_host.follow.units import within_rating
from sim_host.model.notes import warn

TIMEOUT_S = 3.0  # unless the file gives one
ACTIONS = ("kill", "restart", "hang", "drop", "stick", "skew")


class Edge(NamedTuple):
    bus: str
    device: str
    generator: str | None
    traits: tuple[str, ...] = ()


class Mishap(NamedTuple):
    step: int
    bus: str
    action: str
    steps: int  # that a hang or a meter's fault lasts


@dataclass(frozen=True)
class Staging:
    plant: Feeder  # the truth, with its loads as the file has them
    load_error: float  # the plant's loads are 1 + this times those of its conditions
    profile: Profile
    edges: tuple[Edge, ...]
    fallbacks: dict[str, tuple[float, float]]  # kW and kvar, for each of the model's generators but the sources
    failed_periods: int
    events: tuple[Mishap, ...]  # in order of time
    seed: int = 0  # of the meters' noise


def load_staging(path: Path) -> tuple[Staging, Scenario]:
    # First the keys, so that all slips in them are reported at once.
    file = ScenarioFile(path, TIMEOUT_S)
    root, feeder_name, profile_name = file.root, file.root.text("feeder"), file.root.text("profile")
    forecast_name = file.horizon.text("forecast", "") if file.horizon else ""
    plant_name, load_error, seed, shares = "", 0.0, 0, (0.0, 0.0)
    if section := root.section("plant"):
        plant_name, load_error = section.text("feeder", ""), section.number("load_error", 0.0, -1, 1)
        file.settings = replace(file.settings, meter_noise=section.number("meter_noise", 0.0, 0, 0.1))
        seed = section.integer("seed", 0, 0, 2**32)
    if section := root.section("fallback"):
        shares = section.number("kw_share", 0.0, 0, 1), section.number("kvar_share", 0.0, -1, 1)
    failed_periods = root.integer("failed_periods", 3, 1, 100)
    edge_rows, event_rows = root.sections("edge"), root.sections("events")
    if len(edge_rows) > MOST_DAEMONS:
        root.problem(f"there are {len(edge_rows)} edge buses, and the limit is {MOST_DAEMONS}. List fewer.", "edge")
    file.document.finish(partial=True)

    # Then the files that they name.
    feeder = load_feeder_beside(feeder_name, path)
    plant = _with_units(load_feeder_beside(plant_name, path), feeder, root) if plant_name else feeder
    scenario = file.load(feeder, profile_name, forecast_name)
    assert scenario.profile is not None
    if not scenario.ahead and any(unit.battery and unit.p_min_kw == unit.p_max_kw for unit in feeder.generators):
        warn(f"{path}: the batteries stay idle. To plan them, add `horizon: {{hours: 24}}`.")
    for unit in (*feeder.generators, *(plant.generators if plant_name else ())):
        if unit.solar and not isfinite(unit.p_max_kw):
            root.problem(f"solar unit {unit.id!r} has no peak for the sun to scale. Give it a p_max_kw.", "feeder")

    fallbacks = {unit.id: _fallback(unit, *shares) for unit in feeder.generators if not unit.source}
    edges = _edges(edge_rows, feeder, plant, fallbacks)
    events = _events(event_rows, scenario.profile, edges)
    file.document.finish()
    scenario.warn_of_unsent_columns({edge.bus for edge in edges}, {edge.generator or "" for edge in edges}, path)
    return Staging(plant, load_error, scenario.profile, edges, fallbacks, failed_periods, events, seed), scenario


def _fallback(unit: Generator, kw_share: float, kvar_share: float) -> tuple[float, float]:
    peak = min(unit.p_max_kw, unit.kva)
    peak = peak if isfinite(peak) else 0.0
    return within_rating(unit, kw_share * peak, kvar_share * peak)


def _with_units(plant: Feeder, model: Feeder, root: Section) -> Feeder:
    """The plant, with those of the model's generators that it lacks."""
    if plant.three_phase != model.three_phase:
        root.problem("one of the feeder and the plant has phases, and the other is balanced. Use two alike.", "plant")
    buses, known = {bus.id for bus in plant.buses}, {unit.id: unit for unit in plant.generators}
    added = []
    for unit in (unit for unit in model.generators if not unit.source):
        if unit.bus not in buses:
            root.problem(f"the plant has no bus {unit.bus!r} for generator {unit.id!r}. Use the same names.", "plant")
        elif unit.id not in known:
            added.append(unit)
        elif unit.battery and not known[unit.id].battery:
            root.problem(f"{unit.id!r} is a battery in the feeder, but not in the plant. Make it one.", "plant")
        elif (known[unit.id].bus, known[unit.id].source) != (unit.bus, False):
            root.problem(f"{unit.id!r} is not a generator of bus {unit.bus!r} in the plant. Rename one.", "plant")
    return replace(plant, generators=(*plant.generators, *added))


def _edges(
    rows: list[Section], feeder: Feeder, plant: Feeder, fallbacks: dict[str, tuple[float, float]]
) -> tuple[Edge, ...]:
    """An edge's own fallback replaces the one in `fallbacks`."""
    known = {bus.id for bus in feeder.buses} & {bus.id for bus in plant.buses}
    edges: dict[str, Edge] = {}
    for row in rows:
        bus, device = row.text("bus"), row.choice("device", (*KINDS, *OTHER_LINKS), "modbus")
        units = [unit for unit in feeder.generators if unit.bus == bus and not unit.source]
        kw, kvar = fallbacks[units[0].id] if units else (0.0, 0.0)
        given = row.number("fallback_kw", kw), row.number("fallback_kvar", kvar)
        if not set(traits := tuple(row.texts("traits"))) <= set(Traits._fields):
            row.problem(f"'traits' has an unknown one. Choose from {', '.join(Traits._fields)}.", "traits")
        if "bus" not in row:
            continue
        if bus not in known:
            row.problem(f"{feeder.name} or its plant has no bus {bus!r}. Correct the name.", "bus")
        elif bus in edges:
            row.problem(f"bus {bus!r} is listed twice. Keep one.", "bus")
        elif len(units) > 1:
            row.problem(f"bus {bus!r} has {len(units)} generators, and a server holds one. Leave it to the host.")
        elif device == "sunspec123" and units and units[0].battery:
            row.problem(f"model 123 cannot charge the battery at bus {bus!r}. Use `device: sunspec704`.", "device")
        elif device == "sunspec124" and not (units and units[0].battery):
            row.problem(f"bus {bus!r} has no battery for model 124 to drive. Choose another device.", "device")
        elif device.startswith("sunspec") and not (units and (units[0].solar or units[0].battery)):
            row.problem(f"bus {bus!r} has no solar unit to be a SunSpec inverter. Use `device: modbus`.", "device")
        elif not units and given != (0.0, 0.0):
            row.problem(f"bus {bus!r} has no generator to take a fallback. Remove it.")
        elif units and given != (kw, kvar):
            if dist(nearest := within_rating(units[0], *given), given) > 1e-9:
                row.problem(
                    f"the fallback is beyond what {units[0].id!r} can do. "
                    f"The nearest is {nearest[0]:g} kW and {nearest[1]:g} kvar."
                )
            fallbacks[units[0].id] = given
        edges[bus] = Edge(bus, device, units[0].id if units else None, traits)
    return tuple(edges.values())


def _events(rows: list[Section], profile: Profile, edges: tuple[Edge, ...]) -> tuple[Mishap, ...]:
    found = []
    for row in rows:
        time, bus, action = row.text("time"), row.text("bus"), row.choice("action", ACTIONS)
        steps = row.integer("steps", 1, 1, 1e6) if action in ("hang", "stick", "skew") else 0
        if (step := profile.step_at(time)) is None:
            example = profile.steps[1].time
            row.problem(f"the profile has no step at {time[:60]!r}. Give one of its times, such as {example}.", "time")
        elif all(edge.bus != bus for edge in edges):
            row.problem(f"bus {bus!r} has no daemon. List it under 'edge'.", "bus")
        elif action == "drop" and any(edge.bus == bus and edge.device in OTHER_LINKS for edge in edges):
            row.problem(f"the device of bus {bus!r} has no connection to drop. Use `action: hang`.", "action")
        else:
            found.append((Mishap(step, bus, action, steps), row))
    found.sort(key=lambda pair: pair[0].step)
    dead: set[str] = set()
    for event, row in found:
        if event.action in ("kill", "restart"):
            if (event.bus in dead) != (event.action == "restart"):
                state = "dead" if event.bus in dead else "running"
                row.problem(f"the daemon of bus {event.bus!r} is {state} by then. Alternate kill and restart.")
            else:
                dead ^= {event.bus}
    return tuple(event for event, _ in found)
