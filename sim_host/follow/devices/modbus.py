"""A Modbus TCP server on loopback, which can be made to misbehave."""

import asyncio
import contextlib
import struct
from collections.abc import Collection, Mapping
from math import inf
from time import monotonic

from agent.protocol.peer import Address
from sim_host.follow.devices.registers import Bank
from sim_host.follow.devices.traits import COMMAND_GAP_S, SLOW_ANSWER_S, named

LOOPBACK = "127.0.0.1"

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _BUSY, _NO_SUCH_UNIT = 1, 2, 3, 6, 11


class ModbusServer:
    """Function codes 3, 4, 6 and 16, on a bank of registers for each unit ID."""

    def __init__(self, banks: Mapping[int, Bank], traits: Collection[str] = ()) -> None:
        self.traits = named(traits)
        self.banks = banks
        self.address = Address(LOOPBACK, 0)
        self.writes = 0  # requests to write, granted or not
        self.requests = 0
        self.silent_units: set[int] = set()  # as when an inverter behind a gateway is switched off
        self._commanded_at: dict[int, float] = {}  # by unit ID
        self._hung_until = 0.0
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._accept, LOOPBACK, 0)
        self.address = Address(LOOPBACK, self._server.sockets[0].getsockname()[1])

    def hang(self, seconds: float) -> None:
        """Accept connections but ignore requests, for this long from now. `hang(0)` ends it."""
        self._hung_until = monotonic() + seconds

    @property
    def _is_hung(self) -> bool:
        return monotonic() < self._hung_until

    def drop_connections(self) -> None:
        for writer in self._clients.values():
            writer.transport.abort()

    async def close(self) -> None:
        if self._server is not None:
            self._server.close()
        self.drop_connections()
        await asyncio.gather(*self._clients, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self.traits.one_connection and self._clients:
            writer.transport.abort()
            return
        task = asyncio.create_task(self._serve(reader, writer))
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while True:
                transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                if protocol or not 2 <= length <= 254:
                    return
                request = await reader.readexactly(length - 1)
                if reply := await self._reply(unit, request):
                    writer.write(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)
                    await writer.drain()

    async def _reply(self, unit: int, request: bytes) -> bytes:
        """Each is a function code and its data. Empty if it does not answer."""
        if self._is_hung or unit in self.silent_units:
            return b""
        self.requests += 1
        if self.traits.slow:
            await asyncio.sleep(SLOW_ANSWER_S)
        answer = self._answer(unit, request[0], request[1:])
        return bytes([request[0] | 0x80, answer]) if isinstance(answer, int) else request[:1] + answer

    def _answer(self, unit: int, function: int, data: bytes) -> bytes | int:
        """The data of the response, or an exception code."""
        if unit not in self.banks:
            return _NO_SUCH_UNIT
        if function not in (3, 4, 6, 16) or (function == 16 and self.traits.function_6):
            return _ILLEGAL_FUNCTION
        if len(data) < 4:
            return _ILLEGAL_VALUE
        address, count = struct.unpack_from(">HH", data)
        if function in (3, 4):
            if not 1 <= count <= 125:
                return _ILLEGAL_VALUE
            words = self.banks[unit].read(address, count)
            return _ILLEGAL_ADDRESS if words is None else struct.pack(f">B{count}H", 2 * count, *words)
        self.writes += 1
        if function == 16 and (not count or len(data) != 5 + 2 * count):
            return _ILLEGAL_VALUE
        if self.traits.one_command_a_second:
            if monotonic() < self._commanded_at.get(unit, -inf) + COMMAND_GAP_S:
                return _BUSY
            self._commanded_at[unit] = monotonic()
        words = [count] if function == 6 else list(struct.unpack_from(f">{count}H", data, 5))
        if self.banks[unit].is_illegal(address, words):
            return _ILLEGAL_VALUE
        return data[:4] if self.banks[unit].write(address, words) else _ILLEGAL_ADDRESS
