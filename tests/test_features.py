"""Every cell of the table in docs/features.md is run, on a feeder of four buses.

    sub -- regulator -- head -- town -- farm        The meshed one has a tie from head to farm.
                        store   engine  hydro

The three-phase one is the radial one with equal phases, so IPOPT's answer holds for it too.
"""

import asyncio
import contextlib
import itertools
import json
import re
import shutil
import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from math import inf
from typing import NamedTuple

import pytest
from typer.testing import CliRunner

from agent.devices.config import Control
from agent.devices.schema import devices_document
from agent.protocol.peer import Address
from agent.runtime.settings import Settings
from sim_host import InputError, Solver, load_feeder
from sim_host.cli import app
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.devices import PowerFlowPlant
from sim_host.execution.simulation.simulator import Faults, Simulator
from sim_host.execution.udp.daemons import Daemons
from sim_host.feeders.profile import read_profile
from sim_host.follow.devices.servers import start_server
from sim_host.follow.loop import close_loop
from sim_host.follow.rack import RackPlant
from sim_host.follow.record import Record
from sim_host.follow.scenario import ScenarioFile
from sim_host.model.conditions import with_horizon
from sim_host.results.result import as_result
from sim_host.studies.ipopt import solve_central
from tests.support import BIN, ROOT, free_ports, wait_until

RADIAL, MESHED, PHASES = "radial", "meshed", "three-phase"
VM_MAX = 1.04
UNITS = """
vm_min: 0.95
vm_max: 1.04
generators:
  - {{id: engine, bus: town, p_max_kw: 600, q_min_kvar: 0, q_max_kvar: 0, cost_per_mwh: {fuel}, cost_per_mw2h: 20}}
  - {{id: hydro, bus: farm, p_max_kw: {water}, q_min_kvar: 0, q_max_kvar: 0, cost_per_mwh: 10, cost_per_mw2h: 2}}
batteries: [{{id: store, bus: head, kw: 100, kwh: {kwh}, cost_per_mwh: 8}}]
"""
BALANCED = """
kv: 11
sources: [{{bus: sub, vm_pu: {source}, cost_per_mwh: 50, cost_per_mw2h: 2}}]
buses:
  - {{id: sub}}
  - {{id: head}}
  - {{id: town, p_kw: {town_kw}, q_kvar: {town_kvar}}}
  - {{id: farm, p_kw: 210, q_kvar: 60}}
lines:
  - {{from: sub, to: head, r_ohm: 0.0121, x_ohm: 0.121, tap: {tap}, tap_min: 0.94, tap_max: 1.06, tap_steps: 4}}
  - {{from: head, to: town, r_ohm: 1, x_ohm: 1}}
  - {{from: town, to: farm, r_ohm: 2, x_ohm: 1}}
  - {{from: head, to: farm, r_ohm: 10, x_ohm: 5, in_service: {tie}}}
"""
CIRCUIT = """
New Circuit.twin bus1=sub basekv=11 pu={source} r1=0 x1=0.001 r0=0 x0=0.001
New Transformer.reg buses=[sub head] kvs=[11 11] kvas=[10000 10000] xhl=1 %loadloss=0.1
~ mintap=0.94 maxtap=1.06 numtaps=4
New RegControl.reg transformer=reg winding=2 vreg=120 band=20 ptratio=52.9
New Line.a bus1=head bus2=town r1=1 x1=1 r0=2 x0=3 c1=0 c0=0
New Line.b bus1=town bus2=farm r1=2 x1=1 r0=4 x0=3 c1=0 c0=0
New Load.town1 bus1=town.1 phases=1 kv=6.35 kw={kw_1} kvar={kvar_1}
New Load.town2 bus1=town.2 phases=1 kv=6.35 kw={kw_2} kvar=100
New Load.town3 bus1=town.3 phases=1 kv=6.35 kw=300 kvar=100
New Load.farm bus1=farm kv=11 kw=210 kvar=60 vmaxpu=1.1
Set VoltageBases=[11]
CalcVoltageBases
"""
FIGURES = {"source": 1.0, "tap": 1.0, "fuel": 35, "water": 2000}
FIGURES |= {"town_kw": 900, "town_kvar": 300, "kw_1": 300, "kvar_1": 100, "kw_2": 300}
HIGHER_SOURCE = {"source": 1.02}  # of a plant in which the model's optimum breaks VM_MAX
PIS = ("head", "town", "farm")
PLANT_LAG_S = 0.5  # ample for a ModbusPlant to visit its servers


def command(*arguments, ranks=0):
    """The result of an `opf-host` command, which runs in this process unless it has MPI ranks."""
    arguments = [*map(str, arguments), "--json"]
    if ranks:
        mpiexec = [shutil.which("mpiexec", path=BIN) or "mpiexec", "-n", str(ranks), BIN / "opf-host"]
        done = subprocess.run([*mpiexec, *arguments, "--mpi"], capture_output=True, text=True, timeout=120, check=False)
        code = done.returncode
    else:
        done = CliRunner().invoke(app, arguments, catch_exceptions=False, env={"COLUMNS": "200"})
        code = done.exit_code
    if code == 2:
        raise InputError(done.stderr)
    assert code == 0, done.stderr + done.stdout[:600]
    return json.loads(done.stdout)


def flags(options):
    return [f"--{key}" if value is True else f"--{key}={value}" for key, value in options.items()]


def kw_of(entry):
    """By generator, in a result or a step."""
    return {row["id"]: row["p_kw"] for row in entry["generators"] if not row.get("source")}


def kw_in(plant):
    return {name: power.real for name, power in dict(plant.in_force).items()}


def simulated_testbed(feeder):
    pis = tuple(Pi((bus,), Address(bus, 1)) for bus in PIS)
    return Testbed(feeder, Address("host", 1), pis, b"secret", feedback={"feedback": True})


class Bench:
    """Writes the files of a trial, and runs them in each way that there is."""

    hours = 1  # the length of a profile's row, which the battery takes to charge from half to full

    def __init__(self, lab, stack):
        self.lab, self.stack = lab, stack

    def write(self, name, text):
        (self.lab.folder / name).write_text(text)
        return self.lab.folder / name

    def feeder(self, grid, **changes):
        figures = FIGURES | changes | {"tie": json.dumps(grid == MESHED), "kwh": 200 * self.hours}
        name, text = "-".join([grid, *(f"{key}{value}" for key, value in changes.items())]), BALANCED
        if grid == PHASES:
            self.write(f"{name}.dss", CIRCUIT.format(**figures))
            text = f"\nbase: {name}.dss\n" + "sources: [{{cost_per_mwh: 50, cost_per_mw2h: 2}}]"
        return self.write(f"{name}.yaml", ("format: 1" + text + UNITS).format(**figures))

    def profile(self, start=datetime(2025, 6, 21), **columns):
        """By default it starts with the simulator's clock."""
        columns.setdefault("load", [1] * max(map(len, columns.values()), default=2))
        times = [(start + timedelta(hours=n * self.hours)).isoformat() for n in range(len(columns["load"]))]
        rows = [("time", *columns), *zip(times, *columns.values(), strict=True)]
        return self.write("profile.csv", "".join(",".join(map(str, row)) + "\n" for row in rows))

    def scenario(self, **keys):
        return self.write("scenario.yaml", json.dumps({"format": 1, **keys}, default=str))

    def central(self, grid, objective="cost", **changes):
        return solve_central(load_feeder(self.feeder(RADIAL if grid == PHASES else grid, **changes)), objective)

    def optimum(self, grid, objective="cost", **changes):
        """IPOPT's kW, to compare with."""
        _, engine, hydro, store = self.central(grid, objective, **changes).generation.real
        return pytest.approx({"engine": engine, "hydro": hydro, "store": store}, abs=1)

    def launch(self, way, verb, grid, *arguments):
        """`solve` or `plan`, on a transport. On a testbed, `solve` is called `run`."""
        if way == "simulator":
            return self.simulate_plan(grid, *arguments)
        if way == "testbed":
            testbed = self.rack(grid, devices=False)
            start = ["run", testbed] if verb == "solve" else [verb, self.feeder(grid), "--testbed", testbed]
            result = command(*start, *arguments)
        else:
            edge = ["--edge", "farm"] * (way == "local daemons")
            result = command(verb, self.feeder(grid), *arguments, *edge, ranks=2 * (way == "MPI"))
        assert len(result["agents"]) == {"testbed": len(PIS), "local daemons": 1}.get(way, 0)
        return result

    def follow(self, way, grid, profile, true=None, steps=1, **keys):
        """The steps of a closed loop, whose plant has the figures that are `true`."""
        if way == "simulator":
            return self.simulate_loop(grid, profile, true or {}, steps, **keys)
        if way == "testbed":
            scenario, more = self.scenario(profile=profile, **keys), ["--testbed", self.rack(grid, true)]
        else:
            edge = [{"bus": bus} for bus in PIS if way == "local daemons"]
            plant = {"feeder": self.feeder(grid, **true or {})}
            scenario, more = (
                self.scenario(feeder=self.feeder(grid), profile=profile, plant=plant, edge=edge, **keys),
                [],
            )
        return command("follow", scenario, "--steps", steps, *more)["steps"]

    def simulate_plan(self, grid, profile):
        feeder = load_feeder(self.feeder(grid))
        testbed = simulated_testbed(with_horizon(feeder, read_profile(profile, feeder).horizon(), str(profile)))
        simulator = self.stack.enter_context(Simulator(testbed, Faults(), 0))
        return as_result(Runner(testbed, Settings(curtail=True), Daemons(simulator)).once())

    def simulate_loop(self, grid, profile, true, steps, dead=None, **keys):
        """The closed loop of a testbed, on the virtual clock."""
        file = ScenarioFile(self.scenario(**keys), Settings().timeout)
        scenario = file.load(load_feeder(self.feeder(grid)), str(profile))
        self.plant = PowerFlowPlant(load_feeder(self.feeder(grid, **true)))
        testbed = self.plant.wired_to(simulated_testbed(scenario.feeder), scenario.profile.step_s, meters=bool(true))
        simulator = self.stack.enter_context(Simulator(testbed, Faults(), 0, self.plant))
        if dead:
            simulator.restart(Address(dead, 1), 0.0, inf)
        rack = RackPlant(testbed, scenario, simulator, steps)
        record = Record(rack.head)
        simulator.drive(close_loop(rack, record))
        return record.finish().steps

    def rack(self, grid, true=None, devices=True, schedule=None):
        """A testbed file whose daemons are running. With a `schedule` it has no host."""
        host, *addresses = (f"127.0.0.1:{port}" for port in free_ports(1 + len(PIS)))
        pis = [{"buses": [bus], "address": address} for bus, address in zip(PIS, addresses, strict=True)]
        testbed = {"format": 1, "feeder": str(self.feeder(grid)), "pis": pis, "settling_s": 0.3}
        if schedule is None:
            testbed["host"] = host
        else:
            testbed["schedule"] = {"period_s": 1, **schedule}
            pis[0]["buses"].append("sub")
        if devices:
            self.plant = ModbusPlant(load_feeder(self.feeder(grid, **true or {})))
            servers = self.stack.enter_context(self.plant.served())
            for pi, server in zip(pis, map(servers.get, PIS), strict=True):
                (device,) = server.devices_without(["available_kw"])
                control = Control(write=True, period_s=1 if schedule is not None else 60, timeout_s=0.6)
                described = devices_document([replace(device, fallback_kw=0, fallback_kvar=0)], control)
                pi["devices"], testbed["control"] = described["devices"], described["control"]
        self.lab.file.write_text(json.dumps(testbed))
        bundles = self.lab.folder / "bundles"
        deploy = ["deploy", str(self.lab.file), "--out", str(bundles)]
        assert CliRunner().invoke(app, deploy, catch_exceptions=False).exit_code == 0
        self.lab.configs = [bundles / f"bus-{bus}" / "agent.yaml" for bus in PIS]
        self.lab.start()
        return self.lab.file


class ModbusPlant(PowerFlowPlant):
    """For real daemons: each generator has a Modbus server, which a thread keeps in step with the power flow."""

    charge_percent = 50

    def show(self, servers):
        voltages = self.voltages()
        for bus in (bus for bus in self.feeder.buses if bus.id in servers):
            places = {phase: f"{bus.id}.{phase}" for phase in (1, 2, 3)} if bus.phases else {None: bus.id}
            servers[bus.id].set_voltages({phase: voltages[place] for phase, place in places.items()})
            servers[bus.id].set_readings(bus.p_kw, bus.q_kvar, 0.0)

    @contextlib.contextmanager
    def served(self):
        servers, ready, stop = {}, threading.Event(), threading.Event()
        units = [unit for unit in self.feeder.generators if not unit.source]

        async def serve():
            for unit in units:
                servers[unit.bus] = await start_server("modbus", unit.bus, unit)
            while not stop.is_set():
                commands = {unit.id: servers[unit.bus].command() for unit in units}
                given = {name: complex(kw, kvar or 0) for name, (kw, kvar) in commands.items() if kw is not None}
                if given != self.in_force or not ready.is_set():
                    self.in_force = given
                    self.show(servers)
                servers["head"].set_charge(self.charge_percent)
                ready.set()
                await asyncio.sleep(0.02)
            for server in servers.values():
                await server.close()

        thread = threading.Thread(target=asyncio.run, args=[serve()])
        thread.start()
        try:
            assert ready.wait(30)
            yield servers
        finally:
            stop.set()
            thread.join()


# Each of these shows that a feature works, in one way and on one grid.


def opf(bench, way, grid, **options):
    best = bench.optimum(grid, options.get("objective", "cost"))
    if way == "schedule":
        bench.rack(grid, schedule=options)
        wait_until(lambda: kw_in(bench.plant) == best)
        result = command("status", bench.lab.file)["pis"][0]["last"]
    elif way == "Solver":
        result = Solver(bench.feeder(grid), compiled=False, **options).solve()
        assert kw_of(result) == best
    elif way == "simulator":
        (result,) = bench.follow(way, grid, bench.profile(), **options)
        assert kw_in(bench.plant) == best
    elif way == "follow":
        (result,) = bench.follow(way, grid, bench.profile(), **options)
        assert kw_of(result) == best
    elif way == "plan":
        result = command(way, bench.feeder(grid), bench.profile())
        assert [kw_of(step) for step in result["steps"]] == [best, best]
    else:
        result = bench.launch(way, "solve", grid, *flags(options))
        assert kw_of(result) == best
    if options.get("algorithm") in ("pds", "consensus"):
        assert result["iterations"] > 50  # newton takes about 10
    assert result.get("algorithm", options.get("algorithm", "newton")) == options.get("algorithm", "newton")


def comparison(bench, way, grid, algorithms):
    rows = command(way, bench.feeder(grid), "--algorithms", ",".join(algorithms))["methods"]
    values = {row["algorithm"]: row["value"] for row in rows}
    assert values == pytest.approx(dict.fromkeys(algorithms, bench.central(grid).value), rel=1e-3)


def taps(bench, way, grid):
    """The loss is least at the highest voltage within the limits, 3% up. OpenDSS's tap is on the other winding."""
    result = bench.launch(way, "solve", grid, "--taps", "--objective=loss")
    assert [row["tap"] for row in result["taps"]] == pytest.approx([1.03 if grid == PHASES else 0.97])
    assert result["value"] == pytest.approx(bench.central(grid, "loss", tap=0.97).value, rel=5e-3)  # a step is 6%


def batteries(bench, way, grid):
    """The battery can be filled once, which pays best from the second hour to the third."""
    prices = [55, 40, 100]
    if way == "follow":
        steps = bench.follow(way, grid, bench.profile(price=prices), steps=3, horizon={"hours": 3})
        kw = [kw_of(step)["store"] for step in steps]
    else:
        steps = bench.launch(way, "plan", grid, bench.profile(price=prices))["steps"]
        kw = [step["batteries"][0]["p_kw"] for step in steps]
    assert kw == pytest.approx([0, -100, 100], abs=0.5)


def rolling(bench, way, grid):
    """With those prices and two hours in view, it sells in the first hour, and has nothing to spare in the third."""
    if way == "simulator":
        bench.hours = 0.01  # or it would simulate hours of heartbeats
    steps = bench.follow(way, grid, bench.profile(price=[55, 40, 100]), steps=3, horizon={"hours": 2 * bench.hours})
    assert [kw_of(step)["store"] for step in steps] == pytest.approx([100, -100, 0], abs=0.5)


def rolling_on_the_real_clock(bench, way, grid):
    """It sells in the dear hour, but only if its meter shows some charge."""
    profile = bench.profile(datetime.now().astimezone().replace(microsecond=0), price=[55, 40, 100])
    bench.follow(way, grid, profile, horizon={"hours": 2})
    wait_until(lambda: kw_in(bench.plant).get("store") == pytest.approx(100, abs=0.5))
    bench.plant.charge_percent = 0
    time.sleep(PLANT_LAG_S)
    command("follow", bench.lab.folder / "scenario.yaml", "--testbed", bench.lab.file, "--steps", 1)
    wait_until(lambda: kw_in(bench.plant)["store"] == pytest.approx(0, abs=0.5))


def conditions(bench, way, grid):
    """They must give the answer of a file that has the same figures written into it."""
    figures = {"water": 1500, "fuel": 30, "source": 0.99}
    given = {"available_kw": {"hydro": 1500}, "price": {"engine": 30}, "source_voltage": 0.99}
    if grid == PHASES:
        given |= {"load": {"town.1": 0.5}, "load_kw": {"town.2": 520}}
        best = command("solve", bench.feeder(grid, kw_1=150, kvar_1=50, kw_2=520, **figures))
        value, volts = best["value"], [bus["vm_pu"] for bus in best["buses"]]
    else:
        given |= {"load_kw": {"town": 700}, "load_kvar": {"town": 450}}
        best = bench.central(grid, town_kw=700, town_kvar=450, **figures)
        value, volts = best.value, best.vm_pu
    columns = {
        f"{key}_{name}": [x, x] for key in list(given) if key != "source_voltage" for name, x in given[key].items()
    }
    profile = bench.profile(source_voltage=[0.99, 0.99], **columns)

    if way == "Solver":
        result = Solver(bench.feeder(grid), compiled=False).solve(**given)
    elif way == "follow":
        (result,) = bench.follow(way, grid, profile, horizon={"hours": 1})  # without one, it reads no prices
    else:
        result = bench.launch(way, "plan", grid, profile)["steps"][0]
    assert result["value"] == pytest.approx(value, abs=1e-4)
    if way == "follow":
        assert (result["vm_min"], result["vm_max"]) == pytest.approx((min(volts), max(volts)), abs=1e-6)
    else:
        assert [bus["vm_pu"] for bus in result["buses"]] == pytest.approx(volts, abs=1e-6)


def control(bench, way, grid, true=None):
    """Control a plant for one period or more. Returns a function that gives its kW and its highest voltage."""
    if way in ("one process", "local daemons"):
        (step,) = bench.follow(way, grid, bench.profile(), true)
        return lambda: (kw_of(step), step["vm_max"])
    if way in ("simulator", "testbed"):
        bench.follow(way, grid, bench.profile(), true)
    elif way == "schedule":
        bench.rack(grid, true, schedule={})
    else:
        command("run", bench.rack(grid, true))
    return lambda: (kw_in(bench.plant), max(bench.plant.voltages().values()))


def writing(bench, way, grid):
    state, best = control(bench, way, grid), bench.optimum(grid)
    wait_until(lambda: state()[0] == best)


def feedback(bench, way, grid):
    plant = PowerFlowPlant(load_feeder(bench.feeder(grid, **HIGHER_SOURCE)))
    plant.in_force = bench.optimum(grid).expected
    assert max(plant.voltages().values()) > VM_MAX + 0.005  # without feedback
    state = control(bench, way, grid, HIGHER_SOURCE)
    wait_until(lambda: state()[1] == pytest.approx(VM_MAX, abs=5e-4))


def standing_in(bench, way, grid):
    """With the farm's Pi dead the hydro gives nothing, and the engine makes up for some of it."""
    if way == "simulator":
        (result,) = bench.follow(way, grid, bench.profile(), dead="farm")
        assert {"hydro": 0} | kw_in(bench.plant) == bench.optimum(grid, water=0)
    elif way == "testbed":
        testbed = bench.rack(grid, devices=False)
        bench.lab.kill(PIS.index("farm"))
        result = command("run", testbed, "--stand-in", "--timeout=3")
    else:
        events = [{"time": "2025-06-21T00:00", "bus": "farm", "action": "kill"}]
        (result,) = bench.follow(way, grid, bench.profile(), events=events)
    assert (result["status"], result["stood_in_for"]) == ("degraded", ["farm"])
    assert kw_of(result) == bench.optimum(grid, water=0)


def carrying_on(bench, way, grid):
    """The hydro's set-point lapses, but the engine's is renewed."""
    best = bench.optimum(grid)
    bench.rack(grid, schedule={"carry_on": True, "timeout": 2})
    wait_until(lambda: kw_in(bench.plant) == best)
    bench.lab.kill(PIS.index("farm"))
    wait_until(lambda: not kw_in(bench.plant).get("hydro"))
    wait_until(lambda: "degraded" in bench.lab.log(PIS.index("town")))
    wait_until(lambda: kw_in(bench.plant).get("engine") == pytest.approx(best.expected["engine"], abs=1))


def capture(bench, way, grid, verb="solve"):
    """Scapy must find every packet that the daemons counted."""
    from scapy.layers.inet import UDP
    from scapy.utils import rdpcap

    file = bench.lab.folder / "traffic.pcap"
    result = bench.launch(way, verb, grid, *[bench.profile()] * (verb == "plan"), "--pcap", file)
    captured = sum(UDP in packet for packet in rdpcap(str(file)))
    daemons = {agent["bus"] for agent in result["agents"]}
    own = [link for agent in result["agents"] for link in agent["links"]]
    sent = sum(link["packets_sent"] for link in own)
    from_host = sum(link["packets_received"] for link in own if link["neighbour"] not in daemons)
    assert 20 < sent + from_host <= captured  # greetings and farewells come on top


# Each of these shows that something cannot be had.


def ask(bench, where, name, value=True):
    """By a flag, a keyword or a key, whichever is the custom there."""
    feeder = bench.feeder(RADIAL)
    if where == "Solver":
        Solver(feeder, **{name: value})
    elif where == "schedule":
        bench.rack(RADIAL, devices=False, schedule={name: value})
    elif where == "scenario":
        command("follow", bench.scenario(feeder=feeder, profile=bench.profile(), **{name: value}))
    else:
        verb, *more = where.split()
        command(verb, feeder, *more, *flags({name.replace("_", "-"): value}))


def refused(bench, where, name, words):
    with pytest.raises(InputError, match=words):
        ask(bench, where, name, bench.lab.folder / "out" if name == "pcap" else True)


def absent(bench, places, names):
    for where, name in itertools.product(places, names):
        unknown = f"No such option: --{name.replace('_', '-')}|unknown key '{name}'|keyword argument '{name}'"
        with pytest.raises(TypeError if where == "Solver" else InputError, match=unknown):
            ask(bench, where, name)


def takes_no_profile(bench, where):
    if where in ("Solver", "schedule"):
        absent(bench, [where], ["profile", "horizon"])
    else:
        absent(bench, [where], ["profile", "day"])
        with pytest.raises(InputError, match="unexpected extra argument"):
            command(where, bench.feeder(RADIAL), bench.profile())


def plan_leaves_devices_alone(bench):
    """Nor does it heed their voltages: by those, the hydro would have to give less."""
    absent(bench, ["plan"], ["write", "no_feedback"])
    result = command("plan", bench.feeder(RADIAL), bench.profile(), "--testbed", bench.rack(RADIAL, HIGHER_SOURCE))
    assert kw_of(result["steps"][0]) == bench.optimum(RADIAL)
    time.sleep(PLANT_LAG_S)
    assert bench.plant.in_force == {}


def compare_leaves_devices_alone(bench):
    absent(bench, ["compare"], ["write", "no_feedback"])
    testbed = bench.rack(RADIAL, HIGHER_SOURCE)
    (method,) = command("compare", bench.feeder(RADIAL), "--algorithms=newton", "--testbed", testbed)["methods"]
    time.sleep(PLANT_LAG_S)
    assert (method["rack_status"], bench.plant.in_force) == ("converged", {})


class Trial(NamedTuple):
    columns: str  # whose cells it shows, with commas between
    verdict: str
    run: Callable
    slow: bool


def yes(columns, show, way, grid=RADIAL, slow=False, **more):
    slow = slow or way in ("MPI", "local daemons", "testbed", "schedule", "run")
    return Trial(columns, "yes", lambda bench: show(bench, way, grid, **more), slow)


def no(column, where, name, words):
    return Trial(column, "no", lambda bench: refused(bench, where, name, words), False)


def lacking(columns, *names):
    """No command or file of these columns knows any of the names."""
    places = {"simulator": ["simulate"], "follow": ["follow", "scenario"], "one process": ["solve", "Solver"]}
    return [
        Trial(column, "-", partial(absent, places=places.get(column, [column]), names=names), False)
        for column in columns.split(", ")
    ]


def without_profile(columns):
    return [Trial(column, "-", partial(takes_no_profile, where=column), False) for column in columns.split(", ")]


NO_RANKS = Trial("MPI", "-", lambda bench: absent(bench, ["run", "follow", "scenario"], ["mpi"]), False)
SCHEDULE_WRITES = yes("schedule", opf, "schedule", MESHED)
PLAN_ONLY_READS = Trial("plan", "-", plan_leaves_devices_alone, True)
COMPARE_ONLY_READS = Trial("compare", "-", compare_leaves_devices_alone, True)
TRIALS = {
    "OPF by newton": [
        yes("radial, one process, solve", opf, "one process"),
        yes("meshed, Solver", opf, "Solver", MESHED),
        yes("simulator", opf, "simulator"),
        yes("MPI", opf, "MPI", MESHED),
        yes("three-phase, local daemons", opf, "local daemons", PHASES),
        yes("testbed, run", opf, "testbed", MESHED),
        SCHEDULE_WRITES,
        yes("plan", opf, "plan"),
        yes("follow", opf, "follow"),
        yes("compare", comparison, "compare", algorithms=["newton"]),
    ],
    "The papers' methods": [
        yes("radial, compare", comparison, "compare", algorithms=["pds", "d-sdp-admm"]),
        yes("meshed, one process, solve", opf, "one process", MESHED, algorithm="consensus"),
        yes("MPI", opf, "MPI", algorithm="pds"),
        yes("three-phase, local daemons", opf, "local daemons", PHASES, algorithm="enapp", objective="loss", areas=2),
        yes("testbed, run", opf, "testbed", MESHED, algorithm="consensus"),
        yes("schedule", opf, "schedule", algorithm="pds"),
        yes("simulator", opf, "simulator", MESHED, slow=True, algorithm="consensus"),
        yes("Solver", opf, "Solver", algorithm="pds"),
        yes("follow", opf, "follow", algorithm="admm"),
        *lacking("plan", "algorithm"),
    ],
    "Choosing taps": [
        yes("radial, one process, solve", taps, "one process", slow=True),
        yes("meshed, MPI", taps, "MPI", MESHED),
        yes("local daemons", taps, "local daemons"),
        yes("three-phase, testbed, run", taps, "testbed", PHASES),
        no("Solver", "Solver", "taps", "Leave out taps"),
        *lacking("schedule, simulator, plan, follow, compare", "taps"),
    ],
    "Batteries over a plan": [
        yes("radial, one process, plan", batteries, "one process"),
        yes("three-phase, MPI", batteries, "MPI", PHASES),
        yes("local daemons", batteries, "local daemons"),
        yes("meshed, testbed", batteries, "testbed", MESHED),
        yes("simulator", batteries, "simulator"),
        yes("follow", batteries, "follow"),
        *without_profile("schedule, solve, Solver, run, compare"),
    ],
    "Conditions by bus and phase": [
        yes("radial, one process, plan", conditions, "one process"),
        yes("meshed, follow", conditions, "follow", MESHED),
        yes("three-phase, Solver", conditions, "Solver", PHASES, slow=True),
        yes("MPI", conditions, "MPI", PHASES),
        yes("local daemons", conditions, "local daemons", PHASES),
        yes("testbed", conditions, "testbed", PHASES),
        yes("simulator", conditions, "simulator"),
        *without_profile("schedule, solve, run, compare"),
    ],
    "Voltage feedback": [
        yes("radial, one process, follow", feedback, "one process"),
        yes("simulator", feedback, "simulator"),
        yes("three-phase, local daemons", feedback, "local daemons", PHASES),
        yes("meshed, testbed, run", feedback, "run", MESHED),
        yes("schedule", feedback, "schedule"),
        COMPARE_ONLY_READS,
        NO_RANKS,
        PLAN_ONLY_READS,
        *lacking("solve, Solver", "feedback", "no_feedback", "testbed"),
    ],
    "A rolling horizon": [
        yes("radial, one process, follow", rolling, "one process"),
        yes("simulator", rolling, "simulator", slow=True),
        yes("three-phase, local daemons", rolling, "local daemons", PHASES),
        yes("meshed, testbed", rolling_on_the_real_clock, "testbed", MESHED),
        NO_RANKS,
        *lacking("schedule, solve, Solver, plan, run, compare", "horizon"),
    ],
    "Writing to devices": [
        yes("meshed, simulator", writing, "simulator", MESHED),
        yes("three-phase, local daemons", writing, "local daemons", PHASES),
        yes("radial, testbed, follow", writing, "testbed"),
        SCHEDULE_WRITES,
        yes("run", writing, "run"),
        COMPARE_ONLY_READS,
        NO_RANKS,
        PLAN_ONLY_READS,
        *lacking("one process, solve, Solver", "devices", "write", "testbed"),
    ],
    "Carrying on without a Pi": [
        yes("meshed, simulator", standing_in, "simulator", MESHED),
        yes("three-phase, testbed, run", standing_in, "testbed", PHASES),
        yes("radial, local daemons, follow", standing_in, "local daemons"),
        yes("schedule", carrying_on, "schedule"),
        NO_RANKS,
        *lacking("one process, solve, Solver, plan, compare", "stand_in", "carry_on"),
    ],
    "A capture of the traffic": [
        yes("radial, local daemons, solve", capture, "local daemons"),
        yes("meshed, testbed, run", capture, "testbed", MESHED),
        yes("three-phase, plan", capture, "local daemons", PHASES, verb="plan"),
        no("one process", "solve", "pcap", "--pcap needs UDP links. Put some buses on daemons"),
        no("MPI", "solve --mpi", "pcap", "--pcap needs UDP links. MPI ranks have none"),
        no("Solver", "Solver", "pcap", "Leave out pcap"),
        *lacking("schedule, simulator, follow, compare", "pcap"),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize(("way", "grid"), [("testbed", PHASES), ("testbed", MESHED), ("local daemons", RADIAL)])
def test_envelopes_are_the_same_on_every_transport(lab, way, grid):
    with contextlib.ExitStack() as stack:
        bench = Bench(lab, stack)
        asked = "envelopes", grid, "--buses=town,farm", "--max-export=9000", "--max-import=9000", "--profile"
        spread, here = (bench.launch(own, *asked, bench.profile(load=[1, 2])) for own in (way, "one process"))
    assert [step["value"] for step in spread["steps"]] == pytest.approx([s["value"] for s in here["steps"]], rel=1e-4)


def table():
    """The cells of docs/features.md, by row and column, without the marks of links and code."""
    text = re.sub(r"[\[`]|\]\([^)]*\)", "", (ROOT / "docs/features.md").read_text())
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", text, re.M))
    return {(row[0], column): cell for row in rows for column, cell in zip(header[1:], row[1:], strict=True)}


def test_each_cell_has_one_trial_which_agrees_with_it():
    trials = [(row, trial) for row in TRIALS for trial in TRIALS[row]]
    shown = [((row, column), trial.verdict) for row, trial in trials for column in trial.columns.split(", ")]
    assert sorted(shown) == sorted(table().items())


def cases():
    """A trial that serves several rows is run once."""
    first_row = {trial: row for row in reversed(TRIALS) for trial in TRIALS[row]}
    for trial, row in first_row.items():
        yield pytest.param(trial, id=f"{row}: {trial.columns}", marks=[pytest.mark.slow] * trial.slow)


@pytest.mark.parametrize("trial", list(cases()))
def test_cells(trial, lab):
    with contextlib.ExitStack() as stack:
        trial.run(Bench(lab, stack))
