"""One period of control: which runs it takes, and which of them stands. It has no I/O, and is given its clock."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

from agent.daemon.core import MOST_AGAIN
from agent.feedback import MOST_RUNS
from agent.grid.horizon import FREE, KEPT
from sim_host.execution.transport import Clock, Job, Purpose
from sim_host.results.solution import Solution

Solve = Callable[[Job], Awaitable[Solution]]  # one checked run, whose set-points have been written on return
Measure = Callable[[Solution], Mapping[str, float]]  # the voltages that the host sees once a solution is in force


async def control_period(solve: Solve, job: Job, clock: Clock, measure: Measure | None = None) -> Solution:
    """In a rolling plan, a limit that cannot be met later must not fail this period, which is then solved alone.

    The batteries keep their energy for that, unless this period's own limits need it.
    """
    solution = first = await _with_feedback(solve, job, clock, measure)
    if job.horizon is None:
        return solution
    for end in (KEPT, FREE):
        # A run that ends before its first iteration has failed on a device, and not on the plan.
        if solution.status not in ("infeasible", "not_converged") or not solution.iterations:
            break
        alone = job.horizon._replace(conditions=job.horizon.conditions[:1], end=end)
        solution = await _with_feedback(solve, job._replace(horizon=alone), clock, measure)
    return replace(solution, failed_plan=first) if solution is not first and solution.valid else solution


async def _with_feedback(solve: Solve, job: Job, clock: Clock, measure: Measure | None) -> Solution:
    """A run, and more while a unit changes its ways or the meters' offsets still move.

    The last valid run stands, unless the plant has since shown it to be wrong.
    """
    solution = await solve(job)
    runs, allowed, iterations = 1, MOST_RUNS, solution.iterations
    while solution.valid and job.purpose is Purpose.CONTROL:
        outdated = bool(solution.delivery and solution.delivery.again) and allowed < MOST_RUNS + MOST_AGAIN
        allowed += outdated
        if not (outdated or (solution.wants_another_run and runs < allowed)):
            break
        if job.settings.feedback:
            await clock.sleep(job.settings.settling_s)
            readings = job.readings._replace(voltages=measure(solution)) if measure else job.readings
            job = job.with_settings(repeat=True)._replace(readings=readings)
        again = await solve(job)
        runs, iterations = runs + 1, iterations + again.iterations
        if not (again.valid or outdated or again.violations):
            solution.notes.append(f"A further run with the measured voltages failed: {again.message}")
            break
        solution = again
    solution.runs, solution.all_iterations = runs, iterations
    return solution
