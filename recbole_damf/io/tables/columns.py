"""A table's columns, and finding them by the names and numbers that a user gives."""

from collections.abc import Mapping
from dataclasses import dataclass

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice, listed
from recbole_damf.io.tables import column_names

# For each role, a column by name or by number from 1. None asks for it to be found.
Wanted = Mapping[str, str | int | None]
ID_ROLES = ("user", "item")


@dataclass(frozen=True)
class TableSample:
    """The first rows of a table, below its header if it has one."""

    where: str
    header: list[str] | None
    rows: list[list[str]]
    width: int

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for cells in self.rows]

    def label(self, index: int) -> str:
        return repr(self.header[index]) if self.header else f"column {index + 1}"


@dataclass(frozen=True)
class Layout:
    """Which column holds what, in a table with one pair a row."""

    table: TableSample
    # Every row must have these.
    columns: dict[str, int]
    # How many of the sampled rows come before the data, the header included.
    skipped: int
    time: int | None = None

    def describe(self) -> str:
        columns = self.columns | ({} if self.time is None else {"time": self.time})
        chosen = ", ".join(f"{role} = {self.table.label(column)}" for role, column in columns.items())
        return chosen if self.table.header else f"no header, so {chosen}"

    def unused_columns(self) -> list[str]:
        used = {*self.columns.values(), self.time}
        return [self.table.label(index) for index in range(self.table.width) if index not in used]


def position_of(choice: str | int | None) -> int | None:
    return int(choice) - 1 if choice is not None and str(choice).isdecimal() else None


def required(wanted: Wanted) -> list[str]:
    return [role for role in wanted if role != "propensity" or wanted[role] is not None]


def named(header: list[str], role: str, choice: str | int | None) -> list[int]:
    """The columns that have the name chosen, or else the best of the role's usual names."""
    if choice is None:
        return column_names.best_named(header, role)
    exact = [index for index, cell in enumerate(header) if cell == choice]
    plain = column_names.simple(str(choice))
    return exact or [index for index, cell in enumerate(header) if plain and column_names.simple(cell) == plain]


def chosen_column(table: TableSample, role: str, choice: str | int) -> int:
    """The column that a flag names."""
    position, header = position_of(choice), table.header or []
    if position is not None and choice not in header:
        if position < 0 or (header and position >= len(header)):
            raise DataError(f"{table.where}: there is no column {choice!r}. Columns are numbered from 1.")
        return position
    if not header:
        raise DataError(f"{table.where}: no header names the column {choice!r}. Check the spelling.")
    if not (found := named(header, role, choice)):
        raise DataError(f"{table.where}: there is no column {choice!r}. The columns are {listed(header)}.")
    return only(table, role, found)


def ask_for(roles: list[str]) -> str:
    flags = ", ".join(f"--{role}-column" for role in roles)
    return f"{', '.join(roles)}." + advice(f" Give {flags}, by name or number.")


def only(table: TableSample, role: str, found: list[int]) -> int:
    if len(found) > 1:
        options = " or ".join(f"{table.label(index)} (column {index + 1})" for index in found)
        choose = advice(f", or choose with --{role}-column")
        raise DataError(f"{table.where}: the {role} could be {options}. Rename one{choose}.")
    return found[0]
