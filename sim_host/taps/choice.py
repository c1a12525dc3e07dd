"""The positions that `--taps` chooses, and what they add to the result."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from agent.errors import InputError
from agent.grid.conditions import Conditions, under
from agent.runtime.settings import Settings
from sim_host.execution.events import Publish, TapTrial
from sim_host.execution.in_memory import InMemory
from sim_host.execution.runner import Runner
from sim_host.execution.suitability import method_for
from sim_host.model.feeder import Feeder
from sim_host.model.validate import amended
from sim_host.results.result import Result, inputs_of
from sim_host.results.solution import Solution
from sim_host.taps.search import search
from sim_host.taps.trials import Trials, at_positions, positions_of

MOST_DEVICES = 24
SAME_POSITION = 1e-3  # of a step, as a file may give a tap with few digits


@dataclass(frozen=True)
class Choice:
    given: Feeder  # with the file's own positions
    chosen: Feeder
    continuous_value: float | None
    trials: int
    seconds: float

    @property
    def moves(self) -> bool:
        """Whether any position differs from the file's."""
        pairs = zip(positions_of(self.given), positions_of(self.chosen), strict=True)
        return any(abs(old - new) > SAME_POSITION for old, new in pairs)

    def added_to(self, result: Result) -> Result:
        """`result` is that of the chosen feeder."""
        result["inputs"] = inputs_of(self.given)
        result["taps"] = [
            {"id": new.id, "tap": round(new.tap) if new.sections else new.tap, "was": old.tap}
            for old, new in zip(self.given.taps, self.chosen.taps, strict=True)
        ]
        result["capacitors"] = [
            {"id": new.id, "steps_on": round(new.steps_on), "was": old.steps_on}
            for old, new in zip(self.given.capacitors, self.chosen.capacitors, strict=True)
        ]
        value, beyond = self.continuous_value, None
        if value is not None and result.value is not None:
            value = (max if result.objective == "der" else min)(value, result.value)
            beyond = abs(result.value - value)
        summary: dict[str, Any] = {"trials": self.trials, "seconds": self.seconds}
        result["tap_search"] = summary | {"continuous_value": value, "continuous_gain": beyond}
        if result.status == "infeasible":
            found = f"None of {self.trials} trials of taps and capacitors met every limit at whole positions."
            result["message"] = f"{found} At the best of them:\n{result.message}"
        return result


def choose_positions(
    feeder: Feeder,
    unmoved: Collection[str],
    conditions: Conditions,
    settings: Settings,
    compiled: bool | None,
    publish: Publish,
) -> Choice:
    """The search runs in this process, under these `conditions`. The `unmoved` stay as the feeder has them."""
    taps = tuple(changer for changer in feeder.taps if changer.id not in unmoved)
    feeder = amended(feeder, taps=taps, capacitors=tuple(bank for bank in feeder.capacitors if bank.id not in unmoved))
    _require_suitable(feeder, settings)
    feeder, began = amended(feeder, options={**feeder.options, "taps": True}), time.monotonic()
    unpaced = replace(settings, pace_ms=0.0, feedback=False)

    def solve(moved: Feeder) -> Solution:
        publish(TapTrial(len(trials.made) + 1))
        return Runner(moved, unpaced, InMemory(compiled)).once()

    trials = Trials(under(feeder, conditions).as_run(settings), settings, solve)
    whole, continuous = search(trials, positions_of(feeder))
    value = trials.sign * continuous.value if continuous.feasible else None
    return Choice(feeder, at_positions(feeder, whole.positions), value, len(trials.made), time.monotonic() - began)


def _require_suitable(feeder: Feeder, settings: Settings) -> None:
    origin, count = feeder.origin or feeder.name, len(feeder.taps) + len(feeder.capacitors)
    method_for(feeder, settings)
    if settings.algorithm != "newton":
        raise InputError(
            f"--taps compares exact optima, so it needs newton. Leave out --algorithm {settings.algorithm}."
        )
    if not count and feeder.options.get("balanced"):
        raise InputError(f"{origin}: a balanced equivalent has no taps or capacitors to choose. Leave out --balanced.")
    if not count and feeder.options.get("three_phase"):
        raise InputError(f"{origin}: a pandapower net's taps are chosen only when balanced. Leave out --three-phase.")
    if not count:
        raise InputError(
            f"{origin}: --taps finds no tap changer or switched capacitor. Give a line tap_min, tap_max and "
            "tap_steps, or list 'capacitors'; docs/taps.md says what counts in OpenDSS and pandapower."
        )
    lines, buses = {line.id for line in feeder.lines}, {bus.id for bus in feeder.buses}
    strays = [c.id for c in feeder.taps if not lines.issuperset(c.lines)]
    if strays := strays + [bank.id for bank in feeder.capacitors if bank.bus not in buses]:
        raise InputError(f"{origin}: {strays[0]!r} has lost its line or bus. Remove it from the taps or capacitors.")
    if count > MOST_DEVICES:
        raise InputError(
            f"{origin}: --taps chooses at most {MOST_DEVICES} tap changers and capacitors, and this feeder has "
            f"{count}. Fix some by taking away their ranges or controls."
        )
