"""Profiles as people and spreadsheets save them."""

from datetime import datetime, time, timedelta

import openpyxl
import pytest

from sim_host import InputError, load_feeder, plan
from sim_host.feeders import load_profile
from sim_host.model.notes import gathered_notes


@pytest.fixture(scope="module")
def feeder():
    return load_feeder("case22")


@pytest.fixture
def read(tmp_path, feeder):
    def read(*lines):
        (tmp_path / "day.csv").write_text("\n".join(lines))
        return load_profile(tmp_path / "day.csv", feeder, for_a_plan=True)

    return read


@pytest.mark.parametrize(
    ("heading", "per_mwh"),
    [
        ("Price (EUR/MWh)", 8),
        ("Day-ahead Price [EUR/MWh]", 8),
        ("spot_price", 8),
        ("LMP", 8),
        ("price per kWh", 8000),
        ("Preis (ct/kWh)", 80),
        ("Tariff (p/kWh)", 80),
        ("€/MWh", 8),
        ("Prix (centimes/kWh)", 80),
        ("Price (cEUR/kWh)", 80),
        ("Price (USc/kWh)", 80),
        ("Price (GBp/kWh)", 80),
        ("Price (GBP/kWh)", 8000),
        ("Price GR (EUR/kWh)", 8000),
        ("priceCtPerKWh", 80),
        ("price (ct/MWh)", 0.08),
        ("Mid-C price $/MWh", 8),
    ],
)
def test_a_price_is_found_by_its_name_and_its_unit(read, heading, per_mwh):
    assert read(f"time,load,{heading}", "1:00,1,8", "2:00,1,8").steps[0].price == per_mwh


@pytest.mark.parametrize("heading", ["price (mills/kWh)", "Price (k€/MWh)"])
def test_a_price_in_another_multiple_of_its_currency_is_refused(read, heading):
    with pytest.raises(InputError, match="multiple of its currency"):
        read(f"time,load,{heading}", "1:00,1,8", "2:00,1,8")


def test_two_columns_that_could_be_the_price_are_refused(read):
    with pytest.raises(InputError, match="could both be the price"):
        read("time,load,spot price,tariff", "1:00,1,8,9", "2:00,1,8,9")


def test_every_unused_column_is_named_in_the_result(tmp_path):
    (tmp_path / "day.csv").write_text("time,load,wind,export price\n1:00,1,3,4\n2:00,1,3,4\n")
    assert any("not used: 'wind', 'export price'" in note for note in plan("case22", tmp_path / "day.csv")["notes"])


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("time", "03.04.2026 23:00", "04.04.2026 00:00"),
        ("time", "4/3/2026 11:00 PM", "4/4/2026 12:00 AM"),
        ("time", "3/4/26 23:00", "4/4/26 0:00"),
        ("Timestamp", "3-Apr-2026 23:00", "4-Apr-2026 00:00"),
        ("Date", "2026/04/03 23:00", "2026/04/04 00:00"),
        ("time", "46115.958333333", "46116"),
        ("time", "03.04.2026 23:00 - 04.04.2026 00:00", "04.04.2026 00:00 - 04.04.2026 01:00"),
        ("date,time", "2026-04-03,23:00", "2026-04-04,00:00"),
    ],
)
def test_dates_as_spreadsheets_write_them(read, heading, first, second):
    profile = read(f"{heading},load", f"{first},1", f"{second},1")
    assert ([step.time for step in profile.steps], profile.step_s) == (["2026-04-03 23:00", "2026-04-04 00:00"], 3600)


def test_the_user_is_asked_when_the_day_could_be_the_month(read):
    rows = "3/4/2026 10:00,1", "3/4/2026 11:00,1"
    with pytest.raises(InputError, match="could be 2026-04-03 or 2026-03-04"):
        read("time,load", *rows)
    assert read("time (day first),load", *rows).steps[0].time == "2026-04-03 10:00"
    assert read("time (month first),load", *rows).steps[0].time == "2026-03-04 10:00"


@pytest.mark.parametrize(
    ("times", "labels"),
    [
        ([datetime(2026, 4, 3, 23, 45), datetime(2026, 4, 4)], ["2026-04-03 23:45", "2026-04-04 00:00"]),
        ([time(6), time(6, 15)], ["06:00", "06:15"]),
        ([timedelta(hours=23.75), timedelta(hours=24)], ["23:45", "24:00"]),
    ],
)
def test_a_workbook_has_its_own_dates_and_times(tmp_path, feeder, times, labels):
    workbook = openpyxl.Workbook()
    for row in (["time", "load"], *([when, 0.5] for when in times)):
        workbook.active.append(row)
    workbook.save(tmp_path / "day.xlsx")
    profile = load_profile(tmp_path / "day.xlsx", feeder)
    assert ([step.time[:16].removesuffix(":00:00") for step in profile.steps], profile.step_s) == (labels, 900)


@pytest.mark.parametrize(
    ("day", "hours", "is_a_change"),
    [
        ("2026-03-29", (0, 1, 3, 4), True),  # Europe
        ("2026-03-08", (0, 1, 3, 4), True),  # North America
        ("2026-11-01", (0, 1, 1, 2, 3), True),
        ("2026-06-17", (0, 1, 3, 4), False),
        ("2026-06-17", (0, 1, 1, 2, 3), False),
        ("2026-03-29", (10, 11, 13, 14), False),
    ],
)
def test_a_missing_or_doubled_row_is_a_change_of_the_clocks_only_when_that_can_be(read, day, hours, is_a_change):
    lines = ["time,load", *(f"{day} {hour:02}:00,1" for hour in hours)]
    if is_a_change:
        with gathered_notes() as notes:
            assert read(*lines).step_s == 3600
        assert "the clocks are taken to have gone" in notes[0]
    else:
        with pytest.raises(InputError, match=r"row 4.*No clocks change then"):
            read(*lines)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["time,load", *["1:00,1"] * 2017], "rows"),
        (["time,load" + ",x" * 60_000, "1:00,1"], "columns"),
        (["time,load", "1:00," + "1" * 2**25], "32 MiB"),
    ],
    ids=["long", "wide", "large"],
)
def test_a_profile_past_a_limit_is_refused_by_it(read, lines, words):
    with pytest.raises(InputError, match=words):
        read(*lines)
