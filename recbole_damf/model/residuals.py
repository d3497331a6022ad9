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
    # On the validation ratings.
    held_out_mse: float | None = None

    @classmethod
    def of(cls, predictor: Predictor, data: TrainingData) -> Self:
        parts = [_residuals(predictor, part) for part in (data.train, data.valid) if part]
        # The true noise lies between what is left on ratings that were fitted and on ratings that were not.
        return cls(
            float(parts[0].mean()),
            float(np.mean([part.var() for part in parts])),
            error_on_the_log(predictor, data.valid) if data.valid else None,
        )


def error_on_the_log(predictor: Predictor, ratings: Ratings) -> float:
    """The MSE without any calibration, which moves predictions away from the log on purpose."""
    return predictor.with_tensors(line=predictor.line.new_tensor([1.0, 0.0])).evaluate(ratings, ["mse"])["mse"]


def _residuals(predictor: Predictor, ratings: Ratings) -> np.ndarray:
    sample = ratings[:: -(-len(ratings) // _MOST_RATINGS)]
    scores = predictor.score_of(sample)
    return sample.values - predictor.link.mean(scores).cpu().numpy()
