"""One end of a link: authentication, encryption, protection from replay, and the round-trip time.

The scheme is Babel's (RFC 8967) with a WireGuard-like window. A sender's packets are accepted only after it has
echoed a fresh random challenge, and then each counter at most once. Neither a clock nor a disk is involved.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from hmac import compare_digest
from math import inf
from struct import Struct

from agent.protocol import packet as wire_format
from agent.protocol.cipher import Cipher
from agent.protocol.packet import ENCRYPTED, HELLO, HOST, MAC_BYTES, STATUS, VERSION_AT, Packet, decode, encode
from agent.protocol.peer import NO_KEY, OUTCOMES, Fault, FaultKind, Peer
from agent.protocol.releases import Release, cannot_encrypt
from agent.runtime.method import Ability

WINDOW = 1024  # packets; one that is later than this counts as a duplicate
BEACON = 2.0  # seconds between hellos on an idle link; they let the far end name a wrong key or version
HELLO_GAP = 0.02  # seconds; bounds what recorded packets can make us send
HELLO_RETRY = 0.05  # seconds; it doubles with each unanswered challenge, up to BEACON
CHALLENGE_LIFE = 30.0  # seconds
FIRST_RTT = 0.1  # seconds, assumed until one is measured
LEAST_MARGIN = 0.005  # seconds that the timeout for a resend exceeds the round trip by

_HELLO = Struct("<QQ8s")  # challenge, echo, digest; 0 is none
_WINDOW_MASK = (1 << WINDOW) - 1
_STALE_CONFIG = Fault(FaultKind.STALE, "it has a stale config")
_WRONG_KEY = Fault(FaultKind.STALE, "packets in its name fail authentication, which points to a wrong key")


@dataclass(slots=True)
class Traffic:
    """Bytes are those of whole frames. A report to the host lists the fields in this order."""

    packets_sent: int = 0
    bytes_sent: int = 0
    packets_received: int = 0
    bytes_received: int = 0


@dataclass
class Wire:
    random: Callable[[int], int]  # that many random bits
    out: "list[tuple[Channel, bytes]]" = field(default_factory=list)
    wake_at: float = inf  # no timer is due before this
    outcomes: dict[str, int] = field(default_factory=lambda: dict.fromkeys(OUTCOMES, 0))
    traffic: dict[tuple[str, str], Traffic] = field(default_factory=dict)  # of all runs, by our end and the far end

    def wake(self, when: float) -> float:
        if when < self.wake_at:
            self.wake_at = when
        return when


class Channel:
    def __init__(self, peer: Peer, wire: Wire, beacons: bool = True) -> None:
        self.peer = peer
        self.wire = wire
        self.inbound_tag = wire_format.link_tag(peer.remote, peer.local)
        self.peer_boot: int | None = None  # once it has answered a challenge
        self.release = Release.CURRENT  # the far end's, from then on
        self.peer_digest = b""
        self.disagrees = False  # the far end has another digest
        self.suspicion: Fault | None = None  # why the far end may seem silent
        self.seen_at = ""  # where its authentic packets come from, if that is not its address
        self.heard_at = -inf  # when its latest authentic packet came
        self.echoed_at = -inf  # when it last answered a challenge, which shows that the link works both ways
        self.probes: dict[int, float] = {}  # when each unanswered probe left, by its challenge
        self.round_trips: list[float] = []  # seconds, of the answered probes
        self.impairment = peer.impairment
        self.counter = 0
        self.rtt: float | None = None
        self.least_rtt: float | None = None
        self.rto = 3 * FIRST_RTT
        self.hello_at = wire.wake(-inf) if beacons else inf
        self._tag = wire_format.link_tag(peer.local, peer.remote)
        self._keyed = wire_format.signer(peer.key)
        self._is_line = not {peer.local, peer.remote} & {HOST, STATUS}
        self._outbound = Cipher(peer.key, peer.local, peer.remote)
        self._inbound = Cipher(peer.key, peer.remote, peer.local)
        self.encrypted = self._encrypts()  # only a new session changes it, so no recording can
        self._boot = wire.random(64)
        self._addressee = Release.CURRENT  # that of the latest hello, which may be from before a session
        self._first = 0  # the counter that opened the session
        self._newest = 0
        self._seen = 0  # bit n: counter `_newest - n` has been used
        self._challenge = 0
        self._challenge_at = -inf
        self._challenges_sent = 0
        self._last_hello = [-inf, -inf]  # without an echo and with one: ends that start together must still answer
        self._counter_at_beacon = 0
        self._rtt_deviation = 0.0
        self._latest_start = (0, 0)

    @property
    def fault(self) -> Fault | None:
        """What is wrong with the far end, as far as its packets show."""
        if self.lacks_cipher:
            return Fault(FaultKind.STALE, f"it {cannot_encrypt(self.release)}")
        return _STALE_CONFIG if self.blocked else self.suspicion

    @property
    def lacks_cipher(self) -> bool:
        """The link must be encrypted, and the far end is too old for that."""
        return self.peer.must_encrypt and not self.release.encrypts

    @property
    def last_heard(self) -> tuple[int | None, int]:
        """It changes whenever the far end shows that it is alive."""
        return self.peer_boot, self._newest

    @property
    def blocked(self) -> bool:
        """Another digest stops a link, unless it is one on which a host can hand the daemon its part."""
        return self.lacks_cipher or (self.disagrees and (self._is_line or not self.release.can(Ability.HAND_OVER)))

    def is_latest_start(self, start: Packet) -> bool:
        """False for a start that was overtaken on the way, which must not undo the later one."""
        boot, counter = self._latest_start
        if start.boot == boot and start.counter < counter:
            return False
        self._latest_start = (start.boot, start.counter)
        return True

    def send(
        self, kind: int, payload: bytes, *,
        run: int = 0, round_: int = 0, flags: int = 0, have: int = 0, want: int = 0, seq: int = 0,
    ) -> bytes:  # fmt: skip
        self.counter += 1
        peer = self.peer
        head = (wire_format.VERSION, self._tag, self._boot, self.counter, kind, peer.local, peer.remote, run, round_)
        if self.encrypted and payload and kind != HELLO:
            flags |= ENCRYPTED
            payload = self._outbound.encrypt((*head, flags, have, want, seq), payload)
        datagram = encode((*head, flags, have, want, seq, payload), self._keyed)
        self.wire.out.append((self, datagram))
        return datagram

    def is_authentic(self, datagram: bytes) -> bool:
        mac = self._keyed.copy()
        mac.update(datagram[:-MAC_BYTES])
        return compare_digest(mac.digest(), datagram[-MAC_BYTES:])

    def accept(self, datagram: bytes, now: float) -> Packet | None:
        """The packet, if it is authentic and new. Nothing is parsed before the MAC has been checked."""
        outcomes = self.wire.outcomes
        if not self.is_authentic(datagram):
            outcomes["bad_mac"] += 1
            self.suspicion = _WRONG_KEY
            return None
        version = datagram[VERSION_AT]
        packet = decode(datagram) if version == wire_format.VERSION else None
        if packet is None or (packet.kind == HELLO and len(packet.payload) != _HELLO.size):
            outcomes["malformed"] += 1
            if version != wire_format.VERSION:
                why = f"it speaks protocol version {version}, and we speak {wire_format.VERSION}"
                self.suspicion = Fault(FaultKind.STALE, why)
            return None

        known = packet.boot == self.peer_boot
        if known:
            age = self._newest - packet.counter
            if age < 0:
                self._seen = (self._seen << min(-age, WINDOW) | 1) & _WINDOW_MASK
                self._newest = packet.counter
            elif age >= WINDOW or self._seen >> age & 1:
                outcomes["duplicate"] += packet.counter >= self._first or self.peer.remote != STATUS  # or overtaken
                return None
            else:
                self._seen |= 1 << age
        self.heard_at = now
        if packet.kind == HELLO:
            known = self._on_hello(packet, known, now)
        elif not known:
            self.hello(now)  # recorded, or from a peer that has restarted: only a challenge can tell
        if not known:
            if self.peer.remote != STATUS:  # every `status` is a new process, and several may take turns
                outcomes["duplicate"] += packet.kind != HELLO or self.peer_boot is not None  # a first hello is expected
            return None
        if packet.kind != HELLO and (packet.flags & ENCRYPTED or (self.encrypted and packet.payload)):
            packet = self._inbound.decrypt(packet)  # which also refuses a payload that should not be in the clear
            if packet is None:
                outcomes["malformed"] += 1
                return None
        outcomes["accepted"] += 1
        self.suspicion = None
        return packet if packet.kind == HELLO or not self.blocked else None

    def hello(self, now: float, echo: int = 0) -> None:
        """Challenge whoever is at the far end now."""
        if now - self._last_hello[echo != 0] < HELLO_GAP:
            return
        if not self._challenge or now - self._challenge_at > CHALLENGE_LIFE:
            self._challenge, self._challenge_at, self._challenges_sent = self.wire.random(64) | 1, now, 0
        self._challenges_sent += 1
        self._last_hello[echo != 0] = now
        self._send_hello(self._challenge, echo)

    def probe(self, now: float) -> None:
        """Send a challenge that opens no session. Its echo shows that the link works both ways."""
        challenge = self.wire.random(64) | 1
        self.probes[challenge] = now
        self._send_hello(challenge)

    def on_timer(self, now: float) -> None:
        if now >= self.hello_at:
            if self.peer_boot is None:
                self.hello(now)
                self.hello_at = now + min(HELLO_RETRY * 2 ** min(self._challenges_sent, 8), BEACON)
            else:
                if self.counter == self._counter_at_beacon:
                    self._send_hello()
                self.hello_at = now + BEACON
            self._counter_at_beacon = self.counter
        self.wire.wake(self.hello_at)

    def measure(self, sample: float) -> None:
        """RFC 6298's estimate, with a floor for a local network in place of its one second."""
        self.least_rtt = min(sample, self.least_rtt or sample)
        if self.rtt is None:
            self.rtt, self._rtt_deviation = sample, sample / 2
        else:
            self._rtt_deviation += (abs(self.rtt - sample) - self._rtt_deviation) / 4
            self.rtt += (sample - self.rtt) / 8
        self.rto = self.rtt + max(4 * self._rtt_deviation, LEAST_MARGIN)

    def _encrypts(self) -> bool:
        """A line's link does if it must. The others do whenever they can."""
        return self.peer.must_encrypt or (not self._is_line and self.peer.key != NO_KEY and self.release.encrypts)

    def _on_hello(self, packet: Packet, known: bool, now: float) -> bool:
        challenge, echo, digest = _HELLO.unpack(packet.payload)
        self._addressee = Release.of(packet.flags)
        if echo and echo == self._challenge:
            if self._challenges_sent == 1:
                self.measure(now - self._challenge_at)
            self._challenge, self.echoed_at = 0, now
            if not known:  # all that it sent before this answer may be a recording
                self.peer_boot, self._newest, self._seen = packet.boot, packet.counter, _WINDOW_MASK
                self._first, self.release, known = packet.counter, self._addressee, True
                self.encrypted = self._encrypts()
        if not known:
            self.hello(now, challenge)
            return False
        self.peer_digest, self.disagrees = digest, not self.peer.agrees_with(digest)
        if echo in self.probes:
            self.round_trips.append(now - self.probes.pop(echo))
        if challenge:
            self._send_hello(echo=challenge)
        return True

    def _send_hello(self, challenge: int = 0, echo: int = 0) -> None:
        digest = self.peer.digest if self._addressee is Release.CURRENT else self.peer.older_digest
        self.send(HELLO, _HELLO.pack(challenge, echo, digest), flags=Release.CURRENT)
