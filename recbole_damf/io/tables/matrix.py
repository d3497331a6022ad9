"""A matrix of ratings: recognising one, finding its header and ids, and turning its cells into rows."""

from array import array
from collections import Counter
from dataclasses import dataclass

import numpy as np

from recbole_damf.errors import DataError, SettingsError
from recbole_damf.io.notes import listed, note
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables import column_names, column_types
from recbole_damf.io.tables.cells import Cells, Coder, rows_with_progress
from recbole_damf.io.tables.columns import TableSample, chosen_column
from recbole_damf.io.tables.grids import Grid
from recbole_damf.io.tables.header import find_start, readable
from recbole_damf.io.tables.numbers import is_number
from recbole_damf.io.tables.text import HEAD_ROWS, BadRow, Row, filled_width

_NARROWEST = 4
_WIDEST_LOG = 10
# No rating, nor any code for a gap, is greater.
_LARGEST_CODE = 9999


@dataclass(frozen=True)
class MatrixLayout:
    header: list[str] | None
    width: int
    # How many of the sampled rows come before the data, the header included.
    skipped: int
    # Whether a row is a `user` or an `item`, and the column with its id. With none, rows are numbered from 1.
    row_role: str
    id_column: int | None
    # Columns that hold no ratings, with what they hold.
    ignored: dict[int, str]

    def rating_columns(self) -> list[int]:
        return [index for index in range(self.width) if index != self.id_column and index not in self.ignored]


def _is_entry(cell: str) -> bool:
    return is_number(cell) or column_types.has_no_value(cell)


def like_a_matrix(rows: list[list[str]]) -> bool:
    """Whether the columns from the second on are all alike, where a log would have its items in the second."""
    # The first row may be a header of numbered items.
    rows = rows[1:]
    width = max(map(len, rows), default=0)
    if width < _NARROWEST or len(rows) < 2 or not all(_is_entry(cell) for cells in rows for cell in cells[1:]):
        return False
    table = TableSample("", None, rows, width)
    second, *later = (column_types.numbers_in(table.column(index)) for index in range(1, width))
    tops = [values.max() for values in later if len(values)]
    if len(tops) < _NARROWEST - 2 or not second.max(initial=0) <= max(tops) <= _LARGEST_CODE:
        return False
    # In a log, items are whole numbers, and pairs do not repeat.
    if len(second) < 0.9 * len(rows) or (second % 1).any() or (second < 0).any():
        return True
    if second.max() > 2 * max(np.median(tops), 5):
        return False
    pairs_repeat = len({tuple(cells[:2]) for cells in rows}) < 0.8 * len(rows)
    # A log's users come back too, unless it is sorted by item.
    users_are_distinct = len({cells[0] for cells in rows}) == len(rows)
    could_be_sorted_log = width <= _WIDEST_LOG and (np.diff(second) >= 0).all()
    return bool(pairs_repeat or (users_are_distinct and not could_be_sorted_log))


def find_matrix_layout(grid: Grid, sample: list[Row], reading: Reading) -> MatrixLayout:
    if reading["rating_column"] is not None or None not in (reading["user_column"], reading["item_column"]):
        raise SettingsError(
            "With --wide every column holds ratings. Give at most --user-column, or --item-column if rows are items."
        )
    titles = find_start(grid, sample, is_title=_is_title).skipped - grid.always_has_header
    rows = readable(sample[titles:])
    if not rows:
        raise DataError(f"{grid.name} holds no matrix. Check its quotes.")
    if len(rows) > 2 and _groups_the_columns(rows[0], rows[1]):
        titles += 1
    # Numbered columns of a DataFrame are the items' ids.
    header, skipped = find_start(grid, sample[titles:], lambda _: grid.always_has_header, unlike_data=_is_header)
    body = readable(sample[titles + skipped :])
    lengths = Counter(map(len, body or rows))
    width = max(lengths) if grid.unit == "row" else lengths.most_common(1)[0][0]
    if header and len(header) == width - 1 and any(cells[-1] for cells in body):
        # R writes no name above the column of row names.
        header = ["", *header]
    if header:
        width = max(filled_width(header), 1)
    table = TableSample(grid.name, header, body, width)
    ignored = {index: "text" for index in range(width) if _holds_text(table.column(index))}
    if header and column_names.is_unnamed(header[0]):
        ignored[0] = "row numbers"
    if header and column_names.names_a_total(header[width - 1]):
        ignored[width - 1] = "totals"
    row_role, id_column = _find_ids(table, reading)
    if id_column is None and _counts_ratings(body):
        ignored[0] = "each row's number of ratings"
    elif id_column is None and _first_column_holds_ids(table):
        id_column = 0
    elif width > 2 and _counts_ratings([cells[1:] for cells in body]):
        ignored[1] = "each row's number of ratings"
    if id_column is not None:
        ignored.pop(id_column, None)
    return MatrixLayout(header, width, titles + skipped, row_role, id_column, ignored)


def _is_title(cells: list[str]) -> bool:
    return len(cells) == 1 or (filled_width(cells) == 1 and " " in cells[0]) or cells[0].startswith("# ")


def _groups_the_columns(first: list[str], second: list[str]) -> bool:
    """Whether the first row is headings that span the names in the second, as in a pivot table."""
    return not any(map(is_number, first[1:])) and len(second) > 1 and not any(map(_is_entry, second[1:]))


def _holds_text(cells: list[str]) -> bool:
    return column_types.mostly(cells, lambda cell: not is_number(cell))


def _names_rows(name: str) -> bool:
    known = column_names.best_named([name], "user") or column_names.names_an_item(name)
    return (
        bool(known)
        or column_names.names_an_id(name)
        or column_names.is_unnamed(name)
        or column_names.simple(name) == "name"
    )


def _is_header(first: list[str], body: list[list[str]]) -> bool:
    table = TableSample("", None, body, len(first))
    if any(
        not _is_entry(cell) and column_types.mostly(table.column(index), is_number) for index, cell in enumerate(first)
    ):
        return True
    labels = first[1 : filled_width(first)]
    if len(set(labels)) < len(labels) or any(map(column_types.has_no_value, labels)):
        return False
    if not any(map(is_number, labels)):
        return True
    # Numbered items: told by the corner cell, or by numbers that count up or that no rating reaches.
    if _names_rows(first[0]) and (first[0] or all(table.column(0))):
        return True
    if not all(map(str.isdecimal, labels)):
        return False
    ids, ratings = np.array(labels, float), column_types.numbers_in([cell for cells in body for cell in cells[1:]])
    counts_up = len(ids) > 5 and (np.diff(ids) > 0).all()
    return bool(counts_up or (len(ratings) and np.median(ids) > ratings.max()))


def _find_ids(table: TableSample, reading: Reading) -> tuple[str, int | None]:
    """By a flag, or by a name in the header."""
    for role, choice in (("user", reading["user_column"]), ("item", reading["item_column"])):
        if choice is not None:
            return role, chosen_column(table, role, choice)
    header = table.header or []
    # A film may be called `Reader`, but its ratings repeat or have gaps.
    for index in column_names.best_named(header, "user"):
        if index == 0 or _are_distinct(table.column(index)):
            return "user", index
    # Row numbers with no name may stand before the ids.
    first = next((index for index, name in enumerate(header) if not column_names.is_unnamed(name)), 0)
    if header and _names_rows(header[first]) and (first == 0 or _are_distinct(table.column(first))):
        return "item" if column_names.names_an_item(header[first]) else "user", first
    for index in range(table.width):
        cells = table.column(index)
        if _holds_text(cells) and not column_types.like_dates(cells):
            return "user", index
    return "user", 0 if header and _names_rows(header[0]) else None


def _are_distinct(cells: list[str]) -> bool:
    return all(cells) and len(set(cells)) >= 0.9 * len(cells)


def _counts_ratings(rows: list[list[str]]) -> bool:
    """Whether each row begins with its number of ratings, whichever code marks the gaps."""
    rows = [cells for cells in rows[:HEAD_ROWS] if cells]
    if len({cells[0] for cells in rows}) < 2:
        return False
    filled = [[cell for cell in cells[1:] if not column_types.has_no_value(cell)] for cells in rows]
    commonest = [cell for cell, _ in Counter(cell for cells in filled for cell in cells).most_common(3)]
    for gap in ("", *commonest):
        counts = [sum(cell != gap for cell in cells) for cells in filled]
        stated = [cells[0].removesuffix(".0").removesuffix(".00") for cells in rows]
        if np.mean([text == str(count) for text, count in zip(stated, counts, strict=True)]) >= 0.9:
            return True
    return False


def _first_column_holds_ids(table: TableSample) -> bool:
    """Distinct whole numbers that count up, or that are unlike the ratings."""
    cells = table.column(0)
    if not cells or not all(map(str.isdecimal, cells)) or len(set(cells)) < len(cells):
        return False
    ids, ratings = np.array(cells, float), column_types.numbers_in([cell for row in table.rows for cell in row[1:]])
    return bool((len(ids) > 2 and (np.diff(ids) == 1).all()) or not np.isin(ids, ratings).all())


def gather_matrix(grid: Grid, first_rows: list[Row], layout: MatrixLayout) -> Cells:
    rating_columns = layout.rating_columns()
    row_ids, ratings, row_numbers, bad_rows = Coder(), Coder(), array("q"), []
    for place, (number, cells) in enumerate(rows_with_progress(grid, first_rows), 1):
        if problem := _row_problem(grid, cells, layout):
            bad_rows.append((number, problem))
            continue
        cells = cells + [""] * (layout.width - len(cells))
        row_numbers.append(number)
        row_ids.add(str(place) if layout.id_column is None else cells[layout.id_column])
        for index in rating_columns:
            ratings.add(cells[index])
    if layout.header:
        column_ids = [layout.header[index] for index in rating_columns]
    else:
        column_ids = [str(place) for place in range(1, len(rating_columns) + 1)]
    labels = Coder()
    for label in column_ids:
        labels.add(label)
    entries = ratings.coded()
    is_gap = np.array([column_types.has_no_value(text) for text in entries.texts], bool)
    is_filled, ids = ~is_gap[entries.codes], row_ids.coded()
    if len(row_numbers) and column_names.names_a_total(ids.texts[ids.codes[-1]]):
        is_filled[len(is_filled) - len(rating_columns) :] = False
        note(f"{grid.at(row_numbers[-1])}: left out, as it holds totals.")
    filled = np.flatnonzero(is_filled)
    rows, places = np.divmod(filled, max(1, len(rating_columns)))
    by_row, by_column = ids.at(rows), labels.coded().at(places)
    users, items = (by_row, by_column) if layout.row_role == "user" else (by_column, by_row)
    note(grid.describe(_describe(layout, len(row_numbers))))
    columns = {"user": users, "item": items, "rating": entries.at(filled)}
    return Cells(np.asarray(row_numbers)[rows], columns, None, bad_rows)


def _row_problem(grid: Grid, cells: list[str], layout: MatrixLayout) -> str | None:
    if isinstance(cells, BadRow):
        return cells.problem
    # A sheet leaves out the empty cells at the end of a row. In a text file, ratings may have shifted.
    is_short = len(cells) < layout.width and grid.unit != "row"
    if is_short or filled_width(cells) > layout.width:
        return f"{len(cells)} cells where the matrix has {layout.width}"
    return None


def _describe(layout: MatrixLayout, n_rows: int) -> str:
    rows, columns = ("users", "items") if layout.row_role == "user" else ("items", "users")
    row_ids = "numbered from 1" if layout.id_column is None else f"named in column {layout.id_column + 1}"
    column_ids = "named in the header" if layout.header else "numbered from 1"
    parts = [f"a matrix of {n_rows:,} {rows}, {row_ids}, by {len(layout.rating_columns()):,} {columns}, {column_ids}"]
    for index, content in sorted(layout.ignored.items()):
        name = f" ({listed([layout.header[index]])})" if layout.header else ""
        parts.append(f"left out column {index + 1}{name}, which holds {content}")
    return "; ".join(parts)
