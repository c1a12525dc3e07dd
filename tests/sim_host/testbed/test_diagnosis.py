"""What `status` finds, on the simulated network."""

import asyncio
import random
from dataclasses import replace
from math import inf
from statistics import mean, mode

import pytest

from agent.devices.modbus.register_map import MappedDevice
from agent.protocol.peer import Address, Fault, FaultKind
from agent.runtime.settings import Schedule, Settings
from sim_host import load_feeder
from sim_host.cli.status import _describe
from sim_host.execution.placement import Pi, Testbed, place
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.simulator import Faults, Simulator
from sim_host.execution.udp.daemons import Daemons
from sim_host.testbed.diagnosis import diagnose
from sim_host.testbed.inquiry import Inquiry

FEEDER = load_feeder("case22")
HOST, ASKER, A, B = (Address(name, 1) for name in ("host", "asker", "a", "b"))
HEAVIER = replace(FEEDER, buses=tuple(bus._replace(p_kw=2 * bus.p_kw) for bus in FEEDER.buses))
LONGER = replace(FEEDER, lines=tuple(line._replace(r_ohm=2 * line.r_ohm) for line in FEEDER.lines))


def plan(feeder=FEEDER, a=("2",), b=("4",), host=HOST, **more):
    return place(Testbed(feeder, host, (Pi(a, A, name="a"), Pi(b, B, name="b")), bytes(range(32)), **more))


OPEN = []


@pytest.fixture(autouse=True)
def close_simulators():
    yield
    while OPEN:
        OPEN.pop().__exit__()


class Rack(Simulator):
    def __init__(self, installed=None, **faults):
        super().__init__((installed or plan()).testbed, Faults(), seed=0)
        OPEN.append(self)
        self.run(5)
        self.faults = Faults(**faults, until=inf if faults else 0)

    async def ask(self, asked):
        for daemon in self.daemons.values():  # the simulator delivers only to fixed addresses
            channel = daemon.core.status_link.channel
            channel.peer = channel.peer._replace(address=ASKER)
        inquiry = Inquiry(asked, random.Random(self.now).getrandbits, 3.0, self.now)
        carrier = self.attach(ASKER, inquiry.endpoint, inquiry.handle, None)
        carrier._clock_start = 0.0
        serving = asyncio.create_task(carrier.serve())
        async with asyncio.timeout(60):
            while not inquiry.ended:
                await asyncio.sleep(0.01)
        serving.cancel()
        return inquiry

    def status(self, asked=None, at_host=True):
        asked = asked or place(self.testbed)
        inquiry = self.drive(self.ask(asked))
        found = diagnose(asked, inquiry.respondents, at_host)
        assert max(map(len, _describe(found).splitlines())) <= 80
        self.notes = found["notes"]
        return found["pis"]


def between(pis):
    return [link for pi in pis for link in pi["links"] if not link["to_host"]]


def problems(pis):
    return [pi["problem"] for pi in pis]


def test_an_idle_rack_is_well_without_its_host_and_asking_counts_no_duplicate():
    rack = Rack()
    Runner(rack.testbed, Settings(), Daemons(rack)).once()
    before = [pi["packets"]["duplicate"] for pi in rack.status()]
    for _ in range(12):
        pis = rack.status()
    assert [pi["packets"]["duplicate"] for pi in pis] == before
    assert problems(pis) == ["", ""]
    assert [(link["state"], link["loss"]) for link in between(pis)] == [("up", 0)] * 2
    assert all(1 < link["rtt_ms"] < 3 for link in between(pis))
    assert {link["state"] for pi in pis for link in pi["links"] if link["to_host"]} == {"no host"}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("cuts", "states"), [([(A, B)], ["one-way", "down"]), ([(A, B), (B, A)], ["down", "down"])])
def test_a_partition_shows_at_once_and_only_while_it_lasts(cuts, states, restart):
    rack = Rack()
    for cut in cuts:
        rack.cut(*cut, rack.now, 20)
    if restart:
        rack.restart(A, rack.now, 0.1)
        rack.run(10)
    pis = rack.status()
    assert [link["state"] for link in between(pis)] == states
    assert all("the link from bus" in problem for problem in problems(pis))
    rack.run(25)
    assert problems(rack.status()) == ["", ""]


@pytest.mark.parametrize(("loss", "state"), [(0.1, "up"), (0.5, "lossy")])
def test_loss_is_measured(loss, state):
    rack = Rack(loss=loss)
    links = [link for _ in range(4) for pi in rack.status() for link in pi["links"] or () if not link["to_host"]]
    assert mode(link["state"] for link in links) == state
    assert mean(link["loss"] for link in links) == pytest.approx(1 - (1 - loss) ** 2, abs=0.1)


def test_a_dead_pi_is_named_and_its_neighbour_is_not():
    rack = Rack()
    rack.restart(B, rack.now, inf)
    pis = rack.status()
    assert problems(pis) == ["", "it does not answer"]
    assert between(pis[:1])[0]["state"] == "down"


def test_another_experiment_is_a_remark_unless_the_installed_config_matters():
    rack = Rack()
    pis = rack.status(plan(HEAVIER))
    assert problems(pis) == ["", ""] and "hands it its part" in pis[0]["remarks"][0]
    assert "scheduled runs" in rack.status(plan(HEAVIER, schedule=Schedule(1.0, Settings())))[0]["problem"]
    meter = MappedDevice("meter:502", bus="2")
    assert "its devices are not" in rack.status(plan(devices={"a": (meter,)}))[0]["problem"]
    assert "its host is host:1, not other:1" in rack.status(plan(host=Address("other", 1)))[0]["problem"]
    rack.cut(A, B, 0, inf)
    assert all(problems(rack.status(plan(HEAVIER))))
    assert problems(rack.status(plan(b=("20",)))) == ["", ""]  # the file no longer has that link


@pytest.mark.parametrize("other", [Settings(carry_on=True), Settings(step=1)])
def test_a_schedule_that_differs_only_in_which_setting_is_on_is_stale(other):
    rack = Rack(plan(a=("1",), schedule=Schedule(60.0, Settings(feedback=True))))
    assert problems(rack.status()) == ["", ""]
    pis = rack.status(plan(a=("1",), schedule=Schedule(60.0, other)))
    assert pis[0]["problem"] == "it has a stale config, which scheduled runs use"


@pytest.mark.parametrize(("kind", "mend"), [(FaultKind.STALE, "deploy again"), (FaultKind.UNRESOLVED, "check its")])
def test_the_advice_on_a_silent_pi_follows_the_kind_of_fault_that_its_neighbour_found(kind, mend):
    rack = Rack()
    rack.restart(B, rack.now, inf)
    rack.run(rack.now + 1)
    (link,) = (link for link in rack.daemons[A].core.endpoint.neighbour_links if link.peer.address == B)
    link.suspicion = Fault(kind, "it does not matter")
    assert rack.status()[1]["problems"][0].startswith(f"it does not matter; {mend}")


@pytest.mark.parametrize("deployed", [plan(LONGER), plan(b=("20",))])
def test_a_neighbour_that_was_deployed_for_another_experiment_is_no_fault(deployed):
    rack = Rack()
    rack._configs[B] = deployed.daemons[1]
    rack.restart(B, rack.now, 0.1)
    rack.run(10)
    assert problems(rack.status()) == ["", ""]


def test_the_pis_are_not_blamed_on_a_machine_that_is_not_the_host():
    rack = Rack()
    assert problems(rack.status(at_host=False)) == ["", ""]
    rack.cut(ASKER, None, 0, inf)
    assert [pi["problems"] for pi in rack.status(at_host=False)] == [["it does not answer this machine"]] * 2
    assert "This machine is not host:1" in rack.notes[0]


def test_a_long_report_comes_in_pieces_through_loss():
    ids = [bus.id for bus in FEEDER.buses]
    pis = Rack(plan(a=tuple(ids[::2]), b=tuple(ids[1::2])), loss=0.2, duplication=0.2).status()
    assert len(pis[0]["links"]) == len(pis[1]["links"]) > 10


@pytest.mark.parametrize("encryption", [False, True])
def test_the_links_in_the_clear_are_named(encryption):
    pis = Rack(plan(encryption=encryption)).status()
    assert [pi["encrypted"] for pi in pis] == [True, True]
    assert {link["encrypted"] for pi in pis for link in pi["links"]} == {encryption}
    assert ("in the clear" in _describe({"pis": pis, "notes": []})) != encryption


def test_a_pi_that_would_refuse_a_run_in_the_clear_has_a_problem():
    for pi in Rack(plan(encryption=True)).status(plan()):
        assert pi["problem"].startswith("it was deployed with 'encryption: true'")
