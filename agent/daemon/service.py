"""The long-running process on a Pi: its core on a socket, with devices, logging, signals and systemd's watchdog."""

import asyncio
import contextlib
import io
import logging
import os
import re
import socket
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import SystemRandom
from time import process_time

from agent import __version__
from agent.daemon.config import AgentConfig
from agent.daemon.core import DaemonCore
from agent.daemon.event_loop import on_input_closed, on_stop_signal
from agent.daemon.host_link import Usage
from agent.daemon.status_link import MAX_METHOD_NAME
from agent.daemon.udp import Connect, UdpCarrier
from agent.devices.driver import DeviceError
from agent.devices.supervisor import Supervisor
from agent.protocol.area_agent import RESTART
from agent.protocol.events import Event, PeriodMissed, ProbeWanted, RunEnded, RunOpened, SetpointsConfirmed
from agent.protocol.run import Run
from agent.runtime.method import explain, log_traceback

log = logging.getLogger("opf-agent")
ROUTINE = re.compile(r"opf-agent \S+: |bus .*: run [0-9a-f]{8} of ")  # lines of that log


class Daemon:
    """Its core, joined to a network and to its devices. The simulator runs this very class, on a virtual clock."""

    def __init__(self, config: AgentConfig, connect: Connect, random: Callable[[int], int], usage: Usage) -> None:
        self.core, self.supervisor = DaemonCore(config, random, usage), Supervisor(config)
        self._ignored: set[str] = set()  # the meters that the log has named
        self._has_devices = bool(config.devices)
        self._carrier = connect(self.core.endpoint, self._handle, self.core.host_link.copy)

    async def serve(self) -> None:
        """Until cancelled. It then leaves the fallback in its devices."""
        serving = asyncio.create_task(self._carrier.serve())
        self.supervisor.spawn(self.supervisor.check_fitness())
        try:
            done, _ = await asyncio.wait([serving, self.supervisor.failure], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            serving.cancel()
            await self.supervisor.close()

    def _handle(self, event: Event, now: float) -> None:
        self.core.handle(event, now)
        if isinstance(event, RunEnded):
            _log_end(event.run, now)
            self._log_meters()
        elif self._has_devices and isinstance(event, RunOpened | SetpointsConfirmed | PeriodMissed | ProbeWanted):
            self.supervisor.spawn(self._use_devices(event))

    def _log_meters(self) -> None:
        ignored = self.core.status_link.ignored_meters
        for name in ignored.keys() - self._ignored:
            log.warning("%s", ignored[name])
        for name in self._ignored - ignored.keys():
            log.info("the voltage meter at bus %s is believed again", name)
        self._ignored = set(ignored)

    async def _use_devices(self, event: Event) -> None:
        core, supervisor, now = self.core, self.supervisor, self._carrier.now
        match event:
            case RunOpened(run):
                try:
                    core.begin(run, await supervisor.read(run.area, core.controls(run)), now())
                except DeviceError as error:
                    if (agent := core.endpoint.agents.get(run.area.name)) and run is agent.run:
                        agent.stop("not_converged", f"bus {run.area.name} has no usable reading: {error}", now())
            case SetpointsConfirmed(setpoints, job):
                problems, again = await supervisor.write(setpoints)
                timers = {
                    "revert_to_fallback": supervisor.reverting_to_fallback(),
                    "no_timer": supervisor.without_timer(),
                }
                core.host_link.report_written(job, {"written": problems, "again": again} | timers, now())
                if again and job is None:
                    core.solve_again(setpoints, now())
            case PeriodMissed(generators, violation):
                why = (
                    "a voltage is beyond its limit, and no run can mend it"
                    if violation
                    else "no run was converged and confirmed"
                )
                await supervisor.miss(generators, why, violation)
            case ProbeWanted():
                core.status_link.take_devices(await supervisor.probe(), now())
        self._carrier.flush()


async def serve(config: AgentConfig, sock: socket.socket, lifeline: bool = False) -> None:
    """Run until SIGTERM or SIGINT, or with `lifeline` until standard input closes because its owner is gone."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # what a method prints reaches the log at once
        sys.stdout.reconfigure(line_buffering=True)
    daemon = Daemon(config, partial(UdpCarrier, sock), SystemRandom().getrandbits, usage)
    serving, watchdog = asyncio.create_task(daemon.serve()), asyncio.create_task(_feed_watchdog())

    def stop() -> None:
        if not serving.cancelling():  # a second signal must not cut the last write short
            serving.cancel()

    on_stop_signal(stop)
    if lifeline:
        on_input_closed(stop)
    log.info("opf-agent %s: %s is listening on %s", __version__, config.title, config.listen)
    if problem := config.schedule_problem():  # it stays up, to hold the fallbacks and to tell `status` why
        log.error("every scheduled run will be refused: %s", problem)
    _notify(b"READY=1")  # without waiting for neighbours, which may start in any order
    try:
        with contextlib.suppress(asyncio.CancelledError):
            await serving
    finally:
        watchdog.cancel()
    _notify(b"STOPPING=1")
    log.info("opf-agent %s: stopped", __version__)


def _log_end(run: Run, now: float) -> None:
    log_traceback(run.failure)
    if (outcome := run.outcome) is not None and outcome.status != RESTART:
        why = f": {said!r}" if (said := explain([outcome])) else ""
        done = f"{run.status} after {outcome.iterations} rounds in {now - run.began:.2f} s{why}"
        log.info("bus %s: run %08x of %r: %s", run.area.name, run.id, run.settings.algorithm[:MAX_METHOD_NAME], done)


def usage() -> tuple[float, float]:
    """CPU seconds so far, and peak resident MiB, which is 0 on Windows."""
    try:  # Linux's ru_maxrss would include the process that started us
        return process_time(), int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    except (OSError, IndexError):
        pass
    try:
        import resource
    except ImportError:
        return process_time(), 0.0
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return process_time(), peak / (2**20 if sys.platform == "darwin" else 1024)


async def _feed_watchdog() -> None:
    """From the event loop, so that a hung loop is noticed."""
    interval = int(os.environ.get("WATCHDOG_USEC") or 0) / 1e6
    while interval:
        _notify(b"WATCHDOG=1")
        await asyncio.sleep(interval / 4)


def _notify(state: bytes) -> None:
    if (path := os.environ.get("NOTIFY_SOCKET")) and hasattr(socket, "AF_UNIX"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state, "\0" + path[1:] if path.startswith("@") else path)
