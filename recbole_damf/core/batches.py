"""The two forms of training. A loss is written once against `Batch`, and runs in both."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from recbole_damf.core.pattern import Pattern
from recbole_damf.core.rank_context import RankContext
from recbole_damf.core.scores import AnyTerm, Score
from recbole_damf.data.ratings import Ratings
from recbole_damf.data.star_scale import StarScale

# A term over all pairs with no exact form looks at this many pairs, or at as many as there are ratings.
_FEWEST_PAIRS = 250_000
# A batch turns only its own ratings into stars, so that no rank reads them all. This scale leaves them as they are.
_STARS = StarScale(1.0, 0.0)


class Batch(ABC):
    """Observed ratings (O) and all pairs (D), whole or sampled.

    `ratings` are on the 1-5 training scale. `propensities` are there for the methods that estimate them.

    >>> class Pull(MF):
    ...     def loss(self, batch: Batch):
    ...         p = self.model.score()
    ...         return batch.mean(self.errors(batch, p)) + 0.1 * batch.mean_square_everywhere(p - 1)
    >>> Trainer(max_epochs=60, barebones=True).fit(Pull(simulate()))
    """

    ratings: Tensor
    propensities: Tensor
    # The numbers that seed this batch's random draws.
    key: tuple[int, ...] = (0,)

    @abstractmethod
    def observed(self, score: Score) -> Tensor:
        """The `score` at each of `ratings`."""

    @abstractmethod
    def mean(self, values: Tensor) -> Tensor:
        """The mean over O of `values`, which holds one number for each of `ratings`."""

    @abstractmethod
    def mean_square_everywhere(self, score: Score) -> Tensor:
        """The mean over D of the square of `score`."""

    @abstractmethod
    def mean_product_everywhere(self, score: Score, other: Score) -> Tensor:
        """The mean over D of `score` times `other`."""

    def mean_everywhere(self, function: Callable[..., Tensor], *scores: Score) -> Tensor:
        """The mean over D of `function`, which is given the values of `scores`. Large matrices are sampled."""
        raise NotImplementedError

    @property
    @abstractmethod
    def mean_inverse_propensity(self) -> Tensor | float:
        """The mean over O of 1 / propensity."""


class ExactBatch(Batch):
    """Every rating and every pair. Ranks share out the ratings, and their means average to the whole."""

    def __init__(self, ratings: Ratings, shape: tuple[int, int], ranks: RankContext, scale: StarScale = _STARS) -> None:
        self._count_per_rank = len(ratings) / ranks.world_size
        self._shape, self._ranks, self._most_pairs = shape, ranks, max(_FEWEST_PAIRS, len(ratings))
        mine = ratings[ranks.share(len(ratings))].sorted_by_pair()
        self._pattern = Pattern(ranks.tensor(mine.users), ranks.tensor(mine.items), shape)
        self.ratings = ranks.tensor(scale.to_stars(mine.values))
        if ratings.propensities is not None and mine.propensities is not None:
            self.propensities = ranks.tensor(mine.propensities)
            self._mean_inverse = float(np.mean(1 / ratings.propensities, dtype=np.float64))

    def with_key(self, *key: int) -> Self:
        batch = copy.copy(self)
        batch.key = key
        return batch

    def observed(self, score: Score) -> Tensor:
        return self._pattern.entries(score)

    def mean(self, values: Tensor) -> Tensor:
        return values.sum() / self._count_per_rank

    def mean_square_everywhere(self, score: Score) -> Tensor:
        return score.mean_square()

    def mean_product_everywhere(self, score: Score, other: Score) -> Tensor:
        return score.mean_product(other)

    def mean_everywhere(self, function: Callable[..., Tensor], *scores: Score) -> Tensor:
        """Users and items are dealt into groups, and each user meets the items of one group.

        Every pair is equally likely to meet, and the scores are dense products. One group is the whole matrix.
        """
        n_users, n_items = self._shape
        n_groups = min(-(-n_users * n_items // self._most_pairs), n_users, n_items)
        if n_groups == 1:
            return function(*(score.dense() for score in scores)).mean()
        random = np.random.default_rng(self.key)
        users, items = (
            self._ranks.tensor(np.resize(random.permutation(count), (n_groups, -(-count // n_groups))))
            for count in self._shape
        )
        return function(*(score.blocks(users, items) for score in scores)).mean()

    @property
    def mean_inverse_propensity(self) -> float:
        return self._mean_inverse


class SampledBatch(Batch):
    """Ratings and uniform pairs drawn with replacement, as in the paper's Algorithm 1."""

    def __init__(
        self,
        ratings: Ratings,
        shape: tuple[int, int],
        ranks: RankContext,
        size: int,
        key: tuple[int, ...],
        scale: StarScale = _STARS,
    ) -> None:
        self.key, self._random = key, np.random.default_rng(key)
        self._shape, self._ranks, self._size = shape, ranks, size
        self._gathered: dict[AnyTerm, tuple[Tensor, ...]] = {}
        rows = self._random.integers(len(ratings), size=size)
        self.users, self.items = ranks.tensor(ratings.users[rows]), ranks.tensor(ratings.items[rows])
        self.ratings = ranks.tensor(scale.to_stars(ratings.values[rows]))
        if ratings.propensities is not None:
            self.propensities = ranks.tensor(ratings.propensities[rows])

    @cached_property
    def all_pairs(self) -> tuple[Tensor, Tensor]:
        """The observed pairs, then as many uniform ones."""
        users, items = (self._ranks.tensor(self._random.integers(count, size=self._size)) for count in self._shape)
        return torch.cat([self.users, users]), torch.cat([self.items, items])

    def observed(self, score: Score) -> Tensor:
        return score.combine(
            lambda term: self._gathered[term][0] if term in self._gathered else term.at(self.users, self.items)
        )

    def _uniform(self, score: Score) -> Tensor:
        """A gather's backward pass fills a whole table, so this one serves the observed pairs too."""
        for term in (*score.added, *score.subtracted):
            if term not in self._gathered:
                self._gathered[term] = term.at(*self.all_pairs).chunk(2)
        return score.combine(lambda term: self._gathered[term][1])

    def mean(self, values: Tensor) -> Tensor:
        return values.mean()

    def mean_square_everywhere(self, score: Score) -> Tensor:
        return self._uniform(score).square().mean()

    def mean_product_everywhere(self, score: Score, other: Score) -> Tensor:
        return (self._uniform(score) * self._uniform(other)).mean()

    def mean_everywhere(self, function: Callable[..., Tensor], *scores: Score) -> Tensor:
        return function(*map(self._uniform, scores)).mean()

    @property
    def mean_inverse_propensity(self) -> Tensor:
        return self.propensities.reciprocal().mean()


class BatchSource:
    """Hands out the batch for a step.

    A draw is a function of the seed, the step and, for mini-batches, the rank. So runs repeat, and the
    step count in a checkpoint is the whole random state.
    """

    def __init__(
        self,
        ratings: Ratings,
        shape: tuple[int, int],
        ranks: RankContext,
        size: int | None,
        seed: int,
        scale: StarScale = _STARS,
    ) -> None:
        self._seed, self._shape, self._ranks, self._scale = seed, shape, ranks, scale
        self._source = ratings if size else ExactBatch(ratings, shape, ranks, scale)
        self._size = -(-(size or 0) // ranks.world_size)

    def batch(self, step: int, turn: int = 0) -> Batch:
        if isinstance(self._source, ExactBatch):
            return self._source.with_key(self._seed, step, turn)
        key = self._seed, self._ranks.rank, step, turn
        return SampledBatch(self._source, self._shape, self._ranks, self._size, key, self._scale)
