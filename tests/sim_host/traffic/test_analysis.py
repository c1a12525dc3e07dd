import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim_host.traffic import analysis
from sim_host.traffic.analysis import Seen, Times, describe_times
from sim_host.traffic.summary import analyse
from tests.sim_host.traffic.made import (
    CONTROL,
    DEMO,
    DOWN,
    HELLO,
    POLL,
    REPLY,
    REQUEST,
    START,
    STOP,
    UP,
    datagram,
    links_of,
    write,
)

PARENT, CHILD = ("1", "2"), ("2", "1")  # as senders
TALK = [
    (0.00, datagram(1, HELLO, PARENT, run=0)),
    (0.10, datagram(2, START, PARENT)),
    (1.00, datagram(3, REQUEST, PARENT, want=1)),
    (1.02, datagram(1, UP, CHILD, round=1, values=4)),  # 20 ms after its request
    (1.03, datagram(2, REQUEST, CHILD, want=1)),
    (1.04, datagram(4, DOWN, PARENT, round=1, have=1, values=2)),  # 10 ms
    (1.50, datagram(5, REQUEST, PARENT, have=1, want=1)),
    (1.55, datagram(6, REQUEST, PARENT, have=1, want=1, flags=POLL)),
    (1.56, datagram(3, REQUEST, CHILD, have=1, flags=REPLY, seq=6)),
    (1.60, datagram(4, UP, CHILD, round=2, have=1, seq=1, values=4)),  # 100 ms after the first request
    (2.00, datagram(5, UP, CHILD, round=2, have=1, seq=1, values=4, flags=POLL)),
    (2.50, datagram(7, STOP, PARENT)),
]
EMPTY = 42 + len(datagram(1))  # the frame of a packet with no payload


def test_an_exchange_counted_by_hand(tmp_path):
    summary = analyse(write(tmp_path / "a", TALK), interval=1.0)
    down, up = summary["links"]
    assert {kind: count["packets"] for kind, count in summary["kinds"].items()} == {
        "request": 5,
        "data_up": 3,
        "data_down": 1,
        "data_across": 0,
        "control": 3,
    }
    assert (up["packets"], up["bytes"], down["bytes"]) == (5, 5 * EMPTY + 96, 7 * EMPTY + 16)
    assert up["frame_bytes"] == {"min": EMPTY, "median": EMPTY + 32, "max": EMPTY + 32}
    assert (up["resends"], down["resends"], down["polls"]) == (1, 0, 1)
    assert (up["requests_per_answer"], down["requests_per_answer"]) == (1.5, 1)
    assert (up["response_ms"]["mean"], up["response_ms"]["max"]) == pytest.approx((60, 100), abs=0.01)
    assert down["response_ms"]["median"] == pytest.approx(10, rel=0.01)
    assert (summary["seconds"], summary["run_seconds"], summary["rounds"]) == (2.5, 1, 2)
    assert (up["bytes_per_round"], down["bytes_per_round"]) == (up["bytes"] / 2, (4 * EMPTY + 16) / 2)
    assert up["mbit_s"] == pytest.approx(8e-6 * up["bytes"])
    assert summary["agents"][0]["received"] == summary["agents"][1]["sent"]
    rates = summary["rates"]
    assert rates["times"] == [0, 1, 2]
    assert rates["agents"][1]["sent_mbit_s"] == pytest.approx([0, 8e-6 * (4 * EMPTY + 64), 8e-6 * (EMPTY + 32)])
    assert rates["agents"][1]["received_mbit_s"] == pytest.approx(
        [16e-6 * EMPTY, 8e-6 * (4 * EMPTY + 16), 8e-6 * EMPTY]
    )


@pytest.mark.parametrize("doubled", [TALK + TALK, [packet for packet in TALK for _ in range(2)]])
def test_a_packet_captured_twice_is_not_a_resend(tmp_path, doubled):
    once, twice = analyse(write(tmp_path / "a", TALK)), analyse(write(tmp_path / "b", doubled))
    assert (twice["packets"], twice["duplicates"]) == (24, {"packets": 12, "bytes": once["bytes"]})
    assert (twice["links"], twice["resends"]) == (once["links"], 1)


def test_a_new_boot_or_run_repeats_nothing(tmp_path):
    timed = [(0, datagram(1)), (1, datagram(1, boot=8, run=6)), (2, datagram(2, boot=8, run=7))]
    summary = analyse(write(tmp_path / "a", timed))
    assert (summary["duplicates"]["packets"], summary["resends"], summary["rounds"]) == (0, 0, 3)


def test_buses_at_one_address_are_one_agent_and_host_links_are_control(tmp_path):
    ends = [("9", "1"), ("10", "2"), ("10", "(host)"), ("(host)", "10")]
    timed = [(n, datagram(1, kind, ends[n])) for n, kind in enumerate((UP, UP, CONTROL, REQUEST))]
    hosts = dict.fromkeys(("9", "10"), "10.1.0.1") | dict.fromkeys(("1", "2", "(host)"), "10.1.0.2")
    summary = analyse(write(tmp_path / "a", timed, hosts))
    agents = [(agent["agent"], agent["buses"], agent["sent"]["packets"]) for agent in summary["agents"]]
    assert agents == [("10", ["9", "10"], 3), ("(host)", ["1", "2"], 1)]
    assert (summary["kinds"]["control"]["packets"], summary["kinds"]["request"]["packets"]) == (2, 0)


def test_the_series_of_a_long_capture_is_short_and_loses_nothing(tmp_path):
    times = [5, 0.013, 1, 70, 4000, 3e7]
    summary = analyse(write(tmp_path / "a", [(time, datagram(n, seq=n)) for n, time in enumerate(times)]))
    rates = summary["rates"]
    assert len(rates["times"]) <= 252
    summary = analyse(write(tmp_path / "b", [(time, datagram(n, seq=n)) for n, time in enumerate(times[:4])]))
    rates = summary["rates"]
    assert sum(rates["links"][0]["mbit_s"]) * rates["interval"] / 8e-6 == pytest.approx(4 * EMPTY)


def test_links_beyond_the_limit_stay_in_the_totals(monkeypatch):
    whole = analyse(DEMO)
    monkeypatch.setattr(analysis, "MOST_DIRECTIONS", 4)
    part = analyse(DEMO)
    assert (part["packets"], part["bytes"], len(part["links"])) == (whole["packets"], whole["bytes"], 4)
    assert links_of(part).items() < links_of(whole).items()
    assert "links are listed" in part["warnings"][0]


@given(st.lists(st.integers(0, 40)))
def test_seen_is_a_set(numbers):
    seen = Seen()
    assert [seen.add(number) for number in numbers] == [number not in numbers[:n] for n, number in enumerate(numbers)]


def test_seen_never_invents_a_repeat_when_it_forgets():
    seen = Seen()
    assert all(seen.add(number) for number in (*range(0, 5000, 2), *range(1, 5000, 2)))


def test_quantiles_agree_with_numpy():
    dice, times = random.Random(1), Times()
    samples = [dice.lognormvariate(-6, 1.5) for _ in range(5000)]
    for sample in samples:
        times.add(sample)
    wanted = [np.mean(samples), *np.quantile(samples, [0.5, 0.95, 1], method="inverted_cdf")]
    assert list(describe_times([times]).values()) == pytest.approx(1e3 * np.array(wanted), rel=0.011)
