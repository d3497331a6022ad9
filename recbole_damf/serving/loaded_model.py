"""A model file, ready to serve."""

import logging
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from recbole_damf.model.model_file import ModelFile
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.model.residuals import Residuals
from recbole_damf.serving.ids import Ids

if TYPE_CHECKING:
    from recbole_damf.serving.row_prior import RowPrior

_HISTORY_SIZE, _MOST_RATINGS_FOR_HISTORIES = 16, 300_000

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class LoadedModel:
    """`stored` is the file as it is. The other fields describe the ids that are served, which may be new ones."""

    stored: ModelFile
    predictor: Predictor
    users: Ids
    items: Ids
    rated: RatedItems
    # Each item's number of training ratings.
    item_counts: np.ndarray
    _priors: dict[tuple[str, bool], "RowPrior"] = field(default_factory=dict)

    @classmethod
    def of(cls, stored: ModelFile) -> Self:
        users, items = Ids("user", stored.user_ids), Ids("item", stored.item_ids, stored.item_titles)
        return cls(stored, stored.predictor, users, items, stored.rated, stored.rated.item_counts())

    @cached_property
    def item_table(self) -> Tensor:
        return self.predictor.table("item", torch.arange(len(self.items)))

    def row_prior(self, side: str, with_features: bool) -> "RowPrior":
        """It takes far longer to fit than a new user does, so it is fitted once, when it is first needed."""
        key = side, with_features and side in self.stored.feature_maps
        if key not in self._priors:
            self._priors[key] = self._fit_prior(*key)
        return self._priors[key]

    def _fit_prior(self, side: str, with_features: bool) -> "RowPrior":
        from recbole_damf.data.history import histories
        from recbole_damf.serving.row_prior import RowPrior

        stored, pattern = self.stored, self.stored.rated.training_pattern()
        if stored.residuals is None:
            logger.warning("This file is from release 0.1, so new ratings are fitted only roughly. Train anew.")
        users = stored.predictor.table("user", torch.arange(pattern.shape[0])).numpy()
        items = stored.predictor.table("item", torch.arange(pattern.shape[1])).numpy()
        if side == "user":
            some_users = pattern[:: -(-pattern.nnz // _MOST_RATINGS_FOR_HISTORIES)]
            rows, partners, traits = users, items, histories(some_users, _HISTORY_SIZE)[1]
        else:
            rows, partners, traits, pattern = items, users, users[:, :1], pattern.T.tocsr()
        if with_features:
            rows = rows - stored.feature_maps[side].effects.numpy()
        residuals = stored.residuals or Residuals(0.0, stored.star**2)
        return RowPrior(rows, partners, pattern, traits, stored.predictor.link, residuals)
