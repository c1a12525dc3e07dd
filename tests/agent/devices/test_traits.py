"""The habits of real inverters, given to the simulated ones and driven."""

import asyncio
from dataclasses import replace

import pytest

from agent.devices.driver import DeviceError
from agent.grid.area import Area
from agent.grid.elements import Bus
from sim_host.follow.devices.registers import SETPOINT
from sim_host.follow.devices.servers import INVERTER, KINDS, METER
from sim_host.follow.devices.traits import FAULTS, Traits
from tests.agent.devices.bench import UNIT

AREA = Area((Bus("1", 11),), (), (UNIT,))
HABITS = [trait for trait in Traits._fields if trait not in FAULTS]
QUICK = [trait for trait in HABITS if trait not in ("slow", "one_command_a_second")]


async def drive(bench, kind, *traits):
    server = await bench.serve(kind, *traits)
    server.set_voltages({None: 1.02})
    supervisor = bench.supervise(server.devices)
    for setpoint in ((250, -30), (100, 40)):
        assert (await supervisor.write({"pv": setpoint})).problems == []
        assert server.command() == pytest.approx(setpoint, abs=0.05)
        assert (await supervisor.read(AREA)).voltages == pytest.approx({"1": 1.02}, abs=1e-4)
    shown = (await supervisor.probe())[-1]["setpoint"]
    assert (shown["state"], shown["p_kw"], shown["q_kvar"]) == ("commanded", pytest.approx(100), pytest.approx(40))


@pytest.mark.parametrize("kind", KINDS)
async def test_each_trait_is_driven_alone_and_with_the_others(bench, kind):
    for traits in (*zip(QUICK), QUICK):
        await drive(bench, kind, *traits)


@pytest.mark.slow
async def test_slow_answers_and_one_command_a_second_are_driven(bench):
    cases = [["slow"], ["one_command_a_second"], HABITS]
    await asyncio.gather(*(drive(bench, kind, *traits) for kind in KINDS for traits in cases))


@pytest.mark.parametrize(("kind", "switches"), [("sunspec704", 4), ("sunspec123", 3)])
async def test_enable_and_mode_are_written_once_and_again_when_lost(bench, kind, switches, caplog):
    server = await bench.serve(kind, "no_cyclic_writes")
    bank, device = server.banks[INVERTER], bench.attach(server.devices[-1])
    await device.write(1, 1)
    before = server.writes
    for kw in range(10):
        await device.write(kw, 1)
    assert (bank.flash_writes, server.writes - before) == (switches, 20)
    bank.words |= dict.fromkeys(bank.writable, 0)  # as after a power cut
    await device.write(50, 5)
    assert (bank.flash_writes, server.command()) == (2 * switches, pytest.approx((50, 5)))
    assert "has lost its" in caplog.text
    with pytest.raises(DeviceError, match="refuses to write"):
        await bench.attach(replace(server.devices[-1], cyclic_writes=True)).write(50, 5)


async def test_an_enable_that_lapses_just_after_it_was_read_is_restored(bench):
    server = await bench.serve("sunspec123")
    await bench.attach(server.devices[-1]).write(1, 1)
    bank = server.banks[INVERTER]

    def lapse(address, words):
        del bank.write
        bank.set(123, "WMaxLim_Ena", 0)
        return bank.write(address, words)

    bank.write = lapse
    await bench.attach(server.devices[-1]).write(50, 5)
    assert server.command() == pytest.approx((50, 5))


async def test_a_set_point_is_budgeted_by_request_and_the_scan_is_kept(bench, monkeypatch):
    monkeypatch.setattr("sim_host.follow.devices.modbus.SLOW_ANSWER_S", 0.05)
    server = await bench.serve("sunspec123", "slow")
    device = bench.attach(server.devices[-1], timeout_s=0.25)
    await device.write(50, 5)  # 15 requests
    server.drop_connections()
    before = server.requests
    await device.write(100, 10)
    assert (server.requests - before, server.command()) == (4, pytest.approx((100, 10)))


async def test_busy_is_retried_for_a_while_and_only_the_latest_set_point_waits(bench, monkeypatch):
    monkeypatch.setattr("sim_host.follow.devices.modbus.COMMAND_GAP_S", 0.15)
    server = await bench.serve("modbus", "one_command_a_second")
    device = bench.attach(server.devices[-1])
    async with asyncio.timeout(10):
        await asyncio.gather(*(device.write(kw, 0) for kw in range(200)))
    assert server.command() == (199, 0)
    monkeypatch.setattr("agent.devices.modbus.connection.BUSY_S", 0)
    monkeypatch.setattr("sim_host.follow.devices.modbus.COMMAND_GAP_S", 100)
    with pytest.raises(DeviceError, match="busy"):
        await device.write(1, 0)


async def test_a_command_gap_keeps_a_unit_from_ever_being_busy(bench, monkeypatch):
    monkeypatch.setattr("sim_host.follow.devices.modbus.COMMAND_GAP_S", 0.05)
    server = await bench.serve("modbus", "one_command_a_second")
    await bench.attach(replace(server.devices[-1], command_gap_s=0.06)).write(1, 0)
    assert server.writes == 2


@pytest.mark.parametrize("kind", KINDS)
async def test_p_without_q_is_a_failed_write_that_says_so(bench, kind):
    server = await bench.serve(kind, "function_6")
    bank = server.banks.get(INVERTER, server.banks[METER])
    bank.writable.remove(SETPOINT[1].address if kind == "modbus" else max(bank.writable))
    (problem,), _ = await bench.supervise(server.devices).write({"pv": (50, 5)})
    assert "P was written, but not Q" in problem


async def test_a_silent_unit_does_not_fail_another_on_its_connection(bench):
    server = await bench.serve("sunspec704", "one_connection")
    server.silent_units.add(9)
    server.set_voltages({None: 1.0})
    silent = replace(server.devices[-1], unit=9, generator="", bus="1")
    supervisor = bench.supervise([silent, *server.devices], timeout_s=0.3, max_age_s=0)
    for _ in range(2):
        readings = await supervisor.read(AREA)
    assert readings.voltages == pytest.approx({"1": 1}, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("traits", [(), ("no_timer",)])
async def test_a_device_with_no_timer_is_named_unprotected(bench, kind, traits, caplog):
    supervisor = bench.supervise((await bench.serve(kind, *traits)).devices)
    assert (await supervisor.probe())[-1]["unprotected"] == bool(traits)
    assert supervisor.reverting_to_fallback() == []
    for _ in range(2):
        await supervisor.write({"pv": (50, 5)})
    assert caplog.text.count("unprotected") == len(traits)
    assert supervisor.reverting_to_fallback() == ["pv"] * (kind == "sunspec704" and not traits)
