"""How many hops an iteration takes, counted on a clock that only messages advance."""

from collections import deque
from itertools import pairwise

import pytest

from agent.algorithms.newton import NEWTON
from agent.grid.elements import Bus, Line
from agent.runtime.method import Task
from agent.runtime.settings import Settings
from sim_host import Feeder
from sim_host.execution.placement import cut_feeder
from tests.support import SOURCE


def hops(feeder, iterations, old):
    """Until the last agent has ended. The buses in `old` take no part in the main line."""
    areas = cut_feeder(feeder, {bus.id: bus.id for bus in feeder.buses})
    tasks = {area.name: Task(NEWTON, area, Settings(max_iterations=iterations)) for area in areas}
    clock, flying = dict.fromkeys(tasks, 0), deque()
    for name, task in tasks.items():
        task.links.can = lambda port, _, name=name, ports=task.area.ports: not {name, ports[port].neighbour} & old

    def work(name):
        task = tasks[name]
        while task.ready():
            task.resume()
        flying.extend((clock[name] + 1, name, task.area.ports[port].neighbour, sent) for port, _, sent in task.outbox)
        task.outbox.clear()

    for name in tasks:
        work(name)
    while flying:
        when, sender, name, values = flying.popleft()
        tasks[name].inboxes[[port.neighbour for port in tasks[name].area.ports].index(sender)].append(values)
        clock[name] = when
        work(name)
    assert {task.outcome.iterations for task in tasks.values()} == {iterations}
    return max(clock.values())


def comb(depth, lateral, at):
    main, side = [str(n + 1) for n in range(depth + 1)], [f"s{n}" for n in range(lateral)]
    ends = [*pairwise(main), *pairwise([main[at], *side])]
    buses = (Bus("1", 11, vm_min=1.03, vm_max=1.03), *(Bus(name, 11, 50) for _, name in ends))
    return Feeder("comb", buses, tuple(Line(b, a, b, 11, 0.1, 0.1) for a, b in ends), (SOURCE,))


@pytest.mark.parametrize(
    ("feeder", "old", "each"),
    [
        (comb(10, 0, 0), set(), 2 * 10),
        (comb(10, 3, 2), set(), 2 * (10 + 3)),
        (comb(6, 6, 0), set(), 4 * 6),
        (comb(10, 3, 2), {"1"}, 4 * 10),
        (comb(10, 0, 0), {"7"}, 2 * (5 + 2 * 5)),
    ],
)
def test_an_iteration_crosses_the_main_line_twice(feeder, old, each):
    assert hops(feeder, 3, old) - hops(feeder, 2, old) == each
