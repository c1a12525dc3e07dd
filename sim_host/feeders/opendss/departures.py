"""Where an OPF or a plan departs from what OpenDSS would do with a circuit, as notes for the result."""

from collections.abc import Iterator
from typing import Any

from agent.formats.document import some
from sim_host.feeders.opendss.circuit import VM_MAX, VM_MIN, Circuit
from sim_host.feeders.opendss.elements import DISPATCHERS, elements


def opf_notes(circuit: Circuit) -> Iterator[str]:
    dss = circuit.dss
    if taken := [unit.id for unit in circuit.generators if unit.id in circuit.controlled and unit.solar]:
        yield f"The OPF takes over {some(taken)} from InvControl or ExpControl, and setpoints.dss turns controls off."
    holding = _with_value(dss, ("generator",), "model", "3")
    if uneven := list(dict.fromkeys((*circuit.uneven, *holding))):
        yield (
            f"The OPF gives {some(uneven)} constant power, equal in each phase, and so does setpoints.dss. "
            "As the file stands, the power differs, because of the model or a voltage outside Vminpu to Vmaxpu."
        )
    if forming := _with_value(dss, ("pvsystem", "storage"), "controlmode", "gfm"):
        yield f"The OPF takes {some(forming)} as following the grid, and not as grid-forming."
    low, high = dss.Settings.NormVminpu(), dss.Settings.NormVmaxpu()
    if (low, high) != (VM_MIN, VM_MAX):
        yield f"The file's NormVminpu and NormVmaxpu are limits only with --voltage-limits {low:g},{high:g}."


def plan_notes(circuit: Circuit) -> Iterator[str]:
    dss = circuit.dss
    yield from circuit.plan_notes
    if dispatchers := list(elements(dss, DISPATCHERS)):
        yield f"The plan replaces the dispatch by {some(dispatchers)}."
    if fuelled := _with_value(dss, ("generator",), "usefuel", "yes"):
        yield f"The plan does not count the fuel of {some(fuelled)}, which OpenDSS stops when that runs out."
    curved = (name for name in _with_value(dss, ("load",), "model", "4") if _value(dss, name, "cvrcurve"))
    if names := list(curved):
        yield (
            f"The CVRCurve of {some(names)} sets its power at the voltages of OpenDSS's own day. Where the plan moves "
            "those, the load follows CVRWatts and CVRVars."
        )


def _value(dss: Any, name: str, key: str) -> str:
    dss.Circuit.SetActiveElement(name)
    return str(dss.Properties.Value(key)).lower()


def _with_value(dss: Any, kinds: tuple[str, ...], key: str, value: str) -> list[str]:
    return [name for name in elements(dss, kinds) if dss.Properties.Value(key).lower() == value]
