"""An event loop on a virtual clock, which jumps ahead whenever all its tasks wait. Real asyncio code runs on it."""

import asyncio
import selectors
from datetime import UTC, datetime, timedelta
from typing import Any

from sim_host.execution.transport import Clock

EPOCH = datetime(2025, 6, 21, tzinfo=UTC)


class _Jumps(selectors.SelectSelector):
    """In place of waiting for files, it moves the time on."""

    seconds = 0.0

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout is None:
            raise RuntimeError("every task of the simulation waits, and no timer is left to wake one")
        self.seconds += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._jumps = _Jumps()
        super().__init__(self._jumps)

    def time(self) -> float:
        return self._jumps.seconds


class VirtualClock(Clock):
    def date(self) -> datetime:
        return EPOCH + timedelta(seconds=self.now())
