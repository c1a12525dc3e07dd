"""The example of docs/own-driver.md and some faulty drivers, registered as installed packages would register them."""

import asyncio
import json
import os
import tomllib
from asyncio import to_thread
from dataclasses import dataclass, replace
from typing import Literal

import pytest

from agent import Device, DeviceError, Driver
from agent.daemon.config_file import config_text, parse_config
from agent.devices import find_driver, require_packages, warn_of_hidden_plugins
from agent.devices.supervisor import Supervisor
from agent.errors import InputError
from tests.agent.devices.bench import config
from tests.support import ROOT, free_ports, host, host_json

EXAMPLE = ROOT / "docs/example-driver"
(AREA,) = config(()).areas()


@dataclass(frozen=True)
class Signal:
    name: str
    order: Literal["big", "little"] = "big"


@dataclass(frozen=True)
class Keyed(Device):
    baud: int
    gain: float | None = None
    signals: tuple[Signal, ...] = ()
    quantities: tuple[str, ...] = ("load_kw",)

    @property
    def requirements(self):
        return {"no_such_module": "no-such-package>=2"}

    def check(self, control):
        if 1 / self.baud < 0:
            yield "baud", "'baud' is negative."


class Undecorated(Device):
    baud: int = 9600


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(package, **entries):
        info = tmp_path / f"{package}-0.1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 0.1\n")
        (info / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()))

    ((group, entries),) = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"].items()
    install("text_driver", **entries)
    install("mine", keyed=f"{__name__}:Keyed", twice=f"{__name__}:Keyed", bare=f"{__name__}:Undecorated")
    install("other", twice="json:loads", broken="no_such_module:X", wrong="json:loads", sunspec="json:loads")
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{EXAMPLE}", prepend=os.pathsep)
    for folder in (tmp_path, EXAMPLE):
        monkeypatch.syspath_prepend(folder)
    yield
    find_driver.cache_clear()


class Gateway(asyncio.DatagramProtocol):
    def __init__(self):
        self.values = {"3 load_kw": "71.5", "4 available_kw": "210"}
        self.setpoints = {}
        self.senders = set()

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, sender):
        self.senders.add(sender)
        verb, channel, *words = data.decode().split()
        if verb == "SET":
            self.setpoints[channel] = [float(word) for word in words]
        answer = self.values.get(f"{channel} {words[0]}", "ERROR no such value") if verb == "GET" else "OK"
        self.transport.sendto(answer.encode(), sender)


@pytest.fixture
async def gateway():
    transport, gateway = await asyncio.get_running_loop().create_datagram_endpoint(Gateway, ("127.0.0.1", 0))
    yield gateway
    transport.close()


@pytest.mark.slow
async def test_a_real_daemon_reads_writes_and_shows_the_example(lab, install, gateway):
    common = {"driver": "text", "address": "127.0.0.1", "port": gateway.transport.get_extra_info("sockname")[1]}
    meter = common | {"channel": 3, "bus": "farm", "reads": ["load_kw"]}
    inverter = common | {"channel": 4, "generator": "solar", "reads": ["available_kw"]}
    ours, theirs = (f"127.0.0.1:{port}" for port in free_ports(2))
    pi = {"buses": ["farm"], "address": theirs, "devices": [meter, inverter | {"fallback_kw": 45, "fallback_kvar": 0}]}
    testbed = {"format": 1, "feeder": str(ROOT / "configs/small-feeder.yaml"), "host": ours, "pis": [pi]}
    lab.file.write_text(json.dumps(testbed | {"control": {"write": True, "max_age_s": 0, "timeout_s": 3}}))
    done = await to_thread(host, "deploy", lab.file, "--out", lab.folder / "bundles")
    assert done.returncode == 0, done.stderr
    bundle = lab.folder / "bundles/bus-farm"
    assert (bundle / "requirements.txt").read_text().splitlines()[1:] == ["asyncio-dgram>=3.0"]

    lab.configs = [bundle / "agent.yaml"]
    await to_thread(lab.start, env=os.environ | {"PYTHONVERBOSE": "1"})
    result = await to_thread(host_json, "run", lab.file)
    solar = next(unit for unit in result["generators"] if unit["id"] == "solar")
    delivered = sum(unit["p_kw"] for unit in result["generators"]) - result["loss_kw"]
    assert delivered == pytest.approx(250 + 620.5 + 800 + 71.5, abs=0.01)  # the file gives the farm 90 kW
    assert gateway.setpoints["4"] == pytest.approx([210, solar["q_kvar"], 240], abs=0.01)
    assert (len(gateway.senders), "modbus" in lab.log(0)) == (1, False)

    gateway.values["4 available_kw"] = "plenty"
    done = await to_thread(host, "status", lab.file)
    shown = " ".join(done.stdout.split())
    assert "text 127.0.0.1 channel 3 farm ok load 71.50 kW" in shown
    assert (done.returncode, "channel 4 is down: its driver raised ValueError" in shown) == (1, True)
    lab.processes[0].terminate()
    assert await to_thread(lab.processes[0].wait) == 0
    assert gateway.setpoints["4"] == [45, 0, 240]


def config_of(device):
    grid = {"buses": [{"id": "a", "kv": 11}], "sources": [{"id": "grid", "bus": "a"}]}
    document = {"format": 1, "listen": "127.0.0.1:1", "authentication": False, **grid}
    return parse_config(json.dumps(document | {"devices": [{"address": "/dev/x", "bus": "a"} | device]}), "a.yaml")


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ({"baud": 1}, "'driver' is missing"),
        ({"driver": "absent", "baud": 1}, "no driver named 'absent' is installed, only modbus, sunspec, .*'packages'"),
        ({"driver": "modbs"}, "Did you mean 'modbus'"),
        ({"driver": "broken"}, "'broken' failed to load .*no_such_module"),
        ({"driver": "wrong"}, "must name a subclass of agent.Device"),
        ({"driver": "bare", "baud": 1}, r"@dataclass\(frozen=True\)"),
        ({"driver": "twice"}, "the packages mine and other each have"),
        ({"driver": "keyed", "baud": 0}, "failed on this device .*ZeroDivisionError"),
        ({"driver": "keyed", "baud": -1}, "'baud' is negative"),
        ({"driver": "keyed", "baud": 1, "quantities": ["amps"]}, "no quantity 'amps'"),
        ({"driver": "keyed", "baud": 1, "signals": [{"order": "big"}]}, "'name' is missing"),
        ({"driver": "keyed", "baud": 1, "unit": 2}, "unknown key 'unit'"),
        ({"driver": "text", "reads": ["load_kw"], "channel": 100}, "at most 99"),
        ({"driver": "text"}, "does nothing"),
    ],
)
def test_each_fault_gets_one_message(install, device, message):
    with pytest.raises(InputError, match=f"^a.yaml, line 1: .*{message}") as caught:
        config_of(device)
    assert len(caught.value.problems) == 1


def test_every_key_is_written_back_and_digested(install):
    changes = [{}, {"baud": 2}, {"gain": 1}, {"address": "/dev/y"}, {"quantities": ["load_kvar"]}]
    changes += [{"signals": [{"name": "x"}]}, {"signals": [{"name": "x", "order": "little"}]}]
    configs = [config_of({"driver": "keyed", "baud": 1} | change) for change in changes]
    assert all(parse_config(config_text(each), "again").devices == each.devices for each in configs)
    assert len({each.devices_digest() for each in configs}) == len(changes)
    with pytest.raises(InputError, match="pip install 'no-such-package>=2'"):
        require_packages(configs[0].devices)


def test_a_built_in_driver_keeps_its_name(install, caplog):
    assert find_driver("sunspec").__module__.startswith("agent.")
    warn_of_hidden_plugins({"sunspec", "text"})
    (warning,) = caplog.messages
    assert "'sunspec' is built in, so json:loads is not used" in warning


IN_MEMORY = Keyed("memory", 1, driver="fake", bus="1", generator="pv", quantities=("load_kw", "p_kw"))


class Faulty(Driver):
    def __init__(self, outcome):
        self.outcome = outcome

    async def read(self, quantities):
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome

    async def write(self, kw, kvar, revert_s):
        raise DeviceError

    def close(self):
        raise KeyError("close")


@pytest.mark.parametrize(
    ("opener", "said"),
    [
        (lambda device: Faulty(KeyError("k")), "its driver raised KeyError"),
        (lambda device: Faulty(None), "its driver raised TypeError"),
        (lambda device: Faulty({"load_kw": "much"}), "its driver raised ValueError"),
        (lambda device: Faulty({"load_kvar": 1}), "it shows no load_kw"),
        (lambda device: 1 / 0, "its driver raised ZeroDivisionError"),
        (lambda device: None, "not an agent.Driver"),
    ],
)
async def test_a_faulty_driver_fails_only_its_device(opener, said, monkeypatch):
    monkeypatch.setattr(Keyed, "open", lambda device, *_: opener(device))
    supervisor = Supervisor(config((IN_MEMORY,)))
    with pytest.raises(DeviceError, match=f"fake device memory: .*{said}"):
        await supervisor.read(AREA)
    assert len((await supervisor.write({"pv": (1, 0)})).problems) == 1
    assert (await supervisor.probe())[0]["health"] == "down"
    await supervisor.close()
    assert not supervisor.failure.done()


async def test_devices_keep_the_time_of_the_event_loop(monkeypatch):
    loop, driver = asyncio.get_running_loop(), Faulty({"load_kw": 5})
    monkeypatch.setattr(Keyed, "open", lambda *_: driver)
    supervisor = Supervisor(config((replace(IN_MEMORY, quantities=("load_kw",)),)))
    good = await supervisor.read(AREA)
    driver.outcome = DeviceError("it is off")
    assert await supervisor.read(AREA) == good
    later = loop.time() + 91
    monkeypatch.setattr(loop, "time", lambda: later)
    with pytest.raises(DeviceError, match="it is off"):
        await supervisor.read(AREA)
