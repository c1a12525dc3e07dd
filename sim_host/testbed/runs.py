"""Carries out one run, in memory or over UDP, and gathers what the agents said."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from agent.area import Area
from agent.machine import Machine
from agent.memory import MemoryTransport
from agent.method import Method, Outcome, Task
from agent.settings import Settings
from sim_host.testbed.coordinator import Coordinator

Progress = Callable[[str], None]
Value = TypeVar("Value")
PROGRESS_PERIOD = 0.1  # seconds


@dataclass
class Answers:
    areas: Sequence[Area]
    outcomes: Sequence[Outcome]
    seconds: float
    agents: list[dict[str, Any]] = field(default_factory=list)  # the result's rows for the edge daemons
    messages: int = 0  # between areas in memory
    values: int = 0  # the floats in them


def run_in_memory(
    areas: Sequence[Area], method: Method, settings: Settings, machine: Machine, progress: Progress
) -> Answers:
    began = shown = time.monotonic()
    transport = MemoryTransport([Task(method, area, settings, machine) for area in areas])
    rounds = 0
    for task in transport.run():
        if task.links.round > rounds:
            rounds = task.links.round
            if settings.pace_ms:
                time.sleep(max(began + rounds * settings.pace_ms / 1e3 - time.monotonic(), 0.0))
            if time.monotonic() - shown > PROGRESS_PERIOD:
                shown = time.monotonic()
                progress(f"{settings.algorithm}: round {rounds}")
    outcomes = transport.outcomes()
    return Answers(areas, outcomes, time.monotonic() - began, messages=transport.messages, values=transport.values)


def answers_of(host: Coordinator) -> Answers:
    seconds = host.ended - host.began if host.ended is not None and host.began is not None else 0.0
    agents = []
    for daemon, control in zip(host.plan.daemons, host.exchanges, strict=False):
        areas = daemon.areas()
        if not all(area.name in host.reports for area in areas):
            continue
        reports = [host.reports[area.name] for area in areas]
        links = [
            (port.bus, port.neighbour, traffic)
            for area, report in zip(areas, reports, strict=True)
            for port, traffic in zip(area.ports, report["links"], strict=True)
        ]
        peer = control.channel.peer
        links.append((peer.remote, peer.local, control.traffic[2:] + control.traffic[:2]))  # as the host counted
        names = ("packets_sent", "bytes_sent", "packets_received", "bytes_received")
        agents.append(
            {
                "bus": daemon.name,
                "buses": [bus.id for bus in daemon.buses],
                **{name: sum(traffic[n] for _, _, traffic in links) for n, name in enumerate(names)},
                "cpu_seconds": max(report["cpu_seconds"] for report in reports),
                "method_seconds": sum(report["method_seconds"] for report in reports),
                "run_seconds": max(report["seconds"] for report in reports),
                "peak_rss_mib": max(report["peak_rss_mib"] for report in reports),
                "links": [
                    {"bus": bus, "neighbour": far, **dict(zip(names, traffic, strict=True))}
                    for bus, far, traffic in links
                ],
            }
        )
    return Answers(host.plan.areas, host.outcomes(), seconds, agents)


def run_blocking(coroutine: Coroutine[Any, Any, Value]) -> Value:
    """`asyncio.run`, but also from a notebook, whose thread already has a loop."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        loop = asyncio.new_event_loop()
        task = loop.create_task(coroutine)
        try:
            with ThreadPoolExecutor(1) as pool:
                try:
                    return pool.submit(loop.run_until_complete, task).result()
                finally:
                    loop.call_soon_threadsafe(task.cancel)  # on an interrupt, so that the daemons are stopped
        finally:
            loop.close()
    return asyncio.run(coroutine)
