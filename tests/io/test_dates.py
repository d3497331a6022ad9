"""Dates in the forms of several countries, and repeats that are told apart by them."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from recbole_damf import DataError, convert_table
from recbole_damf.io.tables.reader import read_log, read_ratings
from tests.io.logs import LOG, convert, headed, ratings_in, saved

MOMENTS = pd.Series(pd.date_range("2013-01-03 00:07:09", periods=len(LOG), freq="173h"))
FRENCH = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc."
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
SPANISH = "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre"


def written(form, months="", hours_ahead=0, moments=MOMENTS):
    def one(moment):
        local = moment + pd.Timedelta(hours=hours_ahead)
        parts = {"d": local.day, "m": local.month, "h": local.hour, "h12": (local.hour - 1) % 12 + 1}
        parts |= {"minute": local.minute, "second": local.second}
        name = months.split()[local.month - 1] if months else ""
        return local.strftime(form).format(**parts, month=name, korean="오전" if local.hour < 12 else "오후")

    return moments.map(one)


def with_dates(dates, **options):
    return convert(
        headed({"user": LOG["user"], "item": LOG["item"], "rating": LOG["rating"], "date": dates}), **options
    )


def stored_times(conversion):
    rows = pd.concat(pd.read_csv(file, sep="\t") for file in conversion.folder.glob("*.inter"))
    rows.columns = ["user", "item", "rating", "seconds"]
    return pd.to_datetime(LOG.merge(rows, on=["user", "item"])["seconds"], unit="s")


# The form, what it rounds to, the months' names, and the hours that its zone is ahead.
FORMS = [
    ("%Y-%m-%d", "D"),
    ("%d/%m/%Y %H:%M", "min"),
    ("{m}/{d}/%Y {h12}:%M:%S %p", "s"),
    ("{m}/{d}/%y, {h12}:%M\u202f%p", "min"),
    ("%d/%m/%y", "D"),
    ("%y-%m-%d", "D"),
    ("%y/%m/%d %H:%M:%S", "s"),
    ("%d.%m.%y, %H:%M Uhr", "min"),
    ("{d}. {m}. %Y {h}:%M", "min"),
    ("{d}.{m}.%Y klo %H.%M", "min"),
    ("%d/%m/%Y à %Hh%M", "min"),
    ("%H:%M %d/%m/%Y", "min"),
    ("%Y. {m}. {d}. {korean} {h12}:%M:%S", "s"),
    ("%Y年{m}月{d}日 %H時%M分", "min"),
    ("%Y%m%dT%H%M%SZ", "s"),
    ("%Y%m%d", "D"),
    ("%d-%b-%y", "D"),
    ("%y-%b-%d", "D"),
    ("%Y-%m-%d %Hh%Mm%Ss", "s"),
    ("%Y/%m/%d {h}:{minute}:{second}", "s"),
    ("%m {d}, %Y", "D"),
    ("%A, %B {d}th, %Y at {h12}:%M %p", "min"),
    ("{d} {month} %Y", "D", FRENCH),
    ("Mo., {d}. {month} %Y um %H:%M", "min", GERMAN),
    ("{d} de {month} de %Y", "D", SPANISH),
    ("%a %b %d %H:%M:%S +0000 %Y", "s"),
    ("%a %b %d %H:%M:%S PST %Y", "s", "", -8),
    ("%a, %d %b %Y %H:%M:%S -0330", "s", "", -3.5),
    ("%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)", "s", "", 1),
    ("%Y/%m/%d %I:%M:%S %p EST", "s", "", -5),
    ("%Y/%m/%d %I:%M:%S %p GMT+1", "s", "", 1),
    ("%Y-%m-%d %H:%M:%S UTC-3", "s", "", -3),
    ("%Y-%m-%d %H:%M (JST)", "min", "", 9),
    ("%Y-%m-%dT%H:%M:%S+05:30", "s", "", 5.5),
    ("%Y-%m-%d %H:%M:%S.000 +0200 CEST", "s", "", 2),
]


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form[0])
def test_dates_are_stored_as_the_moments_that_they_mean_and_their_span_is_printed(form):
    conversion = with_dates(written(form[0], *form[2:]), split="time")
    assert stored_times(conversion).tolist() == MOMENTS.dt.floor(form[1]).tolist()
    assert f"the dates run from 2013-01-03 to {MOMENTS.iloc[-1]:%Y-%m-%d}." in str(conversion)
    assert not [warning for warning in conversion.warnings if "date" in warning]


def test_the_order_that_was_chosen_is_named_with_its_evidence_and_can_be_overruled():
    assert "year, month, day, as their last number takes the most values" in str(with_dates(written("%y-%m-%d")))
    assert "month, day, year, as '01/17/2013' shows" in str(with_dates(written("%m/%d/%Y")))
    overruled = with_dates(["13-08-20"] * 120 + ["14-08-21"] * 120, date_order="dmy")
    assert "from 2020-08-13 to 2021-08-14" in str(overruled)
    assert "the year could come first" in with_dates(["13-08-20"] * 120 + ["14-08-21"] * 120).warnings[0]


@pytest.mark.parametrize(
    ("dates", "shown"),
    [
        (["01/02/2024", "03/02/2024"], "'01/02/2024', the day or the month could come first. Give --date-order"),
        (["13/02/2024", "02/14/2024"], "'13/02/2024' has the day first, and '02/14/2024' the month. Give --date-order"),
        (["2024-02-13", "2024-02-30"], "line 3: 120 row.* '2024-02-30' cannot be read"),
        (["2024-02-13 10:00 IST"] * 2, "line 2: 240 row.* '2024-02-13 10:00 IST', the clock or the zone is unknown"),
        (["13 lutego 2024", "14 lutego 2024"], "line 2: 240 row.* '13 lutego 2024' cannot be read"),
        (["13/02/2567", "14/02/2567"], "'13/02/2567' cannot be read"),
    ],
)
def test_what_cannot_be_read_is_shown_and_costs_no_rating(dates, shown):
    with pytest.raises(DataError, match=shown):
        with_dates(dates * 120, split="time")
    conversion = with_dates(dates * 120)
    assert pd.Series(conversion.warnings).str.contains(shown).any()
    assert sum(conversion.counts.values()) == len(LOG)


@pytest.mark.parametrize(("form", "order"), [("%d%m%Y", "dmy"), ("%m%d%y", "mdy"), ("%y%m%d", "ymd")])
def test_dates_without_punctuation_need_their_order(form, order):
    numbers = written(form).astype(int)
    assert "plain numbers" in str(with_dates(numbers, time_column="date"))
    conversion = with_dates(numbers, time_column="date", date_order=order)
    assert stored_times(conversion).tolist() == MOMENTS.dt.floor("D").tolist()


def test_any_day_is_read_as_python_reads_it():
    random = np.random.default_rng(0)
    days = pd.Series(datetime.datetime(1969, 1, 1) + pd.to_timedelta(random.integers(36_500, size=len(LOG)), "D"))
    for form, order in (("%y.%m.%d", "ymd"), ("%d-%m-%y", "dmy"), ("%m/%d/%y", "mdy")):
        assert stored_times(with_dates(written(form, moments=days), date_order=order)).tolist() == days.tolist()
        assert stored_times(with_dates(written(form, moments=days))).tolist() == days.tolist()


NEWEST_FIRST = "user,item,rating,date\na,x,5,2024-03-01\na,x,1,2024-01-01\na,x,2,2024-02-01\n" + "".join(
    f"{user},{item},{1 + index % 5},2023-01-01\n" for index, user in enumerate("bcdef") for item in "xyz"
)


def test_the_latest_repeat_is_kept_and_advised_and_last_says_what_it_loses():
    with pytest.raises(DataError, match="give --duplicates latest"):
        convert(NEWEST_FIRST)
    latest = convert(NEWEST_FIRST, duplicates="latest")
    assert ratings_in(latest)[0] == ("a", "x", 5)
    assert "a\tx\t5\t1709251200" in "".join(file.read_text() for file in latest.folder.glob("*.inter"))
    last = convert(NEWEST_FIRST, duplicates="last")
    assert ratings_in(last)[0] == ("a", "x", 2)
    assert "for 1 pair(s), the last row holds an older rating" in last.warnings[-1]
    assert not any(
        "older" in each for each in convert(NEWEST_FIRST.replace("02-01", "04-01"), duplicates="last").warnings
    )


def test_latest_needs_the_times_of_the_repeats_and_names_ties():
    with pytest.raises(DataError, match="1 have none, such as that of item 'x' by user 'a'"):
        convert(NEWEST_FIRST.replace("2024-01-01", ""), duplicates="latest")
    undated = pd.read_csv(Path("log.csv")).drop(columns="date")
    with pytest.raises(DataError, match="3 have none"):
        convert_table(undated, "other", duplicates="latest")
    with pytest.raises(DataError, match="--duplicates first, last or mean"):
        convert_table(undated, "other")
    tied = convert(NEWEST_FIRST.replace("2024-02-01", "2024-03-01"), duplicates="latest")
    assert "1 pair(s) have different ratings at their latest time" in tied.warnings[-1]


def test_the_years_of_monthly_dates_are_not_taken_for_days():
    ends = pd.Series(pd.date_range("2010-01-31", periods=168, freq="ME")).sample(len(LOG), replace=True, random_state=0)
    conversion = with_dates(written("%d.%m.%y", moments=ends).tolist())
    assert stored_times(conversion).tolist() == ends.tolist()
    assert "the year could come first" in conversion.warnings[0]


def test_digits_that_could_be_a_spreadsheets_days_follow_the_order_that_is_given():
    assert "from 2024-04-16 to 2024-04-17" in str(with_dates(["041624", "041724"] * 120, date_order="mdy"))


def test_later_files_take_the_logs_column_of_times_and_its_order():
    file = saved("user,item,rating,date,changed\na,x,5,2024-01-01,04.03.2024\na,x,1,2024-02-01,03.04.2024\nb,y,2,,\n")
    log = read_log(file, {"time_column": "changed", "date_order": "mdy", "duplicates": "latest"})
    assert log.frame["rating"].tolist() == read_ratings(file, {}, log.record)["rating"].tolist() == [5, 2]
    assert read_log(file, {"duplicates": "latest"}, log).frame["rating"].tolist() == [5, 2]


def test_a_stray_date_in_the_other_order_costs_a_side_table_nothing():
    days = ["03/20/1989", *(f"{13 + year % 15}/03/{1990 + year}" for year in range(24))]
    conversion = convert_table(LOG, "log", items=pd.DataFrame({"item": range(501, 526), "release_date": days}))
    assert "dates as years, from 1989 to 2013" in str(conversion)
