"""Our metrics for users' own loops. Each takes `(users, ratings, scores)` and is exact over batches and ranks."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanAbsoluteError, MeanSquaredError, Metric
from torchmetrics.utilities import dim_zero_cat

from recbole_damf.errors import DataError, SettingsError
from recbole_damf.metrics.catalogue import measure
from recbole_damf.metrics.definitions import Scored


def _flat(**columns: Tensor) -> list[Tensor]:
    """A last dimension of 1, as `nn.Linear` leaves it, does not count. Nothing is broadcast."""
    shapes = {name: tuple(column.shape) for name, column in columns.items()}
    if len({torch.atleast_1d(column.squeeze(-1)).shape for column in columns.values()}) > 1:
        raise DataError(f"A metric needs one entry for each rating in every argument, and their shapes are {shapes}.")
    return [column.flatten() for column in columns.values()]


class _WeightedError(Metric):
    """Gives one of torchmetrics' errors our arguments, and weights."""

    total: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if self.num_outputs != 1:
            raise SettingsError("Our metrics give one number over all ratings. Remove num_outputs.")
        # A sum of weights is no whole number.
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")

    def update(self, users: Tensor, ratings: Tensor, scores: Tensor, weights: Tensor | None = None) -> None:
        """Add a batch.

        Args:
            users: Not used. It is here so that all our metrics are called alike.
            ratings: The true ratings.
            scores: The predicted ones.
            weights: Each rating's weight in the mean. Unset: 1.
        """
        weights = torch.ones_like(ratings) if weights is None else weights
        ratings, scores, weights = (each.float() for each in _flat(ratings=ratings, scores=scores, weights=weights))
        self._add(scores - ratings, weights)
        self.total = self.total + weights.sum()

    def _add(self, errors: Tensor, weights: Tensor) -> None:
        raise NotImplementedError


class MSE(_WeightedError, MeanSquaredError):  # type: ignore[misc]
    """Mean squared error.

    >>> users, ratings, scores = torch.tensor([7, 7]), torch.tensor([1.0, 5.0]), torch.tensor([4.0, 1.0])
    >>> MSE()(users, ratings, scores)
    tensor(12.5000)
    """

    def _add(self, errors: Tensor, weights: Tensor) -> None:
        self.sum_squared_error = self.sum_squared_error + (errors.square() * weights).sum()


class RMSE(MSE):
    """Root mean squared error.

    >>> users, ratings, scores = torch.tensor([7, 7]), torch.tensor([1.0, 5.0]), torch.tensor([4.0, 1.0])
    >>> RMSE()(users, ratings, scores)
    tensor(3.5355)
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(squared=False, **kwargs)


class MAE(_WeightedError, MeanAbsoluteError):  # type: ignore[misc]
    """Mean absolute error.

    >>> users, ratings, scores = torch.tensor([7, 7]), torch.tensor([1.0, 5.0]), torch.tensor([4.0, 1.0])
    >>> MAE()(users, ratings, scores)
    tensor(3.5000)
    """

    def _add(self, errors: Tensor, weights: Tensor) -> None:
        self.sum_abs_error = self.sum_abs_error + (errors.abs() * weights).sum()


class _RankingMetric(Metric):
    """torchmetrics' retrieval metrics have other gains, rank a NaN like any score, and fail on an idle rank."""

    higher_is_better = True
    is_differentiable = False
    full_state_update = False
    plot_lower_bound, plot_upper_bound = 0.0, 1.0
    metric_name: str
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
        self._keep(*_flat(users=users, ratings=ratings, scores=scores))

    def _keep(self, users: Tensor, ratings: Tensor, scores: Tensor) -> None:
        if users.is_floating_point() and not users.eq(users.round()).all():
            raise DataError("The users are no whole numbers. The arguments are (users, ratings, scores).")
        # Ranks can join only states of one type, and a loader may write its next batch into the same memory.
        real = torch.float32 if scores.is_mps else torch.float64
        self.users.append(users.to(torch.int64, copy=True))
        self.ratings.append(ratings.detach().to(real, copy=True))
        self.scores.append(scores.detach().to(real, copy=True))

    def sync(self, *arguments: Any, **options: Any) -> None:
        if isinstance(self.users, list) and not self.users:
            self._keep(*torch.zeros(3, 0, device=self.device))
        super().sync(*arguments, **options)

    def compute(self) -> Tensor:
        """NaN if a score is NaN, or if there is no rating."""
        users, ratings, scores = (dim_zero_cat(part).cpu() for part in (self.users, self.ratings, self.scores))
        value = torch.nan
        if len(users) and not (scores.isnan().any() or ratings.isnan().any()):
            value = measure(f"{self.metric_name}@{self.k}", Scored(users.numpy(), ratings.numpy(), scores)).value
        return torch.tensor(value, dtype=torch.float32, device=self.device)


class GradedNDCG(_RankingMetric):
    """NDCG@k with gain 2^(rating - 1) over each user's rated items, averaged over users.

    >>> users, ratings, scores = torch.tensor([7, 7]), torch.tensor([1.0, 5.0]), torch.tensor([4.0, 1.0])
    >>> GradedNDCG(k=1)(users, ratings, scores)
    tensor(0.0625)
    """

    metric_name = "graded_ndcg"


class GradedRecall(_RankingMetric):
    """The share of a user's summed ratings that lies in the top k of their rated items.

    >>> users, ratings, scores = torch.tensor([7, 7]), torch.tensor([1.0, 5.0]), torch.tensor([4.0, 1.0])
    >>> GradedRecall(k=1)(users, ratings, scores)
    tensor(0.1667)
    """

    metric_name = "graded_recall"
