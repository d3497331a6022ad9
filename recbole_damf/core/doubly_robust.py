"""What the doubly robust methods share: a second model that imputes the missing ratings."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field
from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.method import TwoModelMethod
from recbole_damf.core.networks import FactorModel
from recbole_damf.core.scores import Score
from recbole_damf.core.settings import LossSettings
from recbole_damf.core.weighted import WeightedMethod, WeightedSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.data.star_scale import HIGHEST, MIDDLE, Numbers
from recbole_damf.model.backbone_registry import training_defaults
from recbole_damf.validation import filled

_LEEWAY_STARS = 0.25


class ImputingSettings(LossSettings):
    # The imputation's default penalty on stars, over that of plain factors. Much less, and it would fit the log so
    # closely that no error is left for the propensities to weigh.
    IMPUTATION_PENALTY: ClassVar[float] = 1.0

    imputation_size: int | None = Field(
        None, ge=1, description="Number of the imputation model's factors. Unset: `embedding_size`."
    )
    imputation_reg_weight: float | None = Field(
        None,
        ge=0,
        description="Penalty on the imputation model. Unset: on stars as for plain factors, and less for MRDR and "
        "DR_MSE. On labels it follows `reg_weight`.",
    )

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        defaults = super().defaults_for(data)
        if self.is_logistic:
            # The predictor's own. With more the predictor runs away, and with much less its factors fade to 0.
            predictors = defaults["reg_weight"] if self.reg_weight is None else self.reg_weight
            penalty = predictors / training_defaults(self.backbone).penalty_factor
        else:
            penalty = self.IMPUTATION_PENALTY * self.factor_penalty(data)
        return defaults | {"imputation_size": self.embedding_size, "imputation_reg_weight": penalty}


class ImputingMethod(TwoModelMethod):
    """The partner g imputes ratings. e is the predictor's error against a rating, and e^ its error against g."""

    settings: ImputingSettings
    partner: FactorModel

    def build_parts(self) -> None:
        super().build_parts()
        self.partner = self.new_imputation_model()
        self.partner_penalty = filled(self.settings.imputation_reg_weight)

    def new_imputation_model(self) -> FactorModel:
        imputation = self.new_factors(filled(self.settings.imputation_size), offset=self.model.offset.item())
        imputation.set_features(self.data.features)
        imputation.ignore_features(self.settings.ignored_features or [])
        return imputation

    def weights(self, batch: Batch) -> Tensor:
        """Scaled so that `mean_O (weight x)` estimates `mean_D x`."""
        raise NotImplementedError

    def imputation_weights(self, batch: Batch) -> Tensor:
        return self.weights(batch)

    def imputed_errors(self, batch: Batch, p: Score, g: Score) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of e^ over D, then e and e^ at each rating."""
        everywhere = self.criterion.mean_error_everywhere(batch, p, g)
        p_observed, imputed = batch.observed(p), self.criterion.rating(batch.observed(g))
        return everywhere, self.criterion.error(p_observed, batch.ratings), self.criterion.error(p_observed, imputed)

    def imputation_errors(self, batch: Batch) -> Tensor:
        """g's own error at each rating.

        The papers have `(e - e^)^2`, which can be 0 for a wrong g: on stars where g mirrors the rating around the
        prediction, and on labels wherever the prediction is one half.
        """
        return self.errors(batch, self.partner.score())

    def partner_loss(self, batch: Batch) -> Tensor:
        return batch.mean(self.imputation_weights(batch) * self.imputation_errors(batch))


class DoublyRobustSettings(ImputingSettings, WeightedSettings):
    pass


class DoublyRobust(WeightedMethod, ImputingMethod):
    """The predictor minimises `mean_D e^ + sum_O (e - e^) / P / mn`."""

    Settings = DoublyRobustSettings
    settings: DoublyRobustSettings

    def build_parts(self) -> None:
        super().build_parts()
        emphasis = self.emphasis(self.propensities.astype(float))
        # The weights' size is taken out, so that the imputation's penalty means the same under any of them.
        self._emphasis_scale = float((1 / self.propensities).mean() / max(emphasis.mean(), 1e-12))
        # If g weights the ratings as the predictor does, it neglects none.
        self._is_plain = bool(np.allclose(emphasis * self.propensities, 1))

    def emphasis(self, propensities: Numbers) -> Numbers:
        """The weight of a rating in the imputation model's loss, up to a constant."""
        return 1 / propensities

    def imputation_weights(self, batch: Batch) -> Tensor:
        relative = self.emphasis(batch.propensities) * batch.propensities * self._emphasis_scale
        if self.settings.is_logistic:
            # The doubly robust cross-entropy has no lower bound, so the predictor runs away on ratings that g neglects.
            relative = relative.clamp(min=1)
        return self.weights(batch) * relative

    def loss(self, batch: Batch) -> Tensor:
        imputed_everywhere, errors, imputed = self.imputed_errors(batch, self.model.score(), self.partner.frozen())
        return imputed_everywhere + batch.mean(self.weights(batch) * (errors - imputed))

    def _guarded_loss(self, batch: Batch) -> Tensor:
        """A rating that g neglects pushes its prediction without limit. So leaving the scale has a price."""
        loss = self.loss(batch)
        if self.settings.is_logistic or self._is_plain:
            return loss
        beyond = ((batch.observed(self.model.score()) - MIDDLE).abs() - (HIGHEST - MIDDLE) - _LEEWAY_STARS).relu()
        return loss + batch.mean(self.weights(batch) * beyond.square())
