"""How a daemon's devices are described. docs/devices.md is the reference."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from math import ceil
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol

from agent.devices.driver import DeviceError, Driver
from agent.devices.keys import Problems, stated_keys
from agent.devices.quantities import POWERS, VOLTS, owner_of
from agent.formats.document import Section
from agent.grid.elements import Bus, Generator
from agent.grid.phases import PHASES
from agent.protocol.peer import Address

UNPROTECTED = "unprotected: it has no revert timer, so it keeps its last set-point if the Pi dies"
PATIENCE = 3  # times `timeout_s`, for all that a run or `status` reads; a set-point has no such limit


class Control(NamedTuple):
    write: bool = False
    period_s: float = 60.0  # how often a set-point is expected
    failed_periods: int = 3  # without one, before the fallback is written
    timeout_s: float = 1.0  # for a device's answer
    max_age_s: float | None = None  # how long the last good reading serves; by default a period and a half
    curves: bool = False  # follow IEEE 1547's curves in place of the fallback, wherever the voltage can be read
    response_s: float = 3.0  # for which a unit may stand still, short of its set-point
    output_tolerance: float = 0.02  # of a unit's rating: how far from its set-point it still counts as following
    write_half_checked: bool = False  # with no host, write even where the agents could check only the limits

    @property
    def revert_s(self) -> int:
        """A period longer than the daemon itself waits, so that a device reverts only if the daemon is gone."""
        return ceil(round((self.failed_periods + 1) * self.period_s, 9))

    @property
    def reading_life_s(self) -> float:
        return 1.5 * self.period_s if self.max_age_s is None else self.max_age_s


def _read_phases(row: Section, key: str) -> tuple[int, ...]:
    names = row.texts(key)
    if len(set(names)) < len(names) or not set(names) <= set(map(str, PHASES)):
        row.problem("'phases' must list 1, 2 or 3, each at most once, like `[2]` or `[3, 1, 2]`.", key)
        return ()
    return tuple(map(int, names))


@dataclass(frozen=True)
class Device:
    """An entry of `devices`. A driver declares a subclass, whose further fields are its own keys; see `keys.py`."""

    address: str  # in the driver's own syntax
    _: KW_ONLY
    driver: str = ""  # the name by which the config chose it
    bus: str = ""  # whose load it reads, and whose voltage, which is otherwise that of the generator's bus
    generator: str = ""  # whose available power or charge it reads, and whose set-point it is given
    fallback_kw: float = 0.0
    fallback_kvar: float = 0.0
    nominal_volts: Annotated[float | None, 1, 2e6] = None  # line to line, at the device; by default the bus's
    phases: Annotated[tuple[int, ...], _read_phases] = ()  # the nodes that its phases A, B and C are wired to

    extra: ClassVar[str] = ""  # of edge-opf, that holds a built-in driver's requirements
    voltage_advice: ClassVar[str] = "Remove them"  # for a device that has `phases` and reads no voltage

    # What a driver overrides.

    @property
    def quantities(self) -> Sequence[str]:
        """What it reads and writes, out of `QUANTITIES`."""
        return ()

    @property
    def requirements(self) -> Mapping[str, str]:
        """The pip requirement of each module that it imports when it is opened."""
        return {}

    def open(self, timeout_s: float, shared: dict[Any, Any]) -> Driver:
        """It must not wait. All of a daemon's devices get the same `shared`, to keep their connections in."""
        raise DeviceError("its driver has no `open`")

    def check(self, control: Control) -> Problems:
        """What is wrong with its keys, beyond their types and ranges."""
        return ()

    def clashes(self, earlier: Sequence["Device"]) -> Iterable[str]:
        """What forbids it to share its address with these devices, which are listed before it."""
        return ()

    @classmethod
    def joint_problems(cls, devices: Sequence["Device"]) -> Iterable[str]:
        """What is wrong with all of one Pi's devices of this driver, taken together."""
        return ()

    def clashes_across_pis(self, other: "Device") -> Iterable[str]:
        """What forbids it beside a device of another Pi, which is on the same machine."""
        return ()

    def bounds(self, quantity: str, lowest: float, highest: float) -> tuple[float, float]:
        """Of a plausible reading, given the usual ones."""
        return lowest, highest

    @property
    def label(self) -> str:
        return f"{self.driver} device {self.address}"

    @property
    def host(self) -> str:
        """The machine at its address. Empty for a port or a file, which is another one on each Pi."""
        return ""

    @property
    def listens_at(self) -> Address | None:
        """Where the equipment sends to, if it does not just answer."""
        return None

    def digest_row(self) -> list[object]:
        """What the host and the daemon must agree on. A key counts only where it is stated, so keys can be added."""
        return [_in_order(stated_keys(self))]

    # What follows from those.

    @property
    def takes_setpoints(self) -> bool:
        return any(quantity in POWERS for quantity in self.quantities)

    @property
    def measures_voltage(self) -> bool:
        return any(quantity in VOLTS for quantity in self.quantities)

    def subject(self, quantity: str) -> str:
        """The bus or generator that a quantity belongs to."""
        return self.bus if owner_of(quantity) == "bus" else self.generator

    def metered_bus(self, generators: Sequence[Generator]) -> str:
        return self.bus or next((unit.bus for unit in generators if unit.id == self.generator), "")


def _in_order(value: object) -> object:
    """Each mapping as its sorted pairs."""
    if isinstance(value, dict):
        return [(key, _in_order(value[key])) for key in sorted(value)]
    return [_in_order(item) for item in value] if isinstance(value, list) else value


class Site(Protocol):
    """What devices need to know of their daemon."""

    @property
    def buses(self) -> Sequence[Bus]: ...
    @property
    def generators(self) -> Sequence[Generator]: ...
    @property
    def devices(self) -> Sequence[Device]: ...
    @property
    def control(self) -> Control: ...
