"""What every scenario says, whatever its plant: the model, the method, the profile and how far to plan ahead."""

from collections.abc import Container
from dataclasses import dataclass, replace
from datetime import datetime
from math import ceil
from pathlib import Path
from typing import NamedTuple

from agent.daemon.config_file import read_settings
from agent.errors import InputError
from agent.formats.document import Document
from agent.grid.conditions import Conditions
from agent.grid.horizon import Horizon
from agent.runtime.settings import SCENARIO, Settings
from sim_host.execution.suitability import require_suitable
from sim_host.feeders import Feeder, load_profile
from sim_host.feeders.profile import HOUR, Profile, seconds_of
from sim_host.follow.federation.membership import Membership, read_membership
from sim_host.model.conditions import with_horizon
from sim_host.model.notes import warn

FORMAT = 1
USUAL = Settings(curtail=True, feedback=True)


class Lookahead(NamedTuple):
    """A rolling horizon: each step plans ahead on a forecast, and only its first period is applied."""

    forecast: Profile
    periods: int
    daily: bool = False  # it goes on into the next day; otherwise the horizon shrinks at the forecast's end

    def at_step(self, step: int, now: Conditions | None = None) -> Horizon:
        """The first period has the prices and source voltages of `now`, which are known by then."""
        rows = self.forecast.steps
        first, *later = (rows * (2 + self.periods // len(rows)) if self.daily else rows)[step : step + self.periods]
        if now is not None:
            limited = {name: kw for name, kw in first.available.items() if name in now.available}
            first = first._replace(available=limited, source_vm=now.source_vm, prices=now.prices or first.prices)
            first = first if now.price is None else first._replace(price=now.price)
        return Horizon(self.forecast.step_s / HOUR, (first, *later), rolling=True)

    def at_time(self, now: datetime, period_s: float) -> Horizon:
        """The first period is what is left of the forecast's row, but lasts as long as its set-points will."""
        step = self.forecast.in_force(now)
        left = min(step + 1 - self.forecast.position(now), 1.0)
        return self.at_step(step)._replace(first_share=max(left, period_s / self.forecast.step_s))


@dataclass(frozen=True)
class Scenario:
    name: str
    feeder: Feeder  # the agents' model; with `ahead`, it has the first step's horizon
    settings: Settings = USUAL
    profile: Profile | None = None
    ahead: Lookahead | None = None
    stand_in: bool = True
    membership: Membership | None = None  # if its plant is a HELICS federation

    def warn_of_unsent_columns(self, buses: Container[str], measured: Container[str], origin: Path) -> None:
        """Only a horizon takes a profile to the daemons of these buses. They read the `measured` units' power."""
        if self.profile is None or self.ahead:
            return
        given = self.profile.steps[0]
        for unit in (unit for unit in self.feeder.generators if unit.bus in buses):
            if unit.id in given.source_vm or (unit.id in given.available and unit.id not in measured):
                column = "source_voltage" if unit.source else "available_kw"
                warn(
                    f"{origin}: bus {unit.bus} is on a daemon, which does not get the profile's {column} for "
                    f"{unit.id}. Add a 'horizon'."
                )


class ScenarioFile:
    """Reads the keys that all scenarios have. A kind of plant reads its own from `root`. See docs/follow.md."""

    def __init__(self, path: Path, timeout_s: float, may_federate: bool = True) -> None:
        self.path, self.document = path, Document.load(path, kind="scenario", formats=(FORMAT,))
        self.root = root = self.document.root
        self._name, self._stand_in = root.text("name", path.stem), root.flag("stand_in", True)
        timeout = root.number("timeout_s", timeout_s, 0.2, 600)
        self.settings = read_settings(root, SCENARIO, replace(USUAL, timeout=timeout))
        self._day, self.horizon = root.integer("day", None, 1, 366), root.section("horizon")
        self._hours = self.horizon.number("hours", minimum=1e-3, maximum=8760) if self.horizon else 0.0
        if self.horizon and not self.settings.curtail:
            self.horizon.problem("a plan may always curtail solar units. Remove `curtail: false`, or 'horizon'.")
        self._helics = root.section("helics") if may_federate else None
        for key in ("plant", "events") if self._helics else ():
            if key in root:
                root.problem(f"{key!r} is for our own simulated plant, and not for a federation. Remove it.", key)

    def load(self, feeder: Feeder, profile_name: str, forecast_name: str = "", daily: bool = False) -> Scenario:
        """Once the keys are known to be right. With `daily`, a forecast of one whole day goes on into the next."""
        horizon, ahead = self.horizon, None
        profile = load_profile(self._beside(profile_name), feeder, self._day, bool(horizon)) if profile_name else None
        if horizon and profile:
            forecast = profile
            if forecast_name:
                forecast = _aligned(
                    load_profile(self._beside(forecast_name), feeder), profile, horizon.place("forecast")
                )
            periods = ceil(round(self._hours * HOUR / forecast.step_s, 9))
            ahead = Lookahead(forecast, periods, daily and forecast.repeats)
            feeder = with_horizon(feeder, ahead.at_step(0), horizon.place("hours"))  # shows that it is not too large
        require_suitable(feeder, self.settings, self.root.place("algorithm"))
        membership = read_membership(self._helics, feeder, profile.step_s) if self._helics and profile else None
        return Scenario(self._name, feeder, self.settings, profile, ahead, self._stand_in, membership)

    def _beside(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")


def _aligned(forecast: Profile, profile: Profile, place: str) -> Profile:
    """A forecast with no prices takes the profile's, and then ends with it."""
    rows, true = forecast.steps, profile.steps
    same_start = seconds_of(rows[0].time) == seconds_of(true[0].time)
    if forecast.step_s != profile.step_s or len(rows) < len(true) or not same_start:
        raise InputError(
            f"{place}: the forecast has {len(rows)} rows of {forecast.step_s:g} s from "
            f"{rows[0].time}, and the profile {len(true)} of {profile.step_s:g} s from {true[0].time}. "
            "Give it the profile's times, and any later ones."
        )
    if profile.horizon().is_priced and not forecast.horizon().is_priced:
        rows = tuple(row._replace(price=now.price, prices=now.prices) for row, now in zip(rows, true, strict=False))
    return forecast._replace(steps=rows)
