"""The trainer that RecBole's `get_trainer` returns for our models. It hands the work to Lightning."""

import copy
import logging
import secrets
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from recbole_damf.bridge import saving
from recbole_damf.bridge.config.checks import check_conflicts
from recbole_damf.bridge.config.rules import settings_of
from recbole_damf.bridge.dataset import RatingDataset
from recbole_damf.bridge.loader import RatingLoader, dataset_of
from recbole_damf.bridge.model import RatingModel
from recbole_damf.bridge.reading.parts import TEST
from recbole_damf.bridge.run_setup import run_of
from recbole_damf.bridge.scoring.evaluation import (
    Evaluation,
    is_debiased,
    predictor_of,
    trained_on_warning,
    unrated_warning,
    warn_of_biased_test,
)
from recbole_damf.bridge.stock_attributes import SETTINGS, StockAttributes
from recbole_damf.core.checkpoint_stamp import epochs_done
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.saved_model import storable
from recbole_damf.data.ratings import TrainingData, fingerprint_of
from recbole_damf.errors import DataError
from recbole_damf.io.safe_write import ensure_folder
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.residuals import Residuals
from recbole_damf.training.checkpoints import checkpoint_of, read_checkpoint
from recbole_damf.training.distributed.launcher import keeping_ranks
from recbole_damf.training.fit import fit
from recbole_damf.training.lightning_fit import Fitted
from recbole_damf.training.refit import refit, whole_log
from recbole_damf.training.run_options import Run

from recbole.config import Config
from recbole.model.abstract_recommender import AbstractRecommender
from recbole.utils import EvaluatorType, get_trainer

_RANKED_BY_RATING = (
    "RecBole's ranking metrics count what users chose to rate, and this model ranks by the predicted rating alone. "
    "Set choice_weight: 1 to rank by both."
)

logger = logging.getLogger(__name__)


class LightningTrainer(StockAttributes):
    """`fit`, `evaluate` and `resume_checkpoint` take and return what the stock trainer's do."""

    model: RatingModel

    def __new__(cls, config: Config = None, model: AbstractRecommender = None, *_: object, **__: object) -> Any:
        if model is None or isinstance(model, RatingModel):
            return object.__new__(cls)
        # `get_trainer` goes by name, and a user's own model may share one with ours. "_" is no model's name.
        return get_trainer(model.type, "_")(config, model)

    def __init__(self, config: Config, model: RatingModel) -> None:
        super().__init__(config, model)
        self.saved_model_file = self._new_file_name()
        self.fitted: Fitted | None = None
        # After a refit, that of the whole log.
        self.saved_predictor: Predictor | None = None
        self._resumed_file: str | None = None
        # The weights that were scored, under the name of their file. After a refit, that file holds others.
        self._best: dict[str, dict[str, Tensor]] = {}

    def resume_checkpoint(self, resume_file: str | Path) -> None:
        """Load a model file or a checkpoint. The next `fit` goes on from its epoch, and writes new files."""
        path = Path(resume_file)
        self.saved_model_file = self._resumed_file = str(resume_file)
        if path.suffix == ".ckpt":
            saving.load_checkpoint(self.model, path)
            self._remember_weights()
        else:
            saving.load_model_file(self.model, path)
        checkpoint = path.with_suffix(".ckpt")
        self.start_epoch = epochs_done(read_checkpoint(checkpoint)) if checkpoint.is_file() else 0

    @keeping_ranks()
    def fit(
        self,
        train_data: RatingLoader,
        valid_data: RatingLoader | None = None,
        verbose: bool = True,
        saved: bool = True,
        show_progress: bool = False,
        callback_fn: Callable[[int, float], None] | None = None,
    ) -> tuple[float | None, dict[str, float] | None]:
        """Train on the loaders' rows as they are now, from the model's weights as they stand."""
        dataset, settings = self._dataset_of(train_data), self._settings(bool(valid_data))
        validation = Evaluation(self.config, valid_data, settings.valid_metric) if valid_data else None
        self.run_log.verbose = verbose
        if self.config["eval_type"] == EvaluatorType.RANKING and not settings.choice_weight:
            self.run_log.warn(_RANKED_BY_RATING)
        run = self._plan(settings, validation, saved, show_progress, callback_fn)
        if run.resume and settings.features:
            saving.follow_checkpoint(self.model, read_checkpoint(run.resume))
        data = dataset.training_data(validation.ratings if validation else None)
        first_weights = copy.deepcopy(self.model.network) if settings.refit and not run.resume else None
        fitted = self.fitted = self._train(data, settings, run)
        self._conclude(fitted, dataset, validation)
        if not saved:
            return self.best_valid_score, self.best_valid_result
        # How far predictions miss shows only on ratings that the model has not met.
        residuals = Residuals.of(fitted.predictor, data)
        if settings.refit:
            data = whole_log(data, dataset.rest_of_log(validation.dataset if validation else None))
            fitted = refit(self.model.method, data, settings, fitted, run, first_weights)
        self.saved_predictor = fitted.predictor
        if fitted.is_main:
            stored = saving.model_file_of(self.model, self.config, dataset, data, fitted, residuals)
            stored.save(Path(self.saved_model_file))
            if verbose:
                logger.info("Saved the model to %s", self.saved_model_file)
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
        dataset, warning = self._dataset_of(eval_data), None
        if load_best_model and not model_file and str(self.saved_model_file) in self._best:
            self.model.load_state_dict(self._best[str(self.saved_model_file)], strict=False)
        elif load_best_model:
            stored = saving.load_model_file(self.model, Path(model_file or self.saved_model_file))
            warning = saving.other_split_warning(stored, self.config, dataset)
        evaluation = Evaluation(self.config, eval_data)
        self.run_log.warn(warning or trained_on_warning(self.model, dataset), unrated_warning(self.model, dataset))
        self._say_left_out(evaluation)
        settings = self.fitted.settings if self.fitted else settings_of(self.config, self.model.method)
        if dataset.part == TEST and not dataset.is_uniform and is_debiased(self.model.method.name, settings):
            warn_of_biased_test(dataset.dataset_name, dataset.dataset_path)
        return evaluation.results(predictor_of(self.model))

    def _say_left_out(self, evaluation: Evaluation) -> None:
        level = logging.WARNING if evaluation.has_chosen_metrics else logging.INFO
        self.run_log.warn(*evaluation.left_out_messages(), level=level)

    def _dataset_of(self, loader: RatingLoader) -> RatingDataset:
        dataset = dataset_of(loader)
        if fingerprint_of(dataset.ids()) != self.model.ids_fingerprint:
            raise DataError("These rows number their users or items otherwise than the model. Use its own dataset.")
        return dataset

    def _settings(self, validates: bool) -> CommonSettings:
        check_conflicts(self.config.final_config_dict, self.config["model"])
        settings = settings_of(self.config, self.model.method)
        set_here = {name: value for name, value in vars(self).items() if name in SETTINGS}
        settings = settings.replace(**set_here)
        if settings.stopping_step is not None and not validates:
            self.run_log.warn("There are no validation ratings, so stopping_step is skipped and every epoch runs.")
            settings = settings.replace(stopping_step=None)
        return settings

    def _plan(
        self,
        settings: CommonSettings,
        validation: Evaluation | None,
        saved: bool,
        show_progress: bool,
        callback_fn: Callable[[int, float], None] | None,
    ) -> Run:
        resume = self._checkpoint_to_resume()
        if self.saved_model_file == self._resumed_file:
            self.saved_model_file = self._new_file_name()
        checkpoint = Path(self.saved_model_file).with_suffix(".ckpt")
        if saved:
            # A folder that cannot be made should stop the run now, not after training.
            ensure_folder(checkpoint.parent)
            storable(settings)
        return run_of(
            self.config,
            settings.valid_metric,
            validation,
            show_progress=show_progress,
            checkpoint=checkpoint if saved else None,
            checkpoint_seconds=self.config["checkpoint_seconds"],
            resume=resume,
            on_validation=partial(self._on_validation, callback_fn) if validation else None,
            on_loss=self._on_loss,
        )

    def _checkpoint_to_resume(self) -> Path | None:
        if self._resumed_file is None:
            # The setting `resume` holds for the first fit.
            asked = self.config["resume"] if self.fitted is None else None
            return checkpoint_of(asked) if asked else None
        checkpoint = Path(self._resumed_file).with_suffix(".ckpt")
        if not checkpoint.is_file():
            self.run_log.warn(f"There is no {checkpoint}, so training goes on from the weights alone, at epoch 0.")
        # Scripts reset start_epoch in order to fine-tune.
        return checkpoint if self.start_epoch else None

    def _train(self, data: TrainingData, settings: CommonSettings, run: Run) -> Fitted:
        device = self.model.network.readout.trained.device
        # Until the fit ends there is nothing to restore, so a callback that evaluates gets the weights as they stand.
        self._best = {str(self.saved_model_file): {}}
        try:
            fitted = fit(self.model.method, data, settings, run, self.model.network)
        finally:
            # Lightning leaves the network on the CPU.
            self.model.to(device)
        self._resumed_file, self.start_epoch = None, 0
        self._remember_weights()
        return fitted

    def _on_loss(self, epoch: int, loss: float) -> None:
        self.train_loss_dict[epoch] = loss
        self.run_log.loss(epoch, loss)

    def _on_validation(self, callback_fn: Callable[[int, float], None] | None, epoch: int, score: float) -> None:
        self.run_log.validation(epoch, score)
        if callback_fn:
            callback_fn(epoch, score)

    def _conclude(self, fitted: Fitted, dataset: RatingDataset, validation: Evaluation | None) -> None:
        if fitted.settings.uses_mcar:
            logger.info("This model uses the MCAR sample. Compare it with others that do.")
        if self.model.overrides("predict", "full_sort_predict"):
            self.run_log.warn("The subclass's predictions are scored, but early stopping and the model file lack them.")
        self.run_log.warn(unrated_warning(self.model, dataset))
        self.best_valid_score = self.best_valid_result = None
        if validation:
            self.run_log.warn(trained_on_warning(self.model, validation.dataset))
            # Where there is a test, its result is the one that is read.
            if not dataset.parts.get(TEST):
                self._say_left_out(validation)
            self.best_valid_result = validation.results(predictor_of(self.model), fitted.valid_weights)
            self.best_valid_score = self.best_valid_result[fitted.settings.valid_metric]
        self.run_log.finish(fitted.settings, self.best_valid_score, self.best_valid_result)

    def _remember_weights(self) -> None:
        self._best = {str(self.saved_model_file): copy.deepcopy(self.model.state_dict())}

    def _new_file_name(self) -> str:
        # RecBole names files by the second, so runs that start together would overwrite each other.
        moment = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        return str(Path(self.checkpoint_dir) / f"{self.config['model']}-{self.config['dataset']}-{moment}.pth")
