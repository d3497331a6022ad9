"""Progress, and the choice of which epoch's model to keep."""

from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
from torch import Tensor

from recbole_damf.metrics.catalogue import ERRORS
from recbole_damf.progress import progress_bar
from recbole_damf.serving.predictor import Predictor


class Progress(pl.Callback):
    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        epochs = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
        self._bar = progress_bar(module.name, epochs, "epochs", trainer.is_global_zero, trainer.current_epoch)

    def on_train_epoch_end(self, *_: Any, **__: Any) -> None:
        self._bar.update()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    on_exception = on_train_end


class Selection(pl.Callback):
    """With `stopping_step` set, remembers the best model and stops once it is that many validations old.

    `measure` and `bigger_is_better` serve a `valid_metric` that the module cannot compute itself.
    """

    def __init__(
        self,
        measure: Callable[[Predictor], float] | None,
        bigger_is_better: bool | None,
        on_validation: Callable[[int, float], None] | None,
    ) -> None:
        self._measure, self._bigger_is_better, self._on_validation = measure, bigger_is_better, on_validation
        self.best_weights: dict[str, Tensor] | None = None
        self._best_gain, self._waited = -float("inf"), 0

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        metric, patience = module.settings.valid_metric, module.settings.stopping_step
        if trainer.sanity_checking or (patience is None and self._on_validation is None):
            return
        if self._measure:
            # Sampled metrics may differ by rank, and ranks that disagree on stopping would hang.
            score = trainer.strategy.broadcast(self._measure(module.uncalibrated_predictor().cpu()))
        else:
            score = float(trainer.callback_metrics[f"valid_{metric}"])
        if self._on_validation and trainer.is_global_zero:
            self._on_validation(trainer.current_epoch, score)
        if patience is None:
            return
        bigger_is_better = metric not in ERRORS if self._bigger_is_better is None else self._bigger_is_better
        gain = score if bigger_is_better else -score
        self._waited += 1
        if gain > self._best_gain:
            self._best_gain, self._waited = gain, 0
            self.best_weights = {name: value.cpu().clone() for name, value in module.model.state_dict().items()}
        if self._waited > patience:
            trainer.should_stop = True

    def state_dict(self) -> dict[str, Any]:
        return {"weights": self.best_weights, "gain": self._best_gain, "waited": self._waited}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best_weights, self._best_gain, self._waited = state["weights"], state["gain"], state["waited"]
