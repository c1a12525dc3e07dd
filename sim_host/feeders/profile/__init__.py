"""A profile: evenly spaced times, each with its conditions."""

from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from agent.errors import MOST_PROBLEMS, InputError
from agent.grid.conditions import Conditions
from agent.grid.horizon import Horizon
from sim_host.feeders.profile.columns import Meaning, meanings, name_unused
from sim_host.feeders.profile.times import CLOCK, DAY, HOUR, is_time_heading, read_times, seconds_of, time_key
from sim_host.feeders.tables.numbers import Numbers
from sim_host.feeders.tables.table import CellRow, CellTable, TableLimits, key_of, read_csv
from sim_host.model.conditions import ALL, VARIABLES, conditions_from, names_of, note_reach
from sim_host.model.feeder import Feeder
from sim_host.model.notes import note, warn

__all__ = ["DAY", "HOUR", "LIMITS", "Profile", "read_profile", "seconds_of"]

LIMITS = TableLimits(bytes=32 * 2**20, cells=3_000_000, columns=50_000)
MOST = {"load": 10.0, "sun": 1.5}  # more is a percentage or a power, not a factor
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods", ".numbers")


class _Headings(tuple[str, ...]):
    """The keys by which a profile's header is found."""

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or is_time_heading(str(key))


_HEADINGS = _Headings(("time", "load", "sun"))


class Profile(NamedTuple):
    steps: tuple[Conditions, ...]
    step_s: float

    def horizon(self) -> Horizon:
        return Horizon(self.step_s / HOUR, self.steps)

    @property
    def repeats(self) -> bool:
        """Whether it is one whole day with no date, so that its first row follows its last."""
        return bool(CLOCK.fullmatch(self.steps[0].time)) and len(self.steps) * self.step_s == DAY

    def position(self, now: datetime) -> float:
        """In steps from its start. Times of day repeat daily on `now`'s clock."""
        first, length = seconds_of(self.steps[0].time) or 0.0, len(self.steps) * self.step_s
        clock = now.replace(tzinfo=UTC).timestamp()
        if CLOCK.fullmatch(self.steps[0].time):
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


def read_profile(path: Path, feeder: Feeder, priced: bool = True, limits: TableLimits = LIMITS) -> Profile:
    """It may lack the columns that nothing needs. Unless it is `priced`, any prices are passed over."""
    table = _read_sheet(path, limits) if path.suffix.lower() in WORKBOOKS else read_csv(path, _HEADINGS, limits)
    problems, columns, of_time = table.problems, meanings(table, feeder, priced), time_key(table)
    lit = {column.name for column in columns.values() if column.variable in ("sun", "available_kw")}
    missing = {
        "time": of_time is None,
        "load": not any(column.variable.startswith("load") for column in columns.values()),
        "sun": ALL not in lit and any(unit.solar and unit.id not in lit for unit in feeder.generators),
    }
    problems += (
        f"{table.place(table.header_row)}: there is no column {key!r}. Add it." for key in missing if missing[key]
    )
    if len(table.rows) < 2:
        problems.append(f"{table.origin}: a profile needs two rows or more, to show the length of a step. Add some.")
    if problems or of_time is None:
        raise InputError(*problems)

    numbers, rows = Numbers(table, columns), []
    for row in table.rows:
        given: dict[str, dict[str, float]] = {}
        for key, column in columns.items():
            given.setdefault(column.variable, {})[column.name] = _value(table, numbers, row, key, column)
        rows.append(given)
        if len(problems) > MOST_PROBLEMS:
            raise InputError(*problems)
    times = read_times(table, of_time)
    steps = tuple(conditions_from(feeder, given, time) for given, time in zip(rows, times.labels, strict=True))

    # What the user should know.
    idle = set() if names_of(feeder, "solar unit") else {"sun"}
    name_unused(table, {*times.keys, *columns} - idle if priced else {*times.keys, *columns, "price"} - idle)
    note_reach(feeder, rows[0])
    if 0 < max(abs(step.price or 0.0) for step in steps) < 1:
        warn(f"{table.origin}: every price is below 1 per MWh. If they are per kWh, head the column `price (per kWh)`.")
    return Profile(steps, times.step_s)


def _read_sheet(path: Path, limits: TableLimits) -> CellTable:
    from sim_host.feeders.tables.workbook import Workbook  # openpyxl is slow to import

    workbook = Workbook(path, limits)
    sheet = next((name for name in workbook.sheets if key_of(name) == "profile"), workbook.sheets[0])
    if len(workbook.sheets) > 1 and key_of(sheet) != "profile":
        note(f"{path}: only its first sheet, {sheet!r}, is read. To read another, name that one `profile`.")
    return workbook.table(sheet, _HEADINGS)


def _value(table: CellTable, numbers: Numbers, row: CellRow, key: str, column: Meaning) -> float:
    """A problem is added to the table's, and gives 0."""
    try:
        if key not in row.cells:
            raise ValueError("is empty. Give a value in every row.")
        variable = column.variable
        value, allowed = column.scale * numbers.read(row.cells[key]), VARIABLES[variable]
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
