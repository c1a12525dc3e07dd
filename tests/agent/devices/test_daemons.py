"""Real daemons with real servers."""

import asyncio
import json
import os
import re
from asyncio import to_thread
from dataclasses import replace

import pytest

from agent.devices.config import Control
from agent.devices.schema import devices_document
from agent.grid.conditions import Conditions, Readings
from sim_host import load_feeder, run
from sim_host.execution.placement import place
from sim_host.execution.udp.coordinator import Coordinator
from sim_host.follow.devices.servers import KINDS, start_server
from sim_host.testbed.file import load_testbed
from sim_host.testbed.status import ask_status
from tests.support import ROOT, free_ports, host, host_json

FEEDER = ROOT / "configs" / "small-feeder.yaml"
FALLBACK = pytest.approx((45, 0), abs=0.05)
SCHEDULE = {"period_s": 0.5, "algorithm": "newton", "timeout": 2}


@pytest.fixture
async def farm(lab):
    """Starts the farm's server and its daemon, number 0. With a schedule, daemon 1 has the other buses."""
    servers = []

    async def start(kind, control, schedule=None, traits=()):
        feeder = load_feeder(FEEDER)
        servers.append(
            server := await start_server(kind, "farm", next(u for u in feeder.generators if u.id == "solar"), traits)
        )
        server.set_readings(70, 20, 250)
        groups = [["farm"], [bus.id for bus in feeder.buses if bus.id != "farm"]][: 2 if schedule else 1]
        ours, *theirs = (f"127.0.0.1:{port}" for port in free_ports(3))
        pis = [{"buses": group, "address": address} for group, address in zip(groups, theirs, strict=False)]
        described = devices_document([replace(device, fallback_kw=45) for device in server.devices], control)
        pis[0]["devices"] = described["devices"]
        testbed = {"format": 1, "feeder": str(FEEDER), "pis": pis, "control": described["control"]}
        lab.file.write_text(json.dumps(testbed | ({"schedule": schedule} if schedule else {"host": ours})))
        done = await to_thread(host, "deploy", lab.file, "--out", lab.folder / "bundles")
        assert done.returncode == 0, done.stderr
        lab.configs = [lab.folder / "bundles" / f"bus-{group[0]}" / "agent.yaml" for group in groups]
        await to_thread(lab.start, env=os.environ | {"PYTHONVERBOSE": "1"})
        return server

    yield start
    for server in servers:
        await server.close()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


def controlled(server):
    return (server.command()[0] or 0) > 100


async def solve(lab):
    return await to_thread(run, lab.file)


async def test_nothing_is_written_by_default(lab, farm):
    server = await farm("sunspec704", Control(period_s=0.01, max_age_s=0))
    assert (await solve(lab))["status"] == "converged"
    server.set_readings(float("nan"), 0, 0)
    refused = await solve(lab)
    assert refused["status"] == "not_converged"
    assert "no usable reading" in refused["message"]
    lab.processes[0].terminate()
    assert await to_thread(lab.processes[0].wait) == 0
    assert server.writes == 0


async def test_only_a_checked_run_is_written_and_sigterm_leaves_the_fallback(lab, farm, monkeypatch):
    server = await farm("sunspec704", Control(write=True))
    with monkeypatch.context() as patch:  # the host checks the answer against loads that the agents did not have
        patch.setattr(
            Coordinator,
            "_all_readings",
            lambda host: Readings(Conditions(loads={"farm": (900, 400)}, available={"solar": 250})),
        )
        assert (await solve(lab))["status"] != "converged"
    assert "converged after" in lab.log(0)
    result = await solve(lab)
    assert server.writes == 11  # of one set-point; the revert value of Q is 0 already
    solar = next(unit for unit in result["generators"] if unit["id"] == "solar")
    assert (result["device_problems"], solar["p_kw"]) == ([], pytest.approx(250, abs=0.01))
    assert server.command() == pytest.approx((solar["p_kw"], solar["q_kvar"]), abs=0.01)
    lab.processes[0].terminate()
    assert await to_thread(lab.processes[0].wait) == 0
    assert server.command() == FALLBACK


@pytest.mark.slow
async def test_status_shows_the_fallback_in_force_and_a_device_that_died_while_idle(lab, farm):
    server = await farm("sunspec704", Control(write=True, period_s=0.3, failed_periods=1), traits=["no_timer"])
    server.set_voltages({None: 1.02})
    await until(lambda: "fell back" in lab.log(0))
    done = await to_thread(host, "status", lab.file)
    print(done.stdout)
    assert done.returncode == 1
    assert max(map(len, done.stdout.splitlines())) <= 80
    for said in ("solar is held at its fallback: no set-point", "45.00 0.00 fallback", "available 250.00 kW"):
        assert said in " ".join(done.stdout.split())
    for said in ("unit 2 is unprotected: it has no revert timer", "1.0200 p.u."):
        assert said in " ".join(done.stdout.split())
    await server.close()
    (pi,) = (await ask_status(place(load_testbed(lab.file)), 10))["pis"]
    assert ("is down" in pi["problem"], pi["devices"][1]["setpoint"]["state"]) == (True, "device down")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [KINDS[1], *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[::2])])
async def test_with_no_host_it_falls_back_resumes_and_reverts(lab, farm, kind):
    server = await farm(kind, Control(True, 0.5, 2, 0.5), SCHEDULE)
    await until(lambda: controlled(server))
    assert ("pymodbus" in lab.log(0), "pymodbus" in lab.log(1)) == (True, False)
    lab.kill(1)
    await until(lambda: server.command() == FALLBACK and "fell back" in lab.log(0))
    await to_thread(lab.start, 1)
    await until(lambda: controlled(server) and "control resumes" in lab.log(0))
    lab.kill(0)
    await until(lambda: server.command() == (FALLBACK if kind == "sunspec704" else (None, None)))


@pytest.mark.slow
async def test_a_hung_and_a_dropping_server_are_survived(lab, farm):
    server = await farm("sunspec123", Control(True, 0.5, 2, 0.5), SCHEDULE)
    await until(lambda: controlled(server))
    server.hang(1000)
    await until(lambda: "no usable reading" in lab.log(1) and server.command() == (None, None))
    status = await to_thread(host_json, "status", lab.file, code=1)
    assert [device["health"] for device in status["pis"][0]["devices"]] == ["down", "down"]
    assert all(pi["reachable"] for pi in status["pis"])
    assert lab.log(0).count("reading fails") == 1
    server.set_readings(70, 20, 150)
    server.hang(0)
    await until(lambda: server.command()[0] == pytest.approx(150, abs=0.1))
    server.set_readings(70, 20, 200)
    for _ in range(100):
        server.drop_connections()
        await asyncio.sleep(0.01)
    await until(lambda: server.command()[0] == pytest.approx(200, abs=0.1))


@pytest.mark.slow
async def test_with_carry_on_the_rest_are_degraded_and_a_pi_alone_follows_the_curves(lab, farm):
    server = await farm("sunspec704", Control(True, 0.5, 2, 0.5, curves=True), SCHEDULE | {"carry_on": True})
    server.set_voltages({None: 1.05})
    await until(lambda: controlled(server))
    lab.kill(0)
    await until(lambda: "degraded after" in lab.log(1))
    last = (await to_thread(host_json, "status", lab.file, code=1))["pis"][1]["last"]
    assert (last["status"], "link farm-mill" in last["message"]) == ("degraded", True)
    await to_thread(lab.start, 0)
    await until(lambda: "converged after" in lab.log(1).rpartition("degraded after")[2])
    lab.kill(1)
    await until(lambda: "follows the volt-var" in lab.log(0))
    await until(lambda: server.command()[1] == pytest.approx(-0.22 * 450, abs=1))


@pytest.mark.slow
async def test_a_dry_run_shows_the_answer_and_writes_nothing_and_the_log_has_times(lab, farm):
    server = await farm("sunspec704", Control(write=True, period_s=60), traits=["small_nameplate"])
    done = await to_thread(host, "run", lab.file, "--dry-run", "--curtail")
    assert (done.returncode, server.writes) == (0, 0)
    assert all(words in done.stdout for words in ("nothing was written", "generator solar is held to"))
    day = await to_thread(host_json, "follow", "--testbed", lab.file, "--dry-run", "--steps=1")
    assert (day["status"], day["steps"][0]["generators"][0]["set_kw"], server.writes) == ("converged", None, 0)
    assert re.search(r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d{4} opf-agent .* is listening", lab.log(0), re.M)


@pytest.mark.slow
async def test_status_tells_written_from_following(lab, farm):
    server = await farm("modbus", Control(write=True, period_s=60, response_s=0.1))
    for obeys, state in ((True, " following"), (False, "not following")):
        server.respond = (lambda command: complex(command[0] or 0, command[1] or 0)) if obeys else lambda _: 400j
        await solve(lab)
        done = await to_thread(host, "status", lab.file)
        assert (done.returncode, state in done.stdout, "not following" in done.stdout) == (not obeys, True, not obeys)
