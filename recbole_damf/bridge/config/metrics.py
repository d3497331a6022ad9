"""Which metrics a config asks for: ours, RecBole's, and any that the user has added to RecBole's register."""

from collections.abc import Sequence
from typing import Any

from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.metrics.catalogue import (
    DEFAULT_TOPK,
    ERRORS,
    RANKINGS,
    canonical,
    is_lower_better,
    is_of_lists,
    is_ours,
    result_keys,
)

from recbole.evaluator import metric_types, smaller_metrics
from recbole.utils import EvaluatorType

RECBOLE_METRICS = ("recall", "mrr", "ndcg", "hit", "precision")
_RECBOLE_TOPK = 10
_OF_BINARY_LABELS = ("auc", "logloss")


def names_in(metrics: str | Sequence[str]) -> list[str]:
    """The setting `metrics` as a list of known names, in our spelling."""
    listed = metrics if isinstance(metrics, list | tuple) else str(metrics).split(",")
    names = list(dict.fromkeys(canonical(str(name).strip()) for name in listed))
    known = [*ERRORS, *RANKINGS, *metric_types]
    for name in names or [""]:
        if "@" in name:
            raise SettingsError(f"`metrics` takes names alone, not '{name}'. Put the cut-off in `topk`.")
        if name in _OF_BINARY_LABELS and not is_ours(name):
            raise SettingsError(
                f"The metric '{name}' needs labels of 0 and 1, and these models predict ratings. "
                "`recbole-damf leaderboard --threshold` gives AUC."
            )
        if name not in known:
            hint = did_you_mean(name, known) or f" Known: {', '.join(known)}."
            raise SettingsError(f"Unknown metric '{name}'.{hint}")
    return names


def catalogue_metrics(names: list[str]) -> list[str]:
    """Those of RecBole's metrics that rank the catalogue."""
    return [name for name in names if not is_ours(name) and metric_types[name] == EvaluatorType.RANKING]


def value_metrics(names: list[str]) -> list[str]:
    """Users' own RecBole metrics that compare predictions with labels. Ours replace the stock MAE and RMSE."""
    return [name for name in names if not is_ours(name) and metric_types[name] != EvaluatorType.RANKING]


def is_bigger_better(key: str) -> bool:
    return not is_lower_better(key) and key.partition("@")[0] not in smaller_metrics


def complete_metrics(values: dict[str, Any], given: dict[str, Any]) -> None:
    """Fill in `metrics` and `topk`, where the user left them out, so that they cover `valid_metric`."""
    names, valid_metric = names_in(values["metrics"]), values["valid_metric"]
    valid_name, _, valid_k = valid_metric.partition("@")
    if not is_ours(valid_metric) and "metrics" not in given:
        # A file that was written for stock models relies on RecBole's default metrics.
        usual = RECBOLE_METRICS if catalogue_metrics(names_in([valid_name])) else ()
        names = names_in([*names, *usual, valid_name])
    if (catalogue_metrics(names) or any(map(is_of_lists, names))) and "topk" not in given:
        # Each family of metrics keeps its usual cut-off.
        ours = DEFAULT_TOPK if any(name in RANKINGS and not is_of_lists(name) for name in names) else ()
        asked = [int(valid_k)] if valid_k.isdecimal() and not is_ours(valid_metric) else []
        values["topk"] = sorted({*ours, _RECBOLE_TOPK, *asked})
    values["metrics"] = names


def check_valid_metric(values: dict[str, Any]) -> None:
    key = values["valid_metric"]
    name, _, k = key.partition("@")
    # RecBole's own metrics of the first k items name the cut-off in their key.
    needs_cut_off = bool(k) or name in RECBOLE_METRICS
    is_measured = name in values["metrics"] and (not needs_cut_off or k in map(str, values["topk"]))
    if not is_ours(key) and not is_measured:
        raise SettingsError(
            f"valid_metric '{key}' is not measured. Add its name to `metrics` and its cut-off to "
            f"`topk`, or use one of {', '.join(result_keys())}."
        )
