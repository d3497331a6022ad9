"""The torchmetrics metrics. Each takes `(users, ratings, scores)` and is exact over batches and ranks."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from recbole_damf.errors import SettingsError
from recbole_damf.metrics.per_user import Ranking


class _MeanError(Metric):
    higher_is_better = False
    full_state_update = False
    power = 2
    total: Tensor
    weight: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("weight", torch.zeros(()), dist_reduce_fx="sum")

    def update(self, users: Tensor, ratings: Tensor, scores: Tensor, weights: Tensor | None = None) -> None:
        """Add a batch.

        Args:
            users: Not used. It is here so that all our metrics are called alike.
            ratings: The true ratings.
            scores: The predicted ones.
            weights: Each rating's weight in the mean. Unset: 1.
        """
        errors = (scores.float() - ratings.float()).abs() ** self.power
        self.total = self.total + (errors if weights is None else errors * weights).sum()
        self.weight = self.weight + (len(errors) if weights is None else weights.sum())

    def compute(self) -> Tensor:
        return self.total / self.weight


class MSE(_MeanError):
    """Mean squared error."""


class RMSE(_MeanError):
    """Root mean squared error."""

    def compute(self) -> Tensor:
        return super().compute().sqrt()


class MAE(_MeanError):
    """Mean absolute error."""

    power = 1


class _RankingMetric(Metric):
    higher_is_better = True
    full_state_update = False
    users: list[Tensor]
    ratings: list[Tensor]
    scores: list[Tensor]

    def __init__(self, k: int = 5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if k < 1:
            raise SettingsError(f"A ranking metric needs a cut-off of 1 or more, not {k}.")
        self.k = k
        for name in ("users", "ratings", "scores"):
            self.add_state(name, [], dist_reduce_fx="cat")

    def update(self, users: Tensor, ratings: Tensor, scores: Tensor) -> None:
        """Add a batch. A user's items may be spread over several.

        Args:
            users: Each rating's user, as a whole number.
            ratings: The true ratings.
            scores: What each user's items are ranked by.
        """
        self.users.append(users)
        self.ratings.append(ratings)
        self.scores.append(scores.detach())

    def _ranking(self) -> Ranking:
        return Ranking(dim_zero_cat(self.users), dim_zero_cat(self.ratings), dim_zero_cat(self.scores))


class GradedNDCG(_RankingMetric):
    """NDCG@k with gain 2^(rating - 1) over each user's rated items, averaged over users."""

    def compute(self) -> Tensor:
        return self._ranking().graded_ndcg(self.k).nanmean().float()


class GradedRecall(_RankingMetric):
    """The share of a user's summed ratings that lies in the top k of their rated items."""

    def compute(self) -> Tensor:
        return self._ranking().graded_recall(self.k).nanmean().float()
