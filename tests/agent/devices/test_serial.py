"""Modbus RTU on real pseudo-terminals."""

import asyncio
import errno
import fcntl
import json
import os
import sys
from asyncio import to_thread
from dataclasses import replace

import pytest

from agent.daemon.config_file import config_text, load_config
from agent.devices.config import Control
from agent.devices.driver import DeviceError
from agent.devices.modbus.device import ModbusDevice
from agent.devices.modbus.register_map import MappedDevice, Register
from agent.devices.schema import devices_document
from agent.errors import InputError
from sim_host import load_feeder
from sim_host.execution.placement import place
from sim_host.follow.devices.servers import start_server
from sim_host.testbed.bundle import make_bundles
from sim_host.testbed.file import load_testbed
from tests.agent.devices.bench import independently
from tests.support import ROOT, free_ports, host, host_json

if sys.platform != "linux":
    pytest.skip("needs Linux's pseudo-terminals", allow_module_level=True)

import termios

from tests.agent.devices.rs485 import Line, with_crc

FEEDER = ROOT / "configs/small-feeder.yaml"
SHORT_S, LONG_S = 0.15, 3  # timeouts: one that a test waits out, and one that it does not


@pytest.fixture
async def line(tmp_path):
    line = Line(tmp_path / "by-id", units=(1, 2, 17))
    line.plug()
    yield line
    line.unplug()


@pytest.fixture
async def units(line):
    """Opens a unit of one daemon."""
    shared, opened = {}, []

    def unit(number, timeout_s=LONG_S, path=line.link, **keys):
        opened.append(ModbusDevice(str(path), unit=number, **{"baud": 19200} | keys).open_unit(timeout_s, shared))
        return opened[-1]

    yield unit
    for each in opened:
        each.close()


async def eventually(request):
    """On a loaded machine even a prompt answer can miss a short timeout. It must still never be a wrong one."""
    async with asyncio.timeout(60):
        while True:
            try:
                return await request()
            except DeviceError:
                await asyncio.sleep(0.01)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


async def test_fixed_bytes(line, units):
    line.deliver = lambda _: line.send(bytes.fromhex("11 03 06 ae41 5652 4340 49ad"))
    assert await units(17).read(0x6B, 3) == [0xAE41, 0x5652, 0x4340]
    line.deliver = line.send
    await units(17).write(1, [0x000A, 0x0102])
    assert [frame.hex() for frame in line.requests] == ["1103006b00037687", "11100001000204000a0102c6f0"]


async def test_the_port_gets_its_settings(line, units):
    await units(1, baud=4800, stop_bits=2).read(0, 1)
    with os.fdopen(os.open(line.port, os.O_RDONLY | os.O_NOCTTY)) as port:
        _, _, flags, _, speed, *_ = termios.tcgetattr(port)
    assert speed == termios.B4800 and flags & termios.CSTOPB and flags & termios.CSIZE == termios.CS8


@pytest.mark.parametrize(("parity", "letter"), [(None, "N"), ("even", "E"), ("odd", "O")])
async def test_parity_reaches_pyserial(line, units, monkeypatch, parity, letter):
    """A pseudo-terminal has no parity, so it is taken off on the way."""
    import serial

    asked, plain = [], serial.Serial.__init__

    def without_parity(port, *arguments, parity, **options):
        asked.append(parity)
        plain(port, *arguments, **options)

    monkeypatch.setattr(serial.Serial, "__init__", without_parity)
    assert await units(1, parity=parity).read(0, 1) == [100]
    assert set(asked) == {letter}


async def test_units_take_turns_whichever_path_they_have(line, units):
    line.deliver = lambda answer: asyncio.get_running_loop().call_later(0.005, answer_if_alone, answer)
    answered, overlaps = [], []

    def answer_if_alone(answer):
        answered.append(answer)
        overlaps.append(len(line.requests) - len(answered))
        line.send(answer)

    first, second = units(1), units(2, path=line.port)
    read = await asyncio.gather(*(unit.read(at, 1) for at in range(5) for unit in (first, second)))
    assert read == [[100 * unit + at] for at in range(5) for unit in (1, 2)]
    assert overlaps == [0] * 10
    with pytest.raises(DeviceError, match=r"also .*by-id, which has 19200 baud 8N1 and not 9600 baud 8N1"):
        await units(17, path=line.port, baud=9600).read(0, 1)


async def test_a_silent_unit_goes_last_and_is_taken_back(line, units):
    silent, healthy = units(3, SHORT_S), units(1, SHORT_S)
    with pytest.raises(DeviceError, match="it does not answer"):
        await silent.read(0, 1)
    await eventually(lambda: healthy.read(0, 1))
    line.requests.clear()
    failed, *_ = await asyncio.gather(silent.read(0, 1), healthy.read(1, 1), return_exceptions=True)
    assert isinstance(failed, DeviceError)
    assert line.requests[0][0] == 1
    line.units.add(3)
    assert await eventually(lambda: silent.read(5, 1)) == [305]


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("behind", [1, 3])
async def test_a_late_answer_is_not_taken_for_the_next(line, units, count, behind):
    """The unit sends what it has held back only once a later request has come, and the true answer well after."""
    unit, held = units(1, SHORT_S), []
    line.deliver = held.append
    for _ in range(behind):
        with pytest.raises(DeviceError):
            await unit.read(0, count)

    def catch_up(answer):
        line.deliver = line.send
        line.send(b"".join(held))
        asyncio.get_running_loop().call_later(0.03, line.send, answer)

    line.deliver = catch_up
    for address in (10, 20, 30):
        words = await eventually(lambda address=address: unit.read(address, count))
        assert words == [100 + address, 101 + address][:count]


async def test_a_late_receipt_does_not_confirm_a_lost_write(line, units):
    unit, held = units(1, SHORT_S), []
    line.deliver = held.append
    with pytest.raises(DeviceError):
        await unit.write(0, [1])
    await until(lambda: held)
    line.deliver = lambda _: line.send(held.pop()) if held else None
    with pytest.raises(DeviceError):
        await unit.write(0, [2])


async def test_the_line_stays_free_for_an_answer_that_nobody_awaits(line, units):
    unit, held = units(1), []
    line.deliver = held.append
    given_up = asyncio.create_task(unit.read(0, 1))
    await until(lambda: held)
    given_up.cancel()
    following = asyncio.create_task(unit.read(7, 1))
    await asyncio.sleep(0.05)
    assert len(line.requests) == 1
    line.deliver = line.send
    line.send(held[0])
    assert await following == [107]


@pytest.mark.parametrize(
    "before", [b"\0", b"\xff\x01\x03", with_crc(b"\x02\x03\x02\x00\x09"), b"\x01\x03\x02\x00\x09\x00\x00"]
)
async def test_an_answer_is_found_in_noise_and_in_pieces(line, units, before):
    def in_pieces(answer):
        line.send(before + answer[:2])
        asyncio.get_running_loop().call_later(0.02, line.send, answer[2:] + b"\0")

    line.deliver = in_pieces
    assert [await units(1).read(at, 1) for at in (3, 4)] == [[103], [104]]


async def test_a_bad_crc_is_never_believed(line, units):
    unit = units(1, SHORT_S)
    line.deliver = lambda answer: line.send(answer[:4] + b"\x55" + answer[5:])
    with pytest.raises(DeviceError):
        await unit.read(0, 1)
    line.deliver = line.send
    assert await eventually(lambda: unit.read(1, 1)) == [101]


@pytest.mark.slow
async def test_one_garbled_answer_is_asked_for_again_and_many_are_reported(line, units):
    def garble_once(answer):
        line.deliver = line.send
        line.send(answer[:-1])

    line.deliver = garble_once
    assert await units(1).read(0, 1) == [100]
    line.deliver = lambda answer: line.send(answer[:-1])
    with pytest.raises(DeviceError, match=r"garbled or late. Check the wiring, and that it has 19200 baud 8N1"):
        await units(1).read(0, 1)


async def test_an_adapters_echo_is_no_receipt(line, units):
    unit = units(1, SHORT_S)
    line.deliver = lambda answer: line.send(line.requests[-1] + answer)
    assert await eventually(lambda: unit.read(0x200, 1)) == [612]
    line.deliver = lambda _: line.send(line.requests[-1])
    with pytest.raises(DeviceError):
        await unit.write_words(0, [(0, 5)])


async def test_the_time_on_the_wire_is_added_to_the_timeout(line, units):
    """At 300 baud the answer takes 8.5 s."""
    line.deliver = lambda answer: asyncio.get_running_loop().call_later(0.2, line.send, answer)
    assert await units(1, timeout_s=0.01, baud=300).read(0, 125) == list(range(100, 225))


async def test_a_port_that_is_missing_or_unplugged_is_opened_when_it_returns(line, units, tmp_path):
    unit, other = units(1, SHORT_S), Line(tmp_path / "other")
    for _ in range(2):
        line.unplug()
        with pytest.raises(DeviceError, match=r"its port is not there. Plug"):
            await unit.read(0, 1)
        other.unplug()
        other.plug()  # which may take its number
        line.plug()
        assert await eventually(lambda: unit.read(1, 1)) == [101]
        assert not other.requests
    line.deliver = lambda _: line.unplug()
    with pytest.raises(DeviceError):
        await unit.read(0, 1)
    line.deliver = line.send
    await until(lambda: not line.port)
    line.plug()
    assert await eventually(lambda: unit.read(2, 1)) == [102]
    other.unplug()


async def test_a_port_that_cannot_be_opened_says_why(line, units, tmp_path, monkeypatch):
    with os.fdopen(os.open(line.port, os.O_RDONLY | os.O_NOCTTY)) as port:
        fcntl.flock(port, fcntl.LOCK_EX)
        with pytest.raises(DeviceError, match=r"in use. Stop the program"):
            await units(1).read(0, 1)
    (tmp_path / "file").touch()
    with pytest.raises(DeviceError, match="no serial port that takes 19200 baud 8N1"):
        await units(1, path=tmp_path / "file").read(0, 1)

    def forbid(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:  # no file mode stops root
        patch.setattr(os, "open", forbid)
        with pytest.raises(DeviceError, match="group dialout"):
            await units(1).read(0, 1)
    assert await units(1).read(0, 1) == [100]


@pytest.mark.parametrize(("kind", "model", "point"), [("sunspec704", 704, "WSet"), ("sunspec123", 123, "WMaxLimPct")])
async def test_sunspec(line, bench, kind, model, point):
    line.gateway_to = server = await bench.serve(kind)
    device = replace(server.devices[-1], address=str(line.link), baud=19200, read_voltage=True)
    supervisor = bench.supervise([device], timeout_s=LONG_S)
    await supervisor.devices[0].write(200, 0)
    assert server.command()[0] == pytest.approx(200, abs=0.1)
    assert (await to_thread(independently, server, model))[point] > 0
    line.characters = 0
    assert (await supervisor.probe())[0]["health"] == "ok"
    assert device.reading_characters / 3 < line.characters <= device.reading_characters


def described(folder, *devices, control="{}"):
    pi = f"{{buses: [farm], address: '127.0.0.1:5001', devices: [{', '.join(devices)}]}}"
    text = f"format: 1\nfeeder: {FEEDER}\nhost: 127.0.0.1:5000\nauthentication: false\ncontrol: {control}\npis: [{pi}]"
    (folder / "lab.yaml").write_text(text)
    return place(load_testbed(folder / "lab.yaml"))


def meter(keys):
    return f"{{driver: sunspec, bus: farm, read_voltage: true, {keys}}}"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("address: /dev/ttyS90", "needs 'baud'"),
        ("address: /dev/ttyS90, baud: 0", "'baud' must be"),
        ("address: /dev/ttyS90, baud: 9600, unit: 0", "from 1 to 247, not 0"),
        ("address: /dev/ttyS90, baud: 9600, unit: 248", "from 1 to 247, not 248"),
        ("address: /dev/ttyS90, baud: 9600, data_bits: 7", "8 data bits, not 7"),
        ("address: /dev/ttyS90, baud: 9600, stop_bits: 3", "'stop_bits' must be"),
        ("address: /dev/ttyS90, baud: 9600, parity: mark", "even"),
        ("address: /dev/../ttyS90, baud: 9600", "not the plain path"),
        ('address: "/dev/ttyS90\\nUser=root", baud: 9600', "address"),
        ("address: ttyS90, baud: 9600", "whole path, like /dev/ttyUSB0"),
        ("address: '127.0.0.1:502', parity: none", "'parity' is for a serial port"),
        ("address: /dev/ttyS90, baud: 300", "takes about 5 s, and needs a 'timeout_s' of 2.5"),  # 150 times 10 bits
    ],
)
def test_bad_keys(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        described(tmp_path, meter(keys))


@pytest.mark.parametrize(
    "second",
    [
        meter("address: /dev/ttyS90, baud: 9600, unit: 2, parity: even"),
        "{driver: modbus, address: /dev/ttyS90, baud: 9600, unit: 2, parity: even, bus: farm, "
        "registers: [{quantity: load_kw, address: 0}]}",
    ],
)
def test_the_units_of_a_line_must_agree(tmp_path, second):
    first = meter("address: /dev/ttyS90, baud: 9600")
    with pytest.raises(InputError, match="9600 baud 8E1, but unit 1 has 9600 baud 8N1"):
        make_bundles(described(tmp_path, first, second), tmp_path)
    (config,) = described(tmp_path, first, second.replace("even", "none, stop_bits: 1, data_bits: 8")).daemons
    (tmp_path / "agent.yaml").write_text(config_text(config))
    loaded = load_config(tmp_path / "agent.yaml")
    assert (loaded.devices, loaded.host_peer()) == (config.devices, config.host_peer())


def test_a_line_with_too_many_units_for_its_rate(tmp_path):
    meters = [meter(f"address: /dev/ttyS90, baud: 1200, unit: {unit}") for unit in (1, 2)]
    with pytest.raises(InputError, match=r"needs a 'timeout_s' of 1.3"):
        make_bundles(described(tmp_path, *meters), tmp_path)
    assert make_bundles(described(tmp_path, *meters, control="{timeout_s: 1.3}"), tmp_path)


def test_only_a_serial_device_has_the_lines_settings_in_its_digest_and_needs_pyserial():
    tcp = MappedDevice("127.0.0.1:502", bus="farm", registers=(Register("load_kw", 0),))
    serial = replace(tcp, address="/dev/ttyS90", baud=9600)
    assert len(tcp.digest_row()) == 10
    assert serial.digest_row() != replace(serial, parity="even").digest_row()
    assert ("serial" in tcp.requirements, "serial" in serial.requirements) == (False, True)


@pytest.mark.slow
async def test_commission_run_and_status_with_a_real_daemon(line, lab, bench):
    solar = next(unit for unit in load_feeder(FEEDER).generators if unit.id == "solar")
    line.gateway_to = server = await start_server("sunspec704", "farm", solar)
    bench.servers.append(server)
    server.set_readings(70, 20, 250)
    devices = [replace(device, address=str(line.link), baud=19200) for device in server.devices]
    keys = devices_document(devices, Control(write=True, period_s=600, timeout_s=2, max_age_s=0))
    ours, theirs = (f"127.0.0.1:{port}" for port in free_ports(2))
    pis = [{"buses": ["farm"], "address": theirs, "devices": keys.pop("devices")}]
    lab.file.write_text(json.dumps({"format": 1, "feeder": str(FEEDER), "host": ours, "pis": pis} | keys))
    assert (await to_thread(host, "deploy", lab.file, "--out", lab.folder / "bundles")).returncode == 0
    assert (await to_thread(host, "commission", lab.file)).stdout.count("it answers") == 2

    line.unplug()
    lab.configs = [lab.folder / "bundles/bus-farm/agent.yaml"]
    await to_thread(lab.start)
    assert "its port is not there" in (await to_thread(host, "status", lab.file)).stdout
    line.plug()
    assert (await to_thread(host_json, "run", lab.file))["status"] == "converged"
    await until(lambda: (server.command()[0] or 0) > 100)
    status = await to_thread(host, "status", lab.file)
    assert status.returncode == 0 and f"{line.link} unit 2" in status.stdout
    assert "its port is in use" in (await to_thread(host, "commission", lab.file)).stdout
