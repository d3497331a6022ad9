"""Every metric as a ratio of two sums over test users, which is what a bootstrap over users needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from recbole_damf.data.ratings import Ratings
from recbole_damf.metrics.per_user import Ranking

RESAMPLES = 2000
_WEIGHTS_PER_BLOCK = 2**22


@dataclass(frozen=True)
class ByUser:
    """The metric is `(sum of totals / sum of counts) ** power`."""

    totals: np.ndarray
    counts: np.ndarray
    power: float = 1.0

    @property
    def value(self) -> float | None:
        """None where no user has the metric."""
        return float((self.totals.sum() / self.counts.sum()) ** self.power) if self.counts.any() else None


def metric_keys(topk: Sequence[int], binarised: bool) -> list[str]:
    keys = ["mse", "rmse", "mae", *(f"graded_{name}@{k}" for name in ("ndcg", "recall") for k in topk)]
    return keys + ["auc", *(f"binary_{name}@{k}" for name in ("ndcg", "recall") for k in topk)] * binarised


def measure_by_user(
    test: Ratings, scores: Tensor, predictions: Tensor | None, topk: Sequence[int], threshold: float | None
) -> dict[str, ByUser]:
    results = {}
    if predictions is not None:
        users, errors = (np.unique(test.users, return_inverse=True)[1], predictions.double().numpy() - test.values)
        squares, counts = np.bincount(users, errors**2), np.bincount(users)
        results["mse"], results["rmse"] = ByUser(squares, counts), ByUser(squares, counts, 0.5)
        results["mae"] = ByUser(np.bincount(users, np.abs(errors)), counts)
    ranking = Ranking(torch.from_numpy(test.users), torch.from_numpy(test.values), scores)
    ranked = {f"graded_ndcg@{k}": ranking.graded_ndcg(k) for k in topk}
    ranked |= {f"graded_recall@{k}": ranking.graded_recall(k) for k in topk}
    if threshold is not None:
        ranked["auc"] = ranking.auc(threshold)
        ranked |= {f"binary_ndcg@{k}": ranking.binary_ndcg(k, threshold) for k in topk}
        ranked |= {f"binary_recall@{k}": ranking.binary_recall(k, threshold) for k in topk}
    return results | {key: ByUser(each.nan_to_num().numpy(), ~each.isnan().numpy()) for key, each in ranked.items()}


def mean_over_runs(runs: Sequence[Mapping[str, ByUser]]) -> dict[str, ByUser]:
    return {
        key: ByUser(np.mean([run[key].totals for run in runs], axis=0), first.counts, first.power)
        for key, first in runs[0].items()
    }


def paired_intervals(pairs: Sequence[tuple[ByUser, ByUser]]) -> list[tuple[float, float]]:
    """95% percentile intervals of `first - second`. Every pair meets the same resampled users."""
    if not pairs:
        return []
    sides = [side for pair in pairs for side in pair]
    totals = np.stack([side.totals for side in sides], axis=1)
    counts = np.stack([side.counts for side in sides], axis=1).astype(float)
    n_users, random = len(totals), np.random.default_rng(0)
    size, ratios = max(1, _WEIGHTS_PER_BLOCK // n_users), []
    for start in range(0, RESAMPLES, size):
        draws = (random.integers(n_users, size=n_users) for _ in range(min(size, RESAMPLES - start)))
        weights = np.array([np.bincount(drawn, minlength=n_users) for drawn in draws], dtype=float)
        with np.errstate(invalid="ignore"):
            ratios.append((weights @ totals) / (weights @ counts))
    values = np.concatenate(ratios) ** np.array([side.power for side in sides])
    low, high = np.nanpercentile(values[:, 0::2] - values[:, 1::2], [2.5, 97.5], axis=0)
    return list(zip(low.tolist(), high.tolist(), strict=True))
