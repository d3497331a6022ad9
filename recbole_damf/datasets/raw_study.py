"""A study as it was read, before it is split and written."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recbole_damf.io.tables.side_tables import SideTable

if TYPE_CHECKING:
    # It imports SciPy, which a conversion can do without.
    from recbole_damf.data.ratings import Ratings


@dataclass(frozen=True)
class RawStudy:
    """`log` and `uniform` have the columns that `tables.reader.read_log` gives."""

    log: pd.DataFrame
    uniform: pd.DataFrame | None
    # Goes into the dataset's record of itself.
    source: dict[str, Any]
    # By file suffix: `user` or `item`.
    features: dict[str, SideTable] = field(default_factory=dict)
    # How a user's own table was read, so that later files are read alike.
    reading: dict[str, Any] = field(default_factory=dict)
    # The lowest rating that counts as positive, where the study's authors have one.
    threshold: float | None = None


def numbered_frame(users: np.ndarray, items: np.ndarray, **columns: np.ndarray | None) -> pd.DataFrame:
    """Ratings whose ids are their indices."""
    ids = {
        name: pd.Categorical.from_codes(codes, pd.Index(map(str, range(codes.max(initial=0) + 1)), dtype=object))
        for name, codes in (("user_id", users), ("item_id", items))
    }
    return pd.DataFrame(ids | {name: values for name, values in columns.items() if values is not None}, copy=False)


def frame_of(ratings: "Ratings") -> pd.DataFrame:
    return numbered_frame(
        ratings.users, ratings.items, rating=ratings.values, propensity=ratings.propensities, timestamp=ratings.times
    )
