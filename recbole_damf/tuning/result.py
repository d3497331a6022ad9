"""What a search has found, and the config that it leaves."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import yaml
from optuna.trial import FrozenTrial

from recbole_damf.digits import shown
from recbole_damf.errors import TrainingError
from recbole_damf.training.distributed.collectives import write_reports
from recbole_damf.tuning.shared_study import Goal

logger = logging.getLogger(__name__)


class Trial(TypedDict):
    """The searched `settings` of trial number `slot`. One that diverged has an `error`, and no `score`."""

    slot: int
    settings: dict[str, Any]
    score: float | None
    error: NotRequired[str]


@dataclass(frozen=True)
class Tuning:
    """The best `settings` found, their `score` on the `objective`, every trial, and the YAML `file`."""

    settings: dict[str, Any]
    objective: str
    score: float
    uses_mcar: bool
    trials: list[Trial]
    file: Path

    def __str__(self) -> str:
        failed = sum(trial["score"] is None for trial in self.trials)
        first = self.trials[0]["score"]
        texts = {name: f"{value:.4g}" if isinstance(value, float) else value for name, value in self.settings.items()}
        chosen = ", ".join(f"{name}={value}" for name, value in texts.items() if name != "tuned_on_mcar")
        return "\n".join(
            [
                f"Best of {len(self.trials)} trials ({failed} diverged): {chosen}",
                f"{self.objective}: {shown(self.score, 4)}"
                + ("" if first is None else f", from {shown(first, 4)} at the start"),
                *(["This result uses the MCAR sample."] if self.uses_mcar else []),
                f"Train with it: recbole-damf train --config_files={self.file}",
            ]
        )


def best_of(trials: Sequence[FrozenTrial], goal: Goal, file: Path) -> Tuning:
    scores = {slot: trial.value for slot, trial in enumerate(trials) if trial.value is not None}
    if not scores:
        raise TrainingError(f"Every trial failed. The first: {trials[0].user_attrs['error']}")
    if len(set(scores.values())) == 1 < len({repr(trials[slot].user_attrs["settings"]) for slot in scores}):
        logger.warning("Every trial has the same %s: the searched settings do not move it.", goal.metric)
    best = (max if goal.bigger_is_better else min)(scores, key=scores.__getitem__)
    return Tuning(
        settings=trials[best].user_attrs["settings"],
        objective=goal.metric,
        score=scores[best],
        uses_mcar=False,
        trials=[_trial_record(trial, scores.get(slot)) for slot, trial in enumerate(trials)],
        file=file,
    )


def _trial_record(trial: FrozenTrial, score: float | None) -> Trial:
    notes = trial.user_attrs
    record = Trial(slot=notes["slot"], settings=notes["settings"], score=score)
    if "error" in notes:
        record["error"] = notes["error"]
    return record


def write_config(tuning: Tuning, given: Mapping[str, object], model: str) -> None:
    values = {**given, "model": model, **tuning.settings}
    if not _is_plain(values.get("lightning")):
        logger.warning("`lightning` holds objects, so it is left out of %s.", tuning.file)
        values.pop("lightning")
    plain = json.loads(json.dumps(values, default=str))
    heading = f"# Best of {len(tuning.trials)} trials; {tuning.objective}: {shown(tuning.score, 4)}.\n"
    write_reports(lambda: {tuning.file: heading + yaml.safe_dump(plain, sort_keys=False)})


def _is_plain(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
