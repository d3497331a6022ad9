"""The LightningModule behind every method with a loss. A method adds its settings and its losses."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ClassVar, Protocol

import torch
from pytorch_lightning.strategies import ParallelStrategy
from torch import Tensor

from recbole_damf.core.backbone_networks import BackboneNetwork, PairNetwork, new_network, seed_of
from recbole_damf.core.batches import Batch, BatchSource
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.losses import SquaredLoss
from recbole_damf.core.module import RatingModule
from recbole_damf.core.networks import FactorModel, ScoringNetwork
from recbole_damf.core.scores import Score
from recbole_damf.core.settings import Settings as BaseSettings
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.errors import DataError
from recbole_damf.model.seeding import seeded
from recbole_damf.validation import filled

# Lightning's bookkeeping for a batch takes half as long as a mini-batch step, so steps share it.
_STEPS_PER_LIGHTNING_BATCH = 20
_PROBE_PAIRS = 4096


class Trainable(Protocol):
    def parameter_groups(self, penalty: float) -> list[dict[str, Any]]:
        """The parameters for an optimizer, each group with its weight decay."""


class Method(RatingModule):
    """A rating predictor trained by `loss`.

    >>> class Absolute(Method):
    ...     name = "Absolute"
    ...     def loss(self, batch):
    ...         return batch.mean((batch.observed(self.model.score()) - batch.ratings).abs())
    >>> Trainer(max_epochs=60, barebones=True).fit(Absolute(simulate()))

    Args:
        data: A `TrainingData`, a `Study` or a `RatingsDataModule`. Unset: the Trainer's data module.
        network: Weights to go on from, as `build_network` made them. Unset: new ones.
        settings: Any field of the class's `Settings`.
    """

    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    settings: BaseSettings
    model: ScoringNetwork

    def loss(self, batch: Batch) -> Tensor:
        """What the predictor `self.model` minimises, the penalty aside."""
        raise NotImplementedError

    def _guarded_loss(self, batch: Batch) -> Tensor:
        """The loss, with any guard that is no part of the method's estimator."""
        return self.loss(batch)

    @property
    def criterion(self) -> SquaredLoss:
        return self.settings.loss_function

    def errors(self, batch: Batch, score: Score) -> Tensor:
        """The score's squared or logistic error at each of the batch's ratings."""
        return self.criterion.error(batch.observed(score), batch.ratings)

    @classmethod
    def build_network(cls, data: TrainingData, settings: CommonSettings) -> ScoringNetwork:
        assert isinstance(settings, BaseSettings)
        return new_network(data, settings)

    def new_factors(self, size: int, biases: bool = True, offset: float | None = None, stream: int = 1) -> FactorModel:
        generator = torch.Generator().manual_seed(seed_of(self.settings.seed, stream))
        return FactorModel(self.data.n_users, self.data.n_items, size, biases, offset, generator)

    def training_ratings(self) -> Ratings:
        return self.data.train.without_propensities()

    def batch_source(self, ratings: Ratings) -> BatchSource:
        shape = self.data.n_users, self.data.n_items
        size, seed = self.settings.train_batch_size, self.settings.seed
        return BatchSource(ratings, shape, self.rank_context, size, seed, self.scale)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.adam(self.model, filled(self.settings.reg_weight))]

    def adam(self, model: Trainable, penalty: float) -> torch.optim.Optimizer:
        # A fused step would leave gradients scaled when they are clipped.
        scales_gradients = self._trainer is not None and getattr(self.trainer.precision_plugin, "scaler", None)
        optimizer = torch.optim.Adam(
            model.parameter_groups(penalty),
            lr=filled(self.settings.learning_rate),
            # A row's gradient shrinks as 1 / M, and must stay well above epsilon.
            eps=min(1e-8, 0.01 / len(self.data.train)),
            fused=not scales_gradients and self.device.type in ("cpu", "cuda"),
        )
        optimizer.register_load_state_dict_pre_hook(_checked_adam_state)
        return optimizer

    def train_dataloader(self) -> range:
        """The first step of each of Lightning's batches."""
        return range(0, filled(self.settings.steps_per_epoch), _STEPS_PER_LIGHTNING_BATCH)

    def on_fit_start(self) -> None:
        # Lightning keeps the mode that it finds, and scripts that look at a model leave its dropout off.
        self.train()

    def on_train_epoch_start(self) -> None:
        self.train()

    def on_train_start(self) -> None:
        super().on_train_start()
        self.batches = self.batch_source(self.training_ratings())

    # A step draws its own batch and takes several optimizers' turns, which no graph can hold.
    @torch.compiler.disable
    def training_step(self, first_step: int, *_: object) -> None:
        for _step in range(min(_STEPS_PER_LIGHTNING_BATCH, filled(self.settings.steps_per_epoch) - first_step)):
            self.step()
            if 0 < self.trainer.max_steps <= self.global_step:
                break

    def step(self) -> None:
        self.descend(0, self._guarded_loss, self.batches.batch(self.steps_done))
        self.steps_done += 1

    def descend(self, optimizer_index: int, loss_of: Callable[[Batch], Tensor], batch: Batch) -> None:
        """One step of one optimizer."""
        optimizers: Any = self.optimizers()
        optimizer = optimizers[optimizer_index] if isinstance(optimizers, list) else optimizers
        with self._computing_gradients(batch):
            loss = loss_of(batch)
            with torch.autocast(self.device.type, enabled=False):
                self.manual_backward(loss)
        parameters = _parameters_of(optimizer)
        if self.trainer.world_size > 1:
            for parameter in parameters:
                if parameter.grad is not None:
                    total = self.rank_context.add_up_(parameter.grad.contiguous())
                    parameter.grad = total.div_(self.trainer.world_size)
        optimizer.step()
        for parameter in parameters:
            parameter.grad = None
        if optimizer_index == 0:
            self.report(loss=loss)

    def _computing_gradients(self, batch: Batch) -> ExitStack:
        stack = ExitStack()
        if isinstance(strategy := self.trainer.strategy, ParallelStrategy):
            # DDP's reducer would wait for the other model's gradients too, so we average our own.
            stack.enter_context(strategy.block_backward_sync())
        if not isinstance(self.model, PairNetwork):
            # Sparse products lack half precision. Only a pair scorer's layers gain from it.
            stack.enter_context(torch.autocast(self.device.type, enabled=False))
        if isinstance(self.model, BackboneNetwork):
            # Dropout follows the step, as every other draw does, so that a resumed run equals an unbroken one.
            stack.enter_context(seeded(seed_of(*batch.key), self.device))
        return stack

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if clipping := self.settings.clip_grad_norm:
            torch.nn.utils.clip_grad_norm_(
                _parameters_of(optimizer), clipping["max_norm"], clipping.get("norm_type", 2)
            )

    def on_train_end(self) -> None:
        # Predictions for unrated pairs can run away while every training loss looks well.
        generator = torch.Generator().manual_seed(0)
        shape = self.data.n_users, self.data.n_items
        pairs = [torch.randint(count, (_PROBE_PAIRS,), generator=generator).to(self.device) for count in shape]
        self.check_finite("mean squared prediction", float(self.model.frozen().at(*pairs).square().mean()))


def _checked_adam_state(optimizer: torch.optim.Optimizer, stored: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint gives Adam's numbers. Which kernel steps it follows from the device that resumes it."""
    groups, moments = [], {}
    for own, group in zip(optimizer.param_groups, stored["param_groups"], strict=True):
        numbers = {name: float(group[name]) for name in ("lr", "initial_lr", "eps", "weight_decay") if name in group}
        groups.append(own | numbers | {"params": group["params"]})
        for parameter, index in zip(own["params"], group["params"], strict=True):
            if state := stored["state"].get(index):
                # The fused kernel does not check that these are laid out as their parameter is.
                shapes = {"step": (), "exp_avg": parameter.shape, "exp_avg_sq": parameter.shape}
                if any(state[name].shape != shape for name, shape in shapes.items()):
                    raise DataError("The checkpoint's optimizer is damaged. Copy the file again, or train anew.")
                moments[index] = {name: state[name].contiguous() for name in shapes}
    return {"state": moments, "param_groups": groups}


def _parameters_of(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


class TwoModelMethod(Method):
    """A predictor and a `partner` model with an optimizer each, stepped in turn."""

    partner: Trainable
    partner_penalty: float
    # So many predictor steps, then so many partner steps.
    turns: tuple[int, int] = (1, 1)

    def partner_loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def partner_batch(self, turn: int) -> Batch:
        return self.batches.batch(self.steps_done, turn)

    def after_partner_step(self) -> None:
        """A place to enforce constraints."""

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [*super().configure_optimizers(), self.adam(self.partner, self.partner_penalty)]

    def step(self) -> None:
        super().step()
        predictor_steps, partner_steps = self.turns
        if self.steps_done % predictor_steps == 0:
            for turn in range(1, partner_steps + 1):
                self.descend(1, self.partner_loss, self.partner_batch(turn))
                self.after_partner_step()
