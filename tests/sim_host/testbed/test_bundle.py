import json
import re
import subprocess
import sys
import tomllib
import zipfile
from dataclasses import replace

import pytest

from agent.daemon.config_file import load_config
from agent.errors import InputError
from agent.protocol.peer import Address
from sim_host.execution.placement import Pi, Testbed, place
from sim_host.testbed.bundle import REQUIREMENTS, WHEEL_NAME, agent_wheel, folder_names, make_bundles, write_bundles
from sim_host.testbed.file import load_testbed
from tests.support import ROOT, host, refusal, with_generators

FILES = {"SHA256SUMS", "agent.yaml", "keys.yaml", "install.sh", "opf-agent.service", "requirements.txt", WHEEL_NAME}


def write_testbed(folder, *pis, extra=""):
    rows = [f'{{address: "127.0.0.1:{5001 + k}", {pi}}}' for k, pi in enumerate(pis)]
    text = f'format: 1\nfeeder: case22\nhost: "127.0.0.1:5000"\npis: [{", ".join(rows)}]\n{extra}'
    (folder / "testbed.yaml").write_text(text)
    return folder / "testbed.yaml"


def deploy(folder, *pis, extra=""):
    plan = place(load_testbed(write_testbed(folder, *pis, extra=extra), deploying=True))
    return write_bundles(make_bundles(plan, folder), folder / "out")


def names(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def test_the_command_writes_a_bundle_for_each_pi_and_the_same_again(tmp_path):
    file = write_testbed(tmp_path, "buses: [14]", "buses: [3, 4]")
    contents = []
    for _ in range(2):
        assert host("deploy", file, cwd=tmp_path).returncode == 0
        contents.append({name: (tmp_path / name).read_bytes() for name in names(tmp_path)})
    assert contents[0] == contents[1]
    assert names(tmp_path / "bundles") == {f"{folder}/{name}" for folder in ("bus-14", "bus-3") for name in FILES}
    assert (tmp_path / "bundles/bus-3/keys.yaml").stat().st_mode & 0o777 == 0o600
    assert [bus.id for bus in load_config(tmp_path / "bundles/bus-3/agent.yaml").buses] == ["3", "4"]


def test_a_bundle_holds_no_other_buss_loads_costs_or_keys(tmp_path):
    feeder = with_generators()
    buses = tuple(bus._replace(p_kw=7000.125 + k) for k, bus in enumerate(feeder.buses))
    units = tuple(unit._replace(cost_per_mwh=9000.125 + k) for k, unit in enumerate(feeder.generators))
    pis = tuple(Pi((bus.id,), Address("127.0.0.1", 5000 + k)) for k, bus in enumerate(buses))
    secret = bytes(range(32))
    plan = place(Testbed(replace(feeder, buses=buses, generators=units), None, pis, secret))
    every_key = {key.hex() for config in plan.daemons for key in config.keys.values()} | {secret.hex()}
    for bus, config, bundle in zip(buses, plan.daemons, make_bundles(plan, tmp_path), strict=True):
        text = b"".join(data for name, data in bundle.files.items() if name != WHEEL_NAME).decode()
        own = {bus.p_kw, *(unit.cost_per_mwh for unit in units if unit.bus == bus.id)}
        assert set(map(float, re.findall(r"\d{4}\.125", text))) == own
        assert {key for key in every_key if key in text} == {key.hex() for key in config.keys.values()}


def test_the_wheel_installs_and_holds_the_daemon_alone(tmp_path):
    deploy(tmp_path, "buses: [4]")
    bundle, target = tmp_path / "out/bus-4", tmp_path / "site"
    with zipfile.ZipFile(bundle / WHEEL_NAME) as wheel:
        assert all(re.match(r"agent/.*(\.py|py\.typed)$|edge_opf-.*dist-info/", name) for name in wheel.namelist())
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", target, "--requirement", "requirements.txt"], cwd=bundle, check=True)
    options = {"env": {"PYTHONPATH": str(target)}, "cwd": tmp_path, "text": True}
    assert "good" in subprocess.check_output([target / "bin/opf-agent", "check", bundle / "agent.yaml"], **options)
    ask = "import agent, json, importlib.metadata as m; print(json.dumps([agent.__file__, m.requires('edge-opf')]))"
    found = json.loads(subprocess.check_output([sys.executable, "-c", ask], **options))
    assert found == [str(target / "agent/__init__.py"), list(REQUIREMENTS)]
    assert (bundle / WHEEL_NAME).read_bytes() == agent_wheel()


def test_the_wheels_requirements_are_the_projects():
    assert set(REQUIREMENTS) <= set(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])


def test_odd_bus_names_get_safe_folders_of_their_own():
    odd = ["14", "../x", "a/b", "a_b", "a b", "A", "a", "é", "è", "x.", "x", "$(id)", "n" * 300, "n" * 301]
    folders = folder_names(odd)
    assert (folders[0], folders[3]) == ("bus-14", "bus-a_b")
    assert len({folder.lower() for folder in folders}) == len(odd)
    assert all(re.fullmatch(r"bus-[\w.+-]{0,59}\w", folder, re.ASCII) for folder in folders)


def test_stale_bundles_go_and_the_users_files_stay(tmp_path):
    out = tmp_path / "out"
    deploy(tmp_path, "buses: [4]", "buses: [5]", "buses: [6]")
    (out / "bus-mine").mkdir()
    theirs = {"bus-4/notes.txt", "bus-5/notes.txt", "bus-5/agent.yaml", "bus-mine/keys.yaml", "bus-list"}
    for name in theirs:
        (out / name).write_text("mine")
    assert deploy(tmp_path, "buses: [4]", extra="authentication: false") == [out / "bus-5", out / "bus-6"]
    assert names(out) == theirs | {f"bus-4/{name}" for name in FILES - {"keys.yaml"}}
    assert not (out / "bus-6").exists()


def test_a_users_file_is_not_overwritten(tmp_path):
    (tmp_path / "out/bus-5").mkdir(parents=True)
    (tmp_path / "out/bus-5/install.sh").write_text("mine")
    with pytest.raises(InputError, match=r"install\.sh: deploy did not write this"):
        deploy(tmp_path, "buses: [4]", "buses: [5]")
    assert names(tmp_path / "out") == {"bus-5/install.sh"}


def test_packages(tmp_path):
    mine, out = "mine-1.0-py3-none-any.whl", tmp_path / "out"
    (tmp_path / "dist").mkdir()
    (tmp_path / "dist" / mine).write_text("code")
    first = f'buses: [4], packages: ["pymodbus[serial]>=3.6,<4", dist/{mine}]'
    deploy(tmp_path, first, "buses: [5]", extra="packages: [clarabel]")
    wanted = [f"./{WHEEL_NAME}", "clarabel", "pymodbus[serial]>=3.6,<4", f"./packages/{mine}"]
    assert (out / "bus-4/requirements.txt").read_text().splitlines() == wanted
    assert (out / "bus-5/requirements.txt").read_text().splitlines() == wanted[:2]
    assert names(out / "bus-4") == FILES | {f"packages/{mine}"}
    deploy(tmp_path, "buses: [4]")
    assert {path.name for path in (out / "bus-4").iterdir()} == FILES


@pytest.mark.parametrize(
    ("package", "message"),
    [("--pre", "not a requirement"), ("a\\nb", "not a requirement"), ("absent.whl", "cannot be read")],
)
def test_bad_packages(tmp_path, package, message):
    with pytest.raises(InputError, match=message):
        deploy(tmp_path, f'buses: [4], packages: ["{package}"]')


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--wheels", "absent"], "no wheels"), (["--uninstall"], "Add --push"), (["--out", "testbed.yaml"], "folder")],
)
def test_bad_options(tmp_path, options, message):
    assert message in refusal("deploy", write_testbed(tmp_path, "buses: [4]"), *options, cwd=tmp_path)


@pytest.mark.slow
def test_a_built_wheel_makes_the_same_bundle_as_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:  # built from the sdist
        wheel.extractall(tmp_path / "site")
    file = write_testbed(tmp_path, "buses: [4]")
    assert (tmp_path / "site/sim_host/deploy/install.sh").exists()
    assert host("deploy", file, "--out", tmp_path / "a", env={"PYTHONPATH": str(tmp_path / "site")}).returncode == 0
    assert host("deploy", file, "--out", tmp_path / "b").returncode == 0
    assert (tmp_path / "a/bus-4/SHA256SUMS").read_text() == (tmp_path / "b/bus-4/SHA256SUMS").read_text()
