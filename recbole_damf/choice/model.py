"""The choice model: how likely a user is to choose an item, given what they have rated so far.

Lists are ranked by `log P(likes) + choice_weight x log P(chooses)`. The predicted rating gives the first term.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_matrix

from recbole_damf.choice import signals
from recbole_damf.data.ratings import Ratings
from recbole_damf.metrics.top_lists import SCORES_PER_BLOCK

# Added to each of a user's own signals, so that an item which nothing points to can still be listed for its rating.
FLOOR = 0.001
OWN_SIGNALS = ("ease", "follows", "together")
# These are the same for every user. Each has what is added to its count.
SHARED_SIGNALS = {"popularity": 0.5, "rising_now": 0.3, "rising_lately": 0.3}
SIGNALS = (*OWN_SIGNALS, *SHARED_SIGNALS)
EASE_ALONE = np.eye(len(SIGNALS))[0]
# An item is rising if its share of the latest ratings is so many times its share of all.
_RISING = 2.0
_NUMBERS = ("penalty", "mean_rating", "rating_error")
_ARRAYS = ("blend", "counts", "follow_sums")
_MATRICES = ("follows", "together", "latest")


@dataclass(frozen=True, eq=False)
class ChoiceModel:
    """`log P(chooses)` is a weighted sum of the logarithms of `SIGNALS`, and `P(likes) = Phi((score - mean) / error)`.

    A user whose ratings point to nothing, the unknown user -1 included, chooses by `popularity`.

    Attributes:
        weights: Items x items: what having rated the row's item adds for the column's item, by EASE.
        history: Users x items: 1 for each training rating.
        popularity: The share of users who have rated each item. With times, it follows the latest ratings.
        penalty: EASE's penalty, with which the weights were fitted.
        mean_rating: The mean of the training ratings.
        rating_error: The root mean square error of the predicted ratings, on held-out ones.
        blend: The weight of each signal.
        counts: As `signals.item_counts` gives them. None in a model of release 0.3 or before.
        follows: Items x items: what follows what. None where it has no weight, as for the next three.
        follow_sums: What its rows were divided by.
        latest: Users x items: how much each of a user's items counts for `follows`.
        together: Items x items: what is rated together.
    """

    weights: csr_matrix
    history: csr_matrix
    popularity: np.ndarray
    penalty: float
    mean_rating: float
    rating_error: float
    blend: np.ndarray = field(default_factory=EASE_ALONE.copy)
    counts: np.ndarray | None = None
    follows: csr_matrix | None = None
    follow_sums: np.ndarray | None = None
    latest: csr_matrix | None = None
    together: csr_matrix | None = None

    @property
    def follows_time(self) -> bool:
        return self.counts is not None and bool(self.counts[1].any())

    def own_signals(self, users: np.ndarray) -> dict[int, csr_matrix]:
        """By their place in `SIGNALS`: the logarithm of each signal over its floor, with a row for each user."""
        found = {place: rows @ weights for place, (rows, weights) in self._sources(users).items()}
        for sums in found.values():
            sums.data = np.log1p(sums.data.clip(min=0) / np.float32(FLOOR))
        return found

    def _sources(self, users: np.ndarray) -> dict[int, tuple[csr_matrix, csr_matrix]]:
        history = self.history[users]
        sources = {0: (history, self.weights)}
        if self.follows is not None and self.latest is not None:
            sources[1] = self.latest[users], self.follows
        if self.together is not None:
            sources[2] = history, self.together
        return sources

    @cached_property
    def shared_signals(self) -> np.ndarray:
        """The logarithms of the three counts."""
        counts = np.zeros((3, len(self.popularity))) if self.counts is None else self.counts
        return np.log(counts + np.array([*SHARED_SIGNALS.values()])[:, None]).astype(np.float32)

    @cached_property
    def _shared(self) -> np.ndarray:
        own, shared = np.split(self.blend, [len(OWN_SIGNALS)])
        return (own.sum() * np.log(FLOOR) + shared @ self.shared_signals).astype(np.float32)

    def log_chances(self, users: np.ndarray) -> np.ndarray:
        """log P(chooses) of every item, up to a constant, with a row for each of these users."""
        scores = np.tile(self._shared, (len(users), 1))
        for place, signal in self.own_signals(users).items():
            row_starts = (np.arange(len(users)) * scores.shape[1]).repeat(np.diff(signal.indptr))
            scores.ravel()[row_starts + signal.indices] += np.float32(self.blend[place]) * signal.data
        if (are_strangers := self.are_strangers(users)).any():
            scores[are_strangers] = np.log(self.popularity + np.float32(FLOOR))
        return scores

    def log_chances_at(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """The same for each pair."""
        scores = np.full(len(users), np.log(FLOOR), np.float32)
        pairs = np.flatnonzero(items >= 0)
        pairs = pairs[np.argsort(users[pairs], kind="stable")]
        distinct, rows = np.unique(users[pairs], return_inverse=True)
        size = max(1, SCORES_PER_BLOCK // len(self.popularity))
        for first in range(0, len(distinct), size):
            block = slice(*np.searchsorted(rows, [first, first + size]))
            of_all_items = self.log_chances(distinct[first : first + size])
            scores[pairs[block]] = of_all_items[rows[block] - first, items[pairs[block]]]
        return scores

    def are_strangers(self, users: np.ndarray) -> np.ndarray:
        """Those with no rating of an item that EASE knows. For a model of release 0.3, those with no rating."""
        is_telling = np.diff(self.weights.indptr) > 0 if self.counts is not None else np.ones(len(self.popularity))
        return (users < 0) | (self.history[users] @ is_telling == 0)

    def reasons(self, users: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair: the user's own item that did most or else -1, and `rated`, `popular`, `rising` or nothing."""
        if not len(users):
            return np.empty(0, np.int64), np.empty(0, object)
        lifts, by_item = np.zeros(len(users)), csr_matrix((len(users), len(self.popularity)))
        for place, (rows, weights) in self._sources(users).items():
            terms = rows.multiply(weights[:, items].T).tocsr()
            sums = np.asarray(terms.sum(axis=1)).ravel().clip(min=0)
            lift = self.blend[place] * np.log1p(sums / FLOOR)
            lifts += lift
            per_unit = np.divide(lift, sums, out=np.full(len(sums), self.blend[place] / FLOOR), where=sums > 0)
            by_item += terms.multiply(per_unit[:, None])
        # What the counts add is measured from the item of a typical rating.
        shared_lifts = self._shared[items] - np.average(self._shared, weights=self._all_time)
        has_source = by_item.max(axis=1).toarray().ravel() > 0
        is_own = has_source & (lifts >= shared_lifts - 1e-4) & ~self.are_strangers(users)
        now, ever = (shares / shares.sum() for shares in (self.popularity, self._all_time))
        is_popular = np.maximum(now, ever)[items] > 1 / len(now)
        is_rising = now[items] > np.maximum(_RISING * ever[items], 1 / len(now))
        kinds = np.select([is_own, is_rising, is_popular], ["rated", "rising", "popular"], "")
        return np.where(is_own, np.asarray(by_item.argmax(axis=1)).ravel(), -1), kinds.astype(object)

    @property
    def _all_time(self) -> np.ndarray:
        return self.popularity if self.counts is None else self.counts[0]

    def for_users(self, history: Ratings, n_users: int) -> Self:
        """The same model for other users, who have these ratings."""
        shape = n_users, len(self.popularity)
        latest = None if self.follows is None else signals.latest_items(history, *shape)
        return replace(self, history=history.pattern(*shape).astype(np.float32), latest=latest)

    def after(self, before: Ratings, log: Ratings, added: Ratings, n_users: int) -> Self:
        """Once the ratings `added` have made `log` of `before`. The weights of EASE and of the blend stay."""
        n_items = len(self.popularity)
        counts = signals.item_counts(log if self.follows_time else replace(log, times=None), n_items)
        refreshed = replace(self.for_users(log, n_users), popularity=popularity_of(counts, n_users))
        if self.counts is None:
            return refreshed
        if self.follows is None or self.follow_sums is None or not added:
            return replace(refreshed, counts=counts)
        near_before, near_now = signals.around(added, before, log)
        old, old_sums = signals.what_follows(near_before, n_items)
        new, new_sums = signals.what_follows(near_now, n_items)
        follows = signals.pruned(signals.as_counts(self.follows, self.follow_sums) + (new - old))
        sums = self.follow_sums + (new_sums - old_sums)
        return replace(refreshed, counts=counts, follows=signals.as_shares(follows, sums), follow_sums=sums)

    def with_new_items(self, n_items: int) -> Self:
        """For a catalogue that has grown to this size. Nothing points to a new item, so it has the floors."""
        changes = {}
        for name in ("weights", "history", *_MATRICES):
            if (matrix := getattr(self, name)) is not None:
                n_rows = matrix.shape[0] if name in ("history", "latest") else n_items
                starts = np.pad(matrix.indptr, (0, n_rows - matrix.shape[0]), mode="edge")
                changes[name] = csr_matrix((matrix.data, matrix.indices, starts), shape=(n_rows, n_items))
        for name in ("popularity", "counts", "follow_sums"):
            if (array := getattr(self, name)) is not None:
                changes[name] = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, n_items - array.shape[-1])])
        return replace(self, **changes)

    def state(self) -> dict[str, np.ndarray]:
        arrays = {"popularity": self.popularity, "numbers": np.array([getattr(self, name) for name in _NUMBERS])}
        arrays |= {"history_starts": self.history.indptr, "history_items": self.history.indices}
        arrays |= {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        for prefix, matrix in (("", self.weights), *((f"{name}_", getattr(self, name)) for name in _MATRICES)):
            if matrix is not None:
                arrays[f"{prefix}starts"], arrays[f"{prefix}items"] = matrix.indptr, matrix.indices
                arrays[f"{prefix}weights"] = matrix.data
        return arrays

    @classmethod
    def from_state(cls, arrays: Mapping[str, np.ndarray], n_users: int, n_items: int) -> Self:
        def matrix(prefix: str, n_rows: int) -> csr_matrix:
            items = arrays[f"{prefix}items"]
            values = np.ones(len(items), np.float32) if prefix == "history_" else arrays[f"{prefix}weights"]
            found = csr_matrix((values, items, arrays[f"{prefix}starts"]), shape=(n_rows, n_items))
            # SciPy's products trust the indices, and these come from a file.
            found.check_format()
            return found

        shapes = zip(_ARRAYS, [(len(SIGNALS),), (3, n_items), (n_items,)], strict=True)
        others = {name: arrays[name].reshape(shape) for name, shape in shapes if name in arrays}
        for name in _MATRICES:
            if f"{name}_items" in arrays:
                others[name] = matrix(f"{name}_", n_users if name == "latest" else n_items)
        penalty, mean_rating, rating_error = map(float, arrays["numbers"])
        popularity = arrays["popularity"].reshape(n_items)
        weights, history = matrix("", n_items), matrix("history_", n_users)
        return cls(weights, history, popularity, penalty, mean_rating, rating_error, **others)


def popularity_of(counts: np.ndarray, n_users: int) -> np.ndarray:
    """The share of users who have rated each item, or that would have if all had chosen as lately."""
    latest = counts[1] + 0.01 * counts[2] + 1e-4 * counts[0]
    return (latest * (counts[0].sum() / latest.sum() / n_users)).astype(np.float32)
