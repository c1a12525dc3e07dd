"""An analysis as the document that `opf-host traffic --json` prints, and as flat rows that are safe to print."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from agent.protocol.packet import DATA_ACROSS, DATA_DOWN, DATA_UP, HELLO, HOST, REQUEST
from agent.protocol.peer import Address
from sim_host.saving import Row
from sim_host.traffic.analysis import MOST_DIRECTIONS, Analysis, Direction, describe_times, quantile
from sim_host.traffic.layers import Sieve
from sim_host.traffic.reader import Capture

FORMAT = 1
TABLES = ("links", "agents", "sizes", "rates", "link-rates")
_LINE_KINDS = {REQUEST: "request", DATA_UP: "data_up", DATA_DOWN: "data_down", DATA_ACROSS: "data_across"}

Summary = dict[str, Any]


def analyse(path: str | os.PathLike[str], interval: float | None = None) -> Summary:
    """The figures of a capture file. One that cannot be read raises `InputError`."""
    capture, sieve, analysis = Capture(Path(path)), Sieve(), Analysis(interval)
    analysis.take(sieve.read(capture))
    summary = summarise(analysis, sieve, capture.warnings())
    if interval and analysis.interval != interval:
        summary["warnings"].append(f"--interval {interval:g} gives too long a series; it is {analysis.interval:g} s.")
    return summary


def summarise(
    analysis: Analysis, sieve: Sieve | None = None, warnings: Sequence[str] = (), series: bool = True
) -> Summary:
    """Without `series`, the rates over time are left out."""
    sieve = sieve or Sieve()
    ways = [way for way in analysis.directions.values() if way.boots]
    ways.sort(key=lambda way: (not way.is_line, sorted(map(_order, (way.sender, way.receiver))), _order(way.sender)))
    run_seconds = max(analysis.run_last - analysis.run_first, 0.0)
    total = _volume(ways, run_seconds)
    notes = [*warnings, *sieve.warnings()]
    if analysis.unlisted[0]:
        notes.append(f"only the first {MOST_DIRECTIONS // 2:,} links are listed; the totals cover them all.")
    if not ways:
        notes.append("no edge-opf packet was seen. Check the interface and the capture filter.")
    agents = _agents(analysis)
    return {
        "format": FORMAT,
        "packets": total["packets"] + analysis.duplicates[0] + analysis.unlisted[0],
        "bytes": total["bytes"] + analysis.duplicates[1] + analysis.unlisted[1],
        "duplicates": dict(zip(("packets", "bytes"), analysis.duplicates, strict=True)),
        "other": {"packets": sieve.other_packets, "bytes": sieve.other_bytes},
        "start_time": analysis.first if ways else None,
        "seconds": round(max(analysis.last - analysis.first, 0.0), 6),
        "run_seconds": round(run_seconds, 6),
        **{
            key: total[key] for key in ("kinds", "encrypted", "mbit_s", "rounds", "bytes_per_round", "resends", "polls")
        },
        **_dialogue(ways),
        "warnings": notes,
        "agents": [_agent(name, *members, run_seconds) for name, members in agents.items()],
        "links": [
            {"sender": way.sender, "receiver": way.receiver, **_volume([way], run_seconds), **_dialogue([way])}
            for way in ways
        ],
        "sizes": [
            {"kind": kind, "frame_bytes": size, "packets": packets}
            for kind, sizes in _sizes(ways).items()
            for size, packets in sorted(sizes.items())
        ],
        **({"rates": _rates(analysis, agents)} if series else {}),
    }


def recent_rates(analysis: Analysis, now: float, seconds: float) -> dict[str, tuple[float, float]]:
    """Each agent's Mbit/s, sent and received, over the whole intervals that make up about the last `seconds`."""
    end, count = int((now - analysis.origin) // analysis.interval), max(round(seconds / analysis.interval), 1)

    def rate(ways: Sequence[Direction]) -> float:
        volume = sum(way.volume.get(number, 0) for way in ways for number in range(end - count, end))
        return 8e-6 * volume / (count * analysis.interval)

    return {name: (rate(ways), rate([way.back for way in ways])) for name, (_, ways) in _agents(analysis).items()}


def printable(text: str) -> str:
    """Anyone can put a name in a packet, so its control characters must not reach a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def rows_of(summary: Summary, table: str) -> Iterator[Row]:
    if table in summary and table != "rates":
        return map(flatten, summary[table])
    times, series = summary["rates"]["times"], summary["rates"]["agents" if table == "rates" else "links"]
    return (
        flatten({"time": time} | {key: value[n] if isinstance(value, list) else value for key, value in one.items()})
        for one in series
        for n, time in enumerate(times)
    )


def flatten(row: Row, prefix: str = "") -> dict[str, Any]:
    """`{"sent": {"kinds": {"request": {"bytes": 1}}}}` becomes `{"sent_request_bytes": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if isinstance(value, dict):
            flat |= flatten(value, prefix if key == "kinds" else f"{prefix}{key}_")
        else:
            cell = " ".join(value) if isinstance(value, list) else value
            flat[prefix + key] = printable(cell) if isinstance(cell, str) else cell
    return flat


def _order(name: str) -> tuple[bool, int, str]:
    """Bus 9 before bus 10, and the host last."""
    return name.startswith("("), len(name), name


def _agents(analysis: Analysis) -> dict[str, tuple[Address | None, list[Direction]]]:
    """The address and outward directions of each process: names that share an address are one agent."""
    ways = analysis.directions.values()
    place: dict[str, Address] = {}
    for end in (0, 1):
        for way in ways:
            if way.ends is not None:
                place.setdefault((way.sender, way.receiver)[end], way.ends[end])
    groups: dict[Address | str, list[Direction]] = {}
    for way in ways:
        groups.setdefault(place.get(way.sender, way.sender), []).append(way)
    agents = {}
    for members in groups.values():
        # A daemon goes by the name on its host link, as in a run's result.
        name = min(members, key=lambda way: (way.sender != HOST, way.is_line, _order(way.sender))).sender
        agents[name] = (place.get(name), members)
    return {name: agents[name] for name in sorted(agents, key=_order)}


def _agent(name: str, address: Address | None, ways: Sequence[Direction], run_seconds: float) -> Summary:
    return {
        "agent": name,
        "address": None if address is None else str(address),
        "buses": sorted({way.sender for way in ways if way.is_line}, key=_order),
        "sent": _volume(ways, run_seconds),
        "received": _volume([way.back for way in ways], run_seconds),
        **_dialogue(ways),
    }


def _sizes(ways: Sequence[Direction]) -> dict[str, Counter[int]]:
    by_kind: dict[str, Counter[int]] = {kind: Counter() for kind in (*_LINE_KINDS.values(), "control")}
    for way in ways:
        for kind, sizes in enumerate(way.sizes):
            if sizes:
                by_kind[_LINE_KINDS.get(kind, "control") if way.is_line else "control"].update(sizes)
    return by_kind


def _count(sizes: dict[int, int]) -> dict[str, int]:
    return {"packets": sum(sizes.values()), "bytes": sum(size * packets for size, packets in sizes.items())}


def _volume(ways: Sequence[Direction], run_seconds: float) -> Summary:
    by_kind = _sizes(ways)
    sizes: Counter[int] = Counter()
    hellos: Counter[int] = Counter()
    encrypted: Counter[int] = Counter()
    for part in by_kind.values():
        sizes.update(part)
    for way in ways:
        hellos.update(way.sizes[HELLO])
        encrypted.update(way.encrypted)
    total, kinds = _count(sizes), {kind: _count(part) for kind, part in by_kind.items()}
    working = total["bytes"] - kinds["control"]["bytes"]
    rounds = max((max(way.rounds, way.back.rounds) for way in ways if way.is_line), default=0)
    return {
        **total,
        "kinds": kinds,
        "hellos": _count(hellos),
        "frame_bytes": {
            "min": min(sizes, default=None),
            "median": quantile(sizes, 0.5) if sizes else None,
            "max": max(sizes, default=None),
        },
        "mbit_s": round(8e-6 * working / run_seconds, 6) if run_seconds else None,
        "rounds": rounds,
        "bytes_per_round": round(working / rounds, 1) if rounds else None,
        "resends": sum(way.resends for way in ways),
        "polls": sum(way.polls for way in ways),
        "encrypted": _count(encrypted),
    }


def _dialogue(ways: Sequence[Direction]) -> Summary:
    """How the senders answered, on the lines."""
    lines = [way for way in ways if way.is_line]
    requests, answers = sum(way.back.requests for way in lines), sum(way.answers for way in lines)
    return {
        "answers": answers,
        "requests_per_answer": round(requests / answers, 4) if answers else None,
        "response_ms": describe_times(way.responses for way in lines),
    }


def _rates(analysis: Analysis, agents: dict[str, tuple[Address | None, list[Direction]]]) -> Summary:
    used = [edge(way.volume) for way in analysis.directions.values() if way.volume for edge in (min, max)]
    numbers = range(min(used, default=0), max(used, default=-1) + 1)

    def series(ways: Sequence[Direction]) -> list[float]:
        return [round(8e-6 * sum(way.volume.get(n, 0) for way in ways) / analysis.interval, 6) for n in numbers]

    return {
        "interval": analysis.interval,
        "times": [round(analysis.origin - analysis.first + number * analysis.interval, 6) for number in numbers],
        "agents": [
            {"agent": name, "sent_mbit_s": series(ways), "received_mbit_s": series([way.back for way in ways])}
            for name, (_, ways) in agents.items()
        ],
        "links": [
            {"sender": way.sender, "receiver": way.receiver, "mbit_s": series([way])}
            for way in analysis.directions.values()
            if way.volume
        ],
    }
