"""One run of one entry, and the store that lets a leaderboard resume."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from recbole_damf.bridge.stock import fit_and_score
from recbole_damf.data.ratings import Study
from recbole_damf.errors import DataError, TrainingError
from recbole_damf.experiments.entries import Entry
from recbole_damf.serving import torch_files
from recbole_damf.training.fit import fit
from recbole_damf.training.fitting import Run

FORMAT_VERSION = 1

logger = logging.getLogger(__name__)


class Outcome(TypedDict):
    """Scores of the test pairs, so that other metrics need no new fit. Rankers have no `predictions`."""

    scores: Tensor
    predictions: Tensor | None
    settings: dict[str, Any]
    fit_seconds: float


class Store:
    """Results by the identity of all that they depend on. With no folder it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def path(self, key: str) -> Path | None:
        return self._folder and self._folder / f"{key[:24]}.pt"

    def read(self, key: str) -> Any:
        """None if the result is missing or unreadable, and has to be computed."""
        if (path := self.path(key)) and path.exists():
            with suppress(DataError):
                stored = torch_files.load(path, "run")
                if isinstance(stored, dict) and stored.get("format_version") == FORMAT_VERSION:
                    return stored.get("result")
            logger.warning("%s cannot be read, so that run is repeated.", path)
        return None

    def write(self, key: str, result: Any) -> None:
        if path := self.path(key):
            torch_files.save({"format_version": FORMAT_VERSION, "result": result}, path)

    def get(self, key: str, compute: Callable[[], Any]) -> Any:
        if (result := self.read(key)) is None:
            self.write(key, result := compute())
        return result


def run_entry(entry: Entry, study: Study, lightning: Mapping[str, Any]) -> Outcome:
    if entry.method is None:
        test = study.test
        ranking, seconds = fit_and_score(entry.model, entry.values, study.training, test.users, test.items)
        if np.isnan(ranking).any():
            raise TrainingError(f"{entry.model} gave scores that are not numbers.")
        return Outcome(scores=torch.from_numpy(ranking), predictions=None, settings=entry.values, fit_seconds=seconds)
    start = time.perf_counter()
    fitted = fit(entry.method, study.training, entry.settings, Run(lightning=lightning))
    seconds = time.perf_counter() - start
    scores = fitted.predictor.score_of(study.test)
    settings = fitted.settings.model_dump(mode="json") | ({"beta_rule": fitted.beta_rule} if fitted.beta_rule else {})
    return Outcome(
        scores=scores, predictions=fitted.predictor.to_rating(scores), settings=settings, fit_seconds=seconds
    )


def trivial_outcomes(study: Study, seed: int) -> dict[str, tuple[bool, Outcome]]:
    """By name: whether the row uses the MCAR sample, and its outcome."""
    data, test = study.training, study.test

    def ranker(scores: np.ndarray) -> Outcome:
        return Outcome(scores=torch.from_numpy(scores), predictions=None, settings={}, fit_seconds=0.0)

    def constant(ratings: np.ndarray) -> Outcome:
        mean = torch.full((len(test),), float(ratings.mean(dtype=np.float64)))
        return Outcome(scores=mean, predictions=mean, settings={}, fit_seconds=0.0)

    return {
        "Log mean": (False, constant(data.train.values)),
        "Popularity": (False, ranker(np.bincount(data.train.items, minlength=data.n_items)[test.items])),
        "Random order": (False, ranker(np.random.default_rng(seed).random(len(test)))),
        **({} if data.mcar is None else {"MCAR sample mean": (True, constant(data.mcar.values))}),
    }
