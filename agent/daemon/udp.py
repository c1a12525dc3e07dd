"""Drives an endpoint with a UDP socket and the event loop's clock."""

import asyncio
import contextlib
import errno
import ipaddress
import random
import socket
from collections.abc import Callable
from math import inf
from operator import itemgetter
from time import monotonic
from typing import Any, Protocol

import asyncio_dgram

from agent.errors import TOO_MANY_FILES, InputError
from agent.protocol.channel import Channel
from agent.protocol.endpoint import Endpoint
from agent.protocol.events import Event
from agent.protocol.packet import LINK_TAG, MAX_DATAGRAM
from agent.protocol.peer import ANYWHERE, Address, Fault, FaultKind, Impairment

MOST_DELAYED = 4096  # datagrams held back by an impairment; more are dropped
BURST = 32  # datagrams taken before timers and sending get a turn
UNIMPAIRED = Impairment()
RESOLVE_EVERY = 30.0  # seconds; a Pi's name may move to another address
RESOLVE_RETRY = 1.0  # seconds
RECEIVE_BUFFER = 1 << 20  # bytes
SEEDS_KEPT = 4  # for each link; every job may bring a new seed for its impairment

Handler = Callable[[Event, float], None]  # with the time
Tap = Callable[[float, Channel, bool, bytes], None]  # time, link, whether it was outbound, datagram


def open_socket(listen: Address) -> socket.socket:
    try:
        if listen.host == ANYWHERE:
            family, anywhere = (socket.AF_INET6, "::") if socket.has_dualstack_ipv6() else (socket.AF_INET, "")
            where: Any = (anywhere, listen.port)
        else:
            family, _, _, _, where = min(socket.getaddrinfo(listen.host, listen.port, type=socket.SOCK_DGRAM))
        sock = socket.socket(family, socket.SOCK_DGRAM)
    except OSError as error:
        why = TOO_MANY_FILES if error.errno == errno.EMFILE else f"{error.strerror}. Check the address."
        raise InputError(f"cannot listen on {listen}: {why}") from None
    try:
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        sock.bind(where)
    except OSError as error:
        sock.close()
        mend = {
            errno.EADDRINUSE: "the port is in use. Stop what has it (another run or daemon?), or choose another",
            errno.EADDRNOTAVAIL: f"this machine has no such address. Use one of its own, or '*:{listen.port}'",
            errno.EACCES: "ports below 1024 need root. Choose a higher one"
            if listen.port < 1024
            else "the system has reserved this port. Choose another",
        }
        raise InputError(f"cannot listen on {listen}: {mend.get(error.errno or 0, error.strerror)}.") from None
    return sock


def is_own(address: Address) -> bool:
    """Whether this machine has that address. Nothing is sent."""
    try:
        open_socket(address._replace(port=0)).close()
    except InputError:
        return False
    return True


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Carrier(Protocol):
    """What drives an endpoint: a UDP socket, or a place on the simulator's network."""

    resolved: dict[Address | None, Any]  # the socket's address for each peer's
    started: asyncio.Event

    def now(self) -> float: ...
    async def serve(self) -> None: ...
    def flush(self) -> None: ...


Connect = Callable[[Endpoint, Handler, Tap | None], Carrier]


class UdpCarrier:
    def __init__(self, sock: socket.socket, endpoint: Endpoint, handle: Handler, tap: Tap | None = None) -> None:
        """`handle` is given each of the endpoint's events. The carrier takes over the socket.

        The running loop must come from `event_loop`.
        """
        self._endpoint = endpoint
        self.resolved: dict[Address | None, Any] = {}
        self.started = asyncio.Event()
        self._resolving: dict[Address, asyncio.Task[None]] = {}  # of the addresses that are names
        self._socket = sock
        self._handle = handle
        self._tap = tap
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._dice: dict[tuple[bytes, int], random.Random] = {}
        self._delayed = 0
        self._failure: asyncio.Future[None] = self._loop.create_future()

    def now(self) -> float:
        return monotonic()

    async def serve(self) -> None:
        """Run until cancelled. An error in a timer is raised here, not lost in the event loop's log."""
        self._socket.setblocking(False)
        stream = await asyncio_dgram.from_socket(self._socket)
        listening = asyncio.create_task(self._listen(stream))
        try:
            self._on_timer()
            self.started.set()
            done, _ = await asyncio.wait([listening, self._failure], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self._failure.cancel()
            tasks = [listening, *self._resolving.values()]
            for task in tasks:
                task.cancel()
            if self._timer is not None:
                self._timer.cancel()
            stream.close()
            await asyncio.gather(*tasks, return_exceptions=True)

    def flush(self, reply_to: Any = None) -> None:
        """Handle the events, send the datagrams and set the timer. `reply_to` serves a link with no address."""
        now = monotonic()
        for event in self._endpoint.pop_events(now):
            self._handle(event, now)
        for channel, datagram in self._endpoint.datagrams():
            address = channel.peer.address
            where = reply_to if address is None else self.resolved.get(address) or self._look_up(address)
            if where is None:
                continue
            if self._tap is not None:
                self._tap(monotonic(), channel, True, datagram)
            # Not through the stream, which would report one peer's error on the next peer's packet.
            try:  # noqa: SIM105 (runs for every packet)
                self._socket.sendto(datagram, where)
            except OSError:
                pass  # no route, or a full buffer: a loss like any other
        wake_at = self._endpoint.wire.wake_at
        if wake_at < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = wake_at
            self._timer = self._loop.call_later(max(wake_at - now, 0.0), self._guarded, self._on_timer)

    async def _listen(self, stream: Any) -> None:
        # The stream's queue has no bound, but the loop puts one datagram in it a turn and this takes one.
        while True:
            with contextlib.suppress(OSError):  # nothing more waits, or (on some systems) an earlier packet was refused
                self._arrive(*await stream.recv())
                for _ in range(BURST - 1):  # what is already waiting need not cost a turn of the loop each
                    self._arrive(*self._socket.recvfrom(MAX_DATAGRAM + 1))
            self.flush()

    def _arrive(self, datagram: bytes, sender: Any) -> None:
        endpoint, now = self._endpoint, monotonic()
        channel = endpoint.channels.get(datagram[LINK_TAG])
        if channel is not None and self._tap is not None:
            self._tap(now, channel, False, datagram)
        if channel is not None and channel.peer_boot is None and channel.peer.address in self.resolved:
            self._note_sender(channel, datagram, sender)
        if channel is not None and channel.impairment != UNIMPAIRED:
            self._impair(channel, datagram, sender)
            return
        endpoint.receive(datagram, now)
        if endpoint.events or (channel is not None and channel.peer.address is None):  # neither can wait for the burst
            self.flush(sender)

    def _note_sender(self, channel: Channel, datagram: bytes, sender: Any) -> None:
        """For messages only: a recording can be sent from anywhere."""
        if sender[:2] != self.resolved[channel.peer.address][:2] and channel.is_authentic(datagram):
            channel.seen_at = str(Address(sender[0].removeprefix("::ffff:"), sender[1]))

    def _impair(self, channel: Channel, datagram: bytes, sender: Any) -> None:
        drop, delay_ms, jitter_ms, seed = channel.impairment
        if (dice := self._dice.get((channel.inbound_tag, seed))) is None:
            if len(self._dice) > SEEDS_KEPT * len(self._endpoint.channels):
                self._dice.clear()
            dice = self._dice[channel.inbound_tag, seed] = random.Random(f"{seed} {channel.inbound_tag.hex()}")
        if dice.random() >= drop and self._delayed < MOST_DELAYED:
            self._delayed += 1
            delay = max(delay_ms + dice.uniform(-jitter_ms, jitter_ms), 0.0) / 1e3
            self._loop.call_later(delay, self._guarded, self._arrive_late, datagram, sender)

    def _arrive_late(self, datagram: bytes, sender: Any) -> None:
        self._delayed -= 1
        self._endpoint.receive(datagram, monotonic())
        self.flush(sender)

    def _on_timer(self) -> None:
        self._timer_at = inf
        self._endpoint.on_timer(monotonic())
        self.flush()

    def _guarded(self, callback: Callable[..., None], *arguments: Any) -> None:
        if not self._failure.done():
            try:
                callback(*arguments)
            except Exception as error:
                self._failure.set_exception(error)

    def _look_up(self, address: Address) -> Any:
        """A numeric address at once. A name is resolved in the background, and until then its packets are lost."""
        if address not in self._resolving:
            try:
                self._choose(address, socket.getaddrinfo(*address, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST))
            except OSError:
                self._resolving[address] = asyncio.create_task(self._resolve(address))
        return self.resolved.get(address)

    async def _resolve(self, address: Address) -> None:
        while True:
            with contextlib.suppress(OSError):
                self._choose(address, await self._loop.getaddrinfo(*address, type=socket.SOCK_DGRAM))
            if address not in self.resolved:
                for channel in self._endpoint.channels.values():
                    if channel.peer.address == address:
                        channel.suspicion = Fault(FaultKind.UNRESOLVED, f"the name {address.host} does not resolve")
            await asyncio.sleep(RESOLVE_EVERY if address in self.resolved else RESOLVE_RETRY)

    def _choose(self, address: Address, found: list[Any]) -> None:
        """IPv4 if there is a choice; an IPv6 socket reaches it as a mapped address."""
        family, _, _, _, where = min(found, key=itemgetter(0))  # by family
        if family == socket.AF_INET and self._socket.family == socket.AF_INET6:
            host, port = where
            where = (f"::ffff:{host}", port)
        self.resolved[address] = where
