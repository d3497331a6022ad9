"""What any model should beat: a constant, user and item biases, and popularity."""

import numpy as np
import torch
from torch import Tensor

from recbole_damf.choice.signals import item_counts
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.model.predictor import Predictor

# Each bias is shrunk as if its user or item had this many more ratings at the mean.
_PRIOR_RATINGS = 5.0
_ROUNDS = 10


def fit_biases(data: TrainingData) -> Predictor:
    """`mean + b_u + b_i`, by alternating ridge regression on the training ratings."""
    train = data.train
    mean = float(train.values.mean(dtype=np.float64))
    user_weights = np.bincount(train.users, minlength=data.n_users) + _PRIOR_RATINGS
    item_weights = np.bincount(train.items, minlength=data.n_items) + _PRIOR_RATINGS
    centred, user_bias = train.values - mean, np.zeros(data.n_users)
    for _ in range(_ROUNDS):
        item_bias = np.bincount(train.items, centred - user_bias[train.users], data.n_items) / item_weights
        user_bias = np.bincount(train.users, centred - item_bias[train.items], data.n_users) / user_weights
    predictor = Predictor(data.n_users, data.n_items, 0).requires_grad_(False)
    predictor.user_bias.copy_(torch.from_numpy(user_bias))
    predictor.item_bias.copy_(torch.from_numpy(item_bias))
    predictor.offset.fill_(mean)
    predictor.limits.copy_(torch.tensor(data.rating_range))
    return predictor


def constant(data: TrainingData, ratings: Ratings) -> Predictor:
    """The mean of these ratings, for every pair."""
    predictor = Predictor(data.n_users, data.n_items, 0).requires_grad_(False)
    predictor.offset.fill_(float(ratings.values.mean(dtype=np.float64)))
    return predictor


class SameForAll:
    """Ranks the items by one score each, whoever asks."""

    def __init__(self, scores: np.ndarray) -> None:
        self._scores = torch.from_numpy(scores).float()

    def ranking_scores_of(self, ratings: Ratings) -> Tensor:
        return self._scores[ratings.items]

    def predictions_of(self, ratings: Ratings) -> None:
        return None

    def ranking_scores_of_all_items(self, users: Tensor) -> Tensor:
        return self._scores.repeat(len(users), 1)


def most_popular(data: TrainingData) -> SameForAll:
    return SameForAll(np.bincount(data.train.items, minlength=data.n_items))


class RandomOrder:
    def __init__(self, data: TrainingData, seed: int) -> None:
        self._random, self._n_items = np.random.default_rng(seed), data.n_items

    def ranking_scores_of(self, ratings: Ratings) -> Tensor:
        return torch.from_numpy(self._random.random(len(ratings)))

    def predictions_of(self, ratings: Ratings) -> None:
        return None

    def ranking_scores_of_all_items(self, users: Tensor) -> Tensor:
        return torch.from_numpy(self._random.random((len(users), self._n_items)))


def recently_popular(data: TrainingData) -> SameForAll:
    """By the count with a half-life of a hundredth of the log's ratings."""
    return SameForAll(item_counts(data.train, data.n_items)[1])
