"""A bus's equipment as a real-time simulator has it: a stream of `villas` frames over UDP."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Collection, Mapping
from math import inf
from time import monotonic

from agent.devices.config import Device
from agent.devices.frames.device import FrameDevice
from agent.devices.frames.points import FramePoint
from agent.devices.modbus.register_map import MappedDevice
from agent.grid.elements import Generator
from agent.protocol.peer import Address
from sim_host.follow.devices.equipment import Server
from sim_host.follow.devices.modbus import LOOPBACK
from sim_host.follow.devices.registers import AVAILABLE, CHARGE, LINE_VOLTAGE, LOAD, OUTPUT, SETPOINT, VOLTAGE, Command

FRAME_S = 0.005  # between frames
SHOWN = (*LOAD, AVAILABLE, CHARGE, *VOLTAGE, *LINE_VOLTAGE, *OUTPUT)  # in the order of its frames

_HEADER = struct.Struct(">BBHI8x")  # version and type, source, count, sequence; the time is left at zero
_DATA = 0x20


class FrameServer(Server):
    """It packs its own bytes, and so shares no mistake with the driver."""

    def __init__(self, bus: str, generator: Generator | None, traits: Collection[str] = ()) -> None:
        super().__init__("modbus", bus, generator, traits)
        self._command: Command = (None, None)
        self._until = -inf
        self._opened = contextlib.ExitStack()

    async def start(self) -> None:
        self._socket = self._opened.enter_context(_bound())
        self.address = Address(*self._socket.getsockname())
        with _bound() as probe:
            self._daemon = Address(*probe.getsockname())
        self._opened.callback(asyncio.create_task(self._stream()).cancel)

    async def close(self) -> None:
        self._opened.close()

    def command(self) -> Command:
        self._receive()
        return self._command if monotonic() < self._until else (None, None)

    def _reached_by(self, device: MappedDevice) -> Device:
        indexes: Mapping[str, int] = {each.quantity: k for frame in (SHOWN, SETPOINT) for k, each in enumerate(frame)}
        return FrameDevice(
            device.address,
            bus=device.bus,
            generator=device.generator,
            nominal_volts=device.nominal_volts,
            layout="villas",
            listen=str(self._daemon),
            points=tuple(FramePoint(quantity, indexes[quantity]) for quantity in device.quantities),
        )

    async def _stream(self) -> None:
        sequence = 0
        while True:
            self._receive()
            if not self._is_hung:
                self._meter.show_output(self.output())
                values = struct.pack(f">{len(SHOWN)}f", *map(self._meter.value, SHOWN))
                with contextlib.suppress(OSError):
                    self._socket.sendto(_HEADER.pack(_DATA, 0, len(SHOWN), sequence % 2**32) + values, self._daemon)
                sequence += 1
            await asyncio.sleep(FRAME_S)

    def _receive(self) -> None:
        """A set-point lasts for the seconds that its frame gives, or for ever if the frame has no timer."""
        while True:
            try:
                data, sender = self._socket.recvfrom(2048)
            except ConnectionError:  # Windows reports here that no daemon listens
                continue
            except OSError:
                return
            count = (len(data) - _HEADER.size) // 4
            if sender == self._daemon and count in (2, 3) and not self._is_hung:
                kw, kvar, *timer_s = struct.unpack_from(f">{count}f", data, _HEADER.size)
                self.writes += 1
                if kw >= 0 or not self.traits.refuses_negative:
                    self._command, self._until = (kw, kvar), monotonic() + (timer_s[0] if timer_s else inf)


def _bound() -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind((LOOPBACK, 0))
    sock.setblocking(False)
    return sock
