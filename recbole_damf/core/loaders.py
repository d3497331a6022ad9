"""Between Lightning's loaders, whose batches are `(users, items, ratings)`, and our `Ratings`."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, SequentialSampler

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import DataError

_COLUMNS = ("users", "items", "ratings")

logger = logging.getLogger(__name__)


class OneBatch:
    """A loader with all these ratings in one batch, on every rank. Without ratings, it has no batch."""

    def __init__(self, ratings: Ratings | None) -> None:
        self.ratings = ratings

    def __len__(self) -> int:
        return int(bool(self.ratings))

    def __iter__(self) -> Iterator[list[Tensor]]:
        if self.ratings:
            yield tensors_of(self.ratings)


def tensors_of(ratings: Ratings) -> list[Tensor]:
    return [torch.from_numpy(column) for column in (ratings.users, ratings.items, ratings.values)]


def ratings_in(batch: object, where: str) -> Ratings:
    if not isinstance(batch, list | tuple) or len(batch) != len(_COLUMNS):
        raise _other_form(batch, where, "(users, items, ratings)")
    users, items, values = (column.cpu() for column in _checked_columns(batch, where))
    return Ratings(users.numpy(), items.numpy(), values.detach().float().numpy())[np.arange(len(users))]


def pairs_in(batch: object, where: str) -> list[Tensor]:
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        raise _other_form(batch, where, "(users, items, ...)")
    return _checked_columns(batch[:2], where)


def _checked_columns(batch: Sequence[Any], where: str) -> list[Tensor]:
    columns = []
    for name, given in zip(_COLUMNS, batch, strict=False):
        try:
            column = torch.atleast_1d(torch.as_tensor(given))
        except (TypeError, ValueError, RuntimeError):
            raise DataError(f"The {name} in {where} are no numbers. Number users and items from 0.") from None
        if name != "ratings" and column.numel() and (column.is_floating_point() or column.dtype == torch.bool):
            raise DataError(f"The {name} in {where} are {column.dtype}. Give whole numbers from 0.")
        columns.append(column.squeeze(1) if column.ndim == 2 else column)
    if any(column.shape != columns[0].shape or column.ndim != 1 for column in columns):
        shapes = ", ".join(str(tuple(column.shape)) for column in columns)
        raise DataError(f"The columns of {where} have the shapes {shapes}. Give flat ones of one length.")
    return [columns[0].long(), columns[1].long(), *columns[2:]]


def _other_form(batch: object, where: str, wanted: str) -> DataError:
    size = f" of {len(batch)}" if isinstance(batch, list | tuple) else ""
    return DataError(f"A batch of {where} is a {type(batch).__name__}{size}. Each must be {wanted}, as tensors.")


def check_ids(users: Any, items: Any, shape: tuple[int, int], where: str) -> None:
    for side, ids, count in zip(("user", "item"), (users, items), shape, strict=True):
        outside = ids[(ids < 0) | (ids >= count)]
        if len(outside):
            raise DataError(
                f"There is a {side} {int(outside[0])} in {where}, and the model's {side}s are numbered from 0 to "
                f"{count - 1}. Number them as for training, and count them all in n_{side}s."
            )


def empty_loader(where: str) -> DataError:
    return DataError(f"There are no rows in {where}: it is empty. Check its dataset and any filters.")


def read_whole(loader: Iterable[object], where: str) -> Ratings:
    """Shuffled rows are sorted, so that every rank and every resumed run has the same data."""
    if isinstance(loader, DataLoader) and isinstance(loader.sampler, DistributedSampler):
        raise DataError(f"Every rank needs all rows of {where}. Remove its DistributedSampler.")
    if isinstance(loader, DataLoader) and loader.drop_last:
        logger.warning("The rows of an incomplete last batch are left out of %s. Set drop_last=False.", where)
    parts = [ratings_in(batch, where) for batch in loader]
    if not any(parts):
        raise empty_loader(where)
    ratings = Ratings.joined(parts)
    if isinstance(loader, DataLoader) and not isinstance(loader.sampler, SequentialSampler):
        return ratings[np.lexsort((ratings.values, ratings.items, ratings.users))]
    return ratings


def rows_of_all_ranks(batches: list[Ratings], loader: object) -> list[Ratings]:
    """Each of the loader's rows once, from the batches that this rank got. Every rank makes this call."""
    shares = [batches] * dist.get_world_size()
    dist.all_gather_object(shares, _without_padding(batches, loader))
    contents = {Ratings.joined(share).sorted_by_pair().fingerprint() if share else "" for share in shares}
    # Lightning shares out only a DataLoader. Any other loader may give every rank all its rows.
    if len(contents) == 1:
        return shares[0]
    pairs = np.concatenate([np.unique(Ratings.joined(share).pair_keys) for share in shares if share])
    if (repeats := len(pairs) - len(np.unique(pairs))) and dist.get_rank() == 0:
        logger.warning(
            "%d pair(s) reached more than one rank, and count twice. For exact scores, use one device, or set "
            "use_distributed_sampler=False.",
            repeats,
        )
    return [batch for share in shares for batch in share]


def _without_padding(batches: list[Ratings], loader: object) -> list[Ratings]:
    """A `DistributedSampler` repeats samples until all ranks have equally many."""
    if not (batches and isinstance(loader, DataLoader) and isinstance(sampler := loader.sampler, DistributedSampler)):
        return batches
    own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    if loader.batch_size is None:
        return batches[:own]
    rows = Ratings.joined(batches)
    return [rows[:own] if len(rows) == len(sampler) else rows]
