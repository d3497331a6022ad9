"""The start of a fit, its progress, and the choice of which epoch's model to keep."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.trainer.connectors import checkpoint_connector
from torch import Tensor

from recbole_damf.core.module import RatingModule
from recbole_damf.errors import DamfError, DataError
from recbole_damf.metrics.catalogue import is_lower_better, is_ours
from recbole_damf.model.seeding import GLOBAL_GENERATORS
from recbole_damf.progress import progress_bar
from recbole_damf.training.distributed.collectives import from_main
from recbole_damf.training.run_options import Run


class Start(pl.Callback):
    """Watches over the time in which Lightning sets a fit up, and restores its checkpoint."""

    def __init__(self, resumed: Path | None) -> None:
        self._resumed = resumed
        self._held = ExitStack()

    @contextmanager
    def watching(self) -> Iterator[None]:
        with self._held:
            # Lightning saves and restores the global random state, which would upset a fit in another thread.
            self._held.enter_context(GLOBAL_GENERATORS)
            try:
                yield
            except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
                frames = traceback.extract_tb(error.__traceback__)
                in_restoring = any(frame.filename == checkpoint_connector.__file__ for frame in frames)
                if not in_restoring or isinstance(error, DamfError | torch.OutOfMemoryError):
                    raise
                raise DataError(
                    f"Cannot resume from {self._resumed} ({type(error).__name__}: {error}). "
                    "If it is damaged, copy it again, or train anew."
                ) from error

    def on_train_start(self, *_: object, **__: object) -> None:
        self._held.close()


class Progress(pl.Callback):
    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        epochs = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
        self._bar = progress_bar(str(module.name), epochs, "epochs", trainer.is_global_zero, trainer.current_epoch)

    def on_train_epoch_end(self, *_: object, **__: object) -> None:
        self._bar.update()

    def on_train_end(self, *_: object, **__: object) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    on_exception = on_train_end


class LossReport(Checkpoint):
    """Passes on the loss of each epoch that logs one. Lightning calls a `Checkpoint` after the module has logged."""

    def __init__(self, on_loss: Callable[[int, float], None]) -> None:
        self._on_loss = on_loss

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if module.logs_this_epoch and "loss" in trainer.callback_metrics and trainer.is_global_zero:
            self._on_loss(trainer.current_epoch, float(trainer.callback_metrics["loss"]))


class Selection(pl.Callback):
    """Validates the last epoch too, and reports each score.

    With `stopping_step` set, it remembers the best model and stops once that is so many validations old.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._best_weights: dict[str, Tensor] | None = None
        self._best_gain = -float("inf")
        self._waited = 0
        self.best_epochs: int | None = None
        # A validation that happens only because the run ends. It must leave no trace on a run that is resumed.
        self._closing = False
        self._last_is_best = False

    @property
    def weights_to_restore(self) -> dict[str, Tensor] | None:
        return None if self._last_is_best else self._best_weights

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: object) -> None:
        self._last_is_best = False
        epochs_done = trainer.current_epoch + 1
        if 0 < trainer.max_steps <= trainer.global_step:
            # Only then does Lightning validate in the middle of an epoch.
            trainer.should_stop = True
        stops_now = trainer.should_stop and trainer.fit_loop.done
        interval = trainer.check_val_every_n_epoch or 1
        if (stops_now or epochs_done == trainer.max_epochs) and epochs_done % interval:
            self._closing = True
            trainer.check_val_every_n_epoch = 1

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert isinstance(module, RatingModule)
        measure, metric = self._run.measure, module.settings.valid_metric
        is_wanted = self._run.is_watched or module.settings.stopping_step is not None
        if measure and is_wanted and not is_ours(metric):
            # Sampled metrics may differ by rank, and ranks that disagree on stopping would hang.
            score = from_main(lambda: measure(module.uncalibrated_predictor().cpu()))
            module.log(f"valid_{metric}", score, sync_dist=trainer.world_size > 1)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert isinstance(module, RatingModule)
        metric, patience = module.settings.valid_metric, module.settings.stopping_step
        report = self._run.on_validation
        if trainer.sanity_checking or (patience is None and report is None):
            return
        score = float(trainer.callback_metrics[f"valid_{metric}"])
        if report:
            from_main(lambda: _without_result(report, trainer.current_epoch, score))
        if patience is None:
            return
        bigger_is_better = self._run.bigger_is_better
        if bigger_is_better is None:
            bigger_is_better = not is_lower_better(metric)
        gain = score if bigger_is_better else -score
        if self._closing:
            self._last_is_best = gain > self._best_gain
            return
        self._waited += 1
        if gain > self._best_gain:
            self._best_gain, self._waited = gain, 0
            self._best_weights, self.best_epochs = weights_of(module), trainer.current_epoch + 1
        if self._waited > patience:
            trainer.should_stop = True

    def state_dict(self) -> dict[str, Any]:
        best = {"weights": self._best_weights, "gain": self._best_gain, "epochs": self.best_epochs}
        return {**best, "waited": self._waited, "last_is_best": self._last_is_best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._best_weights = None if state["weights"] is None else dict(state["weights"])
        self._best_gain, self._waited = float(state["gain"]), int(state["waited"])
        self._last_is_best = bool(state.get("last_is_best"))
        self.best_epochs = None if state.get("epochs") is None else int(state["epochs"])


def weights_of(module: RatingModule) -> dict[str, Tensor]:
    return {name: value.to("cpu", copy=True) for name, value in module.model.state_dict().items()}


def _without_result(function: Callable[..., object], *arguments: object) -> None:
    """What a user's function returns may not be fit to send to other ranks."""
    function(*arguments)
