"""What `follow` does on a testbed: the testbed file, and any scenario that changes its model and method."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isfinite
from pathlib import Path

from agent.devices.schema import device_problems
from agent.errors import InputError
from agent.formats.document import Document, Section
from agent.grid.elements import Generator
from agent.grid.readings import NO_READINGS, Readings
from agent.runtime.settings import Settings
from sim_host.execution.placement import Pi, Plan, Testbed, make_plan
from sim_host.execution.suitability import method_for, require_suitable
from sim_host.feeders import Feeder, load_feeder_beside, load_profile
from sim_host.feeders.profile import AS_FILED, Moment, Profile, expected
from sim_host.follow.plant import output
from sim_host.follow.rolling import Lookahead, looking_ahead, read_hours
from sim_host.follow.scenario import FORMAT, beside, read_settings
from sim_host.model.partition import choose_areas
from sim_host.testbed.file import load_testbed

SIMULATED = ("plant", "events", "fallback", "failed_periods")  # the keys that a testbed has no use for


@dataclass(frozen=True)
class RackScenario:
    name: str
    plan: Plan
    settings: Settings
    driven: frozenset[str]  # the generators that have a device to take set-points
    solar: Mapping[str, Generator]  # as the feeder's file has them
    profile: Profile | None = None
    stand_in: bool = True
    ahead: Lookahead | None = None

    def forecast(self, moment: Moment) -> Readings:
        """For the buses that the host runs, or stands in for."""
        if self.profile is None:
            return NO_READINGS
        return expected(replace(self.plan.testbed.feeder, generators=tuple(self.solar.values())), moment)


def load_rack_scenario(testbed: Path, scenario: Path | None) -> RackScenario:
    bed = load_testbed(testbed)
    if bed.host is None:
        raise InputError(f"{testbed}: `follow` needs this machine's address as 'host'. Add it, and deploy again.")
    driven = frozenset(device.generator for own in bed.devices.values() for device in own if device.takes_setpoints)
    if not driven:
        raise InputError(f"{testbed}: no device takes set-points, so there is no loop to close. Add one, and deploy.")
    name, settings = testbed.stem, Settings(algorithm="newton", curtail=True, feedback=True)
    profile, ahead, stand_in = None, None, True
    if scenario is not None:
        document = Document.load(scenario, kind="scenario", formats=(FORMAT,))
        root = document.root
        for key in filter(root.__contains__, SIMULATED):
            raise InputError(f"{root.place(key)}: {key!r} is for a simulated plant. Remove it, or leave out --testbed.")
        name, feeder_name, profile_name = (
            root.text("name", scenario.stem),
            root.text("feeder", ""),
            root.text("profile", ""),
        )
        settings, stand_in = read_settings(root, settings.timeout), root.flag("stand_in", True)
        edges = [(row.text("bus"), row) for row in root.sections("edge")]
        day, horizon = root.integer("day", None, 1, 366), root.section("horizon")
        hours = read_hours(horizon, settings) if horizon else 0.0
        if horizon and ("forecast" in horizon or not profile_name):
            horizon.problem("on a testbed, the forecast is the scenario's 'profile'. Give it there.", "forecast")
        document.finish()
        feeder = load_feeder_beside(feeder_name, scenario) if feeder_name else bed.feeder
        profile = load_profile(beside(scenario, profile_name), feeder, day, bool(horizon)) if profile_name else None
        if horizon and profile:
            _require_charge(bed, feeder, driven, horizon)
            feeder, ahead = looking_ahead(feeder, profile, hours, horizon.place("hours"), profile.repeats)
        require_suitable(feeder, settings, root.place("algorithm"))
        bed = replace(bed, feeder=feeder)
        if feeder_name or edges:
            bed = replace(bed, pis=_dealt(bed, feeder, edges, root), feeder=feeder, schedule=None)
        document.finish()
    solar = {unit.id: unit for unit in bed.feeder.generators if unit.solar}
    for unit in solar.values():
        if not isfinite(min(unit.p_max_kw, unit.kva)):
            raise InputError(f"{bed.feeder.name}: solar unit {unit.id!r} has no peak. Give it a p_max_kw.")
    units = tuple(unit if unit.source or unit.id in driven else _left_alone(unit) for unit in bed.feeder.generators)
    bed = replace(bed, feeder=replace(bed.feeder, generators=units), pis=tuple(pi for pi in bed.pis if pi.buses))
    settings = replace(settings, **(bed.feedback if settings.feedback and bed.feedback else {"feedback": False}))
    named = method_for(bed.feeder, settings).by_area and any(bus.area for bus in bed.feeder.buses)
    plan = make_plan(bed, choose_areas(bed.feeder, None) if named else {})
    return RackScenario(name, plan, settings, driven, solar, profile, stand_in, ahead)


def _require_charge(bed: Testbed, feeder: Feeder, driven: frozenset[str], horizon: Section) -> None:
    read = {device.generator for own in bed.devices.values() for device in own if "soc_percent" in device.quantities}
    for unit in feeder.generators:
        if unit.battery and unit.id in driven - read:
            mend = "Map 'soc_percent', or set `read_soc: true`, and deploy again"
            horizon.problem(f"no device reads the charge of battery {unit.id!r}. {mend}.")


def _left_alone(unit: Generator) -> Generator:
    """No set-point can reach it, so the agents must not count on moving it. A reading of the sun still lowers it."""
    power = output(unit, AS_FILED)
    kw, kvar = power.real, power.imag
    fixed = unit._replace(p_min_kw=kw, p_max_kw=kw, q_min_kvar=kvar, q_max_kvar=kvar)
    return fixed._replace(solar=False, kvar_per_kw=None, battery=None)


def _dealt(bed: Testbed, feeder: Feeder, edges: list[tuple[str, Section]], root: Section) -> tuple[Pi, ...]:
    """A Pi with devices is wired to its buses and keeps them. Other edge buses go to the other Pis, in order."""
    known = {bus.id for bus in feeder.buses}
    pis = {pi.id: pi for pi in bed.pis if pi.id in bed.devices or not edges}
    for pi in pis.values():
        buses = [bus for bus in feeder.buses if bus.id in pi.buses]
        units = [unit for unit in feeder.generators if unit.bus in pi.buses]
        problems = [f"it has no bus {bus!r}. Use the testbed's names." for bus in pi.buses if bus not in known]
        for problem in problems or device_problems(bed.devices.get(pi.id, ()), buses, units):
            root.problem(f"{feeder.name} does not suit {pi.title}: {problem}", "feeder")
    spare = [pi for pi in bed.pis if pi.id not in pis]
    for bus, row in edges:
        if bus not in known:
            row.problem(f"{feeder.name} has no bus {bus!r}. Correct the name.", "bus")
        elif any(bus in pi.buses for pi in pis.values()):
            continue
        elif not spare:
            row.problem(f"no Pi without devices is left for bus {bus!r}. List fewer buses.", "bus")
        else:
            pi = spare.pop(0)
            pis[pi.id] = pi._replace(buses=(bus,), first_bus=pi.id)
    return tuple(pis.values())
