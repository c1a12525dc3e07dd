"""How one end of a link is described, and what the links of one process share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from agent.protocol.channel import Channel

KEY_BYTES = 32
NO_KEY = bytes(KEY_BYTES)  # with authentication off, the MAC is only a checksum
OUTCOMES = ("accepted", "duplicate", "bad_mac", "malformed", "resent")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Impairment(NamedTuple):
    """Faults for experiments. They are applied on receipt, so a capture shows all that was sent."""

    drop: float = 0.0  # probability
    delay_ms: float = 0.0  # one way
    jitter_ms: float = 0.0  # the delay varies evenly by up to this, either way
    seed: int = 0

    @classmethod
    def from_wire(cls, data: object) -> "Impairment | None":
        match data:
            case [float(drop), float(delay_ms), float(jitter_ms), int(seed)]:
                return cls(drop, delay_ms, jitter_ms, seed)
        return None


class Peer(NamedTuple):
    local: str
    remote: str
    address: Address | None  # None: in this process, or (on a status link) wherever it last spoke from
    key: bytes = NO_KEY
    terms: bytes = bytes(8)  # digest of what both ends must believe alike
    impairment: Impairment = Impairment()


@dataclass
class Wire:
    random: Callable[[int], int]  # that many random bits
    out: "list[tuple[Channel, bytes]]" = field(default_factory=list)
    wake_at: float = inf  # no timer is due before this
    outcomes: dict[str, int] = field(default_factory=lambda: dict.fromkeys(OUTCOMES, 0))

    def wake(self, when: float) -> float:
        if when < self.wake_at:
            self.wake_at = when
        return when
