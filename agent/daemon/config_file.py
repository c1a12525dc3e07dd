"""A daemon's two files: its config, and its keys. docs/testbed.md describes both."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from agent.daemon.config import AgentConfig, Neighbour
from agent.devices.schema import device_problems, devices_document, read_control, read_devices
from agent.errors import InputError
from agent.formats.addresses import parse_address
from agent.formats.document import Document, Section, dump
from agent.formats.files import warn_if_public
from agent.formats.grid_schema import grid_document, read_grid
from agent.grid.area import Port, Role
from agent.grid.rules import row_problems
from agent.protocol.packet import HOST
from agent.protocol.peer import KEY_BYTES, Address, Impairment
from agent.runtime.settings import DECLARED, SCHEDULE, Schedule, Settings

FORMAT = 1
KEYS_FILE = "keys.yaml"

_ROLES: dict[str, Role] = {"parent": "parent", "child": "child", "tie": "tie"}


def load_config(path: Path, keys_path: Path | None = None) -> AgentConfig:
    """`keys_path` overrides the keys file that the config names."""
    document = Document.load(path, kind="daemon config", formats=(FORMAT,))
    check_encryption(document.root)
    return _read_config(document, keys_path)


def parse_config(text: str, origin: str) -> AgentConfig:
    """One that came over the network, so it may name no file."""
    document = Document(text, origin, kind="daemon config", formats=(FORMAT,))
    if document.root.flag("authentication", True):
        raise InputError(f"{origin} names a keys file")
    return _read_config(document, None)


def _read_config(document: Document, keys_path: Path | None) -> AgentConfig:
    root, path = document.root, document.path
    buses, lines, generators = read_grid(root)
    schedule = read_schedule(root)
    control = read_control(root, schedule, "devices" in root)
    config = AgentConfig(
        name=root.text("name", buses[0].id if buses else ""),
        listen=read_address(root, "listen", wildcard=True),
        host=read_address(root, "host") if "host" in root else None,
        buses=buses,
        lines=lines,
        generators=generators,
        neighbours=tuple(_read_neighbour(row) for row in root.sections("neighbours")),
        schedule=schedule,
        devices=read_devices(root, control),
        control=control,
        left_alone=tuple(root.texts("left_alone")),
        encryption=root.flag("encryption", False),
    )
    authenticated = root.flag("authentication", True)
    named_keys = path.parent / root.text("keys", KEYS_FILE)
    document.finish()
    problems = row_problems(buses, lines, generators) or _wiring_problems(config)
    if problems := problems or device_problems(config.devices, buses, generators):
        raise InputError(*(f"{path}: {problem}" for problem in problems))
    return replace(config, keys=_load_keys(keys_path or named_keys, config)) if authenticated else config


def config_text(config: AgentConfig) -> str:
    document: dict[str, Any] = {"format": FORMAT, "name": config.name, "listen": str(config.listen)}
    if config.host:
        document["host"] = str(config.host)
    document |= {"keys": KEYS_FILE} if config.keys else {"authentication": False}
    if config.encryption:
        document["encryption"] = True
    if config.schedule:
        document["schedule"] = {
            "period_s": config.schedule.period_s,
            "warm": False,
            **config.schedule.settings.to_wire(),
        }
    if config.left_alone:
        document["left_alone"] = list(config.left_alone)
    if config.neighbours:
        document["neighbours"] = [
            {"bus": port.neighbour, "via": port.bus, "role": port.role, "address": str(address)}
            | {name: value for name, value in impairment._asdict().items() if value}
            for port, address, impairment in config.neighbours
        ]
    document |= devices_document(config.devices, config.control)
    return dump(document | grid_document(config.buses, config.lines, config.generators))


def keys_text(config: AgentConfig) -> str:
    links = [{"via": ours, "bus": far, "key": key.hex()} for (ours, far), key in config.keys.items() if far != HOST]
    return dump({"format": FORMAT, "host": config.host_key.hex()} | ({"links": links} if links else {}))


def check_encryption(root: Section) -> None:
    if root.flag("encryption", False) and not root.flag("authentication", True):
        root.problem("encryption needs keys, which 'authentication: false' turns off. Remove either.", "encryption")


def read_address(section: Section, key: str, wildcard: bool = False) -> Address:
    text = section.text(key)
    try:
        return parse_address(text, wildcard)
    except ValueError as error:
        if key in section:
            section.problem(str(error), key)
        return Address("", 0)


def read_impairment(section: Section) -> Impairment:
    return Impairment(
        section.number("drop", 0.0, minimum=0, maximum=1),
        section.number("delay_ms", 0.0, minimum=0, maximum=10_000),
        section.number("jitter_ms", 0.0, minimum=0, maximum=10_000),
        section.integer("seed", 0, minimum=0, maximum=2**32 - 1),
    )


def read_schedule(root: Section) -> Schedule | None:
    section = root.section("schedule")
    if section is None:
        return None
    period_s = section.number("period_s", minimum=0.01, maximum=86_400)
    return Schedule(period_s, read_settings(section, SCHEDULE, Settings(warm=True)))


def read_settings(section: Section, file: str, usual: Settings) -> Settings:
    """Those that this kind of `file` may give. The others, and any that it leaves out, are as `usual`."""
    given: dict[str, Any] = {}
    for name, (kinds, allowed) in DECLARED.items():
        if file not in allowed.files:
            continue
        default = getattr(usual, name)
        if bool in kinds:
            given[name] = section.flag(name, default)
        elif allowed.choices:
            given[name] = section.choice(name, allowed.choices, default)
        elif str in kinds:
            given[name] = section.text(name, default)
        else:
            read = section.integer if int in kinds else section.number
            given[name] = read(name, default, allowed.least, allowed.most)
    return replace(usual, **given)


def read_key(section: Section, name: str) -> bytes:
    text = section.text(name)
    if re.fullmatch(f"[0-9a-fA-F]{{{2 * KEY_BYTES}}}", text):
        return bytes.fromhex(text)
    if name in section:
        section.problem(f"a key is {2 * KEY_BYTES} hexadecimal digits. Copy the file again, or deploy again.", name)
    return b""


def _read_neighbour(row: Section) -> Neighbour:
    port = Port(row.text("via"), row.text("bus"), _ROLES.get(row.choice("role", _ROLES), "tie"))
    return Neighbour(port, read_address(row, "address"), read_impairment(row))


def _wiring_problems(config: AgentConfig) -> list[str]:
    own = {bus.id for bus in config.buses}
    if not config.name:
        return ["the daemon has no name and no bus. Give it a 'name', or list its buses under 'buses'."]
    problems = []
    leaving = set()
    for line in config.lines:
        ends = [(a, b) for a, b in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)) if a in own]
        if not ends:
            problems.append(f"line {line.id!r} touches none of this daemon's buses. Remove it.")
        leaving |= {(a, b) for a, b in ends if b not in own}
    listed = [(neighbour.port.bus, neighbour.port.neighbour) for neighbour in config.neighbours]
    problems += [
        f"a line joins {a!r} to {b!r}, which has no address. Add it to 'neighbours'."
        for a, b in sorted(leaving - set(listed))
    ]
    problems += [
        f"neighbour {b!r} is listed twice, or no line leaves bus {a!r} for it. Mend 'neighbours' or 'lines'."
        for a, b in listed
        if (a, b) not in leaving or listed.count((a, b)) > 1
    ]
    for area in [] if problems else config.areas():
        parents = sum(port.role == "parent" for port in area.ports)
        fed = [unit.bus for unit in area.generators if unit.source]
        if parents > 1:
            problems.append(f"bus {area.name!r} has {parents} neighbours as 'parent'. Keep one; make the others 'tie'.")
        elif not (parents or fed):
            problems.append(f"bus {area.name!r} has no supply. Give it a source, or a neighbour as 'parent'.")
        problems += [
            f"bus {bus!r} has {count} sources. Make all but one ordinary generators."
            for bus, count in Counter(fed).items()
            if count > 1
        ]
    return problems


def _load_keys(path: Path, config: AgentConfig) -> Mapping[tuple[str, str], bytes]:
    if not path.exists():
        raise InputError(
            f"{path}: the keys file is missing. `opf-host deploy` writes it; "
            "on a network that you trust, `authentication: false` does without."
        )
    document = Document.load(path, kind="keys", formats=(FORMAT,))
    keys = {(config.name, HOST): read_key(document.root, "host")}
    keys |= {(row.text("via"), row.text("bus")): read_key(row, "key") for row in document.root.sections("links")}
    document.finish()
    warn_if_public(path)
    for (ours, far, _), _, _ in config.neighbours:
        if (ours, far) not in keys:
            raise InputError(f"{path}: there is no key for link {ours}-{far}. Deploy again.")
    return keys
