"""The metrics of the binary protocol, as the papers that use it define them.

Pooled AUC and F1 are no means over users. Each is given as its first-order expansion in the users' weights
(the delta method): one value for each user, whose mean is exactly the metric and whose spread gives its interval.
"""

import numpy as np

from recbole_damf.metrics.by_user import ByUser
from recbole_damf.metrics.per_user import Ranking

POSITIVE = 1.0


def binary_ndcg(ranking: Ranking, k: int) -> ByUser:
    """A user with no positive counts as 1."""
    return ByUser.mean_of(ranking.binary_ndcg(k, POSITIVE).nan_to_num(1.0).numpy())


def binary_recall(ranking: Ranking, k: int) -> ByUser:
    """A user with no positive counts as 0."""
    return ByUser.mean_of(ranking.binary_recall(k, POSITIVE).nan_to_num(0.0).numpy())


def binary_f1(ranking: Ranking, k: int) -> ByUser:
    """The harmonic mean of the average precision and the average recall."""
    precisions = ranking.hits(k, POSITIVE).numpy() / k
    recalls = binary_recall(ranking, k).totals
    precision, recall = precisions.mean(), recalls.mean()
    if precision == 0:
        return ByUser.mean_of(precisions)
    slope_in_precision = 2 * (recall / (precision + recall)) ** 2
    slope_in_recall = 2 * (precision / (precision + recall)) ** 2
    return ByUser.mean_of(slope_in_precision * precisions + slope_in_recall * recalls)


def pooled_auc(users: np.ndarray, labels: np.ndarray, scores: np.ndarray) -> ByUser:
    """The chance that a positive outscores a negative, whoever gave them. A tie counts half.

    `users` are numbered from 0 without gaps, and `labels` hold both 0 and 1.
    """
    positive = labels == POSITIVE
    positive_scores, negative_scores = scores[positive], scores[~positive]
    wins = _share_below(positive_scores, negative_scores)
    losses = 1 - _share_below(negative_scores, positive_scores)
    auc = wins.mean()

    influence = np.empty(len(labels))
    influence[positive] = (wins - auc) / len(wins)
    influence[~positive] = (losses - auc) / len(losses)
    by_user = np.bincount(users, influence)
    return ByUser.mean_of(auc + len(by_user) * by_user)


def _share_below(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    ordered = np.sort(others)
    below = np.searchsorted(ordered, scores, side="left")
    below_or_tied = np.searchsorted(ordered, scores, side="right")
    return (below + below_or_tied) / (2 * len(ordered))
