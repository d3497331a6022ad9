"""One fit of one method by a Lightning Trainer, on one device or several."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from recbole_damf.core.method import Method
from recbole_damf.core.networks import Network
from recbole_damf.core.settings import Settings
from recbole_damf.errors import SettingsError, TrainingError
from recbole_damf.serving.predictor import Predictor
from recbole_damf.training.callbacks import Progress, Selection
from recbole_damf.training.checkpoints import Checkpointer, StopRequestedError
from recbole_damf.training.launcher import RankError, run_on_ranks
from recbole_damf.training.trainer_setup import build_trainer, quiet_lightning

CHECKPOINT_SECONDS = 60.0


@dataclass(frozen=True)
class Run:
    """How a fit is carried out, as opposed to what is fitted."""

    lightning: Mapping[str, Any] = field(default_factory=dict)
    show_progress: bool = False
    checkpoint: Path | None = None
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    resume: Path | None = None
    measure: Callable[[Predictor], float] | None = None
    bigger_is_better: bool | None = None
    on_validation: Callable[[int, float], None] | None = None

    @classmethod
    def of(cls, values: Mapping[str, Any], **details: Any) -> "Run":
        """The run that a user's settings ask for. Every command gets its devices and Lightning options here."""
        lightning = dict(values.get("lightning") or {})
        if values.get("use_gpu") is False:
            lightning.setdefault("accelerator", "cpu")
        return cls(lightning, **details)


@dataclass(frozen=True)
class Fitted:
    predictor: Predictor
    settings: Settings
    valid_weights: np.ndarray | None
    # Under torchrun every rank returns, and only the first writes files.
    is_main: bool
    # The trained weights. Where `fit` was given a network, this is that one.
    network: Network
    beta_rule: str | None = None


def one_device(lightning: Mapping[str, Any]) -> dict[str, Any]:
    """For side fits, which should reach neither the user's loggers nor their callbacks."""
    return {key: lightning[key] for key in ("accelerator", "precision") if key in lightning}


def fit_module(module: Method, run: Run) -> Fitted:
    trainer, selection, checkpointer = _prepare(module, run)
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if trainer.world_size > 1 and not (environment and environment.creates_processes_externally):
        if trainer.num_nodes > 1:
            raise SettingsError("With num_nodes above 1, start the same command on each node with torchrun.")
        try:
            fitted = run_on_ranks(partial(fit_module, module, run), trainer.world_size)
        except RankError as error:
            raise TrainingError(f"{error} {_how_to_resume(run)}".strip()) from error
        module.model.load_state_dict(fitted.network.state_dict())
        return replace(fitted, network=module.model)
    try:
        with quiet_lightning(), checkpointer.catching_ctrl_c():
            trainer.fit(module, ckpt_path=run.resume)
        if checkpointer.interrupted:
            raise StopRequestedError
    except StopRequestedError:
        raise KeyboardInterrupt(_how_to_resume(run)) from None
    except SIGTERMException:
        # Lightning's own exit would report success.
        raise SystemExit(143) from None
    except MisconfigurationException as error:
        raise SettingsError(f"Lightning refuses this run: {error}") from error
    if selection.best_weights is not None and module.settings.stopping_step is not None:
        module.model.load_state_dict(selection.best_weights)
    return Fitted(module.predictor(), module.settings, module.valid_weights, trainer.is_global_zero, module.model)


def _prepare(module: Method, run: Run) -> tuple[pl.Trainer, Selection, Checkpointer]:
    if module.settings.stopping_step is not None:
        module.data.require_valid("stopping_step")
    selection = Selection(run.measure, run.bigger_is_better, run.on_validation)
    checkpointer = Checkpointer(run.checkpoint, run.checkpoint_seconds)
    ours = [selection, checkpointer, *([Progress()] if run.show_progress else [])]
    with quiet_lightning():
        return build_trainer(module.settings, run.lightning, ours), selection, checkpointer


def _how_to_resume(run: Run) -> str:
    for path in (run.checkpoint, run.resume):
        if path and path.exists():
            return f"To go on from the last checkpoint, repeat the command with --resume={path}"
    return ""
