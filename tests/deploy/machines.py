"""Debian roots, cached between runs, and a test host that boots one in namespaces."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from sim_host.testbed.bundle import REQUIREMENTS
from tests.support import wait_until

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edge-opf-tests"
# These exist only on a veth pair between two namespaces that the test makes.
HOST_V4, PI_V4, HOST_V6, PI_V6 = "10.77.0.1", "10.77.0.2", "fd77::1", "fd77::2"
HOSTS = "files/etc/hosts"


def output(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=420, check=False, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-2000:]}\n{done.stderr[-2000:]}"
    return done.stdout.strip()


def need_root_and(*tools):
    if sys.platform != "linux" or os.geteuid() != 0:
        pytest.skip("needs root on Linux")
    if missing := [tool for tool in tools if shutil.which(tool) is None]:
        pytest.skip(f"needs {', '.join(missing)}")


def cached(name, fill):
    if not (CACHE / name).exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            (folder := Path(scratch, name)).mkdir(0o755)
            fill(folder)
            folder.rename(CACHE / name)
    return CACHE / name


def debootstrap(folder, *options):
    """This machine's release, from this machine's mirror. Its mounts end with its namespace."""
    release = platform.freedesktop_os_release().get("VERSION_CODENAME")
    mirrors = output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian", f"Codename: {release}")
    if not mirrors:
        pytest.skip("needs Debian, after apt-get update")
    output("unshare", "--mount", "debootstrap", "--variant=minbase", *options, release, folder, mirrors.split()[0])


def bootable_root():
    return cached("bootable", lambda folder: debootstrap(folder, "--include=systemd,openssh-server,sudo,python3-venv"))


def arm64_root():
    def fill(folder):
        debootstrap(folder, "--arch=arm64", "--download-only", "--include=python3")
        for package in folder.glob("var/cache/apt/archives/*.deb"):
            output("dpkg-deb", "--extract", package, folder)
        if not (folder / "lib").exists():
            (folder / "lib").symlink_to("usr/lib")

    return cached("arm64", fill)


def pip_target(root, machine):
    """pip's options for the Python in `root`."""
    version = (root / "usr/bin/python3").readlink().name.removeprefix("python")
    platforms = [f"--platform={tag}_{machine}" for tag in ("manylinux_2_28", "manylinux2014")]
    return [f"--python-version={version}", "--only-binary=:all:", *platforms]


def wheels_for(root, machine):
    download = [sys.executable, "-m", "pip", "download", *pip_target(root, machine), *REQUIREMENTS]
    name = "-".join(["wheels", root.name, *("".join(filter(str.isalnum, each)) for each in REQUIREMENTS)])
    return cached(name, lambda folder: output(*download, "--dest", folder))


class FakePi:
    """A real systemd and sshd, joined to a workstation namespace and to nothing else."""

    def __init__(self, folder, stack):
        self.folder, self.root = folder, bootable_root()
        self._write_files()
        cgroup = self._make_cgroup(stack)
        hold = 'mount --bind "$0" /etc/hosts && echo ready && exec cat'
        self._workstation = self._start(stack, "unshare", "--net", "--mount", "sh", "-c", hold, folder / HOSTS)
        assert self._workstation.stdout.readline() == b"ready\n"
        namespaces = ["--mount", "--pid", "--net", "--uts", "--ipc", "--cgroup", "--kill-child"]
        boot = ["unshare", *namespaces, "sh", Path(__file__).with_name("boot.sh"), self.root, folder]
        parent = self._start(stack, "sh", "-c", 'echo $$ >"$0" && exec "$@"', cgroup / "cgroup.procs", *boot)

        def systemd():
            assert parent.poll() is None, parent.stdout.read()
            children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
            return children and Path(f"/proc/{children[0]}/comm").read_text() == "systemd\n" and children[0]

        self.pid = wait_until(systemd)
        self._join_networks()
        wait_until(lambda: self.sh("systemctl is-active ssh || :") == "active", 60)

    def sh(self, script):
        return output("nsenter", "--all", "--target", self.pid, "sh", "-c", script, env={"PATH": "/usr/sbin:/usr/bin"})

    def service(self, name):
        return self.sh(f"systemctl show opf-agent --value --property {name}")

    def from_workstation(self, *command):
        return ["nsenter", "--net", "--mount", "--target", str(self._workstation.pid), *map(str, command)]

    def _write_files(self):
        output("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / "key")
        files = {
            "files/etc/hostname": "pi\n",
            HOSTS: f"127.0.0.1 localhost\n{PI_V4} pi\n{HOST_V4} workstation\n",
            "files/etc/resolv.conf": "",
            "files/etc/ssh/test_keys": (self.folder / "key.pub").read_text(),
            "files/etc/ssh/sshd_config.d/test.conf": "AuthorizedKeysFile /etc/ssh/test_keys\n",
            "files/etc/sudoers.d/pi": "pi ALL=(ALL) NOPASSWD: ALL\n",
            "known_hosts": "pi " + (self.root / "etc/ssh/ssh_host_ed25519_key.pub").read_text(),
            "ssh_config": f"User pi\nHostKeyAlias pi\nBatchMode yes\nIdentitiesOnly yes\nIdentityAgent none\n"
            f"IdentityFile {self.folder / 'key'}\nUserKnownHostsFile {self.folder / 'known_hosts'}\n",
        }
        for name, text in files.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_text(text)

    def _make_cgroup(self, stack):
        mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
        top = next((Path(mount[1]) for mount in mounts if mount[2] == "cgroup2" and "rw" in mount[3].split(",")), None)
        if top is None:
            pytest.skip("needs a writable cgroup2 file system")
        ours = Path("/proc/self/cgroup").read_text().split("0::/")[1].splitlines()[0]
        cgroup = top / ours / f"edge-opf-test-{os.getpid()}"
        cgroup.mkdir()

        def remove():
            wait_until(lambda: "populated 0" in (cgroup / "cgroup.events").read_text())
            for folder, _, _ in os.walk(cgroup, topdown=False):
                Path(folder).rmdir()

        stack.callback(remove)
        return cgroup

    def _start(self, stack, *command):
        """It also ends if pytest is killed."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = stack.enter_context(subprocess.Popen(["setpriv", "--pdeathsig=KILL", *command], **pipes))
        stack.callback(process.kill)
        return process

    def _join_networks(self):
        output(*self.from_workstation("ip", "link", "add", "eth0", "type", "veth", "peer", "eth0", "netns", self.pid))
        for pid, v4, v6 in ((self._workstation.pid, HOST_V4, HOST_V6), (self.pid, PI_V4, PI_V6)):
            steps = f"addr add {v4}/24 dev eth0\naddr add {v6}/64 dev eth0 nodad\nlink set eth0 up\nlink set lo up\n"
            output("nsenter", "--net", "--target", pid, "ip", "-batch", "-", input=steps)
