"""All that runs on a Pi. This package never imports `sim_host`.

The names in `__all__` are what a user's own method or driver needs, and are public; the modules below are not.
"""

from agent.devices.config import Device
from agent.devices.driver import DeviceError, Driver
from agent.grid.area import Area, Port, area_tree
from agent.grid.conditions import Ranges
from agent.grid.elements import Bus, Generator, Line
from agent.runtime.method import Links, Method, Outcome
from agent.runtime.settings import Settings

__all__ = [
    "Area",
    "Bus",
    "Device",
    "DeviceError",
    "Driver",
    "Generator",
    "Line",
    "Links",
    "Method",
    "Outcome",
    "Port",
    "Ranges",
    "Settings",
    "area_tree",
]
__version__ = "0.3.0"
