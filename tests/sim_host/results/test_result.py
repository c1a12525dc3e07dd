"""A result says what the lines carry, which limits bind and at what price, and what made it."""

from dataclasses import replace

import pytest

from agent import __version__
from agent.grid.conditions import Conditions, under
from agent.grid.elements import Bus, Generator, Line
from sim_host import Feeder, InputError, flow, load_feeder, solve
from sim_host.studies.ipopt import solve_central
from tests.support import ROOT, SOURCE, host_json, random_feeder

MIXED = ROOT / "tests/circuits/mixed.dss"


def eased(feeder, row, step):
    table = {"voltage": "buses", "line": "lines"}.get(row["kind"], "generators")
    change = {row["limit"]: row["at"] + (-step if "min" in row["limit"] else step)}
    rows = tuple(one._replace(**change) if one.id == row["id"] else one for one in getattr(feeder, table))
    return replace(feeder, **{table: rows})


@pytest.mark.parametrize(("seed", "objective"), [(1, "cost"), (4, "cost"), (1, "loss"), (5, "der"), (3, "voltage")])
def test_prices_are_what_ipopt_gains_when_a_limit_is_eased(seed, objective):
    feeder = random_feeder(seed, 10) if seed > 1 else load_feeder("case141-dg")
    result = solve(feeder, objective=objective)
    assert result.binding
    for row in result.binding[:6]:
        step = 1e-5 if row["unit"] == "p.u." else 1e-3 * max(abs(row["at"]), 1)
        tight, loose = (solve_central(eased(feeder, row, way), objective).value for way in (-step, step))
        gain = (loose - tight if objective == "der" else tight - loose) / (2 * step)
        assert row["price"] == pytest.approx(gain, rel=2e-2, abs=1e-7 * abs(result.value) / step), row


def test_three_phase_prices_are_the_gains_from_solving_again():
    feeder = load_feeder(MIXED)
    free = solve(feeder, objective="loss", voltage_limits=(0.8, 1.2))
    feeder = replace(
        feeder, buses=tuple(b._replace(vm_min=0.8, vm_max=1.2) if b.vm_min < b.vm_max else b for b in feeder.buses)
    )
    assert free.binding
    for row in free.binding[:3]:
        better = solve(eased(feeder, row, 0.005), objective="loss").value
        assert row["price"] == pytest.approx((free.value - better) / 0.005, rel=0.02, abs=2e-5), row


def test_prices_come_from_daemons_too():
    assert solve("case141-dg", edge=[96, 77]).binding == solve("case141-dg").binding


def test_line_flows_by_hand():
    line = Line("a", "2", "1", 10, 2, 0, max_kva=2000, limit_kind="power")  # drawn from the load to the source
    buses = (Bus("1", 10, vm_min=1, vm_max=1), Bus("2", 10, 980))
    (row,) = flow(Feeder("two", buses, (line,), (SOURCE._replace(vm_pu=1),))).lines
    assert row == pytest.approx(
        {"id": "a", "from": "2", "to": "1", "p_kw": -980, "q_kvar": 0, "loss_kw": 20, "loading": 0.5}
    )


def test_three_phase_line_flows_are_opendsss():
    import opendssdirect

    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands([f'Redirect "{MIXED}"', "Set Tolerance=1e-10", "Solve"])
    for row in flow(MIXED).lines:
        dss.Circuit.SetActiveElement(row["id"])
        assert [row["p_kw"], row["q_kvar"]] == pytest.approx(dss.CktElement.TotalPowers()[:2], abs=1e-3)
        assert row["loss_kw"] == pytest.approx(dss.CktElement.Losses()[0] / 1e3, abs=1e-3)


def test_what_made_a_result():
    result = host_json("solve", "case22", "--objective", "loss", "--source-voltage", "1.05", "--tolerance", "1e-8")
    assert (result["version"], result["readings"]) == (__version__, {"loads": [], "available": []})
    assert (result["inputs"]["feeder"], result["inputs"]["options"]) == ("case22", {"source_voltage": 1.05})
    assert result["settings"].items() >= {"algorithm": "newton", "objective": "loss", "tolerance": 1e-8}.items()
    assert result["inputs"]["sha256"] == flow("case22", source_voltage=1.05).inputs["sha256"]
    assert result["inputs"]["sha256"] != flow("case22").inputs["sha256"]


def test_a_saving_from_lower_voltage_is_explained():
    buses = (Bus("1", 10, vm_min=0.95, vm_max=1.05), Bus("2", 10, 1000, shunt_kw=500))
    feeder = Feeder("heaters", buses, (Line("a", "1", "2", 10, 1, 1),), (SOURCE,))
    (note,) = solve(feeder).notes
    assert f"raises the loss from {flow(feeder).loss_kw:.1f} to {solve(feeder).loss_kw:.1f} kW" in note
    assert solve(feeder, objective="loss").notes == solve("case141-dg").notes == []


def test_a_meter_at_a_three_phase_bus_with_no_load(tmp_path):
    feeder = load_feeder(MIXED)
    bus = next(bus for bus in feeder.buses[1:] if not bus.phases.legs and bus.phases.nodes == (1, 2, 3))
    load = f"New Load.metered bus1={bus.id} kv={bus.kv} kw=800 kvar=100 vminpu=0.5 vmaxpu=2"
    (tmp_path / "with.dss").write_text(f'Redirect "{MIXED}"\nSolve\nSet ControlMode=off\n{load}\nSolve')
    metered = flow(under(feeder, Conditions(loads={bus.id: (800, 100)})))
    assert metered.source_kw == pytest.approx(flow(tmp_path / "with.dss").source_kw, rel=1e-7)


@pytest.mark.parametrize(
    ("buses", "lines", "words"),
    [
        ([Bus("1", 11)], [Line("a", "1", "2", 11, 1, 1)], "there is no bus '2'"),
        ([Bus(1, 11)], [], "id is 1. Give it as text"),
        ([Bus("1", "11")], [], "kv is '11'. Give it as a number"),
        ([{"id": "1"}], [], "is not an agent.Bus"),
        ([], [], "no bus in service"),
        (None, [], "must be tuples"),
    ],
)
@pytest.mark.parametrize("command", [solve, flow])
def test_a_feeder_built_in_python_is_validated(command, buses, lines, words):
    with pytest.raises(InputError, match=words):
        command(Feeder("mine", buses, lines, [SOURCE]))


def test_a_loaded_feeder_is_validated_again_once_it_is_changed():
    feeder = load_feeder("case22")
    with pytest.raises(InputError, match="no bus 'x'"):
        solve(replace(feeder, generators=(*feeder.generators, Generator("g", "x", 0, 1))))
