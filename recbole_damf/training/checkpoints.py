"""Checkpoints to resume from: written on a timer, on Ctrl-C or SIGTERM, and at the end."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from recbole_damf.core.checkpoint_stamp import read_stamp
from recbole_damf.errors import DataError
from recbole_damf.model import torch_files
from recbole_damf.training.distributed.ipc import signals_of_caller
from recbole_damf.training.stop_signals import STOP_SIGNALS, stop_for

_COUNTERS = ("ready", "started", "processed", "completed", "_batches_that_stepped")


def checkpoint_of(file: str | Path) -> Path:
    """A model file's checkpoint lies beside it."""
    path = Path(file)
    return path.with_suffix(".ckpt") if path.suffix == ".pth" else path


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    checkpoint = torch_files.load(Path(path), "checkpoint")
    steps_done, settings = read_stamp(checkpoint, str(path)).get("steps_done"), checkpoint.get("hyper_parameters")
    counters = [steps_done, *_counters_in(checkpoint.get("loops"))]
    is_whole = isinstance(settings, dict) and isinstance(checkpoint.get("state_dict"), dict)
    if not is_whole or not all(isinstance(count, int) and count >= 0 for count in counters):
        raise DataError(f"The checkpoint {path} is incomplete or damaged. Copy it again, or train anew.")
    return checkpoint


def _counters_in(loops: object) -> Iterator[object]:
    """Lightning restores these unchecked, and with a NaN among them it would train for ever."""
    if isinstance(loops, dict):
        for name, value in loops.items():
            yield from [value] if name in _COUNTERS else _counters_in(value)


class SafeCheckpointIO(TorchCheckpointIO):
    """Atomic on writing, and free of pickled code on reading. Remote paths are left to Lightning."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: object = None) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            torch_files.save(checkpoint, Path(path))

    def load_checkpoint(self, path: str | Path, *_: object, **__: object) -> dict[str, Any]:
        return read_checkpoint(path)


class Checkpointer(Checkpoint):
    """Acts only between epochs, where the state of every optimizer is whole."""

    def __init__(self, path: Path | None, seconds: float) -> None:
        self.path, self._seconds = path, seconds
        self._saved_at = time.monotonic()
        self.signals: set[int] = set()

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        received = self.signals | signals_of_caller()
        is_due = time.monotonic() - self._saved_at >= self._seconds
        votes = [is_due, *(number in received for number in STOP_SIGNALS)]
        if trainer.world_size > 1:
            counts = torch.tensor(votes, dtype=torch.int64, device=module.device)
            votes = trainer.strategy.reduce(counts, reduce_op="sum").tolist()
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if self.path and (any(votes) or is_last or 0 < trainer.max_steps <= trainer.global_step):
            trainer.save_checkpoint(self.path, weights_only=False)
            self._saved_at = time.monotonic()
        stop_for({number for number, vote in zip(STOP_SIGNALS, votes[1:], strict=True) if vote})
