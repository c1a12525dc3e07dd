"""The whole grid, where no host tells of it: a power flow of the feeder's file with what the Pis report."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from agent.grid.conditions import Conditions, Power, under
from agent.grid.layouts import Layouts
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow
from sim_host.watch.news import GridState

Answer = Mapping[str, Any]  # a Pi's report


class Reported(NamedTuple):
    loads: dict[str, Power]  # by bus
    outputs: dict[str, complex]  # by generator
    source_vm: dict[str, float]  # by bus


def reported(feeder: Feeder, answers: Sequence[Answer]) -> Reported:
    """A unit's output is the measured one, or else the set-point in force, or else the last that was computed."""
    devices = [device for answer in answers for device in answer.get("devices", ()) if device["health"] == "ok"]
    metered = {device["bus"] for device in devices}
    filed = {bus.id: (bus.p_kw, bus.q_kvar) for bus in feeder.buses if bus.id in metered}
    units = {unit.id: unit for unit in feeder.generators if not unit.source}
    sources = {unit.bus for unit in feeder.generators if unit.source}

    loads: dict[str, Power] = {}
    computed = (setpoint for answer in answers for setpoint in answer.get("setpoints", ()))
    outputs = {name: complex(kw, kvar) for name, kw, kvar in computed if name in units}
    for device in devices:
        bus, name, shown, setpoint = device["bus"], device["generator"], device["readings"], device["setpoint"]
        if bus in filed and shown.keys() & {"load_kw", "load_kvar"}:
            kw, kvar = loads.get(bus, filed[bus])
            loads[bus] = shown.get("load_kw", kw), shown.get("load_kvar", kvar)
        if name in units and setpoint:
            guess = outputs.get(name, complex(units[name].p_kw, units[name].q_kvar))
            kw = _first_known(setpoint.get("output_kw"), setpoint["p_kw"], guess.real)
            outputs[name] = complex(kw, _first_known(setpoint.get("output_kvar"), setpoint["q_kvar"], guess.imag))
    source_vm = {bus: vm for answer in answers for bus, vm in answer.get("source_vm", {}).items() if bus in sources}
    return Reported(loads, outputs, source_vm)


def estimated(feeder: Feeder, known: Reported, layouts: Layouts) -> GridState | None:
    """None if there is no such power flow."""
    loaded = under(feeder, Conditions(loads=known.loads))
    flow = power_flow(loaded, known.outputs or None, known.source_vm, layouts=layouts)
    units = sum(not unit.source for unit in feeder.generators)
    origin = (
        f"a power flow has it, with the {len(known.loads)} loads and the {len(known.outputs)} of {units} generators "
        "that Pis report, and all else as in the file"
    )
    return GridState.of(origin, loaded, flow) if flow.converged else None


def _first_known(*values: float | None) -> float:
    return next(value for value in values if value is not None)
