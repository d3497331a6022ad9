"""Teaches RecBole's `Config` our models. Any other model is only told which settings it ignores."""

import functools
from collections.abc import Callable
from importlib.resources import files
from types import ModuleType
from typing import TYPE_CHECKING, Any

from recbole_damf.bridge.config.added_keys import EXACT_TIMES
from recbole_damf.bridge.patches.lookups import SUBCLASSES, is_for_ours, our_method

if TYPE_CHECKING:
    from recbole.config import Config

# RecBole misses these models' defaults where file names are case-sensitive.
_DEFAULTS_IN_LOWERCASE = ("LightGBM", "XGBoost")


def teach_config(module: ModuleType) -> None:
    config = module.Config
    _around(config, "_get_model_and_dataset", _name_model)
    _around(config, "_load_internal_config_dict", _load_defaults)
    _around(config, "_set_default_parameters", _settle)
    _around(config, "_init_device", _choose_device)
    _around(config, "__setitem__", _note_change)


def _around(owner: type, name: str, ours: Callable[..., Any]) -> None:
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def step(self: "Config", *arguments: object) -> Any:
        return ours(self, functools.partial(stock, self), *arguments)

    setattr(owner, name, step)


def _name_model(config: "Config", stock: Callable[..., Any], model: Any, dataset: Any) -> Any:
    from recbole_damf.bridge.config.checks import check_name_exists, check_name_is_free
    from recbole_damf.core.module import RatingModule
    from recbole_damf.methods.registry import METHODS, OTHER_MODELS, method_of, register

    named = config.external_config_dict.get("model") if model is None else model
    if isinstance(named, type) and issubclass(named, RatingModule):
        named = (named if named in METHODS.values() else register(named)).name
    if method_of(named):
        SUBCLASSES[named.__name__.lower()] = named
    method = our_method(named)
    if method is None:
        if isinstance(named, str) and named in OTHER_MODELS:
            check_name_is_free(named)
        try:
            return stock(model, dataset)
        except (ValueError, ImportError):
            # RecBole's last place to look imports LightGBM, so a misspelt name would read as a missing package.
            check_name_exists(str(named))
            raise
    check_name_is_free(method.name)
    name, model_class, dataset = stock(method.name, dataset)
    # RecBole evaluates `--dataset=2024` to a number.
    return name, model_class, str(dataset)


def _load_defaults(config: "Config", stock: Callable[..., None], name: str, model: type, dataset: str) -> None:
    from recbole_damf.bridge.config.plain import defaults_name
    from recbole_damf.methods.registry import method_of

    stock(defaults_name(config, name), model, dataset)
    config.internal_config_dict[EXACT_TIMES] = True
    if method := method_of(config.model_class):
        from recbole_damf.bridge.config.rules import lay_defaults

        lay_defaults(config, method)
    elif config.model in _DEFAULTS_IN_LOWERCASE:
        file = files("recbole") / "properties" / "model" / f"{config.model.lower()}.yaml"
        if file.is_file():
            config._update_internal_config_dict(str(file))


def _settle(config: "Config", stock: Callable[[], None]) -> None:
    from recbole_damf.bridge.config.rules import settle
    from recbole_damf.bridge.config.stock_keys import report_unused_by_stock_model
    from recbole_damf.bridge.scoring.stock_metrics import take_our_metrics

    if is_for_ours(config):
        settle(config, stock)
    else:
        _spare_negative_samples(config)
        take_our_metrics(config, stock)
        report_unused_by_stock_model(config)


def _spare_negative_samples(config: "Config") -> None:
    """RecBole's own default would stop every sequential model whose loss needs none."""
    needs_none = config["MODEL_TYPE"].name == "SEQUENTIAL" and config["loss_type"] == "CE"
    if (
        needs_none
        and not hasattr(config.model_class, "input_type")
        and "train_neg_sample_args" not in config.external_config_dict
    ):
        config["train_neg_sample_args"] = None


def _choose_device(config: "Config", stock: Callable[[], None]) -> None:
    if not is_for_ours(config):
        return stock()
    from recbole_damf.bridge.config.rules import choose_device

    choose_device(config)


def _note_change(config: "Config", stock: Callable[..., None], key: str, value: object) -> None:
    stock(key, value)
    if is_for_ours(config):
        # A model file records the settings that the user gave, so that its split can be made again.
        config.external_config_dict[key] = value


def refuse_nproc_early(package: Any) -> None:
    """`run(nproc=2)` would otherwise fail inside processes that may never have heard of our models."""
    run = package.run

    @functools.wraps(run)
    def checked(model: object, *arguments: object, **options: object) -> Any:
        if our_method(model):
            from recbole_damf.bridge.config.checks import check_single_process

            check_single_process(options)
        return run(model, *arguments, **options)

    package.run = checked
