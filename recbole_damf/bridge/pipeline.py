"""RecBole's own steps in RecBole's order, without its log folder and its reading of `sys.argv`."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from recbole_damf.bridge.config.checks import unknown_keys
from recbole_damf.bridge.config.files import FileName, nest_dotted_keys, read_configs
from recbole_damf.bridge.config.plain import plain_config
from recbole_damf.bridge.stock import quiet_stock_models
from recbole_damf.data.folder import read_record
from recbole_damf.data.ratings import Study
from recbole_damf.errors import DamfError, DataError, SettingsError
from recbole_damf.methods.registry import find

from recbole.data import create_dataset, data_preparation
from recbole.utils import get_model, get_trainer, init_seed

_DEFAULT_MODEL, _DEFAULT_DATA_PATH = "DAMF", "dataset"


def load_dataset(name: str, data_path: FileName = _DEFAULT_DATA_PATH, **settings: Any) -> Study:
    """A converted dataset, or any RecBole dataset with ratings. `settings` are RecBole's, such as filters."""
    return load_for("MF", name, {}, {"data_path": data_path, **settings})


def load_for(model: str, name: str, from_files: dict[str, Any], direct: dict[str, Any]) -> Study:
    """The dataset as `train` would read it with these settings, which are checked on the way."""
    dataset = _read(_config(model, name, from_files, direct))
    dataset.build()
    return dataset.study


def train(
    model: str | None = None,
    dataset: str | None = None,
    config_files: FileName | Iterable[FileName] = (),
    **settings: Any,
) -> dict[str, Any]:
    """Train and test one model, as `recbole-damf train` does. `settings` win over the files.

    The result has `run_recbole`'s keys, and `model_file`, `fit_seconds`, `uses_mcar`, `simulated` and `settings`.
    """
    from_files = read_configs(config_files)
    model, dataset = model or from_files.get("model", _DEFAULT_MODEL), dataset or from_files.get("dataset")
    if dataset is None:
        raise SettingsError("Name the dataset, as in --dataset=coat.")
    config = _config(str(model), str(dataset), from_files, settings)
    ours = find(config["model"]) is not None
    if not ours:
        init_seed(config["seed"], config["reproducibility"])
    with nullcontext() if ours else _stock_run(config["model"]):
        train_data, valid_data, test_data = data_preparation(config, _read(config))
        recommender = get_model(config["model"])(config, train_data._dataset).to(config["device"])
        trainer = get_trainer(config["MODEL_TYPE"], config["model"])(config, recommender)
        start = time.perf_counter()
        score, valid_result = trainer.fit(train_data, valid_data, show_progress=config["show_progress"])
        fit_seconds = time.perf_counter() - start
        test_result = trainer.evaluate(test_data)
    record = read_record(Path(config["data_path"]), config["dataset"]) or {}
    return {
        "best_valid_score": score,
        "valid_score_bigger": config["valid_metric_bigger"],
        "best_valid_result": valid_result,
        "test_result": test_result,
        # Under torchrun, only the first rank has a file.
        "model_file": trainer.saved_model_file if not ours or trainer.fitted.is_main else None,
        "fit_seconds": fit_seconds,
        "uses_mcar": ours and trainer.fitted.settings.uses_mcar,
        "simulated": bool(record.get("simulated")),
        "settings": trainer.fitted.settings.model_dump() if ours else {},
    }


@contextmanager
def _stock_run(model: str) -> Iterator[None]:
    try:
        with quiet_stock_models():
            yield
    except KeyError as error:
        raise SettingsError(
            f"RecBole's {model} needs the field or setting {error}. See RecBole's docs for it."
        ) from error


def _read(config: Any) -> Any:
    try:
        return create_dataset(config)
    except DamfError:
        raise
    except (ValueError, KeyError) as error:
        raise DataError(
            f"RecBole cannot load {config['data_path']}: {error} Check the name, data_path and any filters."
        ) from error


def _config(model: str, dataset: str, from_files: dict[str, Any], direct: dict[str, Any]) -> Any:
    values = {key: str(value) if isinstance(value, Path) else value for key, value in (from_files | direct).items()}
    if not find(model):
        folder = Path(values.get("data_path", _DEFAULT_DATA_PATH)) / dataset
        if read_record(folder, dataset):
            values = read_configs(folder / f"{dataset}.yaml") | values
        return plain_config(model, dataset, values)
    config = plain_config(model, dataset, values)
    # A file may be shared with other models; a flag or an argument was meant for this one.
    for key in unknown_keys(nest_dotted_keys(direct), config.internal_config_dict):
        raise SettingsError(f"Unknown setting '{key}'. docs/settings.md lists those of {config['model']}.")
    return config
