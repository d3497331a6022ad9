"""Metric names, and the result keys that they lead to."""

from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor
from torchmetrics import Metric

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import SettingsError
from recbole_damf.metrics.evaluators import MAE, MSE, RMSE, GradedNDCG, GradedRecall

# `weighted_mse` weights by inverse propensity where a method has propensities; it is for validation.
# `mse_unseen` is the MSE on pairs that are not in the log, so only a caller who has the log can give it.
ERRORS: dict[str, type[Metric]] = {"mse": MSE, "rmse": RMSE, "mae": MAE, "weighted_mse": MSE, "mse_unseen": MSE}
RANKINGS = {"graded_ndcg": GradedNDCG, "graded_recall": GradedRecall}
DEFAULT_METRICS = ("mse", "rmse", "mae", "graded_ndcg", "graded_recall")
DEFAULT_TOPK = (5,)

# These see how a user's items are ordered.
_OF_ORDER = ("graded_ndcg", "binary_ndcg", "auc")
# These see only which of a user's items are among the first k.
_OF_FIRST_K = ("graded_recall", "binary_recall", "binary_f1")

_BY_SPELLING = {name.replace("_", ""): name for name in (*ERRORS, *RANKINGS)}


def canonical(key: str) -> str:
    """`GradedNDCG@5` becomes `graded_ndcg@5`. Names that are not ours are only lowercased."""
    name, at, k = key.lower().partition("@")
    return _BY_SPELLING.get(name.replace("_", ""), name) + at + k


def is_ours(key: str) -> bool:
    return key.partition("@")[0] in (*ERRORS, *RANKINGS)


def is_error(key: str) -> bool:
    """Whether lower is better."""
    return key in (*ERRORS, "weighted_mae")


def result_keys(names: Iterable[str] = DEFAULT_METRICS, topk: Sequence[int] = DEFAULT_TOPK) -> list[str]:
    return [key for name in names for key in ([name] if name in ERRORS else [f"{name}@{k}" for k in topk])]


def uninformative_keys(ratings: Ratings, keys: Iterable[str]) -> dict[str, str]:
    """The metrics that are the same for every model on these ratings, each with the reason.

    Args:
        ratings: What the metrics would be measured on. For binary metrics, give the 0/1 labels.
        keys: Result keys, such as `graded_ndcg@5`. Those that are not ours are passed over.
    """
    _, first_rows, users = np.unique(ratings.users, return_index=True, return_inverse=True)
    sizes = np.bincount(users)
    differs_from_first = ratings.values != ratings.values[first_rows][users]
    # A user who rates everything alike is served equally well by any order.
    sizes_that_count = sizes[np.unique(users[differs_from_first])]

    reasons = {}
    for key in keys:
        name, _, k = key.partition("@")
        if name == "pooled_auc" and len(np.unique(ratings.values)) < 2:
            reasons[key] = "all ratings are equal"
        if name not in _OF_ORDER + _OF_FIRST_K:
            continue
        if not (sizes > 1).any():
            reasons[key] = "no user has more than one item to rank"
        elif not len(sizes_that_count):
            reasons[key] = "no user has two different ratings"
        elif name in _OF_FIRST_K and sizes.max() <= int(k):
            reasons[key] = f"no user has more than {k} items to rank"
        elif name in _OF_FIRST_K and sizes_that_count.max() <= int(k):
            reasons[key] = f"no user with more than {k} items has two different ratings"
    return reasons


def measure(
    key: str,
    users: Tensor,
    ratings: Tensor,
    scores: Tensor,
    predictions: Tensor,
    weights: Tensor | None = None,
    across_ranks: bool = False,
) -> float:
    """Errors are measured on the predictions, and rankings on the scores before clipping."""
    name, _, k = key.partition("@")
    if name == "mse_unseen":
        raise SettingsError("mse_unseen needs the log. It can be in `metrics`, but validates nothing: use mse here.")
    metric: Metric
    if name in ERRORS:
        metric = ERRORS[name](sync_on_compute=across_ranks).to(ratings.device)
        metric.update(users, ratings, predictions, weights if name == "weighted_mse" else None)
    else:
        metric = RANKINGS[name](int(k), sync_on_compute=across_ranks).to(ratings.device)
        metric.update(users, ratings, scores)
    return float(metric.compute())
