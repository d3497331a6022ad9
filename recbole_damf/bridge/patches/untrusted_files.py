"""Opens, for RecBole, a model file that this process did not write: ours, or a stock model's."""

import enum
import os
import pickle
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy.sparse import spmatrix

from recbole_damf.bridge.config.saved import as_stock_checkpoint, stock_config
from recbole_damf.errors import DataError
from recbole_damf.model import torch_files
from recbole_damf.model.model_file import ModelFile

from recbole.config import Config
from recbole.model.abstract_recommender import AbstractRecommender

# Torch's own switch for files that the user trusts.
_TRUST = "TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD"
_CALLED = {
    "collections": {"OrderedDict"},
    "torch": {"device", "Size"},
    "torch._utils": {"_rebuild_tensor_v2", "_rebuild_parameter", "_rebuild_sparse_tensor"},
    "torch.serialization": {"_get_layout"},
    "numpy": {"dtype"},
    "numpy.core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
}
_NAMED = {("numpy", "ndarray"), ("numpy", "matrix"), ("yaml.loader", "FullLoader")}
# SASRecF, DIN and their kin pickle a layer whole, with its dataset. Its weights are in the `state_dict` too.
_SKIPPED_MODULES = ("recbole.model.layers", "recbole.data.", "torch.nn.modules.", "logging")
_SKIPPED_NAMES = {("builtins", "set"), ("collections", "Counter")}


class _Skipped(dict[object, object]):
    """Stands in for an object that is not needed, and does nothing with what the file gives it."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass


def load_untrusted(path: Path, torch_load: Callable[..., Any]) -> Any:
    try:
        content = torch_files.load(path, "model file")
    except torch_files.ForeignFileError:
        if os.environ.get(_TRUST, "").lower() in ("1", "y", "yes", "true"):
            return torch_load(weights_only=False)
        if torch.load is not torch.serialization.load:
            # Scripts put a `load` in its place that trusts their files.
            with suppress(pickle.UnpicklingError):
                return torch_load()
        return _with_checked_config(_unpickle_stock_file(path, torch_load), path)
    is_ours = not isinstance(content, dict) or {"format", "pytorch-lightning_version"} & set(content)
    if is_ours or "state_dict" not in content:
        return as_stock_checkpoint(ModelFile.from_content(content, path), path)
    return _with_checked_config(content, path)


def _unpickle_stock_file(path: Path, torch_load: Callable[..., Any]) -> dict[str, Any]:
    try:
        reader = SimpleNamespace(__name__="pickle", Unpickler=_StockUnpickler)
        content = dict(torch_load(weights_only=False, pickle_module=reader))
        if others := content.get("other_parameter"):
            content["other_parameter"] = {name: each for name, each in others.items() if not isinstance(each, _Skipped)}
        return content
    except Exception as error:
        raise DataError(
            f"{path} is not a model file of recbole-damf or of a stock RecBole model: {error}. "
            f"If you trust it, set {_TRUST}=1."
        ) from error


def _with_checked_config(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Pretrained weights may come without a config."""
    return content | {"config": stock_config(content["config"], path)} if "config" in content else content


class _StockUnpickler(pickle._Unpickler):
    """Builds what stock checkpoints hold. Their classes may be named, but no constructor of theirs runs."""

    stack: list[Any]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._callable: list[Any] = [_Skipped]

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith(_SKIPPED_MODULES) or (module, name) in _SKIPPED_NAMES:
            return _Skipped
        called = name in _CALLED.get(module, ())
        if called or (module, name) in _NAMED:
            found = super().find_class(module, name)
        elif module.startswith(("recbole.", "scipy.sparse.")) and name.isidentifier():
            found = super().find_class(module, name)
            kinds = (Config, AbstractRecommender, enum.Enum, spmatrix)
            if not (isinstance(found, type) and issubclass(found, kinds)):
                raise pickle.UnpicklingError(f"it asks for {module}.{name}")
            called = issubclass(found, enum.Enum)
        else:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}")
        if called:
            self._callable.append(found)
        return found

    def load_reduce(self) -> None:
        if not any(self.stack[-2] is allowed for allowed in self._callable):
            raise pickle.UnpicklingError(f"it calls {self.stack[-2]!r}")
        pickle._Unpickler.load_reduce(self)  # type: ignore[attr-defined]

    def load_build(self) -> None:
        target, state = self.stack[-2:]
        # With another state, a type of array could make NumPy take the file's bytes for pointers.
        is_plain_dtype = isinstance(target, np.dtype) and state == np.dtype(target.str).__reduce__()[2]
        if not (is_plain_dtype or isinstance(target, Config | spmatrix | np.ndarray | OrderedDict | _Skipped)):
            raise pickle.UnpicklingError(f"it alters {target!r}")
        pickle._Unpickler.load_build(self)  # type: ignore[attr-defined]

    def load_newobj(self) -> None:
        if not issubclass(self.stack[-2], Config | spmatrix | _Skipped):
            raise pickle.UnpicklingError(f"it calls {self.stack[-2]!r}")
        pickle._Unpickler.load_newobj(self)  # type: ignore[attr-defined]

    def load_newobj_ex(self) -> None:
        raise pickle.UnpicklingError(f"it calls {self.stack[-3]!r}")

    def _instantiate(self, klass: object, arguments: object) -> None:
        raise pickle.UnpicklingError(f"it calls {klass!r}")

    dispatch = pickle._Unpickler.dispatch | {  # type: ignore[assignment]
        pickle.REDUCE[0]: load_reduce,
        pickle.BUILD[0]: load_build,
        pickle.NEWOBJ[0]: load_newobj,
        pickle.NEWOBJ_EX[0]: load_newobj_ex,
    }
