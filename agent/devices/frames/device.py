"""An entry of `devices` that is some points of a simulator's frames, and its driver."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from math import isfinite
from typing import Any

from agent.devices.config import Control, Device
from agent.devices.driver import DeviceError, Driver, Held
from agent.devices.frames.channel import FrameChannel
from agent.devices.frames.layouts import LAYOUTS
from agent.devices.frames.points import SPARES, ChannelKeys, FramePoint
from agent.devices.keys import Problems
from agent.devices.quantities import OUTPUTS, POWERS
from agent.devices.signals import setpoint_ranges, shortest_timer_s, stated_bounds, timer_problems
from agent.formats.addresses import parse_address
from agent.grid.conditions import Ranges

_CHANNEL_KEYS = [key.name for key in fields(ChannelKeys)][len(fields(Device)) :]


@dataclass(frozen=True, kw_only=True)
class FrameDevice(ChannelKeys):
    driver: str = "frames"
    points: tuple[FramePoint, ...] = ()

    voltage_advice = "List one, such as 'volts_a'"

    @property
    def quantities(self) -> list[str]:
        return [point.quantity for point in self.points if point.quantity not in SPARES]

    @property
    def label(self) -> str:
        """Many entries have one address."""
        return f"{super().label} for {self.generator or f'bus {self.bus}'}"

    @property
    def signals(self) -> list[FramePoint]:
        """Its points, each with its type."""
        return [replace(point, type=point.type or self.usual_type) for point in self.points]

    def bounds(self, quantity: str, lowest: float, highest: float) -> tuple[float, float]:
        return stated_bounds(self.points, quantity, lowest, highest)

    def first_value(self, point: FramePoint) -> float:
        fallbacks = dict(zip(POWERS, (self.fallback_kw, self.fallback_kvar), strict=True))
        return fallbacks.get(point.quantity, 0.0) if point.first is None else point.first

    def check(self, control: Control) -> Problems:
        for key, text in (("address", self.address), ("listen", self.listen)):
            try:
                if text or key == "address":
                    parse_address(text, wildcard=key == "listen")
            except ValueError as error:
                yield key, str(error)
        if self.protocol == "udp" and not self.listen:
            yield "", "'listen' is missing. Give the address that the simulator sends to, like `listen: \"*:7001\"`."
        if not self.quantities:
            yield "", "this device has no 'points'. List them, like `- {quantity: load_kw, index: 0}`."
        if self.layout in LAYOUTS:
            yield from self._layout_problems()
            yield from timer_problems(self.signals, control, self.label)

    def _layout_problems(self) -> Problems:
        framing, name = LAYOUTS[self.layout], f"`layout: {self.layout}`"
        if self.protocol == "tcp" and not framing.header_size and not self.values_in:
            yield "", f"over TCP nothing marks the end of a frame of {name}. Give its length as 'values_in'."
        if self.device_id != 1 and self.layout != "opal":
            yield "device_id", f"{name} has no 'device_id'. Remove it."
        if self.layout != "raw" and (self.byte_order or any(point.byte_order for point in self.points)):
            yield "", f"{name} is always {framing.byte_order}-endian. Remove 'byte_order', or use `layout: raw`."
        for kind in sorted({self.usual_type, *(str(point.type) for point in self.signals)} - set(framing.types)):
            yield "", f"{name} has no {kind}. Use {' or '.join(framing.types)}, or `layout: raw`."
        for key, count, sent in (("values_in", self.values_in, False), ("values_out", self.values_out, True)):
            last = max((point.index for point in self.points if point.is_sent == sent), default=-1)
            if max(count or 0, last + 1) > framing.most_values:
                yield "", f"a frame of {name} has at most {framing.most_values} values. Lower an index or '{key}'."
            elif count and last >= count:
                yield key, f"'{key}' is {count}, so there is no index {last}: they count from 0. Correct one."
        for point in self.signals:
            if point.is_sent and not point.holds(first := self.first_value(point)):
                yield "", f"'{point.quantity}' ({point.type}) cannot hold its first value, {first:g}. Mend its type."

    @classmethod
    def joint_problems(cls, devices: Sequence[Device]) -> Iterator[str]:
        channels: dict[object, list[FrameDevice]] = {}
        for device in devices:
            if isinstance(device, FrameDevice):
                channels.setdefault(device.simulator, []).append(device)
        ports: dict[object, FrameDevice] = {}
        for first, *others in channels.values():
            name = f"the frames of {first.address}"
            if differing := [
                key for key in _CHANNEL_KEYS if any(getattr(o, key) != getattr(first, key) for o in others)
            ]:
                yield f"the entries that share {name} differ in '{differing[0]}'. Give them all the same."
                continue
            points = [point for device in (first, *others) for point in device.signals]
            yield from (f"{name}: {text}" for sent in (False, True) for text in first.place_problems(points, sent))
            if first.listens_at and (other := ports.setdefault(first.listens_at.port, first)) is not first:
                yield f"{name} and of {other.address} come to one port. Give each channel a 'listen' of its own."

    def clashes_across_pis(self, other: Device) -> Iterable[str]:
        is_same = isinstance(other, FrameDevice) and other.simulator == self.simulator
        if is_same and self.takes_setpoints and other.takes_setpoints:
            yield (
                f"two Pis send frames to {self.address}, and each would overwrite the other's set-points. "
                "Give each Pi a channel of its own in the simulator, or put both devices on one Pi."
            )

    def open(self, timeout_s: float, shared: dict[Any, Any]) -> Driver:
        key = FrameChannel, self.simulator
        if key not in shared:
            shared[key] = FrameChannel(self, timeout_s)
        shared[key].join({point: self.first_value(point) for point in self.signals})
        return FrameDriver(self, shared[key])


class FrameDriver(Driver):
    def __init__(self, device: FrameDevice, channel: FrameChannel) -> None:
        self._device, self.channel = device, channel
        self._points = device.signals
        self.unprotected = "revert_s" not in device.quantities
        self.shortest_timer_s = shortest_timer_s(self._points)

    async def read(self, quantities: Sequence[str]) -> dict[str, float]:
        frame, values = await self.channel.frame(), {}
        for point in (point for point in self._points if point.quantity in quantities):
            slot = self.channel.slots_in[point.index]
            if point.quantity == "heartbeat":  # any pattern of bits will do, even NaN
                values["heartbeat"] = float(hash(frame[slot.offset : slot.end]) % 2**53)
            elif isfinite(value := point.sign * point.scale * slot.unpack(frame)) or point.quantity not in OUTPUTS:
                values[point.quantity] = value
        return values

    async def ratings(self) -> Ranges:
        return setpoint_ranges(self._points)

    async def held(self) -> Held:
        """A simulator shows no set-point. Its stream only says that it is there."""
        await self.channel.frame()
        return Held()

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        """Nothing acknowledges a frame, so a set-point counts as written if the stream goes on after it.

        A simulator that has fallen silent may still hear us. It is sent its fallback, and nothing else that is new.
        """
        if (kw, kvar) != (self._device.fallback_kw, self._device.fallback_kvar) and not self.channel.is_streaming:
            await self.channel.frame()
        self.stage(kw, kvar, revert_s)
        await self.channel.send()

    def stage(self, kw: float, kvar: float, revert_s: int) -> None:
        """Put a set-point into the channel's frame, and send nothing yet."""
        if not (isfinite(kw) and isfinite(kvar)):
            raise DeviceError("the set-point is not a number")
        wanted = {"p_kw": kw, "q_kvar": kvar, "revert_s": revert_s}
        for point in self._points:
            if point.quantity in wanted:
                self.channel.set(point, wanted[point.quantity])

    def counts(self) -> dict[str, int]:
        return dict(self.channel.counts)

    def close(self) -> None:
        self.channel.close()
