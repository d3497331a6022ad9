"""JSON Lines and JSON documents as rows of text cells, under a header made of their keys."""

import ast
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice
from recbole_damf.io.tables import text
from recbole_damf.io.tables.cell_text import cell_text
from recbole_damf.io.tables.sources import Source
from recbole_damf.io.tables.text import BadRow, Row

# An id such as {4F2A-...} or a title such as [REC] may open a CSV file, so a bracket alone proves nothing.
_OPENING = re.compile(
    r"""\s*(
        (\[\s*)? \{ \s* u? (["']) .*? \3 \s* :     # an object, perhaps in an array
        | \[ \s* (\[ | \{ | \] \s* \Z)             # any other array of rows
        | \[ [^\n]* , [^\n]* \] \s* \n \s* \[      # an array on each line
    )""",
    re.VERBOSE,
)
_COMMENTS = re.compile(r"\A(\s*(#|//).*)+")
_RECORDS_FOR_KEYS = 10_000
_DEEPEST_KEY = 3
_NOT_PARSED = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError)


def is_json(source: Source, encoding: str) -> bool:
    return bool(_OPENING.match(_without_comments(source.head(4096).decode(encoding, "ignore"))))


def _without_comments(content: str) -> str:
    """The comments above the data become empty lines, so the other lines keep their numbers."""
    return _COMMENTS.sub(lambda match: "\n" * match[0].count("\n"), content.lstrip("\ufeff"))


def json_rows(source: Source, encoding: str) -> tuple[str, Iterator[Row]]:
    """What the rows are numbered by, `line` or `record`, and the rows."""
    with io.TextIOWrapper(source.open(), encoding, "replace") as file:
        lines = filter(_is_filled, iter(lambda: file.readline(text.LONGEST_LINE), ""))
        first_lines = list(itertools.islice(lines, 2))
    # A document is one line, or its first line is incomplete.
    if len(first_lines) == 2 and _parse_line(first_lines[0]) is not None:
        filled = ((number, line) for number, line in text.lines(source, encoding) if _is_filled(line))
        return "line", _rows((number, _parse_line(line)) for number, line in filled)
    return "record", _rows(enumerate(_records_in(_parse_document(source, encoding)), 1))


def _is_filled(line: str) -> bool:
    return bool(_without_comments(line).strip(" \t\r\n\x1a"))


def _parse_line(line: str) -> object:
    line = line.lstrip("\ufeff").strip().removesuffix(",")
    try:
        return json.loads(line)
    except _NOT_PARSED:
        pass
    # Several public collections of reviews are printed Python dicts under the name of JSON.
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(line)
    except _NOT_PARSED:
        return None


def _parse_document(source: Source, encoding: str) -> list[Any]:
    """The values in a file. Tools such as `jq` print several, one after another."""
    decoder, spaces, values = json.JSONDecoder(), re.compile(r"[\s\x1a]*"), []
    try:
        with source.open() as file:
            content = _without_comments(file.read().decode(encoding))
        end = 0
        while (gap := spaces.match(content, end)) and gap.end() < len(content):
            value, end = decoder.raw_decode(content, gap.end())
            values.append(value)
    except json.JSONDecodeError as error:
        problem = error.msg.removesuffix(" at").lower()
        raise DataError(f"{source.name}, line {error.lineno}: not valid JSON ({problem}). Correct it.") from None
    except UnicodeError:
        remedy = f"Save it as UTF-8{advice(', or give --encoding')}."
        raise DataError(f"{source.name} is not valid {encoding} text. {remedy}") from None
    except _NOT_PARSED:
        raise DataError(f"{source.name} is not a table in JSON. Give an array of flat objects.") from None
    return values


def _records_in(values: list[Any]) -> list[Any]:
    if len(values) != 1:
        return values
    (document,) = values
    if isinstance(document, list):
        return document
    tables = [value for value in document.values() if value and isinstance(value, list) and isinstance(value[0], dict)]
    if len(tables) == 1:
        # As web services answer: {"count": 2, "results": [...]}.
        return tables[0]
    # The layouts of pandas: "split", then a list or a dict for each column.
    if all(isinstance(document.get(key), list) for key in ("columns", "data")):
        return [document["columns"], *document["data"]]
    if all(isinstance(column, list) for column in document.values()):
        return [dict(zip(document, cells, strict=True)) for cells in itertools.zip_longest(*document.values())]
    if all(isinstance(column, dict) for column in document.values()):
        labels = dict.fromkeys(label for column in document.values() for label in column)
        if all(map(str.isdecimal, document)):
            return list(document.values())
        return [{name: column.get(label) for name, column in document.items()} for label in labels]
    return [document]


def _flat(record: dict[str, object], prefix: str = "", depth: int = 1) -> dict[str, object]:
    """{"user": {"id": 7}} has the one key `user.id`."""
    cells = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEEPEST_KEY:
            cells.update(_flat(value, f"{prefix}{key}.", depth + 1))
        else:
            cells[f"{prefix}{key}"] = value
    return cells


def _rows(records: Iterable[tuple[int, object]]) -> Iterator[Row]:
    remaining = iter(records)
    first = list(itertools.islice(remaining, _RECORDS_FOR_KEYS))
    if not first:
        return
    keys = list(dict.fromkeys(key for _, record in first if isinstance(record, dict) for key in _flat(record)))
    kind, kind_name = (dict, "object") if keys else (list, "array")
    opening = first[0][1]
    if keys:
        yield 0, keys
    elif isinstance(opening, list) and not all(isinstance(cell, str) and not cell.isdecimal() for cell in opening):
        # Numbers as names say that the columns go by position.
        yield 0, [str(column) for column in range(len(opening))]
    for number, record in itertools.chain(first, remaining):
        if not isinstance(record, kind):
            yield number, BadRow("?", f"this is not a complete JSON {kind_name}")
        elif isinstance(record, dict):
            cells = _flat(record)
            yield number, [cell_text(cells.get(key)) for key in keys]
        else:
            yield number, [cell_text(cell) for cell in record]
