"""Fits the choice model: EASE (Steck, WWW 2019) on which pairs the training ratings hold.

EASE regresses each item's column of the 0/1 pattern X on all other columns. With `P = (X^T X + penalty I)^-1`, the
weight of item i for item j is `-P_ij / P_jj`. That takes time cubic in the items, so only the most rated ones, the
head, are solved exactly. Every pair with an item of the tail gets a first-order weight.
"""

from itertools import pairwise

import numpy as np
import torch
from scipy.sparse import coo_matrix, csr_matrix, diags
from torch import Tensor

from recbole_damf.data.ratings import TrainingData
from recbole_damf.metrics.top_lists import ListTest
from recbole_damf.model.choice_model import ChoiceModel

USUAL_PENALTY = 300.0
_OTHER_PENALTIES = (30.0, 100.0, 1000.0, 3000.0)
_ITEMS_TO_CHOOSE_PENALTY, _USERS_TO_CHOOSE_PENALTY = 1500, 2000
# One or two ratings say too little about who chooses an item.
_FEWEST_RATINGS = 3
# The head grows as the cube root of the log, so that its cost follows the log. The limit is 0.25 GB a matrix.
_HEAD_PER_CUBE_ROOT, _LARGEST_HEAD = 70, 8000
# The weights that are kept: on average for an item of the head, and at most for an item's pairs with the tail.
_HEAD_WEIGHTS, _TAIL_WEIGHTS = 300, 50
# In the tail, a user with `penalty / _DISCOUNT` ratings counts half. Those with very many would add only cost.
_DISCOUNT, _MOST_RATINGS_IN_TAIL = 32, 500
_ITEMS_PER_BLOCK = 512


def fit_choice_model(data: TrainingData, earlier: ChoiceModel | None = None) -> ChoiceModel:
    """Validation ratings only choose the penalty. Without any, what an `earlier` fit has measured on them stands."""
    history = data.train.pattern(data.n_users, data.n_items).astype(np.float32)
    if data.valid is not None:
        penalty = _choose_penalty(history, data.valid.pattern(data.n_users, data.n_items))
    else:
        penalty = earlier.penalty if earlier else USUAL_PENALTY
    head_size = min(int(_HEAD_PER_CUBE_ROOT * history.nnz ** (1 / 3)), _LARGEST_HEAD)
    return ChoiceModel(
        weights=item_weights(history, penalty, head_size),
        history=history,
        popularity=(history.getnnz(axis=0) / data.n_users).astype(np.float32),
        penalty=penalty,
        mean_rating=float(data.train.values.mean(dtype=np.float64)),
        # Until a model's error has been measured, that of a constant stands in.
        rating_error=earlier.rating_error if earlier else float(data.train.values.std(dtype=np.float64)),
    )


def item_weights(history: csr_matrix, penalty: float, head_size: int) -> csr_matrix:
    items = _most_rated_first(history)
    columns = history[:, items]
    parts = [_largest(_ease(_gram(columns[:, :head_size]), penalty))]
    if len(items) > head_size:
        parts.append(_tail_weights(columns, penalty, head_size))
    sources = np.concatenate([items[part.row] for part in parts])
    targets = np.concatenate([items[part.col] for part in parts])
    weights = np.concatenate([part.data for part in parts])
    return csr_matrix((weights, (sources, targets)), shape=(history.shape[1],) * 2, dtype=np.float32)


def _most_rated_first(history: csr_matrix) -> np.ndarray:
    counts = history.getnnz(axis=0)
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= _FEWEST_RATINGS)]


def _gram(columns: csr_matrix) -> Tensor:
    by_item, size = columns.T.tocsr(), columns.shape[1]
    gram = np.empty((size, size), dtype=np.float32)
    for first in range(0, size, _ITEMS_PER_BLOCK):
        block = slice(first, first + _ITEMS_PER_BLOCK)
        (by_item[block] @ columns).toarray(out=gram[block])
    return torch.from_numpy(gram)


def _ease(gram: Tensor, penalty: float) -> Tensor:
    """Overwrites `gram`, which can be large."""
    gram.diagonal().add_(penalty)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram), out=gram)
    weights = inverse.div_(-inverse.diagonal())
    weights.diagonal().zero_()
    return weights


def _largest(weights: Tensor) -> coo_matrix:
    """One cut for all items loses next to nothing. A number of weights for each item would cost some 4% of the hits."""
    if len(weights) > _HEAD_WEIGHTS:
        sample = weights[:: max(1, len(weights) // _ITEMS_PER_BLOCK)].abs().numpy()
        cut = float(np.quantile(sample, 1 - _HEAD_WEIGHTS / len(weights)))
        weights = torch.nn.functional.hardshrink(weights, cut)
    return coo_matrix(weights.numpy())


def _tail_weights(columns: csr_matrix, penalty: float, head_size: int) -> coo_matrix:
    """`(users who rated both) / (penalty + the source's ratings)`, which is EASE's weight if no other item competes.

    The other items of an active user do compete, so such users count for less.
    """
    per_user, per_item = columns.getnnz(axis=1), columns.getnnz(axis=0)
    usable = per_user <= _MOST_RATINGS_IN_TAIL
    by_item = columns[usable].T.tocsr()
    discounted = diags(1 / (1 + _DISCOUNT * per_user[usable] / penalty), dtype=np.float32) @ columns[usable]
    sources, targets, weights = [], [], []
    for first in range(0, len(per_item), _ITEMS_PER_BLOCK):
        together = by_item[first : first + _ITEMS_PER_BLOCK] @ discounted
        for source, (start, end) in enumerate(pairwise(together.indptr), first):
            others, sums = together.indices[start:end], together.data[start:end]
            kept = np.flatnonzero(others >= head_size if source < head_size else others != source)
            if len(kept) > _TAIL_WEIGHTS:
                kept = kept[np.argpartition(-sums[kept], _TAIL_WEIGHTS)[:_TAIL_WEIGHTS]]
            sources.append(np.full(len(kept), source, dtype=np.int32))
            targets.append(others[kept])
            weights.append(sums[kept] / np.float32(penalty + per_item[source]))
    pairs = np.concatenate(sources), np.concatenate(targets)
    return coo_matrix((np.concatenate(weights), pairs), shape=(len(per_item), len(per_item)))


def _choose_penalty(history: csr_matrix, valid: csr_matrix) -> float:
    """The usual one, unless another finds more of the validation pairs by over two standard errors."""
    items = _most_rated_first(history)[:_ITEMS_TO_CHOOSE_PENALTY]
    columns = history[:, items]
    test = ListTest.sampled(valid[:, items], columns, _USERS_TO_CHOOSE_PENALTY)
    if len(test.users) < 2:
        return USUAL_PENALTY
    gram = _gram(columns)

    def ndcg(penalty: float) -> np.ndarray:
        weights = _ease(gram.clone(), penalty).numpy()
        return test.ndcg(test.lists(lambda users: torch.from_numpy(columns[users.numpy()] @ weights)))

    usual = ndcg(USUAL_PENALTY)
    sure_gains = {USUAL_PENALTY: 0.0}
    for penalty in _OTHER_PENALTIES:
        gains = ndcg(penalty) - usual
        sure_gains[penalty] = gains.mean() - 2 * gains.std(ddof=1) / np.sqrt(len(gains))
    return max(sure_gains, key=sure_gains.__getitem__)
