"""The record of how a log was read, and its use on later files: pairs to predict, surveys, new users' ratings.

A later file may be laid out like the log or in any other way, so each part is used only where it fits.
"""

from collections.abc import Mapping
from typing import Any

from recbole_damf.io.reading_options import REMEMBERED, Reading
from recbole_damf.io.tables import column_names
from recbole_damf.io.tables.columns import ID_ROLES, Layout, TableSample, Wanted, position_of
from recbole_damf.io.tables.grids import Grid
from recbole_damf.io.tables.header import Start, find_start
from recbole_damf.io.tables.layout import find_header, is_header
from recbole_damf.io.tables.matrix import MatrixLayout
from recbole_damf.io.tables.text import HEAD_ROWS, Row, filled_width, usual_width
from recbole_damf.validation import completed

Record = Mapping[str, Any]
# The columns of the files that we write ourselves, which always mean what they say.
_OUR_COLUMNS = ["user_id", "item_id", "rating", "title"]


def record_of(grid: Grid, layout: Layout | MatrixLayout, reading: Reading) -> dict[str, Any]:
    """Plain values, fit for JSON. Columns are numbered from 1, as in the flags."""
    record = {name: value for name, value in reading.items() if name in (*REMEMBERED, "encoding", "wide")}
    record["sheet"] = grid.sheet
    if reading["separator"]:
        record["separator"] = reading["separator"]
    if isinstance(layout, Layout):
        header, width, columns = layout.table.header, layout.table.width, layout.columns
        if layout.time is not None and layout.time < width:
            record["time"] = header[layout.time] if header else [layout.time + 1, width]
    else:
        header, width = layout.header, layout.width
        columns = {} if layout.id_column is None else {layout.row_role: layout.id_column}
        record["ignored_columns"] = {str(index + 1): content for index, content in layout.ignored.items()}
    numbered = {role: index + 1 for role, index in columns.items()}
    return record | {"header": header and header[:width], "width": width, "columns": numbered}


def recall_options(reading: Reading, record: Record) -> Reading:
    """All options: those that are given now, or else the log's, or else the defaults."""
    return completed(Reading, {**{name: record[name] for name in REMEMBERED if name in record}, **reading})


def recall_time_column(table: TableSample, record: Record) -> str | int | None:
    """The log's column of times, if this table has one of its name or, with no header, has its width."""
    recalled = record.get("time")
    if table.header:
        return recalled if isinstance(recalled, str) and table.header.count(recalled) == 1 else None
    return next((number for number in range(1, table.width + 1) if recalled == [number, table.width]), None)


def is_recalled_header(cells: list[str], record: Record) -> bool:
    """Whether a row names the log's user and item columns, or is the header of its matrix."""
    if record.get("wide"):
        return bool(record["header"]) and cells[: filled_width(cells)] == record["header"]
    return set(ID_ROLES) <= set(_recalled_names_in(cells, record))


def _recalled_names_in(cells: list[str], record: Record) -> dict[str, int]:
    """For each role whose column in the log has a namesake in this row, the namesake's number."""
    header = record.get("header")
    if not header or record.get("wide"):
        return {}
    if cells[: len(header)] == header:
        return dict(record["columns"])
    if cells[: filled_width(cells)] == _OUR_COLUMNS[: filled_width(cells)]:
        return {}
    plain = [column_names.simple(cell) for cell in cells]
    recalled = {role: column_names.simple(header[number - 1]) for role, number in record["columns"].items()}
    return {role: plain.index(name) + 1 for role, name in recalled.items() if name and plain.count(name) == 1}


def recall_columns(grid: Grid, sample: list[Row], wanted: Wanted, record: Record) -> tuple[Wanted, Start]:
    """`wanted` with the log's columns filled in where they fit this file, and where its table starts."""
    start = find_header(grid, sample, wanted)
    if not record.get("columns") or record.get("wide"):
        return wanted, start
    for index, (_, cells) in enumerate(sample[: 1 if grid.always_has_header else HEAD_ROWS]):
        found = _recalled_names_in(cells, record)
        if found and (set(ID_ROLES) <= set(found) or is_header(cells, wanted)):
            return _filled_in(wanted, found, cells), Start(cells, index + 1)
    rows = [cells for _, cells in sample[start.skipped : HEAD_ROWS]]
    if start.header is None and record["header"] is None and usual_width(rows) == record["width"]:
        return _filled_in(wanted, record["columns"], []), start
    return wanted, start


def _filled_in(wanted: Wanted, numbers: Mapping[str, int], header: list[str]) -> Wanted:
    def is_claimed(number: int) -> bool:
        name = column_names.simple(header[number - 1]) if header else None
        choices = [choice for choice in wanted.values() if choice is not None]
        return any(position_of(choice) == number - 1 or column_names.simple(str(choice)) == name for choice in choices)

    free = {role: number for role, number in numbers.items() if not is_claimed(number)}
    return {role: free.get(role) if choice is None else choice for role, choice in wanted.items()}


def recall_matrix(grid: Grid, sample: list[Row], record: Record) -> MatrixLayout | None:
    """The log's own layout, if this file has its header or, with none, its width."""
    head, header = [cells for _, cells in sample[:HEAD_ROWS]], record["header"]
    if header:
        places = [index + 1 for index, cells in enumerate(head) if is_recalled_header(cells, record)]
    else:
        # A sheet leaves out the empty cells at the end of a row.
        has_width = max(map(len, head)) == record["width"]
        places = [find_start(grid, sample).skipped] if has_width else []
    if not places:
        return None
    row_role, number = next(iter(record["columns"].items()), ("user", None))
    ignored = {int(column) - 1: content for column, content in record["ignored_columns"].items()}
    return MatrixLayout(header, record["width"], places[0], row_role, number and number - 1, ignored)
