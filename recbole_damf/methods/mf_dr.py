"""Doubly robust joint learning (Wang et al., ICML 2019), with MRDR's weights (Guo et al., SIGIR 2021)."""

from typing import Annotated, Any, Literal

from pydantic import Field
from torch import Tensor
from torch.optim import Optimizer

from recbole_damf.core.batches import Batch
from recbole_damf.core.method import TwoModelMethod
from recbole_damf.core.settings import PerRating
from recbole_damf.core.weighted import WeightedMethod, WeightedSettings
from recbole_damf.data.ratings import TrainingData

_IMPUTATION_SPEED = 0.2


class MFDRSettings(WeightedSettings):
    imputation_size: int = Field(6, ge=1, description="Number of the imputation model's factors.")
    imputation_reg_weight: Annotated[float | None, PerRating(100)] = Field(
        None, ge=0, description="Penalty on the imputation model."
    )
    imputation_weighting: Literal["dr", "mrdr"] = Field(
        "dr", description="The imputation model's weights: `dr` is 1 / P, and `mrdr` is (1 - P) / P^2."
    )


class MFDR(WeightedMethod, TwoModelMethod):
    """The predictor minimises `mean_D imputed + sum_O ((p - r)^2 - imputed) / P / mn`.

    The imputation model g learns the residual r - p. The imputed error `(p - stop_gradient(p) - g)^2`
    has the value g^2 and the gradient -2g.
    """

    name = "MF_DR"
    Settings = MFDRSettings

    def __init__(self, data: TrainingData, **settings: Any) -> None:
        super().__init__(data, **settings)
        # No offset: the predictor's own already takes the mean residual to 0.
        self.partner = self.new_factors(self.settings.imputation_size)
        self.partner_penalty = self.settings.imputation_reg_weight

    def configure_optimizers(self) -> list[Optimizer]:
        optimizers = super().configure_optimizers()
        # Each model chases the other. With momentum and at full speed, the two circle and never settle.
        for group in optimizers[1].param_groups:
            group.update(lr=group["lr"] * _IMPUTATION_SPEED, betas=(0.0, 0.999))
        return optimizers

    def loss(self, batch: Batch) -> Tensor:
        p, g = self.model.score(), self.partner.frozen()
        p_observed = batch.observed(p)
        imputed_observed = (p_observed - p_observed.detach() - batch.observed(g)).square()
        # The same square multiplied out, which spares a product of the predictor with itself.
        pull = batch.mean_product_everywhere(p, g)
        imputed_everywhere = batch.mean_square_everywhere(g) - 2 * (pull - pull.detach())
        errors = (p_observed - batch.ratings).square()
        return imputed_everywhere + batch.mean(self.weights(batch) * (errors - imputed_observed))

    def partner_loss(self, batch: Batch) -> Tensor:
        residuals = batch.ratings - batch.observed(self.model.frozen())
        weights = self.weights(batch)
        if self.settings.imputation_weighting == "mrdr":
            # The constant keeps the penalty's meaning the same under both weightings.
            weights = weights * (1 - batch.propensities) / batch.propensities * self.data.density
        return batch.mean(weights * (batch.observed(self.partner.score()) - residuals).square())
