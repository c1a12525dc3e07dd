"""HELICS brokers and federates on loopback, for the tests. Run as a module, it is a grid that takes set-points."""

import contextlib
import json
import random
import socket
import subprocess
import sys
from pathlib import Path

import helics

from tests.support import ROOT

PROGRAMS = Path(helics.__file__).parent / "install/bin"  # the scripts on the path would outlive a kill
LOCAL = "--local_interface=127.0.0.1"


def free_port():
    """And the next one, which a zmq broker takes too. They lie below the ephemeral range."""
    while True:
        port = random.SystemRandom().randrange(15000, 32000)
        with (
            contextlib.suppress(OSError),
            socket.create_server(("127.0.0.1", port)),
            socket.create_server(("127.0.0.1", port + 1)),
        ):
            return port


class Federation(contextlib.ExitStack):
    """A broker that waits for `others` and for us. All its processes end with the block."""

    def __init__(self, folder, others):
        super().__init__()
        self.folder, port = folder, free_port()
        self.address = f"127.0.0.1:{port}"
        self.broker = self._start(
            PROGRAMS / "helics_broker", f"-f{others + 1}", "--loglevel=error", LOCAL, f"--port={port}"
        )

    def player(self, contents):
        (self.folder / "player.json").write_text(json.dumps(contents))
        return self._app("player", self.folder / "player.json")

    def recorder(self, *keys):
        (self.folder / "recorder.txt").write_text("".join(f"sub {key}\n" for key in keys))
        return self._app("recorder", self.folder / "recorder.txt", f"--output={self.folder / 'recorded.json'}")

    def recorded(self):
        return json.loads((self.folder / "recorded.json").read_text())["points"]

    def grid(self, scenario, **habits):
        return self._start(sys.executable, "-m", __name__, scenario, self._options(), json.dumps(habits))

    def _app(self, name, *arguments):
        options = f"--coreinitstring={self._options()}"
        return self._start(PROGRAMS / f"helics_{name}", *arguments, f"--name={name}", options)

    def _options(self):
        return f"--broker_address={self.address} {LOCAL} --port={free_port()}"

    def _start(self, *command):
        process = self.enter_context(subprocess.Popen(command, cwd=ROOT))
        self.callback(process.kill)
        return process


def all_rows(feeder):
    """The `subscribe` and `publish` of a scenario that takes all that `grid` offers."""
    units = [unit for unit in feeder.generators if not unit.source]
    rows = [f"key: v/{bus.id}, quantity: voltage, bus: {bus.id}" for bus in feeder.buses]
    rows += [f"key: load/{bus.id}, quantity: load, bus: {bus.id}" for bus in feeder.buses]
    rows += [f"key: output/{unit.id}, quantity: output, generator: {unit.id}" for unit in units]
    rows += [f"key: sun/{unit.id}, quantity: available, generator: {unit.id}" for unit in units if unit.solar]
    rows += [f"key: kwh/{unit.id}, quantity: charge, generator: {unit.id}" for unit in units if unit.battery]
    orders = [f"key: set/{unit.id}, quantity: setpoint, generator: {unit.id}, unit: MVA" for unit in units]
    return "".join(
        f"  {key}:\n" + "".join(f"    - {{{row}}}\n" for row in own)
        for key, own in (("subscribe", rows), ("publish", orders))
    )


def grid(scenario, options, deaf=(), leaves_at=None, gate=None):
    """The power flow of a balanced scenario's feeder. The `deaf` units ignore their set-points.

    It waits at step 1 for as long as the file `gate` is there, and writes to it on arriving.
    """
    from sim_host.follow.grid import open_grid, true_feeder
    from sim_host.follow.staging import load_staging
    from sim_host.follow.units import ON_ITS_OWN, available_kw, output
    from tests.support import wait_until

    staging, _ = load_staging(Path(scenario))
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreInitString(info, options)
    federate = helics.helicsCreateValueFederate("grid", info)
    units = {unit.id: unit for unit in staging.plant.generators if not unit.source}
    inputs = {name: federate.register_subscription(f"set/{name}", "") for name in units}
    buses, step_s = [bus.id for bus in staging.plant.buses], staging.profile.step_s
    kinds = [("v", buses, "double", "kV"), ("load", buses, "complex", "VA"), ("output", units, "complex", "kVA")]
    kinds += [("sun", units, "double", "MW"), ("kwh", units, "double", "kWh")]
    outputs = {
        (what, name): helics.helicsFederateRegisterGlobalTypePublication(federate, f"{what}/{name}", kind, unit)
        for what, names, kind, unit in kinds
        for name in names
    }
    federate.enter_executing_mode()

    time, setpoints = 0.0, dict.fromkeys(units, ON_ITS_OWN)
    kwh = {name: unit.battery.start_kwh for name, unit in units.items() if unit.battery}
    units |= {
        name: units[name]._replace(p_min_kw=-units[name].battery.kw, p_max_kw=units[name].battery.kw) for name in kwh
    }
    with open_grid(staging) as (_, respond):
        for step, now in enumerate(staging.profile.steps[:leaves_at]):
            if gate and step == 1:
                Path(gate).write_text("waiting")
                wait_until(lambda: not Path(gate).exists(), 600)
            while time < (step + 1) * step_s:
                for name in (name for name in units if inputs[name].is_updated()):
                    kva = 1e3 * helics.helicsInputGetComplex(inputs[name])
                    setpoints[name] = ON_ITS_OWN if name in deaf else (kva.real, kva.imag)
                power = {name: output(unit, now, setpoints[name]) for name, unit in units.items()}
                voltages = respond(now, power, {}).voltages
                for bus in true_feeder(staging, now).buses:
                    outputs["v", bus.id].publish(float(bus.kv * voltages[bus.id]))
                    outputs["load", bus.id].publish(1e3 * complex(bus.p_kw, bus.q_kvar))
                for name, unit in units.items():
                    outputs["output", name].publish(power[name])
                    outputs["sun", name].publish(available_kw(unit, now) / 1e3)
                    outputs["kwh", name].publish(float(kwh.get(name, 0.0)))
                time = federate.request_time((step + 1) * step_s)
            kwh = {name: units[name].battery.after(kwh[name], power[name].real, step_s / 3600) for name in kwh}
    federate.disconnect()
    helics.helicsCloseLibrary()


if __name__ == "__main__":
    grid(*sys.argv[1:3], **json.loads(sys.argv[3]))
