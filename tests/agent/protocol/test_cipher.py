"""Which payloads a link encrypts, and what recordings and older peers can do about that."""

import random
import struct

import msgpack
import pytest

from agent.protocol import packet as p
from agent.protocol.channel import Channel, Wire
from agent.protocol.exchange import Exchange
from agent.protocol.peer import NO_KEY, Peer
from tests.agent.protocol.documented import decrypted

KEY, SECRET = b"k" * 32, b"432.125 kW at 39"
RELEASE_0_2 = 8  # the flags of its hellos


def end(local, remote, seed, key=KEY, **more):
    return Channel(Peer(local, remote, None, key, **more), Wire(random.Random(seed).getrandbits))


def taken(channel):
    sent, channel.wire.out = [datagram for _, datagram in channel.wire.out], []
    return sent


def resigned(datagram, **changes):
    return p.encode(p.decode(datagram)._replace(**changes)[:-1], p.signer(KEY))


def greet(ours, theirs, now=0.0, old=False):
    """Returns the far end's hellos. If it is `old`, they are those of release 0.2."""
    hellos = []
    ours.hello(now)
    for _ in range(4):
        for datagram in taken(ours):
            theirs.accept(datagram, now)
        for datagram in taken(theirs):
            hellos.append(resigned(datagram, flags=RELEASE_0_2) if old else datagram)
            ours.accept(hellos[-1], now)
    assert ours.peer_boot is not None
    return hellos


def pair(names=(p.HOST, "a"), old=False, **more):
    ours, theirs = end(*names, 1, **more), end(*names[::-1], 2, **more)
    greet(ours, theirs, old=old)
    return ours, theirs


@pytest.mark.parametrize(
    ("names", "more", "hidden"),
    [
        ((p.HOST, "a"), {}, True),
        (("a", p.STATUS), {}, True),
        (("a", "b"), {"must_encrypt": True}, True),
        (("a", "b"), {}, False),
        ((p.HOST, "a"), {"key": NO_KEY}, False),
    ],
)
def test_a_payload_is_encrypted_as_the_manual_says(names, more, hidden):
    ours, theirs = pair(names, **more)
    datagram = ours.send(p.CONTROL, SECRET, run=2**32 - 1, round_=300, flags=p.MORE, have=4, want=2, seq=70_000)
    assert (SECRET not in datagram) == hidden == ours.encrypted == theirs.encrypted
    assert len(p.decode(datagram).payload) == len(SECRET) + 16 * hidden
    assert decrypted(datagram, KEY) == theirs.accept(datagram, 1.0).payload == SECRET


def test_no_key_stream_comes_twice_through_restarts_and_recordings():
    """Zeros encrypt to the key stream itself. The clock stands still, as it may on a Pi."""
    streams, tape = [], []
    for boot in range(20):
        ours, theirs = end(p.HOST, "a", boot), end("a", p.HOST, 100 + boot // 2)
        tape += greet(ours, theirs)
        for datagram in tape:
            ours.accept(datagram, 0.0)
            streams.append(p.decode(ours.send(p.CONTROL, bytes(16))).payload[:16])
    assert len(set(streams)) == len(streams) > 200


def test_links_that_share_a_key_and_a_boot_share_no_key_stream():
    names = [(p.HOST, "a"), ("a", p.HOST), (p.STATUS, "a"), ("a", p.STATUS)]
    assert len({p.decode(end(*ends, 0).send(p.CONTROL, bytes(16))).payload[:16] for ends in names}) == 4


def test_recorded_hellos_of_an_earlier_release_do_not_downgrade_a_link():
    ours = end(p.HOST, "a", 1)
    recording = greet(ours, end("a", p.HOST, 2), old=True)
    assert SECRET in ours.send(p.CONTROL, SECRET)
    taken(ours)
    greet(ours, end("a", p.HOST, 3), now=1.0)  # it was upgraded
    for channel in (ours, end(p.HOST, "a", 4)):  # and before any session, after a restart of our own
        for now, datagram in enumerate(recording * 2, 2):
            assert channel.accept(datagram, now) is None
            assert SECRET not in channel.send(p.CONTROL, SECRET)


@pytest.mark.parametrize("names", [(p.HOST, "a"), ("a", p.STATUS), ("a", "b")])
def test_a_link_that_must_encrypt_refuses_an_earlier_release(names):
    ours, theirs = pair(names, old=True, must_encrypt=True)
    assert ours.blocked and "release 0.2, which cannot encrypt" in ours.fault.message
    assert ours.accept(theirs.send(p.REQUEST, b""), 1.0) is None
    assert SECRET not in ours.send(p.STOP, SECRET)


def test_a_changed_cut_or_clear_payload_is_refused_even_with_a_good_mac():
    ours, theirs = pair()
    spoilers = [lambda packet, size=size: {"payload": packet.payload[:size]} for size in range(len(SECRET) + 16)]
    spoilers += [
        lambda packet: {"payload": bytes([packet.payload[0] ^ 1]) + packet.payload[1:]},
        lambda packet: {"seq": 1},
        lambda packet: {"flags": 0},
        lambda packet: {"flags": 0, "payload": SECRET},
    ]
    for spoil in spoilers:
        datagram = ours.send(p.CONTROL, SECRET)
        assert theirs.accept(resigned(datagram, **spoil(p.decode(datagram))), 1.0) is None
    assert theirs.wire.outcomes["malformed"] == len(spoilers)


def test_a_changed_cut_or_replayed_packet_changes_nothing():
    ours, theirs = pair()
    datagram = ours.send(p.CONTROL, SECRET)
    flipped = [(int.from_bytes(datagram) ^ 1 << bit).to_bytes(len(datagram)) for bit in range(8 * len(datagram))]
    assert not any(theirs.accept(spoilt, 1.0) for spoilt in flipped + [datagram[:n] for n in range(len(datagram))])
    assert theirs.accept(datagram, 1.0).payload == SECRET
    assert theirs.accept(datagram, 1.0) is None


def test_the_longest_encrypted_packet_fits_a_datagram():
    ours, _ = pair(("x" * 64, "y" * 64), must_encrypt=True)
    ours.counter = 2**63
    Exchange(ours, 2**32 - 1, p.DATA_UP, 0.0, timeout=1.0).send(2**32 - 1, struct.pack("<200d", *range(200)), 0.0)
    first, second = taken(ours)
    assert len(msgpack.packb(p.decode(first)._replace(have=2**63, seq=2**63))) <= p.MAX_DATAGRAM
    assert struct.unpack("<200d", decrypted(first, KEY) + decrypted(second, KEY)) == tuple(range(200))
