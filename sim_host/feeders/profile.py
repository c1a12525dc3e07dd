"""A profile: evenly spaced times, each with factors for the loads and the sun, and perhaps a price."""

import logging
import re
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from agent.errors import InputError
from agent.formats.document import did_you_mean
from agent.grid.elements import Generator
from agent.grid.horizon import Horizon
from agent.grid.readings import Readings
from sim_host.feeders.tables.numbers import Numbers
from sim_host.feeders.tables.table import CellRow, CellTable, key_of, read_csv
from sim_host.model.feeder import Feeder

DAY = 86_400
COLUMNS = ("time", "load", "sun")
MOST = {"load": 10.0, "sun": 1.5}  # more is a percentage or a power, not a factor
MOST_PRICE = 1e6  # per MWh, either way
HOUR, LATEST_CLOCK_CHANGE = 3600, 4 * 3600  # clocks are changed by an hour, in the small hours

_CLOCK = re.compile(r"([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9])(?:\.0+)?)?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE)


class Moment(NamedTuple):
    time: str  # as the file has it
    seconds: float  # since the first
    load: float
    sun: float
    price: float | None = None  # per MWh
    loads: Mapping[str, float] = {}  # factors by bus, in place of `load`
    suns: Mapping[str, float] = {}  # by generator

    def load_at(self, bus: str) -> float:
        return self.loads.get(bus, self.load)

    def sun_on(self, unit: str) -> float:
        return self.suns.get(unit, self.sun)


AS_FILED = Moment("", 0.0, 1.0, 1.0)


class Profile(NamedTuple):
    moments: tuple[Moment, ...]
    step_s: float

    def horizon(self) -> Horizon:
        times, _, load, sun, price, loads, suns = zip(*self.moments, strict=True)
        by_bus, by_unit = ({name: [row[name] for row in rows] for name in rows[0]} for rows in (loads, suns))
        return Horizon(self.step_s / HOUR, times, load, sun, () if price[0] is None else price, by_bus, by_unit)

    @property
    def repeats(self) -> bool:
        """Whether it is one whole day with no date, so that its first row follows its last."""
        return bool(_CLOCK.fullmatch(self.moments[0].time)) and len(self.moments) * self.step_s == DAY

    def position(self, now: datetime) -> float:
        """In steps from its start. Times of day repeat daily on `now`'s clock."""
        first, length = seconds_of(self.moments[0].time) or 0.0, len(self.moments) * self.step_s
        clock = now.replace(tzinfo=UTC).timestamp()
        if _CLOCK.fullmatch(self.moments[0].time):
            lead = max(DAY - length, 0) / 2
            return ((clock - first + lead) % DAY - lead) / self.step_s
        zoned = datetime.fromisoformat(self.moments[0].time).tzinfo
        return ((now.timestamp() if zoned else clock) - first) / self.step_s

    def in_force(self, now: datetime) -> int:
        """The step. Beyond the profile, its nearer end holds."""
        return min(max(int(self.position(now)), 0), len(self.moments) - 1)

    def step_at(self, time: str) -> int | None:
        """The first step at this time, however it is spelt."""
        wanted = seconds_of(time)
        return next((n for n, moment in enumerate(self.moments) if seconds_of(moment.time) == wanted), None)


def available_kw(unit: Generator, moment: Moment) -> float:
    return min(moment.sun_on(unit.id) * unit.p_max_kw if unit.solar else unit.p_max_kw, unit.kva)


def expected(feeder: Feeder, moment: Moment) -> Readings:
    """What meters would show if the feeder followed the profile."""
    factors = ((bus, moment.load_at(bus.id)) for bus in feeder.buses)
    loads = {bus.id: (factor * bus.p_kw, factor * bus.q_kvar) for bus, factor in factors}
    return Readings(loads, {unit.id: available_kw(unit, moment) for unit in feeder.generators if unit.solar})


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
    problems, singles = table.problems, _single_columns(table, feeder, priced)
    dark = all(unit.id in singles["sun"] for unit in feeder.generators if unit.solar)
    needed = ["time", *([] if singles["load"] else ["load"]), *([] if dark else ["sun"])]
    header = f"{path}, row {table.header_row}"
    problems += (f"{header}: there is no column {key!r}. Add it." for key in needed if key not in table.columns)
    if len(table.rows) < 2:
        problems.append(f"{path}: a profile needs two rows or more, to show the length of a step. Add some.")
    if problems:
        raise InputError(*problems)

    keys = [key for key in (*COLUMNS, *(["price"] if priced else [])) if key in table.columns]
    keys += [key for own in singles.values() for key in own.values()]
    numbers = Numbers(table, keys[1:])
    rows = [[_value(table, numbers, row, key) for key in keys] for row in table.rows]
    if problems:
        raise InputError(*problems)
    step, moments = _step(table, [row[0] for row in rows]), []
    for number, (row, values) in enumerate(zip(table.rows, rows, strict=True)):
        at = dict(zip(keys, values, strict=True))
        loads, suns = ({name: at[key] for name, key in singles[kind].items()} for kind in MOST)
        factors = at.get("load", 1.0), at.get("sun", 1.0), at.get("price"), loads, suns
        moments.append(Moment(row.cells["time"].text, number * step, *factors))
    return Profile(tuple(moments), step)


def _single_columns(table: CellTable, feeder: Feeder, priced: bool) -> dict[str, dict[str, str]]:
    """The keys of columns such as `load_27` and `sun_pv1`, by their kind and then by the id that they name."""
    found: dict[str, dict[str, str]] = {kind: {} for kind in MOST}
    for key, heading in table.headings.items():
        kind = next((kind for kind in (*MOST, "price") if key.startswith(kind) and key != kind), None)
        place = f"{table.place(table.header_row, key)}: {heading[:60]!r}"
        if kind is None or (kind == "price" and not priced):
            continue
        if kind == "price":
            table.problems.append(
                f"{place} would not be read: one '{kind}' serves the whole feeder. Rename or remove it."
            )
            continue
        ids = [bus.id for bus in feeder.buses] if kind == "load" else [u.id for u in feeder.generators if u.solar]
        name = heading.strip()[len(kind) + 1 :]
        matches = [name] if name in ids else [each for each in ids if key_of(f"{kind}_{each}") == key]
        if len(matches) == 1:
            found[kind][matches[0]] = key
        else:
            what = "bus" if kind == "load" else "solar unit"
            table.problems.append(
                f"{place} names no {what} of {feeder.name}.{did_you_mean(name, ids[:5000])} Correct it."
            )
    return found


def _value(table: CellTable, numbers: Numbers, row: CellRow, key: str) -> float:
    """A problem is added to the table's, and gives 0."""
    try:
        if key not in row.cells:
            raise ValueError("is empty. Give a value in every row.")
        cell = row.cells[key]
        if key == "time":
            if (seconds := seconds_of(cell.text)) is None:
                raise ValueError(f"is {cell.text[:60]!r}. Write it like 13:45, 13:45:30 or 2025-06-21 13:45.")
            return seconds
        value, most = numbers.read(cell), MOST["load" if key.startswith("load") else "sun"]
        if key == "price" and not abs(value) <= MOST_PRICE:
            raise ValueError(f"is {value:g}. Give a price per MWh of at most {MOST_PRICE:g}, either way.")
        if key != "price" and not 0 <= value <= most:
            raise ValueError(f"is {value:g}. Give a factor from 0 to {most:g}, where 1 is the feeder's own.")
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
