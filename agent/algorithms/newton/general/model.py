"""An area of any grid as the iteration sees it: its Newton systems, its bid, and their messages."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import numpy as np

from agent.algorithms.newton.diagnosis import Weakest
from agent.algorithms.newton.general import answer
from agent.algorithms.newton.general.couplings import KINDS, CoupledUnits
from agent.algorithms.newton.general.network import flat_voltages
from agent.algorithms.newton.general.period import ENVELOPE, Period
from agent.algorithms.newton.general.reduction import Reduction
from agent.algorithms.newton.general.system import Bid, NewtonSystem
from agent.algorithms.newton.general.terms import Array, Pattern, is_primal, places
from agent.algorithms.newton.step_control import HARD, Goal, Move, Order, Residuals, StepLimits, Tuning
from agent.algorithms.newton.survey import MOST_SHARED, Survey
from agent.grid.area import Area
from agent.grid.couplings import Envelope
from agent.grid.horizon import EQUAL
from agent.grid.problem import Problem, problem_of
from agent.memory import making_rows
from agent.runtime.method import Finding, Links, Marginals, Outcome, Rejected, Values, most_severe

THREE_PHASE = Tuning(tolerance=1e-7, has_corners=True, least_centring=0.01)  # tuned on the IEEE feeders
BALANCED = Tuning(tolerance=1e-9, has_corners=False, least_centring=0.1, most_centring=0.95)  # tuned on PGLib
# A rolling plan gains a new last period at each step, so it needs more freedom to move than a single solve does.
IN_PLANS: dict[str, Any] = {"least_centring": 0.01, "warm_mu": 0.1}
# A subtree may have no control that could relieve a limit of its own. At a smaller gap than this, that limit's weight
# would take the last digits of its bid. The constraints are met as closely as ever.
IN_ENVELOPES: dict[str, Any] = {"tolerance": 1e-5, "primal_slack": 0.3}


class _Group(NamedTuple):
    """Periods that must be eliminated together: all of them above a coupling, and otherwise each alone."""

    system: NewtonSystem
    entries: slice  # of the area's own
    blocks: Sequence[int]  # of the children's bids


class GeneralModel:
    @making_rows()
    def __init__(self, area: Area, links: Links, objective: str, survey: Survey) -> None:
        self._horizon = horizon = area.horizon
        objective = ENVELOPE if horizon and horizon.corners else objective
        self.links, self.scale, self._objective, self._survey = links, survey.scale, objective, survey
        tuning = THREE_PHASE if area.three_phase else BALANCED
        self.tuning = tuning._replace(**IN_PLANS) if horizon else tuning
        if objective == ENVELOPE:
            self.tuning = self.tuning._replace(**IN_ENVELOPES)
        problem = problem_of(area)
        self._coupled = [coupling.unit.id for coupling in problem.couplings]

        # The periods' unknowns lie one after another, and then come the couplings'.
        self._periods = periods = _periods_of(problem, objective, survey)
        size = periods[0].network.slots.size
        self._starts: Array = size * np.arange(len(periods))
        self._couplings, total = self._couple(problem, size * len(periods))
        self._x, self._dx = np.zeros(total), np.zeros(total)
        self._primal = is_primal(np.arange(total))
        self._parts: list[Period | CoupledUnits] = [*periods, *self._couplings]
        self._spans = [slice(start, start + size) for start in self._starts] + [slice(0, total)] * len(self._couplings)
        for part, span in zip(self._parts, self._spans, strict=True):
            part.x, part.dx = self._x[span], self._dx[span]
        placed = zip(self._parts, self._spans, strict=True)
        inner: Array = np.concatenate([part.inner + span.start for part, span in placed])
        self._equations, self._variables = inner[~self._primal[inner]], inner[self._primal[inner]]

        # A subtree with a coupling bids on all periods together, and any other on each alone.
        def blocks(at: Array, joined: bool) -> list[Array]:
            by_period = at + self._starts[:, None]
            common = [part.shared for part in self._couplings if len(at)]  # the source bids on nothing
            return [np.concatenate([*by_period, *common])] if joined else list(by_period)

        joined_below = survey.coupled_below or [False] * len(links.children)
        self._below = [blocks(at, joined) for at, joined in zip(periods[0].below, joined_below, strict=True)]
        self._blocks = [at for own in self._below for at in own]
        above = blocks(periods[0].above, bool(self._couplings) or any(joined_below))
        if len(above[0]) > MOST_SHARED:
            raise Rejected(
                f"the bid of bus {area.name} is too large; use fewer periods or customers, or cut fewer loops"
            )

        # One Newton system for each of our own bids.
        self._reduction = Reduction(periods, set(self._coupled)) if horizon else None
        self._groups = list(self._group(above, total // len(above), area.name))
        self._own: list[tuple[Array, Array, Array]] = []  # each group's entries, gradient and change
        self._shared_steps: Values = ()

    def _couple(self, problem: Problem[Area], end: int) -> tuple[list[CoupledUnits], int]:
        """One part for each kind of coupling, with its slots after `end`. Returns them, and the new end."""
        area, parts = problem.grid, []
        slots = self._periods[0].network.generators.slots
        number = {unit.id: k for k, unit in enumerate(area.generators)}
        kinds: list[type] = list(dict.fromkeys(map(type, problem.couplings)))
        if area.horizon and area.horizon.corners and area.horizon.corners.rule == EQUAL:
            kinds = [Envelope] if kinds or any(self._survey.coupled_below) else []  # it may only pass the shares on
        for kind in kinds:
            own = [coupling for coupling in problem.couplings if type(coupling) is kind]
            outputs = slots[[number[coupling.unit.id] for coupling in own], None] + self._starts
            parts.append(KINDS[kind](own, outputs, end, area, self.scale, self._objective == "cost"))
            end = parts[-1].size
        return parts, end

    def _group(self, above: list[Array], size: int, name: str) -> Iterator[_Group]:
        """Each group has the next `size` unknowns, an equal share of the entries, and the children's bids on those."""
        grid = self._reduction or self._periods[0].pattern
        patterns: list[Reduction | Pattern] = [grid, *(part.pattern for part in self._couplings)]
        rows = np.concatenate([each.rows for each in patterns])
        columns = np.concatenate([each.columns for each in patterns])
        inner = np.concatenate([(self._reduction or self._periods[0]).inner, *(part.inner for part in self._couplings)])
        last = np.concatenate([inner[:0], *(part.last for part in self._couplings)])
        count = len(rows) // len(above)
        for number, shared in enumerate(above):
            own = slice(number * count, (number + 1) * count)
            heard = [k for k, at in enumerate(self._blocks) if at[0] // size == number]
            bids = [self._blocks[k] for k in heard]
            all_rows = np.concatenate([rows[own], *(np.repeat(at, len(at)) for at in bids)])
            all_columns = np.concatenate([columns[own], *(np.tile(at, len(at)) for at in bids)])
            ours = inner[inner // size == number]
            system = NewtonSystem(all_rows, all_columns, ours, shared, len(self._x), name, last)
            yield _Group(system, own, heard)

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
        if not self._survey.unanimous:
            return None
        structure_key, old = self.links.memory.pop("newton", (None, self))
        is_other = structure_key != self._structure_key()
        if not is_other and self._horizon and self._horizon.corners:  # a new corner takes more steps from a warm start
            is_other = not set(self._horizon.times) <= set(old._horizon.times)
        (forgotten,) = await self.links.agree([float(is_other)])
        if forgotten:
            return None
        earlier = self._horizon.places_in(old._horizon) if self._horizon else [0]
        pairs = [(period, old._periods[number]) for period, number in zip(self._periods, earlier, strict=True)]
        price = old.scale.tariff / self.scale.tariff if self._objective == "cost" else 1.0
        for period, was in pairs:
            period.carry_over(was, old.scale.mva / self.scale.mva, price * period.share / was.share)
        couplings = list(zip(self._couplings, old._couplings, strict=True))
        for part, before in couplings:
            part.carry_over(before, earlier, price)
        slacks = await self._begin(mu, HARD)
        for period, was in pairs:
            if len(period.network.limits.low) == len(was.network.limits.low):  # a circle may come with the sun
                period.bounds.warm_start_bounds(was.bounds.multipliers(), mu)
        for part, before in couplings:
            part.warm_start_bounds(before, earlier, mu)
        return slacks

    def remember(self) -> None:
        self.links.memory["newton"] = (self._structure_key(), self)

    def _structure_key(self) -> tuple[object, ...]:
        """What must be the same for an answer to serve as a start."""
        network = self._periods[0].network
        held = [voltage for slot, voltage in network.fixed.items() if slot in network.wiring.voltages]
        return self._objective, network.slots.size, held, self._coupled, self._horizon is None

    async def tighten(self) -> bool:
        held = sum(part.tighten() for part in self._couplings) > 0
        return bool(self._horizon and (await self.links.agree([float(held)]))[0])

    def halve_generation(self) -> None:
        for period in self._periods:
            period.network.generators.halve()

    def keep_within_ratings(self) -> None:
        for period in self._periods:
            period.network.generators.keep_within_ratings(period.x)
        for part in self._couplings:
            part.keep_within_ratings()

    async def eliminate(self, move: Move, goal: Goal) -> Residuals:
        """A message is the residuals, and then a bid for each group of periods.

        All that needs no child's bid is done first, so that areas on different cores work at the same time.
        """
        gradient, change = np.zeros((2, len(self._x)))
        with np.errstate(all="ignore"):  # a stage that diverges ends on its residuals, not on warnings
            residuals, entries = self._assemble(move, goal, gradient, change)

        # Add the children's bids (G4) to our own system.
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

        # Only now is the gradient whole, so that it gives the residuals.
        primal, dual = (float(np.abs(gradient[at]).max(initial=0.0)) for at in (self._equations, self._variables))
        residuals = residuals._replace(primal=float(np.maximum(primal, residuals.primal)), dual=dual)
        residuals = reduce(Residuals.joined, (Residuals(*values[:count]) for values in heard), residuals)
        if self.links.parent is not None:
            numbers = (value for bid in self._bid() for value in bid.to_message())
            self.links.send(self.links.parent, [*residuals, *numbers])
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
        return residuals, np.concatenate([left, *(part.hessian for part in self._couplings)])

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
        return step_limits if self._survey.unanimous else step_limits._replace(curvature=0.0)

    def steps_below(self, order: Order) -> list[Values]:
        return [
            [order, *(self._dx[np.concatenate(own)].tolist() if order == Order.STEP else ())] for own in self._below
        ]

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


def _periods_of(problem: Problem[Area], objective: str, survey: Survey) -> list[Period]:
    """A coupled unit's power is bounded by its coupling, and not a second time as its generator's."""
    coupled = {coupling.unit.id for coupling in problem.couplings}
    horizon = problem.grid.horizon
    periods: list[Period] = []
    for number, share in enumerate(horizon.shares if horizon else [1.0] * len(problem.conditions)):
        area = problem.at(number)
        units = (unit._replace(p_min_kw=-inf, p_max_kw=inf) if unit.id in coupled else unit for unit in area.generators)
        area = replace(area, generators=tuple(units))
        periods.append(Period(area, objective, survey, share, periods[-1] if periods else None))
    return periods
