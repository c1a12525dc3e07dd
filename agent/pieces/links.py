"""Some of an agent's links, numbered as the ports of its area are once the others have been taken away."""

from collections.abc import Sequence

from agent.grid.area import Area
from agent.runtime.method import Links, Values


class PieceLinks(Links):
    def __init__(self, whole: Links, piece: Area, kept: Sequence[int]) -> None:
        super().__init__(piece, whole.backend, whole.memory)
        self._whole, self._kept, self.layouts = whole, kept, whole.layouts

    def send(self, port: int, values: Values) -> None:
        self._whole.send(self._kept[port], values)

    async def gather(self, ports: Sequence[int]) -> list[Values]:
        return await self._whole.gather([self._kept[port] for port in ports])

    async def peek(self, ports: Sequence[int]) -> list[Values]:
        return await self._whole.peek([self._kept[port] for port in ports])

    async def end_round(self) -> None:
        self.round += 1
        await self._whole.end_round()
