"""Units and meters for the simulator, in a plant that is a power flow. The daemons' own device code talks to them."""

import asyncio
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, sqrt
from typing import Any, Literal, NamedTuple

from agent.devices.config import Control, Device
from agent.devices.delivery import size_of
from agent.devices.driver import DeviceError, Driver, Refused, now
from agent.devices.quantities import OUTPUTS, POWERS, READ, VOLTS
from agent.grid.conditions import Ranges
from agent.grid.elements import Generator, place_ids
from agent.grid.layouts import Layouts
from agent.grid.phases import PHASES
from sim_host.execution.placement import Testbed
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow, service_pu

ANSWER_S = 0.002  # that a device takes
DERATED = 0.5  # of a unit's ranges
RAMP_S, RAMP_STEP_S = 8.0, 0.25  # of a slow unit: the time to move by its rating, and between its moves
SKEWS = {"low": 0.9, "high": 1.1}  # of the true voltage

# A `deaf` unit takes set-points and ignores them, and a `refusing` one says so. One that is `down` does not answer, and
# falls back when its timer runs out, while one that is `hung` does not even do that. A `derated` one has smaller ranges
# than the file, and its nameplate says so.
UnitDefect = Literal["deaf", "refusing", "down", "hung", "derated", "slow"]
MeterDefect = Literal["stuck", "low", "high"]


class Write(NamedTuple):
    at: float
    generator: str
    power: complex  # kW + j kvar


class PowerFlowPlant:
    """Each healthy generator gives what it was last told, until that set-point lapses."""

    def __init__(self, feeder: Feeder, noise: float = 0.0, seed: int = 0) -> None:
        """`noise` is the standard deviation of a voltage reading, in p.u."""
        self.feeder = feeder  # the true one, which may be replaced at any time
        self.writes: list[Write] = []
        self.in_force: dict[str, complex] = {}
        self.unpowered: set[str] = set()  # the addresses of the Pis that are off
        self.without_timer: set[str] = set()  # the generators whose set-points never lapse
        self.unit_defects: dict[str, UnitDefect] = {}  # by generator
        self.meter_defects: dict[str, MeterDefect] = {}  # by bus
        self._stored = {unit.id: (unit.battery.start_kwh, 0.0) for unit in feeder.generators if unit.battery}
        self._noise, self._dice, self._layouts = noise, random.Random(seed), Layouts()
        self._shown: dict[str, float] = {}  # the latest reading, by bus or node
        self._flow: tuple[Feeder, dict[str, complex], dict[str, float]] | None = None  # the latest, with its inputs

    def voltages(self) -> dict[str, float]:
        if self._flow is None or self._flow[0] is not self.feeder or self._flow[1] != self.in_force:
            vm_pu = service_pu(self.feeder, power_flow(self.feeder, self.in_force, layouts=self._layouts)).tolist()
            self._flow = self.feeder, dict(self.in_force), dict(zip(place_ids(self.feeder.buses), vm_pu, strict=True))
        return self._flow[2]

    def reading(self, bus: str, place: str) -> float:
        """What the bus's meter shows for it, or for one of its nodes, in p.u."""
        defect = self.meter_defects.get(bus, "")
        if defect != "stuck" or place not in self._shown:
            self._shown[place] = SKEWS.get(defect, 1.0) * self.voltages()[place] + self._dice.gauss(0, self._noise)
        return self._shown[place]

    def output(self, unit: Generator) -> complex:
        return self.in_force.get(unit.id, complex(unit.p_kw, unit.q_kvar))

    def ratings(self, unit: Generator) -> Ranges:
        if self.unit_defects.get(unit.id) != "derated":
            return Ranges()
        return Ranges(min(DERATED * unit.p_min_kw, 0.0), DERATED * unit.p_max_kw, kva=DERATED * unit.kva)

    def stored_kwh(self, unit: Generator, at: float) -> float:
        assert unit.battery is not None
        kwh, since = self._stored[unit.id]
        return unit.battery.after(kwh, self.in_force.get(unit.id, 0j).real, (at - since) / 3600)

    def give(self, unit: Generator, power: complex) -> None:
        """As far as the unit will and can."""
        if self.unit_defects.get(unit.id) in ("deaf", "refusing", "hung"):
            return
        if unit.battery:
            self._stored[unit.id] = self.stored_kwh(unit, now()), now()
        ratings = self.ratings(unit)
        power = complex(min(max(power.real, ratings.p_min_kw), ratings.p_max_kw), power.imag)
        self.in_force[unit.id] = power * ratings.kva / abs(power) if abs(power) > ratings.kva else power

    def wired_to(
        self, testbed: Testbed, period_s: float, meters: bool = False, read_back: bool = False, loads: bool = False
    ) -> Testbed:
        """The testbed with an inverter for each generator that is on a Pi. The host's are `applied_elsewhere`.

        With `meters` the inverters show their voltages, with `read_back` their outputs, and with `loads` their buses'.
        """
        units = [unit for unit in self.feeder.generators if not unit.source]
        shown = (*(VOLTS[:3] if meters else ()), *(OUTPUTS if read_back else ()))
        shown += ("load_kw", "load_kvar") if loads else ()
        devices = {
            pi.id: tuple(
                PlantInverter(
                    str(pi.address), driver="simulated", bus=unit.bus, generator=unit.id, plant=self, shown=shown
                )
                for unit in units
                if unit.bus in pi.buses
            )
            for pi in testbed.pis
        }
        hosted = [unit.id for unit in units if not any(unit.bus in pi.buses for pi in testbed.pis)]
        wired = {name: own for name, own in devices.items() if own}
        return replace(testbed, devices=wired, control=Control(True, period_s), applied_elsewhere=hosted)


@dataclass(frozen=True, kw_only=True)
class PlantInverter(Device):
    plant: PowerFlowPlant = field(compare=False, repr=False)
    shown: tuple[str, ...] = ()  # the quantities that it reads, besides a battery's charge

    @property
    def unit(self) -> Generator:
        return next(unit for unit in self.plant.feeder.generators if unit.id == self.generator)

    @property
    def quantities(self) -> Sequence[str]:
        return [*POWERS, *self.shown, *(["soc_percent"] if self.unit.battery else ())]

    def digest_row(self) -> list[object]:
        return [self.address, self.generator, self.shown]

    def open(self, timeout_s: float, shared: dict[Any, Any]) -> Driver:
        return _InverterDriver(self)


class _InverterDriver(Driver):
    def __init__(self, device: PlantInverter) -> None:
        self._device, self._plant, self._unit = device, device.plant, device.unit
        self._bus = next(bus for bus in device.plant.feeder.buses if bus.id == self._unit.bus)
        self.unprotected = self._unit.id in self._plant.without_timer
        self.reverts_to_fallback = not self.unprotected
        self._pending: list[asyncio.TimerHandle] = []  # the steps of a ramp, and the lapse of the set-point

    async def read(self, quantities: Sequence[str]) -> Mapping[str, float]:
        await self._answer()
        plant, unit, bus = self._plant, self._unit, self._bus
        if set(READ) & set(quantities):
            loaded = next(each for each in plant.feeder.buses if each.id == bus.id)
            charge = {"soc_percent": 100 * plant.stored_kwh(unit, now()) / unit.battery.kwh} if unit.battery else {}
            return {"load_kw": loaded.p_kw, "load_kvar": loaded.q_kvar} | charge
        if set(OUTPUTS) & set(quantities):
            return dict(zip(OUTPUTS, (plant.output(unit).real, plant.output(unit).imag), strict=True))
        places = [f"{bus.id}.{phase}" if bus.phases else bus.id for phase in PHASES]
        shown = {place: plant.reading(bus.id, place) for place in dict.fromkeys(places) if place in plant.voltages()}
        base = 1e3 * bus.kv / sqrt(3)
        return {name: base * shown[place] for name, place in zip(VOLTS, places, strict=False) if place in shown}

    async def ratings(self) -> Ranges:
        await self._answer()
        return self._plant.ratings(self._unit)

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        await self._answer()
        plant, unit, later = self._plant, self._unit, asyncio.get_running_loop().call_later
        if plant.unit_defects.get(unit.id) == "refusing":
            raise Refused("it refuses the set-point")
        plant.writes.append(write := Write(now(), unit.id, complex(kw, kvar)))
        for step in self._pending:
            step.cancel()
        self._pending = [] if self.unprotected else [later(revert_s, self._lapse, write)]
        if plant.unit_defects.get(unit.id) == "slow":
            start = plant.output(unit)
            steps = max(ceil(abs(write.power - start) / size_of(unit) * RAMP_S / RAMP_STEP_S), 1)
            for number in range(1, steps + 1):
                on_the_way = start + (write.power - start) * number / steps
                self._pending.append(later(number * RAMP_STEP_S, plant.give, unit, on_the_way))
        else:
            plant.give(unit, write.power)

    def _lapse(self, write: Write) -> None:
        """Unless a daemon that has been started since has written again."""
        if write is next(each for each in reversed(self._plant.writes) if each.generator == write.generator):
            self._plant.give(self._unit, complex(self._device.fallback_kw, self._device.fallback_kvar))

    async def _answer(self) -> None:
        if self._device.address in self._plant.unpowered:
            raise DeviceError("its Pi has no power")
        await asyncio.sleep(ANSWER_S)
        if self._plant.unit_defects.get(self._unit.id) in ("down", "hung"):
            raise DeviceError("it does not answer")
