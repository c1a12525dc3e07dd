"""The one Modbus TCP connection to an address. Only a daemon with devices imports pymodbus."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from math import inf
from typing import TYPE_CHECKING, Any

from agent.devices.driver import DeviceError, now
from agent.protocol.peer import Address

if TYPE_CHECKING:
    from pymodbus.client import AsyncModbusTcpClient

Request = Callable[["AsyncModbusTcpClient"], Awaitable[Any]]

PAUSE_S = 0.02  # for a server to let go of its last connection, or for other units to take their turn


class _Closed(DeviceError):
    pass


class Connection:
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
