"""The counterfactual variational information bottleneck (Wang et al., NeurIPS 2020)."""

from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import logsigmoid

from recbole_damf.core.batches import Batch
from recbole_damf.core.common_settings import Search
from recbole_damf.core.losses import NAT
from recbole_damf.core.method import Method
from recbole_damf.core.settings import Settings
from recbole_damf.data.star_scale import MIDDLE


class CVIBSettings(Settings):
    loss: Literal["logistic"] = Field("logistic", description="Always `logistic`: CVIB needs ratings of 0 and 1.")
    alpha: Annotated[float, Search(0.01, 2, log=True)] = Field(
        0.1, ge=0, description="Weight of the contrast between the mean predictions on the log and on all pairs."
    )
    gamma: Annotated[float, Search(0.001, 0.3, log=True)] = Field(
        0.01, ge=0, description="Weight of the penalty on confident predictions."
    )


class CVIB(Method):
    """`mean_O e + alpha CE(b against a) + gamma mean_O f log f`, with a and b the means of f over O and D.

    >>> labels = TrainingData(2, 2, Ratings([0, 0, 1], [0, 1, 1], [1, 0, 1]))
    >>> Trainer(max_epochs=60, barebones=True).fit(CVIB(labels, alpha=0.1))
    """

    name = "CVIB"
    Settings = CVIBSettings
    settings: CVIBSettings

    def loss(self, batch: Batch) -> Tensor:
        p = self.model.score()
        b = self.rank_context.average(batch.mean_everywhere(torch.sigmoid, p - MIDDLE))
        p_observed = batch.observed(p)
        logits = p_observed - MIDDLE
        a = self.rank_context.average(batch.mean(logits.sigmoid()))
        contrast = -a * b.clamp(min=1e-6).log() - (1 - a) * (1 - b).clamp(min=1e-6).log()
        confidence = batch.mean(logits.sigmoid() * logsigmoid(logits))
        error = batch.mean(self.criterion.error(p_observed, batch.ratings))
        return error + NAT * (self.settings.alpha * contrast + self.settings.gamma * confidence)
