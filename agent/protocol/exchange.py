"""One run's messages on one link: each is sent only on request, and arrives once and in order.

Every packet says what its sender has and how much more it wants, so any packet is also a request and an
acknowledgement. A request that comes before its data exists is simply remembered.
"""

from collections import deque
from math import inf
from typing import Any

from agent.protocol import packet as wire_format
from agent.protocol.channel import Channel, Traffic
from agent.protocol.packet import FRAME_OVERHEAD, MAX_PAYLOAD, MORE, POLL, REPLY, REQUEST, START, STOP, Packet

AHEAD = 2  # packets that a piggybacked request asks for: this round's, which may be crossing it, and the next
ACK_DELAY = 0.02  # seconds that an acknowledgement waits for a data packet to ride on
KEEPALIVE = 1.0  # seconds of silence before we ask whether the neighbour is alive
SLOWEST_RETRY = 0.25  # seconds; back-off stops here, or at two timeouts on a slower link
LEAST_TRIES = 4  # so that a long pause of our own is not taken for the neighbour's silence
MAX_MESSAGE = 16 << 20  # bytes
BACK_OFF, MOST_BACK_OFFS = 1.5, 20  # the factor on the wait for each unanswered try, and how often it is applied
MOST_POLLS = 16  # unanswered ones whose time is remembered


class Exchange:
    def __init__(
        self,
        channel: Channel,
        run: int,
        kind: int,
        now: float,
        *,
        timeout: float,
        piggyback: bool = True,
        opening: bytes | None = None,
    ) -> None:
        """`kind` is that of our data packets. `opening` is the start packet, if it is ours to send."""
        self.channel = channel
        self.run = run
        self.round = 0  # labels our requests
        self.heard = False  # anything of this run
        self.silent = False  # for the whole timeout, or for good
        self.watching = True  # we may still need the neighbour
        self.traffic = Traffic()
        self._counts = self.traffic, channel.wire.traffic.setdefault(channel.peer[:2], Traffic())
        self._wire = channel.wire
        self._kind = kind
        self.inbox: deque[Any] = deque()  # maps on a control link, and otherwise floats
        self._parse = wire_format.unpack_map if kind == wire_format.CONTROL else wire_format.unpack_floats
        self.timeout = timeout
        self._piggyback = piggyback
        self._opening = opening
        self._began_at = self._heard_at = now
        # Sending.
        self._piece = MAX_PAYLOAD - wire_format.TAG_BYTES * channel.encrypted  # bytes of a message in one packet
        self._queue: deque[tuple[int, int, bytes]] = deque()  # round, flags, payload; from number `_acked` on
        self._acked = 0
        self._sent = 0
        self._allowed = AHEAD if piggyback and opening is None else 0
        self._timed = -1  # the packet whose round trip is being measured
        self._timed_at = 0.0
        # Receiving.
        self._have = 0
        self._asked = 0
        self._blocked = False
        self._early: dict[int, Packet] = {}
        self._pieces = bytearray()
        # Timers.
        self._asking = opening is not None  # a request of ours needs an answer
        self._polls: dict[int, float] = {}  # counter: when it left
        self._tries = 0
        self._retry_at = self._ack_at = inf
        self._wire.wake(now + min(KEEPALIVE, timeout / LEAST_TRIES))
        if opening is not None:
            self.retry(now, flags=0)

    @property
    def settled(self) -> bool:
        """All that we sent has arrived, or never will."""
        return not self._queue or self.silent

    @property
    def backlog(self) -> int:
        return len(self._queue)

    def send(self, round_: int, message: bytes, now: float) -> None:
        while len(message) > self._piece:
            self._queue.append((round_, MORE, message[: self._piece]))
            message = message[self._piece :]
        self._queue.append((round_, 0, message))
        self._send_allowed(now)

    def wait(self, now: float) -> None:
        """The agent cannot go on without the next message."""
        self._blocked = True
        if self._asked <= self._have and self._opening is None:
            self._request()
            self._asking = True
            self._arm(now)

    def finish(self) -> None:
        """The agent needs nothing more, but its last packets may still need resending."""
        self.watching = self._asking = self._blocked = False
        if self._ack_at < inf:
            self._request()

    def stop(self, reason: bytes) -> None:
        """End the run on this link. The stop is not resent: the far end's next poll gets it again."""
        self.watching = self._asking = False
        self._queue.clear()
        self._acked = self._sent
        self._retry_at = self._ack_at = inf
        self._transmit(STOP, reason, self.round)

    def on_packet(self, packet: Packet, size: int, now: float) -> None:
        for traffic in self._counts:
            traffic.packets_received += 1
            traffic.bytes_received += size + FRAME_OVERHEAD
        self.heard, self._heard_at = True, now
        kind, flags, have = packet.kind, packet.flags, packet.have
        progress = self._opening is not None
        if progress:
            self._opening, self._asking = None, False

        if self._acked < have <= self._sent:
            for _ in range(have - self._acked):
                self._queue.popleft()
            self._acked, progress = have, True
            if 0 <= self._timed < have:
                self.channel.measure(now - self._timed_at)
                self._timed = -1
        if have + packet.want > self._allowed:
            self._allowed = have + min(packet.want, AHEAD)

        if flags & REPLY:
            if packet.seq in self._polls:
                self.channel.measure(now - self._polls[packet.seq])
                self._polls.clear()
                self._asking, progress = False, True
        elif kind == START:
            self._ack_at = min(self._ack_at, self._wire.wake(now + ACK_DELAY))
        elif kind != REQUEST:
            progress |= self._take(packet, now)

        if progress:
            self._tries, self._retry_at = 0, inf
            if self._asking or self._sent > self._acked:
                self._arm(now)
        if flags & POLL:
            self._request(REPLY, seq=packet.counter)
        if self._queue:
            self._send_allowed(now)

    def on_timer(self, now: float) -> None:
        if self.silent:
            return
        quiet_until = self._heard_at + min(KEEPALIVE, self.timeout / LEAST_TRIES)
        if (self.watching or self._queue) and self._retry_at == inf:
            if now >= quiet_until:
                self._asking, self._retry_at = True, now
            else:
                self._wire.wake(quiet_until)
        if now >= self._retry_at:
            # A digest heard before the run may be that of a part that the neighbour has since handed back.
            refused = self.channel.blocked and self.channel.echoed_at >= self._began_at
            if refused or (now - self._heard_at >= self.timeout and self._tries >= LEAST_TRIES):
                self.silent = True
                return
            if self._asking or self._sent > self._acked:
                self._tries += 1
                self.retry(now)
            else:
                self._retry_at = inf
                self._wire.wake(quiet_until)
        if now >= self._ack_at:
            self._request()
        self._wire.wake(min(self._retry_at, self._ack_at))

    def retry(self, now: float, flags: int = POLL) -> None:
        """Send again whatever is unanswered."""
        channel = self.channel
        if channel.peer_boot is None or channel.blocked:
            channel.hello(now)
        else:
            if self._opening is not None:
                self._transmit(START, self._opening, round_=0, flags=flags)
            elif self._sent > self._acked:
                for number in range(self._acked, self._sent):
                    round_, more, payload = self._queue[number - self._acked]
                    self._transmit(self._kind, payload, round_, more | flags, seq=number)
                    self._wire.outcomes["resent"] += 1
                self._timed = -1  # Karn's rule; the poll is timed instead
            else:
                self._request(flags)
            if len(self._polls) >= MOST_POLLS:
                del self._polls[next(iter(self._polls))]
            self._polls[channel.counter] = now
        self._retry_at = inf
        self._arm(now)

    def describe_silence(self) -> str:
        peer = self.channel.peer
        if fault := self.channel.fault:
            return f"at {peer.address} cannot take part: {fault.message}; deploy again"
        if self.channel.seen_at:
            return f"is not at {peer.address}: its packets come from {self.channel.seen_at}; correct its address"
        return f"at {peer.address} has been silent for {self.timeout:g} s; check that it runs and can be reached"

    def _take(self, packet: Packet, now: float) -> bool:
        """File a data packet. True if it was the next one."""
        if self._ack_at == inf:
            self._ack_at = self._wire.wake(now + ACK_DELAY)
        if packet.seq != self._have:
            if self._have < packet.seq < self._have + AHEAD and len(self.inbox) <= AHEAD:
                self._early[packet.seq] = packet
            return False
        if len(self.inbox) > 2 * AHEAD:  # never requested
            return False
        following: Packet | None = packet
        while following is not None:
            self._have += 1
            if following.flags & MORE:
                if len(self._pieces) < MAX_MESSAGE:
                    self._pieces += following.payload
            else:
                whole = bytes(self._pieces) + following.payload if self._pieces else following.payload
                self._pieces.clear()
                self.inbox.append(self._parse(whole))
                self._blocked = False
            following = self._early.pop(self._have, None) if self._early else None
        self._asking = False
        return True

    def _send_allowed(self, now: float) -> None:
        while self._sent < self._allowed and self._sent - self._acked < len(self._queue):
            round_, flags, payload = self._queue[self._sent - self._acked]
            if self.channel.peer_boot is not None:
                self._transmit(self._kind, payload, round_, flags, seq=self._sent)
                if self._timed < 0:
                    self._timed, self._timed_at = self._sent, now
            self._sent += 1
            self._arm(now)

    def _arm(self, now: float) -> None:
        if self._retry_at == inf:
            rto = self.channel.rto
            if self._tries:  # a poll is answered without the delay
                wait = min(rto * BACK_OFF ** min(self._tries - 1, MOST_BACK_OFFS), max(SLOWEST_RETRY, 2 * rto))
            else:
                wait = rto + ACK_DELAY
            self._retry_at = self._wire.wake(now + wait)

    def _request(self, flags: int = 0, seq: int = 0) -> None:
        if self._blocked and self._asked <= self._have:
            self._asked = self._have + 1
        self._transmit(REQUEST, b"", self.round, flags, seq)

    def _transmit(self, kind: int, payload: bytes, round_: int, flags: int = 0, seq: int = 0) -> None:
        have = self._have
        if self._piggyback:
            self._asked = max(self._asked, have + AHEAD - len(self.inbox))
        want = max(self._asked - have, 0)
        datagram = self.channel.send(
            kind, payload, run=self.run, round_=round_, flags=flags, have=have, want=want, seq=seq
        )
        self._ack_at = inf
        for traffic in self._counts:
            traffic.packets_sent += 1
            traffic.bytes_sent += len(datagram) + FRAME_OVERHEAD
