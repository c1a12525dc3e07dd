"""All that runs on the workstation. The names in `__all__` are the public API; the modules below are not."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from agent.errors import InputError
    from sim_host.api import envelopes, flow, plan, run, solve, sweep
    from sim_host.feeders import Feeder, load_feeder
    from sim_host.feeders.pandapower import apply_setpoints
    from sim_host.results.result import Result
    from sim_host.solver import Solver
    from sim_host.traffic.scapy_layer import EdgeOPF

__all__ = [
    "EdgeOPF",
    "Feeder",
    "InputError",
    "Result",
    "Solver",
    "apply_setpoints",
    "envelopes",
    "flow",
    "load_feeder",
    "plan",
    "run",
    "solve",
    "sweep",
]

_HOMES = {  # imported on first use, so that the command is in charge before numpy and scipy load
    "agent.errors": ("InputError",),
    "sim_host.api": ("envelopes", "flow", "plan", "run", "solve", "sweep"),
    "sim_host.feeders": ("Feeder", "load_feeder"),
    "sim_host.feeders.pandapower": ("apply_setpoints",),
    "sim_host.results.result": ("Result",),
    "sim_host.solver": ("Solver",),
    "sim_host.traffic.scapy_layer": ("EdgeOPF",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'sim_host' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
