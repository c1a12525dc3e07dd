"""All that runs on the workstation. The names in `__all__` are the public API; the modules below are not."""

from agent.errors import InputError
from sim_host.api import flow, run, solve
from sim_host.feeders import Feeder, load_feeder
from sim_host.feeders.pandapower import apply_setpoints
from sim_host.result import Result

__all__ = ["Feeder", "InputError", "Result", "apply_setpoints", "flow", "load_feeder", "run", "solve"]
