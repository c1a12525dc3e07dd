"""Real `opf-agent` processes on loopback, which end with the host however it ends."""

import asyncio
import contextlib
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

from agent.daemon.config import AgentConfig
from agent.daemon.config_file import KEYS_FILE, config_text, keys_text
from agent.daemon.event_loop import from_thread
from agent.daemon.service import ROUTINE
from agent.daemon.udp import open_socket
from agent.errors import InputError
from agent.formats.files import write_atomically
from agent.protocol.peer import KEY_BYTES, Address
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.udp.lan import RealLan
from sim_host.model.feeder import Feeder

MOST_DAEMONS = 200  # about 35 MiB each
EXIT_PATIENCE = 2.0  # seconds, before a daemon that was told to end is killed
POSIX = hasattr(os, "setsid")


def write_config(config: AgentConfig, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    if config.keys:
        write_atomically(folder / KEYS_FILE, keys_text(config), mode=0o600)
    write_atomically(folder / "agent.yaml", config_text(config))
    return folder / "agent.yaml"


def agent_command() -> list[str]:
    script = Path(sys.executable).with_name("opf-agent")
    return [sys.executable, str(script)] if script.is_file() else [sys.executable, "-P", "-m", "agent"]


class _Process:
    """A thread reads its output, because on Windows the loop that suits UDP cannot watch a process or a pipe."""

    def __init__(self, config: AgentConfig, process: subprocess.Popen[bytes], echo: bool) -> None:
        self.process = process
        self.listening = asyncio.Event()
        self._ended = asyncio.Event()
        self._last_line = ""
        threading.Thread(target=self._read, args=(asyncio.get_running_loop(), config, echo), daemon=True).start()
        self.death = asyncio.create_task(self._watch(config))

    def _read(self, loop: asyncio.AbstractEventLoop, config: AgentConfig, echo: bool) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as output:
            for raw in output:
                self._last_line = line = raw.decode(errors="replace").rstrip("\r\n")
                if "is listening" in line:
                    from_thread(loop, self.listening.set)
                if echo and not ROUTINE.match(line):
                    with contextlib.suppress(OSError, ValueError):
                        sys.stderr.write(f"[bus {config.name}] {line}\n")  # in one piece, among other threads'
        self.process.wait()
        from_thread(loop, self._ended.set)

    async def _watch(self, config: AgentConfig) -> str:
        """Wait for the process to end, and say how it did."""
        await self._ended.wait()
        self.listening.set()
        code = self.process.returncode
        how = f"was killed by signal {-code}" if code < 0 else f"ended ({self._last_line.strip()})"
        return f"the daemon of bus {config.name} at {config.listen} {how}"


class Loopback(RealLan):
    """A daemon on this machine for each group of buses. On POSIX its socket outlives it, and so keeps its port."""

    def __init__(self, feeder: Feeder, groups: Sequence[tuple[str, ...]], echo: bool = False) -> None:
        """With `echo`, what the daemons write is shown on our stderr, but for the routine lines of their logs."""
        if len(groups) > MOST_DAEMONS:
            raise InputError(
                f"--edge asks for {len(groups)} daemons, and the limit is {MOST_DAEMONS}. Name fewer buses."
            )
        _make_room_for(len(groups))
        super().__init__(Address("127.0.0.1", 0))
        # The sockets are bound now, so that no port can be lost.
        self._sockets = {buses[0]: self._stack.enter_context(open_socket(Address("127.0.0.1", 0))) for buses in groups}
        pis = tuple(Pi(buses, Address(*self._sockets[buses[0]].getsockname())) for buses in groups)
        self.testbed = Testbed(feeder, Address(*self._socket.getsockname()), pis, secrets.token_bytes(KEY_BYTES))
        self._echo = echo
        self._configs: dict[str, AgentConfig] = {}
        self._running: dict[str, _Process] = {}

    @property
    def deaths(self) -> list[asyncio.Task[str]]:
        """A task for each daemon that should be running, which ends if the daemon does."""
        return [daemon.death for daemon in self._running.values()]

    async def open(self, configs: Sequence[AgentConfig]) -> None:
        self._configs = {config.name: config for config in configs}
        self._lifeline, self._held = os.pipe()  # they exit when `held` closes, even if we are killed outright
        await self.start(*self._configs)

    async def start(self, *names: str) -> None:
        """Start these daemons and wait until they listen."""
        with tempfile.TemporaryDirectory(prefix="edge-opf-") as scratch:
            for number, name in enumerate(names):
                self._running[name] = self._spawn(self._configs[name], self._sockets[name], Path(scratch, str(number)))
            for name in names:
                await self._running[name].listening.wait()

    async def kill(self, name: str) -> None:
        """As a power cut would: the daemon has no time to tidy up."""
        with contextlib.suppress(ProcessLookupError):
            self._running[name].process.kill()
        await asyncio.wait([self._running[name].death])
        del self._running[name]

    async def close(self) -> None:
        os.close(self._held)
        os.close(self._lifeline)
        if self._running:
            await asyncio.wait(self.deaths, timeout=EXIT_PATIENCE)
        for name in list(self._running):
            await self.kill(name)

    def _spawn(self, config: AgentConfig, sock: socket.socket, folder: Path) -> _Process:
        command = [*agent_command(), "run", str(write_config(config, folder)), "--lifeline"]
        if POSIX:
            sock.setblocking(False)
            with contextlib.suppress(BlockingIOError):
                while True:  # what was sent to a dead daemon is lost
                    sock.recv(1)
            command.append(f"--socket-fd={sock.fileno()}")
        else:
            sock.close()  # it cannot be inherited, so the daemon binds the port again
        environment = {key: value for key, value in os.environ.items() if key not in ("NOTIFY_SOCKET", "WATCHDOG_USEC")}
        process = subprocess.Popen(
            command,
            pass_fds=(sock.fileno(),) if POSIX else (),
            stdin=self._lifeline,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment | {"OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"},
            # Ctrl-C is for the host, which then stops them.
            start_new_session=POSIX,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        return _Process(config, process, self._echo)


def _make_room_for(daemons: int) -> None:
    """For their sockets and pipes. A shell on macOS starts with a limit of 256 open files."""
    try:
        import resource
    except ImportError:  # Windows, whose limit is far higher
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = 2 * daemons + 16  # a socket and a pipe for each
    wanted = 8 * daemons + 256  # with simulated devices, and the files of a program that calls us
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return
    with contextlib.suppress(OSError, ValueError):
        raised = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    if soft < needed:
        raise InputError(
            f"{daemons} daemons need {needed} open files, and this process may have only {soft}. "
            "Put fewer buses on daemons, or have the hard limit (`ulimit -Hn`) raised."
        )
