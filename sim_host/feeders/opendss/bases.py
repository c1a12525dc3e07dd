"""Voltage bases for the buses to which a script gives none."""

from math import isclose, sqrt
from typing import Any

from sim_host.feeders.opendss.elements import WINDINGS, elements, listed, phasors

NEUTRAL = 0.3  # a node below this share of its bus's highest voltage is no phase


def fill_bases(dss: Any) -> dict[str, float]:
    """Give each live bus that lacks a voltage base the nearest rated one. Return those, in kV from line to line."""
    dss.Text.Command("MakeBusList")
    given = {}
    for index, bus in enumerate(names := dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        if kv := dss.Bus.kVBase():
            given[bus] = kv * sqrt(3)
    if len(given) == len(names):
        return {}

    # OpenDSS solves the circuit with no load and chooses for every bus, so the given bases are put back.
    levels = _levels(dss, sorted(set(given.values())))
    dss.Settings.VoltageBases(levels)
    dss.Text.Command("CalcVoltageBases")
    found = {}
    for bus in set(names) - given.keys():
        dss.Circuit.SetActiveBus(bus)
        node_kv = abs(phasors(dss.Bus.Voltages())) / 1000
        if node_kv.any():
            # OpenDSS goes by the node that the script names first, even if that is a neutral.
            seen = sqrt(3) * next(kv for kv in node_kv if kv >= NEUTRAL * node_kv.max())
            found[bus.lower()] = min(levels, key=lambda level: abs(1 - seen / level))
    for bus, kv in (given | found).items():
        dss.Text.Command(base_command(bus, kv))
    return {bus: found[bus] for bus in map(str.lower, names) if bus in found}


def _levels(dss: Any, given: list[float]) -> list[float]:
    """The kV to choose from: the bases that are given, and the ratings of sources and windings."""
    rated: list[tuple[bool, float]] = []
    for name in elements(dss, ("vsource", *WINDINGS)):
        single = dss.CktElement.NumPhases() == 1
        for kv in map(float, listed(dss.Properties.Value("basekv" if name.startswith("vsource.") else "kvs"))):
            rated += [(single, kv), (single, kv * sqrt(3))] if single else [(single, kv)]
    levels = list(given)
    for _, kv in sorted(rated, key=lambda rating: rating[0]):  # three-phase ratings are the rounder figures
        if kv > 0 and not any(isclose(kv, level, rel_tol=0.02) for level in levels):
            levels.append(kv)
    return levels


def base_command(bus: str, kv: float) -> str:
    return f'SetkVBase bus="{bus}" kVLL={kv:.15g}'
