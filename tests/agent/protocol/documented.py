"""Decryption as docs/protocol.md describes it, with none of the product's code."""

import hashlib
import struct

import msgpack
from nacl.secret import Aead


def decrypted(datagram, link_key):
    """The payload in the clear."""
    *header, payload, _ = msgpack.unpackb(datagram)
    _, _, boot, counter, _, sender, receiver, run, _, flags, *_ = header
    if not flags & 64:
        return payload
    key = hashlib.blake2b(f"{sender}\0{receiver}".encode(), key=link_key, digest_size=32, person=b"encrypt").digest()
    return Aead(key).decrypt(payload, msgpack.packb(header), struct.pack("<QQQ", boot, counter, run))
