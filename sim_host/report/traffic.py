"""A run's datagrams, boiled down to the two tables that its report draws."""

import csv
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agent.protocol.packet import FRAME_OVERHEAD, HELLO, KIND_NAMES, decode
from sim_host.execution.udp.recorder import Datagram
from sim_host.saving import Row

SIZES, RATES = "packet_sizes", "data_rates"  # the tables' files
MOST_INTERVALS = 50
PACKETS_PER_INTERVAL = 6  # of an agent, on average; with fewer, a rate is mostly noise


class RunTraffic(NamedTuple):
    sizes: list[dict[str, Any]]  # kind, bytes, packets
    rates: list[dict[str, Any]]  # agent, start_seconds, end_seconds, sent_mbit_s, received_mbit_s; agent by agent


def run_traffic(datagrams: Sequence[Datagram], agents: Sequence[Row]) -> RunTraffic:
    """Hellos are left out, as in the agents' own counts: they go on for as long as a daemon takes to start."""
    owner = {bus: number for number, agent in enumerate(agents) for bus in (agent["name"], *agent["buses"])}
    sizes: Counter[tuple[int, int]] = Counter()
    seen = []
    for datagram in datagrams:
        if (packet := decode(datagram.payload)) is not None and packet.kind != HELLO:
            size = len(datagram.payload) + FRAME_OVERHEAD
            sizes[packet.kind, size] += 1
            seen.append((datagram.time, size, owner.get(packet.sender, -1), owner.get(packet.receiver, -1)))
    by_size = [{"kind": KIND_NAMES[kind], "bytes": size, "packets": n} for (kind, size), n in sorted(sizes.items())]
    if not (seen and agents):
        return RunTraffic(by_size, [])

    # Each agent's bytes, in equal intervals.
    times, lengths, senders, receivers = np.array(seen).T
    times -= times.min()
    count = int(np.clip(len(seen) / len(agents) / PACKETS_PER_INTERVAL, 1, MOST_INTERVALS))
    edges = np.linspace(0, max(times.max(), 1e-6), count + 1)
    bins = (np.arange(len(agents) + 1) - 0.5, edges)
    sent, received = (
        np.histogram2d(who, times, bins, weights=lengths * 8e-6 / edges[1])[0].tolist() for who in (senders, receivers)
    )
    rates = [
        {
            "agent": agent["bus"],
            "start_seconds": float(edges[step]),
            "end_seconds": float(edges[step + 1]),
            "sent_mbit_s": sent[number][step],
            "received_mbit_s": received[number][step],
        }
        for number, agent in enumerate(agents)
        for step in range(count)
    ]
    return RunTraffic(by_size, rates)


def saved_traffic(folder: Path) -> RunTraffic:
    """The tables that a run over UDP has just left in its folder."""

    def rows(name: str) -> list[dict[str, Any]]:
        with (folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            return [
                {key: cell if key in ("kind", "agent") else float(cell) for key, cell in row.items()}
                for row in csv.DictReader(file)
            ]

    return RunTraffic(rows(SIZES), rows(RATES))
