"""The far end of a channel of frames, on loopback. It sends and keeps plain bytes."""

import asyncio
import contextlib
import socket

from agent.devices.frames.device import FrameDevice
from tests.support import free_ports


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


class Simulator:
    """Over UDP. It streams `frame()`, unless that is None."""

    def __init__(self, frame=lambda: None):
        self.frame, self.received = frame, []
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.setblocking(False)
        self.daemon = ("127.0.0.1", *free_ports(1))
        self._task = asyncio.create_task(self._stream())

    def device(self, layout, *points, **keys):
        address, listen = ("{}:{}".format(*end) for end in (self.socket.getsockname(), self.daemon))
        keys = {"bus": "1", "generator": "pv"} | keys
        return FrameDevice(address, layout=layout, listen=listen, points=points, **keys)

    def take(self, data):
        self.received.append(data)

    async def _stream(self):
        while True:
            with contextlib.suppress(OSError):
                while True:
                    self.take(self.socket.recv(4096))
            if (data := self.frame()) is not None:
                self.socket.sendto(data, self.daemon)
            await asyncio.sleep(0.003)

    async def close(self):
        self._task.cancel()
        self.socket.close()
