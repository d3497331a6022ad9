"""A column of a side table as categories, lists, numbers or vectors, in the ways that people write them."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recbole_damf.data.encodings import Origin
from recbole_damf.io.reading_options import DateOrder
from recbole_damf.io.tables import column_names, column_types, times
from recbole_damf.io.tables.cell_text import SEQUENCES, cell_text
from recbole_damf.io.tables.dates import Dates, is_date
from recbole_damf.io.tables.numbers import in_plain_digits, read_plain_numbers

_SAMPLE = 1000
_CURRENCY = "[$\u00a2-\u00a5\u20a0-\u20bf]"
_AMOUNT = re.compile(
    # A sign, where a bracket is an accountant's minus, and a currency.
    rf"(?P<sign>[-+(]?)(?P<before>[A-Z]{{0,2}}{_CURRENCY}|USD|EUR|GBP|CHF|INR|JPY|CAD|AUD|Rs\.?|Rp|kr\.?)? ?"
    # The number, as in 1,200.50, 1e-3, 1.2M or 500+.
    r"(?P<minus>-?)(?P<digits>\d(?:[\d.,' ]*\d)?|\.\d+)(?P<exponent>[eE][-+]?\d+)?(?P<times>[kKMB]|bn)?\+?"
    # A currency or a unit.
    rf"(?P<after> ?(?:{_CURRENCY}|%)| [^\W\d]{{1,10}}\.?|[kcm]?[gml]|min)?\)?"
)
_TIMES = {"k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "bn": 1e9}
_SECONDS_PER_YEAR = 365.2425 * 86_400
_BRACKETED = re.compile(r"\[.*\]|\{.*\}")
_QUOTED = r"'([^']*)'" r'|"([^"]*)"'
_MEMBER = re.compile(rf"""{_QUOTED}|([^,|\s'"][^,|]*)""")
# Lists of objects, as in [{"id": 16, "name": "Animation"}].
_NAMED_MEMBER = re.compile(rf"""['"]name['"]: ?(?:{_QUOTED})""")


@dataclass(frozen=True)
class Column:
    """`values` has the type of a DataFrame's or Parquet file's column, and otherwise holds text and lists."""

    name: str
    values: pd.Series
    # Whether the source has types, so that text is text on purpose.
    is_typed: bool = False
    # The one that the table's columns show, taken together.
    decimal_mark: str | None = None

    @cached_property
    def texts(self) -> list[str]:
        """Each cell on one line. A blank is empty."""
        lines = (one_line(cell_text(value)) for value in self.values.tolist())
        return ["" if line.casefold() in column_types.NULLS else line for line in lines]

    @cached_property
    def sample(self) -> list[str]:
        """Cells that have a value, from all over the column."""
        filled = [value for value in self.values.dropna().tolist() if not _is_empty(value)]
        spread = Column(self.name, pd.Series(filled[:: max(1, len(filled) // _SAMPLE)], dtype=object)).texts
        return [text for text in spread if not column_types.has_no_value(text)]

    @property
    def holds_lists(self) -> bool:
        has_objects = any(isinstance(value, SEQUENCES) for value in self.values.dropna().iloc[:_SAMPLE].tolist())
        return has_objects or column_types.mostly(self.sample, _BRACKETED.fullmatch)

    @property
    def holds_numbers(self) -> bool:
        return self.values.dtype.kind in "iuf"


def _is_empty(value: object) -> bool:
    return isinstance(value, (str, *SEQUENCES)) and not len(value)


def one_line(cell: str) -> str:
    return " ".join(cell.encode(errors="replace").decode().replace("\0", "").split())


def as_categories(column: Column) -> list[str]:
    # One blank cell makes pandas write a whole column of codes as 7.0, 8.0.
    return [text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text for text in column.texts]


def list_separator(column: Column, is_list: bool = False) -> str | None:
    """What stands between the members of a column's lists, if it holds any. `is_list` says that it does."""
    if column_names.declared_type(column.name) == "token_seq":
        return " "
    cells, is_list = column.sample, is_list or column_names.names_a_list(column.name)
    is_prose = column_types.like_free_text(cells)
    for separator in ("|", ";", ",", "/", *([" "] if is_list else [])):
        cut = [[member.strip() for member in cell.split(separator)] for cell in cells if separator in cell]
        if not cut:
            continue
        # The members of a list come back in other places. The parts of "Portland, OR" or of a sentence do not.
        later = [member for members in cut for member in members[1:]]
        firsts = {cell.split(separator)[0].strip() for cell in cells}
        if sum(member in firsts for member in later) > max(1, len(later) / 3) and (is_list or separator != "/"):
            return separator
        is_usual = len(cut) >= (0.5 if is_prose and not is_list else 0.1) * len(cells)
        # A cast of actors has many short parts, though few of them may come back.
        is_series = len(later) >= max(2 * len(cut), len(cells)) and np.mean([len(each.split()) for each in later]) <= 3
        if is_usual and (separator == "|" or (separator in ";," and (is_list or is_series))):
            return separator
    return None


def as_lists(column: Column, separator: str | None) -> list[tuple[str, ...]]:
    """RecBole separates a list's members by spaces, so spaces inside one become `_`."""

    def members(value: object) -> Iterable[str]:
        if isinstance(value, SEQUENCES):
            return (cell_text(member.get("name", member) if isinstance(member, dict) else member) for member in value)
        text = one_line(cell_text(value))
        if _BRACKETED.fullmatch(text):
            return map("".join, _NAMED_MEMBER.findall(text) or _MEMBER.findall(text[1:-1]))
        if text.casefold() in column_types.NULLS:
            return ()
        return text.split(separator) if separator else [text]

    tidy = ((one_line(member).strip(" '\"") for member in members(value)) for value in column.values.tolist())
    return [tuple(member.replace(" ", "_") for member in listed if member) for listed in tidy]


def as_vectors(column: Column) -> list[np.ndarray]:
    """A cell that is blank, or is not all numbers, gives an empty vector."""

    def vector(value: object) -> np.ndarray:
        if not isinstance(value, SEQUENCES):
            text = cell_text(value).strip("[](){} \r\n")
            has_decimal_commas = "." not in text and re.search(r"[|;]|\d \S", text)
            value = re.sub(r"[|;,]", " ", text.replace(",", ".") if has_decimal_commas else text).split()
        with suppress(TypeError, ValueError), np.errstate(over="ignore"):
            numbers = np.array(value, np.float32).ravel()
            if np.isfinite(numbers).all():
                return numbers
        return np.zeros(0, np.float32)

    return [vector(value) for value in column.values.tolist()]


def as_numbers(column: Column, earlier: Origin) -> tuple[np.ndarray, Origin]:
    """The numbers, with NaN for any other cell, and how they were written. A date is a year with a fraction.

    `earlier` says how the same field was written at training. It settles what this column leaves open.
    """
    if column.holds_numbers:
        numbers = column.values.to_numpy(float, na_value=np.nan)
        return _unless_serial_dates(column, np.where(np.isinf(numbers), np.nan, numbers), {})
    codes, distinct = pd.factorize(np.array(column.texts, dtype=object))
    texts = [in_plain_digits(text).replace("\u2019", "'") for text in distinct]
    n_dates = sum(is_date(_with_day(text)) for text in column.sample)
    if n_dates > 0.1 * len(column.sample):
        numbers, origin = _years(texts, earlier)
        return numbers[codes], origin
    mark = shown_decimal_mark(texts) or earlier.get("decimal_mark") or column.decimal_mark
    numbers, origin = _amounts(texts, mark or _likely_decimal_mark(texts), earlier.get("unit"))
    return _unless_serial_dates(column, numbers[codes], origin)


def _unless_serial_dates(column: Column, numbers: np.ndarray, origin: Origin) -> tuple[np.ndarray, Origin]:
    """A spreadsheet stores a date as the days since 1900."""
    known = numbers[~np.isnan(numbers)]
    if column_names.names_a_date(column.name) and len(known) and known.min() > 3000 and known.max() < 60_000:
        return _year_of((numbers - times.SERIAL_DATE_OF_1970) * 86_400), {"unit": "date"}
    return numbers, origin


def _year_of(seconds: np.ndarray) -> np.ndarray:
    return 1970 + seconds / _SECONDS_PER_YEAR


def _with_day(text: str) -> str:
    return f"{text}-01" if re.fullmatch(r"\d{4}-\d\d", text) else text


def _years(texts: list[str], earlier: Origin) -> tuple[np.ndarray, Origin]:
    dates, day_first = Dates(map(_with_day, texts)), earlier.get("day_first", False)
    # The year matters most, and it is the same whether the day or the month comes first.
    orders: list[DateOrder] = ["dmy", "mdy"] if day_first or any("." in text[:3] for text in texts) else ["mdy", "dmy"]
    if dates.open_example and dates.likeliest_order(orders[0]).order == orders[1]:
        orders.reverse()
    day_first = orders[0] == "dmy" if dates.open_example else day_first
    usual, other = map(dates.midnights, orders)
    years = _year_of(np.where(np.isnan(usual), other, usual) + np.nan_to_num(dates.clocks))
    bare = [float(text) if re.fullmatch(r"[12]\d{3}(\.\d+)?", text) else np.nan for text in texts]
    return np.where(np.isnan(years), bare, years), {"unit": "date", "day_first": day_first}


def _amounts(texts: list[str], mark: str, unit: str | None) -> tuple[np.ndarray, Origin]:
    numbers, is_filled = np.full(len(texts), np.nan), np.array(list(map(bool, texts)), bool)
    if mark == "." and (plain := read_plain_numbers(list(filter(None, texts)))) is not None:
        numbers[is_filled] = plain
        return numbers, {"decimal_mark": mark}
    matches = {index: match for index, text in enumerate(texts) if (match := _AMOUNT.fullmatch(text))}
    units = {index: (match["before"] or match["after"] or "").strip(" s.") for index, match in matches.items()}
    # Dollars and euros, or minutes and seasons, are not on one scale.
    commonest = Counter(filter(None, units.values())).most_common(1)
    unit = unit or (commonest[0][0] if commonest else "")
    grouping = "[,' ]" if mark == "." else "[.' ]"
    grouped = re.compile(rf"[1-9]\d{{0,2}}({grouping}\d{{2,3}})*{grouping}\d{{3}}([{mark}]\d+)?")
    for index, match in matches.items():
        digits = re.sub(grouping, "", match["digits"]) if grouped.fullmatch(match["digits"]) else match["digits"]
        sign = -1 if match["sign"] in ("-", "(") or match["minus"] else 1
        if units[index] in ("", unit):
            with suppress(ValueError):
                size = float(digits.replace(",", ".") + (match["exponent"] or ""))
                numbers[index] = sign * size * _TIMES.get(match["times"], 1)
    return np.where(np.isinf(numbers), np.nan, numbers), {"decimal_mark": mark, "unit": unit}


def shown_decimal_mark(texts: list[str]) -> str | None:
    """The mark that some number proves to be the decimal one. `1,234` proves nothing."""
    everything = "\n".join(texts)
    for mark, other in (".,", ",."):
        not_thousands = rf"\d[{mark}](\d\d?|\d{{4,}})(?![\d.,])|(?<![\d.,])(0|\d{{4,}})[{mark}]\d"
        beside_thousands = rf"\d[{other}]\d{{2,3}}[.,]\d|\d[' ]\d{{3}}[{mark}]\d"
        if re.search(f"{not_thousands}|{beside_thousands}", everything):
            return mark
    return None


def decimal_mark_of(columns: Iterable[Column]) -> str | None:
    """The mark that a table's columns of numbers show, if they agree."""
    numeric = (column.sample[:100] for column in columns if not column.holds_numbers and not column.holds_lists)
    marks = {shown_decimal_mark(cells) for cells in numeric if all(map(_AMOUNT.fullmatch, cells))} - {None}
    return marks.pop() if len(marks) == 1 else None


def _likely_decimal_mark(texts: list[str]) -> str:
    """Beside a whole number such as 950, `1.234` is in thousands."""
    has_hundreds = any(re.fullmatch(r"\D*\d{3}\D*", text) for text in texts)
    return "," if has_hundreds and any(re.search(r"\d\.\d{3}", text) for text in texts) else "."
