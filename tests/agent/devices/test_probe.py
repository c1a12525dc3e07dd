"""What a daemon tells `status` about its devices, held against the simulated devices' own state."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from agent.devices.config import Control
from agent.devices.modbus.register_map import Register
from agent.devices.supervisor import Supervisor
from agent.grid.elements import Battery, Generator
from sim_host import load_feeder
from sim_host.cli.status import _device_row
from sim_host.follow.devices.servers import INVERTER, KINDS, METER, start_server
from tests.agent.devices.bench import config
from tests.support import ROOT

FEEDER = load_feeder(ROOT / "configs/small-feeder.yaml")


@pytest.fixture
async def site():
    opened = []

    async def start(kind, registers=(), **control):
        server = await start_server(kind, "farm", next(unit for unit in FEEDER.generators if unit.id == "solar"))
        server.set_readings(70, 20, 250)
        meter, *others = (replace(device, fallback_kw=100) for device in server.devices)
        devices = (replace(meter, registers=meter.registers + registers), *others)
        daemon = SimpleNamespace(
            buses=FEEDER.buses, generators=FEEDER.generators, devices=devices, control=Control(**control)
        )
        opened.extend((supervisor := Supervisor(daemon), server))
        return server, supervisor

    yield start
    for one in opened:
        await one.close()


async def in_force(supervisor):
    setpoint = (await supervisor.probe())[-1]["setpoint"]
    return setpoint["state"], pytest.approx((setpoint["p_kw"], setpoint["q_kvar"]), abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
async def test_the_set_point_in_force_and_why(site, kind):
    server, supervisor = await site(kind, write=True, failed_periods=1)
    assert (await supervisor.probe())[0]["readings"] == {"load_kw": 70, "load_kvar": 20, "available_kw": 250}
    assert ((await in_force(supervisor))[0], server.writes) == ("never written", 0)
    await supervisor.write({"solar": (250, -30)})
    assert await in_force(supervisor) == ("commanded", (250, -30))
    await supervisor.write({"solar": (9000, 0)})
    assert await in_force(supervisor) == ("commanded", server.command())
    await supervisor.miss(["solar"], "the sky fell")
    assert await in_force(supervisor) == ("fallback", (100, 0))
    assert (await supervisor.probe())[-1]["setpoint"]["reason"] == "the sky fell"

    bank = server.banks.get(INVERTER, server.banks[METER])
    bank.words |= dict.fromkeys(bank.writable, 0)  # as after a power cut
    assert (await in_force(supervisor))[0] == "overridden"
    bank.writable.clear()
    await supervisor.write({"solar": (250, 0)})
    assert (await in_force(supervisor))[0] == "write failed"
    await server.close()
    assert await in_force(supervisor) == ("device down", (None, None))


async def test_with_writes_off_bad_readings_and_a_hung_device_still_show(site):
    server, supervisor = await site("sunspec704", timeout_s=0.2)
    assert await in_force(supervisor) == ("writes off", (None, None))
    server.set_readings(float("nan"), 20, 250)
    meter, inverter = await supervisor.probe()
    assert (meter["health"], inverter["health"], "load_kw" in meter["readings"]) == ("bad reading", "ok", False)
    server.hang(10)
    assert [device["health"] for device in await supervisor.probe()] == ["down", "down"]


async def test_a_probe_does_not_use_up_the_heartbeat_that_a_run_needs(site):
    _, supervisor = await site("modbus", (Register("heartbeat", 0, "uint16", "input"),), period_s=0.1)
    assert (await supervisor.probe())[0]["health"] == "ok"
    assert (await supervisor.devices[0].read())["load_kw"] == 70
    await asyncio.sleep(0.11)
    assert (await supervisor.probe())[0]["error"] == "its heartbeat stands still"


async def test_status_shows_a_charge(bench):
    unit = Generator("store", "1", battery=Battery(50, 80, 20))
    bench.servers.append(server := await start_server("sunspec704", "1", unit))
    server.set_charge(37.5)
    bench.supervisors.append(supervisor := Supervisor(config(server.devices[-1:], unit)))
    (described,) = await supervisor.probe()
    assert "charge 37.50%" in _device_row("pi", described)[-1]
