"""A quiet Lightning Trainer, with the user's `lightning` mapping laid over our defaults."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from recbole_damf.core.settings import Settings
from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.training.checkpoints import SafeCheckpointIO

_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
_OURS_INSTEAD = {
    "gradient_clip_val": "clip_grad_norm: {max_norm: 5}",
    "accumulate_grad_batches": "a larger train_batch_size",
}
# Advice that does not apply to modules that make their own batches and reductions.
_NOISE = r".*(LeafSpec|treespec|number of training batches|Checkpoint directory|find_unused_parameters)"


@contextmanager
def quiet_lightning() -> Iterator[None]:
    names = ("pytorch_lightning", "lightning_fabric")
    levels = {name: logging.getLogger(name).level for name in names}
    for name in names:
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _NOISE)
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def check_lightning_keys(lightning: Any) -> None:
    if not isinstance(lightning, Mapping):
        raise SettingsError(f"`lightning` must be a mapping, such as {{devices: 2}}, not {lightning!r}.")
    known = inspect.signature(pl.Trainer).parameters
    for key, value in lightning.items():
        if key not in known:
            raise SettingsError(f"Lightning's Trainer has no argument '{key}'.{did_you_mean(str(key), known)}")
        if key in _OURS_INSTEAD and value not in (None, inspect.signature(pl.Trainer).parameters[key].default):
            raise SettingsError(f"Lightning refuses {key} under manual optimisation. Use {_OURS_INSTEAD[key]}.")
    for callback in _as_list(lightning.get("callbacks")):
        if not isinstance(callback, pl.Callback):
            raise SettingsError(
                f"{callback!r} is not a pytorch_lightning.Callback. Pass callback objects, from Python."
            )


def build_trainer(settings: Settings, lightning: Mapping[str, Any], ours: list[pl.Callback]) -> pl.Trainer:
    check_lightning_keys(lightning)
    arguments: dict[str, Any] = {
        "devices": 1,
        "max_epochs": settings.epochs,
        "check_val_every_n_epoch": min(settings.eval_step, settings.epochs) or 1,
        "limit_val_batches": None if settings.eval_step else 0,
        "num_sanity_val_steps": 0,
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        **_torchrun_shape(),
        **lightning,
    }
    arguments["callbacks"] = [*_as_list(lightning.get("callbacks")), *ours]
    # Our checkpointer also stands in for Lightning's default one, and writes only where it is told to.
    arguments["enable_checkpointing"] = True
    arguments["plugins"] = _as_list(lightning.get("plugins"))
    if not any(isinstance(plugin, CheckpointIO) for plugin in arguments["plugins"]):
        arguments["plugins"].append(SafeCheckpointIO())
    if isinstance(logger := arguments["logger"], str):
        if logger not in _LOGGERS:
            raise SettingsError(f"Unknown logger '{logger}'. Use {', '.join(_LOGGERS)} or a Logger object.")
        arguments["logger"] = _LOGGERS[logger](arguments.get("default_root_dir", "."))
    if arguments.get("strategy") in ("ddp_spawn", "ddp_fork", "ddp_notebook"):
        # Our launcher already gives what these are chosen for.
        arguments["strategy"] = "ddp"
    try:
        trainer = pl.Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise SettingsError(f"Lightning refuses the `lightning` setting: {error}") from error
    if trainer.world_size > 1 and not isinstance(trainer.strategy, DDPStrategy):
        raise SettingsError("Several devices work with DDP only. Leave `strategy` unset, or set it to ddp.")
    return trainer


def _torchrun_shape() -> dict[str, int]:
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return {}
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    return {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // devices}


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
