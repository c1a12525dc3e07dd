"""OpenDSS circuits. OpenDSS itself reads and settles them; we take the admittances that it ends with."""

from pathlib import Path

from sim_host.feeders.opendss.agreement import disagreement
from sim_host.feeders.opendss.controls import with_stepped
from sim_host.feeders.opendss.engine import settled_circuit
from sim_host.feeders.opendss.reading import read_circuit
from sim_host.feeders.opendss.setpoints import setpoints_dss
from sim_host.model.feeder import Feeder
from sim_host.model.notes import warn

__all__ = ["read_opendss", "setpoints_dss"]


def read_opendss(path: Path, ampacities: bool = False) -> Feeder:
    """A three-phase feeder. With `ampacities`, each element's NormAmps is its limit."""
    with settled_circuit(path) as settled:
        reading = read_circuit(settled, path, ampacities)
        for warning in filter(None, (*settled.warnings, *reading.warnings, disagreement(settled.dss, reading))):
            warn(f"{path}: {warning}")
        return with_stepped(reading.feeder, settled.dss)
