"""OpenDSS as the plant of a closed loop. Taps, capacitors and switches stay where its own solution leaves them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np

from agent.errors import InputError
from agent.grid.elements import service_voltages
from sim_host.feeders.opendss.elements import engine_voltages
from sim_host.feeders.opendss.engine import settled_circuit, solve
from sim_host.feeders.opendss.reading import Reading, read_circuit
from sim_host.feeders.opendss.setpoints import setpoints_dss
from sim_host.model.feeder import Feeder

_CONSTANT_POWER = "Model=1 VMinpu=0.1 VLowpu=0.05 VMaxpu=2"
_LAW = ("model", "vminpu", "vmaxpu", "vlowpu", "cvrwatts", "cvrvars", "zipv")


class CircuitPlant:
    """Each leg of a load becomes a Load of its own with the same model, so that conditions can set it."""

    def __init__(self, dss: Any, reading: Reading) -> None:
        self._dss, self._laws = dss, {}
        for bus, names in reading.leg_loads.items():
            for number, name in enumerate(names):
                dss.Circuit.SetActiveElement(name)
                values = {key: dss.Properties.Value(key) for key in _LAW}
                self._laws[bus, number] = " ".join(f"{key}={value}" for key, value in values.items() if value)
        for command in (*(f"Disable {name}" for name in reading.loads), "Set Year=0 ControlMode=OFF"):
            dss.Text.Command(command)
        self._defined: set[str] = set()

    def flow(self, feeder: Feeder, power: Mapping[str, complex]) -> tuple[list[float], float, float] | None:
        """With that feeder's loads and source, and these kW + j kvar: the service voltages, loss and source's kW."""
        dss, rows = self._dss, [{"id": name, "p_kw": kva.real, "q_kvar": kva.imag} for name, kva in power.items()]
        setpoints = setpoints_dss(replace(feeder, held_state=""), {"generators": rows}).splitlines()
        for command in filter(None, (*setpoints, *self._load_commands(feeder))):
            verb, name, *_ = command.split()
            dss.Text.Command(command.replace("New", "Edit", 1) if verb == "New" and name in self._defined else command)
            self._defined |= {name} if verb == "New" else set()
        try:
            solve(dss, feeder.origin)
        except InputError:
            return None
        nodes = [(bus, node) for bus in feeder.buses if bus.phases for node in bus.phases.nodes]
        voltage = engine_voltages(dss, [(bus.id, node) for bus, node in nodes])
        vm_pu = abs(voltage) * sqrt(3) / [bus.kv for bus, _ in nodes]
        service = service_voltages(feeder.buses, vm_pu.tolist(), np.degrees(np.angle(voltage)).tolist())
        return list(service), dss.Circuit.Losses()[0] / 1e3, -dss.Circuit.TotalPower()[0]

    def _load_commands(self, feeder: Feeder) -> Iterator[str]:
        """A leg that conditions added earlier and no longer have is left with no load."""
        yield "BatchEdit Load.^edge_opf_ kW=0 kvar=0"
        for place, bus in enumerate(feeder.buses):
            for number, leg in enumerate(bus.phases.legs if bus.phases else ()):
                name, power = f"Load.edge_opf_{place}_{number}", f"kW={leg.p_kw:.12g} kvar={leg.q_kvar:.12g}"
                if name in self._defined:
                    yield f"Edit {name} {power}"
                else:
                    law = self._laws.get((bus.id, number), _CONSTANT_POWER)
                    ends = f"Phases=1 Bus1={bus.id}.{leg.a}.{leg.b} kV={leg.kv:.12g}"
                    yield f"New {name} {ends} Status=Fixed {law} {power}"


@contextmanager
def open_plant(path: Path) -> Iterator[CircuitPlant]:
    with settled_circuit(path) as settled:
        yield CircuitPlant(settled.dss, read_circuit(settled, path))
