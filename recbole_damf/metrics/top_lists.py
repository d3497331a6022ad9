"""The one ranker of whole catalogues, and how good its lists are by held-out ratings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    # Recommending should not wait for SciPy's import.
    from scipy.sparse import csr_matrix

LENGTH = 10
SCORES_PER_BLOCK = 2**21
# Fills the end of a list for which too few items are left.
NO_ITEM = -1

# Takes users, and gives each a row of scores for all items.
ScoreAll = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Picks:
    """Parallel arrays, one entry for each item on a list. `lists` gives the place of its user among those asked for."""

    lists: np.ndarray
    ranks: np.ndarray
    items: np.ndarray
    scores: np.ndarray


def best_items(
    score_all: ScoreAll, users: np.ndarray, n_items: int, k: int, leave_out: Callable[[np.ndarray, np.ndarray], None]
) -> Iterator[Picks]:
    """Each user's best `k` of the first `n_items` items, a bounded number of users at a time.

    `leave_out` takes some places in `users` and their rows of scores, and sets those of unwanted items to -inf.
    """
    size = max(1, SCORES_PER_BLOCK // n_items)
    for start in range(0, max(len(users), 1), size):
        places = np.arange(start, min(start + size, len(users)))
        scores = score_all(torch.from_numpy(users[places])).cpu()[:, :n_items]
        leave_out(places, scores.numpy())
        yield top(scores, k, start)


def top(scores: Tensor, k: int, first_list: int = 0) -> Picks:
    """The head of each row's stable sort. `topk` orders ties as it likes, so rows with any are sorted whole."""
    values, items = scores.topk(min(k + 1, scores.shape[1]))
    tied = ((values[:, 1:] == values[:, :-1]) & values[:, 1:].isfinite()).any(1)
    items[tied] = scores[tied].argsort(descending=True, stable=True)[:, : items.shape[1]]
    rows, places = np.nonzero(values[:, :k].numpy() > -np.inf)
    return Picks(first_list + rows, places + 1, items.numpy()[rows, places], values.numpy()[rows, places])


@dataclass(frozen=True)
class ListTest:
    """Lists for some users, and what they should find. The matrices are users x items.

    Attributes:
        users: Those who get a list.
        hits: The held-out pairs that count.
        rated_before: The pairs that no list may hold.
    """

    users: np.ndarray
    hits: "csr_matrix"
    rated_before: "csr_matrix"

    @classmethod
    def sampled(cls, hits: "csr_matrix", rated_before: "csr_matrix", most_users: int) -> "ListTest":
        """For users who have a hit to be found."""
        users = np.flatnonzero(hits.getnnz(axis=1))
        return cls(np.sort(np.random.default_rng(0).permutation(users)[:most_users]), hits, rated_before)

    def lists(self, score_all: ScoreAll, k: int = LENGTH) -> np.ndarray:
        """Each user's best items in order, one user a row."""

        def leave_out(places: np.ndarray, scores: np.ndarray) -> None:
            scores[self.rated_before[self.users[places]].nonzero()] = -np.inf

        lists = np.full((len(self.users), k), NO_ITEM)
        for picks in best_items(score_all, self.users, self.hits.shape[1], k, leave_out):
            lists[picks.lists, picks.ranks - 1] = picks.items
        return lists

    def found(self, lists: np.ndarray, pairs: "csr_matrix") -> np.ndarray:
        """Whether each place on the lists holds one of these pairs."""
        return (pairs[self.users[:, None], lists].toarray() > 0) & (lists != NO_ITEM)

    def ndcg(self, lists: np.ndarray) -> np.ndarray:
        """For each user, `sum of hit / log2(rank + 1)` over the same for their best list. NaN with no hits."""
        discounts = 1 / np.log2(np.arange(lists.shape[1]) + 2)
        best = np.append(np.nan, discounts.cumsum())[self._n_hits.clip(max=lists.shape[1])]
        return self.found(lists, self.hits) @ discounts / best

    def recall(self, lists: np.ndarray) -> np.ndarray:
        return self.found(lists, self.hits).sum(axis=1) / np.where(self._n_hits, self._n_hits, np.nan)

    @property
    def _n_hits(self) -> np.ndarray:
        return self.hits.getnnz(axis=1)[self.users]
