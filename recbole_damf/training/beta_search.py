"""`beta: auto` and `beta: mcar`. Pilot fits turn the rule into a number before the real fit starts."""

import copy
import logging
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recbole_damf.core.common_settings import BetaRule, CommonSettings, Search
from recbole_damf.core.method import Method
from recbole_damf.core.module import RatingModule
from recbole_damf.data.ratings import TrainingData
from recbole_damf.errors import SettingsError, TrainingError
from recbole_damf.methods.mf import MF
from recbole_damf.model.backbone_registry import FACTORS
from recbole_damf.model.calibration import calibrate_
from recbole_damf.model.predictor import Predictor
from recbole_damf.training.lightning_fit import fit_module
from recbole_damf.training.run_options import Run
from recbole_damf.training.visible_shift import Shift, measure_shift

_PROBE_PAIRS = 20_000
_MOST_PILOTS = 3
_CLOSE_ENOUGH = 0.03
_NEGLIGIBLE_STARS = 0.02
# Predictions move about as beta to this power.
_USUAL_POWER = 0.8
_MCAR_MULTIPLES = (1 / 8, 1 / 4, 1 / 2, 1, 1.5, 2.5)

logger = logging.getLogger(__name__)


def choose_beta(method: type[Method], data: TrainingData, beta: BetaRule = "auto", **settings: Any) -> float:
    """The number that `beta: auto` or `beta: mcar` stands for, to pass to the LightningModule.

    >>> data = simulate().training
    >>> module = DAMF(data, beta=choose_beta(DAMF, data))

    Args:
        method: `DAMF` or `AllRank`.
        data: The ratings to choose on.
        beta: `auto` chooses from the log, and `mcar` on the MCAR sample.
        settings: The method's other settings, as it will be trained.
    """
    if not method.Settings.chooses_beta() or not isinstance(beta, str):
        raise SettingsError(f"choose_beta takes DAMF or AllRank, and 'auto' or 'mcar'; not {method.name}, {beta!r}.")
    return Pilots(method, data, method.Settings(**settings).replace(beta=beta), Run()).choose(beta)


class Pilots:
    """Fits of one method at several strengths, each made once."""

    def __init__(
        self,
        method: type[RatingModule],
        data: TrainingData,
        settings: CommonSettings,
        run: Run,
    ) -> None:
        self._method, self._data, self._run = method, data, run.for_side_fits()
        self._calibrate = settings.calibrate
        self._settings = settings.replace(
            choice_weight=0,
            calibrate=False,
            uniform_mean=None,
            eval_step=0,
            stopping_step=None,
            log_step=settings.epochs,
        )
        # The default for this log, and that for an even one, from which the searches start.
        self.default_beta = method.Settings(**settings.model_dump(exclude={"beta"})).for_data(data).model_dump()["beta"]
        self._usual_beta = getattr(settings, "USUAL_BETA", self.default_beta)
        self._largest = method.Settings.annotations(Search)["beta"].high
        self._fitted: dict[float, Predictor] = {}
        random = np.random.default_rng(settings.seed)
        rated = data.rated_users, data.rated_items
        self._probe = [torch.from_numpy(ids[random.integers(len(ids), size=_PROBE_PAIRS)]) for ids in rated]

    def at(self, beta: float) -> Predictor:
        if beta not in self._fitted:
            # With no correction the method is MF, which is quicker.
            method = self._method if beta else MF
            module = method.with_settings(self._data, self._settings.replace(beta=beta))
            self._fitted[beta] = fit_module(module, self._run).predictor
        return self._fitted[beta]

    def uniform_predictions(self, beta: float) -> Tensor:
        return self.at(beta)(*self._probe)

    def movement(self, beta: float) -> float:
        """The root mean square distance from MF's predictions, over uniform pairs."""
        return float((self.uniform_predictions(beta) - self.uniform_predictions(0)).square().mean().sqrt())

    @cached_property
    def shift(self) -> Shift:
        if getattr(self._settings, "backbone", None) == FACTORS and not self._settings.is_logistic:
            return measure_shift(self.at(0), self._data)
        # The rule was designed for the factors of a plain MF, whatever model it then serves.
        plain = MF(self._data, seed=self._settings.seed, eval_step=0)
        return measure_shift(fit_module(plain, self._run).predictor, self._data)

    def choose(self, rule: str) -> float:
        return self._from_sample() if rule == "mcar" else self._from_log()

    def _from_log(self) -> float:
        self._data.require_valid("beta: auto")
        shift = self.shift
        target = abs(shift.correction)
        if target < _NEGLIGIBLE_STARS * shift.star:
            return 0.0
        size, power, previous = self._usual_beta / 2, _USUAL_POWER, None
        for _ in range(_MOST_PILOTS):
            moved = max(self.movement(math.copysign(size, shift.correction)), 1e-6 * shift.star)
            if previous:
                power = min(max(math.log(moved / previous[1]) / math.log(size / previous[0]), 0.4), 1.5)
            previous, size = (size, moved), min(size * (target / moved) ** (1 / power), self._largest)
            if abs(moved / target - 1) < _CLOSE_ENOUGH or size == previous[0]:
                break
        return float(f"{math.copysign(size, shift.correction):.3g}")

    def _from_sample(self) -> float:
        sample = self._data.require_mcar("beta: mcar")
        too_high = float(self.at(0).score_of(sample).mean()) > sample.values.mean()

        def error(beta: float) -> float:
            try:
                predictor = copy.deepcopy(self.at(beta))
            except TrainingError:
                return math.inf
            if self._calibrate:
                calibrate_(predictor, sample, self._data.star_scale.unit)
            return predictor.evaluate(sample, ["mse"])["mse"]

        sizes = (round(self._usual_beta * multiple, 6) for multiple in _MCAR_MULTIPLES)
        return min([0.0, *(size if too_high else -size for size in sizes)], key=error)
