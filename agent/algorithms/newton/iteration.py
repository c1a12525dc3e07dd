"""The iteration that every agent follows, whatever model of the grid it holds."""

from typing import NamedTuple, Protocol

from agent.algorithms.common.scaling import Scale
from agent.algorithms.newton.diagnosis import Weakest, collapse
from agent.algorithms.newton.main_line import MainLine
from agent.algorithms.newton.step_control import (
    ELASTIC,
    FIRST_MU,
    HARD,
    LIFTED,
    WARM_MU,
    Goal,
    Move,
    Order,
    Residuals,
    StepControl,
    StepLimits,
    Tuning,
)
from agent.runtime.method import Finding, Links, Marginals, Outcome, Values
from agent.runtime.settings import Settings

MAX_ITERATIONS = 500
# The rest were tuned with those of `step_control`.
LEAST_VALUE = {"cost": 1e-3, "der": 1e-3, "loss": 1e-6, "voltage": 1e-6}  # of the scaled objective, for a relative gap
RELAXED_MU = 0.03
LEAST_DAMPING = 1e-9
RELAXED_DAMPING, RELAXED_LOSS = 1e-3, 1e-6  # most controls do not affect the excess at all, so they need steadying


class Stage(NamedTuple):
    goal: Goal
    limits: int  # HARD, ELASTIC or LIFTED
    price: float  # to start from
    mu: float


class AreaModel(Protocol):
    """An area's equations, once the survey is done. Its coroutines do their own exchanges with the neighbours."""

    links: Links
    scale: Scale
    tuning: Tuning

    async def flat_start(self, load_share: float) -> None:
        """Go to the flat start."""

    async def centre(self, price: float, mu: float, limits: int) -> float:
        """Take fresh slacks and multipliers. Returns the subtree's number of slacks."""

    async def resume(self, mu: float) -> float | None:
        """Start from the last answer in place of those two, if every agent still has it."""

    def remember(self) -> None:
        """Keep this answer for the next run."""

    async def tighten(self) -> bool:
        """After an answer, forbid what it does that no device can. Returns whether any agent had to."""

    def halve_generation(self) -> None: ...

    async def eliminate(self, move: Move, goal: Goal) -> Residuals:
        """Make the move, then pass the bids up."""

    def take_steps(self, message: Values) -> tuple[Order, Values]:
        """From the parent. Returns the source's order, and what follows the steps."""

    def substitute(self, mu: float) -> StepLimits:
        """Find the area's own steps, and how far they may go."""

    def steps_below(self, order: Order) -> list[Values]:
        """The message to each child."""

    def source_kw(self) -> float: ...

    def keep_within_ratings(self) -> None:
        """The stopping test is relative to the whole feeder, so it could leave a tiny inverter beyond its rating."""

    def outcome(self, status: str, message: str = "") -> Outcome: ...

    def marginals(self, unit: float) -> Marginals | None:
        """`unit` is the user's objective for one of ours."""

    def weakest(self) -> Weakest: ...

    def excesses(self) -> list[Finding]:
        """At the point that breaks the limits least."""


async def optimise(model: AreaModel, settings: Settings) -> Outcome:
    links, scale, objective = model.links, model.scale, settings.objective
    control = StepControl(
        model.tuning._replace(tolerance=settings.tolerance or model.tuning.tolerance), LEAST_VALUE[objective]
    )
    line = MainLine(links, control)
    await line.find()
    order, load_share, warm = Order.OPTIMISE, 1.0, settings.warm
    while order < Order.SOLVED:
        if order == Order.HALVE_LOAD:
            load_share *= 0.5
            model.halve_generation()
        stage = _stage(order, objective, scale, load_share, model.tuning.first_mu)
        warm_mu = stage.mu * (WARM_MU if settings.repeat else model.tuning.warm_mu)
        if warm and (pairs := await model.resume(warm_mu)) is not None:
            stage = stage._replace(mu=warm_mu)
        else:
            if order != Order.RELAX:
                await model.flat_start(load_share)
            warm, pairs = False, await model.centre(stage.price, stage.mu, stage.limits)
        control.restart(pairs, stage.mu, warm)
        order, warm = await _iterate(model, control, line, stage, settings.max_iterations or MAX_ITERATIONS), False
        if order == Order.SOLVED and await model.tighten():
            order = Order.OPTIMISE

    if order == Order.STALLED:
        return model.outcome("not_converged", f"newton did not settle in {links.round} iterations")
    if order == Order.OVERLOADED:
        return Outcome("infeasible", links.round, findings=[collapse(model.weakest(), load_share)])
    if order == Order.INFEASIBLE:
        outcome = model.outcome("infeasible")
        outcome.findings = model.excesses()
        return outcome
    model.keep_within_ratings()
    if settings.warm:
        model.remember()
    outcome = model.outcome("converged")
    unit = {"cost": scale.tariff * scale.mva, "voltage": scale.buses}.get(objective, 1e3 * scale.mva)
    outcome.marginals = model.marginals(unit)
    return outcome


def _stage(order: Order, objective: str, scale: Scale, load_share: float, first_mu: float) -> Stage:
    if order == Order.OPTIMISE:
        goal = Goal(1.0, float(objective == "loss"), (objective == "voltage") / scale.buses, load_share, LEAST_DAMPING)
        return Stage(goal._replace(concave=objective == "der"), HARD, scale.price, first_mu / scale.buses)
    if order == Order.RELAX:
        return Stage(Goal(0.0, RELAXED_LOSS, 0.0, load_share, RELAXED_DAMPING), ELASTIC, 0.0, RELAXED_MU)
    return Stage(Goal(0.0, 1.0, 0.0, load_share, LEAST_DAMPING), LIFTED, 0.0, FIRST_MU / scale.buses)


async def _iterate(model: AreaModel, control: StepControl, line: MainLine, stage: Stage, most_iterations: int) -> Order:
    """Step until the source orders something else."""
    links = model.links
    move = Move(primal=0.0, dual=0.0, mu=stage.mu, damping=0.0)
    while True:
        residuals = await model.eliminate(move, stage.goal)
        if links.parent is None:
            order = control.judge(residuals)
            links.record(model.source_kw(), control.residual())
            if order < Order.SOLVED and links.round >= most_iterations:
                order = Order.STALLED
            line.begin(residuals)
        else:
            order, note = model.take_steps(await links.receive(links.parent))
            line.follow(note)
        step_limits = model.substitute(move.mu) if order == Order.STEP else None
        for child, steps in zip(links.children, model.steps_below(order), strict=True):
            links.send(child, [*steps, *line.note_for(child)])
        if step_limits is None:
            return order
        move = await line.settle(step_limits)
        await links.end_round()
