"""RecBole's own steps in RecBole's order, without its log folder and its reading of `sys.argv`."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from recbole_damf.bridge.config.files import FileName, read_configs
from recbole_damf.bridge.config.plain import model_named
from recbole_damf.bridge.dataset import RatingDataset
from recbole_damf.bridge.loading import config_for, read_dataset
from recbole_damf.bridge.scoring.comparison import Comparison, ListQuality, compare_lists, compare_with_baselines
from recbole_damf.bridge.scoring.evaluation import Evaluation, is_debiased
from recbole_damf.bridge.stock_models import running_stock_model
from recbole_damf.bridge.trainer import LightningTrainer
from recbole_damf.choice.model import SIGNALS
from recbole_damf.core.module import RatingModule
from recbole_damf.datasets.folder import read_record
from recbole_damf.errors import SettingsError
from recbole_damf.methods.registry import method_of
from recbole_damf.validation import filled

from recbole.data import data_preparation
from recbole.utils import get_model, get_trainer, init_seed

_DEFAULT_MODEL = "DAMF"


class TrainResult(Comparison):
    """What `train` returns, and `recbole-damf train --json` prints. The first four keys are `run_recbole`'s."""

    best_valid_score: float | None
    valid_score_bigger: bool
    best_valid_result: dict[str, float] | None
    test_result: dict[str, float] | None
    # Under torchrun and srun, only the first rank has a file.
    model_file: str | None
    fit_seconds: float
    # Every setting as it was used. Empty for RecBole's own models.
    settings: dict[str, Any]
    # None for RecBole's own models, and where no liked rating of the log is held out.
    lists: ListQuality | None
    # The weight of each signal in the saved choice model, if there is one.
    choice_signals: dict[str, float] | None
    simulated: bool
    uniform_test: bool
    debiased: bool
    refitted: bool
    uses_mcar: bool
    uses_features: bool
    uses_outside_knowledge: bool


def train(
    model: str | type | None = None,
    dataset: str | None = None,
    config_files: FileName | Iterable[FileName] = (),
    **settings: Any,
) -> TrainResult:
    """Train and test one model, as `recbole-damf train` does.

    >>> result = train("DAMF", "films", beta=0.05)
    >>> list(result["test_result"])[:3]
    ['mse', 'rmse', 'mae']

    Args:
        model: One of ours or of RecBole's, by name, dotted path or class. Unset: the files' `model`, or else DAMF.
        dataset: The dataset's folder in `data_path`. Unset: the files' `dataset`.
        config_files: YAML files of settings, of which later ones win.
        settings: Ours or RecBole's. They win over the files.
    """
    from_files = read_configs(config_files)
    model, dataset = model or from_files.get("model", _DEFAULT_MODEL), dataset or from_files.get("dataset")
    if dataset is None:
        raise SettingsError("Name the dataset, as in --dataset=coat.")
    model_class = model_named(model)
    is_method = issubclass(model_class, RatingModule)
    ours = is_method or method_of(model_class) is not None
    config = config_for(model_class.name if is_method else model_class, str(dataset), from_files, settings)
    with nullcontext() if ours else _stock_run(config["model"]):
        if not ours:
            init_seed(config["seed"], config["reproducibility"])
        train_data, valid_data, test_data = data_preparation(config, read_dataset(config))
        build = get_model(config["model"]) if ours else model_class
        recommender = build(config, train_data._dataset).to(config["device"])
        trainer = get_trainer(config["MODEL_TYPE"], config["model"])(config, recommender)
        if ours:
            trainer.run_log.uses_tensorboard = False
        start = time.perf_counter()
        score, valid_result = trainer.fit(train_data, valid_data, show_progress=config["show_progress"])
        fit_seconds = time.perf_counter() - start
        test_result = trainer.evaluate(test_data)
    record = read_record(Path(config["data_path"]), config["dataset"]) or {}
    result: TrainResult = {
        "best_valid_score": score,
        "valid_score_bigger": config["valid_metric_bigger"],
        "best_valid_result": valid_result,
        "test_result": test_result,
        "model_file": trainer.saved_model_file,
        "fit_seconds": fit_seconds,
        "simulated": bool(record.get("simulated")),
        "uniform_test": bool(record.get("uniform_test")),
        "uses_mcar": False,
        "uses_features": False,
        "uses_outside_knowledge": False,
        "debiased": False,
        "refitted": False,
        "settings": {},
        "baselines": {},
        "loses_to": [],
        "loss_reason": None,
        "new_ids": None,
        "lists": None,
        "choice_signals": None,
    }
    if ours:
        result |= _about_our_model(trainer, test_data.dataset)  # type: ignore[typeddict-item]
        predictor, data = trainer.model.predictor, train_data.dataset.training_data()
        scores, loader = (test_result, test_data) if test_data else (valid_result, valid_data)
        if scores:
            result |= compare_with_baselines(scores, predictor, data, Evaluation(config, loader), result["debiased"])
        in_log = [part.ratings for part in (valid_data, test_data) if part and not part.dataset.is_uniform]
        if in_log:
            result["lists"] = compare_lists(predictor, data, in_log[-1], in_log[:-1])
    return result


def _about_our_model(trainer: LightningTrainer, test: RatingDataset) -> dict[str, Any]:
    settings, choice = filled(trainer.fitted).settings, filled(trainer.saved_predictor).choice
    return {
        "model_file": trainer.saved_model_file if filled(trainer.fitted).is_main else None,
        "uniform_test": test.is_uniform,
        "uses_mcar": settings.uses_mcar,
        "uses_features": settings.features,
        "uses_outside_knowledge": settings.uses_outside_knowledge,
        "debiased": is_debiased(trainer.model.method.name, settings),
        "refitted": settings.refit,
        "settings": settings.model_dump(),
        "choice_signals": choice and dict(zip(SIGNALS, choice.blend.round(3).tolist(), strict=True)),
    }


@contextmanager
def _stock_run(model: str) -> Iterator[None]:
    try:
        with running_stock_model():
            yield
    except ModuleNotFoundError as error:
        raise SettingsError(f"RecBole's {model} needs the package '{error.name}'. Install it.") from error
    except KeyError as error:
        raise SettingsError(
            f"RecBole's {model} needs the field or setting {error}. See RecBole's docs for it."
        ) from error
