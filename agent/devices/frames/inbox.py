"""Cuts what a simulator sends into frames, counts them, and keeps the latest undecoded. It has no I/O."""

from collections import Counter
from math import inf

from agent.devices.frames.layouts import SEQUENCES, Framing

# A simulator has restarted if this many old numbers rise in a row, and no newer one has come for this long.
RESTART_FRAMES = 3
RESTART_S = 0.2


class Inbox:
    def __init__(self, framing: Framing, device_id: int, counts: Counter[str]) -> None:
        self._framing, self._device_id, self.counts = framing, device_id, counts
        self.size = 0  # the bytes of values that a frame needs
        self.is_exact = False  # it may have no more
        self.latest = b""  # the values of the newest frame
        self.latest_at = -inf
        self.refusal = ""  # why something that came after that frame was dropped
        self._sequence: int | None = None
        self._late, self._late_sequence = 0, 0  # how many old numbers have risen in a row, and the last of them
        self._pending = b""  # of a stream: the start of a frame

    def take_datagram(self, data: bytes, now: float) -> None:
        """With a header, it may hold several frames."""
        if not self._framing.header_size:
            self._take(data, None, now)
        elif (rest := self._cut(data, now)) or (rest is not None and not data):
            self.refuse("short", "a frame is shorter than its header says. Check 'layout'")

    def take_stream(self, data: bytes, now: float) -> bool:
        """False if the stream makes no sense, so that only a new connection can find the start of a frame."""
        data = self._pending + data
        if self._framing.header_size:
            rest = self._cut(data, now)
            self._pending = rest or b""
            return rest is not None
        whole = len(data) - len(data) % self.size
        for at in range(0, whole, self.size):
            self._take(data[at : at + self.size], None, now)
        self._pending = data[whole:]
        return True

    def end_stream(self) -> None:
        """The next connection begins with a whole frame, and may count from anywhere."""
        if self._pending:
            self.refuse("short", "its connection ended in the middle of a frame")
        self._pending, self._sequence = b"", None

    def refuse(self, outcome: str, why: str) -> None:
        self.counts[outcome] += 1
        self.refusal = why

    def _cut(self, data: bytes, now: float) -> bytes | None:
        """Take the whole frames, and return what is left. None if a header is malformed."""
        at = 0
        while (start := at + self._framing.header_size) <= len(data):
            heading = self._framing.heading(data, at)
            if heading is None:
                self.refuse("malformed", "a frame has another layout's header. Check 'layout'")
                return None
            if start + heading.size > len(data):
                break
            at = start + heading.size
            if heading.device_id in (None, self._device_id):
                self._take(data[start:at], heading.sequence, now)
            else:
                self.refuse("foreign", f"a frame is of device {heading.device_id}. Check 'device_id'")
        return data[at:]

    def _take(self, values: bytes, sequence: int | None, now: float) -> None:
        is_short = len(values) < self.size or not values
        if is_short or (self.is_exact and len(values) > self.size):
            why = f"a frame has {len(values)} bytes of values, not {self.size}. Check 'values_in' and the points"
            self.refuse("short" if is_short else "malformed", why)
        elif sequence is not None and not self._is_newest(sequence, now):
            self.refuse("out_of_order", "its sequence numbers do not rise")
        else:
            self.counts["accepted"] += 1
            self.latest, self.latest_at, self.refusal = values, now, ""
            self._sequence, self._late = sequence, 0

    def _is_newest(self, sequence: int, now: float) -> bool:
        if self._sequence is None or _is_after(sequence, self._sequence):
            return True
        self._late = self._late + 1 if _is_after(sequence, self._late_sequence) else 1
        self._late_sequence = sequence
        if self._late < RESTART_FRAMES or now - self.latest_at < RESTART_S:
            return False
        self.counts["restarts"] += 1
        return True


def _is_after(sequence: int, other: int) -> bool:
    return 0 < (sequence - other) % SEQUENCES < SEQUENCES // 2
