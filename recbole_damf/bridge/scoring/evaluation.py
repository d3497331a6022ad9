"""Scores a model on a loader's rows, and says what would make those scores mislead."""

import functools
import logging
from collections.abc import Iterable

import numpy as np
from torch import Tensor

from recbole_damf.bridge.config.metrics import names_in
from recbole_damf.bridge.dataset import RatingDataset
from recbole_damf.bridge.loader import RatingLoader, dataset_of
from recbole_damf.bridge.model import RatingModel
from recbole_damf.bridge.reading.parts import TEST, TRAIN, VALID
from recbole_damf.bridge.scoring.recbole_metrics import RecBoleMetrics
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.digits import decimals_for
from recbole_damf.errors import SettingsError
from recbole_damf.metrics.catalogue import DEFAULT_METRICS, is_error, is_of_lists, is_ours, result_keys
from recbole_damf.metrics.judge import Judge
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.upgrades import STAND_IN_COUNT

from recbole.config import Config
from recbole.data.dataloader import AbstractDataLoader
from recbole.data.interaction import Interaction

_PART_NAMES = {TRAIN: "training", VALID: "validation", TEST: "test", None: "given"}

logger = logging.getLogger(__name__)


class Evaluation:
    """The metrics that a config asks for, on the rows that a loader holds now.

    Args:
        config: Gives the metrics, their cut-offs and the rounding.
        loader: Ours or one of RecBole's, on a part of our dataset.
        valid_metric: A key to measure besides those of the config.
    """

    def __init__(
        self, config: Config, loader: RatingLoader | AbstractDataLoader, valid_metric: str | None = None
    ) -> None:
        self._config, self.dataset = config, dataset_of(loader)
        self.ratings = self.dataset.ratings
        names = names_in(config["metrics"])
        # Unless the user chose the metrics, one that is left out will not be missed.
        self.has_chosen_metrics = names != list(DEFAULT_METRICS)
        keys = result_keys(filter(is_ours, names), np.ravel(config["topk"]).tolist())
        if valid_metric and is_ours(valid_metric) and valid_metric not in keys:
            keys.append(valid_metric)
        # The first error decides whether a model loses to a baseline, and one over all ratings suits that better.
        keys.sort(key=lambda key: key == "mse_unseen")
        self._log = self.dataset.log_before() if any(key == "mse_unseen" or is_of_lists(key) for key in keys) else []
        judge = self._judge(keys)
        self._left_out = judge.leave_out_uninformative()
        if valid_metric == "weighted_mse":
            # IPS and DR bring their own weights.
            self._left_out.pop(valid_metric, None)
        phase = VALID if self.dataset.part == VALID else TEST
        sampler = getattr(loader, "_sampler", None)
        self.by_recbole = RecBoleMetrics(config, names, self.ratings, self.dataset, self.dataset.parts, phase, sampler)
        self._left_out |= self.by_recbole.left_out
        if valid_metric in self._left_out:
            raise SettingsError(
                f"valid_metric '{valid_metric}' is the same for every model, because in the validation ratings "
                f"{self._left_out[valid_metric]}. Use another, such as mse."
            )
        self._keys = [key for key in keys if key not in self._left_out]

    def _judge(self, keys: Iterable[str], weights: np.ndarray | None = None) -> Judge:
        shape = self.dataset.user_num - 1, self.dataset.item_num - 1
        return Judge(self.ratings, keys, self._log, shape, self.dataset.is_uniform, weights)

    def results(self, predictor: Predictor, weights: np.ndarray | None = None) -> dict[str, float]:
        ours = self._judge(self._keys, weights).values(predictor)
        return rounded(ours | self.by_recbole.results(predictor), self._config)

    def errors(self, predictor: Predictor) -> dict[str, float]:
        """Only the metrics that need no ranking."""
        return rounded(self._judge(filter(is_error, self._keys)).values(predictor), self._config)

    def unrounded(self, predictor: Predictor, key: str) -> float:
        """One of our metrics."""
        return self._judge([key]).values(predictor)[key]

    def left_out_messages(self) -> list[str]:
        return left_out_messages(self._left_out, _PART_NAMES[self.dataset.part])


def rounded(results: dict[str, float], config: Config) -> dict[str, float]:
    places = config["metric_decimal_place"]
    return {
        key: round(value, decimals_for(value, places) if is_error(key) else places) for key, value in results.items()
    }


def left_out_messages(left_out: dict[str, str], part: str) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for key, reason in left_out.items():
        by_reason.setdefault(reason, []).append(key)
    return [
        f"Left out of the {part} result: {', '.join(keys)}. It would say nothing, as {reason}."
        for reason, keys in by_reason.items()
    ]


def is_debiased(model: str, settings: CommonSettings) -> bool:
    """Whether the model aims at the ratings of random pairs, and not at those of the log."""
    corrects = model not in ("MF", "BayesMF") and getattr(settings, "beta", None) != 0
    shifts_level = getattr(settings, "propensity", None) is not None
    return corrects or shifts_level or settings.calibrate or settings.uses_outside_knowledge


@functools.cache
def warn_of_biased_test(name: str, _path: str) -> None:
    """Warns once for each dataset. The path only tells datasets of the same name apart."""
    logger.warning(
        "The test ratings of %s are not uniformly sampled: they are as biased as the log, so this debiased model "
        "looks worse on them than it is.",
        name,
    )


def unrated_warning(model: RatingModel, dataset: RatingDataset) -> str | None:
    """Counts the users and items that the model has had no rating of."""
    users, items = (counts == 0 for counts in _training_counts(model))
    sides = {"users": users, "items": items}
    counted = [f"{unrated.sum()} of {len(unrated)} {side}" for side, unrated in sides.items() if unrated.any()]
    if not counted:
        return None
    how = "from their features alone" if dataset.features else "as unknown ones"
    warning = f"{' and '.join(counted)} have no training rating, so they are predicted {how}."
    if dataset.parts and len(test := dataset.parts[TEST].ratings):
        warning += f" They have {(users[test.users] | items[test.items]).sum()} of the {len(test)} test ratings."
    return warning


def trained_on_warning(model: RatingModel, dataset: RatingDataset) -> str | None:
    """Says if the model has been trained on rows that should be held out."""
    count = _rows_surely_trained_on(model, dataset)
    if not count:
        return None
    return (
        f"This model was trained on at least {count} of these {len(dataset)} {_PART_NAMES[dataset.part]} ratings, so "
        "it scores too well on them. It was refitted, or trained on another split: check seed and eval_args."
    )


def _rows_surely_trained_on(model: RatingModel, dataset: RatingDataset) -> int:
    """At least this many of a held-out part's rows were among the model's training ratings.

    The network counts each id's training ratings. Any more than the rest of the log holds came from this part.
    """
    if dataset.part not in (VALID, TEST) or dataset.is_uniform:
        return 0
    held_out, log = dataset.ratings, [part.ratings for part in dataset.log_as_split]
    found = []
    for side, counts in zip(("users", "items"), _training_counts(model), strict=True):
        here = np.bincount(getattr(held_out, side), minlength=len(counts))
        in_log = sum(np.bincount(getattr(part, side), minlength=len(counts)) for part in log)
        surplus = np.clip(counts - (in_log - here), 0, here)
        found.append(int(surplus[counts > STAND_IN_COUNT].sum()))
    return max(found)


def _training_counts(model: RatingModel) -> tuple[np.ndarray, np.ndarray]:
    readout = model.network.readout
    return readout.user_counts.cpu().numpy(), readout.item_counts.cpu().numpy()


def predictor_of(model: RatingModel) -> Predictor:
    """What to score: the model's predictor, or else the methods that a user's subclass has put in its place."""
    return _ThroughSubclass(model) if model.overrides("predict", "full_sort_predict") else model.predictor


class _ThroughSubclass(Predictor):
    def __init__(self, model: RatingModel) -> None:
        super().__init__(0, 0, 0)
        self._model = model

    def score(self, users: Tensor, items: Tensor) -> Tensor:
        pairs = Interaction({self._model.USER_ID: users + 1, self._model.ITEM_ID: items + 1})
        return self._model.predict(pairs.to(self._model.device)).detach()

    def score_all_items(self, users: Tensor) -> Tensor:
        asked = Interaction({self._model.USER_ID: users + 1}).to(self._model.device)
        return self._model.full_sort_predict(asked).detach().view(len(users), -1)[:, 1:]

    def to_rating(self, scores: Tensor) -> Tensor:
        return scores
