"""New ratings for a trained model: which of them are news, and the rows that they give."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from recbole_damf.data.ratings import Ratings
from recbole_damf.data.star_scale import HIGHEST, LOWEST
from recbole_damf.errors import SettingsError
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.reader import TableInput, read_ratings
from recbole_damf.model.pair_predictor import PairPredictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.serving.inputs import check_not_swapped, check_on_scale
from recbole_damf.serving.loaded_model import LoadedModel
from recbole_damf.serving.row_prior import NewRatings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class News:
    """Ratings that a model has not learnt yet. `replaced` has the earlier rating of each pair, or else NaN."""

    ratings: Ratings
    replaced: np.ndarray

    @classmethod
    def among(cls, ratings: Ratings, rated: RatedItems) -> "News":
        is_trained, earlier = rated.trained_values(ratings)
        if unknown := int((is_trained & np.isnan(earlier)).sum()):
            logger.warning(
                "%d rating(s) are of pairs that release 0.3 or an earlier one trained on. It kept no values, so they "
                "are taken as unchanged. Train anew for changes to count.",
                unknown,
            )
        is_changed = ~np.isnan(earlier) & ~np.isclose(earlier, ratings.values, rtol=1e-6, atol=0)
        # Last month's file must not undo this month's change.
        outdated = np.flatnonzero(is_changed)[rated.has_later(ratings[is_changed])]
        if len(outdated):
            logger.warning("%d rating(s) are passed over, as the model has later ones of their pairs.", len(outdated))
        is_news = ~is_trained | is_changed
        is_news[outdated] = False
        return cls(ratings[is_news], earlier[is_news])

    def __getitem__(self, rows: np.ndarray) -> "News":
        return News(self.ratings[rows], self.replaced[rows])


def read_new_ratings(model: LoadedModel, table: TableInput, reading: Reading, with_times: bool) -> pd.DataFrame:
    if isinstance(model.predictor, PairPredictor):
        raise SettingsError(
            f"New ratings cannot be added to the backbone {model.predictor.spec.backbone}, which has no factors "
            "to fit to them. Train anew with these ratings, or use the backbone MF or LightGCN."
        )
    frame = read_ratings(table, reading, model.stored.reading, with_times)
    check_not_swapped(frame, model)
    check_on_scale(frame["rating"].to_numpy(), model.stored)
    return frame


def ratings_of(frame: pd.DataFrame, users: np.ndarray, items: np.ndarray) -> Ratings:
    times = frame["timestamp"].to_numpy() if "timestamp" in frame else None
    return Ratings(users, items, frame["rating"].to_numpy(), times=times)


def learnt_table(
    trained: LoadedModel,
    side: str,
    table: Tensor,
    has_features: np.ndarray,
    earlier: csr_matrix,
    news: News,
    partners: Tensor,
) -> Tensor:
    """One side's table after the news.

    Args:
        trained: The model as its file holds it, which gives the priors.
        side: `user` or `item`.
        table: Its rows as they stand.
        has_features: For each of them. Features leave less to the ratings, so such ids have another prior.
        earlier: Its ids x their partners: 1 for each pair that was trained on.
        news: With the ids numbered as in the two tables.
        partners: The other side's table.
    """
    ratings, learnt = news.ratings, table.numpy().copy()
    ids, others = (ratings.users, ratings.items) if side == "user" else (ratings.items, ratings.users)
    # As in training, a stray rating counts as one near the end of the scale.
    low, high = (trained.stored.scale.zero + trained.stored.scale.unit * stars for stars in (LOWEST - 1, HIGHEST + 1))
    values, replaced = ratings.values.clip(low, high), news.replaced.clip(low, high)
    for with_features in np.unique(has_features[ids]):
        is_own = has_features[ids] == with_features
        rows, places = np.unique(ids[is_own], return_inverse=True)
        new = NewRatings(places, others[is_own], values[is_own], replaced[is_own])
        prior, offset = trained.row_prior(side, bool(with_features)), float(trained.predictor.offset)
        learnt[rows] = prior.learnt_rows(learnt[rows], earlier[rows], new, partners.numpy(), offset)
    return torch.from_numpy(learnt)
