"""A column of dates or timestamps as seconds since 1970, with a word on how it was read."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from recbole_damf.io.notes import advice, note, warn
from recbole_damf.io.reading_options import DateOrder
from recbole_damf.io.tables import column_types
from recbole_damf.io.tables.dates import Dates, is_date
from recbole_damf.io.tables.numbers import read_numbers

_VALUES_FOR_UNITS = 10_000
SERIAL_DATE_OF_1970 = 25_569
_ORDER_WORDS = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}
_ISO = "such as 2024-01-31 10:30:00+01:00"


@dataclass(frozen=True)
class Times:
    # NaN where a cell is blank or holds no time.
    seconds: np.ndarray
    # False for numbers that are no known kind of time, such as counters. They still give an order.
    are_dates: bool = True
    # How dates such as 03/04/05 were read, if there are any.
    order: DateOrder | None = None
    # Why some rows have no time, as a whole message.
    problem: str | None = None
    lacks_only_blanks: bool = False

    def describe(self) -> str:
        first, last = np.nanmin(self.seconds), np.nanmax(self.seconds)
        if self.are_dates:
            days = np.array([first, last]).astype("datetime64[s]").astype("datetime64[D]")
            return f"the dates run from {days[0]} to {days[1]}."
        return f"the times are plain numbers from {first:.15g} to {last:.15g}, and only give an order." + advice(
            " If they are dates such as 31012024, give --date-order."
        )


def read_times(
    cells: pa.Array | pa.ChunkedArray,
    name: str,
    at: Callable[[int], str],
    order: DateOrder | None = None,
    usual_order: DateOrder | None = None,
) -> Times:
    """The times, in the `order` that the user gave, or else in the one that the dates show.

    Args:
        cells: The column.
        name: The table's name, for messages.
        at: Names the place of a cell.
        order: The order that the user gave.
        usual_order: The order of a related file.
    """
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    times = _at_once(cells)
    # 041624 could be a spreadsheet's day number, but its first zero shows that it was written as text.
    is_padded = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    is_padded = is_padded and bool(order) and pc.any(pc.starts_with(cells, "0")).as_py()
    if times is None or is_padded or (order and not times.are_dates):
        times = _from_texts(cells.cast(pa.large_string()).fill_null(""), name, order, usual_order)
    undated = np.flatnonzero(np.isnan(times.seconds))
    if times.problem or not len(undated):
        return times
    texts = [str(cell or "").strip() for cell in cells.take(undated).to_pylist()]
    place = next((place for place, text in enumerate(texts) if not column_types.has_no_value(text)), 0)
    cause = _why_unread(texts[place], times.order)
    problem = f"{at(undated[place])}: {len(undated):,} row(s) have no readable time. {cause}"
    return Times(times.seconds, times.are_dates, times.order, problem, column_types.has_no_value(texts[place]))


def _why_unread(text: str, order: DateOrder | None) -> str:
    if column_types.has_no_value(text):
        return "This one is blank."
    if is_date(text) and np.isnan(Dates([text]).clocks[0]):
        return f"In {text[:50]!r}, the clock or the zone is unknown or has several meanings. Write times {_ISO}."
    reading = f" in the order {_ORDER_WORDS[order]}" if order else ""
    return f"{text[:50]!r} cannot be read as a date{reading}. Write times {_ISO}."


def _at_once(cells: pa.Array | pa.ChunkedArray) -> Times | None:
    """A column of numbers, of typed dates, or of dates in ISO's form."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return in_seconds(cells.to_numpy(zero_copy_only=False).astype(float))
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        microseconds = cells.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
        return Times(microseconds.to_numpy(zero_copy_only=False) / 1e6)
    texts = cells.cast(pa.large_string())
    # Each type is tried on one cell first, as a failure takes as long as a success.
    for kind in (pa.int64(), pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            texts[:1].cast(kind)
            return _at_once(texts.cast(kind))
    return None


def _from_texts(
    cells: pa.Array | pa.ChunkedArray, name: str, order: DateOrder | None, usual_order: DateOrder | None
) -> Times:
    distinct = pc.unique(cells)
    texts = [text.strip() for text in distinct.to_pylist()]
    places = pc.index_in(cells, distinct).to_numpy()
    dates = Dates(_punctuated(texts, order) if order else texts)
    if not dates:
        return in_seconds(read_numbers(texts, largest=np.inf)[0][places])
    if not dates.open_example:
        order = None
    elif order is None:
        order, reason, is_guess = dates.likeliest_order(usual_order)
        if order is None:
            remedy = advice(" Give --date-order dmy or mdy.") or f" Write times {_ISO}."
            return Times(np.full(len(cells), np.nan), problem=f"{name}: {reason}.{remedy}")
        said = f"{name}: dates were read in the order {_ORDER_WORDS[order]}, as {reason}."
        if is_guess:
            warn(f"{said} But the year could come first." + advice(f" Give --date-order ymd, or {order} to confirm."))
        else:
            note(said + advice(" To overrule that, give --date-order."))
    seconds = dates.midnights(order) + dates.clocks
    # Beside dates, a number counts only if it is a time too.
    others = np.flatnonzero(np.isnan(seconds))
    numbers = in_seconds(read_numbers([texts[index] for index in others], largest=np.inf)[0]).seconds
    seconds[others] = np.where(column_types.units_per_second(numbers) == 1, numbers, np.nan)
    return Times(seconds[places], order=order)


def _punctuated(texts: list[str], order: DateOrder) -> list[str]:
    """31012024 as 31/01/2024. As a number, such a date may have lost its first zero."""
    width = max((len(text) for text in texts if text.isdecimal()), default=0)
    if not 6 <= width <= 8:
        return texts
    size = 6 if width == 6 else 8
    cut = 4 if order == "ymd" and size == 8 else 2
    padded = (text.zfill(size) if text.isdecimal() else text for text in texts)
    return [f"{text[:cut]}/{text[cut : cut + 2]}/{text[cut + 2 :]}" if text.isdecimal() else text for text in padded]


def in_seconds(values: np.ndarray) -> Times:
    values = np.where(np.isinf(values), np.nan, values)
    some = values[:: max(1, len(values) // _VALUES_FOR_UNITS)]
    some = some[~np.isnan(some)]
    if column_types.like_day_numbers(some):
        places, days = pd.factorize(values, use_na_sentinel=False)
        dates = Dates(_punctuated([f"{day:.0f}" if day < 1e8 else "" for day in days], "ymd"))
        return Times(dates.midnights(None)[places])
    if column_types.like_serial_dates(some):
        return Times(((values - SERIAL_DATE_OF_1970) * 86_400).round(3))
    if not column_types.like_unix_times(some):
        return Times(values, are_dates=False)
    # A log that was merged from two systems may mix seconds and milliseconds.
    usual = np.quantile(column_types.units_per_second(some), 0.5, method="lower")
    if column_types.units_per_second(np.array([np.nanmin(values), np.nanmax(values)])).tolist() == [usual, usual]:
        return Times(values / usual)
    units = column_types.units_per_second(values)
    return Times(values / np.where(units > 0, units, usual))
