"""Opens a table that describes users or items, and finds its header, its ids and its other columns."""

import itertools
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

import pandas as pd

from recbole_damf.errors import DataError
from recbole_damf.io.notes import note
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables import column_names
from recbole_damf.io.tables.cell_text import Joined, column_texts
from recbole_damf.io.tables.columns import TableSample
from recbole_damf.io.tables.field_values import Column, decimal_mark_of
from recbole_damf.io.tables.grids import Grid, Hints, TableInput, open_grid
from recbole_damf.io.tables.header import Start, find_start, readable
from recbole_damf.io.tables.ids import id_problems, respelled, warn_of_doubtful_ids, warn_of_lookalikes
from recbole_damf.io.tables.numbers import is_number
from recbole_damf.io.tables.text import HEAD_ROWS, BadRow, Row, filled_width, usual_width
from recbole_damf.io.tables.values import report_bad_rows
from recbole_damf.validation import completed


@dataclass(frozen=True)
class SideRows:
    grid: Grid
    has_header: bool
    # One for each row, spelled as in the log. An id may have several rows.
    ids: list[str]
    # Its name, or its number from 1 if there is no header.
    id_column: str | int
    # The other columns, and the place of each in the table.
    columns: list[Column]
    places: list[int]


def read_side_rows(
    table: TableInput,
    side: str,
    known: set[str],
    reading: Reading,
    find_ids: Callable[[TableSample, list[Column]], int],
    names: Collection[str | int] = (),
    sheet_flag: str = "--sheet",
) -> SideRows:
    """The rows that can be read. The others are refused, or skipped with a warning.

    Args:
        table: The file or DataFrame.
        side: `user` or `item`.
        known: Ids of the log.
        reading: How to read the file.
        find_ids: Gives the place of the column of ids.
        names: The columns that an earlier table of this kind had.
        sheet_flag: The flag that chooses this table's sheet.
    """
    reading = completed(Reading, reading)
    if isinstance(table, pd.DataFrame) and table.index.names == [None] and table.index.dtype.kind == "O":
        # An index of text may hold the ids, though it has no name.
        table = table.rename_axis("")

    def is_header(cells: list[str]) -> bool:
        return len(cells) > 1 and _is_header(cells, side, names)

    hints = Hints(
        None, reading["sheet"], reading["separator"], reading["encoding"], None, is_header, sheet_flag=sheet_flag
    )
    grid = open_grid(table, hints)
    rows = grid.take_sample()
    header, skipped = _find_header(grid, rows, side, known, names)
    problems: dict[int, str] = {}
    if grid.frame is None:
        cells, problems = _cells_of([*rows[skipped:], *grid.rows], grid, header)
    else:
        cells = grid.frame.set_axis(range(1, len(grid.frame) + 1)).dropna(how="all")
    width = cells.shape[1]
    titles = (header or [f"{side}_column_{number}" for number in range(1, width + 1)])[:width]
    columns = [Column(name, cells.iloc[:, index]) for index, name in enumerate(titles)]
    if not len(cells) and not problems:
        raise DataError(f"{grid.name} is empty below its header. Give a table that has rows.")
    key = find_ids(TableSample(grid.name, header, [], width), columns)
    ids = pd.Series(as_in_the_log(columns[key], known), cells.index, dtype=object)
    problems |= {ids.index[row]: f"the {side} {problem}" for row, problem in id_problems(ids.tolist()).items()}
    is_kept = ~ids.index.isin(list(problems))
    if problems:
        report_bad_rows(grid, list(problems.items()), len(problems), reading["skip_bad_rows"] and is_kept.any())
    if ids.iloc[-1] not in known and column_names.names_a_total(ids.iloc[-1]) and len(ids) > 1:
        is_kept[-1] = False
        note(f"{grid.at(ids.index[-1])}: left out, as it holds totals.")
    if n_joined := sum(token != text for token, text in zip(ids, column_texts(columns[key].values), strict=True)):
        note(f"{grid.name}: joined {n_joined:,} id(s) that the log spells otherwise, as with leading zeros.")
    distinct = ids[is_kept].unique().tolist()
    warn_of_doubtful_ids(grid.name, side, distinct)
    warn_of_lookalikes(grid.name, side, distinct, known)
    places = [place for place in range(width) if place != key]
    mark = decimal_mark_of(columns[place] for place in places)
    others = [Column(titles[place], columns[place].values[is_kept], grid.frame is not None, mark) for place in places]
    return SideRows(grid, bool(header), ids[is_kept].tolist(), titles[key] if header else key + 1, others, places)


def _is_header(cells: list[str], side: str, names: Collection[str | int]) -> bool:
    is_named = column_names.best_named(cells, side) or any(map(column_names.names_an_id, cells))
    return (bool(is_named) or any(cell in names for cell in cells)) and not any(map(is_number, cells))


def _find_header(grid: Grid, rows: list[Row], side: str, known: set[str], names: Collection[str | int]) -> Start:
    head = readable(rows[:HEAD_ROWS])
    width = usual_width(head)
    # The header stands above the first row that holds a known id.
    above = list(itertools.takewhile(known.isdisjoint, head))

    def known_names(cells: list[str]) -> int:
        return cells in above and _is_header(cells, side, names) and filled_width(cells) >= width

    def is_title(cells: list[str]) -> bool:
        return filled_width(cells) < width and known.isdisjoint(cells)

    def unlike_data(first: list[str], below: list[list[str]]) -> bool:
        """An unknown header has no digits where the rows have them, and no known id. Or it numbers its columns."""
        numbers = list(filter(is_number, first))
        if numbers:
            counts_up = numbers == [str(number) for number in range(len(numbers))]
            return counts_up and (not first[0] or _is_header([cell for cell in first if cell not in numbers], side, ()))
        recurs = any(name and name == cell for cells in below for name, cell in zip(first, cells, strict=False))
        if (recurs and first not in below) or any(isinstance(name, int) for name in names):
            return False
        return known.isdisjoint(first) and not all(any(map(str.isdigit, cells[0])) for cells in (first, *below))

    return find_start(grid, rows, known_names, is_title, unlike_data)


def _cells_of(rows: list[Row], grid: Grid, header: list[str] | None) -> tuple[pd.DataFrame, dict[int, str]]:
    """The rows that fit the table, indexed by their numbers, and what is wrong with the others."""
    # Any row may leave its last cells empty, so in a text file the separators are counted.
    lengths = Counter(len(cells) for _, cells in rows)
    usual = max(lengths, key=lambda length: (grid.unit == "row" or lengths[length], length), default=1)
    width = filled_width(header) if header else usual
    kept, problems = {}, {}
    for number, cells in rows:
        if isinstance(cells, BadRow):
            problems[number] = cells.problem
        elif filled_width(cells) > width and grid.unit != "row":
            problems[number] = f"{len(cells)} cells where the table has {width} (a cell with a separator needs quotes)"
        elif len(cells) < width <= usual and grid.unit != "row" and lengths[usual] > 0.9 * len(rows):
            problems[number] = f"the row is truncated, with {len(cells)} of {width} cells"
        elif cells != header:
            padded = cells[:width] + [""] * (width - len(cells))
            kept[number] = [cell.members if isinstance(cell, Joined) else cell for cell in padded]
    return pd.DataFrame(list(kept.values()), list(kept), range(width), dtype=object), problems


def as_in_the_log(column: Column, known: set[str]) -> list[str]:
    """The cells as ids, where the table or the log has had them as numbers."""
    ids = column_texts(column.values)
    spellings = respelled(ids, known)
    return [spellings.get(token, token) for token in ids]
