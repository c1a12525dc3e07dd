"""A real `watch`, and what it serves."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import BIN, wait_until

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Served:
    def __init__(self, process):
        self.process = process
        said = process.stderr.readline()
        self.url = re.search(r"The page is at (\S+)", said)[1]

    def get(self, path, **headers):
        with OPENER.open(urllib.request.Request(self.url + path, headers=headers), timeout=30) as response:
            return response.read().decode()

    def state(self, holds=lambda state: not state["asking"]):
        """The first of which that holds."""

        def fitting():
            with contextlib.suppress(OSError):  # it is still starting
                return holds(state := json.loads(self.get("state"))) and state

        return wait_until(fitting, 90)

    def metrics(self):
        """By the name, without its prefix, and the values of the labels in the order of their names."""
        samples = (
            sample for family in text_string_to_metric_families(self.get("metrics")) for sample in family.samples
        )
        return {
            (
                sample.name.removeprefix("edge_opf_"),
                *(sample.labels[key] for key in sorted(sample.labels)),
            ): sample.value
            for sample in samples
        }


@contextlib.contextmanager
def serving(*arguments):
    command = [BIN / "opf-host", *map(str, arguments), "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        try:
            yield Served(process)
        finally:
            process.kill()


@contextlib.contextmanager
def browser(width=1200, height=900):
    from selenium import webdriver

    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["headless", "no-first-run", f"window-size={width},{height}", *(f"disable-{what}" for what in quiet)]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver
