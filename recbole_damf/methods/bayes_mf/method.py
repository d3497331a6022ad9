"""Bayesian matrix factorisation (Salakhutdinov and Mnih, ICML 2008), with side information in the prior.

The prior is that of Macau (Simm et al., 2017). The side information includes the pattern of what was rated, as in
SVD++ (Koren, KDD 2008) and the deconfounded recommender (Wang et al., RecSys 2020).
"""

from typing import Any

import numpy as np
import torch

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.module import RatingModule
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.errors import SettingsError
from recbole_damf.methods.bayes_mf.network import BayesNetwork
from recbole_damf.methods.bayes_mf.sampler import Sampler, SweepOptimizer, measure_error_by_a_pilot
from recbole_damf.methods.bayes_mf.settings import BayesMFSettings
from recbole_damf.model.calibration import shift_to_weighted_mean_
from recbole_damf.model.predictor import Predictor
from recbole_damf.propensity.estimators import effective_sample_size, fit_propensities, report_sample_size

_FEWEST_IDS = 20


class BayesMF(RatingModule):
    """`r ~ N(b_u + b_i + z_u . w_i, 1 / (tau s_u s_i))`. Each row's prior mean is a regression on its history
    and features. For labels, r is hidden and has a variance of 1, and the label says whether it is above 0.

    >>> Trainer(max_epochs=250, barebones=True).fit(BayesMF(simulate(), embedding_size=8))

    Args:
        data: A `TrainingData`, a `Study` or a `RatingsDataModule`. Unset: the Trainer's data module.
        network: A chain to go on with, as `build_network` made it. Unset: a new one.
        settings: Any field of `BayesMF.Settings`.
    """

    name = "BayesMF"
    Settings = BayesMFSettings
    has_gradients = False
    settings: BayesMFSettings
    model: BayesNetwork

    @classmethod
    def build_network(cls, data: TrainingData, settings: CommonSettings) -> BayesNetwork:
        settings = settings.for_data(data)
        size = settings.embedding_size
        network = BayesNetwork(data, size, 2 * size, settings.seed)
        network.attach(data, settings)
        return network

    def build_parts(self) -> None:
        super().build_parts()
        self._level_weights = None
        if self.settings.propensity is not None:
            propensities_of = fit_propensities(self.settings.propensity, self.data, self.settings.propensity_floor)
            self._level_weights = 1 / propensities_of(self.data.train)
            report_sample_size(effective_sample_size(self._level_weights), len(self.data.train))

    def measure_on_validation_ratings(self) -> None:
        if self.data.valid and not self.settings.is_logistic:
            shifts = self.model.readout.unrated_shifts.zero_()
            measured = _shifts_of_unrated_ids(self.uncalibrated_predictor(), self.data, self.data.valid)
            shifts += shifts.new_tensor(measured)

    def correct_level_(self, predictor: Predictor) -> None:
        if self._level_weights is not None:
            shift_to_weighted_mean_(predictor, self.data.train, self._level_weights)

    @property
    def remedy(self) -> str:
        return "Check the ratings and the features for extreme values."

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            raise SettingsError("BayesMF has no gradients to scale, so precision: 16-mixed cannot work. Remove it.")
        return SweepOptimizer(self.model.parameters(), {"lr": 0.0})

    def train_dataloader(self) -> range:
        return range(1)

    def on_train_start(self) -> None:
        super().on_train_start()
        with torch.autocast(self.device.type, enabled=False):
            measure_error_by_a_pilot(self.data, self.model, self.settings, self.rank_context)
        self.sampler = Sampler(self.data, self.model, self.settings, self.rank_context)

    @torch.compiler.disable
    def training_step(self, *_: object) -> None:
        optimizer: Any = self.optimizers()
        optimizer.step(closure=self._sweep)
        self.steps_done += 1

    def _sweep(self) -> None:
        with torch.autocast(self.device.type, enabled=False):
            self.report(loss=self.sampler.sweep())


def _shifts_of_unrated_ids(predictor: Predictor, data: TrainingData, valid: Ratings) -> list[float]:
    """For users and for items: the mean error on their validation ratings, shrunk by its standard error.

    The prior takes them to be like the ids with few ratings. In a log that is cut by time they are not: a rarely rated
    film is a classic, and one with no rating yet is a new release.
    """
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
