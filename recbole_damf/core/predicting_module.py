"""The half of a LightningModule that uses a model: `forward`, and Lightning's `validate`, `test` and `predict`."""

from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.data import sized_len
from torch import Tensor

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.loaders import OneBatch, check_ids, empty_loader, pairs_in, ratings_in, rows_of_all_ranks
from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import DataError
from recbole_damf.metrics.catalogue import is_ours, result_keys
from recbole_damf.metrics.judge import Judge
from recbole_damf.model.predictor import Predictor

_LOADER_NAMES = {
    "fit": "the validation loader",
    "validate": "the validation loader",
    "test": "the test loader",
    "predict": "the loader to predict",
}


class PredictingModule(pl.LightningModule):
    """A loader's rows are kept until its end and scored together, so no metric depends on how it cuts batches."""

    settings: CommonSettings

    def __init__(self) -> None:
        super().__init__()
        self._batches: dict[int, list[Ratings]] = {}
        self._running_predictor: Predictor | None = None

    def predictor(self) -> Predictor:
        raise NotImplementedError

    def uncalibrated_predictor(self) -> Predictor:
        raise NotImplementedError

    def judge_of(self, ratings: Ratings, keys: list[str]) -> Judge:
        raise NotImplementedError

    @torch.compiler.disable
    def forward(self, users: Tensor, items: Tensor) -> Tensor:
        """The predicted ratings of these pairs of indices, as they would be served. They have no gradient."""
        return _predict(self._as_served(self.predictor).to(self.device), (users, items), "the call")

    @torch.compiler.disable
    def predict_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return _predict(self._predictor_of_run(batch_idx), batch, self._loader_name)

    @torch.compiler.disable
    def validation_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._take(batch, batch_idx, dataloader_idx)

    @torch.compiler.disable
    def test_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._take(batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._score_batches()

    def on_test_epoch_end(self) -> None:
        self._score_batches()

    def teardown(self, stage: str) -> None:
        has_predicted, self._running_predictor = self._running_predictor is not None, None
        # Lightning passes over an empty loader, and calls no other hook.
        is_empty = any(sized_len(each) == 0 for each in self._loaders())
        if stage == "predict" and self._loaders() and self.trainer.world_size == 1 and self._is_ours("predict_step"):
            is_empty |= not has_predicted
        if stage != "fit" and is_empty:
            raise empty_loader(self._loader_name)

    def _is_ours(self, step: str) -> bool:
        """A subclass with a step of its own scores the batches itself."""
        return getattr(type(self), step) is getattr(PredictingModule, step)

    @property
    def _loader_name(self) -> str:
        return _LOADER_NAMES[self.trainer.state.fn or "fit"]

    def _loaders(self) -> list[Any]:
        stage = {"test": "test", "predict": "predict"}.get(self.trainer.state.fn or "fit", "val")
        return flattened(getattr(self.trainer, f"{stage}_dataloaders"))

    def _as_served(self, make: Callable[[], Predictor]) -> Predictor:
        with torch.autocast(self.device.type, enabled=False):
            return make()

    def _predictor_of_run(self, batch_idx: int) -> Predictor:
        """During a fit the level is not corrected: that moves predictions away from the log on purpose."""
        if self._running_predictor is None or batch_idx == 0:
            make = self.uncalibrated_predictor if self.trainer.state.fn == "fit" else self.predictor
            # As an attribute that is a Module, it would become part of the checkpoint.
            vars(self)["_running_predictor"] = self._as_served(make).to(self.device)
        return vars(self)["_running_predictor"]

    def _take(self, batch: object, batch_idx: int, index: int) -> None:
        predictor, loader = self._predictor_of_run(batch_idx), self._loaders()[index]
        if isinstance(loader, OneBatch) and loader.ratings:
            self._log_scores(predictor, loader.ratings, index)
            return
        if batch_idx == 0:
            self._batches[index] = []
        self._batches.setdefault(index, []).append(ratings_in(batch, self._loader_name))

    def _score_batches(self) -> None:
        kept, self._batches = self._batches, {}
        for index, loader in enumerate(self._loaders()):
            has_own_step = not self._is_ours("test_step" if self.trainer.testing else "validation_step")
            if isinstance(loader, OneBatch) or (has_own_step and not kept):
                continue
            batches = kept.get(index, [])
            if self.trainer.world_size > 1:
                batches = rows_of_all_ranks(batches, loader)
            if not any(batches):
                raise empty_loader(self._loader_name)
            self._log_scores(self._predictor_of_run(len(batches)), Ratings.joined(batches), index)
        self._running_predictor = None

    def _log_scores(self, predictor: Predictor, ratings: Ratings, index: int) -> None:
        check_ids(ratings.users, ratings.items, predictor.shape, self._loader_name)
        if predictor.logistic and not ratings.are_labels:
            raise DataError(f"This model predicts labels, and {self._loader_name} has other ratings than 0 and 1.")
        stage = "test" if self.trainer.testing else "valid"
        if self.trainer.testing:
            judge = self.judge_of(ratings, result_keys())
            judge.leave_out_uninformative()
        else:
            keys = dict.fromkeys(["mse", self.settings.valid_metric])
            judge = self.judge_of(ratings, list(filter(is_ours, keys)))
        with torch.autocast(self.device.type, enabled=False):
            results = judge.values(predictor)
        suffix = f"/dataloader_idx_{index}" if len(self._loaders()) > 1 else ""
        named = {f"{stage}_{key}{suffix}": value for key, value in results.items()}
        self.log_dict(named, batch_size=1, sync_dist=self.trainer.world_size > 1, add_dataloader_idx=False)


def flattened(loaders: Any) -> list[Any]:
    """Lightning takes one loader, or a list or a mapping of several."""
    if isinstance(loaders, list | tuple | dict):
        parts = loaders.values() if isinstance(loaders, dict) else loaders
        return [each for part in parts for each in flattened(part)]
    return [] if loaders is None else [loaders]


def _predict(predictor: Predictor, batch: object, where: str) -> Tensor:
    users, items = pairs_in(batch, where)
    check_ids(users, items, predictor.shape, where)
    with torch.no_grad(), torch.autocast(predictor.offset.device.type, enabled=False):
        return predictor(users, items)
