"""What each load, unit and source is set to at the engine's present time."""

import re
from collections.abc import Mapping, Sequence
from math import sqrt
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from agent.grid.conditions import Power, Ranges
from agent.grid.elements import Generator
from agent.grid.phases import Leg
from sim_host.feeders.opendss.elements import admittance, kind_of, node_kv, phasors, terminal_kva
from sim_host.feeders.opendss.loads import leg_kva
from sim_host.feeders.opendss.reading import Reading
from sim_host.feeders.opendss.units import solar_ranges

_OFF = 1e-3  # of its kW: a Generator that is not dispatched is left drawing less than this


class Moment(NamedTuple):
    legs: Mapping[str, Sequence[Power]]  # by bus: each leg's load at its rated voltage
    solar: Mapping[str, Ranges]
    outputs: Mapping[str, Power]  # of the other units
    source_vm: Mapping[str, float]  # p.u., behind its impedance
    price: float | None  # per MWh


class MomentReader:
    def __init__(self, dss: Any, reading: Reading) -> None:
        self._dss, self._reading = dss, reading
        self._kv = {bus.id: bus.kv for bus in reading.feeder.buses}
        live = {name for names in reading.leg_loads.values() for name in names}
        self._unit_legs = {  # of 1 kW and 1 kvar each
            name: [leg._replace(p_kw=1.0, q_kvar=1.0) for leg in reading.loads[name]] for name in live
        }

    def read(self) -> Moment:
        dss, reading = self._dss, self._reading
        rated = {name: self._rated_power(name, legs) for name, legs in self._unit_legs.items()}
        legs = {bus: [rated[name] for name in names] for bus, names in reading.leg_loads.items()}
        solar, outputs, voltages = {}, {}, {}
        for unit in reading.feeder.generators:
            if unit.source:
                voltages[unit.id] = self._source_vm(unit)
                continue
            dss.Circuit.SetActiveElement(unit.id)
            if unit.solar:
                solar[unit.id] = solar_ranges(dss, unit.id, unit.id in reading.controlled)
            else:
                outputs[unit.id] = self._output(unit)
        price = float(dss.Settings.PriceSignal()) if dss.Settings.PriceCurve() else None
        return Moment(legs, solar, outputs, voltages, price)

    def _rated_power(self, name: str, unit_legs: list[Leg]) -> Power:
        """Of one leg. The engine tells only what a load draws, so that is divided by its law at the solved voltages."""
        self._dss.Circuit.SetActiveElement(name)
        at, drawn = node_kv(self._dss), complex(terminal_kva(self._dss).sum())
        law = sum((leg_kva(leg, at) for leg in unit_legs), 0j)
        return drawn.real / law.real if law.real else 0.0, drawn.imag / law.imag if law.imag else 0.0

    def _output(self, unit: Generator) -> Power:
        dss = self._dss
        if kind_of(unit.id) == "generator" and (unit.p_min_kw < unit.p_max_kw or unit.q_min_kvar < unit.q_max_kvar):
            dss.Generators.Name(unit.id.partition(".")[2])
            kw = dss.Generators.kW()
            return 0.0 if -_OFF * unit.p_max_kw < kw < 0 else kw, dss.Generators.kvar()
        kva = -complex(terminal_kva(dss).sum())
        return kva.real, kva.imag

    def _source_vm(self, unit: Generator) -> float:
        """The engine does not tell it, so it is found from the source's voltages and currents."""
        assert unit.phases is not None
        dss, volts = self._dss, []
        for name in re.split(r"\+(?=vsource\.)", unit.id):
            dss.Circuit.SetActiveElement(name)
            count = dss.CktElement.NumPhases()
            amps = phasors(dss.CktElement.Currents())[:count]
            drop = np.linalg.lstsq(admittance(dss)[:count, :count], amps, rcond=1e-9)[0]
            volts += abs(phasors(dss.CktElement.Voltages())[:count] - drop).tolist()
        base_volts = 1000 * self._kv[unit.bus] / sqrt(3)
        return fmean(own / (share * base_volts) for own, share in zip(volts, unit.phases.vm_share, strict=True))
