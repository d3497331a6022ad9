"""Tunes one method with Optuna. Only `TrainingData` reaches the search, so test ratings cannot."""

import json
import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import yaml
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from recbole_damf.bridge.config.files import FileName, nest_dotted_keys, read_configs
from recbole_damf.bridge.pipeline import load_for
from recbole_damf.core.annotations import Search
from recbole_damf.core.method import Method
from recbole_damf.core.settings import Settings
from recbole_damf.data.ratings import Study, TrainingData
from recbole_damf.data.safe_write import write_text
from recbole_damf.errors import SettingsError, TrainingError, did_you_mean
from recbole_damf.experiments.identity import identity
from recbole_damf.experiments.options import Range, TuningOptions
from recbole_damf.experiments.shared_study import SharedStudy
from recbole_damf.methods.registry import method_named
from recbole_damf.metrics.catalogue import ERRORS, is_ours
from recbole_damf.training.fit import fit
from recbole_damf.training.fitting import Run

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuning:
    """The best `settings` found, their `score` on the `objective`, every trial, and the YAML `file`."""

    settings: dict[str, Any]
    objective: str
    score: float
    uses_mcar: bool
    trials: list[dict[str, Any]]
    file: Path

    def __str__(self) -> str:
        failed = sum(trial["score"] is None for trial in self.trials)
        first = self.trials[0]["score"]
        chosen = ", ".join(f"{name}={value:.4g}" for name, value in self.settings.items() if name != "tuned_on_mcar")
        return "\n".join(
            [
                f"Best of {len(self.trials)} trials ({failed} diverged): {chosen}",
                f"{self.objective}: {self.score:.4f}" + ("" if first is None else f", from {first:.4f} at the start"),
                *(["This result uses the MCAR sample."] if self.uses_mcar else []),
                f"Train with it: recbole-damf train --config_files={self.file}",
            ]
        )


def tune(
    model: str | None = None,
    dataset: str | Study | None = None,
    config_files: FileName | Iterable[FileName] = (),
    out: FileName = "tuning",
    **settings: Any,
) -> Tuning:
    """Search a model's declared ranges, and write the best settings as a config for `train`.

    `out` is a folder or a YAML file. `settings` are the flags of `recbole-damf tune`, and any setting of
    `train`. A setting given here is held fixed; one from a file is where the search starts.
    """
    options = TuningOptions(**{key: settings.pop(key) for key in TuningOptions.model_fields if key in settings})
    from_files = read_configs(config_files)
    model, dataset = model or from_files.get("model"), dataset or from_files.get("dataset")
    if model is None or dataset is None:
        raise SettingsError("Name the model and the dataset, as in --model=DAMF --dataset=coat.")
    method = method_named(str(model))
    given = nest_dotted_keys(from_files | settings)
    if isinstance(dataset, Study):
        study = dataset
        method.Settings(**{key: value for key, value in nest_dotted_keys(settings).items() if key != "lightning"})
    else:
        study = load_for(method.name, str(dataset), from_files, settings)
    file = Path(out) if Path(out).suffix in (".yaml", ".yml") else Path(out) / f"{study.name}-{method.name}.yaml"
    return tune_method(method, study.training, given | {"dataset": study.name}, settings, options, file)


def tune_method(
    method: type[Method],
    data: TrainingData,
    given: dict[str, Any],
    held: Collection[str],
    options: TuningOptions,
    file: Path,
) -> Tuning:
    start = method.Settings(**{key: value for key, value in given.items() if key in method.Settings.model_fields})
    space = _space(start, held, options, len(data.train))
    on_mcar = options.objective == "mcar"
    judged = data.require_mcar("objective: mcar") if on_mcar else data.require_valid("Tuning")
    # Without propensities the weighted error is the plain one.
    metric = start.valid_metric if "valid_metric" in given else "weighted_mse"
    if not is_ours(metric):
        raise SettingsError(f"`tune` cannot measure '{metric}'. Use one of our metrics, or RecBole's HyperTuning.")
    sign, run = 1 if metric in ERRORS else -1, Run(lightning=given.get("lightning") or {})
    # Calibration moves predictions away from the log on purpose, so the log cannot judge it.
    base = start.replace(calibrate=start.calibrate and on_mcar)
    base = base.replace(eval_step=0) if base.stopping_step is None else base

    def objective(values: dict[str, Any]) -> float:
        fitted = fit(method, data, base.replace(**values), run)
        return sign * fitted.predictor.evaluate(judged, [metric], None if on_mcar else fitted.valid_weights)[metric]

    key = identity(method.name, data.fingerprint, base.model_dump(), space, on_mcar, metric, run.lightning)
    filled = start.for_data(data)
    trials = SharedStudy(file.with_name(f"{file.stem}-{key[:10]}.journal"), space, start.seed).run(
        objective, {name: getattr(filled, name) for name in space}, options.trials, f"Tuning {method.name}"
    )
    scored = {slot: trial.value for slot, trial in enumerate(trials) if trial.value is not None}
    if not scored:
        raise TrainingError(f"Every trial failed. The first: {trials[0].user_attrs['error']}")
    best = min(scored, key=scored.__getitem__)
    chosen = trials[best].user_attrs["settings"] | ({"tuned_on_mcar": True} if on_mcar else {})
    weighted = metric == "weighted_mse" and not on_mcar and "propensity" in type(start).model_fields
    judge = "the MCAR sample" if on_mcar else "validation"
    tuning = Tuning(
        chosen,
        f"{metric if weighted else metric.removeprefix('weighted_')} on {judge}",
        sign * scored[best],
        start.replace(**chosen).uses_mcar,
        [
            {**trial.user_attrs, "score": sign * scored[slot] if slot in scored else None}
            for slot, trial in enumerate(trials)
        ],
        file,
    )
    _write_config(tuning, {**given, "model": method.name, **chosen})
    return tuning


def _space(
    start: Settings, held: Collection[str], options: TuningOptions, n_ratings: int
) -> dict[str, BaseDistribution]:
    fields, declared = type(start).model_fields, start.annotations(Search)
    for name in options.search:
        if name not in fields:
            raise SettingsError(f"`search` names the unknown setting '{name}'.{did_you_mean(name, fields)}")
    with_strength = options.tune_strength or options.objective == "mcar"
    space: dict[str, BaseDistribution] = {}
    for name in declared | options.search:
        if name in held or isinstance(getattr(start, name), str):
            continue
        if name in declared and declared[name].strength and not with_strength:
            continue
        if name in options.search:
            span = options.search[name]
        else:
            search = declared[name]
            unit = 1 / n_ratings if search.per_rating else 1
            span = Range(low=search.low * unit, high=search.high * unit, log=search.log, step=search.step)
        if int in (fields[name].annotation, *get_args(fields[name].annotation)):
            space[name] = IntDistribution(int(span.low), int(span.high), span.log, span.step or 1)
        else:
            space[name] = FloatDistribution(span.low, span.high, span.log, span.step)
        # A range that the setting forbids should fail now, not in some later trial.
        for end in (span.low, span.high):
            start.replace(**{name: end})
    if not space:
        raise SettingsError("Every searchable setting is held fixed, so there is nothing to tune. Leave one out.")
    return space


def _write_config(tuning: Tuning, values: dict[str, Any]) -> None:
    if not _is_plain(values.get("lightning")):
        logger.warning("`lightning` holds objects, so it is left out of %s.", tuning.file)
        values.pop("lightning")
    plain = json.loads(json.dumps(values, default=str))
    heading = f"# Best of {len(tuning.trials)} trials; {tuning.objective}: {tuning.score:.4f}.\n"
    write_text(tuning.file, heading + yaml.safe_dump(plain, sort_keys=False))


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
