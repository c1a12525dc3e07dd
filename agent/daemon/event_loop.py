"""The event loop that UDP runs on, and what ends it, on POSIX and on Windows."""

import asyncio
import contextlib
import os
import signal
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

SIGNAL_POLL = 0.2  # seconds

Value = TypeVar("Value")


def new_loop() -> asyncio.AbstractEventLoop:
    """Never Windows' default, the proactor loop.

    That one stops reading a socket after a refused datagram (CPython issues 91227 and 127057), and its pending read
    would race with the transport's own `recvfrom`.
    """
    return asyncio.SelectorEventLoop()


def run_loop(coroutine: Coroutine[Any, Any, Value]) -> Value:
    """Use this in place of `asyncio.run` wherever there is a `UdpCarrier`."""
    with asyncio.Runner(loop_factory=new_loop) as runner:
        return runner.run(coroutine)


def from_thread(loop: asyncio.AbstractEventLoop, callback: Callable[..., object], *arguments: object) -> None:
    with contextlib.suppress(RuntimeError):  # the loop has closed
        loop.call_soon_threadsafe(callback, *arguments)


def on_stop_signal(callback: Callable[[], object]) -> None:
    """On SIGTERM or Ctrl-C."""
    loop, numbers = asyncio.get_running_loop(), (signal.SIGTERM, signal.SIGINT)

    def poll() -> None:  # on Windows a signal does not wake the loop
        loop.call_later(SIGNAL_POLL, poll)

    try:
        for number in numbers:
            loop.add_signal_handler(number, callback)
    except NotImplementedError:
        for number in numbers:
            signal.signal(number, lambda *_: from_thread(loop, callback))
        poll()


def on_input_closed(callback: Callable[[], object]) -> None:
    """When the pipe on standard input closes. A thread waits for that, because Windows cannot select a pipe."""
    loop, pipe = asyncio.get_running_loop(), os.dup(0)
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)  # or whatever else touched standard input would block behind the thread

    def wait() -> None:
        with contextlib.suppress(OSError):
            while os.read(pipe, 1):
                pass
        from_thread(loop, callback)

    threading.Thread(target=wait, daemon=True).start()
