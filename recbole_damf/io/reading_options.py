"""How to read a user's table. The command line builds its flags from these options."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias, TypedDict, cast, get_args

from pydantic import Field

from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.io.notes import never_advising
from recbole_damf.validation import changed, completed, fields_of

if TYPE_CHECKING:
    from recbole_damf.data.encodings import Kind

FieldKinds: TypeAlias = Mapping[str, str] | Sequence[str] | str
ColumnChoice: TypeAlias = str | int | None
DateOrder = Literal["ymd", "dmy", "mdy"]
KeptRepeat = Literal["first", "last", "latest", "mean"]


class Reading(TypedDict, total=False):
    """How to read a table where the table itself cannot say."""

    user_column: Annotated[ColumnChoice, Field(None, description="Name or number of the user column.")]
    item_column: Annotated[ColumnChoice, Field(None, description="Name or number of the item column.")]
    rating_column: Annotated[ColumnChoice, Field(None, description="Name or number of the rating column.")]
    propensity_column: Annotated[ColumnChoice, Field(None, description="Name or number of a propensity column.")]
    time_column: Annotated[ColumnChoice, Field(None, description="Name or number of a column of dates or timestamps.")]
    date_order: Annotated[
        DateOrder | None, Field(None, description="The order of year, month and day in dates such as 03/04/05.")
    ]
    wide: Annotated[
        bool, Field(False, description="The table is a matrix: a row for each user and a column for each item.")
    ]
    missing_value: Annotated[
        str | float | None, Field(None, description="The rating that means 'not rated', such as 0 or 99.")
    ]
    skip_bad_rows: Annotated[bool, Field(False, description="Skip and count the rows that cannot be read.")]
    transform: Annotated[
        Literal["none", "log"], Field("none", description="log stores log(1 + value), which suits counts.")
    ]
    duplicates: Annotated[
        Literal["error", KeptRepeat],
        Field(
            "error",
            description="What to keep of a pair that is rated twice with different values: the first or last row, "
            "the latest by time, or the mean.",
        ),
    ]
    encoding: Annotated[str | None, Field(None, description="Encoding of text files that are not UTF-8.")]
    separator: Annotated[
        str | None,
        Field(None, min_length=1, description="What separates the cells of text files, such as ';', tab or space."),
    ]
    sheet: Annotated[str | None, Field(None, description="Sheet of an xlsx workbook.")]


class SideOptions(TypedDict, total=False):
    """How to read the tables of items and users, where their values cannot say."""

    items_key: Annotated[ColumnChoice, Field(None, description="Name or number of the id column of the items' table.")]
    users_key: Annotated[ColumnChoice, Field(None, description="Name or number of the id column of the users' table.")]
    items_sheet: Annotated[str | None, Field(None, description="Sheet of the items' table, if that is a workbook.")]
    users_sheet: Annotated[str | None, Field(None, description="Sheet of the users' table, if that is a workbook.")]


# The options of `Reading` that bear on each kind of file. Commands have the flags of the files that they read.
FILE_FLAGS = ("encoding", "separator", "skip_bad_rows")
FEATURE_FLAGS = (*FILE_FLAGS, "sheet")
CANDIDATE_FLAGS = ("user_column", "item_column", *FEATURE_FLAGS)
PAIR_FLAGS = (*CANDIDATE_FLAGS, "wide", "missing_value")
RATING_FLAGS = (*PAIR_FLAGS, "rating_column", "transform", "duplicates", "time_column", "date_order")
STUDY_FLAGS = ("duplicates", "encoding")
# Unless they are given, these are the same for any later file of ratings as for the log.
REMEMBERED = ("missing_value", "transform", "skip_bad_rows", "duplicates")


def advising(reading: Reading, offered: Collection[str] | None = None) -> AbstractContextManager[None]:
    """Within this block, messages advise only those options that are `offered` and are not yet given."""
    absent = [name for name in fields_of(Reading) if offered is not None and name not in offered]
    return never_advising(absent, changed(Reading, reading))


def column_choice(reading: Reading, role: str) -> ColumnChoice:
    return cast("ColumnChoice", reading.get(f"{role}_column"))


def unused_options(reading: Reading, used: Collection[str]) -> list[str]:
    return [name for name in changed(Reading, reading) if name not in used]


def field_kinds(given: FieldKinds | None, side: str) -> dict[str, "Kind"]:
    """The kind for each name, from a mapping or from texts such as `year=category`."""
    # `--help` imports this module, and should not wait for NumPy.
    from recbole_damf.data.encodings import Kind

    kinds = get_args(Kind)
    if isinstance(given, Mapping):
        given = [f"{name}={kind}" for name, kind in given.items()]
    found = {}
    for text in [given] if isinstance(given, str) else given or ():
        name, _, kind = (part.strip() for part in text.rpartition("="))
        if not name or kind.lower() not in kinds:
            raise SettingsError(
                f"--{side}-field takes NAME=KIND, not {text!r}.{did_you_mean(kind, kinds)} "
                f"The kinds are {', '.join(kinds)}."
            )
        found[name] = cast("Kind", kind.lower())
    return found


def check_reading(record: object) -> None:
    """Raises a ValueError, a LookupError or a TypeError for a record that no converter can have written."""
    if not isinstance(record, dict):
        raise TypeError("`reading` is not a mapping")
    reading = completed(Reading, record)
    if not {"header", "width", "columns", "wide"} & record.keys():
        return
    header, width, columns = record["header"], record["width"], record["columns"]
    if header is not None and not (isinstance(header, list) and all(isinstance(cell, str) for cell in header)):
        raise TypeError("the header is not a list of names")
    if not isinstance(width, int) or not isinstance(columns, dict):
        raise TypeError("the columns are not numbered")
    named = len(header) if header and not reading["wide"] else width
    if not all(isinstance(number, int) and 1 <= number <= named for number in columns.values()):
        raise ValueError("a column lies outside the table")
    if record.get("wide") and not all(str(number).isdecimal() for number in dict(record["ignored_columns"])):
        raise ValueError("the ignored columns are not numbered")
