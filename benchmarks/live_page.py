"""The live page of a large feeder with 50 Pis, beside that of a small one with 5. Run it as: live_page.py [FEEDER]

The large one is a made-up feeder of 8,500 buses, unless you name another. It needs Chromium and chromedriver.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
from sim_host import load_feeder
from sim_host.feeders.synthetic import study_feeder
from sim_host.feeders.yaml_format import to_yaml
from tests.conftest import Lab
from tests.sim_host.watch.pages import browser, serving

SECONDS = 20


def cpu_seconds(pid):
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def browser_seconds(driver):
    metrics = driver.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
    return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")


def measure(folder, feeder, count):
    buses, lab = [bus.id for bus in load_feeder(feeder).buses][1:], Lab(folder)
    lab.deploy(feeder, [[bus] for bus in buses[:: len(buses) // count][:count]], names=[f"pi{n}" for n in range(count)])
    try:
        for number in range(count):
            lab.start(number)
        with serving("watch", lab.file) as page, browser() as driver:
            state = page.state(lambda state: state["grid"] and sum(pi["up"] for pi in state["pis"]) == count)
            driver.execute_cdp_cmd("Performance.enable", {"timeDomain": "threadTicks"})
            driver.get(page.url)
            time.sleep(3)
            before = cpu_seconds(page.process.pid), browser_seconds(driver)
            time.sleep(SECONDS)
            server, shown = cpu_seconds(page.process.pid) - before[0], browser_seconds(driver) - before[1]
            kb = len(page.get(f"state?since={state['history']['slot'] + 99}")) / 1e3
            if picture := os.environ.get("PICTURE"):
                driver.save_screenshot(picture)
    finally:
        for number in list(lab.processes):
            lab.kill(number)
    print(
        f"{len(buses) + 1:,} buses, {count} Pis: watch takes {server / SECONDS:.0%} of a core, "
        f"the browser {shown / SECONDS:.0%}, and an update {kb:.0f} kB"
    )


with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
    measure(Path(small), "case141-dg", 5)
    Path(large, "feeder.yaml").write_text(to_yaml(study_feeder(8500)))
    measure(Path(large), Path(sys.argv[1]).resolve() if sys.argv[1:] else Path(large, "feeder.yaml"), 50)
