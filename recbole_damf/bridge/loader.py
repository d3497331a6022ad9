"""What `data_preparation` returns for our models: a light handle on one part of the dataset."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from recbole_damf.bridge.dataset import RatingDataset
from recbole_damf.bridge.reading.parts import TEST, TRAIN, VALID
from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import SettingsError

from recbole.config import Config
from recbole.data.dataloader import AbstractDataLoader, FullSortEvalDataLoader, NegSampleEvalDataLoader
from recbole.data.dataset import Dataset
from recbole.data.interaction import Interaction
from recbole.sampler.sampler import AbstractSampler

_EARLIER_PARTS = {VALID: (TRAIN,), TEST: (TRAIN, VALID)}


class LabeledBatch(Interaction):
    """Rated rows that also unpack as RecBole's batches of the mode `labeled` do: `(rows, None, None, None)`."""

    def __iter__(self) -> Iterator[Any]:
        return iter((Interaction(self.interaction), None, None, None))

    def __getitem__(self, index: Any) -> Any:
        return tuple(iter(self))[index] if isinstance(index, int) else super().__getitem__(index)


class RatingLoader:
    """Iterating gives the batches that a stock loader would. Training and scoring read `dataset` instead."""

    is_sequential = False

    def __init__(
        self, config: Config, dataset: RatingDataset, sampler: AbstractSampler | None, shuffle: bool = False
    ) -> None:
        self.config, self._dataset, self._sampler, self.shuffle = config, dataset, sampler, shuffle
        # `save_split_dataloaders` stores the state of these two.
        self.generator, self.sampler = torch.Generator(), SimpleNamespace(generator=None)
        self._history: tuple[list[Interaction], np.ndarray] | None = None
        self.update_config(config)

    def update_config(self, config: Config) -> None:
        self.config = config
        is_training = self.dataset.part == TRAIN
        self.set_batch_size((is_training and config["train_batch_size"]) or config["eval_batch_size"])

    def set_batch_size(self, batch_size: int) -> None:
        """For iterating only. Training follows the setting `train_batch_size`."""
        self.step = self.batch_size = batch_size

    @property
    def dataset(self) -> RatingDataset:
        return self._dataset

    @dataset.setter
    def dataset(self, dataset: RatingDataset) -> None:
        self._dataset = dataset

    @property
    def ratings(self) -> Ratings:
        return self.dataset.ratings

    @property
    def sample_size(self) -> int:
        return len(self.dataset)

    def __bool__(self) -> bool:
        return len(self.dataset) > 0

    def __len__(self) -> int:
        if self._ranks_catalogue:
            return len(ranking_loader(self.config, self.dataset, self._sampler))
        return -(-len(self.dataset) // self.step)

    def __iter__(self) -> Iterator[Any]:
        if self._ranks_catalogue:
            return iter(ranking_loader(self.config, self.dataset, self._sampler))
        batches = (self.dataset[start : start + self.step] for start in range(0, len(self.dataset), self.step))
        return batches if self.dataset.part == TRAIN else (LabeledBatch(rows.interaction) for rows in batches)

    @property
    def _ranks_catalogue(self) -> bool:
        """RecBole gives an evaluation loader a sampler only if its metrics rank the catalogue."""
        return bool(self) and self._sampler is not None

    @property
    def uid_field(self) -> str:
        return self.dataset.uid_field

    @property
    def iid_field(self) -> str:
        return self.dataset.iid_field

    @property
    def uid_list(self) -> torch.Tensor:
        """The users who have rows here."""
        return self.dataset.inter_feat[self.uid_field].unique()

    @property
    def uid2items_num(self) -> np.ndarray:
        return np.bincount(self.dataset.inter_feat[self.uid_field], minlength=self.dataset.user_num)

    @property
    def uid2positive_item(self) -> np.ndarray:
        """The items that each user rated here."""
        return self._items_by_user([self.ratings])

    @property
    def uid2history_item(self) -> np.ndarray:
        """The items that `full_sort_topk` leaves out for each user, which are those that RecBole's metrics do."""
        parts = self.dataset.parts
        names = () if self.config["repeatable"] else _EARLIER_PARTS.get(self.dataset.part or TRAIN, ())
        earlier = [parts[name] for name in names if name in parts]
        # Scripts ask once for each user, so the answer is kept for as long as the parts hold the same rows.
        rows = [part.inter_feat for part in (*earlier, self.dataset)]
        if self._history is None or self._history[0] != rows:
            history = Ratings.joined([self.ratings[:0], *(part.ratings for part in earlier)])
            if not self.dataset.is_uniform:
                history = history[~history.is_among([self.ratings])]
            self._history = rows, self._items_by_user([history])
        return self._history[1]

    def _items_by_user(self, parts: list[Ratings]) -> np.ndarray:
        rated = Ratings.joined(parts).pattern(self.dataset.user_num - 1, self.dataset.item_num - 1)
        counts = [0, *np.diff(rated.indptr).tolist()]
        by_user = np.empty(len(counts), dtype=object)
        for user, items in enumerate(torch.from_numpy(rated.indices).long().add(1).split(counts)):
            by_user[user] = items
        return by_user


def ranking_loader(config: Config, dataset: Dataset, sampler: AbstractSampler) -> AbstractDataLoader:
    """RecBole's own loader for its ranking metrics. It gets a copy of the rows, because it reorders them."""
    is_full = config["eval_args"]["mode"].get(sampler.phase, "full") == "full"
    loader_class = FullSortEvalDataLoader if is_full else NegSampleEvalDataLoader
    return loader_class(config, dataset.copy(dataset.inter_feat[:]), sampler)


def dataset_of(loader: RatingLoader | AbstractDataLoader) -> RatingDataset:
    """The rows that a loader holds. It may be ours or one of RecBole's."""
    dataset = getattr(loader, "dataset", None)
    if not isinstance(dataset, RatingDataset):
        raise SettingsError(
            "These loaders were prepared for another model. Call create_dataset and data_preparation with "
            "this model's config."
        )
    return dataset
