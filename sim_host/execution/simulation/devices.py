"""Inverters for the simulator, in a plant that is a power flow. The daemons' own device code reads and writes them."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import sqrt
from typing import Any, NamedTuple

from agent.devices.config import Control, Device
from agent.devices.driver import DeviceError, Driver, now
from agent.devices.quantities import POWERS, VOLTS
from agent.grid.elements import Generator, place_ids
from agent.grid.layouts import Layouts
from agent.grid.phases import PHASES
from sim_host.execution.placement import Testbed
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow

ANSWER_S = 0.002  # that a device takes


class Write(NamedTuple):
    at: float
    generator: str
    power: complex  # kW + j kvar


class PowerFlowPlant:
    """Each generator gives what it was last told, until that set-point lapses."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.writes: list[Write] = []
        self.in_force: dict[str, complex] = {}
        self.unpowered: set[str] = set()  # the addresses of the Pis that are off
        self._stored = {unit.id: (unit.battery.start_kwh, 0.0) for unit in feeder.generators if unit.battery}
        self._layouts = Layouts()

    def voltages(self) -> dict[str, float]:
        flow = power_flow(self.feeder, self.in_force, layouts=self._layouts)
        return dict(zip(place_ids(self.feeder.buses), flow.vm_pu.tolist(), strict=True))

    def stored_kwh(self, unit: Generator, at: float) -> float:
        assert unit.battery is not None
        kwh, since = self._stored[unit.id]
        return unit.battery.after(kwh, self.in_force.get(unit.id, 0j).real, (at - since) / 3600)

    def give(self, unit: Generator, power: complex) -> None:
        if unit.battery:
            self._stored[unit.id] = self.stored_kwh(unit, now()), now()
        self.in_force[unit.id] = power

    def wired_to(self, testbed: Testbed, period_s: float, meters: bool = False) -> Testbed:
        """The testbed with an inverter for each generator that is on a Pi. With `meters` they show their voltages."""
        units = [unit for unit in self.feeder.generators if not unit.source]
        devices = {
            pi.id: tuple(
                PlantInverter(str(pi.address), driver="simulated", generator=unit.id, plant=self, meter=meters)
                for unit in units
                if unit.bus in pi.buses
            )
            for pi in testbed.pis
        }
        control = Control(write=True, period_s=period_s)
        return replace(testbed, devices={name: own for name, own in devices.items() if own}, control=control)


@dataclass(frozen=True, kw_only=True)
class PlantInverter(Device):
    plant: PowerFlowPlant = field(compare=False, repr=False)
    meter: bool = False

    @property
    def unit(self) -> Generator:
        return next(unit for unit in self.plant.feeder.generators if unit.id == self.generator)

    @property
    def quantities(self) -> Sequence[str]:
        return [*POWERS, *(VOLTS[:3] if self.meter else ()), *(["soc_percent"] if self.unit.battery else ())]

    def digest_row(self) -> list[object]:
        return [self.address, self.generator, self.meter]

    def open(self, timeout_s: float, shared: dict[Any, Any]) -> Driver:
        return _InverterDriver(self)


class _InverterDriver(Driver):
    unprotected, reverts_to_fallback = False, True

    def __init__(self, device: PlantInverter) -> None:
        self._device, self._plant, self._unit = device, device.plant, device.unit
        self._bus = next(bus for bus in device.plant.feeder.buses if bus.id == self._unit.bus)

    async def read(self, quantities: Sequence[str]) -> Mapping[str, float]:
        await self._answer()
        if self._unit.battery and "soc_percent" in quantities:
            return {"soc_percent": 100 * self._plant.stored_kwh(self._unit, now()) / self._unit.battery.kwh}
        voltages, base = self._plant.voltages(), 1e3 * self._bus.kv / sqrt(3)
        places = [f"{self._bus.id}.{phase}" if self._bus.phases else self._bus.id for phase in PHASES]
        return {name: base * voltages[place] for name, place in zip(VOLTS, places, strict=False) if place in voltages}

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        await self._answer()
        self._plant.writes.append(write := Write(now(), self._unit.id, complex(kw, kvar)))
        self._plant.give(self._unit, write.power)
        asyncio.get_running_loop().call_later(revert_s, self._lapse, write)

    def _lapse(self, write: Write) -> None:
        if write is next(each for each in reversed(self._plant.writes) if each.generator == write.generator):
            self._plant.give(self._unit, complex(self._device.fallback_kw, self._device.fallback_kvar))

    async def _answer(self) -> None:
        if self._device.address in self._plant.unpowered:
            raise DeviceError("its Pi has no power")
        await asyncio.sleep(ANSWER_S)
