"""Separate pieces of work, on real processes."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sim_host.execution.pool import Breakdown, work_through


def inverse(number):
    if number == "die":
        os._exit(1)
    if number == "hang":
        time.sleep(3600)
    return 1 / number


def test_results_keep_their_order_past_an_error_and_a_dead_process():
    results, interrupted = work_through(inverse, [1, 0, 2, "die", 4, 5, 8], jobs=2)
    assert [number for number, result in enumerate(results) if isinstance(result, Breakdown)] == [1, 3]
    assert [result for result in results if not isinstance(result, Breakdown)] == [1, 0.5, 0.25, 0.2, 0.125]
    assert "ZeroDivisionError" in results[1].message
    assert "died" in results[3].message
    assert not interrupted


def test_a_callers_executor_is_used_and_left_open():
    with ThreadPoolExecutor(2) as executor:
        assert work_through(lambda _: os.getpid(), range(3), executor=executor).results == [os.getpid()] * 3
        assert executor.submit(inverse, 2).result() == 0.5


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interrupt_keeps_what_is_done_and_waits_for_nothing(jobs):
    def interrupt(worked):
        if worked.done == 2:
            raise KeyboardInterrupt

    assert work_through(inverse, [1, 2, "hang"], jobs, publish=interrupt) == ([1, 0.5, None], True)


def test_no_work():
    assert work_through(inverse, []) == ([], False)
