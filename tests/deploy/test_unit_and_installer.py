"""What can be checked of deploy/ without root or a running systemd."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import BIN, ROOT

UNIT = ROOT / "deploy/opf-agent.service"
needs_systemd = pytest.mark.skipif(shutil.which("systemd-analyze") is None, reason="needs systemd-analyze")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the Pis run Linux")


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False, **options)


@needs_systemd
def test_the_unit_is_valid(tmp_path):
    (tmp_path / UNIT.name).write_text(UNIT.read_text().replace("/opt/edge-opf/venv/bin", str(BIN)))
    done = run("systemd-analyze", "verify", "--recursive-errors=no", tmp_path / UNIT.name)
    assert done.returncode == 0, done.stderr


@needs_systemd
def test_the_units_exposure_is_at_most_2():
    done = run("systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def install(lab):
    """Runs a real bundle's installer. It always believes that it is not root, so it changes nothing."""
    lab.deploy("case22", [[4]])
    tools = lab.folder / "tools"
    tools.mkdir()

    def install(*arguments, python=f'exec "{sys.executable}" "$@"'):
        for name, script in (("id", "echo 1000"), ("python3", python)):
            (tools / name).write_text(f"#!/bin/sh\n{script}\n")
            (tools / name).chmod(0o755)
        environment = {"PATH": f"{tools}:{os.environ['PATH']}"}
        done = run("sh", lab.configs[0].with_name("install.sh"), *arguments, env=environment)
        return done.returncode, done.stderr

    return install


def test_the_installer_says_what_is_missing(install):
    assert install() == install("--uninstall") == (1, "error: this needs root. Run it again with sudo.\n")
    code, said = install(python='[ "$1" = -V ] && echo Python 3.9.2')
    assert code == 1 and "needs Python 3.11 or later, and this is Python 3.9.2" in said
    code, said = install(python='case "$*" in *ensurepip*) exit 1 ;; esac')
    assert code == 1 and "apt install python3-venv" in said
    assert install("--purge")[0] == 2


def test_the_installer_refuses_half_a_bundle(install, lab):
    lab.configs[0].with_name("keys.yaml").unlink()
    code, said = install()
    assert code == 1 and "keys.yaml" in said and "incomplete" in said
