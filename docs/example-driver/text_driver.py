"""A driver for a gateway that answers lines of text over UDP, on behalf of several numbered channels.

`GET 3 load_kw` is answered with a number. `PING 3` and `SET 3 KW KVAR SECONDS` are answered with `OK`.
A refusal is `ERROR` and a reason.
"""

import asyncio
from dataclasses import dataclass
from typing import Annotated

from agent import Device, DeviceError, Driver


@dataclass(frozen=True)
class TextDevice(Device):
    """The config. Its `address` is the gateway's host."""

    port: Annotated[int, 1, 65535] = 7000
    channel: Annotated[int, 0, 99] = 0
    reads: tuple[str, ...] = ()

    @property
    def requirements(self):
        return {"asyncio_dgram": "asyncio-dgram>=3.0"}

    @property
    def quantities(self):
        return (*self.reads, "p_kw", "q_kvar") if self.generator else self.reads

    @property
    def label(self):
        return f"{super().label} channel {self.channel}"

    def check(self, control):
        if not self.quantities:
            yield "reads", "this device does nothing. Give it 'reads' or a 'generator'."

    def open(self, timeout_s, shared):
        place = self.address, self.port
        gateway = shared.setdefault((Gateway, place), Gateway(place, timeout_s))
        return Channel(gateway, self.channel)


class Channel(Driver):
    unprotected = False  # the gateway drops a set-point after its seconds

    def __init__(self, gateway, number):
        self.gateway = gateway
        self.number = number

    async def read(self, quantities):
        await self.gateway.ask(f"PING {self.number}")  # so that `status` also tries a channel that is only written
        return {name: float(await self.gateway.ask(f"GET {self.number} {name}")) for name in quantities}

    async def write(self, kw, kvar, revert_s):
        await self.gateway.ask(f"SET {self.number} {kw} {kvar} {revert_s}")

    def close(self):
        self.gateway.close()


class Gateway:
    """One socket for all channels, opened at its first use and again after a failure."""

    def __init__(self, place, timeout_s):
        self.place = place
        self.timeout_s = timeout_s
        self.stream = None
        self.turn = asyncio.Lock()

    async def ask(self, line):
        async with self.turn:
            try:
                answer = await asyncio.wait_for(self.exchange(line), self.timeout_s)
            except OSError:  # which includes a timeout
                raise DeviceError("it does not answer") from None
        if answer.startswith("ERROR"):
            raise DeviceError(f"it refuses: {answer.removeprefix('ERROR').strip()}")
        return answer

    async def exchange(self, line):
        import asyncio_dgram  # here, because a host reads the config without the requirements

        try:
            self.stream = self.stream or await asyncio_dgram.connect(self.place)
            await self.stream.send(f"{line}\n".encode())
            answer, _ = await self.stream.recv()
        except BaseException:
            self.close()  # or a late answer could be taken for the next
            raise
        return answer.decode().strip()

    def close(self):
        if self.stream is not None:
            self.stream.close()
            self.stream = None
