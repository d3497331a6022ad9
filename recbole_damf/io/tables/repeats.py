"""Pairs that a table rates more than once."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from recbole_damf.errors import DataError
from recbole_damf.io.notes import advice, note, warn
from recbole_damf.io.rating_frames import pair_keys, take_rows
from recbole_damf.io.tables.values import Rows


def merge_repeats(rows: Rows, keep: str, with_times: Callable[[], pd.DataFrame] | None = None) -> pd.DataFrame:
    """As `one_row_per_pair`, where `keep` may also be `error`, to refuse ratings that differ by their lines.

    `with_times` gives the frame with its times, for a table that needs them only if its repeats differ.
    """
    repeats = _Repeats(rows.frame)
    if with_times and len(repeats.differing) and keep in ("error", "last", "latest"):
        repeats = _Repeats(with_times())
    if keep == "error" and len(repeats.differing):
        raise _conflict(rows, repeats.differing)
    return repeats.merged(keep, rows.grid.name)[list(rows.frame)]


def one_row_per_pair(frame: pd.DataFrame, keep: str, name: str) -> pd.DataFrame:
    """Keeps the `first`, `last`, `latest` or `mean` rating of each pair. `name` says whose rows these are."""
    return _Repeats(frame).merged(keep, name)


class _Repeats:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        keys = pair_keys(frame)
        in_order = np.sort(keys)
        self._extra_keys = in_order[1:][in_order[1:] == in_order[:-1]]
        # Most rows are in no repeat, so the work is done on the others alone.
        self._rows = np.flatnonzero(pd.Series(keys).isin(self._extra_keys) if len(self._extra_keys) else [])
        self._keys, ratings = keys[self._rows], frame["rating"].to_numpy()[self._rows]
        self._by_pair = pd.Series(ratings).groupby(self._keys, sort=False)
        # The rows whose rating is not the first that their pair was given.
        self.differing = self._rows[self._by_pair.transform("first").to_numpy() != ratings]

    def merged(self, keep: str, name: str) -> pd.DataFrame:
        if not len(self._rows):
            return self._frame
        ratings = self._frame["rating"].to_numpy().copy()
        changed = {"rating": ratings}
        if keep == "mean":
            ratings[self._rows] = self._by_pair.transform("mean").to_numpy()
            if "timestamp" in self._frame:
                changed["timestamp"] = self._times_of_means()
        if keep == "last":
            self._warn_of_older(name)
        order = self._by_time(name) if keep == "latest" else np.arange(len(self._rows))
        is_extra = np.zeros(len(ratings), bool)
        kept_end = "last" if keep in ("last", "latest") else "first"
        is_extra[self._rows[order]] = pd.Series(self._keys[order]).duplicated(keep=kept_end)
        how = f" ({len(self.differing):,} with another rating; kept the {keep})" if len(self.differing) else ""
        note(f"{name}: merged {len(self._extra_keys):,} row(s) that repeat a pair{how}.")
        return take_rows(self._frame.assign(**changed), np.flatnonzero(~is_extra))

    def _table(self) -> pd.DataFrame:
        """The repeats' pairs, ratings and times, with the latest time of each one's pair."""
        table = self._frame.reindex(columns=["rating", "timestamp"]).iloc[self._rows].assign(pair=self._keys)
        return table.assign(latest=table.groupby("pair")["timestamp"].transform("max"))

    def _by_time(self, name: str) -> np.ndarray:
        """The repeats from the earliest to the latest. Those of one time keep their order."""
        table = self._table()
        undated = table["timestamp"].isna().to_numpy() & (self._by_pair.transform("nunique").to_numpy() > 1)
        if undated.any():
            example = self._frame.iloc[self._rows[undated.argmax()]]
            raise DataError(
                f"{name}: the latest of a pair's ratings cannot be told without their times, and "
                f"{undated.sum():,} have none, such as that of item {example['item_id']!r} by user "
                f"{example['user_id']!r}. Fill them in{advice(', or name their column with --time-column')}. "
                "To go by the order of the rows, give --duplicates first or last."
            )
        at_latest = table[table["timestamp"] == table["latest"]]
        if tied := int((at_latest.groupby("pair")["rating"].nunique() > 1).sum()):
            warn(f"{name}: {tied:,} pair(s) have different ratings at their latest time. Kept the last row of those.")
        return np.argsort(table["timestamp"].fillna(-np.inf).to_numpy(), kind="stable")

    def _warn_of_older(self, name: str) -> None:
        table = self._table()
        kept = table.drop_duplicates("pair", keep="last").set_index("pair")
        latest = table[table["timestamp"] == table["latest"]].groupby("pair")["rating"].last().reindex(kept.index)
        if older := int(((kept["timestamp"] < kept["latest"]) & (kept["rating"] != latest)).sum()):
            warn(
                f"{name}: for {older:,} pair(s), the last row holds an older rating than another row does, and was "
                "kept. To keep the later one by time, give --duplicates latest."
            )

    def _times_of_means(self) -> np.ndarray:
        """A mean is known only once the last of its ratings is. An earlier time would leak that one into training."""
        times = self._frame["timestamp"].to_numpy().copy()
        latest = pd.Series(times[self._rows]).fillna(np.inf).groupby(self._keys).transform("max").to_numpy()
        differs = self._by_pair.transform("nunique").to_numpy() > 1
        times[self._rows[differs]] = np.where(np.isinf(latest), np.nan, latest)[differs]
        return times


def _conflict(rows: Rows, differing: np.ndarray) -> DataError:
    keys = pair_keys(rows.frame)
    first = int(np.argmax(keys == keys[differing[0]]))
    earlier, later = rows.frame.iloc[first], rows.frame.iloc[differing[0]]
    message = (
        f"{rows.grid.at(rows.numbers[differing[0]])}: user {later['user_id']!r} rates item {later['item_id']!r} "
        f"twice: {later['rating']:g} here, and {earlier['rating']:g} at {rows.grid.unit} {rows.numbers[first]}. "
        f"{len(differing):,} row(s) differ so."
    )
    if rows.times is None:
        message += advice(" Say which to keep with --duplicates first, last or mean.")
    else:
        message += advice(" To keep the later one by time, give --duplicates latest; or else first, last or mean.")
    if len(differing) > max(5, len(rows.frame) / 4):
        message += advice(
            " With so many, first check --user-column, --item-column and --rating-column.", even_if_given=True
        )
    return DataError(message)
