"""From a dataset's name and a user's settings to RecBole's config and dataset, and to a `Study`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from recbole_damf.bridge.config.files import FileName, nest_dotted_keys
from recbole_damf.bridge.config.keys import unknown_keys
from recbole_damf.bridge.config.plain import plain_config
from recbole_damf.bridge.config.saved import dataset_settings, without_caches
from recbole_damf.bridge.reading.side_tables import READING_KEYS, has_usable_field
from recbole_damf.bridge.run_setup import run_for
from recbole_damf.data.ratings import Study
from recbole_damf.datasets.dataset_options import DATA_PATH
from recbole_damf.datasets.folder import read_record
from recbole_damf.errors import DamfError, DataError, SettingsError
from recbole_damf.methods.registry import find
from recbole_damf.training.run_options import Run

from recbole.config import Config
from recbole.data import create_dataset
from recbole.data.dataset import Dataset


def load_dataset(name: str, data_path: FileName = DATA_PATH, **settings: Any) -> Study:
    """A converted dataset, or any RecBole dataset with ratings.

    >>> load_dataset("films").training.n_items
    120

    Args:
        name: The dataset's folder in `data_path`.
        data_path: The folder that holds datasets.
        settings: RecBole's, such as filters. With `features=True`, the `.user` and `.item` files are read too.
    """
    return load_for("MF", name, {}, {"data_path": data_path, **settings})


def load_for(model: str, name: str, from_files: dict[str, Any], direct: dict[str, Any]) -> Study:
    """The dataset as `train` would read it with these settings, which are checked on the way."""
    dataset = read_dataset(config_for(model, name, from_files, direct))
    dataset.build()
    return dataset.study


def prepare(model: str, dataset: str | Study, from_files: dict[str, Any], direct: dict[str, Any]) -> tuple[Study, Run]:
    """The study, loaded unless it is given, and the run that these settings ask for on it."""
    study = dataset if isinstance(dataset, Study) else load_for(model, dataset, from_files, direct)
    return study, run_for(study, nest_dotted_keys(from_files | direct))


def refuse_for_a_loaded_study(reading_keys: Iterable[str]) -> None:
    for key in reading_keys:
        raise SettingsError(f"The setting '{key}' has no use with a dataset that is already loaded.")


def has_features(name: str, settings: Mapping[str, Any]) -> bool:
    """Whether `features: true` would find a usable field. Only the side files are read."""
    reading = {key: value for key, value in settings.items() if key in READING_KEYS}
    return has_usable_field(config_for("MF", name, {}, reading | {"features": True}))


def read_dataset(config: Config) -> Dataset:
    try:
        return create_dataset(config)
    except DamfError:
        raise
    except (ValueError, KeyError) as error:
        raise DataError(
            f"RecBole cannot load {config['data_path']}: {error} Check the name, data_path and any filters."
        ) from error


def config_for(model: str | type, dataset: str, from_files: dict[str, Any], direct: dict[str, Any]) -> Config:
    values = {key: str(value) if isinstance(value, Path) else value for key, value in (from_files | direct).items()}
    if not (isinstance(model, str) and find(model)):
        folder = Path(values.get("data_path", DATA_PATH)) / dataset
        if read_record(folder, dataset):
            values = dataset_settings(folder / f"{dataset}.yaml") | values
        return plain_config(model, dataset, without_caches(values))
    config = plain_config(model, dataset, values)
    # A file may be shared with other models; a flag or an argument was meant for this one.
    for key in unknown_keys(nest_dotted_keys(direct), config.internal_config_dict):
        raise SettingsError(f"Unknown setting '{key}'. docs/settings.md lists those of {config['model']}.")
    return config
