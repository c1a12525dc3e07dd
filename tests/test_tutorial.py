"""Follows docs/tutorial.md as a reader would: saves its files, types its commands, and looks for what it shows."""

import os
import re
import shlex
import subprocess

import pytest

from tests.support import BIN, ROOT, free_ports, wait_until

BLOCK = re.compile(r"(?:Save\s+this\s+as\s+`(?P<file>[^`]+)`:\s+)?^```(?P<kind>\w+)\n(?P<text>.*?)^```", re.M | re.S)
ADDRESS = re.compile(r"127\.0\.0\.1:\d+")
ENVIRONMENT = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def on_free_ports(page):
    shown = sorted(set(ADDRESS.findall(page)))
    ports = dict(zip(shown, free_ports(len(shown)), strict=True))
    return ADDRESS.sub(lambda address: f"127.0.0.1:{ports[address[0]]}", page)


def first_missing(shown, output):
    """The first of the shown lines that the output lacks, in their order. `...` is any text, and spacing is free."""
    printed = (" ".join(line.split()) for line in output.splitlines())
    for line in filter(str.strip, shown):
        pattern = ".*".join(map(re.escape, " ".join(line.split()).split("...")))
        if not any(re.fullmatch(pattern, candidate) for candidate in printed):
            return line
    return None


class Terminal:
    """As much of a shell as the page uses: plain commands, `&` and `kill %N`."""

    def __init__(self, folder):
        self.folder = folder
        self.jobs = []

    def enter(self, command, shown):
        words = shlex.split(command)
        if words[-1] == "&":
            self._start(words[:-1], shown)
        elif words[0] == "kill":
            for word in words[1:]:
                job = self.jobs[int(word.removeprefix("%")) - 1]
                job.terminate()
                assert job.wait(30) == 0
        else:
            done = subprocess.run(words, cwd=self.folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)
            assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
            assert first_missing(shown, done.stdout) is None, f"{command}\n{done.stdout}"

    def _start(self, words, shown):
        log = self.folder / f"job-{len(self.jobs)}.log"
        with log.open("w") as output:
            self.jobs.append(subprocess.Popen(words, cwd=self.folder, env=ENVIRONMENT, stdout=output, stderr=output))
        wait_until(lambda: first_missing(shown, log.read_text()) is None)

    def close(self):
        for job in self.jobs:
            job.kill()
            job.wait()


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path):
    page = on_free_ports((ROOT / "docs/tutorial.md").read_text())
    terminal, entered = Terminal(tmp_path), []
    try:
        for block in BLOCK.finditer(page):
            if block["kind"] != "console":
                (tmp_path / block["file"]).write_text(block["text"])
                continue
            for entry in re.split(r"^\$ ", block["text"], flags=re.M)[1:]:
                command, *shown = entry.splitlines()
                terminal.enter(command, shown)
                entered.append(command)
    finally:
        terminal.close()
    assert {"flow", "solve", "deploy", "status", "run", "follow"} <= set(" ".join(entered).split())


def test_a_wrong_figure_or_order_on_the_page_would_be_noticed():
    output = "loss   49.454 kW\nsolved in 0.02 s\n"
    assert first_missing(["loss 49.454 kW", "", "solved in ... s"], output) is None
    assert first_missing(["loss 49.455 kW"], output) == "loss 49.455 kW"
    assert first_missing(["solved in ... s", "loss 49.454 kW"], output) == "loss 49.454 kW"
