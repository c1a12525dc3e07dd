"""What a daemon is told: its own buses, their lines, and where its neighbours are."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import msgpack

from agent.algorithms import find_method
from agent.algorithms.suitability import as_keys, objection
from agent.devices.config import Control, Device
from agent.errors import InputError
from agent.grid.area import Area, Port, split_into_areas
from agent.grid.elements import Bus, Generator, Line
from agent.grid.horizon import Horizon
from agent.grid.phases import BusPhases
from agent.protocol.packet import HOST, STATUS
from agent.protocol.peer import NO_KEY, Address, Impairment, Peer
from agent.runtime.settings import Schedule, Settings

_LATER = {  # the fields that came after release 0.1, with their defaults
    (row, key): row._field_defaults[key]
    for row, first in (
        (Bus, "current_kw"),
        (Line, "limit_kind"),
        (Generator, "cost_per_mvar2h"),
        (BusPhases, "offsets"),
        (Control, "curves"),
    )
    for key in row._fields[row._fields.index(first) :]
}


class Neighbour(NamedTuple):
    port: Port
    address: Address
    impairment: Impairment = Impairment()


@dataclass(frozen=True)
class AgentConfig:
    name: str  # its own, or else that of its first bus
    listen: Address
    host: Address | None
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    generators: tuple[Generator, ...]
    neighbours: tuple[Neighbour, ...]
    keys: Mapping[tuple[str, str], bytes] = field(default_factory=dict, repr=False)  # by (our end, far end); or none
    schedule: Schedule | None = None
    devices: tuple[Device, ...] = ()
    control: Control = Control()  # noqa: RUF009 (immutable)
    horizon: Horizon | None = None  # comes only with a hand-over

    def areas(self) -> list[Area]:
        return split_into_areas(
            self.buses, self.lines, self.generators, (n.port for n in self.neighbours), self.horizon
        )

    def schedule_problem(self) -> str:
        """Why the scheduled runs would be refused here; empty if they would not."""
        if self.schedule is None:
            return ""
        settings = self.schedule.settings
        try:
            method = find_method(settings.algorithm)
        except InputError as error:
            return f"{error}."
        return next((as_keys(why) for area in self.areas() if (why := objection(method, settings, area))), "")

    def line_peers(self) -> list[Peer]:
        return [line_peer(neighbour, self.lines, self.keys) for neighbour in self.neighbours]

    def host_peer(self) -> Peer:
        """The terms cover all that the host believes about this daemon, so that it can spot a stale config."""
        key = self.keys.get((self.name, HOST), NO_KEY)
        neighbours = [(*port, *address, *impairment) for port, address, impairment in self.neighbours]
        schedule = [(self.schedule.period_s, *_values(self.schedule.settings))] if self.schedule else []
        rows = (*self.buses, *self.lines, *self.generators, *neighbours, *schedule, self.host or ())
        return Peer(self.name, HOST, self.host, key, _digest([*rows, *self._device_rows()], key))

    @property
    def title(self) -> str:
        return f"bus {self.name}" if any(bus.id == self.name for bus in self.buses) else f"Pi {self.name}"

    def devices_digest(self) -> bytes:
        return _digest(self._device_rows(), self.keys.get((self.name, HOST), NO_KEY))

    def _device_rows(self) -> list[Iterable[object]]:
        return [*(device.digest_row() for device in self.devices), self.control] if self.devices else []

    def status_peer(self) -> Peer:
        """A link of its own, so that asking never disturbs a host's run."""
        return self.host_peer()._replace(remote=STATUS, address=None)


def line_peer(neighbour: Neighbour, lines: Iterable[Line], keys: Mapping[tuple[str, str], bytes]) -> Peer:
    """Both ends of a link must agree on the lines between them."""
    bus, far, _ = neighbour.port
    key = keys.get((bus, far), NO_KEY)
    shared = [line for line in lines if (line.from_bus, line.to_bus) in ((bus, far), (far, bus))]
    return Peer(bus, far, neighbour.address, key, _digest(shared, key), neighbour.impairment)


def _digest(rows: Iterable[Iterable[object]], key: bytes) -> bytes:
    """Keyed, because a load has too few likely values to hide behind a plain hash."""
    return hashlib.blake2b(msgpack.packb(_plain(list(rows))), key=key, digest_size=8, person=b"terms").digest()


def _values(settings: Settings) -> list[object]:
    """Those from `step` on came after release 0.1, so they count only where they are set."""
    values, names = vars(settings), list(vars(settings))
    later = names[names.index("step") :]
    return [values[name] for name in names if name not in later] + [values[n] for n in later if values[n]]


def _plain(value: object) -> object:
    """Equal numbers get equal bytes. A field that came after release 0.1 counts only where it is used."""
    if isinstance(value, Generator):  # only a plan uses its battery, and a plan is always handed over
        value = value._replace(battery=None)
    if isinstance(value, Bus | Line | Generator | BusPhases | Control):
        keys = [(type(value), key) for key in value._fields]
        used = (k for k, key in enumerate(keys) if key not in _LATER or value[k] != _LATER[key])
        value = value[: max(used) + 1]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value + 0.0 if isinstance(value, int | float) else value
