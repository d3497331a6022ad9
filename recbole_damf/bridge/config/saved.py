"""The settings that stored files hold, and which of them RecBole is given.

A file may come from anybody. RecBole unpickles the files that some settings name, and evaluates or exports others,
so only listed settings are taken from a file.
"""

import json
import logging
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from recbole_damf.bridge.config.added_keys import EXACT_TIMES, NO_FILE, ONLY_OURS, OUR_METRICS
from recbole_damf.bridge.config.checks import check_dataset_name, stock_models
from recbole_damf.bridge.config.files import read_configs
from recbole_damf.bridge.config.keys import keys_of_stock_models
from recbole_damf.bridge.config.plain import plain_config
from recbole_damf.bridge.model import TRAINED_IDS, other_parameters
from recbole_damf.data.ratings import fingerprint_of
from recbole_damf.errors import DataError
from recbole_damf.methods.registry import method_named
from recbole_damf.model.model_file import ModelFile
from recbole_damf.model.upgrades import OLD_FEATURE_RULES

from recbole.config import Config
from recbole.utils import argument_list

# What decides how the dataset is read, split and scored.
_READING = {
    *argument_list.dataset_arguments,
    *argument_list.evaluation_arguments,
    "encoding",
    "tail_ratio",
    EXACT_TIMES,
}
_KEPT = {*_READING, "state", "use_gpu"}
# RecBole reads these too, though none of its config files lists them.
_UNLISTED = {
    *("model", "dataset", "device", "eval_type", "MODEL_TYPE", "MODEL_INPUT_TYPE"),
    *("valid_neg_sample_args", "test_neg_sample_args", "verbose"),
    *("CROP_ITEM_SEQ", "CROP_ITEM_SEQ_LEN", "INVERSE_ITEM_SEQ", "MASK_INDEX", "MASK_ITEM_SEQ", "REORDER_ITEM_SEQ"),
    *("NEG_ITEMS", "POS_ITEMS", "cin", "contrast", "eta", "feature_num", "has_residual", "norm", "sim"),
    *("token_num_threshold", "use_filter", "xgb_early_stopping_rounds"),
    *(OUR_METRICS, ONLY_OURS),
}
# A stock model's file has no say in these. They name pickles, or make RecBole contact other processes and hosts.
_FIXED = {
    "dataset_save_path": NO_FILE,
    "dataloaders_save_path": NO_FILE,
    "save_dataset": False,
    "save_dataloaders": False,
    "log_wandb": False,
    "single_spec": True,
    "local_rank": 0,
}
# KD_DAGFM evaluates its setting `teacher`, which should be one of these.
_TEACHERS = (None, "CIN", "CrossNet")
_DEFAULT_DATA_PATH = Path("dataset")

logger = logging.getLogger(__name__)


def describe_config(config: Config) -> dict[str, Any]:
    given = {key: value for key, value in config.external_config_dict.items() if key in {*_KEPT, "checkpoint_dir"}}
    parent = Path(config["data_path"]).parent
    described = {"dataset": config["dataset"], "data_paths": [parent.resolve(), parent], "given": given}
    described[OLD_FEATURE_RULES] = bool(config[OLD_FEATURE_RULES])
    return json.loads(json.dumps(described, default=str))


def as_stock_checkpoint(stored: ModelFile, path: Path) -> dict[str, Any]:
    """What RecBole expects of `torch.load`."""
    stored.require_network(path)
    method = method_named(stored.model)
    try:
        dataset, places = (str(stored.config["dataset"]), [Path(place) for place in stored.config["data_paths"]])
        given = stored.config["given"]
        values = {key: value for key, value in given.items() if key in _KEPT}
        # A project that has moved still has its dataset at the same relative path.
        place = next((place for place in places if (place / dataset).is_dir()), _DEFAULT_DATA_PATH)
    except (KeyError, TypeError, AttributeError, OSError) as error:
        raise DataError(f"{path} does not record its dataset. Open it with recbole_damf.load_model.") from error
    values |= _only(method.Settings.model_fields, stored.settings, path)
    if "state" in values:
        values["state"] = str(values["state"])
    if "checkpoint_dir" in given:
        # Later runs are saved beside the file, and not in a folder that it names.
        values["checkpoint_dir"] = str(path.parent)
    config = plain_config(method.name, dataset, values | {"data_path": str(place)})
    config[OLD_FEATURE_RULES] = bool(stored.config.get(OLD_FEATURE_RULES))
    config[TRAINED_IDS] = fingerprint_of([stored.user_ids, stored.item_ids])
    return {"config": config, "state_dict": stored.state_dict, "other_parameter": other_parameters(stored)}


def stock_config(stored: object, path: Path) -> Config:
    """A new config with the allowed settings of the one in a stock model's file."""
    values = vars(stored).get("final_config_dict") if type(stored) is Config else None
    if not isinstance(values, dict) or not all(isinstance(values.get(key), str) for key in ("model", "dataset")):
        raise DataError(f"{path} holds no RecBole config. Use a file that RecBole's trainer wrote.")
    if values["model"].lower() not in stock_models():
        raise DataError(f"{path} is for {values['model']!r}, which is none of RecBole's models.")
    if values.get("teacher") not in _TEACHERS:
        raise DataError(f"{path} names the teacher {values['teacher']!r}, which RecBole would run as code.")
    check_dataset_name(values["dataset"])
    allowed = {*keys_of_stock_models(), *_READING, *_UNLISTED, *_FIXED}
    values = _only(allowed, values, path) | _FIXED | {"checkpoint_dir": str(path.parent)}
    if not Path(str(values.get("data_path"))).is_dir():
        # RecBole would download the dataset to that place.
        values["data_path"] = str(_DEFAULT_DATA_PATH / str(values["dataset"]))
    if not torch.cuda.is_available():
        values["device"] = torch.device("cpu")
    config = Config.__new__(Config)
    config.compatibility_settings()
    config._init_parameters_category()
    config.final_config_dict = values
    for name in ("file", "variable", "cmd", "external", "internal"):
        setattr(config, f"{name}_config_dict", {})
    config.model_class = vars(stored).get("model_class")
    return config


def dataset_settings(path: Path) -> dict[str, Any]:
    """The config that lies in a dataset's folder, which may only say how the dataset is read."""
    return _only({*_READING, "numerical_features", "discretization"}, read_configs(path), path)


def without_caches(values: Mapping[str, Any]) -> dict[str, Any]:
    """RecBole unpickles any dataset or loaders that it finds in `checkpoint_dir`, even if it was told to save none."""
    unasked = [name for name in ("dataset", "dataloaders") if not values.get(f"save_{name}")]
    return {f"{name}_save_path": NO_FILE for name in unasked} | dict(values)


def _only(allowed: Collection[str], values: Mapping[str, Any], path: Path) -> dict[str, Any]:
    if refused := [str(key) for key in values if key not in allowed]:
        logger.warning("These settings are not taken from %s: %s.", path, ", ".join(refused))
    return {key: value for key, value in values.items() if key in allowed}
