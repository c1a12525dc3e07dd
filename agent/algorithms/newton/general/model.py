"""An area of any grid as the iteration sees it: its Newton systems, its bid, and their messages."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import numpy as np

from agent.algorithms.newton.diagnosis import Weakest
from agent.algorithms.newton.general import answer
from agent.algorithms.newton.general.period import Period
from agent.algorithms.newton.general.reduction import Reduction
from agent.algorithms.newton.general.start import flat_voltages
from agent.algorithms.newton.general.storage import Storage
from agent.algorithms.newton.general.system import Bid, NewtonSystem
from agent.algorithms.newton.general.terms import MULTIPLIER, SLOT, Array, Entries, pattern, places
from agent.algorithms.newton.general.wiring import Wiring
from agent.algorithms.newton.step_control import HARD, Goal, Move, Order, Residuals, StepLimits, Tuning
from agent.algorithms.newton.survey import MOST_SHARED, Survey
from agent.grid.area import Area
from agent.grid.couplings import StoredEnergy
from agent.grid.problem import Problem, problem_of
from agent.memory import making_rows
from agent.runtime.method import Finding, Links, Marginals, Outcome, Rejected, Values, most_severe

THREE_PHASE = Tuning(tolerance=1e-7, has_corners=True, least_centring=0.01)  # tuned on the IEEE feeders
BALANCED = Tuning(tolerance=1e-9, has_corners=False, least_centring=0.1, most_centring=0.95)  # tuned on PGLib
# A rolling plan gains a new last period at each step, so it needs more freedom to move than a single solve does.
IN_PLANS: dict[str, Any] = {"least_centring": 0.01, "warm_mu": 0.1}
_PATTERN = ("rows", "columns", "inner")


class _Group(NamedTuple):
    """Periods that must be eliminated together: all of them below a battery, and otherwise each alone."""

    system: NewtonSystem
    entries: slice  # of the area's own
    blocks: Sequence[int]  # of the children's bids


class GeneralModel:
    @making_rows()
    def __init__(self, area: Area, links: Links, objective: str, survey: Survey) -> None:
        self.links, self.scale, self._objective, self._survey = links, survey.scale, objective, survey
        self._horizon = horizon = area.horizon
        tuning = THREE_PHASE if area.three_phase else BALANCED
        self.tuning = tuning._replace(**IN_PLANS) if horizon else tuning
        problem = problem_of(area)
        areas = _areas_by_period(problem)
        wiring, shares = Wiring(areas[0], survey.scale.mva, survey.meshed), horizon.shares if horizon else [1.0]
        periods: list[Period] = []
        for own, share in zip(areas, shares, strict=True):
            periods.append(Period(wiring, own, objective, survey, share, periods[-1] if periods else None))
        self._periods = periods
        size = periods[0].network.slots.size
        self._starts = starts = size * np.arange(len(periods))
        self._storage: list[Storage] = []  # one, or none
        number = {unit.id: k for k, unit in enumerate(area.generators)}
        batteries = {number[each.unit.id]: each for each in problem.couplings if isinstance(each, StoredEnergy)}
        if horizon and batteries:
            outputs = periods[0].network.generators.slots[list(batteries), None] + starts
            place = (size * len(periods), horizon, survey.scale, objective == "cost")
            self._storage = [Storage(list(batteries.values()), outputs, *place)]
        total = self._storage[0].size if self._storage else size * len(periods)
        self._x, self._dx, self._primal = np.zeros(total), np.zeros(total), np.arange(total) % SLOT < MULTIPLIER
        self._parts: list[Period | Storage] = [*periods, *self._storage]
        self._spans = [slice(start, start + size) for start in starts] + [slice(0, total)] * len(self._storage)
        for part, span in zip(self._parts, self._spans, strict=True):
            part.x, part.dx = self._x[span], self._dx[span]
        inner = np.concatenate([part.inner + span.start for part, span in zip(self._parts, self._spans, strict=True)])
        self._equations, self._variables = inner[~self._primal[inner]], inner[self._primal[inner]]

        def blocks(at: Array, joined: bool) -> list[Array]:
            return [(at + starts[:, None]).ravel()] if joined else list(at + starts[:, None])

        joined_below = survey.coupled_below or [False] * len(links.children)
        self._below = [blocks(at, joined) for at, joined in zip(periods[0].below, joined_below, strict=True)]
        self._blocks = [at for own in self._below for at in own]
        above = blocks(periods[0].above, bool(self._storage) or any(joined_below))
        if len(above[0]) > MOST_SHARED:
            raise Rejected(f"the bid of bus {area.name} is too large; use fewer periods, or cut fewer loops")
        self._reduction = Reduction(periods) if horizon else None
        self._groups = list(self._group(above, total // len(above), area.name))
        self._own: list[tuple[Array, Array, Array]] = []  # each group's entries, gradient and change
        self._shared_steps: Values = ()

    def _group(self, above: list[Array], size: int, name: str) -> Iterator[_Group]:
        """Each group has the next `size` unknowns, and an equal share of the entries."""
        parts: list[Period | Reduction | Storage] = [self._reduction or self._periods[0], *self._storage]
        rows, columns, inner = (np.concatenate([getattr(part, key) for part in parts]) for key in _PATTERN)
        count = len(rows) // len(above)
        for number, shared in enumerate(above):
            own = slice(number * count, (number + 1) * count)
            heard = [k for k, at in enumerate(self._blocks) if at[0] // size == number]
            more = pattern([Entries(rows[own], columns[own], rows[:0])], [self._blocks[k][None] for k in heard])
            yield _Group(NewtonSystem(*more, inner[inner // size == number], shared, len(self._x), name), own, heard)

    async def flat_start(self, load_share: float) -> None:
        """The voltages with no load are the same in every period."""
        links, first = self.links, self._periods[0]
        self._x[:] = 0.0
        if links.parent is not None:
            first.x[places(first.network.wiring.of_parent)] = await links.receive(links.parent)
        with np.errstate(all="ignore"):
            flat_voltages(first.network, first.x)
            for period in self._periods[1:]:
                period.x[:] = first.x
                period.fix_voltages()
            for part in self._parts:
                part.flat_start()
        for child, nodes in zip(links.children, first.of_children, strict=True):
            links.send(child, first.x[places(nodes)].tolist())

    async def centre(self, price: float, mu: float, limits: int) -> float:
        self._x[~self._primal] = 0.0
        for period in self._periods:
            period.set_prices(price)
        return await self._begin(mu, limits)

    async def _begin(self, mu: float, limits: int) -> float:
        self._dx[:] = 0.0
        with np.errstate(all="ignore"):
            for part in self._parts:
                part.begin(mu, limits)
        pairs = sum(part.bounds.pairs for part in self._parts)
        pairs += sum(count for (count,) in await self.links.gather(self.links.children))
        if self.links.parent is not None:
            self.links.send(self.links.parent, [pairs])
        return pairs

    async def resume(self, mu: float) -> float | None:
        """In a plan, each period starts from the old one of the same time, or else from the last."""
        if not self._survey.extended:
            return None
        structure_key, old = self.links.memory.pop("newton", (None, self))
        (forgotten,) = await self.links.agree([float(structure_key != self._structure_key())])
        if forgotten:
            return None
        earlier = self._horizon.places_in(old._horizon) if self._horizon else [0]
        pairs = [(period, old._periods[number]) for period, number in zip(self._periods, earlier, strict=True)]
        price = old.scale.tariff / self.scale.tariff if self._objective == "cost" else 1.0
        for period, was in pairs:
            period.carry_over(was, old.scale.mva / self.scale.mva, price * period.share / was.share)
        for storage in self._storage:
            storage.carry_over(old._storage[0], earlier, price)
        slacks = await self._begin(mu, HARD)
        for period, was in pairs:
            if len(period.network.limits.low) == len(was.network.limits.low):  # a circle may come with the sun
                period.bounds.warm_start_bounds(was.bounds.multipliers(), mu)
        for storage in self._storage:
            storage.warm_start_bounds(old._storage[0], earlier, mu)
        return slacks

    def remember(self) -> None:
        self.links.memory["newton"] = (self._structure_key(), self)

    def _structure_key(self) -> tuple[object, ...]:
        """What must be the same for an answer to serve as a start."""
        network = self._periods[0].network
        held = [voltage for slot, voltage in network.fixed.items() if slot in network.wiring.voltages]
        batteries = [unit.id for unit in network.area.generators if unit.battery] if self._horizon else None
        return self._objective, network.slots.size, held, batteries

    async def tighten(self) -> bool:
        held = any(storage.tighten() for storage in self._storage)
        return bool(self._horizon and (await self.links.agree([float(held)]))[0])

    def halve_generation(self) -> None:
        for period in self._periods:
            period.network.generators.halve()

    def keep_within_ratings(self) -> None:
        for period in self._periods:
            period.network.generators.keep_within_ratings(period.x)

    async def eliminate(self, move: Move, goal: Goal) -> Residuals:
        """A message is the residuals, and then a bid for each group of periods.

        All that needs no child's bid is done first, so that areas on different cores work at the same time.
        """
        gradient, change = np.zeros((2, len(self._x)))
        with np.errstate(all="ignore"):  # a stage that diverges ends on its residuals, not on warnings
            residuals, entries = self._assemble(move, goal, gradient, change)
        count, heard = len(Residuals._fields), await self.links.gather(self.links.children)
        bids = [
            Bid.from_message(values, len(own[0]))
            for message, own in zip(heard, self._below, strict=True)
            for values in np.reshape(message[count:], (len(own), -1))
        ]
        with np.errstate(all="ignore"):
            for at, bid in zip(self._blocks, bids, strict=True):
                gradient[at] += bid.gradient
                change[at] += bid.change
        self._own = [
            (np.concatenate([entries[own], *(bids[k].hessian.ravel() for k in blocks)]), gradient, change)
            for _, own, blocks in self._groups
        ]
        primal, dual = (float(np.abs(gradient[at]).max(initial=0.0)) for at in (self._equations, self._variables))
        residuals = residuals._replace(primal=float(np.maximum(primal, residuals.primal)), dual=dual)
        residuals = reduce(Residuals.joined, (Residuals(*values[:count]) for values in heard), residuals)
        if self.links.parent is not None:
            self.links.send(
                self.links.parent, [*residuals, *(value for bid in self._bid() for value in bid.to_message())]
            )
        return residuals

    def _assemble(self, move: Move, goal: Goal, gradient: Array, change: Array) -> tuple[Residuals, Array]:
        if move.primal:
            self._x += np.where(self._primal, move.primal, move.dual) * self._dx
        parts = zip(self._parts, self._spans, strict=True)
        residuals = reduce(
            Residuals.joined, [part.assemble(move, goal, gradient[at], change[at]) for part, at in parts]
        )
        if self._reduction is None:
            return residuals, self._periods[0].hessian
        left = self._reduction.eliminate(self._periods, gradient, change)
        return residuals, np.concatenate([left, *(storage.hessian for storage in self._storage)])

    def _bid(self) -> list[Bid]:
        with np.errstate(all="ignore"):
            return [group.system.eliminate(*own) for group, own in zip(self._groups, self._own, strict=True)]

    def take_steps(self, message: Values) -> tuple[Order, Values]:
        order = Order(int(message[0]))
        end = 1 + sum(len(group.system.shared) for group in self._groups) * (order == Order.STEP)
        self._shared_steps = message[1:end]
        return order, message[end:]

    def substitute(self, mu: float) -> StepLimits:
        if self.links.parent is None:  # it bids to nobody, so it factorises only once there is to be a step
            self._bid()
        with np.errstate(all="ignore"):
            steps = np.split(np.array(self._shared_steps), len(self._groups))
            for group, shared in zip(self._groups, steps, strict=True):
                group.system.fill_steps(shared, self._dx)
            if self._reduction is not None:
                self._reduction.fill_steps(self._dx)
            step_limits = reduce(StepLimits.joined, [part.step_limits(mu) for part in self._parts])
        return step_limits if self._survey.extended else step_limits._replace(curvature=0.0)

    def steps_below(self, order: Order) -> list[Values]:
        return [
            [order, *(self._dx[np.concatenate(own)].tolist() if order == Order.STEP else ())] for own in self._below
        ]

    @property
    def extended(self) -> bool:
        return self._survey.extended

    def source_kw(self) -> float:
        generators = self._periods[0].network.generators
        return float(self._x[generators.slots[generators.is_source][0] + self._starts].mean()) * 1e3 * self.scale.mva

    def outcome(self, status: str, message: str = "") -> Outcome:
        """Of a rolling plan, only the first period leaves the agent."""
        whole = self._horizon and not self._horizon.rolling
        outcome = Outcome(status, periods=list(self._points())) if whole else next(self._points())
        outcome.status, outcome.iterations, outcome.message = status, self.links.round, message
        return outcome

    def marginals(self, unit: float) -> Marginals | None:
        first = self._periods[0]
        return None if self._horizon else answer.marginals(first.network, first.x, unit * first.net, self.scale.mva)

    def weakest(self) -> Weakest:
        return max(answer.weakest(p.network, p.x, np.where(p.live(), p.no_load, np.nan)) for p in self._periods)

    def excesses(self) -> list[Finding]:
        when = [f"at {time}, " for time in self._horizon.times] if self._horizon else [""]
        found = (
            finding._replace(message=time + finding.message)
            for time, period, point in zip(when, self._periods, self._points(), strict=True)
            for finding in answer.excesses(period.network, period.values, point, self.scale.mva)
        )
        return most_severe(found)

    def _points(self) -> Iterator[Outcome]:
        for period in self._periods:
            scale = self.scale._replace(tariff=self.scale.tariff / period.share)
            yield answer.operating_point(period.network, period.x, scale, self._objective == "cost")


def _areas_by_period(problem: Problem[Area]) -> list[Area]:
    """A coupled unit's power is bounded by its coupling, and not a second time as its generator's."""
    coupled = {coupling.unit.id for coupling in problem.couplings}

    def freed(area: Area) -> Area:
        units = (unit._replace(p_min_kw=-inf, p_max_kw=inf) if unit.id in coupled else unit for unit in area.generators)
        return replace(area, generators=tuple(units))

    return [freed(problem.at(number)) for number in range(len(problem.conditions))]
