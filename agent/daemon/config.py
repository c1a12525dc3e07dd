"""What a daemon is told: its own buses, their lines, and where its neighbours are."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.algorithms import find_method
from agent.algorithms.suitability import as_keys, objection
from agent.devices.config import Control, Device
from agent.errors import InputError
from agent.grid.area import Area, Port, split_into_areas
from agent.grid.elements import Bus, Generator, Line
from agent.grid.horizon import Horizon
from agent.protocol import releases
from agent.protocol.packet import HOST, STATUS
from agent.protocol.peer import NO_KEY, Address, Impairment, Peer, by_name, digest_of
from agent.runtime.settings import Schedule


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
    left_alone: tuple[str, ...] = ()  # in scheduled runs: its units that no set-point reaches
    encryption: bool = False  # of its lines' links too, and it refuses any far end that cannot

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
        return [line_peer(neighbour, self.lines, self.keys, self.encryption) for neighbour in self.neighbours]

    def host_peer(self) -> Peer:
        """Its digest covers all that the host believes about this daemon, so that the host can spot a stale config."""
        devices = self._device_rows()
        # Only a plan uses a battery, and a plan is always handed over.
        grid = [*self.buses, *self.lines, *(unit._replace(battery=None) for unit in self.generators)]
        named = by_name([grid, self.neighbours, self.schedule, self.host, devices, self.left_alone])
        older = releases.by_position([*grid, *releases.link_rows(self.neighbours, self.schedule, self.host), *devices])
        digests = _digests(named, older, self.host_key, self.encryption)
        return Peer(self.name, HOST, self.host, self.host_key, *digests, must_encrypt=self.encryption)

    @property
    def host_key(self) -> bytes:
        return self.keys.get((self.name, HOST), NO_KEY)

    @property
    def title(self) -> str:
        return f"bus {self.name}" if any(bus.id == self.name for bus in self.buses) else f"Pi {self.name}"

    def devices_digest(self) -> bytes:
        """The same in every release."""
        return digest_of(releases.by_position(self._device_rows()), self.host_key)

    def _device_rows(self) -> list[Iterable[object]]:
        return [*(device.digest_row() for device in self.devices), self.control] if self.devices else []

    def status_peer(self) -> Peer:
        """A link of its own, so that asking never disturbs a host's run."""
        return self.host_peer()._replace(remote=STATUS, address=None)


def line_peer(
    neighbour: Neighbour, lines: Iterable[Line], keys: Mapping[tuple[str, str], bytes], encryption: bool
) -> Peer:
    """Both ends of a link must agree on the lines between them."""
    bus, far, _ = neighbour.port
    key = keys.get((bus, far), NO_KEY)
    shared = [line for line in lines if (line.from_bus, line.to_bus) in ((bus, far), (far, bus))]
    digests = _digests(by_name(shared), releases.by_position(shared), key, encryption)
    return Peer(bus, far, neighbour.address, key, *digests, neighbour.impairment, encryption)


def _digests(named: list[object], older: list[object], key: bytes, encryption: bool) -> tuple[bytes, bytes]:
    """Both cover `encryption`, because a recorded hello can make an end send the older one."""
    demand = ["encryption"] if encryption else []
    return digest_of(named + demand, key), digest_of(older + demand, key)
