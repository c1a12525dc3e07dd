"""A serial port: its settings, and one Modbus RTU request and answer on it."""

import asyncio
import errno
import logging
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from agent.devices.driver import DeviceError, now
from agent.devices.modbus.connection import Request
from agent.devices.modbus.rtu import WRITE_ONE, Shape

GAP_CHARACTERS = 3.5  # of silence, which parts two frames
SHORTEST_GAP_S = 0.00175  # which the standard sets for rates above 19,200 baud

_MISSING = "its port is not there. Plug the adapter in, or correct 'address'"
_FORBIDDEN = "its port may not be opened. Add this user to the group dialout, or for the service deploy again"
_IN_USE = "its port is in use. Stop the program that has it, which may be the daemon: sudo systemctl stop opf-agent"
_OPENING_ERRORS = {
    **dict.fromkeys((errno.ENOENT, errno.ENODEV, errno.ENXIO), _MISSING),
    **dict.fromkeys((errno.EACCES, errno.EPERM), _FORBIDDEN),
    **dict.fromkeys((errno.EAGAIN, errno.EBUSY), _IN_USE),
}


class PortError(DeviceError):
    """The port is at fault and not a unit. The message has the mend."""


class Unanswered(DeviceError):
    pass


class Garbled(Unanswered):
    """Something came, but not the answer."""


class LineSettings(NamedTuple):
    """RTU always has 8 data bits."""

    baud: int
    parity: str
    stop_bits: int

    def __str__(self) -> str:
        return f"{self.baud} baud 8{self.parity[0].upper()}{self.stop_bits}"

    def seconds(self, characters: float) -> float:
        start_and_data_bits = 9
        return characters * (start_and_data_bits + (self.parity != "none") + self.stop_bits) / self.baud


class SerialPort:
    """Opened when it is needed, and locked against other programs while it is open."""

    def __init__(self, path: str, settings: LineSettings, timeout_s: float) -> None:
        from pymodbus.client import AsyncModbusSerialClient

        logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)  # it would log every failed poll
        self._path, self._settings, self._timeout_s = path, settings, timeout_s
        self._options: dict[str, Any] = {
            "baudrate": settings.baud,
            "parity": settings.parity[0].upper(),
            "stopbits": settings.stop_bits,
        }
        self._client = AsyncModbusSerialClient(
            path, retries=0, reconnect_delay=0, trace_packet=self._filter, **self._options
        )
        self._request = b""  # the frame that awaits its answer
        self._answer = b""
        self._heard = b""  # since the request
        self._heard_at = -inf
        self._echoes = False  # some two-wire adapters hear their own requests

    def close(self) -> None:
        self._client.close()

    async def open(self) -> None:
        if self._client.connected:
            return
        self._require_usable()
        if not await self._client.connect():
            raise PortError(_MISSING)

    def _require_usable(self) -> None:
        """pymodbus does not say why a port fails to open, so pyserial tries it first."""
        from serial import Serial  # type: ignore[import-untyped]

        try:
            with Serial(self._path, exclusive=True, **self._options) as port:
                port.timeout = 0  # as pymodbus does; it fails if the port has dropped one of the settings
        except Exception as error:  # also those of termios, which are no OSError
            unfit = f"its port is no serial port that takes {self._settings}. Correct 'address' or those settings"
            raise PortError(_OPENING_ERRORS.get(getattr(error, "errno", 0), unfit)) from None

    async def exchange(self, request: Request) -> tuple[Any, bytes]:
        """The answer, which may be a refusal, and its frame."""
        from pymodbus.exceptions import ModbusException

        await self._silence()
        try:
            return await request(self._client), self._answer
        except (ModbusException, OSError):
            if not self._client.connected or not Path(self._path).exists():
                self.close()
                raise PortError(_MISSING) from None
            if self._heard:
                raise Garbled(
                    f"its answer is garbled or late. Check the wiring, and that it has {self._settings}"
                ) from None
            raise Unanswered("it does not answer") from None
        finally:
            self._request = b""

    async def _silence(self) -> None:
        """Wait for the gap between frames, but not for ever on a line that is never quiet."""
        gap_s = max(self._settings.seconds(GAP_CHARACTERS), SHORTEST_GAP_S)
        until = now() + self._timeout_s
        while (wait_s := min(self._heard_at + gap_s, until) - now()) > 0:
            await asyncio.sleep(wait_s)

    def _filter(self, sending: bool, data: bytes) -> bytes:
        """pymodbus calls this with each request, and with all that it has received since. It gets only the answer."""
        if sending:
            self._request, self._heard = data, b""
            on_the_wire_s = self._settings.seconds(len(data) + GAP_CHARACTERS + Shape.of(data).length)
            self._client.ctx.comm_params.timeout_connect = self._timeout_s + on_the_wire_s
            return data
        self._heard_at = now()
        if not self._request:
            return b""
        if data.startswith(self._request) and self._request[1] != WRITE_ONE:  # whose receipt is a copy of it
            self._echoes = True
        self._heard = data.removeprefix(self._request) if self._echoes else data
        self._answer = Shape.of(self._request).answer_in(self._heard)
        if self._answer:
            self._request = b""
        return self._answer
