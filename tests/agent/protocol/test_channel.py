"""What one end of a link accepts, and what it says about the rest."""

import random
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.protocol import channel as channel_module
from agent.protocol import packet as p
from agent.protocol.channel import CHALLENGE_LIFE, HELLO_GAP, WINDOW, Channel, Wire
from agent.protocol.endpoint import Endpoint
from agent.protocol.peer import Peer

KEY, OTHER_KEY = b"k" * 32, b"o" * 32


class Link:
    """The ends "a" and "b", a clock, and a tape of all that each has sent."""

    def __init__(self, **at_a):
        self.dice, self.clock = random.Random(0), count(1.0)
        self.tape = {"a": [], "b": []}
        self.peers = {"a": Peer("a", "b", None, KEY)._replace(**at_a), "b": Peer("b", "a", None, KEY)}
        self.restart("a")
        self.restart("b")

    def restart(self, end):
        setattr(self, end, Channel(self.peers[end], Wire(self.dice.getrandbits)))

    def take(self, end):
        wire = getattr(self, end).wire
        sent, wire.out = [datagram for _, datagram in wire.out], []
        self.tape[end] += sent
        return sent

    def to_b(self, datagram):
        return self.b.accept(datagram, next(self.clock))

    def greet(self):
        self.a.hello(next(self.clock))
        self.b.hello(next(self.clock))
        for _ in range(5):
            for datagram in self.take("a"):
                self.to_b(datagram)
            for datagram in self.take("b"):
                self.a.accept(datagram, next(self.clock))
        assert not self.a.wire.out, "the greeting never ends"
        return self

    def data(self, number=1):
        for _ in range(number):
            self.a.send(p.DATA_UP, bytes(8), run=1)
        return self.take("a")


def test_nothing_sent_before_the_challenge_was_answered_is_accepted():
    link = Link()
    first, second = link.data(2)
    assert link.to_b(first) is None
    link.greet()
    assert (link.to_b(first), link.to_b(second)) == (None, None)
    assert link.to_b(*link.data()).payload == bytes(8)


@pytest.mark.parametrize(("age", "accepted"), [(1, True), (WINDOW - 1, True), (WINDOW, False), (WINDOW + 1, False)])
def test_the_edges_of_the_window(age, accepted):
    link = Link().greet()
    sent, before = link.data(2 * WINDOW), link.b.wire.outcomes["duplicate"]
    assert link.to_b(sent[-1])
    assert (link.to_b(sent[-1 - age]) is not None) == accepted
    assert (link.to_b(sent[-1 - age]), link.to_b(sent[-1])) == (None, None)
    assert link.b.wire.outcomes["duplicate"] - before == 3 - accepted


@pytest.mark.parametrize("leap", [1, WINDOW - 1, WINDOW, WINDOW + 1, 2**62])
def test_a_leap_of_the_counter_does_not_forget_a_packet(leap):
    link = Link().greet()
    (first,) = link.data()
    assert link.to_b(first)
    link.a.counter += leap - 1
    assert link.to_b(*link.data())
    assert link.to_b(first) is None


@given(st.lists(st.builds(lambda n, near: n * WINDOW + near, st.integers(0, 2), st.integers(0, 3)), max_size=30))
def test_in_any_order_a_packet_is_accepted_exactly_if_it_is_new_and_recent(order):
    link, seen = Link().greet(), set()
    base = link.a.counter
    for number in order:
        link.a.counter = base + number
        expected = number not in seen and number > max(seen, default=0) - WINDOW
        assert (link.to_b(*link.data()) is not None) == expected
        seen.add(number)


def test_an_endpoint_ignores_its_own_packets_sent_back_to_it():
    link = Link().greet()
    link.data()
    endpoint = Endpoint((), (), link.dice.getrandbits)
    channel = endpoint.connect(link.peers["a"])
    channel.hello(0.0)
    assert list(endpoint.pop_events(0.0)) == []
    reflected = [datagram for _, datagram in endpoint.datagrams()] + link.tape["a"]
    for datagram in reflected:
        endpoint.receive(datagram, next(link.clock))
        endpoint.receive(datagram[:4] + channel.inbound_tag + datagram[8:], next(link.clock))
    assert list(endpoint.pop_events(next(link.clock))) == []
    assert (channel.peer_boot, endpoint.datagrams()) == (None, [])
    counted = {name: number for name, number in endpoint.wire.outcomes.items() if number}
    assert counted == {"malformed": len(reflected), "bad_mac": len(reflected)}


def test_another_links_key_does_not_speak_for_a_trusted_sender():
    link = Link().greet()
    (genuine,) = link.data()
    assert link.to_b(p.encode(p.decode(genuine)[:-1], p.signer(OTHER_KEY))) is None
    assert link.to_b(genuine), "the refused packet used up its counter"
    assert link.b.fault is None


def test_nothing_is_parsed_before_the_mac(monkeypatch):
    link, parsed = Link().greet(), []
    monkeypatch.setattr(channel_module, "decode", lambda datagram: parsed.append(datagram) or p.decode(datagram))
    (genuine,) = link.data()
    for datagram in (b"", genuine[:-1], genuine[:-1] + bytes([genuine[-1] ^ 1]), genuine):
        link.to_b(datagram)
    assert parsed == [genuine]


def test_a_wrong_key_gets_no_reply_and_is_named():
    link = Link(key=OTHER_KEY)
    link.a.hello(0.0)
    assert [link.to_b(datagram) for datagram in link.data()] == [None, None]
    assert (link.take("b"), link.b.peer_boot, link.b.wire.outcomes["bad_mac"]) == ([], None, 2)
    assert "wrong key" in link.b.fault.message


def test_another_version_gets_no_reply_and_is_named():
    link = Link()
    assert link.to_b(p.encode((p.VERSION + 1, link.b.inbound_tag, "a layout of its own"), p.signer(KEY))) is None
    assert link.take("b") == []
    assert f"protocol version {p.VERSION + 1}, and we speak {p.VERSION}" in link.b.fault.message


def test_a_stale_digest_is_named_at_both_ends_until_it_is_mended():
    link = Link(digest=b"outdated").greet()
    assert "stale config" in link.a.fault.message
    assert "stale config" in link.b.fault.message
    assert link.to_b(*link.data()) is None
    link.peers["a"] = link.peers["a"]._replace(digest=link.b.peer.digest)
    link.restart("a")
    assert link.greet().to_b(*link.data())
    assert link.a.fault is link.b.fault is None


@pytest.mark.parametrize("greeted_again", [False, True])
@pytest.mark.parametrize("restarted", ["a", "b", "ab"])
def test_a_recorded_session_is_useless_after_a_restart(restarted, greeted_again):
    link = Link().greet()
    assert all(map(link.to_b, link.data(5)))
    recording = list(link.tape["a"])
    for end in restarted:
        link.restart(end)
    if greeted_again:
        link.greet()
    trusted = link.b.peer_boot
    assert not any(map(link.to_b, recording * 2))
    assert link.b.peer_boot == trusted
    assert link.greet().to_b(*link.data())
    assert not any(map(link.to_b, recording))


def test_an_answer_to_an_expired_challenge_is_refused():
    link = Link()
    link.b.hello(0.0)
    link.a.accept(*link.take("b"), 0.0)
    link.b.hello(CHALLENGE_LIFE + 1)
    assert link.b.accept(*link.take("a"), CHALLENGE_LIFE + 1) is None
    assert link.b.peer_boot is None


def test_a_recording_draws_few_challenges():
    link = Link().greet()
    link.data()
    link.restart("b")
    for step in range(1000):
        for datagram in link.tape["a"]:
            link.b.accept(datagram, step / 1000)
    assert 0 < len(link.take("b")) <= 2 * (1 / HELLO_GAP + 1)  # those with an echo, and those without
