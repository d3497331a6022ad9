"""Our datasets, and users' own loaders, as a LightningDataModule."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from recbole_damf.core.checks import check_weights_can_return
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.loaders import OneBatch, check_ids, read_whole, tensors_of
from recbole_damf.core.module import RatingModule
from recbole_damf.data.ratings import Ratings, Study, TrainingData
from recbole_damf.datasets.dataset_options import DATA_PATH
from recbole_damf.errors import DataError, SettingsError


class RatingsDataModule(pl.LightningDataModule):
    """Ratings for a Lightning Trainer. Our modules take the whole log from it, and any other module gets batches.

    >>> data = RatingsDataModule("films")
    >>> Trainer(max_epochs=60, barebones=True).fit(DAMF(), datamodule=data)

    Args:
        data: A dataset's name, a `Study` or a `TrainingData`.
        data_path: The folder that holds datasets.
        batch_size: The rows in a batch of `(users, items, ratings)`, for modules that are not ours.
        settings: For a dataset's name, those of `load_dataset`. `features` and `seed` follow the module's.
    """

    def __init__(self, data: Any, data_path: str | Path = DATA_PATH, batch_size: int = 1024, **settings: Any) -> None:
        super().__init__()
        if not isinstance(data, str | Study | TrainingData):
            raise SettingsError(
                f"RatingsDataModule takes a dataset's name, a Study or a TrainingData, not a {type(data).__name__}. "
                "For loaders, use RatingsDataModule.from_loaders."
            )
        if settings and not isinstance(data, str):
            raise SettingsError(f"This data is loaded already, so it takes no settings. Remove {', '.join(settings)}.")
        self._name = data if isinstance(data, str) else ""
        self._loaded = None if isinstance(data, str) else data
        self._settings = {"data_path": data_path, **settings}
        self._test_loader: Iterable[Any] | None = None
        self.batch_size = batch_size

    @classmethod
    def from_loaders(
        cls,
        train: Iterable[Any],
        valid: Iterable[Any] | None = None,
        test: Iterable[Any] | None = None,
        *,
        n_users: int | None = None,
        n_items: int | None = None,
    ) -> Self:
        """From loaders of `(users, items, ratings)`, with users and items numbered from 0.

        Args:
            train: It is read once, now.
            valid: It is read once, now.
            test: It is read only by `trainer.test` and `trainer.predict`.
            n_users: Unset: one more than the highest user in the first two loaders.
            n_items: The same for items.
        """
        loaders = {"the training loader": train, "the validation loader": valid}
        parts = {name: read_whole(loader, name) for name, loader in loaders.items() if loader is not None}
        log = Ratings.joined(list(parts.values()))
        shape = n_users or int(log.users.max()) + 1, n_items or int(log.items.max()) + 1
        for name, part in parts.items():
            check_ids(part.users, part.items, shape, name)
        made = cls(TrainingData(*shape, parts["the training loader"], parts.get("the validation loader")))
        made._test_loader = test
        return made

    @property
    def training(self) -> TrainingData:
        """All that a method may see, with `n_users` and `n_items`."""
        source = self.source()
        return source.training if isinstance(source, Study) else source

    def source(self, settings: CommonSettings | None = None) -> Study | TrainingData:
        """The data as it was given, or the dataset, which is loaded at its first use.

        Args:
            settings: A module's. As in `train`, its `features` read the side files, and its `seed` makes any split.
        """
        settings = settings or ((module := self._running_module) and module.settings) or None
        if self._name and settings and settings.features and "features" not in self._settings:
            self._settings["features"], self._loaded = True, None
        if self._name and settings and self._loaded is None:
            self._settings.setdefault("seed", settings.seed)
        if self._loaded is None:
            # Only a dataset's files need RecBole, whose import takes seconds.
            from recbole_damf.bridge.loading import load_dataset

            self._loaded = load_dataset(self._name, **self._settings)
        return self._loaded

    def setup(self, stage: str) -> None:
        # Lightning sets the callbacks up before the module, and some of them copy it.
        if (module := self._running_module) and stage == "fit" and not module.has_data:
            check_weights_can_return(module.trainer, type(module).__name__)
            module.take_data(self)

    def train_dataloader(self) -> Any:
        if module := self._running_module:
            module.check_same_data(self)
            return module.train_dataloader()
        return self._loader(self.training.train, shuffle=True)

    def val_dataloader(self) -> Any:
        return self._loader(self.training.valid)

    def test_dataloader(self) -> Any:
        if self._test_loader is not None:
            return _Batches(self._test_loader) if isinstance(self._test_loader, list | tuple) else self._test_loader
        if not isinstance(source := self.source(), Study) or not source.test:
            raise DataError("This data module has no test ratings. Give the Trainer a loader of them.")
        return self._loader(source.test)

    def predict_dataloader(self) -> Any:
        return self.test_dataloader()

    @property
    def _running_module(self) -> RatingModule | None:
        module = self.trainer.lightning_module if self.trainer and self.trainer.state.status == "running" else None
        return module if isinstance(module, RatingModule) else None

    def _loader(self, ratings: Ratings | None, shuffle: bool = False) -> Any:
        if module := self._running_module:
            if not module.has_network:
                # No checkpoint has brought one, and a later fit must be able to train it.
                with torch.inference_mode(False):
                    module.take_data(self)
            module.check_same_ids(self)
        if module or not ratings:
            return OneBatch(ratings)
        return DataLoader(TensorDataset(*tensors_of(ratings)), self.batch_size, shuffle)


class _Batches:
    """Lightning would take a list of batches for a list of loaders."""

    def __init__(self, batches: Iterable[Any]) -> None:
        self._batches = batches

    def __iter__(self) -> Any:
        return iter(self._batches)
