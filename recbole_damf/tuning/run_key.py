"""The key of a stored run, for `tune` and `leaderboard`: all that decides its result, and nothing else."""

import functools
import hashlib
import logging
import secrets
from collections.abc import Mapping
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch

from recbole_damf.bridge.scoring.study_metric import StudyMetric
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.methods.registry import method_named
from recbole_damf.model.backbone_registry import FACTORS, backbone_named
from recbole_damf.training.distributed.placement import as_list
from recbole_damf.training.distributed.ranks import started_group
from recbole_damf.training.run_options import Run
from recbole_damf.tuning.fingerprints import deep_fingerprint
from recbole_damf.version import __version__

# The Trainer's arguments that only decide what is shown or written.
_REPORTING_OPTIONS = (
    *("logger", "log_every_n_steps", "profiler", "default_root_dir"),
    *("enable_progress_bar", "enable_model_summary", "enable_checkpointing"),
)

logger = logging.getLogger(__name__)


@functools.cache
def versions() -> dict[str, str]:
    libraries = ("recbole", "torch", "pytorch-lightning", "torchmetrics", "optuna", "numpy")
    return {"recbole-damf": __version__, **{name: version(name) for name in libraries}}


def run_key(
    model: Any, data: TrainingData, settings: CommonSettings | Mapping[str, object], run: Run, *purpose: object
) -> str:
    """Equal keys mean equal results.

    Args:
        model: The name of one of our methods, or the class of a RecBole model.
        data: What it is trained on.
        settings: Our method's settings, or the values for RecBole's model.
        run: How our method is trained. RecBole's models take no notice of it.
        purpose: Whatever else decides the result, such as the pairs that are scored.
    """
    has_gpu = torch.cuda.is_available() or torch.backends.mps.is_available()
    if isinstance(settings, CommonSettings):
        training = _our_training(model, settings, run, has_gpu)
    else:
        training = [sorted(settings.items()), has_gpu]
    times = [part.times.tobytes() for part in (data.train, data.valid) if part and part.times is not None]
    code = [versions(), _source_of("recbole_damf"), _source_of("recbole")]
    parts = [code, model, data.fingerprint, times, data.train_share, training, purpose]
    try:
        return deep_fingerprint(parts)
    except Exception as error:
        # Users' objects can refuse to be read in any way.
        _warn_of_no_reuse(getattr(model, "__name__", model), str(error))
        return secrets.token_hex()


def idle_settings(model: str, settings: CommonSettings, run: Run) -> set[str]:
    """The settings that cannot change this run's scores."""
    # `tune` and `leaderboard` save no model, so they never refit.
    idle = {"refit"}
    # A callback, or a method from outside, may act on whatever is logged.
    is_from_outside = not method_named(model).__module__.startswith("recbole_damf.")
    if not is_from_outside and not as_list(run.lightning.get("callbacks")):
        idle.add("log_step")
        if settings.stopping_step is None:
            idle |= {"eval_step", "valid_metric"}
    return idle


def metric_definition(run: Run) -> object:
    """What decides the value of the run's RecBole metric, if it has one."""
    return run.measure.definition if isinstance(run.measure, StudyMetric) else run.measure


def _our_training(model: str, settings: CommonSettings, run: Run, has_gpu: bool) -> list[object]:
    idle = idle_settings(model, settings, run)
    backbone = getattr(settings, "backbone", FACTORS)
    lightning = {"devices": 1} | {name: run.lightning[name] for name in run.lightning if name not in _REPORTING_OPTIONS}
    lightning["callbacks"] = as_list(lightning.get("callbacks"))
    if lightning.get("accelerator", "auto") == "auto":
        lightning["accelerator"] = "gpu" if has_gpu else "cpu"
    group = started_group()
    return [
        method_named(model),
        None if backbone == FACTORS else backbone_named(backbone),
        settings.model_dump(exclude=idle),
        sorted(lightning.items()),
        # Mini-batches are drawn by each rank.
        group and group.size,
        None if "valid_metric" in idle else metric_definition(run),
    ]


@functools.cache
def _source_of(package: str) -> str:
    """In a checkout, the code changes while the version stays."""
    found = sorted(file for kind in ("py", "yaml") for file in Path(str(files(package))).rglob(f"*.{kind}"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in found)).hexdigest()


@functools.cache
def _warn_of_no_reuse(model: str, reason: str) -> None:
    logger.warning(
        "Runs of %s cannot be resumed: its code or a callback holds an object that cannot be compared (%s). "
        "Make that object inside the function that uses it.",
        model,
        reason,
    )
