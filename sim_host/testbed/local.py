"""Real `opf-agent` processes on loopback, which end with the host however it ends."""

import asyncio
import contextlib
import os
import secrets
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from agent.config import AgentConfig
from agent.config_file import KEYS_FILE, config_text, keys_text
from agent.errors import InputError
from agent.files import write_atomically
from agent.protocol.link import KEY_BYTES, Address
from agent.udp import open_socket
from sim_host.feeders.model import Feeder
from sim_host.testbed.placement import Pi, Testbed

MOST_DAEMONS = 200  # about 35 MiB each


def loopback_testbed(
    feeder: Feeder, groups: Sequence[tuple[str, ...]], stack: contextlib.ExitStack
) -> tuple[Testbed, socket.socket, list[socket.socket]]:
    """A daemon for each group of buses, with fresh keys. The sockets are bound now, so that no port can be lost."""
    if len(groups) > MOST_DAEMONS:
        raise InputError(f"--edge asks for {len(groups)} daemons, and the limit is {MOST_DAEMONS}. Name fewer buses.")
    host, *others = (stack.enter_context(open_socket(Address("127.0.0.1", 0))) for _ in range(len(groups) + 1))
    pis = tuple(Pi(buses, Address(*sock.getsockname())) for buses, sock in zip(groups, others, strict=True))
    return Testbed(feeder, Address(*host.getsockname()), pis, secrets.token_bytes(KEY_BYTES)), host, others


def write_config(config: AgentConfig, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    if config.keys:
        write_atomically(folder / KEYS_FILE, keys_text(config), mode=0o600)
    write_atomically(folder / "agent.yaml", config_text(config))
    return folder / "agent.yaml"


def agent_command() -> list[str]:
    script = Path(sys.executable).with_name("opf-agent")
    return [sys.executable, str(script)] if script.is_file() else [sys.executable, "-P", "-m", "agent"]


class Daemon:
    def __init__(self, config: AgentConfig, process: asyncio.subprocess.Process) -> None:
        self.config = config
        self.process = process
        self.listening = asyncio.Event()

    async def watch(self) -> str:
        """Wait for the process to end, and say how it did."""
        assert self.process.stderr is not None
        last = b""
        async for last in self.process.stderr:
            if b"is listening" in last:
                self.listening.set()
        code = await self.process.wait()
        self.listening.set()
        how = f"was killed by signal {-code}" if code < 0 else f"ended ({last.decode(errors='replace').strip()})"
        return f"the daemon of bus {self.config.name} at {self.config.listen} {how}"


@contextlib.asynccontextmanager
async def local_daemons(
    configs: Sequence[AgentConfig], sockets: Sequence[socket.socket]
) -> AsyncIterator[list[asyncio.Task[str]]]:
    """Start the daemons and wait until they listen. Each task that is yielded ends if its daemon does."""
    daemons: list[Daemon] = []
    watches: list[asyncio.Task[str]] = []
    lifeline, held = os.pipe()  # they exit when `held` closes, even if we are killed outright
    environment = {name: value for name, value in os.environ.items() if name not in ("NOTIFY_SOCKET", "WATCHDOG_USEC")}
    try:
        with tempfile.TemporaryDirectory(prefix="edge-opf-") as scratch:
            for number, (config, sock) in enumerate(zip(configs, sockets, strict=True)):
                process = await asyncio.create_subprocess_exec(
                    *agent_command(),
                    "run",
                    write_config(config, Path(scratch, str(number))),
                    f"--socket-fd={sock.fileno()}",
                    f"--lifeline-fd={lifeline}",
                    pass_fds=(sock.fileno(), lifeline),
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=asyncio.subprocess.DEVNULL,
                    stderr=asyncio.subprocess.PIPE,
                    env=environment | {"OPENBLAS_NUM_THREADS": "1"},
                    start_new_session=True,  # Ctrl-C is for the host, which then stops them
                )
                sock.close()
                daemons.append(Daemon(config, process))
                watches.append(asyncio.create_task(daemons[-1].watch()))
            for daemon in daemons:
                await daemon.listening.wait()
        yield watches
    finally:
        os.close(held)
        os.close(lifeline)
        if watches:
            await asyncio.wait(watches, timeout=2.0)
        for daemon in daemons:
            if daemon.process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    daemon.process.kill()
        await asyncio.gather(*watches, return_exceptions=True)
