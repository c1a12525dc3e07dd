"""Modbus units at the far end of a pseudo-terminal. They share no code with the driver or with pymodbus."""

import asyncio
import os
import struct
import tty


def with_crc(frame):
    """Bit by bit, as the serial line standard describes it."""
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return frame + crc.to_bytes(2, "little")


class Line:
    """Each register of unit N holds 100 N plus its address, until it is written. `link` names the port."""

    def __init__(self, link, units=(1,)):
        self.link, self.units = link, set(units)
        self.written, self.requests, self.characters = {}, [], 0
        self.gateway_to = None  # a Modbus TCP server that answers in their place
        self.deliver = self.send  # is given each answer
        self.port = None

    def plug(self):
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.port = os.ttyname(self._theirs)
        self.link.symlink_to(self.port)
        self._frames = asyncio.Queue()
        asyncio.get_running_loop().add_reader(self._ours, lambda: self._frames.put_nowait(os.read(self._ours, 512)))
        self._serving = asyncio.create_task(self._serve())

    def unplug(self):
        if self.port:
            self._serving.cancel()
            asyncio.get_running_loop().remove_reader(self._ours)
            os.close(self._ours)
            os.close(self._theirs)
            self.link.unlink()
            self.port = None

    def send(self, data):
        os.write(self._ours, data)

    async def _serve(self):
        while frame := await self._frames.get():
            self.requests.append(frame)
            if frame == with_crc(frame[:-2]) and frame[0] in self.units:
                body = await self._forward(frame[:-2]) if self.gateway_to else self._answer(frame[:-2])
                self.characters += len(frame) + len(body) + 2 + 7  # with the CRC and two gaps
                self.deliver(with_crc(body))

    def _answer(self, request):
        unit, function, address, count = struct.unpack_from(">BBHH", request)
        if function == 3:
            words = [self.written.get((unit, at), 100 * unit + at) for at in range(address, address + count)]
            return struct.pack(f">BBB{count}H", unit, function, 2 * count, *words)
        if function == 16:
            words = struct.unpack_from(f">{count}H", request, 7)
            self.written |= {(unit, address + n): word for n, word in enumerate(words)}
            return request[:6]
        return bytes([unit, function | 0x80, 1])

    async def _forward(self, request):
        reader, writer = await asyncio.open_connection(*self.gateway_to.address)
        try:
            writer.write(struct.pack(">HHH", 1, 0, len(request)) + request)
            return await reader.readexactly(int.from_bytes((await reader.readexactly(6))[4:]))
        finally:
            writer.close()
