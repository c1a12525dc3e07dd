"""A channel's socket, over UDP or TCP. It is polled, so that no frame wakes the daemon."""

import asyncio
import contextlib
import errno
import os
import socket
from math import inf
from typing import Any

from agent.devices.driver import now
from agent.devices.frames.inbox import Inbox
from agent.devices.frames.points import ChannelKeys
from agent.protocol.peer import ANYWHERE

RETRY_S = 0.2  # between attempts to listen or connect
RESOLVE_S = 2.0  # between look-ups of a name
RECEIVE_BYTES = 65_536
MOST_AT_ONCE = 2000  # reads of the socket, so that a flood cannot hold the event loop


class _Link:
    kind: socket.SocketKind

    def __init__(self, keys: ChannelKeys, inbox: Inbox, timeout_s: float) -> None:
        self._keys, self._inbox, self._timeout_s = keys, inbox, timeout_s
        self._socket: socket.socket | None = None  # that frames pass through
        self._family, self._peer = socket.AF_INET, tuple[Any, ...]()  # of the simulator, once it is resolved
        self._resolved_at = -inf
        self.problem = ""  # why there is no such socket

    async def keep_open(self) -> None:
        while True:
            try:
                await self._open()
            except socket.gaierror:
                self.problem = "the name in its 'address' or 'listen' does not resolve"
                await asyncio.sleep(RESOLVE_S)
            except OSError as error:
                self.problem = self._explain(error)
            await asyncio.sleep(RETRY_S)

    async def _open(self) -> None:
        """Unless it is open."""
        raise NotImplementedError

    def collect(self, since: float) -> None:
        """Hand all that has come to the inbox."""
        raise NotImplementedError

    def send(self, frame: bytes) -> str:
        """Returns why it could not be sent, if so."""
        raise NotImplementedError

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    async def _resolve(self) -> None:
        """IPv4 if there is a choice."""
        if now() > self._resolved_at + RESOLVE_S:
            found = await self._look_up(*self._keys.simulator, socket.AF_UNSPEC)
            self._family, _, _, _, self._peer = min(found, key=lambda each: each[0])
            self._resolved_at = now()

    async def _look_up(self, host: str, port: int, family: int) -> list[Any]:
        try:
            return socket.getaddrinfo(host, port, family, self.kind, flags=socket.AI_NUMERICHOST)
        except socket.gaierror:  # a name takes a thread
            return await asyncio.get_running_loop().getaddrinfo(host, port, family=family, type=self.kind)

    async def _bound(self) -> socket.socket:
        assert self._keys.listens_at is not None
        host, port = self._keys.listens_at
        where = ("", port) if host == ANYWHERE else (await self._look_up(host, port, self._family))[0][4]
        with contextlib.ExitStack() as stack:
            sock = stack.enter_context(socket.socket(self._family, self.kind))
            if self.kind == socket.SOCK_STREAM and os.name == "posix":  # a restarted daemon need not wait for its port
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind(where)
            sock.setblocking(False)
            stack.pop_all()
        return sock

    def _admits(self, sender: tuple[Any, ...], usual_port: int) -> bool:
        """Whether it is the simulator. A port of 0 stands for any."""
        host, port = sender[:2]
        wanted = usual_port if self._keys.from_port is None else self._keys.from_port
        if host == self._peer[0] and wanted in (0, port):
            return True
        key = "from_port" if host == self._peer[0] else "address"
        self._inbox.refuse("foreign", f"{host}:{port} sends to us. If that is the simulator, correct '{key}'")
        return False

    def _explain(self, error: OSError) -> str:
        if not self._keys.listen:
            return f"it cannot be connected to ({_words(error)})"
        causes = {errno.EADDRINUSE: "another program has that port", errno.EADDRNOTAVAIL: "it is not this machine's"}
        return f"we cannot listen on {self._keys.listen}, because {causes.get(error.errno or 0, _words(error))}"


class DatagramLink(_Link):
    kind = socket.SOCK_DGRAM

    async def _open(self) -> None:
        if self._socket is None:
            await self._resolve()
            self._socket, self.problem = await self._bound(), ""
        elif now() - self._inbox.latest_at > self._timeout_s + self._keys.frame_age_s:  # its name may have moved
            await self._resolve()
            self.problem = ""

    def collect(self, since: float) -> None:
        if self._socket is None:
            return
        for _ in range(MOST_AT_ONCE):
            try:
                data, sender = self._socket.recvfrom(RECEIVE_BYTES)
            except ConnectionError:  # Windows reports here that a frame of ours was refused
                continue
            except OSError:
                return
            if self._admits(sender, self._peer[1]):
                self._inbox.take_datagram(data, since)

    def send(self, frame: bytes) -> str:
        if self._socket is None:
            return self.problem or "its socket is not open yet"
        try:
            self._socket.sendto(frame, self._peer)
        except OSError as error:
            return _words(error)
        return ""


class StreamLink(_Link):
    """It connects to the simulator, or with `listen` waits for the simulator to connect."""

    kind = socket.SOCK_STREAM

    def __init__(self, keys: ChannelKeys, inbox: Inbox, timeout_s: float) -> None:
        super().__init__(keys, inbox, timeout_s)
        self._listener: socket.socket | None = None
        self._heard_at = 0.0
        self._unsent = b""  # the end of a frame

    async def _open(self) -> None:
        if self._keys.listen:
            if self._listener is None:
                await self._resolve()
                self._listener = await self._bound()
                self._listener.listen()
                self.problem = ""
        elif self._socket is None:
            await self._resolve()
            with contextlib.ExitStack() as stack:
                sock = stack.enter_context(socket.socket(self._family, self.kind))
                sock.setblocking(False)
                async with asyncio.timeout(self._timeout_s):
                    await asyncio.get_running_loop().sock_connect(sock, self._peer)
                stack.pop_all()
            self._adopt(sock)

    def collect(self, since: float) -> None:
        self._accept()
        for _ in range(MOST_AT_ONCE):
            if self._socket is None:
                return
            try:
                data = self._socket.recv(RECEIVE_BYTES)
            except BlockingIOError:
                # A simulator that was switched off has closed nothing, and only a new connection finds it again.
                if not self._listener and now() - self._heard_at > 3 * (self._timeout_s + self._keys.frame_age_s):
                    self._drop("")
                return
            except OSError as error:
                self._drop(f"its connection broke ({_words(error)})")
                return
            self._heard_at = now()
            if not data:
                self._drop("it has closed the connection")
            elif not self._inbox.take_stream(data, since):
                self._drop("")

    def send(self, frame: bytes) -> str:
        """Frames never queue up here behind one that is stuck, since only the latest counts."""
        if self._socket is None:
            return self.problem or "it is not connected"
        try:
            if self._unsent:
                self._unsent = self._unsent[self._socket.send(self._unsent) :]
            if not self._unsent:
                self._unsent = frame[self._socket.send(frame) :]
                return ""
        except BlockingIOError:
            pass
        except OSError as error:
            self._drop(why := f"its connection broke ({_words(error)})")
            return why
        return "it does not read its connection"

    def close(self) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError):  # unread bytes would reset the connection, and lose our last frame
                self._socket.recv(16 * RECEIVE_BYTES)
        super().close()
        if self._listener is not None:
            self._listener.close()
        self._listener = None

    def _accept(self) -> None:
        """The simulator's newest connection takes the place of an older one."""
        if self._listener is None:
            return
        try:
            sock, sender = self._listener.accept()
        except OSError:
            return
        if self._admits(sender, 0):
            self._adopt(sock)
        else:
            sock.close()

    def _adopt(self, sock: socket.socket) -> None:
        self._drop("")
        self._socket, self._heard_at = sock, now()
        sock.setblocking(False)
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._inbox.counts["connections"] += 1

    def _drop(self, why: str) -> None:
        super().close()
        self._inbox.end_stream()
        self._unsent, self.problem = b"", why


def _words(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else "no answer"
