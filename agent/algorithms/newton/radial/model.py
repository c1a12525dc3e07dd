"""A balanced radial area as the iteration sees it: the kernels of `passes`, and their messages."""

from math import log

from agent.algorithms.common.line_limits import LimitRow, loading
from agent.algorithms.common.scaling import COST, DER
from agent.algorithms.common.tree_messages import TreeMessages
from agent.algorithms.newton.diagnosis import Weakest, line_excess, source_excess, voltage_excess, worst_of_each_kind
from agent.algorithms.newton.radial import generators, passes
from agent.algorithms.newton.radial.bounds import Bound, Multipliers, StepTotals, warm_start_bounds
from agent.algorithms.newton.radial.generators import UNIT_BOUNDS, NewtonUnit
from agent.algorithms.newton.radial.rows import NewtonRow, RadialBid
from agent.algorithms.newton.step_control import HARD, Goal, Move, Order, Residuals, StepLimits, Tuning
from agent.grid.area import Area
from agent.grid.limits import limit_name
from agent.runtime.kernels import INTERPRETER
from agent.runtime.method import Finding, Marginals, Outcome, Values

FLOWS, STEP = ("P", "Q"), ("dv_i", "dlp_i", "dlq_i")
USUAL = Tuning(tolerance=1e-9, has_corners=False, least_centring=0.01)
# A barrier that starts high and falls slowly smooths the poorer local optima away before the choice is made.
NOT_CONVEX = USUAL._replace(first_mu=3.0, early_centring=0.5)


class RadialModel:
    def __init__(self, area: Area, messages: TreeMessages[NewtonRow, NewtonUnit]) -> None:
        self.links, self.scale, self.messages = messages.links, messages.scale, messages
        self.source_kw = messages.source_kw
        self._area, self.tuning = area, NOT_CONVEX if messages.objective == DER else USUAL
        self._prepare, table = messages.backend.prepare, messages.backend.table
        self._limits = table(Bound, passes.BUS_BOUNDS * len(messages.rows) + len(messages.limits), {})
        self._ranges = table(Bound, UNIT_BOUNDS * len(messages.units), {})
        self._step_totals = table(StepTotals, 1, {})
        self._tables = (messages.rows, messages.units, self._limits, self._ranges, messages.limits)

    async def flat_start(self, load_share: float) -> None:
        await self.messages.from_children(FLOWS)
        self._prepare(passes.flat_start)(self.messages.rows, self.messages.units, load_share)
        self.messages.send_up(FLOWS)

    async def centre(self, price: float, mu: float, limits: int) -> float:
        await self.messages.from_children(("pairs",))
        self._prepare(passes.centre)(*self._tables, price, mu, limits)
        self.messages.send_up(("pairs",))
        return self.messages.top(("pairs",))[0]

    async def resume(self, mu: float) -> float | None:
        messages, prepare = self.messages, self._prepare
        structure_key, old = self.links.memory.pop("newton", (None, self))
        (forgotten,) = await self.links.agree([float(structure_key != self._structure_key())])
        if forgotten:
            return None
        power = old.scale.mva / self.scale.mva
        price = old.scale.tariff / self.scale.tariff if messages.objective == COST else 1.0
        prepare(passes.take_point)(messages.rows, messages.units, old.messages.rows, old.messages.units, power)
        pairs = await self.centre(0.0, mu, HARD)
        prepare(warm_start_bounds)(self._limits, old._limits, mu)
        prepare(warm_start_bounds)(self._ranges, old._ranges, mu)
        await messages.from_parent(passes.COPIES)
        prepare(passes.take_prices)(messages.rows, old.messages.rows, price, power)
        messages.send_down(passes.COPIES)
        return pairs

    def remember(self) -> None:
        self.links.memory["newton"] = (self._structure_key(), self)

    def _structure_key(self) -> tuple[object, ...]:
        return self.messages.objective, self.messages.backend, *map(len, self._tables)

    async def tighten(self) -> bool:
        return False

    def halve_generation(self) -> None:
        self._prepare(generators.halve_generation)(self.messages.units)

    def keep_within_ratings(self) -> None:
        self._prepare(generators.keep_within_ratings)(self.messages.units)

    async def eliminate(self, move: Move, goal: Goal) -> Residuals:
        await self.messages.from_children(RadialBid._fields + Residuals._fields)
        bid = self._prepare(passes.eliminate)(*self._tables, move, goal)
        residuals = Residuals(*self.messages.top(Residuals._fields))
        if self.links.parent is not None:
            self.links.send(self.links.parent, bid + residuals)
        return residuals

    def take_steps(self, message: Values) -> tuple[Order, Values]:
        self.messages.fields(STEP)[0].write(message[: len(STEP)])
        return Order(int(message[len(STEP)])), message[len(STEP) + 1 :]

    def substitute(self, mu: float) -> StepLimits:
        return StepLimits(*self._prepare(passes.substitute)(*self._tables, self._step_totals, mu))

    def steps_below(self, order: Order) -> list[Values]:
        return [(*child.read(), order) for child in self.messages.fields(STEP)[1]]

    def outcome(self, status: str, message: str = "") -> Outcome:
        return self.messages.outcome(status, self.links.round, message)

    def marginals(self, unit: float) -> Marginals:
        messages, tree, column = self.messages, self.messages.tree, self.messages.backend.column
        voltages, outputs = (
            messages.backend.table(Multipliers, len(rows), {}) for rows in (messages.rows, messages.units)
        )
        per_kw = unit / (1e3 * messages.scale.mva)
        self._prepare(passes.multipliers)(*self._tables[:4], voltages, outputs, unit, per_kw)
        first = passes.BUS_BOUNDS * len(messages.rows)
        multipliers = column(self._limits, "y", range(first, first + len(tree.terminals)))
        lines: dict[str, float] = {}
        for row, (line, *_), y in zip(tree.row_of_limit, tree.terminals, multipliers, strict=True):
            if not tree.rows["remote"][row]:
                lines[line.id] = lines.get(line.id, 0.0) + 2 * y * unit / line.max_kva
        p, q = (column(outputs, name, tree.row_of_unit) for name in "pq")
        return Marginals(column(voltages, "p", tree.row_of_bus), p, q, lines)

    def weakest(self) -> Weakest:
        messages = self.messages
        states = zip(self._area.buses, *map(messages.of_buses, ("v", "v_flat", "P")), strict=True)
        return max(Weakest(abs(log(v / v_flat)), bus.id, P < 0) for bus, v, v_flat, P in states)

    def excesses(self) -> list[Finding]:
        messages, area, outcome = self.messages, self._area, self.outcome("infeasible")
        findings = [
            voltage_excess(bus.id, vm, bus.vm_min, bus.vm_max)
            for bus, vm in zip(area.buses, outcome.vm_pu, strict=True)
        ]
        tree = messages.tree
        states = zip(
            *(messages.backend.column(messages.rows, name, tree.row_of_limit) for name in ("P", "Q", "v_i", "v")),
            strict=True,
        )
        limits = INTERPRETER.table(LimitRow, len(tree.terminals), tree.limits)
        for row, terminal, limit, (P, Q, v_i, v) in zip(tree.row_of_limit, tree.terminals, limits, states, strict=True):
            if not tree.rows["remote"][row]:
                mva = messages.scale.mva
                findings.append(
                    line_excess(terminal.line.id, limit_name(terminal.line), loading(limit, P * mva, Q * mva, v_i, v))
                )
        for unit, p_kw, q_kvar in zip(area.generators, outcome.p_kw, outcome.q_kvar, strict=True):
            if unit.source:
                findings.append(source_excess(unit, p_kw, q_kvar, messages.scale.mva * 1e3))
        return worst_of_each_kind(findings)
