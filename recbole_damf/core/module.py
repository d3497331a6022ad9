"""What every LightningModule here does, however it learns: validation, logging, checkpoints and its predictor."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from recbole_damf.core.checkpoint_stamp import check_stamp, epochs_done, read_stamp, stamp
from recbole_damf.core.choice_fit import fit_choice_model
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.networks import Network
from recbole_damf.core.rank_context import RankContext
from recbole_damf.data.ratings import TrainingData
from recbole_damf.data.star_scale import StarScale
from recbole_damf.errors import DataError, SettingsError, TrainingError
from recbole_damf.metrics.catalogue import is_ours
from recbole_damf.model.calibration import calibrate_, check_uniform_mean, shift_to_mean_
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.upgrades import upgraded_checkpoint

# Squared errors on the 1-5 training scale are below 25 in any run that is going somewhere.
_RUNAWAY = 1e3
# P(likes) divides by the validation error, which a few ratings can put at 0.
_SMALLEST_ERROR_STARS = 0.25


class RatingModule(pl.LightningModule):
    """Trains the network `self.model` by manual steps.

    Args:
        data: All that the method may see.
        network: Weights to go on from, as `build_network` made them. Unset: new ones.
        settings: Any field of the class's `Settings`.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[CommonSettings]]
    settings: CommonSettings
    model: Network

    def __init__(self, data: TrainingData, network: Network | None = None, **settings: Any) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings = self.Settings(**settings).resuming(network.built_with() if network else {}, data).for_data(data)
        if beta := self.settings.beta_rule:
            raise SettingsError(
                f"beta='{beta}' takes several fits, so one LightningModule cannot choose it. "
                f"Pass beta=recbole_damf.choose_beta({type(self).__name__}, data, beta='{beta}')."
            )
        _check_data(data, self.settings, self.name)
        if data.has_features and not self.settings.features:
            data = replace(data, user_features=(), item_features=())
        self.data = data if self.settings.uses_mcar else replace(data, mcar=None)
        self.model = self.build_network(self.data, self.settings) if network is None else network
        self.model.attach(self.data, self.settings)
        if self.data.usual_range != self.data.rating_range:
            self.data = replace(self.data, train=self.data.tamed(self.data.train))
        if self.settings.choice_weight:
            self.model.readout.choice = fit_choice_model(self.data, self.model.readout.choice)
        self.steps_done = 0
        # Logging takes a tenth of a quick fit, so a caller who knows that nobody looks turns it off.
        self.is_watched = True
        self.valid_weights: np.ndarray | None = None
        self._fingerprint = data.fingerprint
        self._reports: dict[str, list[Tensor]] = {}
        self.save_hyperparameters(self.settings.model_dump())
        self.build_parts()

    @classmethod
    def with_settings(cls, data: TrainingData, settings: CommonSettings, network: Network | None = None) -> Self:
        """The module for settings that are typed already. Those that this method lacks are left out."""
        values = settings.model_dump(include=set(cls.Settings.model_fields))
        # The constructor of a method from outside need not know of `network`.
        return cls(data, **values) if network is None else cls(data, network=network, **values)

    def build_parts(self) -> None:
        """Make whatever the method needs beside `self.model`. The constructor calls this last."""

    @classmethod
    def build_network(cls, data: TrainingData, settings: CommonSettings) -> Network:
        """An untrained network for this method, ready to predict."""
        raise NotImplementedError

    @property
    def scale(self) -> StarScale:
        return self.model.readout.scale

    @property
    def rank_context(self) -> RankContext:
        if self._trainer is None:
            return RankContext(self.device)
        return RankContext(self.device, self.global_rank, self.trainer.world_size)

    # The name under which earlier releases offered it to methods from outside.
    place = rank_context

    @property
    def remedy(self) -> str:
        """What to change when training diverges."""
        return "Lower learning_rate, or raise reg_weight."

    def predictor(self) -> Predictor:
        """The model as it stands, on the CPU, calibrated if the settings ask for it."""
        predictor = self.uncalibrated_predictor().cpu()
        self.correct_level_(predictor)
        if self.settings.calibrate:
            calibrate_(predictor, self.data.require_mcar("calibrate: true"), self.scale.unit)
        if self.settings.uniform_mean is not None:
            shift_to_mean_(predictor, self.settings.uniform_mean)
        self.model.readout.line.copy_(predictor.line)
        return predictor

    def correct_level_(self, predictor: Predictor) -> None:
        """A method's own correction of the trained model's line. It comes before any calibration."""

    def uncalibrated_predictor(self) -> Predictor:
        predictor = self.model.predictor()
        predictor.line.copy_(torch.tensor([1.0, 0.0]))
        if predictor.choice is not None and self.data.valid is not None:
            error = max(predictor.evaluate(self.data.valid, ["rmse"])["rmse"], _SMALLEST_ERROR_STARS * self.scale.unit)
            predictor.choice = self.model.readout.choice = replace(predictor.choice, rating_error=error)
        return predictor

    def report(self, **terms: Tensor) -> None:
        """Log these values through Lightning, averaged over the epoch and the ranks."""
        for name, value in terms.items():
            self._reports.setdefault(name, []).append(value.detach())

    @property
    def logs_this_epoch(self) -> bool:
        epoch = self.current_epoch + 1
        return self.is_watched and (epoch % self.settings.log_step == 0 or epoch in (1, self.trainer.max_epochs))

    def val_dataloader(self) -> range:
        return range(self.data.valid is not None)

    def on_train_start(self) -> None:
        self.model.readout.trained.fill_(True)
        # A line that was fitted to earlier weights does not hold for the coming ones.
        self.model.readout.line.copy_(torch.tensor([1.0, 0.0]))

    def on_train_epoch_end(self) -> None:
        reports, self._reports = self._reports, {}
        if not reports:
            return
        means = torch.stack([torch.stack(values).mean().float() for values in reports.values()])
        # Every rank sees the same values, so all stop together.
        means = self.rank_context.average(means)
        for name, value in zip(reports, means.tolist(), strict=True):
            self.check_finite(name, value)
        if self.logs_this_epoch:
            self.log_dict(dict(zip(reports, means, strict=True)), sync_dist=self.rank_context.world_size > 1)

    def validation_step(self, *_: object) -> None:
        valid = self.data.require_valid("Validation")
        mine = self.rank_context.share(len(valid))
        weights = None if self.valid_weights is None else self.valid_weights[mine]
        keys = [key for key in dict.fromkeys(["mse", self.settings.valid_metric]) if is_ours(key)]
        shared = self.rank_context.world_size > 1
        # The model is scored as it will be served, in single precision.
        with torch.autocast(self.device.type, enabled=False):
            results = self.uncalibrated_predictor().evaluate(valid[mine], keys, weights, across_ranks=shared)
        self.log_dict({f"valid_{key}": value for key, value in results.items()}, batch_size=1, sync_dist=shared)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self.name, self._fingerprint, self.steps_done)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        read_stamp(checkpoint)
        checkpoint.update(upgraded_checkpoint(checkpoint, self.state_dict()))
        self.steps_done = check_stamp(checkpoint, self.name, self._fingerprint, self.settings)
        done = epochs_done(checkpoint)
        limit = None if self._trainer is None else self.trainer.max_epochs
        if limit is not None and 0 < limit < done:
            raise SettingsError(
                f"The checkpoint has done {done} epochs, more than the {limit} asked for. Raise epochs."
            )

    def check_finite(self, name: str, value: float) -> None:
        if not math.isfinite(value) or abs(value) > _RUNAWAY:
            raise TrainingError(
                f"{self.name} diverged in epoch {self.current_epoch + 1}: {name} is {value:.3g}. {self.remedy}"
            )


def _check_data(data: TrainingData, settings: CommonSettings, model: str) -> None:
    low, high = data.rating_range
    if low == high:
        raise DataError(
            f"Every training rating is {low:g}, so these are clicks, and {model} learns from ratings that differ. "
            "Check the rating column, or use one of RecBole's models for clicks, such as BPR or EASE."
        )
    if settings.is_logistic:
        parts = [data.train, data.valid, data.mcar if settings.uses_mcar else None]
        if not all(part.are_labels for part in parts if part):
            raise DataError(
                f"{model} with loss: logistic needs ratings of 0 and 1, and this dataset has others (the log runs "
                f"from {low:g} to {high:g}). Convert them to labels, or use `leaderboard --protocol=binary`."
            )
    if settings.calibrate:
        data.require_mcar("calibrate: true")
    if settings.uniform_mean is not None:
        check_uniform_mean(settings.uniform_mean, low, high)
    if settings.features and not data.has_features:
        raise DataError(
            "features: true needs user or item features, and this data has none. Convert it with --users or "
            "--items, and load it with features=True."
        )
