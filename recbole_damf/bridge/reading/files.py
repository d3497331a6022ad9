"""How RecBole's `Dataset` reads files for our models: ratings as they are, ids as text, and any side tables."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from recbole_damf.bridge.config.checks import check_conflicts
from recbole_damf.bridge.config.keys import report_unused_by_files
from recbole_damf.bridge.reading.parts import Layout, files_signature, find_layout
from recbole_damf.bridge.reading.side_tables import SIDES, SideFile, choose_features, read_side_file, wanted_fields
from recbole_damf.data.features import Feature
from recbole_damf.datasets.folder import read_record
from recbole_damf.errors import DataError, did_you_mean
from recbole_damf.io.atomic_reader import AtomicFile
from recbole_damf.io.safe_write import recover_folder
from recbole_damf.io.tables.ids import id_problems, warn_of_doubtful_ids

from recbole.config import Config
from recbole.data.dataset import Dataset
from recbole.data.interaction import Interaction
from recbole.utils import FeatureSource, FeatureType

PROPENSITY_FIELD = "propensity"
# The times as read, which RecBole rounds to steps of 128 s. It holds their bits, for devices without doubles.
EXACT_TIME_FIELD = "exact_time"

logger = logging.getLogger(__name__)


class RatingFiles(Dataset):
    """RecBole's steps of loading, in the order in which it takes them."""

    record: dict[str, Any]
    layout: Layout
    features: dict[str, list[Feature]]
    item_titles: list[str] | None

    def ids(self) -> tuple[list[str], list[str]]:
        """The users' and the items' own ids, without RecBole's padding."""
        return self.field2id_token[self.uid_field][1:].tolist(), self.field2id_token[self.iid_field][1:].tolist()

    def is_current(self, config: Config) -> bool:
        """Whether loading with this config would read the files as they were read for this dataset."""
        return self._signature == _signature_of(config)

    def _load_data(self, name: str, path: str) -> None:
        check_conflicts(self.config.final_config_dict, self.config["model"])
        folder = Path(path)
        recover_folder(folder)
        if not folder.is_dir():
            self._download()
        self._signature = _signature_of(self.config)
        self._rating_columns: list[str] = []
        self.record = read_record(folder, name) or {}
        self.layout = find_layout(folder, name, self.record, self.config["benchmark_filename"])
        if self.layout.files:
            self.benchmark_filename_list = list(self.layout.files.values())
            report_unused_by_files(self.config)
        super()._load_data(name, path)
        self._side_tables = self._read_feature_tables() if self.config["features"] else {}

    def _download(self) -> None:
        folder = Path(self.dataset_path)
        if not self._get_download_url("url", allow_none=True):
            near = did_you_mean(folder.name, [path.name for path in folder.parent.glob("*/")])
            raise DataError(
                f"There is no dataset at {folder}.{near} Make it with `recbole-damf convert` or "
                "`recbole-damf simulate`, or set data_path to the folder that holds it."
            )
        try:
            super()._download()
        except OSError as error:
            raise DataError(f"RecBole cannot download {folder.name}: {error}. Put it in {folder}.") from error
        except (ValueError, RuntimeError):
            # Once it has the files, RecBole waits for a process group that does not exist.
            if not folder.is_dir():
                raise

    def _load_feat(self, filepath: str, source: FeatureSource) -> pd.DataFrame | None:
        if source == FeatureSource.INTERACTION:
            return self._load_ratings(filepath)
        frame = super()._load_feat(filepath, source)
        field = {FeatureSource.USER: self.uid_field, FeatureSource.ITEM: self.iid_field}.get(source)
        if frame is not None and field in frame and frame[field].hasnans:
            # RecBole has taken an id such as `NA` for a blank, and would drop its ratings.
            ids = self._open(filepath).read_as_text()[field]
            frame[field] = ids.where(ids != "")
        return frame

    def _open(self, filepath: str) -> AtomicFile:
        return AtomicFile(Path(filepath), self.config["field_separator"], self.config["encoding"])

    def _load_ratings(self, filepath: str) -> pd.DataFrame:
        file = self._open(filepath)
        self._rating_columns = list(file.types)
        wanted = (self.config["load_col"] or {"inter": "*"})["inter"]
        unwanted = (self.config["unload_col"] or {}).get("inter", ())
        columns = [name for name in file.types if wanted == "*" or name in (*wanted, PROPENSITY_FIELD)]
        columns = [name for name in columns if name not in unwanted and not file.types[name].endswith("seq")]
        frame = file.read(columns, self.uid_field, self.iid_field, self.config["RATING_FIELD"])
        for name in columns:
            self.set_field_property(name, FeatureType(file.types[name]), FeatureSource.INTERACTION, 1)
        part = Path(filepath).stem.rpartition(".")[2]
        expected = self.record.get("counts", {}).get(part, len(frame))
        if expected != len(frame):
            logger.warning("%s has %d ratings, and was written with %d.", filepath, len(frame), expected)
        return frame

    def _read_feature_tables(self) -> dict[str, SideFile]:
        tables = {side: read_side_file(self.config, side) for side in SIDES}
        return {side: table for side, table in tables.items() if table and wanted_fields(self.config, side, table)}

    def _data_processing(self) -> None:
        super()._data_processing()
        if not self.record:
            self._warn_of_doubtful_ids()
        for side, table in self._side_tables.items():
            self._number_unrated(side, table)
        ids = dict(zip(SIDES, self.ids(), strict=True))
        self.features = {}
        if self.config["features"]:
            self.features = choose_features(self.config, self._side_tables, ids, self._rated_ids())
            self._report_context()
        self.item_titles = self._read_titles(ids["item"])
        del self._side_tables

    def _warn_of_doubtful_ids(self) -> None:
        """As `convert` does for our own datasets. Here no flag could skip an id that has lost digits, so it stays."""
        for side, ids in zip(SIDES, self.ids(), strict=True):
            warn_of_doubtful_ids(self.dataset_name, side, ids)
            if problems := id_problems(ids):
                logger.warning("%s: the %s %s.", self.dataset_name, side, next(iter(problems.values())))

    def _rated_ids(self) -> dict[str, list[str]]:
        fields = zip(SIDES, (self.uid_field, self.iid_field), strict=True)
        return {side: self.field2id_token[field][self.inter_feat[field].unique()].tolist() for side, field in fields}

    def _report_context(self) -> None:
        """Names the columns beside the ratings, such as a device, that `load_col` asks for and no model uses."""
        asked = (self.config["load_col"] or {"inter": "*"}).get("inter", ())
        used = {self.uid_field, self.iid_field, self.time_field, self.config["RATING_FIELD"], PROPENSITY_FIELD}
        unused = [name for name in self._rating_columns if name not in used and (asked == "*" or name in asked)]
        if unused:
            logger.warning(
                "Not used: %s, of the ratings' file. Features describe users and items, and not single ratings.",
                ", ".join(unused),
            )

    def _filter_inter_by_user_or_item(self) -> None:
        super()._filter_inter_by_user_or_item()
        # It is on by default, yet `features: true` by itself should cost no ratings.
        if self.config.external_config_dict.get("filter_inter_by_user_or_item"):
            for table in self._side_tables.values():
                described = self.inter_feat[table.cells.index.name].isin(table.cells.index)
                self.inter_feat.drop(self.inter_feat.index[~described], inplace=True)

    def _fill_nan(self) -> None:
        """A blank propensity stays blank, and is refused if it is ever used."""
        propensities = self.inter_feat.pop(PROPENSITY_FIELD) if PROPENSITY_FIELD in self.inter_feat else None
        times = self.inter_feat.get(self.time_field)
        # RecBole fills a blank time with the mean.
        self._filled_time = times.mean() if times is not None and times.dtype.kind == "f" and times.hasnans else np.nan
        super()._fill_nan()
        if propensities is not None:
            self.inter_feat[PROPENSITY_FIELD] = propensities

    def _dataframe_to_interaction(self, data: pd.DataFrame) -> Interaction:
        rows = super()._dataframe_to_interaction(data)
        has_times = self.time_field in data and self.field2type.get(self.time_field) == FeatureType.FLOAT
        if has_times and self.uid_field in data and self.iid_field in data:
            times = data[self.time_field].to_numpy(float)
            times = np.where(times == self._filled_time, np.nan, times)
            rows[EXACT_TIME_FIELD] = torch.from_numpy(times.view(np.int64))
        return rows

    def _number_unrated(self, side: str, table: SideFile) -> None:
        """Ids that only the side file has come last, so that the rated ones keep their numbers."""
        if getattr(self, f"{side}_feat") is not None:
            # RecBole has loaded the file too, and has done the same.
            return
        allowed_counts = self._parse_intervals_str(self.config[f"{side}_inter_num_interval"])
        if allowed_counts and not self.layout.files and not self._within_intervals(0, allowed_counts):
            return
        field = str(table.cells.index.name)
        unrated = [token for token in table.cells.index if token not in self.field2token_id[field]]
        tokens = self.field2id_token[field] = np.array([*self.field2id_token[field], *unrated])
        self.field2token_id[field] = {token: number for number, token in enumerate(tokens)}

    def _read_titles(self, ids: list[str]) -> list[str] | None:
        try:
            table = self._side_tables.get("item") or read_side_file(self.config, "item")
        except DataError as error:
            logger.warning("The items will have no titles. %s", error)
            return None
        return table.titles(ids) if table else None


def _signature_of(config: Config) -> tuple[object, ...]:
    return files_signature(Path(config["data_path"])), bool(config["features"]), config["encoding"]
