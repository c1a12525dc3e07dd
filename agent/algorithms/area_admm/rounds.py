"""The rounds that all five variants share. Numbers in brackets are Biswas, Hasan and Kamalasadan's equations.

At a boundary, each of the two areas has its own x = (P, Q, v), which must equal their common y (6). With f an area's
share of the objective and beta its multipliers, the augmented Lagrangian (2) is the sum over the areas of

    f(x) + beta (x - y) + rho (x - y)^2 / 2

A round minimises it over x (3), which is (12) with w = y - beta / rho (11). Then y becomes the mean of the two x (7),
and beta grows by rho (x - y) (5). Together these are their update of w, (13), (39) and (42), once that has the
neighbour's new x. We keep beta, not w, so a change of rho leaves the multiplier as it was.
"""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Literal

import numpy as np

from agent.algorithms.area_admm.local import Array, LocalProblem
from agent.algorithms.area_admm.survey import AreaScale, survey
from agent.algorithms.common.radial import Tree, tree_of
from agent.algorithms.common.relaxation import ASK_NEWTON, TIGHT, is_inexact, not_tight
from agent.grid.area import Area
from agent.runtime.method import Finding, Links, Outcome
from agent.runtime.settings import Settings

# The paper's.
PAPER_TOLERANCE = 1e-3  # epsilon in (10); we take it in p.u. on 1 MVA
XI, TAU = 0.1, 1.0  # the dead band and the step of (14)
# Ours. The feeders that they were chosen on are not recorded; the tests hold them to case33bw, 69 and 141 with PV.
TOLERANCE = 1e-6  # p.u. for squared voltage, and of the feeder's load for power
MAX_ITERATIONS = 5000
RHO = 3.0  # with the objective on the survey's base, for a boundary that carries the whole load
VOLTAGE_WEIGHT = 30.0  # v moves far less than power does
DUAL_WEIGHT = 0.1  # prices need less precision than flows: near the optimum, the objective is flat
LEAST_RHO, MOST_RHO = 1e-2, 1e4  # relative to where it starts
PERIOD = 5  # rounds between changes of rho, so that each shows its effect before the next
MOST_FAILURES = 10  # rounds in a row with a failed local solve
MOST_PRICE = 1e5  # in objective bases per load or per p.u.; no feasible feeder needs more

SOLVED, FAILED, INFEASIBLE = 0.0, 1.0, 2.0  # an area's trouble, as it travels


@dataclass(frozen=True)
class Variant:
    decentralised: bool = False  # neighbours swap x; otherwise the parent collects it and hands back y
    balance: Literal["feeder", "boundary"] | None = None  # whose residuals steer rho
    accelerated: bool = False


class Boundaries:
    """One row for each port. Both ends of a boundary do the same arithmetic, so rho never has to travel."""

    def __init__(self, tree: Tree, scale: AreaScale, links: Links) -> None:
        size = np.array([scale.rows[j].size for j in tree.row_of_port])
        draw = np.array([scale.rows[j].draw for j in tree.row_of_port], dtype=complex) / size
        share, ones = size / scale.mva, np.ones_like(size)
        self._links = links
        self._to_mva = np.column_stack([size, size, ones])
        self._to_load = np.column_stack([share, share, ones])
        self._first_rho = RHO * np.outer(share, [1.0, 1.0, VOLTAGE_WEIGHT])
        self.rho = self._first_rho.copy()
        self.y = np.column_stack([draw.real, draw.imag, scale.v * ones])
        self.beta = np.zeros_like(self.y)
        self.beta[:, 0] = scale.price * size / scale.objective_base  # the child buys power, and the parent sells it
        self.beta[links.children] *= -1
        self._gap = self._step = np.zeros_like(self.y)
        self._before = self.y, self.beta
        self._gamma, self._last_residual = 1.0, inf

    async def exchange(self, x: Array, decentralised: bool) -> None:
        """(7), by both areas or by the parent alone, and then (5)."""
        links = self._links
        if decentralised:
            for port, values in enumerate(x.tolist()):
                links.send(port, values)
            theirs = np.array(await links.gather(range(len(x)))).reshape(-1, 3)
            y, self._gap = (x + theirs) / 2, (x - theirs) / 2
        else:
            y = np.empty_like(x)
            if links.parent is not None:
                links.send(links.parent, x[links.parent].tolist())
            for port, copy in zip(links.children, await links.gather(links.children), strict=True):
                y[port] = (x[port] + copy) / 2
                links.send(port, y[port].tolist())
            if links.parent is not None:
                y[links.parent] = await links.receive(links.parent)
            self._gap = x - y
        self._step, self.y = y - self.y, y
        self.beta = self.beta + self.rho * self._gap

    def residuals(self, paper: bool) -> tuple[float, float]:
        """Primal and dual: the worst disagreement (44), and the worst movement of y (45)."""
        if paper:
            return _largest(self._gap * self._to_mva), _largest(self._step * self._to_mva)
        weight = DUAL_WEIGHT * self.rho / self._first_rho
        return _largest(self._gap * self._to_load), _largest(self._step * self._to_load * weight)

    def top_price(self) -> float:
        return _largest(self.beta / self._to_load)

    def balance_each(self) -> None:
        self.balance(np.abs(self._gap), np.abs(self._step) * np.sqrt(self.rho / self._first_rho))

    def balance(self, primal: Array | float, dual: Array | float) -> None:
        """(14), of which (40) drops the dead band."""
        factor = np.where(dual < XI * primal, 1 + TAU, np.where(primal < XI * dual, 1 / (1 + TAU), 1.0))
        self.rho = np.clip(self.rho * factor, LEAST_RHO * self._first_rho, MOST_RHO * self._first_rho)

    def accelerate(self, residual: float) -> None:
        """Nesterov's extrapolation, begun again whenever the feeder's residual grows."""
        gamma = self._gamma if residual < self._last_residual else 1.0
        self._gamma, self._last_residual = (1 + sqrt(1 + 4 * gamma * gamma)) / 2, residual
        momentum = (gamma - 1) / self._gamma  # alpha - 1, in (17) as corrected
        (y, beta), self._before = self._before, (self.y, self.beta)
        self.y = self.y + momentum * (self.y - y)  # (15)
        self.beta = self.beta + momentum * (self.beta - beta)  # (16)


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


async def solve(variant: Variant, area: Area, links: Links, settings: Settings) -> Outcome:
    tree = tree_of(area, links.layouts)
    scale = await survey(area, tree, links, settings.objective)
    problem, boundaries = LocalProblem(tree, scale, settings.objective), Boundaries(tree, scale, links)
    paper = settings.stop == "paper"
    tolerance = settings.tolerance or (PAPER_TOLERANCE if paper else TOLERANCE)
    failures = 0

    while True:
        ending = problem.solve(boundaries.y - boundaries.beta / boundaries.rho, boundaries.rho)  # (11), (12)
        x = problem.boundary()
        # An area's constraints never change, so after one solution any other verdict is only numerical trouble.
        impossible = x is None and ending == "PrimalInfeasible"
        await boundaries.exchange(boundaries.y if x is None else x, variant.decentralised)
        own = INFEASIBLE if impossible else SOLVED if ending == "Solved" else FAILED
        primal, dual, price, trouble = await links.agree([*boundaries.residuals(paper), boundaries.top_price(), own])
        residual, failures = max(primal, dual), failures + 1 if trouble else 0
        if area.source is not None:
            links.record(problem.source_kw(), residual)
        await links.end_round()
        if trouble == INFEASIBLE:
            said = f"the area of bus {area.name} cannot meet its limits, whatever its neighbours do"
            findings = [Finding("area", area.name, f"{said}; --algorithm newton names the limit", len(area.buses))]
            return Outcome("infeasible", links.round, findings=findings if impossible else [])
        settled = residual <= tolerance and not trouble  # (10)
        stuck = failures >= MOST_FAILURES or price > MOST_PRICE
        if settled or stuck or links.round >= (settings.max_iterations or MAX_ITERATIONS):
            break
        if variant.accelerated:
            boundaries.accelerate(residual)
        elif variant.balance and not trouble and links.round % PERIOD == 0:
            if variant.balance == "feeder":
                boundaries.balance(primal, dual)
            else:
                boundaries.balance_each()

    result = problem.outcome(priced=settings.objective == "cost")
    result.iterations = links.round
    waste, row = problem.waste()
    (worst,) = await links.agree([waste / scale.mva])
    if is_inexact(worst, residual, settled, sound=not trouble and not stuck):
        result.status = "inexact"
        if waste > TIGHT * scale.mva:
            detail = f", most of all in line {tree.line_name(row)}"
            result.findings = [not_tight(f"the area of bus {area.name}", waste * 1e3, waste, detail)]
    elif settled:
        result.status = "converged"
    elif price > MOST_PRICE:
        result.message = f"the areas cannot agree at any price, so the limits probably cannot be met; {ASK_NEWTON}"
    else:
        result.message = f"the areas did not agree in {links.round} rounds; {ASK_NEWTON}"
        if ending != "Solved":
            result.findings = [
                Finding("solver", area.name, f"Clarabel failed in the area of bus {area.name} ({ending})")
            ]
    return result
