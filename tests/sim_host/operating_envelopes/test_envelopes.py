"""Envelopes against hand calculations, IPOPT and OpenDSS."""

import random
from dataclasses import replace
from math import sqrt

import pytest

from sim_host import envelopes, flow, load_feeder
from tests.made_up_streets import LIMITS, every_corner, street, widest_by_ipopt, worst_in_opendss
from tests.reports import report, rows
from tests.support import ROOT, host, host_json

pytest.importorskip("opendssdirect")

# With no reactance and no vars, the far end of the line takes P = V (1 - V) kV^2 / R.
ONE_LINE = """
format: 1
kv: 0.4
vm_min: 0.95
vm_max: 1.05
sources: [{bus: station}]
buses: [{id: station}, {id: pole, p_kw: 10}, {id: a, p_kw: 3}, {id: "<b>"}]
lines:
  - {from: station, to: pole, r_ohm: 0.16, x_ohm: 0}
  - {from: pole, to: a, r_ohm: 0, x_ohm: 0}
  - {from: pole, to: "<b>", r_ohm: 0, x_ohm: 0}
"""
EXPORT_KW, IMPORT_KW = 1.05 * 0.05 * 1000, 0.95 * 0.05 * 1000  # with no load
RATINGS = {"a": (100, 100), "<b>": (300, 12)}
EXAMPLE = ROOT / "configs/street"


@pytest.fixture
def one_line(tmp_path):
    (tmp_path / "line.yaml").write_text(ONE_LINE)
    return tmp_path / "line.yaml"


def limits(entry):
    return [row[key] for row in entry["envelopes"] for key in ("export_kw", "import_kw")]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("proportional", [62.5 / 2, 37.5 - 12, 62.5 / 2, 12]),
        ("equal", [62.5 / 4, 37.5 * 100 / 112, 62.5 * 3 / 4, 37.5 * 12 / 112]),
    ],
)
def test_two_customers_share_one_line_as_the_rule_says(one_line, rule, expected):
    assert pytest.approx((62.5, 37.5)) == (EXPORT_KW + 10, IMPORT_KW - 10)
    assert limits(envelopes(one_line, RATINGS, rule=rule)) == pytest.approx(expected, rel=1e-4)


def test_the_greatest_total_is_all_that_the_line_carries(one_line):
    result = envelopes(one_line, RATINGS, rule="total")
    assert result.value == pytest.approx(EXPORT_KW + IMPORT_KW, rel=1e-4)
    assert {(row["limit"], result.corners[row["corner"]]) for row in result.binding} == {
        ("vm_max", "ee"),
        ("vm_min", "ii"),
    }


def test_hosting_capacity_is_each_bus_alone_and_names_what_stops_it(one_line):
    result = envelopes(one_line, RATINGS, hosting_capacity=True)
    assert limits(result) == pytest.approx([62.5, 37.5, 62.5, 12], rel=1e-4)
    stops = [(row["export_stopped_by"][:6], row["import_stopped_by"][:6]) for row in result.envelopes]
    assert stops == [("vm_max", "vm_min"), ("vm_max", "its ma")]


@pytest.mark.parametrize("ratings", [(1e6, 1e6), (1e3, 0), (0, 1e3), (1e-3, 1e-3)])
def test_a_rating_may_be_of_any_size(one_line, ratings):
    expected = [min(ratings[0], EXPORT_KW + 10), min(ratings[1], IMPORT_KW - 10)]
    assert limits(envelopes(one_line, {"a": ratings})) == pytest.approx(expected, rel=1e-4)


def test_with_no_table_every_load_is_a_customer(one_line):
    result = envelopes(one_line, max_export=100, max_import=100)
    assert [row["bus"] for row in result.envelopes] == ["pole", "a"]
    assert limits(result) == pytest.approx([EXPORT_KW / 2, IMPORT_KW / 2] * 2, rel=1e-4)


def test_a_day_is_saved_in_watts_and_a_period_that_is_broken_at_zero_is_named(one_line, tmp_path):
    (tmp_path / "day.csv").write_text("time,load\n01:00,1\n01:30,6\n02:00,2\n")
    result = envelopes(one_line, {"<b>": (300, 12)}, profile=tmp_path / "day.csv", out=tmp_path / "out")
    assert (result.status, result.envelopes) == ("infeasible", [])
    assert result.message.startswith("at 01:30, with every customer at 0 kW, bus")
    assert "below its voltage limit of 0.95" in result.message
    saved = rows(tmp_path / "out/envelopes.csv")
    assert [(row["time"], row["duration"], row["opModImpLimW"]) for row in saved] == [
        ("01:00", "1800", "12000"),
        ("02:00", "1800", "12000"),
    ]
    assert [int(row["opModExpLimW"]) for row in saved] == pytest.approx([65_500, 78_500], abs=3)
    assert "<b>" not in report(tmp_path / "out")


@pytest.mark.parametrize("ties", [False, True])
def test_a_balanced_feeder_is_safe_at_every_corner_and_no_wider(ties):
    feeder = load_feeder("case22")
    if ties:
        feeder = replace(feeder, lines=(*feeder.lines, feeder.lines[3]._replace(id="t", to_bus="20")))
    result = envelopes(
        feeder, dict.fromkeys(("8", "15", "22"), (9000, 9000)), voltage_limits=(0.95, 1.05), source_voltage=1
    )
    found = []
    for corner in every_corner(3):
        kw = {
            row["bus"]: -row["export_kw"] if t else row["import_kw"]
            for row, t in zip(result.envelopes, corner, strict=True)
        }
        buses = tuple(bus._replace(p_kw=kw.get(bus.id, bus.p_kw)) for bus in feeder.buses)
        found += [bus["vm_pu"] for bus in flow(replace(feeder, buses=buses), source_voltage=1).buses]
    assert (min(found), max(found)) == pytest.approx((0.95, 1.05), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "four_wire"), [("proportional", True), ("equal", False), ("total", False)])
def test_the_width_is_that_of_ipopt_with_every_corner(tmp_path, rule, four_wire):
    pytest.importorskip("casadi")
    made = street(7, 4, houses=12, four_wire=four_wire)
    made = made._replace(ratings=dict.fromkeys(made.ratings, (40, 40)))
    result = envelopes(**made.options(tmp_path), rule=rule, areas=3)
    assert result.value == pytest.approx(widest_by_ipopt(made, every_corner(4), rule).value, rel=2e-4)


def assert_safe(made, result, positions, unbalance=None):
    assert result.status == "converged", result.message
    worst = worst_in_opendss(made, result.envelopes, positions)
    assert LIMITS[0] - 1e-4 < worst.lowest < worst.highest < LIMITS[1] + 1e-4
    assert worst.unbalance < (unbalance or 1) + 1e-4
    assert worst.amps <= (made.amps or 0) * (1 + 1e-4)
    return worst


@pytest.mark.parametrize(
    "seeds", [range(3), *(pytest.param(range(n, n + 50), marks=pytest.mark.slow) for n in range(3, 203, 50))], ids=str
)
def test_opendss_finds_every_corner_of_seeded_streets_safe_and_some_limit_reached(tmp_path, seeds):
    for seed in seeds:
        dice = random.Random(seed)
        count, unbalance = dice.randint(1, 10), dice.choice((None, None, None, 0.02))
        made = street(seed, count, count + 3, seed % 2 == 1, seed % 5 == 2, dice.choice((None, None, 80)))
        rule = dice.choice(("proportional", "proportional", "equal", "total"))
        result = envelopes(**made.options(tmp_path), rule=rule, max_unbalance=unbalance)
        inside = [[dice.random() for _ in range(count)] for _ in range(10)]
        worst = assert_safe(made, result, [*every_corner(count), *inside], unbalance)
        room = [worst.lowest - LIMITS[0], LIMITS[1] - worst.highest, (unbalance or 1) - worst.unbalance]
        room.append(1 - worst.amps / (made.amps or 1e9))
        is_whole = limits(result) == pytest.approx([kw for pair in made.ratings.values() for kw in pair], rel=1e-3)
        assert is_whole or min(room) < 5e-4, seed


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "four_wire", "unbalance"), [(1, True, None), (2, False, 0.02)])
def test_beyond_ten_customers_the_slopes_find_what_every_corner_shows(tmp_path, seed, four_wire, unbalance):
    made = street(seed, 13, four_wire=four_wire)
    result = envelopes(**made.options(tmp_path), max_unbalance=unbalance)
    assert not result.search["exhaustive"]
    assert_safe(made, result, every_corner(13), unbalance)


def test_the_example_street_breaks_the_two_point_rule_as_its_report_says(tmp_path):
    files = EXAMPLE / "street.dss", EXAMPLE / "customers.csv"
    result = host_json("envelopes", *files, "--voltage-limits", "0.94,1.1", "--out", tmp_path)
    made = street(27, 9, houses=21, four_wire=True)._replace(text=files[0].read_text())
    usual = worst_in_opendss(made, result["two_point"]["envelopes"], every_corner(9))
    reached = {row["limit"]: row["reaches"] for row in result["two_point"]["broken"]}
    assert (reached["vm_min"], reached["vm_max"]) == pytest.approx((usual.lowest, usual.highest), abs=1e-5)
    assert usual.lowest < 0.9
    assert {row["id"][-1] for row in result["binding"]} <= set("123")  # a neutral has no limit to reach
    assert f"reaches {usual.lowest:.4g}" in report(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["proportional", "equal"])
def test_daemons_give_the_same_limits(tmp_path, rule):
    files, options = (EXAMPLE / "street.dss", EXAMPLE / "customers.csv"), {"rule": rule, "ampacities": True}
    options |= {"voltage_limits": LIMITS, "max_unbalance": 0.02}
    spread = envelopes(*files, edge="pole2,house4", **options)
    assert limits(spread) == pytest.approx(limits(envelopes(*files, **options)), rel=1e-4)
    assert [agent["bytes_sent"] > 0 for agent in spread.agents] == [True, True]


def test_the_terminal_shows_the_limits_and_exits_1_without_any(one_line):
    arguments = "envelopes", one_line, "--buses", "a", "--max-export", 100, "--max-import", 20
    assert ["a", "62.500", "20.000"] in [line.split() for line in host(*arguments).stdout.splitlines()]
    failed = host(*arguments, "--voltage-limits", "0.995,1.05")
    assert (failed.returncode, "with every customer at 0 kW" in failed.stdout) == (1, True)


def test_a_line_limit_is_the_current_at_the_lowest_and_the_highest_voltage(one_line):
    """25 A through 0.16 ohm moves the voltage by 1.732%."""
    one_line.write_text(ONE_LINE.replace("0.16, x_ohm: 0}", "0.16, x_ohm: 0, max_a: 25}"))
    kva, change = sqrt(3) * 0.4 * 25, sqrt(3) * 25 * 0.16 / 400
    assert limits(envelopes(one_line, {"a": (99, 99)})) == pytest.approx(
        [kva * (1 + change) + 10, kva * (1 - change) - 10], rel=1e-4
    )
