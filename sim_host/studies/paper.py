"""Cheng and Chow's experiments, run here and set beside the figures that they print."""

import os
import platform
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from agent.algorithms.pds import PAPER_MVA
from agent.runtime.settings import Settings
from sim_host import api
from sim_host.execution.events import Progress
from sim_host.execution.runner import Runner
from sim_host.feeders import Feeder, load_feeder
from sim_host.options import RunOptions, from_keywords
from sim_host.results.result import FORMAT, Result
from sim_host.saving import make_folder, remove_report
from sim_host.sites import solve_on_testbed
from sim_host.studies.ipopt import Central, solve_central

CREDIT = (
    "Z. Cheng and M.-Y. Chow, Collaborative Distributed AC Optimal Power Flow: A Dual Decomposition Based Algorithm."
)
THEIRS = "Cheng and Chow"
TESTBED_FEEDER = "case141"
DG_FEEDER = "case141-dg"  # the same, with made-up generators on the Pis
TESTBED_PIS = ("14", "22", "39", "77", "96", "123", "138")

# The paper's own figures. Iterations; CPU, communication and total seconds; Mbit/s received and sent.
TABLE_2 = {
    "case22": (3098, 1.53, 189.30, 190.83, 1.41, 0.56),
    "case69": (2386, 1.22, 411.94, 413.16, 0.50, 0.20),
    "case85": (4842, 2.50, 1053.10, 1055.60, 0.40, 0.16),
    "case141": (2690, 1.52, 968.58, 970.10, 0.24, 0.10),
}
FOOTPRINT = (2690, 2.69, 187.03 - 2.69, 187.03, 0.0849, 0.0599)
THEIR_PERIOD = FOOTPRINT[3] / FOOTPRINT[0]
TABLE_3 = {"case22": 9.96e-4, "case69": 9.92e-4, "case85": 1.01e-3, "case141": 9.88e-4}  # against interior point
WATCHED_BUS, WATCHED_RATES = "39", (0.085, 0.062)  # Mbit/s received and sent

RUNS = {
    "pds, paper's test": Settings("pds", stop="paper", exchange="request"),
    "pds, our test": Settings("pds"),
    "newton": Settings("newton"),
}
FOLDERS = dict(zip(RUNS, ("pds-paper", "pds", "newton"), strict=True))  # of the runs on the testbed's feeder
ERROR_DEFINITION = (
    "Ours is the mean of |agents' value - IPOPT's| over every bus's squared voltage and the source's P and Q, in p.u. "
    f"on {PAPER_MVA:g} MVA. Theirs is against MATLAB's interior-point method, and also takes in each line's flows and "
    "current, which our agents do not report; so compare orders of magnitude only."
)


@dataclass(frozen=True)
class Study:
    result: Result
    feeders: dict[str, Feeder]
    runs: dict[str, dict[str, Result]]  # by feeder, then by the names in RUNS


def reproduce(folder: Path, progress: Progress, testbed: Path | None = None) -> Study:
    """The runs on the testbed's feeder are saved in `folder`, each with its capture and report."""

    def solve(**options: Any) -> Result:
        return (
            solve_on_testbed(testbed, from_keywords(RunOptions, options), study=True)
            if testbed
            else api.solve(**options)
        )

    feeders = {name: load_feeder(name) for name in TABLE_2}
    references = {name: solve_central(feeder, "cost") for name, feeder in feeders.items()}
    remove_report(make_folder(folder))
    runs: dict[str, dict[str, Result]] = {name: {} for name in feeders}
    table_2, table_3, problems = [], [], []
    for name, feeder in feeders.items():
        where = {"feeder": name, "buses": len(feeder.buses)}
        table_2.append({**where, "run": THEIRS, "status": None, **_performance(*TABLE_2[name])})
        table_3.append({**where, "run": THEIRS, "mean_absolute_error": TABLE_3[name], "largest_error": None})
        for title, settings in RUNS.items():
            progress(f"{name}: {title}")
            run = runs[name][title] = solve(
                feeder=feeder,
                algorithm=settings.algorithm,
                stop=settings.stop,
                exchange=settings.exchange,
                edge=_pis(feeder),
                out=folder / FOLDERS[title] if name == TESTBED_FEEDER else None,
            )
            if run.status != "converged" and not (settings.stop == "paper" and run.buses):
                problems.append(f"{name}, {title}: {run.status}: {run.message}")
            table_2.append({**where, "run": title, "status": run.status, **_measured(run)})
            table_3.append({**where, "run": title, **errors(feeder, settings, references[name])})
    theirs = {"feeder": TESTBED_FEEDER, "buses": 141, "run": THEIRS, "status": None, **_performance(*FOOTPRINT)}
    ours = [row for row in table_2 if row["feeder"] == TESTBED_FEEDER and row["run"] != THEIRS]
    result = Result(format=FORMAT, credit=CREDIT, differences=_differences(testbed), problems=problems)
    result.update(table_2=table_2, table_3=table_3, error_definition=ERROR_DEFINITION)
    result["footprint"] = [{**row, **_paced(row)} for row in (theirs, *ours)]
    return Study(result, feeders, runs)


def errors(feeder: Feeder, settings: Settings, reference: Central) -> dict[str, float]:
    """See ERROR_DEFINITION. A result has the AC check's source power, so the agents' comes from a new run."""
    (outcome,) = Runner(feeder, settings).once().answers.outcomes
    power = (complex(outcome.p_kw[0], outcome.q_kvar[0]) - reference.generation[0]) / (PAPER_MVA * 1e3)
    squares = np.array(outcome.vm_pu) ** 2 - reference.vm_pu**2
    gaps = np.abs([*squares, power.real, power.imag])
    return {"mean_absolute_error": float(gaps.mean()), "largest_error": float(gaps.max())}


def _pis(feeder: Feeder) -> list[str]:
    """The paper's seven buses, or seven spread evenly through a feeder for which it names none."""
    if feeder.name == TESTBED_FEEDER:
        return list(TESTBED_PIS)
    count = len(TESTBED_PIS)
    return [feeder.buses[(number + 1) * len(feeder.buses) // (count + 1)].id for number in range(count)]


def _performance(
    iterations: int, cpu: float, communication: float, total: float, received: float, sent: float
) -> dict[str, Any]:
    return {
        "iterations": iterations,
        "cpu_seconds": cpu,
        "communication_seconds": communication,
        "total_seconds": total,
        "received_mbit_s": received,
        "sent_mbit_s": sent,
        "kb_in_and_out": (received + sent) * total * 1e3 / 8,
    }


def _measured(run: Result) -> dict[str, Any]:
    if not run.agents:
        return dict.fromkeys(_performance(*FOOTPRINT))
    cpu, total, received, sent = (
        fmean(agent[key] for agent in run.agents)
        for key in ("method_seconds", "run_seconds", "bytes_received", "bytes_sent")
    )
    return _performance(run.iterations, cpu, total - cpu, total, 8e-6 * received / total, 8e-6 * sent / total)


def _paced(row: dict[str, Any]) -> dict[str, float | None]:
    """The rates if an iteration took as long as on the paper's testbed."""
    scale = row["total_seconds"] / (row["iterations"] * THEIR_PERIOD) if row["iterations"] else None
    return {f"paced_{key}": scale and row[key] * scale for key in ("received_mbit_s", "sent_mbit_s")}


def _differences(testbed: Path | None = None) -> dict[str, str]:
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    ours = f"All of ours is on one machine ({machine}): seven buses of each feeder are daemons on loopback UDP"
    if testbed:
        ours = f"Ours has a host ({machine}): seven buses of each feeder are on the Pis of {testbed.name}"
    return {
        "Problem": (
            "Their four feeders have no generators and a fixed source voltage, so there is nothing to optimise: each "
            "answer is the plain power flow, with prices. `opf-host demo` runs the same testbed with generators."
        ),
        "Hardware": (
            "Their Table II has one MATLAB worker for each bus on a Xeon cluster, with MPI over InfiniBand. Their "
            "footprint and Fig. 11 have seven Raspberry Pis running C++, with WiFi between them and a PC for the other "
            f"buses. {ours}, and one process runs the rest. Times and rates therefore compare the set-ups, and not the "
            "methods."
        ),
        "Stopping test": (
            f"They stop at a largest violation of 1e-3 p.u., which we take on {PAPER_MVA:g} MVA. That is the base of "
            "case69 and case141; the other two files use 1 MVA, so our reading is looser there. The test is often too "
            "early for our AC check, and the status is then not_converged. Our test for pds is 1e-7 of the feeder's "
            "load; newton stops at a relative duality gap of 1e-9."
        ),
        "Method": (
            "They print no step sizes, so pds has our own, which were tuned on these four feeders. Its iteration "
            "counts come from that tuning, and not from the misprints that we corrected. An iteration of pds is one "
            "exchange between neighbours; one of newton is two passes up the feeder and back."
        ),
        "Packets": (
            "With the paper's test we also send requests as packets of their own, as they do; the other runs carry "
            "requests on the data (piggybacking), which saves pds about two fifths of its bytes. Our bytes are whole "
            "Ethernet frames, with authentication."
        ),
    }
