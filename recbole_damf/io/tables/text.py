"""Text files as people save them, turned into numbered rows of trimmed cells."""

import codecs
import functools
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from recbole_damf.errors import DataError, SettingsError
from recbole_damf.io.notes import advice
from recbole_damf.io.tables.sources import Source

Row = tuple[int, list[str]]


class BadRow(list[str]):
    """A row that could not be cut into cells. It holds the raw line as its one cell."""

    def __init__(self, line: str, problem: str) -> None:
        super().__init__([line.strip()])
        self.problem = problem


LONGEST_LINE = 2**20
# The separator and the header are looked for in this many rows.
HEAD_ROWS = 100
SPACES = " "
# In order of preference: the first ones seldom occur inside a cell.
SEPARATORS = ("\t", "::", ";", "|", ",", SPACES)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
WESTERN = "cp1252"
_UNDECODED = re.compile("[\udc80-\udcff]")

# Western text has no words made of accented letters alone.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")


def detect_encoding(source: Source, declared: str | None, likely: str | None = None) -> str:
    """`likely` is the encoding of a related file. It is used only if this one is not UTF-8."""
    head = source.head(4096)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if declared:
        try:
            "".encode(declared)
        except LookupError:
            raise SettingsError(f"Unknown encoding '{declared}'. Give one such as utf-8 or cp1250.") from None
        # The flag may be meant for another file of the command. Text in a code page is next to never valid UTF-8.
        return "utf-8" if not declared.lower().startswith("utf") and _is_clearly_utf8(source) else declared
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    block = _first_block_unlike_utf8(source)
    if block and likely and not likely.lower().startswith("utf"):
        return likely
    if not block or _OTHER_SCRIPT.search(block):
        # Bad bytes are then reported by their line.
        return "utf-8"
    return WESTERN


def _is_clearly_utf8(source: Source) -> bool:
    with source.open() as file:
        blocks = iter(lambda: file.read(2**16) + file.readline(LONGEST_LINE), b"")
        content = next((block for block in blocks if not block.isascii()), b"").decode("utf-8", "surrogateescape")
    return not content.isascii() and not _UNDECODED.search(content)


def _first_block_unlike_utf8(source: Source) -> bytes:
    """The first block with text beyond ASCII, if most of that text is not UTF-8."""
    with source.open() as file:
        while block := file.read(2**16):
            if not block.isascii():
                text = (block + file.read(4)).decode("utf-8", "surrogateescape")
                mostly_undecoded = 2 * len(_UNDECODED.findall(text)) > sum(not letter.isascii() for letter in text)
                return block if mostly_undecoded else b""
    return b""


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
    remedy = f"Save the file as UTF-8{advice(', or give --encoding')}."
    return DataError(f"{source.name}, line {line}: not valid {encoding} text. {remedy}")


def rows(numbered_lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
    """Rows that hold anything. Padding is trimmed, except inside quotes.

    The `csv` module cannot split at `::`, nor tell quoted spaces from padding.
    """
    unread = iter(numbered_lines)
    # Lines that were read in search of a closing quote, and turned out to be rows of their own.
    given_back: deque[tuple[int, str]] = deque()

    def next_line() -> tuple[int, str] | None:
        return given_back.popleft() if given_back else next(unread, None)

    split_at = None if separator == SPACES else separator
    for number, line in iter(next_line, None):
        # Joined files have a byte-order mark inside, and DOS files end in Ctrl-Z.
        line = line.lstrip("\ufeff\x1a")
        if '"' not in line:
            cells = [cell.strip() for cell in line.split(split_at)]
        else:
            taken: list[tuple[int, str]] = []
            cells = _split_quoted(line, separator, iter(next_line, None), taken)
            if isinstance(cells, BadRow):
                given_back.extendleft(reversed(taken))
        if any(cells):
            yield number, cells


class _Patterns(NamedTuple):
    quoted: re.Pattern[str]
    # As databases export text: a quote inside has a backslash before it.
    escaped: re.Pattern[str]
    unclosed: re.Pattern[str]
    plain: re.Pattern[str]


@functools.cache
def _patterns(separator: str) -> _Patterns:
    """Each pattern has the cell as group 1, and as group 2 the separator after it, if there is one."""
    if separator == SPACES:
        padding, end = "", r"(?:[\r\n]*\Z|([ \t]+))"
    else:
        padding = " *" if separator == "\t" else r"[ \t\xa0]*"
        end = rf"(?:[\r\n]*\Z|({re.escape(separator)}))"
    opened = r'[ \xa0]*"((?:[^"]++|"")*+)'
    return _Patterns(
        quoted=re.compile(rf'{opened}"{padding}{end}'),
        escaped=re.compile(rf'"((?:[^"\\]++|\\.)*+)"{padding}{end}'),
        unclosed=re.compile(rf"{opened}\Z"),
        plain=re.compile(rf"(.*?){end}", re.DOTALL),
    )


def _split_quoted(
    line: str, separator: str, following: Iterator[tuple[int, str]], taken: list[tuple[int, str]]
) -> list[str]:
    """A quoted cell may go on over the `following` lines. Those that are used up are added to `taken`."""
    patterns, record, cells = _patterns(separator), line, []
    start, continued = len(line) - len(line.lstrip(" ")), False
    while True:
        if match := patterns.quoted.match(record, start):
            cells.append(match[1].replace('""', '"'))
        elif match := patterns.escaped.match(record, start):
            cells.append(match[1].replace('\\"', '"'))
        elif patterns.unclosed.match(record, start) and (more := _up_to_next_quote(following, len(record), taken)):
            record, continued = record + more, True
            continue
        elif continued or patterns.unclosed.match(record, start):
            return BadRow(line, "a quote is opened and never closed (a quote inside quotes is written twice)")
        else:
            match = patterns.plain.match(record, start)
            assert match is not None
            cells.append(match[1].strip())
        if match[2] is None:
            return cells
        start, continued = match.end(), False


def _up_to_next_quote(following: Iterator[tuple[int, str]], length: int, taken: list[tuple[int, str]]) -> str:
    first = len(taken)
    for number, line in following:
        taken.append((number, line))
        length += len(line)
        if length > LONGEST_LINE:
            break
        if '"' in line:
            return "".join(text for _, text in taken[first:])
    return ""


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def usual_width(table: list[list[str]]) -> int:
    """The commonest filled width of the rows; the greater one of two that are equally common."""
    counts = Counter(map(filled_width, table))
    return max(counts, key=lambda width: (counts[width], width), default=0)
