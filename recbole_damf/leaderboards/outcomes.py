"""One run of one entry or of a trivial model, as its answers to the judge."""

import copy
import time

import torch

from recbole_damf.bridge.stock_models import fitted_stock_model
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.leaderboards.entries import Entry
from recbole_damf.metrics.catalogue import is_error, is_of_lists
from recbole_damf.metrics.judge import Answers, Judge, Scorable
from recbole_damf.model import baselines
from recbole_damf.training.fit import fit
from recbole_damf.training.lightning_fit import Fitted
from recbole_damf.training.run_options import Run
from recbole_damf.validation import filled


class Outcome(Answers):
    """It is stored, so that other metrics of the same answers need no new fit."""

    settings: dict[str, object]
    fit_seconds: float


def is_outcome(stored: object, judge: Judge) -> bool:
    """Whether what a file holds answers this judge."""
    if not isinstance(stored, dict) or not Outcome.__required_keys__ <= stored.keys():
        return False
    if not (isinstance(stored["settings"], dict) and isinstance(stored["fit_seconds"], float)):
        return False
    if any(map(is_of_lists, judge.keys)):
        lists, test = stored["lists"], judge.list_test
        is_table = torch.is_tensor(lists) and lists.dtype == torch.int64 and lists.ndim == 2
        return is_table and len(lists) == len(test.users) and bool(((lists >= -1) & (lists < test.hits.shape[1])).all())
    columns = [stored["scores"], *([] if stored["predictions"] is None else [stored["predictions"]])]
    shape = (len(judge.ratings),)
    return all(torch.is_tensor(each) and each.shape == shape and each.is_floating_point() for each in columns)


def answers_of(model: Scorable, judge: Judge) -> Answers:
    """On pairs, both kinds, whichever metrics are asked for now."""
    if any(map(is_of_lists, judge.keys)):
        return judge.ask(model)
    return Judge(judge.ratings, ["mse", "auc"]).ask(model)


class Fits:
    """Fits our methods on one split. Rows that differ only in a `choice_weight` above 0 share their fits."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[object, Fitted, float]] = {}

    def outcome(self, entry: Entry, data: TrainingData, run: Run, judge: Judge) -> Outcome:
        settings = entry.settings
        fitted, seconds = self._fit(entry, settings, data, run)
        predictor = copy.copy(fitted.predictor)
        predictor.choice_weight = settings.choice_weight
        used = fitted.settings.model_dump(mode="json") | {"choice_weight": settings.choice_weight}
        if fitted.beta_rule:
            used["beta_rule"] = fitted.beta_rule
        return Outcome(**answers_of(predictor, judge), settings=used, fit_seconds=seconds)

    def _fit(self, entry: Entry, settings: CommonSettings, data: TrainingData, run: Run) -> tuple[Fitted, float]:
        # Whatever watches a fit may act on the weight.
        can_share = settings.choice_weight and settings.stopping_step is None and not run.is_watched
        key = entry.method, settings.replace(choice_weight=1)
        if can_share and (kept := self._kept.get(settings.seed)) and kept[0] == key:
            return kept[1:]
        start = time.perf_counter()
        fitted = fit(filled(entry.method), data, settings, run)
        seconds = time.perf_counter() - start
        if can_share:
            self._kept[settings.seed] = key, fitted, seconds
        return fitted, seconds


def stock_outcome(entry: Entry, data: TrainingData, on_labels: bool, judge: Judge) -> Outcome:
    with fitted_stock_model(entry.stock, entry.values, data, on_labels) as (model, seconds):
        return Outcome(**answers_of(model, judge), settings=entry.values, fit_seconds=seconds)


def trivial_models(data: TrainingData, judge: Judge) -> dict[str, tuple[frozenset[str], Scorable]]:
    """The trivial rows that need no seed, by name: what each uses beside the log, and its model."""
    log_only: frozenset[str] = frozenset()
    predicts = any(map(is_error, judge.keys))
    models: dict[str, tuple[frozenset[str], Scorable]] = {
        "User and item biases": (log_only, baselines.fit_biases(data))
    }
    if predicts:
        models["Log mean"] = log_only, baselines.constant(data, data.train)
    models["Popularity"] = log_only, baselines.most_popular(data)
    if data.train.has_times and any(map(is_of_lists, judge.keys)):
        models["Recently popular"] = log_only, baselines.recently_popular(data)
    if predicts and data.mcar is not None:
        models["MCAR sample mean"] = frozenset({"mcar"}), baselines.constant(data, data.mcar)
    return models


def untrained(model: Scorable, judge: Judge) -> Outcome:
    return Outcome(**answers_of(model, judge), settings={}, fit_seconds=0.0)
