"""IEEE 1547's curves, and a daemon that follows them on its own meter."""

import asyncio
from dataclasses import replace
from math import hypot, nan
from types import SimpleNamespace

import pytest

from agent.devices.config import Control
from agent.devices.curves import on_curves
from agent.devices.supervisor import Supervisor
from agent.grid.elements import Bus, Generator
from sim_host.follow.devices.servers import start_server

UNIT = Generator("pv", "farm", 0, 100, -100, 100, 100, solar=True)


@pytest.mark.parametrize(
    ("vm", "kw", "kvar"),
    [(0.9, 80, 44), (0.95, 80, 22), (1.0, 80, 0), (1.05, 80, -22), (1.08, 50, -44), (1.1, 0, -44), (1.2, 0, -44)],
)
def test_category_b(vm, kw, kvar):
    assert on_curves(UNIT, 80, vm) == pytest.approx((kw, kvar), abs=1e-9)


def test_vars_come_first_and_within_the_units_range():
    assert hypot(*on_curves(UNIT, 100, 1.05)) == pytest.approx(100)
    assert on_curves(UNIT._replace(q_min_kvar=-5), 50, 1.05) == (50, -5)


async def test_it_settles_on_a_weak_feeder_and_gives_way_to_the_fallback_and_to_a_run():
    server = await start_server("sunspec704", "farm", UNIT)
    devices = [replace(device, fallback_kw=7) for device in server.devices]
    control = Control(write=True, period_s=0.01, failed_periods=100, curves=True)
    supervisor = Supervisor(
        SimpleNamespace(buses=[Bus("farm", 11)], generators=[UNIT], devices=devices, control=control)
    )

    def voltage():
        kw, kvar = server.command()
        return 1.03 + 1e-3 * (kw or 0) + 5e-4 * (kvar or 0)  # whole steps would swing for ever

    async def until(wanted, measured=voltage):
        async with asyncio.timeout(20):
            while server.command() != pytest.approx(wanted(), abs=0.1):
                server.set_voltages({None: measured()})
                await asyncio.sleep(0.002)
        return (await supervisor.probe())[-1]["setpoint"]["state"]

    try:
        server.set_voltages({None: voltage()})
        for _ in range(control.failed_periods):
            await supervisor.miss(["pv"], "cut off")
        await until(lambda: on_curves(UNIT, 100, voltage()))
        assert supervisor._outputs[0].on_curves
        assert await until(lambda: (7, 0), lambda: nan) == "fallback"
        server.set_voltages({None: 1.07})
        assert await supervisor.write({"pv": (90, 10)}) == []
        await asyncio.sleep(0.1)
        assert server.command() == pytest.approx((90, 10), abs=0.1)
    finally:
        await supervisor.close()
        await server.close()
