"""Reads the items that a recommendation may choose among."""

import itertools

import pandas as pd

from recbole_damf.errors import DataError
from recbole_damf.io.notes import listed, note
from recbole_damf.io.reading_options import CANDIDATE_FLAGS, Reading, advising, column_choice
from recbole_damf.io.tables import column_names, column_types, text
from recbole_damf.io.tables.cells import gather
from recbole_damf.io.tables.columns import ID_ROLES, Layout, TableSample, chosen_column, named
from recbole_damf.io.tables.grids import EmptyTableError, Grid, Hints, TableInput, open_grid
from recbole_damf.io.tables.header import find_start
from recbole_damf.io.tables.numbers import is_number
from recbole_damf.io.tables.text import HEAD_ROWS, Row, filled_width, usual_width
from recbole_damf.io.tables.values import to_rows
from recbole_damf.validation import completed


def read_candidates(table: TableInput, reading: Reading) -> pd.DataFrame:
    """`item_id`, after `user_id` if the table has users, with no repeats.

    The table has one id a line, with or without a header, or is a wider one such as a catalogue.
    """
    with advising(reading, CANDIDATE_FLAGS):
        return _read(table, completed(Reading, reading))


def _read(table: TableInput, reading: Reading) -> pd.DataFrame:
    def is_header(cells: list[str]) -> bool:
        names_items = named(cells, "item", reading["item_column"]) or any(map(column_names.names_an_id, cells))
        return bool(names_items) and not any(map(is_number, cells))

    grid = open_grid(table, Hints(reading["encoding"], reading["sheet"], reading["separator"], is_header=is_header))
    sample = grid.take_sample()
    if grid.delimited and not _has_columns(sample, grid.delimited.separator):
        # Each line is one id, though it may hold commas or spaces.
        lines = text.lines(grid.delimited.source, grid.delimited.encoding)
        grid = Grid(grid.name, text.rows(lines, "\0"))
        sample = grid.take_sample()

    def known_names(cells: list[str]) -> int:
        # An id may be a word such as `book`, so a header below a title must be unmistakable.
        return is_header(cells) and any(map(column_names.names_an_id, cells))

    header, start = find_start(grid, sample[:5], known_names, lambda _: False, lambda cells, _: is_header(cells))
    rows = [cells for _, cells in sample[start:]]
    sampled = TableSample(grid.name, header, rows, filled_width(header) if header else usual_width(rows))
    layout = Layout(sampled, _choose(sampled, reading), start)
    note(grid.describe(layout.describe()))
    frame = to_rows(grid, gather(grid, sample[start:], layout), reading).frame
    if frame.empty:
        raise EmptyTableError(f"{grid.name} is empty below its header. Give one item a line.")
    return frame.drop_duplicates(ignore_index=True)


def _has_columns(sample: list[Row], separator: str) -> bool:
    rows = [cells for _, cells in sample[:HEAD_ROWS]]
    from_first_cut = list(itertools.dropwhile(lambda cells: len(cells) < 2, rows))
    has_titles = len(from_first_cut) < len(rows)
    if not from_first_cut or (has_titles and not any(map(column_names.names_an_id, from_first_cut[0]))):
        return False
    rows = from_first_cut
    if sum(len(cells) > 1 for cells in rows) < 0.9 * len(rows):
        return False
    if separator != text.SPACES:
        return True
    # Names have spaces too. Ids that spaces separate have digits.
    return all(any(map(str.isdigit, cell)) for cells in rows[1:] or rows for cell in cells)


def _choose(table: TableSample, reading: Reading) -> dict[str, int]:
    choices = {role: column_choice(reading, role) for role in ID_ROLES}
    columns = {role: chosen_column(table, role, choice) for role, choice in choices.items() if choice is not None}
    if table.header:
        guesses = _by_name(table.header)
    elif table.width == 1 or columns or _is_catalogue(table):
        guesses = {"item": 1 if columns.get("user") == 0 else 0}
    else:
        guesses = {"user": 0, "item": 1}
    columns = {role: index for role, index in guesses.items() if index not in columns.values()} | columns
    if "item" not in columns:
        raise DataError(
            f"{table.where}: cannot tell which of {listed(table.header or [])} holds the item. Name it item_id."
        )
    return {role: columns[role] for role in ID_ROLES if role in columns}


def _by_name(header: list[str]) -> dict[str, int]:
    users, titles = column_names.best_named(header, "user"), column_names.title_columns(header)
    items = column_names.best_named(header, "item")
    others = [index for index, name in enumerate(header) if name and index not in users]
    # Beside an id of any name, a title is only for people to read.
    ids = [index for index in others if column_names.names_an_id(header[index])]
    found = [index for index in items if index not in titles] or ids or items or (others if len(others) == 1 else [])
    return {role: columns[0] for role, columns in (("user", users), ("item", found)) if columns}


def _is_catalogue(table: TableSample) -> bool:
    """Distinct ids, then titles."""
    ids, second = table.column(0), table.column(1)
    has_words = 2 * sum(" " in cell for cell in second) > len(second)
    return len(set(ids)) == len(ids) and (has_words or column_types.mostly(second, str.isalpha))
