"""Asymmetric tri-training on inverse propensity scoring (Saito, SIGIR 2020)."""

import logging
import math
from functools import partial
from typing import Annotated, Any, cast

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from recbole_damf.core.backbone_networks import new_network
from recbole_damf.core.batches import Batch, BatchSource
from recbole_damf.core.common_settings import Search
from recbole_damf.core.method import TwoModelMethod
from recbole_damf.core.networks import ScoringNetwork
from recbole_damf.core.scores import Score
from recbole_damf.core.weighted import WeightedMethod, WeightedSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.model.backbone_registry import training_defaults
from recbole_damf.validation import filled

# Teachers that saw the same ratings would end alike, and every pair would pass the filter.
_TEACHERS_SHARE_OF_LOG = 0.9
# Shares of the learning rate for learning from labels. A faster second teacher soon agrees with the first everywhere.
_STUDENT_SPEED, _TEACHER_SPEED = 0.1, 0.003

logger = logging.getLogger(__name__)


class ASIPSSettings(WeightedSettings):
    epsilon: Annotated[float, Search(0.03, 1, log=True)] = Field(
        0.25, gt=0, description="A pair is labelled where the teachers differ by at most this many stars."
    )
    pretraining_epochs: int | None = Field(
        None, ge=1, description="Epochs of IPS for all three models. Unset: the backbone's usual number of epochs."
    )

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        return super().defaults_for(data) | {"pretraining_epochs": training_defaults(self.backbone).epochs}


class Teachers(nn.ModuleList):
    @property
    def both(self) -> list[ScoringNetwork]:
        return cast(list[ScoringNetwork], list(self))

    def parameter_groups(self, penalty: float) -> list[dict[str, Any]]:
        return [group for teacher in self.both for group in teacher.parameter_groups(penalty)]


class ASIPS(WeightedMethod, TwoModelMethod):
    """Two teachers and a student learn by IPS, each teacher from its own random part of the log.

    Then the student and the second teacher learn the first's labels of the uniform pairs where the teachers agree.
    The student predicts.

    >>> Trainer(max_epochs=60, barebones=True).fit(ASIPS(simulate(), epsilon=0.5))
    """

    name = "AS_IPS"
    Settings = ASIPSSettings
    settings: ASIPSSettings
    partner: Teachers

    def build_parts(self) -> None:
        super().build_parts()
        self.partner = Teachers(new_network(self.data, self.settings, stream) for stream in (1, 2))

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        # Labels have no noise to guard against, and under a penalty a model taught by itself would fade to 0.
        on_labels = [self.adam(self.model, 0), self.adam(self.partner, 0)]
        for optimizer, speed in zip(on_labels, (_STUDENT_SPEED, _TEACHER_SPEED), strict=True):
            for group in optimizer.param_groups:
                group["lr"] *= speed
        # The student's comes last, as the checkpoints of 0.2.0 hold only the first three.
        on_ratings = [self.adam(model, filled(self.settings.reg_weight)) for model in (self.partner, self.model)]
        return [*on_labels, *on_ratings]

    def ips_loss(self, network: ScoringNetwork, batch: Batch) -> Tensor:
        return batch.mean(self.weights(batch) * self.errors(batch, network.score()))

    def teacher_batches(self, number: int) -> BatchSource:
        ratings = self.training_ratings()
        order = np.random.default_rng([self.settings.seed, number]).permutation(len(ratings))
        return self.batch_source(ratings[order[: math.ceil(_TEACHERS_SHARE_OF_LOG * len(ratings))]])

    def pretrain(self, optimizer_index: int, network: ScoringNetwork, batches: BatchSource, turn: int) -> None:
        for step in range(filled(self.settings.pretraining_epochs) * filled(self.settings.steps_per_epoch)):
            self.descend(optimizer_index, partial(self.ips_loss, network), batches.batch(step, turn))

    def agreed(self, first: Tensor, second: Tensor) -> Tensor:
        """The filter: 1 where the teachers' scores give ratings within epsilon of each other, and else 0."""
        distances = (self.criterion.rating(first) - self.criterion.rating(second)).abs()
        return (distances <= self.settings.epsilon).float()

    def agreed_share(self, batch: Batch) -> Tensor:
        return batch.mean_everywhere(self.agreed, *(teacher.frozen() for teacher in self.partner.both))

    def error_on_agreed_pairs(self, batch: Batch, learner: Score) -> Tensor:
        def error(scores: Tensor, first: Tensor, second: Tensor) -> Tensor:
            agreed = self.agreed(first, second)
            share = agreed.mean()
            self.report(agreed_share=share)
            return self.criterion.error(scores, self.criterion.rating(first)) * agreed / share.clamp(min=1e-6)

        return batch.mean_everywhere(error, learner, *(teacher.frozen() for teacher in self.partner.both))

    def loss(self, batch: Batch) -> Tensor:
        return self.error_on_agreed_pairs(batch, self.model.score())

    def partner_loss(self, batch: Batch) -> Tensor:
        # The first teacher is at the minimum of its loss already, as the labels are its own.
        return self.error_on_agreed_pairs(batch, self.partner.both[1].score())

    def step(self) -> None:
        if not self.steps_done:
            for number, teacher in enumerate(self.partner.both):
                self.pretrain(2, teacher, self.teacher_batches(number), turn=2 + number)
            self.pretrain(3, self.model, self.batches, turn=4)
            share = float(self.rank_context.average(self.agreed_share(self.batches.batch(0))))
            logger.info("After pre-training, the teachers agree on %.1f%% of the pairs.", 100 * share)
        super().step()
