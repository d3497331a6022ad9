"""The kind of each column of a side table, and the feature that it makes. `convert` and training both go by this."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recbole_damf.data.encodings import Encoding, Kind, Origin, Tokens, fit_numbers, fit_tokens, fit_vectors
from recbole_damf.data.features import Feature, encode_numbers, encode_tokens
from recbole_damf.io.tables import column_names, column_types, field_values
from recbole_damf.io.tables.cell_text import cell_text
from recbole_damf.io.tables.field_values import Column

KIND_OF_TYPE: dict[str, Kind] = {"token": "category", "token_seq": "list", "float": "number", "float_seq": "vector"}
IDS_OR_TEXT, NO_CONTRAST = "ids or free text", "tells no two apart"
# A category groups rows. Where fewer rows than this share a value with another, the field names them instead.
_LEAST_SHARED = 1 / 3


@dataclass(frozen=True)
class Field:
    """`values` is indexed by id. It holds text, tuples for lists, floats for numbers, or arrays for vectors."""

    name: str
    kind: Kind
    values: pd.Series
    origin: Origin

    def tokens(self, ids: Sequence[str]) -> Tokens:
        cells = self.values.reindex(ids, fill_value="")
        return [cell if isinstance(cell, tuple) else [cell] if cell.strip() else [] for cell in cells]

    def numbers(self, ids: Sequence[str]) -> np.ndarray:
        """A row for each id, which is NaN for a blank."""
        if self.kind == "number":
            return self.values.reindex(ids).to_numpy(float)[:, None]
        filled = self.values[self.values.map(len) > 0]
        vectors = np.stack(filled.tolist()) if len(filled) else np.zeros((0, 1), np.float32)
        # The place of a missing id is -1, which is the added row.
        return np.pad(vectors, [(0, 1), (0, 0)], constant_values=np.nan)[filled.index.get_indexer(ids)]


def title_column(columns: Sequence[Column], has_header: bool) -> int | None:
    """The column that is named as the items' titles, or else the first of distinct names."""
    if named := column_names.title_columns([column.name for column in columns]):
        return named[0]
    for index, column in enumerate(columns):
        cells = column.sample
        has_letters = 2 * sum(any(map(str.isalpha, cell)) for cell in cells) > len(column.values.iloc[: len(cells)])
        could_be = not has_header or (
            column_names.names_an_item(column.name) and not column_names.names_a_code(column.name)
        )
        if could_be and has_letters and len(set(cells)) > 0.8 * len(cells) and detect_kind(column) == "category":
            return index
    return None


def why_unreadable(column: Column) -> str | None:
    """Why a column is of no use to any model, and so is left out of the dataset."""
    if column_names.is_unnamed(column.name):
        return "no name"
    if not column.sample:
        return "empty"
    if column_types.mostly(column.sample, re.compile(r"https?://").match):
        return "web addresses"
    if column_types.like_free_text(column.sample) and detect_kind(column) == "category":
        return "free text"
    return None


def detect_kind(column: Column) -> Kind:
    """Category, list, number or vector: by the column's own type if it has one, and else by its name and cells."""
    declared, cells = column_names.declared_type(column.name), column.sample
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        return "category"
    if declared == "float" or column.holds_numbers:
        return "category" if column_names.names_a_code(column.name) else "number"
    if declared:
        return KIND_OF_TYPE[declared]
    if column.holds_lists:
        return "vector" if _like_vectors(column) else "list"
    is_text_on_purpose = column.is_typed and all(map(str.isdecimal, cells)) and 2 * len(set(cells)) <= len(cells)
    has_zeros = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    is_code = column_names.names_a_code(column.name) or has_zeros or is_text_on_purpose
    separator = field_values.list_separator(column)
    if not is_code and not (separator and column_names.names_a_list(column.name)) and _like_numbers(column):
        return "number"
    if _like_vectors(column):
        return "vector"
    return "list" if separator else "category"


def _like_numbers(column: Column) -> bool:
    """Nearly all cells are numbers, or many different ones are, beside a few words such as `Free`."""
    numbers, _ = field_values.as_numbers(Column(column.name, pd.Series(column.sample, dtype=object)), {})
    others = [cell for cell, number in zip(column.sample, numbers, strict=True) if np.isnan(number)]
    are_words = len(set(others)) <= 3 and not any(map(str.isdigit, "".join(others)))
    return len(others) <= 0.05 * len(numbers) or (are_words and len(np.unique(numbers)) > 10)


def _like_vectors(column: Column) -> bool:
    """Lists of numbers. Those of categories are whole and positive, and name no category twice."""
    vectors = field_values.as_vectors(Column(column.name, pd.Series(column.sample[:100], dtype=object)))
    if sum(len(vector) > 1 for vector in vectors) < 0.8 * len(vectors) or not vectors:
        return False
    is_even = len({len(vector) for vector in vectors}) == 1
    return any((each % 1).any() or (is_even and (each.min() < 0 or len(set(each)) < len(each))) for each in vectors)


def read_values(column: Column, kind: Kind, earlier: Origin) -> tuple[pd.Series, Origin]:
    """The cells as values of this kind, and how they were written. `earlier` is how they were at training."""
    if kind == "number":
        numbers, origin = field_values.as_numbers(column, earlier)
        return pd.Series(numbers), origin
    if kind == "vector":
        return of_one_length(field_values.as_vectors(column)), {}
    if kind == "list":
        separator = earlier.get("separator")
        # Spaces are RecBole's separator, and a user's own table has another.
        if separator in (None, " ") or column_names.declared_type(column.name):
            separator = field_values.list_separator(column, is_list=True) or separator
        lists = pd.Series(field_values.as_lists(column, separator), dtype=object)
        return lists, {"separator": separator} if separator else {}
    if kind == "title":
        return pd.Series([field_values.one_line(cell_text(cell)) for cell in column.values.tolist()], dtype=object), {}
    return pd.Series(field_values.as_categories(column), dtype=object), {}


def of_one_length(vectors: list[np.ndarray], length: int | None = None) -> pd.Series:
    """A vector of any other length than this, or than the commonest, becomes a blank."""
    lengths = Counter(filter(None, map(len, vectors)))
    length = length or max(lengths, key=lengths.__getitem__, default=0)
    return pd.Series([vector if len(vector) == length else vector[:0] for vector in vectors], dtype=object)


def why_no_feature(field: Field) -> str | None:
    """Why a field names its rows, where a feature would describe them."""
    if field.kind == "number":
        known = np.sort(field.values.dropna().to_numpy())
        counts_rows = len(known) > 2 and known[0] in (0, 1) and (np.diff(known) == 1).all()
        return "row numbers" if counts_rows else None
    if field.kind == "vector":
        return None
    tokens = [listed for listed in field.tokens(field.values.index) if listed]
    counts = Counter(token for listed in tokens for token in set(listed))
    n_shared = sum(any(counts[token] > 1 for token in listed) for listed in tokens)
    # RecBole's lists are split at spaces, so they may be running text.
    may_be_text = field.origin.get("separator") == " " and not column_names.names_a_list(field.name)
    is_text = may_be_text and (column_names.names_text(field.name) or like_ids_or_text(tokens))
    return IDS_OR_TEXT if is_text or n_shared < _LEAST_SHARED * len(tokens) else None


def like_ids_or_text(tokens: Tokens) -> bool:
    """Whether most rows have a value of their own, made of words that others seldom use."""
    values = Counter(tuple(listed) for listed in tokens if listed)
    shared_rows = sum(count for count in values.values() if count > 1)
    words = Counter(word for listed in tokens for word in set(listed))
    # About half of the words of running text occur only once, and next to none of the tags from a fixed list do.
    return shared_rows < 0.5 * values.total() and sum(count == 1 for count in words.values()) > 0.4 * len(words)


def fit(field: Field, rated: Collection[str]) -> Encoding | None:
    """The field's encoding, or None if it tells no two ids apart.

    It is fitted to the rated ids if they differ, so that no row depends on which unrated ids the table lists.
    """
    index = field.values.index
    for ids in (index[index.isin(rated)], index):
        if field.kind == "number":
            encoding = fit_numbers(field.name, field.numbers(ids)[:, 0])
        elif field.kind == "vector":
            encoding = fit_vectors(field.name, field.numbers(ids))
        else:
            encoding = fit_tokens(field.name, field.tokens(ids))
        if encoding["means"]:
            encoding["kind"], encoding["origin"] = field.kind, field.origin
            return encoding
    return None


def encode(field: Field, encoding: Encoding, ids: Sequence[str]) -> Feature:
    if encoding["vocabulary"]:
        return encode_tokens(encoding, field.tokens(ids))
    numbers = field.numbers(ids)
    # A column of blanks does not know the length of its vectors.
    return encode_numbers(encoding, np.broadcast_to(numbers, (len(ids), len(encoding["scalings"]))))


def describe(field: Field, encoding: Encoding) -> str:
    """The kind, and whatever is done to the values or left out of them."""
    parts: list[str] = [field.kind]
    if field.kind == "vector":
        parts.append(f"{len(encoding['scalings'])} numbers")
    elif field.kind == "number":
        if unit := field.origin.get("unit"):
            years = f"dates as years, from {field.values.min() // 1:.0f} to {field.values.max() // 1:.0f}"
            parts.append(years if unit == "date" else f"in {unit}")
        if encoding["scalings"][0]["log_unit"]:
            parts.append("on a log scale")
        parts += [f"{code:g} as a code" for code in encoding["codes"]]
    else:
        n_values = len({token for listed in field.tokens(field.values.index) for token in listed})
        n_used = len(encoding["vocabulary"])
        parts.append(f"{n_used:,} value(s)")
        if n_used < n_values:
            parts.append(f"left out {n_values - n_used:,} too rare or too common to learn from")
    return ", ".join(parts)
