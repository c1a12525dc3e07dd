"""`follow --testbed`, on loopback daemons whose servers are driven by a plant that the host knows nothing of."""

import asyncio
import json
import signal
from asyncio import to_thread
from dataclasses import replace
from datetime import datetime

import pytest

from agent.devices.config import Control
from agent.devices.modbus.sunspec import SunSpecDevice
from agent.devices.schema import devices_document
from agent.errors import InputError
from agent.grid.conditions import AS_FILED
from sim_host import load_feeder
from sim_host.feeders.profile import read_profile
from sim_host.follow.devices.servers import start_server
from sim_host.follow.loop import follow
from sim_host.follow.rack import RackPlant, load_rack
from sim_host.follow.units import output
from sim_host.powerflow import power_flow
from tests.reports import report
from tests.support import BIN, free_ports, host

FEEDER = """format: 1
base: case22
vm_min: 0.9
vm_max: 1.01
sources: [{vm_pu: 1.0}]
generators:
  - {id: far, bus: 22, solar: true, p_max_kw: 2000, kva: 2100, q_min_kvar: -50, q_max_kvar: 50}
  - {id: near, bus: 5, solar: true, p_max_kw: 50}
"""


def write_testbed(folder, devices):
    (folder / "feeder.yaml").write_text(FEEDER)
    ours, first, second = (f"127.0.0.1:{port}" for port in free_ports(3))
    described = devices_document(devices, Control(write=True, period_s=0.5, failed_periods=100, timeout_s=3))
    pis = [{"name": "farm", "buses": ["22"], "address": first}, {"name": "spare", "address": second}]
    testbed = {"format": 1, "feeder": "feeder.yaml", "host": ours, "authentication": False, "pis": pis}
    if devices:
        pis[0]["devices"] = described["devices"]
        testbed |= {"control": described["control"], "settling_s": 0.1}
    (folder / "testbed.yaml").write_text(json.dumps(testbed))
    return folder / "testbed.yaml"


def planned(folder, text):
    (folder / "s.yaml").write_text(f"format: 1\n{text}")
    inverter = SunSpecDevice(f"127.0.0.1:{free_ports(1)[0]}", generator="far")
    return load_rack(write_testbed(folder, [inverter]), folder / "s.yaml")


def test_edge_buses_go_to_the_pis_without_devices_and_a_unit_without_one_is_left_alone(tmp_path, simulate):
    testbed, scenario = planned(tmp_path, "edge: [{bus: 9}, {bus: 22}]")
    assert {pi.id: pi.buses for pi in testbed.pis} == {"farm": ("22",), "spare": ("9",)}
    head = RackPlant(testbed, scenario, simulate(replace(testbed, pis=())), None).head
    assert (list(testbed.left_alone(head.settings)), scenario.stand_in) == (["near"], True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("edge: [{bus: 9}, {bus: 10}]", "no Pi without devices is left for bus '10'"),
        ("edge: [{bus: 900}]", "no bus '900'"),
        ("plant: {load_error: 0.1}", "line 2: 'plant' is for a simulated plant"),
        ("feeder: case22", "does not suit Pi farm"),
    ],
)
def test_bad_scenarios_for_a_testbed(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        planned(tmp_path, text)


def test_there_must_be_something_to_control(tmp_path):
    with pytest.raises(InputError, match="no device takes set-points"):
        follow(testbed=write_testbed(tmp_path, []))
    with pytest.raises(InputError, match="nothing to follow"):
        follow()


@pytest.mark.parametrize(
    ("times", "now", "row"),
    [
        (("11:00", "12:00"), "2030-01-01T12:59+02:00", 1),
        (("11:00", "12:00"), "2030-01-01T09:00+02:00", 0),
        (("23:00", "0:00"), "2030-01-01T00:30-05:00", 1),
        (("2030-01-01 11:00", "2030-01-01 12:00"), "2030-01-01T12:30+02:00", 1),
        (("2030-01-01 11:00Z", "2030-01-01 12:00Z"), "2030-01-01T13:30+02:00", 0),
    ],
)
def test_a_profile_is_read_by_the_clock(tmp_path, times, now, row):
    (tmp_path / "day.csv").write_text("time,load,sun\n" + "".join(f"{time},1,1\n" for time in times))
    assert read_profile(tmp_path / "day.csv", load_feeder("case22")).in_force(datetime.fromisoformat(now)) == row


@pytest.mark.slow
async def test_an_outside_plant_is_controlled_until_sigterm_through_the_death_of_a_pi(lab):
    (lab.folder / "plant.yaml").write_text(FEEDER + "load_scale: 0.6\n")
    plant = load_feeder(lab.folder / "plant.yaml")
    unit = next(unit for unit in plant.generators if unit.id == "far")
    server = await start_server("sunspec704", "22", unit)
    write_testbed(lab.folder, server.devices)
    (lab.folder / "s.yaml").write_text("format: 1\nedge: [{bus: 9}]\ntimeout_s: 3\n")
    assert (await to_thread(host, "deploy", lab.file, "--out", lab.folder / "bundles")).returncode == 0
    lab.configs = [lab.folder / "bundles" / name / "agent.yaml" for name in ("pi-farm", "pi-spare")]
    await to_thread(lab.start)
    journal, voltages = lab.folder / "out/steps.jsonl", {}

    async def simulate_until(status, steps):
        def saved():
            return [json.loads(line) for line in journal.read_text().split("\n")[1:-1]] if journal.exists() else []

        async with asyncio.timeout(120):
            while [step["status"] for step in saved()[-steps:]] != [status] * steps:
                assert process.returncode is None
                assert len(saved()) < 60, saved()[-1]
                flow = power_flow(plant, {"far": output(unit, AS_FILED, server.command()), "near": 50})
                voltages.update(zip((bus.id for bus in plant.buses), flow.vm_pu.tolist(), strict=True))
                server.set_readings(plant.buses[-1].p_kw, plant.buses[-1].q_kvar, unit.p_max_kw)
                server.set_voltages({None: voltages["22"]})
                await asyncio.sleep(0.03)

    command = ["follow", "s.yaml", "--testbed", lab.file, "--out", "out"]
    process = await asyncio.create_subprocess_exec(BIN / "opf-host", *command, cwd=lab.folder, stdout=-1, stderr=-1)
    try:
        await simulate_until("converged", 3)
        lab.kill(1)
        await simulate_until("degraded", 2)
        await to_thread(lab.start, 1)
        await simulate_until("converged", 2)
    finally:
        process.send_signal(signal.SIGTERM)
        printed, errors = await process.communicate()
        await server.close()
    print(printed.decode())
    assert (process.returncode, errors) == (130, b"")
    result = json.loads((lab.folder / "out/result.json").read_text())
    assert (result["status"], result["plant"]) == ("interrupted", "outside")
    assert voltages["22"] == pytest.approx(1.01, abs=5e-4)
    last = result["steps"][-1]
    assert (last["vm_max"], last["voltages"][0]["offset"] > 2e-3) == (pytest.approx(1.01, abs=5e-4), True)
    assert ["spare"] in [step["stood_in_for"] for step in result["steps"]]
    assert "the meters showed" in report(lab.folder / "out")
