"""The best items for users, and the items most like one item, as columns of plain arrays."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from recbole_damf.metrics import top_lists
from recbole_damf.metrics.top_lists import SCORES_PER_BLOCK, Picks
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.progress import progress_bar

_MOST_USERS = 2000
# A random walk from an item to its raters and on to their items, and its least chance against that of any rating.
_STEPS_OF_THE_WALK, _LEAST_LIFT = 3, 0.05


def best_items(
    predictor: Predictor,
    users: np.ndarray,
    k: int,
    allowed: np.ndarray,
    rated: RatedItems | None,
    offered: RatedItems | None = None,
    excluded: RatedItems | None = None,
) -> Iterator[Picks]:
    """Each user's best `k` items that are `allowed` and not `rated`, a bounded number of users at a time.

    `offered` and `excluded` have a user at their place in `users`. The first limits their choice to its items.
    """
    forbidden = np.flatnonzero(~allowed)

    def leave_out(places: np.ndarray, scores: np.ndarray) -> None:
        if offered is not None:
            is_unwanted, own = np.ones(scores.shape, bool), offered.of_users(places)
            is_unwanted[own.users, own.items] = False
            scores[is_unwanted] = -np.inf
        scores[:, forbidden] = -np.inf
        for own in filter(None, (rated and rated.of_users(users[places]), excluded and excluded.of_users(places))):
            scores[own.users, own.items] = -np.inf
        bar.update(len(places))

    with progress_bar("Recommending", len(users), "users") as bar:
        yield from top_lists.best_items(predictor.ranking_scores_of_all_items, users, len(allowed), k, leave_out)


def similarities(predictor: Predictor, item: int) -> Tensor:
    """The correlation, over users, between the scores of this item and of each item.

    Each user's own mean is taken off first: that generous users like both says nothing about two items.
    """
    n_users, n_items = len(predictor.user_bias), len(predictor.item_bias)
    sample = torch.arange(0, n_users, -(-n_users // _MOST_USERS))
    sums, squares, products = torch.zeros(3, n_items, dtype=torch.float64)
    for block in sample.split(max(1, SCORES_PER_BLOCK // n_items)):
        scores = predictor.score_all_items(block).double()
        scores -= scores.mean(dim=1, keepdim=True)
        sums += scores.sum(0)
        squares += scores.square().sum(0)
        products += scores[:, item] @ scores
    covariances, variances = products - sums * sums[item] / len(sample), squares - sums**2 / len(sample)
    return (covariances / (variances * variances[item]).clamp(min=1e-24).sqrt()).float()


def share_a_public(rated: RatedItems, item: int) -> np.ndarray:
    """False for the items that this one's raters, and those who rate as they do, hardly ever choose.

    Of two groups that never meet, each has factors of its own, and a correlation between them is chance.
    """
    users, items = rated.users[rated.trained], rated.items[rated.trained]
    per_user, per_item = np.bincount(users).clip(min=1), rated.item_counts()
    chances = (np.arange(rated.n_items) == item).astype(float)
    for _ in range(_STEPS_OF_THE_WALK):
        by_user = np.bincount(users, (chances / per_item.clip(min=1))[items])
        chances = np.bincount(items, (by_user / per_user)[users], rated.n_items)
    return (chances >= _LEAST_LIFT * per_item / len(items)) | (per_item[item] == 0)
