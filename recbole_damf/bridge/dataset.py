"""RecBole's `Dataset` for our models: ratings as they are, ids as text, and the MCAR sample beside them."""

import functools
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from recbole_damf.bridge.config.rules import PROPENSITY_FIELD
from recbole_damf.data.atomic_reader import AtomicFile
from recbole_damf.data.folder import MCAR_PART, PARTS, part_file, read_record
from recbole_damf.data.ratings import Ratings, Study, TrainingData, fingerprint_of
from recbole_damf.data.safe_write import recover_folder
from recbole_damf.errors import DataError, SettingsError, did_you_mean

from recbole.data.dataset import Dataset
from recbole.utils import FeatureSource, FeatureType

_FILTERS = ("rm_dup_inter", "val_interval", "user_inter_num_interval", "item_inter_num_interval")
_SPLITTING = ("split", "order", "group_by")

logger = logging.getLogger(__name__)


class RatingDataset(Dataset):
    """After `build`, each part knows its `ratings`, the whole `study`, and the parts that come `earlier`."""

    study: Study
    ratings: Ratings
    earlier: list[Ratings]
    training_part: "RatingDataset"

    def _load_data(self, name: str, path: str) -> None:
        folder = Path(path)
        recover_folder(folder)
        if not folder.is_dir():
            self._download()
        self.record = read_record(folder, name) or {}
        parts = self.config["benchmark_filename"]
        if parts is None and (self.record or not (folder / f"{name}.inter").is_file()):
            parts = PARTS
        self.uniform_test = False
        if parts is not None:
            self._use_parts(folder, name, list(parts))
        super()._load_data(name, path)
        if not self.uniform_test:
            _say_test_is_biased(name, path)

    def _use_parts(self, folder: Path, name: str, parts: list[str]) -> None:
        if len(parts) != 3 and parts[3:] != [MCAR_PART]:
            raise SettingsError(f"benchmark_filename must name a train, a valid and a test file, not {parts}.")
        has_sample = part_file(folder, name, MCAR_PART).is_file() or MCAR_PART in self.record.get("counts", ())
        if has_sample and MCAR_PART not in parts:
            parts.append(MCAR_PART)
        for part in parts:
            if not part_file(folder, name, part).is_file():
                raise DataError(
                    f"{part_file(folder, name, part)} is missing. Check the dataset's name, or make the "
                    "dataset with `recbole-damf convert`."
                )
        self.benchmark_filename_list = parts
        self.uniform_test = self.record.get("uniform_test", has_sample) and parts[2] in (PARTS[2], MCAR_PART)
        given = self.config.external_config_dict
        ignored = [key for key in _FILTERS if given.get(key) not in (None, "[0,inf)")]
        ignored += [f"eval_args.{key}" for key in _SPLITTING if key in given.get("eval_args", ())]
        if ignored:
            logger.warning("%s is already split into files, so this is ignored: %s.", name, ", ".join(ignored))

    def _download(self) -> None:
        folder = Path(self.dataset_path)
        if self._get_download_url("url", allow_none=True):
            try:
                super()._download()
            except OSError as error:
                raise DataError(f"RecBole cannot download {folder.name}: {error}. Put it in {folder}.") from error
            except (ValueError, RuntimeError):
                # Once it has the files, RecBole waits for a process group that does not exist.
                if not folder.is_dir():
                    raise
            return
        near = did_you_mean(folder.name, [path.name for path in folder.parent.glob("*/")])
        raise DataError(
            f"There is no dataset at {folder}.{near} Make it with `recbole-damf convert` or "
            "`recbole-damf simulate`, or set data_path to the folder that holds it."
        )

    def _load_feat(self, filepath: str, source: Any) -> pd.DataFrame | None:
        if source != FeatureSource.INTERACTION:
            return super()._load_feat(filepath, source)
        file = AtomicFile(Path(filepath), self.config["field_separator"], self.config["encoding"])
        wanted = (self.config["load_col"] or {"inter": "*"})["inter"]
        unwanted = (self.config["unload_col"] or {}).get("inter", ())
        columns = [
            name
            for name, kind in file.types.items()
            if (wanted == "*" or name in (*wanted, PROPENSITY_FIELD))
            and name not in unwanted
            and not kind.endswith("seq")
        ]
        frame = file.read(columns, self.uid_field, self.iid_field, self.config["RATING_FIELD"])
        for name in columns:
            self.set_field_property(name, FeatureType(file.types[name]), source, 1)
        expected = self.record.get("counts", {}).get(Path(filepath).suffixes[-2:][0][1:], len(frame))
        if expected != len(frame):
            logger.warning("%s has %d ratings, and was written with %d.", filepath, len(frame), expected)
        return frame

    def _fill_nan(self) -> None:
        """A blank propensity stays blank, and is refused if it is ever used."""
        propensities = self.inter_feat.pop(PROPENSITY_FIELD) if PROPENSITY_FIELD in self.inter_feat else None
        super()._fill_nan()
        if propensities is not None:
            self.inter_feat[PROPENSITY_FIELD] = propensities

    def build(self) -> list["RatingDataset"]:
        if not hasattr(self, "_parts"):
            # The split follows the seed alone, so that a reloaded model meets the same test set.
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(self.config["seed"])
                parts = super().build()
            for part in parts:
                part.ratings = part._as_ratings()
            train, valid, test, *sample = (part.ratings for part in parts)
            data = TrainingData(self.user_num - 1, self.item_num - 1, train, valid, *sample)
            simulated = bool(self.record.get("simulated"))
            self.study = Study(self.dataset_name, data, test, *self.ids(), self.uniform_test, simulated)
            for part, earlier in zip(parts, ([], [train], [train, valid, *sample]), strict=False):
                part.study, part.earlier, part.training_part = self.study, earlier, parts[0]
            self._parts = parts[:3]
        return self._parts

    def _as_ratings(self) -> Ratings:
        """Without RecBole's padding id."""
        columns = self.inter_feat
        known = PROPENSITY_FIELD in columns and self.field2type[PROPENSITY_FIELD] == FeatureType.FLOAT
        return Ratings(
            columns[self.uid_field].numpy() - 1,
            columns[self.iid_field].numpy() - 1,
            columns[self.config["RATING_FIELD"]].numpy(),
            columns[PROPENSITY_FIELD].numpy() if known else None,
        )

    def ids(self) -> tuple[list[str], list[str]]:
        return self.field2id_token[self.uid_field][1:].tolist(), self.field2id_token[self.iid_field][1:].tolist()

    def ids_fingerprint(self) -> str:
        return fingerprint_of(self.ids())

    @property
    def avg_actions_of_users(self) -> float:
        return self._actions_per(self.uid_field)

    @property
    def avg_actions_of_items(self) -> float:
        return self._actions_per(self.iid_field)

    def _actions_per(self, field: str) -> float:
        return len(self.inter_feat) / max(1, int(np.count_nonzero(np.bincount(self.inter_feat[field]))))


@functools.cache
def _say_test_is_biased(name: str, _: str) -> None:
    logger.warning(
        "The test split of %s is not uniformly sampled: it is as biased as the log, so a debiased model "
        "will look worse on it than it is.",
        name,
    )
