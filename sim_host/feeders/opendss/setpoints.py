"""A result's set-points as OpenDSS commands."""

import re
from collections.abc import Iterator, Mapping
from math import sqrt
from typing import Any

from agent.errors import InputError
from agent.grid.elements import Generator
from agent.grid.phases import PHASES
from sim_host.feeders.opendss.controls import switching_commands
from sim_host.model.feeder import Feeder

# Outside this band of voltage, OpenDSS turns a unit into an impedance.
_CONSTANT_POWER = "Model=1 Balanced=No VMinpu=0.1 VMaxpu=2"
# With these, a PVSystem's output is its Pmpp and its kvar, whatever the panel's curves and the inverter's thresholds.
_PLAIN_PV = "Irradiance=1 %Pmpp=100 %CutIn=0 %CutOut=0 %PMinNoVars=0 %PMinkvarMax=0 PFPriority=No LimitCurrent=No"
_FLAT = "edge_opf_flat"


def setpoints_dss(feeder: Feeder, result: Mapping[str, Any]) -> str:
    """A script to redirect after the master file. Solving it gives the result's voltages."""
    if not feeder.three_phase:
        raise InputError(f"{feeder.name} is balanced, so it has no OpenDSS set-points. Solve it in three phases.")
    rows = {row["id"]: row for row in result["generators"]}
    kv = {bus.id: bus.kv for bus in feeder.buses}
    taken = {unit.id for unit in feeder.generators}
    replaced = {own.id for own in feeder.own_outputs if own.replaced}

    # The state that the feeder was read in, then each unit by the command that its kind takes.
    commands = [f"! Set-points for {feeder.name}. Redirect this file after the master file, then Solve."]
    commands += (feeder.held_state, *_positions(feeder, result), "Set GenMult=1")
    if any(name.startswith("pvsystem.") for name in taken):
        commands.append(f"New XYCurve.{_FLAT} npts=2 xarray=[0 1] yarray=[1 1]")
    for unit in feeder.generators:
        if unit.source:
            shares = unit.phases.vm_share if unit.phases else (1.0,)
            for name, share in zip(re.split(r"\+(?=vsource\.)", unit.id), shares, strict=False):
                commands.append(f"Edit {name} pu={(unit.vm_pu or 1.0) * share / shares[0]:.12g}")
            continue
        if unit.id not in rows:
            raise InputError(f"The result has no set-point for {unit.id}. Give a solved result of this feeder.")
        kw, kvar = rows[unit.id]["p_kw"], rows[unit.id]["q_kvar"]
        if unit.id in replaced:
            commands += (f"Disable {unit.id}", *_new_generators(unit, kv[unit.bus], kw, kvar, taken))
        elif unit.id.startswith("pvsystem."):
            power = f"Pmpp={max(kw, 1e-9):.12g} kvar={kvar:.12g}"  # OpenDSS divides by Pmpp
            commands.append(f"Edit {unit.id} {power} {_PLAIN_PV} EffCurve={_FLAT} P-TCurve={_FLAT} {_CONSTANT_POWER}")
        elif unit.id.startswith("generator."):
            commands.append(f"Edit {unit.id} kW={kw:.12g} kvar={kvar:.12g} DispValue=0 {_CONSTANT_POWER}")
        else:
            commands += _new_generators(unit, kv[unit.bus], kw, kvar, taken)
    commands.append("Set Tolerance=1e-8 MaxIterations=1000")
    return "\n".join(commands) + "\n"


def _positions(feeder: Feeder, result: Mapping[str, Any]) -> Iterator[str]:
    """The taps and steps that the result chose, and the capacitors that an overlay added or switched."""
    for row in result.get("taps", ()):
        held = re.findall(rf"^Edit {re.escape(row['id'])} wdg=(\d+) ", feeder.held_state, re.MULTILINE)
        yield f"Edit {row['id']} wdg={held[-1] if held else 2} tap={row['tap']:.12g}"
    chosen = {row["id"]: row["steps_on"] for row in result.get("capacitors", ())}
    buses = {bus.id: bus for bus in feeder.buses}
    for number, bank in enumerate(feeder.capacitors, 1):
        steps_on, bus = int(chosen.get(bank.id, bank.steps_on)), buses[bank.bus]
        if bank.shunts:
            yield from switching_commands(bank.id, bank.steps, steps_on)
        elif (kvar := steps_on * bank.step_kvar) and bus.phases:
            nodes = [node for node in bus.phases.nodes if node in PHASES]
            for node in nodes:
                yield (
                    f"New {'Capacitor' if kvar > 0 else 'Reactor'}.edge_opf_{number}_{node} Phases=1 "
                    f"Bus1={bus.id}.{node} kV={bus.kv / sqrt(3):.12g} kvar={abs(kvar) / len(nodes):.12g}"
                )


def _new_generators(unit: Generator, bus_kv: float, kw: float, kvar: float, taken: set[str]) -> Iterator[str]:
    """One single-phase Generator for each leg, which suits any connection."""
    assert unit.phases is not None
    legs = unit.phases.legs
    for a, b in legs:
        name = "generator." + re.sub(r"[^\w-]", "_", unit.id.lower()) + (f"_{a}{b}" if legs[1:] else "")
        while name in taken:
            name += "_"
        taken.add(name)
        kv = bus_kv if 1 <= min(a, b) <= max(a, b) <= 3 else bus_kv / sqrt(3)
        yield (
            f"New {name} Phases=1 Bus1={unit.bus}.{a}.{b} kV={kv:.6g} kW={kw / len(legs):.12g} "
            f"kvar={kvar / len(legs):.12g} {_CONSTANT_POWER}"
        )
