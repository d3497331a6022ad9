"""The one scorer: any of our metrics, for anything that scores pairs or whole catalogues."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol, TypedDict

import numpy as np
import torch
from torch import Tensor

from recbole_damf.data.ratings import Ratings, Study
from recbole_damf.errors import SettingsError
from recbole_damf.metrics.by_user import ByUser
from recbole_damf.metrics.catalogue import is_error, is_of_lists, measure, needs_labels, uninformative_keys
from recbole_damf.metrics.definitions import Listed, Scored
from recbole_damf.metrics.top_lists import ListTest


class Scorable(Protocol):
    def ranking_scores_of(self, ratings: Ratings) -> Tensor: ...

    def predictions_of(self, ratings: Ratings) -> Tensor | None:
        """None for a model that only ranks."""

    def ranking_scores_of_all_items(self, users: Tensor) -> Tensor: ...


class Answers(TypedDict):
    """What a model says to a judge's questions. Each is None where no metric asks for it, or the model cannot tell."""

    scores: Tensor | None
    predictions: Tensor | None
    lists: Tensor | None


class Judge:
    """Measures models on one set of held-out ratings. What no model changes is worked out once.

    Args:
        ratings: The held-out ratings.
        keys: The metrics, such as `mse` or `list_ndcg@10`.
        log: The parts of the log that came before, with the training ratings first.
        shape: The numbers of users and items, which lists need.
        is_uniform: Whether the items were drawn at random.
        weights: For the weighted errors. Unset: from the ratings' propensities.
        threshold: The lowest liked rating. Unset: a label of 1, and on lists any rating above the training mean.
        by_user: Keep each user's share of a metric apart, as intervals need.
    """

    def __init__(
        self,
        ratings: Ratings,
        keys: Iterable[str],
        log: Sequence[Ratings] = (),
        shape: tuple[int, int] = (0, 0),
        is_uniform: bool = False,
        weights: np.ndarray | None = None,
        threshold: float | None = None,
        by_user: bool = False,
    ) -> None:
        self.ratings, self.keys, self._log, self._shape = ratings, list(keys), log, shape
        self._is_uniform, self._threshold, self._by_user = is_uniform, threshold, by_user
        self._weights, known = weights, ratings.propensities
        if weights is None and not is_uniform and known is not None and ((known > 0) & (known <= 1)).all():
            self._weights = 1 / known.astype(np.float64)

    @classmethod
    def of_test(cls, study: Study, keys: Iterable[str], threshold: float | None = None) -> "Judge":
        data = study.training
        log = [part for part in (data.train, data.valid) if part]
        return cls(study.test, keys, log, data.shape, study.uniform_test, threshold=threshold, by_user=True)

    @cached_property
    def users(self) -> np.ndarray:
        """Those who have held-out ratings, in the order of the results' arrays."""
        return np.unique(self.ratings.users)

    @cached_property
    def unseen(self) -> np.ndarray:
        """Whether each held-out pair is absent from the log."""
        return ~self.ratings.is_among(self._log)

    def leave_out_uninformative(self) -> dict[str, str]:
        """Drop the metrics that say nothing on these ratings. Returns each with the reason."""
        on_labels = [key for key in self.keys if needs_labels(key) and self._threshold is not None]
        reasons = uninformative_keys(self.ratings, [key for key in self.keys if key not in on_labels])
        if on_labels:
            reasons |= uninformative_keys(replace(self.ratings, values=self._is_liked), on_labels)
        reasons |= {key: reason for key in self.keys if (reason := self._lack_for(key))}
        self.keys = [key for key in self.keys if key not in reasons]
        return reasons

    def _lack_for(self, key: str) -> str | None:
        if key == "mse_unseen" and not self.unseen.any():
            return "every test pair is also in the log"
        if key.startswith("weighted_") and self._weights is None and not self._is_uniform:
            if self.ratings.propensities is None:
                return "the dataset has no propensities"
            return "some test propensities are blank or outside (0, 1]"
        if is_of_lists(key) and self._is_uniform:
            return "the test items were drawn at random, and not chosen"
        if is_of_lists(key) and not (self._log and self.list_test.hits[self.list_test.users].nnz):
            return "no user with a training rating likes a held-out item"
        return None

    @property
    def _is_liked(self) -> np.ndarray:
        if self._threshold is None:
            return self.ratings.values > self._log[0].values.mean()
        # Ratings are stored in single precision, where 3.1 is below the double 3.1.
        return self.ratings.values >= np.float32(self._threshold)

    @cached_property
    def list_test(self) -> ListTest:
        """For the users with a training rating. Most models have nothing to say about the others."""
        if not self._log:
            raise SettingsError("A metric of lists needs the training ratings, and they are not at hand. Use another.")
        users = np.intersect1d(self.users, self._log[0].users)
        is_hit = self._is_liked & self.unseen & np.isin(self.ratings.users, users)
        return ListTest(
            users, self.ratings[is_hit].pattern(*self._shape), Ratings.joined(self._log).pattern(*self._shape)
        )

    def ask(self, model: Scorable) -> Answers:
        lengths = [int(key.partition("@")[2]) for key in self.keys if is_of_lists(key)]
        ranks_pairs = any(not is_error(key) and not is_of_lists(key) for key in self.keys)
        predictions = model.predictions_of(self.ratings) if any(map(is_error, self.keys)) else None
        lists = self.list_test.lists(model.ranking_scores_of_all_items, max(lengths)) if lengths else None
        return Answers(
            scores=model.ranking_scores_of(self.ratings).cpu() if ranks_pairs else None,
            predictions=None if predictions is None else predictions.cpu(),
            lists=None if lists is None else torch.from_numpy(lists),
        )

    def measure(self, answers: Answers) -> dict[str, ByUser]:
        """A model that only ranks gets no errors."""
        listed = None
        if answers["lists"] is not None:
            disliked = self.ratings[~self._is_liked].pattern(*self._shape)
            listed = Listed(self.list_test, answers["lists"].numpy(), disliked, self.users)
        scored = Scored(
            np.searchsorted(self.users, self.ratings.users) if self._by_user else self.ratings.users,
            self.ratings.values,
            answers["scores"],
            answers["predictions"],
            self._weights,
            self.unseen if self._log and "mse_unseen" in self.keys else None,
            self._threshold,
            self._by_user,
            listed,
        )
        return {key: measure(key, scored) for key in self.keys if scored.predictions is not None or not is_error(key)}

    def values(self, model: Scorable) -> dict[str, float]:
        return {key: result.value for key, result in self.measure(self.ask(model)).items()}
