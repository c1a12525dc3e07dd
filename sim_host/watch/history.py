"""The last hour of each figure on the page, in slots of a few seconds."""

from collections import deque
from collections.abc import Mapping
from typing import Any

SLOT_S = 5.0
SLOTS = 720


class History:
    def __init__(self) -> None:
        self._series: dict[str, deque[float | None]] = {}  # all end at the present slot; None is not known
        self._counters: dict[str, float] = {}
        self._slot = 0

    def add(
        self,
        seconds: float,
        levels: Mapping[str, float | None],
        states: Mapping[str, float | None],
        counters: Mapping[str, float],
    ) -> None:
        """At `seconds` from the start. A slot keeps the last of its `levels`, and the least of its `states`, so that a
        short outage shows. Of `counters` it keeps the growth in each second.
        """
        self._advance(int(seconds / SLOT_S))
        for name, level in levels.items():
            if level is not None:
                self._own(name)[-1] = level
        for name, state in states.items():
            if state is not None:
                before = self._own(name)[-1]
                self._own(name)[-1] = state if before is None else min(before, state)
        for name, count in counters.items():
            last = self._counters.get(name, count)
            growth = count - last if count >= last else count  # a daemon that restarts counts from zero
            self._own(name)[-1] = (self._own(name)[-1] or 0.0) + growth / SLOT_S
            self._counters[name] = count

    def since(self, slot: int) -> dict[str, Any]:
        """From that slot to the present one."""
        count = min(max(self._slot - slot + 1, 1), SLOTS)
        series = {
            name: [None if value is None else float(f"{value:.6g}") for value in list(values)[-count:]]
            for name, values in self._series.items()
        }
        return {"slot": self._slot, "slot_s": SLOT_S, "slots": SLOTS, "series": series}

    def _own(self, name: str) -> deque[float | None]:
        if name not in self._series:
            self._series[name] = deque([None], SLOTS)
        return self._series[name]

    def _advance(self, slot: int) -> None:
        if slot == self._slot:
            return
        for name, values in list(self._series.items()):
            values.extend([None] * min(slot - self._slot, SLOTS))
            if values.count(None) == SLOTS:
                del self._series[name]
                self._counters.pop(name, None)
        self._slot = slot
