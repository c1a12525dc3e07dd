"""What drivers say that a unit can do, and what it gives."""

import asyncio
from dataclasses import replace
from math import inf

import pytest

from agent.devices.driver import DeviceError, Refused
from agent.devices.modbus.register_map import MappedDevice, Register
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.devices.quantities import OUTPUTS
from agent.grid.conditions import Ranges
from agent.grid.elements import Battery, Generator
from sim_host.follow.devices.servers import INVERTER, KINDS
from tests.agent.devices.bench import UNIT, independently

STORE = Generator("store", "1", battery=Battery(50, 80, 20))


async def outputs(driver):
    shown = await driver.read(OUTPUTS)
    return tuple(shown.get(quantity) for quantity in OUTPUTS)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("traits", [(), ("float_models",)])
async def test_the_output_is_the_set_point_as_far_as_the_sun_allows(bench, kind, traits):
    server = await bench.serve(kind, *traits, unit=UNIT._replace(solar=True))
    assert set(OUTPUTS) <= set(server.devices[-1].quantities)
    driver = bench.open(server.devices[-1])
    await driver.write(250, -30, 60)
    assert await outputs(driver) == pytest.approx((250, -30))
    server.set_readings(0, 0, 120)
    assert await outputs(driver) == pytest.approx((120, -30))


@pytest.mark.parametrize("kind", ["modbus", "sunspec704"])
async def test_a_full_battery_shows_that_it_takes_nothing(bench, kind):
    server = await bench.serve(kind, unit=STORE)
    driver = bench.open(server.devices[-1])
    await driver.write(-20, 0, 60)
    for percent, kw in ((50, -20), (100, 0)):
        server.set_charge(percent)
        assert await outputs(driver) == pytest.approx((kw, 0))


@pytest.mark.parametrize(
    ("kind", "traits", "model", "var"),
    [("sunspec704", (), 701, "Var"), ("sunspec123", (), 103, "VAr"), ("sunspec123", ("float_models",), 113, "VAr")],
)
async def test_pysunspec2_reads_the_same_output_and_q_sign_turns_it(bench, kind, traits, model, var):
    server = await bench.serve(kind, *traits)
    driver = bench.open(replace(server.devices[-1], q_sign=-1))
    await driver.write(250, 30, 60)
    points = await asyncio.to_thread(independently, server, model)
    assert (points["W"], points[var]) == pytest.approx((250e3, -30e3))
    assert await outputs(driver) == pytest.approx((250, 30))


async def test_an_output_that_is_not_implemented_is_left_out(bench):
    bank, _ = await bench.mapped([5, 0x8000], Register("load_kw", 7))
    address = str(bench.servers[0].address)
    registers = Register("output_kw", 7, "int16", sign=-1), Register("output_kvar", 8, "int16")
    assert await bench.open(MappedDevice(address, registers=registers)).read(OUTPUTS) == {"output_kw": -5}
    bank.put(0, [0x5375, 0x6E53, 0xFFFF, 0])
    assert await bench.open(SunSpecDevice(address, generator="pv")).read(OUTPUTS) == {}
    bank.put(2, [101, 50, *[0] * 12, 1234, 1, *[0] * 4, 0x8000, *[0] * 31, 0xFFFF, 0])
    assert await bench.open(SunSpecDevice(address, generator="pv")).read(OUTPUTS) == {"output_kw": 12.34}


def test_a_meter_and_a_hybrid_have_no_outputs():
    for keys in ({"bus": "1", "read_voltage": True}, {"generator": "pv", "read_output": False}):
        assert set(OUTPUTS).isdisjoint(SunSpecDevice("127.0.0.1:1", **keys).quantities)


async def test_a_maps_ratings_are_what_its_registers_hold(bench):
    for register, expected in (
        (Register("p_kw", 0, "uint16", scale=0.01, sign=-1), Ranges(-655.34, 0)),
        (Register("q_kvar", 0, "int16", scale=0.001), Ranges(-inf, inf, -32.767, 32.767)),
        (Register("p_kw", 0), Ranges()),
    ):
        assert await bench.open(MappedDevice("127.0.0.1:1", registers=(register,))).ratings() == pytest.approx(expected)


async def test_ratings_follow_the_controls_and_cost_one_request(bench):
    server = await bench.serve("sunspec123")
    driver = bench.open(server.devices[-1], timeout_s=0.3)
    assert await driver.ratings() == Ranges(0, 500, -500, 500)
    server.banks[INVERTER].set(121, "WMax", 200e3)
    before = server.requests
    assert (await driver.ratings(), server.requests - before) == (Ranges(0, 200, -200, 200), 1)
    server.banks[INVERTER].set(123, "VArPct_SF", 11)
    assert await bench.open(server.devices[-1]).ratings() == Ranges(0, 200, 0, 0)
    server.banks[INVERTER].set(123, "WMaxLimPct_SF", 11)
    with pytest.raises(Refused, match="no usable control of active power"):
        await bench.open(server.devices[-1]).ratings()
    server.hang(1000)
    with pytest.raises(DeviceError, match="does not answer"):
        await driver.ratings()


async def test_a_rating_of_0_is_not_given_and_the_batterys_ratings_hold(bench):
    server = await bench.serve("sunspec704", unit=STORE)
    zeros = dict.fromkeys(("W_SF", "VA_SF", "WMax", "WMaxRtg", "VAMax", "WChaRteMax"), 0)
    for name, value in (zeros | {"WChaRteMaxRtg": 4000, "WDisChaRteMaxRtg": 6000, "WDisChaRteMax": 5000}).items():
        server.banks[INVERTER].set(702, name, value)
    driver = bench.open(server.devices[-1])
    assert await driver.ratings() == Ranges(-4, 5)
    for asked, given in ((3, 3), (8, 5), (-8, -4)):
        await driver.write(asked, 0, 60)
        assert server.command() == pytest.approx((given, 0))
