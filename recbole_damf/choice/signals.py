"""What points to a user's next choice, besides EASE.

Ages are counted in ratings, so no unit of time is needed and a stray date does no harm. Ratings of one time share
their places equally, so neither the order of the rows nor that of the ids counts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix, diags, vstack

from recbole_damf.data.ratings import Ratings
from recbole_damf.validation import filled

# As shares of the log's ratings: for what is rising now, and for what has risen lately.
_HALF_LIVES = (0.01, 0.1)
# An item gets `_DECAY ** d` from one that its user rated d steps before it.
_DECAY, _MOST_STEPS = 0.8, 10
# A user's own ratings count with a half-life of three steps.
_OWN_DECAY, _MOST_OWN_STEPS = 0.5 ** (1 / 3), 15
# More ratings at one time than this are an import, and say nothing of an order.
_LARGEST_TIE = 30
# Added to an item's sum before its row is divided by it, so that a rare item says less.
_PRIOR_SUM = 20.0
_KEPT_PER_ITEM, _RATINGS_PER_BLOCK = 50, 50_000
# EASE knows enough about more active users, whose pairs would take most of the time.
_MOST_RATINGS_TOGETHER = 100


def item_counts(ratings: Ratings, n_items: int) -> np.ndarray:
    """Three rows: each item's number of ratings, and the same with each half-life. Without times those are 0."""
    counts = np.zeros((3, n_items), np.float32)
    counts[0] = np.bincount(ratings.items, minlength=n_items)
    if ratings.times is not None and ratings.has_times:
        dated = np.flatnonzero(~np.isnan(ratings.times))
        dated = dated[np.argsort(-ratings.times[dated])]
        firsts = np.flatnonzero(np.diff(ratings.times[dated], prepend=np.nan) != 0)
        sizes, items = np.diff(firsts, append=len(dated)), ratings.items[dated]
        for row, share in enumerate(_HALF_LIVES, start=1):
            weights = _mean_decay(0.5 ** (1 / (share * len(ratings))), firsts, sizes)
            counts[row] = np.bincount(items, weights.repeat(sizes), n_items)
    return counts


def _mean_decay(rate: float, first: np.ndarray | int, count: np.ndarray) -> np.ndarray:
    """The mean of `rate ** age` over `count` ages from `first` on."""
    log_rate = np.log(rate)
    return np.exp(log_rate * first) * np.expm1(log_rate * count) / (np.expm1(log_rate) * count)


@dataclass(frozen=True)
class _Visits:
    """Each user's ratings of one time, in the order of the users and then of the times."""

    users: np.ndarray
    times: np.ndarray
    # Visit v holds `items[starts[v] : starts[v + 1]]`.
    starts: np.ndarray
    items: np.ndarray

    @classmethod
    def of(cls, ratings: Ratings) -> "_Visits":
        times = np.full(len(ratings), np.nan) if ratings.times is None else ratings.times
        order = np.flatnonzero(~np.isnan(times))
        # Several times as fast as `lexsort`.
        order = order[np.argsort(times[order])]
        order = order[np.sort((ratings.users[order] << 32) + np.arange(len(order))) & (2**32 - 1)]
        users, times = ratings.users[order], times[order]
        starts = np.flatnonzero((np.diff(users, prepend=-1) != 0) | (np.diff(times, prepend=np.nan) != 0))
        return cls(users[starts], times[starts], np.append(starts, len(order)), ratings.items[order])

    @property
    def last_of_user(self) -> np.ndarray:
        return (np.bincount(self.users).cumsum() - 1)[self.users]

    @property
    def ages(self) -> np.ndarray:
        """How many ratings its user gave after each visit."""
        return self.starts[self.last_of_user + 1] - self.starts[1:]

    def weighted(self, weights: np.ndarray, n_items: int) -> csr_matrix:
        """Visits x items."""
        sizes = np.diff(self.starts)
        values = (weights * (sizes <= _LARGEST_TIE)).astype(np.float32).repeat(sizes)
        matrix = csr_matrix((values, self.items, self.starts), shape=(len(sizes), n_items), copy=True)
        matrix.eliminate_zeros()
        return matrix


def latest_items(ratings: Ratings, n_users: int, n_items: int) -> csr_matrix:
    """Users x items: how lately, among a user's own ratings, each came."""
    visits = _Visits.of(ratings)
    ages = visits.ages
    weights = _mean_decay(_OWN_DECAY, ages, np.diff(visits.starts)) * (ages < _MOST_OWN_STEPS)
    entries = visits.weighted(weights, n_items).tocoo()
    return csr_matrix((entries.data, (visits.users[entries.row], entries.col)), shape=(n_users, n_items))


def what_follows(ratings: Ratings, n_items: int) -> tuple[csr_matrix, np.ndarray]:
    """Items x items: how often the column's item came soon after the row's. Also each row's sum, before any is cut."""
    visits = _Visits.of(ratings)
    last_visits = visits.last_of_user
    by_visit = visits.weighted(_mean_decay(_DECAY, 0, np.diff(visits.starts)), n_items)

    def later_items(block: csr_matrix) -> csr_matrix:
        later = block.indices[:, None] + np.arange(_MOST_STEPS + 1, dtype=block.indices.dtype)
        is_own = later <= last_visits[block.indices, None]
        steps = visits.starts.take(later, mode="clip") - visits.starts[block.indices + 1, None] + 1
        # Within a visit, either of two items may have come first.
        steps[:, 0] = 1
        is_near = is_own & (steps <= _MOST_STEPS)
        decays = _DECAY ** np.arange(_MOST_STEPS + 1, dtype=np.float32)
        weights = (block.data[:, None] * decays.take(steps, mode="clip"))[is_near]
        starts = np.append(0, is_near.sum(axis=1).cumsum())[block.indptr]
        return csr_matrix((weights, later[is_near], starts), shape=block.shape) @ by_visit

    return _pairs(by_visit.T.tocsr(), later_items)


def around(added: Ratings, before: Ratings, after: Ratings) -> tuple[Ratings, Ratings]:
    """Of a log before and after some ratings were added: those near enough to them to follow each other."""
    n_users = after.users.max() + 1
    is_touched, first_added = np.zeros(n_users, bool), np.full(n_users, np.inf)
    is_touched[added.users] = True
    before, after = before[is_touched[before.users]], after[is_touched[after.users]]
    for part in (before, after):
        own = part[np.isin(part.pair_keys, added.pair_keys)]
        np.fmin.at(first_added, own.users, filled(own.times))
    earlier = before[filled(before.times) < first_added[before.users]]
    visits, start = _Visits.of(earlier), first_added.copy()
    is_near = visits.ages < _MOST_STEPS
    np.minimum.at(start, visits.users[is_near], visits.times[is_near])
    return before[filled(before.times) >= start[before.users]], after[filled(after.times) >= start[after.users]]


def pruned(counts: csr_matrix) -> csr_matrix:
    counts.data[counts.data < 1e-4] = 0
    counts.eliminate_zeros()
    return strongest(counts, _KEPT_PER_ITEM)


def rated_together(history: csr_matrix) -> csr_matrix:
    """Items x items: of those who rated the row's item, the share who rated the column's. Active users count less."""
    counts = history.getnnz(axis=1)
    usable = history[counts <= _MOST_RATINGS_TOGETHER]
    discounted = diags(1 / np.sqrt(usable.getnnz(axis=1).clip(min=1)), dtype=np.float32) @ usable
    return as_shares(*_pairs(usable.T.tocsr(), lambda block: block @ discounted))


def as_shares(counts: csr_matrix, sums: np.ndarray) -> csr_matrix:
    return (diags(1 / (sums + _PRIOR_SUM), dtype=np.float32) @ counts).tocsr()


def as_counts(shares: csr_matrix, sums: np.ndarray) -> csr_matrix:
    return (diags(sums + _PRIOR_SUM, dtype=np.float32) @ shares).tocsr()


def _pairs(by_item: csr_matrix, partners: Callable[[csr_matrix], csr_matrix]) -> tuple[csr_matrix, np.ndarray]:
    """The strongest partners of each item but itself, and the sum over all of them."""
    blocks, sums = [], []
    for first, last in _blocks(by_item):
        block = partners(by_item[first:last])
        block.data[block.indices == np.arange(first, last).repeat(np.diff(block.indptr))] = 0
        sums.append(block @ np.ones(block.shape[1], np.float32))
        blocks.append(strongest(block, _KEPT_PER_ITEM))
    return vstack(blocks, format="csr"), np.concatenate(sums)


def _blocks(by_item: csr_matrix) -> Iterator[tuple[int, int]]:
    cuts = np.searchsorted(by_item.indptr, np.arange(0, by_item.nnz, _RATINGS_PER_BLOCK))
    return pairwise(np.unique([0, *cuts, by_item.shape[0]]).tolist())


def strongest(rows: csr_matrix, count: int) -> csr_matrix:
    """At most so many entries of each row. It overwrites `rows`. Entries that tie for the last place all go."""
    for row in np.flatnonzero(np.diff(rows.indptr) > count):
        values = rows.data[rows.indptr[row] : rows.indptr[row + 1]]
        # Equal sums may differ by their order of adding.
        values[values <= np.partition(values, -count - 1)[-count - 1] * (1 + 1e-5)] = 0
    rows.eliminate_zeros()
    return rows.copy()
