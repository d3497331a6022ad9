"""Any RecBole model as our judge asks it."""

import numpy as np
import torch
from torch import Tensor

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import TrainingError

from recbole.data.dataset import Dataset
from recbole.data.interaction import Interaction
from recbole.data.transform import construct_transform
from recbole.model.abstract_recommender import AbstractRecommender

_PAIRS_PER_BATCH, _USERS_PER_BATCH = 4096, 256


class StockScorer:
    """Takes users and items by our numbers.

    Args:
        model: A trained model.
        dataset: The part that it was trained on.
        ids: RecBole's number of each of our users, and of each of our items.
        sessions: For a sequential model, a row for each of RecBole's users with their history.
        predicts: Whether the model's scores are predictions of the ratings, as a click model's are of labels.
    """

    def __init__(
        self,
        model: AbstractRecommender,
        dataset: Dataset,
        ids: tuple[np.ndarray, np.ndarray],
        sessions: Interaction | None = None,
        predicts: bool = False,
    ) -> None:
        self._model, self._dataset, self._sessions, self._predicts = model.eval(), dataset, sessions, predicts
        self._users, self._items = map(torch.from_numpy, ids)
        self._transform = construct_transform(dataset.config)

    def ranking_scores_of(self, ratings: Ratings) -> Tensor:
        return self.ranking_scores(torch.from_numpy(ratings.users), torch.from_numpy(ratings.items))

    def predictions_of(self, ratings: Ratings) -> Tensor | None:
        return self.ranking_scores_of(ratings) if self._predicts else None

    def ranking_scores(self, users: Tensor, items: Tensor) -> Tensor:
        try:
            return self._of_pairs(users, items)
        # Some models rank only whole catalogues, and say so by an assertion.
        except (NotImplementedError, AssertionError):
            distinct, places = users.unique(return_inverse=True)
            scores = torch.empty(len(users))
            for first in range(0, len(distinct), _USERS_PER_BATCH):
                rows = (first <= places) & (places < first + _USERS_PER_BATCH)
                block = distinct[first : first + _USERS_PER_BATCH]
                scores[rows] = self._of_catalogue(block)[places[rows] - first, items[rows]]
            return scores

    def ranking_scores_of_all_items(self, users: Tensor) -> Tensor:
        try:
            return torch.cat([self._of_catalogue(batch) for batch in users.split(_USERS_PER_BATCH)])
        except NotImplementedError:
            every_item = torch.arange(len(self._items))
            scores = self._of_pairs(users.repeat_interleave(len(every_item)), every_item.repeat(len(users)))
            return scores.view(len(users), -1)

    @torch.no_grad()
    def _of_pairs(self, users: Tensor, items: Tensor) -> Tensor:
        batches = zip(users.split(_PAIRS_PER_BATCH), items.split(_PAIRS_PER_BATCH), strict=True)
        scores = torch.cat([self._model.predict(self._rows(*batch)).reshape(-1) for batch in batches])
        return self._checked(scores, users)

    @torch.no_grad()
    def _of_catalogue(self, users: Tensor) -> Tensor:
        scores = self._model.full_sort_predict(self._rows(users)).reshape(len(users), -1)
        return self._checked(scores, users)[:, self._items]

    def _rows(self, users: Tensor, items: Tensor | None = None) -> Interaction:
        dataset, users = self._dataset, self._users[users]
        rows = Interaction({dataset.uid_field: users}) if self._sessions is None else self._sessions[users]
        if items is not None:
            rows[dataset.iid_field] = self._items[items]
        rows = dataset.join(rows)
        return (rows if self._sessions is None else self._transform(dataset, rows)).to(dataset.config["device"])

    def _checked(self, scores: Tensor, users: Tensor) -> Tensor:
        """A model may divide by a user's number of clicks. With none, all their items tie."""
        scores = scores.cpu().float()
        if not scores.isnan().any():
            return scores
        if scores[torch.isin(self._users[users], self._dataset.inter_feat[self._dataset.uid_field])].isnan().any():
            raise TrainingError(f"{type(self._model).__name__} gave scores that are not numbers.")
        return scores.nan_to_num(0)
