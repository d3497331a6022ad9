"""Applies each patch when its module is imported, so that importing the plugin costs nothing.

The modules that hold patches import neither RecBole nor torch at their top, which keeps imports acyclic.
"""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from recbole_damf.bridge.patches import compat, lookups, pandas_compat, splits, stock_evaluation, stock_files
from recbole_damf.bridge.patches import config as config_patches

_NEED_NUMPY_ALIASES = ("recbole", "ray")
_QUICK_START = "recbole.quick_start.quick_start"


def _mend_dataset(module: ModuleType) -> None:
    pandas_compat.mend_dataset(module)
    splits.check_splits(module)
    stock_evaluation.keep_ratings(module)


def _mend_sessions(module: ModuleType) -> None:
    pandas_compat.mend_sessions(module)
    stock_evaluation.make_missing_sessions(module)


def _mend_trainer(module: ModuleType) -> None:
    stock_files.remember_writes(module)
    stock_evaluation.add_our_results(module)


_PATCHES: dict[str, Callable[[Any], None]] = {
    "recbole.config.configurator": config_patches.teach_config,
    "recbole.data.dataset": lookups.offer_datasets,
    "recbole.data.dataloader.general_dataloader": splits.mend_ranking_loaders,
    "recbole.data.dataset.dataset": _mend_dataset,
    "recbole.data.dataset.sequential_dataset": _mend_sessions,
    "recbole.data.utils": lookups.offer_loaders,
    "recbole.evaluator.collector": compat.mend_collector,
    "recbole.model.abstract_recommender": compat.mend_dok_matrix,
    "recbole.model.general_recommender.ldiffrec": stock_files.refuse_pickled_arrays,
    "recbole.trainer": lookups.offer_trainers,
    "recbole.trainer.trainer": _mend_trainer,
    _QUICK_START: stock_files.mend_load_data_and_model,
    "recbole.quick_start": config_patches.refuse_nproc_early,
}


def _has_patches(name: str) -> bool:
    return name in _PATCHES or name.startswith("recbole.model.")


def _patch(module: ModuleType) -> None:
    if patch := _PATCHES.get(module.__name__):
        patch(module)
    stock_files.mend_torch_load(module)


class _PatchingFinder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in _NEED_NUMPY_ALIASES:
            compat.restore_numpy_aliases()
        if not _has_patches(name):
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None:
            spec.loader = _PatchingLoader(spec.loader)  # type: ignore[assignment]
        return spec


class _PatchingLoader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        with compat.ray_left_unimported() if module.__name__ == _QUICK_START else nullcontext():
            self._loader.exec_module(module)
        _patch(module)


def install() -> None:
    if any(isinstance(finder, _PatchingFinder) for finder in sys.meta_path):
        return
    sys.meta_path.insert(0, _PatchingFinder())
    sys.meta_path.append(lookups.ModelFinder())
    if any(name in sys.modules for name in _NEED_NUMPY_ALIASES):
        compat.restore_numpy_aliases()
    for name in list(filter(_has_patches, sys.modules)):
        _patch(sys.modules[name])
