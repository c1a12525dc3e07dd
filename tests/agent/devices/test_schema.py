"""`devices` and `control` in a testbed file, and in the daemons' files made from it."""

import subprocess
import sys

import pytest

from agent.daemon.config_file import config_text, load_config
from agent.errors import InputError
from sim_host.execution.placement import place
from sim_host.testbed.bundle import make_bundles
from sim_host.testbed.file import load_testbed
from tests.support import ROOT

TESTBED = f"""format: 1
feeder: {ROOT / "configs" / "small-feeder.yaml"}
authentication: false
schedule: {{period_s: 10}}
control: {{write: true, max_age_s: 0}}
pis:
  - {{buses: [junction, school, village, mill], address: "127.0.0.1:5001"}}
  - buses: [farm, substation]
    address: 127.0.0.1:5002
    devices:
      - {{driver: sunspec, address: "127.0.0.1:1502", generator: solar, q_sign: -1, fallback_kw: 0, fallback_kvar: -1}}
      - driver: modbus
        address: 127.0.0.1:1503
        bus: farm
        registers:
          - {{quantity: load_kw, address: 0, type: int32, word_order: little, scale: 1e-7, sign: -1, minimum: 0}}
          - {{quantity: load_kvar, address: 2}}
"""
METERED = f"""{TESTBED}          - {{quantity: volts_ab, address: 4, minimum: 300}}
        nominal_volts: 400
        phases: [3, 1, 2]
      - {{driver: sunspec, address: "127.0.0.1:1502", bus: farm, read_voltage: true}}
""".replace("q_sign: -1", "q_sign: -1, read_voltage: true, write_only: true, cyclic_writes: true, command_gap_s: 1")


def plan_of(folder, text=TESTBED):
    (folder / "testbed.yaml").write_text(text)
    return place(load_testbed(folder / "testbed.yaml"))


@pytest.mark.parametrize("text", [TESTBED, METERED, TESTBED.replace("control:", "#")])
def test_round_trip_and_bundle(tmp_path, text):
    plan = plan_of(tmp_path, text)
    assert (plan.testbed.control.period_s, plan.testbed.control.write) == (10, "control:" in text)
    for config in plan.daemons:
        (tmp_path / "agent.yaml").write_text(config_text(config))
        loaded = load_config(tmp_path / "agent.yaml")
        assert (loaded.devices, loaded.control) == (config.devices, config.control)
        assert loaded.host_peer() == config.host_peer()
    assert [b"pymodbus" in bundle.files["requirements.txt"] for bundle in make_bundles(plan, tmp_path)] == [False, True]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bus: farm", "bus: mill", "no bus 'mill'"),
        ("bus: farm", "unit: 1", "'bus' is missing"),
        ("generator: solar", "generator: diesel", "no generator 'diesel'"),
        ("generator: solar", "generator: grid", "not a source"),
        ("address: 2}", "address: 1}", "overlaps"),
        ("address: 2}", "address: 65535}", "at most 65534"),
        ("load_kvar", "load_kw", "mapped 2 times"),
        ("fallback_kw: 0, ", "", "needs 'fallback_kw'"),
        ("q_sign: -1", "q_sign: 0", "1 or -1"),
        ("scale: 1e-7", "scale: 0", "at least"),
        ("minimum: 0", "minimum: 2, maximum: 1", "above"),
        ("load_kvar,", "revert_s, table: input,", "input register"),
        ("max_age_s: 0", "period_s: 1", "shorter than the schedule's"),
        ("max_age_s: 0", "period_s: 20000", "revert timer"),
        ("period_s: 10", "period_s: 10, timeout: 2", "over 3 times"),
    ],
)
def test_bad_input(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        plan_of(tmp_path, TESTBED.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[3, 1, 2]", "[1, 1]", "at most once"),
        ("[3, 1, 2]", "[a]", "must list 1, 2 or 3"),
        ("volts_ab, address: 4, minimum: 300", "heartbeat, address: 4", "reads none"),
        ("load_kvar", "volts_ab", "more than once"),
        ("bus: farm, read_voltage", "read_voltage", "'bus' is missing"),
    ],
)
def test_bad_voltage_input(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        plan_of(tmp_path, METERED.replace(old, new))


@pytest.mark.parametrize(("text", "digest"), [(TESTBED, "486a3f04d99369d7"), (METERED, "0e739d67f143c4d9")])
def test_the_digests_are_those_of_release_0_2(tmp_path, text, digest):
    assert plan_of(tmp_path, text).daemons[1].devices_digest().hex() == digest


@pytest.mark.parametrize("command", ["check", "run"])
def test_the_missing_extra_is_named(tmp_path, command):
    (tmp_path / "agent.yaml").write_text(config_text(plan_of(tmp_path).daemons[1]))
    code = "import sys; sys.modules['pymodbus'] = None; from agent.cli import main; main()"
    arguments = [sys.executable, "-c", code, command, tmp_path / "agent.yaml"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 2
    assert "edge-opf[modbus]" in done.stderr
