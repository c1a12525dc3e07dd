"""The registers of one unit ID, and the ways in which real units limit their use."""

import asyncio
from math import inf
from typing import Any

from agent.devices.driver import DeviceError, Refused, now
from agent.devices.modbus.connection import Connection, Request

BUSY_S = 3.0  # for how long a request is repeated: three turns of a unit that takes one command a second
BUSY_PAUSE_S = 0.1


class Illegal(Refused):
    """The device itself, and not a gateway before it, says that it has no such function or register."""


class Unavailable(Refused):
    """The device is busy, or its gateway cannot reach it."""


class PartlyWritten(DeviceError):
    """A write that went word by word has failed."""

    def __init__(self, cause: DeviceError, words_written: int) -> None:
        super().__init__(str(cause))
        self.words_written = words_written


_FUNCTION, _ADDRESS, _BUSY = 1, 2, 6
_REFUSALS = {
    _FUNCTION: (Illegal, "illegal function"),
    _ADDRESS: (Illegal, "illegal address"),
    3: (Refused, "illegal value"),
    4: (Refused, "device failure"),
    _BUSY: (Unavailable, "busy"),
    10: (Unavailable, "its gateway has no path to it"),
    11: (Unavailable, "it does not answer its gateway"),
}


class Unit:
    def __init__(self, connection: Connection, unit: int, command_gap_s: float) -> None:
        self._connection = connection
        self._id = unit
        self._gap_s = command_gap_s
        self._commanded_at = -inf
        self._one_by_one = False  # it has function 6 and not 16

    def close(self) -> None:
        self._connection.close()

    async def read(self, address: int, count: int, table: str = "holding") -> list[int]:
        function = "read_input_registers" if table == "input" else "read_holding_registers"
        answer = await self._ask(lambda client: getattr(client, function)(address, count=count, device_id=self._id))
        words: list[int] = _granted(answer, f"read {table} register {address}").registers
        if len(words) != count:
            raise DeviceError(f"it sent {len(words)} registers in place of {count}")
        return words

    async def write(self, address: int, words: list[int]) -> None:
        if not self._one_by_one:
            answer = await self._command(lambda client: client.write_registers(address, words, device_id=self._id))
            if not answer.isError() or answer.exception_code != _FUNCTION:
                _granted(answer, f"write register {address}")
                return
        for done, word in enumerate(words):
            try:
                await self._write_one(address + done, word)
            except DeviceError as error:
                raise PartlyWritten(error, done) from None

    async def _write_one(self, address: int, word: int) -> None:
        answer = await self._command(lambda client: client.write_register(address, word, device_id=self._id))
        self._one_by_one = not answer.isError() or answer.exception_code != _FUNCTION
        _granted(answer, f"write register {address}")

    async def _command(self, request: Request) -> Any:
        if (wait_s := self._commanded_at + self._gap_s - now()) > 0:
            await asyncio.sleep(wait_s)
        try:
            return await self._ask(request)
        finally:
            self._commanded_at = now()

    async def _ask(self, request: Request) -> Any:
        """The connection is free for others while a busy unit is waited for."""
        until = now() + BUSY_S
        while True:
            answer = await self._connection.ask(self._id, request)
            if not answer.isError() or answer.exception_code != _BUSY or now() >= until:
                return answer
            await asyncio.sleep(BUSY_PAUSE_S)


def _granted(answer: Any, what: str) -> Any:
    if answer.isError():
        refusal, why = _REFUSALS.get(answer.exception_code, (Refused, f"exception {answer.exception_code}"))
        raise refusal(f"it refuses to {what} ({why})")
    return answer
