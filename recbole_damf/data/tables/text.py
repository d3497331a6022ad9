"""Text files as people save them, turned into numbered rows of trimmed cells."""

import codecs
import functools
import io
import re
from collections.abc import Iterable, Iterator

from recbole_damf.data.tables.sources import Source
from recbole_damf.errors import DataError, SettingsError

Row = tuple[int, list[str]]

LONGEST_LINE = 2**20
SPACES = " "
# In order of preference: the first ones seldom occur inside a cell.
SEPARATORS = ("\t", "::", ";", "|", ",", SPACES)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FALLBACK = "cp1252"
_UNDECODED = re.compile("[\udc80-\udcff]")

# Western text has no words made of accented letters alone.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")


def detect_encoding(source: Source, declared: str | None, notes: list[str]) -> str:
    head = source.head(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if declared:
        try:
            "".encode(declared)
        except LookupError:
            raise SettingsError(f"Unknown encoding '{declared}'. Give one such as utf-8 or cp1250.") from None
        return declared
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if not _is_legacy(source):
        return "utf-8"
    notes.append(
        f"{source.name} is not UTF-8, so it was read as Western European Windows text ({_FALLBACK}). "
        "If accents look wrong, give --encoding."
    )
    return _FALLBACK


def _is_legacy(source: Source) -> bool:
    """Whether the first text beyond ASCII is Western and not UTF-8. Other bad bytes are reported by line."""
    with source.open() as file:
        while block := file.read(2**16):
            if not block.isascii():
                text = (block + file.read(4)).decode("utf-8", "surrogateescape")
                mostly_undecoded = 2 * len(_UNDECODED.findall(text)) > sum(not letter.isascii() for letter in text)
                return mostly_undecoded and not _OTHER_SCRIPT.search(block)
    return False


def lines(source: Source, encoding: str) -> Iterator[tuple[int, str]]:
    number = 0
    with io.TextIOWrapper(source.open(), encoding, "surrogateescape", newline="") as file:
        try:
            for number, line in enumerate(iter(functools.partial(file.readline, LONGEST_LINE + 1), ""), 1):
                if "\0" in line:
                    raise DataError(
                        f"{source.name}, line {number}: this is binary or damaged data, not text. "
                        "Save the table as CSV, TSV, Parquet or xlsx."
                    )
                if len(line) > LONGEST_LINE:
                    raise DataError(
                        f"{source.name}, line {number}: longer than the limit of {LONGEST_LINE:,} characters. "
                        "Check that the file has one rating a line."
                    )
                if not line.isascii() and _UNDECODED.search(line):
                    raise _not_text(source, number, encoding)
                yield number, line
        except UnicodeError:
            raise _not_text(source, number + 1, encoding) from None


def _not_text(source: Source, line: int, encoding: str) -> DataError:
    return DataError(
        f"{source.name}, line {line}: not valid {encoding} text. Save the file as UTF-8, or give --encoding."
    )


def rows(numbered_lines: Iterable[tuple[int, str]], separator: str, name: str) -> Iterator[Row]:
    """Rows that hold anything. Padding is trimmed, except inside quotes.

    The `csv` module cannot split at `::`, nor tell quoted spaces from padding.
    """
    remaining = iter(numbered_lines)
    split_at = None if separator == SPACES else separator
    for number, line in remaining:
        # Joined files have a byte-order mark inside, and DOS files end in Ctrl-Z.
        line = line.lstrip("\ufeff\x1a")
        if '"' in line:
            cells = _split_quoted(line, remaining, separator, f"{name}, line {number}")
        else:
            cells = [cell.strip() for cell in line.split(split_at)]
        if any(cells):
            yield number, cells


@functools.cache
def _patterns(separator: str) -> tuple[re.Pattern[str], re.Pattern[str], re.Pattern[str]]:
    end = r"(?:[\r\n]*\Z|([ \t]+))" if separator == SPACES else rf"(?:[\r\n]*\Z|({re.escape(separator)}))"
    padding = "" if separator == SPACES else " *" if separator == "\t" else r"[ \t\xa0]*"
    inside = r'[ \xa0]*"((?:[^"]++|"")*+)'
    return (re.compile(rf'{inside}"{padding}{end}'), re.compile(rf"{inside}\Z"), re.compile(rf"(.*?){end}", re.DOTALL))


def _split_quoted(record: str, remaining: Iterator[tuple[int, str]], separator: str, where: str) -> list[str]:
    quoted, unclosed, plain = _patterns(separator)
    cells, start, continued = [], len(record) - len(record.lstrip(" ")), False
    while True:
        if match := quoted.match(record, start):
            cells.append(match[1].replace('""', '"'))
        elif unclosed.match(record, start) and (more := _up_to_next_quote(remaining, len(record))):
            record, continued = record + more, True
            continue
        elif continued or unclosed.match(record, start):
            raise DataError(f"{where}: a quote is opened and never closed. Close it, or double it inside quotes.")
        else:
            match = plain.match(record, start)
            assert match is not None
            cells.append(match[1].strip())
        if match[2] is None:
            return cells
        start, continued = match.end(), False


def _up_to_next_quote(remaining: Iterator[tuple[int, str]], length: int) -> str:
    taken = []
    for _, line in remaining:
        taken.append(line)
        length += len(line)
        if length > LONGEST_LINE:
            break
        if '"' in line:
            return "".join(taken)
    return ""
