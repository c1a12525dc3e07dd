"""The one Modbus TCP connection to an address, and the registers of a unit ID on that or on a serial line."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import Any, Protocol

from agent.devices.driver import DeviceError, Refused, now
from agent.protocol.peer import Address

Request = Callable[[Any], Any]  # calls one method of a pymodbus client

PAUSE_S = 0.02  # for a server to let go of its last connection, or for other units to take their turn
BUSY_S = 3.0  # for how long a request is repeated: three turns of a unit that takes one command a second
BUSY_PAUSE_S = 0.1


class Connection(Protocol):
    async def ask(self, unit: int, request: Request) -> Any: ...
    def close(self) -> None: ...


class _Closed(DeviceError):
    pass


class TcpConnection:
    """Opened when it is needed, and shared request by request, as some servers accept only one."""

    def __init__(self, address: Address, timeout_s: float) -> None:
        from pymodbus.client import AsyncModbusTcpClient

        logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)  # it would log every failed poll
        host, port = address
        self._new_client: Callable[[], AsyncModbusTcpClient] = lambda: AsyncModbusTcpClient(
            host, port=port, timeout=timeout_s, retries=0, reconnect_delay=0
        )
        self._timeout_s = timeout_s
        self._client: AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()
        self._answered_at = -inf
        self._silent: set[int] = set()  # the units whose last request got no answer
        self._asking: list[int] = []  # the unit of each request that is under way or waiting

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def ask(self, unit: int, request: Request) -> Any:
        """The answer, which may be a refusal. A silent unit goes last, so that it does not fail the others."""
        until = now() + self._timeout_s
        while unit in self._silent and now() < until:
            await asyncio.sleep(PAUSE_S)
            if self._silent.issuperset(self._asking):
                break
        self._asking.append(unit)
        try:
            async with self._turn:
                return await self._ask(unit, request)
        finally:
            self._asking.remove(unit)

    async def _ask(self, unit: int, request: Request) -> Any:
        """Every request can safely be made twice, so one is repeated if its connection may have been at fault."""
        was_idle = self._client is not None and now() - self._answered_at > self._timeout_s
        try:
            return await self._attempt(unit, request)
        except DeviceError as error:
            if not (was_idle or isinstance(error, _Closed)):
                raise
        await asyncio.sleep(PAUSE_S)
        return await self._attempt(unit, request)

    async def _attempt(self, unit: int, request: Request) -> Any:
        from pymodbus.exceptions import ModbusException

        try:
            if (client := self._client) is None or not client.connected:
                self.close()
                client = self._client = self._new_client()
                if not await client.connect():
                    raise DeviceError("it accepts no connection")
            try:
                answer = await request(client)
            except (ModbusException, OSError):
                if (task := asyncio.current_task()) and task.cancelling():  # pymodbus reports that as its own error
                    raise asyncio.CancelledError from None
                if not client.connected:
                    raise _Closed("it closes the connection and does not answer") from None
                self._silent.add(unit)
                raise DeviceError("it does not answer") from None
        except BaseException:
            self.close()  # or a late answer could be taken for the next
            raise
        self._silent.discard(unit)
        self._answered_at = now()
        return answer


class Illegal(Refused):
    """The device itself, and not a gateway before it, says that it has no such function or register."""


class Unavailable(Refused):
    """The device is busy, or its gateway cannot reach it."""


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
    """Reads and writes registers, within the limits that real units set."""

    def __init__(self, connection: Connection, unit: int, command_gap_s: float) -> None:
        self._connection = connection
        self._id = unit
        self._gap_s = command_gap_s
        self._commanded_at = -inf
        self.one_by_one = False  # it has function 6 and not 16

    def close(self) -> None:
        self._connection.close()

    async def read(self, address: int, count: int, table: str = "holding") -> list[int]:
        function = "read_input_registers" if table == "input" else "read_holding_registers"
        answer = await self._ask(lambda client: getattr(client, function)(address, count=count, device_id=self._id))
        words: list[int] = _granted(answer, f"read {table} register {address}").registers
        if len(words) != count:
            raise DeviceError(f"it sent {len(words)} registers in place of {count}")
        return words

    async def write(self, address: int, words: Sequence[int]) -> None:
        """For a value that does no harm while it is half written."""
        if not await self.write_at_once(address, words):
            await self.write_words(address, enumerate(words))

    async def write_at_once(self, address: int, words: Sequence[int]) -> bool:
        """False, with nothing written, if the unit takes only one word at a time."""
        if not self.one_by_one:
            answer = await self._command(lambda client: client.write_registers(address, [*words], device_id=self._id))
            if not answer.isError() or answer.exception_code != _FUNCTION:
                _granted(answer, f"write register {address}")
                return True
        return False

    async def write_words(self, address: int, writes: Iterable[tuple[int, int]]) -> None:
        """Each word at its offset from the address, in turn."""
        for offset, word in writes:
            await self._write_one(address + offset, word)

    async def _write_one(self, address: int, word: int) -> None:
        answer = await self._command(lambda client: client.write_register(address, word, device_id=self._id))
        self.one_by_one = not answer.isError() or answer.exception_code != _FUNCTION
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
