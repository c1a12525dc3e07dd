"""The quick ways through a large file give what the full parser and reader give, faults and all."""

import random
import re

import pytest

from agent.errors import InputError
from agent.formats import grid_schema, yaml_text
from sim_host import load_feeder
from sim_host.feeders.matpower import expressions
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.feeders.yaml_format import to_yaml
from tests.support import random_feeder

NEVER = re.compile("(?!)")
SLIPS = [
    *(f"p_kw: {text}" for text in ("nan", "1_0", "1e999", ".inf", "0x1", "-", '"7"', "1, p_kw: 2", "1,5")),
    *("in_service: false", "kv: 0.4", "max_a: 9", "max_kva: .inf", "limit_kind: watts", "solar: perhaps", "solar: no"),
    *("vm_min: 0.8", "pkw: 1", "tap_min: 0.9", "id: 5", "kva: 3", "area: north", "q_min_kvar: 0"),
    *("vm_pu: 1.01", "source: true", "kvar_per_kw: 0.1", "angle_max_deg: 20", "shunt_loss_kw: 1", "phases: 1"),
]


def outcome(path):
    try:
        return load_feeder(path)
    except InputError as error:
        return error.problems


def both_ways(path, monkeypatch):
    quick = outcome(path)
    with monkeypatch.context() as slowly:
        slowly.setattr(yaml_text, "_RUN", NEVER)
        slowly.setattr(expressions, "_PLAIN_LINES", NEVER)
        slowly.setattr(grid_schema._Rows, "add_plain", lambda *_: False)
        assert quick == outcome(path), path.read_text() if path.is_file() else ""
    return quick


def test_feeders_with_one_slip_each(tmp_path, monkeypatch):
    refused = 0
    for seed in range(300):
        dice, path = random.Random(seed), tmp_path / "x.yaml"
        lines = to_yaml(random_feeder(seed) if seed % 4 == 0 else with_pv(study_feeder(14), 0.9)).splitlines()
        at = dice.choice([number for number, line in enumerate(lines) if line.endswith("}")])
        lines[at] = dice.choice(
            [
                *[f"{lines[at][:-1]}, {dice.choice(SLIPS)}}}"] * 4,
                f"{lines[at]}\n{lines[at]}",
                re.sub(dice.choice(["id", "to", "bus", "kva", "r_ohm"]) + r": [^,]*, ", "", lines[at]),
            ]
        )
        path.write_text("\n".join(lines) + "\n")
        refused += not hasattr(both_ways(path, monkeypatch), "buses")
    assert 100 < refused < 280


def test_rows_inside_a_text_stay_text(tmp_path, monkeypatch):
    rows = "".join(f"  - {{id: b{number}}}\n" for number in range(20))
    (tmp_path / "x.yaml").write_text(f"{to_yaml(random_feeder(1))}credit: |\n{rows}")
    assert both_ways(tmp_path / "x.yaml", monkeypatch).credit == rows.replace("  -", "-")


@pytest.mark.parametrize("slip", ["", "1 - 2", "1e", "7 7", "1-2", "3.", "+.5"])
def test_a_matpower_block(tmp_path, monkeypatch, slip):
    buses = [
        f"{n} {1 + 2 * (n == 1)} {slip if slip and n == 9 else 0.1} 0 0 0 1 1 0 11 1 1.1 0.9;" for n in range(1, 21)
    ]
    lines = [f"{n} {n + 1} 1e-3 1e-3 0 0 0 0 0 0 1;" for n in range(1, 20)]
    parts = [
        "mpc.baseMVA = 1;",
        "mpc.bus = [",
        *buses,
        "];",
        "mpc.gen = [1 0 0 9 -9 1 1 1 9 0];",
        "mpc.branch = [",
        *lines,
    ]
    (tmp_path / "x.m").write_text("\n".join([*parts, "];"]))
    assert hasattr(both_ways(tmp_path / "x.m", monkeypatch), "buses") == (slip not in ("1e", "7 7"))
