"""How a RecBole `Config` is filled in for our models, and how our settings are read back from it."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import torch

from recbole_damf.bridge.config import metrics
from recbole_damf.bridge.config.added_keys import EXACT_TIMES, NO_FILE
from recbole_damf.bridge.config.checks import check_conflicts, check_single_process
from recbole_damf.bridge.config.files import nest_dotted_keys
from recbole_damf.bridge.config.keys import check_keys, report_idle_evaluation_settings, report_unused
from recbole_damf.core.checkpoint_stamp import read_stamp
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.module import RatingModule
from recbole_damf.errors import SettingsError
from recbole_damf.metrics.catalogue import DEFAULT_METRICS, DEFAULT_TOPK
from recbole_damf.training.checkpoints import checkpoint_of, read_checkpoint
from recbole_damf.training.distributed.ranks import local_rank
from recbole_damf.training.run_options import CHECKPOINT_SECONDS
from recbole_damf.training.trainer_setup import check_lightning_keys

from recbole.config import Config
from recbole.utils import EvaluatorType

RUN_DEFAULTS = {"lightning": None, "resume": None, "checkpoint_seconds": CHECKPOINT_SECONDS}
# Reading the files is quick, and never stale. With no path, RecBole would pick up a stock model's saved dataset.
_NO_SAVED_DATASET = {"save_dataset": False, "dataset_save_path": NO_FILE}


def lay_defaults(config: Config, method: type[RatingModule]) -> None:
    """RecBole reads model defaults only from its own folder, and its general ones suit implicit feedback."""
    given = config.external_config_dict = nest_dotted_keys(config.external_config_dict)
    defaults = config.internal_config_dict
    fields = ("USER_ID_FIELD", "ITEM_ID_FIELD", "RATING_FIELD", "TIME_FIELD")
    defaults |= {name: field.get_default() for name, field in method.Settings.model_fields.items()}
    defaults |= RUN_DEFAULTS | {
        "load_col": {"inter": [given.get(field, defaults[field]) for field in fields]},
        "normalize_all": None,
        "train_neg_sample_args": None,
        "metrics": list(DEFAULT_METRICS),
        "topk": list(DEFAULT_TOPK),
    }
    check_keys(given, defaults, method)


def settle(config: Config, stock_step: Callable[[], None]) -> None:
    """Check the settings, and derive those that follow from others."""
    values = config.final_config_dict
    check_single_process(values)
    check_conflicts(values, config.model)
    check_lightning_keys(values["lightning"] or {})
    values |= settings_of(config).model_dump() | _NO_SAVED_DATASET | {"train_neg_sample_args": None}
    values["data_path"] = str(values["data_path"])
    metrics.complete_metrics(values, config.external_config_dict)
    names = values["metrics"]
    catalogue = metrics.catalogue_metrics(names)
    if isinstance(values["eval_args"], dict):
        values["eval_args"] = _eval_args(values["eval_args"], catalogue)
    # RecBole's own step knows none of our metrics, so it is shown only its own.
    values["metrics"] = catalogue or list(metrics.RECBOLE_METRICS)
    try:
        stock_step()
    except (ValueError, TypeError) as error:
        raise SettingsError(f"RecBole refuses the settings: {error}") from error
    values["metrics"] = names
    values["eval_type"] = EvaluatorType.RANKING if catalogue else EvaluatorType.VALUE
    values["valid_metric_bigger"] = metrics.is_bigger_better(values["valid_metric"])
    metrics.check_valid_metric(values)
    _report_idle_settings(config, bool(catalogue))
    if values["resume"] and values["eval_args"]["order"] == "TO" and EXACT_TIMES not in config.external_config_dict:
        # A run goes on with the split that it began with.
        config[EXACT_TIMES] = read_stamp(read_checkpoint(checkpoint_of(values["resume"])))["format_version"] > 3


def _eval_args(given: dict[str, Any], catalogue: list[str]) -> dict[str, Any]:
    if catalogue and "labeled" in str(given.get("mode")):
        raise SettingsError(
            f"eval_args mode 'labeled' cannot give RecBole's {catalogue[0]}, which ranks the whole catalogue. "
            "Set the mode to full, or use graded_ndcg and graded_recall, which rank the rated test items."
        )
    settled = dict(given) if catalogue else given | {"mode": "labeled"}
    if isinstance(given.get("split"), dict):
        settled["split"] = {kind: _three_shares(shares) for kind, shares in given["split"].items()}
    return settled


def _three_shares(shares: object) -> object:
    """Two shares are for training and testing."""
    if not isinstance(shares, list) or len(shares) == 3:
        return shares
    if len(shares) != 2:
        raise SettingsError(f"eval_args split needs shares for train, valid and test, or train and test, not {shares}.")
    return [shares[0], 0, shares[1]]


def _report_idle_settings(config: Config, ranks_catalogue: bool) -> None:
    """Settings that we follow in general, and that have no effect beside the others in this config."""
    given = config.external_config_dict
    eval_args = given.get("eval_args") or {}
    report_idle_evaluation_settings(config)
    if not ranks_catalogue:
        idle = [key for key in ("repeatable", "tail_ratio") if given.get(key)]
        if "labeled" not in str(eval_args.get("mode", "labeled")):
            idle.append("eval_args.mode")
        report_unused(config.model, idle, "That is for RecBole's ranking metrics, and `metrics` names none.")
    if not config["features"]:
        sides = [f"load_col.{side}" for side in given.get("load_col") or () if side in ("user", "item")]
        report_unused(config.model, sides, "The fields are loaded, and the model uses them with features: true.")


def settings_of(config: Config, method: type[RatingModule] | None = None) -> CommonSettings:
    """The typed settings, as the config holds them now."""
    settings = (method or config.model_class.method).Settings
    values = {name: config[name] for name in settings.model_fields if name in config}
    # RecBole leaves `null` from its command line, and `None` from YAML, as text.
    unset = [name for name, value in values.items() if isinstance(value, str) and value in ("None", "null", "~")]
    return settings(**values | dict.fromkeys(unset))


def choose_device(config: Config) -> None:
    """RecBole would hide every GPU but the first, ignore `use_gpu`, and start a process group of its own."""
    values = config.final_config_dict
    lightning = values["lightning"] = dict(values["lightning"] or {})
    if "gpu_id" in config.external_config_dict:
        values["gpu_id"] = show_only_gpus(config.external_config_dict)
    if not values["use_gpu"] or values["gpu_id"] == "":
        lightning.setdefault("accelerator", "cpu")
    values["use_gpu"] = lightning.get("accelerator") != "cpu"
    on_gpu = values["use_gpu"] and torch.cuda.is_available()
    values["device"] = torch.device("cuda", _own_gpu(lightning)) if on_gpu else torch.device("cpu")
    values |= {"single_spec": True, "local_rank": 0}


def show_only_gpus(given: Mapping[str, Any]) -> str:
    """Follow `gpu_id` as RecBole does, and return it as text."""
    ids = given["gpu_id"] if isinstance(given["gpu_id"], list | tuple) else [given["gpu_id"]]
    visible = os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(str(each) for each in ids if each is not None)
    return visible


def _own_gpu(lightning: Mapping[str, Any]) -> int:
    """The GPU on which this process will train."""
    devices, rank = lightning.get("devices"), local_rank()
    return devices[rank] if isinstance(devices, list | tuple) and rank < len(devices) else rank
