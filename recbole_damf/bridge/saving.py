"""From a RecBole model to its model file, and from a model file or a checkpoint back into the model."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from recbole_damf.bridge.config.saved import describe_config
from recbole_damf.bridge.dataset import RatingDataset
from recbole_damf.bridge.model import RatingModel, other_parameters
from recbole_damf.core import saved_model
from recbole_damf.core.saved_model import Catalogue
from recbole_damf.data.ratings import TrainingData, fingerprint_of
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.model.model_file import ModelFile, keys_under
from recbole_damf.model.residuals import Residuals
from recbole_damf.model.upgrades import COLUMNS_KEY, UNRECORDED_COLUMNS, upgraded_checkpoint
from recbole_damf.training.checkpoints import read_checkpoint
from recbole_damf.training.lightning_fit import Fitted

from recbole.config import Config

logger = logging.getLogger(__name__)


def model_file_of(
    model: RatingModel, config: Config, dataset: RatingDataset, data: TrainingData, fitted: Fitted, residuals: Residuals
) -> ModelFile:
    """The model file of a fit on `data`, which came from this dataset."""
    study = dataset.study_with(data)
    # Nothing that a user has rated should be recommended, whichever rows the script has passed to `fit`.
    others = [part.ratings for part in dataset.parts.values()] + ([data.valid] if data.valid else [])
    catalogue = replace(Catalogue.of(study), rated=others)
    stored = saved_model.model_file_of(
        model.method.name, fitted.settings, fitted.network, fitted.predictor, data, catalogue
    )
    return replace(
        stored,
        residuals=residuals,
        beta_rule=fitted.beta_rule,
        refitted=fitted.settings.refit,
        config=describe_config(config),
    )


def load_model_file(model: RatingModel, path: Path) -> ModelFile:
    stored = ModelFile.load(path)
    stored.require_network(path)
    if fingerprint_of([stored.user_ids, stored.item_ids]) != model.ids_fingerprint:
        raise DataError(f"{path} was trained on other users or items. Use it with its own dataset and settings.")
    model.follow_stored_features(stored.state_dict, "network.")
    _load(model, keys_under("network.", stored.state_dict), stored.settings, path)
    model.load_other_parameter(other_parameters(stored))
    return stored


def load_checkpoint(model: RatingModel, path: Path) -> None:
    checkpoint = read_checkpoint(path)
    follow_checkpoint(model, checkpoint)
    checkpoint = upgraded_checkpoint(checkpoint, model.network.state_dict(prefix="model."))
    if checkpoint["state_dict"].get(f"model.{COLUMNS_KEY}") == UNRECORDED_COLUMNS:
        logger.warning(
            "%s is from release 0.2, so only `fit` can tell whether the side files are still those that it was "
            "trained with. To predict without training on, load the model file.",
            path,
        )
    _load(model, keys_under("model.", checkpoint["state_dict"]), checkpoint["hyper_parameters"], path)


def follow_checkpoint(model: RatingModel, checkpoint: dict[str, Any]) -> None:
    """Give the model and its dataset the features that this checkpoint was trained on, if other rules made them."""
    model.follow_stored_features(upgraded_checkpoint(checkpoint, {})["state_dict"], "model.")


def other_split_warning(stored: ModelFile, config: Config, dataset: RatingDataset) -> str | None:
    """Why the file's model has been trained on rows of this held-out part, if its record shows that."""
    if dataset.is_uniform:
        return None
    if stored.refitted:
        return (
            "This model was refitted on the whole log, these ratings included, so it scores too well on them. "
            "Go by the scores that its training run printed."
        )
    seed = stored.settings.get("seed")
    split_by_seed = not dataset.layout.files and config["eval_args"]["order"] == "RO"
    if split_by_seed and seed != config["seed"]:
        return (
            f"This model was trained on the split of seed {seed}, and these ratings are from that of seed "
            f"{config['seed']}. It has been trained on many of them, so it scores too well. Set seed={seed}, "
            "or open the file with load_data_and_model."
        )
    return None


def _load(model: RatingModel, weights: dict[str, Tensor], settings: Mapping[str, Any], path: Path) -> None:
    try:
        model.network.load_state_dict(weights)
    except RuntimeError as error:
        first_fault = str(error).splitlines()[1].strip()
        raise SettingsError(
            f"The weights in {path} do not fit this model: {first_fault} Use the model and the settings that it was "
            "trained with, or open it with load_data_and_model."
        ) from error
    model.network.ignore_features(settings.get("ignored_features") or [])
