"""Time columns as programs save them, and dates that wobble around a step."""

import numpy as np
import pandas as pd
import pytest

import panelnb as pn

MONTHS = pd.date_range("1998-11-01", periods=25, freq="MS")
ENDS = pd.date_range("1998-11-30", periods=25, freq="ME")
QUARTERS = pd.period_range("1997Q3", periods=25, freq="Q")
WEEKS = pd.date_range("2020-10-05", periods=25, freq="7D")
YEARS = np.arange(1990, 2015)
FRIDAYS = pd.date_range("2024-01-05", periods=25, freq="7D")


def days_since(zero, dates):
    return (dates - pd.Timestamp(zero)).days


def relabelled(panel, labels, **options):
    times = pd.Index(labels)[panel.frame.time.to_numpy()]
    return pn.Panel(panel.frame.assign(time=times), "unit", "time", **options)


def assert_same_fit(read, panel):
    fits = [pn.fe("y ~ L(y) + x1", data) for data in (read, panel)]
    np.testing.assert_allclose(*(fit.tidy() for fit in fits))


SPELLINGS = {
    "Jan-20": (MONTHS.strftime("%b-%y"), "1 month"),
    "Jan-68": (pd.date_range("1967-11", periods=25, freq="MS").strftime("%b-%y"), "1 month"),
    "1/31/20": ([f"{d.month}/{d.day}/{d:%y}" for d in ENDS], "1 month"),
    "31-Jan-20": (ENDS.strftime("%d-%b-%y"), "1 month"),
    "January 31, 2020": (ENDS.strftime("%B %d, %Y"), "1 month"),
    "month first": (QUARTERS.to_timestamp().strftime("%m/%d/%Y 0:00"), "1 quarter"),
    "day first": (MONTHS.strftime("%d/%m/%y"), "1 month"),
    "either first": ([f"1/7/{year}" for year in YEARS], "1 year"),
    "Excel's days": (days_since("1899-12-30", MONTHS), "1 month"),
    "Excel's weekdays": (days_since("1899-12-30", pd.bdate_range("2020", periods=25)), "1 weekday"),
    "Stata's days": (days_since("1960", ENDS), "1 month"),
    "ISO weeks": (WEEKS.strftime("%G-W%V"), "1 week"),
    "Stata's weeks": ([f"{2020 + n // 52}w{n % 52 + 1}" for n in range(40, 65)], "1 week"),
    "202053": (WEEKS.strftime("%G%V").astype(int), "1 week"),
    "202004": (100 * QUARTERS.year + QUARTERS.quarter, "1 quarter"),
    "Q1-20": (QUARTERS.strftime("Q%q-%y"), "1 quarter"),
    "2015-16": ([f"{year}-{(year + 1) % 100:02}" for year in YEARS], "1 year"),
    "FY 2015/16": ([f"FY {year}/{(year + 1) % 100:02}" for year in YEARS], "1 year"),
    "FY15": ([f"FY{year % 100:02}" for year in YEARS], "1"),
    "1950-54": ([f"{year}-{(year + 4) % 100:02}" for year in range(1900, 2025, 5)], "5 years"),
    "19Q3": (QUARTERS.strftime("%yQ%q"), "1 quarter"),
    "15/16": ([f"{year % 100:02}/{(year + 1) % 100:02}" for year in YEARS], "1"),
    "waves": ([f"wave {number}" for number in range(25)], "1"),
    "fortnights": (
        pd.date_range("2024-01-05", periods=25, freq="14D") - pd.to_timedelta(np.eye(25)[6], "D"),
        "2 weeks",
    ),
    "2003*": ([f"{year}*" if year % 7 == 0 else str(year) for year in YEARS], "1"),
    "last trading days": (pd.date_range("2020-01", periods=25, freq="BME"), "1 month"),
    "a holiday": (FRIDAYS - pd.to_timedelta(1 * (FRIDAYS == "2024-03-29"), unit="D"), "1 week"),
    "52 or 53 weeks": (
        [pd.Timestamp(year, 12, 28) + pd.offsets.Week(weekday=5) for year in YEARS],
        "1 year",
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gives_the_same_fit(name, panel):
    labels, step = SPELLINGS[name]
    read = relabelled(panel, labels)
    assert read.calendar.step == step
    assert_same_fit(read, panel)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("month first", "month first"),
        ("202004", "quarters"),
        ("Excel's days", "1998-12-01"),
        ("a holiday", "week"),
        ("last trading days", "1 month"),
    ],
)
def test_a_guess_is_noted(name, said, panel):
    labels, _ = SPELLINGS[name]
    (note,) = relabelled(panel, labels).notes
    assert said in note


def test_an_ordinary_calendar_has_no_note(panel):
    assert relabelled(panel, ENDS).notes == relabelled(panel, YEARS).notes == []


def test_date_format_settles_what_the_column_cannot(panel):
    short = panel.with_frame(panel.frame.query("time <= 9"))
    labels = [f"{month}/1/20" for month in range(12)]
    with pytest.raises(pn.PanelError, match="date_format='%m/%d/%y' for the month"):
        relabelled(short, labels)
    read = relabelled(short, labels, date_format="%m/%d/%y")
    assert read.calendar.step == read.complete().calendar.step == "1 month"
    months, _ = SPELLINGS["202004"]
    assert relabelled(panel, months, date_format="%Y%m").calendar.gaps == 48
    with pytest.raises(pn.PanelError, match="does not have the form"):
        relabelled(short, labels, date_format="%Y-%m")


def fiscal(panel):
    """Years that end from June to May, as in Compustat."""
    months = 12 * (1990 + panel.frame.time) + 5 + panel.frame.unit % 12
    starts = pd.to_datetime(
        pd.DataFrame({"year": months // 12, "month": months % 12 + 1, "day": 1})
    )
    return panel.frame.assign(time=starts + pd.offsets.MonthEnd())


def test_fiscal_years_share_their_time_effects(panel):
    frame = fiscal(panel)
    read = pn.Panel(frame, "unit", "time")
    assert read.shape == panel.shape and "24 years" in read.notes[0]
    assert read.frame.time_as_given.equals(frame.time)
    assert_same_fit(read, panel)
    assert_same_fit(read.complete("y"), panel)
    assert read.complete().notes == read.notes
    assert pn.Panel(frame, "unit", "time", step=1).shape == (40, 24 * 12)


def test_fiscal_years_that_are_written_as_months(panel):
    frame = fiscal(panel)
    assert_same_fit(panel.with_frame(frame.assign(time=frame.time.dt.strftime("%Y%m"))), panel)


def test_two_closings_in_one_year_are_named(panel):
    frame = fiscal(panel)
    extra = frame[:1].assign(time=frame.time[0] + pd.offsets.MonthEnd(1))
    third = frame[:1].assign(time=frame.time[0] + pd.offsets.MonthEnd(2))
    read = pn.Panel(pd.concat([frame, extra, third]), "unit", "time")
    assert "time effect of its own" in read.notes[0]


def test_trading_days_are_consecutive_on_request(panel):
    days = pd.bdate_range("2024-12-16", periods=27).drop(["2024-12-25", "2025-01-01"])
    assert "step='observed'" in relabelled(panel, days).notes[0]
    assert_same_fit(relabelled(panel, days, step="observed"), panel)


@pytest.mark.parametrize(
    ("name", "per_year", "spelled"),
    [
        ("qtr", 4, str),
        ("period", 4, "Q{}".format),
        ("period", 12, "M{:02}".format),
        ("part", 12, int),
        ("month", 12, lambda month: f"{pd.Timestamp(2000, month, 1):%B}"),
        ("semester", 2, float),
    ],
)
def test_time_in_two_columns(name, per_year, spelled, panel):
    years, parts = np.divmod(panel.frame.time, per_year)
    frame = panel.frame.assign(year=2000 + years, **{name: (parts + 1).map(spelled)})
    assert_same_fit(pn.Panel(frame, "unit", ["year", name]), panel)
    if name != "part":
        with pytest.raises(pn.PanelError, match=rf"time=\['year', '{name}'\]"):
            pn.Panel(frame.drop(columns="time"), "unit", "year")


def test_time_in_three_columns(panel):
    dates = pd.date_range("2020-02-20", periods=25)[panel.frame.time]
    frame = panel.frame.assign(year=dates.year, month=dates.month, day=dates.day)
    assert_same_fit(pn.Panel(frame, "unit", ["year", "month", "day"]), panel)


def test_a_lag_that_loses_most_rows_points_to_the_calendar(panel):
    def codes(frame):
        return [note.code for note in pn.fe("y ~ L(y)", panel.with_frame(frame)).notes]

    assert "calendar-gaps" in codes(panel.frame.sample(frac=0.3, random_state=0))
    assert "calendar-gaps" not in codes(panel.frame.sample(frac=0.8, random_state=0))
