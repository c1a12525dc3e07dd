"""The simulated links, against the figures that they were given."""

import random
from itertools import groupby
from statistics import fmean

import pytest

from sim_host.execution.simulation.medium import QUEUE, LinkQuality, Medium


def medium(**figures):
    return Medium(LinkQuality(**figures), random.Random(1))


@pytest.mark.parametrize(("burst_ms", "in_a_row"), [(0, 1 / 0.8), (40, 40)])
def test_the_share_that_is_lost_and_the_length_of_bursts(burst_ms, in_a_row):
    link = medium(drop=0.2, burst_ms=burst_ms)
    lost = [link.arrival("a", "b", 100, ms / 1e3) is None for ms in range(100_000)]
    assert fmean(lost) == pytest.approx(0.2, rel=0.15)
    assert fmean(len(list(run)) for is_lost, run in groupby(lost) if is_lost) == pytest.approx(in_a_row, rel=0.15)


@pytest.mark.parametrize(("shared", "expected"), [(False, [1.5, 2.5, 1.5, 1.5]), (True, [1.5, 2.5, 3.5, 4.5])])
def test_frames_queue_for_their_own_link_or_for_the_one_channel(shared, expected):
    link = medium(bandwidth_kbps=8, delay_ms=500, shared=shared)  # a frame of 1,000 bytes takes a second
    assert [link.arrival(*ends, 958, 0.0) for ends in ("ab", "ab", "ba", "cd")] == expected


def test_a_full_queue_loses_the_rest_until_it_drains():
    link = medium(bandwidth_kbps=8)
    assert sum(link.arrival("a", "b", 958, 0.0) is not None for _ in range(3 * QUEUE)) == QUEUE
    assert link.arrival("a", "b", 958, 1.0) == QUEUE + 1


def test_jitter_spreads_evenly_about_the_delay():
    link = medium(delay_ms=30, jitter_ms=10)
    delays = [1e3 * link.arrival("a", "b", 1, 0.0) for _ in range(2000)]
    assert (min(delays), fmean(delays), max(delays)) == pytest.approx((20, 30, 40), abs=0.5)
