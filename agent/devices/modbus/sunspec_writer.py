"""Turns one of a SunSpec device's knobs, with no more writes than it needs: some points are kept in flash."""

import logging
from collections.abc import Sequence
from math import inf

from agent.devices.driver import DeviceError, now
from agent.devices.modbus.connection import Unit
from agent.devices.modbus.halves import Layout, Words, word_writes
from agent.devices.modbus.sunspec_controls import STORAGE, Knob
from agent.devices.modbus.sunspec_models import MODELS, Model, Scan

log = logging.getLogger("opf-agent")

TIMER_STEP_S = 1.0  # by which a device's timer may run out early


class KnobWriter:
    def __init__(self, unit: Unit, scan: Scan, label: str, write_only: bool, cyclic: bool) -> None:
        self._unit, self._scan, self._label = unit, scan, label
        self._write_only, self._cyclic = write_only, cyclic
        self.written: dict[Knob, float] = {}  # each value, as its registers took it
        self.renewal = "never"  # what model 123's enable needs for a new value to count, as `renew_enable` names it
        self._holds_until: dict[Knob, float] = {}  # the earliest that each timer can run out
        self._model = Model(0, 0, ())  # of the knob being turned, with what has been written since it was read
        self._has_warned = False

    def setting(self, model: Model, knob: Knob) -> float | None:
        """What its value holds, if that is known. One that cannot be read may have reverted."""
        if model.has(knob.value) and not self._write_only:
            return model.value(knob.value)
        return self.written.get(knob) if self._must_hold(knob) else None

    async def turn(
        self, model: Model, knob: Knob, setting: float, safe: float, room: Sequence[float], revert_s: int
    ) -> None:
        """What makes it revert to `safe` goes first, and the enable last. On its way it stays within `room`."""
        self._model = model
        await self._keep(knob.timer, revert_s)
        if knob.revert:
            value, enable = knob.revert
            await self._keep(value, safe)
            await self._keep(enable, model.has(value))

        began = now()
        try:
            await (self._close_window(setting) if knob == STORAGE else self._put_value(knob, setting, room))
        except DeviceError:
            self._holds_until.pop(knob, None)  # it may be half written
            raise
        taken = model.step(knob.value) * self._layout(knob.value).value(self._words(knob.value, setting))
        await self._switch_on(knob, model.value(knob.enable) == knob.on, taken != self.written.get(knob))
        self.written[knob], self._holds_until[knob] = taken, began + revert_s - TIMER_STEP_S

    async def put_back(self, model: Model, knob: Knob, found: Model, room: Sequence[float]) -> None:
        """The timer goes first, so that the value starts it as it was. A value that was off never comes into force."""
        self._model, was_on = model, model.value(knob.enable) == knob.on
        self.written.pop(knob, None)
        self._holds_until.pop(knob, None)
        in_force = all(found.value(name) == number for name, number in knob.switches)
        for name in (knob.timer, *(knob.revert or ())):
            await self._keep(name, found.value(name))
        if not in_force:
            await self._keep(knob.enable, 0)

        if knob == STORAGE:
            edges = ["OutWRte", "InWRte"]
            for name in edges if found.value("OutWRte") >= model.value("OutWRte") else reversed(edges):
                await self._put(name, found.value(name))
            await self._keep("ChaGriSet", found.value("ChaGriSet"))
        else:
            await self._put_value(knob, found.value(knob.value), room)

        if in_force:
            await self._switch_on(knob, was_on, is_new=True)
        else:
            for name, _ in knob.switches:
                if self._model.value(name) != found.value(name):
                    await self._put(name, found.value(name))

    def _must_hold(self, knob: Knob) -> bool:
        return now() < self._holds_until.get(knob, -inf)

    async def _put_value(self, knob: Knob, setting: float, room: Sequence[float]) -> None:
        """A long value that cannot go word by word within `room` is switched off meanwhile."""
        model, name = self._model, knob.value
        address, new = model.address + MODELS[model.id][name].offset, self._words(name, setting)
        if await self._unit.write_at_once(address, new):
            return
        writes = None
        if len(new) > 1 and model.value(knob.enable) == knob.on:
            if (before := self.setting(model, knob)) is not None:
                counts = [bound / model.step(name) for bound in room]
                writes = word_writes(self._layout(name), self._words(name, before), new, counts)
            if writes is None:
                await self._put(knob.enable, 0)
        await self._unit.write_words(address, writes or enumerate(new))

    async def _close_window(self, percent: float) -> None:
        """The edge that widens the window moves first, because a device refuses an empty one."""
        if percent < 0:
            await self._keep("ChaGriSet", 1)  # or it charges only from the sun
        edges = [("OutWRte", percent), ("InWRte", -percent)]
        for name, value in reversed(edges) if percent < -self._model.value("InWRte") else edges:
            await self._put(name, value)

    async def _switch_on(self, knob: Knob, was_on: bool, is_new: bool) -> None:
        if was_on and not self._must_hold(knob):  # its timer may have run out since it was read
            self._model = (await self._scan.read([knob.model])).get(knob.model, self._model._replace(words=()))
        elif self._must_hold(knob) and not was_on and not self._has_warned:
            self._has_warned = True
            advice = "If only writing that restarts its revert timer, set 'cyclic_writes: true'"
            log.warning("%s: it has lost its %s, which is written again. %s", self._label, knob.enable, advice)
        if knob.mode:
            await self._keep(*knob.mode)
        renewal = self.renewal if knob.model == 123 and was_on else "never"
        if renewal == "toggle" and is_new:
            await self._put(knob.enable, 0)
        await (self._put if renewal == "again" else self._keep)(knob.enable, knob.on)

    async def _keep(self, name: str, number: float) -> None:
        """Write a point that the device implements, unless it holds this already."""
        if self._model.has(name):
            differs = self._words(name, number) != self._words(name, self._model.value(name))
            if differs or self._cyclic:
                await self._put(name, number)

    async def _put(self, name: str, number: float) -> None:
        model, words = self._model, self._words(name, number)
        offset = MODELS[model.id][name].offset
        await self._unit.write(model.address + offset, words)
        self._model = model._replace(words=[*model.words[:offset], *words, *model.words[offset + len(words) :]])

    def _layout(self, name: str) -> Layout:
        return Layout(MODELS[self._model.id][name].type)

    def _words(self, name: str, number: float) -> Words:
        return self._layout(name).words(number / self._model.step(name))
