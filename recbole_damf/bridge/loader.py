"""What `data_preparation` returns for our models: a light handle on one part of the dataset."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from recbole_damf.bridge.dataset import RatingDataset
from recbole_damf.data.ratings import items_by_user

from recbole.data.dataloader import FullSortEvalDataLoader, NegSampleEvalDataLoader
from recbole.data.interaction import Interaction


class RatingLoader:
    """Training makes its own batches from `ratings`. Iterating gives the rows as RecBole's interactions."""

    is_sequential = False

    def __init__(self, config: Any, dataset: RatingDataset, sampler: Any, shuffle: bool = False) -> None:
        self.config, self._sampler = config, sampler
        self.dataset = self._dataset = dataset
        self.ratings = dataset.ratings
        self.step = config["eval_batch_size"]

    def __len__(self) -> int:
        return -(-len(self.dataset) // self.step)

    def __iter__(self) -> Iterator[Interaction]:
        return (self.dataset[start : start + self.step] for start in range(0, len(self.dataset), self.step))

    @cached_property
    def uid2history_item(self) -> np.ndarray:
        """The items that each user rated in earlier parts, which `full_sort_topk` leaves out."""
        data = self.dataset.study.training
        rated = items_by_user(self.dataset.earlier or [self.ratings[:0]], data.n_users, data.n_items)
        counts = [0, *np.diff(rated.indptr).tolist()]
        history = np.empty(len(counts), dtype=object)
        for user, items in enumerate(torch.from_numpy(rated.indices).long().add(1).split(counts)):
            history[user] = items
        return history

    @cached_property
    def for_catalogue_ranking(self) -> Any:
        """RecBole's own loader, on a copy, since it reorders the rows."""
        full = self.config["eval_args"]["mode"][self._sampler.phase] == "full"
        rows = self.dataset.copy(Interaction(dict(self.dataset.inter_feat.interaction)))
        return (FullSortEvalDataLoader if full else NegSampleEvalDataLoader)(self.config, rows, self._sampler)
