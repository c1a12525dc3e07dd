"""One simulator's stream, and the one frame of set-points that all devices on it share."""

import asyncio
import time
from collections import Counter
from collections.abc import Mapping
from math import ceil, inf

from agent.devices.driver import DeviceError, now
from agent.devices.frames.inbox import Inbox
from agent.devices.frames.layouts import LAYOUTS, Slot
from agent.devices.frames.points import ChannelKeys, FramePoint
from agent.devices.frames.sockets import DatagramLink, StreamLink
from agent.devices.quantities import clip

COUNTS = ("accepted", "short", "malformed", "out_of_order", "foreign", "restarts", "sent", "send_failed")
COLLECT_S = 0.02  # frames wait in the socket for this long, so that a fast stream wakes the daemon no more often
QUICKEST_POLL_S = 0.001  # while a frame is awaited
LAST_COPIES = 2  # of the frame, as nothing can be sent again once the channel is closed


class FrameChannel:
    """It sends nothing until a device is written. From then on it repeats the frame, since UDP may lose one."""

    def __init__(self, keys: ChannelKeys, timeout_s: float) -> None:
        self._keys, self._timeout_s, self._framing = keys, timeout_s, LAYOUTS[keys.layout]
        self.counts = Counter(dict.fromkeys(COUNTS, 0))
        self._inbox = Inbox(self._framing, keys.device_id, self.counts)
        self._link = (StreamLink if keys.protocol == "tcp" else DatagramLink)(keys, self._inbox, timeout_s)
        self._collected_at = now()

        self._values: dict[FramePoint, float] = {}  # of all its devices' points; for a timer, when it runs out
        self.slots_in: list[Slot] = []
        self._slots_out: list[Slot] = []
        self._is_changed = False  # since it was last sent
        self._resend_at = inf
        self._send_error = ""
        self._tasks = [asyncio.create_task(work) for work in (self._link.keep_open(), self._tend())]

    def join(self, first_values: Mapping[FramePoint, float]) -> None:
        """Add a device's points. Those that it has already keep their values."""
        for point, value in first_values.items():
            self._values.setdefault(point, -inf if point.quantity == "revert_s" else value)
        self.slots_in, self._slots_out = (self._keys.slots(self._values, sent) for sent in (False, True))
        self._inbox.size = self.slots_in[-1].end if self.slots_in else 0
        self._inbox.is_exact = self._keys.values_in is not None

    @property
    def is_streaming(self) -> bool:
        return now() - self._inbox.latest_at <= max(self._timeout_s, self._keys.frame_age_s)

    async def frame(self) -> bytes:
        """The values of the next frame to come, unless `frame_age_s` lets the latest serve."""
        self._collect()
        began, seen = now(), self.counts["accepted"]
        while self.counts["accepted"] == seen and now() - self._inbox.latest_at >= self._keys.frame_age_s:
            if (waited_s := now() - began) >= self._timeout_s:
                raise DeviceError(self._silence())
            await asyncio.sleep(clip(waited_s / 4, QUICKEST_POLL_S, COLLECT_S))
            self._collect()
        return self._inbox.latest

    def set(self, point: FramePoint, value: float) -> None:
        self._values[point] = now() + value if point.quantity == "revert_s" else value
        self._is_changed = True

    async def send(self) -> None:
        """Raises DeviceError unless the frame leaves, and the stream goes on."""
        await asyncio.sleep(0)  # so that the set-points of one run leave in one frame
        if self._is_changed:
            self._send()
        await self.frame()
        if self._send_error:  # the link may have come back meanwhile
            self._send()
        if self._send_error:
            raise DeviceError(f"its frame cannot be sent: {self._send_error}")

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for _ in range(LAST_COPIES if self._resend_at < inf else 0):
            self._send()
        self._resend_at = inf
        self._link.close()

    async def _tend(self) -> None:
        while True:
            await asyncio.sleep(COLLECT_S)
            self._collect()
            if now() >= self._resend_at:
                self._send()

    def _collect(self) -> None:
        """A frame is dated as early as it can have come, so that it never passes for younger than it is."""
        since, self._collected_at = self._collected_at, now()
        self._link.collect(since)

    def _send(self) -> None:
        values = bytearray(self._slots_out[-1].end)
        for point, value in self._values.items():
            if point.is_sent:
                slot = self._slots_out[point.index]
                values[slot.offset : slot.end] = slot.pack(_in_frame(point, value))
        header = self._framing.header(len(values), self.counts["sent"], self._keys.device_id, time.time_ns())
        self._send_error = self._link.send(header + values)
        self.counts["send_failed" if self._send_error else "sent"] += 1
        self._is_changed, self._resend_at = False, now() + self._keys.resend_s

    def _silence(self) -> str:
        why = self._link.problem or self._inbox.refusal
        silence = "its stream has stopped" if self.counts["accepted"] else "no usable frame has come"
        return f"{silence}: {why}" if why else silence


def _in_frame(point: FramePoint, value: float) -> float:
    """A timer counts down, so that repeating a frame does not prolong its set-point."""
    if point.quantity != "revert_s":
        return value / (point.sign * point.scale)
    left = max(value - now(), 0.0) / point.scale
    return point.sign * (left if point.integers is None else ceil(left))
