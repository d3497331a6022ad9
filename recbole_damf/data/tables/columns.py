"""Finds the header of a table, if it has one, and which column holds what."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from recbole_damf.data.tables.grids import Grid
from recbole_damf.data.tables.numbers import is_number
from recbole_damf.data.tables.text import Row
from recbole_damf.errors import DataError

# A column by name or by number from 1; None asks for it to be found.
Wanted = Mapping[str, str | int | None]

_USERS = "user customer reviewer member rater person account client visitor profile reader viewer respondent"
_ITEMS = "item movie film product song track book article business game anime joke recipe coat content"
# For each role, names that settle the matter, then names that serve if there is no better.
_NAMES = {
    "user": ({"uid", *(f"{word}id" for word in _USERS.split())}, {"username", "users", "u", *_USERS.split()}),
    "item": (
        {"iid", "isbn", "asin", "sku", *(f"{word}id" for word in _ITEMS.split())},
        {"title", "items", "itemname", "i", *_ITEMS.split()},
    ),
    "rating": (
        {"rating", "ratings"},
        {"score", "stars", "star", "starrating", "overall", "value", "grade", "vote", "bookrating", "r"},
    ),
    "propensity": ({"propensity"}, {"pscore", "propensityscore"}),
}
_OPTIONAL = {"propensity"}


@dataclass(frozen=True)
class Layout:
    columns: dict[str, int]
    header: list[str] | None
    width: int
    # How many of the sampled rows come before the data.
    skipped: int

    def describe(self) -> str:
        def label(column: int) -> str:
            return repr(self.header[column]) if self.header else f"column {column + 1}"

        chosen = ", ".join(f"{role} = {label(column)}" for role, column in self.columns.items())
        return chosen if self.header else f"no header, so {chosen}"


def _simple(name: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r":(token|float)$", "", name.strip().casefold()))


def _number_of(choice: str | int | None) -> int | None:
    return int(choice) - 1 if choice is not None and str(choice).isdecimal() else None


def _candidates(cells: list[str], role: str, choice: str | int | None) -> list[int]:
    if choice is not None and (exact := [i for i, cell in enumerate(cells) if cell == choice]):
        return exact
    tiers = _NAMES[role] if choice is None else ({_simple(str(choice))} - {""},)
    simple = [_simple(cell) for cell in cells]
    return next((found for tier in tiers if (found := [i for i, name in enumerate(simple) if name in tier])), [])


def _required(wanted: Wanted) -> list[str]:
    return [role for role in wanted if role not in _OPTIONAL or wanted[role] is not None]


def is_header(cells: list[str], wanted: Wanted) -> bool:
    by_name = [role for role in _required(wanted) if _number_of(wanted[role]) is None]
    named = sum(bool(_candidates(cells, role, wanted[role])) for role in by_name)
    all_named = named == len(_required(wanted))
    if "rating" in wanted and any(map(is_number, cells)):
        # A header seldom holds a number, and ids may well be words such as `user` or `i`.
        return all_named
    return named >= min(2, len(by_name)) > 0


def find_layout(grid: Grid, sample: list[Row], wanted: Wanted) -> Layout:
    if grid.always_has_header:
        number, names = sample[0]
        if all(map(str.isdecimal, names)) and not any(isinstance(choice, str) for choice in wanted.values()):
            return Layout(_by_position(grid, sample[1:], wanted, len(names)), None, len(names), 1)
        return Layout(_by_name(grid.name, names, wanted), names, len(names), 1)
    headers = [index for index, (_, cells) in enumerate(sample) if is_header(cells, wanted)]
    if not headers:
        return _headerless(grid, sample, wanted)
    # A title may happen to name two columns; the header names more.
    index = max(headers, key=lambda index: sum(bool(_candidates(sample[index][1], *role)) for role in wanted.items()))
    number, header = sample[index]
    layout = Layout(_by_name(grid.at(number), header, wanted), header, _filled_width(header), index + 1)
    for above, cells in sample[:index]:
        if "rating" in wanted and _is_rating_row(cells, layout.columns):
            raise DataError(f"{grid.at(above)}: a rating stands above the header. Move the header to the top.")
    return layout


def _filled_width(cells: list[str]) -> int:
    return max(index for index, cell in enumerate(cells) if cell) + 1


def _is_rating_row(cells: list[str], columns: dict[str, int]) -> bool:
    return len(cells) > max(columns.values()) and is_number(cells[columns["rating"]])


def _by_name(where: str, header: list[str], wanted: Wanted) -> dict[str, int]:
    columns: dict[str, int] = {}
    shown = ", ".join(repr(name[:30]) for name in header[:20] if name)
    # What the user named is claimed first.
    for role in sorted(wanted, key=lambda role: wanted[role] is None):
        choice, position = wanted[role], _number_of(wanted[role])
        found = [i for i in _candidates(header, role, choice) if choice is not None or i not in columns.values()]
        if position is not None and choice not in header:
            found = [position] if 0 <= position < len(header) else []
        if len(found) > 1:
            options = " or ".join(f"{header[i]!r} (column {i + 1})" for i in found)
            raise DataError(f"{where}: the {role} could be {options}. Choose with --{role}-column.")
        if found:
            columns[role] = found[0]
        elif choice is not None:
            raise DataError(f"{where}: there is no column {choice!r}. The columns are {shown}.")
    missing = [role for role in _required(wanted) if role not in columns]
    spare = [index for index, name in enumerate(header) if name and index not in columns.values()]
    if missing in (["user"], ["item"]) and len(spare) == 1:
        columns[missing.pop()] = spare[0]
    if missing:
        raise DataError(f"{where}: cannot tell which of {shown} holds the {_ask_for(missing)}")
    return _distinct(where, {role: columns[role] for role in wanted if role in columns})


def _ask_for(roles: list[str]) -> str:
    return f"{', '.join(roles)}. Give {', '.join(f'--{role}-column' for role in roles)}, by name or number."


def _distinct(where: str, columns: dict[str, int]) -> dict[str, int]:
    if len(set(columns.values())) < len(columns) or min(columns.values()) < 0:
        raise DataError(f"{where}: each of {', '.join(columns)} needs its own column, numbered from 1.")
    return columns


def _by_position(grid: Grid, data: list[Row], wanted: Wanted, width: int) -> dict[str, int]:
    roles = _required(wanted)
    for role in roles:
        if wanted[role] is not None and _number_of(wanted[role]) is None:
            raise DataError(f"{grid.name}: no header names the column {wanted[role]!r}. Check the spelling.")
    firsts = [cells[0] for _, cells in data]
    counts_rows = any(firsts == [str(start + step) for step in range(len(firsts))] for start in (0, 1))
    if "rating" in wanted and wanted["user"] is None and width > len(roles) and counts_rows and len(data) > 4:
        raise DataError(f"{grid.name}: column 1 looks like row numbers, and no header names the {_ask_for(roles)}")
    chosen = {role: number for role in roles if (number := _number_of(wanted[role])) is not None}
    return _distinct(grid.name, {role: chosen.get(role, place) for place, role in enumerate(roles)})


def _headerless(grid: Grid, sample: list[Row], wanted: Wanted) -> Layout:
    def is_title(cells: list[str]) -> bool:
        return (_filled_width(cells) == 1 and " " in cells[0]) or (cells[0] == "#" or cells[0].startswith("# "))

    start = next((index for index, (_, cells) in enumerate(sample) if not is_title(cells)), 0)
    widths = [_filled_width(cells) for _, cells in sample[start:]]
    width = max(sorted(widths, reverse=True), key=widths.count)
    columns = _by_position(grid, sample[start:], wanted, width)
    width = max(width, max(columns.values()) + 1)
    number, first = sample[start]
    if "rating" in wanted and len(first) >= width and not any(is_number(first[i]) for i in columns.values()):
        if all(wanted[role] is not None for role in columns):
            return Layout(columns, first, _filled_width(first), start + 1)
        shown = ", ".join(repr(name[:30]) for name in first[:20])
        raise DataError(
            f"{grid.at(number)}: the rating {first[columns['rating']][:30]!r} is not a number. If this line is "
            f"a header, we cannot tell which of {shown} holds the {_ask_for(list(columns))}"
        )
    return Layout(columns, None, width, start)
