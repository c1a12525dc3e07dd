"""A device that is being commissioned: its open driver, what it showed, and what has been found of it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import replace
from math import hypot, inf, isfinite
from typing import Any, Literal, NamedTuple

from agent.devices.config import Device
from agent.devices.driver import DeviceError, Driver, Held
from agent.devices.frames.device import FrameDevice
from agent.devices.modbus.register_map import MappedDevice
from agent.devices.quantities import OUTPUTS, READ, VOLTS
from agent.devices.signals import Signal
from agent.grid.conditions import Ranges
from agent.grid.elements import Bus, Generator, widest_kw
from sim_host.execution.placement import Testbed

LONGEST_CALL_S = 120.0  # of a driver, which may scan a slow device or wait for a timer
OUTPUT_SLACK = 0.02  # of a unit's size, by which its output may miss a set-point that it follows


class DeviceFinding(NamedTuple):
    device: str
    check: str
    verdict: Literal["ok", "note", "fault"]  # a note is a doubt, or something that could not be checked
    text: str
    mend: str = ""


class Equipment:
    def __init__(
        self, device: Device, testbed: Testbed, shared: dict[Any, Any], report: Callable[[DeviceFinding], None]
    ) -> None:
        self.device, self.control = device, testbed.control
        self._shared, self._report = shared, report
        feeder = testbed.feeder
        metered = device.metered_bus(feeder.generators)
        self.bus = next((bus for bus in feeder.buses if bus.id == metered), Bus("", 1.0))
        self.unit = next((unit for unit in feeder.generators if unit.id == device.generator), Generator("", ""))
        sun_is_read = any(
            other.generator == device.generator and "available_kw" in other.quantities
            for own in testbed.devices.values()
            for other in own
        )
        only_gives = self.unit.p_min_kw >= 0 and not self.unit.battery
        self.needs_weather = self.unit.solar or (sun_is_read and only_gives)  # so its P is only a cap
        self.driver = Driver()  # a stand-in until it is opened
        self._is_open = False
        self.shown: dict[str, float] = {}  # by quantity, at the first look
        self.ratings, self.held = Ranges(), Held()
        self.faults: set[str] = set()  # the checks that it has failed; a reading's check is named by its quantity

    def agree(self, check: str, text: str) -> None:
        self._report(DeviceFinding(self.device.label, check, "ok", text))

    def note(self, check: str, text: str, mend: str = "") -> None:
        self._report(DeviceFinding(self.device.label, check, "note", text, mend))

    def fault(self, check: str, text: str, mend: str) -> None:
        self.faults.add(check)
        self._report(DeviceFinding(self.device.label, check, "fault", text, mend))

    def open(self, fallback: complex | None = None) -> None:
        """`fallback` is what the device is told to revert to, if it is ever written; by default the file's."""
        device = self.device
        if fallback is not None:
            device = replace(device, fallback_kw=fallback.real, fallback_kvar=fallback.imag)
        self.driver = device.open(self.control.timeout_s, self._shared)
        self.driver.generator, self._is_open = self.unit, True

    def close(self) -> None:
        with contextlib.suppress(Exception):  # one driver's bug must not hide the findings
            self.driver.close()

    async def look(self) -> None:
        """Read all that it has."""
        async with driver_call():
            if not self._is_open:
                self.open()
            for group in (READ, OUTPUTS, VOLTS):
                self.shown |= await self.read(group)
            if self.device.takes_setpoints:
                self.ratings, self.held = Ranges(*await self.driver.ratings()), Held(*await self.driver.held())

    async def read(self, group: Sequence[str]) -> dict[str, float]:
        if not (wanted := [quantity for quantity in self.device.quantities if quantity in group]):
            return {}
        async with driver_call():
            return {quantity: float(value) for quantity, value in (await self.driver.read(wanted)).items()}

    def trusted(self, quantity: str) -> float | None:
        return None if quantity in self.faults else self.shown.get(quantity)

    def register(self, quantity: str) -> Signal | None:
        """The register, or the point of a frame, whose type and scale the user has given."""
        signals: Sequence[Signal] = ()
        if isinstance(self.device, MappedDevice):
            signals = self.device.registers
        elif isinstance(self.device, FrameDevice):
            signals = self.device.signals
        return next((signal for signal in signals if signal.quantity == quantity), None)

    @property
    def signal_word(self) -> str:
        return "point" if isinstance(self.device, FrameDevice) else "register"

    @property
    def filed(self) -> Ranges:
        """The set-points that the feeder's file allows a run to give it, and zero."""
        unit, (least_kw, most_kw) = self.unit, widest_kw(self.unit)
        lowest, highest = (least_kw, min(unit.q_min_kvar, 0.0)), (most_kw, max(unit.q_max_kvar, 0.0))
        (p_min, q_min), (p_max, q_max) = [max(x, -unit.kva) for x in lowest], [min(x, unit.kva) for x in highest]
        return Ranges(p_min, p_max, q_min, q_max, unit.kva)

    @property
    def size_kva(self) -> float:
        """By the file. A unit with no circle is as large as the corner of its ranges, which may be infinite."""
        filed = self.filed
        corner = hypot(max(-filed.p_min_kw, filed.p_max_kw), max(-filed.q_min_kvar, filed.q_max_kvar))
        return filed.kva if filed.kva < inf else corner

    @property
    def slack_kva(self) -> float:
        return OUTPUT_SLACK * self.size_kva if isfinite(self.size_kva) else 1.0


@contextlib.asynccontextmanager
async def driver_call() -> AsyncIterator[None]:
    """Whatever a driver raises fails only its device."""
    try:
        async with asyncio.timeout(LONGEST_CALL_S):
            yield
    except DeviceError:
        raise
    except TimeoutError:
        raise DeviceError("it does not answer in time") from None
    except Exception as error:
        raise DeviceError(f"its driver raised {error!r}") from error
