"""Real daemons whose plant streams frames."""

import re
from asyncio import to_thread

import pytest

from agent.devices.config import Control
from tests.agent.devices.test_daemons import FALLBACK, SCHEDULE, controlled, farm, until  # noqa: F401 (a fixture)
from tests.support import host, host_json

pytestmark = pytest.mark.slow


async def test_a_dry_run_sends_nothing_and_status_shows_the_counts(lab, farm):  # noqa: F811
    server = await farm("frames", Control(write=True, period_s=600, timeout_s=3))
    server.set_voltages({None: 1.02})
    done = await to_thread(host, "run", lab.file, "--dry-run", "--curtail")
    assert (done.returncode, server.writes) == (0, 0)
    done = await to_thread(host, "status", lab.file, "--timeout", 30)
    print(done.stdout)
    assert re.search(r"counted by device.*\d accepted", done.stdout, re.DOTALL)
    assert max(map(len, done.stdout.splitlines())) <= 80
    server.hang(1000)
    (device,) = (await to_thread(host_json, "status", lab.file, "--timeout", 30, code=1))["pis"][0]["devices"]
    assert (device["health"], device["error"], device["counts"]["sent"]) == ("down", "its stream has stopped", 0)


async def test_on_a_schedule_it_controls_falls_back_and_lapses(lab, farm):  # noqa: F811
    server = await farm("frames", Control(True, 0.5, 2, 0.5), SCHEDULE)
    await until(lambda: controlled(server))
    assert ("agent.devices.frames" in lab.log(0), "agent.devices.frames" in lab.log(1)) == (True, False)
    assert "modbus" not in lab.log(0)
    lab.kill(1)
    await until(lambda: server.command() == FALLBACK and "fell back" in lab.log(0))
    lab.kill(0)
    await until(lambda: server.command() == (None, None))
