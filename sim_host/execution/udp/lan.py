"""The network between the host and the daemons: a real one here, and a virtual one in the simulator."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from random import SystemRandom
from typing import Any, Self

from agent.daemon.config import AgentConfig
from agent.daemon.event_loop import new_loop, run_loop
from agent.daemon.udp import Carrier, Handler, Tap, UdpCarrier, is_own, open_socket
from agent.protocol.endpoint import Endpoint
from agent.protocol.peer import Address
from sim_host.execution.transport import Clock, Value


class Lan(ABC):
    """Use it in a `with` block, which ends by closing its sockets."""

    def __init__(self) -> None:
        self.clock = Clock()
        self.random: Callable[[int], int] = SystemRandom().getrandbits
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @abstractmethod
    def connect(self, endpoint: Endpoint, handle: Handler, tap: Tap | None) -> Carrier:
        """Put the host on the network."""

    @abstractmethod
    def drive(self, work: Coroutine[Any, Any, Value]) -> Value:
        """Run the event loop until the work is done."""

    @property
    def deaths(self) -> list[asyncio.Task[str]]:
        """A task for each daemon that is ours to watch, which ends with words if the daemon does."""
        return []

    async def open(self, configs: Sequence[AgentConfig]) -> None:  # noqa: B027 (real Pis are not ours to start)
        """Start the daemons."""

    async def close(self) -> None:  # noqa: B027
        """Stop them."""

    def reaches_us_at(self, address: Address) -> bool:
        return True


class RealLan(Lan):
    def __init__(self, listen: Address) -> None:
        super().__init__()
        self._socket = self._stack.enter_context(open_socket(listen))

    def connect(self, endpoint: Endpoint, handle: Handler, tap: Tap | None) -> Carrier:
        return UdpCarrier(self._socket, endpoint, handle, tap)

    def reaches_us_at(self, address: Address) -> bool:
        return is_own(address)

    def drive(self, work: Coroutine[Any, Any, Value]) -> Value:
        """A notebook's thread already has a loop, so there the work gets a thread of its own."""
        if not _loop_is_running():
            return run_loop(work)
        with contextlib.closing(new_loop()) as loop, ThreadPoolExecutor(1) as pool:
            task = loop.create_task(work)
            try:
                return pool.submit(loop.run_until_complete, task).result()
            finally:
                loop.call_soon_threadsafe(task.cancel)  # on an interrupt, so that the daemons are stopped


def _loop_is_running() -> bool:
    try:
        return asyncio.get_running_loop() is not None
    except RuntimeError:
        return False
