"""Text files, workbooks, Parquet files and DataFrames, all as rows of text cells."""

import io
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from recbole_damf.data.tables import text
from recbole_damf.data.tables.numbers import is_number
from recbole_damf.data.tables.sources import Source, check_unpacked_size, is_zip, only_member, zip_names
from recbole_damf.data.tables.text import Row
from recbole_damf.errors import DamfError, DataError

SAMPLE_ROWS = 100
_ROWS_PER_BATCH = 65_536


@dataclass(frozen=True)
class Grid:
    name: str
    rows: Iterator[Row]
    unit: str = "line"
    always_has_header: bool = False

    def at(self, number: int) -> str:
        return f"{self.name}, {self.unit} {number}"


class Rounded(str):
    """A number so long that its source has already lost digits of it."""


def open_grid(
    source: Source,
    notes: list[str],
    encoding: str | None = None,
    sheet: str | None = None,
    is_header: Callable[[list[str]], bool] = lambda _: False,
    width: int = 2,
) -> Grid:
    """The kind of file is told by its content. `is_header` and `width` help to tell the separator."""
    if is_zip(source) and "[Content_Types].xml" in zip_names(source):
        return _workbook(source, sheet, is_header, notes)
    source = only_member(source)
    if source.head(4) == b"PAR1":
        return Grid(source.name, _parquet_rows(source), "row", always_has_header=True)
    if source.head(4) == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{source.name} is an old or locked Excel file. Save it as xlsx or CSV, unlocked.")
    lines = text.lines(source, text.detect_encoding(source, encoding, notes))
    sample = list(itertools.islice(itertools.dropwhile(lambda line: not line[1].strip(), lines), SAMPLE_ROWS))
    first = sample[0][1].rstrip("\r\n").strip('"') if sample else ""
    if first.lower().startswith("sep=") and len(first) > 4:
        separator, sample = first[4], sample[1:]
    else:
        separator = max(text.SEPARATORS, key=lambda candidate: _fit(sample, candidate, is_header, width))
    return Grid(source.name, text.rows(itertools.chain(sample, lines), separator, source.name))


def _fit(
    sample: list[tuple[int, str]], separator: str, is_header: Callable[[list[str]], bool], width: int
) -> tuple[bool, int, int]:
    parsed: list[list[str]] = []
    try:
        parsed.extend(cells for _, cells in text.rows(sample, separator, ""))
    except DataError:
        # The sample may end inside a quoted cell. A real fault is reported when the file is read.
        parsed = parsed or [[]]
    wide = [cells for cells in parsed if len(cells) >= width and (width < 3 or any(map(is_number, cells[2:])))]
    even = max(Counter(map(len, wide)).values(), default=0)
    has_header = any(map(is_header, parsed))
    if separator == text.SPACES:
        # Spaces split titles and names as well, so they must do strictly better.
        return has_header and even > 0, even, 0
    return has_header, even, sum(len(cells) > 1 for cells in parsed) * 2 > len(parsed)


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return Rounded(value) if abs(value) >= 1e15 else str(int(value))
    return value.decode("utf-8", "backslashreplace") if isinstance(value, bytes) else str(value)


def _column_rows(names: Iterable[Any], batches: Iterable[Iterable[list[Any]]]) -> Iterator[Row]:
    yield 0, [str(name) for name in names]
    records = (record for columns in batches for record in zip(*columns, strict=True))
    for number, record in enumerate(records, 1):
        if any(cells := [cell_text(value) for value in record]):
            yield number, cells


def frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    parts = (frame.iloc[start : start + _ROWS_PER_BATCH] for start in range(0, len(frame), _ROWS_PER_BATCH))
    batches = ([column.tolist() for _, column in part.items()] for part in parts)
    return Grid(name, _column_rows(frame.columns, batches), "row", always_has_header=True)


@contextmanager
def _damage_named(source: Source, kind: str) -> Iterator[None]:
    # These libraries raise almost any kind of error on damaged input.
    try:
        yield
    except DamfError:
        raise
    except Exception as error:
        raise DataError(f"{source.name} is truncated, damaged or not {kind}. Export it again.") from error


def _parquet_rows(source: Source) -> Iterator[Row]:
    import pyarrow.parquet

    with _damage_named(source, "a Parquet file"), source.open() as file:
        table = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
        groups = (table.metadata.row_group(index) for index in range(table.metadata.num_row_groups))
        # Runs of one value are stored in no space at all, so rows count as a byte each.
        check_unpacked_size(source, sum(group.total_byte_size + group.num_rows for group in groups), source.size())
        batches = ([column.to_pylist() for column in batch.columns] for batch in table.iter_batches(_ROWS_PER_BATCH))
        yield from _column_rows(table.schema_arrow.names, batches)


def _workbook(source: Source, name: str | None, is_header: Callable[[list[str]], bool], notes: list[str]) -> Grid:
    import openpyxl

    def rows_of(sheet: Any) -> Iterator[Row]:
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
    if name is None:
        heads = {title: list(itertools.islice(rows_of(sheet), SAMPLE_ROWS)) for title, sheet in sheets.items()}
        filled = [title for title, head in heads.items() if head]
        tables = [title for title in filled if any(is_header(cells) for _, cells in heads[title])] or filled
        if not tables:
            raise DataError(f"{source.name} is empty. Give a workbook that holds the table.")
        if len(tables) > 1:
            raise DataError(f"{source.name} has tables on the sheets {', '.join(tables)}. Choose one with --sheet.")
        name = tables[0]
        if len(filled) > 1:
            notes.append(f"{source.name}: read the sheet '{name}', the only one with the expected columns.")
    elif name not in sheets:
        raise DataError(f"{source.name} has no sheet '{name}'. It has {', '.join(sheets)}.")
    return Grid(f"{source.name} (sheet {name})", rows_of(sheets[name]), "row")


def _excel_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int) and abs(value) >= 1e15:
        return Rounded(value)
    shown = cell_text(value)
    # The format `000` is how a sheet keeps the zeros of an id such as 007.
    return shown.zfill(len(cell.number_format)) if shown.isdecimal() and not cell.number_format.strip("0") else shown
