"""Records a new release's answers, once: `python -m tests.releases.freeze tests/releases/VERSION`."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import agent
from sim_host import flow, load_feeder, run, solve
from tests.releases.stored import Pis, contents, copy_of, digests, key_paths, read
from tests.support import host_json, wait_until


def save(path, sections):
    """With a line for each entry."""
    parts = [
        f'"{title}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for title, entries in sections.items()
    ]
    path.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def answer(result):
    """Without what describes the way to it, or names the temporary folder."""
    assert result["status"] == "converged", result["message"]
    return {key: value for key, value in result.items() if key not in ("history", "agents", "seconds", "inputs")}


def keep_outputs(release, copy):
    """Those that a program would read, without the reports."""
    host_json("solve", "feeders/hand.yaml", "--edge", "mill", "--out", "solved", cwd=copy)
    host_json("traffic", "solved/traffic.pcap", "--out", "studied", cwd=copy)
    host_json("follow", "follow/scenario.yaml", "--no-feedback", "--out", "followed", cwd=copy)
    patterns = ["solved/result.json", "solved/*.pcap", "studied/*.json", "followed/*.json*", "followed/steps.csv"]
    for folder, command in read(release / "plan.yaml")["saved"].items():
        host_json(*command.split(), "--out", folder, cwd=copy)
        patterns += [f"{folder}/{name}" for name in ("*.json*", "steps.csv", "batteries.csv", "generators.csv")]
    for pattern in patterns:
        for path in copy.glob(pattern):
            (release / path.parent.name).mkdir(exist_ok=True)
            shutil.copy(path, release / path.parent.name)


def freeze(release, scratch):
    plan, copy = read(release / "plan.yaml"), copy_of(release, scratch / "copy")
    keep_outputs(release, copy)

    answers = {"feeders": {}, "runs": {}, "experiments": {}, "terms": {}, "status": {}}
    for name, objectives in plan["feeders"].items():
        feeder = load_feeder(copy / "feeders" / name)
        solved = {objective: answer(solve(feeder, objective=objective)) for objective in objectives}
        answers["feeders"][name] = {"contents": contents(feeder), "flow": answer(flow(feeder)), "solve": solved}
    for config in sorted(copy.glob("testbeds/*/bundles/*/agent.yaml")):
        answers["terms"].setdefault(config.parents[2].name, {})[config.parent.name] = digests(config)
    for name, (testbed, options) in plan["runs"].items():
        with Pis(copy_of(release, scratch / f"run-{name}"), testbed) as pis:
            pis.start(["old"] * len(pis.names))
            answers["runs"][name] = answer(run(pis.file, **options))
    with Pis(copy, "named") as pis:
        pis.start(["old"] * len(pis.names))
        for name, command in plan["experiments"].items():
            document = host_json(*command.split(), cwd=copy)
            answers["experiments"][name] = document if name == "status" else answer(document)
    with Pis(copy, "schedule") as pis:
        pis.start(["old"] * len(pis.names))
        wait_until(lambda: all(pis.log(name).count(": converged") >= 4 for name in pis.names))
        answers["status"]["schedule"] = host_json("status", pis.file)
    save(release / "answers.json", answers)

    surface = json.loads(subprocess.check_output([sys.executable, "-m", "tests.releases.surface"]))
    documents = {name: host_json(*command.split(), cwd=copy) for name, command in plan["documents"].items()}
    save(release / "surface.json", surface | {"keys": {name: sorted(key_paths(d)) for name, d in documents.items()}})


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if (folder / "answers.json").exists() or not f"{agent.__version__}.".startswith(f"{folder.name}."):
        sys.exit(f"{folder}: a release is frozen once, and by its own code.")
    with tempfile.TemporaryDirectory() as temporary:
        freeze(folder, Path(temporary))
