"""Causal embeddings (Bonner and Vasile, RecSys 2018)."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from torch import Tensor
from torch.optim import Optimizer

from recbole_damf.core.batches import Batch
from recbole_damf.core.common_settings import Search
from recbole_damf.core.method import TwoModelMethod
from recbole_damf.core.networks import FactorModel
from recbole_damf.core.scores import Score, Term
from recbole_damf.core.settings import LossSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.model.backbone_registry import scores_pairs
from recbole_damf.validation import filled

_TIE_PER_RATING = {"joint": 60, "one_way": 1}
_DIFFERENCE_SPEED = 0.1


class CausESettings(LossSettings):
    beta: Annotated[float | None, Search(0.01, 100, log=True, per_rating=True, strength=True)] = Field(
        None,
        ge=0,
        description="Weight of the squared distance between the two models. Unset: "
        f"{_TIE_PER_RATING['joint']} / M, or {_TIE_PER_RATING['one_way']} / M with `tie: one_way`.",
    )
    tie: Literal["joint", "one_way"] | None = Field(
        None,
        description="Unset: `joint`, where the tie pulls both models, and the model of the random sample makes the "
        "predictions. With `one_way`, as in the paper configs, the log's model makes them, and only it is pulled.",
    )

    @model_validator(mode="after")
    def _has_embeddings_to_tie(self) -> Self:
        if scores_pairs(self.backbone):
            raise ValueError(
                f"CausE ties the embeddings of two models, and the backbone {self.backbone} scores pairs, so it has "
                "none. Use the backbone MF or LightGCN, or another method"
            )
        return self

    @property
    def uses_mcar(self) -> bool:
        return True

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        tie = self.tie or "joint"
        return super().defaults_for(data) | {"tie": tie, "beta": _TIE_PER_RATING[tie] / len(data.train)}


class CausE(TwoModelMethod):
    """`(sum_S error(sample's model) + sum_O error(log's model)) / M + beta distance^2`, with S the MCAR sample.

    The model of the sample makes the predictions. The partner holds the log's model minus the sample's, so a penalty
    on the partner is the tie, and a step of the predictor moves both models. Each has an offset of its own.

    >>> Trainer(max_epochs=60, barebones=True).fit(CausE(simulate(), tie="one_way"))
    """

    name = "CausE"
    Settings = CausESettings
    settings: CausESettings
    partner: FactorModel

    def build_parts(self) -> None:
        super().build_parts()
        self.sample = self.data.require_mcar("CausE")
        self.joint = self.settings.tie == "joint"
        self.partner = self.new_factors(self.model.embeddings()[0].shape[1], offset=self.model.offset.item())
        self.partner_penalty = 2 * filled(self.settings.beta) if self.joint else filled(self.settings.reg_weight)
        if self.joint and self.settings.start_at_mean and not self.model.readout.trained:
            mean = self.scale.to_stars(float(self.sample.values.mean()))
            self.model.offset.data.fill_(self.criterion.score_of(mean))

    def configure_optimizers(self) -> list[Optimizer]:
        optimizers = super().configure_optimizers()
        if self.joint:
            # Both optimizers correct the same errors. If both did so at full speed, they would never settle.
            for group in optimizers[1].param_groups:
                group.update(lr=group["lr"] * _DIFFERENCE_SPEED, betas=(0.0, 0.999))
        return optimizers

    def on_train_start(self) -> None:
        super().on_train_start()
        self.sample_batches = self.batch_source(self.sample.without_propensities())

    def loss(self, batch: Batch) -> Tensor:
        p = self.model.score()
        if not self.joint:
            tables = zip(self.model.embeddings(), self.partner.embeddings(), strict=True)
            distance = sum((own - other.detach()).square().sum() for own, other in tables)
            return batch.mean(self.errors(batch, p)) + filled(self.settings.beta) * distance
        sample = self.sample_batches.batch(self.steps_done)
        on_sample = sample.mean(self.errors(sample, p)) * len(self.sample) / len(self.data.train)
        return on_sample + batch.mean(self.errors(batch, _logs_model(p, self.model.offset, self.partner.frozen())))

    def partner_batch(self, turn: int) -> Batch:
        return (self.batches if self.joint else self.sample_batches).batch(self.steps_done, turn)

    def partner_loss(self, batch: Batch) -> Tensor:
        score = self.partner.score()
        if self.joint:
            score = _logs_model(self.model.frozen(), self.model.offset.detach(), score)
        return batch.mean(self.errors(batch, score))


def _logs_model(samples_model: Score, its_offset: Tensor, difference: Score) -> Score:
    own, extra = samples_model.added[0], difference.added[0]
    assert isinstance(own, Term) and isinstance(extra, Term) and own.biases and extra.biases
    biases = own.biases[0] + extra.biases[0], own.biases[1] - its_offset + extra.biases[1]
    return Score((Term(own.left + extra.left, own.right + extra.right, biases),))
