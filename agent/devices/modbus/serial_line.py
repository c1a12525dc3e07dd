"""The units on a serial line, which take turns."""

import asyncio
import os
from collections import defaultdict
from math import inf
from typing import Any, NamedTuple

from agent.devices.config import PATIENCE
from agent.devices.driver import now
from agent.devices.modbus.connection import PAUSE_S, Request
from agent.devices.modbus.rtu import READ_INPUT, Backlog, Shape
from agent.devices.modbus.serial_port import Garbled, LineSettings, PortError, SerialPort, Unanswered


class _Waiting(NamedTuple):
    unit: int
    request: Request
    answer: asyncio.Future[Any]
    since: float


class SerialLine:
    """One task makes all requests, so that the line stays free for an answer even if its asker has given up."""

    def __init__(self, port: SerialPort, timeout_s: float) -> None:
        self._port, self._timeout_s = port, timeout_s
        self._waiting: list[_Waiting] = []
        self._serving: asyncio.Task[None] | None = None
        self._backlogs: defaultdict[int, Backlog] = defaultdict(Backlog)  # by unit
        self._silent: dict[int, float] = {}  # the units whose last request got no answer, and when

    def close(self) -> None:
        if self._serving is not None:
            self._serving.cancel()
            self._serving = None
        for each in self._waiting:
            each.answer.cancel()
        self._port.close()

    async def ask(self, unit: int, request: Request) -> Any:
        answer = asyncio.get_running_loop().create_future()
        self._waiting.append(_Waiting(unit, request, answer, now()))
        if self._serving is None or self._serving.done():
            self._serving = asyncio.create_task(self._serve())
        return await answer

    async def _serve(self) -> None:
        while turn := await self._next():
            try:
                answer = await self._ask(turn.unit, turn.request)
            except Exception as error:
                if not turn.answer.done():
                    turn.answer.set_exception(error)
            else:
                if not turn.answer.done():
                    turn.answer.set_result(answer)

    async def _next(self) -> _Waiting | None:
        """A silent unit holds the line for a whole timeout, so it waits until the others have paused."""
        paused = False
        while True:
            self._waiting = [each for each in self._waiting if not each.answer.done()]
            if not self._waiting:
                return None
            silent = [each for each in self._waiting if each.unit in self._silent]
            others = [each for each in self._waiting if each.unit not in self._silent]
            longest_untried = min(silent, key=lambda each: self._silent[each.unit], default=None)
            if longest_untried and self._is_overdue(longest_untried):
                return longest_untried
            if others:
                return others[0]
            if paused:
                return longest_untried
            await asyncio.sleep(PAUSE_S)
            paused = True

    def _is_overdue(self, silent: _Waiting) -> bool:
        """On a line that never pauses, the silent units together get one turn within the time limit of a reading."""
        last_turn = max(self._silent.values(), default=-inf)
        return now() - silent.since > self._timeout_s and now() - last_turn > PATIENCE * self._timeout_s

    async def _ask(self, unit: int, request: Request) -> Any:
        """Every request can safely be made twice, so one is repeated after noise, unless its unit is failing anyway."""
        await self._port.open()
        try:
            try:
                answer = await self._attempt(unit, request)
            except Garbled:
                if unit in self._silent:
                    raise
                answer = await self._attempt(unit, request)
        except Unanswered:
            self._silent[unit] = now()
            raise
        self._silent.pop(unit, None)
        return answer

    async def _attempt(self, unit: int, request: Request) -> Any:
        """While a late answer could pass for this one, ask for one of another shape, which must come after it."""
        frame = _frame(unit, request)
        while self._backlogs[unit].holds(Shape.of(frame), now()):
            await self._exchange(unit, _unlike(frame))
        return await self._exchange(unit, request)

    async def _exchange(self, unit: int, request: Request) -> Any:
        self._backlogs[unit].add(Shape.of(_frame(unit, request)), now())
        answer, frame = await self._port.exchange(request)
        self._backlogs[unit].settle(frame)
        return answer


def _frame(unit: int, request: Request) -> bytes:
    from pymodbus.client.serial import ModbusFrameGenerator

    frame: bytes = request(ModbusFrameGenerator(slave=unit))
    return frame


def _unlike(frame: bytes) -> Request:
    """A short reading at this request's address, whose answer has another shape. A refusal serves as well."""
    unit, function, address = frame[0], frame[1], int.from_bytes(frame[2:4])
    count = 2 if int.from_bytes(frame[4:6]) == 1 else 1
    read = "read_input_registers" if function == READ_INPUT else "read_holding_registers"
    return lambda client: getattr(client, read)(address, count=count, device_id=unit)


class SerialLines:
    """All of a daemon's lines. A path is followed anew at each request, as an adapter may return as another port."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._settings: dict[str, LineSettings] = {}  # by path, in the order of the config
        self._lines: dict[tuple[str, LineSettings], SerialLine] = {}

    def connect(self, path: str, settings: LineSettings) -> "SerialConnection":
        self._settings.setdefault(path, settings)
        return SerialConnection(self, path, settings)

    def line_at(self, path: str, settings: LineSettings) -> SerialLine:
        port = os.path.realpath(path)
        first = next((other for other in self._settings if os.path.realpath(other) == port), path)
        if self._settings[first] != settings:
            raise PortError(
                f"its port is also {first}, which has {self._settings[first]} and not {settings}. "
                "Give all units on a line the same settings"
            )
        if (port, settings) not in self._lines:
            self._lines[port, settings] = SerialLine(SerialPort(port, settings, self._timeout_s), self._timeout_s)
        return self._lines[port, settings]

    def close(self) -> None:
        while self._lines:
            self._lines.popitem()[1].close()


class SerialConnection(NamedTuple):
    """The line at one path."""

    lines: SerialLines
    path: str
    settings: LineSettings

    async def ask(self, unit: int, request: Request) -> Any:
        return await self.lines.line_at(self.path, self.settings).ask(unit, request)

    def close(self) -> None:
        self.lines.close()
