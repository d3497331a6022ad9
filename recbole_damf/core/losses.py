"""How a network's output is compared with a rating. Both are in stars, from 1 to 5."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from recbole_damf.core.scale import HIGHEST, LOWEST, MIDDLE

SPAN = HIGHEST - LOWEST


class SquaredLoss:
    """The output is the predicted rating."""

    def rating(self, scores: Tensor) -> Tensor:
        return scores

    def score_of(self, rating: float) -> float:
        return rating

    def error(self, scores: Tensor, ratings: Tensor) -> Tensor:
        return (scores - ratings).square()


class LogisticLoss(SquaredLoss):
    """The labels 0 and 1 are 1 and 5 stars, and the output less 3 is a logit.

    The cross-entropy is scaled so that its gradient is `2 (rating(score) - label)`, as that of the squared loss is.
    Penalties and strengths therefore mean the same under both losses.
    """

    def rating(self, scores: Tensor) -> Tensor:
        return LOWEST + SPAN * torch.sigmoid(scores - MIDDLE)

    def score_of(self, rating: float) -> float:
        share = min(max((rating - LOWEST) / SPAN, 1e-4), 1 - 1e-4)
        return MIDDLE + math.log(share / (1 - share))

    def error(self, scores: Tensor, ratings: Tensor) -> Tensor:
        labels = ((ratings - LOWEST) / SPAN).to(scores.dtype).expand_as(scores)
        return 2 * SPAN * binary_cross_entropy_with_logits(scores - MIDDLE, labels, reduction="none")


SQUARED, LOGISTIC = SquaredLoss(), LogisticLoss()
