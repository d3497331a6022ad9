"""A RecBole `Config` from plain values. It ignores the host's command line, and evaluates no text."""

import pkgutil
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from recbole_damf.bridge.config.checks import check_dataset_name, check_name_exists, stock_models
from recbole_damf.bridge.config.files import nest_dotted_keys
from recbole_damf.core.module import RatingModule
from recbole_damf.errors import DamfError, SettingsError, did_you_mean
from recbole_damf.methods.registry import METHODS, OTHER_MODELS, find, is_recbole_model, method_of, register

from recbole.config import Config
from recbole.utils import get_model


class _PlainConfig(Config):
    def _convert_config_dict(self, values: dict[str, Any]) -> dict[str, Any]:
        return values

    def _load_cmd_line(self) -> dict[str, Any]:
        return {}

    def _init_device(self) -> None:
        values = self.final_config_dict
        if method_of(self.model_class) or {"gpu_id", "local_rank"} & self.external_config_dict.keys():
            super()._init_device()
            return
        # RecBole would hide every GPU but the machine's first, whichever ones this process was given.
        on_gpu = values["use_gpu"] and torch.cuda.is_available()
        values |= {"device": torch.device("cuda" if on_gpu else "cpu"), "single_spec": True, "local_rank": 0}


def plain_config(model: str | type, dataset: str, values: Mapping[str, Any]) -> Config:
    if isinstance(model, str):
        model_named(model)
    check_dataset_name(dataset)
    try:
        config = _PlainConfig(model, dataset, config_dict=nest_dotted_keys(values))
    except DamfError:
        raise
    except (ValueError, TypeError, NotImplementedError, RuntimeError) as error:
        raise SettingsError(f"RecBole refuses the settings: {error}") from error
    # Stock models pickle their config, and their files must open without this package.
    config.__class__ = Config
    return config


class MissingPackageError(SettingsError):
    """One of RecBole's models cannot be imported."""


def model_named(model: object) -> Any:
    """One of our methods, or the class of a RecBole model, from a name, a dotted path or the class itself."""
    if isinstance(model, str) and "." in model:
        model = _imported(model)
    if isinstance(model, type) and issubclass(model, RatingModule):
        return model if model in METHODS.values() else register(model)
    if is_recbole_model(model):
        return model
    if not isinstance(model, str):
        raise SettingsError(f"{model!r} is no model. Give a name, a subclass of Method, or a RecBole model's class.")
    if found := find(model) or OTHER_MODELS.get(model):
        return found
    check_name_exists(model)
    try:
        return get_model(model)
    except AttributeError as error:
        hint = did_you_mean(model, [name for name in dir(error.obj) if name.lower() == model.lower()])
        raise SettingsError(f"RecBole spells the model '{model}' differently.{hint}") from None
    except ImportError as error:
        raise MissingPackageError(f"RecBole's {model} needs the package '{error.name}'. Install it.") from None


def _imported(path: str) -> object:
    # As `python -m` does. A console script has only its own folder on the path.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingsError(f"Cannot import the model {path}: {error}. Write it as module.Class.") from error


def stock_base(model: type) -> type | None:
    """The nearest of RecBole's own models that this class is or extends."""
    bases = (base for base in model.__mro__ if re.match(r"recbole\.model\.\w+_recommender\.", base.__module__))
    return next((base for base in bases if base.__name__.lower() in stock_models()), None)


def defaults_name(config: Config, name: str) -> str:
    """RecBole finds a model's defaults by its name. A subclass that comes through us gets those of its base."""
    base = stock_base(config.model_class)
    comes_through_us = isinstance(config, _PlainConfig) or config.model_class in OTHER_MODELS.values()
    return base.__name__ if base and comes_through_us and not method_of(config.model_class) else name
