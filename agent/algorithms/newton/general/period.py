"""An area's unknowns and equations at one time. A single solve has one period, and a plan has many."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from agent.algorithms.newton.general.limits import Bounds, Derivatives
from agent.algorithms.newton.general.network import StampedArea
from agent.algorithms.newton.general.terms import MULTIPLIER, SLOT, Array, Pattern, is_primal, places, summed
from agent.algorithms.newton.general.wiring import Wiring
from agent.algorithms.newton.step_control import HARD, LIFTED, Goal, Move, Residuals, StepLimits
from agent.algorithms.newton.survey import Survey, tie_number
from agent.grid.area import Area

MOST_SWING = 0.25  # of a voltage in one step
LIVE = 0.25  # a squared voltage with no load, below which a node is a neutral in all but name
TYPICAL_BUSES = 3.0  # whose load is a natural unit of power for one bus's equations
OPENING_STEPS, BLOCKED = 3, 0.1  # so early, a step this short widens the slacks that block it; tuned on PGLib
FLOW_CONVEXITY = 0.1
ENVELOPE = "envelope"  # in place of an objective: a corner has none of its own


class Period:
    """Its `x` and `dx` are views of the model's, which makes the moves."""

    x: Array
    dx: Array

    def __init__(self, area: Area, objective: str, survey: Survey, share: float, before: "Period | None") -> None:
        """`share` is its length, in whole periods. It shares what it can with the one `before`."""
        wiring = before.network.wiring if before else Wiring(area, survey.scale.mva, survey.meshed)
        self.network: StampedArea = StampedArea(wiring, area, objective, survey.scale)
        self.share = share
        self._balanced = not area.three_phase
        # With `der`, only the grid's limits hold the generators back, so wider slacks would let them run away.
        self._widens = self._balanced and objective not in ("der", ENVELOPE)
        self.of_children = [
            np.array(wiring.slots_at(bus, wiring.nodes_towards(bus, below)))
            for bus, below, role in area.ports
            if role == "child"
        ]
        self.below, self.above, self.inner = self._split_unknowns(survey)

        # The Hessian's entries, in the order in which `assemble` gives them.
        network, size = self.network, self.network.slots.size
        blocks = [*(terms.at for terms in network.terms), *network.limits.blocks(), np.arange(size)[:, None]]
        if before and np.array_equal(before.inner, self.inner) and before.pattern.fits(blocks):
            self.pattern: Pattern = before.pattern
        else:
            self.pattern = Pattern((network.linear.hessian(), wiring.loss.hessian()), blocks)

        # Damping weighs a voltage and a flow alike where the flow is a typical bus's, whatever the size of the grid.
        self._primal = is_primal(np.arange(size))
        self._is_voltage = np.zeros(size, dtype=bool)
        self._is_voltage[places(np.concatenate([wiring.voltages, wiring.of_parent]))] = True
        buses = max(survey.scale.buses / TYPICAL_BUSES, 1.0)
        self._damped = np.zeros(size)
        self._damped[self.inner] = (self._primal * np.where(self._is_voltage, 1 / buses, buses))[self.inner]

        self.no_load = self.values = self.net = self.hessian = np.zeros(0)
        self._parts: Sequence[Derivatives] = []

    def _split_unknowns(self, survey: Survey) -> tuple[list[Array], Array, Array]:
        """The places of those in each child's bid, of those in ours, and of those that this area eliminates."""
        network, wiring = self.network, self.network.wiring
        ties = {tie_number(line): slots for line, slots in wiring.ties.items()}
        for number, conductors in chain(*survey.ties_below):
            if number not in ties:  # it only passes through, from a child's bid
                ties[number] = network.slots.take(conductors)

        def shared(nodes: Array, numbers: Iterable[int]) -> Array:
            slots = np.concatenate([nodes[:0], *(ties[number] for number in numbers)])
            return np.concatenate([places(nodes), places(nodes + MULTIPLIER), (slots[:, None] + range(SLOT)).ravel()])

        below = [shared(nodes, dict(own)) for nodes, own in zip(self.of_children, survey.ties_below, strict=True)]
        still_open = dict(survey.ties_above)
        closed = shared(wiring.of_parent[:0], ties.keys() - still_open)
        is_inner = np.zeros(network.slots.size, dtype=bool)
        is_inner[wiring.unknowns] = is_inner[network.unknowns] = is_inner[closed] = True
        is_inner[places(list(network.fixed))] = False
        return below, shared(wiring.of_parent, still_open), np.flatnonzero(is_inner)

    def flat_start(self) -> None:
        """Given the voltages with no load."""
        self.network.generators.start(self.x, midway=self._balanced)
        self.no_load = np.abs(self.network.wiring.service_phasors(self.x)) ** 2

    def fix_voltages(self) -> None:
        """The source's, which may differ from period to period."""
        for slot, voltage in self.network.fixed.items():
            self.x[slot : slot + 2] = voltage.real, voltage.imag

    def set_prices(self, price: float) -> None:
        x, network, price = self.x, self.network, price * self.share
        nodes = np.concatenate([network.wiring.voltages, network.wiring.of_parent])
        if self._balanced:
            x[nodes + MULTIPLIER] = price
        else:
            x[places(nodes + MULTIPLIER)] = price * x[places(nodes)]
            x[network.generators.slots[network.generators.is_source] + MULTIPLIER] = price

    def begin(self, mu: float, limits: int) -> None:
        self._steps, self._treatment = 0, limits
        self.network.legs.start(self.x, limits == HARD)
        self._hold_legs()
        self.bounds = Bounds(self.network.limits, self.network.limits.evaluate(self.x)[0], mu, limits)

    def carry_over(self, old: "Period", power: float, price: float) -> None:
        """With powers and prices multiplied by these. Every agent's copy is scaled alike, so all stay equal."""
        of_node = np.repeat(self._is_voltage[::SLOT], SLOT)
        of_node[places(self.network.generators.slots + MULTIPLIER)] = True
        primal, dual = np.where(self._is_voltage, 1.0, power), np.where(of_node, price, price * power)
        self.x[:] = old.x * np.where(self._primal, primal, dual)
        self.fix_voltages()
        self.network.generators.carry_over(self.x, old.network.generators, old.x)
        self.no_load = old.no_load

    def assemble(self, move: Move, goal: Goal, gradient: Array, change: Array) -> Residuals:
        """(G2) after the move. It fills `hessian` and adds to the two arrays; the residuals are those of the limits."""
        network, x, size = self.network, self.x, len(self.x)
        # The bounds follow the move, and legs that have crossed a jump too often get new ones.
        if move.primal:
            self.bounds.advance(move)
            self._steps += 1
            if self._treatment == HARD and self._steps <= OPENING_STEPS and move.primal < BLOCKED and self._widens:
                self.bounds.widen_slacks(move.primal)
        goal = goal.weighted(self.share)
        if self._treatment == LIFTED and self._balanced:
            # With no limits, a transmission grid has no least loss, so each step is the shortest that meets the laws.
            goal, move = goal._replace(on_loss=0.0), move._replace(convexity=max(move.convexity, FLOW_CONVEXITY))
        self.values, self._parts = network.limits.evaluate(x)
        if network.legs.cross_jumps(x, move.primal):
            self._hold_legs()
            self.bounds.start_new(self.values, move.mu)

        # The linear equations, the loads, and the objective but for its voltages.
        linear, losses = self.pattern.constant
        loss = goal.on_loss * losses.times(x) if goal.on_loss else np.zeros(size)
        diagonal = np.zeros(size)
        gradient += linear.times(x) + loss
        gradient[places(network.wiring.voltages[:, None] + MULTIPLIER)] += goal.load_share * network.load
        value = float(x @ loss) / 2 + network.generators.add_objective(x, goal.on_generators, gradient, diagonal)
        diagonal[network.generators.at] += goal.damping + move.damping * network.area.three_phase
        diagonal += move.convexity * self._damped
        entries = [linear.values, goal.on_loss * losses.values]

        # The terms of the balances that are not linear.
        for terms in network.terms:
            slopes, hessians = terms.derivatives(x, goal.load_share)
            gradient += summed(terms.at, slopes, size)
            entries.append(hessians.ravel())

        # The bounds (G10). The objective (|V|^2 - 1)^2 acts on the same rows as the voltages' limits.
        weight, self.net, shift = self.bounds.condense(self.values, move.mu)
        net, v = self.net.copy(), self.values[network.voltage_rows].copy()
        deviation = (v - 1) * network.wiring.is_phase
        value += goal.on_voltage * float(deviation @ deviation)
        net[network.voltage_rows] += 2 * goal.on_voltage * deviation
        weight[network.voltage_rows] += 2 * goal.on_voltage * network.wiring.is_phase
        entries += network.limits.stamp(self._parts, weight, net, shift, gradient, change)
        self.hessian = np.concatenate([*entries, diagonal])
        primal, gap, infeasibility = self.bounds.residuals()
        v[network.wiring.across] = self.values[network.service_rows]
        return Residuals(primal, 0.0, gap, value, infeasibility, float(1 / v[self.live()].min(initial=1.0)))

    def step_limits(self, mu: float) -> StepLimits:
        found = self.bounds.step(self.network.limits.changes(self._parts, self.dx), mu)
        change, voltage = (self.network.wiring.service_phasors(each)[self.live()] for each in (self.dx, self.x))
        swing = float(np.abs(change / voltage).max(initial=0.0)) / MOST_SWING
        curvature = self.pattern.curvature(self.hessian, self.dx)
        return found._replace(inverse_primal=max(found.inverse_primal, swing), curvature=curvature)

    def live(self) -> Array:
        return np.asarray(self.network.wiring.is_service & (self.no_load > LIVE))

    def _hold_legs(self) -> None:
        limits, rows = self.network.limits, self.network.hold_rows
        limits.low[rows], limits.high[rows] = self.network.legs.holds()
