import contextlib
import signal
import subprocess

import pytest
from hypothesis import settings

from sim_host.execution.simulation.simulator import Faults, Simulator
from tests.support import BIN, free_ports, host, wait_until

pytest.register_assert_rewrite("tests.made_up_days", "tests.made_up_nets")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# A shell starts a background job with Ctrl-C ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def simulate():
    """Makes simulators, and closes them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda testbed, faults=Faults(), seed=0, plant=None: stack.enter_context(  # noqa: B008
            Simulator(testbed, faults, seed, plant)
        )


class Lab:
    """A testbed file on loopback, deployed, whose daemons a test starts and stops itself."""

    def __init__(self, folder):
        self.folder = folder
        self.file = folder / "testbed.yaml"
        self.processes = {}

    def deploy(self, feeder, groups, extra="", address="127.0.0.1", with_host=True, names=()):
        self.host_port, *self.ports = free_ports(len(groups) + 1)
        pis = [
            f'  - {{buses: {group}, address: "{address}:{port}"{f", name: {names[n]}" if names else ""}}}'
            for n, (group, port) in enumerate(zip(groups, self.ports, strict=True))
        ]
        ours = f'host: "{address}:{self.host_port}"\n' if with_host else ""
        self.file.write_text(f"format: 1\nfeeder: {feeder}\n{ours}{extra}\npis:\n" + "\n".join(pis))
        done = host("deploy", self.file, "--out", self.folder / "bundles")
        assert done.returncode == 0, done.stderr
        folders = [f"pi-{name}" for name in names] or [f"bus-{group[0]}" for group in groups]
        self.configs = [self.folder / "bundles" / folder / "agent.yaml" for folder in folders]

    def start(self, *numbers, **options):
        numbers = numbers or range(len(self.configs))
        for number in numbers:
            with (self.folder / f"{number}.log").open("w") as log:
                command = [BIN / "opf-agent", "run", self.configs[number]]
                self.processes[number] = subprocess.Popen(command, stderr=log, **options)
        wait_until(lambda: all("is listening" in self.log(number) for number in numbers))

    def log(self, number):
        return (self.folder / f"{number}.log").read_text()

    def kill(self, number):
        self.processes[number].kill()
        self.processes.pop(number).wait()


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    for number in list(lab.processes):
        lab.kill(number)
