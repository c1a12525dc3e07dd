"""Memory and descriptors over 20,000 periods of control: `soak.py [host | schedule] [PERIODS]`. Linux only.

Real daemons read and write Modbus servers, with feedback and read-back. The sun moves, the servers drop their
connections, a unit stops following now and then, and `status` keeps asking.
"""

import asyncio
import itertools
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from agent.devices.config import Control
from agent.devices.schema import devices_document
from sim_host import load_feeder
from sim_host.execution.simulation.devices import PowerFlowPlant
from sim_host.follow.devices.servers import start_server
from tests.support import BIN, free_ports, host

WAYS = sys.argv[1:2] or ["host", "schedule"]
PERIODS = int(sys.argv[2]) if sys.argv[2:] else 20_000
PERIOD_S, SAMPLES = 0.05, 10
FEEDER = """
format: 1
kv: 11
vm_max: 1.05
sources: [{bus: sub, vm_pu: 1.02, cost_per_mwh: 50}]
buses: [{id: sub}, {id: town, p_kw: 200}, {id: farm, p_kw: 50}]
lines: [{from: sub, to: town, r_ohm: OHMS, x_ohm: 1}, {from: town, to: farm, r_ohm: OHMS, x_ohm: 1}]
generators:
  - {id: roofs, bus: town, solar: true, p_max_kw: 300, kva: 330, q_min_kvar: -50, q_max_kvar: 50}
  - {id: field, bus: farm, solar: true, p_max_kw: 1200, kva: 1300, q_min_kvar: -200, q_max_kvar: 200}
"""


def size(pid):
    """Its own MiB, without the pages of files, which come and go with the machine's cache; and its descriptors."""
    kib = int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0])
    return kib / 1024, len(list(Path(f"/proc/{pid}/fd").iterdir()))


def write_testbed(folder, servers, way):
    control = Control(True, PERIOD_S, failed_periods=100, response_s=0.1)
    ours, *theirs = (f"127.0.0.1:{port}" for port in free_ports(3))
    described = {bus: devices_document(server.devices, control) for bus, server in servers.items()}
    pis = [
        {"name": bus, "buses": [bus], "address": address, "devices": described[bus]["devices"]}
        for bus, address in zip(servers, theirs, strict=True)
    ]
    keys = {"format": 1, "feeder": "model.yaml", "pis": pis, "control": described["town"]["control"], "settling_s": 0}
    if way == "host":
        keys["host"] = ours
    else:
        pis[0]["buses"].append("sub")
        keys["schedule"] = {"period_s": PERIOD_S, "curtail": True}
    (folder / "lab.yaml").write_text(json.dumps(keys))
    return folder / "lab.yaml"


async def be_the_plant(plant, servers):
    units = {unit.bus: unit for unit in plant.feeder.generators if not unit.source}
    for tick in itertools.count():
        for bus, server in servers.items():
            sun = 0.8 + 0.2 * math.sin(tick // 50 / 20)
            server.set_readings(200 if bus == "town" else 50, 0, sun * units[bus].p_max_kw)
            plant.in_force[units[bus].id] = server.output()
            if tick % 1000 == 999:
                server.drop_connections()
        servers["town"].traits = servers["town"].traits._replace(ignores_setpoint=tick % 2000 > 1900)
        for bus, server in servers.items():
            server.set_voltages({None: plant.voltages()[bus]})
        await asyncio.sleep(0.02)


async def soak(folder, way):
    (folder / "model.yaml").write_text(FEEDER.replace("OHMS", "3"))
    (folder / "plant.yaml").write_text(FEEDER.replace("OHMS", "3.5"))
    plant = PowerFlowPlant(load_feeder(folder / "plant.yaml"))
    _, roofs, field = plant.feeder.generators
    servers = {"town": await start_server("modbus", "town", roofs)}
    servers["farm"] = await start_server("sunspec704", "farm", field)
    testbed = write_testbed(folder, servers, way)
    assert host("deploy", testbed, "--out", folder / "bundles").returncode == 0

    commands = {bus: [BIN / "opf-agent", "run", folder / f"bundles/pi-{bus}/agent.yaml"] for bus in servers}
    if way == "host":
        commands["host"] = [BIN / "opf-host", "follow", "--testbed", testbed, "--out", folder / "day"]
    commands["status"] = [BIN / "opf-host", "status", testbed, "--watch", "--json"]
    physics, processes = asyncio.create_task(be_the_plant(plant, servers)), {}
    try:
        for name, command in commands.items():
            with (folder / f"{name}.log").open("w") as log:
                processes[name] = subprocess.Popen(command, stdout=log, stderr=log)
        await watch(folder, way, processes)
    finally:
        physics.cancel()
        for process in processes.values():
            process.kill()
            process.wait()
        for server in servers.values():
            await server.close()


async def watch(folder, way, processes):
    """The journal of a host has a line for each period. A daemon logs each run, and a period has up to three."""
    print(f"with a {way}: MiB and descriptors of {', '.join(processes)}")
    counted, mark = (folder / "day/steps.jsonl", b"\n") if way == "host" else (folder / "town.log", b"converged")
    runs_in_a_period, seen = 1 if way == "host" else 3, 0

    async def wait():
        assert all(process.poll() is None for process in processes.values()), "a process has ended"
        await asyncio.sleep(1)

    while not counted.exists():
        await wait()
    with counted.open("rb") as lines:
        for sample in range(1, SAMPLES + 1):
            while seen < runs_in_a_period * PERIODS * sample // SAMPLES:
                await wait()
                seen += lines.read().count(mark)
            sizes = ("{:7.2f} {:3}".format(*size(process.pid)) for process in processes.values())
            print(f"{seen:7,} {'periods' if way == 'host' else 'runs'}", *sizes, flush=True)


for way in WAYS:
    with tempfile.TemporaryDirectory() as name:
        asyncio.run(soak(Path(name), way))
