"""How a RecBole `Config` is filled in for our models, and how our settings are read back from it."""

import os
from collections.abc import Callable
from typing import Any

import torch

from recbole_damf.bridge.config import checks as config_checks
from recbole_damf.bridge.config.files import nest_dotted_keys
from recbole_damf.core.method import Method
from recbole_damf.core.settings import Settings
from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.methods.registry import method_named
from recbole_damf.metrics.catalogue import (
    DEFAULT_METRICS,
    DEFAULT_TOPK,
    ERRORS,
    RANKINGS,
    canonical,
    is_ours,
    result_keys,
)
from recbole_damf.training.fitting import CHECKPOINT_SECONDS
from recbole_damf.training.trainer_setup import check_lightning_keys

from recbole.evaluator import metric_types, smaller_metrics
from recbole.utils import EvaluatorType

PROPENSITY_FIELD = "propensity"
RUN_DEFAULTS = {"lightning": None, "resume": None, "checkpoint_seconds": CHECKPOINT_SECONDS}
_RECBOLE_TOPK = 10
_CATALOGUE_METRICS = [name for name, kind in metric_types.items() if kind == EvaluatorType.RANKING]
# Reading the files takes less time than unpickling them, and can never be stale.
_NO_CACHES = {
    "save_dataset": False,
    "dataset_save_path": None,
    "save_dataloaders": False,
    "dataloaders_save_path": None,
}


def lay_defaults(config: Any, method: type[Method]) -> None:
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
    config_checks.check_keys(given, defaults, method)


def settle(config: Any, stock_step: Callable[[], None]) -> None:
    """RecBole's own step knows none of our metrics, so it is shown only its own."""
    values = config.final_config_dict
    config_checks.check_conflicts(values, config.model)
    check_lightning_keys(values["lightning"] or {})
    values |= settings_of(config).model_dump() | _NO_CACHES | {"train_neg_sample_args": None}
    metrics = values["metrics"] = _metric_names(values["metrics"])
    catalogue = catalogue_metrics(config)
    if catalogue and "topk" not in config.external_config_dict:
        # Each family of metrics keeps its usual cut-off.
        values["topk"] = [*(DEFAULT_TOPK if set(metrics) & set(RANKINGS) else ()), _RECBOLE_TOPK]
    values["eval_args"] = _eval_args(config, catalogue)
    values["metrics"] = catalogue or _CATALOGUE_METRICS[:1]
    values["data_path"] = str(values["data_path"])
    try:
        stock_step()
    except (ValueError, TypeError) as error:
        raise SettingsError(f"RecBole refuses the settings: {error}") from error
    values["metrics"] = metrics
    values["eval_type"] = EvaluatorType.RANKING if catalogue else EvaluatorType.VALUE
    valid_metric = values["valid_metric"]
    values["valid_metric_bigger"] = valid_metric.partition("@")[0] not in (*ERRORS, *smaller_metrics)
    if not is_ours(valid_metric) and valid_metric not in ["gauc", *result_keys(catalogue, values["topk"])]:
        raise SettingsError(
            f"valid_metric '{valid_metric}' is not measured. Add its name to `metrics` and its cut-off to "
            f"`topk`, or use one of {', '.join(result_keys())}."
        )


def _metric_names(metrics: Any) -> list[str]:
    listed = metrics if isinstance(metrics, list | tuple) else str(metrics).split(",")
    names = list(dict.fromkeys(canonical(str(name).strip()) for name in listed))
    known = [*ERRORS, *RANKINGS, *_CATALOGUE_METRICS]
    for name in names or [""]:
        if "@" in name:
            raise SettingsError(f"`metrics` takes names alone, not '{name}'. Put the cut-off in `topk`.")
        if name in metric_types and name not in known:
            raise SettingsError(
                f"The metric '{name}' needs labels of 0 and 1, and these models predict ratings. "
                "`recbole-damf leaderboard --threshold` gives AUC."
            )
        if name not in known:
            hint = did_you_mean(name, known) or f" Known: {', '.join(known)}."
            raise SettingsError(f"Unknown metric '{name}'.{hint}")
    return names


def _eval_args(config: Any, catalogue: list[str]) -> Any:
    given = config["eval_args"]
    if not isinstance(given, dict):
        return given
    if not catalogue:
        return given | {"mode": "labeled"}
    if "labeled" in str(given.get("mode")):
        raise SettingsError(
            f"eval_args mode 'labeled' cannot give RecBole's {catalogue[0]}, which ranks the whole catalogue. "
            "Set the mode to full, or use graded_ndcg and graded_recall, which rank the rated test items."
        )
    return given


def catalogue_metrics(config: Any) -> list[str]:
    """RecBole's own ranking metrics among those asked for."""
    return [name for name in config["metrics"] if not is_ours(name)]


def settings_of(config: Any) -> Settings:
    settings = method_named(config.model).Settings
    values = {name: config[name] for name in settings.model_fields}
    # RecBole leaves `null` from its command line, and `None` from YAML, as text.
    unset = [name for name, value in values.items() if isinstance(value, str) and value in ("None", "null", "~")]
    return settings(**values | dict.fromkeys(unset))


def choose_device(config: Any) -> None:
    """RecBole would hide every GPU but the first, ignore `use_gpu`, and start a process group of its own."""
    values, given = config.final_config_dict, config.external_config_dict
    lightning = values["lightning"] = dict(values["lightning"] or {})
    if "gpu_id" in given:
        ids = given["gpu_id"] if isinstance(given["gpu_id"], list | tuple) else [given["gpu_id"]]
        values["gpu_id"] = os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(str(i) for i in ids if i is not None)
    if not values["use_gpu"] or values["gpu_id"] == "":
        lightning.setdefault("accelerator", "cpu")
    values["use_gpu"] = lightning.get("accelerator") != "cpu"
    values["device"] = torch.device("cuda" if values["use_gpu"] and torch.cuda.is_available() else "cpu")
    values |= {"single_spec": True, "local_rank": 0}
