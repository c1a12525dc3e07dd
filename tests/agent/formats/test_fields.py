"""A field is declared once: a copy of the source gets new ones in `elements.py` alone, and all else follows."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

NEW_FIELDS = {  # by the last field of each row
    "    max_unbalance:": 'height_m: Annotated[float, Plausible(0, 9000, "It is in metres.", no_limit=inf)] = 0.0',
    "    angle_max_deg:": 'laid: Annotated[str, OneOf(("overhead", "buried"))] = "overhead"',
    "    q_max_points:": "rented: bool = False",
    "    idle_kw:": "cycles: Positive = 5000.0",
}
YAML = """format: 1
kv: 11
sources: [{bus: a}]
buses: [{id: a}, {id: b, height_m: 120EXTRA}]
lines: [{from: a, to: b, r_ohm: 1, x_ohm: 1, laid: buriedEXTRA}]
generators: [{id: g, bus: b, kva: 5, rented: trueEXTRA}]
batteries: [{id: s, bus: b, kw: 1, kwh: 2, cycles: 300}]
"""
PLAIN = YAML.replace("EXTRA", "")
FILES = {
    "plain.yaml": PLAIN,
    "careful.yaml": YAML.replace("EXTRA", ", in_service: true"),
    "unlimited.yaml": PLAIN.replace("120", ".inf"),
    "implausible.yaml": PLAIN.replace("120", "12000").replace("300", "0"),
    "misspelt.yaml": PLAIN.replace("height_m", "heigth_m").replace("buried", "burried"),
    "tables/sources.csv": "bus\na\n",
    "tables/buses.csv": "id,kv,Height (m)\na,11,\nb,11,120\n",
    "tables/lines.csv": "from,to,r_ohm,x_ohm,laid\na,b,1,1,buried\n",
    "tables/generators.csv": "id,bus,kva,rented\ng,b,5,x\n",
    "tables/batteries.csv": "id,bus,kw,kwh,cycles\ns,b,1,2,300\n",
}
PROBE = """
import json
from dataclasses import replace
from pathlib import Path
from agent.errors import InputError
from agent.formats.row_schema import plain_values
from sim_host.feeders import load_feeder
from sim_host.feeders.yaml_format import to_yaml
from sim_host.model.validate import validate_built

def outcome(load, source):
    try:
        feeder = load(source)
    except InputError as error:
        return str(error)
    return feeder.buses[1].height_m, feeder.lines[0].laid, feeder.generators[1].rented, feeder.generators[2].battery[-1]

feeder = load_feeder("plain.yaml")
Path("written.yaml").write_text(to_yaml(feeder))
found = {path.stem: outcome(load_feeder, path) for path in (*Path().glob("*.yaml"), Path("tables"))}
source, bus = feeder.buses
found["built"] = outcome(validate_built, replace(feeder, buses=(source, bus._replace(height_m="high"))))
found["fast"] = plain_values({"height_m": "7"}, bus)[-1]
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    for package in ("agent", "sim_host"):
        shutil.copytree(ROOT / package, folder / package)
    elements = folder / "agent/grid/elements.py"
    lines = elements.read_text().splitlines()
    for last, field in NEW_FIELDS.items():
        (at,) = (number for number, line in enumerate(lines) if line.startswith(last))
        lines.insert(at + 1, f"    {field}")
    elements.write_text("\n".join(lines))
    (folder / "tables").mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return json.loads(subprocess.check_output([sys.executable, "-c", PROBE], cwd=folder))


@pytest.mark.parametrize("name", ["plain", "careful", "tables", "written"])
def test_new_fields_are_read_and_written(found, name):
    assert found[name] == [120, "buried", True, 300]


def test_the_fast_reader_takes_them(found):
    assert found["fast"] == 7


def test_they_are_checked(found):
    assert found["unlimited"][0] == float("inf")
    assert "bus 'b': height_m is 12000, but must be from 0 to 9000. It is in metres." in found["implausible"]
    assert "battery 's': cycles is 0. Give a positive number." in found["implausible"]
    assert "Did you mean 'height_m'?" in found["misspelt"]
    assert "'laid' must be one of overhead, buried, not 'burried'." in found["misspelt"]
    assert "bus 'b': height_m is 'high'. Give it as a number." in found["built"]
