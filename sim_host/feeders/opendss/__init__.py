"""OpenDSS circuits. OpenDSS itself reads and settles them; we take the admittances that it ends with."""

from collections.abc import Iterator
from pathlib import Path

from agent.errors import InputError
from agent.formats.document import some
from agent.grid.phases import Leg
from sim_host.model.notes import warn
from sim_host.feeders.opendss.agreement import disagreement
from sim_host.feeders.opendss.branches import grounded, read_branch
from sim_host.feeders.opendss.circuit import VM_MAX, VM_MIN, Circuit
from sim_host.feeders.opendss.controls import held_state, with_stepped
from sim_host.feeders.opendss.elements import BRANCHES, UNITS, elements, kind_of
from sim_host.feeders.opendss.engine import Settled, settled_circuit, unsupplied
from sim_host.feeders.opendss.loads import ADMITTANCE
from sim_host.feeders.opendss.setpoints import setpoints_dss
from sim_host.model.feeder import Feeder
from sim_host.model.validate import validate

__all__ = ["read_opendss", "setpoints_dss"]


def read_opendss(path: Path, ampacities: bool = False) -> Feeder:
    """A three-phase feeder. With `ampacities`, each element's NormAmps is its limit."""
    with settled_circuit(path) as settled:
        feeder, loads = _to_feeder(settled, path, ampacities)
        feeder = validate(feeder)
        for warning in filter(None, (*settled.warnings, disagreement(settled.dss, feeder, loads))):
            warn(f"{path}: {warning}")
        return with_stepped(feeder, settled.dss)


def _to_feeder(settled: Settled, path: Path, ampacities: bool) -> tuple[Feeder, dict[str, list[Leg]]]:
    """The feeder, and the legs of each load. What the user should know is added to `settled.warnings`."""
    dss = settled.dss
    circuit = Circuit(dss, path)
    branches = [read_branch(dss, name, ampacities) for name in elements(dss, BRANCHES)]
    branches = [branch for branch in branches if kind_of(branch.name) != "fault" or branch.y.any()]
    loads = {name: circuit.read_load(name) for name in elements(dss, ("load",))}
    circuit.energise(branches, list(elements(dss, ("vsource",))), loads)
    circuit.add_branches(branches)
    for name, (bus, legs) in loads.items():
        circuit.add_load(name, bus, legs)
    for name in elements(dss, ("vsource", *UNITS)):
        try:
            circuit.add_unit(name)
        except InputError as error:
            circuit.problems.append(f"{name}: {error}")
    circuit.check()

    # What the user should know, and the commands that repeat this state in OpenDSS.
    if circuit.dead:
        settled.warnings.append(unsupplied(circuit.dead))
    if circuit.scaled:
        settled.warnings.append(
            f"OpenDSS departs from the load model at {some(circuit.scaled)}. We scale each to draw OpenDSS's power at "
            "the solved voltage, so it may differ at others. Check its kV, or give it model=1."
        )
    if faults := [branch.name for branch in branches if kind_of(branch.name) == "fault"]:
        settled.warnings.append(f"the snapshot includes {some(faults)}. For normal operation, `Disable {faults[0]}`.")
    commands = [*settled.commands, *(f"Disable {name}" for name in circuit.dead if kind_of(name) in UNITS)]
    if dss.Solution.LoadModel() == ADMITTANCE:  # it would make impedances of the set-points too
        commands += ("Set LoadModel=PowerFlow", "BatchEdit Load..* Model=2")
    feeder = Feeder(
        dss.Circuit.Name(),
        tuple(map(circuit.bus, circuit.nodes)),
        tuple(circuit.lines),
        tuple(circuit.generators),
        origin=str(path),
        held_state="\n".join([*commands, held_state(dss)]),
        own_outputs=tuple(circuit.outputs),
        opf_notes=tuple(_opf_notes(circuit)),
    )
    return grounded(feeder), {name: legs for name, (_, legs) in loads.items()}


def _opf_notes(circuit: Circuit) -> Iterator[str]:
    if taken := [unit.id for unit in circuit.generators if unit.id in circuit.controlled and unit.solar]:
        yield f"The OPF takes over {some(taken)} from InvControl or ExpControl, and setpoints.dss turns controls off."
    if circuit.uneven:
        yield (
            f"The OPF gives {some(circuit.uneven)} constant power, equal in each phase, and so does setpoints.dss. "
            "As the file stands, the power differs, because of the model or a voltage outside Vminpu to Vmaxpu."
        )
    low, high = circuit.dss.Settings.NormVminpu(), circuit.dss.Settings.NormVmaxpu()
    if (low, high) != (VM_MIN, VM_MAX):
        yield f"The file's NormVminpu and NormVmaxpu are limits only with --voltage-limits {low:g},{high:g}."
