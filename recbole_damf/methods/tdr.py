"""Targeted doubly robust learning (Li, Lyu, Zheng and Wu, ICLR 2023)."""

import torch
from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.doubly_robust import DoublyRobust
from recbole_damf.propensity.estimators import uniform_sample_for


class TDR(DoublyRobust):
    """In every round e^ becomes `e^ + t h`, with `h = 1 / P - 1` and `t = sum_O h (e - e^) / sum_O h^2`.

    That makes `sum_O h (e - e^)` zero, which removes the part of the variance that follows the propensities.

    >>> Trainer(max_epochs=60, barebones=True).fit(TDR(simulate(), propensity="user_item"))
    """

    name = "TDR"

    def build_parts(self) -> None:
        super().build_parts()
        # None where only the logged pairs have propensities.
        sample = uniform_sample_for(self.settings.propensity, self.data)
        self._mean_h = None if sample is None else float((1 / self.propensities_of(sample) - 1).mean())

    def _mean_on_log(self, batch: Batch, values: Tensor) -> Tensor:
        return self.rank_context.average(batch.mean(values))

    def targeting(self, batch: Batch, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """t, and h at each rating."""
        h = 1 / batch.propensities - 1
        return self._mean_on_log(batch, h * gaps) / self._mean_on_log(batch, h * h).clamp(min=1e-12), h

    def missed_h(self, batch: Batch, h: Tensor) -> Tensor:
        """The mean of h over D, less the weights' estimate of it."""
        weighted_h = self._mean_on_log(batch, self.weights(batch) * h)
        return torch.zeros_like(weighted_h) if self._mean_h is None else self._mean_h - weighted_h

    def imputation_weights(self, batch: Batch) -> Tensor:
        weights = super().imputation_weights(batch)
        # Targeting adds this to each rating's weight in the predictor's loss, and g must not weight it less.
        h = 1 / batch.propensities - 1
        added = h * self.missed_h(batch, h) / self._mean_on_log(batch, h * h).clamp(min=1e-12)
        return weights + added.clamp(min=0)

    def loss(self, batch: Batch) -> Tensor:
        imputed_everywhere, errors, imputed = self.imputed_errors(batch, self.model.score(), self.partner.frozen())
        t, h = self.targeting(batch, errors - imputed)
        return imputed_everywhere + batch.mean(self.weights(batch) * (errors - imputed)) + t * self.missed_h(batch, h)
