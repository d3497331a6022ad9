"""What every LightningModule here does, however it learns: its data, logging, checkpoints and its predictor."""

import inspect
import logging
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from recbole_damf.choice.fit import fit_choice_model
from recbole_damf.core import checkpoint_stamp, checks
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.loaders import OneBatch
from recbole_damf.core.networks import Network
from recbole_damf.core.predicting_module import PredictingModule
from recbole_damf.core.rank_context import RankContext
from recbole_damf.core.saved_model import Catalogue, model_file_of
from recbole_damf.data.ratings import Ratings, Study, TrainingData
from recbole_damf.data.star_scale import StarScale
from recbole_damf.errors import DataError, SettingsError, TrainingError
from recbole_damf.metrics.catalogue import is_of_lists
from recbole_damf.metrics.judge import Judge
from recbole_damf.model.calibration import calibrate_, shift_to_mean_
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.upgrades import upgraded_checkpoint
from recbole_damf.validation import keyword_parameters

# Squared errors on the 1-5 training scale are below 25 in any run that is going somewhere.
_RUNAWAY = 1e3
# P(likes) divides by the validation error, which a few ratings can put at 0.
_SMALLEST_ERROR_STARS = 0.25

logger = logging.getLogger(__name__)


@runtime_checkable
class DataModule(Protocol):
    def source(self, settings: CommonSettings) -> Study | TrainingData: ...


Data = TrainingData | Study | DataModule


class RatingModule(PredictingModule):
    """Trains the network `self.model` by manual steps.

    Args:
        data: A `TrainingData`, a `Study` or a `RatingsDataModule`. Unset: the Trainer's data module.
        network: Weights to go on from, as `build_network` made them. Unset: new ones.
        settings: Any field of the class's `Settings`.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[CommonSettings]]
    # Whether an optimizer moves the weights along their gradients.
    has_gradients: ClassVar[bool] = True
    # These two are set when the data arrives. A checkpoint brings the network alone.
    data: TrainingData
    model: Network

    def __init__(self, data: Data | None = None, network: Network | None = None, **settings: Any) -> None:
        super().__init__()
        self.automatic_optimization = False
        # `LightningCLI` notes the class among the hyperparameters, and needs it to read a checkpoint.
        settings.pop("_class_path", None)
        with suppress(KeyError):
            self.save_hyperparameters("_class_path")
        self._use_settings(self.Settings(**settings))
        if beta := self.settings.beta_rule:
            raise SettingsError(
                f"beta='{beta}' takes several fits, so one LightningModule cannot choose it. "
                f"Pass beta=recbole_damf.choose_beta({type(self).__name__}, data, beta='{beta}')."
            )
        fields = self.Settings.model_fields
        self._given = {name: value for name, value in settings.items() if value not in (None, fields[name].default)}
        self.steps_done = 0
        # Logging takes a tenth of a quick fit, so a caller who knows that nobody looks turns it off.
        self.is_watched = True
        # Ours act on settings such as `epochs`.
        self.has_our_trainer = False
        self.valid_weights: np.ndarray | None = None
        self._reports: dict[str, list[Tensor]] = {}
        self._has_fitted_choice = False
        self._fingerprint: str | None = None
        self._ids_fingerprint: str | None = None
        # A checkpoint's weights beside `self.model`, until data gives them their place.
        self._waiting_weights: dict[str, Tensor] = {}
        if network is not None:
            self.model = network
        if data is not None:
            self.take_data(data)

    def __init_subclass__(cls) -> None:
        """Each class's signature lists its settings, which is where `LightningCLI` and `help` look for them."""
        super().__init_subclass__()
        if hasattr(cls, "Settings") and not _has_own_constructor(cls):
            cls.__init__ = _constructor_listing(cls)  # type: ignore[method-assign]

    @property
    def has_data(self) -> bool:
        return hasattr(self, "data")

    @property
    def has_network(self) -> bool:
        return hasattr(self, "model")

    def take_data(self, given: Data) -> None:
        """Size the module for this data, and fill in the settings that follow it."""
        source, data = self._read(given)
        if self._fingerprint is not None:
            self.check_same_data(source)
        if self.has_network and self.model.shape != (data.n_users, data.n_items):
            raise DataError(f"The network has {self.model.shape} users and items, and this data has other numbers.")
        settings = self.settings.resuming(self.model.built_with() if self.has_network else {}, data).for_data(data)
        checks.check_data(data, settings, self.name)
        self._use_settings(settings)
        self._fingerprint, self._catalogue = data.fingerprint, Catalogue.of(source)
        self._ids_fingerprint = self._catalogue.ids_fingerprint
        self.data = data if settings.uses_mcar else replace(data, mcar=None)
        if not self.has_network:
            self.model = self.build_network(self.data, settings)
        self.model.attach(self.data, settings)
        self._data_as_given = self.data
        if data.usual_range != data.rating_range:
            self.data = replace(self.data, train=data.tamed(data.train))
        self.build_parts()
        if self._waiting_weights:
            self.load_state_dict(self.state_dict() | self._waiting_weights)
            self._waiting_weights = {}

    def check_same_data(self, given: Data) -> None:
        source, data = self._read(given)
        if data.fingerprint != self._fingerprint:
            raise DataError(
                f"This {self.name} was built or trained with other data than the data module holds. Build a new one "
                f"without data, or as {type(self).__name__}(network=module.model) to go on from these weights."
            )
        if isinstance(source, Study) and self._ids_fingerprint is None:
            self._catalogue = Catalogue.of(source)

    def check_same_ids(self, given: Data) -> None:
        source, data = self._read(given)
        found = Catalogue.of(source).ids_fingerprint
        if found and self._ids_fingerprint and found != self._ids_fingerprint:
            raise DataError("The data module numbers its users or items otherwise than the model. Use its own data.")
        is_cut_from_the_log = isinstance(source, Study) and not (source.uniform_test and self.trainer.testing)
        if is_cut_from_the_log and data.fingerprint != self._fingerprint:
            logger.warning(
                "The data module has other training ratings than this model had. If it is another split of the same "
                "log, the model has been trained on many of these ratings, and scores too well. Check its seed."
            )

    def _read(self, given: Data) -> tuple[Study | TrainingData, TrainingData]:
        source = given.source(self.settings) if isinstance(given, DataModule) else given
        data = source.training if isinstance(source, Study) else source
        if not isinstance(data, TrainingData):
            raise SettingsError(
                f"{self.name} takes a TrainingData, a Study or a RatingsDataModule, not a {type(given).__name__}."
            )
        if data.has_features and not self.settings.features:
            data = replace(data, user_features=(), item_features=())
        return source, data

    def _use_settings(self, settings: CommonSettings) -> None:
        self.settings = settings
        self.save_hyperparameters(settings.model_dump())

    @classmethod
    def with_settings(cls, data: TrainingData, settings: CommonSettings, network: Network | None = None) -> Self:
        """The module for settings that are typed already. Those that this method lacks are left out."""
        values = settings.model_dump(include=set(cls.Settings.model_fields))
        # The constructor of a method from outside need not know of `network`.
        return cls(data, **values) if network is None else cls(data, network=network, **values)

    def build_parts(self) -> None:
        """Make whatever the method needs beside `self.model`. It is called once the data has arrived."""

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
        if not self.has_network:
            raise SettingsError(f"This {self.name} has no weights yet. Fit it, or use load_from_checkpoint.")
        if not self.has_data:
            return self.model.predictor().cpu()
        self.measure_on_validation_ratings()
        predictor = self.uncalibrated_predictor().cpu()
        self.correct_level_(predictor)
        if self.settings.calibrate:
            calibrate_(predictor, self.data.require_mcar("calibrate: true"), self.scale.unit)
        if self.settings.uniform_mean is not None:
            shift_to_mean_(predictor, self.settings.uniform_mean)
        self.model.readout.line.copy_(predictor.line)
        return predictor

    def measure_on_validation_ratings(self) -> None:
        """Set whatever a method's trained model takes from them."""

    def correct_level_(self, predictor: Predictor) -> None:
        """A method's own correction of the trained model's line. It comes before any calibration."""

    def uncalibrated_predictor(self) -> Predictor:
        predictor = self.model.predictor()
        predictor.line.copy_(torch.tensor([1.0, 0.0]))
        if predictor.choice is not None and self.data.valid is not None:
            error = max(predictor.evaluate(self.data.valid, ["rmse"])["rmse"], _SMALLEST_ERROR_STARS * self.scale.unit)
            predictor.choice = self.model.choice = replace(predictor.choice, rating_error=error)
        return predictor

    def judge_of(self, ratings: Ratings, keys: list[str]) -> Judge:
        valid = self.data.valid if self.has_data else None
        if "weighted_mse" in keys and not (valid and ratings.fingerprint() == valid.fingerprint()):
            raise SettingsError("weighted_mse has weights only for the data's own validation ratings. Use mse here.")
        log = [self.data.train] if self.has_data and any(map(is_of_lists, keys)) else []
        return Judge(ratings, keys, log, self.model.shape, weights=self.valid_weights)

    def save_model(self, path: str | Path) -> None:
        """Write the model file that `load_model` and `recommend` open. On several ranks, the first writes it.

        Args:
            path: The file, such as `model.pth`.
        """
        if not (self.has_network and self.model.readout.trained):
            raise SettingsError(f"This {self.name} has not been trained, so there is no model to save. Fit it first.")
        if not self.has_data:
            raise SettingsError(
                "A model file holds the ids and who rated what, and a checkpoint does not. "
                "Use load_from_checkpoint(path, data=datamodule)."
            )
        if self.global_rank == 0:
            settings, predictor = self.settings.replace(refit=False), self.predictor()
            stored = model_file_of(self.name, settings, self.model, predictor, self._data_as_given, self._catalogue)
            stored.save(Path(path))

    def report(self, **terms: Tensor) -> None:
        """Log these values through Lightning, averaged over the epoch and the ranks."""
        for name, value in terms.items():
            self._reports.setdefault(name, []).append(value.detach())

    @property
    def logs_this_epoch(self) -> bool:
        epoch = self.current_epoch + 1
        return self.is_watched and (epoch % self.settings.log_step == 0 or epoch in (1, self.trainer.max_epochs))

    def val_dataloader(self) -> OneBatch:
        return OneBatch(self.data.valid if self.has_data else None)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if not self.has_data:
            raise SettingsError(
                f"{self.name} learns from the whole log at once, and takes it from its constructor or from a "
                f"RatingsDataModule. For loaders, use: {checks.WITH_A_DATA_MODULE}"
            )
        checks.check_tools(self.trainer, self.name, self.settings, self.has_gradients)
        self.fit_choice_model()

    def fit_choice_model(self) -> None:
        """The first step of a fit. It needs only the data, so it is done once."""
        if self.settings.choice_weight and not self._has_fitted_choice:
            self.model.choice = fit_choice_model(self.data, self.model.choice, self.settings.choice_time)
            self._has_fitted_choice = True

    def on_train_start(self) -> None:
        if self._trainer is not None and not self.has_our_trainer:
            checks.check_loaders(self.trainer, self.name)
            if not self.model.readout.trained:
                checks.warn_of_ignored_settings(self.trainer, self.settings, self._given)
        # A subclass may have put its own `setup` in place of ours.
        self.fit_choice_model()
        readout = self.model.readout
        readout.trained.fill_(True)
        # What was fitted to earlier weights does not hold for the coming ones.
        readout.line.copy_(torch.tensor([1.0, 0.0]))
        if self.data.valid:
            readout.unrated_shifts.zero_()

    def on_fit_end(self) -> None:
        # With an empty training loader, no other hook is called.
        checks.check_loaders(self.trainer, self.name)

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

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].update(self._waiting_weights | self._weights_as_served())
        record = {"model": self.name, "data": self._fingerprint, "ids": self._ids_fingerprint}
        checkpoint_stamp.stamp(checkpoint, record, self.steps_done, self.settings, self.model.features)

    def _weights_as_served(self) -> dict[str, Tensor]:
        """The network's `readout` as `predictor` leaves it, for use without data. A fit goes on as it was."""
        readout, prefix = self.model.readout, "model.readout."
        before = {name: buffer.clone() for name, buffer in readout.named_buffers()}
        self.predictor()
        weights = self.model.state_dict(prefix="model.")
        served = {key: value.clone() for key, value in weights.items() if key.startswith(prefix)}
        readout.load_state_dict(before)
        return served

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        found = checkpoint_stamp.read_stamp(checkpoint)
        checkpoint_stamp.check_model(found, self.name)
        if not self.has_data:
            self._build_network_of(checkpoint)
        checkpoint.update(upgraded_checkpoint(checkpoint, self.state_dict()))
        self.steps_done = checkpoint_stamp.check_stamp(checkpoint, self._fingerprint, self.settings)
        if not self.has_data:
            weights = checkpoint["state_dict"]
            checkpoint["state_dict"] = {key: value for key, value in weights.items() if key.startswith("model.")}
            self._waiting_weights = {key: value for key, value in weights.items() if not key.startswith("model.")}
        done = checkpoint_stamp.epochs_done(checkpoint)
        limit = self.trainer.max_epochs if self._trainer is not None and self.trainer.state.fn == "fit" else None
        if limit is not None and 0 < limit < done:
            raise SettingsError(
                f"The checkpoint has done {done} epochs, more than the {limit} asked for. Raise epochs."
            )

    def _build_network_of(self, checkpoint: dict[str, Any]) -> None:
        found, stored = checkpoint_stamp.read_stamp(checkpoint), upgraded_checkpoint(checkpoint, {})["hyper_parameters"]
        own = {name: value for name, value in stored.items() if name in self.Settings.model_fields}
        self._use_settings(self.Settings(**own | self._given))
        self.model = self.build_network(checkpoint_stamp.stand_in_data(checkpoint, self.settings), self.settings)
        self._fingerprint, self._ids_fingerprint = found["data"], found.get("ids")

    def check_finite(self, name: str, value: float) -> None:
        if not math.isfinite(value) or abs(value) > _RUNAWAY:
            raise TrainingError(
                f"{self.name} diverged in epoch {self.current_epoch + 1}: {name} is {value:.3g}. {self.remedy}"
            )


def _has_own_constructor(method: type[RatingModule]) -> bool:
    bases = method.__mro__[: method.__mro__.index(RatingModule)]
    return any(not hasattr(vars(base)["__init__"], "__signature__") for base in bases if "__init__" in vars(base))


def _constructor_listing(method: Any) -> Any:
    def __init__(self: RatingModule, data: Any = None, network: Any = None, **settings: Any) -> None:
        super(method, self).__init__(data, network, **settings)

    *first, rest = inspect.signature(__init__).parameters.values()
    fields = method.Settings.model_fields
    listed = [parameter.replace(annotation=Any) for parameter in keyword_parameters(fields)]
    vars(__init__)["__signature__"] = inspect.Signature([*first, *listed, rest])
    return __init__
