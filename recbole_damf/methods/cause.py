"""Causal embeddings (Bonner and Vasile, RecSys 2018), as in equation 5 of the DAMF paper."""

from typing import Annotated, Any

from pydantic import Field
from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.method import TwoModelMethod
from recbole_damf.core.settings import PerRating, Search, Settings
from recbole_damf.data.ratings import TrainingData


class CausESettings(Settings):
    beta: Annotated[float | None, PerRating(1), Search(0.01, 100, log=True, per_rating=True, strength=True)] = Field(
        None, ge=0, description="Weight of the squared distance between the two models' factors."
    )

    @property
    def uses_mcar(self) -> bool:
        return True


class CausE(TwoModelMethod):
    """The predictor fits the log, and is drawn towards a second model that fits the MCAR sample."""

    name = "CausE"
    Settings = CausESettings

    def __init__(self, data: TrainingData, **settings: Any) -> None:
        super().__init__(data, **settings)
        self.sample = data.require_mcar("CausE")
        self.partner = self.new_factors(self.settings.embedding_size, offset=self.model.offset.item())
        self.partner_penalty = self.settings.reg_weight

    def loss(self, batch: Batch) -> Tensor:
        naive = batch.mean((batch.observed(self.model.score()) - batch.ratings).square())
        user_distance = (self.model.user_factors - self.partner.user_factors.detach()).square().sum()
        item_distance = (self.model.item_factors - self.partner.item_factors.detach()).square().sum()
        return naive + self.settings.beta * (user_distance + item_distance)

    def partner_loss(self, batch: Batch) -> Tensor:
        return batch.mean((batch.observed(self.partner.score()) - batch.ratings).square())

    def partner_batch(self, turn: int) -> Batch:
        return self.sample_batches.batch(self.steps_done, turn)

    def on_train_start(self) -> None:
        super().on_train_start()
        self.sample_batches = self.batch_source(self.sample.without_propensities())
