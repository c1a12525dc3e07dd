"""Today's host and daemons work with a release's own daemons and host, on loopback sockets."""

import hashlib
import json
import os
import subprocess
import sys
from collections import defaultdict
from random import Random
from types import SimpleNamespace

import msgpack
import pytest

from agent.daemon.core import DaemonCore
from sim_host import run
from sim_host.execution.placement import place
from sim_host.testbed.file import load_testbed
from tests.agent.protocol.documented import decrypted
from tests.releases.stored import MAY_DIFFER, RELEASES, Pis, assert_holds, cases, key_paths, read, releases
from tests.support import ROOT, host_json, wait_until

every_release = releases()
CONTROL, MORE = 7, 4  # a kind and a flag of docs/protocol.md
HOST_COMMITS = {"0.2": "0a22312"}  # a bundle's wheel has no host in it
# What `status` says of the moment at which it asked.
PASSING = {"address", "version", "rtt_ms", "running", "runs", "iterations", "age_s", "packets", "peak_rss_mib"}
PASSING |= {"loss", "message", "remarks"}


@every_release
def test_the_bundle_and_its_wheel_are_as_deploy_wrote_them(release):
    (wheel,) = release.rglob("edge_opf-*.whl")
    listed = dict(line.split()[::-1] for line in (wheel.parent / "SHA256SUMS").read_text().splitlines())
    assert wheel.name in listed
    assert {name: hashlib.sha256((wheel.parent / name).read_bytes()).hexdigest() for name in listed} == listed


@releases(slow=["0.2"])
@pytest.mark.parametrize(
    ("testbed", "ages"),
    [
        ("hosted", "old old old"),
        ("hosted", "old new old"),  # an old parent with a new child, and the reverse
        pytest.param("hosted", "new old new", marks=pytest.mark.slow),
        ("three-phase", "old new"),
        pytest.param("three-phase", "new old", marks=pytest.mark.slow),
    ],
)
def test_todays_host_gets_the_same_answers(release, copy, testbed, ages):
    with Pis(copy, testbed) as pis:
        pis.start(ages.split())
        for name, (where, options) in read(release / "plan.yaml")["runs"].items():
            if where == testbed:
                assert_holds(run(pis.file, **options), read(release / "answers.json")["runs"][name], name)


def assert_same_experiments(release, copy, ages, ask):
    """`ask` gives a host's JSON for a command. Each run after the first needs a hand-over."""
    with Pis(copy, "named") as pis:
        pis.start(ages.split())
        for name, command in read(release / "plan.yaml")["experiments"].items():
            today, then = ask(*command.split(), cwd=copy), read(release / "answers.json")["experiments"][name]
            if name == "status":
                assert_same_status(today, then, {*PASSING, "setpoints"})  # then, they mixed those of several feeders
            else:
                assert_holds(today, then, name)
                assert len(today["agents"]) >= 2, name  # it was not solved on the host alone


def assert_same_status(today, then, ignore=PASSING):
    assert_holds(today, then, "status", ignore)
    assert key_paths(today) >= key_paths(then)
    assert not any(pi["packets"]["bad_mac"] for pi in today["pis"])


@releases(since="0.2")
@pytest.mark.parametrize("ages", ["old old old", "old new old", "new old new"])
@pytest.mark.slow
def test_todays_host_hands_old_daemons_other_feeders_plans_and_meshes(release, copy, ages):
    assert_same_experiments(release, copy, ages, host_json)


@pytest.fixture
def old_host(release, tmp_path):
    """As `host_json`, but it runs the release's own source, taken from git."""
    commit, tree = HOST_COMMITS[release.name], tmp_path / "source"
    try:
        archive = subprocess.check_output(["git", "archive", commit, "agent", "sim_host"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"git cannot give commit {commit}, which holds the host of release {release.name}")
    tree.mkdir()
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)

    def python(*arguments, cwd=tmp_path):
        environment = os.environ | {"PYTHONPATH": str(tree)}
        return subprocess.check_output([sys.executable, "-P", *arguments], cwd=cwd, env=environment, timeout=300)

    origins = python("-c", "import agent, sim_host; print(agent.__file__, sim_host.__file__)")
    assert origins.count(bytes(tree)) == 2
    return lambda *arguments, cwd: json.loads(python("-m", "sim_host", *arguments, "--json", cwd=cwd))


@pytest.mark.slow
@releases(since="0.2")
@pytest.mark.parametrize("ages", ["new new new", "new old new"])
def test_an_old_host_hands_todays_daemons_other_feeders_plans_and_meshes(release, copy, old_host, ages):
    assert_same_experiments(release, copy, ages, old_host)


@pytest.mark.slow
@pytest.mark.parametrize("ages", ["old new", "new old"])  # the first has the source
@pytest.mark.parametrize(("release", "testbed"), cases("answers.json", "status"))
def test_a_schedule_runs_with_no_host_and_status_reads_both_ages(release, copy, testbed, ages):
    then = read(release / "answers.json")["status"][testbed]
    with Pis(copy, testbed) as pis:
        pis.start(ages.split())
        wait_until(lambda: all(pis.log(name).count(": converged") >= 4 for name in pis.names))  # warm starts too
        today = host_json("status", pis.file)
    assert_same_status(today, then)
    assert not any(pi["packets"]["malformed"] for pi in today["pis"])
    partly_checked = "only the limits" in today["pis"][ages.split().index("new")]["last"]["message"]
    assert partly_checked == (release.name == "0.1")  # whose daemons cannot check the flows
    assert today["pis"][ages.split().index("old")]["version"] == then["pis"][0]["version"]


@pytest.mark.parametrize("release", RELEASES[:1], ids=lambda release: release.name)
def test_a_run_that_needs_a_hand_over_names_the_pi_that_is_too_old(release, copy):
    with Pis(copy, "hosted") as pis:
        pis.start(["new", "new", "old"])
        assert run(pis.file, source_voltage=1.03).status == "converged"  # which changes only a new daemon's part
        result = run(pis.file, voltage_limits=(0.8, 1.2), timeout=600)
    assert result.status == "not_converged"
    assert result.message.startswith("bus school has the config of another experiment, and its release 0.1 cannot")


@releases(slow=["0.1"])
def test_encryption_names_the_pi_that_cannot_and_status_the_links_in_the_clear(release, copy):
    with Pis(copy, "hosted") as pis:
        pis.start(["new", "new", "old"])
        before = host_json("status", pis.file, "--timeout", 30)["pis"]
        pis.file.write_text(f"{pis.file.read_text()}\nencryption: true\n")
        result = run(pis.file, timeout=600, pcap=copy / "run.pcap")
    assert [pi["encrypted"] for pi in before] == [True, True, False]
    assert "all its links are in the clear, because its release cannot encrypt" in before[2]["remarks"]
    assert result.status == "not_converged"
    assert result.message.startswith(f"bus school runs release {release.name}, which cannot encrypt")
    assert b"timeout" not in (copy / "run.pcap").read_bytes()  # which every job's first packet holds


@pytest.mark.parametrize("release", RELEASES[1:2], ids=lambda release: release.name)
def test_a_plan_names_the_pi_that_would_ignore_its_own_conditions(release, copy):
    def planned(column, *options, code=0):
        (copy / "day.csv").write_text(f"time,load,sun,{column}\n10:00,0.7,0.6,35\n11:00,0.8,1,90\n")
        return host_json("plan", "feeders/batteries.yaml", "day.csv", *options, cwd=copy, code=code)

    with Pis(copy, "named") as pis:
        pis.start(["old", "new", "new"])  # the first has the school, and the second the mill
        refused = planned("load_kw_school", "--testbed", pis.file, code=1)
        served = planned("load_kw_mill", "--testbed", pis.file)
    assert refused["message"] == "Pi north runs release 0.2, which is too old for this run; deploy again to upgrade it"
    assert_holds(served, planned("load_kw_mill"), ignore={*MAY_DIFFER, "areas"})


@pytest.mark.parametrize("release", RELEASES[:1], ids=lambda release: release.name)
def test_a_request_as_the_old_status_sends_it_gets_the_summary_in_one_packet(release, copy):
    plan = place(load_testbed(copy / "testbeds/schedule/testbed.yaml"))
    core = DaemonCore(plan.daemons[0], Random(0).getrandbits)
    core.status_link.answer(SimpleNamespace(payload=b"", counter=9), 0.0)
    ((_, datagram),) = core.endpoint.wire.out
    kind, *_, seq, _, _ = msgpack.unpackb(datagram)[4:]
    assert (kind, seq) == (CONTROL, 9)
    keys = {"version", "packets", "runs", "running", "peak_rss_mib", "last", "setpoints", "faults"}
    assert msgpack.unpackb(decrypted(datagram, plan.daemons[0].host_key)).keys() == keys


def reports(capture, daemons=()):
    """The daemons' reports to the host, put together as docs/protocol.md describes."""
    keys = {daemon.name: daemon.host_key for daemon in daemons}
    streams, data, at = defaultdict(dict), capture.read_bytes(), 24  # a pcap file's header
    while at < len(data):
        end = at + 16 + int.from_bytes(data[at + 8 : at + 12], "little")
        datagram, at = data[at + 16 + 42 : end], end  # after the record's, Ethernet, IPv4 and UDP
        kind, sender, receiver, job, _, flags, _, _, seq = msgpack.unpackb(datagram)[4:13]
        if (kind, receiver) == (CONTROL, "(host)"):
            streams[sender, job][seq] = (decrypted(datagram, keys.get(sender)), flags & MORE)
    for stream in streams.values():
        pieces = b""
        for _, (payload, more) in sorted(stream.items()):
            pieces += payload
            if not more:
                message, pieces = msgpack.unpackb(pieces), b""
                if "outcome" in message:
                    yield message


@pytest.mark.slow
@every_release
def test_todays_daemons_report_only_what_the_old_host_accepts(release, copy):
    """It calls `Outcome(**report["outcome"])`. Empty fields are not sent, so the runs end in several ways."""
    accepted = {p["name"] for p in read(release / "surface.json")["names"]["agent.Outcome"]["parameters"]}
    needed = set.intersection(*map(set, reports(release / "solved/traffic.pcap")))
    sent = set()
    for testbed, endings in (
        ("hosted", [({}, "converged"), ({"algorithm": "pds", "max_iterations": 5}, "not_converged")]),
        ("three-phase", [({"objective": "loss"}, "converged")]),
        ("infeasible", [({}, "infeasible")]),
    ):
        with Pis(copy, testbed) as pis:
            pis.start(["new"] * len(pis.names))
            for options, status in endings:
                assert run(pis.file, pcap=copy / "run.pcap", **options).status == status
                found = list(reports(copy / "run.pcap", place(load_testbed(pis.file)).daemons))
                assert len(found) >= len(pis.names)
                for report in found:
                    outcome = report["outcome"]
                    assert report.keys() >= needed
                    assert all(len(row) == 3 for key in ("findings", "history") for row in outcome.get(key, ()))
                    sent |= outcome.keys()
    assert sent <= accepted
    assert sent >= {"status", "vm_pu", "price", "message", "findings", "history"}  # the runs did fill these
