"""Finds where a table's rows begin, its header if it has one, and which column holds what."""

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice, listed
from recbole_damf.io.tables import column_names
from recbole_damf.io.tables.column_detection import choose_columns
from recbole_damf.io.tables.columns import ID_ROLES, Layout, TableSample, Wanted, ask_for, named, position_of, required
from recbole_damf.io.tables.grids import Grid
from recbole_damf.io.tables.header import Start, find_start, readable
from recbole_damf.io.tables.matrix import like_a_matrix
from recbole_damf.io.tables.numbers import TRUTHS, is_number
from recbole_damf.io.tables.text import HEAD_ROWS, Row, filled_width, usual_width


def is_header(cells: list[str], wanted: Wanted) -> bool:
    by_name = [role for role in required(wanted) if position_of(wanted[role]) is None]
    found = [columns for role in by_name if (columns := named(cells, role, wanted[role]))]
    if any(map(is_number, cells)) and "rating" in wanted:
        # A header seldom holds a number, and ids may well be words such as `user` or `i`.
        return len(found) == len(required(wanted))
    signs = len(found)
    if found and not any(map(is_number, cells)):
        # Beside one known name, `Place_Id` or `rating` is a name too.
        others = [cell for index, cell in enumerate(cells) if not any(index in columns for columns in found)]
        signs += any(map(column_names.names_an_id, others)) or bool(column_names.best_named(others, "rating"))
    return signs >= min(2, len(by_name)) > 0


def find_header(grid: Grid, sample: list[Row], wanted: Wanted) -> Start:
    def known_names(cells: list[str]) -> int:
        if grid.always_has_header:
            return any(isinstance(choice, str) for choice in wanted.values())
        # A title may happen to name two columns; the header names more.
        return is_header(cells, wanted) and sum(bool(named(cells, role, choice)) for role, choice in wanted.items())

    return find_start(grid, sample, known_names)


def find_layout(grid: Grid, sample: list[Row], wanted: Wanted, start: Start) -> Layout:
    if start.header is None:
        return _headerless(grid, sample, wanted, start.skipped)
    header_at = start.skipped - 1
    number, header = sample[header_at]
    where = grid.name if grid.always_has_header else grid.at(number)
    width = len(header) if grid.always_has_header else filled_width(header)
    table = TableSample(where, header, readable(sample[header_at + 1 :]), width)
    if "rating" in wanted and not named(header, "rating", None):
        _refuse_a_matrix(grid, table, wanted)
    columns = choose_columns(table, wanted)
    for above, cells in sample[:header_at]:
        if "rating" in columns and len(cells) > max(columns.values()) and is_number(cells[columns["rating"]]):
            raise DataError(f"{grid.at(above)}: a rating stands above the header. Move the header to the top.")
    return Layout(table, columns, header_at + 1)


def _headerless(grid: Grid, sample: list[Row], wanted: Wanted, start: int) -> Layout:
    rows = readable(sample[start:])
    width = len(sample[0][1]) if grid.always_has_header else usual_width(rows[:HEAD_ROWS])
    table = TableSample(grid.name, None, rows, width)
    if "rating" in wanted:
        _refuse_a_matrix(grid, table, wanted)
        if len(rows) > 1 and max(map(len, rows)) < 3:
            raise DataError(
                f"{grid.at(sample[start][0])}: the table has too few columns. Each row needs a user, an item and a "
                "rating, separated by commas, semicolons or tabs." + advice(" For another separator, give --separator.")
            )
    # Warnings about the columns are of no use if the first row turns out to be an unknown header.
    has_values = bool(rows) and any(is_number(cell) or cell.casefold() in TRUTHS for cell in rows[0])
    if "rating" in wanted and rows and not has_values and len(rows[0]) >= max(width, 3):
        return _under_unknown_header(grid, sample, start, wanted)
    columns = choose_columns(table, wanted)
    return Layout(TableSample(grid.name, None, rows, max(width, max(columns.values()) + 1)), columns, start)


def _under_unknown_header(grid: Grid, sample: list[Row], start: int, wanted: Wanted) -> Layout:
    number, first = sample[start]
    unchosen = [role for role in required(wanted) if wanted[role] is None]
    if unchosen:
        raise DataError(
            f"{grid.at(number)}: this line holds no rating. If it is a header, we cannot tell which of "
            f"{listed(first)} holds the {ask_for(unchosen)}"
        )
    return find_layout(grid, sample, wanted, Start(first, start + 1))


def _refuse_a_matrix(grid: Grid, table: TableSample, wanted: Wanted) -> None:
    has_id_columns = all(wanted[role] is not None or named(table.header or [], role, None) for role in ID_ROLES)
    if wanted["rating"] is not None or has_id_columns or not table.rows:
        return
    head = table.rows[:HEAD_ROWS]
    # Below a blank corner, row numbers may stand before the ids.
    has_blank_corner = not (table.header or head[0])[0]
    if like_a_matrix(head) or (has_blank_corner and like_a_matrix([cells[1:] for cells in head])):
        raise DataError(
            f"{grid.name} looks like a matrix, where a table with one rating a row was expected."
            + advice(" Read it with --wide if its rows are users, and with --wide --item-column 1 if they are items.")
            + advice(" If a number such as 0 or 99 marks the gaps, add --missing-value.")
            + advice(" If it does have one rating a row, give --rating-column.")
        )
