"""What a module cannot work with: in its data, and in a user's own Trainer."""

import logging
import os
from collections.abc import Collection

import pytorch_lightning as pl
from lightning_fabric.utilities.data import sized_len
from pytorch_lightning.callbacks import BatchSizeFinder, LearningRateFinder, StochasticWeightAveraging, WeightAveraging
from pytorch_lightning.strategies.launchers import _MultiProcessingLauncher

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.loaders import OneBatch, empty_loader
from recbole_damf.core.predicting_module import flattened
from recbole_damf.data.ratings import TrainingData
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.metrics.catalogue import is_ours
from recbole_damf.model.calibration import check_uniform_mean

WITH_A_DATA_MODULE = "trainer.fit(module, datamodule=recbole_damf.RatingsDataModule.from_loaders(train, valid))"

logger = logging.getLogger(__name__)


def check_data(data: TrainingData, settings: CommonSettings, model: str) -> None:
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


def check_loaders(trainer: pl.Trainer, name: str) -> None:
    """Ours counts steps. Lightning shows a module any other only after its optimizers are made."""
    brings_its_own = not trainer.lightning_module.train_dataloader.__module__.startswith("recbole_damf.")
    if not brings_its_own and not all(isinstance(loader, range) for loader in flattened(trainer.train_dataloader)):
        raise SettingsError(
            f"{name} learns from the whole log at once, so it cannot take batches from a training loader. "
            f"Build it without data, and have the loader read once: {WITH_A_DATA_MODULE}"
        )
    for loader in flattened(trainer.val_dataloaders):
        if sized_len(loader) == 0 and not isinstance(loader, OneBatch):
            raise empty_loader("the validation loader")


def check_weights_can_return(trainer: pl.Trainer, name: str) -> None:
    """For a module that is about to be sized by the Trainer's data module."""
    if isinstance(trainer.strategy.launcher, _MultiProcessingLauncher):
        raise SettingsError(
            "This strategy trains copies of the module in new processes, and yours has no place for their weights. "
            f"Give it the data first, as {name}(datamodule), or use strategy='ddp'."
        )


def check_tools(trainer: pl.Trainer, name: str, settings: CommonSettings, has_gradients: bool) -> None:
    if "configure_optimizers" in vars(trainer.lightning_module):
        raise SettingsError(f"{name} builds its own optimizers. Set learning_rate, and give LightningCLI none.")
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        tool = type(callback).__name__
        if isinstance(callback, BatchSizeFinder | LearningRateFinder):
            raise SettingsError(f"{name} builds its own batches and optimizers, so {tool} cannot work. Use `tune`.")
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging) and not has_gradients:
            raise SettingsError(f"{name} predicts the mean of its draws already, so remove {tool}.")
        if isinstance(callback, StochasticWeightAveraging):
            raise SettingsError(f"{tool} needs automatic optimisation. Use WeightAveraging(use_buffers=False).")
        if isinstance(callback, WeightAveraging) and getattr(callback, "_use_buffers", True):
            raise SettingsError(
                f"{name}'s buffers are counts and flags, which have no average. Use {tool}(use_buffers=False)."
            )
        if isinstance(callback, WeightAveraging) and settings.level_corrections:
            raise SettingsError(
                f"With {tool}, checkpoints would be calibrated for other weights than they hold. Leave out "
                f"{', '.join(settings.level_corrections)}, and calibrate the model file."
            )


def warn_of_ignored_settings(trainer: pl.Trainer, settings: CommonSettings, given: Collection[str]) -> None:
    """Our commands act on these settings by the way in which they build and call a Trainer."""
    ignored = {
        "epochs (set the Trainer's max_epochs)": "epochs" in given and settings.epochs != trainer.max_epochs,
        "eval_step (set check_val_every_n_epoch)": "eval_step" in given
        and settings.eval_step != trainer.check_val_every_n_epoch,
        "stopping_step (add EarlyStopping)": settings.stopping_step is not None,
        "refit (fit again on the whole log)": settings.refit,
        "valid_metric (RecBole's metrics need its loaders)": not is_ours(settings.valid_metric),
        # LightningCLI seeds everything with 0 unless told otherwise.
        "seed_everything (give the module a seed)": "seed" not in given
        and os.environ.get("PL_GLOBAL_SEED", "0") not in ("0", str(settings.seed)),
    }
    if trainer.is_global_zero and any(ignored.values()):
        logger.warning(
            "Under your own Trainer, these have no effect: %s.", "; ".join(name for name in ignored if ignored[name])
        )
