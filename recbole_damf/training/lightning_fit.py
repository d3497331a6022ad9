"""One fit of one method by a Lightning Trainer, on one device or several."""

import copy
import logging
import pickle
import signal
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import Tensor

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.module import RatingModule
from recbole_damf.core.networks import Network
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.metrics.catalogue import is_ours
from recbole_damf.model.predictor import Predictor
from recbole_damf.training.callbacks import LossReport, Progress, Selection, Start, weights_of
from recbole_damf.training.checkpoints import Checkpointer
from recbole_damf.training.distributed.collectives import failing_together, require_same_job
from recbole_damf.training.distributed.ipc import ask_caller
from recbole_damf.training.distributed.launcher import run_on_ranks
from recbole_damf.training.distributed.placement import as_list, brings_own_ranks, count_devices, ddp_strategy
from recbole_damf.training.distributed.ranks import RankError, is_main, started_group
from recbole_damf.training.run_options import Run
from recbole_damf.training.stop_signals import StopRequested, noting_stop_signals, stop_for
from recbole_damf.training.trainer_setup import (
    FIT_SURROUNDINGS,
    build_trainer,
    check_lightning_keys,
    naming_refusals,
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fitted:
    predictor: Predictor
    settings: CommonSettings
    valid_weights: np.ndarray | None
    # Under torchrun and srun every rank returns, and only the first writes files.
    is_main: bool
    # The trained weights. Where `fit` was given a network, this is that one.
    network: Network
    # How many epochs the model that was kept has behind it.
    epochs: int
    beta_rule: str | None = None


def fit_module(module: RatingModule, run: Run) -> Fitted:
    """Train the module's network in place, with whatever ranks are running or asked for."""
    try:
        return _fit_on_its_ranks(module, run)
    except StopRequested as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt(_how_to_resume(run)) from None
        logger.warning("%s", f"Stopped by SIGTERM. {_how_to_resume(run)}".strip())
        # The status by which a shell reports the signal.
        raise SystemExit(128 + stop.number) from None


def _fit_on_its_ranks(module: RatingModule, run: Run) -> Fitted:
    _check(module, run)
    module.has_our_trainer = True
    # Before any ranks start, each of which would do it again.
    module.fit_choice_model()
    if run.copies_callbacks:
        run = _with_fresh_callbacks(run)
    if group := started_group():
        job = {"model": module.name, "data": module.data.fingerprint, **module.settings.model_dump()}
        require_same_job(group, job)
        with failing_together(group):
            return _fit_here(module, run)
    if brings_own_ranks(run.lightning):
        return _fit_here(module, run)
    if run.lightning.get("num_nodes", 1) != 1:
        raise SettingsError("With num_nodes above 1, start the same command on each node with torchrun or srun.")
    with naming_refusals():
        n_devices = count_devices(run.lightning)
    return _fit_here(module, run) if n_devices == 1 else _fit_on_new_ranks(module, run, n_devices)


def _check(module: RatingModule, run: Run) -> None:
    check_lightning_keys(run.lightning)
    settings = module.settings
    if settings.stopping_step is not None:
        module.data.require_valid("stopping_step")
    needs_score = settings.stopping_step is not None or (run.on_validation and module.data.valid)
    if needs_score and run.measure is None and not is_ours(settings.valid_metric):
        raise SettingsError(
            f"valid_metric '{settings.valid_metric}' needs RecBole's loaders. "
            "Give the dataset by name, or use one of our metrics."
        )


def _with_fresh_callbacks(run: Run) -> Run:
    try:
        callbacks = copy.deepcopy(as_list(run.lightning.get("callbacks")))
    except (TypeError, pickle.PicklingError) as error:
        raise SettingsError(
            f"Callbacks are copied for each fit, and one cannot be ({error}). "
            "Open files and connections in the callback's `setup`."
        ) from error
    return replace(run, lightning={**run.lightning, "callbacks": callbacks})


def _fit_here(module: RatingModule, run: Run) -> Fitted:
    selection, checkpointer = Selection(run), Checkpointer(run.checkpoint, run.checkpoint_seconds)
    start = Start(run.resume)
    ours = [selection, checkpointer, *([Progress()] if run.show_progress else [])]
    if run.on_loss:
        ours.append(LossReport(run.on_loss))
    module.is_watched = run.is_watched or run.on_loss is not None or _has_own_hooks(module)
    try:
        with FIT_SURROUNDINGS, noting_stop_signals(checkpointer.signals.add):
            trainer = build_trainer(module.settings, run, ours, started_group())
            trainer.callbacks.insert(0, start)  # type: ignore[attr-defined]
            with start.watching():
                trainer.fit(module, ckpt_path=run.resume)
    except MisconfigurationException as error:
        raise SettingsError(f"Lightning refuses this run: {error}") from error
    # One that arrived after the last epoch.
    stop_for(checkpointer.signals)
    epochs = trainer.current_epoch
    if selection.weights_to_restore is not None and module.settings.stopping_step is not None:
        _restore_best(module.model, selection.weights_to_restore, run)
        epochs = selection.best_epochs or epochs
    predictor = module.predictor()
    return Fitted(predictor, module.settings, module.valid_weights, trainer.is_global_zero, module.model, epochs)


def _restore_best(network: Network, weights: dict[str, Tensor], run: Run) -> None:
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        if run.resume is None:
            raise
        raise DataError(f"The best epoch's weights in {run.resume} are damaged. Train anew.") from error


def _has_own_hooks(module: RatingModule) -> bool:
    """A method from outside may read what is logged, or bring callbacks that do."""
    return not type(module).__module__.startswith("recbole_damf.")


def _fit_on_new_ranks(module: RatingModule, run: Run, n_ranks: int) -> Fitted:
    # A refusal should not wait for the ranks to start.
    ddp_strategy(run.lightning.get("strategy"))

    def take_over(weights: dict[str, Tensor], states: list[dict[str, Any]]) -> None:
        module.model.load_state_dict(weights)
        for callback, state in zip(as_list(run.lightning.get("callbacks")), states, strict=True):
            if state:
                # ModelCheckpoint warns that its copy has chosen a folder.
                with warnings.catch_warnings(action="ignore"):
                    callback.load_state_dict(state)

    def report(epoch: int, score: float) -> None:
        if run.on_validation:
            run.on_validation(epoch, score)

    # The user's functions stay here, where their objects are. The ranks get stand-ins.
    services: dict[str, Any] = {"take_over": take_over, "measure": run.measure, "report": report, "loss": run.on_loss}
    remote = replace(
        run,
        measure=run.measure and partial(ask_caller, "measure"),
        on_loss=run.on_loss and partial(ask_caller, "loss"),
        on_validation=run.on_validation and partial(_report_to_caller, module, run.lightning),
    )
    try:
        predictor, valid_weights, epochs = run_on_ranks(
            partial(_fit_for_caller, module.cpu(), remote), n_ranks, services
        )
    except RankError as error:
        raise RankError(f"{error} {_how_to_resume(run)}".strip()) from error.__cause__
    return Fitted(predictor, module.settings, valid_weights, True, module.model, epochs)


def _fit_for_caller(module: RatingModule, run: Run) -> tuple[Predictor, np.ndarray | None, int]:
    try:
        fitted = _fit_here(module, run)
    except BaseException:
        # As on one device, the network keeps what it has learnt. The first rank to fail speaks for all.
        with suppress(Exception):
            _hand_over(module, run.lightning)
        raise
    if is_main():
        _hand_over(module, run.lightning)
    return fitted.predictor, fitted.valid_weights, fitted.epochs


def _report_to_caller(module: RatingModule, lightning: Mapping[str, Any], epoch: int, score: float) -> None:
    _hand_over(module, lightning)
    ask_caller("report", epoch, score)


def _hand_over(module: RatingModule, lightning: Mapping[str, Any]) -> None:
    """Bring the caller's network and callbacks up to date."""
    states = [callback.state_dict() for callback in as_list(lightning.get("callbacks"))]
    ask_caller("take_over", weights_of(module), states)


def _how_to_resume(run: Run) -> str:
    for path in (run.checkpoint, run.resume):
        if path and path.exists():
            return f"To go on from the last checkpoint, repeat the command with --resume={path}"
    return ""
