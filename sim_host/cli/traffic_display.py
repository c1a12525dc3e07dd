"""Traffic figures for a terminal: the tables of an analysis, the list of packets and the live monitor."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from sim_host.cli.display import progress_line, shortened, table
from sim_host.execution.events import Progress
from sim_host.execution.udp.recorder import Watch
from sim_host.saving import Row
from sim_host.traffic.analysis import Analysis
from sim_host.traffic.monitor import HOLD, Monitor
from sim_host.traffic.summary import Summary, printable, recent_rates, summarise

REFRESH = 0.5  # seconds
RECENT = 1.0  # seconds behind a live rate
MOST_SHARE = 0.05  # of the time that a run's monitor may spend on drawing
BARS = " ▁▂▃▄▅▆▇█"
BARS_WIDTH = 50
MOST_LINKS = 60

_PACKET_LINE = "{:>9}  {:<12}  {:<7} {:>5} {:>5}  {}"
PACKET_HEADER = _PACKET_LINE.format("time", "link", "kind", "bytes", "round", "details")


def describe(summary: Summary) -> str:
    parts = [_headline(summary)]
    if summary["links"]:
        parts += [_kinds(summary), _agents(summary), _rates(summary["rates"]), _links(summary)]
    return "\n\n".join(parts)


def packet_line(row: Row) -> str:
    details = []
    if row["kind"].startswith("data"):
        details.append(f"#{row['seq']}, {row['values']} value{'s' * (row['values'] != 1)}")
    if row["kind"] not in ("hello", "stop"):
        wanted = f"wants #{row['have']}" + (f"-{row['have'] + row['want'] - 1}" if row["want"] > 1 else "")
        details.append(wanted if row["want"] else f"has {row['have']}")
    details += filter(None, (row["flags"], row["repeat"]))
    link = printable(f"{row['sender']} > {row['receiver']}")
    cells = (link, row["kind"].removeprefix("data "), row["frame_bytes"], row["round"])
    return _PACKET_LINE.format(f"{row['time']:.6f}", *cells, ", ".join(details)).rstrip()


def live_view(analysis: Analysis, now: float) -> str:
    summary = summarise(analysis, series=False)
    if not summary["links"]:
        return "no packets yet"
    agents = _agents(summary, recent_rates(analysis, now, RECENT))
    return "\n\n".join((_headline(summary), agents, _kinds(summary), _links(summary)))


@contextlib.contextmanager
def screen() -> Iterator[Callable[[str], None]]:
    """Gives a function that redraws a block of text on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False) as live:

        def draw(text: str) -> None:
            lines = text.split("\n")[: max(live.console.height - 1, 1)]
            live.update(Text("\n".join(lines), no_wrap=True, overflow="crop"), refresh=True)

        yield draw


@contextlib.contextmanager
def watching_run(monitored: bool) -> Iterator[tuple[Progress | None, Watch | None]]:
    """A run's `progress` and `monitor`. A thread draws the monitor, so that a slow terminal cannot hold up the run."""
    if not monitored:
        with progress_line() as progress:
            yield progress, None
        return
    monitor, ended, state = Monitor(), threading.Event(), "starting"

    def note(text: str) -> None:
        nonlocal state
        state = text

    def follow(draw: Callable[[str], None]) -> None:
        pause = 0.0
        while not ended.wait(pause):
            now = time.time() - HOLD
            monitor.catch_up(now)
            began = time.thread_time()
            if sys.stderr.isatty():
                draw(f"{state}\n{live_view(monitor.analysis, now)}")
            pause = max(REFRESH, (time.thread_time() - began) / MOST_SHARE)

    with screen() as draw, contextlib.redirect_stdout(sys.stderr):  # a method's `print` must not spoil --json
        thread = threading.Thread(target=follow, args=(draw,), daemon=True)
        thread.start()
        try:
            yield note, monitor.watch
        finally:
            ended.set()
            thread.join()
    monitor.catch_up()
    print(describe(summarise(monitor.analysis)), end="\n\n", file=sys.stderr)


def _number(value: float | None, digits: int = 0) -> str:
    return "-" if value is None else f"{value:,.{digits}f}"


def _headline(summary: Summary) -> str:
    lines = [f"{summary['packets']:,} packets, {summary['bytes']:,} bytes in {summary['seconds']:.2f} s"]
    if summary["rounds"]:
        lines[0] += f"; {summary['rounds']:,} rounds in {summary['run_seconds']:.2f} s; {summary['resends']:,} resends"
    labels = {"encrypted": "of these, encrypted", "duplicates": "of these, captured twice", "other": "other traffic"}
    for key, label in labels.items():
        if summary[key]["packets"]:
            lines.append(f"{label}: {summary[key]['packets']:,} packets, {summary[key]['bytes']:,} bytes")
    return "\n".join(lines)


def _kinds(summary: Summary) -> str:
    rows = []
    for kind, count in summary["kinds"].items():
        if sizes := [row["frame_bytes"] for row in summary["sizes"] if row["kind"] == kind]:
            figures = (count["packets"], count["bytes"], min(sizes), count["bytes"] / count["packets"], max(sizes))
            rows.append((kind.replace("_", " "), *map(_number, figures)))
    return table(("kind", "packets", "bytes", "smallest", "mean", "largest"), rows)


def _agents(summary: Summary, recent: Mapping[str, tuple[float, float]] | None = None) -> str:
    rows = []
    for agent in summary["agents"]:
        both = (agent["sent"], agent["received"])
        rates = recent[agent["agent"]] if recent else [way["mbit_s"] for way in both]
        rows.append(
            (
                printable(agent["agent"]),
                *(_number(way[key]) for key in ("packets", "bytes") for way in both),
                *(_number(rate, 3) for rate in rates),
                *(_number(way["bytes_per_round"]) for way in both),
            )
        )
    rate = "Mbit/s now" if recent else "Mbit/s out"
    return shortened(("agent", "packets out", "in", "bytes out", "in", rate, "in", "B/round out", "in"), rows)


def _rates(rates: dict[str, Any]) -> str:
    """Each agent's rate over time, both ways together, as a row of bars."""
    step = -(-len(rates["times"]) // BARS_WIDTH)
    bars = BARS if (sys.stdout.encoding or "").lower().startswith("utf") else " .:-=+*#@"
    rows = []
    for agent in rates["agents"]:
        both = [sum(pair) for pair in zip(agent["sent_mbit_s"], agent["received_mbit_s"], strict=True)]
        means = [sum(both[n : n + step]) / step for n in range(0, len(both), step)]
        peak = max(means)
        drawn = "".join(bars[max(round(8 * mean / peak), 1) if mean else 0] for mean in means)
        rows.append((printable(agent["agent"]), f"{peak:.3f}", drawn))
    return shortened(("agent", "peak", f"Mbit/s out and in, {step * rates['interval']:g} s a bar"), rows, left=(0, 2))


def _links(summary: Summary) -> str:
    header = ("link", "request", "data", "control", "bytes", "B/round", "resends", "req/ans", "resp ms")
    rows = []
    for link in summary["links"]:
        request, control = (link["kinds"][kind]["packets"] for kind in ("request", "control"))
        counts = (request, link["packets"] - request - control, control, link["bytes"], link["bytes_per_round"])
        rows.append(
            (
                printable(f"{link['sender']} > {link['receiver']}"),
                *map(_number, (*counts, link["resends"])),
                _number(link["requests_per_answer"], 2),
                _number(link["response_ms"]["median"], 2),
            )
        )
    if len(rows) > MOST_LINKS:
        return f"{table(header, rows[:MOST_LINKS])}\n... and {len(rows) - MOST_LINKS} more; --csv has them all"
    return table(header, rows)
