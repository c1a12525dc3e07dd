"""Commissioning, against simulated devices on loopback whose voltage comes from a formula for one line."""

import asyncio
import json
import signal
import socket
from dataclasses import replace
from math import sqrt

import pytest

from agent.devices.config import Control
from agent.devices.modbus.codec import encode
from agent.devices.modbus.register_map import MappedDevice
from agent.devices.schema import devices_document
from agent.errors import InputError
from sim_host.feeders import load_feeder
from sim_host.follow.devices.registers import SETPOINT
from sim_host.follow.devices.servers import INVERTER, METER, Server
from sim_host.testbed import commissioning
from sim_host.testbed.commissioning import commission_devices, nudge
from sim_host.testbed.file import load_testbed
from tests.support import BIN

LOAD, OHMS, KV = 310.7 + 90.3j, 4 + 6j, 11
SOLAR = {"p_max_kw": 900, "kva": 1000, "q_min_kvar": -400, "q_max_kvar": 400, "solar": True}
BATTERY = SOLAR | {"p_max_kw": 800, "solar": False, "battery": {"kw": 800, "kwh": 2000, "start_kwh": 1200}}
slow = pytest.mark.slow


class Farm(Server):
    """One unit at the end of one line."""

    def __init__(self, folder, kind, unit, traits):
        self.folder, self.given = folder, []
        self.file_feeder(unit)
        generator = next(each for each in load_feeder(folder / "feeder.yaml").generators if each.id == "der")
        super().__init__(kind, "farm", generator, traits)
        self.set_readings(LOAD.real, LOAD.imag, 700 if generator.solar else 0)
        if generator.battery:
            self.set_charge(60)
        self.entries = list(self.devices_without(() if generator.solar else ("available_kw",)))

    def file_feeder(self, unit):
        feeder = {
            "format": 1,
            "kv": KV,
            "sources": [{"bus": "sub", "vm_pu": 1.0}],
            "buses": [{"id": "sub"}, {"id": "farm", "p_kw": LOAD.real, "q_kvar": LOAD.imag}],
            "lines": [{"from": "sub", "to": "farm", "r_ohm": OHMS.real, "x_ohm": OHMS.imag}],
            "generators": [{"id": "der", "bus": "farm", **unit}],
        }
        (self.folder / "feeder.yaml").write_text(json.dumps(feeder))

    def truly(self, output):
        return output

    def _answer(self, unit, function, data):
        self.given.append(self.truly(self.output()))
        drop = (LOAD - self.given[-1]).conjugate() * OHMS / (1e3 * KV**2)
        half = 0.5 - drop.real
        self.set_voltages({None: sqrt(half + sqrt(half**2 - abs(drop) ** 2))})
        return super()._answer(unit, function, data)

    def hold(self, kw, kvar):
        for register, value in zip(SETPOINT, (kw, kvar), strict=False):
            self.banks[METER].write(register.address, encode(value, register.type))

    def remap(self, quantity, /, **keys):
        entry = self.entries[0]
        registers = tuple(replace(each, **keys) if each.quantity == quantity else each for each in entry.registers)
        self.entries[0] = replace(entry, registers=registers)

    def controls(self):
        return {(unit, at): bank.words[at] for unit, bank in self.banks.items() for at in bank.writable}

    def file(self, write=True, settling_s=0):
        control = Control(write=write, timeout_s=0.5)
        document = devices_document(self.entries, control)
        pi = {"name": "ada", "buses": ["sub", "farm"], "address": "127.0.0.1:5999", "devices": document["devices"]}
        keys = {"format": 1, "feeder": "feeder.yaml", "authentication": False, "settling_s": settling_s}
        (self.folder / "lab.yaml").write_text(json.dumps(keys | {"control": document["control"], "pis": [pi]}))
        return self.folder / "lab.yaml"

    async def findings(self, nudged=False, on_pi=""):
        found = []
        await commission_devices(load_testbed(self.file()), found.append, nudged, on_pi)
        return found

    async def faults(self, nudged=False):
        return {each.check: each.mend for each in await self.findings(nudged) if each.verdict == "fault"}


@pytest.fixture
async def farm(tmp_path, monkeypatch):
    monkeypatch.setattr(nudge, "POLL_S", 0.01)
    monkeypatch.setattr(nudge, "TRIED_TIMER_S", 1)
    monkeypatch.setattr(nudge, "TIMER_SLACK_S", 0.1)
    started = []

    async def start(kind="modbus", unit=SOLAR, traits=("no_timer",)):
        started.append(Farm(tmp_path, kind, unit, traits))
        await started[-1].start()
        server = started[-1]
        server.entries = [replace(entry, address=str(server.address)) for entry in server.entries]
        if kind == "modbus" and {"no_timer"} == set(traits):
            server.hold(200.3, 0)
        return server

    yield start
    for server in started:
        await server.close()


def verdicts(findings):
    return {each.check: each.verdict for each in findings}


@pytest.mark.parametrize(
    ("kind", "unit"), [("modbus", SOLAR), ("sunspec704", BATTERY), ("sunspec123", SOLAR), ("sunspec124", BATTERY)]
)
async def test_sound_devices_agree_and_are_not_written(farm, kind, unit):
    server = await farm(kind, unit, traits=())
    found = verdicts(await server.findings())
    assert set(found.values()) == {"ok"}
    assert {"connection", "nameplate", "load_kw", "output_kw", "voltage"} <= found.keys()
    assert server.writes == 0


@pytest.mark.parametrize(
    ("quantity", "keys", "check", "mend"),
    [
        ("load_kw", {"scale": 1000}, "load_kw", "`scale: 1`"),
        ("load_kw", {"scale": 0.1}, "load_kw", "`scale: 1`"),
        ("load_kw", {"sign": -1}, "load_kw", "`sign: 1`"),
        ("load_kvar", {"sign": -1}, "load_kvar", "`sign: 1`"),
        ("load_kw", {"word_order": "little"}, "load_kw", "`word_order: big`"),
        ("available_kw", {"scale": 100}, "available_kw", "`scale: 1`"),
        ("output_kw", {"sign": -1}, "output_kw", "`sign: 1`"),
        ("output_kw", {"scale": 0.001}, "output_kw", "`scale: 1`"),
        ("p_kw", {"scale": 1000}, "p_kw", "`scale: 1`"),
        ("volts_a", {"scale": 0.001}, "voltage", "`scale: 1`"),
        ("volts_a", {"word_order": "little"}, "voltage", "`word_order: big`"),
        ("load_kw", {"address": 900}, "connection", "Registers count from 0"),
    ],
)
async def test_a_wrong_register_is_named_with_its_mend(farm, quantity, keys, check, mend):
    server = await farm()
    server.remap(quantity, **keys)
    assert mend in (await server.faults())[check]
    assert server.writes == 0


@pytest.mark.parametrize(
    ("keys", "check", "mend"),
    [
        ({"nominal_volts": 277}, "voltage", "root of 3. Set `nominal_volts: 480`"),
        ({"nominal_volts": None}, "voltage", "`nominal_volts: 480`"),
        ({"nominal_volts": 500}, "voltage", "`nominal_volts: 480`"),
        ({"unit": 7}, "connection", "'unit' (now 7)"),
    ],
)
async def test_a_wrong_key_is_named_with_its_mend(farm, keys, check, mend):
    server = await farm()
    server.entries[0] = replace(server.entries[0], **keys)
    faults = await server.faults()
    assert list(faults) == [check]
    assert mend in faults[check]


async def test_a_device_that_is_down_does_not_hide_the_others(farm):
    server = await farm("sunspec704")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        server.entries[0] = replace(server.entries[0], address=f"127.0.0.1:{closed.getsockname()[1]}")
        found = await server.findings()
    assert (found[0].verdict, found[-1].check, found[-1].verdict) == ("fault", "voltage", "ok")
    assert "'address'" in found[0].mend


async def test_a_charge_that_is_read_as_a_share_is_a_fault(farm):
    server = await farm(unit=BATTERY)
    server.set_charge(0.6)
    assert "`scale: 100`" in (await server.faults())["soc_percent"]


@pytest.mark.parametrize(
    ("kind", "filed", "mend"),
    [
        ("sunspec704", SOLAR | {"p_max_kw": 1800, "kva": 2000}, "`p_max_kw: 1000`"),
        ("sunspec704", SOLAR | {"p_max_kw": 750, "kva": 800}, "`kva: 1000`"),
        ("sunspec123", BATTERY, "a control that can charge it"),
    ],
)
async def test_a_nameplate_that_is_not_the_generator_s_is_a_fault_and_stops_the_nudge(farm, kind, filed, mend):
    server = await farm(kind)
    server.file_feeder(filed)
    assert mend in (await server.faults(nudged=True))["nameplate"]
    assert server.writes == 0


@pytest.mark.parametrize(
    ("kind", "unit", "traits"),
    [
        ("modbus", SOLAR, ["no_timer"]),
        ("sunspec704", BATTERY, ["no_timer"]),
        ("sunspec123", SOLAR, ["no_timer", "no_cyclic_writes"]),
        ("sunspec124", BATTERY, ["no_timer"]),
        pytest.param("sunspec704", BATTERY, [], marks=slow),
        pytest.param("modbus", SOLAR, [], marks=slow),
        pytest.param("modbus", BATTERY, ["function_6"], marks=slow),
        pytest.param("sunspec704", SOLAR, ["function_6", "one_connection"], marks=slow),
        pytest.param("sunspec704", SOLAR, ["slow_ramp"], marks=slow),
        pytest.param("sunspec123", SOLAR, ["enable_again"], marks=slow),
        pytest.param("sunspec123", SOLAR, ["enable_toggled"], marks=slow),
        pytest.param("sunspec124", BATTERY, [], marks=slow),
    ],
)
async def test_a_nudge_is_small_and_leaves_all_as_it_was(farm, kind, unit, traits):
    server = await farm(kind, unit, traits)
    controls, command, output = server.controls(), server.command(), server.output()
    found = verdicts(await server.findings(nudged=True))
    assert "fault" not in found.values()
    wanted = ["nudge p_kw", "nudge q_kvar", "nudge p_kw, voltage", "nudge q_kvar, voltage", "put back"]
    assert [found[check] for check in wanted] == ["ok"] * 5
    assert found["revert timer"] == ("note" if "no_timer" in traits else "ok")
    assert (server.controls(), server.command()) == (controls, command)
    if (kind, unit, traits) != ("modbus", SOLAR, []):  # whose lapsed set-point is in force again for a second
        assert 40 < max(abs(each - output) for each in server.given) < 52


@pytest.mark.parametrize("kind", ["sunspec704", "sunspec123"])
async def test_a_set_point_that_was_in_force_is_in_force_again(farm, kind):
    server = await farm(kind, traits=["no_timer", "enable_again"])
    driver = server.entries[1].open(1.0, {})
    await driver.write(300, -120, 600)
    driver.close()
    controls = server.controls()
    assert await server.faults(nudged=True) == {}
    assert (server.controls(), server.command()) == (controls, pytest.approx((300, -120)))


async def test_the_voltage_tells_a_wrong_set_point_from_a_wrong_reading(farm):
    for quantity in ("q_kvar", "output_kvar"):
        server = await farm()
        server.remap(quantity, sign=-1)
        assert await server.faults(nudged=True) == {"nudge q_kvar": f"Set `sign: 1` on its '{quantity}' register."}
        assert server.command() == (200.3, 0)


async def test_vars_that_are_reversed_both_ways_show_in_the_voltage(farm):
    server = await farm("sunspec704")
    server.truly = complex.conjugate
    assert await server.faults(nudged=True) == {"nudge q_kvar, voltage": "Set `q_sign: -1`."}


async def test_a_scale_that_magnifies_the_nudge_is_found_with_a_small_one(farm):
    server = await farm()
    server.remap("q_kvar", scale=0.001)
    assert await server.faults(nudged=True) == {"nudge q_kvar": "Set `scale: 1` on its 'q_kvar' register."}
    assert max(abs(each.imag) for each in server.given) == pytest.approx(50)


async def test_a_unit_that_ignores_set_points_is_a_fault(farm):
    server = await farm("sunspec704", traits=["ignores_setpoint"])
    controls = server.controls()
    assert list(await server.faults(nudged=True)) == ["nudge p_kw", "nudge q_kvar"]
    assert server.controls() == controls


@slow
async def test_a_timer_that_never_runs_out_is_a_fault(farm):
    server = await farm("sunspec704", traits=())
    server.banks[INVERTER]._revert = lambda: None
    assert list(await server.faults(nudged=True)) == ["revert timer"]


@slow
async def test_a_unit_that_cannot_be_handed_back_to_its_own_control_is_reported(farm, monkeypatch):
    monkeypatch.setattr(nudge, "PUT_BACK_TRIES", 1)
    server = await farm(traits=())
    bank = server.banks[METER]
    bank.words |= {200: 0, 201: 0}
    bank.writable |= {200, 201}
    server.remap("revert_s", address=200)
    assert list(await server.faults(nudged=True)) == ["revert timer", "put back"]


async def test_with_no_sun_only_the_vars_are_nudged(farm):
    server = await farm("sunspec704")
    server.set_readings(LOAD.real, LOAD.imag, 3)
    found = verdicts(await server.findings(nudged=True))
    assert (found["nudge p_kw"], found["nudge q_kvar"]) == ("note", "ok")


@pytest.mark.parametrize(
    ("kind", "traits"),
    [("modbus", ["write_only"]), ("sunspec704", ["write_only"]), ("modbus", ["no_timer", "function_6"])],
)
async def test_what_could_not_be_put_back_is_not_nudged(farm, kind, traits):
    server = await farm(kind, traits=traits)
    last = (await server.findings(nudged=True))[-1]
    assert (last.check, last.verdict, server.writes) == ("nudge", "note", 0)


async def test_a_refused_write_is_a_fault_and_is_undone(farm):
    server = await farm("sunspec704", BATTERY, ["refuses_negative"])
    server.set_charge(30)
    controls = server.controls()
    assert list(await server.faults(nudged=True)) == ["nudge"]
    assert server.controls() == controls


async def test_a_device_that_only_its_pi_can_reach_is_left_to_it(farm, monkeypatch):
    server = await farm()
    monkeypatch.setattr(commissioning, "is_own", lambda address: False)
    monkeypatch.setattr(MappedDevice, "host", "")  # as for a serial port
    (only,) = await server.findings()
    assert (only.verdict, server.requests) == ("note", 0)
    assert "--on-pi ada" in only.mend
    assert verdicts(await server.findings(on_pi="ada"))["voltage"] == "ok"


async def test_bad_input_is_refused_before_any_request(farm):
    server = await farm()
    with pytest.raises(InputError, match="write: true"):
        await commission_devices(load_testbed(server.file(write=False)), print, nudge=True)
    with pytest.raises(InputError, match="no Pi 'adda'"):
        await server.findings(on_pi="adda")
    assert server.requests == 0


async def command(*words):
    return await asyncio.create_subprocess_exec(BIN / "opf-host", "commission", *words, stdout=asyncio.subprocess.PIPE)


async def test_a_nudge_that_is_cancelled_again_and_again_is_put_back(farm):
    server = await farm("sunspec704", traits=())
    controls = server.controls()
    task = asyncio.create_task(server.findings(nudged=True))
    while server.command()[0] is None and not task.done():
        await asyncio.sleep(0)
    while task.cancel():
        await asyncio.sleep(0.001)
    assert task.cancelled()
    assert server.controls() == controls


@slow
async def test_the_command_prints_the_mend_and_exits_1(farm):
    server = await farm()
    server.remap("load_kw", scale=1000)
    process = await command(server.file())
    printed = (await process.communicate())[0].decode()
    assert process.returncode == 1
    assert "FAULT  load_kw: it reads 310700" in printed
    assert "`scale: 1`" in printed


@slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_signals_end_a_nudge_only_once_the_unit_is_put_back(farm, number):
    server = await farm("sunspec704", traits=())
    controls = server.controls()
    process = await command(server.file(settling_s=5), "--nudge", "--json")
    async with asyncio.timeout(60):
        while server.command()[0] is None:
            await asyncio.sleep(0.005)
    for _ in range(2):
        process.send_signal(number)
        await asyncio.sleep(0.002)
    document = json.loads((await process.communicate())[0])
    assert (process.returncode, document["finished"], document["findings"][-1]["check"]) == (130, False, "put back")
    assert server.controls() == controls
