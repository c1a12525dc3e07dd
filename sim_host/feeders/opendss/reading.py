"""A settled circuit as a feeder, with what its user should know."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from agent.errors import InputError
from agent.formats.document import some
from agent.grid.phases import Leg
from sim_host.feeders.opendss.branches import grounded, read_branch
from sim_host.feeders.opendss.circuit import Circuit
from sim_host.feeders.opendss.controls import held_state
from sim_host.feeders.opendss.departures import opf_notes, plan_notes
from sim_host.feeders.opendss.elements import BRANCHES, UNITS, elements, kind_of
from sim_host.feeders.opendss.engine import Settled, hold_controls, unsupplied
from sim_host.feeders.opendss.floating import with_spares_tied, wye_units_without_ground
from sim_host.feeders.opendss.loads import ADMITTANCE
from sim_host.model.feeder import Feeder
from sim_host.model.validate import validate


class Reading(NamedTuple):
    feeder: Feeder
    loads: Mapping[str, Sequence[Leg]]  # the legs of each Load, those on dead nodes too
    leg_loads: Mapping[str, Sequence[str]]  # by bus, the Load that each of its legs belongs to
    controlled: Mapping[str, bool]  # the inverters that a control has acted on
    warnings: Sequence[str]


def read_circuit(settled: Settled, path: Path, ampacities: bool = False) -> Reading:
    """A wye unit with no ground is first put in delta in the engine too, so that both have the same one solution."""
    reading = _read(settled, path, ampacities)
    if floating := wye_units_without_ground(reading.feeder):
        for command in (f"Edit {name} conn=delta" for name in floating):
            settled.dss.Text.Command(command)
            settled.commands.append(command)
        hold_controls(settled.dss, path)
        settled.warnings.append(
            f"{some(floating)} is in wye where nothing else is grounded, so the circuit has several solutions. We "
            "connect it in delta, as a three-wire unit, and so does setpoints.dss. OpenDSS's voltages to ground may "
            "differ there. Give it conn=delta, or ground the winding."
        )
        reading = _read(settled, path, ampacities)
    return reading


def _read(settled: Settled, path: Path, ampacities: bool) -> Reading:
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

    # The commands that repeat this state in OpenDSS.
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
        opf_notes=tuple(opf_notes(circuit)),
        plan_notes=tuple(plan_notes(circuit)),
    )
    faults = [branch.name for branch in branches if kind_of(branch.name) == "fault"]
    load_legs = {name: legs for name, (_, legs) in loads.items()}
    feeder = validate(with_spares_tied(validate(grounded(feeder)), dss))
    return Reading(feeder, load_legs, circuit.leg_loads, circuit.controlled, list(_warnings(circuit, faults)))


def _warnings(circuit: Circuit, faults: list[str]) -> Iterator[str]:
    if circuit.dead:
        yield unsupplied(circuit.dead)
    if circuit.scaled:
        yield (
            f"OpenDSS departs from the load model at {some(circuit.scaled)}. We scale each to draw OpenDSS's power at "
            "the solved voltage, so it may differ at others. Check its kV, or give it model=1."
        )
    if faults:
        yield f"the snapshot includes {some(faults)}. For normal operation, `Disable {faults[0]}`."
