"""A run with no answer names the real cause."""

import re
from dataclasses import replace

import pytest

from agent.grid.conditions import with_load
from agent.grid.elements import Bus, Generator, Line, on_all_phases
from agent.grid.phases import CONSTANT_POWER
from sim_host import Feeder, InputError, load_feeder, solve
from sim_host.studies.comparison import compare
from tests.support import INF, ROOT, SOURCE

MIXED = ROOT / "tests/circuits/mixed.dss"


def chain(unit, max_kva=INF):
    buses = (Bus("1", 11, vm_min=1.03, vm_max=1.03), Bus("2", 11, 150, 40), Bus("3", 11, 90, vm_max=1.06))
    lines = (Line("a", "1", "2", 11, 1.2, 1.1), Line("b", "2", "3", 11, 2.5, 1.4, max_kva=max_kva))
    return Feeder("chain", buses, lines, (SOURCE, unit))


def test_a_three_phase_overload_names_the_lowest_bus():
    feeder = load_feeder(MIXED)
    buses = [with_load(bus, 300) if bus.id == "town" else bus for bus in feeder.buses]
    stiff = [
        b._replace(phases=b.phases._replace(legs=tuple(leg._replace(law=CONSTANT_POWER) for leg in b.phases.legs)))
        for b in buses
    ]
    result = solve(replace(feeder, buses=tuple(stiff)), objective="loss")
    assert (result.status, re.search(r"worst at bus (\w+)", result.message)[1]) == (
        "infeasible",
        "works",
    )  # behind town


@pytest.mark.parametrize("kw", [3e3, 3e4, 3e5, 3e6])
@pytest.mark.parametrize("solar", [False, True])
def test_generation_that_must_run_is_named(kw, solar):
    result = solve(chain(Generator("g", "3", kw, kw, solar=solar), max_kva=1000))
    assert result.status == "infeasible"
    assert re.search("limit of line b cannot be met|generation that must run .* worst at bus [23]", result.message)


def test_three_phase_generation_that_must_run_is_named():
    feeder = load_feeder(MIXED)
    result = solve(
        replace(
            feeder,
            generators=(
                *feeder.generators,
                on_all_phases(Generator("g", "town", 5e5, 5e5), next(b for b in feeder.buses if b.id == "town")),
            ),
        )
    )
    assert (result.status, "generation that must run" in result.message) == ("infeasible", True)


@pytest.mark.parametrize("kw", [6e3, 2e4])
def test_pds_calls_its_relaxation_inexact_where_generation_dwarfs_the_load(kw):
    result = solve(chain(Generator("g", "3", 0, kw)), algorithm="pds", objective="der")
    assert (result.status, "use --algorithm newton" in result.message) == ("inexact", True)


def test_a_loop_of_parallel_lines_is_known_to_compare_and_to_solve():
    feeder = chain(Generator("g", "3", 0, 100, cost_per_mwh=20))
    feeder = replace(feeder, lines=(*feeder.lines, feeder.lines[0]._replace(id="shifted", shift_deg=0.1)))
    with pytest.raises(InputError, match="parallel lines a, shifted form a loop"):
        solve(feeder, algorithm="pds")
    rows = compare(feeder, "cost", [], lambda text: None).methods
    assert [(row["algorithm"], row["status"]) for row in rows] == [("newton", "converged"), ("consensus", "converged")]
    assert [row["error"] for row in rows] == [pytest.approx(0, abs=1e-7), pytest.approx(0, abs=1e-4)]
