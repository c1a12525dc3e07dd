"""What users stored with a release opens whole today, and gives the same answers."""

import csv
import json
import subprocess

import pytest

from sim_host import flow, load_feeder, solve
from tests.releases.stored import MAY_DIFFER, assert_holds, cases, contents, digests, key_paths, read, releases
from tests.support import BIN, host, host_json

every_release = releases()
# With every unit at its full power, any vars within the limits are optimal for `der`. These follow from the vars.
NOT_UNIQUE = {"q_kvar", "vm_pu", "va_deg", "loss_kw", "source_kw", "source_kvar", "p_kw"}
SLOW_COMMANDS = ("with-taps", "with-pandapower-taps", "followed-ahead")
SLOW_DEPLOYS = ("infeasible", "three-phase", "metered", "own-step", "named", "0.2-hosted", "0.2-schedule")


def outputs(result):
    return [unit["p_kw"] for unit in result["generators"] if not unit["source"]]


@pytest.mark.parametrize(("release", "name"), cases("answers.json", "feeders"))
def test_a_feeder_has_the_same_rows_and_answers(release, name):
    then, feeder = read(release / "answers.json")["feeders"][name], load_feeder(release / "feeders" / name)
    assert_holds(contents(feeder), then["contents"])
    assert_holds(flow(feeder), then["flow"])
    for objective, answer in then["solve"].items():
        today = solve(feeder, objective=objective)
        assert_holds(today, answer, objective, MAY_DIFFER | (NOT_UNIQUE if objective == "der" else set()))
        assert outputs(today) == pytest.approx(outputs(answer), rel=1e-7, abs=1e-4)


@pytest.mark.parametrize(("release", "name"), cases("independent.json", "optima"))
def test_a_feeder_has_the_optimum_that_another_solver_found(release, name):
    for objective, value in read(release / "independent.json")["optima"][name].items():
        assert solve(release / "feeders" / name, objective=objective).value == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(("release", "name"), cases("independent.json", "voltages"))
def test_a_feeder_has_the_voltages_that_opendss_found(release, name):
    voltages = {bus["id"]: bus["vm_pu"] for bus in flow(release / "feeders" / name).buses}
    assert voltages == pytest.approx(read(release / "independent.json")["voltages"][name], abs=1e-7)


@pytest.mark.slow
@every_release
def test_convert_knows_a_file_that_it_wrote_from_one_that_the_user_did(copy):
    assert host("convert", "hand.yaml", "from-matpower.yaml", cwd=copy / "feeders").returncode == 0
    assert host("convert", "hand.yaml", "overloaded.yaml", cwd=copy / "feeders").returncode == 2


@pytest.mark.slow
@every_release
def test_a_result_is_given_again_into_the_folder_that_holds_it(release, copy):
    then = read(release / "solved/result.json")
    host_json("solve", "feeders/hand.yaml", "--edge", "mill", "--out", "solved", cwd=copy)
    today = read(copy / "solved/result.json")
    assert_holds(today, then)
    assert key_paths(today) >= key_paths(then)


@releases(slow=["0.2"])
def test_a_capture_gives_the_same_figures(release):
    today = host_json("traffic", release / "solved/traffic.pcap")
    assert_holds(today, read(release / "studied/traffic.json"), ignore=())


def assert_same_outputs(today, then):
    """Each file in the folder `then`. A table is held to its columns, since the result has its figures."""

    def lines(path):
        return path.read_text("utf-8").splitlines()

    assert_holds(read(today / "result.json"), read(then / "result.json"))
    for journal in then.glob("*.jsonl"):
        assert_holds([*map(json.loads, lines(today / journal.name))], [*map(json.loads, lines(journal))])
    for table in then.glob("*.csv"):
        assert set(next(csv.reader(lines(today / table.name)))) >= set(next(csv.reader(lines(table)))), table.name


@pytest.mark.parametrize(("release", "name"), cases("plan.yaml", "saved", slow=SLOW_COMMANDS))
def test_a_command_saves_the_same_outputs_over_its_old_ones(release, copy, name):
    for path in (copy / name).iterdir():
        path.write_text("")  # so that a file which is no longer written cannot pass
    host_json(*read(release / "plan.yaml")["saved"][name].split(), "--out", name, cwd=copy)
    assert_same_outputs(copy / name, release / name)


@releases(slow=["0.2"])
def test_a_scenario_and_its_profile_give_the_same_steps(release, copy):
    host_json("follow", "follow/scenario.yaml", "--no-feedback", "--out", "followed", cwd=copy)  # 0.1 had none
    assert_same_outputs(copy / "followed", release / "followed")


@pytest.mark.slow
@releases(since="0.2")
def test_a_scenario_stages_the_same_outages(copy):
    """A daemon is killed and restarted, and then its server hangs. The powers depend on the clock."""
    steps = host_json("follow", "follow/outage.yaml", cwd=copy, code=1)["steps"]
    assert [step["status"] for step in steps] == ["converged", "degraded", "converged", "not_converged"]
    assert [step["stood_in_for"] for step in steps] == [[], ["1.10"], [], []]


@pytest.mark.slow
@every_release
def test_a_scenario_whose_limits_do_not_bind_is_the_same_with_feedback(release, copy):
    today, then = host_json("follow", "follow/scenario.yaml", cwd=copy), read(release / "followed/result.json")
    assert (today["status"], today["feedback"]) == (then["status"], True)
    assert {key: today["totals"][key] for key in then["totals"]} == pytest.approx(then["totals"], rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(("release", "name"), cases("answers.json", "terms"))
def test_a_daemons_config_and_keys_give_the_same_digests(release, copy, name):
    """With other digests, a Pi that was not upgraded is refused as stale."""
    for bundle, then in read(release / "answers.json")["terms"][name].items():
        config = copy / "testbeds" / name / "bundles" / bundle / "agent.yaml"
        assert digests(config).items() >= then.items()
    done = subprocess.run([BIN / "opf-agent", "check", config], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("release", "name"), cases("answers.json", "terms", slow=SLOW_DEPLOYS))
def test_a_testbed_and_its_secret_deploy_to_the_same_keys_and_digests(release, copy, name):
    stored, folder = release / "testbeds" / name, copy / "testbeds" / name
    for bundle in folder.glob("bundles/*"):
        if not (bundle / "SHA256SUMS").exists():  # a whole bundle stays, for deploy to write over
            for path in bundle.iterdir():
                path.unlink()
    done = host("deploy", "testbed.yaml", cwd=folder)
    assert done.returncode == 0, done.stderr
    for bundle, then in read(release / "answers.json")["terms"][name].items():
        assert digests(folder / "bundles" / bundle / "agent.yaml").items() >= then.items()
        assert len(list(folder.glob(f"bundles/{bundle}/edge_opf-*.whl"))) == 1
    for path in (*stored.glob("*.secret"), *stored.glob("bundles/*/keys.yaml")):
        assert_holds(read(folder / path.relative_to(stored)), read(path))
