"""Voltages, from real servers on loopback to `Readings`."""

import asyncio
import cmath
import math
from dataclasses import replace

import pytest

from agent.devices.modbus.codec import encode
from agent.devices.modbus.register_map import MappedDevice, Register
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.devices.modbus.sunspec_models import MARKER, MODELS, VOLTAGE_MODELS
from agent.devices.supervisor import Supervisor
from agent.devices.voltage import per_unit
from agent.grid.area import Area
from agent.grid.conditions import Conditions, Readings
from agent.grid.elements import Bus, Generator
from agent.grid.phases import BusPhases
from sim_host.follow.devices.servers import KINDS
from sim_host.follow.devices.servers import METER as METER_UNIT
from tests.agent.devices.bench import UNIT, config, independently

AREA = Area((Bus("1", 11),), (), (UNIT,))
METER = MappedDevice("127.0.0.1:1", bus="1")
THREE_PHASE = Bus("1", 0.4, phases=BusPhases((1, 2, 3)))


def test_line_voltages_give_the_phases_if_there_is_no_zero_sequence():
    a, b = 240, cmath.rect(225, -2.05)
    c = -a - b
    shown = {"volts_ab": abs(a - b), "volts_bc": abs(b - c), "volts_ca": abs(c - a), "volts_a": math.nan}
    expected = {f"1.{k}": abs(v) * math.sqrt(3) / 400 for k, v in enumerate((a, b, c), 1)}
    assert per_unit(shown, METER, THREE_PHASE, Generator("", "")) == (pytest.approx(expected), "")


@pytest.mark.parametrize(
    ("shown", "phases", "nodes", "expected", "problem"),
    [
        ({"volts_a": 230.94, "volts_b": 0}, (), (3,), ["1.3"], ""),
        ({"volts_a": 230.94, "volts_b": 0}, (2,), (1, 2, 3), ["1.2"], ""),
        ({"volts_a": 230.94, "volts_b": 0}, (), (1, 2, 3), ["1.1"], "no voltage on phase 2"),
        ({"volts_a": 230.94, "volts_b": 23.0}, (), (1, 2, 3), ["1.1"], "volts_b is 23 V"),
        ({"volts_a": 230.94, "volts_b": 23.0}, (), None, [], "volts_b is 23 V"),
        ({"volts_a": 400.0}, (), None, [], "outside"),
        ({"volts_bc": 400.0}, (), (1, 2, 3), ["1.2", "1.3"], ""),
        ({"volts_bc": 400.0}, (), None, ["1"], ""),
    ],
)
def test_phases_go_to_their_nodes_and_bad_ones_are_left_out(shown, phases, nodes, expected, problem):
    bus = Bus("1", 0.4, phases=nodes and BusPhases(nodes))
    voltages, said = per_unit(shown, replace(METER, phases=phases), bus, UNIT)
    assert voltages == pytest.approx(dict.fromkeys(expected, 1), abs=1e-5)
    assert problem in said if problem else not said


@pytest.mark.parametrize(
    ("volts", "nominal", "expected"),
    [
        ({"a": 123, "b": 121.8, "c": math.nan, "ab": 244.8}, 240, 1.02),  # split-phase
        ({"a": 123, "b": 121.8}, 240, 1.02),
        ({"a": 122.5, "b": 122.5, "ab": 245}, 208, 1.02),
        ({"a": 141.34, "b": 141.34, "ab": 244.8}, 240, 1.02),  # two phases of a wye
        ({"a": 244.8, "b": 0, "ab": 244.8}, 240, 1.02),  # one phase, shown twice
        ({"a": 244.8, "b": math.nan, "ab": 244.8}, 415.7, 1.02),
        ({"a": 180, "ab": 180}, 415.7, 0.75),
    ],
)
def test_split_and_single_phases_are_told_from_a_wye(volts, nominal, expected):
    shown = {f"volts_{name}": value for name, value in volts.items()}
    meter = replace(METER, nominal_volts=nominal)
    assert per_unit(shown, meter, Bus("1", 11), UNIT) == (pytest.approx({"1": expected}, abs=1e-4), "")


def test_split_legs_are_the_nodes_of_a_secondary_or_stand_for_the_phase_that_feeds_them():
    shown, meter = {"volts_a": 126, "volts_b": 120, "volts_ab": 246}, replace(METER, nominal_volts=240)
    for nodes, expected in (((1, 2), {"1.1": 1.05, "1.2": 1}), ((3,), {"1.3": 1.025})):
        assert per_unit(shown, meter, Bus("1", 11, phases=BusPhases(nodes)), UNIT) == (pytest.approx(expected), "")


@pytest.mark.parametrize("kind", KINDS)
async def test_a_servers_voltages_reach_the_readings_and_are_never_old(bench, kind, caplog):
    server = await bench.serve(kind)
    balanced = bench.supervise(server.devices)
    bench.supervisors.append(by_phase := Supervisor(replace(config(server.devices), buses=(THREE_PHASE,))))
    server.set_voltages({1: 1.0123, 2: 0.9871, 3: 1.0456})
    expected = {"1.1": 1.0123, "1.2": 0.9871, "1.3": 1.0456}
    assert (await by_phase.read(AREA)).voltages == pytest.approx(expected, abs=2e-5)
    assert (await balanced.read(AREA)).voltages == pytest.approx({"1": 1.015}, abs=2e-5)
    server.set_voltages({None: 0.3})
    assert (await balanced.read(AREA)).voltages == {}
    probed = (await balanced.probe())[-1]
    assert (probed["health"], "outside" in probed["voltage_error"], "outside" in caplog.text) == ("ok", True, True)
    server.set_voltages({None: 1.0})
    assert (await balanced.read(AREA)).voltages
    await server.close()
    assert await balanced.read(AREA) == Readings(Conditions(loads={"1": (0, 0)}, available={"pv": 0}))


@pytest.mark.parametrize(
    ("kind", "traits", "model", "point"),
    [
        ("sunspec704", (), 701, "VL2"),
        ("sunspec123", (), 103, "PhVphB"),
        ("sunspec123", ("float_models",), 113, "PhVphB"),
    ],
)
async def test_pysunspec2_reads_the_same_voltage(bench, kind, traits, model, point):
    server = await bench.serve(kind, *traits)
    server.set_voltages({2: 1.04})
    points = await asyncio.to_thread(independently, server, model)
    assert points[point] == pytest.approx(1.04 * 480 / math.sqrt(3), abs=0.005)
    assert await bench.attach(server.devices[-1]).voltages() == pytest.approx({"1": 1.04}, abs=2e-5)


async def test_every_inverter_and_meter_model_is_read(bench):
    bank, _ = await bench.mapped([], Register("load_kw", 7))
    meter = SunSpecDevice(str(bench.servers[0].address), bus="1", read_voltage=True)
    assert not meter.takes_setpoints
    device = bench.attach(meter)
    for k, number in enumerate(VOLTAGE_MODELS):  # each takes the place of the last, as after new firmware
        bank.put(40000, [*MARKER, number, 153, *[0] * 153, 0xFFFF, 0])
        for point in list(MODELS[number].values())[3:6]:
            bank.put(40002 + point.offset, encode(11_000 + 11 * k, point.type))
        await device.voltages()
        assert await device.voltages() == pytest.approx({"1": 1 + k / 1000})


async def test_a_refused_voltage_or_a_frozen_device_fails_no_run(bench):
    server = await bench.serve("modbus")
    load, beat = Register("load_kw", 0, "float64"), Register("heartbeat", 4, "uint16")
    entry = MappedDevice(str(server.address), unit=METER_UNIT, bus="1", nominal_volts=480)
    absent = bench.supervise([replace(entry, registers=(load, Register("volts_a", 900)))])
    assert await absent.read(AREA) == Readings(Conditions(loads={"1": (0, 0)}))
    server.set_voltages({None: 1.0})
    frozen = bench.supervise([replace(entry, registers=(beat, Register("volts_a", 12, "float64")))])
    assert [len((await frozen.read(AREA)).voltages) for _ in range(2)] == [1, 0]
