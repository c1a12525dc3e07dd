import base64
import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from agent.grid.elements import Bus, Generator, Line
from agent.grid.phases import BusPhases
from sim_host import Feeder, flow, load_feeder, solve
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.report.diagram import place_buses
from sim_host.report.drawing import feeder_drawing, worst_voltages
from sim_host.report.figures import voltages
from sim_host.report.profile import distances
from sim_host.report.run_page import run_page
from sim_host.results.result import Result
from sim_host.studies.comparison import compare, ranked
from tests.reports import report, rows
from tests.support import SOURCE, host_json, random_feeder, refusal, with_generators


def sections(folder):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", report(folder))


def words(svg):
    return [node.text for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_a_run_over_udp_has_everything_and_the_next_run_leaves_none_of_it(tmp_path):
    result = solve(with_generators(), edge="5,6", out=tmp_path)
    order = ["Verdict", "Feeder", "Binding limits", "Voltages", "Lines", "Prices", "Set-points", "Convergence"]
    assert sections(tmp_path) == [*order, "Agents", "Traffic", "Buses", "What made this result"]
    assert "AC check passed" in report(tmp_path)
    embedded = {base64.b64decode(source.partition(",")[2]) for source in re.findall(r'src="(.*?)"', report(tmp_path))}
    assert embedded == {path.read_bytes() for path in (tmp_path / "figures").iterdir()}
    for agent in result.agents:
        own = [row for row in rows(tmp_path / "data_rates.csv") if row["agent"] == agent["bus"]]
        sent = sum(float(row["sent_mbit_s"]) for row in own) * float(own[0]["end_seconds"]) / 8e-6
        assert sent >= sum(link["bytes_sent"] for link in agent["links"][:-1])  # the last is to the host

    (tmp_path / "figures/mine.svg").write_text("<svg/>")
    flow("case22", out=tmp_path)
    report(tmp_path)
    figures = {"feeder", "voltage-profile", "voltages", "line-loading", "mine"}
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == figures
    tables = {"buses", "generators", "summary", "line_flows", "voltage_profile", "made_by"}
    assert {path.stem for path in tmp_path.glob("*.csv")} == tables


def test_before_stands_beside_after(tmp_path):
    result = solve("case141-dg", out=tmp_path)
    was, now = rows(tmp_path / "summary.csv")
    assert (was["run"], now["run"]) == ("before", "newton")
    assert [float(row["value"]) for row in (was, now)] == pytest.approx([218.5954, 214.28096])  # the second is IPOPT's
    assert float(was["loss_kw"]) == pytest.approx(flow("case141-dg").loss_kw)
    assert float(now["highest_loading"]) == pytest.approx(1)
    first, second, *rest = rows(tmp_path / "line_flows.csv")
    assert (first["id"], second["id"], len(rest)) == ("89-96", "1-2", 138)
    assert float(second["before_p_kw"]) == pytest.approx(float(was["source_kw"]))
    limit, *others = rows(tmp_path / "binding.csv")
    assert (limit["id"], limit["limit"], len(others)) == ("89-96", "max_kva", len(result.binding) - 1)
    for figure in ("voltage-profile", "line-loading"):
        assert {"before", "newton", "limit"} <= set(words((tmp_path / f"figures/{figure}.svg").read_bytes()))
    assert result.inputs["sha256"] in report(tmp_path)


@pytest.mark.slow
def test_runs_side_by_side_share_a_table_of_limits_with_the_dearest_first(tmp_path):
    feeder = load_feeder("case22")
    one, two = solve(feeder), solve(feeder)
    limit = {"kind": "generator", "limit": "kva", "at": 5.0, "unit": "kVA"}
    one["binding"] = [{**limit, "id": "a", "price": None}, {**limit, "id": "=b", "price": None}]
    two["binding"] = [{**limit, "id": "a", "price": 1.0}, {**limit, "id": "=b", "price": 2.0}]
    run_page(feeder, {"one": one, "two": two}, {}).write(tmp_path)
    found = [(row["id"], row["one_price"], row["two_price"]) for row in rows(tmp_path / "binding.csv")]
    assert found == [("'=b", "", "2.0"), ("a", "", "1.0")]


@pytest.mark.slow
def test_notes_and_readings_are_shown(tmp_path):
    feeder = load_feeder("case22")
    result = solve(feeder)
    result["notes"] = ["Mind <this>."]
    result["readings"] = {"loads": [{"bus": "5", "p_kw": 500.0, "q_kvar": 0.0}], "available": []}
    run_page(feeder, {"newton": result}, {}).write(tmp_path)
    assert "Mind &lt;this&gt;." in report(tmp_path)
    assert "No limit binds." in report(tmp_path)
    assert rows(tmp_path / "readings.csv") == [{"reading": "load at bus", "id": "5", "p_kw": "500.0", "q_kvar": "0.0"}]
    assert float(rows(tmp_path / "summary.csv")[0]["source_kw"]) > result.source_kw + 450


def test_distance_is_the_least_impedance_from_any_source_across_voltage_levels():
    buses = (*(Bus(name, 10.0) for name in "abcz"), Bus("low", 0.4))
    lines = (
        Line("ab", "a", "b", 10.0, 3.0, 4.0),
        Line("cb", "c", "b", 10.0, 1.0, 0.0),
        Line("ac", "a", "c", 10.0, 0.0, 2.0),
        Line("t", "b", "low", 0.4, 0.0, 0.016),
    )
    reach = distances(Feeder("x", buses, lines, (SOURCE._replace(bus="a"), SOURCE._replace(id="z", bus="z"))))
    assert {bus: far for bus, (far, _) in reach.items()} == pytest.approx(
        {"a": 0, "z": 0, "c": 0.02, "b": 0.03, "low": 0.13}
    )
    assert reach["b"].above == "c"


def test_three_phase_distance_is_of_the_positive_sequence(tmp_path):
    pytest.importorskip("opendssdirect")
    (tmp_path / "x.dss").write_text(
        "new circuit.x basekv=10 bus1=a\n"
        "new line.l bus1=a bus2=b r1=3 x1=4 r0=9 x0=12 length=1\n"
        "new transformer.t buses=[b c] conns=[delta wye] kvs=[10 0.4] kvas=[500 500] xhl=4 %rs=[1.5 1.5]\n"
        "new load.d bus1=c kv=0.4 kw=50\n"
        "set voltagebases=[10 0.4]\ncalcv\n"
    )
    flow(tmp_path / "x.dss", out=tmp_path / "out")
    report(tmp_path / "out")
    far = {row["id"]: float(row["distance_pu"]) for row in rows(tmp_path / "out/voltage_profile.csv")}
    assert [far["a.1"], far["b.2"], far["c.3"]] == pytest.approx([0, 0.05, 0.15])
    assert {"phase 1", "phase 3"} <= set(words((tmp_path / "out/figures/voltage-profile.svg").read_bytes()))


def test_names_stay_text(tmp_path):
    names = ["<b>&amp;", r"$\oops{$", "_変電所"]
    lines = tuple(Line(name, names[0], name, 11.0, 1.0, 1.0) for name in names[1:])
    units = (SOURCE._replace(bus=names[0]), Generator("$a$<i>", names[1], 0, 5))
    solve(Feeder("<script>", tuple(Bus(name, 11.0, 10.0) for name in names), lines, units, "=\udcff"), out=tmp_path)
    assert {"what": "feeder", "value": "'=?"} in rows(tmp_path / "made_by.csv")
    assert not re.search("<(script|b|i)>", report(tmp_path))
    assert "&lt;b&gt;&amp;amp;" in report(tmp_path)
    for figure, expected in (
        ("feeder", names),
        ("voltages", names),
        ("set-points", ["$a$<i>"]),
        ("line-loading", names[1:]),
    ):
        assert set(expected) <= set(words((tmp_path / f"figures/{figure}.svg").read_bytes()))


@pytest.mark.slow
def test_runs_with_no_answer_say_so(tmp_path):
    assert solve("case22", voltage_limits=(1.09, 1.1), out=tmp_path).status == "infeasible"
    assert "not a valid answer" in report(tmp_path)
    assert "Prices" not in sections(tmp_path)
    assert "outside its limits" in words((tmp_path / "figures/feeder.svg").read_bytes())
    assert solve("case22", edge="5", drop=1, timeout=0.3, out=tmp_path).status == "unreachable"
    assert "No AC check" in report(tmp_path)
    assert {row["run"] for row in rows(tmp_path / "voltage_profile.csv")} == {"before"}
    assert "Binding limits" not in sections(tmp_path)


def test_a_power_flow_with_no_solution_says_so_and_keeps_the_users_tables(tmp_path):
    feeder = Feeder("far", (Bus("1", 11.0), Bus("2", 11.0, 1e6)), (Line("l", "1", "2", 11.0, 1.0, 1.0),), (SOURCE,))
    (tmp_path / "agents.csv").write_text("mine")
    assert flow(feeder, out=tmp_path).status == "not_converged"
    assert "power flow: not converged." in report(tmp_path)
    assert (tmp_path / "agents.csv").read_text() == "mine"


def test_one_bus(tmp_path):
    assert solve(Feeder("one", (Bus("1", 11.0, 10.0),), (), (SOURCE,)), out=tmp_path).status == "converged"
    assert sections(tmp_path)[:3] == ["Verdict", "Feeder", "Binding limits"]


def test_no_two_buses_share_a_place_and_no_lateral_passes_through_one():
    for feeder in (load_feeder("case141"), *map(random_feeder, range(20))):
        layout = place_buses(feeder)
        taken = set(map(tuple, layout.places))
        assert len(taken) == len(feeder.buses)
        for above, bus in layout.branches:
            (x, top), (_, bottom) = layout.places[[above, bus]]
            assert not taken & {(x, y) for y in np.arange(bottom, top)}


def test_a_meshed_grid_keeps_every_line_and_draws_it_short():
    feeder = load_feeder("case118")
    layout = place_buses(feeder)
    assert len(layout.branches) == len({frozenset((line.from_bus, line.to_bus)) for line in feeder.lines})
    assert max(np.linalg.norm(layout.places[a] - layout.places[b]) for a, b in layout.branches) < 4


def test_phases_are_drawn_apart_and_the_worst_colours_the_bus():
    feeder = load_feeder("case22")
    limited = (bus._replace(vm_min=0.9, vm_max=1.1, phases=BusPhases((1, 2, 3))) for bus in feeder.buses)
    feeder = replace(feeder, buses=tuple(limited))
    buses = [
        {"id": f"{bus.id}.{phase}", "bus": bus.id, "phase": phase, "vm_pu": vm}
        for bus in feeder.buses
        for phase, vm in zip((1, 2, 3), (1.0, 0.96, 1.09 if bus.id == "2" else 1.01), strict=True)
    ]
    assert worst_voltages(feeder, buses)[:3].tolist() == [0.96, 1.09, 0.96]
    assert {"phase 1", "phase 2", "phase 3"} <= set(words(voltages(feeder, {"newton": Result(buses=buses)}).svg))
    assert "voltage of the worst phase (p.u.)" in words(feeder_drawing(feeder, buses, ()).svg)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_result_survives_a_report_that_cannot_be_written(tmp_path):
    (tmp_path / "report.html").mkdir()
    assert "report.html" in refusal("flow", "case22", "--out", tmp_path)
    assert (tmp_path / "result.json").is_file()


@pytest.mark.slow
def test_compare_draws_true_errors(tmp_path):
    (method,) = host_json("compare", "case22", "--algorithms", "admm", "--out", tmp_path)["methods"]
    report(tmp_path)
    first, *_, last = method["curve"]
    assert last == {key: method[key] for key in last}
    assert first["messages"] < last["messages"] / 4
    assert first["voltage_error_pu"] > 100 * last["voltage_error_pu"]
    assert len(rows(tmp_path / "error_curves.csv")) == len(method["curve"])
    assert "admm (22 agents)" in words((tmp_path / "figures/error-against-messages.svg").read_bytes())


@pytest.mark.slow
def test_compare_with_no_answer_says_so(tmp_path):
    host_json("compare", "case22", "--algorithms", "newton", "--voltage-limits", "1.09,1.1", "--out", tmp_path, code=1)
    assert "newton: infeasible." in report(tmp_path)


@pytest.mark.slow
def test_compare_ranks_by_traffic_per_link(tmp_path):
    result = compare(load_feeder("case141-dg"), "cost", ["c-admm", "newton"], lambda _: None)
    areas, buses = result.methods
    assert [(row["agents"], row["links"]) for row in result.methods] == [(4, 3), (141, 140)]
    assert areas["messages"] < buses["messages"]
    assert (areas["messages_per_link"], buses["bytes_per_link"]) == (areas["messages"] / 3, buses["bytes"] / 140)
    assert [row["algorithm"] for row in ranked(result)[1:]] == ["newton", "c-admm"]
    (alone,) = host_json("compare", "case22", "--algorithms", "c-admm", "--areas", "1", "--out", tmp_path)["methods"]
    assert (alone["agents"], alone["links"], alone["messages_per_link"]) == (1, 0, None)
    assert "This needs an answer" in report(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("buses", [10_001, 100_000])
def test_a_large_feeder_has_a_small_report(tmp_path, buses):
    solve(with_pv(study_feeder(buses), 0.3), out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert len(rows(tmp_path / "buses.csv")) == buses


@pytest.mark.slow
def test_the_demo_shows_both_methods(tmp_path):
    result = host_json("demo", "--out", tmp_path)
    for key, prefix, value in (("dg_runs", "dg-", 214.28096), ("runs", "", 255.32527)):  # IPOPT's
        for run, name in zip(result[key], ("pds", "newton"), strict=True):
            assert (run["algorithm"], run["value"]) == (name, pytest.approx(value))
            assert (tmp_path / (prefix + name) / "traffic.pcap").is_file()
            report(tmp_path / (prefix + name))
    assert sections(tmp_path)[-1] == "The paper&#39;s own set-up"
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
    assert len([report(path.parent) for path in tmp_path.rglob("report.html")]) == 4


def test_the_paper_refuses_a_bad_folder(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot be made" in refusal("paper", "--out", tmp_path / "file")
