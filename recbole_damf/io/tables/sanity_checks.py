"""Warnings that a table was read without error, and yet may have been misread. Each names its remedy."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from recbole_damf.data.star_scale import describe_strays, usual_range
from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice
from recbole_damf.io.reading_options import Reading, column_choice
from recbole_damf.io.tables import column_names, column_types
from recbole_damf.io.tables.columns import ID_ROLES, Layout
from recbole_damf.io.tables.matrix import MatrixLayout
from recbole_damf.io.tables.numbers import is_number

# Below this many rows, counting proves nothing.
_FEWEST_ROWS = 20
_IDS_LOOKED_AT = 200
_ROWS_LOOKED_AT = 100_000
# The forms that only ids of one side have: Amazon's, ISBNs, IMDb's, and ids that say what they are.
_ID_FORMS = {
    "user": re.compile(r"A[0-9A-Z]{11,29}|(?i:(u|ur|usr|user|cust|customer)[-_ ]?\d+)"),
    "item": re.compile(r"B0[0-9A-Z]{8}|0\d{9}|\d{9}X|97[89]\d{10}|(?i:(tt|i|item|movie|book|product|sku)[-_ ]?\d+)"),
}
_FEWEST_RATINGS = 10
_WIDEST_SCALE = 100


def warnings_about(
    frame: pd.DataFrame, layout: Layout | MatrixLayout, reading: Reading, is_sample: bool
) -> Iterator[str]:
    ratings = frame["rating"].to_numpy()
    if warning := _scale_warning(ratings, reading) or _stray_warning(ratings, reading):
        yield warning
    if isinstance(layout, MatrixLayout):
        yield from _about_the_rows(frame, layout, reading)
        return
    if column_names.names_a_total(last := frame["user_id"].iloc[-1]):
        yield f"the last row is by the user {last!r}. If it sums up the others, remove it."
    if reading["rating_column"] is None:
        yield from _about_the_rating(frame, layout)
    guessed = [role for role in ID_ROLES if column_choice(reading, role) is None]
    if len(guessed) == 2 and (sign := _sign_of_a_swap(frame, layout, is_sample)):
        user, item = (layout.columns[role] + 1 for role in ID_ROLES)
        yield (
            f"the user and item columns look swapped: {sign}. If so, give --user-column {item} --item-column {user}; "
            f"if not, --user-column {user} confirms them."
        )
        return
    for role in guessed:
        if content := _unlike_ids(role, frame, layout, is_sample):
            yield f"the {role}, {layout.table.label(layout.columns[role])}, {content}. Check --{role}-column."


def _about_the_rows(frame: pd.DataFrame, layout: MatrixLayout, reading: Reading) -> Iterator[str]:
    """A matrix's rows are users unless something says otherwise. Rows of names may just as well be films."""
    column = layout.id_column
    if column is None or layout.row_role == "item" or reading["user_column"] is not None:
        return
    corner = layout.header[column] if layout.header else ""
    row, heading = (frame[f"{role}_id"].iloc[0] for role in ID_ROLES)

    def says(role: str, label: str) -> bool:
        return bool(column_names.best_named(column_names.words(re.sub(r"\d+", " ", label)), role))

    if not (says("user", corner) or says("user", row)) and (not is_number(row) or says("user", heading)):
        yield (
            f"the rows, such as {row!r}, were taken as users. If they are items, give --item-column {column + 1}; "
            f"if not, --user-column {column + 1} confirms them."
        )


def _about_the_rating(frame: pd.DataFrame, layout: Layout) -> Iterator[str]:
    table, column = layout.table, layout.columns["rating"]
    ratings = frame["rating"].to_numpy()
    for role in reversed(ID_ROLES):
        keys = frame[f"{role}_id"].array.codes
        # The first rows clear most logs. A log that is sorted by its ratings needs them all.
        if column_types.varies_within(keys[:_ROWS_LOOKED_AT], ratings[:_ROWS_LOOKED_AT]):
            continue
        if column_types.is_fixed_by(keys, ratings):
            fault = (
                f"the rating, {table.label(column)}, never varies for one {role}, so it looks like the {role}'s "
                "average and not one person's opinion."
            )
            unused = (index for index in range(table.width) if index not in (*layout.columns.values(), layout.time))
            if role == "item" and any(column_types.like_ratings(table.column(index)) for index in unused):
                raise DataError(f"{table.where}: {fault} Name the column of ratings with --rating-column.")
            yield f"{fault} Check --rating-column."
            return
    if table.header or len(frame) < _FEWEST_ROWS or column_types.like_stars(table.column(column)):
        return
    # A table sorted by a small id begins like stars too, so the whole column is asked.
    for role in ID_ROLES:
        ids = frame[f"{role}_id"].cat.categories
        if len(ids) <= 11 and column_types.like_stars(ids.tolist()) and not (ratings % 1).any() and ratings.max() > 100:
            yield (
                f"{table.label(column)} looks like ids, and {table.label(layout.columns[role])} like ratings. "
                "Check --user-column, --item-column and --rating-column."
            )
            return


def _sign_of_a_swap(frame: pd.DataFrame, layout: Layout, is_sample: bool) -> str | None:
    ids = {role: frame[f"{role}_id"].cat.categories for role in ID_ROLES}

    def looks_like(role: str, other: str) -> bool:
        # A catalogue may mix forms, and an ISBN need not begin with 0.
        matches = [bool(_ID_FORMS[other].fullmatch(text)) for text in ids[role][:_IDS_LOOKED_AT]]
        return bool(np.mean(matches) > 0.5)

    for role, other in (ID_ROLES, ID_ROLES[::-1]):
        if looks_like(role, other) and not looks_like(other, other):
            return f"{role}s such as {ids[role][0]!r} have the form of {other} ids"
    if layout.table.header or is_sample or len(frame) < _FEWEST_ROWS:
        return None
    if looks_like("user", "user") or looks_like("item", "item"):
        return None
    # Counts of plays are another matter: a listener plays many tracks that nobody else does.
    if not column_types.like_stars(layout.table.column(layout.columns["rating"])):
        return None
    # Shops have many more customers than products, and most customers rate once.
    users, items = len(ids["user"]), len(ids["item"])
    rated_once = np.mean(np.bincount(frame["item_id"].cat.codes) == 1)
    is_text = column_types.like_free_text(layout.table.column(layout.columns["item"]))
    if items >= 4 * users and rated_once > 0.6 and not is_text:
        return f"there are {users:,} users and {items:,} items, most of them rated once"
    return None


def _unlike_ids(role: str, frame: pd.DataFrame, layout: Layout, is_sample: bool) -> str | None:
    cells = layout.table.column(layout.columns[role])
    if column_types.like_dates(cells):
        return "holds dates"
    if column_types.like_free_text(cells):
        return "holds free text"
    if column_types.like_measurements(cells):
        return "holds numbers with fractions"
    if not is_sample and len(frame) >= _FEWEST_ROWS and len(frame[f"{role}_id"].cat.categories) == len(frame):
        return f"differs in every row, so no {role} has a second rating to learn from or to test on"
    return None


def _scale_warning(ratings: np.ndarray, reading: Reading) -> str | None:
    """The gravest warning, with its remedy."""
    if len(ratings) < _FEWEST_RATINGS:
        return None
    levels, counts = np.unique(ratings, return_counts=True)
    if len(levels) == 1:
        return (
            f"every rating is {levels[0]:g}. These look like clicks, and models of ratings learn nothing from them. "
            "Check --rating-column, or use RecBole's own ranking models, such as BPR."
        )
    if column_types.like_unix_times(levels) or column_types.like_day_numbers(levels):
        return "the ratings look like times. Check --rating-column."
    if reading["transform"] == "log":
        return None
    if code := _code_for_unrated(levels, counts):
        return code
    extent = f"run from {levels[0]:,.10g} to {levels[-1]:,.10g}"
    median = _median(levels[levels > 0], counts[levels > 0])
    if levels[0] >= 0 and levels[-1] > 10 and levels[-1] >= 8 * median and len(levels) > 5:
        return (
            f"the ratings {extent}, with half of them at most {median:,.10g}. These look like counts or amounts, "
            "whose few large values would decide the fit. Add --transform log."
        )
    if np.abs(levels).max() > _WIDEST_SCALE:
        return (
            f"the ratings {extent}, which is no usual scale. If they are ids, check --rating-column; "
            "if they are counts, add --transform log."
        )
    return _spike_at_zero(levels, counts)


def _stray_warning(ratings: np.ndarray, reading: Reading) -> str | None:
    stored = np.log1p(ratings) if reading["transform"] == "log" else ratings
    return describe_strays(stored, *usual_range(stored))


def _median(levels: np.ndarray, counts: np.ndarray) -> float:
    return float(levels[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]) if len(levels) else 0.0


def _code_for_unrated(levels: np.ndarray, counts: np.ndarray) -> str | None:
    """A value at either end that stands apart from a scale, as 99 does from 1 to 5, or -1 from 1 to 10."""
    if len(levels) < 3:
        return None
    for end, rest in ((0, levels[1:]), (-1, levels[:-1])):
        code, span = levels[end], rest[-1] - rest[0]
        is_far = np.abs(rest - code).min() >= span and (len(rest) > 2 or abs(code) >= 9 * span)
        # The greatest of some counts also stands apart, but it stands alone.
        is_scale = np.abs(rest).max() <= 10 or (np.abs(rest).max() <= _WIDEST_SCALE and counts[end] > 1)
        is_lone_negative = code < 0 <= rest[0] and (rest[0] > 0 or rest[-1] >= 4) and rest[-1] >= 3 * -code
        # Stars may happen to leave a gap, but nobody codes "not rated" as one of them.
        is_star = 0 < code < 9
        if (is_far and is_scale and not is_star) or is_lone_negative:
            return f"{_share(counts, end)} are {code:g}, and the others run from {rest[0]:g} to {rest[-1]:g}." + advice(
                f" If {code:g} means 'not rated', add --missing-value={code:g}."
            )
    return None


def _spike_at_zero(levels: np.ndarray, counts: np.ndarray) -> str | None:
    """Far more zeros than the next levels have. A real zero is about as common as its neighbours."""
    if levels[0] != 0 or len(levels) < 4:
        return None
    zeros, neighbours = counts[0], counts[1:3].mean()
    beyond_chance = zeros - neighbours > 3 * np.sqrt(zeros + neighbours)
    if zeros > 2 * neighbours and beyond_chance and zeros > 0.01 * counts.sum():
        return f"{_share(counts, 0)} are 0." + advice(" If 0 means 'not rated', add --missing-value 0.")
    return None


def _share(counts: np.ndarray, level: int) -> str:
    return f"{counts[level]:,} of the ratings ({counts[level] / counts.sum():.0%})"
