"""What is known about users and items besides their ratings, as centred columns of numbers."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from recbole_damf.errors import DataError

# The rarest categories of a wide field, such as postcodes, teach little and would cost much memory.
MOST_CATEGORIES = 200
_MOST_DEVIATIONS = 3.0


@dataclass(frozen=True, eq=False)
class Feature:
    """One field of a side table.

    Args:
        name: The field's name.
        columns: One row for each user or item, in the order of their numbers. Each column has a mean of 0,
            and a blank is a row of zeros.
    """

    name: str
    columns: np.ndarray

    def __post_init__(self) -> None:
        columns = np.require(self.columns, np.float32, ["C", "W"])
        if columns.ndim != 2 or not np.isfinite(columns).all():
            raise DataError(f"The feature '{self.name}' needs a matrix of finite numbers, one row for each id.")
        object.__setattr__(self, "columns", columns)

    @classmethod
    def from_tokens(cls, name: str, tokens: Sequence[Sequence[str]]) -> Self:
        """A feature of categories, such as genres. A category that occurs only once is left out.

        Args:
            name: The field's name.
            tokens: For each user or item, the list of its categories. An empty list is a blank.
        """
        counts = Counter(token for listed in tokens for token in set(listed))
        by_frequency = sorted(counts, key=lambda token: (-counts[token], token))
        kept = [token for token in by_frequency[:MOST_CATEGORIES] if counts[token] > 1]
        place = {token: index for index, token in enumerate(kept)}
        columns = np.zeros((len(tokens), len(kept)), dtype=np.float32)
        for row, listed in enumerate(tokens):
            columns[row, [place[token] for token in listed if token in place]] = 1
        filled = np.array([len(listed) > 0 for listed in tokens])
        if filled.any():
            columns[filled] -= columns[filled].mean(axis=0)
        return cls(name, columns[:, columns.any(axis=0)])

    @classmethod
    def from_numbers(cls, name: str, numbers: Sequence[float] | np.ndarray) -> Self:
        """A feature of numbers, such as prices. They are standardised, and outliers are clipped.

        Args:
            name: The field's name.
            numbers: One for each user or item. NaN is a blank.
        """
        values = np.asarray(numbers, dtype=np.float64)
        filled = np.isfinite(values)
        known = values[filled]
        if len(np.unique(known)) < 2:
            return cls(name, np.zeros((len(values), 0)))
        # The spread is that of the bulk, so that one typing error does not flatten all other values.
        bulk = known.clip(*np.percentile(known, [1, 99]))
        bulk = bulk if bulk.std() > 0 else known
        standardised = ((known - bulk.mean()) / bulk.std()).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        columns = np.zeros((len(values), 1))
        columns[filled, 0] = standardised - standardised.mean()
        return cls(name, columns)

    def fingerprint(self) -> str:
        return hashlib.sha256(self.columns.tobytes()).hexdigest()
