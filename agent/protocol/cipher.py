"""Encrypts payloads with libsodium's XChaCha20-Poly1305. The header stays readable, as associated data.

Each direction of a link has its own key. The nonce is the sender's boot, counter and run, which the header already
holds: the counter never goes back within a boot, and the boot is drawn anew at each start. Nothing that is received
has a part in it, so no recording can bring a nonce back.
"""

import hashlib
from struct import Struct

import msgpack
from nacl.bindings import crypto_aead_xchacha20poly1305_ietf_decrypt, crypto_aead_xchacha20poly1305_ietf_encrypt
from nacl.exceptions import CryptoError

from agent.protocol.packet import TAG_BYTES, Packet
from agent.protocol.peer import KEY_BYTES

Header = tuple[int | str | bytes, ...]  # the fields of a `Packet` before its payload

_NONCE = Struct("<QQQ")
_BOOT, _COUNTER, _RUN, _PAYLOAD = map(Packet._fields.index, ("boot", "counter", "run", "payload"))
_pack = msgpack.Packer().pack


class Cipher:
    """For one direction of one link."""

    def __init__(self, link_key: bytes, sender: str, receiver: str) -> None:
        names = f"{sender}\0{receiver}".encode()
        self._key = hashlib.blake2b(names, key=link_key, digest_size=KEY_BYTES, person=b"encrypt").digest()

    def encrypt(self, header: Header, payload: bytes) -> bytes:
        return crypto_aead_xchacha20poly1305_ietf_encrypt(payload, _pack(header), _nonce(header), self._key)

    def decrypt(self, packet: Packet) -> Packet | None:
        """The packet with its payload in the clear, or None if this key and header did not encrypt it."""
        if len(packet.payload) < TAG_BYTES:
            return None
        header = packet[:_PAYLOAD]
        try:
            clear = crypto_aead_xchacha20poly1305_ietf_decrypt(packet.payload, _pack(header), _nonce(header), self._key)
        except CryptoError:
            return None
        return packet._replace(payload=clear)


def _nonce(header: Header) -> bytes:
    return _NONCE.pack(header[_BOOT], header[_COUNTER], header[_RUN])
