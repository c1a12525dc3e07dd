"""The releases' folders, their daemons, and how today's answers are held against theirs."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import pytest
import yaml

from agent import Bus, Generator, Line
from tests.support import BIN, free_ports, wait_until

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/plan.yaml"))
# These must be there, but they describe the way to an answer and not the answer.
MAY_DIFFER = {"iterations", "mean_iterations", "all_iterations", "trials", "seconds", "history", "voltage_error_pu"}
MAY_DIFFER |= {"message", "notes", "agents", "version", "sha256"}
BATTERY_KEYS = ("kw", "kwh", "min_kwh", "start_kwh", "end_kwh", "efficiency", "cost_per_mwh")
LOOPBACK_PORT = re.compile(r"(?<=127\.0\.0\.1:)\d+")


@cache
def read(path):
    text = path.read_text(encoding="utf-8")
    return json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)


def cases(file, section, slow=()):
    """Parameters `release, name` for each entry in a section of each release's file. `slow` has names or whole ids."""
    found = []
    for release in RELEASES:
        for name in read(release / file).get(section, ()):
            label = f"{release.name}-{name}"
            marks = [pytest.mark.slow] if name in slow or label in slow else []
            found.append(pytest.param(release, name, id=label, marks=marks))
    return found


def releases(since="0.1", slow=()):
    """A parameter `release`, for each from that one on."""
    chosen = RELEASES[[release.name for release in RELEASES].index(since) :]
    return pytest.mark.parametrize(
        "release", [pytest.param(r, id=r.name, marks=[pytest.mark.slow] * (r.name in slow)) for r in chosen]
    )


def copy_of(release, folder):
    """Git does not keep a private file's mode, so the copy gets it back."""
    shutil.copytree(release, folder)
    for path in (*folder.rglob("*.secret"), *folder.rglob("keys.yaml")):
        path.chmod(0o600)
    return folder


def assert_holds(today, then, place="", ignore=MAY_DIFFER):
    """All that is in `then` is in `today`, which may have more keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in today, f"{place}.{key} is gone"
            if key not in ignore:
                assert_holds(today[key], value, f"{place}.{key}", ignore)
    elif isinstance(then, list):
        assert len(today) == len(then), place
        for number, (ours, theirs) in enumerate(zip(today, then, strict=True)):
            assert_holds(ours, theirs, f"{place}[{number}]", ignore)
    elif isinstance(then, float):
        scale = 1e3 if place.endswith(("_kw", "_kvar", "_kwh")) else 60 if place.endswith("_deg") else 1
        assert today == pytest.approx(then, rel=1e-7, abs=1e-7 * scale), place  # of a MW, a radian or a p.u.
    else:
        assert today == then, place


def key_paths(value, place=""):
    """Such as `.buses[].vm_pu`."""
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in (f"{place}.{key}", *key_paths(item, f"{place}.{key}"))}
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, f"{place}[]")}
    return set()


def contents(feeder):
    """A feeder's rows, but for their phases, whose layout is not public and which the answers cover."""

    def cell(item, field):
        value = getattr(item, field)
        return {key: getattr(value, key) for key in BATTERY_KEYS} if field == "battery" and value else value

    def rows(items, kind):
        fields = [field for field in kind.__annotations__ if field != "phases"]
        return [{field: cell(item, field) for field in fields} for item in items]

    tables = {"buses": Bus, "lines": Line, "generators": Generator}
    head = {key: getattr(feeder, key) for key in ("name", "credit", "held_state")}
    return head | {key: rows(getattr(feeder, key), kind) for key, kind in tables.items()}


def digests(config):
    """Those in a daemon's hellos to older peers, and that of its devices. No command shows them."""
    from agent.daemon.config_file import load_config

    daemon = load_config(config)
    peers = [*daemon.line_peers(), daemon.host_peer(), daemon.status_peer()]
    links = {f"{peer.local} to {peer.remote}": peer.older_digest.hex() for peer in peers}
    return links | {"devices": daemon.devices_digest().hex()}


class Pis:
    """A stored testbed, moved to free ports in a copy of its release. Each Pi runs that release's code or today's."""

    def __init__(self, copy, name):
        self.folder = copy / "testbeds" / name
        self.file = self.folder / "testbed.yaml"
        pis = yaml.load(self.file.read_text(), yaml.BaseLoader)["pis"]
        self.names = [f"pi-{pi['name']}" if "name" in pi else f"bus-{pi['buses'][0]}" for pi in pis]
        self.processes = []
        stored = sorted(set(LOOPBACK_PORT.findall(self.file.read_text())))
        free = dict(zip(stored, map(str, free_ports(len(stored))), strict=True))
        for path in (self.file, *self.folder.glob("bundles/*/agent.yaml")):
            path.write_text(LOOPBACK_PORT.sub(lambda port: free[port[0]], path.read_text()))
        self.code = copy / "wheel"
        (wheel,) = copy.rglob("edge_opf-*.whl")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(self.code)

    def start(self, ages):
        """`ages` has "old" or "new" for each Pi, in the order of the testbed file."""
        for name, age in zip(self.names, ages, strict=True):
            old = age == "old"
            command = [sys.executable, "-v", "-P", "-m", "agent"] if old else [BIN / "opf-agent"]
            environment = os.environ | ({"PYTHONPATH": str(self.code)} if old else {})
            with (self.folder / f"{name}.log").open("w") as log:
                config = self.folder / "bundles" / name / "agent.yaml"
                self.processes.append(subprocess.Popen([*command, "run", config], stderr=log, env=environment))
        for name, age, process in zip(self.names, ages, self.processes, strict=True):
            wait_until(lambda name=name, process=process: "is listening" in self.log(name) or process.poll())
            assert process.poll() is None, self.log(name)[-2000:]
            if age == "old":  # -v has logged where each module came from
                origins = re.findall(r"^# code object from '?(.*/agent/.*)$", self.log(name), re.MULTILINE)
                assert origins and all(origin.startswith(str(self.code)) for origin in origins)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()
