"""One Gibbs sweep: for the users and then the items, the prior, the rows and their noise levels."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from recbole_damf.core.pattern import Pattern
from recbole_damf.core.rank_context import RankContext
from recbole_damf.data.features import Feature
from recbole_damf.data.history import histories
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.methods.bayes_mf.network import BayesNetwork, Draw, Side
from recbole_damf.methods.bayes_mf.noise import are_lopsided, draw_hidden_values, draw_scales
from recbole_damf.methods.bayes_mf.noise_floor import NoiseFloor, data_for_a_pilot
from recbole_damf.methods.bayes_mf.priors import Regression, draw_precision
from recbole_damf.methods.bayes_mf.rows import Normal, Precisions, RowSampler
from recbole_damf.methods.bayes_mf.settings import BayesMFSettings
from recbole_damf.validation import filled

# All but flat. It only keeps the precision finite where a tiny log can be fitted exactly.
_NOISE_PRIOR = (0.5, 0.5)
_PROBE_PAIRS = 2048
_PILOT_SWEEPS = 60


class Sampler:
    """Every rank makes the same random draws, and computes its share of the rows."""

    def __init__(
        self, data: TrainingData, network: BayesNetwork, settings: BayesMFSettings, ranks: RankContext
    ) -> None:
        self._network, self._settings, self._ranks = network, settings, ranks
        train, shape = data.train, (data.n_users, data.n_items)
        train = train[np.argsort(train.users, kind="stable")]
        by_user = _places_by_user(train, shape)
        user_history, item_history = histories(train.pattern(*shape), filled(settings.history_size))
        self._users = _SideSampler(by_user, user_history, data.user_features, network.is_used("user"), ranks)
        self._items = _SideSampler(by_user.tocsc().T, item_history, data.item_features, network.is_used("item"), ranks)
        self._n_ratings = len(train)
        self._has_noise_levels = not (settings.is_logistic or are_lopsided(train.values))
        if not self._has_noise_levels:
            network.users.noise_scales.fill_(1)
            network.items.noise_scales.fill_(1)
        if settings.is_logistic:
            self._labels = torch.from_numpy(train.values)
            self._pairs = Pattern(ranks.tensor(train.users), ranks.tensor(train.items), shape)
            # Pairs of users and items as active as the log's, on which the draws' variance is measured.
            rows = np.random.default_rng(0).integers(len(train), size=(2, _PROBE_PAIRS))
            self._probe = ranks.tensor(train.users[rows[0]]), ranks.tensor(train.items[rows[1]])
        else:
            self._set_values(ranks.tensor(network.standardised(train.values)))
            self._floor = NoiseFloor(data, network, ranks, self._has_noise_levels)

    @torch.no_grad()
    def sweep(self) -> Tensor:
        """Returns the mean squared error of this sweep's draw, in stars, with each rating weighted by its precision."""
        network, for_labels = self._network, self._settings.is_logistic
        random = np.random.default_rng([self._settings.seed, int(network.sweeps)])
        if for_labels:
            self._draw_hidden_values(random)
        users, by_user = self._users.draw(network.users, network.items, network.tau, random)
        if self._has_noise_levels:
            self._users.draw_noise_scales(network.users, network.tau * by_user, random)
        items, by_item = self._items.draw(network.items, network.users, network.tau, random)
        if self._has_noise_levels:
            self._items.draw_noise_scales(network.items, network.tau * by_item, random)
        squared_error = network.items.noise_scales @ by_item
        if not for_labels:
            drawn = draw_precision(_NOISE_PRIOR, self._n_ratings, squared_error, random)
            network.tau.copy_(self._floor.limited(drawn))
        network.record(users, items, self._settings.burn_in)
        if for_labels:
            network.record_variance(*self._probe, self._settings.burn_in)
        else:
            self._floor.after_sweep()
        return squared_error / self._n_ratings * network.moments[1] ** 2

    def _draw_hidden_values(self, random: np.random.Generator) -> None:
        level = self._network.probit_level
        means = self._pairs.entries(self._network.draw_as_score()).cpu() + level
        hidden = draw_hidden_values(means, self._labels, _torch_generator(random))
        self._set_values((hidden - level).to(self._ranks.device))

    def _set_values(self, values: Tensor) -> None:
        self._users.rows.set_values(values)
        self._items.rows.set_values(values)


def measure_error_by_a_pilot(
    data: TrainingData, network: BayesNetwork, settings: BayesMFSettings, ranks: RankContext
) -> None:
    """Without validation ratings, a short chain on most of the log finds the error that the noise's floor follows."""
    if settings.is_logistic or network.held_out_error.isfinite() or not (smaller := data_for_a_pilot(data)):
        return
    pilot = copy.deepcopy(network)
    sampler = Sampler(smaller, pilot, settings, ranks)
    for _ in range(_PILOT_SWEEPS):
        sampler.sweep()
    network.held_out_error.copy_(pilot.held_out_error)


class _SideSampler:
    """The draws for the users, or for the items."""

    def __init__(
        self,
        places: csr_matrix,
        history: np.ndarray,
        features: Sequence[Feature],
        is_used: list[bool],
        ranks: RankContext,
    ) -> None:
        self._counts = np.diff(places.indptr)
        self._prior = Regression(self._counts, history, features, ranks, is_used)
        self.rows = RowSampler(places, ranks)

    def draw(self, side: Side, other: Side, tau: Tensor, random: np.random.Generator) -> tuple[Draw, Tensor]:
        """Returns what to predict from, and each id's weighted squared error."""
        rows, prior = side.rows.data, self._prior
        coefficients, expected = prior.draw_coefficients(rows, side.row_precision, side.group_precision, random)
        means, unknown = prior.means(coefficients, expected)
        side.group_precision.copy_(prior.draw_group_precision(coefficients, random))
        side.row_precision.copy_(prior.draw_row_precision(rows, means, random))

        # An id without ratings stays at its prior mean. Noise would only blur its predictions.
        noise = torch.randn(rows.shape, generator=_torch_generator(random), dtype=rows.dtype)
        noise = noise.to(rows.device).mul_(prior.seen)
        precisions = Precisions(tau * side.noise_scales, other.noise_scales)
        drawn, errors = self.rows.draw(rows, other.rows.data, Normal(means, side.row_precision), precisions, noise)
        rows.copy_(drawn)
        return Draw(drawn, unknown, prior.by_column(expected)), errors

    def draw_noise_scales(self, side: Side, squared_errors: Tensor, random: np.random.Generator) -> None:
        errors = squared_errors.cpu().double().numpy()
        scales, shape = draw_scales(self._counts, errors, float(side.noise_shape), random)
        side.noise_scales.copy_(torch.from_numpy(scales).float())
        side.noise_shape.fill_(shape)


class SweepOptimizer(torch.optim.Optimizer):
    """Lightning counts steps, logs and saves by its optimizers' steps. This one's step is the closure: a sweep."""

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """It has no state. Its learning rate is there only for monitors, and earlier checkpoints lack one."""


def _places_by_user(ratings: Ratings, shape: tuple[int, int]) -> csr_matrix:
    """For ratings in the order of their users. Unlike SciPy's own constructor, this keeps a repeated pair twice."""
    starts = np.append(0, np.bincount(ratings.users, minlength=shape[0]).cumsum())
    return csr_matrix((np.arange(len(ratings)), ratings.items, starts), shape=shape)


def _torch_generator(random: np.random.Generator) -> torch.Generator:
    return torch.Generator().manual_seed(int(random.integers(2**32)))
