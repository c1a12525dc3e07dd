"""What a newcomer should be told beside an answer: why it looks as it does, and what to try next."""

import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping
from math import ceil, floor, inf, sqrt
from pathlib import Path

import numpy as np

from agent.formats.document import some
from agent.grid.conditions import Conditions, unit_under
from agent.grid.elements import MOST_VM, voltage_places
from agent.grid.phases import CONSTANT_POWER, PHASES
from agent.grid.unbalance import unbalance_limits
from agent.runtime.settings import Settings
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow, service_pu
from sim_host.powerflow.network import Flow
from sim_host.results.ac_check import Check

NEAR = 0.12  # relative; how close to sqrt(3), or to its inverse, a voltage must be to suggest a wrong base
ROOM = 0.002  # p.u. that suggested limits leave around a known operating point
DEFAULT_LIMITS, OPENDSS_LIMITS = (0.9, 1.1), (0.95, 1.05)


def on_answer(feeder: Feeder, settings: Settings, check: Check) -> list[str]:
    lowered = _lowered_loads(feeder, check) if settings.objective == "cost" else []
    return [*wrong_base(feeder, check.flow), *_nothing_to_control(feeder), *lowered]


def on_problem(feeder: Feeder, settings: Settings, periods: Iterable[Conditions]) -> list[str]:
    """Whatever the answer."""
    sources = [unit for unit in feeder.generators if unit.source]
    prices = (unit_under(unit, now).cost_per_mwh for now in periods for unit in sources)
    notes = [*feeder.notes, *feeder.opf_notes, *_service_voltages(feeder, settings.objective)]
    held = {bus.id for bus, _ in unbalance_limits(feeder.buses, feeder.generators)}
    idle = [bus.id for bus in feeder.buses if bus.max_unbalance < inf and bus.id not in held]
    if idle and "max_unbalance" not in feeder.options:
        notes.append(f"max_unbalance has no effect at bus {some(idle)}: it needs three phases, and no source.")
    if settings.objective == "cost" and min(prices, default=0.0) < 0:
        notes.append(
            "At a negative price, losses earn money, so the problem is not convex. An answer is then a local optimum, "
            "and a warm start, as in a Solver or `follow`, can end at a poorer one than a cold start."
        )
    return notes


def _service_voltages(feeder: Feeder, objective: str) -> Iterator[str]:
    places = voltage_places(feeder.buses, feeder.generators) if feeder.three_phase else []
    across = [place for place in places if place.service_to and place.vm_max < np.inf]
    ways = [
        f"{way} at bus {some(buses)}"
        for way, is_line in (("from phase to neutral", False), ("between phases", True))
        if (buses := list(dict.fromkeys(place.bus for place in across if place.between_phases == is_line)))
    ]
    if ways:
        yield f"The voltage limits hold {', and '.join(ways)}. `service_pu` is that voltage; `vm_pu` is to ground."
    if ways and objective == "voltage":
        yield "The `voltage` objective brings `vm_pu` near 1 p.u., which there is not what customers see."
    if spare := [place.id for place in places if place.phase in PHASES and not place.is_service]:
        yield f"No customer can be served from node {some(spare)}, so no voltage limit holds there."


def on_infeasible(feeder: Feeder, settings: Settings, flow: Flow, kinds: Collection[str]) -> list[str]:
    """`flow` is the point that breaks the limits least, and `kinds` are those of the agents' findings."""
    if doubts := wrong_base(feeder, flow):
        return doubts
    advice = [*_other_taps(feeder, settings), *_nothing_to_control(feeder)]
    if not any(kind.startswith("voltage") for kind in kinds):
        return advice
    fed = {unit.bus for unit in feeder.generators if unit.source}
    places = zip(voltage_places(feeder.buses, ()), service_pu(feeder, flow).tolist(), strict=True)
    limited = [(place, vm) for place, vm in places if place.bus not in fed and place.is_service]
    limits, suffix = {(place.vm_min, place.vm_max) for place, _ in limited}, Path(feeder.origin).suffix.lower()
    usual = OPENDSS_LIMITS if feeder.three_phase or suffix in (".dss", ".txt") else DEFAULT_LIMITS
    if limits == {usual} and "voltage_limits" not in feeder.options and suffix not in (".m", ".mat"):
        advice.append(f"The limits of {usual[0]} to {usual[1]} p.u. are our defaults, for a file that sets none.")
    low = min((min(place.vm_min, floor(100 * (vm - ROOM)) / 100) for place, vm in limited), default=0.0)
    high = max((max(place.vm_max, ceil(100 * (vm + ROOM)) / 100) for place, vm in limited), default=np.inf)
    if high <= MOST_VM and all(kind.startswith(("voltage", "source")) for kind in kinds):
        wider = {"voltage_limits": [max(low, 0.0), high]} | ({"unlimited_source": True} if "source" in kinds else {})
        advice.append(f"This will solve:\n  {_command(feeder, settings, wider)}")
    return advice


def wrong_base(feeder: Feeder, flow: Flow) -> list[str]:
    vm = service_pu(feeder, flow)
    doubted = np.abs(np.abs(np.log(np.maximum(vm, 1e-9))) - np.log(sqrt(3))) < NEAR
    if not doubted.any():
        return []
    places = voltage_places(feeder.buses, ())
    mend = (
        "`Set VoltageBases`, whose values are line to line" if feeder.three_phase else "its kV, which is line to line"
    )
    return [
        f"Bus {places[k].id} is at {vm[k]:.2f} p.u., which suggests a voltage base that is out by the square "
        f"root of 3. Check {mend}."
        for k in [k for k in np.flatnonzero(doubted) if places[k].is_service][:1]
    ]


def has_controls(feeder: Feeder) -> bool:
    """Whether a generator's output or a source's voltage is left to choose."""
    fed = {unit.bus for unit in feeder.generators if unit.source and unit.phases is None}
    ranged = (u.p_min_kw < u.p_max_kw or u.q_min_kvar < u.q_max_kvar for u in feeder.generators if not u.source)
    return any(ranged) or any(bus.vm_min < bus.vm_max for bus in feeder.buses if bus.id in fed)


def _other_taps(feeder: Feeder, settings: Settings) -> list[str]:
    if not (feeder.taps or feeder.capacitors) or feeder.horizon or "taps" in feeder.options:
        return []
    command = _command(feeder, settings, {"taps": True})
    return [f"Taps and capacitors were held where the file has them. To choose them too, try `{command}`."]


def _nothing_to_control(feeder: Feeder) -> list[str]:
    if has_controls(feeder) or "taps" in feeder.options:
        return []
    return [
        "There is nothing to control, so this is the plain power flow. List generators in an overlay, or add solar "
        f"units with `opf-host convert {_name(feeder)} pv.yaml --pv 0.3`."
    ]


def _command(feeder: Feeder, settings: Settings, changes: Mapping[str, object]) -> str:
    options = {"objective": settings.objective != "cost" and settings.objective, "curtail": settings.curtail}
    words = ["opf-host solve", _name(feeder)]
    for name, value in {**options, **feeder.options, **changes}.items():
        text = ",".join(f"{part:g}" for part in value) if isinstance(value, list) else "" if value is True else value
        words += [f"--{name.replace('_', '-')} {text}".strip()] if value else []
    return " ".join(words)


def _name(feeder: Feeder) -> str:
    """As a shell needs it."""
    return shlex.quote(feeder.origin) if feeder.origin and not feeder.origin.startswith("the ") else "FEEDER"


def _lowered_loads(feeder: Feeder, check: Check) -> list[str]:
    """A note if the saving comes from loads that draw less at a lower voltage, while the loss rises."""
    legs = (leg for bus in feeder.buses if bus.phases for leg in bus.phases.legs)
    balanced = (bus.shunt_kw > bus.shunt_loss_kw or bus.current_kw or bus.impedance_kw for bus in feeder.buses)
    if not (any(balanced) or any(leg.law != CONSTANT_POWER for leg in legs)):
        return []
    plain, solved = power_flow(feeder), check.flow
    if not plain.converged:
        return []
    was, now = (float(flow.generation.real.sum()) - flow.loss_kw for flow in (plain, solved))
    if not was - now > solved.loss_kw - plain.loss_kw > 0.01 * plain.loss_kw:
        return []
    return [
        f"The least cost raises the loss from {plain.loss_kw:.1f} to {solved.loss_kw:.1f} kW, because it lowers the "
        f"voltage so that voltage-dependent loads draw {was - now:.1f} kW less. "
        "For the least loss, use --objective loss."
    ]
