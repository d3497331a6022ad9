"""No setting of a stock model is silently ignored either."""

import functools
import inspect
import re
import sys
from pathlib import Path

from recbole_damf.bridge.config.added_keys import EXACT_TIMES
from recbole_damf.bridge.config.keys import (
    report_idle_evaluation_settings,
    report_unused,
    report_unused_by_files,
)
from recbole_damf.errors import did_you_mean

import recbole
from recbole.config import Config
from recbole.model.abstract_recommender import AbstractRecommender
from recbole.utils import ModelType

_RECBOLE = Path(recbole.__file__).parent
# The code that any model's run goes through, and that which only a family's does.
_COMMON_CODE = (
    *("config/*", "data/utils", "data/dataloader/*", "data/dataset/dataset"),
    *("evaluator/*", "quick_start/*", "sampler/*", "trainer/*"),
)
_FAMILY_CODE = {
    ModelType.SEQUENTIAL: ("data/dataset/sequential_dataset", "data/dataset/customized_dataset", "data/transform"),
    ModelType.KNOWLEDGE: ("data/dataset/kg_dataset",),
    ModelType.DECISIONTREE: ("data/dataset/decisiontree_dataset",),
}
_WITH_KNOWLEDGE = ("GRU4RecKG", "KSR")
# RecBole puts these names together as it runs, or takes them from its command line.
_ALWAYS_READ = {
    *(f"alias_of_{name}_id" for name in ("user", "item", "entity", "relation")),
    *("state", "transform", "log_wandb", "wandb_project", "config_files", "world_size", "group_offset", EXACT_TIMES),
}
# The ways in which code asks a config for a setting.
_READING = re.compile(r"""\[\s*["'](\w+)["']\s*\]|get\(\s*["'](\w+)|["'](\w+)["'] (?:not )?in |config\.(\w+)""")
# A model such as EASE is worked out at once.
_OF_GRADIENT_STEPS = {"epochs", "learner", "learning_rate", "weight_decay", "stopping_step", "clip_grad_norm"}


def report_unused_by_stock_model(config: Config) -> None:
    """Names each setting that was given, and that no code of this model's run reads."""
    given, defaults, model = config.external_config_dict, config.internal_config_dict, config.model
    if (read := keys_read_by(config)) is not None:
        # A script may read settings of its own.
        if (script := Path(getattr(sys.modules["__main__"], "__file__", ""))).is_file():
            read |= _keys_in(script.read_text("utf-8", "replace"))
        # To give the default asks for nothing.
        unused = [str(key) for key in given if key not in read and (key not in defaults or given[key] != defaults[key])]
        hints = (did_you_mean(key, read & defaults.keys(), 0.8) for key in unused if key not in defaults)
        report_unused(model, unused, next(filter(None, hints), "").strip())
    report_idle_evaluation_settings(config)
    if config["benchmark_filename"]:
        report_unused_by_files(config)


def keys_read_by(config: Config) -> set[str] | None:
    """None if the model's code cannot be seen, as in a notebook."""
    family = config["MODEL_TYPE"]
    patterns = [*_COMMON_CODE, *_FAMILY_CODE.get(family, ())]
    if config.model in _WITH_KNOWLEDGE:
        patterns += _FAMILY_CODE[ModelType.KNOWLEDGE]
    files = [file for pattern in patterns for file in _RECBOLE.glob(f"{pattern}.py")]
    own_classes = [each for each in config.model_class.__mro__ if not each.__module__.startswith(("torch", "builtins"))]
    try:
        code = [*(file.read_text("utf-8", "replace") for file in files), *map(_code_of, own_classes)]
    except (OSError, TypeError, KeyError):
        return None
    read = _ALWAYS_READ.union(*map(_keys_in, code))
    defaults_files = [_RECBOLE / f"properties/model/{each.__name__}.yaml" for each in own_classes]
    for own_defaults in filter(Path.is_file, defaults_files):
        read |= set(re.findall(r"^([\w-]+) *:", own_defaults.read_text("utf-8"), re.MULTILINE))
    return read - _OF_GRADIENT_STEPS if family == ModelType.TRADITIONAL else read


@functools.lru_cache(64)
def _code_of(model: type) -> str:
    """A model's whole file, since its layers may read settings too. The families' base classes share one file."""
    is_base_class = model.__module__ == AbstractRecommender.__module__
    return inspect.getsource(model if is_base_class else sys.modules[model.__module__])


@functools.lru_cache(256)
def _keys_in(code: str) -> set[str]:
    return {"".join(groups) for groups in _READING.findall(code)}
