"""Reads tables of ratings and of pairs.

Each function takes the `table` and the flags as a `reading`.
`remembered` is the `reading` entry of a dataset's record: how the log was read that this table goes with.
Frames have `user_id` and `item_id` as categories of text.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice, note, warn
from recbole_damf.io.reading_options import (
    PAIR_FLAGS,
    RATING_FLAGS,
    DateOrder,
    Reading,
    advising,
    column_choice,
    unused_options,
)
from recbole_damf.io.tables import column_names, column_types, sanity_checks, saved_layout
from recbole_damf.io.tables.cells import Cells, Coded, gather
from recbole_damf.io.tables.column_detection import choose_columns, time_column
from recbole_damf.io.tables.columns import ID_ROLES, Layout, TableSample, Wanted, named, position_of
from recbole_damf.io.tables.fast_cells import gather_fast, gather_typed
from recbole_damf.io.tables.grids import Grid, Hints, TableInput, open_grid
from recbole_damf.io.tables.header import readable
from recbole_damf.io.tables.ids import warn_of_lookalikes
from recbole_damf.io.tables.layout import find_layout, is_header
from recbole_damf.io.tables.matrix import MatrixLayout, find_matrix_layout, gather_matrix
from recbole_damf.io.tables.repeats import merge_repeats
from recbole_damf.io.tables.text import HEAD_ROWS, Row, filled_width, usual_width
from recbole_damf.io.tables.times import read_times
from recbole_damf.io.tables.values import Rows, drop_unrated, keep_only, to_rows
from recbole_damf.validation import completed, warn_of_unused

NEW_USER = "new user"
_RATINGS = (*ID_ROLES, "rating")
# A plain table of ratings has at most this many columns, with a time or a title.
_PLAIN_WIDTH = 4


@dataclass(frozen=True)
class Log:
    # With `rating`, and with `propensity` and `timestamp` if the table has them.
    frame: pd.DataFrame
    # What later files are given as `remembered`.
    record: dict[str, Any]


@dataclass(frozen=True)
class _Scan:
    """An open table, its layout, and the cells of the columns that are wanted."""

    grid: Grid
    layout: Layout | MatrixLayout
    cells: Cells


def read_log(table: TableInput, reading: Reading, log: Log | None = None, needs_times: bool = False) -> Log:
    """Ratings to make a dataset of, with a warning for whatever looks wrong.

    With `log`, they are the uniform sample that goes with it, which may have one rating for each user or item.
    """
    reading = completed(Reading, reading)
    found = _scan(table, reading, (*_RATINGS, "propensity", "time"), {"time": log.record.get("time")} if log else {})
    name = found.grid.name
    if isinstance(found.layout, Layout) and (unused := found.layout.unused_columns()):
        note(f"{name}: not used: {', '.join(unused)}.")
    rows = _rated_rows(found, reading)
    for warning in sanity_checks.warnings_about(rows.frame, found.layout, reading, is_sample=log is not None):
        warn(f"{name}: {warning}")
    if log:
        for role in ID_ROLES:
            ours, known = (frame[f"{role}_id"].cat.categories.tolist() for frame in (rows.frame, log.frame))
            warn_of_lookalikes(name, role, ours, set(known))
    elif rows.times is None and reading["date_order"]:
        warn_of_unused(["date_order"], f"{name} has no column of times. Name one with --time-column.")
    rows, order = _dated(rows, reading, log.record if log else {}, needs_times)
    record = saved_layout.record_of(found.grid, found.layout, reading) | ({"date_order": order} if order else {})
    return Log(_transformed(merge_repeats(rows, reading["duplicates"]), name, reading), record)


def read_ratings(
    table: TableInput, reading: Reading, remembered: saved_layout.Record | None = None, with_times: bool = False
) -> pd.DataFrame:
    """One `rating` for each pair, with the log's transform and missing value.

    A table of only items and ratings is that of one person, who gets the id `NEW_USER`.
    """
    record = remembered or {}
    with advising(reading, RATING_FLAGS):
        reading = saved_layout.recall_options(reading, record)
        found = _scan(table, reading, (*_RATINGS, "time"), record, user_optional=True)
        rows = _rated_rows(found, reading)
        if with_times:
            rows = _dated(rows, reading, record)[0]
            return _transformed(merge_repeats(rows, reading["duplicates"]), rows.grid.name, reading)
        return _one_rating_each(rows, reading, record)


def read_numbered_ratings(table: TableInput, reading: Reading) -> pd.DataFrame:
    """For studies whose ids are whole numbers, where `12.0` in one file must meet `12` in the other."""
    reading = completed(Reading, reading)
    rows = read_numbered_rows(table, reading)
    return _transformed(merge_repeats(rows, reading["duplicates"]), rows.grid.name, reading)


def read_numbered_rows(table: TableInput, reading: Reading) -> Rows:
    """As `read_numbered_ratings`, with repeated pairs left in."""
    reading = completed(Reading, reading)
    warn_of_unused(unused_options(reading, RATING_FLAGS), "This study's files have no such column.")
    found = _scan(table, reading, _RATINGS if reading["time_column"] is None else (*_RATINGS, "time"), {})
    return _dated(_rated_rows(found, reading, numbered=True), reading, {})[0]


def read_survey(
    table: TableInput, reading: Reading, remembered: saved_layout.Record | None = None
) -> tuple[pd.DataFrame, int]:
    """The answers in a filled-in survey, and the number of rows left blank or marked as by `-`, `?` or `n/a`."""
    record = remembered or {}
    with advising(reading, RATING_FLAGS):
        reading = saved_layout.recall_options(reading, record)
        found = _scan(table, reading, (*_RATINGS, "time"), record, blank_ok=True)
        n_blank = drop_unrated(found.cells, reading["missing_value"], column_types.is_no_answer)
        rows = to_rows(found.grid, found.cells, reading)
        if rows.frame.empty:
            raise DataError(f"{found.grid.name} has no answers: all {n_blank:,} ratings are blank. Fill them in first.")
        return _one_rating_each(rows, reading, record), n_blank


def read_pairs(table: TableInput, reading: Reading, remembered: saved_layout.Record | None = None) -> pd.DataFrame:
    """The pair in each row, in order and whatever its rating. A matrix gives the pairs that it rates."""
    with advising(reading, PAIR_FLAGS):
        reading = saved_layout.recall_options(reading, remembered or {})
        found = _scan(table, reading, ID_ROLES, remembered or {})
        if "rating" in found.cells.columns:
            drop_unrated(found.cells, reading["missing_value"])
            del found.cells.columns["rating"]
        return to_rows(found.grid, found.cells, reading).frame


def _rated_rows(found: _Scan, reading: Reading, numbered: bool = False) -> Rows:
    name, mark = found.grid.name, reading["missing_value"]
    if mark is not None:
        count = drop_unrated(found.cells, mark)
        note(f"{name}: left out {count:,} rating(s) of '{mark}' as not rated.")
    rows = to_rows(found.grid, found.cells, reading, numbered)
    if rows.frame.empty:
        check = advice(" Check --missing-value and --rating-column.", even_if_given=True)
        raise DataError(f"{name} has no rating but '{mark}'.{check}")
    return rows


def _dated(
    rows: Rows, reading: Reading, record: saved_layout.Record, needs_times: bool = False
) -> tuple[Rows, DateOrder | None]:
    """The rows with a `timestamp` if any has a time, and the order that the dates were read in.

    Unless all times are needed, a bad one costs no rating.
    """
    if rows.times is None:
        return rows, None
    grid = rows.grid
    times = read_times(
        rows.times, grid.name, lambda row: grid.at(rows.numbers[row]), reading["date_order"], record.get("date_order")
    )
    if times.problem and needs_times:
        raise DataError(f"{times.problem} A split by time needs each rating's time.")
    if reading["date_order"] and not times.order and not record:
        note(f"{grid.name}: its dates leave no order open, so --date-order changes nothing.")
    has_any = not np.isnan(times.seconds).all()
    if times.problem:
        (note if times.lacks_only_blanks else warn)(times.problem + ("" if has_any else " No times are kept."))
    if not has_any:
        return rows, None
    note(f"{grid.name}: {times.describe()}")
    return replace(rows, frame=rows.frame.assign(timestamp=times.seconds)), times.order


def _one_rating_each(rows: Rows, reading: Reading, record: saved_layout.Record) -> pd.DataFrame:
    frame = merge_repeats(rows, reading["duplicates"], lambda: _dated(rows, reading, record)[0].frame)
    return _transformed(frame, rows.grid.name, reading)


def _transformed(frame: pd.DataFrame, name: str, reading: Reading) -> pd.DataFrame:
    if reading["transform"] == "log":
        note(f"{name}: each rating is log(1 + value), and so are a model's predictions.")
        return frame.assign(rating=np.log1p(frame["rating"]))
    return frame


def _scan(
    table: TableInput,
    reading: Reading,
    roles: tuple[str, ...],
    record: saved_layout.Record,
    blank_ok: bool = False,
    user_optional: bool = False,
) -> _Scan:
    """`record` is that of the log which this table goes with, or empty. `blank_ok` is that of `gather`."""
    wanted: Wanted = {role: column_choice(reading, role) for role in roles if role != "time"}
    hints = Hints(
        reading["encoding"],
        reading["sheet"],
        reading["separator"] or record.get("separator"),
        likely_encoding=record.get("encoding"),
        likely_sheet=record.get("sheet"),
        is_header=lambda cells: is_header(cells, wanted) or saved_layout.is_recalled_header(cells, record),
        least_width=2 if reading["wide"] or blank_ok else min(len(wanted), 3),
    )
    if reading["wide"] and isinstance(table, pd.DataFrame) and table.index.names == [None]:
        # A matrix keeps its ids in the index, named or not.
        table = table.rename_axis("")
    grid = open_grid(table, hints)
    sample = grid.take_sample()
    layout: Layout | MatrixLayout | None = _matrix_layout(grid, sample, reading, wanted, record)
    if isinstance(layout, MatrixLayout):
        cells = gather_matrix(grid, sample[layout.skipped :], layout)
    elif user_optional and (layout := _one_users_layout(grid, sample, wanted, record)):
        layout = _with_time(layout, reading, record)
        note(grid.describe(f"{layout.describe()}; all ratings are by one user"))
        cells = gather(grid, sample[layout.skipped :], layout)
        cells.columns = {"user": Coded(np.zeros(len(cells.numbers), int), [NEW_USER]), **cells.columns}
    else:
        layout = _row_layout(grid, sample, wanted, record)
        if "time" in roles:
            layout = _with_time(layout, reading, record)
        cells = _gather_rows(grid, sample, layout, blank_ok)
    if not len(cells.numbers) and not cells.bad_rows:
        raise DataError(f"{grid.name} is empty below its header. Give a table that has rows.")
    return _Scan(grid, layout, cells)


def _with_time(layout: Layout, reading: Reading, record: saved_layout.Record) -> Layout:
    chosen = reading["time_column"] or saved_layout.recall_time_column(layout.table, record)
    return replace(layout, time=time_column(layout.table, chosen, {*layout.columns.values()}))


def _matrix_layout(
    grid: Grid, sample: list[Row], reading: Reading, wanted: Wanted, record: saved_layout.Record
) -> MatrixLayout | None:
    """None for a table with one pair a row."""
    has_flags = any(choice is not None for choice in wanted.values())
    if record.get("wide") and not has_flags:
        has_pairs = any(is_header(cells, dict.fromkeys(ID_ROLES)) for _, cells in sample[:HEAD_ROWS])
        recalled = saved_layout.recall_matrix(grid, sample, record)
        if recalled and (recalled.header or not has_pairs):
            return recalled
        if not has_pairs and max(len(cells) for _, cells in sample) > _PLAIN_WIDTH:
            return find_matrix_layout(grid, sample, reading)
    return find_matrix_layout(grid, sample, reading) if reading["wide"] else None


def _one_users_layout(grid: Grid, sample: list[Row], wanted: Wanted, record: saved_layout.Record) -> Layout | None:
    """None unless the table has items and ratings, and no column that could hold users."""
    own, start = saved_layout.recall_columns(grid, sample, {role: wanted[role] for role in ("item", "rating")}, record)
    rows = readable(sample[start.skipped :])
    width = filled_width(start.header) if start.header else usual_width(rows)
    if wanted["user"] is not None or (start.header is None and width != 2) or width < 2:
        return None
    if start.header:
        taken: set[int | None] = {index for role in own for index in named(start.header, role, own[role])}
        taken |= {*column_names.title_columns(start.header), *map(position_of, own.values())}
        others = [name for index, name in enumerate(start.header[:width]) if index not in taken]
        could_be_users = width > 2 and not all(map(column_names.names_no_id_column, others))
        if could_be_users or column_names.best_named(start.header, "user"):
            return None
    table = TableSample(grid.name, start.header, rows, width)
    return Layout(table, choose_columns(table, own), start.skipped)


def _row_layout(grid: Grid, sample: list[Row], wanted: Wanted, record: saved_layout.Record) -> Layout:
    wanted, start = saved_layout.recall_columns(grid, sample, wanted, record)
    layout = find_layout(grid, sample, wanted, start)
    recalled = [record.get("columns", {}).get(role) for role in ID_ROLES]
    is_guess = layout.table.header is None and all(wanted[role] is None for role in ID_ROLES)
    if is_guess and None not in recalled and recalled[0] > recalled[1]:
        warn(
            f"{grid.name} has no header, so its users were taken from column 1, though the log had its items first."
            + advice(" If they are swapped, give --user-column 2 --item-column 1.")
        )
    return layout


def _gather_rows(grid: Grid, sample: list[Row], layout: Layout, blank_ok: bool) -> Cells:
    note(grid.describe(layout.describe()))
    if titles := layout.skipped - (layout.table.header is not None or grid.always_has_header):
        note(f"{grid.name}: skipped {titles} {grid.unit}(s) of title above the table.")
    first_rows, cells = sample[layout.skipped :], None
    if grid.delimited and first_rows:
        cells = gather_fast(grid.delimited, first_rows[0], layout)
    elif grid.frame is not None:
        cells = gather_typed(grid.frame, layout)
    if cells is None:
        cells = gather(grid, first_rows, layout, blank_ok)
    if layout.table.header is None and len(first_rows) > 1 and _states_the_size(first_rows, cells):
        number = first_rows[0][0]
        cells.bad_rows = [row for row in cells.bad_rows if row[0] != number]
        keep_only(cells, cells.numbers != number)
        note(f"{grid.at(number)}: skipped, as it states the size of the table.")
    return cells


def _states_the_size(first_rows: list[Row], cells: Cells) -> bool:
    """Whether the first row is like `943 1682 100000`: whole numbers that end with the count of the other rows."""
    (_, first), (_, second) = first_rows[:2]
    others = len(cells.numbers) + len(cells.bad_rows) - 1
    if not all(map(str.isdecimal, first)) or first[-1] != str(others):
        return False
    below = column_types.numbers_in([row[len(first) - 1] for _, row in first_rows[1:] if len(row) >= len(first)])
    return len(first) < len(second) or (len(first) == 3 and others > 2 * np.max(below, initial=5))
