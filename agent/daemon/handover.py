"""A daemon's part in one job, which the host hands over where the installed config is for another experiment."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from agent.daemon.config import AgentConfig
from agent.daemon.config_file import config_text, parse_config
from agent.devices.config import Control
from agent.errors import InputError
from agent.grid.horizon import Horizon
from agent.protocol.packet import HOST
from agent.protocol.peer import KEY_BYTES

NONCE_BYTES = 16
_RATINGS = (("p_min_kw", -1), ("p_max_kw", 1), ("q_min_kvar", -1), ("q_max_kvar", 1), ("kva", 1))  # 1 if an upper one


def handover(config: AgentConfig, nonce: bytes) -> dict[str, Any]:
    """The host's message. Each link's key is hidden by a pad that only the host link's key gives."""
    part = replace(config, keys={}, schedule=None, devices=(), control=Control())
    keys = [(*ends, _masked(config, nonce, ends, key)) for ends, key in config.keys.items() if ends[1] != HOST]
    periods = config.horizon.to_wire() if config.horizon else {}
    return periods | {"part": config_text(part), "nonce": nonce, "keys": keys, "devices": config.devices_digest()}


def accept(installed: AgentConfig, message: dict[str, Any]) -> AgentConfig:
    """The part in the host's message. Raises InputError, in words that follow the Pi's name, if it cannot be served."""
    if message["devices"] != installed.devices_digest():
        raise InputError("its devices are not those of the testbed file; deploy again")
    part = parse_config(message["part"], "its part")
    if problem := next(_changes_to_devices(installed, part), None):
        raise InputError(f"{problem}. Keep that as it was deployed, or deploy again")
    keys = {(ours, far): _masked(installed, message["nonce"], (ours, far), key) for ours, far, key in message["keys"]}
    return replace(part, keys=keys, horizon=Horizon.from_wire(message) if "horizon" in message else None)


def _changes_to_devices(installed: AgentConfig, part: AgentConfig) -> Iterator[str]:
    """A run may change a driven generator's costs, and narrow its limits."""
    buses, units = {bus.id for bus in part.buses}, {unit.id: unit for unit in part.generators}
    for device in installed.devices:
        if device.bus and device.bus not in buses:
            yield f"its {device.label} measures bus {device.bus}, which this run does not give it"
        for real in (unit for unit in installed.generators if unit.id == device.generator):
            unit = units.get(real.id)
            if unit is None or (unit.bus, unit.source, unit.phases) != (real.bus, real.source, real.phases):
                yield f"its {device.label} is generator {real.id} at bus {real.bus}, which this run does not give it"
                continue
            if unit.battery and not (real.battery and unit.battery.kw <= real.battery.kw):
                rated = f"a battery of {real.battery.kw:g} kW" if real.battery else "no battery"
                yield f"its {device.label} is {rated}, and this run gives {real.id} one of {unit.battery.kw:g} kW"
            for key, side in _RATINGS:
                wanted, rated = getattr(unit, key), getattr(real, key)
                if side * wanted > side * rated and not (key == "p_min_kw" and real.solar and wanted >= 0):
                    yield f"its {device.label} has a {key} of {rated:g}, and this run gives {real.id} {wanted:g}"


def _masked(config: AgentConfig, nonce: bytes, ends: tuple[str, str], key: bytes) -> bytes:
    """Its own inverse."""
    secret = config.keys[config.name, HOST]
    pad = hashlib.blake2b("\0".join(ends).encode(), key=secret, salt=nonce, person=b"handover", digest_size=KEY_BYTES)
    return bytes(a ^ b for a, b in zip(key, pad.digest(), strict=True))
