"""What the runs come to: a row for each method and network, and each method's verdict on a deadline."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from math import inf
from statistics import fmean, median
from typing import Any

from agent.protocol.channel import Traffic
from sim_host.network_sweep.networks import SweptNetwork, in_words
from sim_host.network_sweep.timing import Timing
from sim_host.results.result import Entry

PERCENT = 95  # of the runs, which must meet a deadline
LINK_KEYS = ("network", "drop", "delay_ms", "jitter_ms", "bandwidth_kbps", "burst_ms", "shared")
MOST_NAMED = 5  # worst links in one message


def percentile(values: Sequence[float]) -> float:
    """The least value that PERCENT of them do not exceed."""
    return sorted(values)[-(-PERCENT * len(values) // 100) - 1]


def row_of(algorithm: str, network: SweptNetwork, runs: Sequence[Timing], deadline: float | None) -> Entry:
    """The times count a failed run as endless, so that failures cannot flatter them. The rest is of finished runs."""
    finished = [run for run in runs if not run.problem]
    row: Entry = {"algorithm": algorithm, "network": network.name, **network.quality._asdict(), "runs": len(runs)}
    row["finished"] = len(finished) / len(runs)
    row["on_time"] = None if deadline is None else fmean(run.total_seconds <= deadline for run in runs)
    for key in ("seconds", "total_seconds"):
        times = [getattr(run, key) for run in runs]
        row |= {key: median(times), f"{key}_p95": percentile(times)}

    def typical(values: Iterable[float]) -> float | None:
        return median(values) if finished else None

    row["iterations"] = max((run.iterations for run in finished), default=None)
    row["resends"] = typical(run.resends for run in finished)
    row["bytes_per_pi"] = typical(
        fmean(pi.bytes_sent + pi.bytes_received for pi in run.traffic.values()) for run in finished
    )
    row["packets_per_pi"] = typical(
        fmean(pi.packets_sent + pi.packets_received for pi in run.traffic.values()) for run in finished
    )
    row["message"] = next((run.problem for run in runs if run.problem), "")
    row["pis"] = []
    for name in finished[0].traffic if finished else ():
        counts = zip(*(astuple(run.traffic[name]) for run in finished), strict=True)
        medians = {field.name: median(values) for field, values in zip(fields(Traffic), counts, strict=True)}
        row["pis"].append({"name": name, **medians})
    return {key: None if value == inf else value for key, value in row.items()}


def badness(row: Entry) -> tuple[Any, ...]:
    """Each part but the last, which is the length of bursts, grows as the link gets worse."""
    slowness = 1 / (row["bandwidth_kbps"] or inf)
    return row["drop"], row["delay_ms"], row["jitter_ms"], slowness, row["shared"], row["drop"] and row["burst_ms"]


def _is_better(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    """The same loss in longer bursts may be better or worse, so such links are not compared."""
    comparable = one[-1] == other[-1] or not one[0]
    return comparable and one != other and all(a <= b for a, b in zip(one, other, strict=True))


def verdict_of(algorithm: str, rows: Sequence[Entry], deadline: float, complete: bool) -> Entry:
    """Loss can be traded for delay, so several links may be the worst, with none of them worse in every way.

    A link counts only if every better one meets the deadline too. Otherwise it may have been lucky with its seeds.
    """
    tried = [(badness(row), row) for row in rows if row["algorithm"] == algorithm]
    met = [(rank, row) for rank, row in tried if (row["total_seconds_p95"] or inf) <= deadline]
    missed = {rank for rank, _ in tried} - {rank for rank, _ in met}
    safe = {rank: row for rank, row in met if not any(_is_better(other, rank) for other in missed)}
    worst = [row for rank, row in safe.items() if not any(_is_better(rank, other) for other in safe)]
    goal = f"{deadline:g} s in {PERCENT}% of runs"
    if worst:
        links = "; or ".join(map(in_words, worst[:MOST_NAMED]))
        links += f"; or {len(worst) - MOST_NAMED} more" if len(worst) > MOST_NAMED else ""
        message = f"the worst link tried that meets {goal} is: {links}."
        message += "" if missed else " Every link tried meets it, so a worse one may too."
    elif met:
        message = f"no link can be trusted to meet {goal}: some did, but better ones did not. Use more --seeds."
    else:
        message = f"no link tried meets {goal}."
        if times := [row["total_seconds_p95"] for _, row in tried if row["total_seconds_p95"]]:
            message += f" The best needs {min(times):,.2f} s."
    return {
        "algorithm": algorithm,
        "met": bool(worst),
        "worst_links": [{key: row[key] for key in (*LINK_KEYS, "total_seconds_p95", "on_time")} for row in worst],
        "message": message + ("" if complete else " The sweep was cut short."),
    }
