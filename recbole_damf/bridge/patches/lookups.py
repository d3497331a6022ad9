"""Answers RecBole's look-ups by name: the model's module, `<Name>Trainer`, `<Name>Dataset` and the loaders.

Each answer comes from the registry at the time of asking, so methods registered later are found too.
"""

import functools
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from recbole_damf.errors import SettingsError

_MODEL_PACKAGE = "recbole.model.general_recommender"


def our_method(name: Any) -> Any:
    """The registered method of this name, or None."""
    from recbole_damf.methods.registry import find

    return find(name) if isinstance(name, str) else None


def _answer(module: ModuleType, suffix: str, answer: Callable[[Any], type]) -> None:
    def __getattr__(name: str) -> type:
        if name.endswith(suffix) and name[0] != "_" and (method := our_method(name.removesuffix(suffix))):
            return answer(method)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = __getattr__


class ModelFinder(MetaPathFinder, Loader):
    """`get_model` imports a module named after the model. We write nothing into RecBole's folder."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, model = name.rpartition(".")
        return ModuleSpec(name, self) if package == _MODEL_PACKAGE and our_method(model) else None

    def exec_module(self, module: ModuleType) -> None:
        from recbole_damf.bridge.model import model_class

        _answer(module, "", model_class)


def offer_trainers(module: Any) -> None:
    stock_init = module.Trainer.__init__

    @functools.wraps(stock_init)
    def __init__(self: Any, config: Any, model: Any) -> None:
        if our_method(config["model"]):
            raise SettingsError(
                f"{config['model']} is trained by Lightning, not by RecBole's stock Trainer. "
                "Use get_trainer(config['MODEL_TYPE'], config['model'])(config, model)."
            )
        stock_init(self, config, model)

    module.Trainer.__init__ = __init__

    def trainer(_: Any) -> type:
        from recbole_damf.bridge.trainer import LightningTrainer

        return LightningTrainer

    _answer(module, "Trainer", trainer)


def offer_datasets(module: ModuleType) -> None:
    def dataset(_: Any) -> type:
        from recbole_damf.bridge.dataset import RatingDataset

        return RatingDataset

    _answer(module, "Dataset", dataset)


def offer_loaders(module: Any) -> None:
    """RecBole's loaders list every row in Python, and lack what `full_sort_topk` needs on ratings."""
    stock_loader = module.get_dataloader

    @functools.wraps(stock_loader)
    def get_dataloader(config: Any, phase: str) -> Any:
        if not our_method(config["model"]):
            return stock_loader(config, phase)
        from recbole_damf.bridge.loader import RatingLoader

        return RatingLoader

    module.get_dataloader = get_dataloader
