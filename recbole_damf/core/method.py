"""The LightningModule behind every method. A method adds its settings and its losses."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import ParallelStrategy
from torch import Tensor

from recbole_damf.core.batches import Batch, BatchSource, Place
from recbole_damf.core.checkpoint_stamp import check_stamp, read_stamp, stamp
from recbole_damf.core.networks import FactorModel, Network
from recbole_damf.core.scale import StarScale
from recbole_damf.core.settings import Settings as BaseSettings
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.errors import SettingsError, TrainingError
from recbole_damf.metrics.catalogue import is_ours
from recbole_damf.serving.predictor import Predictor

# Squared errors on the 1-5 training scale are below 25 in any run that is going somewhere.
_RUNAWAY = 1e3
# Lightning's bookkeeping for a batch takes half as long as a mini-batch step, so steps share it.
_STEPS_PER_LIGHTNING_BATCH = 20


class Method(pl.LightningModule):
    """A rating predictor trained by `loss`. Use as `Trainer(max_epochs=60).fit(Method(data, **settings))`."""

    name: ClassVar[str]
    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    settings: Any
    model: Any

    def __init__(self, data: TrainingData, network: Network | None = None, **settings: Any) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings = self.Settings(**settings).for_data(data)
        if isinstance(beta := getattr(self.settings, "beta", None), str):
            raise SettingsError(
                f"beta='{beta}' takes several fits, so one LightningModule cannot choose it. "
                f"Pass beta=recbole_damf.choose_beta({type(self).__name__}, data, beta='{beta}')."
            )
        if self.settings.calibrate:
            data.require_mcar("calibrate: true")
        if not self.settings.features and data.has_features:
            data = replace(data, user_features=(), item_features=())
        self.data = data if self.settings.uses_mcar else replace(data, mcar=None)
        self.model = self.build_network(self.data, self.settings) if network is None else network
        self.model.attach(self.data, self.settings)
        self.steps_done = 0
        self.valid_weights: np.ndarray | None = None
        self._fingerprint = data.fingerprint
        self._reports: dict[str, list[Tensor]] = {}
        self.save_hyperparameters(self.settings.model_dump())

    @classmethod
    def build_network(cls, data: TrainingData, settings: Any) -> Network:
        """An untrained network for this method, ready to predict."""
        seed = np.random.SeedSequence([settings.seed, 0]).generate_state(1)[0]
        generator = torch.Generator().manual_seed(int(seed))
        network = FactorModel(data.n_users, data.n_items, settings.embedding_size, True, 0.0, generator)
        if settings.features:
            network.add_features(data, settings.embedding_size)
        network.attach(data, settings)
        return network

    @property
    def scale(self) -> StarScale:
        return self.model.readout.scale

    def loss(self, batch: Batch) -> Tensor:
        """What the predictor `self.model` minimises, the penalty aside."""
        raise NotImplementedError

    def report(self, **terms: Tensor) -> None:
        """Log these values through Lightning, averaged over the epoch and the ranks."""
        for name, value in terms.items():
            self._reports.setdefault(name, []).append(value.detach())

    def predictor(self) -> Predictor:
        """The model as it stands, on the CPU, calibrated if the settings ask for it."""
        predictor = self.uncalibrated_predictor().cpu()
        if self.settings.calibrate:
            predictor.calibrate_(self.data.require_mcar("calibrate: true"))
            self.model.readout.line.copy_(predictor.line)
        return predictor

    def uncalibrated_predictor(self) -> Predictor:
        return self.model.predictor()

    def new_factors(self, size: int, biases: bool = True, offset: float | None = None, stream: int = 1) -> FactorModel:
        seed = np.random.SeedSequence([self.settings.seed, stream]).generate_state(1)[0]
        generator = torch.Generator().manual_seed(int(seed))
        return FactorModel(self.data.n_users, self.data.n_items, size, biases, offset, generator)

    def training_ratings(self) -> Ratings:
        return self.data.train.without_propensities()

    def batch_source(self, ratings: Ratings) -> BatchSource:
        in_stars = replace(ratings, values=self.scale.to_stars(ratings.values))
        shape = self.data.n_users, self.data.n_items
        return BatchSource(in_stars, shape, self.place, self.settings.train_batch_size, self.settings.seed)

    @property
    def place(self) -> Place:
        return Place(self.device, self.global_rank, self._trainer.world_size if self._trainer else 1)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.adam(self.model, self.settings.reg_weight)]

    def adam(self, model: FactorModel, penalty: float) -> torch.optim.Optimizer:
        # A fused step would leave gradients scaled when they are clipped.
        unscaled = getattr(self._trainer and self.trainer.precision_plugin, "scaler", None) is None
        return torch.optim.Adam(
            model.parameter_groups(penalty),
            lr=self.settings.learning_rate,
            # A row's gradient shrinks as 1 / M, and must stay well above epsilon.
            eps=min(1e-8, 0.01 / len(self.data.train)),
            fused=unscaled and self.device.type in ("cpu", "cuda"),
        )

    def train_dataloader(self) -> range:
        """The first step of each of Lightning's batches."""
        return range(0, self.settings.steps_per_epoch, _STEPS_PER_LIGHTNING_BATCH)

    def val_dataloader(self) -> range:
        return range(self.data.valid is not None)

    def on_train_start(self) -> None:
        self.model.readout.trained.fill_(True)
        self.model.readout.line.copy_(torch.tensor([1.0, 0.0]))
        self.batches = self.batch_source(self.training_ratings())

    def training_step(self, first_step: int, *_: Any) -> None:
        for _step in range(min(_STEPS_PER_LIGHTNING_BATCH, self.settings.steps_per_epoch - first_step)):
            self.step()
            if 0 < self.trainer.max_steps <= self.global_step:
                break

    def step(self) -> None:
        self.descend(0, self.loss, self.batches.batch(self.steps_done))
        self.steps_done += 1

    def descend(self, optimizer_index: int, loss_of: Any, batch: Batch) -> None:
        """One step of one optimizer."""
        optimizers: Any = self.optimizers()
        optimizer = optimizers[optimizer_index] if isinstance(optimizers, list) else optimizers
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        strategy = self.trainer.strategy
        # DDP's reducer would wait for the other model's gradients too, so we average our own.
        unsynced = strategy.block_backward_sync() if isinstance(strategy, ParallelStrategy) else nullcontext()
        with unsynced, torch.autocast(self.device.type, enabled=False):
            loss = loss_of(batch)
            self.manual_backward(loss)
        if self.trainer.world_size > 1:
            for parameter in parameters:
                if parameter.grad is not None:
                    parameter.grad = strategy.reduce(parameter.grad.contiguous(), reduce_op="mean")
        optimizer.step()
        for parameter in parameters:
            parameter.grad = None
        if optimizer_index == 0:
            self.report(loss=loss)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.settings.clip_grad_norm:
            parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            torch.nn.utils.clip_grad_norm_(parameters, **self.settings.clip_grad_norm)

    def on_train_epoch_end(self) -> None:
        reports, self._reports = self._reports, {}
        if not reports:
            return
        means = torch.stack([torch.stack(values).mean().float() for values in reports.values()])
        # Every rank sees the same values, so all stop together.
        means = self.trainer.strategy.reduce(means, reduce_op="mean")
        for name, value in zip(reports, means.tolist(), strict=True):
            self._check_finite(name, value)
        if self.logs_this_epoch:
            self.log_dict(dict(zip(reports, means, strict=True)), sync_dist=self.place.world_size > 1)

    @property
    def logs_this_epoch(self) -> bool:
        epoch = self.current_epoch + 1
        return epoch % self.settings.log_step == 0 or epoch in (1, self.trainer.max_epochs)

    def on_train_end(self) -> None:
        # Predictions for unrated pairs can run away while every training loss looks well.
        self._check_finite("mean squared prediction", float(self.model.frozen().mean_square()))

    def validation_step(self, *_: Any) -> None:
        valid = self.data.require_valid("Validation")
        mine = self.place.share(len(valid))
        weights = None if self.valid_weights is None else self.valid_weights[mine]
        keys = [key for key in dict.fromkeys(["mse", self.settings.valid_metric]) if is_ours(key)]
        shared = self.place.world_size > 1
        results = self.uncalibrated_predictor().evaluate(valid[mine], keys, weights, across_ranks=shared)
        self.log_dict({f"valid_{key}": value for key, value in results.items()}, batch_size=1, sync_dist=shared)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self.name, self._fingerprint, self.steps_done)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.steps_done = check_stamp(checkpoint, self.name, self._fingerprint, self.settings.model_dump())
        if read_stamp(checkpoint)["format_version"] == 1:
            self._add_readout(checkpoint)
        done = self.steps_done // self.settings.steps_per_epoch
        limit = None if self._trainer is None else self.trainer.max_epochs
        if limit and 0 < limit < done:
            raise SettingsError(
                f"The checkpoint has done {done} epochs, more than the {limit} asked for. Raise epochs."
            )

    def _add_readout(self, checkpoint: dict[str, Any]) -> None:
        """Format 1 holds the weights alone. Its runs end as they would have, predicting from every row."""
        for counts in (self.model.readout.user_counts, self.model.readout.item_counts):
            counts.clamp_(min=1)
        checkpoint["state_dict"] = self.state_dict() | checkpoint["state_dict"]

    def _check_finite(self, name: str, value: float) -> None:
        if not math.isfinite(value) or abs(value) > _RUNAWAY:
            raise TrainingError(
                f"{self.name} diverged in epoch {self.current_epoch + 1}: {name} is {value:.3g}. {self.remedy}"
            )

    @property
    def remedy(self) -> str:
        return "Lower learning_rate, or raise reg_weight."


class TwoModelMethod(Method):
    """A predictor and a `partner` model with an optimizer each, stepped in turn."""

    partner: FactorModel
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
