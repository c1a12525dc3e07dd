"""Meters, simulators and inverters: what a daemon reads before a run, and writes after it.

This is the table of drivers. Each is imported only when a config names it.
"""

import logging
from collections.abc import Collection, Iterable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from inspect import get_annotations

from agent.devices.config import Device
from agent.errors import InputError
from agent.formats.document import did_you_mean

log = logging.getLogger("opf-agent")

ENTRY_POINTS = "edge_opf.drivers"
BUILT_IN = {
    "modbus": "modbus.register_map:MappedDevice",
    "sunspec": "modbus.sunspec:SunSpecDevice",
    "frames": "frames.device:FrameDevice",
}


@cache
def find_driver(name: str) -> type[Device]:
    """The class that declares this driver's devices."""
    if name in BUILT_IN:
        module, attribute = BUILT_IN[name].split(":")
        found: object = getattr(import_module(f"{__name__}.{module}"), attribute)
    else:
        found = _load_plugin(name)
    if not (isinstance(found, type) and issubclass(found, Device)):
        raise InputError(f"the entry point of the driver {name!r} must name a subclass of agent.Device. Mend it.")
    if get_annotations(found) and "__dataclass_fields__" not in vars(found):
        raise InputError(f"the driver {name!r} has keys that do not count. Decorate it with @dataclass(frozen=True).")
    return found


def _load_plugin(name: str) -> object:
    from importlib.metadata import entry_points  # several MiB that most daemons never need

    installed = entry_points(group=ENTRY_POINTS)
    offers = installed.select(name=name)
    if not offers:
        names = [*BUILT_IN, *sorted(installed.names - BUILT_IN.keys())]
        mend = did_you_mean(name, names) or " Install its package; for a Pi, list that under 'packages'."
        raise InputError(f"no driver named {name[:40]!r} is installed, only {', '.join(names)}.{mend}")
    if len(offers) > 1:
        packages = " and ".join(sorted(offer.dist.name for offer in offers if offer.dist))
        raise InputError(f"the packages {packages} each have a driver named {name!r}. Uninstall all but one.")
    try:
        return installed[name].load()
    except Exception as error:
        raise InputError(f"the driver {name!r} failed to load ({error!r}). Mend or reinstall it.") from None


def warn_of_hidden_plugins(names: Collection[str]) -> None:
    """Of those that bear one of these names and lose it to a built-in driver. A running daemon never looks."""
    from importlib.metadata import entry_points

    for offer in entry_points(group=ENTRY_POINTS):
        if offer.name in names and offer.name in BUILT_IN:
            log.warning("the driver %r is built in, so %s is not used. Give it another name.", offer.name, offer.value)


def require_packages(devices: Iterable[Device]) -> None:
    for device in devices:
        for module, requirement in device.requirements.items():
            if find_spec(module.partition(".")[0]) is None:
                extra = f"`pip install 'edge-opf[{device.extra}]'`, or on a Pi " if device.extra else ""
                raise InputError(
                    f"{device.label} needs {module}. Install it with {extra}`pip install '{requirement}'`."
                )
