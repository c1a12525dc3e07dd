"""`encryption: true`, from the testbed file to the capture."""

import random
import struct
from dataclasses import replace

import pytest
from scapy.utils import rdpcap

from agent.daemon.config_file import config_text, load_config
from agent.errors import InputError
from agent.protocol.packet import DATA_UP, HELLO, floats
from agent.protocol.peer import Address
from agent.runtime.settings import Schedule, Settings
from sim_host import EdgeOPF, load_feeder, run, solve
from sim_host.execution.placement import Pi, Testbed, place
from sim_host.execution.simulation.simulator import Faults
from sim_host.execution.simulation.trials import problem_in_run
from sim_host.testbed.file import load_testbed
from sim_host.traffic.summary import analyse
from tests.agent.protocol.documented import decrypted
from tests.support import ROOT, column, host_json

SMALL = load_feeder(ROOT / "configs/small-feeder.yaml")
GROUPS = (("substation", "junction"), ("school", "village"), ("mill", "farm"))


def rack(**more):
    pis = tuple(Pi(own, Address(f"pi{n}", 1)) for n, own in enumerate(GROUPS))
    return Testbed(SMALL, Address("host", 1), pis, bytes(range(32)), **more)


@pytest.mark.parametrize("deployed", [True, False])
def test_faults_change_nothing_and_a_seed_replays_a_run(deployed, simulate):
    for seed in range(4):
        traces = set()
        for _ in range(2):
            simulator = simulate(rack(encryption=deployed), Faults.drawn(random.Random(seed)), seed)
            assert problem_in_run(simulator, rack(encryption=True), Settings()) == ""
            traces.add(simulator.trace)
        assert len(traces) == 1


def test_a_pi_that_was_deployed_with_encryption_refuses_a_run_without(simulate):
    problem = problem_in_run(simulate(rack(encryption=True)), rack(), Settings())
    assert "refuses this run: it was deployed with 'encryption: true'" in problem


def test_a_schedule_runs_encrypted(simulate):
    simulator = simulate(rack(encryption=True, schedule=Schedule(1.0, Settings())))
    simulator.run(3.0)
    farm = simulator.daemons[Address("pi2", 1)].core
    solar = next(unit for unit in solve(SMALL).generators if unit["id"] == "solar")
    assert farm.status_link.setpoints == {"solar": pytest.approx((solar["p_kw"], solar["q_kvar"]))}
    assert [link.encrypted for link in farm.endpoint.neighbour_links] == [True]


def test_no_digest_of_a_config_in_the_clear_passes_for_an_encrypted_one():
    clear, encrypted = (place(rack(encryption=wanted)).daemons[2] for wanted in (False, True))
    for ours, theirs in zip(*([each.host_peer(), *each.line_peers()] for each in (clear, encrypted)), strict=True):
        assert not ours.agrees_with(theirs.digest) and not ours.agrees_with(theirs.older_digest)


def test_encryption_without_keys_is_refused(tmp_path):
    file = tmp_path / "file.yaml"
    pis = 'pis: [{buses: [4], address: "127.0.0.1:5001"}]'
    testbed = f'format: 1\nfeeder: case22\nhost: "127.0.0.1:5000"\n{pis}\nauthentication: false\nencryption: true\n'
    config = config_text(replace(place(rack(encryption=True)).daemons[0], keys={}))
    for text, load in ((testbed, load_testbed), (config, load_config)):
        file.write_text(text)
        with pytest.raises(InputError, match="encryption needs keys"):
            load(file)


@pytest.mark.slow
def test_a_capture_holds_nothing_readable_and_is_counted_whole(lab, tmp_path):
    lab.deploy("case22", [["4"], ["5"]], extra="encryption: true")
    lab.start()
    feeder, capture = load_feeder("case22"), tmp_path / "x.pcap"
    feeder = replace(feeder, buses=tuple(bus._replace(p_kw=bus.p_kw + 1.125) for bus in feeder.buses))
    result = run(lab.file, feeder=feeder, pcap=capture)
    assert column(result) == pytest.approx(column(solve(feeder)), abs=1e-8)

    packets = [frame[EdgeOPF] for frame in rdpcap(str(capture))]
    carrying = [packet for packet in packets if packet.data and packet.kind != HELLO]
    assert all(packet.encrypted and not (packet.values or packet.content) for packet in carrying)
    figures = analyse(capture)
    assert (figures["packets"], figures["encrypted"]["packets"]) == (len(packets), len(carrying))

    listed = host_json("traffic", capture, "--packets", "--limit", 0)["listing"]
    counted = [row["values"] for row in listed if "encrypted" in row["flags"] and row["kind"] == "data up"]
    assert sorted(counted) == sorted((len(p.data) - 16) // 8 for p in carrying if p.kind == DATA_UP)

    _, leaf = place(load_testbed(lab.file)).daemons
    sent = [decrypted(bytes(p), leaf.keys["5", "4"]) for p in carrying if (p.sender, p.kind) == ("5", DATA_UP)]
    numbers = {value for message in sent for value in floats(len(message) // 8).unpack(message) if value % 1}
    forms = [b"p_kw", b"cost", b"vm_pu", *(struct.pack(form, value) for value in numbers for form in ("<d", ">d"))]
    assert len(numbers) > 10 and not [form for form in forms if form in capture.read_bytes()]

    pis = host_json("status", lab.file, "--timeout", 30)["pis"]
    assert {row["encrypted"] for pi in pis for row in (pi, *pi["links"])} == {True}
