"""No setting is silently ignored: a key that is neither followed nor refused is reported."""

import functools
import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from recbole_damf.bridge.config.added_keys import EXACT_TIMES
from recbole_damf.bridge.config.checks import REFUSED
from recbole_damf.core.module import RatingModule
from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.methods.registry import METHODS

import recbole
from recbole.config import Config
from recbole.utils import ModelType, argument_list

# These decide which ratings a study holds.
STUDY_KEYS = {
    # Reading the files.
    *("data_path", "field_separator", "seq_separator", "encoding", "benchmark_filename"),
    *("load_col", "unload_col", "unused_col", "alias_of_user_id", "alias_of_item_id"),
    *("USER_ID_FIELD", "ITEM_ID_FIELD", "RATING_FIELD", "TIME_FIELD"),
    # Filtering and splitting.
    *("rm_dup_inter", "val_interval", "filter_inter_by_user_or_item"),
    *("user_inter_num_interval", "item_inter_num_interval", "eval_args", EXACT_TIMES),
}
# These act on our models as they do on stock ones.
FOLLOWED = {
    *STUDY_KEYS,
    # The run.
    *("model", "dataset", "config_files", "checkpoint_dir", "state", "show_progress"),
    *("gpu_id", "use_gpu", "reproducibility", "save_dataloaders", "dataloaders_save_path"),
    *("lightning", "resume", "checkpoint_seconds", "loss_decimal_place"),
    # Evaluation.
    *("metrics", "topk", "valid_metric_bigger", "eval_batch_size", "metric_decimal_place", "repeatable", "tail_ratio"),
}
# `check_conflicts` lets these through only with values that change nothing.
_CHECKED = {*REFUSED, "train_neg_sample_args", "neg_sampling", "nproc", "world_size", "local_rank"}
_RECBOLE_KEYS = {
    *argument_list.general_arguments,
    *argument_list.training_arguments,
    *argument_list.evaluation_arguments,
    *argument_list.dataset_arguments,
    *("verbose", "ip", "port", "offset", "group_offset"),
}
EVAL_ARGS = ("split", "order", "group_by", "mode")
_FILTERS = ("rm_dup_inter", "val_interval", "user_inter_num_interval", "item_inter_num_interval")

logger = logging.getLogger(__name__)


def unknown_keys(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    """Keys that mean nothing to RecBole itself or to any of our models."""
    ours = {name for method in METHODS.values() for name in method.Settings.model_fields}
    known = {*defaults, *_RECBOLE_KEYS, *FOLLOWED, *_CHECKED, *ours}
    return [key for key in given if key not in known]


def check_keys(given: Mapping[str, Any], defaults: Mapping[str, Any], method: type[RatingModule]) -> None:
    """One YAML file often serves many models, so only a near miss is an error."""
    for key in unknown_keys(given, defaults):
        cutoff = 0.75 if len(str(key)) < 6 else 0.82
        hint = did_you_mean(str(key), {*defaults, *_RECBOLE_KEYS, *FOLLOWED}, cutoff)
        if hint and key not in keys_of_stock_models():
            raise SettingsError(f"Unknown setting '{key}'.{hint}")
    used = {*FOLLOWED, *_CHECKED, *method.Settings.model_fields}
    # To switch off what is off anyway asks for nothing.
    asking = [key for key, value in given.items() if value or key not in defaults or defaults[key]]
    report_unused(method.name, [str(key) for key in asking if key not in used])


def report_unused(model: str, keys: list[str], reason: str = "") -> None:
    if keys:
        logger.warning("%s has no use for: %s.%s", model, ", ".join(keys), f" {reason}" if reason else "")


def report_idle_evaluation_settings(config: Config) -> None:
    given = config.external_config_dict
    report_unused(config.model, [f"eval_args.{key}" for key in given.get("eval_args") or () if key not in EVAL_ARGS])
    if given.get("valid_metric_bigger", config["valid_metric_bigger"]) != config["valid_metric_bigger"]:
        report_unused(config.model, ["valid_metric_bigger"], "The direction follows from valid_metric.")


def report_unused_by_files(config: Config) -> None:
    """For a dataset that is split into files, which RecBole neither filters nor splits again."""
    given = config.external_config_dict
    ignored = [key for key in _FILTERS if given.get(key) not in (None, "[0,inf)")]
    if given.get("filter_inter_by_user_or_item"):
        ignored.append("filter_inter_by_user_or_item")
    # Sequential models insist on an order, though they do not use it here.
    needed = ("mode", "order") if config["MODEL_TYPE"] == ModelType.SEQUENTIAL else ("mode",)
    ignored += [f"eval_args.{key}" for key in EVAL_ARGS if key not in needed and key in given.get("eval_args", ())]
    if ignored:
        logger.warning("%s is already split into files, so this is ignored: %s.", config["dataset"], ", ".join(ignored))


@functools.cache
def keys_of_stock_models() -> set[str]:
    files = Path(recbole.__file__).parent.glob("properties/**/*.yaml")
    return {key for file in files for key in re.findall(r"^(\w+) *:", file.read_text("utf-8"), re.MULTILINE)}
