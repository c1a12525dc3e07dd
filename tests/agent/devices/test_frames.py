"""The `frames` driver over real sockets. The frames are fixed bytes, and not packed by its own code."""

import asyncio
import itertools
import socket
import struct
from dataclasses import replace
from math import nan

import pytest

from agent.daemon.config import AgentConfig
from agent.devices.config import Control
from agent.devices.driver import DeviceError
from agent.devices.frames.device import FrameDevice
from agent.devices.frames.points import FramePoint
from agent.devices.supervisor import Supervisor
from agent.grid.elements import Bus
from agent.protocol.peer import Address
from tests.agent.devices.bench import UNIT
from tests.agent.devices.simulator import Simulator, until

LOADS = ("load_kw", "load_kvar")
POINTS = (FramePoint("load_kw", 0), FramePoint("load_kvar", 1), FramePoint("p_kw", 0), FramePoint("q_kvar", 1))
FRAMES = {  # of 1.0 and -2.5, by their sequence number
    "gtnet": lambda n: "3f800000 c0200000",
    "raw": lambda n: "3f800000 c0200000",
    "opal": lambda n: f"0100 {n.to_bytes(4, 'little').hex()} 1000 000000000000f03f 00000000000004c0",
    "villas": lambda n: f"20000002 {n:08x} 6553f100 00000005 3f800000 c0200000",
}


@pytest.fixture
def streaming(bench):
    def start(layout="gtnet", text=None):
        numbers = itertools.count(7)
        bench.servers.append(Simulator(lambda: bytes.fromhex(text or FRAMES[layout](next(numbers)))))
        return bench.servers[-1]

    return start


async def last_sent(simulator):
    """A frame that left after this call."""
    count = len(simulator.received)
    await until(lambda: len(simulator.received) > count + 1)
    return simulator.received[-1]


@pytest.mark.parametrize("layout", FRAMES)
async def test_each_layout_is_read_and_written(bench, streaming, layout):
    simulator = streaming(layout)
    driver = bench.open(simulator.device(layout, *POINTS), 30)
    assert await driver.read(LOADS) == {"load_kw": 1.0, "load_kvar": -2.5}
    await driver.write(1.0, -2.5, 60)
    await until(lambda: len(simulator.received) > 1)  # it is sent again
    for number, sent in enumerate(simulator.received[:2]):
        expected = bytes.fromhex(FRAMES[layout](number))
        assert sent == (expected[:8] + sent[8:16] + expected[16:] if layout == "villas" else expected)  # but its time


async def test_raw_values_have_their_own_types_scales_and_byte_orders(bench, streaming):
    simulator = streaming(text="07 18fc 4004000000000000")
    points = (
        FramePoint("spare_in", 0, type="uint8"),
        FramePoint("load_kw", 1, type="int16", byte_order="little", scale=0.1, sign=-1),
        FramePoint("load_kvar", 2, type="float64"),
        FramePoint("spare_out", 0, type="uint8", first=1),
        FramePoint("q_kvar", 2, type="int16", byte_order="little", scale=0.001),
        FramePoint("p_kw", 3, scale=0.001),
    )
    driver = bench.open(simulator.device("raw", *points, type="int32", values_out=5), 30)
    assert await driver.read(LOADS) == {"load_kw": 100.0, "load_kvar": 2.5}
    assert (await driver.ratings()).q_min_kvar == -32.768
    await driver.write(0.258, -40, 60)
    assert await last_sent(simulator) == bytes.fromhex("01 00000000 0080 00000102 00000000")
    with pytest.raises(DeviceError, match="not a number"):
        await driver.write(nan, 0, 60)


def supervise(bench, simulator, **control):
    """Two units on one channel."""
    devices = (
        simulator.device("gtnet", FramePoint("load_kw", 0), FramePoint("p_kw", 0), fallback_kw=30),
        simulator.device(
            "gtnet", FramePoint("p_kw", 2), FramePoint("q_kvar", 3, first=-7), generator="gas", fallback_kw=20
        ),
    )
    rows = (Bus("1", 11, 50, 10),), (), (UNIT, UNIT._replace(id="gas")), ()
    control = Control(**{"write": True, "timeout_s": 10} | control)
    bench.supervisors.append(
        Supervisor(AgentConfig("1", Address("", 1), None, *rows, devices=devices, control=control))
    )
    return bench.supervisors[-1]


async def test_devices_share_a_frame_and_leave_their_fallbacks_in_it(bench, streaming):
    supervisor = supervise(bench, simulator := streaming())
    await supervisor.write({"pv": (100, 0)})
    assert struct.unpack(">4f", await last_sent(simulator)) == (100, 0, 20, -7)
    await supervisor.write({"gas": (50, 5)})
    assert struct.unpack(">4f", await last_sent(simulator)) == (100, 0, 50, 5)
    row = (await supervisor.probe())[1]
    assert (row["health"], row["setpoint"]["state"], row["setpoint"]["p_kw"]) == ("ok", "commanded", 50)
    assert row["counts"]["accepted"] > 0 < row["counts"]["sent"]
    await supervisor.close()
    await until(lambda: struct.unpack(">4f", simulator.received[-1]) == (30, 0, 20, 0))


@pytest.mark.parametrize("write", [False, True])
async def test_nothing_is_sent_before_a_set_point(bench, streaming, write):
    supervisor = supervise(bench, streaming(), write=write)
    await supervisor.check_fitness()
    await supervisor.write({} if write else {"pv": (100, 0)})
    assert (await supervisor.probe())[0]["readings"] == {"load_kw": 1.0}
    await supervisor.close()
    assert supervisor.devices[0].counts()["sent"] == 0


async def test_the_timer_counts_down_to_zero(bench, streaming):
    simulator = streaming()
    await bench.open(simulator.device("gtnet", *POINTS, FramePoint("revert_s", 2)), 30).write(5, 0, 1)
    await until(lambda: simulator.received and simulator.received[-1][8:] == bytes(4))
    left = [struct.unpack(">3f", frame)[2] for frame in simulator.received]
    assert left == sorted(left, reverse=True)
    assert 0 < left[0] <= 1


async def test_a_stopped_stream_fails_and_is_sent_only_the_fallback(bench, streaming):
    simulator = streaming()
    driver = bench.open(simulator.device("gtnet", *POINTS, fallback_kw=3), 0.3)
    await until(lambda: driver.counts()["accepted"])
    frame, simulator.frame = simulator.frame, lambda: None
    with pytest.raises(DeviceError, match="its stream has stopped"):
        await driver.read(LOADS)
    for kw in (400, 3):
        with pytest.raises(DeviceError, match="its stream has stopped"):
            await driver.write(kw, 0, 60)
    await until(lambda: simulator.received)
    assert set(simulator.received) == {struct.pack(">2f", 3, 0)}
    simulator.frame = frame
    assert await driver.read(["load_kw"]) == {"load_kw": 1.0}


async def test_a_young_frame_serves_a_slow_stream(bench, streaming):
    simulator = streaming()
    driver = bench.open(simulator.device("gtnet", *POINTS, frame_age_s=600), 30)
    await driver.read(())
    simulator.frame = lambda: None
    assert await driver.read(["load_kw"]) == {"load_kw": 1.0}


async def test_frames_from_elsewhere_are_refused_and_named(bench, streaming):
    stranger, silent = streaming(), Simulator()
    bench.servers.append(silent)
    stranger.daemon = silent.daemon
    driver = bench.open(device := silent.device("gtnet", *POINTS), 0.1)
    await until(lambda: driver.counts()["foreign"])
    with pytest.raises(DeviceError, match=f"127.0.0.1:{stranger.socket.getsockname()[1]} sends to us.*'from_port'"):
        await driver.read(LOADS)
    with pytest.raises(DeviceError, match="another program has that port"):
        await bench.open(device, 0.1).read(LOADS)
    driver.close()
    assert await bench.open(replace(device, from_port=0), 30).read(["load_kw"]) == {"load_kw": 1.0}


async def test_a_heartbeat_shows_a_paused_model(bench, streaming):
    live = bench.attach(streaming().device("gtnet", FramePoint("load_kw", 0), FramePoint("heartbeat", 1)), max_age_s=0)
    assert await live.read() == {"load_kw": 1.0}
    with pytest.raises(DeviceError, match="heartbeat stands still"):
        await live.read()


async def trickle(writer, layout):
    """Frames in pieces of five bytes."""
    for number in itertools.count():
        data = bytes.fromhex(FRAMES[layout](number))
        for at in range(0, len(data), 5):
            writer.write(data[at : at + 5])
            await asyncio.sleep(0.002)


@pytest.mark.parametrize(("layout", "listens"), [("gtnet", False), ("opal", False), ("villas", True)])
async def test_over_tcp_frames_are_put_together_and_the_set_point_outlives_a_connection(bench, layout, listens):
    connections = asyncio.Queue()
    async with await asyncio.start_server(lambda *ends: connections.put_nowait(ends), "127.0.0.1", 0) as server:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            ours = probe.getsockname()
        device = FrameDevice(
            "{}:{}".format(*server.sockets[0].getsockname()),
            layout=layout,
            protocol="tcp",
            listen="{}:{}".format(*ours) if listens else "",
            values_in=2,
            points=POINTS,
        )
        driver, expected = bench.open(device, 30), bytes.fromhex(FRAMES[layout](0))
        await asyncio.sleep(0.01)
        for is_first in (True, False):
            reader, writer = await (asyncio.open_connection(*ours) if listens else connections.get())
            sending = asyncio.create_task(trickle(writer, layout))
            assert await driver.read(LOADS) == {"load_kw": 1.0, "load_kvar": -2.5}
            if is_first:
                await driver.write(1.0, -2.5, 60)
            assert (await reader.readexactly(len(expected)))[-8:] == expected[-8:]
            sending.cancel()
            writer.write(b"\x20")
            writer.close()
        assert driver.counts()["connections"] == 2
        driver.close()
