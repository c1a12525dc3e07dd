"""`run --taps` and `compare --testbed`, with a real daemon that measures its bus and drives its generator."""

import json
from asyncio import to_thread
from itertools import product

import pytest

from agent.devices.config import Control
from agent.devices.schema import devices_document
from agent.grid.conditions import Conditions, under
from sim_host import load_feeder, run
from sim_host.follow.devices.servers import start_server
from sim_host.studies.ipopt import solve_central
from tests.sim_host.taps.test_taps import HILL, fixed
from tests.support import free_ports, host, host_json

pytestmark = pytest.mark.slow


@pytest.fixture
async def hill(lab):
    servers = []

    async def start(text, **more):
        (lab.folder / "hill.yaml").write_text(text)
        feeder = load_feeder(lab.folder / "hill.yaml")
        servers.append(server := await start_server("modbus", "d", feeder.generators[1], ()))
        ours, theirs = (f"127.0.0.1:{port}" for port in free_ports(2))
        described = devices_document(server.devices, Control(write=True))
        pis = [{"buses": ["d"], "address": theirs, "devices": described["devices"]}]
        testbed = {"feeder": "hill.yaml", "host": ours, "pis": pis, "control": described["control"], "feedback": False}
        lab.file.write_text(json.dumps({"format": 1} | testbed | more))
        assert (await to_thread(host, "deploy", lab.file, "--out", lab.folder / "bundles")).returncode == 0
        lab.configs = [lab.folder / "bundles/bus-d/agent.yaml"]
        await to_thread(lab.start)
        return feeder, server

    yield start
    for server in servers:
        await server.close()


async def test_taps_are_chosen_for_the_measured_load_and_nothing_is_written_until_they_are_moved(lab, hill):
    feeder, server = await hill(HILL, applied_elsewhere=["b-c", "bank"])
    server.set_readings(300, 100, 100)
    result = await to_thread(run, lab.file, taps=True, objective="loss")
    measured = under(feeder, Conditions(loads={"d": (300, 100)}))
    every = (solve_central(fixed(measured, 0.9 + k / 40, 250 * on), "loss") for k, on in product(range(9), range(4)))
    assert result.value == pytest.approx(min(central.value for central in every if central.solved), rel=1e-6)
    assert server.writes == 0
    assert "No set-point was written" in result.notes[-1]


async def test_compare_curtails_on_the_rack_too(lab, hill):
    sunny = HILL.replace("p_max_kw: 100, kva: 120, cost_per_mwh: 53", "p_max_kw: 9000, solar: true")
    _, server = await hill(sunny)
    server.set_readings(300, 100, 9000)
    arguments = ("compare", lab.folder / "hill.yaml", "--testbed", lab.file, "--algorithms", "newton", "--curtail")
    assert (await to_thread(host_json, *arguments))["methods"][0]["rack_status"] == "converged"
