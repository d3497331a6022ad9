"""Gathers the chosen columns of a tidy text file or a DataFrame at once, when its layout is known.

A table that might come out differently from `cells.gather` is left to that function.
"""

import codecs
import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from recbole_damf.io.arrow_csv import UnreadableError, read_columns
from recbole_damf.io.tables.cell_text import column_texts
from recbole_damf.io.tables.cells import Cells, Coded
from recbole_damf.io.tables.columns import Layout
from recbole_damf.io.tables.grids import Delimited
from recbole_damf.io.tables.text import LONGEST_LINE, SPACES, Row

# The whole file is held in memory. A larger one is streamed by the careful reader.
_MOST_BYTES = 2**31 - 1
_LINE_END = re.compile(rb"\r\n|\r|\n")
# Stands in for `::`, since Arrow's separator is one character.
_UNIT_SEPARATOR = b"\x1f"


def gather_fast(file: Delimited, first_row: Row, layout: Layout) -> Cells | None:
    """The cells from `first_row` on, or None if the file needs the careful reader."""
    first_number, first_cells = first_row
    header, width = layout.table.header, len(first_cells)
    if width not in (layout.table.width, len(header or ())) or (layout.time or 0) >= width:
        return None
    content = _as_utf8(file)
    if content is None:
        return None
    separator, has_quotes = file.separator.encode(), content.find(b'"', _start_of_line(content, first_number)) >= 0
    if separator == b"::" and not has_quotes and _UNIT_SEPARATOR not in content:
        content, separator = content.replace(separator, _UNIT_SEPARATOR), _UNIT_SEPARATOR
    body = pa.py_buffer(content)[_start_of_line(content, first_number) : _end_of_last_row(content)]
    if len(separator) != 1:
        return None
    with ThreadPoolExecutor(pa.cpu_count()) as threads:
        tidy = threads.submit(_is_tidy, body, separator, has_quotes)
        table = _read(body, separator.decode(), width, {*layout.columns.values(), layout.time} - {None})
        if table is None or not tidy.result():
            return None
        coded = list(threads.map(_coded, [table[str(index)] for index in layout.columns.values()]))
    columns = {}
    for role, column in zip(layout.columns, coded, strict=True):
        trimmed = [text.strip() for text in column.texts]
        if trimmed != column.texts:
            if has_quotes:
                # Arrow does not say whether the spaces stood inside quotes.
                return None
            column = _merged(column.codes, trimmed)
        columns[role] = column
    # An empty line or a repeated header is no row at all.
    no_user = {"", header[layout.columns["user"]] if header else ""}
    if not no_user.isdisjoint(columns["user"].texts):
        return None
    times = None if layout.time is None else table[str(layout.time)]
    return Cells(np.arange(first_number, first_number + len(table)), columns, times)


def gather_typed(frame: pd.DataFrame, layout: Layout) -> Cells | None:
    """Only a column's distinct values are spelled as text, and times keep their type. None if a row may be empty."""
    if max(*layout.columns.values(), layout.time or 0) >= frame.shape[1]:
        return None
    columns = {}
    try:
        for role, index in layout.columns.items():
            if frame.dtypes.iloc[index] == np.float16:
                # pandas has no index of this type.
                return None
            codes, distinct = pd.factorize(frame.iloc[:, index], use_na_sentinel=False)
            columns[role] = _merged(codes, column_texts(distinct))
        times = None if layout.time is None else pa.array(frame.iloc[:, layout.time].array, from_pandas=True)
        if times is not None and pa.types.is_nested(times.type):
            return None
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        # A column holds lists, or values of several types.
        return None
    return None if "" in columns["user"].texts else Cells(np.arange(1, len(frame) + 1), columns, times)


def _as_utf8(file: Delimited) -> bytes | None:
    """None if the text is damaged, or holds a byte-order mark or Ctrl-Z, which the careful reader drops."""
    if file.source.size() > _MOST_BYTES:
        return None
    with file.source.open() as opened:
        content = opened.read()
    if file.encoding == "utf-8-sig":
        content = content.removeprefix(codecs.BOM_UTF8)
    is_utf8 = file.encoding in ("utf-8", "utf-8-sig")
    if not (is_utf8 and content.isascii()):
        try:
            content = content.decode("utf-8" if is_utf8 else file.encoding).encode()
        except UnicodeError:
            return None
        if codecs.BOM_UTF8 in content:
            return None
    return None if b"\0" in content or b"\x1a" in content else content


def _start_of_line(content: bytes, number: int) -> int:
    return max((end.end() for end in itertools.islice(_LINE_END.finditer(content), number - 1)), default=0)


def _end_of_last_row(content: bytes) -> int:
    tail = content[-100:]
    return len(content) - len(tail) + len(tail.rstrip(b"\r\n"))


def _is_tidy(body: pa.Buffer, separator: bytes, has_quotes: bool) -> bool:
    """Whether each row is one line, quotes enclose whole cells, and spaces that separate stand alone."""
    code = rf"\x{separator[0]:02x}"
    if separator == SPACES.encode():
        cell = "[!#-~]+"
    elif has_quotes:
        cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"\r\n{code}]*)'
    else:
        return True
    offsets = pa.py_buffer(np.array([0, body.size], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
    return pc.match_substring_regex(whole, rf"\A{cell}(?:(?:{code}|\r?\n){cell})*\z")[0].as_py()


def _read(body: pa.Buffer, separator: str, width: int, wanted: set[int | None]) -> pa.Table | None:
    types, names = {str(index): pa.string() for index in wanted}, [str(index) for index in range(width)]
    try:
        # Arrow refuses a line that spans more than two blocks, which keeps our limit on its length.
        return read_columns(body, types, names, separator, block_size=LONGEST_LINE // 2, strict=True)
    except UnreadableError:
        return None


def _coded(column: pa.ChunkedArray) -> Coded:
    # The chunks share one dictionary.
    chunks = column.dictionary_encode().chunks
    return Coded(np.concatenate([chunk.indices.to_numpy() for chunk in chunks]), chunks[-1].dictionary.to_pylist())


def _merged(codes: np.ndarray, texts: list[str]) -> Coded:
    known: dict[str, int] = {}
    new_codes = np.array([known.setdefault(text, len(known)) for text in texts], np.int32)
    return Coded(new_codes[codes], list(known))
