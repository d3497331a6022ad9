"""1-bit matrix completion of the observation pattern (Ma and Chen, NeurIPS 2019)."""

import logging
import math

import torch
from torch import Tensor

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import DataError
from recbole_damf.progress import progress_bar

MOST_PAIRS = 50_000_000
_MOST_STEPS = 500
# The logistic loss has curvature 1/4 at most, and the splitting converges below twice its inverse.
_STEP = 6.0

logger = logging.getLogger(__name__)


def solve(log: Ratings, n_users: int, n_items: int, tau: float, gamma: float, tolerance: float = 2e-4) -> Tensor:
    """The most likely logits with nuclear norm <= tau sqrt(mn) and entries within +-gamma.

    Davis-Yin splitting takes one gradient step and one projection onto each set per iteration.
    """
    if n_users * n_items > MOST_PAIRS:
        raise DataError(
            f"propensity: one_bit_mc works on the whole users x items matrix, up to {MOST_PAIRS:,} pairs, "
            f"and this dataset has {n_users:,} x {n_items:,}. Use propensity user, item or user_item."
        )
    observed = torch.zeros(n_users, n_items)
    observed[torch.from_numpy(log.users), torch.from_numpy(log.items)] = 1
    radius = tau * math.sqrt(n_users * n_items)
    state = torch.zeros_like(observed)
    with progress_bar("1BitMC", None, "steps") as bar:
        for _ in range(_MOST_STEPS):
            low_rank = _project_nuclear(state, radius)
            boxed = low_rank.sigmoid().sub_(observed).mul_(-_STEP).add_(low_rank, alpha=2).sub_(state)
            gap = boxed.clamp_(-gamma, gamma).sub_(low_rank)
            state += gap
            bar.update()
            if gap.norm() < tolerance * math.sqrt(gap.numel()):
                break
        else:
            logger.warning("1BitMC stopped after %d steps, short of its tolerance.", _MOST_STEPS)
    # The iterates meet both bounds only in the limit; clamping and then shrinking meets them now.
    logits = low_rank.clamp_(-gamma, gamma)
    return logits.mul_(min(1.0, radius / max(float(torch.linalg.svdvals(logits).sum()), 1e-12)))


def _project_nuclear(matrix: Tensor, radius: float) -> Tensor:
    if matrix.shape[0] < matrix.shape[1]:
        return _project_nuclear(matrix.T, radius).T
    # The short side's Gram matrix gives the singular values far sooner than an SVD.
    squares, vectors = torch.linalg.eigh((matrix.T @ matrix).double())
    values, vectors = squares.flip(0).clamp(min=0).sqrt(), vectors.flip(1).float()
    if values.sum() <= radius:
        return matrix.clone()
    cuts = (values.cumsum(0) - radius) / torch.arange(1, len(values) + 1)
    rank = int((values > cuts).sum())
    shrink = (1 - cuts[rank - 1] / values[:rank]).float()
    return (matrix @ (vectors[:, :rank] * shrink)) @ vectors[:, :rank].T
