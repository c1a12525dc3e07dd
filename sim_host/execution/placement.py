"""Cuts a feeder into areas, and shares them out between the host and the Pis."""

import hashlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from agent.daemon.config import AgentConfig, Neighbour, line_peer
from agent.daemon.udp import is_loopback
from agent.devices.config import Control, Device
from agent.grid.area import Area, Port, Role, split_into_areas
from agent.grid.conditions import Restriction
from agent.grid.topology import islands, neighbours, root_buses, search
from agent.protocol.packet import HOST
from agent.protocol.peer import ANYWHERE, KEY_BYTES, Address, Impairment, Peer
from agent.runtime.settings import Schedule, Settings
from sim_host.model.feeder import Feeder

LIST_IT = "If you apply them by other means, list it under 'applied_elsewhere'"


class Pi(NamedTuple):
    buses: tuple[str, ...]
    address: Address
    ssh: str = ""  # where `deploy --push` logs in
    packages: tuple[str, ...] = ()  # what it installs besides the daemon: requirements, or files
    name: str = ""  # that the testbed file gives it
    first_bus: str = ""  # in the testbed file, if a run has dealt it others
    control: Control | None = None  # in place of the testbed's

    @property
    def id(self) -> str:
        return self.name or self.first_bus or self.buses[0]

    @property
    def title(self) -> str:
        return f"bus {self.id}" if self.id in self.buses else f"Pi {self.id}"


@dataclass(frozen=True)
class Testbed:
    __test__ = False  # not one of pytest's classes, whatever its name

    feeder: Feeder
    host: Address | None = None
    pis: tuple[Pi, ...] = ()
    secret: bytes | None = field(default=None, repr=False)  # every link's key is derived from it
    impairments: Mapping[frozenset[str], Impairment] = field(default_factory=dict)  # by the buses at a link's ends
    schedule: Schedule | None = None
    devices: Mapping[str, tuple[Device, ...]] = field(default_factory=dict)  # by the id of their Pi
    control: Control = Control()  # noqa: RUF009 (immutable)
    feedback: Mapping[str, Any] = field(default_factory=dict)  # the `Settings` for it, if voltages are measured
    applied_elsewhere: Collection[str] = ()  # the units and taps whose set-points the user applies by other means
    encryption: bool = False  # of the lines' links too

    @property
    def driven(self) -> frozenset[str]:
        """The generators that have a device to take set-points."""
        return frozenset(each.generator for own in self.devices.values() for each in own if each.takes_setpoints)

    @property
    def writes(self) -> bool:
        return self.control.write and bool(self.driven)

    def left_alone(self, settings: Settings) -> dict[str, Restriction]:
        """Where set-points are written: the units that such a run could move on paper, but that nothing would move."""
        feeder, reached = self.feeder.as_run(settings), self.driven.union(self.applied_elsewhere)
        free = {bus.id for bus in feeder.buses if bus.vm_min < bus.vm_max and bus.phases is None} if self.writes else ()
        found = {}
        for unit in feeder.generators if self.writes else ():
            ranged = (
                unit.p_min_kw < unit.p_max_kw or unit.q_min_kvar < unit.q_max_kvar or (unit.battery and feeder.horizon)
            )
            if unit.id not in reached and (unit.bus in free if unit.source else ranged):
                what = (
                    f"source {unit.id} keeps its own voltage"
                    if unit.source
                    else f"generator {unit.id} is left to itself"
                )
                found[unit.id] = Restriction("no device", f"{what}, because no device takes its set-points. {LIST_IT}")
        return found


@dataclass(frozen=True)
class Placement:
    """Which areas run where."""

    testbed: Testbed
    areas: list[Area]  # all of them
    host_areas: list[Area]
    host_peers: list[Peer]  # the far ends of the host's lines
    daemons: list[AgentConfig]  # in the order of testbed.pis
    partition: Mapping[str, Hashable] | None = None

    def changed(self, change: Callable[[Any], Any]) -> "Placement":
        """The same placement, with a change to the feeder and to each part of it that leaves the lines as they are."""
        areas = {area.name: change(area) for area in self.areas}
        return replace(
            self,
            testbed=replace(self.testbed, feeder=change(self.testbed.feeder)),
            areas=list(areas.values()),
            host_areas=[areas[area.name] for area in self.host_areas],
            daemons=list(map(change, self.daemons)),
        )

    def control_peers(self) -> list[Peer]:
        """The host's end of its link to each daemon."""
        return [
            daemon.host_peer()._replace(local=HOST, remote=daemon.name, address=pi.address)
            for daemon, pi in zip(self.daemons, self.testbed.pis, strict=True)
        ]


def cut_feeder(feeder: Feeder, labels: Mapping[str, Hashable]) -> list[Area]:
    """An area for each connected set of buses with the same label. Buses without a label share one."""
    if not labels and (sum(unit.source for unit in feeder.generators) == 1 or len(islands(feeder)) == 1):
        return [feeder.whole]
    return split_into_areas(
        feeder.buses, feeder.lines, feeder.generators, _ports(feeder, labels) if labels else (), feeder.horizon
    )


def place(testbed: Testbed, partition: Mapping[str, Hashable] | None = None) -> Placement:
    """`partition` cuts the host's buses further."""
    feeder = testbed.feeder
    owner = {bus: pi for pi in testbed.pis for bus in pi.buses}
    labels: dict[str, Hashable] = {**(partition or {}), **{bus: ("pi", pi.id) for bus, pi in owner.items()}}
    areas = cut_feeder(feeder, labels)
    held: dict[str, list[Area]] = {}
    for area in areas:
        held.setdefault(owner[area.name].id if area.name in owner else HOST, []).append(area)

    def across(port: Port) -> Neighbour:
        address = owner[port.neighbour].address if port.neighbour in owner else testbed.host
        assert address is not None, "a testbed without a host has every bus on a Pi"
        return Neighbour(port, address, testbed.impairments.get(frozenset((port.bus, port.neighbour)), Impairment()))

    def line_keys(ports: Sequence[Port]) -> dict[tuple[str, str], bytes]:
        return _keys(testbed.secret, [(port.bus, port.neighbour) for port in ports], names)

    names, daemons = {bus: pi.name for bus, pi in owner.items() if pi.name}, []
    left_alone = testbed.left_alone(testbed.schedule.settings) if testbed.schedule else {}
    for pi in testbed.pis:
        own = held.get(pi.id, [])
        ports = [port for area in own for port in area.ports]
        config = AgentConfig(
            name=pi.id,
            listen=listening_address(pi.address),
            host=testbed.host,
            buses=tuple(bus for area in own for bus in area.buses),
            lines=tuple(line for area in own for line in area.lines),
            generators=tuple(unit for area in own for unit in area.generators),
            neighbours=tuple(map(across, ports)),
            keys=_keys(testbed.secret, [(pi.id, HOST)], {}) | line_keys(ports),
            devices=testbed.devices.get(pi.id, ()),
            control=(pi.control or testbed.control) if pi.id in testbed.devices else Control(),
            schedule=testbed.schedule if any(area.source for area in own) else None,
            left_alone=tuple(unit.id for area in own for unit in area.generators if unit.id in left_alone),
            encryption=testbed.encryption,
        )
        daemons.append(replace(config, horizon=feeder.horizon.of(config)) if feeder.horizon else config)
    host_areas = held.get(HOST, [])
    host_peers = [
        line_peer(across(port), area.lines, line_keys([port]), testbed.encryption)
        for area in host_areas
        for port in area.ports
        if port.neighbour in owner
    ]
    return Placement(testbed, areas, host_areas, host_peers, daemons, partition)


def listening_address(address: Address) -> Address:
    """Every interface, because Wi-Fi may get its address after the daemon has started. Loopback stays private."""
    return address if is_loopback(address.host) else Address(ANYWHERE, address.port)


def _keys(
    secret: bytes | None, links: Sequence[tuple[str, str]], names: Mapping[str, str]
) -> dict[tuple[str, str], bytes]:
    """`names` are those of the Pis, by bus. They count, so that a Pi cannot speak for a bus that has moved on."""
    if secret is None:
        return {}
    texts = ("\0".join(sorted(f"{end}\1{names[end]}" if end in names else end for end in ends)) for ends in links)
    keys = (hashlib.blake2b(text.encode(), key=secret, digest_size=KEY_BYTES).digest() for text in texts)
    return dict(zip(links, keys, strict=True))


def _ports(feeder: Feeder, labels: Mapping[str, Hashable]) -> list[Port]:
    """An area's parent is the neighbour through which a search from the source first enters it."""
    joined = neighbours(feeder)
    entries = root_buses(feeder, joined)
    reached = set(entries)
    roles: dict[tuple[str, str], Role] = {}

    alike = {bus: [other for other in others if labels.get(other) == labels.get(bus)] for bus, others in joined.items()}

    def fill(entry: str) -> Iterable[str]:
        reached.update(members := search(alike, [entry]))
        return members

    pieces = [fill(entry) for entry in entries]
    for members in pieces:
        for here in members:
            for there in joined[here]:
                if there not in reached:
                    reached.add(there)
                    roles[here, there], roles[there, here] = "child", "parent"
                    pieces.append(fill(there))
                elif labels.get(there) != labels.get(here):
                    roles.setdefault((here, there), "tie")
    return [Port(bus, neighbour, role) for (bus, neighbour), role in roles.items()]
