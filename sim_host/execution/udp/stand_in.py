"""Which Pis the host stands in for, and what their generators are taken to be doing. It has no I/O."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

from agent.devices.config import Device
from agent.devices.delivery import unreached_output
from agent.grid.conditions import Conditions, Power, Readings, Restriction, unit_under
from agent.grid.elements import Generator
from sim_host.execution.placement import Pi, Placement, place
from sim_host.execution.udp.coordinator import Coordinator


class _Write(NamedTuple):
    power: Power
    at: float
    charge: float | None  # of a battery then, as a share of its kwh


class StandIn:
    def __init__(self, host: Coordinator) -> None:
        self._host, self._whole = host, host.placement
        self.placement: Placement = host.placement  # without the Pis that are lost
        self._lost: dict[str, object] = {}  # by Pi, with the last that was heard of it
        self._written: dict[str, _Write] = {}  # by generator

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
        answers = self._host.answers()
        for area, outcome in zip(answers.areas, answers.outcomes, strict=True):
            for unit, kw, kvar in zip(area.generators, outcome.p_kw, outcome.q_kvar, strict=False):
                if unit.bus not in gone:
                    self._written[unit.id] = _Write((kw, kvar), now, answers.readings.charge.get(unit.id))

    def readings(self, readings: Readings, now: float) -> Readings:
        """With the generators of the lost Pis held at what they are taken to be doing."""
        testbed, held, named = self._whole.testbed, {}, {}
        for pi in self.lost:
            driven = {d.generator: d for d in testbed.devices.get(pi.id, ()) if d.takes_setpoints and testbed.writes}
            for unit in (unit for unit in testbed.feeder.generators if unit.bus in pi.buses and not unit.source):
                sunlit, device = unit_under(unit, readings.conditions), driven.get(unit.id)
                held[unit.id] = self._unreached(sunlit, device, now) if device else None
                if device:
                    taken = unit_under(sunlit, Conditions(held=held))
                    powers = f"{taken.p_kw:z.4g} kW and {taken.q_kvar:z.4g} kvar"
                    said = f"generator {unit.id} is taken to give {powers}, because {pi.title} is silent"
                    named[unit.id] = Restriction("down", said)
        return readings.updated(Readings(Conditions(held=held), restrictions=named)) if held else readings

    def _unreached(self, unit: Generator, device: Device, now: float) -> Power | None:
        if unit.id not in self._written:
            return None
        (kw, kvar), at, charge = self._written[unit.id]
        if unit.battery and charge is not None:  # it stops by itself when it is full or empty
            kwh = unit.battery.after(charge * unit.battery.kwh, kw, (now - at) / 3600)
            kw = 0.0 if (kwh >= unit.battery.kwh and kw < 0) or (kwh <= unit.battery.min_kwh and kw > 0) else kw
        has_timer, reverts = unit.id not in self._host.without_timer, unit.id in self._host.revert_to_fallback
        timer_left_s = at + self._whole.testbed.control.revert_s - now if has_timer else inf
        return unreached_output(
            unit, (kw, kvar), timer_left_s, (device.fallback_kw, device.fallback_kvar) if reverts else None
        )

    def _place_again(self) -> None:
        pis = tuple(pi for pi in self._whole.testbed.pis if pi.id not in self._lost)
        self.placement = place(replace(self._whole.testbed, pis=pis), self._whole.partition)
        self._host.replace_areas(self.placement)
