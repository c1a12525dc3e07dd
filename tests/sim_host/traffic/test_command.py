import csv
import io
import json
import socket

import msgpack
import pytest
from typer.testing import CliRunner

from agent.errors import InputError
from sim_host import solve
from sim_host.cli import app
from sim_host.cli.traffic_display import live_view
from sim_host.traffic.monitor import Monitor
from sim_host.traffic.summary import analyse, summarise
from tests.sim_host.traffic.made import DEMO, datagram, links_of, tshark, tshark_links, write
from tests.support import ROOT, host, refusal

TESTBED = ROOT / "configs" / "paper-testbed.yaml"


def traffic(*arguments):
    return CliRunner().invoke(app, ["traffic", *map(str, arguments)], catch_exceptions=False).stdout


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_table_the_json_and_the_csv_files_agree(tmp_path):
    summary = json.loads(traffic(DEMO, "--json", "--out", tmp_path))
    assert summary["format"] == 1
    assert summary == json.loads((tmp_path / "traffic.json").read_text())
    assert f"{summary['packets']:,} packets, {summary['bytes']:,} bytes" in traffic(DEMO)
    assert traffic(DEMO, "--csv") == (tmp_path / "traffic-links.csv").read_text()
    for table, column in (("links", "packets"), ("agents", "received_packets"), ("sizes", "packets")):
        assert sum(int(row[column]) for row in rows(traffic(DEMO, "--csv", "--table", table))) == summary["packets"]
    for table, column in (("rates", "sent_mbit_s"), ("link-rates", "mbit_s")):
        total = sum(float(row[column]) for row in rows((tmp_path / f"traffic-{table}.csv").read_text()))
        assert total * summary["rates"]["interval"] / 8e-6 == pytest.approx(summary["bytes"])


def test_the_list_of_packets_is_tsharks(tmp_path):
    frames = tshark(DEMO, "frame.time_relative", "udp.srcport", "frame.len", "udp.payload")
    frames = [frame for frame in frames if set(msgpack.unpackb(bytes.fromhex(frame[3]))[5:7]) == {"39", "40"}]
    listed = rows(traffic(DEMO, "--packets", "--link", "40, 39", "--limit", 0, "--csv"))
    assert [[row["source"].split(":")[1], row["frame_bytes"]] for row in listed] == [frame[1:3] for frame in frames]
    assert [float(row["time"]) for row in listed] == pytest.approx([float(frame[0]) for frame in frames], abs=2e-6)
    first = json.loads(traffic(DEMO, "--packets", "--agent", 39, "--limit", 5, "--json"))["listing"]
    assert ["39" in (row["sender"], row["receiver"]) for row in first] == [True] * 5
    assert len(traffic(DEMO, "--packets").splitlines()) == 41
    traffic(DEMO, "--packets", "--limit", 0, "--out", tmp_path)
    assert len(rows((tmp_path / "traffic-packets.csv").read_text())) == analyse(DEMO)["packets"]


def test_names_cannot_drive_a_terminal_or_a_spreadsheet(tmp_path):
    path = write(tmp_path / "a", [(0, datagram(1, ends=("\x1b[2J\x9b\n\u202e", "=1+1")))])
    for options in ([], ["--json"], ["--csv"], ["--csv", "--table", "agents"], ["--packets"], ["--packets", "--csv"]):
        text = traffic(path, *options)
        assert all(line.isprintable() for line in text.split("\n"))
        assert "[2J" in text
        if "--csv" in options:
            assert text.count("=1+1") == text.count("'=1+1") > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "either a capture"),
        ([ROOT], "is a folder"),
        ([ROOT / "none.pcap"], "no such file"),
        ([DEMO, "--limit", 3], "Add --packets"),
        ([DEMO, "--packets", "--link", "39"], "two buses"),
        ([DEMO, "--packets", "--agent", "999"], "no packet fits"),
        ([DEMO, "--interval", "nan"], "--interval must"),
        ([DEMO, "--csv", "--table", "buses"], "Choose from links"),
        (["--interface", "lo"], "go together"),
        (["--interface", "no-such", "--testbed", TESTBED], "Choose from lo"),
        (["--interface", "lo", "--testbed", ROOT / "configs" / "small-feeder.yaml"], "a testbed file is needed"),
    ],
)
def test_bad_usage(arguments, words):
    with pytest.raises(InputError, match=words):
        traffic(*arguments)


def test_listening_without_privileges_points_to_the_monitor(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(socket, "socket", refuse)
    with pytest.raises(InputError, match=r"needs root.*--monitor"):
        traffic("--interface", "lo", "--testbed", TESTBED)


@pytest.mark.slow
def test_exit_codes_and_streams(tmp_path):
    assert "not a pcap" in refusal("traffic", TESTBED)
    (tmp_path / "cut").write_bytes(DEMO.read_bytes()[:-5])
    done = host("traffic", tmp_path / "cut", "--json")
    assert (done.returncode, json.loads(done.stdout)["packets"]) == (0, analyse(DEMO)["packets"] - 1)
    assert "cut short" in done.stderr


def test_the_monitor_counts_what_the_capture_holds(tmp_path):
    monitor = Monitor()
    solve(
        "case22", edge="2,4", pcap=tmp_path / "a", monitor=monitor.watch
    )  # neighbours, whose link the host cannot see
    monitor.catch_up()
    assert links_of(summarise(monitor.analysis)) == tshark_links(tmp_path / "a")
    assert "2 > 4" in live_view(monitor.analysis, monitor.analysis.last)
    with pytest.raises(InputError, match="--monitor needs UDP links"):
        solve("case22", monitor=monitor.watch)


def test_the_monitor_leaves_standard_output_to_the_result():
    done = host("solve", "case22", "--edge", "4", "--monitor", "--json")
    assert json.loads(done.stdout)["status"] == "converged"
    assert "4 > 2" in done.stderr
    assert "\x1b" not in done.stderr


@pytest.mark.slow
def test_pacing_holds_a_daemon_to_the_papers_bandwidth(tmp_path):
    """Every bound is one that a slow machine can only help to meet."""
    period, rounds = 0.1, 20
    solve("case22", algorithm="pds", edge="6", pace_ms=1e3 * period, max_iterations=rounds, pcap=tmp_path / "a")
    began = {}
    for time, payload in tshark(tmp_path / "a", "frame.time_epoch", "udp.payload"):
        fields = msgpack.unpackb(bytes.fromhex(payload))
        if fields[5] == "6":
            began.setdefault(fields[8], float(time))
    assert max(began) >= rounds - 1
    assert all(time - began[0] >= (number - 1) * period for number, time in began.items())
    daemon = analyse(tmp_path / "a")["agents"][0]
    assert daemon["agent"] == "6"
    assert 0 < daemon["sent"]["mbit_s"] <= 0.1
    assert 0 < daemon["received"]["mbit_s"] <= 0.1
