"""The trainer that RecBole's `get_trainer` returns for our models. It hands the work to Lightning."""

import logging
import secrets
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from recbole_damf.bridge.catalogue_ranking import rank_catalogue
from recbole_damf.bridge.config.rules import catalogue_metrics, settings_of
from recbole_damf.bridge.config.saved import describe_config
from recbole_damf.bridge.loader import RatingLoader
from recbole_damf.bridge.model import RatingModel
from recbole_damf.data.safe_write import ensure_folder
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.metrics.catalogue import is_ours, result_keys
from recbole_damf.serving.model_file import ModelFile
from recbole_damf.serving.predictor import Predictor
from recbole_damf.training.fit import fit
from recbole_damf.training.fitting import Fitted, Run

from recbole.trainer import Trainer

logger = logging.getLogger(__name__)


class LightningTrainer(Trainer):
    """`fit`, `evaluate` and `resume_checkpoint` take and return what the stock trainer's do."""

    def __init__(self, config: Any, model: RatingModel) -> None:
        # The stock constructor would build an optimizer, and leave a TensorBoard folder behind.
        self.config, self.model = config, model
        # RecBole names files by the second, so runs that start together would overwrite each other.
        stem = f"{config['model']}-{config['dataset']}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        self.saved_model_file = str(Path(config["checkpoint_dir"]) / f"{stem}.pth")
        self.best_valid_score: float | None = None
        self.best_valid_result: dict[str, float] | None = None
        self.fitted: Fitted | None = None
        self._resume = config["resume"]

    def resume_checkpoint(self, resume_file: str | Path) -> None:
        self._resume = resume_file

    def fit(
        self,
        train_data: RatingLoader,
        valid_data: RatingLoader | None = None,
        verbose: bool = True,
        saved: bool = True,
        show_progress: bool = False,
        callback_fn: Callable[[int, float], None] | None = None,
    ) -> tuple[float | None, dict[str, float] | None]:
        study, settings = _checked(train_data).dataset.study, settings_of(self.config)
        valid = _checked(valid_data).ratings if valid_data else None
        data = replace(study.training, train=train_data.ratings, valid=valid)
        run = self._plan(saved, show_progress, callback_fn)
        if valid_data and not is_ours(settings.valid_metric):
            measure = partial(_catalogue_metric, valid_data, settings.valid_metric)
            run = replace(run, measure=measure, bigger_is_better=self.config["valid_metric_bigger"])
        fitted = self.fitted = fit(self.model.method, data, settings, run, self.model.network)
        if fitted.settings.uses_mcar and fitted.is_main:
            logger.info("This model uses the MCAR sample. Compare it with others that do.")
        if saved and fitted.is_main:
            config = describe_config(self.config)
            ModelFile.of(self.config["model"], fitted, study, config).save(Path(self.saved_model_file))
            if verbose:
                logger.info("Saved the model to %s", self.saved_model_file)
        if valid_data:
            self.best_valid_result = self._measure(valid_data, settings.valid_metric)
            self.best_valid_score = self.best_valid_result[settings.valid_metric]
        return self.best_valid_score, self.best_valid_result

    def evaluate(
        self,
        eval_data: RatingLoader | None,
        load_best_model: bool = True,
        model_file: str | Path | None = None,
        show_progress: bool = False,
    ) -> dict[str, float] | None:
        if not eval_data:
            return None
        # After a fit, the model in memory is the one that was saved.
        if load_best_model and (model_file or self.fitted is None):
            path = Path(model_file or self.saved_model_file)
            stored = ModelFile.load(path)
            if (stored.user_ids, stored.item_ids) != _checked(eval_data).dataset.ids():
                raise DataError(f"{path} was trained on other users or items. Evaluate it on its own dataset.")
            self.model.load_state_dict(stored.state_dict)
        return self._measure(_checked(eval_data))

    def _plan(self, saved: bool, show_progress: bool, on_validation: Callable[[int, float], None] | None) -> Run:
        checkpoint = Path(self.saved_model_file).with_suffix(".ckpt")
        if saved:
            # A folder that cannot be made should stop the run now, not after training.
            ensure_folder(checkpoint.parent)
        resume = Path(self._resume) if self._resume else None
        if resume and resume.suffix == ".pth":
            resume = resume.with_suffix(".ckpt")
        return Run(
            lightning=self.config["lightning"] or {},
            show_progress=show_progress,
            checkpoint=checkpoint if saved else None,
            checkpoint_seconds=self.config["checkpoint_seconds"],
            resume=resume,
            on_validation=on_validation,
        )

    def _measure(self, loader: RatingLoader, valid_metric: str | None = None) -> dict[str, float]:
        keys = result_keys(filter(is_ours, self.config["metrics"]), self.config["topk"])
        weights = None
        if valid_metric and self.fitted:
            weights = self.fitted.valid_weights
            keys += [valid_metric] if is_ours(valid_metric) and valid_metric not in keys else []
        results = self.model.predictor.evaluate(loader.ratings, keys, weights)
        if catalogue_metrics(self.config):
            results |= rank_catalogue(self.model.predictor, loader)
        return {key: round(value, self.config["metric_decimal_place"]) for key, value in results.items()}


def _checked(loader: Any) -> RatingLoader:
    if not isinstance(loader, RatingLoader):
        raise SettingsError(
            "These loaders were prepared for another model. Call create_dataset and data_preparation with "
            "this model's config."
        )
    return loader


def _catalogue_metric(loader: RatingLoader, key: str, predictor: Predictor) -> float:
    return rank_catalogue(predictor, loader)[key]
