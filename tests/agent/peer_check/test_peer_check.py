"""With no host, agents refuse a method that does not suit their area, and check an answer before they use it."""

import re
import subprocess
from dataclasses import replace

import pytest

from agent.algorithms import find_method
from agent.peer_check import LIMITS_ONLY, checked
from agent.runtime.kernels import INTERPRETER
from agent.runtime.method import Method
from agent.runtime.settings import Settings
from sim_host import load_feeder
from sim_host.execution.in_memory import run_in_process
from sim_host.execution.placement import cut_feeder
from sim_host.model.overrides import with_overrides
from tests.made_up_circuits import circuit
from tests.support import BIN, ROOT, host_json, random_feeder, random_mesh, refusal, wait_until

SMALL, MIXED = ROOT / "configs/small-feeder.yaml", ROOT / "tests/circuits/mixed.dss"
GROUPS = [["substation", "junction"], ["school", "village"], ["mill", "farm"]]


def tied(max_kva=150):
    feeder = load_feeder(SMALL)
    tie = feeder.lines[0]._replace(id="tie", from_bus="village", to_bus="farm", r_ohm=2.1, x_ohm=0.9, max_kva=max_kva)
    return replace(feeder, lines=(*feeder.lines, tie))


def three_phase():
    return with_overrides(load_feeder(MIXED), None, (0.8, 1.2))


def outcomes(feeder, algorithm="newton", spoil=None, seen=None, apart=True, objective="cost"):
    """The method works on the area as `seen`, and its outcome goes through `spoil`, before the check."""
    method = find_method(algorithm)

    async def solve(area, links, settings):
        outcome = await method.solve(seen(area) if seen else area, links, settings)
        return spoil(area, outcome) or outcome if spoil else outcome

    areas = cut_feeder(feeder, {bus.id: bus.id for bus in feeder.buses} if apart else {})
    whole = checked(Method(solve))
    return run_in_process(areas, whole, Settings(algorithm, objective), INTERPRETER).outcomes


def verdicts(*arguments, **options):
    return {(outcome.status, outcome.message) for outcome in outcomes(*arguments, **options)}


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_right_answers_pass(seed, apart):
    assert verdicts(random_feeder(seed, 15), apart=apart) == {("converged", "")}


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("feeder", "algorithm"),
    [
        *((lambda: load_feeder(SMALL), name) for name in ("pds", "admm", "d-sdp-admm", "enapp")),
        (tied, "consensus"),
        (three_phase, "newton"),
        (three_phase, "enapp"),
    ],
)
def test_every_methods_right_answer_passes(feeder, algorithm, apart):
    objective = "loss" if algorithm == "enapp" else "cost"
    assert verdicts(feeder(), algorithm, apart=apart, objective=objective) == {("converged", "")}


def changed(table, name, **values):
    def seen(area):
        rows = tuple(row._replace(**values) if row.id == name else row for row in getattr(area, table))
        return replace(area, **{table: rows})

    return seen


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("algorithm", ["newton", "consensus"])
@pytest.mark.parametrize(
    ("truth", "belief", "words"),
    [
        (None, changed("generators", "solar", p_max_kw=401), "generator solar .* beyond its p_max_kw of 400"),
        (None, changed("generators", "solar", kva=999, q_min_kvar=300), "generator solar .* beyond its kva"),
        (None, changed("lines", "junction-school", r_ohm=0.9), r"is at .* p\.u\., not the method's|misses its far"),
        (None, changed("buses", "junction", p_kw=5), "the source at bus substation gives .* kW, not"),
        (None, changed("buses", "substation", q_kvar=5), "the source at bus substation gives .* kvar, not"),
        (changed("buses", "mill", vm_min=1.02), changed("buses", "mill", vm_min=0.9), "bus mill .* below its voltage"),
        (changed("generators", "grid", p_max_kw=999), changed("generators", "grid", p_max_kw=1e4), "source grid"),
        (changed("lines", "mill-farm", max_kva=9), changed("lines", "mill-farm", max_kva=1e4), "line mill-farm carr"),
    ],
)
def test_an_answer_to_another_problem_is_rejected_by_all(truth, belief, words, algorithm, apart):
    feeder = load_feeder(SMALL) if algorithm == "newton" else tied(1000)
    ((status, message),) = verdicts(truth(feeder) if truth else feeder, algorithm, seen=belief, apart=apart)
    assert status == "not_converged" and re.search(words, message), message


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("change", "words"), [({"max_kva": 1e4}, "line tie carries"), ({"shift_deg": 0.05}, "misses its far end")]
)
def test_a_line_that_closes_a_loop_is_checked(change, words, apart):
    feeder = tied(100 if "max_kva" in change else 1000)
    ((status, message),) = verdicts(feeder, "consensus", seen=changed("lines", "tie", **change), apart=apart)
    assert (status, words in message) == ("not_converged", True), message


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("key", ["vm_pu", "va_deg", "q_kvar", "limit"])
def test_a_spoilt_three_phase_answer_is_rejected(key, apart):
    def spoil(area, outcome):
        if key != "limit" and any(unit.id == "pvsystem.field" for unit in area.generators):
            getattr(outcome, key)[-1] *= {"vm_pu": 1.0003, "va_deg": 1.1, "q_kvar": 0.5}[key]

    feeder = changed("lines", "line.trunk", max_kva=100 if key == "limit" else 1e6)(three_phase())
    ((status, message),) = verdicts(feeder, spoil=spoil, seen=changed("lines", "line.trunk", max_kva=1e6), apart=apart)
    assert (status, "in the agents' own check" in message) == ("not_converged", True)


@pytest.mark.parametrize("seed", range(8))
def test_right_answers_on_meshed_grids_pass(seed, tmp_path):
    (tmp_path / "x.dss").write_text(circuit(2 * seed + 9))
    for feeder in (random_mesh(seed, 10), with_overrides(load_feeder(tmp_path / "x.dss"), None, (0.8, 1.2))):
        assert verdicts(feeder, apart=seed % 3 > 0) == {("converged", "")}


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("truth", "belief", "words"),
    [
        (changed("lines", "tie", angle_max_deg=-0.2), changed("lines", "tie", angle_max_deg=90), "its angle limit"),
        (None, changed("generators", "other", va_deg=-0.35), "angle of bus mill is not that of its source"),
        (changed("generators", "other", kva=1), changed("generators", "other", kva=1e5), "source other .* its kva"),
    ],
)
def test_angles_and_a_second_source_are_checked(truth, belief, words, apart):
    feeder = tied(1000)
    other = feeder.generators[0]._replace(id="other", bus="mill", va_deg=-0.3)
    feeder = replace(feeder, generators=(*feeder.generators, other))
    ((status, message),) = verdicts(truth(feeder) if truth else feeder, seen=belief, apart=apart)
    assert status == "not_converged" and re.search(words, message), message


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("name", ["line.b", "line.tie"])
def test_a_three_phase_loop_is_checked(name, apart):
    feeder = load_feeder(ROOT / "tests/circuits/two_feeds.dss")
    phases = next(line.phases for line in feeder.lines if line.id == name)
    shorter = changed("lines", name, phases=phases._replace(g_s=tuple(1.3 * g for g in phases.g_s)))
    assert verdicts(feeder, apart=apart) == {("converged", "")}
    ((status, message),) = verdicts(feeder, seen=shorter, apart=apart)
    assert (status, "in the agents' own check" in message) == ("not_converged", True)


def test_one_agent_without_an_answer_holds_back_all():
    def spoil(area, outcome):
        return replace(outcome, status="inexact") if area.name == "farm" else outcome

    assert {status for status, _ in verdicts(load_feeder(SMALL), spoil=spoil)} == {"inexact", "not_converged"}


def test_a_method_that_gives_no_flows_on_a_loop_is_said_to_be_checked_in_part():
    assert verdicts(tied(), "consensus", lambda area, outcome: replace(outcome, flows=[])) == {
        ("converged", LIMITS_ONLY)
    }


@pytest.mark.parametrize("algorithm", ["pds", "admm", "d-admm", "consensus"])
def test_a_balanced_method_cannot_read_three_phase_rows(algorithm):
    ((status, message),) = verdicts(three_phase(), algorithm, apart=False)
    assert (status, "has phases" in message) == ("not_converged", True)


@pytest.fixture
def loop_file(tmp_path):
    (tmp_path / "loop.yaml").write_text(SMALL.read_text().replace("in_service: false", "max_kva: 150"))
    return tmp_path / "loop.yaml"


@pytest.mark.parametrize(
    ("feeder", "schedule", "words"),
    [
        (None, ", algorithm: admm", "form a loop, and admm is for radial feeders"),
        (SMALL, ", algorithm: enapp", "enapp has no cost objective. Use objective: loss"),
        (SMALL, ", algorithm: oldton", "no method named 'oldton'"),
        (MIXED, ", algorithm: pds", "pds is for balanced feeders"),
    ],
)
def test_deploy_refuses_a_schedule_that_does_not_suit(tmp_path, loop_file, feeder, schedule, words):
    buses = [bus.id for bus in load_feeder(feeder or loop_file).buses]
    (tmp_path / "lab.yaml").write_text(
        f"format: 1\nfeeder: {feeder or loop_file}\nschedule: {{period_s: 5{schedule}}}\n"
        f"pis: [{{buses: {buses}, address: 'localhost:5000'}}]"
    )
    said = refusal("deploy", tmp_path / "lab.yaml", "--out", tmp_path / "bundles")
    assert words in said and "lab.yaml, line 3" in said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lab.yaml", "loop.yaml"]


@pytest.mark.slow
def test_daemons_check_a_meshed_answer_and_refuse_a_radial_method(lab, loop_file):
    lab.deploy(loop_file, GROUPS, "schedule: {period_s: 0.2, objective: loss}", with_host=False)
    lab.start()
    wait_until(lambda: all(": converged" in lab.log(number) for number in range(3)), 60)
    solar = host_json("status", lab.file)["pis"][2]["setpoints"][0]
    assert solar["p_kw"] <= 400 and "checked" not in lab.log(2)

    lab.kill(0)  # the source's Pi cannot see the loop, so the others must refuse
    lab.configs[0].write_text(lab.configs[0].read_text().replace("objective: loss", "algorithm: admm"))
    lab.start(0)
    wait_until(lambda: "closes a loop, and admm is for radial feeders" in lab.log(0))
    assert ": converged" not in lab.log(0)

    lab.configs[0].write_text(lab.configs[0].read_text().replace("admm", "enapp"))
    done = subprocess.run([BIN / "opf-agent", "check", lab.configs[0]], capture_output=True, text=True, check=False)
    assert (done.returncode, "enapp has no cost objective" in done.stderr) == (2, True)
