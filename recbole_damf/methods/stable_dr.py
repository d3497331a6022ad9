"""Stabilised doubly robust learning (Li, Zheng and Wu, ICLR 2023)."""

import math
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import softplus

from recbole_damf.core.batches import Batch
from recbole_damf.core.common_settings import Search
from recbole_damf.core.doubly_robust import ImputingMethod, ImputingSettings
from recbole_damf.core.scores import Score
from recbole_damf.propensity.estimators import FLOOR_OF_DENSITY
from recbole_damf.propensity.logistic import PRIOR_PRECISION


class StableDRSettings(ImputingSettings):
    stabilization: Annotated[float, Search(1, 1000, log=True)] = Field(
        100.0, ge=0, description="The paper's eta: the weight of the constraint in the propensity model's loss."
    )


class StableDR(ImputingMethod):
    """Three models take turns. The predictor minimises `sum_O (e / P) / sum_O (1 / P)`, and g is as in MF_DR.

    The propensity model minimises its cross-entropy plus `eta c^2`, with `c = mean_D (1 - o / P) (e^ - mean_D e^)`.
    Where c is 0, the predictor's loss is right whenever e^ is, so it is doubly robust without extrapolating.

    >>> Trainer(max_epochs=60, barebones=True).fit(StableDR(simulate(), stabilization=10))
    """

    name = "StableDR"
    Settings = StableDRSettings
    settings: StableDRSettings

    def build_parts(self) -> None:
        super().build_parts()
        density = min(self.data.density, 0.99)
        self.exposure = self.new_factors(1, offset=math.log(density / (1 - density)), stream=2)
        self.exposure.set_features(self.data.features)
        # Starting from the counts spares the first steps weights that are all wrong.
        for bias, ids in (
            (self.exposure.user_bias, self.data.train.users),
            (self.exposure.item_bias, self.data.train.items),
        ):
            counts = np.bincount(ids, minlength=len(bias)) + PRIOR_PRECISION
            bias.data[:, 0] = torch.from_numpy(np.log(counts / counts.mean()))

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [*super().configure_optimizers(), self.adam(self.exposure, PRIOR_PRECISION / len(self.data.train))]

    def inverse_propensities(self, batch: Batch, logits: Score) -> Tensor:
        return 1 / batch.observed(logits).sigmoid().clamp(min=FLOOR_OF_DENSITY * self.data.density)

    def weights(self, batch: Batch) -> Tensor:
        inverse = self.inverse_propensities(batch, self.exposure.frozen())
        return inverse / self.rank_context.average(batch.mean(inverse))

    def loss(self, batch: Batch) -> Tensor:
        return batch.mean(self.weights(batch) * self.errors(batch, self.model.score()))

    def constraint(self, batch: Batch, logits: Score) -> Tensor:
        """c. The mean over D of `e^ - mean_D e^` is 0, so only the observed pairs are left."""
        everywhere, _, imputed = self.imputed_errors(batch, self.model.frozen(), self.partner.frozen())
        weighted = batch.mean(
            self.inverse_propensities(batch, logits) * (imputed - self.rank_context.average(everywhere))
        )
        return -self.data.density * self.rank_context.average(weighted)

    def exposure_loss(self, batch: Batch) -> Tensor:
        logits = self.exposure.score()
        cross_entropy = batch.mean_everywhere(softplus, logits) - self.data.density * batch.mean(batch.observed(logits))
        constraint = self.constraint(batch, logits)
        self.report(constraint=constraint)
        # Per rating, like every other loss, so that sparse and dense logs train alike.
        return (cross_entropy + self.settings.stabilization * constraint.square()) / self.data.density

    def step(self) -> None:
        super().step()
        self.descend(2, self.exposure_loss, self.batches.batch(self.steps_done, 2))
