"""A warning for scores that run far outside the rating scale. Predictions are clipped, so they would hide that."""

import logging

import numpy as np
import torch

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.model.predictor import Predictor

# Every user and item is scored with this many random partners.
_PARTNERS = 16
# How many stars outside the scale an id's mean score may lie, and a single score.
_STARS_FOR_MEAN, _STARS_FOR_ONE = 1.25, 4.0
_FEW_RATINGS = 5

logger = logging.getLogger(__name__)


def warn_of_wild_scores(predictor: Predictor, data: TrainingData, settings: CommonSettings) -> None:
    if predictor.link.gives_probabilities:
        return
    (low, high), star = data.usual_range, data.star_scale.unit
    random = np.random.default_rng(0)
    sides = {"item": (data.train.items, data.n_items), "user": (data.train.users, data.n_users)}
    for (side, (rated, count)), (_, n_others) in zip(sides.items(), reversed(sides.values()), strict=True):
        ids = torch.arange(count).repeat_interleave(_PARTNERS)
        others = torch.from_numpy(random.integers(n_others, size=len(ids)))
        pairs = (others, ids) if side == "item" else (ids, others)
        scores = predictor.score(*pairs).view(count, _PARTNERS).cpu().numpy()
        from_middle = (scores - (low + high) / 2) / star
        is_wild = np.abs(from_middle.mean(axis=1)) > 2 + _STARS_FOR_MEAN
        is_wild |= np.abs(from_middle).max(axis=1) > 2 + _STARS_FOR_ONE
        if is_wild.any():
            counts = np.bincount(rated, minlength=count)[is_wild]
            logger.warning(
                "Scores run from %.3g to %.3g on a scale of %g to %g, for %d %s(s). Predictions are clipped, but "
                "lists go by the scores. %s",
                *(scores.min(), scores.max(), low, high, is_wild.sum(), side, _likely_cause(counts, settings)),
            )
            return


def _likely_cause(counts: np.ndarray, settings: CommonSettings) -> str:
    """`counts` are the numbers of ratings of the ids with wild scores."""
    have_few_ratings = np.median(counts) < _FEW_RATINGS
    if settings.features and have_few_ratings:
        return "They have few ratings, so their features decide. Look for extreme values, or train without features."
    remedy = "Raise reg_weight, or lower learning_rate." if hasattr(settings, "reg_weight") else "Lower embedding_size."
    if have_few_ratings:
        return f"They have too few ratings to hold their factors. {remedy}"
    return f"The model has likely overfitted, or some ratings are codes and not ratings. {remedy}"
