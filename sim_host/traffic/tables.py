"""A summary's tables and a capture's packets, as flat rows that are safe to print."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from agent.protocol.packet import DATA_ACROSS, DATA_UP, KIND_NAMES, MORE, POLL, REPLY, Packet
from sim_host.traffic.layers import Sighting, addresses
from sim_host.traffic.study import Study
from sim_host.traffic.summary import Summary

Row = dict[str, Any]
TABLES = ("links", "agents", "sizes", "rates", "link-rates")
_FLAGS = {POLL: "poll", REPLY: "reply", MORE: "more"}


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


def flatten(row: Row, prefix: str = "") -> Row:
    """`{"sent": {"kinds": {"request": {"bytes": 1}}}}` becomes `{"sent_request_bytes": 1}`."""
    flat: Row = {}
    for key, value in row.items():
        if isinstance(value, dict):
            flat |= flatten(value, prefix if key == "kinds" else f"{prefix}{key}_")
        else:
            cell = " ".join(value) if isinstance(value, list) else value
            flat[prefix + key] = printable(cell) if isinstance(cell, str) else cell
    return flat


def packet_rows(sightings: Iterable[Sighting], wanted: Callable[[Packet], bool]) -> Iterator[Row]:
    """Times count from the first of our packets, wanted or not."""
    study, origin = Study(), None
    for time, size, packet, frame, ip, udp in sightings:
        origin = time if origin is None else origin
        if wanted(packet):
            source, destination = addresses(frame, ip, udp)
            is_data = DATA_UP <= packet.kind <= DATA_ACROSS
            yield {
                "time": round(time - origin, 6),
                "source": str(source),
                "destination": str(destination),
                "sender": packet.sender,
                "receiver": packet.receiver,
                "kind": KIND_NAMES[packet.kind],
                "frame_bytes": size,
                "payload_bytes": len(packet.payload),
                "values": len(packet.payload) // 8 if is_data else 0,
                **{name: getattr(packet, name) for name in ("run", "round", "seq", "have", "want")},
                "flags": " ".join(name for bit, name in _FLAGS.items() if packet.flags & bit),
                "repeat": study.add(time, size, packet),
            }
