"""From cells of text to a frame of ids and numbers. Every row is kept, counted, or refused by its line."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice, warn
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.cell_text import cell_text
from recbole_damf.io.tables.cells import Cells
from recbole_damf.io.tables.columns import ID_ROLES
from recbole_damf.io.tables.grids import Grid
from recbole_damf.io.tables.ids import id_problems, warn_of_doubtful_ids
from recbole_damf.io.tables.numbers import TRUTHS, Problems, is_number, read_numbers

_MOST_ROWS_NAMED = 10


@dataclass(frozen=True)
class Rows:
    """A frame, and the line or row of the grid that each of its rows came from."""

    grid: Grid
    frame: pd.DataFrame
    numbers: np.ndarray
    # The cells of its column of times, if it has one. They are read where they are needed.
    times: pa.Array | pa.ChunkedArray | None


def drop_unrated(cells: Cells, missing_value: str | float | None, is_blank: Callable[[str], bool] | None = None) -> int:
    """Drops the rows whose rating is the missing value, or is blank by the test given. Returns their number."""
    codes, texts = cells.columns["rating"]
    unrated = np.array([is_blank is not None and is_blank(text) for text in texts], bool)
    if missing_value is not None:
        mark = cell_text(missing_value).strip()
        unrated |= np.array([text.strip().casefold() == mark.casefold() for text in texts], bool)
        if is_number(mark):
            unrated |= read_numbers(texts)[0] == float(mark.replace(",", ".").replace("\u2212", "-"))
    dropped = unrated[codes]
    if dropped.any():
        keep_only(cells, ~dropped)
    return int(dropped.sum())


def keep_only(cells: Cells, kept: np.ndarray) -> None:
    """Drops the other rows, and the texts that only they had."""
    cells.numbers = cells.numbers[kept]
    if cells.times is not None:
        cells.times = cells.times.filter(kept)
    cells.columns = {role: column.at(kept) for role, column in cells.columns.items()}


def to_rows(grid: Grid, cells: Cells, reading: Reading, numbered: bool = False) -> Rows:
    """With `numbered`, ids must be whole numbers, and `12.0` is `12`."""
    values: dict[str, np.ndarray] = {}
    problems: dict[str, Problems] = {}
    for role, (_, texts) in cells.columns.items():
        if role in ("user", "item") and not numbered:
            problems[role] = id_problems(texts)
        else:
            values[role], problems[role] = _numbers(role, texts, reading)
    is_bad = _check_rows(grid, cells, problems, reading["skip_bad_rows"])
    if is_bad.any():
        keep_only(cells, ~is_bad)
        cells.bad_rows = []
        return to_rows(grid, cells, reading, numbered)
    columns = {}
    for role, (codes, texts) in cells.columns.items():
        if role not in ("user", "item"):
            columns[role] = values[role].take(codes)
            continue
        if numbered:
            merged, distinct = pd.factorize(values[role])
            codes, texts = merged[codes], [str(int(value)) for value in distinct]
        columns[f"{role}_id"] = pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object), validate=False)
    for role in () if numbered else ID_ROLES:
        if role in cells.columns:
            warn_of_doubtful_ids(grid.name, role, cells.columns[role].texts)
    return Rows(grid, pd.DataFrame(columns, copy=False), cells.numbers, cells.times)


def _numbers(role: str, texts: list[str], reading: Reading) -> tuple[np.ndarray, Problems]:
    if role == "rating" and all(not text or text.casefold() in TRUTHS for text in texts):
        texts = [str(TRUTHS[text.casefold()]) if text else text for text in texts]
    values, problems = read_numbers(texts)
    if role == "propensity":
        wrong, problem = (values <= 0) | (values > 1), "is outside (0, 1]"
    elif role == "rating":
        wrong, problem = (values < 0) & (reading["transform"] == "log"), "is negative, so it has no logarithm"
    else:
        wrong, problem = values % 1 > 0, "is not a whole number"
    return values, problems | {int(index): f"{texts[index]} {problem}" for index in np.flatnonzero(wrong)}


def _check_rows(grid: Grid, cells: Cells, problems: dict[str, Problems], skip: bool) -> np.ndarray:
    """Refuses the bad rows, or warns that they are skipped. Returns which of the gathered rows are bad."""
    is_bad, causes, hint = np.zeros(len(cells.numbers), bool), list(cells.bad_rows), ""
    for role, found in problems.items():
        if not found:
            continue
        codes = cells.columns[role].codes
        in_column = np.isin(codes, list(found))
        for row in np.flatnonzero(in_column & ~is_bad)[:_MOST_ROWS_NAMED]:
            causes.append((int(cells.numbers[row]), f"the {role} {found[codes[row]]}"))
        is_bad |= in_column
        if 2 * in_column.sum() > len(codes) > _MOST_ROWS_NAMED:
            flags = f"--{role}-column and --missing-value" if role == "rating" else f"--{role}-column"
            hint = advice(f" As most rows are so, check {flags}.", even_if_given=True)
    if count := int(is_bad.sum()) + len(cells.bad_rows):
        report_bad_rows(grid, causes, count, skip and not is_bad.all(), hint)
    return is_bad


def report_bad_rows(grid: Grid, causes: list[tuple[int, str]], count: int, skip: bool, hint: str = "") -> None:
    """`causes` are those of at least the first few of the `count` bad rows."""
    shown = sorted(set(causes))[: 1 if hint else _MOST_ROWS_NAMED]
    named = "; ".join(f"{grid.unit} {number}: {cause}" for number, cause in shown)
    if count > len(shown):
        named += f"; and {count - len(shown):,} more"
    if skip:
        warn(f"{grid.name}: skipped {count:,} bad row(s) (--skip-bad-rows): {named}.{hint}")
        return
    rows = "this row" if count == 1 else f"these {count:,} rows"
    raise DataError(f"{grid.name}, {named}. Correct or remove {rows}{advice(', or add --skip-bad-rows')}.{hint}")
