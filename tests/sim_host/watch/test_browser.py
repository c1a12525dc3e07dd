"""The page in Chromium."""

import json

import pytest

from tests.sim_host.watch.pages import browser, serving
from tests.support import host_json, wait_until

pytestmark = pytest.mark.slow
NASTY = "<img src=x onerror=window.hacked=1>"


def text_of(driver, name):
    return driver.execute_script("return document.getElementById(arguments[0]).innerText", name)


def test_a_pi_that_is_killed_and_returns_shows_with_no_reload(lab):
    feeder = {
        "format": 1,
        "name": NASTY,
        "kv": 11,
        "sources": [{"bus": "sub", "cost_per_mwh": 50}],
        "buses": [{"id": "sub"}, {"id": NASTY, "p_kw": 100}],
        "lines": [{"from": "sub", "to": NASTY, "r_ohm": 1, "x_ohm": 1, "max_kva": 200}],
    }
    (lab.folder / "feeder.yaml").write_text(json.dumps(feeder))
    lab.deploy("feeder.yaml", [[NASTY]], names=["ada"])
    lab.start()
    with serving("watch", lab.file) as page, browser() as driver:
        driver.get(page.url)
        driver.execute_script("window.first_load = true")
        wait_until(lambda: text_of(driver, "summary") == "No problems. The Pi answers.", 60)
        host_json("run", lab.file)
        wait_until(lambda: "newton: converged" in text_of(driver, "run"), 60)
        assert NASTY in text_of(driver, "title") and NASTY in text_of(driver, "links")

        lab.kill(0)
        wait_until(lambda: "Pi ada: it does not answer" in text_of(driver, "problems"), 60)
        assert "silent for" in text_of(driver, "pis") and driver.title.startswith("(1)")
        lab.start(0)
        wait_until(lambda: text_of(driver, "summary") == "No problems. The Pi answers.", 60)
        assert "idle" in text_of(driver, "pis")
        assert [entry for entry in driver.get_log("browser") if "503" not in entry["message"]] == []
        fetched = driver.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
        assert fetched and all(name.startswith(page.url) for name in fetched)

        page.process.kill()
        wait_until(lambda: text_of(driver, "stale").startswith("Stale: the page's server does not answer"), 60)
        assert driver.execute_script("return [window.first_load, window.hacked ?? null]") == [True, None]
