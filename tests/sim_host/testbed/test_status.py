import re

from tests.support import host, host_json, wait_until


def test_status_shows_results_and_names_each_kind_of_trouble(lab):
    lab.deploy("case22", [[1], [4], [9], [13]])
    lab.start()
    host_json("run", lab.file)
    pis = host_json("status", lab.file)["pis"]
    assert [(pi["reachable"], pi["last"]["status"], pi["runs"]) for pi in pis] == [(True, "converged", 1)] * 4
    assert all(pi["rtt_ms"] > 0 and pi["packets"]["accepted"] > 10 and not pi["packets"]["bad_mac"] for pi in pis)
    assert abs(pis[0]["setpoints"][0]["p_kw"] - 676.852683) < 1e-4  # IPOPT's

    for number in (1, 2, 3):
        lab.kill(number)
    lab.configs[1].write_text(lab.configs[1].read_text().replace("p_kw: 33.8", "p_kw: 34"))
    keys = lab.configs[2].with_name("keys.yaml")
    keys.write_text(re.sub("[0-9a-f]{64}", "ab" * 32, keys.read_text()))
    lab.start(1, 2)
    done = host("status", lab.file, "--timeout", "4")
    assert done.returncode == 1
    for said in ("bus 4: it has a stale config", "a wrong key", "bus 13: it does not answer"):
        assert said in done.stdout


def test_with_no_host_the_daemons_keep_their_set_points(lab, tmp_path):
    (tmp_path / "f.yaml").write_text("format: 1\nbase: case22\ngenerators: [{id: pv, bus: 20, p_max_kw: 50}]")
    lab.deploy("f.yaml", [list(range(1, 13)), list(range(13, 23))], "schedule: {period_s: 0.2}", with_host=False)
    lab.start()
    wait_until(lambda: lab.log(1).count("converged") >= 3)
    (setpoint,) = host_json("status", lab.file)["pis"][1]["setpoints"]
    assert (setpoint["id"], round(setpoint["p_kw"], 4)) == ("pv", 50)  # it is free, so it runs flat out
