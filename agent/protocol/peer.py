"""How one end of a link is described, and what can be wrong with the other."""

import hashlib
from enum import StrEnum
from typing import Any, NamedTuple

import msgpack

from agent.runtime.settings import Settings

ANYWHERE = "*"  # listen on every interface, IPv4 and IPv6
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

    @property
    def active(self) -> bool:
        return bool(self.drop or self.delay_ms or self.jitter_ms)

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
    digest: bytes = bytes(8)  # of what both ends must believe alike
    older_digest: bytes = b""  # the same, as earlier releases make it
    impairment: Impairment = Impairment()
    must_encrypt: bool = False  # so it refuses a far end that cannot

    def agrees_with(self, digest: bytes) -> bool:
        return digest in (self.digest, self.older_digest)


class FaultKind(StrEnum):
    STALE = "stale"  # its config, its key or its protocol is from another deployment
    UNRESOLVED = "unresolved"  # its name leads to no address


class Fault(NamedTuple):
    """What is wrong with the far end of a link."""

    kind: FaultKind
    message: str


def digest_of(content: object, key: bytes) -> bytes:
    """Keyed, because a load has too few likely values to hide behind a plain hash."""
    return hashlib.blake2b(msgpack.packb(content), key=key, digest_size=8, person=b"terms").digest()


def by_name(value: Any) -> Any:
    """What a digest covers: of rows and settings, a sorted map of the values that differ from their defaults."""
    if isinstance(value, Settings):
        stated = value.to_wire()
    elif hasattr(value, "_fields"):
        stated = {name: item for name, item in value._asdict().items() if item != value._field_defaults.get(name)}
    elif isinstance(value, list | tuple):
        return [by_name(item) for item in value]
    else:
        return value + 0.0 if isinstance(value, int | float) else value  # equal numbers get equal bytes
    return {name: by_name(stated[name]) for name in sorted(stated)}
