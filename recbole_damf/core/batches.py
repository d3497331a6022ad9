"""The two forms of training. A loss is written once against `Batch`, and runs in both."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from recbole_damf.core.pattern import Pattern
from recbole_damf.core.scores import Score, Term
from recbole_damf.data.ratings import Ratings


class Batch(ABC):
    """Observed ratings (O) and all pairs (D), whole or sampled.

    `ratings` are on the 1-5 training scale. `propensities` are there for the methods that estimate them.
    """

    ratings: Tensor
    propensities: Tensor

    @abstractmethod
    def observed(self, score: Score) -> Tensor:
        """The score at each of `ratings`."""

    @abstractmethod
    def mean(self, values: Tensor) -> Tensor:
        """The mean over O of one value per rating."""

    @abstractmethod
    def mean_square_everywhere(self, score: Score) -> Tensor:
        """The mean over D of the score's square."""

    @abstractmethod
    def mean_product_everywhere(self, score: Score, other: Score) -> Tensor:
        """The mean over D of the product of two scores."""

    @property
    @abstractmethod
    def mean_inverse_propensity(self) -> Tensor | float:
        """The mean over O of 1 / propensity."""


@dataclass(frozen=True)
class Place:
    """Where this process trains."""

    device: torch.device
    rank: int = 0
    world_size: int = 1

    def share(self, count: int) -> slice:
        return slice(count * self.rank // self.world_size, count * (self.rank + 1) // self.world_size)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)


class ExactBatch(Batch):
    """Every rating and every pair. Ranks share out the ratings, and their means average to the whole."""

    def __init__(self, ratings: Ratings, shape: tuple[int, int], place: Place) -> None:
        self._count_per_rank = len(ratings) / place.world_size
        mine = ratings[place.share(len(ratings))]
        mine = mine[np.argsort(mine.users * shape[1] + mine.items, kind="stable")]
        self._pattern = Pattern(place.tensor(mine.users), place.tensor(mine.items), shape)
        self.ratings = place.tensor(mine.values)
        if ratings.propensities is not None and mine.propensities is not None:
            self.propensities = place.tensor(mine.propensities)
            self._mean_inverse = float(np.mean(1 / ratings.propensities, dtype=np.float64))

    def observed(self, score: Score) -> Tensor:
        return self._pattern.entries(score)

    def mean(self, values: Tensor) -> Tensor:
        return values.sum() / self._count_per_rank

    def mean_square_everywhere(self, score: Score) -> Tensor:
        return score.mean_square()

    def mean_product_everywhere(self, score: Score, other: Score) -> Tensor:
        return score.mean_product(other)

    @property
    def mean_inverse_propensity(self) -> float:
        return self._mean_inverse


class SampledBatch(Batch):
    """Ratings and uniform pairs drawn with replacement, as in the paper's Algorithm 1."""

    def __init__(
        self, ratings: Ratings, shape: tuple[int, int], place: Place, size: int, random: np.random.Generator
    ) -> None:
        self._shape, self._place, self._size, self._random = shape, place, size, random
        self._gathered: dict[Term, tuple[Tensor, ...]] = {}
        rows = random.integers(len(ratings), size=size)
        self.users, self.items, self.ratings = (
            place.tensor(column[rows]) for column in (ratings.users, ratings.items, ratings.values)
        )
        if ratings.propensities is not None:
            self.propensities = place.tensor(ratings.propensities[rows])

    @cached_property
    def all_pairs(self) -> tuple[Tensor, Tensor]:
        """The observed pairs, then as many uniform ones."""
        users, items = (self._place.tensor(self._random.integers(count, size=self._size)) for count in self._shape)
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

    @property
    def mean_inverse_propensity(self) -> Tensor:
        return self.propensities.reciprocal().mean()


class BatchSource:
    """Hands out the batch for a step.

    A draw is a function of the seed, the rank and the step. Ranks therefore differ, runs repeat,
    and the step count in a checkpoint is the whole random state.
    """

    def __init__(self, ratings: Ratings, shape: tuple[int, int], place: Place, size: int | None, seed: int) -> None:
        self._seed, self._shape, self._place = seed, shape, place
        self._source = ratings if size else ExactBatch(ratings, shape, place)
        self._size = -(-(size or 0) // place.world_size)

    def batch(self, step: int, turn: int = 0) -> Batch:
        if isinstance(self._source, ExactBatch):
            return self._source
        random = np.random.default_rng([self._seed, self._place.rank, step, turn])
        return SampledBatch(self._source, self._shape, self._place, self._size, random)
