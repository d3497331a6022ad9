"""Tables of every kind as rows of text cells. The kind of a file is told by its content."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice, note
from recbole_damf.io.tables import text
from recbole_damf.io.tables.json_rows import is_json, json_rows
from recbole_damf.io.tables.numbers import is_number
from recbole_damf.io.tables.sources import Source, is_workbook, on_disk, only_member
from recbole_damf.io.tables.text import HEAD_ROWS, BadRow, Row
from recbole_damf.io.tables.typed_rows import frame_rows, read_parquet, workbook_rows

TableInput: TypeAlias = pd.DataFrame | Source | str | PathLike[str]
# Columns are judged by their values in this many rows.
_SAMPLE_ROWS = 1000
# A zip of a gzip file of a table is as deep as honest files go.
_DEEPEST_PACKING = 2
_SEPARATOR_NAMES = {"\t": "tab", " ": "space"}
_SEPARATORS_BY_NAME = {"tab": "\t", r"\t": "\t", "space": " "}
_BLOCK_HEADING = re.compile(r"\w*\d:")
_SEPARATOR = re.compile(r"\t|::|[;|,]")


class EmptyTableError(DataError):
    """A table has no rows, which some readers' callers can accept."""


@dataclass(frozen=True)
class Delimited:
    """How a text file is cut into cells."""

    source: Source
    encoding: str
    separator: str


@dataclass(frozen=True)
class Grid:
    name: str
    rows: Iterator[Row]
    unit: str = "line"
    always_has_header: bool = False
    sheet: str | None = None
    delimited: Delimited | None = None
    # The columns of a DataFrame or a Parquet file, with their own types.
    frame: pd.DataFrame | None = None

    def describe(self, layout: str) -> str:
        """A note on how the table was read."""
        if self.delimited is None:
            return f"{self.name}: {layout}."
        separator = self.delimited.separator
        return f"{self.name}: split at {_SEPARATOR_NAMES.get(separator, repr(separator))}; {layout}."

    def at(self, number: int) -> str:
        return f"{self.name}, {self.unit} {number}"

    def take_sample(self) -> list[Row]:
        """The first rows. `rows` then goes on after them."""
        sample = list(itertools.islice(self.rows, _SAMPLE_ROWS))
        if not any(any(cells) for _, cells in sample):
            raise EmptyTableError(f"{self.name} is empty. Give a table that has rows.")
        return sample


@dataclass(frozen=True)
class Hints:
    """What is known of a table before it is opened."""

    encoding: str | None = None
    sheet: str | None = None
    # It holds for every file in which it cuts most rows, so one flag can mend any one of a command's files.
    separator: str | None = None
    # Those of a related file, to be used if they fit this one.
    likely_encoding: str | None = None
    likely_sheet: str | None = None
    # These two help to tell the separator and the sheet.
    is_header: Callable[[list[str]], bool] = lambda _: False
    least_width: int = 2
    sheet_flag: str = "--sheet"


def open_grid(table: TableInput, hints: Hints) -> Grid:
    if isinstance(table, pd.DataFrame):
        return _typed_grid("The DataFrame", table)
    source = table if isinstance(table, Source) else on_disk(Path(table))
    for _ in range(_DEEPEST_PACKING):
        if not is_workbook(source):
            source = only_member(source)
    if is_workbook(source):
        sheet, rows = workbook_rows(source, hints.sheet, hints.likely_sheet, hints.is_header, hints.sheet_flag)
        return Grid(f"{source.name} (sheet {sheet})", rows, "row", sheet=sheet)
    if source.head(4) == b"PAR1":
        return _typed_grid(source.name, read_parquet(source))
    if source.head(4) == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{source.name} is an old or locked Excel file. Save it as xlsx or CSV, unlocked.")
    encoding = text.detect_encoding(source, hints.encoding, hints.likely_encoding)
    if encoding == text.WESTERN and not (hints.encoding or hints.likely_encoding == encoding):
        note(
            f"{source.name} is not UTF-8, so it was read as Western European Windows text ({encoding})."
            + advice(" If accents look wrong, give --encoding.")
        )
    if is_json(source, encoding):
        unit, rows = json_rows(source, encoding)
        return Grid(source.name, rows, unit, always_has_header=True)
    return _text_grid(source, encoding, hints)


def _typed_grid(name: str, frame: pd.DataFrame) -> Grid:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return Grid(name, frame_rows(frame), "row", always_has_header=True, frame=frame)


def _text_grid(source: Source, encoding: str, hints: Hints) -> Grid:
    lines = itertools.dropwhile(lambda line: not line[1].strip(), text.lines(source, encoding))
    head = list(itertools.islice(lines, HEAD_ROWS))
    first = head[0][1].rstrip("\r\n").strip('"') if head else ""
    if len(head) > 1 and _BLOCK_HEADING.fullmatch(first.rstrip(", ")) and "," in head[1][1]:
        note(f"{source.name}: lines such as {first!r} name the item of the rows below them, which became column 2.")
        return Grid(source.name, _rows_in_blocks(text.rows(itertools.chain(head, lines), ",")))
    given = hints.separator and _SEPARATORS_BY_NAME.get(hints.separator.lower(), hints.separator)
    if first.lower().startswith("sep=") and len(first) > 4:
        # Excel's way to declare the separator.
        separator, head = first[4], head[1:]
    elif given and 2 * sum(given in line for _, line in head) > len(head):
        separator = given
    else:
        separator = max(text.SEPARATORS, key=lambda candidate: _fit(head, candidate, hints))
    rows = text.rows(itertools.chain(head, lines), separator)
    return Grid(source.name, rows, delimited=Delimited(source, encoding, separator))


def _rows_in_blocks(rows: Iterator[Row]) -> Iterator[Row]:
    """The layout of the Netflix Prize: a line that names an item, then `user,rating,date` for each of its ratings."""
    item = ""
    for number, cells in rows:
        if text.filled_width(cells) == 1 and _BLOCK_HEADING.fullmatch(cells[0]):
            item = cells[0].removesuffix(":")
        else:
            yield number, cells if isinstance(cells, BadRow) else [cells[0], item, *cells[1:]]


class _Fit(NamedTuple):
    """How well a separator does. An earlier field outranks all later ones, so structure comes before words."""

    # Most rows have the same number of cells.
    is_regular: bool
    has_header: bool
    # The rows of the commonest width, among those that are wide enough to hold what is wanted.
    even_rows: int
    cuts_most_rows: bool


def _fit(head: list[tuple[int, str]], separator: str, hints: Hints) -> _Fit:
    # The head may end inside a quoted cell. A real fault is reported when the file is read.
    parsed = [cells for _, cells in text.rows(head, separator) if not isinstance(cells, BadRow)]
    cut = [cells for cells in parsed if len(cells) > 1]
    needs_rating = hints.least_width >= 3
    complete = [cells for cells in cut if not needs_rating or any(map(is_number, cells[2:]))]
    is_regular, even_rows = 2 * _of_one_width(cut) >= len(parsed) > 0, _of_one_width(complete)
    # A row whose cells still hold separators is data that was cut in the wrong places, whatever its words.
    has_header = any(hints.is_header(cells) and not _SEPARATOR.search("".join(cells)) for cells in parsed)
    if separator == text.SPACES:
        # Spaces split titles and names as well, so they must do strictly better.
        return _Fit(is_regular and even_rows > 0, has_header and even_rows > 0, even_rows, False)
    return _Fit(is_regular, has_header, even_rows, 2 * len(cut) > len(parsed))


def _of_one_width(rows: list[list[str]]) -> int:
    return max(Counter(map(len, rows)).values(), default=0)
