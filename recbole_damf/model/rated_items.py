"""The record of who rated what, how and when. Plain arrays, so that recommending need not wait for SciPy's import."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from recbole_damf.data.ratings import Ratings

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_DAY = 86_400


@dataclass(frozen=True)
class RatedItems:
    """User u has rated `items[starts[u] : starts[u + 1]]`, in rising order.

    `trained` marks the pairs that the model learnt from. Only those have a value and a time, and the others NaN, as
    all do in a file of release 0.3. Without any time, `times` is None.
    """

    starts: np.ndarray
    items: np.ndarray
    trained: np.ndarray
    n_items: int
    values: np.ndarray
    times: np.ndarray | None = None

    def __post_init__(self) -> None:
        ordered = self.starts[0] == 0 and (np.diff(self.starts) >= 0).all()
        whole = all(
            each is None or each.shape == (self.starts[-1],)
            for each in (self.items, self.trained, self.values, self.times)
        )
        if not (ordered and whole and 0 <= self.items.min(initial=0) <= self.items.max(initial=0) < self.n_items):
            raise ValueError("the rated items are not a sparse pattern")

    @classmethod
    def of(cls, trained_on: Ratings, others: Sequence[Ratings], n_users: int, n_items: int) -> Self:
        """Of a repeated pair, the last training rating stands."""
        keys, rows = np.unique(
            np.concatenate([part.pair_keys for part in (trained_on[::-1], *others)]), return_index=True
        )
        trained = rows < len(trained_on)

        def column(known: np.ndarray) -> np.ndarray:
            values = np.full(len(keys), np.nan, known.dtype)
            values[trained] = known[::-1][rows[trained]]
            return values

        starts = np.searchsorted(keys, np.arange(n_users + 1) << 32)
        times = None if trained_on.times is None else column(trained_on.times)
        return cls(starts, keys.astype(np.int32), trained, n_items, column(trained_on.values), times)

    @property
    def n_users(self) -> int:
        return len(self.starts) - 1

    @property
    def users(self) -> np.ndarray:
        """The user of each entry."""
        return np.arange(self.n_users).repeat(np.diff(self.starts))

    def of_users(self, users: np.ndarray) -> "RatedItems":
        """The record of these users, numbered by their places. The user -1 has rated nothing."""
        counts = np.where(users >= 0, self.starts[users + 1] - self.starts[users], 0)
        starts = np.append(0, counts.cumsum())
        entries = np.arange(starts[-1]) + (self.starts[users] - starts[:-1]).repeat(counts)
        times = None if self.times is None else self.times[entries]
        return RatedItems(starts, self.items[entries], self.trained[entries], self.n_items, self.values[entries], times)

    def grown(self, n_users: int, n_items: int) -> Self:
        return replace(self, starts=np.pad(self.starts, (0, n_users - self.n_users), mode="edge"), n_items=n_items)

    def find(self, ratings: Ratings) -> tuple[np.ndarray, np.ndarray]:
        """For each pair: its entry, or else the one before which it belongs, and whether it is there."""
        keys = np.append((self.users << 32) + self.items, np.iinfo(np.int64).max)
        entries = np.searchsorted(keys, ratings.pair_keys)
        return entries, keys[entries] == ratings.pair_keys

    def trained_values(self, ratings: Ratings) -> tuple[np.ndarray, np.ndarray]:
        """For each pair: whether the model learnt from it, and its rating then, or else NaN."""
        entries, is_there = self.find(ratings)
        is_trained = is_there & np.append(self.trained, False)[entries]
        return is_trained, np.where(is_trained, np.append(self.values, np.float32("nan"))[entries], np.nan)

    def has_later(self, ratings: Ratings) -> np.ndarray:
        """For each pair that was trained on: whether that rating is known to be later than this one."""
        if self.times is None or ratings.times is None or not len(ratings):
            return np.zeros(len(ratings), bool)
        stored = self.times[self.find(ratings)[0]]
        # A date without a clock may mean any time of its day.
        latest_meant = ratings.times + (_DAY - 1) * (ratings.times % _DAY == 0)
        return (latest_meant < stored) & (stored <= _present(self.times))

    def with_ratings(self, ratings: Ratings) -> "RatedItems":
        """These pairs as trained on. A rating without a time counts as later than all that have one."""
        ratings = ratings.sorted_by_pair()
        entries, is_there = self.find(ratings)

        def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old = old.copy()
            old[entries[is_there]] = new[is_there]
            return np.insert(old, entries[~is_there], new[~is_there])

        times = None
        if self.times is not None:
            given = np.full(len(ratings), np.nan) if ratings.times is None else ratings.times
            if np.isnan(given).any():
                given = np.nan_to_num(given, nan=_present(np.append(self.times, given)) + 1)
            times = merged(self.times, given)
        starts = self.starts + np.append(0, np.bincount(ratings.users[~is_there], minlength=self.n_users).cumsum())
        items, trained = merged(self.items, ratings.items), merged(self.trained, np.ones(len(ratings), bool))
        return RatedItems(starts, items, trained, self.n_items, merged(self.values, ratings.values), times)

    def training_ratings(self) -> Ratings:
        """A value that is not known is 0 here."""
        return Ratings(self.users, self.items, np.nan_to_num(self.values), times=self.times)[self.trained]

    def training_pattern(self) -> "csr_matrix":
        from scipy.sparse import csr_matrix

        pattern = csr_matrix(
            (self.trained, self.items, self.starts), shape=(self.n_users, self.n_items), dtype=np.float32, copy=True
        )
        pattern.eliminate_zeros()
        return pattern

    def user_counts(self) -> np.ndarray:
        return np.diff(np.append(0, self.trained.cumsum())[self.starts])

    def item_counts(self) -> np.ndarray:
        """Each item's number of training ratings."""
        return np.bincount(self.items[self.trained], minlength=self.n_items)


def _present(times: np.ndarray) -> float:
    """The latest time, but for a few that lie in the future and far from the others, such as a date in 2099."""
    known = times[~np.isnan(times)]
    if not len(known):
        return 0.0
    early, late = np.quantile(known, [0.01, 0.99], method="nearest")
    return float(known[known <= max(2 * late - early, time.time() + _DAY)].max())
