"""Doubly robust joint learning (Wang et al., ICML 2019)."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator
from torch import Tensor
from torch.optim import Optimizer

from recbole_damf.core.batches import Batch
from recbole_damf.core.doubly_robust import DoublyRobust, DoublyRobustSettings
from recbole_damf.core.networks import FactorModel
from recbole_damf.data.ratings import TrainingData
from recbole_damf.data.star_scale import Numbers
from recbole_damf.validation import filled

_RESIDUAL_SPEED = 0.2
_RESIDUAL_SIZE, _RESIDUAL_PENALTY = 6, 100


class MFDRSettings(DoublyRobustSettings):
    imputation_weighting: Literal["dr", "mrdr"] = Field(
        "dr", description="The imputation model's weights: `dr` is 1 / P, and `mrdr` is (1 - P) / P^2."
    )
    imputes: Literal["rating", "residual"] | None = Field(
        None,
        description="What the second model learns. Unset: the `rating`. The paper configs have the `residual`, "
        f"whose model has {_RESIDUAL_SIZE} factors and a penalty of {_RESIDUAL_PENALTY} / M unless these are set.",
    )

    @model_validator(mode="after")
    def _residuals_are_squared(self) -> Self:
        if self.imputes == "residual" and self.is_logistic:
            raise ValueError("imputes: residual has no logistic form. Leave `imputes` unset")
        return self

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        defaults = super().defaults_for(data) | {"imputes": "rating"}
        if self.imputes == "residual":
            defaults["imputation_size"] = _RESIDUAL_SIZE
            defaults["imputation_reg_weight"] = _RESIDUAL_PENALTY / len(data.train)
        return defaults


class MFDR(DoublyRobust):
    """The predictor minimises `mean_D e^ + sum_O (e - e^) / P / mn`, and g minimises its own error, weighted by 1 / P.

    With `imputes: residual`, the imputed rating is the prediction, held fixed, plus g. So e^ has the value g^2
    and the gradient -2g.

    >>> Trainer(max_epochs=60, barebones=True).fit(MFDR(simulate(), propensity="user_item"))
    """

    name = "MF_DR"
    Settings = MFDRSettings
    settings: MFDRSettings

    def emphasis(self, propensities: Numbers) -> Numbers:
        if self.settings.imputation_weighting == "mrdr":
            return (1 - propensities) / propensities**2
        return 1 / propensities

    def new_imputation_model(self) -> FactorModel:
        if self.settings.imputes == "rating":
            return super().new_imputation_model()
        # No offset: the predictor's own already takes the mean residual to 0.
        return self.new_factors(filled(self.settings.imputation_size))

    def configure_optimizers(self) -> list[Optimizer]:
        optimizers = super().configure_optimizers()
        if self.settings.imputes == "residual":
            # Each model chases the other. With momentum and at full speed, the two circle and never settle.
            for group in optimizers[1].param_groups:
                group.update(lr=group["lr"] * _RESIDUAL_SPEED, betas=(0.0, 0.999))
        return optimizers

    def loss(self, batch: Batch) -> Tensor:
        if self.settings.imputes == "rating":
            return super().loss(batch)
        p, g = self.model.score(), self.partner.frozen()
        p_observed = batch.observed(p)
        imputed_observed = (p_observed - p_observed.detach() - batch.observed(g)).square()
        # The same square multiplied out, which spares a product of the predictor with itself.
        pull = batch.mean_product_everywhere(p, g)
        imputed_everywhere = batch.mean_square_everywhere(g) - 2 * (pull - pull.detach())
        errors = (p_observed - batch.ratings).square()
        return imputed_everywhere + batch.mean(self.weights(batch) * (errors - imputed_observed))

    def imputation_errors(self, batch: Batch) -> Tensor:
        if self.settings.imputes == "rating":
            return super().imputation_errors(batch)
        return (batch.observed(self.partner.score()) - batch.ratings + batch.observed(self.model.frozen())).square()
