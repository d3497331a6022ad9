"""A floor under the noise variance, which follows the error on ratings that the chain does not see.

The variance is drawn from the training residuals. Where many ratings are alike, the factors can fit the few others
exactly. The variance then falls, they fit more, and the model ends by remembering its log.
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from recbole_damf.core.rank_context import RankContext
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.methods.bayes_mf.network import BayesNetwork
from recbole_damf.model.baselines import fit_biases

# The floor's share of the held-out error. Noise levels leave the common variance to the more careful raters.
_SHARE, _SHARE_WITH_NOISE_LEVELS = 0.7, 0.4
_SWEEPS_BETWEEN_LOOKS = 5
_FEWEST_RATINGS, _MOST_RATINGS = 200, 10_000


class NoiseFloor:
    """Keeps `network.held_out_error` at the lowest that the biases or the chain's mean have reached."""

    def __init__(self, data: TrainingData, network: BayesNetwork, ranks: RankContext, has_noise_levels: bool) -> None:
        self._network, self._ranks = network, ranks
        self._share = _SHARE_WITH_NOISE_LEVELS if has_noise_levels else _SHARE
        held_out = _held_out(data)
        self._pairs = ranks.tensor(held_out.users), ranks.tensor(held_out.items)
        self._values = ranks.tensor(network.standardised(held_out.values))
        if len(held_out) and network.held_out_error.isinf():
            self._lower_to(ranks.tensor(network.standardised(fit_biases(data).score_of(held_out).numpy())))

    def limited(self, precision: Tensor) -> Tensor:
        error = self._network.held_out_error.nan_to_num(posinf=0)
        return precision.minimum(1 / (self._share * error))

    def after_sweep(self) -> None:
        if len(self._values) and int(self._network.sweeps) % _SWEEPS_BETWEEN_LOOKS == 0:
            self._lower_to(self._network.mean_at(*self._pairs))

    def _lower_to(self, predictions: Tensor) -> None:
        error = self._ranks.average((predictions - self._values).square().mean())
        self._network.held_out_error.clamp_(max=error)


def _held_out(data: TrainingData) -> Ratings:
    """Validation ratings of known ids, if there are enough. The error on new ids is no matter of noise."""
    known = data.valid[data.knows(data.valid)] if data.valid else data.train[:0]
    if len(known) < min(_FEWEST_RATINGS, len(data.train) / 50):
        return known[:0]
    return data.tamed(known[:: max(1, -(-len(known) // _MOST_RATINGS))])


def data_for_a_pilot(data: TrainingData) -> TrainingData | None:
    """For data that lacks such ratings: the same with some training ratings held out."""
    if len(_held_out(data)) or len(data.train) < 10:
        return None
    order = np.random.default_rng(0).permutation(len(data.train))
    held_out, rest = np.split(order, [min(len(order) // 10, _MOST_RATINGS)])
    return replace(data, train=data.train[np.sort(rest)], valid=data.train[held_out])
