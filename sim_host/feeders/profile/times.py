"""The times of a profile's rows, as people and spreadsheets write them, and the step between them."""

import re
import zoneinfo
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from agent.errors import InputError
from sim_host.feeders.tables.table import Cell, CellTable
from sim_host.model.notes import warn

HOUR, DAY = 3600, 86_400
LATEST_CLOCK_CHANGE = 4 * HOUR  # clocks are changed by an hour, in the small hours
CLOCK = re.compile(r"([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9])(?:\.0+)?)?(?:\s*([ap])\.?m\.?)?", re.IGNORECASE)

_HEADINGS = [re.compile(rf"{name}(_.*)?") for name in ("time", "(time_?stamp|date[_/]?time)", "date")]
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(r"(\w{1,9})([-./ ]) ?(\w{1,9})[-./, ]+([0-9]{1,4})\.?(?:[ ,T]+(.*))?", re.ASCII)
_OFFSET = re.compile(r"(.*?)\s*(Z|UTC|[-+][0-9]{2}:?[0-9]{2})")
_SERIAL_ZERO = datetime(1899, 12, 30)  # of a spreadsheet's days
_SERIALS = (20_000, 80_000)  # the years 1954 to 2119; another number is no date


class RowTimes(NamedTuple):
    labels: list[str]  # as the user wrote them if `seconds_of` reads that, and otherwise in ISO form
    step_s: float
    keys: list[str]  # of the columns that they are from


def seconds_of(text: str) -> float | None:
    """A time of day since midnight, or an ISO date and time since 1970. None if it is neither."""
    if clock := CLOCK.fullmatch(text):
        hours = int(clock[1])
        if clock[4]:
            if not 1 <= hours <= 12:
                return None
            hours = hours % 12 + 12 * (clock[4].lower() == "p")
        return HOUR * hours + 60 * int(clock[2]) + int(clock[3] or 0)
    try:
        when = datetime.fromisoformat(text)
    except ValueError:
        return None
    return when.replace(tzinfo=when.tzinfo or UTC).timestamp()


def is_time_heading(key: str) -> bool:
    return any(heading.fullmatch(key) for heading in _HEADINGS)


def time_key(table: CellTable) -> str | None:
    keys = sorted(table.columns, key=len)
    return next((key for heading in _HEADINGS for key in keys if heading.fullmatch(key)), None)


def read_times(table: CellTable, key: str) -> RowTimes:
    """Raises the table's problems, with any of this column."""
    texts, keys = [_text(row.cells.get(key, Cell(""))) for row in table.rows], [key]
    labels = _labels(table, key, texts)
    if table.problems:
        raise InputError(*table.problems)

    # Times of day may have their dates in a column of their own.
    dated = labels
    date_key = next((other for other in table.columns if other != key and _HEADINGS[-1].fullmatch(other)), None)
    if date_key and all(map(CLOCK.fullmatch, labels)):
        days = [_text(row.cells.get(date_key, Cell(""))).removesuffix(" 00:00") for row in table.rows]
        if readings := _readings(date_key, [f"{day} {time}" for day, time in zip(days, labels, strict=True)]):
            dated, keys = readings[0], [key, date_key]
            if len(set(days)) > 1:
                labels = dated = _only_reading(table, date_key, readings)
    return RowTimes(labels, _step(table, key, dated), keys)


def _text(cell: Cell) -> str:
    """A workbook's time, or a spreadsheet's number of days, in ISO form. Of a range of times, its start."""
    text = re.sub(r"(?<=[0-9MZ]) [-\u2013] [0-9].*", "", cell.text)
    if cell.date and (span := re.fullmatch(r"(?:(\d+) days?, )?(\d+):(\d+):([\d.]+)", text)):
        days, hours, minutes, seconds = (float(part or 0) for part in span.groups())
        return _clock(DAY * days + HOUR * hours + 60 * minutes + seconds)
    serial = None
    if cell.date:
        with suppress(ValueError):
            serial = (datetime.fromisoformat(text) - _SERIAL_ZERO) / timedelta(days=1)
            if serial < 366:  # a time of 24:00 or later, which openpyxl counts from a day later
                return _clock(DAY * (serial - 1))
    elif re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text):
        serial = float(text.replace(",", "."))
    if serial is None or not _SERIALS[0] < serial < _SERIALS[1]:
        return text
    return _iso(_SERIAL_ZERO + timedelta(seconds=round(serial * DAY)))


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")


def _iso(when: datetime) -> str:
    return when.isoformat(" ", "seconds" if when.second else "minutes")


def _labels(table: CellTable, key: str, texts: Sequence[str]) -> list[str]:
    """Problems are added to the table's."""
    if readings := _readings(key, texts):
        return _only_reading(table, key, readings)
    orders = [[_label(text, day_first) for text in texts] for day_first in _orders(key)]
    for row, text, label in zip(table.rows, texts, min(orders, key=lambda labels: labels.count(None)), strict=True):
        if label is None:
            cause = f"is {text[:60]!r}. Write it like 13:45, 13:45:30 or 2025-06-21 13:45."
            cause = cause if text else "is empty. Give a value in every row."
            table.problems.append(f"{table.place(row.number, key)}: {key!r} {cause}")
    return []


def _orders(key: str) -> tuple[bool, ...]:
    """Whether the day may come before the month, and whether after it. A heading can tell."""
    if re.search(r"dd.?mm|day_first", key) and not re.search(r"yy.?mm", key):
        return (True,)
    return (False,) if re.search(r"mm.?dd|month_first", key) else (True, False)


def _readings(key: str, texts: Sequence[str]) -> list[list[str]]:
    """The rows' labels for each order of day and month that makes sense of them all, where those differ."""
    readings: list[list[str]] = []
    for day_first in _orders(key):
        labels = [label for text in texts if (label := _label(text, day_first))]
        if len(labels) == len(texts) and labels not in readings:
            readings.append(labels)
        if labels == texts:
            break
    if re.search(r"(^|_)utc($|_)", key):
        readings = [[_in_utc(label) for label in labels] for labels in readings]
    return readings


def _in_utc(label: str) -> str:
    if CLOCK.fullmatch(label) or (when := datetime.fromisoformat(label)).tzinfo:
        return label
    return _iso(when.replace(tzinfo=UTC))


def _only_reading(table: CellTable, key: str, readings: list[list[str]]) -> list[str]:
    """The one whose rows are more evenly spaced, by a day at most. If there is no telling, the user is asked."""
    if len(readings) == 1:
        return readings[0]
    spans = [[seconds_of(label) or 0.0 for label in labels] for labels in readings]
    leaps = [sum(abs(gap - min(gaps, key=abs)) > HOUR or abs(gap) > DAY for gap in gaps) for gaps in map(_gaps, spans)]
    if leaps[0] != leaps[1]:
        return readings[leaps.index(min(leaps))]
    row, one, other = next(each for each in zip(table.rows, *readings, strict=True) if each[1] != each[2])
    raise InputError(
        f"{table.place(row.number, key)}: does the day or the month come first in {row.cells[key].text[:60]!r}? It "
        f"could be {one[:10]} or {other[:10]}. Head the column `{key} (day first)` or `{key} (month first)`."
    )


def _label(text: str, day_first: bool) -> str | None:
    """Text that `seconds_of` reads. A date with points always has the day first."""
    if seconds_of(text) is not None:
        return text
    if not (date := _DATE.fullmatch(text)):
        return None
    first, mark, second, third, clock = date.groups("0:00")
    if len(first) == 4 and first.isdecimal():
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdecimal() and not day_first and mark != "."):
        year, month, day = third, first, second
    else:
        year, month, day = third, second, first
    clock, offset = zoned.groups() if (zoned := _OFFSET.fullmatch(clock)) else (clock, "")
    if len(year) not in (2, 4) or not CLOCK.fullmatch(clock) or (seconds := seconds_of(clock)) is None:
        return None
    try:
        number = int(month) if month.isdecimal() else _MONTHS.index(month[:3].lower()) + 1
        when = datetime(int(year) + 2000 * (len(year) == 2), number, int(day)) + timedelta(seconds=seconds)
        return _iso(datetime.fromisoformat(_iso(when) + offset.replace("UTC", "Z")))
    except (ValueError, OverflowError):
        return None


def _gaps(times: Sequence[float]) -> list[float]:
    """Times of day may pass midnight."""
    gaps = [round(now - before, 3) for before, now in pairwise(times)]
    return [gap + DAY * (before < DAY and gap < -DAY / 2) for before, gap in zip(times, gaps, strict=False)]


def _step(table: CellTable, key: str, labels: Sequence[str]) -> float:
    times = [seconds_of(label) or 0.0 for label in labels]
    gaps = _gaps(times)
    counts = Counter(gaps)
    step = min(counts, key=lambda gap: (-counts[gap], gap < 1, gap))
    changed_at = -1.0 * DAY  # seconds from the start
    for number, (row, shown, before, gap) in enumerate(zip(table.rows[1:], labels[1:], times, gaps, strict=False)):
        if gap == step >= 1:
            continue
        place, hint = table.place(row.number, key), ""
        if abs(gap - step) == HOUR and 1 <= step <= HOUR and number * step - changed_at >= DAY:
            if _clocks_can_change(shown, before + step, forward=gap > step):
                changed_at = number * step
                way = "forward" if gap > step else "back"
                warn(f"{place}: the clocks are taken to have gone {way} an hour at {shown}.")
                continue
            hint = " No clocks change then."
        if gap < 1:
            raise InputError(
                f"{place}: {shown} is not a second or more after the row above.{hint} Sort the rows by time."
            )
        raise InputError(
            f"{place}: {shown} is {gap:g} s after the row above, but the usual step is {step:g} s.{hint} "
            "Space the rows evenly."
        )
    return step


def _clocks_can_change(label: str, due: float, forward: bool) -> bool:
    """At the time `due`, in seconds. A row with no date could be of any day, and one with an offset needs no change."""
    if CLOCK.fullmatch(label):
        return HOUR <= due % DAY <= LATEST_CLOCK_CHANGE
    if datetime.fromisoformat(label).tzinfo or not DAY < due < 2**37:
        return False
    # The hour that is skipped or repeated has two offsets. Rows may be named by their start or by their end.
    start = datetime(1970, 1, 1) + timedelta(seconds=due - HOUR * (not forward))
    change = timedelta(hours=1 if forward else -1)
    for zone in map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()):
        for when in (start, start - timedelta(hours=1)):
            before, after = (when.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
            if before is not None and after == before + change:
                return True
    return False
