"""What `--out` saves beside a result: its tables and its report."""

from collections.abc import Sequence
from pathlib import Path

from agent.formats.files import write_atomically
from sim_host.execution.udp.recorder import Datagram
from sim_host.model.feeder import Feeder
from sim_host.report.plan_page import plan_page
from sim_host.report.run_page import run_page
from sim_host.report.traffic import RATES, SIZES, summarise
from sim_host.results.result import Result
from sim_host.saving import csv_text, remove_file


def save_run(folder: Path, feeder: Feeder, result: Result, datagrams: Sequence[Datagram] | None) -> None:
    """Of a solve or a power flow. `datagrams` is None if the run was not captured."""
    tables = {table: result.get(table) for table in ("buses", "generators", "agents", "history")}
    traffic = None if datagrams is None else summarise(datagrams, result.agents)
    tables[SIZES], tables[RATES] = traffic or (None, None)
    for table, rows in tables.items():
        if rows is None:
            remove_file(folder / f"{table}.csv")
        else:
            write_atomically(folder / f"{table}.csv", csv_text(rows))
    name = result.get("algorithm", "power flow")
    run_page(feeder, {name: result}, {name: traffic} if traffic else {}).write(folder)


def save_plan(folder: Path, feeder: Feeder, result: Result) -> None:
    for table in ("batteries", "generators"):
        rows = [{"time": step["time"], **row} for step in result.steps for row in step[table]]
        write_atomically(folder / f"{table}.csv", csv_text(rows))
    plan_page(feeder, result).write(folder)
