"""Our metrics in the config of any other RecBole model, and in the results of RecBole's own trainer."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from recbole_damf.bridge.config.added_keys import ONLY_OURS, OUR_METRICS
from recbole_damf.bridge.config.metrics import is_bigger_better
from recbole_damf.bridge.scoring.evaluation import left_out_messages, rounded
from recbole_damf.bridge.scoring.stock_scorer import StockScorer
from recbole_damf.bridge.split_checks import uniform_files_of
from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.metrics.catalogue import DEFAULT_TOPK, canonical, is_error, is_of_lists, is_ours, result_keys
from recbole_damf.metrics.judge import Judge
from recbole_damf.metrics.top_lists import LENGTH

from recbole.config import Config
from recbole.data.dataset import Dataset
from recbole.evaluator import metric_types
from recbole.utils import ModelType

logger = logging.getLogger(__name__)


def take_our_metrics(config: Config, stock_step: Callable[[], None]) -> None:
    """RecBole's own step knows none of ours, so they are noted apart. Alone, MAE and RMSE stay its own."""
    values, given = config.final_config_dict, config.external_config_dict
    listed = values["metrics"] if isinstance(values["metrics"], list | tuple) else [values["metrics"]]
    valid_metric = canonical(str(values["valid_metric"]))
    ours = [canonical(name) for name in listed if is_ours(canonical(str(name)))]
    if all(name in metric_types for name in (*ours, *filter(is_ours, [valid_metric]))):
        return stock_step()
    theirs = [name for name in listed if not is_ours(canonical(str(name)))]
    keys = _keys_for(config, ours, valid_metric)
    if "valid_metric" not in given and valid_metric.partition("@")[0] not in map(str.lower, theirs):
        valid_metric = keys[0]
    elif not theirs and not is_ours(valid_metric):
        raise SettingsError(f"valid_metric '{valid_metric}' is not measured. Add its name to `metrics`.")
    values |= {"metrics": theirs or config.internal_config_dict["metrics"], OUR_METRICS: keys, ONLY_OURS: not theirs}
    _load_ratings(config)
    stock_step()
    if is_ours(valid_metric):
        values |= {"valid_metric": valid_metric, "valid_metric_bigger": is_bigger_better(valid_metric)}


def _keys_for(config: Config, names: list[str], valid_metric: str) -> list[str]:
    keys, topk = [], config.external_config_dict.get("topk")
    for name in names:
        keys += result_keys([name], np.ravel(topk or ([LENGTH] if is_of_lists(name) else DEFAULT_TOPK)).tolist())
    keys = list(dict.fromkeys([*keys, *filter(is_ours, [valid_metric])]))
    if any(not is_error(key) and not key.partition("@")[2].isdecimal() for key in keys):
        raise SettingsError("`metrics` takes names alone, and a ranking's valid_metric a cut-off, as in list_ndcg@10.")
    if config["MODEL_TYPE"] == ModelType.DECISIONTREE:
        raise SettingsError(f"{config.model} has a trainer of its own, which cannot measure {keys[0]}. Use AUC.")
    errors = [] if config["MODEL_TYPE"] == ModelType.CONTEXT else list(filter(is_error, keys))
    if valid_metric in errors or errors == keys:
        raise SettingsError(f"{config.model} only ranks, so it has no {errors[0]}. Use graded_ndcg or list_ndcg.")
    if errors:
        logger.warning("%s only ranks, so it has no %s.", config.model, ", ".join(errors))
    return [key for key in keys if key not in errors]


def _load_ratings(config: Config) -> None:
    values, rating = config.final_config_dict, config["RATING_FIELD"]
    if any(rating in (values.get(key) or ()) for key in ("normalize_field", "numerical_features")):
        raise SettingsError(
            f"Our metrics need `{rating}` as it is, and unknown to the model. Do not make it a feature."
        )
    loaded = (values["load_col"] or {}).get("inter", "*")
    if loaded != "*" and rating not in loaded:
        values["load_col"] = values["load_col"] | {"inter": [*loaded, rating]}


def our_results(trainer: Any, part: Dataset) -> dict[str, float]:
    """On the rows of one of the parts that `build` made."""
    config = trainer.config
    place, parts = part.place_among_parts
    files = part.benchmark_filename_list
    is_uniform = bool(files) and files[place] in uniform_files_of(part)
    log = [_ratings_of(each, True) for n, each in enumerate(parts[:place]) if not files or files[n] != files[place]]
    ratings, shape = _ratings_of(part), (part.user_num - 1, part.item_num - 1)
    ids = np.arange(1, part.user_num), np.arange(1, part.item_num)
    scorer = StockScorer(trainer.model, parts[0], ids, _sessions(part), predicts=True)

    judges = [Judge(ratings, [key for key in config[OUR_METRICS] if not is_error(key)], log, shape, is_uniform)]
    if errors := list(filter(is_error, config[OUR_METRICS])):
        labels = replace(ratings, values=part.inter_feat[part.label_field].numpy())
        judges.append(Judge(labels, errors, log, shape, is_uniform))
    left_out = {key: reason for judge in judges for key, reason in judge.leave_out_uninformative().items()}
    if place == 1 and (reason := left_out.get(config["valid_metric"])):
        raise SettingsError(f"valid_metric '{config['valid_metric']}' says nothing here, as {reason}. Use another.")
    for message in left_out_messages(left_out, "test") if place > 1 else ():
        logger.warning("%s", message)
    return rounded({key: value for judge in judges for key, value in judge.values(scorer).items()}, config)


def _ratings_of(part: Dataset, with_first_of_sessions: bool = False) -> Ratings:
    rows, config = part.inter_feat, part.config
    field = next((name for name in (config["RATING_FIELD"], part.label_field) if name in rows), None)
    if field is None:
        raise DataError(f"Our metrics need ratings, and {part.dataset_name} has no `{config['RATING_FIELD']}`.")
    columns = [rows[name] for name in (part.uid_field, part.iid_field, field)]
    parts = [columns]
    has_sessions = config["MODEL_TYPE"] == ModelType.SEQUENTIAL and field + config["LIST_SUFFIX"] in rows
    if with_first_of_sessions and has_sessions:
        # A user's first rating is no row's target.
        starts = rows[(rows[part.item_list_length_field] == 1) & (rows[part.item_id_list_field][:, 0] > 0)]
        firsts = [starts[name + config["LIST_SUFFIX"]][:, 0] for name in (part.iid_field, field)]
        parts.append([starts[part.uid_field], *firsts])
    users, items, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Ratings(users - 1, items - 1, values)


def _sessions(part: Dataset) -> Any:
    """Each user's history before the first of their rows."""
    if part.config["MODEL_TYPE"] != ModelType.SEQUENTIAL:
        return None
    users, first_rows = np.unique(part.inter_feat[part.uid_field].numpy(), return_index=True)
    rows = np.zeros(part.user_num, np.int64)
    rows[users] = first_rows
    return part.inter_feat[rows]
