"""Runs the page: its server, its inquiries to the Pis and its power flows, in a thread of their own.

So a run in the same process never waits for a browser.
"""

import asyncio
import contextlib
import os
import socket
import threading
from concurrent.futures import Future
from random import SystemRandom
from time import monotonic, time
from typing import Self

from aiohttp import web

from agent.daemon.event_loop import from_thread, new_loop
from agent.daemon.udp import UdpCarrier, is_own
from agent.grid.layouts import Layouts
from agent.protocol.peer import Address
from sim_host.execution.placement import Placement, Testbed, place
from sim_host.testbed.status import asking_socket
from sim_host.watch.board import Board
from sim_host.watch.estimate import estimated, reported
from sim_host.watch.news import Correspondent, HostNews, NewsFolder
from sim_host.watch.poller import Poller
from sim_host.watch.rack import rack_state
from sim_host.watch.server import PageAddress, application

UPDATE_EVERY = 0.5  # seconds
ESTIMATE_EVERY = 2.0  # seconds at least; a large feeder's power flow is given four times as long as it took
TIMEOUT = 3.0  # seconds of silence after which a Pi is down


class LivePage:
    """Use it in a `with` block. It takes its port at once, and has something to show once it is given a testbed."""

    def __init__(self, address: PageAddress, timeout: float = TIMEOUT) -> None:
        self._address, self._timeout = address, timeout
        self._socket = address.listen()
        host, port = self._socket.getsockname()[:2]
        self.url = f"http://{Address(socket.gethostname() if host in ('0.0.0.0', '::') else host, port)}/"
        self.publish = Correspondent(self._take_news)  # for the events of a runner in this process
        self._news: HostNews | None = None
        self._board: Board | None = None
        self._subject: Future[tuple[Placement, str, NewsFolder | None]] = Future()
        self._loop = new_loop()
        self._work = self._loop.create_task(self._serve())
        self._ended = threading.Event()  # a thread's own `join` goes wrong once Ctrl-C has interrupted it

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        from_thread(self._loop, self._work.cancel)
        self.wait()
        self._socket.close()
        if not self._work.cancelled():
            self._work.result()

    def show(self, testbed: Testbed, title: str, file: str | os.PathLike[str] | None = None) -> None:
        """With the testbed's `file`, it also shows what other commands on this machine say of their runs."""
        self._subject.set_result((place(testbed), title, None if file is None else NewsFolder(file)))

    def wait(self) -> None:
        """Until it ends. The short waits let Ctrl-C through on Windows."""
        while not self._ended.wait(0.5):
            pass

    def _take_news(self, news: HostNews) -> None:
        self._news = news

    def _run(self) -> None:
        try:
            with contextlib.closing(self._loop):
                self._loop.run_until_complete(asyncio.wait([self._work]))
        finally:
            self._ended.set()

    async def _serve(self) -> None:
        server = web.AppRunner(application(lambda: self._board, self._address), access_log=None, shutdown_timeout=1)
        await server.setup()
        try:
            await web.SockSite(server, self._socket).start()
            await self._watch(*await asyncio.shield(asyncio.wrap_future(self._subject)))
        finally:
            await server.cleanup()

    async def _watch(self, placement: Placement, title: str, folder: NewsFolder | None) -> None:
        testbed = placement.testbed
        board = self._board = Board(placement, title, time())
        poller = Poller(placement, SystemRandom().getrandbits, self._timeout, monotonic())
        at_host = testbed.host is None or is_own(testbed.host)
        with contextlib.ExitStack() as stack:
            if folder:
                stack.callback(folder.clear)
            sock = stack.enter_context(asking_socket(testbed, overhear=False))
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(UdpCarrier(sock, poller.endpoint, poller.handle).serve())
                tasks.create_task(_keep_estimating(board, poller))
                while True:
                    board.news = folder.collect() if folder else self._news
                    board.rack = rack_state(placement, poller.pis, at_host, monotonic())
                    board.update(time())
                    await asyncio.sleep(UPDATE_EVERY)


async def _keep_estimating(board: Board, poller: Poller) -> None:
    layouts, taken = Layouts(), None
    while True:
        began = monotonic()
        known = reported(board.feeder, [pi.said.answer for pi in poller.pis if pi.said])
        if known != taken and board.hosts_grid(time()) is None:
            board.estimate, taken = await asyncio.to_thread(estimated, board.feeder, known, layouts), known
        await asyncio.sleep(max(ESTIMATE_EVERY, 4 * (monotonic() - began)))
