"""What a sample of a column's cells looks like. One odd cell does not change the verdict."""

from collections.abc import Callable, Sequence

import numpy as np

from recbole_damf.io.tables.dates import is_date
from recbole_damf.io.tables.numbers import is_number, read_numbers

# How programs write that a cell has no value, and how people do.
NULLS = frozenset({"", "\\n", "#n/a", "n/a", "nan", "null"})
_NO_VALUE = NULLS | {"-", "--", "\u2013", "\u2014", "?", ".", "na", "n.a.", "none", "unknown"}
# Without punctuation, so that the first stands for any dash or question mark.
_NO_ANSWER = frozenset({"", "na", "dk", "idk", "dontknow", "idontknow", "donotknow", "notsure", "skip", "skipped"})
# Seconds since 1970, from 1990 to 2040.
_EPOCH_RANGE = (6.3e8, 2.2e9)
_MOST = 0.9
_WIDEST_SCALE = 100


def has_no_value(cell: str) -> bool:
    return cell.strip().casefold() in _NO_VALUE


def is_no_answer(cell: str) -> bool:
    """Whether a survey's cell is empty, or says that the person does not know."""
    return has_no_value(cell) or "".join(filter(str.isalnum, cell.casefold())) in _NO_ANSWER


def mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    """Whether the test holds for nearly all cells that have a value."""
    filled = [cell for cell in cells if not has_no_value(cell)]
    return bool(filled) and sum(bool(test(cell)) for cell in filled) >= _MOST * len(filled)


def numbers_in(cells: Sequence[str]) -> np.ndarray:
    values, _ = read_numbers(cells, largest=np.inf)
    return values[~np.isnan(values)]


def like_dates(cells: Sequence[str]) -> bool:
    return mostly(cells, is_date)


def units_per_second(values: np.ndarray) -> np.ndarray:
    """For each value, 1 if it is a Unix time in seconds, 1000 if in milliseconds, and so on. 0 if it is none."""
    found = np.zeros(len(values))
    for units in (1.0, 1e3, 1e6, 1e9):
        found[(values > _EPOCH_RANGE[0] * units) & (values < _EPOCH_RANGE[1] * units)] = units
    return found


def like_unix_times(values: np.ndarray) -> bool:
    return bool(len(values) and np.mean(units_per_second(values) > 0) >= _MOST)


def like_serial_dates(values: np.ndarray) -> bool:
    """Days since 1900, as spreadsheets store dates, from 1990 to 2040."""
    return bool(len(values) and np.mean((values > 32_874) & (values < 51_136)) >= _MOST)


def like_day_numbers(values: np.ndarray) -> bool:
    """Dates written as 20240131."""
    if not len(values) or values.min() < 19_000_101 or values.max() > 21_000_101:
        return False
    month, day = values // 100 % 100, values % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def like_times(cells: Sequence[str]) -> bool:
    if not mostly(cells, lambda cell: is_number(cell) or is_date(cell)):
        return False
    values = numbers_in(cells)
    return like_dates(cells) or like_unix_times(values) or like_day_numbers(values)


def like_ratings(cells: Sequence[str]) -> bool:
    """Mostly filled, with small numbers that differ."""
    values = numbers_in(cells)
    if 2 * len(values) <= len(cells) or not mostly(cells, is_number):
        return False
    return len(np.unique(values)) > 1 and np.quantile(np.abs(values), _MOST) <= _WIDEST_SCALE


def like_stars(cells: Sequence[str]) -> bool:
    """Whole or half stars, up to ten."""
    values = numbers_in(cells)
    return like_ratings(cells) and bool(np.abs(values).max() <= 10 and not (2 * values % 1).any())


def like_measurements(cells: Sequence[str]) -> bool:
    """Numbers with fractions, such as prices."""
    return mostly(cells, is_number) and (numbers_in(cells) % 1 != 0).sum() > len(cells) / 4


def like_free_text(cells: Sequence[str]) -> bool:
    """Sentences that seldom repeat. Titles are shorter, or come back with each of their ratings."""
    filled = [cell for cell in cells if cell]
    if not filled or len(set(filled)) < 0.8 * len(filled):
        return False
    return float(np.mean([len(cell.split()) for cell in filled])) >= 8


def _repeats_and_changes(keys: np.ndarray, values: np.ndarray) -> tuple[int, int]:
    """How many rows repeat a key, and how many of those bring another value. `keys` are codes from 0."""
    one_of_key = np.empty(int(keys.max(initial=0)) + 1, values.dtype)
    one_of_key[keys] = values
    return len(keys) - int(np.count_nonzero(np.bincount(keys))), int(np.count_nonzero(one_of_key[keys] != values))


def varies_within(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether rows with the same key differ in value more often than a few slips explain."""
    repeats, changes = _repeats_and_changes(keys, values)
    return changes > 0.02 * repeats


def is_fixed_by(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether rows with the same key have the same value, beyond chance, as with an item and its average."""
    repeats, changes = _repeats_and_changes(keys, values)
    if varies_within(keys, values):
        return False
    shares = np.unique(values, return_counts=True)[1] / len(values)
    changes_by_chance = repeats * (1 - (shares**2).sum())
    return bool(changes_by_chance >= max(4, 10 * changes))
