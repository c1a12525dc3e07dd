"""`opf-host traffic`."""

import contextlib
import json
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from math import inf
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from agent.errors import InputError
from agent.formats.files import write_atomically
from agent.protocol.packet import DATA_ACROSS, DATA_UP, ENCRYPTED, KIND_NAMES, MORE, POLL, REPLY, TAG_BYTES, Packet
from sim_host.cli import options as o
from sim_host.cli.traffic_display import PACKET_HEADER, REFRESH, describe, live_view, packet_line, screen
from sim_host.saving import Row, csv_text, make_folder
from sim_host.traffic.analysis import Analysis
from sim_host.traffic.interface import Listener, ports_of
from sim_host.traffic.layers import Sieve, Sighting, addresses
from sim_host.traffic.reader import Capture
from sim_host.traffic.summary import FORMAT, TABLES, Summary, analyse, flatten, rows_of, summarise

USUAL_LIMIT = 40
_FLAGS = {POLL: "poll", REPLY: "reply", MORE: "more", ENCRYPTED: "encrypted"}
_listing = partial(Option, rich_help_panel="List of packets")
_live = partial(Option, rich_help_panel="Live")
_output = partial(Option, rich_help_panel="Output")


def traffic(
    capture: Annotated[Path | None, Argument(metavar="CAPTURE", help="A pcap or pcapng file, gzipped or not.")] = None,
    packets: Annotated[bool, _listing("--packets", help="List the packets one by one.")] = False,
    link: Annotated[str | None, _listing(metavar="BUS,BUS", help="List only this link's packets.")] = None,
    agent: Annotated[str | None, _listing(metavar="BUS", help="List only packets to or from this bus.")] = None,
    limit: Annotated[
        int | None, _listing(help=f"List at most this many packets: {USUAL_LIMIT} by default, 0 for all.")
    ] = None,
    interface: Annotated[
        str | None,
        _live(metavar="IFACE", help="Listen on this network interface instead of reading a file. Needs root."),
    ] = None,
    testbed: Annotated[
        Path | None, _live(metavar="TESTBED.yaml", help="Listen for the UDP ports that this testbed uses.")
    ] = None,
    seconds: Annotated[
        float | None, _live(help="Stop listening after this many seconds; by default, at Ctrl-C.")
    ] = None,
    interval: Annotated[float | None, _output(help="Average the data rates over steps of this many seconds.")] = None,
    as_json: o.Json = False,
    as_csv: Annotated[bool, _output("--csv", help="Print one table as CSV.")] = False,
    table: Annotated[str | None, _output(help=f"The table that --csv prints: {', '.join(TABLES)}.")] = None,
    out: o.Out = None,
) -> None:
    """Measure the agents' UDP traffic, from a capture or live. It needs no keys."""
    live = interface is not None
    mistakes = {
        "Give either a capture file or --interface.": (capture is not None) == live,
        "--interface and --testbed go together. Give both.": live != (testbed is not None),
        "--seconds is for --interface. Leave it out.": seconds is not None and not live,
        "--seconds must be above 0.": seconds is not None and not seconds > 0,
        "--packets lists a capture file. Make one with --pcap or tcpdump.": packets and live,
        "--link, --agent and --limit choose packets. Add --packets.": not packets and {link, agent, limit} != {None},
        "--table and --interval are for figures. Leave out --packets.": packets and {table, interval} != {None},
        "--link takes two buses, such as 39,40.": link is not None and "," not in link,
        "--limit must be a count, or 0 for all.": limit is not None and not 0 <= limit < sys.maxsize,
        "--interval must be from 0.001 to 86400 seconds.": interval is not None and not 1e-3 <= interval <= 86400,
        "Give only one of --json and --csv.": as_json and as_csv,
        "--table chooses what --csv prints. Add --csv.": table is not None and not as_csv,
        f"--table is {table!r}. Choose from {', '.join(TABLES)}.": table not in (None, *TABLES),
        "--packets goes to one place. Give one of --out, --json and --csv.": packets and out and (as_json or as_csv),
    }
    if mistake := next((text for text, made in mistakes.items() if made), None):
        raise InputError(mistake)

    folder = None if out is None else make_folder(out)
    if capture is not None and packets:
        _print_packets(_chosen_packets(capture, link, agent, limit), as_json, as_csv, folder)
        return
    if capture is not None:
        summary = analyse(capture, interval)
    else:
        assert interface is not None and testbed is not None
        summary = _listen(interface, testbed, seconds or inf, interval)

    for warning in summary["warnings"]:
        logging.warning(warning)
    if folder is not None:
        write_atomically(folder / "traffic.json", json.dumps(summary) + "\n")
        for name in TABLES:
            write_atomically(folder / f"traffic-{name}.csv", "".join(_csv(rows_of(summary, name))))
    if as_csv:
        sys.stdout.writelines(_csv(rows_of(summary, table or TABLES[0])))
    else:
        print(json.dumps(summary) if as_json else describe(summary))


def _listen(interface: str, testbed: Path, seconds: float, interval: float | None) -> Summary:
    analysis, sieve = Analysis(interval), Sieve()
    ports = ports_of(testbed)
    end = time.monotonic() + seconds

    def stop(*_: object) -> None:
        nonlocal end
        end = -inf

    with contextlib.closing(Listener(interface, ports)) as listener:
        for number in (signal.SIGINT, signal.SIGTERM):  # also where a shell's `&` has set SIGINT to be ignored
            signal.signal(number, stop)
        print(f"listening on {interface}; Ctrl-C ends it", file=sys.stderr, flush=True)
        with screen() as draw:
            while (left := end - time.monotonic()) > 0:
                if sys.stderr.isatty():
                    draw(live_view(analysis, time.time()))
                analysis.take(sieve.sift(listener.frames(min(left, REFRESH))))
        return summarise(analysis, sieve, listener.warnings())


def _chosen_packets(path: Path, link: str | None, agent: str | None, limit: int | None) -> Iterator[Row]:
    pair = link and ",".join(bus.strip() for bus in link.split(","))

    def wanted(packet: Packet) -> bool:
        ends = (packet.sender, packet.receiver)
        return agent in (None, *ends) and (
            link is None or not {link, pair}.isdisjoint(map(",".join, (ends, ends[::-1])))
        )

    capture, sieve = Capture(path), Sieve()
    rows = _packet_rows(sieve.read(capture), wanted)
    if (first := next(rows, None)) is None and (link is not None or agent is not None):
        raise InputError(f"{path}: no packet fits that choice. Leave out --packets to see the links and agents.")

    def limited() -> Iterator[Row]:
        most = USUAL_LIMIT if limit is None else limit
        yield from islice(chain([first] if first else [], rows), most or None)
        if limit is None and next(rows, None):
            logging.warning(f"these are the first {most} packets; --limit 0 lists them all.")
        for warning in (*capture.warnings(), *sieve.warnings()):
            logging.warning(warning)

    return limited()


def _packet_rows(sightings: Iterable[Sighting], wanted: Callable[[Packet], bool]) -> Iterator[Row]:
    """Times count from the first of our packets, wanted or not."""
    analysis, origin = Analysis(), None
    for when, size, packet, frame, ip, udp in sightings:
        origin = when if origin is None else origin
        if wanted(packet):
            source, destination = addresses(frame, ip, udp)
            is_data = DATA_UP <= packet.kind <= DATA_ACROSS
            tag_bytes = TAG_BYTES if packet.flags & ENCRYPTED else 0
            yield {
                "time": round(when - origin, 6),
                "source": str(source),
                "destination": str(destination),
                "sender": packet.sender,
                "receiver": packet.receiver,
                "kind": KIND_NAMES[packet.kind],
                "frame_bytes": size,
                "payload_bytes": len(packet.payload),
                "values": max(len(packet.payload) - tag_bytes, 0) // 8 if is_data else 0,
                **{name: getattr(packet, name) for name in ("run", "round", "seq", "have", "want")},
                "flags": " ".join(name for bit, name in _FLAGS.items() if packet.flags & bit),
                "repeat": analysis.add(when, size, packet),
            }


def _print_packets(rows: Iterator[Row], as_json: bool, as_csv: bool, folder: Path | None) -> None:
    """As they are read, since there may be millions."""
    if folder is not None:
        write_atomically(folder / "traffic-packets.csv", _csv(map(flatten, rows)))
    elif as_csv:
        sys.stdout.writelines(_csv(map(flatten, rows)))
    elif as_json:
        print(f'{{"format": {FORMAT}, "listing": [', end="")
        sys.stdout.writelines(f"{',' if n else ''}\n{json.dumps(row)}" for n, row in enumerate(rows))
        print("\n]}")
    else:
        print(PACKET_HEADER)
        sys.stdout.writelines(packet_line(row) + "\n" for row in rows)


def _csv(rows: Iterable[Row]) -> Iterator[str]:
    remaining, headed = iter(rows), False
    while batch := list(islice(remaining, 1000)):
        text = csv_text(batch)
        yield text.partition("\n")[2] if headed else text
        headed = True
