"""Which Pis the host stands in for, and what their generators are taken to be doing. It has no I/O."""

from dataclasses import replace
from math import isfinite

from agent.devices.config import Device
from agent.grid.conditions import Conditions, Readings, unit_under
from agent.grid.elements import Generator
from sim_host.execution.placement import Pi, Placement, place
from sim_host.execution.udp.coordinator import Coordinator


class StandIn:
    def __init__(self, host: Coordinator) -> None:
        self._host, self._whole = host, host.placement
        self.placement: Placement = host.placement  # without the Pis that are lost
        self._lost: dict[str, object] = {}  # by Pi, with the last that was heard of it
        self._written: dict[str, tuple[float, float, float]] = {}  # kW, kvar and the time, by generator

    @property
    def lost(self) -> list[Pi]:
        return [pi for pi in self._whole.testbed.pis if pi.id in self._lost]

    def take_over(self) -> bool:
        """From the Pis that were silent in the last job. Returns whether there were any."""
        silent = self._host.silent_daemons()
        self._lost.update((name, self._host.channels[name].last_heard) for name in silent)
        if silent:
            self._place_again()
        return bool(silent)

    def welcome_back(self) -> None:
        """Hand their areas back to the Pis that have shown themselves again."""
        if back := [name for name, heard in self._lost.items() if self._host.channels[name].last_heard != heard]:
            self._lost = {name: heard for name, heard in self._lost.items() if name not in back}
            self._place_again()

    def note_written(self, now: float) -> None:
        """The last job's set-points have gone to the devices of the Pis that took part."""
        gone = {bus for pi in self.lost for bus in pi.buses}
        for area, outcome in zip(self.placement.areas, self._host.answers().outcomes, strict=True):
            for unit, kw, kvar in zip(area.generators, outcome.p_kw, outcome.q_kvar, strict=False):
                if unit.bus not in gone:
                    self._written[unit.id] = kw, kvar, now

    def readings(self, readings: Readings, now: float) -> Readings:
        """With the generators of the lost Pis held."""
        testbed, held = self._whole.testbed, {}
        for pi in self.lost:
            driven = {d.generator: d for d in testbed.devices.get(pi.id, ()) if d.takes_setpoints}
            for unit in (unit for unit in testbed.feeder.generators if unit.bus in pi.buses and not unit.source):
                device = driven.get(unit.id) if testbed.control.write else None
                held[unit.id] = self._on_its_own(unit_under(unit, readings.conditions), device, now)
        return readings.updated(Readings(Conditions(held=held))) if held else readings

    def _on_its_own(self, unit: Generator, device: Device | None, now: float) -> tuple[float, float]:
        """Until its timer runs out a device keeps its set-point. Full output is assumed at once, as the safer guess."""
        most = min(unit.battery.kw if unit.battery else unit.p_max_kw, unit.kva)
        if device is not None and device.generator in self._host.revert_to_fallback and unit.id in self._written:
            kw, kvar, at = self._written[unit.id]
            if now > at + self._whole.testbed.control.revert_s:
                kw, kvar = device.fallback_kw, device.fallback_kvar
            return min(kw, most), kvar
        return (most, 0.0) if unit.solar and isfinite(most) else (min(unit.p_kw, most), unit.q_kvar)

    def _place_again(self) -> None:
        pis = tuple(pi for pi in self._whole.testbed.pis if pi.id not in self._lost)
        self.placement = place(replace(self._whole.testbed, pis=pis), self._whole.partition)
        self._host.replace_areas(self.placement)
