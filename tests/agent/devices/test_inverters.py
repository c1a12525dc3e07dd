"""Model 124, Fronius's enable, and the faults that a simulated unit can be given."""

import asyncio
from dataclasses import replace

import pytest

from agent.devices.driver import DeviceError
from agent.grid.conditions import Ranges
from sim_host.follow.devices.servers import INVERTER, KINDS
from tests.agent.devices.bench import UNIT, independently
from tests.agent.devices.test_ratings import STORE, outputs

SOLAR = UNIT._replace(solar=True)


@pytest.mark.parametrize("traits", [(), ("function_6",)])
async def test_model_124_drives_a_battery_and_leaves_the_cap_alone(bench, traits):
    server = await bench.serve("sunspec124", *traits, unit=STORE)
    server.set_charge(40)
    driver = bench.open(replace(server.devices[-1], drives="auto"))
    assert await driver.read(["soc_percent"]) == {"soc_percent": 40}
    assert await driver.ratings() == Ranges(-50, 50, -50, 50)
    for kw in (20, -35, 0, 50, -10):
        await driver.write(kw, 0, 60)
        assert server.output() == pytest.approx(kw)
        assert await driver.held() == pytest.approx((kw, 0, False))
    points = await asyncio.to_thread(independently, server, 124)
    expected = {"StorCtl_Mod": 3, "OutWRte": -20, "InWRte": 20, "ChaGriSet": 1, "InOutWRte_RvrtTms": 60, "ChaState": 40}
    assert {name: points[name] for name in expected} == pytest.approx(expected)
    assert (await asyncio.to_thread(independently, server, 123))["WMaxLim_Ena"] == 0


async def test_a_hybrids_solar_is_capped_and_its_battery_left_alone(bench):
    server = await bench.serve("sunspec124", unit=STORE)
    driver = bench.open(replace(server.devices[-1], drives="auto", read_soc=False))
    await driver.write(20, 0, 60)
    assert (await asyncio.to_thread(independently, server, 123))["WMaxLimPct"] == 40
    assert (server.command()[0], (await driver.ratings()).p_min_kw) == (None, 0)
    driver.generator = STORE
    assert (await driver.ratings()).p_min_kw == -50


async def test_a_franklinwh_is_driven_by_its_batterys_ratings(bench):
    server = await bench.serve("sunspec704", "zero_ratings", unit=STORE)
    points = await asyncio.to_thread(independently, server, 702)
    assert [points[name] for name in ("WMax", "VAMax", "WChaRteMax", "WDisChaRteMax")] == [0, 0, 50e3, 50e3]
    await bench.open(server.devices[-1]).write(-80, 0, 60)
    assert server.command() == (-50, 0)


@pytest.mark.parametrize(
    ("trait", "key", "given"),
    [
        ("enable_again", "auto", [300, 200, 150, 100, 50]),
        ("enable_again", "never", [300] * 5),
        ("enable_toggled", "auto", [300, 300, 300, 100, 50]),
        ("enable_toggled", "again", [300] * 5),
        ("enable_toggled", "toggle", [300, 200, 150, 100, 50]),
    ],
)
async def test_a_fronius_takes_new_limits(bench, trait, key, given):
    server = await bench.serve("sunspec123", trait, unit=SOLAR)
    assert (await asyncio.to_thread(independently, server, 1))["Mn"] == "Fronius"
    driver, seen = bench.open(replace(server.devices[-1], renew_enable=key)), []
    for kw in (300, 200, 150, 100, 50):
        await driver.write(kw, -kw / 10, 60)
        seen.append(server.output())
    assert seen == pytest.approx([complex(kw, -kw / 10) for kw in given])


async def test_another_makers_flash_is_spared_even_if_it_ignores_its_limit(bench):
    server = await bench.serve("sunspec123", "ignores_setpoint", unit=SOLAR)
    driver = bench.open(server.devices[-1])
    for kw in range(10):
        await driver.write(kw, 0, 60)
    assert server.banks[INVERTER].flash_writes == 3


@pytest.mark.parametrize("kind", KINDS)
async def test_a_unit_that_ignores_its_set_point_still_shows_it(bench, kind):
    driver = bench.open((await bench.serve(kind, "ignores_setpoint", unit=SOLAR)).devices[-1])
    await driver.write(100, 20, 60)
    assert (*(await driver.held())[:2], *await outputs(driver)) == pytest.approx((100, 20, 400, 0))


@pytest.mark.parametrize("kind", ["modbus", "sunspec704", "sunspec124"])
async def test_a_unit_that_refuses_a_negative_set_point_does_not_charge(bench, kind):
    server = await bench.serve(kind, "refuses_negative", unit=STORE)
    driver = bench.open(server.devices[-1])
    await driver.write(10, 0, 60)
    with pytest.raises(DeviceError, match="illegal value"):
        await driver.write(-10, 0, 60)
    assert server.output().real >= 0


async def test_a_slow_ramp_takes_five_seconds_for_the_rating(bench, monkeypatch):
    clock = [1000.0]
    monkeypatch.setattr("sim_host.follow.devices.equipment.monotonic", lambda: clock[0])
    driver = bench.open((await bench.serve("sunspec704", "slow_ramp", unit=SOLAR)).devices[-1])
    await driver.write(150, 0, 60)
    for kw in (400, 300, 200, 150, 150):
        assert await outputs(driver) == pytest.approx((kw, 0))
        clock[0] += 1


@pytest.mark.parametrize("kind", KINDS)
async def test_a_small_nameplate_bounds_the_output(bench, kind):
    driver = bench.open((await bench.serve(kind, "small_nameplate")).devices[-1])
    await driver.write(400, 0, 60)
    assert await outputs(driver) == pytest.approx((250, 0))
    assert kind == "modbus" or (await driver.ratings()).p_max_kw == 250
