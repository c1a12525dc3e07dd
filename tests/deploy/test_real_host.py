"""The real bundle, over real ssh, under a real systemd; and the daemon on arm64."""

import contextlib
import fcntl
import json
import os
import platform
import select
import shutil
import subprocess
import sys
import termios

import pytest

from sim_host import solve
from sim_host.testbed.bundle import WHEEL_NAME
from tests.deploy import machines
from tests.deploy.machines import HOST_V4, HOST_V6, PI_V4, PI_V6, need_root_and, output
from tests.support import BIN, ROOT, column, host_json, wait_until

pytestmark = pytest.mark.slow

SERIAL_METER = """
import os, shutil
ours, theirs = os.openpty()
shutil.chown(os.ttyname(theirs), "root", "dialout")
os.fchmod(theirs, 0o660)
os.symlink(os.ttyname(theirs), "/run/meter")
while os.read(ours, 256):
    os.write(ours, bytes.fromhex("01 03 04 3f800000 f7cf"))
"""


class Site:
    def __init__(self, pi):
        self.pi, self.file = pi, pi.folder / "testbed.yaml"
        self.wheels = machines.wheels_for(pi.root, platform.machine())

    def describe(self, pis=f'{{buses: [4, 5, 20], address: "{PI_V4}:5000"}}', host=HOST_V4, extra=""):
        self.file.write_text(f'format: 1\nfeeder: case22\nhost: "{host}:5000"\npis: [{pis}]\n{extra}')

    def push_command(self, *options):
        folder = self.pi.folder
        places = ["--out", folder / "bundles", "--wheels", self.wheels, "--ssh-config", folder / "ssh_config"]
        return self.pi.from_workstation(BIN / "opf-host", "deploy", self.file, "--push", *places, *options)

    def push(self, *options, code=0, **environment):
        done = subprocess.run(
            self.push_command(*options),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
            start_new_session=True,  # no terminal
            env=os.environ | environment,
        )
        assert done.returncode == code, done.stdout + done.stderr
        assert self.pi.sh("find /dev/shm /tmp /home -name 'edge-opf*' -o -name keys.yaml") == ""
        return done.stdout + done.stderr

    def assert_solves(self):
        result = json.loads(output(*self.pi.from_workstation(BIN / "opf-host", "run", self.file, "--json")))
        assert result["status"] == "converged"
        assert column(result) == pytest.approx(column(solve("case22")), abs=1e-9)
        assert result["agents"][0]["packets_sent"] > 0


@pytest.fixture(scope="module")
def pi(tmp_path_factory):
    need_root_and("debootstrap", "unshare", "nsenter", "setpriv", "ip", "ssh", "ssh-keygen")
    with contextlib.ExitStack() as stack:
        yield machines.FakePi(tmp_path_factory.mktemp("pi"), stack)


@pytest.fixture
def site(pi):
    site = Site(pi)
    site.describe()
    assert "is running" in site.push()
    return site


def test_the_service_solves_unprivileged_and_writes_nothing(site, pi):
    pi.sh("touch /run/mark")
    site.assert_solves()
    assert pi.sh("find / -xdev -newer /run/mark -not -path '/var/log/journal/*'") == ""
    pid, user = pi.service("MainPID"), pi.service("UID")
    assert int(user) >= 61184  # systemd's range for dynamic users
    inside = f"nsenter --mount --target {pid} setpriv --reuid {user} --regid {user} --clear-groups"
    writable = pi.sh(f"{inside} find / /tmp /var/tmp /dev/shm -xdev -writable -type d 2>/dev/null || :")
    assert writable == "/dev/shm"  # which is memory
    assert pi.sh("stat -c '%a %U' /etc/edge-opf/keys.yaml") == "600 root"
    assert pi.sh("systemctl is-enabled opf-agent") == "enabled"
    wait_until(lambda: "converged" in pi.sh("journalctl -u opf-agent"))
    installed = pi.sh("cd /opt/edge-opf/venv/lib/*/site-packages; ls . agent/__pycache__").split()
    assert not {"sim_host", "scipy", "numba", "scapy"} & set(installed)
    assert any(name.startswith("command.") and name.endswith(".pyc") for name in installed)


@pytest.mark.parametrize(("signal", "times", "logged"), [("KILL", 6, "status=9/KILL"), ("STOP", 1, "Watchdog timeout")])
def test_it_comes_back_after_a_kill_and_after_a_hang(site, pi, signal, times, logged):
    for _ in range(times):
        pid = pi.service("MainPID")
        assert int(pid) > 1
        pi.sh(f"kill -{signal} {pid}")
        wait_until(lambda old=pid: pi.service("MainPID") not in (old, "0") and pi.service("SubState") == "running", 60)
    assert logged in pi.sh("journalctl -u opf-agent")
    site.assert_solves()


@pytest.mark.parametrize(
    ("address", "host", "extra"), [(f"[{PI_V6}]", f"[{HOST_V6}]", ""), ("pi", "workstation", "authentication: false")]
)
def test_a_new_config_keeps_the_venv(site, pi, address, host, extra):
    before = pi.sh("stat -c '%i %y' /opt/edge-opf/venv/complete")
    site.describe(f'{{buses: [1, 9], address: "{address}:5001", ssh: "root@{address}:22"}}', host, extra)
    site.push()
    assert pi.sh("stat -c '%i %y' /opt/edge-opf/venv/complete") == before
    site.assert_solves()


def test_a_failed_install_changes_nothing(site, pi):
    state = "systemctl show opf-agent -p MainPID; cat /etc/edge-opf/*; ls /opt/edge-opf"
    before = pi.sh(state)
    site.describe(extra="packages: [not-among-the-wheels]")
    assert "these wheels do not give" in site.push(code=2)
    (pi.folder / "broken-1.tar.gz").write_text("not an archive")
    site.describe(extra="packages: [broken-1.tar.gz]")
    assert "pip failed, and nothing was changed" in site.push(code=1)
    everything = f'{{buses: {list(range(1, 23))}, address: "{PI_V4}:5000"}}'
    site.describe(everything, extra="packages: [pyyaml]\nschedule: {period_s: 60, algorithm: absent}")
    assert "no method named 'absent'" in site.push(code=1)
    assert pi.sh(state) == before


def test_a_daemon_that_cannot_start_is_reported(site):
    site.describe(f'{{buses: [4], address: "{PI_V4}:80"}}')
    said = site.push(code=1)
    assert "ports below 1024 need root" in said
    assert "did not start" in said


def test_sudo_may_ask_for_a_password(site, pi):
    pi.sh("echo 'pi ALL=(ALL) ALL' >/etc/sudoers.d/pi")
    ours, theirs = os.openpty()
    try:
        assert "sudo wants a password" in site.push(code=1)
        with subprocess.Popen(
            site.push_command(),
            stdin=theirs,
            stdout=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        ) as process:
            try:
                for prompt, answer in ((b"sudo password", b"mistyped\n"), (b"try again", b"test-password\n")):
                    shown = b""
                    while prompt not in shown:
                        assert select.select([ours], [], [], 60)[0], shown
                        shown += os.read(ours, 1000)
                    os.write(ours, answer)
                assert b"is running" in process.communicate(timeout=120)[0]
            finally:
                process.kill()
        assert "test-password" not in pi.sh("journalctl")
    finally:
        os.close(ours)
        os.close(theirs)
        pi.sh("echo 'pi ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/pi")


def test_an_upgrade_to_the_same_version_with_a_users_method_and_an_uninstall(site, pi, tmp_path):
    shutil.copytree(ROOT / "agent", tmp_path / "newer/agent")
    (tmp_path / "newer/agent/added.py").write_text("")
    shutil.copytree(ROOT / "docs/example-method", tmp_path / "method")
    output(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", pi.folder, tmp_path / "method")
    site.describe(extra=f"packages: [{next(pi.folder.glob('sweep*.whl')).name}]")
    site.push(PYTHONPATH=str(tmp_path / "newer"))
    pi.sh("/opt/edge-opf/venv/bin/python -I -c 'import agent.added, agent.algorithms as a; a.find_method(\"sweep\")'")
    assert len(pi.sh("ls -d /opt/edge-opf/venv-*").split()) == 1
    site.assert_solves()

    pid = pi.service("MainPID")
    for _ in range(2):
        assert "uninstalled" in site.push("--uninstall")
    assert pi.sh(f"find /etc /opt /var/lib -name '*opf*'; test ! -e /proc/{pid}") == ""


def test_the_service_gets_its_serial_port_and_no_other_wherever_it_returns(pi):
    site = Site(pi)
    site.wheels = shutil.copytree(site.wheels, pi.folder / "serial-wheels")
    port = "/dev/serial/by-id/usb-Maker_RS485#2+a:b=c@d-if00-port0"
    load = {"quantity": "load_kw", "address": 0}
    meter = json.dumps({"driver": "modbus", "address": port, "baud": 19200, "bus": "4", "registers": [load]})
    with_meter = f'{{buses: [4], address: "{PI_V4}:5000", devices: [{meter}]}}'
    site.describe(with_meter)
    download = ["--wheels", site.wheels, "--download", "--pi-machine", platform.machine()]
    output(BIN / "opf-host", "deploy", site.file, "--out", pi.folder / "bundles", *download)
    assert "is running" in site.push()
    daemon = pi.service("MainPID")

    def allowed():
        """No driver has these numbers, so opening one fails either way, but for another reason."""
        join = f"echo $$ >/sys/fs/cgroup{pi.service('ControlGroup')}/cgroup.procs"
        said = pi.sh(f"{join}; cat /dev/ttyUSB0 /dev/ttyUSB1 2>&1 || :").splitlines()
        return [number for number, line in enumerate(said) if "not permitted" not in line]

    def plug(target):
        pi.sh(f"mkdir -p /dev/serial/by-id; ln -s {target} '{port}'")

    assert "\n 60 " not in pi.sh("cat /proc/devices")  # a major number that is kept for experiments
    pi.sh("mknod /dev/ttyUSB0 c 60 0; mknod /dev/ttyUSB1 c 60 1")
    assert allowed() == []
    for number in (0, 1, 0):
        plug(f"../../ttyUSB{number}")
        wait_until(lambda number=number: allowed() == [number], 60)
        pi.sh("rm -r /dev/serial")
    wait_until(lambda: allowed() == [], 60)

    # A meter on a pseudo-terminal, which only the group dialout may open, shows 1.0 kW.
    pi.sh(f"cat >/run/meter.py <<'END'\n{SERIAL_METER}\nEND\nsystemd-run --unit meter python3 /run/meter.py")
    plug(wait_until(lambda: pi.sh("readlink /run/meter || :"), 60))
    status = json.loads(output(*pi.from_workstation(BIN / "opf-host", "status", site.file, "--json")))
    assert '"load_kw": 1.0' in json.dumps(status)
    assert pi.service("MainPID") == daemon

    left = "find /etc /run/systemd -name 'opf-agent-ports*' -o -name '*DevicePolicy*'"
    assert pi.sh(left)
    pi.sh("systemctl stop meter; rm -r /dev/serial")
    requirements = (pi.folder / "bundles/bus-4/requirements.txt").read_text().split()[1:]
    site.describe(extra=f"packages: {requirements}")  # which spares it a new venv
    site.push()
    assert (pi.sh(left), pi.service("PrivateDevices")) == ("", "yes")
    assert pi.sh("systemctl list-units --all --plain --no-legend 'opf-agent-ports*'") == ""
    site.describe(with_meter)
    site.push()
    site.push("--uninstall")
    assert pi.sh(left) == ""


def test_the_daemon_solves_on_arm64(lab):
    need_root_and("debootstrap", "unshare", "qemu-aarch64-static")
    root, packages = machines.arm64_root(), lab.folder / "packages"
    lab.deploy("case22", [[4, 5, 20]])
    offline = ["--no-index", "--find-links", machines.wheels_for(root, "aarch64"), "--no-compile"]
    install = [sys.executable, "-m", "pip", "install", *machines.pip_target(root, "aarch64"), *offline]
    output(*install, "--target", packages, lab.configs[0].with_name(WHEEL_NAME))
    python = ["qemu-aarch64-static", "-L", root, root / "usr/bin/python3", "-P"]
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": str(packages), "OPENBLAS_NUM_THREADS": "1"}
    assert output(*python, "-c", "import os; print(os.uname().machine)", env=environment) == "aarch64"
    with (lab.folder / "0.log").open("w") as log:
        command = [*python, "-m", "agent", "run", lab.configs[0]]
        lab.processes[0] = subprocess.Popen(command, stderr=log, env=environment)
    wait_until(lambda: "is listening" in lab.log(0) or lab.processes[0].poll() is not None, 180)
    assert "is listening" in lab.log(0)
    for algorithm in ("newton", "pds"):
        result = host_json("run", lab.file, "--algorithm", algorithm, "--timeout", "60")
        alone = solve("case22", algorithm=algorithm)
        assert (result["status"], result["iterations"]) == ("converged", alone.iterations)
        assert column(result) == pytest.approx(column(alone), abs=1e-9)
