"""Gets our models their classes from RecBole: the model, the dataset, the loaders and the trainer.

Names are looked up at the time of asking, so methods registered later are found too. All else follows the model's
class and not its name, so that a subclass of ours is ours, and a user's own class called MF is not.
"""

import functools
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from recbole_damf.bridge.config.added_keys import NO_FILE
from recbole_damf.bridge.patches.compat import wrap_in_place
from recbole_damf.errors import SettingsError

if TYPE_CHECKING:
    from recbole_damf.core.module import RatingModule

    from recbole.config import Config

_MODEL_PACKAGE = "recbole.model.general_recommender"
# Users' subclasses of our models that a Config has been given, by lowercase name.
SUBCLASSES: dict[str, type] = {}


def our_method(name: object) -> "type[RatingModule] | None":
    """The registered method of this name, or None."""
    from recbole_damf.methods.registry import find

    return find(name) if isinstance(name, str) else None


def is_for_ours(config: "Config") -> bool:
    """Whether this config was made for one of our models."""
    from recbole_damf.methods.registry import method_of

    return method_of(getattr(config, "model_class", None)) is not None


def _model_named(name: str) -> type | None:
    from recbole_damf.bridge.model import model_class

    method: type | None = our_method(name)
    return model_class(method) if method else _other_classes().get(name.lower())


def _other_classes() -> dict[str, type]:
    from recbole_damf.methods.registry import OTHER_MODELS

    return SUBCLASSES | {name.lower(): model for name, model in OTHER_MODELS.items()}


def _answer_missing_names(module: ModuleType, answer: Callable[[str], type | None]) -> None:
    def __getattr__(name: str) -> type:
        if not name.startswith("_") and (found := answer(name)):
            return found
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = __getattr__


class ModelFinder(MetaPathFinder, Loader):
    """`get_model` imports a module named after the model. We write nothing into RecBole's folder."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, model = name.rpartition(".")
        is_ours = package == _MODEL_PACKAGE and (our_method(model) or model in _other_classes())
        return ModuleSpec(name, self) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        _answer_missing_names(module, _model_named)


def offer_trainers(module: ModuleType) -> None:
    """`get_trainer` finds ours by name, and `Trainer(config, model)` becomes ours for our models."""
    stock = module.Trainer
    stock_init = stock.__init__

    def is_ours(model: object) -> bool:
        from recbole_damf.methods.registry import method_of

        return method_of(model) is not None

    def ours() -> type:
        from recbole_damf.bridge.trainer import LightningTrainer

        return LightningTrainer

    def __new__(cls: type, config: "Config" = None, model: object = None, *_: object, **__: object) -> Any:
        return object.__new__(ours() if cls is stock and is_ours(model) else cls)

    @functools.wraps(stock_init)
    def __init__(self: object, config: "Config", model: object) -> None:
        if is_ours(model):
            raise SettingsError(
                f"{config['model']} is trained by Lightning, so {type(self).__name__} cannot train it. "
                "Use get_trainer(config['MODEL_TYPE'], config['model']), or a subclass of what that returns."
            )
        stock_init(self, config, model)

    def trainer_named(name: str) -> type | None:
        return ours() if name.endswith("Trainer") and our_method(name.removesuffix("Trainer")) else None

    stock.__new__, stock.__init__ = staticmethod(__new__), __init__
    _answer_missing_names(module, trainer_named)


def offer_datasets(module: ModuleType) -> None:
    """`Dataset(config)`, which `create_dataset` calls, becomes ours for our models."""

    def __new__(cls: type, config: "Config" = None, *_: object, **__: object) -> Any:
        if is_for_ours(config):
            from recbole_damf.bridge.dataset import dataset_class

            cls = dataset_class(cls)
        return object.__new__(cls)

    module.Dataset.__new__ = staticmethod(__new__)


def offer_loaders(module: Any) -> None:
    """RecBole's loaders list every row in Python, and lack what `full_sort_topk` needs on ratings."""
    stock_loader, stock_load = module.get_dataloader, module.load_split_dataloaders

    @functools.wraps(stock_loader)
    def get_dataloader(config: "Config", phase: str) -> Any:
        if not is_for_ours(config):
            return stock_loader(config, phase)
        from recbole_damf.bridge.loader import RatingLoader

        return RatingLoader

    @functools.wraps(stock_load)
    def load_split_dataloaders(config: "Config") -> Any:
        if not is_for_ours(config):
            return stock_load(config)
        try:
            loaders = stock_load(config)
        except (ImportError, AttributeError):
            # Another release has saved them, under other names. They are made anew.
            return None
        if loaders is None:
            return None
        # RecBole compares the settings, and would serve saved loaders after the files have changed.
        is_current = getattr(loaders[0].dataset, "is_current", None)
        return loaders if is_current and is_current(config) else None

    def data_preparation(prepare: Callable[..., Any], config: "Config", dataset: object) -> Any:
        if not is_for_ours(config) or config["save_dataloaders"] or config["dataloaders_save_path"]:
            return prepare(config, dataset)
        # Saved loaders are a pickle, which is opened only for a user who asks for it.
        config.final_config_dict["dataloaders_save_path"] = NO_FILE
        try:
            return prepare(config, dataset)
        finally:
            config.final_config_dict["dataloaders_save_path"] = None

    module.get_dataloader, module.load_split_dataloaders = get_dataloader, load_split_dataloaders
    wrap_in_place(module.data_preparation, data_preparation)
