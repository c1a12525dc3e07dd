"""The driver for a SunSpec inverter or meter. It commands model 704 if it can, or else 124 or 123."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isclose, nan
from typing import Any, Literal

from agent.devices.config import Device
from agent.devices.driver import DeviceError, Driver, Held, Refused, now
from agent.devices.modbus.connection import Unit
from agent.devices.modbus.device import ModbusDevice, ModbusDriver, in_safe_order, partly_written
from agent.devices.modbus.sunspec_controls import (
    ACTIVE,
    CONTROL_MODELS,
    Knob,
    Ratings,
    choose,
    ratings_of,
    within,
)
from agent.devices.modbus.sunspec_models import (
    CHARGE_POINTS,
    METERS,
    MODELS,
    OUTPUT_POINTS,
    VOLTAGE_MODELS,
    Model,
    Scan,
)
from agent.devices.modbus.sunspec_writer import KnobWriter
from agent.devices.quantities import OUTPUTS, POWERS, VOLTS
from agent.grid.conditions import Ranges

log = logging.getLogger("opf-agent")

RESCAN_S = 300.0  # between searches for a voltage model, or readings of all ratings, which are too slow for every run
CAP_SLACK = 0.02  # of the rating, by which an output may be above a cap that it obeys
INVERTER_CHARACTERS, METER_CHARACTERS = 900, 150  # on a serial line, for one reading of its models


@dataclass(frozen=True, kw_only=True)
class SunSpecDevice(ModbusDevice):
    driver: str = "sunspec"
    read_available: bool = False  # take the available power from model 122
    read_soc: bool = False  # take a battery's state of charge from model 713, 802 or 124
    read_voltage: bool = False  # from an inverter or meter model
    read_output: bool = True  # from an inverter model; false for a hybrid that shows solar and battery as one
    q_sign: Literal[1, -1] = 1  # -1 for an inverter whose positive vars are absorbed
    cyclic_writes: bool = False  # write the timer, revert value, mode and enable with every set-point
    drives: Literal["auto", "battery", "solar"] = "auto"  # which part of a hybrid; by default, what the generator is
    renew_enable: Literal["auto", "never", "again", "toggle"] = "auto"  # what model 123 needs to take a new value

    voltage_advice = "Set 'read_voltage: true'"

    @property
    def quantities(self) -> list[str]:
        is_meter = self.read_voltage and not self.generator
        has = dict.fromkeys(POWERS, not is_meter)
        has |= {"available_kw": self.read_available, "soc_percent": self.read_soc}
        has |= dict.fromkeys(OUTPUTS, self.read_output and not is_meter)
        has |= dict.fromkeys(VOLTS, self.read_voltage)
        return [quantity for quantity in has if has[quantity]]

    @property
    def reading_characters(self) -> int:
        return INVERTER_CHARACTERS if self.takes_setpoints else METER_CHARACTERS

    def clashes(self, earlier: Sequence[Device]) -> Iterable[str]:
        same = [other for other in earlier if isinstance(other, SunSpecDevice) and other.unit == self.unit]
        if self.takes_setpoints and any(other.takes_setpoints for other in same):
            yield f"{self.label} is listed twice. Give each inverter its own address or unit."

    def open(self, timeout_s: float, shared: dict[Any, Any]) -> Driver:
        return SunSpec(self, self.open_unit(timeout_s, shared))


class SunSpec(ModbusDriver):
    def __init__(self, device: SunSpecDevice, unit: Unit) -> None:
        super().__init__(unit)
        self._device = device
        self._scan = Scan(unit)
        self._writer = KnobWriter(unit, self._scan, device.label, device.write_only, device.cyclic_writes)
        self._writer.renewal = device.renew_enable
        self._models: dict[int, Model] = {}  # those with ratings and controls, as last read
        self._models_at = -inf
        self._found: dict[Knob, Model] = {}  # by `remember`
        self._above_cap_kw = inf  # its output at the last write, if that was above the cap
        self.unprotected = False  # until its models show that it has no timer

    async def read(self, quantities: Sequence[str]) -> dict[str, float]:
        if any(quantity in VOLTS for quantity in quantities):
            return await self._volts()
        if any(quantity in OUTPUTS for quantity in quantities):
            return await self._outputs()
        values = {}
        if "available_kw" in quantities:
            values["available_kw"] = await self._first({122: "WAval"}, "read_available") / 1e3
        if "soc_percent" in quantities:
            values["soc_percent"] = await self._first(CHARGE_POINTS, "read_soc")
        return values

    async def _first(self, points: Mapping[int, str], key: str) -> float:
        """The first of these points, by model, that the device implements; NaN if none."""
        if not (models := await self._scan.read(points)):
            self._scan.forget()
            raise Refused(f"it has no model {' or '.join(map(str, points))}, which '{key}' needs")
        return next((models[n].value(name) for n, name in points.items() if n in models and models[n].has(name)), nan)

    async def _volts(self) -> dict[str, float]:
        """From the first model that shows any. An entry without a generator is a meter, if the device has one."""
        found = await self._scan.found()
        numbers = [number for number in VOLTAGE_MODELS if number in found]
        if not numbers:
            self._scan.forget(RESCAN_S)
            raise Refused("it has no inverter or meter model, which 'read_voltage' needs")
        for number in sorted(numbers, key=lambda number: (number in METERS) == bool(self._device.generator)):
            for model in (await self._scan.read([number])).values():
                shown = {quantity: model.value(name) for quantity, name in zip(VOLTS, MODELS[number], strict=False)}
                if any(volts > 0 for volts in shown.values()):
                    return shown
        return {}

    async def _outputs(self) -> dict[str, float]:
        """Each from the first inverter model that implements it."""
        shown: dict[str, float] = {}
        for number, names in OUTPUT_POINTS.items():
            for model in (await self._scan.read([number])).values():
                for quantity, name, sign in zip(OUTPUTS, names, (1, self._device.q_sign), strict=True):
                    if model.has(name):
                        shown.setdefault(quantity, sign * model.value(name) / 1e3)
            if len(shown) == len(OUTPUTS):
                break
        return shown

    async def ratings(self) -> Ranges:
        """Every write reads them all, so here one request mostly does, to show that the device answers."""
        if self._models and now() - self._models_at < RESCAN_S:
            fresh = await self._scan.read([min(self._models, key=CONTROL_MODELS.index)])
            self._models = self._models | fresh
        else:
            await self._read_controls()
        ratings, active, reactive = self._controls()
        return ratings.ranges(self._required(active), reactive)

    async def _read_controls(self) -> dict[int, Model]:
        self._models, self._models_at = await self._scan.read(CONTROL_MODELS), now()
        return self._models

    def _controls(self) -> tuple[Ratings, Knob | None, Knob | None]:
        """The ratings, and the knobs for P and Q, by the models as last read."""
        device, ratings = self._device, ratings_of(self._models)
        is_battery = device.read_soc or self.generator.battery is not None
        battery = is_battery if device.drives == "auto" else device.drives == "battery"
        if device.drives == "solar" or (device.drives == "auto" and self.generator.solar and not battery):
            ratings = ratings._replace(discharging_w=inf)
        return ratings, *choose(self._models, ratings, device.write_only, battery)

    def _required(self, active: Knob | None) -> Knob:
        if active is None:
            self._scan.forget()
            self._models_at = -inf
            raise Refused("it has no usable control of active power in model 704 or 123, or for a battery 124")
        return active

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        """Scale factors and ratings are read each time, because a device may change them."""
        models = await self._read_controls()
        ratings, active, reactive = self._controls()
        active = self._required(active)
        ranges = ratings.ranges(active, reactive)
        knobs = {quantity: knob for quantity, knob in zip(POWERS, (active, reactive), strict=True) if knob}
        self.unprotected = not all(models[knob.model].has(knob.timer) for knob in knobs.values())
        self.controls_kvar = reactive is not None
        if self._device.renew_enable == "auto" and any(knob.model == 123 for knob in knobs.values()):
            await self._learn_renewal(active, ratings)

        wanted = within(ranges, kw, kvar)
        fallback = dict(zip(POWERS, within(ranges, self._device.fallback_kw, self._device.fallback_kvar), strict=True))
        state = {quantity: self._in_force(models[knob.model], knob, ratings) for quantity, knob in knobs.items()}
        done: list[str] = []
        for quantity, power in in_safe_order(*wanted, state["q_kvar"]) if reactive else [("p_kw", wanted[0])]:
            knob = knobs[quantity]
            other = sum(value or 0.0 for name, value in state.items() if name != quantity)
            powers = power, fallback[quantity], *self._room(quantity, other, ranges)
            setting, safe, *room = (ratings.setting(knob, 1e3 * each, self._sign(knob)) for each in powers)
            try:
                await self._writer.turn(models[knob.model], knob, setting, safe, room, revert_s)
            except DeviceError as error:
                raise partly_written(error, done, quantity) from None
            state[quantity] = power
            done.append(quantity)

        self.reverts_to_fallback = all(k.revert and models[k.model].has(k.timer, *k.revert) for k in knobs.values())
        if reactive is None and abs(kvar) >= 1e-3:
            raise Refused("it has no usable control of reactive power, so only P was written")
        if active.is_cap and kw <= -1e-3:
            raise Refused("it can only cap its output, so it was given 0 kW in place of a negative power")

    async def held(self) -> Held:
        if not (models := await self._read_controls()):
            await self._scan.base()  # so that a device with none of these models must answer too
        ratings, active, reactive = self._controls()
        knobs, changed = (active, reactive), False
        self.unprotected = not all(models[knob.model].has(knob.timer) for knob in knobs if knob)
        powers: list[float | None] = [None, None]
        for n, knob in enumerate(knobs):
            if knob is None:
                continue
            model, written = models[knob.model], self._writer.written.get(knob)
            setting = model.value(knob.value) if model.has(knob.value) and not self._device.write_only else written
            if setting is None or any(model.value(name) != number for name, number in knob.switches):
                changed |= written is not None
            else:
                powers[n] = ratings.power(knob, self._sign(knob) * setting) / 1e3
                changed |= written is not None and not isclose(setting, written, rel_tol=0.01, abs_tol=0.1)
        return Held(powers[0], powers[1], changed)

    async def remember(self) -> None:
        models = await self._read_controls()
        _, active, reactive = self._controls()
        self._found = {knob: models[knob.model] for knob in (self._required(active), reactive) if knob}
        if self._device.write_only or not all(model.has(knob.value) for knob, model in self._found.items()):
            raise Refused("its set-points cannot be read back")

    async def put_back(self, lapsed: bool) -> None:
        """Its enables say what was in force. Q goes first, since P may have been lowered to make room for it."""
        for knob, found in reversed(self._found.items()):
            model = await self._model_of(knob)
            room = sorted((model.value(knob.value), found.value(knob.value)))
            await self._writer.put_back(model, knob, found, room)
        for knob, found in self._found.items():
            model = await self._model_of(knob)
            for name in knob.points:
                if found.has(name) and model.value(name) != found.value(name):
                    raise Refused(f"its {name} is {model.value(name):g} in place of {found.value(name):g}")

    async def _model_of(self, knob: Knob) -> Model:
        if knob.model not in (models := await self._scan.read([knob.model])):
            raise Refused(f"it has lost its model {knob.model}")
        return models[knob.model]

    def _sign(self, knob: Knob) -> int:
        return 1 if knob in ACTIVE else self._device.q_sign

    def _in_force(self, model: Model, knob: Knob, ratings: Ratings) -> float | None:
        """In kW or kvar; 0 if it is switched off, and None if it is not known."""
        if model.value(knob.enable) != knob.on:
            return 0.0
        setting = self._writer.setting(model, knob)
        return None if setting is None else ratings.power(knob, self._sign(knob) * setting) / 1e3

    async def _learn_renewal(self, active: Knob, ratings: Ratings) -> None:
        """Only Fronius is known to need its enable again. Other makers may keep that in flash, which wears out."""
        writer = self._writer
        if writer.renewal == "auto":
            writer.renewal = "again" if "fronius" in (await self._scan.maker()).lower() else "never"
        if writer.renewal != "again" or not active.is_cap or active not in writer.written:
            return
        # A unit that is above its cap at two writes in a row, and is not on its way down, has not taken it.
        output_kw = (await self._outputs()).get("output_kw", -inf)
        above = 1e3 * output_kw > ratings.power(active, writer.written[active]) + CAP_SLACK * ratings.w
        if above and output_kw >= self._above_cap_kw:
            writer.renewal = "toggle"
            writer.written.clear()
            log.warning("%s: it ignores new limits, so its enable is now switched off and on", self._device.label)
        self._above_cap_kw = output_kw if above else inf
