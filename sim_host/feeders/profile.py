"""A profile: evenly spaced times, each with its conditions."""

import logging
import re
from collections import Counter
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from agent.errors import InputError
from agent.formats.document import did_you_mean
from agent.grid.conditions import Conditions
from agent.grid.horizon import Horizon
from sim_host.feeders.tables.numbers import Numbers
from sim_host.feeders.tables.table import CellRow, CellTable, key_of, read_csv
from sim_host.model.conditions import ALL, VARIABLES, conditions_from, names_of
from sim_host.model.feeder import Feeder

DAY = 86_400
COLUMNS = ("time", "load", "sun")
MOST = {"load": 10.0, "sun": 1.5}  # more is a percentage or a power, not a factor
HOUR, LATEST_CLOCK_CHANGE = 3600, 4 * 3600  # clocks are changed by an hour, in the small hours

_CLOCK = re.compile(r"([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9])(?:\.0+)?)?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE)


class Profile(NamedTuple):
    steps: tuple[Conditions, ...]
    step_s: float

    def horizon(self) -> Horizon:
        return Horizon(self.step_s / HOUR, self.steps)

    @property
    def repeats(self) -> bool:
        """Whether it is one whole day with no date, so that its first row follows its last."""
        return bool(_CLOCK.fullmatch(self.steps[0].time)) and len(self.steps) * self.step_s == DAY

    def position(self, now: datetime) -> float:
        """In steps from its start. Times of day repeat daily on `now`'s clock."""
        first, length = seconds_of(self.steps[0].time) or 0.0, len(self.steps) * self.step_s
        clock = now.replace(tzinfo=UTC).timestamp()
        if _CLOCK.fullmatch(self.steps[0].time):
            lead = max(DAY - length, 0) / 2
            return ((clock - first + lead) % DAY - lead) / self.step_s
        zoned = datetime.fromisoformat(self.steps[0].time).tzinfo
        return ((now.timestamp() if zoned else clock) - first) / self.step_s

    def in_force(self, now: datetime) -> int:
        """The step. Beyond the profile, its nearer end holds."""
        return min(max(int(self.position(now)), 0), len(self.steps) - 1)

    def step_at(self, time: str) -> int | None:
        """The first step at this time, however it is spelt."""
        wanted = seconds_of(time)
        return next((n for n, step in enumerate(self.steps) if seconds_of(step.time) == wanted), None)


def seconds_of(text: str) -> float | None:
    """A time of day since midnight, or a date and time since 1970. None if it is neither."""
    if clock := _CLOCK.fullmatch(text):
        hours = int(clock[1])
        if clock[4]:
            if not 1 <= hours <= 12:
                return None
            hours = hours % 12 + 12 * (clock[4].lower() == "p")
        return 3600 * hours + 60 * int(clock[2]) + int(clock[3] or 0)
    try:
        when = datetime.fromisoformat(text)
    except ValueError:
        return None
    return when.replace(tzinfo=when.tzinfo or UTC).timestamp()


def read_profile(path: Path, feeder: Feeder, priced: bool = True) -> Profile:
    """It may lack the columns that nothing needs. Unless it is `priced`, any prices are passed over."""
    table = read_csv(path, COLUMNS)
    problems, columns = table.problems, _meanings(table, feeder, priced)
    lit = {name for variable, name in columns.values() if variable in ("sun", "available_kw")}
    needed = {
        "time": True,
        "load": not any(variable.startswith("load") for variable, _ in columns.values()),
        "sun": not lit.issuperset(names_of(feeder, "solar unit")),
    }
    for key in (key for key in COLUMNS if needed[key] and key not in table.columns):
        problems.append(f"{path}, row {table.header_row}: there is no column {key!r}. Add it.")
    if len(table.rows) < 2:
        problems.append(f"{path}: a profile needs two rows or more, to show the length of a step. Add some.")
    if problems:
        raise InputError(*problems)

    numbers, times, rows = Numbers(table, list(columns)), [], []
    for row in table.rows:
        times.append(_value(table, numbers, row, "time", "time"))
        given: dict[str, dict[str, float]] = {}
        for key, (variable, name) in columns.items():
            given.setdefault(variable, {})[name] = _value(table, numbers, row, key, variable)
        rows.append(given)
    if problems:
        raise InputError(*problems)
    steps = (
        conditions_from(feeder, given, row.cells["time"].text) for row, given in zip(table.rows, rows, strict=True)
    )
    return Profile(tuple(steps), _step(table, times))


def _meanings(table: CellTable, feeder: Feeder, priced: bool) -> dict[str, tuple[str, str]]:
    """For the key of each column that is read, such as `sun` or `load_kw_27`: its variable, and whose it is."""
    names = {key: names_of(feeder, variable.subject) for key, variable in VARIABLES.items()}
    found = {}
    for key, heading in table.headings.items():
        variables = [variable for variable in VARIABLES if key.startswith(variable)]
        if variables == ["price"] and not priced:
            if key != "price":
                place = table.place(table.header_row, key)
                logging.warning("%s: %r is not read, since prices need a 'horizon'.", place, heading[:60])
            continue
        if not variables:
            continue
        if key in VARIABLES and VARIABLES[key].common:
            found[key] = key, ALL
            continue
        for variable in variables:  # `load` comes before `load_kw`, since a bus may be called kw_27
            name, known = heading.strip()[len(variable) + 1 :], names[variable]
            matches = [name] if name in known else [each for each in known if key_of(f"{variable}_{each}") == key]
            if len(matches) == 1:
                found[key] = variable, matches[0]
                break
        else:
            place, subject = table.place(table.header_row, key), VARIABLES[variable].subject
            hint = did_you_mean(name, known[:5000])
            slip = f"{place}: {heading[:60]!r} names no {subject} of {feeder.name}.{hint}"
            if key.startswith(("load", "sun", "price")):
                table.problems.append(f"{slip} Correct it.")
            else:  # a column of the user's own may well start with such a word
                logging.warning("%s It is not read.", slip)
    return found


def _value(table: CellTable, numbers: Numbers, row: CellRow, key: str, variable: str) -> float:
    """A problem is added to the table's, and gives 0."""
    try:
        if key not in row.cells:
            raise ValueError("is empty. Give a value in every row.")
        cell = row.cells[key]
        if variable == "time":
            if (seconds := seconds_of(cell.text)) is None:
                raise ValueError(f"is {cell.text[:60]!r}. Write it like 13:45, 13:45:30 or 2025-06-21 13:45.")
            return seconds
        value, allowed = numbers.read(cell), VARIABLES[variable]
        if variable in MOST and not 0 <= value <= MOST[variable]:
            raise ValueError(f"is {value:g}. Give a factor from 0 to {MOST[variable]:g}, where 1 is the feeder's own.")
        if not allowed.least <= value <= allowed.most:
            raise ValueError(f"is {value:g}. {allowed.mend}")
        return value
    except ValueError as error:
        table.problems.append(
            f"{table.place(row.number, key)}: {key!r} {str(error).replace(', or leave it empty', '')}"
        )
        return 0.0


def _step(table: CellTable, times: list[float]) -> float:
    gaps = [round(now - before, 3) for before, now in pairwise(times)]
    gaps = [gap + DAY * (before < DAY and gap < -DAY / 2) for before, gap in zip(times, gaps, strict=False)]  # midnight
    ((step, _),) = Counter(gaps).most_common(1)
    changed_at = -1.0 * DAY  # seconds from the start
    for number, (row, before, gap) in enumerate(zip(table.rows[1:], times, gaps, strict=False)):
        place, shown = table.place(row.number, "time"), row.cells["time"].text
        local = _CLOCK.fullmatch(shown) or datetime.fromisoformat(shown).tzinfo is None
        early = 1 <= step <= HOUR and before % DAY < LATEST_CLOCK_CHANGE and number * step - changed_at >= DAY
        if abs(gap - step) == HOUR and early and local:
            way, changed_at = "forward" if gap > step else "back", number * step
            logging.warning("%s: the clocks are taken to have gone %s an hour at %s.", place, way, shown)
            continue
        if gap < 1:
            raise InputError(f"{place}: {shown} is not a second or more after the row above. Sort the rows by time.")
        if gap != step:
            raise InputError(
                f"{place}: {shown} is {gap:g} s after the row above, but the usual step is {step:g} s. "
                "Space the rows evenly."
            )
    return step
