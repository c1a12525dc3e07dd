"""Read MATPOWER case files, with the statements that convert their units."""

from pathlib import Path

from agent.formats.files import read_text
from sim_host.feeders.matpower.convert import to_feeder
from sim_host.feeders.matpower.statements import run_case
from sim_host.feeders.matpower.tables import read_tables
from sim_host.model.feeder import Feeder

__all__ = ["read_matpower"]


def read_matpower(path: Path) -> Feeder:
    """The in-service part of a version 2 case. Its topology and limits are left for `load_feeder` to check."""
    return to_feeder(read_tables(run_case(read_text(path), str(path)), str(path)), path)
