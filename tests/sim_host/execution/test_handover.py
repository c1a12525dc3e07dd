"""One deploy serves any experiment: the host hands each Pi its part."""

import random
from collections import Counter
from dataclasses import replace

import pytest
from scapy.layers.inet import UDP
from scapy.utils import rdpcap

from agent.daemon.host_link import accept, handover
from agent.devices.config import Control
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.errors import InputError
from agent.protocol.packet import HOST, decode
from agent.protocol.peer import Address
from agent.runtime.settings import Schedule, Settings
from sim_host import load_feeder, run, solve
from sim_host.execution.placement import Pi, Testbed, place
from sim_host.execution.simulation.simulator import Faults
from sim_host.execution.simulation.trials import problem_in_run
from sim_host.testbed.file import load_testbed
from tests.agent.protocol.documented import decrypted
from tests.support import ROOT, column, host, host_json, random_feeder, random_mesh

SMALL = load_feeder(ROOT / "configs/small-feeder.yaml")


def rack(feeder, groups, **more):
    pis = tuple(Pi(tuple(own), Address(f"pi{n}", 1), name=f"pi{n}") for n, own in enumerate(groups) if own)
    return Testbed(feeder, Address("host", 1), pis, bytes(range(32)), **more)


def dealt(feeder, dice):
    chosen = dice.sample([bus.id for bus in feeder.buses], dice.randint(1, min(6, len(feeder.buses))))
    return rack(feeder, [chosen[n::3] for n in range(3)])


@pytest.mark.parametrize(("seeds", "experiments"), [(12, 4), pytest.param(30, 50, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_experiments_follow_each_other_through_faults_and_never_mix(seeds, experiments, simulate):
    """Most have the same buses and lines, so that only the hand-over tells their loads apart."""
    happened = Counter()
    for seed in range(seeds):
        dice, base = random.Random(seed), random_feeder(seed, 6)
        faults = Faults.drawn(dice)
        faults = replace(faults, restarts=experiments * faults.restarts // 2, until=faults.until * experiments / 2)
        simulator = simulate(rack(SMALL, [["junction"], ["mill"], ["farm"]]), faults, seed)
        bed = dealt(base, dice)
        for _ in range(experiments):
            loads = tuple(bus._replace(p_kw=bus.p_kw * dice.uniform(0.98, 1)) for bus in base.buses)
            same_places = replace(bed, feeder=replace(base, buses=loads))
            bed = dice.choice([same_places, dealt(same_places.feeder, dice)])
            other = dice.choice([bed, bed, bed, simulator.testbed, dealt(random_mesh(seed, 5), dice)])
            assert problem_in_run(simulator, other, Settings()) == "", seed
        happened += simulator.happened
    assert happened["restart"] > seeds / 2 and happened["loss"] > 100


def test_a_schedule_goes_back_to_the_installed_config(simulate):
    groups = [["substation", "junction"], ["school", "village"], ["mill", "farm"]]
    simulator = simulate(rack(SMALL, groups, schedule=Schedule(1.0, Settings())), Faults(), 0)
    simulator.run(3.0)
    assert problem_in_run(simulator, rack(load_feeder("case22"), [[], ["4"], ["9"]]), Settings()) == ""
    farm = simulator.daemons[Address("pi2", 1)].core
    farm.status_link.setpoints.clear()
    simulator.run(simulator.now + 60)
    solar = next(unit for unit in solve(SMALL).generators if unit["id"] == "solar")
    assert farm.status_link.setpoints == {"solar": pytest.approx((solar["p_kw"], solar["q_kvar"]))}


def test_status_forgets_the_set_points_of_earlier_experiments(simulate):
    simulator = simulate(rack(SMALL, [["farm"]]), Faults(), 0)
    for feeder, name in ((SMALL, "solar"), (with_solar(id="wind"), "wind"), (SMALL, "solar")):
        assert problem_in_run(simulator, rack(feeder, [["farm"]]), Settings()) == ""
        assert list(simulator.daemons[Address("pi0", 1)].core.status_link.setpoints) == [name]


def with_solar(**changes):
    units = tuple(unit._replace(**changes) if unit.id == "solar" else unit for unit in SMALL.generators)
    return replace(SMALL, generators=units)


@pytest.mark.parametrize(
    ("feeder", "bus", "words"),
    [
        (with_solar(cost_per_mwh=3.0, p_max_kw=300.0), "farm", ""),
        (with_solar(p_max_kw=401.0), "farm", "has a p_max_kw of 400, and this run gives solar 401"),
        (with_solar(id="wind"), "farm", "is generator solar at bus farm, which this run does not give it"),
        (SMALL, "mill", "is generator solar at bus farm, which this run does not give it"),
    ],
)
def test_a_pi_with_a_device_refuses_a_run_that_changes_what_it_is(feeder, bus, words):
    site = {"devices": {"pi0": (SunSpecDevice("inverter:502", generator="solar"),)}}
    (installed,) = place(rack(SMALL, [["farm"]], **site, control=Control(write=True))).daemons
    (wanted,) = place(rack(feeder, [[bus]], **site, control=Control(write=True))).daemons
    if words:
        with pytest.raises(InputError, match=words):
            accept(installed, handover(wanted))
    else:
        part = accept(installed, handover(wanted))
        assert (part.generators, part.keys["farm", "mill"]) == (wanted.generators, wanted.keys["farm", "mill"])
        with pytest.raises(InputError, match="its devices are not those of the testbed file"):
            accept(installed, handover(replace(wanted, devices=())))


@pytest.fixture
def named(lab):
    lab.deploy("case22", [["4"], ["9"], []], names=["ada", "bo", "spare"])
    lab.start()
    return lab


def test_one_deploy_runs_other_feeders_placements_and_options(named):
    for options in (
        {"source_voltage": 1.02, "objective": "loss"},
        {"feeder": "case141-dg", "edge": "14,22,39"},
        {"feeder": ROOT / "tests/circuits/two_feeds.dss", "edge": ["north", "lane"], "objective": "loss"},
        {"feeder": "case69", "edge": "9,61", "algorithm": "enapp", "objective": "loss", "areas": 3},
        {},
    ):
        result = run(named.file, **options)
        here = {key: value for key, value in options.items() if key not in ("feeder", "edge")}
        assert result.status == "converged", result.message
        assert column(result) == pytest.approx(column(solve(options.get("feeder", "case22"), **here)), abs=1e-8)
    assert [(agent["name"], agent["bus"]) for agent in result.agents] == [("ada", "4"), ("bo", "9")]
    assert "needs 4 Pis" in host("run", named.file, "--edge", "2,3,4,5").stderr


@pytest.mark.slow
def test_compare_uses_the_rack(named):
    options = ("--algorithms", "newton,d-sdp-admm", "--testbed", named.file, "--edge", "14,96")
    rows = host_json("compare", "case141-dg", *options)["methods"]
    assert [(row["rack_status"], 1e3 < row["rack_bytes"] < 1e6) for row in rows] == [("converged", True)] * 2
    assert "bytes/Pi" in host("compare", "case141-dg", *options).stdout


def test_a_capture_holds_no_key_or_load_and_a_pi_hears_of_its_own_load_alone(named, tmp_path):
    feeder = load_feeder("case22")
    feeder = replace(feeder, buses=tuple(bus._replace(p_kw=10 + int(bus.id) * 1.0101) for bus in feeder.buses))
    assert run(named.file, feeder=feeder, edge="5,6", pcap=tmp_path / "x.pcap").status == "converged"
    datagrams = [bytes(frame[UDP].payload) for frame in rdpcap(str(tmp_path / "x.pcap"))]
    bed = load_testbed(named.file, read_feeder=lambda *_: feeder, deal=lambda _: [("5",), ("6",)])
    keys = [bed.secret, *(key for daemon in place(bed).daemons for key in daemon.keys.values())]
    assert not any(form in b"".join(datagrams) for key in keys for form in (key[:8], key[:8].hex().encode()))
    to_ada = [data for data in datagrams if (decode(data).sender, decode(data).receiver) == (HOST, "ada")]
    heard = b"".join(decrypted(data, place(bed).daemons[0].host_key) for data in to_ada)
    assert [bus.id for bus in feeder.buses if repr(bus.p_kw).encode() in heard] == ["5"]
    assert not [bus.id for bus in feeder.buses if repr(bus.p_kw).encode() in b"".join(datagrams)]
    assert sum(len(data) + 42 for data in to_ada) < 5000


@pytest.mark.slow
def test_the_real_cause_of_a_silence_is_named(named):
    text, (port, *_) = named.file.read_text(), named.ports
    named.file.write_text(text.replace(f"127.0.0.1:{port}", f"127.0.0.2:{port}"))
    message = host_json("run", named.file, "--timeout", 2.5, code=1)["message"]
    assert f"Pi ada is not at 127.0.0.2:{port}: its packets come from 127.0.0.1:{port}" in message
