"""A host and a port, as files spell them."""

import ipaddress
import re

from agent.protocol.peer import ANYWHERE, Address

_ADDRESS = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<name>\*|[A-Za-z0-9_][A-Za-z0-9_.-]{0,252})):(?P<port>[0-9]{1,5})")


def parse_address(text: str, wildcard: bool = False) -> Address:
    """Raises ValueError with a sentence for the user. A `wildcard` may stand for every interface."""
    match = _ADDRESS.fullmatch(text)
    if match and 0 < int(match["port"]) < 65536 and _is_host(match["v6"], match["name"], wildcard):
        return Address(match["v6"] or match["name"], int(match["port"]))
    examples = '192.168.1.20:5000, pi3.local:5000 or "[fd00::20]:5000"'
    raise ValueError(f"{text[:80]!r} is not an address with a port. Write it like {examples}.")


def _is_host(v6: str | None, name: str | None, wildcard: bool) -> bool:
    if name == ANYWHERE:
        return wildcard
    if name is not None and not re.fullmatch(r"[0-9.]+", name):
        return all(0 < len(label) < 64 for label in name.removesuffix(".").split("."))
    try:
        address = ipaddress.IPv4Address(name) if v6 is None else ipaddress.IPv6Address(v6)
    except ValueError:
        return False
    return wildcard or not (address.is_unspecified or address.is_multicast)
