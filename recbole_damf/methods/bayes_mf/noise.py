"""How ratings scatter around the model: a noise level for each id, or for labels a hidden normal value."""

import math

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

# The shape nu has a flat prior on its logarithm, within these limits. At the upper one, all ids are alike.
_SHAPE_LIMITS = 2.0, 1000.0
# Someone who gives every item the same rating has no noise, and would outvote all other users.
_LARGEST_SCALE = 3.0
_LARGEST_SKEWNESS = 1.0


def are_lopsided(ratings: np.ndarray) -> bool:
    """Then the ids that rate like most others seem to have little noise, and would drag all predictions their way."""
    centred = ratings.astype(float) - ratings.mean(dtype=float)
    squares = np.square(centred)
    return abs(np.mean(squares * centred)) > _LARGEST_SKEWNESS * squares.mean() ** 1.5


def draw_scales(
    counts: np.ndarray, squared_errors: np.ndarray, shape: float, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Each id's factor s on the precision of its ratings, where `s ~ Gamma(nu, nu)`, and the next nu.

    Args:
        counts: Each id's number of ratings.
        squared_errors: The sum of its squared errors, each times its precision without s.
        shape: nu as it stands.
        random: The sweep's generator.
    """
    # One Metropolis step with the scales integrated out. Its size varies, as the posterior's width does by the log.
    proposal = shape * math.exp(random.standard_normal() * 10 ** random.uniform(-2, 0))
    threshold = math.log(1 - random.random())
    if _SHAPE_LIMITS[0] <= proposal <= _SHAPE_LIMITS[1]:
        gain = _log_likelihood(proposal, counts, squared_errors) - _log_likelihood(shape, counts, squared_errors)
        shape = proposal if gain > threshold else shape
    scales = random.standard_gamma(shape + counts / 2) / (shape + squared_errors / 2)
    return scales.clip(max=_LARGEST_SCALE), shape


def _log_likelihood(shape: float, counts: np.ndarray, squared_errors: np.ndarray) -> float:
    ids_by_count = np.bincount(counts)
    halves = np.flatnonzero(ids_by_count) / 2
    by_count = gammaln(shape + halves) - gammaln(shape) - halves * math.log(shape)
    by_id = (shape + counts / 2) * np.log1p(squared_errors / (2 * shape))
    # A dot product would wake NumPy's threads, which then compete with torch's and halve a sweep's speed.
    return (ids_by_count[ids_by_count > 0] * by_count).sum() - by_id.sum()


def draw_hidden_values(means: Tensor, labels: Tensor, generator: torch.Generator) -> Tensor:
    """Normal values around `means` with variance 1, above 0 just where the label is 1 (Albert and Chib, 1993)."""
    signs = 2 * labels.double() - 1
    # By the inverse distribution function, on the side of 0 that the label allows.
    allowed = torch.erfc(-signs * means / math.sqrt(2))
    uniform = torch.rand(len(means), generator=generator)
    below = math.sqrt(2) * torch.erfinv((allowed * uniform).clamp_(1e-15, 2 - 1e-15) - 1)
    return (signs * (signs * means - below).clamp_(min=0)).float()
