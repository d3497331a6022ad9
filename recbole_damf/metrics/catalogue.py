"""Metric names, and the result keys that they lead to."""

from collections.abc import Iterable, Sequence

from torch import Tensor
from torchmetrics import Metric

from recbole_damf.metrics.evaluators import MAE, MSE, RMSE, GradedNDCG, GradedRecall

# `weighted_mse` weights by inverse propensity where a method has propensities; it is for validation.
ERRORS: dict[str, type[Metric]] = {"mse": MSE, "rmse": RMSE, "mae": MAE, "weighted_mse": MSE}
RANKINGS = {"graded_ndcg": GradedNDCG, "graded_recall": GradedRecall}
DEFAULT_METRICS = ("mse", "rmse", "mae", "graded_ndcg", "graded_recall")
DEFAULT_TOPK = (5,)

_BY_SPELLING = {name.replace("_", ""): name for name in (*ERRORS, *RANKINGS)}


def canonical(key: str) -> str:
    """`GradedNDCG@5` becomes `graded_ndcg@5`. Names that are not ours are only lowercased."""
    name, at, k = key.lower().partition("@")
    return _BY_SPELLING.get(name.replace("_", ""), name) + at + k


def is_ours(key: str) -> bool:
    return key.partition("@")[0] in (*ERRORS, *RANKINGS)


def result_keys(names: Iterable[str] = DEFAULT_METRICS, topk: Sequence[int] = DEFAULT_TOPK) -> list[str]:
    return [key for name in names for key in ([name] if name in ERRORS else [f"{name}@{k}" for k in topk])]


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
    metric: Metric
    if name in ERRORS:
        metric = ERRORS[name](sync_on_compute=across_ranks).to(ratings.device)
        metric.update(users, ratings, predictions, weights if name == "weighted_mse" else None)
    else:
        metric = RANKINGS[name](int(k), sync_on_compute=across_ranks).to(ratings.device)
        metric.update(users, ratings, scores)
    return float(metric.compute())
