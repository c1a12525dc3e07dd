"""Offline installs. pip is given a folder of made-up wheels in place of an index."""

import os
import subprocess
import sys
import zipfile

import pytest
from packaging.requirements import Requirement

from agent.errors import InputError
from sim_host.execution.placement import place
from sim_host.testbed.bundle import REQUIREMENTS, make_bundles, write_bundles
from sim_host.testbed.file import load_testbed
from sim_host.testbed.offline import Target, add_wheels, download_wheels
from tests.support import ROOT, host, refusal

SMALL = ROOT / "configs/small-feeder.yaml"
ARM = "cp311-cp311-manylinux2014_aarch64"
METER = "devices: [{driver: sunspec, address: '127.0.0.1:1502', generator: solar}]"


def wheel(folder, name, version="1", *requires, tag="py3-none-any", python=">=3.8"):
    folder.mkdir(exist_ok=True)
    stem = f"{name.replace('-', '_')}-{version}"
    head = [f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\nRequires-Python: {python}"]
    with zipfile.ZipFile(folder / f"{stem}-{tag}.whl", "w") as archive:
        archive.writestr(f"{stem}.dist-info/METADATA", "\n".join(head + [f"Requires-Dist: {r}" for r in requires]))
        archive.writestr(f"{stem}.dist-info/WHEEL", f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n")


def base(folder, tag=ARM):
    for each in map(Requirement, REQUIREMENTS):
        version = next(bound.version for bound in each.specifier if bound.operator == ">=")
        wheel(folder, each.name, version, tag=tag if each.name == "numpy" else "py3-none-any")
    return folder


def describe(folder, extra="packages: []"):
    pis = f'[{{buses: [farm], address: "127.0.0.1:5001", {extra}}}, {{buses: [village], address: "127.0.0.1:5002"}}]'
    (folder / "lab.yaml").write_text(f'format: 1\nfeeder: {SMALL}\nhost: "127.0.0.1:5000"\npis: {pis}\n')
    return folder / "lab.yaml"


def bundles(folder, *extra):
    return make_bundles(place(load_testbed(describe(folder, *extra), deploying=True)), folder)


def test_a_complete_folder_is_bundled_and_leaves_with_the_option(tmp_path):
    offline, suited = add_wheels(bundles(tmp_path), base(tmp_path / "w"))
    assert suited == [Target(11, "aarch64")]
    write_bundles(offline, tmp_path / "out")
    subprocess.run(["sha256sum", "--quiet", "--check", "SHA256SUMS"], cwd=tmp_path / "out/bus-farm", check=True)
    assert len(list((tmp_path / "out/bus-farm/wheels").iterdir())) == len(REQUIREMENTS)
    write_bundles(bundles(tmp_path), tmp_path / "out")
    assert not (tmp_path / "out/bus-farm/wheels").exists()  # an empty one would keep the Pi offline


def test_a_pi_with_a_device_needs_pymodbus(tmp_path):
    with pytest.raises(InputError, match="do not give bus farm: pymodbus"):
        add_wheels(bundles(tmp_path, METER), base(tmp_path / "w"))


def test_the_system_is_read_from_the_wheels_unless_it_is_given(tmp_path):
    folder = base(tmp_path / "w", "cp313-cp313-manylinux_2_28_x86_64")
    assert add_wheels(bundles(tmp_path), folder)[1] == [Target(13, "x86_64")]
    for given in ({"minor": 11}, {"machine": "aarch64"}):
        with pytest.raises(InputError, match="bus farm, bus village: numpy"):
            add_wheels(bundles(tmp_path), folder, **given)
    with pytest.raises(InputError, match="numpy"):
        add_wheels(bundles(tmp_path), base(tmp_path / "laptop", "cp311-cp311-win_amd64"))


def test_dependencies_extras_markers_and_versions_count(tmp_path):
    folder = base(tmp_path / "w")
    wheel(tmp_path, "mine", "1", "edge-opf", "a[x]", "colorama; os_name == 'nt'")
    wheel(folder, "a", "2", "numpy>=9")
    wheel(folder, "a", "1", "a", "b>=2; extra == 'x'", "c; extra == 'y'")
    wheel(folder, "b", "1")
    wheel(folder, "b", "3", python=">=3.12")
    made = bundles(tmp_path, "packages: [mine-1-py3-none-any.whl]")
    with pytest.raises(InputError, match="do not give bus farm:"):
        add_wheels(made, folder)
    wheel(folder, "b", "2")
    add_wheels(made, folder)


def test_a_damaged_wheel_is_named(tmp_path):
    (base(tmp_path / "w") / "cut-1-py3-none-any.whl").write_text("PK")
    with pytest.raises(InputError, match=r"cut-1-py3-none-any\.whl: this is not a sound wheel"):
        add_wheels(bundles(tmp_path), tmp_path / "w")


@pytest.mark.slow
def test_download_gathers_what_only_the_pi_needs(tmp_path, monkeypatch):
    index = base(tmp_path / "index")
    wheel(index, "a", "1", "b; platform_machine == 'aarch64'")
    wheel(index, "b")
    for name, value in {"CONFIG_FILE": os.devnull, "NO_INDEX": "1", "FIND_LINKS": str(index)}.items():
        monkeypatch.setenv(f"PIP_{name}", value)
    download_wheels(bundles(tmp_path, "packages: [a]"), tmp_path / "w", Target())
    assert {path.name for path in (tmp_path / "w").iterdir()} == {path.name for path in index.iterdir()}
    said = refusal("deploy", describe(tmp_path, METER), "--wheels", "w", "--download", cwd=tmp_path)
    assert "pip could not gather" in said and "pymodbus" in said


@pytest.mark.slow
def test_pip_installs_a_real_download_with_no_index(tmp_path):
    done = host("deploy", describe(tmp_path, METER), "--wheels", "w", "--download", cwd=tmp_path)
    assert "complete for Python 3.11 on aarch64" in done.stderr
    options = ["--python-version=3.11", "--only-binary=:all:", *(f"--platform={p}" for p in Target().platforms)]
    install = [sys.executable, "-m", "pip", "install", "--no-compile", "--no-index", "--find-links=wheels", *options]
    subprocess.run([*install, "--target=site", "-r", "requirements.txt"], cwd=tmp_path / "bundles/bus-farm", check=True)
    assert (tmp_path / "bundles/bus-farm/site/pymodbus").is_dir()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [("--download", "Add --wheels"), ("--wheels w --pi-python 3.9", "oldest"), ("--wheels w --pi-machine pi", "uname")],
)
def test_bad_options(tmp_path, options, message):
    assert message in refusal("deploy", describe(tmp_path), *options.split(), cwd=tmp_path)
