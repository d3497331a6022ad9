"""Refuses RecBole settings that our models would otherwise ignore, or that would change the ratings."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from recbole_damf.core.method import Method
from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.methods.registry import METHODS
from recbole_damf.validation import Validated

import recbole
from recbole.utils import argument_list

_RECBOLE_KEYS = {
    *argument_list.general_arguments,
    *argument_list.training_arguments,
    *argument_list.evaluation_arguments,
    *argument_list.dataset_arguments,
    *("model", "dataset", "config_files", "encoding", "verbose", "tail_ratio"),
    *("nproc", "world_size", "ip", "port", "offset", "group_offset", "local_rank"),
}
# Values that mean "off", and the remedy for any other.
_UNSUPPORTED: dict[str, tuple[tuple[Any, ...], str]] = {
    "threshold": ((None,), "It turns ratings into 0 and 1. Remove it."),
    "normalize_all": ((None, False), "It rescales the ratings. Remove it."),
    "learner": (("adam", "Adam"), "These models train with Adam. Remove it."),
    "weight_decay": ((None, 0), "Use reg_weight."),
    "enable_amp": ((None, False), "Use lightning: {precision: bf16-mixed}."),
    "enable_scaler": ((None, False), "Use lightning: {precision: 16-mixed}."),
    "log_wandb": ((None, False), "Pass a WandbLogger as lightning: {logger: ...}."),
    "transform": ((None,), "It is for sequential models. Remove it."),
}

logger = logging.getLogger(__name__)


class _RunNumbers(Validated):
    """Mistakes in these would otherwise show only after training."""

    checkpoint_seconds: float = Field(ge=0, strict=True)
    eval_batch_size: int = Field(ge=1, strict=True)
    metric_decimal_place: int = Field(ge=0, strict=True)


def stock_models() -> dict[str, str]:
    """The family of each of RecBole's own models, by lowercase name."""
    files = Path(recbole.__file__).parent.glob("model/*_recommender/[!_]*.py")
    return {file.stem: file.parent.name for file in files}


def check_name_is_free(name: str) -> None:
    if name.lower() in stock_models():
        raise SettingsError(f"RecBole has a model named {name}. Register your method under another name.")


def check_name_exists(name: str) -> None:
    if name.lower() not in stock_models():
        hint = did_you_mean(name, METHODS)
        raise SettingsError(
            f"Unknown model '{name}'.{hint} Ours are {', '.join(METHODS)}; RecBole's work too."
        ) from None


def unknown_keys(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    """Keys that mean nothing to RecBole or to any of our models."""
    ours = {name for method in METHODS.values() for name in method.Settings.model_fields}
    return [key for key in given if key not in {*defaults, *_RECBOLE_KEYS, *ours}]


def check_keys(given: Mapping[str, Any], defaults: Mapping[str, Any], method: type[Method]) -> None:
    """One YAML file often serves many models, so only a near miss is an error."""
    known = {*defaults, *_RECBOLE_KEYS}
    for key in unknown_keys(given, defaults):
        if hint := did_you_mean(str(key), known, cutoff=0.75 if len(str(key)) < 6 else 0.82):
            raise SettingsError(f"Unknown setting '{key}'.{hint}")
    if ignored := [str(key) for key in given if key not in known]:
        logger.warning("%s has no use for: %s.", method.name, ", ".join(ignored))


def check_single_process(values: Mapping[str, Any]) -> None:
    if values.get("nproc", 1) != 1 or values.get("world_size", -1) not in (-1, 1) or "local_rank" in values:
        raise SettingsError(
            "nproc, world_size and local_rank start RecBole's own process group, which these models do not "
            "use. For several devices, set lightning: {devices: 2}, or --lightning.devices=2."
        )


def check_conflicts(values: Mapping[str, Any], model: str) -> None:
    check_single_process(values)
    for key, (harmless, remedy) in _UNSUPPORTED.items():
        if values.get(key) not in harmless:
            raise SettingsError(f"{model} cannot use {key}={values[key]!r}. {remedy}")
    for key in ("train_neg_sample_args", "neg_sampling"):
        sampling = values.get(key)
        distribution = sampling.get("distribution", "uniform") if isinstance(sampling, dict) else sampling
        if str(distribution).lower() != "none":
            raise SettingsError(f"{model} learns from ratings, and {key} would replace them. Set it to null.")
    _check_rating_survives(values, model)
    _RunNumbers(**{key: values[key] for key in _RunNumbers.model_fields})


def _check_rating_survives(values: Mapping[str, Any], model: str) -> None:
    rating = values["RATING_FIELD"]
    for key in ("load_col", "unload_col", "unused_col"):
        if not isinstance(values[key], dict | None):
            raise SettingsError(f"{key} must be a mapping, such as {{inter: [user_id, item_id, {rating}]}}.")
    loaded = "*" if values["load_col"] is None else values["load_col"].get("inter", ())
    for column in (values["USER_ID_FIELD"], values["ITEM_ID_FIELD"], rating):
        if loaded != "*" and column not in loaded:
            raise SettingsError(f"{model} needs `{column}`, and load_col leaves it out. Add it to `inter`.")
    altering = {key: (values[key] or {}).get("inter") for key in ("unload_col", "unused_col")}
    altering |= {key: values.get(key) for key in ("normalize_field", "numerical_features", "discretization")}
    for key, columns in altering.items():
        if rating in (columns or ()):
            raise SettingsError(f"{model} needs the ratings as they are. Remove `{rating}` from {key}.")
