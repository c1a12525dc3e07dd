"""`--taps` on our own formats, against trying every position under IPOPT."""

from dataclasses import replace
from itertools import product

import pytest

from sim_host import InputError, flow, load_feeder, plan, solve
from sim_host.cli.display import describe
from sim_host.feeders.yaml_format import to_yaml
from sim_host.studies.ipopt import solve_central

HILL = """format: 1
kv: 11
vm_min: 0.96
vm_max: 1.04
sources: [{bus: a, cost_per_mwh: 50}]
generators: [{id: g, bus: d, p_max_kw: 100, kva: 120, cost_per_mwh: 53}]
buses: [{id: a}, {id: b, p_kw: 300, q_kvar: 100}, {id: c}, {id: d, p_kw: 1200, q_kvar: 600}]
lines:
  - {from: a, to: b, r_ohm: 1, x_ohm: 1.5}
  - {from: b, to: c, r_ohm: 0.1, x_ohm: 0.3, tap_min: 0.9, tap_max: 1.1, tap_steps: 8}
  - {from: c, to: d, r_ohm: 4, x_ohm: 3}
capacitors:
  - {id: bank, bus: d, step_kvar: 250, steps: 3, steps_on: 1}
"""


@pytest.fixture(name="write")
def write_fixture(tmp_path):
    def write(text=HILL, name="hill.yaml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def fixed(feeder, tap, kvar):
    lines = tuple(line._replace(tap=tap) if line.id == "b-c" else line for line in feeder.lines)
    buses = tuple(bus._replace(shunt_kvar=kvar) if bus.id == "d" else bus for bus in feeder.buses)
    return replace(feeder, lines=lines, buses=buses, taps=(), capacitors=())


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["cost", "loss", "voltage"])
def test_no_position_is_better_under_ipopt(write, objective):
    pytest.importorskip("casadi")
    feeder = load_feeder(write())
    every = (solve_central(fixed(feeder, 0.9 + k / 40, 250 * on), objective) for k, on in product(range(9), range(4)))
    best = min(central.value for central in every if central.solved)
    assert solve(feeder, taps=True, objective=objective).value == pytest.approx(best, rel=1e-5)


def test_taps_mend_an_infeasible_feeder(write):
    path = write()
    held = solve(path)
    assert held.status == "infeasible"
    assert "--taps" in held.message
    result = solve(path, taps=True)
    [changer], [bank] = result.taps, result.capacitors
    assert changer["tap"] in (0.95, 0.975)
    again = solve(fixed(load_feeder(path), changer["tap"], 250 * bank["steps_on"]))
    assert result.value == pytest.approx(again.value)
    assert result.tap_search["continuous_value"] < result.value
    assert "b-c" in describe(result)


@pytest.mark.slow
def test_daemons_solve_at_the_chosen_positions(write, tmp_path):
    result = solve(write(), taps=True, edge="c,d", out=tmp_path / "out")
    assert result.value == pytest.approx(solve(write(), taps=True).value)
    assert '"steps_on"' in (tmp_path / "out" / "result.json").read_text()


def test_steps_that_are_on_are_a_shunt_and_survive_convert_and_overlays(write):
    feeder = load_feeder(write())
    assert flow(feeder).buses == flow(fixed(feeder, 1.0, 250.0)).buses
    assert replace(load_feeder(write(to_yaml(feeder), "copy.yaml")), origin=feeder.origin) == feeder
    for change, kvar in (("steps_on: 3", 750), ("step_kvar: 100", 100), ("in_service: false", 0)):
        overlay = load_feeder(write(f"format: 1\nbase: hill.yaml\ncapacitors: [{{id: bank, {change}}}]", "o.yaml"))
        assert (overlay.buses[-1].shunt_kvar, overlay.taps) == (kvar, feeder.taps)


def test_tables_have_the_same_keys(write, tmp_path):
    write("id,kv,p_kw\na,11,\nb,11,500", "buses.csv")
    write("from,to,r_ohm,x_ohm,tap_min,tap_max,tap_steps\na,b,1,1,0.9,1.1,4", "lines.csv")
    write("bus\na", "sources.csv")
    write("id,bus,step_kvar,steps,steps_on\nbank,b,100,2,1", "capacitors.csv")
    result = solve(tmp_path, taps=True, objective="loss")
    assert result.taps == [{"id": "a-b", "tap": 0.95, "was": 1.0}]
    assert result.capacitors == [{"id": "bank", "steps_on": 0, "was": 1}]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("tap_max: 1.1", "tap_max: 0.9", "must be below"),
        (", tap_steps: 8", "", "'tap_steps' is missing"),
        ("tap_min: 0.9, ", "", "'tap_min' is missing"),
        ("tap_steps: 8", "tap_steps: 0", "at least 1"),
        ("steps_on: 1", "steps_on: 4", "4 cannot be on"),
        ("steps: 3, steps_on: 1", "steps_on: 2", "'steps' is missing"),
        ("bank, bus: d", "bank, bus: e", "no bus 'e'"),
    ],
)
def test_a_slip_gets_one_message(write, old, new, said):
    with pytest.raises(InputError, match=said) as caught:
        load_feeder(write(HILL.replace(old, new)))
    assert len(caught.value.problems) == 1


def test_refusals(write):
    many = HILL + "".join(f"  - {{id: c{k}, bus: b, step_kvar: 1, steps: 1}}\n" for k in range(23))
    for feeder, options, said in (
        ("case22", {}, "finds no tap changer"),
        (write(), {"algorithm": "admm"}, "needs newton"),
        (write(many, "many.yaml"), {}, "at most 24"),
    ):
        with pytest.raises(InputError, match=said):
            solve(feeder, taps=True, **options)
    with pytest.raises(InputError, match="single solve"):
        plan(write(), "day.csv", taps=True)
