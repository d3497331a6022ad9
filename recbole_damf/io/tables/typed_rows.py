"""Tables whose cells have types: DataFrames, Parquet files and workbooks."""

import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from recbole_damf.errors import DamfError, DataError
from recbole_damf.io.notes import advice, note
from recbole_damf.io.tables.cell_text import cell_text, column_texts
from recbole_damf.io.tables.ids import Rounded
from recbole_damf.io.tables.sources import Source, check_unpacked_size
from recbole_damf.io.tables.text import HEAD_ROWS, Row

if TYPE_CHECKING:
    from openpyxl.cell import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

_ROWS_PER_BATCH = 2000


def frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """The names, then the rows. They are spelled as they are asked for, and most readers need only a sample."""
    yield 0, [str(name) for name in frame.columns]
    for start in range(0, len(frame), _ROWS_PER_BATCH):
        columns = [column_texts(column) for _, column in frame.iloc[start : start + _ROWS_PER_BATCH].items()]
        for number, record in enumerate(zip(*columns, strict=True), start + 1):
            if any(record):
                yield number, list(record)


@contextmanager
def _damage_named(source: Source, kind: str) -> Iterator[None]:
    # These libraries raise almost any kind of error on damaged input.
    try:
        yield
    except DamfError:
        raise
    except Exception as error:
        raise DataError(f"{source.name} is truncated, damaged or not {kind}. Export it again.") from error


def read_parquet(source: Source) -> pd.DataFrame:
    import pyarrow.parquet

    with _damage_named(source, "a Parquet file"), source.open() as file:
        table = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
        groups = (table.metadata.row_group(index) for index in range(table.metadata.num_row_groups))
        # Runs of one value are stored in no space at all, so rows count as a byte each.
        check_unpacked_size(source, sum(group.total_byte_size + group.num_rows for group in groups), source.size())
        content = table.read()
        content.validate(full=True)
        # Arrow's own types keep whole numbers whole beside blanks, and keep text out of Python's memory.
        frame = content.to_pandas(ignore_metadata=True, types_mapper=_unless_categorical)
        # Parquet itself keeps only categories of text.
        written_as = (content.schema.pandas_metadata or {}).get("columns", [])
        categorical = [column["field_name"] for column in written_as if column["pandas_type"] == "categorical"]
        return frame.astype(dict.fromkeys(frame.columns.intersection(categorical), "category"))


def _unless_categorical(kind: pa.DataType) -> pd.ArrowDtype | None:
    return None if pa.types.is_dictionary(kind) else pd.ArrowDtype(kind)


def workbook_rows(
    source: Source, name: str | None, likely: str | None, is_header: Callable[[list[str]], bool], flag: str
) -> tuple[str, Iterator[Row]]:
    """The name and rows of the sheet asked for, or of the `likely` one, or else of the one that holds a table."""
    import openpyxl

    def rows_of(sheet: "Worksheet") -> Iterator[Row]:
        with _damage_named(source, "an xlsx workbook"):
            # Some writers record a wrong size, which would cut the table short.
            sheet.reset_dimensions()
            for number, row in enumerate(sheet.iter_rows(), 1):
                if any(cells := [_excel_text(cell) for cell in row]):
                    yield number, cells

    with _damage_named(source, "an xlsx workbook"), source.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(io.BytesIO(file.read()), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None and likely in sheets:
        name = likely
    if name is None:
        heads = {title: list(itertools.islice(rows_of(sheet), HEAD_ROWS)) for title, sheet in sheets.items()}
        filled = [title for title, head in heads.items() if head]
        tables = [title for title in filled if any(is_header(cells) for _, cells in heads[title])] or filled
        if not tables:
            raise DataError(f"{source.name} is empty. Give a workbook that holds the table.")
        if len(tables) > 1:
            choose = advice(f", or choose with {flag}")
            raise DataError(f"{source.name} has tables on the sheets {', '.join(tables)}. Keep one{choose}.")
        name = tables[0]
        if len(filled) > 1:
            note(f"{source.name}: read the sheet '{name}', the only one with the expected columns.")
    elif name not in sheets:
        raise DataError(f"{source.name} has no sheet '{name}'. It has {', '.join(sheets)}.")
    return name, rows_of(sheets[name])


def _excel_text(cell: "ReadOnlyCell") -> str:
    value = cell.value
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int) and abs(value) >= 1e15:
        return Rounded(value)
    shown = cell_text(value)
    # The format `000` is how a sheet keeps the zeros of an id such as 007.
    return shown.zfill(len(cell.number_format)) if shown.isdecimal() and not cell.number_format.strip("0") else shown
