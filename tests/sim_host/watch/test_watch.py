"""`watch` beside real daemons."""

import json
import shutil
import signal
import socket
import subprocess
import urllib.error

import pytest

from sim_host import solve
from sim_host.watch.history import SLOT_S, SLOTS, History
from tests.sim_host.watch.pages import serving
from tests.support import ROOT, column, host_json, refusal, wait_until

FEEDER = ROOT / "configs/small-feeder.yaml"
needs_promtool = pytest.mark.skipif(shutil.which("promtool") is None, reason="needs promtool")


@pytest.mark.slow
def test_the_page_follows_a_run_beside_it_and_a_pi_that_dies(lab, tmp_path):
    lab.deploy("case22", [[4], [9]], names=["ada", "bob"])
    lab.start()
    with serving("watch", lab.file, "--timeout", 2) as page:
        assert page.state(lambda state: len(state["pis"]) == 2 and not state["problems"])["run"] is None
        result = host_json("run", lab.file, "--source-voltage", 1.04)

        # Only the host knows of that voltage, and of the residuals.
        state = page.state(
            lambda state: (
                state["run"] and all(pi["runs"] == 1 for pi in state["pis"]) and state["run"]["status"] == "converged"
            )
        )
        assert state["grid"]["voltages"] == pytest.approx(column(result), abs=1e-5)
        assert state["run"]["residuals"] == [[row["iteration"], row["residual"]] for row in result["history"]]
        metrics = page.metrics()
        for link in (link for link in result["agents"][0]["links"] if link["neighbour"] != "(host)"):
            counted = metrics["link_bytes_total", link["bus"], "sent", link["neighbour"], "ada"]
            assert link["bytes_sent"] <= counted <= link["bytes_sent"] + 500  # a last packet may follow its report
        assert metrics["pi_up", "ada"] == metrics["pi_last_run_valid", "bob"] == 1

        lab.kill(0)
        state = page.state(lambda state: state["problems"])
        assert state["problems"][0].startswith("Pi ada: it does not answer")
        wait_until(lambda: [page.metrics()["pi_up", name] for name in ("ada", "bob")] == [0, 1])

        # Whom it answers.
        assert "<html" in page.get("", Host="localhost:1234")
        for foreign in ("example.org", "127.0.0.1.example.org", "192.0.2.1", "[", ""):
            with pytest.raises(urllib.error.HTTPError, match="403"):
                page.get("state", Host=foreign)

        page.process.send_signal(signal.SIGINT)
        assert (page.process.wait(30), page.process.stderr.read()) == (0, "")
    assert not list((tmp_path / "cache/edge-opf/watched").iterdir())


@pytest.mark.slow
def test_on_a_schedule_it_draws_the_agents_answer_with_no_host(lab):
    right = solve(FEEDER)
    buses = column(right, "id")
    lab.deploy(FEEDER, [buses[:3], buses[3:]], "schedule: {period_s: 1, warm: false}", with_host=False)
    lab.start()
    with serving("watch", lab.file) as page:
        state = page.state(lambda state: state["grid"] and "2 of 2" in state["grid"]["origin"])
        assert state["grid"]["voltages"] == pytest.approx(column(right), abs=2e-5)
        run = page.state(lambda state: state["run"] and state["run"]["status"] == "converged")["run"]
        assert run["residuals"][-1][1] < 1e-6 < run["residuals"][0][1]
        assert host_json("status", lab.file)["pis"][0]["runs"] > 0  # the two take turns


@pytest.mark.slow
def test_a_run_of_another_feeder_is_not_drawn_on_this_one(lab):
    lab.deploy("case22", [[4]])
    lab.start()
    with serving("watch", lab.file) as page:
        before = page.state(lambda state: state["grid"] and not state["asking"])["grid"]["voltages"]
        host_json("run", lab.file, "--feeder", "case69", "--edge", "9")
        state = page.state(lambda state: "The host solves case69" in "".join(state["remarks"]))
        assert state["grid"]["voltages"] == before


@pytest.mark.slow
@needs_promtool
def test_follow_shows_its_plant_and_units_and_promtool_accepts_the_metrics(tmp_path):
    (tmp_path / "noon.csv").write_text("time,load,sun\n" + "".join(f"12:00:{s:02},0.5,1\n" for s in range(0, 60, 2)))
    scenario = {"format": 1, "feeder": str(ROOT / "configs/sunny-day/feeder.yaml"), "profile": "noon.csv"}
    edges = [{"bus": 27, "device": "sunspec704"}, {"bus": 61, "traits": ["ignores_setpoint"]}]
    (tmp_path / "noon.yaml").write_text(json.dumps(scenario | {"edge": edges}))
    with serving("follow", tmp_path / "noon.yaml", "--real-time", "--watch") as page:
        state = page.state(
            lambda state: state["step"] and {unit["following"] for unit in state["units"]} == {True, False}
        )
        assert "does not follow its set-point" in "".join(state["problems"])
        assert state["grid"]["origin"].startswith("the plant")
        text = page.get("metrics")
    assert 'edge_opf_unit_following{generator="pv-61",pi="61"} 0' in text
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True, check=False)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    for line in (ROOT / "configs/prometheus-alerts.yaml").read_text().split():
        if line.startswith("edge_opf_"):
            assert f"\n{line}" in text


@needs_promtool
def test_the_alerts_fire_when_they_should(tmp_path):
    def case(series, values, alert, labels, summary):
        fired = {"exp_labels": labels, "exp_annotations": {"summary": summary}}
        return {
            "interval": "1m",
            "input_series": [{"series": f"edge_opf_{series}", "values": values}],
            "alert_rule_test": [
                {"eval_time": "1m", "alertname": alert, "exp_alerts": []},
                {"eval_time": "5m", "alertname": alert, "exp_alerts": [fired]},
            ],
        }

    warning, falls = {"severity": "warning"}, "1 1 0 0 0 0"
    cases = [
        case('pi_up{pi="a"}', falls, "EdgeOpfPiSilent", warning | {"pi": "a"}, "Pi a does not answer."),
        case(
            'unit_following{generator="pv"}',
            falls,
            "EdgeOpfUnitNotFollowing",
            warning | {"generator": "pv"},
            "Generator pv does not follow its set-point.",
        ),
        case(
            'meter_violation{place="7"}',
            "0 0 1 1 1 1",
            "EdgeOpfMeasuredViolation",
            {"severity": "critical", "place": "7"},
            "The voltage at bus 7 is measured beyond its limit.",
        ),
        case(
            "update_timestamp_seconds",
            "0 60 60 60 60 60",
            "EdgeOpfNotWatched",
            warning,
            "opf-host watch gives no fresh metrics.",
        ),
    ]
    shutil.copy(ROOT / "configs/prometheus-alerts.yaml", tmp_path / "rules.yaml")
    (tmp_path / "test.yaml").write_text(json.dumps({"rule_files": ["rules.yaml"], "tests": cases}))
    done = subprocess.run(["promtool", "test", "rules", "test.yaml"], cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_an_address_that_cannot_be_served_is_refused(lab):
    lab.deploy("case22", [[4]])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "the port is in use" in refusal("watch", lab.file, "--port", taken.getsockname()[1])
    assert "--port is 70000" in refusal("watch", lab.file, "--port", 70000)
    assert "needs --watch" in refusal("follow", ROOT / "configs/sunny-day.yaml", "--port", 9000)


def test_the_history_keeps_an_hour_with_short_outages_and_survives_a_restart():
    history = History()
    for second, (up, count) in enumerate([(1, 100), (0, 150), (1, 200), (1, 200), (1, 200), (1, 30)]):
        history.add(second, {"kw": second}, {"up": up}, {"bytes": count})
    assert history.since(0)["series"] == {"kw": [4, 5], "up": [0, 1], "bytes": [100 / SLOT_S, 30 / SLOT_S]}
    assert history.since(1)["series"]["kw"] == [5]
    history.add(2 * 3600, {"kw": 7}, {}, {})
    assert history.since(0)["series"] == {"kw": [7]}  # what is over an hour old is gone
    for slot in range(2 * SLOTS):
        history.add(2 * 3600 + slot * SLOT_S, {"kw": slot}, {}, {})
    assert history.since(0)["series"]["kw"] == list(range(SLOTS, 2 * SLOTS))
