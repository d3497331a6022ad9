"""What is known about users and items besides their ratings, as centred columns of numbers."""

import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from recbole_damf.data.encodings import Encoding, Tokens, fit_numbers, fit_tokens, scaled
from recbole_damf.errors import DataError

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

# Release 0.2 kept this many categories of a field. Its datasets and checkpoints depend on that.
MOST_CATEGORIES_IN_FORMAT_1 = 200
_CELLS_PER_BLOCK = 2**22


class Feature:
    """One field of a side table. Its memory grows with the non-zero entries, not with ids times categories.

    >>> Feature.from_tokens("genre", [["horror"], ["horror"], ["western"], ["western"], []])
    Feature('genre', 5 ids, 2 columns)

    Args:
        name: The field's name.
        columns: One row for each user or item, in the order of their numbers. Each column has a mean of 0,
            and a blank is a row of zeros.

    Attributes:
        values: A sparse matrix, such that `columns = values - outer(filled, means)`.
        means: What is subtracted from each column.
        filled: Which rows are not blank.
        encoding: How the field's values became the columns. None for a feature that was given as a matrix.
    """

    def __init__(self, name: str, columns: np.ndarray) -> None:
        columns = np.asarray(columns, np.float32)
        if columns.ndim != 2 or not np.isfinite(columns).all():
            raise DataError(f"The feature '{name}' needs a matrix of finite numbers, one row for each id.")
        self.name = name
        self.values = _sparse(columns)
        self.means = np.zeros(columns.shape[1], np.float32)
        self.filled = np.asarray(columns.any(axis=1))
        self.encoding: Encoding | None = None

    @staticmethod
    def from_tokens(name: str, tokens: Tokens) -> "Feature":
        """A feature of categories, such as genres. A category that occurs only once is left out.

        Args:
            name: The field's name.
            tokens: For each user or item, the list of its categories. An empty list is a blank.
        """
        return encode_tokens(fit_tokens(name, tokens), tokens)

    @staticmethod
    def from_numbers(name: str, numbers: Sequence[float] | np.ndarray) -> "Feature":
        """A feature of numbers, such as prices. They are standardised, and outliers are clipped.

        Args:
            name: The field's name.
            numbers: One for each user or item. NaN is a blank.
        """
        values = np.asarray(numbers, dtype=np.float64)
        return encode_numbers(fit_numbers(name, values, linear=True), values[:, None])

    @property
    def shape(self) -> tuple[int, int]:
        """The number of ids, and of columns."""
        return self.values.shape

    @property
    def columns(self) -> np.ndarray:
        """The centred matrix. It is dense, and is made anew at each use."""
        return self._dense(slice(None))

    def fingerprint(self) -> str:
        digest, (n_rows, width) = hashlib.sha256(), self.shape
        if width > MOST_CATEGORIES_IN_FORMAT_1 and self.means.any():
            places = (self.values.indptr.astype(np.int64), self.values.indices.astype(np.int64))
            for part in (*places, self.values.data, self.means, self.filled):
                digest.update(part.tobytes())
        else:
            # Checkpoints hold the hash of the dense matrix.
            step = max(1, _CELLS_PER_BLOCK // max(1, width))
            for start in range(0, n_rows, step):
                digest.update(self._dense(slice(start, start + step)).tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        return f"Feature({self.name!r}, {self.shape[0]} ids, {self.shape[1]} columns)"

    def _dense(self, rows: slice) -> np.ndarray:
        entries = self.values[rows].tocoo()
        dense = np.zeros(entries.shape, np.float32)
        # `toarray` would turn -0.0 into 0.0, which changes the fingerprint.
        dense[entries.row, entries.col] = entries.data
        return np.subtract(dense, self.means, out=dense, where=self.filled[rows, None])


def field_name(side: str, feature: Feature) -> str:
    """Such as `item.genre`, which is how settings and messages name a feature."""
    return f"{side}.{feature.name}"


def encode_tokens(encoding: Encoding, tokens: Tokens) -> Feature:
    """Each row depends on its own tokens alone. Those outside the vocabulary add nothing."""
    # Opening a model file imports this module, and should not wait for SciPy.
    from scipy.sparse import csr_matrix

    place = {token: index for index, token in enumerate(encoding["vocabulary"])}
    rows = [sorted({place[token] for token in listed if token in place}) for listed in tokens]
    indices = np.array([index for row in rows for index in row], np.int32)
    starts = np.cumsum([0, *map(len, rows)])
    values = csr_matrix((np.ones(len(indices), np.float32), indices, starts), shape=(len(rows), len(place)))
    return _encoded(encoding, values, np.array([len(listed) > 0 for listed in tokens], bool))


def encode_numbers(encoding: Encoding, numbers: np.ndarray) -> Feature:
    """`numbers` has a row for each id: one number, or a vector. A row that holds NaN is blank."""
    scalings, codes = encoding["scalings"], encoding["codes"]
    filled = np.isfinite(numbers).all(axis=1)
    is_amount = filled & ~np.isin(numbers[:, 0], codes)
    dense = np.zeros((len(numbers), len(scalings) + len(codes)), np.float32)
    for index, scaling in enumerate(scalings):
        # A whole vector weighs as much as one number.
        dense[is_amount, index] = scaled(numbers[is_amount, index].astype(float), scaling) / np.sqrt(len(scalings))
    dense[:, len(scalings) :] = numbers[:, :1] == np.array(codes)
    return _encoded(encoding, _sparse(dense), np.asarray(filled))


def _encoded(encoding: Encoding, values: "csr_matrix", filled: np.ndarray) -> Feature:
    feature = Feature(encoding["name"], np.zeros((0, 0)))
    feature.values, feature.filled, feature.encoding = values, filled, encoding
    feature.means = np.array(encoding["means"], np.float32)
    return feature


def _sparse(dense: np.ndarray) -> "csr_matrix":
    from scipy.sparse import csr_matrix

    is_stored = (dense != 0) | np.signbit(dense)
    starts = np.append(0, np.cumsum(is_stored.sum(axis=1)))
    indices = np.broadcast_to(np.arange(dense.shape[1], dtype=np.int32), dense.shape)[is_stored]
    return csr_matrix((dense[is_stored], indices, starts), shape=dense.shape)
