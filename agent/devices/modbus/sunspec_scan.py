"""Where a SunSpec device keeps its models."""

import asyncio
from collections.abc import Collection

from agent.devices.driver import Refused, now
from agent.devices.modbus.codec import TYPES
from agent.devices.modbus.sunspec_models import BASES, END, MARKER, MODELS, Model
from agent.devices.modbus.unit import Illegal, Unavailable, Unit

MOST_MODELS = 200


class _Moved(Refused):
    pass


class Scan:
    """It outlasts connections, and one that is cut short goes on from where it stopped."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._turn = asyncio.Lock()
        self._found: dict[int, tuple[int, int]] = {}  # each model's address, and the length that it states
        self._ahead: int | None = None  # the address of the next model, once the marker is found
        self._seen = 0
        self._ended_at: float | None = None

    def forget(self, older_than_s: float = 0.0) -> None:
        if self._ended_at is not None and now() - self._ended_at >= older_than_s:
            self._found, self._ahead, self._seen, self._ended_at = {}, None, 0, None

    async def read(self, numbers: Collection[int]) -> dict[int, Model]:
        """Those of these models that the device has. New firmware may have moved them, which their headers show."""
        try:
            return await self._read(numbers)
        except (_Moved, Illegal):
            self.forget()
            return await self._read(numbers)

    async def found(self) -> dict[int, tuple[int, int]]:
        async with self._turn:
            if self._ended_at is None:
                await self._walk()
                self._ended_at = now()
            return self._found

    async def base(self) -> int:
        for base in BASES:
            if await self._pair(base) == MARKER:
                return base
        raise Refused("it has no SunSpec marker at register 40000, 0 or 50000")

    async def _read(self, numbers: Collection[int]) -> dict[int, Model]:
        models = {}
        for number, (address, length) in (await self.found()).items():
            if number in numbers:
                needed = max(point.offset + TYPES[point.type].words for point in MODELS[number].values())
                words = await self._unit.read(address, min(length + 2, needed))
                if words[:2] != [number, length]:
                    raise _Moved(f"its model {number} is no longer at register {address}")
                models[number] = Model(number, address, words)
        return models

    async def _walk(self) -> None:
        if self._ahead is None:
            self._ahead = await self.base() + len(MARKER)
        while self._seen < MOST_MODELS and self._ahead <= 0xFFFE:
            model, length = await self._pair(self._ahead) or (END, 0)  # some devices have no end marker
            if model in (END, 0) or self._ahead + length + 2 > 0x10000:
                return
            if model in MODELS:
                self._found.setdefault(model, (self._ahead, length))
            self._ahead += length + 2
            self._seen += 1

    async def _pair(self, address: int) -> list[int] | None:
        try:
            return await self._unit.read(address, 2)
        except Unavailable:  # which says nothing of what is there
            raise
        except Refused:
            return None
