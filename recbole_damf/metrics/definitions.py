"""How each metric is computed. `catalogue.py` lists them by name.

Pooled AUC, F1 and coverage are no means over users. Each is given as its first-order expansion in the users' weights
(the delta method): one value for each user, whose mean is exactly the metric and whose spread gives its interval.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor

from recbole_damf.errors import SettingsError
from recbole_damf.metrics.by_user import ByUser
from recbole_damf.metrics.ranking import Ranking
from recbole_damf.metrics.top_lists import NO_ITEM, ListTest
from recbole_damf.validation import filled

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_POSITIVE_LABEL = 1.0


@dataclass(frozen=True)
class Listed:
    """A model's `lists` for the users of `test`, who are some of `all_users`."""

    test: ListTest
    lists: np.ndarray
    disliked: "csr_matrix"
    all_users: np.ndarray

    def for_all_users(self, result: ByUser) -> ByUser:
        totals, counts = np.zeros((2, len(self.all_users)))
        places = np.searchsorted(self.all_users, self.test.users)
        totals[places], counts[places] = result.totals, result.counts
        return ByUser(totals, counts)


@dataclass(frozen=True)
class Scored:
    """Held-out ratings beside a model's output for them. Each array has one entry for each rating.

    Attributes:
        users: Each rating's user.
        ratings: The true ratings.
        scores: What rankings order each user's items by.
        predictions: The predicted ratings, which errors are measured on.
        weights: For the weighted errors. Unset: 1.
        unseen: Whether the pair is absent from the log.
        threshold: The lowest positive rating. Unset: the ratings are the labels of the binary protocol.
        errors_by_user: Sum errors for each user, as intervals need. The users must then be numbered from 0 without
            gaps. Otherwise there is one sum for all, which is quicker.
        listed: For the metrics of lists.
    """

    users: np.ndarray
    ratings: np.ndarray
    scores: Tensor | None = None
    predictions: Tensor | None = None
    weights: np.ndarray | None = None
    unseen: np.ndarray | None = None
    threshold: float | None = None
    errors_by_user: bool = False
    listed: Listed | None = None

    @cached_property
    def ranking(self) -> Ranking:
        assert self.scores is not None
        return Ranking(torch.from_numpy(self.users), torch.from_numpy(self.ratings), self.scores)

    @property
    def lowest_positive(self) -> float:
        return _POSITIVE_LABEL if self.threshold is None else self.threshold


@dataclass(frozen=True)
class MeanError:
    """`(sum of weight * loss(prediction - rating) / sum of weight) ** power`."""

    loss: Callable[[Tensor], Tensor]
    power: float = 1.0
    weighting: Literal["equal", "given", "unseen"] = "equal"

    def __call__(self, scored: Scored, _: int) -> ByUser:
        assert scored.predictions is not None
        errors = scored.predictions.cpu().double() - torch.from_numpy(scored.ratings)
        losses, weights = self.loss(errors).numpy(), self._weights(scored)
        if weights is not None:
            losses *= weights
        if scored.errors_by_user:
            return ByUser(np.bincount(scored.users, losses), np.bincount(scored.users, weights), self.power)
        count = len(losses) if weights is None else weights.sum(dtype=np.float64)
        return ByUser(np.array([losses.sum()]), np.array([count]), self.power)

    def _weights(self, scored: Scored) -> np.ndarray | None:
        if self.weighting == "unseen" and scored.unseen is None:
            raise SettingsError(
                "mse_unseen needs the log. It can be in `metrics`, but validates nothing: use mse here."
            )
        return {"equal": None, "given": scored.weights, "unseen": scored.unseen}[self.weighting]


MEAN_SQUARED = MeanError(torch.square)
ROOT_MEAN_SQUARED = MeanError(torch.square, power=0.5)
MEAN_ABSOLUTE = MeanError(torch.abs)


def graded_ndcg(scored: Scored, k: int) -> ByUser:
    return ByUser.mean_of(scored.ranking.graded_ndcg(k).numpy())


def graded_recall(scored: Scored, k: int) -> ByUser:
    return ByUser.mean_of(scored.ranking.graded_recall(k).numpy())


def auc(scored: Scored, _: int) -> ByUser:
    return ByUser.mean_of(scored.ranking.auc(scored.lowest_positive).numpy())


def binary_ndcg(scored: Scored, k: int) -> ByUser:
    """A user with no positive counts as 1 under the binary protocol, as in its papers, and is otherwise left out."""
    values = scored.ranking.binary_ndcg(k, scored.lowest_positive)
    return ByUser.mean_of((values.nan_to_num(1.0) if scored.threshold is None else values).numpy())


def binary_recall(scored: Scored, k: int) -> ByUser:
    """A user with no positive counts as 0 under the binary protocol, as in its papers, and is otherwise left out."""
    values = scored.ranking.binary_recall(k, scored.lowest_positive)
    return ByUser.mean_of((values.nan_to_num(0.0) if scored.threshold is None else values).numpy())


def binary_f1(scored: Scored, k: int) -> ByUser:
    """The harmonic mean of the average precision and the average recall."""
    precisions = scored.ranking.hits(k, scored.lowest_positive).numpy() / k
    recalls = binary_recall(scored, k).totals
    precision, recall = precisions.mean(), recalls.mean()
    if precision == 0:
        return ByUser.mean_of(precisions)
    slope_in_precision = 2 * (recall / (precision + recall)) ** 2
    slope_in_recall = 2 * (precision / (precision + recall)) ** 2
    return ByUser.mean_of(slope_in_precision * precisions + slope_in_recall * recalls)


def pooled_auc(scored: Scored, _: int) -> ByUser:
    """The chance that a positive outscores a negative, whoever gave them. A tie counts half.

    The users are numbered from 0 without gaps, and the labels hold both 0 and 1.
    """
    assert scored.scores is not None
    labels, scores = scored.ratings, scored.scores.cpu().double().numpy()
    positive = labels == _POSITIVE_LABEL
    positive_scores, negative_scores = scores[positive], scores[~positive]
    wins = _share_below(positive_scores, negative_scores)
    losses = 1 - _share_below(negative_scores, positive_scores)
    pooled = wins.mean()

    influence = np.empty(len(labels))
    influence[positive] = (wins - pooled) / len(wins)
    influence[~positive] = (losses - pooled) / len(losses)
    by_user = np.bincount(scored.users, influence)
    return ByUser.mean_of(pooled + len(by_user) * by_user)


def list_ndcg(scored: Scored, k: int) -> ByUser:
    listed = filled(scored.listed)
    return listed.for_all_users(ByUser.mean_of(listed.test.ndcg(listed.lists[:, :k])))


def list_recall(scored: Scored, k: int) -> ByUser:
    listed = filled(scored.listed)
    return listed.for_all_users(ByUser.mean_of(listed.test.recall(listed.lists[:, :k])))


def dislikes(scored: Scored, k: int) -> ByUser:
    """Of the listed items that their users went on to rate, the share that they did not like."""
    listed = filled(scored.listed)
    bad, good = (
        listed.test.found(listed.lists[:, :k], each).sum(axis=1) for each in (listed.disliked, listed.test.hits)
    )
    return listed.for_all_users(ByUser(bad, bad + good))


def coverage(scored: Scored, k: int) -> ByUser:
    """The share of the catalogue that is on some list. The users who have an item share the credit for it."""
    listed = filled(scored.listed)
    lists, n_items = listed.lists[:, :k], listed.test.hits.shape[1]
    times_listed = np.bincount(lists[lists != NO_ITEM], minlength=n_items)
    credit = ((lists != NO_ITEM) / times_listed[lists].clip(min=1)).sum(axis=1)
    return listed.for_all_users(ByUser.mean_of(credit * len(lists) / n_items))


def _share_below(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    ordered = np.sort(others)
    below = np.searchsorted(ordered, scores, side="left")
    below_or_tied = np.searchsorted(ordered, scores, side="right")
    return (below + below_or_tied) / (2 * len(ordered))
