"""Tables that describe users or items, such as `movies.csv`: one for a new dataset, or one given after training."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd

from recbole_damf.data.encodings import Encoding, Kind, Origin, mostly_clipped
from recbole_damf.data.features import Feature
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.io.notes import advice, listed, note, warn
from recbole_damf.io.reading_options import FEATURE_FLAGS, FILE_FLAGS, Reading, advising
from recbole_damf.io.tables import column_names, column_types, field_values, fields
from recbole_damf.io.tables.columns import TableSample, chosen_column, named, position_of
from recbole_damf.io.tables.field_values import Column
from recbole_damf.io.tables.fields import Field
from recbole_damf.io.tables.grids import TableInput
from recbole_damf.io.tables.side_rows import SideRows, as_in_the_log, read_side_rows

TITLE = "title"
# RecBole has one name space for the fields of all files, and adds some of its own.
_RESERVED = {"user_id", "item_id", "rating", "timestamp", "propensity", "label", "item_length", TITLE}
# Beyond this, a column named `ratings` counts them.
_TOP_AVERAGE = 100


class FieldRecord(TypedDict):
    """What a dataset's record says of one field."""

    kind: Kind
    origin: Origin
    # Why the kind is `ignore`.
    reason: NotRequired[str]


@dataclass(frozen=True)
class SideTable:
    # A row for each id, with `user_id` or `item_id` first. Ids that have no rating are kept.
    frame: pd.DataFrame
    fields: dict[str, FieldRecord]


def read_side_table(
    table: TableInput,
    side: str,
    rated: Collection[str],
    reading: Reading,
    taken: Collection[str] = (),
    key: str | int | None = None,
    kinds: Mapping[str, Kind] | None = None,
) -> SideTable:
    """The table for a new dataset, with a note on the kind of each column.

    Args:
        table: The file or DataFrame.
        side: `user` or `item`.
        rated: The ids that have ratings. They show which column holds the ids.
        reading: How to read the file.
        taken: Names of fields that the dataset has already.
        key: The name or number of the column of ids, if the user gave one.
        kinds: The kinds that the user gave, by the name or number of the column.
    """
    known = set(rated)

    def find_ids(sampled: TableSample, columns: list[Column]) -> int:
        return _id_column(sampled, columns, side, known) if key is None else chosen_column(sampled, side, key)

    with advising(reading, FILE_FLAGS):
        rows = read_side_rows(table, side, known, reading, find_ids, sheet_flag=f"--{side}s-sheet")
    _check_coverage(rows, side, known)
    chosen = _chosen_kinds(rows, side, kinds or {})
    stored = {f"{side}_id": pd.Series(list(dict.fromkeys(rows.ids)), dtype=object)}
    records: dict[str, FieldRecord] = {}
    used: list[str] = []
    ignored: list[str] = []
    for index in sorted(range(len(rows.columns)), key=lambda index: chosen.get(index) != "title"):
        column, kind = rows.columns[index], chosen.get(index)
        reason = fields.why_unreadable(column) if kind is None else None
        if reason or kind == "ignore":
            ignored.append(f"{column.name!r} ({reason or 'as asked'})")
            continue
        field = _read_field(rows, index, kind or fields.detect_kind(column), {}, is_chosen=kind is not None)
        if kind is None:
            _warn_of_an_average(field, rows.grid.name, side)
        name = TITLE if kind == "title" else _free_name(column.name, side, {*taken, *stored, *_RESERVED})
        # A field that makes no feature is stored all the same, since RecBole's own models may have a use for it.
        stored[name] = field.values.reset_index(drop=True)
        records[name], description = _record_of(field, known, is_chosen=kind is not None)
        (ignored if records[name]["kind"] == "ignore" else used).append(f"{column.name!r} ({description})")
    if ignored:
        note(f"{rows.grid.name}: the kind is ignore for {'; '.join(ignored)}.")
    hint = "" if kinds else advice(f" To change a kind, add --{side}-field NAME=KIND.")
    note(f"{rows.grid.name}: kept the fields {'; '.join(used) or '(none)'}.{hint}")
    return SideTable(pd.DataFrame(stored), records)


def _record_of(field: Field, rated: set[str], is_chosen: bool) -> tuple[FieldRecord, str]:
    """What training will do with a field, for the dataset's record and in words."""
    if field.kind == "title":
        return FieldRecord(kind="title", origin=field.origin), "title"
    reason = None if is_chosen else fields.why_no_feature(field)
    if not reason and (encoding := fields.fit(field, rated)):
        return FieldRecord(kind=field.kind, origin=field.origin), fields.describe(field, encoding)
    reason = reason or fields.NO_CONTRAST
    return FieldRecord(kind="ignore", origin=field.origin, reason=reason), reason


def _warn_of_an_average(field: Field, where: str, side: str) -> None:
    if field.kind == "number" and column_names.names_an_average(field.name) and field.values.max() <= _TOP_AVERAGE:
        warn(
            f"{where}: {field.name!r} looks like an average of ratings. If it includes those held out for testing, "
            f"models that use features will score too well."
            + advice(f" Then add --{side}-field '{field.name}=ignore'.")
        )


@dataclass(frozen=True)
class LaterFeatures:
    ids: list[str]
    # One for each encoding, with a row for each id.
    features: list[Feature]
    titles: list[str] | None


def read_features(
    table: TableInput, reading: Reading, side: str, encodings: Sequence[Encoding], known_ids: Collection[str] = ()
) -> LaterFeatures:
    """A table that is given after training, as features with the columns that the model was trained on.

    Args:
        table: The file or DataFrame. Its columns go by the names that they had in the first table or in the dataset.
        reading: How to read the file.
        side: `user` or `item`.
        encodings: The `encoding` of each feature of this side.
        known_ids: The model's ids. One that the table spells with other leading zeros comes back as the model has it.
    """
    origins = [encoding["origin"] for encoding in encodings]
    keys = [origin["id_column"] for origin in origins if "id_column" in origin]
    names = [*keys, *(origin["column"] for origin in origins if "column" in origin)]

    def find_ids(sampled: TableSample, _: list[Column]) -> int:
        header = sampled.header or []
        by_name = (index for name in (*keys, f"{side}_id", "id", None) for index in named(header, side, name))
        by_place = next((key - 1 for key in keys if isinstance(key, int) and key <= sampled.width), 0)
        found = next(by_name, by_place)
        if header and header[found] in names[len(keys) :]:
            raise DataError(f"{sampled.where} has no column of ids among {listed(header)}. Add one named {side}_id.")
        return found

    with advising(reading, FEATURE_FLAGS):
        rows = read_side_rows(table, side, set(known_ids), reading, find_ids, names)
    ids, where = list(dict.fromkeys(rows.ids)), rows.grid.name
    places = [_place_of(encoding, rows) for encoding in encodings]
    missing = [
        str(encoding["origin"].get("column", encoding["name"]))
        for encoding, place in zip(encodings, places, strict=True)
        if place is None
    ]
    if missing and len(missing) == len(encodings):
        raise DataError(f"{where} has none of the model's {side} features. Give it the columns {listed(missing)}.")
    if missing:
        warn(f"{where} lacks the column(s) {listed(missing)}, which count as blank.")
    features = [_encoded(rows, place, each, ids) for each, place in zip(encodings, places, strict=True)]
    title = fields.title_column(rows.columns, rows.has_header) if side == "item" else None
    title = None if title in places else title
    if unused := [column.name for index, column in enumerate(rows.columns) if index not in (*places, title)]:
        note(f"{where}: the model has no use for {listed(unused)}.")
    titles = None if title is None else _read_field(rows, title, "title", {}).values.tolist()
    return LaterFeatures(ids, features, titles)


def _place_of(encoding: Encoding, rows: SideRows) -> int | None:
    label = encoding["origin"].get("column", encoding["name"])
    if not rows.has_header:
        return next((index for index, place in enumerate(rows.places) if place + 1 == label), None)
    header = [column.name for column in rows.columns]
    return next((index for name in (str(label), encoding["name"]) for index in named(header, "", name)), None)


def _encoded(rows: SideRows, place: int | None, encoding: Encoding, ids: list[str]) -> Feature:
    if place is None:
        rows, place = replace(rows, columns=[Column("", pd.Series([""] * len(rows.ids), dtype=object))]), 0
    field = _read_field(rows, place, encoding["kind"], encoding["origin"], is_chosen=True)
    where = f"{rows.grid.name}: {field.name!r}"
    length = len(encoding["scalings"])
    if field.kind == "vector" and (found := field.values.map(len).max()) not in (0, length):
        raise DataError(f"{where} has vectors of {found} numbers, and the model's have {length}. Make them alike.")
    if encoding["vocabulary"]:
        given = {token for tokens in field.tokens(ids) for token in tokens}
        if unknown := sorted(given.difference(encoding["vocabulary"])):
            say = warn if 2 * len(unknown) > len(given) else note
            say(f"{where} has {len(unknown):,} value(s) that the model did not learn, such as {listed(unknown, 3)}.")
    if field.kind == "number" and mostly_clipped(field.values.dropna().to_numpy(), encoding):
        warn(f"{where} lies far outside the values that the model was trained on. Check that its unit is the same.")
    return fields.encode(field, encoding, ids)


def _read_field(rows: SideRows, index: int, kind: Kind, earlier: Origin, is_chosen: bool = False) -> Field:
    """One column with a value for each id, and a message on any cell that is lost."""
    column, where = rows.columns[index], f"{rows.grid.name}: {rows.columns[index].name!r}"
    values, written = fields.read_values(column, kind, earlier)
    origin = Origin(column=column.name if rows.has_header else rows.places[index] + 1, id_column=rows.id_column)
    origin.update(written)
    is_filled = values.notna() if kind == "number" else values.map(len) > 0
    blanks = Column(column.name, column.values[~is_filled.to_numpy(bool)]).texts
    if unread := [text for text in blanks if not column_types.has_no_value(text.strip("[]{}"))]:
        what = "vectors of the usual length" if kind == "vector" else f"{kind}s"
        say = warn if len(unread) > 0.05 * len(values) else note
        say(f"{where} has {len(unread):,} cell(s) that are not {what}, such as {unread[0][:30]!r}. Left blank.")
    is_guess = written.get("decimal_mark") == "," and not (earlier or column.decimal_mark)
    if is_guess and not field_values.shown_decimal_mark(column.texts):
        warn(f"{where} has numbers such as 1.234, which were read as thousands. If they are not, add a fourth decimal.")
    field = Field(column.name, kind, values.set_axis(pd.Index(rows.ids, dtype=object)), origin)
    return field if field.values.index.is_unique else _one_row_per_id(field, is_filled.to_numpy(bool), where, is_chosen)


def _one_row_per_id(field: Field, is_filled: np.ndarray, where: str, is_chosen: bool) -> Field:
    """Several categories of one id make a list. Of several numbers, vectors or titles, the first is kept."""
    ids, filled = field.values.index.unique(), field.values[is_filled]
    comparable = filled.map(np.ndarray.tobytes) if field.kind == "vector" else filled
    distinct = filled[~pd.DataFrame({"id": filled.index, "value": comparable.to_numpy()}).duplicated().to_numpy()]
    n_further = int(distinct.index.duplicated().sum())
    # Whole numbers that recur, several to an id, are the codes of tags.
    is_coded = field.kind == "number" and not is_chosen and not (distinct % 1).any() and n_further > 0.1 * len(ids)
    if is_coded and 2 * distinct.nunique() <= len(distinct):
        distinct = distinct.map(lambda code: f"{code:.0f}")
    elif not n_further or field.kind not in ("category", "list"):
        if n_further:
            warn(f"{where} has several values for some ids. Kept the first of each, and left out {n_further:,}.")
        firsts = pd.concat([distinct, field.values])
        return replace(field, values=firsts[~firsts.index.duplicated()].reindex(ids))
    members: dict[str, dict[str, None]] = {token: {} for token in ids}
    for token, value in distinct.items():
        members[token].update(dict.fromkeys(value if isinstance(value, tuple) else [value.replace(" ", "_")]))
    note(f"{where} has several rows for an id, which were gathered into a list.")
    return replace(field, kind="list", values=pd.Series([tuple(each) for each in members.values()], ids, dtype=object))


def _chosen_kinds(rows: SideRows, side: str, kinds: Mapping[str, Kind]) -> dict[int, Kind]:
    """The kinds that the user gave, and the title, by the place of the column."""
    header = [column.name for column in rows.columns]
    chosen: dict[int, Kind] = {}
    for name, kind in kinds.items():
        found = named(header, side, name)
        if not found and (place := position_of(name)) is not None:
            found = [index for index, each in enumerate(rows.places) if each == place]
        if not found:
            raise SettingsError(
                f"--{side}-field names {name!r}, and the columns of {rows.grid.name} besides its ids are "
                f"{listed(header)}. Name one of them."
            )
        chosen |= dict.fromkeys(found, kind)
    n_titles = list(chosen.values()).count("title")
    if n_titles > (side == "item"):
        raise SettingsError("Items have one title, and users have none. Give the other columns another kind.")
    if side == "item" and not n_titles:
        free = [index for index in range(len(header)) if index not in chosen]
        if (title := fields.title_column([rows.columns[index] for index in free], rows.has_header)) is not None:
            chosen[free[title]] = "title"
    return chosen


def _free_name(name: str, side: str, taken: set[str]) -> str:
    plain = "_".join(column_names.words(name)) or "column"
    choices = [plain, f"{side}_{plain}", *(f"{side}_{plain}_{number}" for number in range(2, len(taken) + 3))]
    return next(choice for choice in choices if choice not in taken)


def _id_column(table: TableSample, columns: list[Column], side: str, rated: set[str]) -> int:
    """The column that holds the rated ids. Row numbers meet small ids by chance, so a fitting name counts double."""
    best_named = column_names.best_named(table.header or [], side)
    favoured = {*best_named, *named(table.header, side, "id")} if table.header else {0}

    def score(index: int) -> tuple[int, bool]:
        column = columns[index]
        met = 0 if column.holds_lists else len(rated.intersection(as_in_the_log(column, rated)))
        return met * (2 if index in favoured else 1), index in best_named

    return max(range(table.width), key=score)


def _check_coverage(rows: SideRows, side: str, rated: set[str]) -> None:
    described = set(rows.ids)
    met = len(rated & described)
    label = repr(rows.id_column) if rows.has_header else f"column {rows.id_column}"
    remedy = (
        f"Make sure that both files spell the ids alike{advice(f', or name the column of ids with --{side}s-key')}."
    )
    if not met:
        problem = f"{side} = {label}; it describes none of the log's {side}s, such as {listed(sorted(rated), 3)}"
        raise DataError(f"{rows.grid.describe(problem)} {remedy}")
    message = f"{side} = {label}; it describes {met:,} of the {len(rated):,} rated {side}s"
    if 2 * met < len(rated):
        warn(f"{rows.grid.describe(f'{message} only')} {remedy}")
    else:
        note(rows.grid.describe(f"{message}, and {len(described) - met:,} others"))
