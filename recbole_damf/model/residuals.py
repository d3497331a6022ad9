"""How a model's predictions sit against the ratings that it learnt from. New users are fitted to sit alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.model.predictor import Predictor

_MOST_RATINGS = 20_000


@dataclass(frozen=True)
class Residuals:
    # Above 0 for a debiased model, which predicts the log's ratings too low on purpose.
    mean: float
    variance: float
    # Of the predictions as they are served, on the validation ratings.
    held_out_mse: float | None = None

    @classmethod
    def of(cls, predictor: Predictor, data: TrainingData) -> Self:
        parts = [_residuals(predictor, part) for part in (data.train, data.valid) if part]
        # The true noise lies between what is left on ratings that were fitted and on ratings that were not.
        return cls(
            float(parts[0].mean()),
            float(np.mean([part.var() for part in parts])),
            predictor.evaluate(data.valid, ["mse"])["mse"] if data.valid else None,
        )


def _residuals(predictor: Predictor, ratings: Ratings) -> np.ndarray:
    sample = ratings[:: -(-len(ratings) // _MOST_RATINGS)]
    scores = predictor.score_of(sample)
    return sample.values - predictor.link.mean(scores).cpu().numpy()
