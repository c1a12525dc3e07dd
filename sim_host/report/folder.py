"""What `--out` saves beside a result: its tables and its report."""

from collections.abc import Sequence
from pathlib import Path

from sim_host.execution.udp.recorder import Datagram
from sim_host.model.feeder import Feeder
from sim_host.report.plan_page import plan_page
from sim_host.report.run_page import run_page
from sim_host.report.traffic import RATES, SIZES, run_traffic
from sim_host.results.result import Result


def save_run(folder: Path, feeder: Feeder, result: Result, datagrams: Sequence[Datagram] | None) -> None:
    """Of a solve or a power flow. `datagrams` is None if the run was not captured."""
    name = result.get("algorithm", "power flow")
    traffic = {} if datagrams is None else {name: run_traffic(datagrams, result.agents)}
    page = run_page(feeder, {name: result}, traffic)
    page.data = {key: result[key] for key in ("buses", "generators", "agents", "history") if key in result}
    if traffic:
        page.data[SIZES], page.data[RATES] = traffic[name]
    page.write(folder)


def save_plan(folder: Path, feeder: Feeder, result: Result) -> None:
    plan_page(feeder, result).write(folder)
