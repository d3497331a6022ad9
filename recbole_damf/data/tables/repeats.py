"""Pairs that a table rates more than once."""

import numpy as np
import pandas as pd

from recbole_damf.data.pairs import pair_keys
from recbole_damf.data.tables.values import Rows
from recbole_damf.errors import DataError


def merge_repeats(rows: Rows, keep: str, notes: list[str]) -> pd.DataFrame:
    """One row for each pair. `keep` is the choice of `--duplicates`."""
    frame, keys = rows.frame, pair_keys(rows.frame)
    in_order = np.sort(keys)
    repeated_keys = in_order[1:][in_order[1:] == in_order[:-1]]
    if not len(repeated_keys):
        return frame
    involved = np.flatnonzero(pd.Series(keys).isin(repeated_keys))
    involved_keys, ratings = keys[involved], frame["rating"].to_numpy().copy()
    by_pair = pd.Series(ratings[involved]).groupby(involved_keys, sort=False)
    differing = involved[by_pair.transform("first").to_numpy() != ratings[involved]]
    if len(differing) and keep == "error":
        raise _conflict(rows, int(np.argmax(keys == keys[differing[0]])), differing)
    if keep == "mean":
        ratings[involved] = by_pair.transform("mean").to_numpy()
    kept = np.ones(len(frame), bool)
    kept[involved] = ~pd.Series(involved_keys).duplicated(keep="last" if keep == "last" else "first").to_numpy()
    how = f" ({len(differing):,} with another rating; kept the {keep})" if len(differing) else ""
    notes.append(f"{rows.grid.name}: merged {len(repeated_keys):,} row(s) that repeat a pair{how}.")
    return frame.assign(rating=ratings)[kept]


def _conflict(rows: Rows, first: int, differing: np.ndarray) -> DataError:
    earlier, later = rows.frame.iloc[first], rows.frame.iloc[differing[0]]
    message = (
        f"{rows.grid.at(rows.numbers[differing[0]])}: user {later['user_id']!r} rates item {later['item_id']!r} "
        f"twice: {later['rating']:g} here, and {earlier['rating']:g} at {rows.grid.unit} {rows.numbers[first]}. "
        f"{len(differing):,} row(s) differ so. Say which to keep with --duplicates first, last or mean."
    )
    if len(differing) > max(5, len(rows.frame) / 4):
        message += " With so many, first check --user-column and --item-column, or give --wide for a matrix."
    return DataError(message)
