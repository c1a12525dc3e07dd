"""The systemd units of one Pi, which give its daemon its serial ports and no other device."""

import logging
import re
from collections.abc import Callable

from agent.daemon.config import AgentConfig
from agent.devices.modbus.device import serial_ports
from agent.errors import InputError

_log = logging.getLogger(__name__)

UNIT = "opf-agent.service"
PORT_WATCH, PORT_RENEWAL = "opf-agent-ports.path", "opf-agent-ports.service"

# The characters that udev puts in a name. None of them means anything in the lines that we write.
_PLAIN_PATH = re.compile(r"[\w#+.:=@/-]+")


def unit_files(config: AgentConfig, shipped: Callable[[str], bytes]) -> dict[str, bytes]:
    """By name. `shipped` gives a file of deploy/."""
    if not (ports := _ports(config)):
        return {UNIT: shipped(UNIT)}
    allowed = [f"DeviceAllow={port} rw" for port in ports]
    unit = _with_lines(shipped(UNIT), "After=network.target", "After=network.target", f"Wants={PORT_WATCH}")
    unit = _with_lines(unit, "PrivateDevices=yes", "DevicePolicy=closed", *allowed, "SupplementaryGroups=dialout")
    watch = _with_lines(shipped(PORT_WATCH), "PathChanged=", *(f"PathChanged={port}" for port in ports))
    return {UNIT: unit, PORT_WATCH: watch, PORT_RENEWAL: shipped(PORT_RENEWAL)}


def _ports(config: AgentConfig) -> list[str]:
    ports = []
    for path in sorted(serial_ports(config.devices)):
        if not path.startswith("/dev/"):
            _log.warning("%s is outside /dev, so only a daemon that you start yourself can open it.", path)
        elif not _PLAIN_PATH.fullmatch(path):
            raise InputError(
                f"the port {path[:120]!r} cannot be named in a systemd unit. "
                "Use a path of letters, digits and #+-.:=@_, such as its link in /dev/serial/by-id."
            )
        else:
            ports.append(path)
    return ports


def _with_lines(unit: bytes, old: str, *new: str) -> bytes:
    lines = unit.decode().split("\n")
    at = lines.index(old)
    return "\n".join([*lines[:at], *new, *lines[at + 1 :]]).encode()
