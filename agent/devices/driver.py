"""What a daemon asks of an open device, and how that reports a failure."""

import asyncio
from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

from agent.grid.conditions import Ranges
from agent.grid.elements import Generator


class DeviceError(Exception):
    """Why a device could not be read or written, in words that follow its name: "it does not answer"."""


class Refused(DeviceError):
    """The device answers, but cannot do it. Another connection would not help."""


class Held(NamedTuple):
    """The set-point that a device shows. A power is None where it shows none."""

    kw: float | None = None
    kvar: float | None = None
    changed: bool = False  # since the daemon wrote it


class Driver:
    """Talks to one device. The daemon limits the time of a reading, checks its values and clips set-points."""

    unprotected = True  # a set-point never lapses
    reverts_to_fallback = False  # a set-point that lapses gives way to the fallback
    shortest_timer_s = 1  # that it can be given
    controls_kvar = True  # false if the device turns out to have no control of Q
    generator = Generator("", "", -inf, inf, -inf, inf)  # as the feeder's file has it; the daemon fills it in

    async def read(self, quantities: Sequence[str]) -> Mapping[str, float]:
        """These quantities: all voltages, all outputs, or neither. Only a voltage or an output may be left out."""
        raise Refused("its driver cannot read")

    async def write(self, kw: float, kvar: float, revert_s: int) -> None:
        """Both are positive when injected. The device should drop them after `revert_s` seconds."""
        raise Refused("its driver cannot write")

    async def held(self) -> tuple[float | None, float | None, bool]:
        """The fields of `Held`, for `status`."""
        return Held()

    async def ratings(self) -> Ranges:
        """The set-points that the device can take and deliver, as far as it says. It is asked before every run."""
        return Ranges()

    async def remember(self) -> None:
        """Note all that `write` can change, for `opf-host commission`. It raises unless all of that can be read."""
        raise Refused("its driver cannot put it back as it was")

    async def put_back(self, lapsed: bool) -> None:
        """Restore what was remembered, or raise. `lapsed` says that the set-point which it showed was not in force."""
        raise Refused("its driver cannot put it back as it was")

    def counts(self) -> Mapping[str, int]:
        """What it has counted since it was opened, by name, for `status`."""
        return {}

    def close(self) -> None:
        """All of a daemon's devices are closed together, so any of them may close a shared connection."""


def now() -> float:
    """Seconds on the event loop's clock, which in a simulation is not the machine's."""
    return asyncio.get_running_loop().time()
