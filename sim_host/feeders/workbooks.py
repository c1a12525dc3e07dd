"""An .xlsx file holds either our own tables or a pandapower net. Its sheets tell which."""

from pathlib import Path

from sim_host.feeders import pandapower, tables
from sim_host.feeders.tables.workbook import Workbook
from sim_host.model.feeder import Feeder


def read_workbook(path: Path, three_phase: bool = False) -> Feeder:
    """The feeder, not yet validated."""
    workbook = Workbook(path)
    if "bus" in workbook.sheets and {"parameters", "dtypes", "ext_grid"} & set(workbook.sheets):
        return pandapower.read_sheets(workbook, three_phase)
    return tables.read_sheets(workbook)
