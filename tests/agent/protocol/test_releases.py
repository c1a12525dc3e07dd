"""What a link learns of the far end's release, and the digests and messages that differ by it."""

import random
import struct
from dataclasses import fields, replace

import pytest

from agent.daemon.config import AgentConfig
from agent.feedback.meters import MOST_UNREAD, MeterHistory
from agent.grid.elements import Bus, Generator, Line
from agent.protocol import packet as p
from agent.protocol.channel import Channel, Wire
from agent.protocol.peer import Address, FaultKind, Peer
from agent.protocol.releases import Release, current_report, faults_in
from agent.protocol.run import outcome_from_wire
from agent.runtime.settings import Schedule, Settings

ROWS = {"buses": Bus("a", 11), "lines": Line("l", "a", "b", 11, 1, 1), "generators": Generator("g", "a")}
CONFIG = AgentConfig("a", Address("pi", 1), None, neighbours=(), **{table: (row,) for table, row in ROWS.items()})
WORDS = {"algorithm": "pds", "objective": "loss", "stop": "paper", "exchange": "request"}


def scheduled(**settings):
    return replace(CONFIG, schedule=Schedule(1.0, Settings(**settings))).host_peer()


def test_every_change_of_one_setting_gives_another_digest():
    """Each number becomes 1 if it may, which is also what a true flag counts as."""
    values = {field.name: 1 for field in fields(Settings)} | WORDS | {"meter_noise": 0.1}
    peers = [scheduled(), *(scheduled(**{name: value}) for name, value in values.items())]
    assert len({peer.digest for peer in peers}) == len(peers)
    assert scheduled(feedback=True).older_digest == scheduled(carry_on=True).older_digest
    assert scheduled(step=1).digest == scheduled(step=1.0, feedback=False).digest


def test_every_change_of_one_field_of_a_row_gives_another_digest():
    changes = [(table, row._replace(**{name: 7})) for table, row in ROWS.items() for name in row._fields]
    digests = {replace(CONFIG, **{table: (row,)}).host_peer().digest for table, row in changes}
    assert len(digests - {CONFIG.host_peer().digest}) == len(changes) - 1  # but the battery, which is handed over


@pytest.mark.parametrize(
    ("flags", "release", "digest"),
    [(0, "V0_1", b"position"), (8, "V0_2", b"position"), (56, "CURRENT", b"by name."), (184, "CURRENT", b"by name.")],
)
def test_a_hello_is_answered_with_the_digest_that_its_sender_knows(flags, release, digest):
    wire = Wire(random.Random(0).getrandbits)
    ours = Channel(Peer("a", "b", None, digest=b"by name.", older_digest=b"position"), wire)
    theirs = Channel(Peer("b", "a", None), Wire(wire.random))
    ours.accept(theirs.send(p.HELLO, struct.pack("<QQ8s", 5, 0, digest), flags=flags), 0.0)
    challenge, echo, answer = struct.unpack("<QQ8s", p.decode(wire.out[-1][1]).payload)
    assert (echo, answer) == (5, digest)
    assert ours.accept(theirs.send(p.HELLO, struct.pack("<QQ8s", 0, challenge, digest), flags=flags), 0.0)
    assert (ours.release.name, ours.fault) == (release, None)

    ours.accept(Channel(theirs.peer, theirs.wire).send(p.HELLO, bytes(24)), 1.0)  # as if recorded before an upgrade
    assert ours.release.name == release


@pytest.mark.parametrize("bus", ["675.2", "Mill Lane", "the pump at bus 4 shows off"])
def test_release_0_2_names_a_faulty_meter_in_its_message(bus):
    wild, stuck, unread = MeterHistory(), MeterHistory(), MeterHistory()
    for meter, reading, solved in ((wild, 1.3, 1.0), (stuck, 1.0, 1.0), (stuck, 1.0, 1.01)):
        meter.begin_run(True, reading)
        meter.take(solved, 0.0, (), 1.05)
    for _ in range(MOST_UNREAD + 1):
        unread.begin_run(False, None)
    messages = [f"the voltage meter at bus {bus} {meter.fault}" for meter in (wild, stuck, unread)]
    report = current_report(Release.V0_2, {"outcome": {"status": "converged"}, "feedback": [[0.0], False, messages]})
    assert [fault.subject for fault in outcome_from_wire(report).feedback.faults] == [bus] * 3


def test_only_an_earlier_releases_faults_are_told_apart_by_their_words():
    summary = {"faults": [("4", "the name pi does not resolve"), ("5", "it has a stale config")]}
    kinds = [FaultKind.UNRESOLVED, FaultKind.STALE]
    assert [fault.kind for fault in faults_in(Release.V0_2, summary).values()] == kinds
    stated = summary | {"fault_kinds": kinds[::-1]}
    assert [fault.kind for fault in faults_in(Release.CURRENT, stated).values()] == kinds[::-1]
