from collections import Counter
from dataclasses import replace

import pytest

from sim_host import InputError, load_feeder, solve
from sim_host.execution.placement import cut_feeder
from sim_host.feeders.synthetic import study_feeder, with_pv
from sim_host.model.overrides import with_overrides
from sim_host.model.partition import choose_areas, partition
from sim_host.studies.ipopt import solve_central
from tests.support import column, host, host_json, random_feeder

FEEDER = with_overrides(with_pv(load_feeder("case69"), 0.3, 1.0), 1.05, (0.95, 1.05))


@pytest.mark.parametrize(
    ("objective", "areas", "gap"), [("loss", 1, 1e-6), ("loss", 4, 0.01), ("loss", "all", 0.05), ("voltage", 4, 0.06)]
)
def test_it_comes_near_ipopt(objective, areas, gap):
    result = solve(FEEDER, algorithm="enapp", objective=objective, areas=areas)
    assert result.status == "converged", result.message
    assert -1e-4 < result.value / solve_central(FEEDER, objective).value - 1 < gap


@pytest.mark.slow
def test_der_with_damping():
    feeder = with_overrides(with_pv(load_feeder("case22"), 0.5, 10), 1.03, (0.95, 1.05))
    units = [unit if unit.source else unit._replace(q_min_kvar=0, q_max_kvar=0) for unit in feeder.generators]
    feeder = replace(feeder, generators=tuple(units))
    result = solve(feeder, algorithm="enapp", objective="der", areas=3)
    assert result.value == pytest.approx(solve_central(feeder, "der").value, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_taps_shunts_and_parallel_lines_on_boundaries(seed):
    feeder = random_feeder(seed, 15, plain=True)
    assert solve(feeder, algorithm="enapp", objective="loss", areas="all").check["voltage_error_pu"] < 1e-4


def test_an_area_that_needs_help_is_named():
    feeder = load_feeder("case22")
    helper = with_pv(replace(feeder, buses=feeder.buses[:4], lines=feeder.lines[:3]), 1.0, 200).generators[1:]
    feeder = replace(
        feeder, generators=(feeder.generators[0], *(unit._replace(p_min_kw=0, p_max_kw=0) for unit in helper))
    )
    feeder = with_overrides(feeder, 1.0, (0.985, 1.05))
    assert solve(feeder, objective="loss").status == "converged"
    result = solve(feeder, algorithm="enapp", objective="loss", areas=4)
    assert (result.status, result.value) == ("not_converged", None)
    assert "cannot meet its limits alone" in result.message


def test_edge_puts_the_whole_area_on_a_daemon():
    alone = solve(FEEDER, algorithm="enapp", objective="loss", areas=5)
    spread = solve(FEEDER, algorithm="enapp", objective="loss", areas=5, edge=[26, 27])
    assert (spread.iterations, column(spread)) == (alone.iterations, column(alone))
    areas = partition(FEEDER, 5)
    (agent,) = spread.agents
    assert (agent["bus"], set(agent["buses"])) == ("26", {bus for bus in areas if areas[bus] == areas["26"]})


@pytest.mark.slow
def test_the_papers_feeder_takes_about_the_papers_iterations():
    feeder = with_pv(study_feeder(), 0.5)
    result = solve(feeder, algorithm="enapp", objective="loss", areas=101)
    assert result.iterations <= 12
    assert result.value == pytest.approx(solve(feeder, objective="loss").value, rel=1e-3)


@pytest.mark.parametrize("count", [1, 2, 4, 9, 50, 141])
def test_areas_are_connected_and_of_about_equal_size(count):
    feeder = load_feeder("case141")
    labels = partition(feeder, count)
    assert len(cut_feeder(feeder, labels)) == len(set(labels.values())) == count
    assert max(Counter(labels.values()).values()) <= 1.6 * 141 / count + 1


def test_a_file_may_name_its_areas(tmp_path):
    east = ", ".join(f"{{id: {bus}, area: east}}" for bus in (5, 6, 7, 8))
    (tmp_path / "x.yaml").write_text(f"format: 1\nbase: case22\nbuses: [{east}]")
    feeder = load_feeder(tmp_path / "x.yaml")
    assert sorted(len(area.buses) for area in cut_feeder(feeder, choose_areas(feeder, None))) == [4, 18]
    with pytest.raises(InputError, match="from 1 to 22"):
        choose_areas(feeder, 23)


@pytest.mark.slow
def test_study_feeders(tmp_path):
    assert host("generate", tmp_path / "a.yaml").returncode == 0
    flow = host_json("flow", tmp_path / "a.yaml")
    assert (len(flow["buses"]), flow["source_kw"] - flow["loss_kw"]) == (10_001, pytest.approx(10_000))
    assert 0.95 < min(column(flow)) < 0.96
    for name, seed in (("b", 1), ("c", 1), ("d", 2)):
        host("convert", "case69", tmp_path / f"{name}.yaml", "--pv", "0.5", "--seed", seed)
    b, c, d = (load_feeder(tmp_path / f"{name}.yaml").generators for name in "bcd")
    assert (len(b), b == c, b == d) == (1 + 24, True, False)  # 48 of its buses have a load
