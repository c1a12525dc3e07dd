"""One device of a running daemon: its driver, its last good readings, and the limits on what it is told."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import replace
from math import hypot, inf, isfinite
from typing import Any, NamedTuple

from agent.devices.config import PATIENCE, UNPROTECTED, Device, Site
from agent.devices.driver import DeviceError, Driver, Held, Refused, now
from agent.devices.quantities import MEASURED, OUTPUTS, READ, VOLTS, clip
from agent.devices.voltage import per_unit
from agent.grid.conditions import Power, Ranges
from agent.grid.elements import Bus, Generator, widest_kw

log = logging.getLogger("opf-agent")


class Probe(NamedTuple):
    """What a device shows when `status` asks."""

    health: str  # "ok", "bad reading" or "down"
    error: str
    readings: dict[str, float]
    held: Held = Held()
    voltages: dict[str, float] = {}  # noqa: RUF012 (never changed)
    voltage_error: str = ""


class LiveDevice:
    def __init__(self, device: Device, config: Site, shared: dict[Any, Any]) -> None:
        self.device = device
        self._control = config.control
        metered = device.metered_bus(config.generators)
        self.bus = next((bus for bus in config.buses if bus.id == metered), Bus("", 1.0))  # whose voltage it reads
        self.unit = next((unit for unit in config.generators if unit.id == device.generator), Generator("", ""))
        self.follows_readings = self.unit.solar or any(
            other.generator == device.generator and "available_kw" in other.quantities for other in config.devices
        )
        self.measured = [quantity for quantity in device.quantities if quantity in MEASURED]

        # Readings.
        self._good: dict[str, float] = {}
        self._good_at = -inf
        self._heartbeat: float | None = None  # at the last run's reading
        self._pulse: tuple[float | None, float] = (None, -inf)  # the latest heartbeat, and when it was first seen

        # Set-points.
        self._turn = asyncio.Lock()  # of writes; readings go on between their requests
        self.wanted: Power = (0.0, 0.0)  # the latest that was asked for
        self._asked = self._settled = 0  # counts of set-points
        self.written: tuple[float, float] | None = None  # kW and kvar
        self.written_at = -inf
        self.write_error = ""  # of the latest write
        self.ranges = Ranges()  # to which they are clipped, besides the file's: by its nameplate and its charge
        self._named_unprotected = False

        self._failing: set[str] = set()  # the activities whose failure has been logged
        self._shared = shared
        self.driver = Driver()  # a stand-in until it opens
        self._is_open = False
        with contextlib.suppress(DeviceError), _blamed_on_driver():  # each use tries again, and reports a failure
            self._opened()

    def _opened(self) -> Driver:
        if not self._is_open:
            kw, kvar = self._rated(self.device.fallback_kw, self.device.fallback_kvar)
            clipped = replace(self.device, fallback_kw=kw, fallback_kvar=kvar)
            driver = clipped.open(self._control.timeout_s, self._shared)
            if not isinstance(driver, Driver):
                raise DeviceError(f"its driver's `open` gave a {type(driver).__name__}, not an agent.Driver")
            driver.generator = self.unit
            self.driver, self._is_open = driver, True
        return self.driver

    def close(self) -> None:
        try:
            with _blamed_on_driver():
                self.driver.close()
        except DeviceError as error:
            self._note("closing", error)

    def counts(self) -> dict[str, int]:
        try:
            with _blamed_on_driver():
                return {str(name): int(count) % 2**63 for name, count in self.driver.counts().items()}
        except DeviceError as error:
            self._note("counting", error)
            return {}

    async def poll(self, powers: bool, volts: bool) -> tuple[dict[str, float], dict[str, float]]:
        """What a run needs, within one time limit: the readings, and the voltages. Only the first can fail."""
        began, values = now(), {}
        if powers or (volts and "heartbeat" in self.device.quantities):
            try:
                values = await self.read()
            except DeviceError:
                if powers:
                    raise
            if self._good_at < began:  # the device is silent or frozen, so its voltage would be old too
                return values, {}
        return values, await self.voltages(now() - began) if volts else {}

    async def voltages(self, spent_s: float = 0.0) -> dict[str, float]:
        """In p.u., as they are now, keyed like `Readings.voltages`. A bad or missing one is logged and left out."""
        voltages, problem = await self._voltages(spent_s)
        self._note("reading the voltage", problem)
        return voltages

    async def _voltages(self, spent_s: float) -> tuple[dict[str, float], DeviceError | None]:
        try:
            async with self._in_time(spent_s):
                shown = await self._ask(VOLTS)
        except DeviceError as error:
            return {}, error
        voltages, problem = per_unit(shown, self.device, self.bus, self.unit)
        return voltages, Refused(problem) if problem else None

    async def read(self) -> dict[str, float]:
        """Fresh readings, or the last good ones while they are young enough."""
        try:
            async with self._in_time():
                self._good = self._checked(await self._ask(READ))
        except DeviceError as error:
            self._note("reading", error)
            if now() - self._good_at > self._control.reading_life_s:
                raise
        else:
            self._good_at = now()
            self._note("reading", None)
        return self._good

    async def look(self) -> tuple[Ranges, dict[str, float]]:
        """Its ratings, and what it shows of its unit's output, sun and charge. Raises DeviceError unless it answers."""
        device = self.device
        values: dict[str, float] = {}
        async with self._in_time():
            ratings = Ranges(*map(float, await self._opened().ratings())) if device.takes_setpoints else Ranges()
            for group in (OUTPUTS, ("available_kw", "soc_percent")):
                if set(group) & set(device.quantities):
                    values |= await self._ask(group)
            if not values and device.takes_setpoints:  # something must show that it is there
                await self._held()
        return ratings, {name: value for name, value in values.items() if not self._implausible({name: value})}

    async def write(self, kw: float, kvar: float) -> None:
        """Of the set-points that queue up for a slow device only the latest is written, and its outcome is theirs."""
        self.wanted, self._asked = (kw, kvar), self._asked + 1
        ticket = self._asked
        async with self._turn:
            if self._settled < ticket:
                ticket = self._asked
                await self._write(*self.wanted)
                self._settled = ticket
            if self.write_error:
                raise DeviceError(self.write_error)

    async def _write(self, kw: float, kvar: float) -> None:
        try:
            if not (isfinite(kw) and isfinite(kvar)):
                raise DeviceError("the set-point is not a number")
            with _blamed_on_driver():
                await self._opened().write(*self._rated(kw, kvar), self._control.revert_s)
        except DeviceError as error:
            self.write_error = str(error)
            self._note("writing", error)
        else:
            self.written, self.written_at, self.write_error = self._rated(kw, kvar), now(), ""
            self._note("writing", None)
        if self._is_open and self.driver.unprotected and not self._named_unprotected:
            self._named_unprotected = True
            log.warning("%s is %s", self.device.label, UNPROTECTED)

    async def probe(self) -> Probe:
        """It writes nothing, and leaves alone the readings and the heartbeat that runs go by."""
        began = now()
        try:
            async with self._in_time():
                values = await self._ask(READ)
                held = await self._held() if self.device.takes_setpoints else Held()
        except DeviceError as error:
            return Probe("down", str(error), {})
        heartbeat = values.pop("heartbeat", None)
        still_s = self._still_s(heartbeat)
        if heartbeat is not None and still_s >= self._control.period_s:
            problem = "its heartbeat stands still"
        else:
            problem = self._implausible(values)
        numbers = {quantity: value for quantity, value in values.items() if isfinite(value)}
        voltages, fault = await self._voltages(now() - began) if self.device.measures_voltage else ({}, None)
        if fault and not isinstance(fault, Refused) and set(self.device.quantities) <= set(VOLTS):
            return Probe("down", str(fault), {})
        return Probe("bad reading" if problem else "ok", problem, numbers, held, voltages, str(fault or ""))

    @contextlib.asynccontextmanager
    async def _in_time(self, spent_s: float = 0.0) -> AsyncIterator[None]:
        """Each request has its own timeout, but a run or `status` cannot wait for any number of them."""
        with _blamed_on_driver():
            async with asyncio.timeout(PATIENCE * self._control.timeout_s - spent_s):
                yield

    async def _ask(self, group: Sequence[str]) -> dict[str, float]:
        """Those of a group of quantities that the device has."""
        wanted = [quantity for quantity in self.device.quantities if quantity in group]
        shown = await self._opened().read(wanted)
        if missing := [quantity for quantity in wanted if quantity in READ and quantity not in shown]:
            raise DeviceError(f"it shows no {missing[0]}")
        return {quantity: float(value) for quantity, value in shown.items() if quantity in wanted}

    async def _held(self) -> Held:
        *powers, changed = await self._opened().held()
        kw, kvar = (None if power is None or not isfinite(power) else float(power) for power in powers)
        return Held(kw, kvar, bool(changed))

    def _checked(self, values: dict[str, float]) -> dict[str, float]:
        before, self._heartbeat = self._heartbeat, values.pop("heartbeat", None)
        self._still_s(self._heartbeat)
        if before is not None and before == self._heartbeat:
            raise DeviceError("its heartbeat stands still")
        if problem := self._implausible(values):
            raise DeviceError(problem)
        return values

    def _still_s(self, heartbeat: float | None) -> float:
        """Note a heartbeat, and return for how long it is known to have had this value."""
        if heartbeat != self._pulse[0]:
            self._pulse = heartbeat, now()
        return now() - self._pulse[1]

    def _implausible(self, values: dict[str, float]) -> str:
        for quantity, value in values.items():
            usual = MEASURED[quantity].bounds(self.bus, self.unit) if quantity in MEASURED else (-inf, inf)
            lowest, highest = self.device.bounds(quantity, *usual)
            if not isfinite(value):
                return f"{quantity} is not a number, or not implemented"
            if not lowest <= value <= highest:
                return f"{quantity} is {value:.6g}, outside {lowest:.6g} to {highest:.6g}"
        return ""

    def _rated(self, kw: float, kvar: float) -> tuple[float, float]:
        """Zero is always allowed. Where the available power varies, the file's `p_max_kw` is no rating."""
        unit, (lowest, highest) = self.unit, widest_kw(self.unit)
        kw = clip(kw, lowest, unit.kva if self.follows_readings else highest)
        kvar = clip(kvar, min(unit.q_min_kvar, 0.0), max(unit.q_max_kvar, 0.0))
        p_min, p_max, q_min, q_max, kva = self.ranges
        kw, kvar, kva = clip(kw, p_min, p_max), clip(kvar, q_min, q_max), min(kva, unit.kva)
        share = kva / size if (size := hypot(kw, kvar)) > kva else 1.0
        return kw * share, kvar * share

    def _note(self, activity: str, error: DeviceError | None) -> None:
        if error is not None and activity not in self._failing:
            self._failing.add(activity)
            log.warning("%s: %s fails: %s", self.device.label, activity, error, exc_info=error.__cause__)
        elif error is None and activity in self._failing:
            self._failing.remove(activity)
            log.info("%s: %s works again", self.device.label, activity)


@contextlib.contextmanager
def _blamed_on_driver() -> Iterator[None]:
    """Whatever a driver raises fails its device, and not the daemon."""
    try:
        yield
    except DeviceError as error:
        error.args = (str(error) or "its driver gives no reason",)  # an empty reason would pass for success
        raise
    except TimeoutError:
        raise DeviceError("it does not answer in time") from None
    except Exception as error:
        raise DeviceError(f"its driver raised {error!r}") from error
