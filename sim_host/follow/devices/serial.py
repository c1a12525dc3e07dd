"""A bus's register map behind Modbus RTU, on a pseudo-terminal."""

import asyncio
import contextlib
import os
import sys
from collections.abc import Collection
from dataclasses import replace

from agent.devices.config import Device
from agent.devices.modbus.register_map import MappedDevice
from agent.errors import InputError, import_extra
from agent.grid.elements import Generator
from sim_host.follow.devices.equipment import Server

BAUD = 115_200  # a pseudo-terminal ignores it, but a daemon pauses between frames as it would at this rate
_WRITE_MANY = 16  # the one function whose request has no fixed length
_USUAL_BYTES = 8


class SerialServer(Server):
    def __init__(self, bus: str, generator: Generator | None, traits: Collection[str] = ()) -> None:
        super().__init__("modbus", bus, generator, traits)
        self._received = b""
        self._requests: asyncio.Queue[bytes] = asyncio.Queue()
        self._opened = contextlib.ExitStack()

    async def start(self) -> None:
        if sys.platform == "win32":
            raise InputError("`device: modbus-rtu` needs a pseudo-terminal, and Windows has none. Use another device.")
        import_extra("serial", "modbus", "`device: modbus-rtu`")
        import tty

        # The far end stays open here too, so that the line outlives a daemon.
        self._line, far_end = os.openpty()
        self._opened.callback(os.close, self._line)
        self._opened.callback(os.close, far_end)
        tty.setraw(far_end)
        os.set_blocking(self._line, False)
        self.path = os.ttyname(far_end)

        loop = asyncio.get_running_loop()
        loop.add_reader(self._line, self._receive)
        self._opened.callback(loop.remove_reader, self._line)
        self._opened.callback(asyncio.create_task(self._serve_line()).cancel)

    async def close(self) -> None:
        self._opened.close()

    def _reached_by(self, device: MappedDevice) -> Device:
        return replace(device, address=self.path, baud=BAUD)

    def _receive(self) -> None:
        """A pseudo-terminal keeps no pauses, so a request's end is found by its length."""
        with contextlib.suppress(BlockingIOError):
            self._received += os.read(self._line, 4096)
        while len(data := self._received) >= _USUAL_BYTES:
            size = 9 + data[6] if data[1] == _WRITE_MANY else _USUAL_BYTES
            if len(data) < size:
                return
            is_whole = _with_crc(data[: size - 2]) == data[:size]
            self._received = data[size:] if is_whole else data[1:]
            if is_whole:
                self._requests.put_nowait(data[: size - 2])

    async def _serve_line(self) -> None:
        while True:
            request = await self._requests.get()
            if request[0] in self.banks and (reply := await self._reply(request[0], request[1:])):
                with contextlib.suppress(BlockingIOError):
                    os.write(self._line, _with_crc(request[:1] + reply))


def _with_crc(frame: bytes) -> bytes:
    from pymodbus.framer import FramerRTU

    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)
