"""The units of a Pi that has serial devices."""

import json
import shutil
import subprocess

import pytest

from agent.errors import InputError
from sim_host.execution.placement import place
from sim_host.testbed.bundle import make_bundles, write_bundles
from sim_host.testbed.file import load_testbed
from tests.support import BIN, ROOT

BY_ID = "/dev/serial/by-id/usb-Maker_RS485#2+a:b=c@d-if00-port0"
UNITS = ["opf-agent-ports.path", "opf-agent-ports.service", "opf-agent.service"]


def deploy(folder, *addresses):
    """The folder of the farm's Pi, which has a meter at each address."""
    meter = {"driver": "sunspec", "bus": "farm", "read_voltage": True}
    devices = [meter | {"address": each} | ({"baud": 9600} if "/" in each else {}) for each in addresses]
    pis = [
        {"buses": ["farm"], "address": "127.0.0.1:5001", "devices": devices},
        {"buses": ["village"], "address": "127.0.0.1:5002"},
    ]
    testbed = {"format": 1, "feeder": str(ROOT / "configs/small-feeder.yaml"), "host": "127.0.0.1:5000", "pis": pis}
    (folder / "lab.yaml").write_text(json.dumps(testbed))
    write_bundles(make_bundles(place(load_testbed(folder / "lab.yaml", deploying=True)), folder), folder / "out")
    return folder / "out/bus-farm"


def lines(path, key):
    return [line.removeprefix(f"{key}=") for line in path.read_text().splitlines() if line.startswith(f"{key}=")]


def is_plain(bundle):
    units = {path.name: path.read_text() for path in bundle.glob("opf-agent*")}
    needs_pyserial = "pyserial" in (bundle / "requirements.txt").read_text()
    return units == {UNITS[-1]: (ROOT / "deploy" / UNITS[-1]).read_text()} and not needs_pyserial


def test_only_a_pi_with_serial_devices_gets_their_ports_and_pyserial(tmp_path):
    farm = deploy(tmp_path, BY_ID, "/dev/ttyS90", BY_ID, "127.0.0.1:1502")
    assert lines(farm / "opf-agent.service", "DeviceAllow") == [f"{BY_ID} rw", "/dev/ttyS90 rw"]
    assert lines(farm / "opf-agent.service", "DevicePolicy") == ["closed"]
    assert lines(farm / "opf-agent-ports.path", "PathChanged") == [BY_ID, "/dev/ttyS90"]
    assert "pyserial" in (farm / "requirements.txt").read_text()
    assert is_plain(tmp_path / "out/bus-village")
    assert is_plain(deploy(tmp_path, "127.0.0.1:1502"))


@pytest.mark.parametrize("name", ["a rwm", "%H", "$HOME", "a\\", 'a"b', "tty*"])
def test_a_path_that_systemd_would_interpret_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot be named in a systemd unit"):
        deploy(tmp_path, f"/dev/{name}")
    assert not (tmp_path / "out").exists()


def test_a_port_outside_dev_is_not_given_to_the_service(tmp_path, caplog):
    farm = deploy(tmp_path, "/run/ttyV0")
    assert lines(farm / "opf-agent.service", "PrivateDevices") == ["yes"]
    assert "/run/ttyV0 is outside /dev" in caplog.text


@pytest.mark.skipif(shutil.which("systemd-analyze") is None, reason="needs systemd-analyze")
def test_the_units_are_valid_and_the_daemons_exposure_is_at_most_2(tmp_path):
    units = [deploy(tmp_path, BY_ID) / name for name in UNITS]
    units[-1].write_text(units[-1].read_text().replace("/opt/edge-opf/venv/bin", str(BIN)))
    analyse = {"capture_output": True, "text": True, "timeout": 60}
    done = subprocess.run(["systemd-analyze", "verify", "--recursive-errors=no", *units], check=False, **analyse)
    assert (done.returncode, done.stderr) == (0, "")
    security = ["systemd-analyze", "security", "--offline=true", "--threshold=20", units[-1]]
    done = subprocess.run(security, check=False, **analyse)
    assert done.returncode == 0, done.stdout + done.stderr
