"""The draw of every user's row given the items' rows, or the reverse. This is where a sweep spends its time."""

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor
from torch.nn.functional import embedding_bag

from recbole_damf.core.place import Place

# Rows are drawn in blocks whose statistics stay in the processor's cache.
_NUMBERS_PER_BLOCK = 2**20


class RowSampler:
    """Holds the ratings of this rank's share of the rows.

    Tables are stored with one *column* for each user or item: its bias, then its factors.

    Args:
        ratings: Standardised ratings, with a row for each id of the side that is drawn.
        place: This rank.
    """

    def __init__(self, ratings: csr_matrix, place: Place) -> None:
        mine = place.share(ratings.nnz)
        first, last = np.searchsorted(ratings.indptr, [mine.start, mine.stop]).tolist()
        self._rows = range(first, ratings.shape[0] if place.rank == place.world_size - 1 else last)
        self._starts = ratings.indptr[self._rows.start : self._rows.stop + 1]
        own = slice(self._starts[0], self._starts[-1])
        self._starts = self._starts - self._starts[0]
        self._others, self._values = place.tensor(ratings.indices[own].copy()), place.tensor(ratings.data[own].copy())
        self._place = place

    def draw(
        self, rows: Tensor, others: Tensor, prior_mean: Tensor, prior_precision: Tensor, tau: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The new table, and the sum of the squared errors that it leaves.

        Args:
            rows: The table as it stands.
            others: The other side's table.
            prior_mean: A table of the rows' prior means.
            prior_precision: One for each dimension.
            tau: The precision of a rating.
            noise: A table of standard normal numbers.
        """
        # A row's bias meets a constant 1, and the other side's bias is taken off the rating.
        inputs = _transposed(torch.cat([torch.ones_like(others[:1]), others[1:]]))
        targets = self._values - others[0].index_select(0, self._others)
        products = _upper_products(inputs)
        drawn, squared_error = torch.zeros_like(rows), targets.square().sum()
        size = max(1, _NUMBERS_PER_BLOCK // products.shape[1])
        for start in range(0, len(self._rows), size):
            starts = self._starts[start : start + size + 1]
            ratings, block = slice(starts[0], starts[-1]), self._rows[start : start + size]
            bags = self._others[ratings], self._place.tensor(starts - starts[0])
            gram = _sum_by_row(products, *bags)
            moment = _sum_by_row(inputs, *bags, targets[ratings])
            ids = slice(block.start, block.stop)
            drawn[:, ids], explained = _draw_block(
                rows[:, ids], gram, moment, prior_mean[:, ids], prior_precision / tau, noise[:, ids] / tau.sqrt()
            )
            squared_error = squared_error - explained
        return self._place.add_up_(drawn), self._place.add_up_(squared_error).clamp(min=0)


def _triangle(size: int) -> list[slice]:
    """Where row k of an upper triangle stands, diagonal first, once the rows are laid end to end."""
    ends = np.cumsum(range(size, 0, -1)).tolist()
    return [slice(end - (size - k), end) for k, end in enumerate(ends)]


def _upper_products(inputs: Tensor) -> Tensor:
    """For each row y, the upper triangle of y y^T."""
    parts = _triangle(inputs.shape[1])
    products = inputs.new_empty(len(inputs), parts[-1].stop)
    for k, part in enumerate(parts):
        torch.mul(inputs[:, k : k + 1], inputs[:, k:], out=products[:, part])
    return products


def _sum_by_row(table: Tensor, ids: Tensor, starts: Tensor, weights: Tensor | None = None) -> Tensor:
    sums = embedding_bag(ids, table, starts, mode="sum", per_sample_weights=weights, include_last_offset=True)
    return _transposed(sums)


def _transposed(table: Tensor) -> Tensor:
    """With a third dimension torch takes its general copy, which is threaded and here up to three times as fast."""
    return table[None].mT.contiguous()[0]


def _draw_block(
    rows: Tensor, gram: Tensor, moment: Tensor, prior_mean: Tensor, penalty: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Draws one dimension at a time for all rows, which is far quicker than a Cholesky factor for each.

    Returns the rows, and by how much they lower the sum of the squared targets.
    """
    parts = _triangle(len(rows))
    diagonal = gram[[part.start for part in parts]]
    precision = diagonal + penalty[:, None]
    # What each dimension's conditional mean and its noise owe to anything but the row's other dimensions.
    fixed = torch.addcmul(prior_mean * penalty[:, None], noise, precision.sqrt())
    drawn, remainder = torch.empty_like(moment), moment.clone()
    for k, part in enumerate(parts):
        with_later = gram[part.start + 1 : part.stop]
        owed_to_later = (with_later * rows[k + 1 :]).sum(0)
        torch.div(remainder[k] + fixed[k] - owed_to_later, precision[k], out=drawn[k])
        remainder[k + 1 :].addcmul_(with_later, drawn[k], value=-1)
    # With G the Gram matrix and b the moment, this is 2 x.b - x.G x, as `remainder` is b less G's lower part times x.
    return drawn, (drawn * (2 * remainder - diagonal * drawn)).sum()
