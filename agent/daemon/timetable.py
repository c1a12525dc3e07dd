"""When an area starts runs with no host: at the source always, and elsewhere once it has lost its parent."""

from dataclasses import replace
from math import inf

from agent.protocol.area_agent import Agent
from agent.protocol.run import Run
from agent.runtime.settings import Schedule

# In timeouts: a link is challenged once its last echo is this old, and then this often until it answers.
STALE, CHALLENGE_GAP = 1 / 3, 1 / 16
HEAD_START = 1 / 4  # of a timeout for each level, so that the highest of the areas that hear of no run leads the rest


class Timetable:
    def __init__(self, schedule: Schedule | None) -> None:
        """Only a source's area is given the schedule. The others learn it from a run that has `carry_on`."""
        if schedule and schedule.settings.carry_on:
            schedule = schedule._replace(settings=replace(schedule.settings, period_s=schedule.period_s))
        self._schedule = schedule
        self._leads = schedule is not None
        self._next_run_at, self._repeat_at = -inf, inf
        self._runs_in_period = 0
        self._watched_since = self._busy_at = inf
        self._challenge_at = -inf

    def opened(self, run: Run, now: float) -> None:
        if run.settings.job or run.leads:
            return
        settings = replace(run.settings, repeat=False)
        self._schedule = Schedule(settings.period_s, settings) if settings.carry_on and settings.period_s else None
        self._leads, self._busy_at, self._repeat_at = False, now, inf
        if not run.settings.repeat:
            self._next_run_at = now + settings.period_s

    def converged(self, run: Run, now: float) -> None:
        feedback = run.outcome and run.outcome.feedback
        if run.leads and feedback and feedback.again:
            from agent.feedback import MOST_RUNS  # only now, to save memory

            if self._runs_in_period < MOST_RUNS:
                self._repeat_at = now + run.settings.settling_s

    def keep(self, agent: Agent, has_job: bool, now: float) -> float:
        """Start a run if one is due. Returns when to ask again."""
        if self._schedule is None:
            return inf
        period_s, settings = self._schedule
        busy = has_job or agent.running  # a host's job comes first, and a slow run may finish
        again_at = self._watch(agent, self._schedule, busy, now) if settings.carry_on else inf
        if not self._leads:
            return again_at
        if now >= self._next_run_at:
            self._next_run_at, self._repeat_at, self._runs_in_period = now + period_s, inf, 1
            if not busy:
                agent.start(settings, now)
        elif now >= self._repeat_at:
            self._repeat_at, self._runs_in_period = inf, self._runs_in_period + 1
            if not busy:
                agent.start(replace(settings, repeat=True), now)
        return min(again_at, self._next_run_at, self._repeat_at)

    def _watch(self, agent: Agent, schedule: Schedule, busy: bool, now: float) -> float:
        """A link is lost when no challenge has been echoed for the timeout, so one that works one way is lost too."""
        from agent.pieces import boundary_in  # only now, to save memory

        timeout = schedule.settings.timeout
        self._watched_since = min(self._watched_since, now)
        self._busy_at = now if busy else self._busy_at
        ages = [now - max(channel.echoed_at, self._watched_since) for channel in agent.channels]
        agent.lost = {port for port, age in enumerate(ages) if age > timeout or agent.channels[port].blocked}
        if now >= self._challenge_at:
            self._challenge_at = now + CHALLENGE_GAP * timeout
            for channel, age in zip(agent.channels, ages, strict=True):
                if age > STALE * timeout:
                    channel.hello(now)
        patience = 2 * schedule.period_s + timeout * (1 + HEAD_START * boundary_in(agent.memory).depth)
        if any(agent.area.ports[port].role == "parent" for port in agent.lost) or now > self._busy_at + patience:
            self._leads = True  # until the parent starts a run again
        return self._challenge_at
