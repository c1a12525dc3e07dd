"""Judges the agents' answers: the AC check under each of the problem's conditions, and then its couplings."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any

from agent.grid.conditions import FAULTS
from agent.grid.elements import place_ids
from agent.grid.layouts import Layouts
from agent.grid.problem import Problem, as_measured, problem_of, with_offsets
from agent.memory import making_rows
from agent.runtime.method import Outcome, explain, is_whole, most_severe
from agent.runtime.settings import Settings
from sim_host.model.feeder import Feeder
from sim_host.results import advice
from sim_host.results.ac_check import check_answer, meets_limits_as_given
from sim_host.results.binding import binding_limits
from sim_host.results.solution import Answers, Point, Solution

MOST_PROBLEMS = 3  # of the AC check, in one message
_GRAVITY = ("converged", "inexact", "not_converged", "infeasible", "unreachable")


@making_rows()
def judge(feeder: Feeder, settings: Settings, answers: Answers, layouts: Layouts | None = None) -> Solution:
    """`layouts` serve the checks of many runs of one feeder."""
    # The agents' own verdict is that of the one that fared worst.
    status = max((outcome.status for outcome in answers.outcomes), key=_GRAVITY.index)
    message = explain(outcome for outcome in answers.outcomes if outcome.status == status)
    solution = Solution(feeder, settings, answers, status, message)
    solution.offsets = _offsets(answers)

    problem = problem_of(as_measured(feeder, answers.readings).as_run(settings))
    solution.notes += advice.on_problem(feeder, settings, problem.conditions)
    if feeder.horizon is None:
        _judge_solve(solution, problem, layouts or Layouts())
    elif status == "converged":  # otherwise the trouble may lie in any period, so there is no point to show
        _judge_plan(solution, problem, layouts or Layouts())

    # An answer that lacks part of the rack may be used, but must not pass for that of the whole.
    lacks = [why.message for why in answers.readings.restrictions.values() if why.kind in FAULTS]
    if answers.stood_in_for:
        lacks.insert(0, f"the host stands in for {', '.join(answers.stood_in_for.values())}, which does not answer")
    if lacks and solution.valid:
        solution.status = "degraded"
    if not solution.valid:  # then nothing is done about what the meters show
        lacks += (worst.message for worst in most_severe(solution.violations))
    solution.message = ". ".join(filter(None, (*lacks, solution.message)))
    return solution


def _judge_solve(solution: Solution, problem: Problem[Feeder], layouts: Layouts) -> None:
    feeder, settings = with_offsets(problem.at(0), solution.offsets or {}), solution.settings
    if solution.status == "infeasible" and meets_limits_as_given(feeder):
        solution.fail(f"{settings.algorithm} found no answer, although the file's own set-points meet every limit")
    if (point := _add_point(solution, feeder, solution.answers.outcomes, layouts)) is None:
        return
    if solution.valid:
        solution.value = point.check.value
        solution.notes += advice.on_answer(feeder, settings, point.check)
    elif solution.status == "infeasible" and point.check.flow.converged:
        kinds = {finding.kind for outcome in solution.answers.outcomes for finding in outcome.findings}
        if more := advice.on_infeasible(feeder, settings, point.check.flow, kinds):
            solution.message = "\n".join([f"{solution.message}.", *more])


def _judge_plan(solution: Solution, problem: Problem[Feeder], layouts: Layouts) -> None:
    """Of a rolling plan only the first period is applied, so only that one is given, checked and valued."""
    horizon, outcomes = problem.grid.horizon, solution.answers.outcomes
    assert horizon is not None
    if horizon.rolling:
        _judge_solve(solution, problem, layouts)
    for number, time in enumerate(() if horizon.rolling else horizon.times):
        _add_point(solution, problem.at(number), [outcome.periods[number] for outcome in outcomes], layouts)
        if not solution.valid:
            solution.message, solution.points = f"at {time}, {solution.message}", []
            break
    if not solution.valid:
        return

    outputs = [solution.outputs(number) for number in range(len(solution.points))]
    coupled = [(coupling, [period[coupling.unit.id].real for period in outputs]) for coupling in problem.couplings]
    if breaches := [breach for coupling, p_kw in coupled for breach in coupling.breaches(p_kw)]:
        solution.fail(f"the agents stopped, but {breaches[0]}")
    elif not horizon.rolling:
        solution.value = sum(point.check.value for point in solution.points) * horizon.hours
        if solution.settings.objective == "cost":
            solution.value += sum(coupling.cost(p_kw) for coupling, p_kw in coupled)


def _add_point(solution: Solution, feeder: Feeder, outcomes: Sequence[Outcome], layouts: Layouts) -> Point | None:
    """Put the agents' numbers for one condition through the AC check. The solution fails if they do."""
    areas, settings = solution.answers.areas, solution.settings
    if not all(map(is_whole, outcomes, areas)):
        if solution.valid:
            solution.fail("the method gave no finite value for some bus or generator")
        return None

    # From the areas' order to the feeder's.
    places, order = [place_ids(area.buses) for area in areas], place_ids(feeder.buses)
    vm_pu = _in_order(places, (map(float, outcome.vm_pu) for outcome in outcomes), order)
    va_deg = _in_order(places, (map(float, outcome.va_deg) for outcome in outcomes), order)
    prices = _in_order(places, (map(float, outcome.price) for outcome in outcomes), order)
    units = [[unit.id for unit in area.generators] for area in areas]
    powers = (map(complex, outcome.p_kw, outcome.q_kvar) for outcome in outcomes)
    power = _in_order(units, powers, [unit.id for unit in feeder.generators])

    check = check_answer(feeder, settings.objective, vm_pu, power, None if None in va_deg else va_deg, layouts)
    infeasible = any(outcome.status == "infeasible" for outcome in outcomes)  # so its multipliers are no prices
    solution.points.append(point := Point(feeder, vm_pu, [None] * len(prices) if infeasible else prices, check))
    if solution.valid and check.problems:
        problems = "; ".join(problem.message for problem in check.problems[:MOST_PROBLEMS])
        mend = "; the paper's test stops too early" if settings.stop == "paper" else ""
        solution.fail(f"the agents stopped, but in the AC check {problems}{mend}")
    elif solution.valid:
        point.binding = binding_limits(check, settings.objective, areas, outcomes)
    return point


def _offsets(answers: Answers) -> dict[str, float] | None:
    corrected = [
        (area, own.feedback) for area, own in zip(answers.areas, answers.outcomes, strict=True) if own.feedback
    ]
    pairs = (zip(place_ids(area.buses), feedback.offsets, strict=True) for area, feedback in corrected)
    return dict(chain(*pairs)) if corrected else None


def _in_order(names: Sequence[Sequence[str]], values: Iterable[Iterable[Any]], order: Sequence[str]) -> list[Any]:
    """Each area's values, in the feeder's `order`. None stands for those that an area did not give."""
    if len(names) == 1 and names[0] == order:
        given = list(islice(chain(*values), len(order)))
        return given + [None] * (len(order) - len(given))
    found = {
        name: value for own, theirs in zip(names, values, strict=True) for name, value in zip(own, theirs, strict=False)
    }
    return list(map(found.get, order))
