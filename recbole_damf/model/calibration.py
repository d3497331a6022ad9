"""Corrects the level of a model's predictions, from ratings of random items or from their known mean."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import SettingsError
from recbole_damf.model.link import Link
from recbole_damf.model.predictor import Predictor

# Standard deviations of the priors on the line's departure from the identity. They make 30 ratings safe.
LEVEL_PRIOR_STARS, LEVEL_PRIOR_LOGITS, SLOPE_PRIOR = 0.5, 1.0, 0.15
# The noise is estimated as if this many more ratings had each been one star off.
_NOISE_PRIOR_RATINGS = 3
_FOLDS, _NEWTON_STEPS, _BISECTIONS = 10, 30, 30
# This far from 0, a logit or a probit gives a probability of all but 0 or 1.
_FARTHEST_SCORE = 17.0


@dataclass(frozen=True)
class Line:
    """`score + shift + tilt * (score - centre)`, and the standard error of the shift."""

    shift: float
    tilt: float
    centre: float
    shift_error: float

    def apply(self, scores: np.ndarray) -> np.ndarray:
        return scores + self.shift + self.tilt * (scores - self.centre)


def fit_line(predictions: np.ndarray, ratings: np.ndarray, star: float) -> Line:
    """The posterior mean of the line. Centred predictions make its level and slope independent."""
    centre = float(predictions.mean())
    centred, residuals = predictions - centre, ratings - predictions
    scatter = np.square(residuals - residuals.mean()).sum()
    noise = (scatter + _NOISE_PRIOR_RATINGS * star**2) / (len(ratings) - 1 + _NOISE_PRIOR_RATINGS)
    level_precision = len(ratings) / noise + 1 / (LEVEL_PRIOR_STARS * star) ** 2
    slope_precision = centred @ centred / noise + 1 / SLOPE_PRIOR**2
    shift = residuals.sum() / noise / level_precision
    # A line that fell would reverse every ranking.
    tilt = max(centred @ residuals / noise / slope_precision, -1.0)
    return Line(float(shift), float(tilt), centre, float(level_precision**-0.5))


def fit_line_to_labels(scores: np.ndarray, labels: np.ndarray, link: Link) -> Line:
    """The posterior mode of the line on the scale of the link, by Newton's method."""
    centre = float(scores.mean())
    inputs = np.column_stack([np.ones(len(scores)), scores - centre])
    prior_precision = np.array([LEVEL_PRIOR_LOGITS * link.logit, SLOPE_PRIOR]) ** -2
    departure = np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        terms = link.label_terms(torch.from_numpy(scores + inputs @ departure), torch.from_numpy(labels))
        slopes, information = (term.numpy() for term in terms)
        covariance = np.linalg.inv((inputs.T * information) @ inputs + np.diag(prior_precision))
        # Far from the mode, a whole step would overshoot.
        departure += (covariance @ (inputs.T @ slopes - prior_precision * departure)).clip(-0.5, 0.5)
    return Line(float(departure[0]), max(float(departure[1]), -1.0), centre, float(covariance[0, 0] ** 0.5))


def calibrate_(predictor: Predictor, sample: Ratings, star: float) -> Line:
    """Move the predictor's line towards the sample's ratings. `star` is a quarter of the rating scale."""
    if predictor.link == Link.LOGIT_BEFORE_LINE:
        # A line on the probability cannot be joined with one on the logit, so the new one replaces it.
        predictor.link = Link.LOGIT
        predictor.line.copy_(torch.tensor([1.0, 0.0]))
    scores = (predictor.line[0] * predictor.score_of(sample) + predictor.line[1]).cpu().double().numpy()
    ratings, link = sample.values.astype(np.float64), predictor.link
    line = fit_line_to_labels(scores, ratings, link) if link.gives_probabilities else fit_line(scores, ratings, star)
    slope, intercept = predictor.line.tolist()
    predictor.line.copy_(torch.tensor([slope * (1 + line.tilt), float(line.apply(np.array(intercept)))]))
    return line


def cross_validated_error(predictor: Predictor, sample: Ratings, star: float) -> float:
    """The sample's MSE, each rating under a line that was fitted on the other folds."""
    errors, folds = np.empty(len(sample)), np.arange(len(sample)) % _FOLDS
    for fold in np.unique(folds):
        trial = copy.deepcopy(predictor)
        calibrate_(trial, sample[folds != fold], star)
        errors[folds == fold] = trial.predictions_of(sample[folds == fold]).numpy() - sample.values[folds == fold]
    return float(np.square(errors).mean())


def check_uniform_mean(mean: float, low: float, high: float) -> None:
    if not low < mean < high:
        raise SettingsError(
            f"uniform_mean={mean:g} is not inside the ratings' range, {low:g} to {high:g}. Give it on their scale."
        )


def shift_to_mean_(predictor: Predictor, mean: float) -> None:
    """Shift the line until the mean prediction over all pairs, after clipping, is `mean`."""
    scores = predictor.score(*predictor.uniform_pairs(200_000))
    _shift_until_(predictor, scores, torch.ones_like(scores), mean)


def shift_to_weighted_mean_(predictor: Predictor, ratings: Ratings, weights: np.ndarray) -> None:
    """Shift the line until these ratings' residuals have a weighted mean of 0.

    With inverse propensities as weights, the mean prediction over all pairs is then the doubly robust estimate.
    """
    mean = float(np.average(ratings.values, weights=weights))
    _shift_until_(predictor, predictor.score_of(ratings), torch.from_numpy(weights).float(), mean)


def _shift_until_(predictor: Predictor, scores: Tensor, weights: Tensor, mean: float) -> None:
    start, on_line = float(predictor.line[1]), predictor.line[0] * scores + predictor.line[1]
    lowest, highest = (-_FARTHEST_SCORE, _FARTHEST_SCORE) if predictor.link.gives_probabilities else (mean, mean)
    too_low, too_high = lowest - float(on_line.max()), highest - float(on_line.min())
    for _ in range(_BISECTIONS):
        shift = (too_low + too_high) / 2
        predictor.line[1] = start + shift
        if float((predictor.to_rating(scores) * weights).sum() / weights.sum()) < mean:
            too_low = shift
        else:
            too_high = shift
