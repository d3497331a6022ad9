"""Guesses the columns that no flag names, and checks each guess against the column's values."""

import re

import numpy as np
import pandas as pd

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice, listed, warn
from recbole_damf.io.tables import column_names, column_types
from recbole_damf.io.tables.columns import ID_ROLES, TableSample, Wanted, ask_for, chosen_column, only, required
from recbole_damf.io.tables.numbers import TRUTHS, is_number


def choose_columns(table: TableSample, wanted: Wanted) -> dict[str, int]:
    columns = {role: chosen_column(table, role, choice) for role, choice in wanted.items() if choice is not None}
    if len(set(columns.values())) < len(columns):
        raise DataError(f"{table.where}: each of {', '.join(columns)} needs its own column, numbered from 1.")
    if table.header:
        _add_by_name(table, table.header, wanted, columns)
    else:
        _add_by_position(table, wanted, columns)
    return {role: columns[role] for role in wanted if role in columns}


def _add_by_name(table: TableSample, header: list[str], wanted: Wanted, columns: dict[str, int]) -> None:
    for role in wanted:
        if role in columns:
            continue
        # A column that is taken cannot be found again.
        free = ["" if index in columns.values() else name for index, name in enumerate(header)]
        tiers = column_names.tiers_named(free, role)
        if role == "rating":
            tiers = _believable_ratings(table, tiers, columns)
        if tiers:
            columns[role] = only(table, role, tiers[0])
    unnamed = [role for role in ID_ROLES if role in wanted and role not in columns]
    if len(unnamed) == 1 and (spare := _spare_id_column(table, header, unnamed[0], columns)) is not None:
        columns[unnamed[0]] = spare
    if missing := [role for role in required(wanted) if role not in columns]:
        raise DataError(f"{table.where}: cannot tell which of {listed(header)} holds the {ask_for(missing)}")


def _believable_ratings(table: TableSample, tiers: list[list[int]], columns: dict[str, int]) -> list[list[int]]:
    """Where several columns are named like a rating, drops those whose values speak against it."""
    candidates = [index for tier in tiers for index in tier]
    if len(candidates) < 2:
        return tiers
    faults = {index: _why_no_rating(table, index, columns) for index in candidates}
    kept = [[index for index in tier if not faults[index]] for tier in tiers]
    if not any(kept):
        return tiers
    believable = [tier for tier in kept if tier]
    rivals = [index for tier in believable[1:] for index in tier if column_names.names_ones_own(table.label(index))]
    if not kept[0]:
        best = tiers[0][0]
        warn(
            f"{table.where}: {table.label(best)} {faults[best]}, so it was not taken as the rating."
            + advice(" To choose otherwise, give --rating-column.")
        )
    elif rivals:
        # Where items seldom come back, their averages cannot be told by the values.
        warn(
            f"{table.where}: took {table.label(kept[0][0])} as the rating, though {table.label(rivals[0])} "
            f"could be it.{advice(' Choose with --rating-column.')}"
        )
    return believable


def _why_no_rating(table: TableSample, index: int, columns: dict[str, int]) -> str | None:
    cells = table.column(index)
    if not any(map(is_number, cells)):
        return "holds no numbers"
    if column_types.like_times(cells):
        return "holds times"
    role = _fixed_for(table, index, columns)
    return role and f"never varies for one {role}, like an average"


def _fixed_for(table: TableSample, index: int, columns: dict[str, int]) -> str | None:
    """The user or the item, if the column describes that and not a single rating."""
    values = _codes(table.column(index))
    roles = (role for role in ID_ROLES if role in columns)
    return next((role for role in roles if column_types.is_fixed_by(_codes(table.column(columns[role])), values)), None)


def _codes(cells: list[str]) -> np.ndarray:
    return pd.factorize(np.array(cells, dtype=object))[0]


def _spare_id_column(table: TableSample, header: list[str], role: str, columns: dict[str, int]) -> int | None:
    """The user or item under a name that we do not know: the one column left that could hold it."""
    ratings = {index for tier in column_names.tiers_named(header, "rating") for index in tier}
    spare = [index for index, name in enumerate(header) if name and index not in {*columns.values(), *ratings}]
    possible = [index for index in spare if _could_be_ids(header[index], table.column(index))]
    if not possible:
        raise DataError(
            f"{table.where}: there is no {role} column among {listed(header)}."
            + advice(f" If one of them does hold the {role}, name it with --{role}-column.")
        )
    if len(possible) > 1:
        ids = [index for index in possible if column_names.names_an_id(header[index])]
        possible = [index for index in ids if not column_names.names_a_record(header[index])]
    if len(possible) != 1:
        return None
    (found,) = possible
    took = f"{table.where}: took {table.label(found)} as the {role}"
    is_id = column_names.names_an_id(header[found])
    if not is_id and column_types.like_times(table.column(found)):
        warn(f"{took}, though it looks like times." + advice(f" Check --{role}-column."))
    # Items go by countless names, such as `trail_id`, so that alone needs no warning.
    elif len(spare) > 1 and not (is_id and role == "item"):
        warn(f"{took}." + advice(f" If it is not, give --{role}-column."))
    return found


def _could_be_ids(name: str, cells: list[str]) -> bool:
    if column_names.names_an_id(name):
        return True
    if column_names.names_no_id_column(name) or column_types.mostly(cells, lambda cell: cell.casefold() in TRUTHS):
        return False
    return not (
        column_types.like_dates(cells) or column_types.like_free_text(cells) or column_types.like_measurements(cells)
    )


def _add_by_position(table: TableSample, wanted: Wanted, columns: dict[str, int]) -> None:
    roles, firsts = required(wanted), table.column(0)
    counts_rows = any(firsts == [str(start + step) for step in range(len(firsts))] for start in (0, 1))
    if "rating" in wanted and "user" not in columns and table.width > len(roles) and counts_rows and len(firsts) > 4:
        raise DataError(f"{table.where}: column 1 looks like row numbers, and no header names the {ask_for(roles)}")
    usual = {role: place for place, role in enumerate(roles) if role not in columns}
    columns.update({role: place for role, place in usual.items() if place not in columns.values()})
    for role in usual:
        # A flag has claimed this role's usual place.
        columns.setdefault(role, min(set(range(len(roles) + 1)) - set(columns.values())))
    for role in ID_ROLES:
        if role in usual and column_types.like_dates(table.column(columns[role])):
            raise DataError(
                f"{table.where}: {table.label(columns[role])} holds dates, and no header names the {ask_for(roles)}"
            )
    if "rating" in usual:
        columns["rating"] = _rating_by_values(table, columns)


def _rating_by_values(table: TableSample, columns: dict[str, int]) -> int:
    usual = columns["rating"]
    cells = table.column(usual)
    free = [index for index in range(table.width) if index not in columns.values()]
    others = [index for index in free if column_types.like_ratings(table.column(index))]
    others = [index for index in others if _fixed_for(table, index, columns) != "item"]
    fault = "holds times" if column_types.like_times(cells) else None
    # Among names, a few may be numbers, such as the title 1984.
    if not fault and column_types.mostly(cells, lambda cell: not is_number(cell) and cell.casefold() not in TRUTHS):
        # Counts will do, if nothing looks like a rating.
        others = others or [index for index in free if _like_amounts(table.column(index))]
        fault = "holds text" if others else None
    elif not fault and others and _fixed_for(table, usual, columns) == "item":
        fault = "never varies for one item"
    suggestion = " or ".join(f"--rating-column {index + 1}" for index in others[:5])
    if fault is None:
        if others:
            warn(
                f"{table.where} has no header, and more than one column could be the rating. Took column {usual + 1}"
                + advice(f"; confirm with --rating-column {usual + 1}, or give {suggestion}")
                + "."
            )
        return usual
    problem = f"{table.where}: column {usual + 1} {fault}"
    if len(others) != 1:
        raise DataError(f"{problem}, so it is not the rating." + advice(f" Give {suggestion or '--rating-column'}."))
    warn(f"{problem}, so column {others[0] + 1} was taken as the rating." + advice(f" Confirm with {suggestion}."))
    return others[0]


def _like_amounts(cells: list[str]) -> bool:
    return column_types.mostly(cells, is_number) and len(set(cells)) > 1 and not column_types.like_times(cells)


def time_column(table: TableSample, choice: str | int | None, taken: set[int]) -> int | None:
    """The column that says when each rating was made, if one clearly does."""
    if choice is not None:
        return chosen_column(table, "time", choice)
    if not table.header:
        found = [
            index for index in range(table.width) if index not in taken and column_types.like_times(table.column(index))
        ]
        return found[0] if found else None
    candidates = [
        index for tier in column_names.tiers_named(table.header, "time") for index in tier if index not in taken
    ]
    timed = [index for index in candidates if column_types.like_times(table.column(index))]
    # Numbers come first, as they cannot confuse day and month. Any numbers will do under the name `timestamp`.
    plain = [index for index in candidates if column_names.simple(table.header[index]) == "timestamp"]
    numeric = [index for index in (*plain, *timed) if column_types.mostly(table.column(index), is_number)]
    serial = [
        index for index in candidates if column_types.like_serial_dates(column_types.numbers_in(table.column(index)))
    ]
    # These may well be dates in a form that we cannot read, which the user should hear of.
    unread = [index for index in candidates if column_types.mostly(table.column(index), _could_be_a_date)]
    return next(iter(numeric + timed + serial + unread), None)


def _could_be_a_date(cell: str) -> bool:
    return not is_number(cell) and sum(map(str.isdigit, cell)) >= 3 and not re.match(r"\d+:\d\d\S*( ?\w+)?$", cell)
