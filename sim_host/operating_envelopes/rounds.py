"""The envelopes of one period: the agents solve for some corners, and the host looks for worse ones, until none is."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from agent.grid.conditions import Conditions, under
from agent.grid.horizon import Corners, Horizon
from agent.runtime.settings import Settings
from sim_host.execution.transport import Job, Purpose
from sim_host.model.feeder import Feeder
from sim_host.operating_envelopes.customers import Customer
from sim_host.operating_envelopes.margins import Margins
from sim_host.operating_envelopes.search import Breach, Position, Search
from sim_host.powerflow import power_flow
from sim_host.powerflow.responses import Responses
from sim_host.results.ac_check import Reached, check_answer, worst_unbalance
from sim_host.results.solution import DaemonUsage, Solution

MOST_CORNERS = 120  # in one run; a three-phase bid for 170 would fill a message
MOST_ROUNDS = 30
MOST_ADDED = 8  # corners in a round
KEPT = -2e-3  # the excess above which a corner is kept for the next round or period
AT_RATING = 1 - 2e-5  # of a connection's rating

Run = Callable[[Job], Awaitable[Solution]]


@dataclass
class Allotment:
    """What the customers are given in one period. Lists follow the customers."""

    time: str
    status: str = "converged"
    message: str = ""
    export_kw: Sequence[float] = ()
    import_kw: Sequence[float] = ()
    corners: Sequence[Position] = ()  # those of the last run
    binding: list[tuple[int, Reached]] = field(default_factory=list)  # each with the number of its corner
    worst: Sequence[Breach] = ()  # of the last search
    unbalance: float | None = None  # the highest at those corners
    # The work that it took:
    rounds: int = 0
    iterations: int = 0
    flows: int = 0
    usage: list[Sequence[DaemonUsage]] = field(default_factory=list)  # of each run


class PeriodGrid:
    """A feeder `with_customers`, under conditions `without_their_kw`."""

    def __init__(self, feeder: Feeder, customers: Sequence[Customer], now: Conditions) -> None:
        self.now, self.problem = now, ""
        grid, first = under(feeder, now), len(feeder.generators) - len(customers)
        flow = power_flow(grid, {unit.id: complex(unit.p_kw, unit.q_kvar) for unit in grid.generators})
        if not flow.converged:
            self.problem = f"there is no power flow. {flow.message}"
            return
        check = check_answer(grid, "loss", flow.vm_pu.tolist(), flow.generation.tolist(), flow.va_deg.tolist())
        self.problem = "; ".join(finding.message for finding in check.problems)
        self.responses = Responses(grid, flow, range(first, first + len(customers)))
        self.margins = Margins(grid, self.responses)


class Allotter:
    """It keeps the corners that bind from one period to the next, under the same names, for a warm start."""

    def __init__(self, run: Run, settings: Settings, customers: Sequence[Customer], rule: str) -> None:
        self._run, self._settings, self._customers, self._rule = run, settings, customers, rule
        self._usual = {"all export": (1.0,) * len(customers), "all import": (0.0,) * len(customers)}
        self._corners: dict[str, Position] = dict(self._usual)
        self._made = len(self._usual)

    async def allot(self, period: PeriodGrid, only: int | None = None, two_point: bool = False) -> Allotment:
        """With `only`, all other customers are idle. With `two_point`, it stops after the two usual corners."""
        found = Allotment(period.now.time)
        if period.problem:
            found.status, found.message = "infeasible", f"with every customer at 0 kW, {period.problem}"
            return found
        corners = dict(self._usual if two_point or only is not None else self._corners)
        dropped: set[Position] = set()  # each only once, so that the rounds cannot go in a circle
        while True:
            solution = await self._run(self._job(period.now, corners, only))
            found.rounds, found.iterations = found.rounds + 1, found.iterations + solution.iterations
            found.usage.append(solution.answers.daemons)
            if not solution.valid:
                found.status, found.message = solution.status, solution.message
                return found

            search = self._take(solution, period, found, corners)
            breaches = search.run(found.corners, MOST_ADDED)
            found.flows, found.worst = found.flows + search.flows, search.worst()
            if not breaches or two_point:
                break
            slack = {at for at in corners.values() if search.closeness(at) <= KEPT} - dropped
            dropped |= slack
            corners = self._usual | {name: at for name, at in corners.items() if at not in slack}
            if found.rounds == MOST_ROUNDS or len(corners) + len(breaches) > MOST_CORNERS:
                found.status = "not_converged"
                found.message = (
                    f"after {found.rounds} rounds and {len(corners)} corners, there is still a combination at which "
                    f"{described(breaches[0])}. Use fewer customers, or the rule `equal`"
                )
                return found
            for breach in breaches:
                self._made += 1
                corners[f"corner {self._made}"] = breach.position
        if not two_point and only is None:
            self._corners = self._usual | {name: at for name, at in corners.items() if search.closeness(at) > KEPT}
        return found

    def _job(self, now: Conditions, corners: Mapping[str, Position], only: int | None) -> Job:
        numbers = range(len(self._customers)) if only is None else [only]
        positions = {self._customers[n].unit: [at[n] for at in corners.values()] for n in numbers}
        idle = {customer.unit: (0.0, 0.0) for customer in self._customers if customer.unit not in positions}
        now = now._replace(held={**now.held, **idle})
        horizon = Horizon(1.0, [now._replace(time=name) for name in corners], corners=Corners(self._rule, positions))
        return Job(self._settings, horizon=horizon, purpose=Purpose.STUDY)

    def _take(
        self, solution: Solution, period: PeriodGrid, found: Allotment, corners: Mapping[str, Position]
    ) -> Search:
        """Note the agents' answer. Returns the search that is to test it."""
        exporting, importing = (solution.outputs(number) for number in (0, 1))
        found.export_kw = [_rounded(exporting[each.unit].real, each.max_export_kw) for each in self._customers]
        found.import_kw = [_rounded(-importing[each.unit].real, each.max_import_kw) for each in self._customers]
        found.corners = list(corners.values())
        found.binding = [
            (number, limit)
            for number, point in enumerate(solution.points)
            for limit in point.check.reached
            if limit.kind != "generator"
        ]
        unbalance = (worst_unbalance(point.feeder, point.check.flow) for point in solution.points)
        found.unbalance = max((share for share in unbalance if share is not None), default=None)
        return Search(period.responses, period.margins, np.array(found.export_kw), np.array(found.import_kw))


def _rounded(kw: float, rating_kw: float) -> float:
    """An interior-point method stops just short of a bound."""
    return rating_kw if kw >= AT_RATING * rating_kw else max(kw, 0.0)


def described(breach: Breach) -> str:
    if (limit := breach.limit) is None:
        return "the voltage collapses"
    subject = "bus" if limit.kind in ("voltage", "unbalance") else limit.kind
    reading = f"{limit.reading(breach.excess):.5g} {limit.unit}"
    return f"{subject} {limit.id} reaches {reading}, against its {limit.limit} of {limit.at:g}"
