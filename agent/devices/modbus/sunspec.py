"""The driver for a SunSpec inverter or meter. It commands model 704 if that can set active power, or else 123."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isclose, nan
from typing import Any, Literal

from agent.devices.config import Device
from agent.devices.driver import DeviceError, Driver, Held, Refused, now
from agent.devices.modbus.codec import decode, encode
from agent.devices.modbus.connection import Unit
from agent.devices.modbus.device import ModbusDevice
from agent.devices.modbus.sunspec_controls import CONTROL_MODELS, Knob, Ratings, choose, ratings_of, within
from agent.devices.modbus.sunspec_models import (
    CHARGE_POINTS,
    METERS,
    MODELS,
    OUTPUT_POINTS,
    VOLTAGE_MODELS,
    Model,
    Scan,
)
from agent.devices.quantities import OUTPUTS, POWERS, VOLTS
from agent.grid.conditions import Ranges

log = logging.getLogger("opf-agent")

RESCAN_S = 300.0  # between searches for a voltage model, or readings of all ratings, which are too slow for every run
TIMER_STEP_S = 1.0  # by which a device's timer may run out early


@dataclass(frozen=True, kw_only=True)
class SunSpecDevice(ModbusDevice):
    driver: str = "sunspec"
    read_available: bool = False  # take the available power from model 122
    read_soc: bool = False  # take a battery's state of charge from model 713, 802 or 124
    read_voltage: bool = False  # from an inverter or meter model
    read_output: bool = True  # from an inverter model; false for a hybrid that shows solar and battery as one
    q_sign: Literal[1, -1] = 1  # -1 for an inverter whose positive vars are absorbed
    cyclic_writes: bool = False  # write the timer, revert value, mode and enable with every set-point

    voltage_advice = "Set 'read_voltage: true'"

    @property
    def quantities(self) -> list[str]:
        is_meter = self.read_voltage and not self.generator
        has = dict.fromkeys(POWERS, not is_meter)
        has |= {"available_kw": self.read_available, "soc_percent": self.read_soc}
        has |= dict.fromkeys(OUTPUTS, self.read_output and not is_meter)
        has |= dict.fromkeys(VOLTS, self.read_voltage)
        return [quantity for quantity in has if has[quantity]]

    def clashes(self, earlier: Sequence[Device]) -> Iterable[str]:
        same = [other for other in earlier if isinstance(other, SunSpecDevice) and other.unit == self.unit]
        if self.takes_setpoints and any(other.takes_setpoints for other in same):
            yield f"{self.label} is listed twice. Give each inverter its own address or unit."

    def open(self, timeout_s: float, shared: dict[Any, Any]) -> Driver:
        return SunSpec(self, self.open_unit(timeout_s, shared))


class SunSpec(Driver):
    def __init__(self, device: SunSpecDevice, unit: Unit) -> None:
        self._device = device
        self._unit = unit
        self._scan = Scan(unit)
        self._written: dict[Knob, float] = {}  # each value, as its registers took it
        self._holds_until: dict[Knob, float] = {}  # the earliest that each timer can run out
        self._models: dict[int, Model] = {}  # those with ratings and controls, as last read
        self._models_at = -inf
        self._has_warned = False
        self.unprotected = False  # until its models show that it has no timer

    def close(self) -> None:
        self._unit.close()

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
            self._models |= await self._scan.read([min(self._models, key=CONTROL_MODELS.index)])
        else:
            await self._read_controls()
        ratings, active, reactive = self._controls()
        return ratings.ranges(self._required(active), reactive)

    async def _read_controls(self) -> dict[int, Model]:
        self._models, self._models_at = await self._scan.read(CONTROL_MODELS), now()
        return self._models

    def _controls(self) -> tuple[Ratings, Knob | None, Knob | None]:
        """The ratings, and the knobs for P and Q, by the models as last read."""
        ratings = ratings_of(self._models)
        return ratings, *choose(self._models, ratings, self._device.write_only)

    def _required(self, active: Knob | None) -> Knob:
        if active is None:
            self._scan.forget()
            self._models_at = -inf
            raise Refused("it has no usable control of active power in model 704 or 123")
        return active

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        """Scale factors and ratings are read each time, because a device may change them."""
        models = await self._read_controls()
        ratings, active, reactive = self._controls()
        active = self._required(active)
        ranges = ratings.ranges(active, reactive)
        w, var = (1e3 * x for x in within(ranges, kw, kvar))
        safe_w, safe_var = (1e3 * x for x in within(ranges, self._device.fallback_kw, self._device.fallback_kvar))
        knobs = [knob for knob in (active, reactive) if knob]
        self.unprotected = not all(models[knob.model].has(knob.timer) for knob in knobs)
        self.controls_kvar = reactive is not None
        setting, safe = (ratings.setting(active, x) for x in (w, safe_w))
        await self._turn(models[active.model], active, setting, safe, revert_s)
        if reactive is not None:
            setting, safe = (ratings.setting(reactive, x, self._device.q_sign) for x in (var, safe_var))
            try:
                await self._turn(models[reactive.model], reactive, setting, safe, revert_s)
            except DeviceError as error:
                raise DeviceError(f"P was written, but not Q: {error}") from None
        self.reverts_to_fallback = all(k.revert and models[k.model].has(k.timer, *k.revert) for k in knobs)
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
        for n, (knob, sign) in enumerate(zip(knobs, (1, self._device.q_sign), strict=True)):
            if knob is None:
                continue
            model, written = models[knob.model], self._written.get(knob)
            setting = model.value(knob.value) if model.has(knob.value) and not self._device.write_only else written
            if setting is None or any(model.value(name) != number for name, number in knob.switches):
                changed |= written is not None
            else:
                powers[n] = ratings.power(knob, sign * setting) / 1e3
                changed |= written is not None and not isclose(setting, written, rel_tol=0.01, abs_tol=0.1)
        return Held(powers[0], powers[1], changed)

    async def _turn(self, model: Model, knob: Knob, setting: float, safe: float, revert_s: int) -> None:
        """What makes it revert goes first, and the enable last. Only the value is sure not to be kept in flash."""
        await self._keep(model, knob.timer, revert_s)
        if knob.revert:
            value, enable = knob.revert
            await self._keep(model, value, safe)
            await self._keep(model, enable, model.has(value))
        began = now()
        self._written[knob] = await self._put(model, knob.value, setting)
        expected_on = now() < self._holds_until.get(knob, -inf)
        if model.value(knob.enable) == 1 and not expected_on:  # its timer may have run out since it was read
            model = (await self._scan.read([model.id])).get(model.id, model._replace(words=()))
        elif model.value(knob.enable) != 1 and expected_on and not self._has_warned:
            self._has_warned = True
            advice = "If only writing that restarts its revert timer, set 'cyclic_writes: true'"
            log.warning("%s: it has lost its %s, which is written again. %s", self._device.label, knob.enable, advice)
        for name, number in knob.switches:
            await self._keep(model, name, number)
        self._holds_until[knob] = began + revert_s - TIMER_STEP_S

    async def _keep(self, model: Model, name: str, number: float) -> None:
        """Write a point that the device implements, unless it holds this already."""
        if model.has(name):
            differs = _words(model, name, number) != _words(model, name, model.value(name))
            if differs or self._device.cyclic_writes:
                await self._put(model, name, number)

    async def _put(self, model: Model, name: str, number: float) -> float:
        offset, kind, _ = MODELS[model.id][name]
        words = _words(model, name, number)
        await self._unit.write(model.address + offset, words)
        return decode(words, kind) * model.step(name)


def _words(model: Model, name: str, number: float) -> list[int]:
    return encode(number / model.step(name), MODELS[model.id][name].type)
