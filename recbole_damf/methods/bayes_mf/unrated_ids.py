"""The level of ids without a training rating.

The prior takes them to be like the ids with few ratings. In a log that is cut by time they are not: a rarely rated
film is a classic, and one with no rating yet is a new release.
"""

import numpy as np

from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.model.predictor import Predictor

_FEWEST_IDS = 20


def shifts_of_unrated_ids(predictor: Predictor, data: TrainingData, valid: Ratings) -> list[float]:
    """For users and for items: the mean error on their validation ratings, shrunk by its standard error."""
    errors = data.tamed(valid).values - predictor.predictions_of(valid).cpu().numpy()
    shifts = []
    for ids, rated in ((valid.users, data.rated_users), (valid.items, data.rated_items)):
        is_new = ~np.isin(ids, rated)
        shifts.append(_shrunk_mean(errors[is_new], ids[is_new]))
        errors = errors - shifts[-1] * is_new
    return shifts


def _shrunk_mean(errors: np.ndarray, ids: np.ndarray) -> float:
    if len(np.unique(ids)) < _FEWEST_IDS:
        return 0.0
    mean = float(errors.mean())
    # One id's errors go together.
    variance = float(np.square(np.bincount(ids, errors - mean)).sum()) / len(errors) ** 2
    return mean - variance / mean if mean**2 > variance else 0.0
