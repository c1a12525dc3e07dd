"""What the terminal and the report both say of a sweep."""

from sim_host.network_sweep.networks import NAMED, in_words
from sim_host.network_sweep.rows import PERCENT
from sim_host.report.page import Column
from sim_host.results.result import Entry, Result

MOST_FAILURES = 5  # that are spelt out

_OF_THE_LINK = (
    Column("network", "network"),
    Column("drop", "loss", "g"),
    Column("delay_ms", "delay ms", "g"),
    Column("jitter_ms", "jitter ms", "g"),
    Column("bandwidth_kbps", "kbit/s", "g"),
    Column("burst_ms", "burst ms", "g"),
)


def shown_columns(result: Result, brief: bool = False) -> list[Column]:
    """If `brief`, none for a figure that a network's name already gives."""

    def is_shown(key: str, row: Entry) -> bool:
        if not (brief and row["network"]) or key == "network":
            return bool(row[key])
        return bool(row[key] != getattr(NAMED[row["network"]][0], key))

    link = [each for each in _OF_THE_LINK if any(is_shown(each.key, row) for row in result.rows)]
    return [
        Column("algorithm", "method"),
        *link,
        Column("total_seconds", "median s", ",.2f"),
        Column("total_seconds_p95", f"{PERCENT}% s", ",.2f"),
        Column("finished", "finish", ".0%"),
        *([Column("on_time", "on time", ".0%")] if result.deadline else []),
        Column("bytes_per_pi", "bytes per Pi", ",.0f"),
        Column("packets_per_pi", "packets per Pi", ",.0f"),
        Column("resends", "resent", ",.0f"),
    ]


def assumptions(result: Result) -> str:
    plan = f"The problem is a plan of {result.periods} periods. " if result.periods > 1 else ""
    return (
        f"{plan}The times are simulated, and include the host's set-up of the run. For each bus and iteration, a Pi "
        f"computes for {result.compute_ms:g} ms and the host for {result.host_compute_ms:g} ms. Runs for each row with "
        f"loss or jitter: {result.seeds}."
    )


def failures(result: Result) -> list[str]:
    failed = [row for row in result.rows if row["message"]]
    said = [f"{row['algorithm']} failed with {in_words(row)}: {row['message']}" for row in failed[:MOST_FAILURES]]
    return said + [f"Runs failed in {len(failed) - MOST_FAILURES} more rows."] * (len(failed) > MOST_FAILURES)
