"""The drivers, against real servers on loopback."""

import asyncio
import json
import logging
import math
from dataclasses import replace
from pathlib import Path

import pytest
import sunspec2

from agent.devices.driver import DeviceError
from agent.devices.modbus.register_map import Register
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.devices.modbus.sunspec_controls import ACTIVE, REACTIVE
from agent.devices.modbus.sunspec_models import MODELS
from agent.devices.supervisor import Supervisor
from agent.grid.elements import Battery, Generator
from sim_host.follow.devices.servers import INVERTER, KINDS, start_server
from tests.agent.devices.bench import UNIT, config, independently


def published(number):
    path = Path(sunspec2.__file__).parent / "models" / "json" / f"model_{number}.json"
    return json.loads(path.read_text())["group"]["points"]


@pytest.mark.parametrize(
    ("form", "words", "value"),
    [
        ({"type": "int16", "scale": 0.1}, [0xFF85], -12.3),
        ({"type": "uint16", "scale": 0.001}, [0x9C40], 40),
        ({"type": "uint16", "sign": -1}, [0x0019], -25),
        ({"type": "int32", "scale": 0.001}, [0xFFFE, 0xEE90], -70),
        ({"type": "int32", "scale": 0.001, "word_order": "little"}, [0xEE90, 0xFFFE], -70),
        ({"type": "uint32", "scale": 1e-7}, [0xB2D0, 0x5E00], 300),
        ({}, [0x42F6, 0xE000], 123.4375),
        ({"word_order": "little", "sign": -1}, [0x0000, 0x4148], -12.5),
        ({"type": "float64", "word_order": "little"}, [0, 0, 0x2000, 0x4059], 100.5),
    ],
)
async def test_types_orders_and_signs(bench, form, words, value):
    _, meter = await bench.mapped(words, Register("load_kw", 7, table="input", **form))
    assert await meter.read() == {"load_kw": pytest.approx(value)}
    bank, inverter = await bench.mapped([1] * len(words), Register("p_kw", 7, **form))
    await inverter.write(value, 0)
    assert bank.read(7, len(words)) == words


async def test_setpoints_are_clipped_to_the_unit_and_the_register(bench):
    bank, device = await bench.mapped([0, 0], Register("p_kw", 7, "uint16"), Register("q_kvar", 8, "int16", scale=1e-3))
    await device.write(9e9, 9e9)
    assert bank.read(7, 2) == [400, 0x7FFF]
    await device.write(-50, -9e9)
    assert bank.read(7, 2) == [0, 0x8001]
    with pytest.raises(DeviceError, match="not a number"):
        await device.write(math.nan, 0)


@pytest.mark.parametrize("kind", KINDS[1:])
async def test_setpoints_are_clipped_to_the_inverters_own_rating(bench, kind):
    server = await bench.serve(kind)
    await bench.attach(server.devices[-1], UNIT._replace(p_max_kw=9000, kva=9000)).write(8000, 0)
    assert server.command() == pytest.approx((500, 0))


@pytest.mark.parametrize(
    ("register", "words", "why"),
    [
        (Register("load_kw", 7), [0x7FC0, 0], "not a number"),
        (Register("load_kw", 7, "int16", scale=1e-3), [0x8000], "not implemented"),
        (Register("load_kw", 7, "uint16", scale=1e-3), [0xFFFF], "not implemented"),
        (Register("load_kw", 7, "int16"), [1001], "outside -1000 to 1000"),
        (Register("load_kw", 7, "int16", minimum=0, maximum=80), [81], "outside 0 to 80"),
        (Register("available_kw", 7, "int16"), [0xFF00], "outside"),
        (Register("load_kw", 8), [0], "illegal address"),
    ],
)
async def test_implausible_readings_are_not_used(bench, register, words, why):
    _, meter = await bench.mapped(words, register)
    with pytest.raises(DeviceError, match=why):
        await meter.read()


async def test_the_last_good_reading_serves_until_it_is_old(bench, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "opf-agent")
    clock = [0]
    monkeypatch.setattr("agent.devices.device.now", lambda: clock[0])
    bank, meter = await bench.mapped([5, 1], Register("load_kw", 7, "int16"), Register("heartbeat", 8, "uint16"))
    assert await meter.read() == {"load_kw": 5}
    bank.put(7, [6, 1])
    assert await meter.read() == {"load_kw": 5}
    clock[0] = 91
    with pytest.raises(DeviceError, match="heartbeat"):
        await meter.read()
    bank.put(7, [6, 0xFFFF])
    assert await meter.read() == {"load_kw": 6}
    assert len(caplog.messages) == 2


def test_points_and_modes_are_those_of_the_published_models():
    for number, points in MODELS.items():
        offset, theirs = 0, {}
        for point in published(number):
            kind = {"enum16": "uint16", "bitfield16": "uint16", "sunssf": "int16"}.get(point["type"], point["type"])
            theirs[point["name"]] = (offset, kind, point.get("sf", ""))
            offset += point["size"]
        assert points == {name: theirs[name] for name in points}
    for knob in ACTIVE + REACTIVE:
        points = {point["name"]: point for point in published(knob.model)}
        assert points[knob.timer]["units"] == "Secs"
        if knob.mode:
            (mode,) = (s["name"] for s in points[knob.mode[0]]["symbols"] if s["value"] == knob.mode[1])
            assert mode in {"": ("WATTS", "VARS"), "w": ("W_MAX_PCT", "WMax"), "var": ("VArMax",)}[knob.percent_of]


async def test_pysunspec2_reads_back_model_704(bench):
    server = await bench.serve("sunspec704")
    await bench.attach(replace(server.devices[-1], fallback_kw=20, fallback_kvar=-5), period_s=2.1).write(-12.34, -56.7)
    points = await asyncio.to_thread(independently, server, 704)
    expected = {"WSet": -12340, "WSetMod": 1, "WSetEna": 1, "WSetRvrt": 20e3, "WSetEnaRvrt": 1, "WSetRvrtTms": 9}
    expected |= {"VarSet": -56700, "VarSetMod": 4, "VarSetEna": 1, "VarSetRvrt": -5e3, "VarSetRvrtTms": 9}
    assert {name: points[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("q_sign", [1, -1])
async def test_pysunspec2_reads_back_model_123(bench, q_sign):
    server = await bench.serve("sunspec123")
    await bench.attach(replace(server.devices[-1], q_sign=q_sign)).write(123.45, -50)
    points = await asyncio.to_thread(independently, server, 123)
    expected = {"WMaxLimPct": 24.69, "WMaxLim_Ena": 1, "WMaxLimPct_RvrtTms": 240}
    expected |= {"VArWMaxPct": -10 * q_sign, "VArPct_Mod": 1, "VArPct_Ena": 1, "VArPct_RvrtTms": 240}
    assert {name: points[name] for name in expected} == pytest.approx(expected)


async def test_optional_points_are_probed(bench):
    server = await bench.serve("sunspec704")
    bank = server.banks[INVERTER]
    for name, value in (("WSet_SF", 11), ("VarSet_SF", 11), ("WSetPct_SF", -1), ("WSetPct", 0)):
        bank.set(704, name, value)
    bank.writable = set(bank.words)
    with pytest.raises(DeviceError, match="only P was written"):
        await bench.attach(server.devices[-1]).write(100, 30)
    points = await asyncio.to_thread(independently, server, 704)
    assert [points[name] for name in ("WSetPct", "WSetMod", "WSetEnaRvrt", "VarSetEna")] == [20, 0, 0, 0]


async def test_sunspec_finds_its_marker_at_0_and_reads_the_available_power(bench):
    bank, _ = await bench.mapped([], Register("load_kw", 7))
    device = bench.attach(SunSpecDevice(str(bench.servers[0].address), generator="pv", read_available=True))
    with pytest.raises(DeviceError, match="no SunSpec marker"):
        await device.read()
    bank.put(0, [0x5375, 0x6E53, 64001, 1, 0, 122, 44, *[0] * 29, 1234, 2, *[0] * 13])
    assert await device.read() == {"available_kw": pytest.approx(123.4)}


async def test_a_hung_or_dropped_server_is_reconnected(bench):
    server = await bench.serve("sunspec704")
    device = bench.attach(server.devices[-1], timeout_s=0.3)
    await device.write(1, 0)
    server.drop_connections()
    await device.write(2, 0)
    server.hang(1000)
    with pytest.raises(DeviceError, match="does not answer"):
        await device.write(3, 0)
    server.hang(0)
    await device.write(4, 0)
    assert server.command() == pytest.approx((4, 0))


async def test_missed_periods_bring_the_fallback_and_so_does_stopping(bench):
    server = await bench.serve("modbus")
    supervisor = Supervisor(config((replace(server.devices[0], fallback_kw=7),)))
    seen = []
    for confirmed in (True, False, False, True, False, False, False, True):
        await (supervisor.write({"pv": (50, 5)}) if confirmed else supervisor.miss(["pv"], "a test"))
        seen.append(server.command()[0])
    await supervisor.close()
    assert (seen, server.command()) == ([50] * 6 + [7, 50], (7, 0))


async def test_a_battery_is_charged_and_its_charge_is_read_as_others_read_it(bench):
    unit = Generator("store", "1", battery=Battery(50, 80, 20))
    bench.servers.append(server := await start_server("sunspec704", "1", unit))
    server.set_charge(37.5)
    device = bench.attach(server.devices[-1], unit)
    assert await device.read() == {"soc_percent": 37.5}
    assert (await asyncio.to_thread(independently, server, 713))["SoC"] == 37.5
    await device.write(-70, 0)
    assert server.command() == (-50, 0)
    server.set_charge(140)
    with pytest.raises(DeviceError, match="soc_percent is 140"):
        await bench.attach(server.devices[-1], unit).read()
