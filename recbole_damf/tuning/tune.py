"""Tunes one model with Optuna. Only `TrainingData` reaches the search, so test ratings cannot."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from optuna.storages import BaseStorage

from recbole_damf.bridge import stock_models
from recbole_damf.bridge.config.files import FileName, nest_dotted_keys, read_configs
from recbole_damf.bridge.config.keys import STUDY_KEYS
from recbole_damf.bridge.config.metrics import is_bigger_better
from recbole_damf.bridge.config.plain import model_named, stock_base
from recbole_damf.bridge.loading import has_features, load_for, prepare, refuse_for_a_loaded_study
from recbole_damf.bridge.run_setup import RUN_KEYS, run_for
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.module import RatingModule
from recbole_damf.core.weighted import WeightedSettings
from recbole_damf.data.ratings import Study, TrainingData
from recbole_damf.errors import SettingsError, TrainingError
from recbole_damf.io.table_output import check_suffix
from recbole_damf.metrics.catalogue import canonical, is_error, is_ours
from recbole_damf.metrics.judge import Judge
from recbole_damf.training.feature_choice import with_feature_choices
from recbole_damf.training.fit import fit
from recbole_damf.training.run_options import Run
from recbole_damf.tuning.result import Tuning, best_of, write_config
from recbole_damf.tuning.run_key import metric_definition, run_key
from recbole_damf.tuning.search_space import search_space, stock_search_space
from recbole_damf.tuning.shared_study import Goal, SharedStudy
from recbole_damf.tuning.tuning_options import TuningOptions

_DEFAULTS = TuningOptions()


def tune(
    model: str | type | None = None,
    dataset: str | Study | None = None,
    config_files: FileName | Iterable[FileName] = (),
    out: FileName = "tuning",
    *,
    trials: int = _DEFAULTS.trials,
    objective: Literal["valid", "mcar"] = _DEFAULTS.objective,
    tune_strength: bool = _DEFAULTS.tune_strength,
    search: Mapping[str, Mapping[str, float] | Sequence[Any]] | None = None,
    storage: str | BaseStorage | None = None,
    **settings: Any,
) -> Tuning:
    """Search a model's declared ranges, and write the best settings as a config for `train`.

    >>> sorted(tune("DAMF", "films", trials=3).settings)
    ['embedding_size', 'reg_weight']

    Args:
        model: One of ours or of RecBole's, by name, by a dotted path or as a class. Unset: the files' `model`.
        dataset: A dataset's name, or a loaded study. Unset: the files' `dataset`.
        config_files: YAML files of settings. The search starts from their values.
        out: The folder for the study and the YAML file, or that file.
        trials: The number of trials, counting those that the study already has.
        objective: Judge on the validation ratings, or on the MCAR sample, which marks the result.
        tune_strength: Search beta on the validation ratings too, as the paper does.
        search: Ranges by setting, such as `{"learning_rate": {"low": 0.01, "high": 0.3, "log": True}}`, or lists
            of choices, such as `{"embedding_size": [8, 32]}`.
        storage: One of Optuna's storages, or its URL, such as `sqlite:///studies.db`. Unset: a journal in `out`.
        settings: Any setting of `train`, which is then held fixed.
    """
    options = TuningOptions(trials=trials, objective=objective, tune_strength=tune_strength, search=search or {})
    for name in options.search.keys() & settings.keys():
        raise SettingsError(f"'{name}' is both held fixed and named in `search`. Leave one of the two out.")
    from_files = read_configs(config_files)
    model, dataset = model or from_files.get("model"), dataset or from_files.get("dataset")
    if model is None or dataset is None:
        raise SettingsError("Name the model and the dataset, as in --model=DAMF --dataset=coat.")
    check_suffix(Path(out), "The best settings", [".yaml", ".yml"])
    method, given = model_named(model), nest_dotted_keys(from_files | settings)
    name = getattr(method, "name", method.__name__)

    def file_for(study: Study) -> Path:
        return Path(out) if Path(out).suffix in (".yaml", ".yml") else Path(out) / f"{study.name}-{name}.yaml"

    if not issubclass(method, RatingModule):
        study, values = _prepare_stock_model(method, dataset, given, [*nest_dotted_keys(settings), *options.search])
        run, given = run_for(study, given), given | {"dataset": study.name}
        return tune_stock_model(method, study.training, values, run, options, settings, given, file_for(study), storage)
    if isinstance(dataset, Study):
        # Loading a dataset by name refuses unknown settings. This does so for a loaded one.
        method.Settings(**{key: value for key, value in nest_dotted_keys(settings).items() if key not in RUN_KEYS})
    study, run = prepare(method.name, dataset if isinstance(dataset, Study) else str(dataset), from_files, settings)
    start = method.Settings(**{key: value for key, value in given.items() if key in method.Settings.model_fields})
    given |= {"dataset": study.name}
    return tune_method(method, study.training, start, run, options, settings, given, file_for(study), storage)


def _prepare_stock_model(
    model: type, dataset: str | Study, given: Mapping[str, Any], asked: Sequence[str]
) -> tuple[Study, dict[str, Any]]:
    """The study, and the settings that are the model's."""
    reading = {key: value for key, value in given.items() if key in STUDY_KEYS}
    stock_models.check_settings(model, [key for key in asked if key not in reading])
    values = {key: value for key, value in given.items() if key not in {*reading, "model", "dataset"}}
    if isinstance(dataset, Study):
        refuse_for_a_loaded_study(reading)
        return dataset, {"features": dataset.training.has_features and stock_models.wants_features(model)} | values
    reading |= {key: given[key] for key in given.keys() & {"seed"}}
    values = {"features": stock_models.wants_features(model) and has_features(str(dataset), reading)} | values
    return load_for("MF", str(dataset), {}, reading | {"features": values["features"]}), values


def tune_method(
    method: type[RatingModule],
    data: TrainingData,
    start: CommonSettings,
    run: Run,
    options: TuningOptions,
    held: Collection[str],
    given: Mapping[str, object],
    file: Path,
    storage: str | BaseStorage | None = None,
) -> Tuning:
    """Search from `start`, leaving the settings in `held` alone. `file` gets what the user has `given` and the best."""
    run = run.for_many_fits()
    usual = "weighted_mse" if isinstance(start, WeightedSettings) else "mse"
    metric = start.valid_metric if "valid_metric" in given else usual
    space = search_space(start, held, options, len(data.train), metric)
    scorer = _TrialScorer(data, metric, options.objective == "mcar", run)
    base = start
    if not scorer.on_mcar:
        # A correction of the level moves predictions away from the log on purpose, so the log cannot judge it.
        base = base.replace(**{name: method.Settings.model_fields[name].default for name in base.level_corrections})
    if base.stopping_step is None and not run.is_watched:
        base = base.replace(eval_step=0)

    # The pilot fits that choose among features would be the same in every trial.
    chosen_once = with_feature_choices(base, data, run)

    def objective(values: dict[str, Any]) -> float:
        fitted = fit(method, data, chosen_once.replace(**values), run)
        return scorer.score(fitted.predictor, fitted.valid_weights)

    key = run_key(method.name, data, base, run, space, scorer.on_mcar, metric, metric_definition(run))
    filled = chosen_once.for_data(data)
    first = {name: getattr(filled, name) for name in space}
    study = SharedStudy(_journal(file, key), space, start.seed, scorer.goal, storage)
    trials = study.run(objective, first, options.trials, f"Tuning {method.name}")
    tuning = best_of(trials, scorer.goal, file)
    best = tuning.settings | ({"tuned_on_mcar": True} if scorer.on_mcar else {})
    tuning = replace(tuning, settings=best, uses_mcar=start.replace(**best).uses_mcar)
    write_config(tuning, given, method.name)
    return tuning


def tune_stock_model(
    model: type,
    data: TrainingData,
    start: Mapping[str, Any],
    run: Run,
    options: TuningOptions,
    held: Collection[str],
    given: Mapping[str, object],
    file: Path,
    storage: str | BaseStorage | None = None,
    on_labels: bool = False,
) -> Tuning:
    """As `tune_method`, for any other RecBole model. It only ranks, so the usual objective is graded NDCG."""
    metric = canonical(start.get("valid_metric", "graded_ndcg@5"))
    scorer = _TrialScorer(data, metric, options.objective == "mcar", run)
    if on_labels:
        # RecBole's own validation sees only the positives.
        start = {key: value for key, value in start.items() if key != "valid_metric"}
    config = stock_models.config_of(model, start)
    space = stock_search_space(model, config.final_config_dict, held, options)

    def objective(values: dict[str, Any]) -> float:
        try:
            with stock_models.fitted_stock_model(model, {**start, **values}, data, on_labels) as (fitted, _):
                return scorer.score(fitted)
        except ValueError as error:
            if "nan" not in str(error):
                raise
            raise TrainingError(f"{model.__name__} diverged: {error}.") from error

    key = run_key(model, data, start, run, space, scorer.on_mcar, metric, metric_definition(run), on_labels)
    study = SharedStudy(_journal(file, key), space, config["seed"], scorer.goal, storage)
    trials = study.run(objective, {name: config[name] for name in space}, options.trials, f"Tuning {model.__name__}")
    tuning = replace(best_of(trials, scorer.goal, file), uses_mcar=scorer.on_mcar)
    name = model.__name__ if model is stock_base(model) else f"{model.__module__}.{model.__qualname__}"
    write_config(tuning, given, name)
    return tuning


def _journal(file: Path, key: str) -> Path:
    return file.with_name(f"{file.stem}-{key[:10]}.journal")


class _TrialScorer:
    """Scores a trial on the validation ratings, or on the MCAR sample."""

    def __init__(self, data: TrainingData, metric: str, on_mcar: bool, run: Run) -> None:
        ratings = data.require_mcar("objective: mcar") if on_mcar else data.require_valid("Tuning")
        self._metric, self.on_mcar = metric, on_mcar
        self._measure = None if is_ours(metric) else run.measure
        if not is_ours(metric) and (on_mcar or self._measure is None):
            raise SettingsError(f"RecBole's '{metric}' is measured on the validation ratings only. Use one of ours.")
        self._judge = partial(Judge, ratings, [metric], [data.train], data.shape, on_mcar)
        name = metric.removeprefix("weighted_") if on_mcar else metric
        self.goal = Goal(f"{name} on {'the MCAR sample' if on_mcar else 'validation'}", is_bigger_better(metric))
        if not is_error(metric) and (reason := self._judge().leave_out_uninformative().get(metric)):
            raise SettingsError(f"The {self.goal.metric} says nothing, as {reason}. Choose another valid_metric.")

    def score(self, model: Any, weights: np.ndarray | None = None) -> float:
        if self._measure:
            return self._measure(model)
        scores = self._judge(None if self.on_mcar else weights).values(model)
        if self._metric not in scores:
            raise SettingsError(
                f"This model only ranks, so it has no {self._metric}. Use graded_ndcg@5 or list_ndcg@10."
            )
        if np.isnan(scores[self._metric]):
            raise TrainingError(f"No listed item has a validation rating, so there is no {self._metric}.")
        return scores[self._metric]
