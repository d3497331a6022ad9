"""Trains any of RecBole's models, or a user's own, on ratings in memory."""

import contextlib
import logging
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from recbole_damf.bridge.config.keys import report_unused
from recbole_damf.bridge.config.plain import plain_config, stock_base
from recbole_damf.bridge.config.stock_keys import keys_read_by
from recbole_damf.bridge.scoring.stock_scorer import StockScorer
from recbole_damf.data.features import Feature
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.datasets.folder import write_dataset
from recbole_damf.datasets.raw_study import frame_of
from recbole_damf.errors import DataError, SettingsError, did_you_mean
from recbole_damf.model.seeding import GLOBAL_GENERATORS
from recbole_damf.progress import log_level
from recbole_damf.training.process_state import TORCH_SETTINGS_KEPT, random_state_kept

from recbole.config import Config
from recbole.data import create_dataset, data_preparation
from recbole.utils import ModelType, get_trainer, init_seed

_NAME = "study"
# These hold a few dense matrices of items x items.
_DENSE, _BYTES_PER_PAIR_OF_ITEMS = ("EASE", "ADMMSLIM"), 24
_NEEDS_A_GRAPH = "needs a knowledge graph, and a study has none"
_OBSTACLES = {
    ModelType.KNOWLEDGE: _NEEDS_A_GRAPH,
    ModelType.DECISIONTREE: "is no torch module, and cannot score other pairs than those of its own loaders",
    "GRU4RecKG": _NEEDS_A_GRAPH,
    "KSR": _NEEDS_A_GRAPH,
}
# The settings by which sequential models name the items' features.
_FIELD_SETTINGS = ("selected_features", "item_attribute")

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def running_stock_model() -> Iterator[None]:
    """Surrounds the run of a stock model, which leaves the process as it found it."""
    with GLOBAL_GENERATORS, TORCH_SETTINGS_KEPT, random_state_kept(), warnings.catch_warnings():
        # Deprecations inside RecBole are nothing that our users can act on.
        warnings.filterwarnings("ignore", module=r"recbole\.")
        yield


def config_of(model: type, settings: Mapping[str, Any]) -> Config:
    """With no word on unused settings, which `check_settings` has named once."""
    with log_level(report_unused.__module__, logging.ERROR):
        return plain_config(model, _NAME, {key: value for key, value in settings.items() if key != "features"})


def unread(model: type, keys: Sequence[str]) -> list[str]:
    """Those of these settings that no code of the model's run reads, as far as that can be seen."""
    read = keys_read_by(config_of(model, {}))
    return [] if read is None else [key for key in keys if key not in {*read, "features"}]


def check_settings(model: type, keys: Sequence[str]) -> None:
    """A user's own model may read a setting in a file that is not seen, so only a near miss is an error there."""
    known = config_of(model, {}).final_config_dict
    for key in unread(model, keys):
        hint = "" if key in known else did_you_mean(key, known, 0.8)
        if key not in known and (hint or model is stock_base(model)):
            raise SettingsError(f"{model.__name__} has no setting '{key}'.{hint}")
        report_unused(model.__name__, [key])


def learns_from_labels(model: Any) -> bool:
    return model.type == ModelType.CONTEXT


def wants_features(model: type) -> bool:
    return learns_from_labels(model) or any(key in config_of(model, {}) for key in _FIELD_SETTINGS)


@contextlib.contextmanager
def fitted_stock_model(
    model: Any, settings: Mapping[str, Any], data: TrainingData, on_labels: bool = False
) -> Iterator[tuple[StockScorer, float]]:
    """The trained model, and the seconds that fitting took.

    Every rating counts as a click, or `on_labels` every 1. A context-aware model learns the labels, and on other
    ratings which of them are above the mean.
    """
    base = stock_base(model) or model
    _check_can_run(model, base.__name__, data)
    # RecBole writes its logs to the working directory.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), running_stock_model():
        fixed = _write(Path(folder), model, data, on_labels, bool(settings.get("features")))
        config = config_of(model, {**_field_settings(model, fixed["load_col"]["item"][1:]), **settings, **fixed})
        if "pretrain" in str(config["train_stage"]):
            raise SettingsError(f"{model.__name__} trains in stages. Give it train_stage=finetune and pre_model_path.")
        # RecBole chooses the dataset, the loaders and the trainer by name.
        config["model"] = base.__name__
        # A run that never validates saves no model.
        config["eval_step"] = min(config["eval_step"], config["epochs"])
        init_seed(config["seed"], config["reproducibility"])
        dataset = create_dataset(config)
        train_data, valid_data, _ = data_preparation(config, dataset)
        start = time.perf_counter()
        recommender = model(config, train_data._dataset).to(config["device"])
        trainer = get_trainer(config["MODEL_TYPE"], config["model"])(config, recommender)
        trainer.fit(train_data, valid_data, verbose=False)
        seconds = time.perf_counter() - start
        # This restores the best epoch's weights.
        trainer.evaluate(valid_data)
        trainer.tensorboard.close()
        users, items = (dataset.token2id(f"{side}_id", np.arange(count).astype(str)) for side, count in _sides(data))
        sessions, predicts = getattr(dataset, "last_sessions", None), on_labels and learns_from_labels(model)
        yield StockScorer(recommender, train_data._dataset, (users, items), sessions, predicts), seconds


def _sides(data: TrainingData) -> list[tuple[str, int]]:
    return [("user", data.n_users), ("item", data.n_items)]


def _check_can_run(model: Any, base: str, data: TrainingData) -> None:
    if obstacle := _OBSTACLES.get(model.type) or _OBSTACLES.get(base):
        raise SettingsError(f"{model.__name__} {obstacle}.")
    if model.type == ModelType.SEQUENTIAL and not data.train.has_times:
        raise DataError(f"{model.__name__} learns from the order of the ratings, and this log has no times.")
    needed = _BYTES_PER_PAIR_OF_ITEMS * data.n_items**2
    if base in _DENSE and needed > psutil.virtual_memory().available:
        raise DataError(f"{model.__name__} would need about {needed / 1e9:,.0f} GB for {data.n_items:,} items.")


def _field_settings(model: type, item_fields: list[str]) -> dict[str, Any]:
    asked = [key for key in _FIELD_SETTINGS if key in config_of(model, {})]
    if asked and not item_fields:
        raise DataError(f"{model.__name__} needs item features, and this study has none.")
    return {key: item_fields if key == "selected_features" else item_fields[0] for key in asked}


def _write(folder: Path, model: Any, data: TrainingData, on_labels: bool, with_features: bool) -> dict[str, Any]:
    """Returns the settings that read the files."""

    def rows_of(part: Ratings) -> pd.DataFrame:
        frame = frame_of(part.without_propensities())
        if model.type != ModelType.SEQUENTIAL:
            frame = frame.drop(columns="timestamp", errors="ignore")
        if learns_from_labels(model):
            return frame.assign(label=(part.values > data.train.values.mean()).astype(float))
        return frame[part.values == 1] if on_labels else frame

    # RecBole validates even a model such as EASE, which has no epochs to choose among.
    needs_none = model.type == ModelType.TRADITIONAL and data.valid is None
    valid = data.train[data.train.values == data.train.values.max()][:1] if needs_none else None
    parts = {"train": rows_of(data.train), "valid": rows_of(valid or data.require_valid("A stock RecBole model"))}
    tables = {
        side: _side_table(side, count, data.features[side] if with_features else ()) for side, count in _sides(data)
    }
    write_dataset(folder / _NAME, _NAME, parts, tables, {})
    return ({"repeatable": True} if needs_none else {}) | {
        "data_path": str(folder),
        "checkpoint_dir": str(folder),
        # The model never meets the test pairs, not even in RecBole's samplers.
        "benchmark_filename": ["train", "valid", "valid"],
        "load_col": {name: list(frame) for name, frame in ({"inter": parts["train"]} | tables).items()},
        "numerical_features": [name for table in tables.values() for name in table.select_dtypes("floating")],
    }


def _side_table(side: str, count: int, features: Sequence[Feature]) -> pd.DataFrame:
    columns: dict[str, Any] = {f"{side}_id": pd.Series(list(map(str, range(count))), dtype=object)}
    for feature in features:
        name = f"{side}_{'_'.join(feature.name.replace(':', ' ').split())}_field"
        if feature.encoding and feature.encoding["vocabulary"]:
            tokens = [tuple(map(str, row)) for row in np.split(feature.values.indices, feature.values.indptr[1:-1])]
            is_list = any(len(row) > 1 for row in tokens)
            columns[name] = pd.Series(tokens if is_list else ["".join(row) for row in tokens], dtype=object)
        else:
            columns |= {f"{name}_{index}": column for index, column in enumerate(feature.columns.T)}
    return pd.DataFrame(columns)
