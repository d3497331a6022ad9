"""What pilot fits settle before a fit with features: which fields it ignores, and how much of the usual beta it needs.

A field that says nothing about the ratings only gives a model more room to overfit.
"""

import logging
from functools import cached_property
from typing import TypeVar

import numpy as np

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.default_beta import SHARE_WITH_FEATURES, BetaSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.methods.damf import DAMF
from recbole_damf.methods.mf import MF
from recbole_damf.model.predictor import Predictor
from recbole_damf.training.field_tests import p_values_of_fields
from recbole_damf.training.lightning_fit import fit_module
from recbole_damf.training.run_options import Run

AnySettings = TypeVar("AnySettings", bound=CommonSettings)

# The chance that any field is kept where all are useless.
_FALSE_ALARM = 0.01
# Once some field is beyond doubt: the share of the kept ones that may be useless.
_FALSE_DISCOVERIES = 0.05
# In standard errors: how much better all fields must do on the validation ratings than none, to be kept.
_CLEAR_GAIN = 2.5
_PROBE_PAIRS = 20_000

logger = logging.getLogger(__name__)


def with_feature_choices(settings: AnySettings, data: TrainingData, run: Run) -> AnySettings:
    """The settings with `ignored_features` and `beta` filled in, where they are unset and features are on."""
    low, high = data.rating_range
    # The fit itself says what is wrong with data that has no features, or only one rating.
    if not (settings.features and data.has_features and low < high):
        return settings
    pilots = _Pilots(data, settings.seed, run)
    if settings.ignored_features is None:
        settings = settings.replace(ignored_features=pilots.fields_to_ignore())
    if isinstance(settings, BetaSettings) and vars(settings)["beta"] is None and settings.uses_a_field_of(data):
        share = pilots.share_of_beta_with_features(settings.ignored_features or [])
        settings = settings.replace(beta=settings.default_beta(data, share))
    return settings


class _Pilots:
    """Fits at the default settings, so that the choices are the same for every model and every trial of `tune`."""

    def __init__(self, data: TrainingData, seed: int, run: Run) -> None:
        self._data, self._seed, self._run = data, seed, run.for_side_fits()
        self._fitted: dict[tuple[str, ...], Predictor] = {}

    @cached_property
    def _plain(self) -> Predictor:
        return fit_module(MF(self._data, seed=self._seed, eval_step=0), self._run).predictor

    def _ignoring(self, names: list[str]) -> Predictor:
        if tuple(names) not in self._fitted:
            module = MF(self._data, seed=self._seed, eval_step=0, features=True, ignored_features=names)
            self._fitted[tuple(names)] = fit_module(module, self._run).predictor
        return self._fitted[tuple(names)]

    def fields_to_ignore(self) -> list[str]:
        p_values = p_values_of_fields(self._plain, self._data)
        limit = _largest_kept(np.array(list(p_values.values())))
        ignored = [name for name, p_value in p_values.items() if p_value > limit]
        keeps_some = len(ignored) < len(p_values)
        if not ignored or self._all_fields_do_better(ignored, keeps_some):
            return []
        logger.log(
            logging.INFO if keeps_some else logging.WARNING,
            "Ignoring %d of %d field(s), which explain the ratings no better than chance: %s. To use every field, "
            "set ignored_features to [].",
            *(len(ignored), len(p_values), ", ".join(ignored)),
        )
        return ignored

    def _all_fields_do_better(self, ignored: list[str], keeps_some: bool) -> bool:
        """Many weak fields can help together, though none passes its test."""
        valid = self._data.valid
        if valid is None:
            return False
        pilots = self._ignoring(ignored) if keeps_some else self._plain, self._ignoring([])
        without, with_all = (np.square(each.predictions_of(valid).numpy() - valid.values) for each in pilots)
        gains = without - with_all
        return bool(gains.mean() > (0 if keeps_some else _CLEAR_GAIN * gains.std() / len(gains) ** 0.5))

    def share_of_beta_with_features(self, ignored: list[str]) -> float:
        """Features that explain what users choose lower the predictions for unrated pairs, as the pull would."""
        pulled = fit_module(DAMF(self._data, seed=self._seed, eval_step=0), self._run).predictor
        pairs = self._plain.uniform_pairs(_PROBE_PAIRS)
        plain, with_pull, with_features = (
            float(each(*pairs).mean()) for each in (self._plain, pulled, self._ignoring(ignored))
        )
        return float(np.clip(1 - (plain - with_features) / max(plain - with_pull, 1e-9), SHARE_WITH_FEATURES, 1))


def _largest_kept(p_values: np.ndarray) -> float:
    """Benjamini and Hochberg's rule, applied only if it finds something at the far stricter level too."""
    ordered = np.sort(p_values)
    adjusted = ordered * len(ordered) / np.arange(1, len(ordered) + 1)
    return float(ordered[adjusted <= _FALSE_DISCOVERIES].max()) if adjusted.min() <= _FALSE_ALARM else -1.0
