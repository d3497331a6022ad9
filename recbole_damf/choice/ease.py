"""EASE (Steck, WWW 2019) on which pairs the training ratings hold.

EASE regresses each item's column of the 0/1 pattern X on all other columns. With `P = (X^T X + penalty I)^-1`, the
weight of item i for item j is `-P_ij / P_jj`. That takes time cubic in the items, so only the most rated ones, the
head, are solved exactly. Every pair with an item of the tail gets a first-order weight.
"""

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.sparse import coo_matrix, csr_matrix, diags, vstack

from recbole_damf.choice.signals import strongest
from recbole_damf.metrics.top_lists import ListTest

USUAL_PENALTY = 300.0
_OTHER_PENALTIES = (30.0, 100.0, 1000.0, 3000.0)
_ITEMS_TO_CHOOSE_PENALTY, _USERS_TO_CHOOSE_PENALTY = 1500, 2000
# One or two ratings say too little about who chooses an item.
_FEWEST_RATINGS = 3
# The head grows as the cube root of the log, so that its cost follows the log. The limit is 0.25 GB a matrix.
_HEAD_PER_CUBE_ROOT, LARGEST_HEAD = 70, 8000
# The weights that are kept: on average for an item of the head, and at most for an item's pairs with the tail.
_HEAD_WEIGHTS, _TAIL_WEIGHTS = 300, 50
# In the tail, a user with `penalty / _DISCOUNT` ratings counts half. Those with very many would add only cost.
_DISCOUNT, _MOST_RATINGS_IN_TAIL = 32, 500
_ITEMS_PER_BLOCK = 512


def head_size(history: csr_matrix) -> int:
    return int(_HEAD_PER_CUBE_ROOT * history.nnz ** (1 / 3))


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


def _gram(columns: csr_matrix) -> np.ndarray:
    by_item, size = columns.T.tocsr(), columns.shape[1]
    gram = np.empty((size, size), dtype=np.float32)
    for first in range(0, size, _ITEMS_PER_BLOCK):
        block = slice(first, first + _ITEMS_PER_BLOCK)
        (by_item[block] @ columns).toarray(out=gram[block])
    return gram


def _ease(gram: np.ndarray, penalty: float) -> np.ndarray:
    """Overwrites `gram`, which can be large."""
    if not len(gram):
        return gram
    gram[np.diag_indices_from(gram)] += penalty
    # LAPACK works in place on the transpose, and fills one triangle.
    inverse = lapack.spotri(lapack.spotrf(gram.T, overwrite_a=True)[0], overwrite_c=True)[0].T
    diagonal = inverse.diagonal().copy()
    np.fill_diagonal(inverse, 0)
    for first in range(0, len(inverse), _ITEMS_PER_BLOCK):
        last = first + _ITEMS_PER_BLOCK
        inverse[:last, first:last] += inverse[first:last, :last].T.copy()
    inverse /= -diagonal
    return inverse


def _largest(weights: np.ndarray) -> coo_matrix:
    """One cut for all items loses next to nothing. A number of weights for each item would cost some 4% of the hits."""
    if len(weights) > _HEAD_WEIGHTS:
        sample = np.abs(weights[:: max(1, len(weights) // _ITEMS_PER_BLOCK)])
        cut = np.quantile(sample, 1 - _HEAD_WEIGHTS / len(weights))
        for first in range(0, len(weights), _ITEMS_PER_BLOCK):
            block = weights[first : first + _ITEMS_PER_BLOCK]
            block *= np.abs(block) > cut
    return coo_matrix(weights)


def _tail_weights(columns: csr_matrix, penalty: float, head_size: int) -> coo_matrix:
    """`(users who rated both) / (penalty + the source's ratings)`, which is EASE's weight if no other item competes.

    The other items of an active user do compete, so such users count for less.
    """
    per_user, per_item = columns.getnnz(axis=1), columns.getnnz(axis=0)
    usable = per_user <= _MOST_RATINGS_IN_TAIL
    by_item = columns[usable].T.tocsr()
    discounted = diags(1 / (1 + _DISCOUNT * per_user[usable] / penalty), dtype=np.float32) @ columns[usable]
    blocks = []
    for first in range(0, len(per_item), _ITEMS_PER_BLOCK):
        together = by_item[first : first + _ITEMS_PER_BLOCK] @ discounted
        sources = np.arange(first, first + together.shape[0], dtype=np.int32).repeat(np.diff(together.indptr))
        together.data[(together.indices == sources) | (np.maximum(together.indices, sources) < head_size)] = 0
        together.eliminate_zeros()
        blocks.append(strongest(together, _TAIL_WEIGHTS))
    return (diags(1 / (penalty + per_item), dtype=np.float32) @ vstack(blocks)).tocoo()


def choose_penalty(history: csr_matrix, valid: csr_matrix) -> float:
    """The usual one, unless another finds more of the validation pairs by over two standard errors."""
    items = _most_rated_first(history)[:_ITEMS_TO_CHOOSE_PENALTY]
    columns = history[:, items]
    test = ListTest.sampled(valid[:, items], columns, _USERS_TO_CHOOSE_PENALTY)
    if len(test.users) < 2:
        return USUAL_PENALTY
    gram = _gram(columns)

    def ndcg(penalty: float) -> np.ndarray:
        weights = _ease(gram.copy(), penalty)
        return test.ndcg(test.lists(lambda users: torch.from_numpy(columns[users.numpy()] @ weights)))

    usual = ndcg(USUAL_PENALTY)
    sure_gains = {USUAL_PENALTY: 0.0}
    for penalty in _OTHER_PENALTIES:
        gains = ndcg(penalty) - usual
        sure_gains[penalty] = gains.mean() - 2 * gains.std(ddof=1) / np.sqrt(len(gains))
    return max(sure_gains, key=sure_gains.__getitem__)
