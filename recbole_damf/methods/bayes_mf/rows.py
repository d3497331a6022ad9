"""The draw of every user's row given the items' rows, or the reverse. This is where a sweep spends its time."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor
from torch.nn.functional import embedding_bag

from recbole_damf.core.rank_context import RankContext

# So many rows, and so many of the other side's, have statistics that stay in the processor's cache.
_IDS_PER_BLOCK = 16_384
# Cutting a row's ratings into smaller pieces than this costs more than the cache saves.
_FEWEST_PER_PIECE = 8


@dataclass(frozen=True)
class _Tile:
    """The ratings of a block of rows on a block of the other side, in CSR form."""

    starts: Tensor
    others: Tensor
    # Each rating's place among all the ratings.
    places: Tensor


@dataclass(frozen=True)
class Normal:
    # A table, and a precision for each dimension.
    means: Tensor
    precision: Tensor


@dataclass(frozen=True)
class Precisions:
    """A rating's precision is its row's times that of its id on the other side."""

    by_row: Tensor
    by_other: Tensor


class RowSampler:
    """Holds the ratings of this rank's share of the rows.

    Tables are stored with one *column* for each user or item: its bias, then its factors.

    Args:
        places: Each rating's place among all the ratings, with a row for each id of the side that is drawn.
        ranks: This rank.
    """

    def __init__(self, places: csr_matrix, ranks: RankContext) -> None:
        n_rows, n_others = places.shape
        mine = ranks.share(places.nnz)
        first, last = np.searchsorted(places.indptr, [mine.start, mine.stop]).tolist()
        last = n_rows if ranks.rank == ranks.world_size - 1 else last
        n_pieces = max(1, min(-(-n_others // _IDS_PER_BLOCK), places.nnz // (n_rows * _FEWEST_PER_PIECE)))
        width = -(-n_others // n_pieces)
        self._blocks: list[tuple[slice, list[_Tile]]] = []
        for start in range(first, last, _IDS_PER_BLOCK):
            rows = slice(start, min(start + _IDS_PER_BLOCK, last))
            pieces = [(left, places[rows, left : left + width]) for left in range(0, n_others, width)]
            tiles = [_Tile(*map(ranks.tensor, (each.indptr, each.indices + left, each.data))) for left, each in pieces]
            self._blocks.append((rows, tiles))
        self._ranks = ranks
        # Every sweep reuses these two large tables. New ones would cost a page fault for each page.
        self._products, self._grams = (torch.empty(0, device=ranks.device) for _ in range(2))
        self._values: list[list[Tensor]] = []

    def set_values(self, values: Tensor) -> None:
        """The standardised value of every rating."""
        self._values = [[values.index_select(0, tile.places) for tile in tiles] for _, tiles in self._blocks]

    def draw(
        self, rows: Tensor, others: Tensor, prior: Normal, precisions: Precisions, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The new table, and for each row the sum of its squared errors, weighted by the other side's precisions.

        Args:
            rows: The table as it stands.
            others: The other side's table.
            prior: The normal prior of the rows.
            precisions: Those of the ratings.
            noise: A table of standard normal numbers.
        """
        # A row's bias meets a constant 1, and the other side's bias is taken off the rating.
        inputs = _transposed(torch.cat([torch.ones_like(others[:1]), others[1:]]))
        weights = precisions.by_other[:, None]
        weighted = inputs * weights
        products = self._upper_products(inputs, weighted)
        drawn, squared_errors = torch.zeros_like(rows), torch.zeros_like(rows[0])
        for (ids, tiles), values in zip(self._blocks, self._values, strict=True):
            targets = [own - others[0].index_select(0, tile.others) for tile, own in zip(tiles, values, strict=True)]
            gram = _transposed(_sum_by_row(products, tiles, [None] * len(tiles)), self._grams)
            moment = _transposed(_sum_by_row(weighted, tiles, targets))
            squares = _sum_by_row(weights, tiles, [each.square_() for each in targets])[:, 0]
            # A row's own precision is a factor of all its sums, so the prior is divided by it instead.
            variance = 1 / precisions.by_row[ids]
            penalty, spread = prior.precision[:, None] * variance, noise[:, ids] * variance.sqrt()
            drawn[:, ids], explained = _draw_block(rows[:, ids], gram, moment, prior.means[:, ids], penalty, spread)
            squared_errors[ids] = squares - explained
        return self._ranks.add_up_(drawn), self._ranks.add_up_(squared_errors).clamp(min=0)

    def _upper_products(self, inputs: Tensor, weighted: Tensor) -> Tensor:
        """For each row y, the upper triangle of its weight times y y^T."""
        parts = _triangle(inputs.shape[1])
        self._products.resize_(len(inputs), parts[-1].stop)
        for start in range(0, len(inputs), _IDS_PER_BLOCK):
            block = slice(start, start + _IDS_PER_BLOCK)
            left, right, products = weighted[block], inputs[block], self._products[block]
            for k, part in enumerate(parts):
                torch.mul(left[:, k : k + 1], right[:, k:], out=products[:, part])
        return self._products


@functools.cache
def _triangle(size: int) -> list[slice]:
    """Where row k of an upper triangle stands, diagonal first, once the rows are laid end to end."""
    ends = np.cumsum(range(size, 0, -1)).tolist()
    return [slice(end - (size - k), end) for k, end in enumerate(ends)]


def _sum_by_row(table: Tensor, tiles: list[_Tile], weights: Sequence[Tensor | None]) -> Tensor:
    """For each row, the weighted sum of the table's entries for what it has rated."""
    sums = (
        embedding_bag(tile.others, table, tile.starts, mode="sum", per_sample_weights=weight, include_last_offset=True)
        for tile, weight in zip(tiles, weights, strict=True)
    )
    return functools.reduce(Tensor.add_, sums)


def _transposed(table: Tensor, into: Tensor | None = None) -> Tensor:
    """With a third dimension torch takes its general copy, which is threaded and here up to three times as fast."""
    into = table.new_empty(0) if into is None else into
    return into.resize_(1, *reversed(table.shape)).copy_(table[None].mT)[0]


def _draw_block(
    rows: Tensor, gram: Tensor, moment: Tensor, prior_mean: Tensor, penalty: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Draws one dimension at a time for all rows, which is far quicker than a Cholesky factor for each.

    Returns the rows, and by how much each lowers the sum of its squared targets.
    """
    parts = _triangle(len(rows))
    diagonal = torch.stack([gram[part.start] for part in parts])
    precision = diagonal + penalty
    # What each dimension's conditional mean and its noise owe to anything but the row's other dimensions.
    fixed = torch.addcmul(prior_mean * penalty, noise, precision.sqrt())
    drawn, remainder = torch.empty_like(moment), moment.clone()
    for k, part in enumerate(parts):
        with_later = gram[part.start + 1 : part.stop]
        owed_to_later = (with_later * rows[k + 1 :]).sum(0)
        torch.div(remainder[k] + fixed[k] - owed_to_later, precision[k], out=drawn[k])
        remainder[k + 1 :].addcmul_(with_later, drawn[k], value=-1)
    # With G the Gram matrix and b the moment, this is 2 x.b - x.G x, as `remainder` is b less G's lower part times x.
    return drawn, (drawn * (2 * remainder - diagonal * drawn)).sum(0)
