"""The one table of our metrics. A result key is a metric's name, with `@k` if it takes a cut-off."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from recbole_damf.data.ratings import Ratings
from recbole_damf.metrics import definitions
from recbole_damf.metrics.by_user import ByUser
from recbole_damf.metrics.definitions import MEAN_ABSOLUTE, MEAN_SQUARED, ROOT_MEAN_SQUARED, Scored


@dataclass(frozen=True)
class Metric:
    """A row of the table.

    Attributes:
        function: Takes the scored ratings and the cut-off.
        better: Which way is better.
        depends_on: The predictions' errors, the order of each user's items, which of them are among the first k,
            the order of all pairs together, or lists from the whole catalogue.
        leaderboard_only: The settings `metrics` and `valid_metric` do not take it.
    """

    function: Callable[[Scored, int], ByUser]
    better: Literal["lower", "higher"]
    depends_on: Literal["errors", "order", "first_k", "pooled_order", "lists"]
    leaderboard_only: bool = False


METRICS = {
    "mse": Metric(MEAN_SQUARED, "lower", "errors"),
    "rmse": Metric(ROOT_MEAN_SQUARED, "lower", "errors"),
    "mae": Metric(MEAN_ABSOLUTE, "lower", "errors"),
    "weighted_mse": Metric(replace(MEAN_SQUARED, weighting="given"), "lower", "errors"),
    "weighted_mae": Metric(replace(MEAN_ABSOLUTE, weighting="given"), "lower", "errors", leaderboard_only=True),
    "mse_unseen": Metric(replace(MEAN_SQUARED, weighting="unseen"), "lower", "errors"),
    "graded_ndcg": Metric(definitions.graded_ndcg, "higher", "order"),
    "graded_recall": Metric(definitions.graded_recall, "higher", "first_k"),
    "list_ndcg": Metric(definitions.list_ndcg, "higher", "lists"),
    "list_recall": Metric(definitions.list_recall, "higher", "lists"),
    "dislikes": Metric(definitions.dislikes, "lower", "lists"),
    "coverage": Metric(definitions.coverage, "higher", "lists"),
    "auc": Metric(definitions.auc, "higher", "order", leaderboard_only=True),
    "pooled_auc": Metric(definitions.pooled_auc, "higher", "pooled_order", leaderboard_only=True),
    "binary_ndcg": Metric(definitions.binary_ndcg, "higher", "order", leaderboard_only=True),
    "binary_recall": Metric(definitions.binary_recall, "higher", "first_k", leaderboard_only=True),
    "binary_f1": Metric(definitions.binary_f1, "higher", "first_k", leaderboard_only=True),
}
# The names that settings take.
_OURS = [name for name, metric in METRICS.items() if not metric.leaderboard_only]
ERRORS = tuple(name for name in _OURS if METRICS[name].depends_on == "errors")
RANKINGS = tuple(name for name in _OURS if name not in ERRORS)
DEFAULT_METRICS = ("mse", "rmse", "mae", "graded_ndcg", "graded_recall")
DEFAULT_TOPK = (5,)

_BY_SPELLING = {name.replace("_", ""): name for name in _OURS}


def canonical(key: str) -> str:
    """`GradedNDCG@5` becomes `graded_ndcg@5`. Names that are not ours are only lowercased."""
    name, at, k = key.lower().partition("@")
    return _BY_SPELLING.get(name.replace("_", ""), name) + at + k


def is_ours(key: str) -> bool:
    """Whether a key in the settings means a metric of this table, and not one of RecBole's."""
    return key.partition("@")[0] in _OURS


def is_error(key: str) -> bool:
    """Whether this is one of our errors, which need predicted ratings."""
    return key in METRICS and METRICS[key].depends_on == "errors"


def is_of_lists(key: str) -> bool:
    name = key.partition("@")[0]
    return name in METRICS and METRICS[name].depends_on == "lists"


def is_lower_better(key: str) -> bool:
    name = key.partition("@")[0]
    return name in METRICS and METRICS[name].better == "lower"


def needs_labels(key: str) -> bool:
    return key.endswith("auc") or key.startswith("binary_")


def result_keys(names: Iterable[str] = DEFAULT_METRICS, topk: Sequence[int] = DEFAULT_TOPK) -> list[str]:
    keys = []
    for name in names:
        keys += [name] if is_error(name) else [f"{name}@{k}" for k in dict.fromkeys(topk)]
    return keys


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
        depends_on = METRICS[name].depends_on if name in METRICS else None
        if depends_on == "pooled_order" and len(np.unique(ratings.values)) < 2:
            reasons[key] = "all ratings are equal"
        if depends_on not in ("order", "first_k"):
            continue
        if not (sizes > 1).any():
            reasons[key] = "no user has more than one item to rank"
        elif not len(sizes_that_count):
            reasons[key] = "no user has two different ratings"
        elif depends_on == "first_k" and sizes.max() <= int(k):
            reasons[key] = f"no user has more than {k} items to rank"
        elif depends_on == "first_k" and sizes_that_count.max() <= int(k):
            reasons[key] = f"no user with more than {k} items has two different ratings"
    return reasons


def measure(key: str, scored: Scored) -> ByUser:
    name, _, k = key.partition("@")
    return METRICS[name].function(scored, int(k or 0))
