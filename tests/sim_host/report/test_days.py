"""The tables and figures of plans and closed loops, against a day that is worked out by hand.

A battery holds 20 kWh. At a price of 10 it takes 50 kW for an hour and keeps 90% of that, so it holds 65 kWh. At a
price of 100 it gives 40.5 kW for an hour, which leaves 20 kWh.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from sim_host import load_feeder, plan
from sim_host.follow.day import OUTSIDE
from sim_host.follow.loop import follow
from sim_host.follow.page import follow_page
from sim_host.report.timeline import draw_band, label_times
from sim_host.saving import remove_report
from tests.reports import report, rows

FEEDER = """format: 1
buses: [{id: 1, kv: 11}, {id: 2, kv: 11, p_kw: 100}]
lines: [{from: 1, to: 2, r_ohm: 0.001, x_ohm: 0.001}]
sources: [{bus: 1, vm_pu: 1.03}]
batteries: [{id: b, bus: 2, kw: 50, kwh: 80, start_kwh: 20, efficiency: 0.9}]
"""
TABLES = {"steps.csv", "batteries.csv", "generators.csv", "buses.csv"}
POWER = [(0, -50), (1, -50), (1, 40.5), (2, 40.5)]
ENERGY = [(0, 20), (1, 65), (2, 20)]
PRICE = [(0, 10), (1, 10), (1, 100), (2, 100)]


@pytest.fixture
def day(tmp_path):
    (tmp_path / "feeder.yaml").write_text(FEEDER)
    (tmp_path / "day.csv").write_text("time,load,sun,price\n08:00,1,0,10\n09:00,1,0,100\n")
    return tmp_path / "feeder.yaml", tmp_path / "day.csv"


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each figure as it is saved, by the label of their y axis. The first of each label counts."""
    found, save = {}, Figure.savefig

    def keep(figure, *arguments, **options):
        for axes in figure.axes:
            found.setdefault(axes.get_ylabel(), axes)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return found


def assert_line(axes, points):
    assert axes.lines[0].get_path().vertices == pytest.approx(np.array(points), abs=1e-2)


def assert_the_day_is_drawn(drawn):
    assert_line(drawn["kW"], POWER)
    assert_line(drawn["kWh"], ENERGY)
    assert_line(drawn["per MWh"], PRICE)
    for axes in drawn.values():
        assert [(tick.get_position()[0], tick.get_text()) for tick in axes.get_xticklabels()] == [
            (0, "08:00"),
            (1, "09:00"),
        ]
        assert axes.get_xlim() == (0, 2)
        assert all(set(line.get_xdata()) <= {0, 1, 2} for line in axes.lines)
        assert all(set(band.get_paths()[0].vertices[:, 0]) == {0, 1, 2} for band in axes.collections)


def test_a_plan_saves_and_draws_every_period_and_a_failed_one_leaves_none_of_them(day, drawn, tmp_path):
    out = tmp_path / "out"
    plan(*day, out=out)
    report(out)
    assert_the_day_is_drawn(drawn)
    assert {path.name for path in out.glob("*.csv")} == TABLES
    steps, buses = rows(out / "steps.csv"), rows(out / "buses.csv")
    assert [row["time"] for row in steps] == ["08:00", "09:00"]
    assert [float(row["source_kw"]) for row in steps] == pytest.approx([150, 59.5], abs=1e-2)
    assert [float(row["kwh"]) for row in rows(out / "batteries.csv")] == pytest.approx([65, 20], abs=1e-2)
    assert list(buses[0]) == ["time", "id", "vm_pu", "va_deg", "price"]
    assert [row["time"] + "/" + row["id"] for row in buses] == ["08:00/1", "08:00/2", "09:00/1", "09:00/2"]
    assert [float(row["price"]) for row in buses] == pytest.approx([10, 10, 100, 100], abs=1e-2)
    drops = [1.03 - float(row["vm_pu"]) for row in buses[1::2]]
    assert drops == pytest.approx([mw * 0.001 / 11**2 / 1.03 for mw in (0.150, 0.0595)], rel=1e-2)  # r P / V

    (out / "history.csv").write_text("mine")
    assert plan(*day, voltage_limits=(1.05, 1.1), out=out).status != "converged"
    assert 'class="bad"' in report(out)
    assert {path.name: path.read_text() for path in out.glob("*.csv")} == {"history.csv": "mine"} | dict.fromkeys(
        TABLES, ""
    )
    assert not list(out.glob("figures/*"))


def test_a_closed_loop_draws_the_same_day_and_a_real_battery_as_it_wunder(day, drawn, tmp_path):
    (tmp_path / "loop.yaml").write_text("format: 1\nfeeder: feeder.yaml\nprofile: day.csv\nhorizon: {hours: 2}\n")
    result = follow(tmp_path / "loop.yaml", out=tmp_path / "out")
    report(tmp_path / "out")
    assert_the_day_is_drawn(drawn)

    drawn.clear()
    result["plant"], result.steps[1]["status"] = OUTSIDE, "unreachable"
    for step, kwh in zip(result.steps, (20, 65), strict=True):
        step["generators"][0]["kwh"] = kwh
    follow_page(SimpleNamespace(name="", feeder=load_feeder(day[0]), plant=OUTSIDE, on_daemons=()), result)
    assert_line(drawn["kWh"], ENERGY[:2])
    (failed,) = drawn["kWh"].collections[0].get_paths()
    assert set(failed.vertices[:, 0]) == {1, 2}


def test_a_missing_value_leaves_a_gap_of_one_step():
    axes = Figure().subplots()
    draw_band(axes, [1, None, 1], [2, None, 2])
    assert [set(path.vertices[:, 0]) for path in axes.collections[0].get_paths()] == [{0, 1}, {2, 3}]


def test_long_times_are_shown_whole():
    axes, times = Figure().subplots(), [f"2026-06-01T10:{minute:02}:00+02:00" for minute in range(60)]
    label_times(axes.figure, [{"time": time} for time in times])
    assert [tick.get_text() for tick in axes.get_xticklabels()] == times[::20]


@pytest.mark.parametrize(("listed", "left"), [("made_by.csv", []), ("made_by.csv buses.csv", ["history.csv"])])
def test_only_an_older_release_has_tables_that_its_report_does_not_list(tmp_path, listed, left):
    (tmp_path / "report.html").write_text(f'<meta name="edge-opf-files" content="{listed}">')
    for name in ("made_by.csv", "buses.csv", "history.csv"):
        (tmp_path / name).touch()
    remove_report(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == left
