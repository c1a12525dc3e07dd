"""A testbed file: which buses run on which Pi, and at what address. docs/testbed.md describes it."""

import re
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from agent.algorithms import find_method
from agent.daemon.config_file import check_encryption, read_address, read_impairment, read_key, read_schedule
from agent.daemon.udp import is_loopback
from agent.devices.config import Device
from agent.devices.schema import device_problems, read_control, read_devices, sharing_problems
from agent.errors import InputError
from agent.formats.document import Document, Section, did_you_mean, dump
from agent.formats.files import warn_if_public, write_atomically
from agent.protocol.peer import ANYWHERE, KEY_BYTES, Address, Impairment
from agent.runtime.settings import Schedule
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.suitability import require_suitable
from sim_host.feeders import Feeder, load_feeder_beside

FORMAT = 1
MOST_PIS = 1000
SETTLING_S = 2.0  # an inverter's response and a meter's update each take about a second

_NAME = re.compile(r"\w[\w.-]{0,47}", re.ASCII)
_SSH_TARGET = re.compile(r"(ssh://)?([\w][\w.-]*@)?[\w\[][\w.:%\[\]-]*", re.ASCII)
_VERSIONS = r"(==|~=|!=|<=?|>=?) *[\w.*+!]+"
_REQUIREMENT = re.compile(rf"[A-Za-z0-9][\w.-]*(\[[\w., -]+\])? *({_VERSIONS}( *, *{_VERSIONS})*)?", re.ASCII)


def load_testbed(
    path: Path,
    deploying: bool = False,
    read_feeder: Callable[[str, Path], Feeder] = load_feeder_beside,
    deal: Callable[[Feeder], Sequence[tuple[str, ...]]] | None = None,
    with_secret: bool = True,
) -> Testbed:
    """When `deploying`, the schedule must suit the feeder, and a missing secret is made.

    `deal` gives the Pis other buses than the file does, in order. Any Pis that are left over stay out.
    """
    document = Document.load(path, kind="testbed", formats=(FORMAT,))
    root = document.root
    feeder_name = root.text("feeder")
    host = read_address(root, "host") if "host" in root else None
    pi_rows, link_rows = root.sections("pis"), root.sections("links")
    packages = _read_packages(root)
    pis = tuple(_read_pi(row, packages) for row in pi_rows)
    links = [(row.texts("between"), read_impairment(row)) for row in link_rows]
    authenticated = root.flag("authentication", True) and with_secret
    encryption = root.flag("encryption", False)
    check_encryption(root)
    schedule, elsewhere = read_schedule(root), root.texts("applied_elsewhere")
    control = read_control(root, schedule, any("devices" in row for row in pi_rows))
    attached = [read_devices(row, control) for row in pi_rows]
    feedback = _read_feedback(root, control.write and any(d.measures_voltage for own in attached for d in own))
    schedule = schedule and schedule._replace(settings=replace(schedule.settings, **feedback))
    if not 0 < len(pis) <= MOST_PIS:
        root.problem(f"a testbed has from 1 to {MOST_PIS} Pis. List them under 'pis', each with 'buses' and 'address'.")
    document.finish()

    # The file is sound in itself. The rest holds it against the feeder.
    feeder = read_feeder(feeder_name, path)
    devices = {pi.id: own for pi, own in zip(pis, attached, strict=True) if own}
    known = [each.id for rows in (feeder.generators, feeder.taps, feeder.capacitors) for each in rows]
    for name in (name for name in elsewhere if name not in known and read_feeder is load_feeder_beside):
        mend = did_you_mean(name, known[:5000]) or " Correct it."
        root.problem(f"{feeder.name} has no generator, source, tap or capacitor {name!r}.{mend}", "applied_elsewhere")
    if deal is not None:
        document.finish()
        if len(groups := deal(feeder)) > len(pis):
            raise InputError(f"--edge needs {len(groups)} Pis, and {path} has {len(pis)}. Name fewer buses.")
        dealt = tuple(pi._replace(buses=own, first_bus=pi.id) for pi, own in zip(pis, groups, strict=False))
        impaired = {frozenset(between): impairment for between, impairment in links}
        secret = _secret(path, False) if authenticated else None
        return Testbed(feeder, host, dealt, secret, impaired, None, devices, control, feedback, elsewhere, encryption)
    owner = _owners(feeder, host, pis, pi_rows)
    impairments = _impairments(feeder, owner, links, link_rows)
    if len(owner) < len(feeder.buses) and (host is None or (schedule and deploying)):
        left = next(bus.id for bus in feeder.buses if bus.id not in owner)
        mend = "Give this machine's address as 'host'" if host is None else "A 'schedule' runs with no host. Remove it"
        root.problem(f"bus {left!r} is on no Pi, so the host must run it. {mend}, or put every bus on a Pi.")
    for pi, own, row in zip(pis, attached, pi_rows, strict=True):
        if own:
            buses = [bus for bus in feeder.buses if bus.id in pi.buses]
            units = [unit for unit in feeder.generators if unit.bus in pi.buses]
            for problem in device_problems(own, buses, units):
                row.problem(problem, "devices")
    document.finish()
    # Devices on the network may also clash with those of other Pis.
    for problem in sharing_problems([d for own in attached for d in own if d.host and not is_loopback(d.host)]):
        root.problem(problem, "pis")
    for problem in dict.fromkeys((*_clashes_across_pis(pis, devices), *_port_clashes(host, pis, devices))):
        root.problem(problem, "pis")
    document.finish()
    if deploying and schedule:
        _check_schedule(feeder, schedule, pis, root.place("schedule"))
    secret = _secret(path, deploying) if authenticated else None
    return Testbed(feeder, host, pis, secret, impairments, schedule, devices, control, feedback, elsewhere, encryption)


def secret_path(testbed: Path) -> Path:
    return testbed.with_suffix(".secret")


def is_package_file(package: str) -> bool:
    return package.endswith((".whl", ".tar.gz"))


def _machine(host: str, pi: Pi | None = None) -> str:
    """A name by which to compare hosts. On a `pi`, the loopback and the wildcard stand for that Pi."""
    if pi and (host in ("", ANYWHERE) or is_loopback(host)):
        host = pi.address.host
    return "localhost" if is_loopback(host) else host


def _clashes_across_pis(pis: Sequence[Pi], devices: Mapping[str, Sequence[Device]]) -> Iterator[str]:
    earlier: dict[str, list[tuple[Pi, Device]]] = {}
    for pi in pis:
        for device in devices.get(pi.id, ()):
            beside = earlier.setdefault(_machine(device.host, pi), [])
            yield from (text for owner, other in beside if owner is not pi for text in device.clashes_across_pis(other))
            beside.append((pi, device))


def _port_clashes(host: Address | None, pis: Sequence[Pi], devices: Mapping[str, Sequence[Device]]) -> Iterator[str]:
    """A device that listens needs a port that no daemon, and no device of another Pi, has on that machine."""
    taken = {(_machine(pi.address.host), pi.address.port): f"the daemon of {pi.title}" for pi in pis}
    if host:
        taken[_machine(host.host), host.port] = "the host"
    for pi in pis:
        for device in devices.get(pi.id, ()):
            if listen := device.listens_at:
                user = f"a device of {pi.title}"
                if (other := taken.setdefault((_machine(listen.host, pi), listen.port), user)) != user:
                    yield f"{device.label} listens on port {listen.port}, which {other} has. Choose another."


def _check_schedule(feeder: Feeder, schedule: Schedule, pis: tuple[Pi, ...], place: str) -> None:
    """A user's own method may be installed on the Pis alone. The daemons then do the refusing."""
    try:
        find_method(schedule.settings.algorithm)
    except InputError:
        if any(pi.packages for pi in pis):
            return
    require_suitable(feeder, schedule.settings, place)


def _read_feedback(root: Section, is_possible: bool) -> dict[str, Any]:
    """The settings that it gives a run; none unless it is both wanted and possible."""
    feedback = {
        "feedback": root.flag("feedback", True),
        "meter_noise": root.number("meter_noise", 0.0, 0, 0.1),
        "settling_s": root.number("settling_s", SETTLING_S, 0, 600),
    }
    return feedback if feedback["feedback"] and is_possible else {}


def _read_packages(section: Section) -> list[str]:
    packages = section.texts("packages")
    for package in packages:
        if not (is_package_file(package) or _REQUIREMENT.fullmatch(package)):
            examples = 'clarabel, "pymodbus>=3.6,<4" or dist/mine-1.0-py3-none-any.whl'
            section.problem(f"{package[:80]!r} is not a requirement or a wheel. Write it like {examples}.", "packages")
    return packages


def _read_pi(row: Section, common_packages: list[str]) -> Pi:
    buses = row.texts("buses")
    name = row.text("name", "")
    if not (buses or name):
        row.problem("this Pi has no bus and no name. List its buses, as in `buses: [14]`, or give it a `name`.")
    if name and not _NAME.fullmatch(name):
        row.problem(f"{name[:80]!r} is no name for a Pi. Use up to 48 letters, digits, dots, - and _.", "name")
    ssh = row.text("ssh", "")
    if ssh and not _SSH_TARGET.fullmatch(ssh):
        row.problem(f"{ssh[:80]!r} is not an ssh destination. Write it like pi@pi3.local.", "ssh")
    packages = tuple(dict.fromkeys(common_packages + _read_packages(row)))
    return Pi(tuple(buses), read_address(row, "address"), ssh, packages, name)


def _owners(feeder: Feeder, host: Address | None, pis: tuple[Pi, ...], rows: list[Section]) -> dict[str, Pi]:
    known = {bus.id for bus in feeder.buses}
    taken = {host: "the host"}
    owner: dict[str, Pi] = {}
    ids: dict[str, Pi] = {}
    for pi, row in zip(pis, rows, strict=True):
        for bus in pi.buses:
            if bus not in known:
                row.problem(f"{feeder.name} has no bus {bus!r}. Correct the name.", "buses")
            elif bus in owner:
                row.problem(f"bus {bus!r} is already on the Pi at {owner[bus].address}. List it once.", "buses")
            else:
                owner[bus] = pi
        if pi.address in taken:
            row.problem(f"{pi.address} is also the address of {taken[pi.address]}. Give each its own.", "address")
        taken[pi.address] = f"Pi {pi.name!r}" if pi.name else f"bus {pi.id!r}"
        if pi.id in ids and (pi.name or ids[pi.id].name):
            row.problem(f"the Pi at {ids[pi.id].address} also goes by {pi.id!r}. Give each a name of its own.")
        ids[pi.id] = pi
    return owner


def _impairments(
    feeder: Feeder, owner: dict[str, Pi], links: list[tuple[list[str], Impairment]], rows: list[Section]
) -> dict[frozenset[str], Impairment]:
    ends = ((line.from_bus, line.to_bus) for line in feeder.lines)
    on_udp = {frozenset((a, b)) for a, b in ends if owner.get(a) is not owner.get(b)}
    impairments = {}
    for (between, impairment), row in zip(links, rows, strict=True):
        if frozenset(between) not in on_udp or frozenset(between) in impairments:
            row.problem(
                f"{between} is listed twice, or is no UDP link. Name the two buses of a line that leaves a Pi.",
                "between",
            )
        impairments[frozenset(between)] = impairment
    return impairments


def _secret(testbed: Path, make: bool) -> bytes:
    path = secret_path(testbed)
    if not path.exists():
        if not make:
            raise InputError(
                f"{path}: the testbed's secret is missing. Run `opf-host deploy` to make it and the Pis' keys, "
                "or copy it from the machine that deployed them."
            )
        write_atomically(path, dump({"format": FORMAT, "secret": secrets.token_hex(KEY_BYTES)}), mode=0o600)
    document = Document.load(path, kind="secret", formats=(FORMAT,))
    secret = read_key(document.root, "secret")
    document.finish()
    warn_if_public(path)
    return secret
