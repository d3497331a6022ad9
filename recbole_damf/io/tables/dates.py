"""Dates as people write them. A time with no zone counts as UTC, and whatever is not understood gives NaN."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from recbole_damf.io.reading_options import DateOrder

# In English, German, French, Spanish, Portuguese, Italian and Dutch. Any beginning of three letters or more will do.
_MONTHS = (
    "january januar jänner janvier enero janeiro gennaio januari",
    "february februar février febrero fevereiro febbraio februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dezembro dicembre",
)
# Hours ahead of UTC. CST, IST, BST and AST are missing, as each stands for several zones.
_ZONES = {
    **{"": 0, "z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "brt": -3},
    **{"nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_YEAR, _WORD = r"(?:1[7-9]|20)\d\d", r"[^\W\d_]{3,10}\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?"
_CELL = re.compile(
    rf"""(?P<early>\d\d?:\d\d(?::\d\d)?(?:\ ?[ap]m)?,?\ )?
    (?:(?:{_WEEKDAY}\ )?(?P<numeric>
        {_YEAR}(?P<mark>[-/.])\ ?\d\d?(?P=mark)\ ?\d\d?\.?                  # 2024-03-05, 2024. 3. 5.
        | \d\d?(?P<other>[-/.])\ ?\d\d?(?P=other)\ ?(?:{_YEAR}|\d\d)        # 05/03/2024, 24-03-05
        | \d\d?\ \d\d?,\ {_YEAR}                                            # 03 5, 2024
        | {_YEAR}\ ?[年년]\ ?\d\d?\ ?[月월]\ ?\d\d?\ ?[日일]
        | {_YEAR}\d{{4}}(?=[\ t]\d{{4}}|[\ t]\d\d:)                         # 20240305T1030
    )|(?:[^\W\d][^\s\d]*\ (?:den\ )?)?(?P<named>
        {_WORD}\ \d\d?(?:st|nd|rd|th)?,?\ {_YEAR}                           # March 5th, 2024
        | \d\d?(?:st|nd|rd|th|er|\.)?[-\ /](?:de\ |of\ )?{_WORD},?[-\ /](?:de\ )?(?:{_YEAR}|\d\d)
        | {_YEAR}[-\ /]{_WORD}[-\ /]\d\d?
    ))(?P<late>[\ t,(].*)?""",
    re.VERBOSE,
)
# As in Tue Mar 05 10:30:00 +0000 2024.
_YEAR_AFTER_CLOCK = re.compile(rf"(.*[a-z]\.? \d\d?,?) (\d\d?:.*) ({_YEAR})")
_CLOCK = re.compile(
    rf"""(?:[\ ,]|-\ |\(.\)|{_WEEKDAY}|(?:at|um|om|à|às|a\ las|alle|klo|kl\.?)\ |t(?=\d))*
    (?:(?:(?P<morning>오전|午前|上午)|(?P<afternoon>오후|午後|下午))\ ?)?
    (?:(?P<hour>\d\d?)(?:[:.h時时]?(?P<minute>\d\d|(?<=:)\d)(?:[分m](?![a-z]))?
        (?:[:.]?(?P<second>(?:\d\d|(?<=:)\d)(?:[.,]\d+)?)(?:[秒s](?![a-z]))?)?)?)?
    \ ?(?:(?P<half>[ap])\.?\ ?m\.?|uhr)?\ ?(?P<zone>.*)""",
    re.VERBOSE,
)
_OFFSET = re.compile(r"(?:gmt|utc)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?(?: [a-z]+)?")
_EPOCH = datetime.date(1970, 1, 1)
# As POSIX reads years of two digits.
_FIRST_SHORT_YEAR = 69
_MOST = 0.9
# A number that takes more values than this is the day. One that takes fewer may be the year of monthly dates.
_MOST_YEARS = 24


class _Day(NamedTuple):
    """Three numbers as they were written. If the first is a year of four digits, their order is settled."""

    first: int
    second: int
    third: int
    # The order that goes with this punctuation, if any does.
    custom: DateOrder | None = None
    # As in 05-Mar-24, where only the place of the year is open.
    names_the_month: bool = False

    @property
    def is_settled(self) -> bool:
        return self.first > 99

    def seconds(self, order: DateOrder | None) -> float:
        if self.names_the_month and order != "ymd":
            order = "dmy"
        if order is None and not self.is_settled:
            return np.nan
        numbers = dict(zip("ymd" if self.is_settled else str(order), self[:3], strict=True))
        try:
            return (datetime.date(_full_year(numbers["y"]), numbers["m"], numbers["d"]) - _EPOCH).days * 86_400.0
        except ValueError:
            return np.nan

    def fits(self, *orders: DateOrder) -> bool:
        return any(not np.isnan(self.seconds(order)) for order in orders)


class Order(NamedTuple):
    """An order of year, month and day, and why it was chosen. With no order, why none was."""

    order: DateOrder | None
    reason: str
    is_guess: bool = False


class Dates:
    """Texts that may be dates. Those whose order is open, such as 03/04/05, are all read in the same one."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._days: list[_Day | None] = []
        clocks: list[str] = []
        # An example of each day whose order is open.
        self._open: dict[_Day, str] = {}
        for text in texts:
            day, clock = _split(text)
            self._days.append(day)
            clocks.append(clock)
            if day and not day.is_settled:
                self._open.setdefault(day, text)
        by_clock = {clock: _seconds_after_midnight(clock) for clock in set(clocks)}
        self.clocks = np.array([by_clock[clock] for clock in clocks], float)

    def __bool__(self) -> bool:
        return any(self._days)

    @property
    def open_example(self) -> str | None:
        return next(iter(self._open.values()), None)

    def midnights(self, order: DateOrder | None) -> np.ndarray:
        """Seconds since 1970, to which `clocks` are added."""
        by_day = {day: day.seconds(order) if day else np.nan for day in set(self._days)}
        return np.array([by_day[day] for day in self._days], float)

    def likeliest_order(self, usual: DateOrder | None = None) -> Order:
        """`usual` is the order of a related file. It settles what these dates leave open."""
        days, year_is_guess = list(self._open), False
        if self._share_that_fits("ymd") >= _MOST:
            if self._share_that_fits("dmy", "mdy") < _MOST:
                return Order("ymd", "no other order fits")
            if usual == "ymd":
                return Order("ymd", "the log's were")
            firsts, thirds = (len({day[place] for day in days}) for place in (0, 2))
            if usual is None and thirds > max(firsts, _MOST_YEARS):
                return Order("ymd", "their last number takes the most values, like a day")
            year_is_guess = usual is None and firsts <= thirds
        day_first = next((day for day in days if day.fits("dmy") and not day.fits("mdy")), None)
        month_first = next((day for day in days if day.fits("mdy") and not day.fits("dmy")), None)
        if day_first and month_first:
            both = f"{self._open[day_first]!r} has the day first, and {self._open[month_first]!r} the month"
            return Order(None, f"the date {both}")
        if proof := day_first or month_first:
            return Order("dmy" if day_first else "mdy", f"{self._open[proof]!r} shows", year_is_guess)
        if all(day.names_the_month for day in days):
            return Order("dmy", "is usual where the month is named", year_is_guess)
        if usual in ("dmy", "mdy"):
            return Order(usual, "the log's were")
        if custom := next(filter(None, (day.custom for day in days)), None):
            return Order(custom, "is usual with this punctuation", year_is_guess)
        return Order(None, f"in dates such as {self.open_example!r}, the day or the month could come first")

    def _share_that_fits(self, *orders: DateOrder) -> float:
        return sum(day.fits(*orders) for day in self._open) / max(1, len(self._open))


def is_date(cell: str) -> bool:
    return _split(cell)[0] is not None


def _split(cell: str) -> tuple[_Day | None, str]:
    """The day, and the text of any clock and zone."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    text = " ".join(text.lower().split())
    match = _CELL.fullmatch(text)
    if not match and (parts := _YEAR_AFTER_CLOCK.fullmatch(text)):
        match = _CELL.fullmatch(f"{parts[1]} {parts[3]} {parts[2]}")
    if not match:
        return None, ""
    day = _numeric_day(match["numeric"]) if match["numeric"] else _named_day(match["named"])
    return day, f"{match['early'] or ''}{match['late'] or ''}".rstrip(", ")


@functools.lru_cache(2**15)
def _numeric_day(text: str) -> _Day:
    first, second, third = map(int, (text[:4], text[4:6], text[6:]) if text.isdecimal() else re.findall(r"\d+", text))
    return _Day(first, second, third, "dmy" if "." in text else "mdy" if "," in text else None)


@functools.lru_cache(2**15)
def _named_day(text: str) -> _Day | None:
    word = re.findall(r"[^\W\d_]{3,}", text)[-1]
    months = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    first, last = map(int, re.findall(r"\d+", text))
    if len(months) != 1:
        return None
    if max(first, last) <= 99:
        return _Day(first, months[0], last, "dmy", names_the_month=True)
    return _Day(max(first, last), months[0], min(first, last))


def _full_year(year: int) -> int:
    return year if year > 99 else year + (1900 if year >= _FIRST_SHORT_YEAR else 2000)


def _seconds_after_midnight(text: str) -> float:
    """In UTC, so it may be negative."""
    clock = _CLOCK.fullmatch(text)
    assert clock is not None
    hour, minute, second = (float((clock[part] or "0").replace(",", ".")) for part in ("hour", "minute", "second"))
    if clock["half"] == "p" or clock["afternoon"]:
        hour = hour % 12 + 12
    elif hour == 12 and (clock["half"] or clock["morning"]):
        hour = 0
    if hour > 24 or minute >= 60 or second >= 61:
        return np.nan
    return 3600 * (hour - _hours_ahead(clock["zone"])) + 60 * minute + second


@functools.lru_cache(2**8)
def _hours_ahead(zone: str) -> float:
    # Of `GMT+0100 (Central European Time)` the first part counts, and of `(EST)` the second.
    zone = next(filter(None, (part.strip() for part in re.split(r"[][()]", zone))), "")
    if offset := _OFFSET.fullmatch(zone):
        return (int(offset[2]) + int(offset[3] or 0) / 60) * (-1 if offset[1] == "-" else 1)
    return _ZONES.get(zone, np.nan)
