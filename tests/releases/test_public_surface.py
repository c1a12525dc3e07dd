"""A program written against a release keeps working: today's surface is a superset of that release's."""

import json
import os
import subprocess
import sys
import tomllib

import pytest

from tests.releases.stored import cases, key_paths, read, releases
from tests.support import BIN, ROOT, host_json

SLOW = ("demo", "paper", "solve", "solve-three-phase", "flow")  # the stored answers cover the last three too
SLOW += ("taps-three-phase", "plan-three-phase", "0.2-compare", "0.2-simulate", "0.2-packets")


@pytest.fixture(scope="module")
def today():
    return json.loads(subprocess.check_output([sys.executable, "-m", "tests.releases.surface"], cwd=ROOT))


def assert_accepts(ours, theirs, place):
    """Every call that their parameters took means the same to ours."""
    named = {parameter["name"]: parameter for parameter in ours}
    for position, old in enumerate(theirs):
        where = f"{place}({old['name']})"
        assert old["name"] in named, f"{where} is gone"
        new = named.pop(old["name"])
        widened = old["kind"].endswith("_ONLY") and new["kind"] == "POSITIONAL_OR_KEYWORD"
        assert new["kind"] == old["kind"] or widened, f"{where} is passed differently"
        assert "POSITIONAL" not in old["kind"] or ours.index(new) == position, f"{where} has moved"
        assert old["default"] in (None, new["default"]), f"{where} has another default"
    for name, new in named.items():
        assert new["default"] is not None or new["kind"].startswith("VAR_"), f"{place}({name}) is new and required"


def assert_serves(ours, theirs, place):
    assert_accepts(ours.get("parameters", []), theirs.get("parameters", []), place)
    assert ours.get("awaited") == theirs.get("awaited"), place
    assert set(ours.get("bases", ())) >= set(theirs.get("bases", ())), place
    for name, attribute in theirs.get("attributes", {}).items():
        assert name in ours["attributes"], f"{place}.{name} is gone"
        assert_serves(ours["attributes"][name], attribute, f"{place}.{name}")


@pytest.mark.parametrize(("release", "name"), cases("surface.json", "names"))
def test_a_name_takes_the_same_calls(today, release, name):
    assert_serves(today["names"][name], read(release / "surface.json")["names"][name], name)


@pytest.mark.parametrize(("release", "name"), cases("surface.json", "commands"))
def test_a_command_takes_the_same_arguments_and_flags(today, release, name):
    def by_name(command):
        return dict(enumerate(command["arguments"])) | command["flags"]

    ours, theirs = by_name(today["commands"][name]), by_name(read(release / "surface.json")["commands"][name])
    for key, old in theirs.items():
        assert key in ours, f"{key} is gone"
        assert ours[key]["values"] == old["values"], key
        assert old["required"] or ours[key]["default"] == old["default"], key
        assert not old.get("repeatable") or ours[key]["repeatable"], key
    for key, new in ours.items():
        assert not new["required"] or theirs.get(key, {}).get("required"), f"{key} is newly required"


@pytest.mark.parametrize(("release", "name"), cases("surface.json", "keys", slow=SLOW))
def test_a_document_has_the_same_keys(release, copy, name):
    """Those of `follow`, `traffic` and `status` are held against whole stored documents, in the other files."""
    command = [BIN / "opf-host", *read(release / "plan.yaml")["documents"][name].split(), "--json"]
    document = json.loads(subprocess.check_output(command, cwd=copy, timeout=900))
    gone = set(read(release / "surface.json")["keys"][name]) - key_paths(document)
    assert not {path for path in gone if not path.startswith(".events.")}  # `simulate` lists only those that befell it


@releases(slow=["0.2"])
def test_the_example_method_runs_in_memory_and_on_daemons(copy, monkeypatch):
    example = copy / "example-method"
    ((group, entries),) = tomllib.loads((example / "pyproject.toml").read_text())["project"]["entry-points"].items()
    info = example / "sweep_method-0.1.dist-info"  # as pip would register it
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: sweep-method\nVersion: 0.1\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()))
    monkeypatch.setenv("PYTHONPATH", str(example), prepend=os.pathsep)
    result = host_json("solve", "case69", "--algorithm", "sweep", "--objective", "loss", "--edge", "9,10")
    assert result["value"] == pytest.approx(180.195684, rel=1e-7)  # IPOPT's; nothing here is controllable
