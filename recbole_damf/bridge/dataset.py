"""RecBole's `Dataset` for our models. Its rows live in `inter_feat` alone, and are read from there at each use."""

import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Self

import numpy as np
import pandas as pd

from recbole_damf.bridge.reading.files import EXACT_TIME_FIELD, PROPENSITY_FIELD, RatingFiles
from recbole_damf.bridge.reading.parts import TEST, TRAIN, VALID
from recbole_damf.data.ratings import Ratings, Study, TrainingData
from recbole_damf.datasets.folder import MCAR_PART, PARTS
from recbole_damf.errors import DataError
from recbole_damf.model.seeding import seeded

from recbole.data.dataset import Dataset
from recbole.data.interaction import Interaction
from recbole.utils import FeatureType


class RatingDataset(RatingFiles):
    """A whole dataset, or one part of it. A `copy` with other rows stays the same part."""

    # `build` sets these: which part this is, and all the parts by name.
    part: str | None = None
    parts: Mapping[str, "RatingDataset"] = MappingProxyType({})
    # The parts of the log as they were split, whatever a script does to them later.
    log_as_split: Sequence["RatingDataset"] = ()

    def build(self) -> list["RatingDataset"]:
        """The training, validation and test parts. A part that the dataset lacks is empty."""
        self._change_feat_format()
        if self.layout.files and len(self) != sum(self.file_size_list):
            raise DataError(
                f"{self.dataset_name} is split by its files, so its rows cannot be changed before the split. "
                "Change a part instead, as in train_data.dataset.copy(rows)."
            )
        # RecBole reorders the rows in place, and a second call should give the same split.
        whole = self.detached()
        # The split follows the seed alone, so that a reloaded model meets the same test set.
        with seeded(self.config["seed"]):
            built = dict(zip(self.layout.files or PARTS, whole._split(), strict=True))
        self._link({name: self.copy(self.inter_feat[:0]) for name in PARTS} | built)
        return [self.parts[name] for name in PARTS]

    def _split(self) -> list["RatingDataset"]:
        return super().build()

    def _change_feat_format(self) -> None:
        if isinstance(self.inter_feat, pd.DataFrame):
            super()._change_feat_format()

    def _link(self, parts: dict[str, "RatingDataset"]) -> None:
        self.parts = parts
        for name, part in parts.items():
            part.part, part.parts = name, parts
        log_as_split = [part.detached() for part in self.log_parts()]
        for part in parts.values():
            part.log_as_split = log_as_split

    def detached(self) -> Self:
        """A copy whose rows can be reordered without reordering these."""
        return self.copy(Interaction(dict(self.inter_feat.interaction)))

    @property
    def ratings(self) -> Ratings:
        """The rows as they are now, without RecBole's padding id."""
        rows = self.inter_feat
        users, items = np.asarray(rows[self.uid_field]), np.asarray(rows[self.iid_field])
        if len(users) and min(users.min(), items.min()) < 1:
            raise DataError("Some rows have the id 0, which is RecBole's padding. Get ids from dataset.token2id.")
        known = PROPENSITY_FIELD in rows and self.field2type.get(PROPENSITY_FIELD) != FeatureType.TOKEN
        propensities = np.asarray(rows[PROPENSITY_FIELD]) if known else None
        times = np.asarray(rows[EXACT_TIME_FIELD]).view(float) if EXACT_TIME_FIELD in rows else None
        return Ratings(users - 1, items - 1, np.asarray(rows[self.config["RATING_FIELD"]]), propensities, times)

    @property
    def is_uniform(self) -> bool:
        """Whether this part was sampled uniformly, and so is no part of the log."""
        return self.part in self.layout.uniform

    def log_parts(self) -> list["RatingDataset"]:
        """The parts that were cut from the log. A file that serves twice counts once."""
        by_file = {self.layout.files.get(name, name): part for name, part in self.parts.items()}
        return [part for part in by_file.values() if not part.is_uniform]

    def log_before(self) -> list[Ratings]:
        """The parts of the log that a model may have met before this one, with the training part first."""
        return [part.ratings for part in self.log_parts() if part.part not in (self.part, TEST) and len(part)]

    def rest_of_log(self, valid: "RatingDataset | None") -> list[Ratings]:
        """The log's rows outside the training part. `valid` stands in for the part that it was taken from."""
        files = self.layout.files
        taken = {files.get(name, name) for name in (TRAIN, valid.part if valid else None) if name}
        rest = [part for part in self.log_parts() if files.get(str(part.part), part.part) not in taken]
        return [part.ratings for part in (valid, *rest) if part and not part.is_uniform]

    def training_data(self, valid: Ratings | None = None) -> TrainingData:
        """These rows as the training ratings, with the dataset's MCAR sample and features."""
        train = self.ratings
        log_size = max(sum(map(len, self.log_as_split)), len(train), 1)
        return TrainingData(
            self.user_num - 1,
            self.item_num - 1,
            train,
            valid,
            self.parts[MCAR_PART].ratings if MCAR_PART in self.parts else None,
            user_features=self.features.get("user", ()),
            item_features=self.features.get("item", ()),
            train_share=len(train) / log_size,
        )

    @property
    def study(self) -> Study:
        """All parts, as `build` made them."""
        return self.study_with(self.parts[TRAIN].training_data(self.parts[VALID].ratings))

    def study_with(self, training: TrainingData) -> Study:
        """The dataset's ids, titles and test ratings around this training data."""
        return Study(
            self.dataset_name,
            training,
            self.parts[TEST].ratings if self.parts else training.train[:0],
            *self.ids(),
            uniform_test=TEST in self.layout.uniform,
            simulated=bool(self.record.get("simulated")),
            item_titles=self.item_titles,
            reading=self.record.get("reading") or {},
            threshold=self.record.get("threshold"),
        )

    # RecBole counts these in Python, each time that it prints a dataset.
    @property
    def avg_actions_of_users(self) -> float:
        return self._actions_per(self.uid_field)

    @property
    def avg_actions_of_items(self) -> float:
        return self._actions_per(self.iid_field)

    def _actions_per(self, field: str) -> float:
        return len(self.inter_feat) / max(1, int(np.count_nonzero(np.bincount(self.inter_feat[field]))))


@functools.cache
def dataset_class(asked: type) -> type:
    """Ours in place of RecBole's `Dataset`, and ours on top of a user's subclass of it."""
    if issubclass(asked, RatingDataset):
        return asked
    return RatingDataset if asked is Dataset else type(asked.__name__, (RatingDataset, asked), {})
