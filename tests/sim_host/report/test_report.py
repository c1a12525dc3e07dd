import base64
import csv
import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from agent.grid import Bus, Generator, Line
from sim_host import Feeder, flow, load_feeder, solve
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.report.drawing import feeder_drawing, worst_voltages
from sim_host.report.figures import voltages
from sim_host.report.layout import lay_out
from sim_host.result import Result
from tests.support import SOURCE, host_json, random_feeder, refusal, with_generators


def page(folder):
    return (folder / "report.html").read_text()


def sections(folder):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", page(folder))


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def words(svg):
    return [node.text for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_a_run_over_udp_has_everything_and_the_next_run_leaves_none_of_it(tmp_path):
    result = solve(with_generators(), edge="5,6", out=tmp_path)
    order = ["Verdict", "Feeder", "Voltages", "Prices", "Set-points", "Convergence", "Agents", "Traffic", "Buses"]
    assert sections(tmp_path) == order
    assert "AC check passed" in page(tmp_path)
    embedded = {base64.b64decode(source.partition(",")[2]) for source in re.findall(r'src="(.*?)"', page(tmp_path))}
    assert embedded == {path.read_bytes() for path in (tmp_path / "figures").iterdir()}
    assert all((tmp_path / link).is_file() for link in re.findall(r'href="([^#].*?)"', page(tmp_path)))
    for agent in result.agents:
        own = [row for row in rows(tmp_path / "data_rates.csv") if row["agent"] == agent["bus"]]
        sent = sum(float(row["sent_mbit_s"]) for row in own) * float(own[0]["end_seconds"]) / 8e-6
        assert sent >= sum(link["bytes_sent"] for link in agent["links"][:-1])  # the last is to the host

    (tmp_path / "figures/mine.svg").write_text("<svg/>")
    flow("case22", out=tmp_path)
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {"feeder", "voltages", "mine"}
    assert {path.stem for path in tmp_path.glob("*.csv")} == {"buses", "generators", "summary"}


def test_names_stay_text(tmp_path):
    names = ["<b>&amp;", r"$\oops{$", "_変電所"]
    lines = tuple(Line(name, names[0], name, 11.0, 1.0, 1.0) for name in names[1:])
    units = (SOURCE._replace(bus=names[0]), Generator("$a$<i>", names[1], 0, 5))
    solve(Feeder("<script>", tuple(Bus(name, 11.0, 10.0) for name in names), lines, units), out=tmp_path)
    assert not re.search("<(script|b|i)>", page(tmp_path))
    assert "&lt;b&gt;&amp;amp;" in page(tmp_path)
    for figure, expected in (("feeder", names), ("voltages", names), ("set-points", ["$a$<i>"])):
        assert set(expected) <= set(words((tmp_path / f"figures/{figure}.svg").read_bytes()))


def test_runs_with_no_answer_say_so(tmp_path):
    assert solve("case22", voltage_limits=(1.09, 1.1), out=tmp_path).status == "infeasible"
    assert "not a valid answer" in page(tmp_path)
    assert "Prices" not in sections(tmp_path)
    assert "outside its limits" in words((tmp_path / "figures/feeder.svg").read_bytes())
    assert solve("case22", edge="5", drop=1, timeout=0.3, out=tmp_path).status == "unreachable"
    assert "No AC check" in page(tmp_path)
    assert "Voltages" not in sections(tmp_path)


def test_one_bus(tmp_path):
    assert solve(Feeder("one", (Bus("1", 11.0, 10.0),), (), (SOURCE,)), out=tmp_path).status == "converged"
    assert sections(tmp_path)[:3] == ["Verdict", "Feeder", "Voltages"]


def test_no_two_buses_share_a_place_and_no_lateral_passes_through_one():
    for feeder in (load_feeder("case141"), *map(random_feeder, range(20))):
        layout = lay_out(feeder)
        taken = set(map(tuple, layout.places))
        assert len(taken) == len(feeder.buses)
        for above, bus in layout.branches:
            (x, top), (_, bottom) = layout.places[[above, bus]]
            assert not taken & {(x, y) for y in np.arange(bottom, top)}


def test_a_meshed_grid_keeps_every_line_and_draws_it_short():
    feeder = load_feeder("case118")
    layout = lay_out(feeder)
    assert len(layout.branches) == len({frozenset((line.from_bus, line.to_bus)) for line in feeder.lines})
    assert max(np.linalg.norm(layout.places[a] - layout.places[b]) for a, b in layout.branches) < 4


def test_phases_are_drawn_apart_and_the_worst_colours_the_bus():
    feeder = load_feeder("case22")
    feeder = replace(feeder, buses=tuple(bus._replace(vm_min=0.9, vm_max=1.1) for bus in feeder.buses))
    buses = [
        {"id": f"{bus.id}.{phase}", "bus": bus.id, "phase": phase, "vm_pu": vm}
        for bus in feeder.buses
        for phase, vm in zip("abc", (1.0, 0.96, 1.09 if bus.id == "2" else 1.01), strict=True)
    ]
    assert worst_voltages(feeder, buses)[:3].tolist() == [0.96, 1.09, 0.96]
    assert {"phase a", "phase b", "phase c"} <= set(words(voltages(feeder, {"newton": Result(buses=buses)}).svg))
    assert "voltage of the worst phase (p.u.)" in words(feeder_drawing(feeder, buses, ()).svg)


def test_matplotlib_is_loaded_late_and_left_as_it_was(tmp_path):
    script = """
import sys, sim_host.cli
sim_host.solve("case22")
assert "matplotlib" not in sys.modules
import matplotlib
matplotlib.use("pdf")
matplotlib.rcParams["text.usetex"] = True
before = dict(matplotlib.rcParams)
sim_host.flow("case22", out=sys.argv[1])
assert dict(matplotlib.rcParams) == before and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)


def test_the_result_survives_a_report_that_cannot_be_written(tmp_path):
    (tmp_path / "report.html").mkdir()
    assert "report.html" in refusal("flow", "case22", "--out", tmp_path)
    assert (tmp_path / "result.json").is_file()


def test_compare_draws_true_errors(tmp_path):
    (method,) = host_json("compare", "case22", "--algorithms", "admm", "--out", tmp_path)["methods"]
    first, *_, last = method["curve"]
    assert last == {key: method[key] for key in last}
    assert first["messages"] < last["messages"] / 4
    assert first["voltage_error_pu"] > 100 * last["voltage_error_pu"]
    assert len(rows(tmp_path / "error_curves.csv")) == len(method["curve"])
    assert "admm" in words((tmp_path / "figures/error-against-messages.svg").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("buses", [10_001, 100_000])
def test_a_large_feeder_has_a_small_report(tmp_path, buses):
    solve(with_pv(study_feeder(buses), 0.3), out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert len(rows(tmp_path / "buses.csv")) == buses


@pytest.mark.slow
def test_the_demo_shows_both_methods(tmp_path):
    host_json("demo", "--out", tmp_path)
    for figure in ("voltages", "convergence", "agent-time", "packet-sizes", "data-rates"):
        assert {"pds", "newton"} <= set(words((tmp_path / f"figures/{figure}.svg").read_bytes()))


@pytest.mark.slow
def test_the_paper(tmp_path):
    result = host_json("paper", "--out", tmp_path)
    assert len(result["table_2"]) == len(rows(tmp_path / "table_3.csv")) == 16
    bounds = {"Cheng and Chow": 2e-3, "pds, paper's test": 2e-2, "pds, our test": 1e-6, "newton": 1e-9}
    assert all(row["mean_absolute_error"] < bounds[row["run"]] for row in result["table_3"])
    assert result["footprint"][0]["paced_received_mbit_s"] == pytest.approx(0.0849)
    assert len(list((tmp_path / "figures").iterdir())) == 6


def test_the_paper_refuses_a_bad_folder(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot be made" in refusal("paper", "--out", tmp_path / "file")
