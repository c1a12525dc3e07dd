"""From the volts that a device shows to the p.u. of its bus, or of the service voltages at that bus's nodes."""

from collections.abc import Mapping
from math import isclose, isfinite, sqrt

from agent.averages import fmean
from agent.devices.config import Device
from agent.grid.elements import Bus, Generator
from agent.grid.phases import PHASES, is_phase

PLAUSIBLE_PU = (0.6, 1.4)  # narrow enough to catch a nominal that is out by the root of 3
LINES = ("ab", "bc", "ca")
SPLIT_PHASE_VOLTS = 240.0
WYE_VOLTS = (208.0, 416.0)  # by which files give a split-phase bus, as if its legs were a wye's


def per_unit(shown: Mapping[str, float], device: Device, bus: Bus, unit: Generator) -> tuple[dict[str, float], str]:
    """The usable voltages, keyed like `Readings.voltages`, and what is wrong with any that were left out."""
    nominal = device.nominal_volts or 1e3 * bus.kv
    is_split = _is_split_phase(shown, nominal)
    to_neutral = nominal / 2 if is_split else nominal / sqrt(3)
    legs = unit.phases.legs if unit.phases else ()
    service_to = dict(zip(bus.phases.nodes, bus.phases.service_to, strict=False)) if bus.phases else {}
    pairs = {node: other for node, other in service_to.items() if bus.phases and is_phase(bus.phases, other)}
    if _repeats_its_phase(shown) or (pairs and len(legs) == 1 and _live(shown) == {"a"}):
        # That phase is across two lines or to neutral, whichever the nominal is nearer to
        shown = {quantity: volts for quantity, volts in shown.items() if quantity != "volts_ab"}
        to_neutral = nominal if shown["volts_a"] > sqrt(nominal * to_neutral) else to_neutral

    good: dict[str, float] = {}
    bad: dict[str, str] = {}
    for quantity, volts in shown.items():
        terminals = quantity.removeprefix("volts_")
        base = nominal if terminals in LINES else to_neutral
        lowest, highest = device.bounds(quantity, PLAUSIBLE_PU[0] * base, PLAUSIBLE_PU[1] * base)
        if lowest <= volts <= highest:
            good[terminals] = volts / base
        elif isfinite(volts) and volts:  # a phase that a device lacks shows as 0, or as not implemented
            bad[terminals] = f"{quantity} is {volts:.6g} V, outside {lowest:.6g} to {highest:.6g}"
    phases = {name: vm for name, vm in good.items() if name not in LINES}
    if not phases and all(name in LINES for name in bad):
        phases = _from_lines(good)
    problem = next(iter(bad.values()), "")
    if bus.phases is None:  # the mean of the remaining phases would be another quantity
        voltages = {bus.id: fmean(phases.values())} if phases and not problem else {}
    elif pairs:
        is_single = len(legs) == 1 and set(good) <= {"a", "ab"}
        lines = {"ab": fmean(good.values())} if is_single and good else good
        letters = dict(zip(device.phases or (legs[0] if is_single else PHASES), "abc", strict=False))
        between = {
            node: _between(letters.get(node, ""), letters.get(other, ""), lines) for node, other in pairs.items()
        }
        voltages = {f"{bus.id}.{node}": vm for node, vm in between.items() if vm}
    else:
        nodes = [node for node in bus.phases.nodes if node in PHASES]
        own = [node for node in nodes if unit.phases is None or any(node in leg for leg in unit.phases.legs)]
        if is_split and phases and len(device.phases or own) == 1:  # both legs are fed from that one phase
            phases = {} if problem else {"a": fmean(phases.values())}
        wired = device.phases or (own if len(own) == 1 and set(phases) == {"a"} else PHASES)
        seen = {node: phases[name] for name, node in zip("abc", wired, strict=False) if name in phases}
        voltages = {f"{bus.id}.{node}": vm for node, vm in seen.items() if node in nodes}
        missing = [node for node in device.phases or own if node not in seen and _is_mapped(node, wired, shown)]
        if voltages and missing and not problem:
            problem = f"it shows no voltage on phase {missing[0]}"
    return voltages, problem or ("" if voltages else f"it shows no voltage of bus {bus.id}")


def _live(shown: Mapping[str, float]) -> set[str]:
    return {quantity.removeprefix("volts_") for quantity, volts in shown.items() if volts > 0}


def _is_split_phase(shown: Mapping[str, float], nominal: float) -> bool:
    """Two legs in opposition, whose voltages add up to that between them. Two phases of a wye give 13% less."""
    live = _live(shown)
    if live - set(LINES) != {"a", "b"} or any(isclose(nominal, volts, rel_tol=0.01) for volts in WYE_VOLTS):
        return False
    if "ab" in live:
        return isclose(shown["volts_a"] + shown["volts_b"], shown["volts_ab"], rel_tol=0.05)
    return isclose(nominal, SPLIT_PHASE_VOLTS, rel_tol=0.05)


def _repeats_its_phase(shown: Mapping[str, float]) -> bool:
    return _live(shown) == {"a", "ab"} and isclose(shown["volts_a"], shown["volts_ab"], rel_tol=0.02)


def _is_mapped(node: int, wired: tuple[int, ...] | list[int], shown: Mapping[str, float]) -> bool:
    return any(f"volts_{name}" in shown for name, at in zip("abc", wired, strict=False) if at == node)


def _between(one: str, other: str, vm: Mapping[str, float]) -> float | None:
    """The line voltage as shown, or else from those of its two phases, as if they were 120 degrees apart."""
    if shown := next((vm[line] for line in LINES if line in vm and {one, other} == set(line)), None):
        return shown
    return sqrt((vm[one] ** 2 + vm[one] * vm[other] + vm[other] ** 2) / 3) if one in vm and other in vm else None


def _from_lines(vm: Mapping[str, float]) -> dict[str, float]:
    """Three sides give each corner's distance from the triangle's centre: exact if there is no zero sequence."""
    phases = {}
    for name in "abc":
        touching = [value for line, value in vm.items() if name in line]
        if len(vm) == len(LINES):
            square = sum(value**2 for value in touching) - sum(value**2 for value in vm.values()) / 3
            phases[name] = sqrt(max(square, 0.0))
        elif touching:
            phases[name] = fmean(touching)
    return phases
